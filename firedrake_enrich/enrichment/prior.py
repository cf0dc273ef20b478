"""The user's handle on a prior."""

from __future__ import annotations

import os
from typing import Any

import firedrake as fd
import torch
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from ..core.internals import set_unknowns
from ..core.parallel import agreed, on_first_rank
from ..prior import storage
from ..prior.evaluator import call_checked
from ..prior.model import NetworkModel
from ..problem.parameters import Parameters, current
from .devices import choose_device
from .operator import Derivative, default_operator
from .predictor import Predictor
from .sampling import check_nodal


class Prior(Predictor):
    """A prediction of the solution, for any point and any parameter values.

    Parameters
    ----------
    model
        A torch callable ``model(x[n, d], mu[n, p])`` in float64, with ``mu`` in the declared order. It returns the
        shape ``[n]``, or ``[n, components]`` for a vector or for all the fields of a mixed space in turn.
        Row i may depend on row i of the inputs alone. Or a Firedrake ``Function``, on any mesh of the problem's
        domain, which makes construction and calls collective. Each solve reads the present weights, buffers or
        values, and a `Solution` keeps those that it was computed with.
    device
        Where to evaluate. None takes one GPU per local rank if there is CUDA, and otherwise the CPU.

    Attributes
    ----------
    model
        The callable, on `device`.
    device : torch.device
        Where it is evaluated.
    box : dict or None
        The range of each parameter in training, if `train` made the prior.
    history : dict of numpy.ndarray
        ``"iteration"``, ``"seconds"``, ``"loss"`` and ``"held_out"`` (that loss on other points) during training.
    settings : dict
        The settings that training was given or chose.
    """

    def __call__(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        """Evaluate the prior, so that autograd can follow.

        Parameters
        ----------
        x
            Points, ``[n, d]``.
        mu
            Parameter values, ``[n, p]``, or ``[p]`` for all points.

        Returns
        -------
        torch.Tensor
            ``[n]`` or ``[n, components]``, on the prior's device.
        """
        x, mu = (torch.as_tensor(given, dtype=torch.float64, device=self.device) for given in (x, mu))
        if x.ndim != 2 or mu.ndim not in (1, 2):
            raise ValueError(f"x needs the shape [n, d] and mu [n, p], not {list(x.shape)} and {list(mu.shape)}.")
        self.follow_changes()
        self.check_dimension(x.shape[1])
        if self.box is not None and mu.shape[-1] != len(self.box):
            raise ValueError(f"The prior has the parameters {list(self.box)}, but mu has {mu.shape[-1]} column(s).")
        return call_checked(self.model, x, mu.expand(len(x), -1))

    def ufl(self, mesh: fd.MeshGeometry, mu: Parameters | None = None) -> Expr:
        """Return the prior as a UFL expression. Collective.

        Pass forms that contain it through `expand`. ``DirichletBC`` and ``interpolate`` take it as it is.

        Parameters
        ----------
        mesh
            The mesh of the forms.
        mu
            The parameters. Their values are read whenever a form is assembled.

        Returns
        -------
        Expr
            A Firedrake external operator.
        """
        mu = Parameters() if mu is None else mu
        if not isinstance(mu, Parameters):
            raise TypeError(f"mu must be the problem's Parameters, not a {type(mu).__name__}.")
        self.check_dimension(mesh.geometric_dimension)
        names = self.order(mu)
        if isinstance(self.model, NetworkModel):
            shape: tuple[int, ...] = (self.model.components,) if self.model.components > 1 else ()
        else:
            shape = self._probe_shape(mesh, [current(mu)[name] for name in names])
        return default_operator(Derivative(self, shape, 0), mesh, [mu[name] for name in names])

    def interpolate(self, W: WithGeometry, mu: Parameters | None = None) -> fd.Function:
        """Interpolate the prior at the present parameter values. Collective.

        Parameters
        ----------
        W
            A continuous or discontinuous Lagrange space, or a product of such.
        mu
            The parameters.

        Returns
        -------
        firedrake.Function
        """
        u_theta = self.ufl(W.mesh().unique(), mu)
        check_nodal(W, u_theta.ufl_shape)
        result = fd.Function(W, name="prior")
        set_unknowns(result, u_theta.values_in(W)().ravel())
        return result

    def _probe_shape(self, mesh: fd.MeshGeometry, values: list[float]) -> tuple[int, ...]:
        vertices = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        point = next(first for first in mesh.comm.allgather(vertices[:1]) if len(first))
        with agreed(mesh.comm):
            # Five rows, so that the number of points cannot be mistaken for a dimension.
            x = torch.tensor(point.repeat(5, axis=0), device=self.device, requires_grad=True)
            shape = tuple(self(x, x.new_tensor(values)).shape[1:])
        return shape

    def contents(self) -> tuple[dict[str, Any], storage.Tensors]:
        """Return the header and the tensors of the prior's file, in the oldest format that can hold it."""
        model, tensors = storage.describe(self.model)
        tensors |= {f"history.{name}": torch.from_numpy(column) for name, column in self.history.items()}
        box = None if self.box is None else [[name, *pair] for name, pair in self.box.items()]
        version = 2 if "modes" in model else 3 if "element_modes" in model else 1
        return {"version": version, "model": model, "parameters": box, "settings": self.settings}, tensors

    def save(self, path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write the prior to a safetensors file, atomically. Collective.

        Parameters
        ----------
        path
            The file.
        comm
            The ranks that make this call. The first one writes.
        """
        on_first_rank(comm, lambda: storage.write(path, *self.contents()))

    @classmethod
    def load(
        cls, path: str | os.PathLike, device: str | torch.device | None = None, module: torch.nn.Module | None = None
    ) -> Prior:
        """Read a prior, or the best prior in a training checkpoint. Nothing in the file is run as code.

        Parameters
        ----------
        path
            The file. Each rank reads it for itself.
        device
            As for `Prior`.
        module
            For a prior made from your own ``torch.nn.Module``: an instance of it. A copy gets the stored weights.

        Returns
        -------
        Prior
        """
        device = choose_device(device)
        with storage.reading(path) as (header, tensors):
            return cls.from_contents(header, tensors, device, module)

    @classmethod
    def from_contents(
        cls, header: dict[str, Any], tensors: storage.Tensors, device: torch.device, module: torch.nn.Module | None
    ) -> Prior:
        """Rebuild a prior from its `contents`."""
        box = None
        if header["parameters"] is not None or "inputs" in header["model"]:
            box = {str(name): (float(low), float(high)) for name, low, high in header["parameters"]}
        prior = cls(storage.restore(header["model"], tensors, len(box or ()), module), device)
        prior.box = box
        prior.settings = dict(header["settings"])
        prior.history = {k.removeprefix("history."): t.numpy() for k, t in tensors.items() if k.startswith("history.")}
        return prior
