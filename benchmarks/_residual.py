"""The 2D Poisson case in plain torch, so that two trainers are judged by the same code."""

import math

import torch


def source(x, mu):
    """Return -Δu, where u is a product of one function of each coordinate."""
    shift, sine = x - mu, torch.sin(2 * x)
    bell = torch.exp(-shift.square() / 2)
    second = bell * ((shift.square() - 5) * sine - 4 * shift * torch.cos(2 * x))
    return -(second * (bell * sine).flip(1)).sum(1)


def relative_residual(u):
    unit = torch.rand(5000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(7)) - 0.5
    x, mu = (math.pi * unit[:, :2]).requires_grad_(), unit[:, 2:]
    (gradient,) = torch.autograd.grad(u(x, mu).sum(), x, create_graph=True)
    laplacian = sum(torch.autograd.grad(gradient[:, i].sum(), x, retain_graph=True)[0][:, i] for i in range(2))
    f = source(x.detach(), mu)
    return float((f + laplacian).norm() / f.norm())
