"""The user's handle on a prior."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import torch
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from ..prior import container, storage
from ..prior.autograd import Request
from ..prior.evaluator import Evaluator, TorchFunction, call_checked
from ..prior.model import Model
from ..prior.modes import Modes
from ..prior.networks import ModuleNetwork, copy_of
from ..prior.regions import Regions
from ..prior.smoothness import is_smooth
from ..prior.tangents import Tangents
from ..problem.parameters import Parameters, current
from ..support.internals import is_periodic
from ..support.parallel import agreed, on_first_rank
from .devices import choose_device
from .operator import Derivative, default_operator
from .sampling import check_nodal


def _ready_module(module: torch.nn.Module, device: torch.device) -> torch.nn.Module:
    """Return the module, or a copy if it has to change: the user's own is left as it is."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    misplaced = any(t.device != device or (t.is_floating_point() and t.dtype != torch.float64) for t in tensors)
    random = any(m.training and any(s in type(m).__name__ for s in ("Dropout", "BatchNorm")) for m in module.modules())
    return copy_of(module).to(device) if misplaced or random else module


class Prior:
    """A prediction of the solution, for any point and any parameter values.

    Parameters
    ----------
    model
        A torch callable ``model(x[n, d], mu[n, p])`` in float64, with ``mu`` in the declared order. It returns the
        shape ``[n]``, or ``[n, components]`` for a vector. Row i may depend on row i of the inputs alone.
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

    def __init__(self, model: TorchFunction, device: str | torch.device | None = None) -> None:
        if not callable(model):
            raise TypeError(f"A prior needs a callable model(x, mu), not {model!r}. For a file, use Prior.load.")
        self.device = choose_device(device)
        self.box: dict[str, tuple[float, float]] | None = None
        self.history: dict[str, np.ndarray] = {}
        self.settings: dict[str, Any] = {}
        if isinstance(model, Prior):
            self.box = model.box
            self.history = model.history
            self.settings = model.settings
            model = model.model
        if isinstance(model, Model):
            model = model.to(self.device)
        elif isinstance(model, torch.nn.Module):
            model = _ready_module(model, self.device)
        self.model: TorchFunction = model
        self._evaluators: dict[tuple, Evaluator] = {}
        self._tangents: dict[tuple, Tangents] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Compiled kernels stay behind, and graphs travel as in a file, since equal nodes have to be one object.
        state = {name: value for name, value in vars(self).items() if name not in ("_evaluators", "_tangents")}
        if isinstance(model := self.model, Model):
            module = model.network.module if isinstance(model.network, ModuleNetwork) else None
            header, tensors = storage.describe(model)
            state["model"] = header, {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}, module
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _evaluators={}, _tangents={})
        if isinstance(state["model"], tuple):
            header, arrays, module = state["model"]
            tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
            self.model = Prior(storage.restore(header, tensors, len(self.box or ()), module), self.device).model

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
        self.check_dimension(x.shape[1])
        if self.box is not None and mu.shape[-1] != len(self.box):
            raise ValueError(f"The prior has the parameters {list(self.box)}, but mu has {mu.shape[-1]} column(s).")
        return call_checked(self.model, x, mu.expand(len(x), -1))

    def ufl(self, mesh: fd.MeshGeometry, mu: Parameters | None = None) -> Expr:
        """Return the prior as a UFL expression. Pass forms that contain it through `expand`. Collective.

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
        if is_periodic(mesh):
            raise ValueError("A periodic mesh is unsupported, since the prior would jump across its seam.")
        self.check_dimension(mesh.geometric_dimension)
        names = self.order(mu)
        if isinstance(self.model, Model):
            shape: tuple[int, ...] = (self.model.components,) if self.model.components > 1 else ()
        else:
            shape = self._probe_shape(mesh, [current(mu)[name] for name in names])
        return default_operator(Derivative(self, shape, 0), mesh, [mu[name] for name in names])

    def interpolate(self, W: WithGeometry, mu: Parameters | None = None) -> fd.Function:
        """Interpolate the prior at the present parameter values. Collective.

        Parameters
        ----------
        W
            A continuous or discontinuous Lagrange space.
        mu
            The parameters.

        Returns
        -------
        firedrake.Function
        """
        u_theta = self.ufl(W.mesh(), mu)
        check_nodal(W, u_theta.ufl_shape)
        result = fd.Function(W, name="prior")
        u_theta.values_at_nodes(W)(result.dat.data_wo.reshape(-1, W.value_size))
        return result

    def check_dimension(self, dimension: int) -> None:
        """Raise if the prior was made for another number of space dimensions."""
        if isinstance(self.model, Model) and self.model.dimension != dimension:
            raise ValueError(
                f"The prior was made for space dimension {self.model.dimension}, not dimension {dimension}. "
                "Train one for this problem."
            )

    def order(self, mu: Parameters) -> list[str]:
        """Return the names of `mu` in the order that the model takes them."""
        if self.box is not None and set(self.box) != set(mu):
            raise ValueError(
                f"The prior was trained for the parameters {list(self.box)}, but the problem has {list(mu)}. "
                "Use the same names, or train a prior for this problem."
            )
        return list(mu if self.box is None else self.box)

    def _probe_shape(self, mesh: fd.MeshGeometry, values: list[float]) -> tuple[int, ...]:
        vertices = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        point = next(first for first in mesh.comm.allgather(vertices[:1]) if len(first))
        with agreed(mesh.comm):
            # Five rows, so that the number of points cannot be mistaken for a dimension.
            x = torch.tensor(point.repeat(5, axis=0), device=self.device, requires_grad=True)
            shape = tuple(self(x, x.new_tensor(values)).shape[1:])
        return shape

    def evaluator(self, dimension: int, requests: Sequence[Request]) -> Evaluator:
        """Return what computes some derivatives of the prior, compiled once."""
        key = dimension, tuple(requests)
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(self.model, dimension, requests)
        return self._evaluators[key]

    def tangents(self, dimension: int, requests: Sequence[Request], count: int) -> Tangents:
        """Return what differentiates the same by the prior's `count` parameters."""
        key = dimension, tuple(requests), count
        if key not in self._tangents:
            self._tangents[key] = Tangents(self.evaluator(dimension, requests), count)
        return self._tangents[key]

    @property
    def regions(self) -> Regions | None:
        """The regions between which the prior may jump, if there are several."""
        modes = self.model.modes if isinstance(self.model, Model) else None
        return modes.regions if isinstance(modes, Modes) and len(modes.features) > 1 else None

    def is_smooth(self) -> bool:
        """Say whether the prior is sure to have no kink. Its corners do not count."""
        if "smooth_elsewhere" in self.settings:
            return bool(self.settings["smooth_elsewhere"])
        return isinstance(self.model, Model) and is_smooth(self.model, [low for low, _ in (self.box or {}).values()])

    def contents(self) -> tuple[dict[str, Any], container.Tensors]:
        """Return the header and the tensors of the prior's file."""
        model, tensors = storage.describe(self.model)
        box = None if self.box is None else [[name, *pair] for name, pair in self.box.items()]
        tensors |= {f"history.{name}": torch.from_numpy(column) for name, column in self.history.items()}
        return {
            "version": 3 if "element_modes" in model else 2 if "modes" in model else 1,
            "model": model,
            "parameters": box,
            "settings": self.settings,
        }, tensors

    def save(self, path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write the prior to a safetensors file, atomically. Collective.

        Parameters
        ----------
        path
            The file.
        comm
            The ranks that make this call. The first one writes.
        """
        on_first_rank(comm, lambda: container.write(path, *self.contents()))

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
        with container.reading(path) as (header, tensors):
            return cls.from_contents(header, tensors, device, module)

    @classmethod
    def from_contents(
        cls, header: dict[str, Any], tensors: container.Tensors, device: torch.device, module: torch.nn.Module | None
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
