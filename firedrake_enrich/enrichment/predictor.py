"""A prior as the numerics see it: a torch model or a Firedrake Function, on a device, with what evaluates it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import firedrake as fd
import numpy as np
import torch
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import no_annotations

from ..core.internals import unknowns_of
from ..core.parallel import anywhere, value_range
from ..core.watch import Watch
from ..mesh.domain import Domain
from ..mesh.fields import is_conforming, is_mixed, is_ordinary
from ..mesh.spaces import degree_of, flattened, lagrange_space
from ..prior import storage
from ..prior.autograd import Request, value_requests
from ..prior.element_modes import ElementModes
from ..prior.evaluator import Evaluator, Tangents, TorchFunction
from ..prior.gaussians import GaussianPrior
from ..prior.live import ModelValues, ModuleState, copy_of
from ..prior.model import NetworkModel, is_smooth
from ..prior.records import Traits
from ..problem.parameters import Parameters
from .devices import choose_device
from .nodes import gathered_modes, modes_at_nodes

_HIGHEST_DEGREE = {1: 8, 2: 5, 3: 3}  # on another mesh, since an estimate solves with two degrees more
_MOST_OVERHANG = 0.1  # of a domain's size: a grid of cell centres, or of chords, covers a little less

_PROBED_POINTS = 256, 4096  # on each rank, and between those one for each cell


class PiecewisePolynomial:
    """One continuous finite element function, as a torch callable that ignores the parameters."""

    def __init__(self, modes: ElementModes) -> None:
        self.modes = modes

    def __call__(self, x: torch.Tensor, mu: torch.Tensor) -> torch.Tensor:
        values = self.modes(x, value_requests(self.modes.components))[..., 0]
        return values.squeeze(1)


class Prediction:
    """A user's `function`, which may get new values at any time. All methods are collective."""

    def __init__(self, function: fd.Function) -> None:
        space = function.function_space()
        self.function = function
        self.mesh = space.mesh().unique()
        if self.mesh.topological_dimension != self.mesh.geometric_dimension:
            raise ValueError("A Function that is a prior needs an ordinary mesh. Interpolate it onto the problem's.")
        self._shape = (space.value_size,) if space.value_shape else ()
        self._degree = max(1, degree_of(space))
        self._watch = Watch([function, self.mesh])

    @no_annotations
    def _continuous(self) -> fd.Function:
        """Return the function in one Lagrange space. One that jumps gets its L2 projection."""
        space = self.function.function_space()
        if is_conforming(space) and is_ordinary(space):
            return self.function
        copy = fd.Function(lagrange_space(self.mesh, self._degree, self._shape))
        return (copy.interpolate if is_conforming(space) else copy.project)(flattened(self.function))

    def present(self) -> PiecewisePolynomial:
        """Return its present values, as the same object for as long as they stay the same."""
        if self._watch.changed(self.mesh.comm):
            self._watch.forget()  # so that a reading that fails is tried again
            if anywhere(self.mesh.comm, not np.isfinite(unknowns_of(self.function)).all()):
                raise ValueError(f"The prior's Function '{self.function.name()}' is not finite. Mend its values.")
            function = self._continuous()
            self._present = PiecewisePolynomial(gathered_modes(function.function_space(), unknowns_of(function)[None]))
            self._watch.values()
        return self._present

    def space_on(self, mesh: fd.MeshGeometry) -> WithGeometry:
        """Return a Lagrange space on a mesh of the same domain, with its degree or with about as many nodes."""
        degree = self._degree
        if mesh is not self.mesh:
            self._check_covers(mesh)
            dimension = mesh.topological_dimension
            more_nodes = lagrange_space(self.mesh, degree).dim() / lagrange_space(mesh, 1).dim()
            degree = min(max(degree, round(more_nodes ** (1 / dimension))), _HIGHEST_DEGREE[dimension])
        return lagrange_space(mesh, degree, self._shape)

    def is_differentiable_in(self, space: WithGeometry) -> bool:
        """Say whether Firedrake's tape can follow the function into a solution in a space. Not collective."""
        return not is_mixed(space) and is_conforming(self.function.function_space())

    def _check_covers(self, mesh: fd.MeshGeometry) -> None:
        own, other = _bounding_box(self.mesh), _bounding_box(mesh)
        margin = _MOST_OVERHANG * np.ptp(other, axis=1).max()
        if own.shape != other.shape or (np.maximum(own[:, 0] - other[:, 0], other[:, 1] - own[:, 1]) > margin).any():
            raise ValueError(
                f"The prior's Function covers {own.tolist()}, but the problem's mesh {other.tolist()}. "
                "Give it on a mesh of the same domain, in the same units."
            )

    @no_annotations
    def on(self, mesh: fd.MeshGeometry) -> PiecewisePolynomial:
        """Return its present interpolant on a mesh. That has no kink inside a cell, which quadrature would miss."""
        present = self.present()
        if mesh is self.mesh:
            return present
        space = self.space_on(mesh)
        return PiecewisePolynomial(gathered_modes(space, modes_at_nodes(present.modes, space)))


def _bounding_box(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the ``[axis, end]`` range of the coordinates."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    return np.array([value_range(mesh.comm, along) for along in x.T])


def _ready_module(module: torch.nn.Module, device: torch.device) -> torch.nn.Module:
    """Return the module, or a copy if it has to change: the user's own is left as it is."""
    tensors = [*module.parameters(), *module.buffers()]
    is_elsewhere = any(tensor.device != device for tensor in tensors)
    is_single = any(tensor.is_floating_point() and tensor.dtype != torch.float64 for tensor in tensors)
    in_training = [type(part).__name__ for part in module.modules() if part.training]
    is_random = any("Dropout" in name or "BatchNorm" in name for name in in_training)
    return copy_of(module).to(device) if is_elsewhere or is_single or is_random else module


class _Pin(NamedTuple):
    """The `origin` of a pinned prior, the `model` that it had, and a test of whether that one's state `has_changed`.

    A `probe` has the values that a torch callable gave.
    """

    origin: Predictor
    model: TorchFunction
    has_changed: Callable[[], bool]
    probe: ModelValues | None = None


class Predictor:
    """All of a `Prior` that knows nothing of forms. The arguments and attributes are that one's."""

    _pin: _Pin | None = None
    prediction: Prediction | None = None

    def __init__(self, model: TorchFunction | fd.Function, device: str | torch.device | None = None) -> None:
        if isinstance(model, fd.Function):
            self.prediction = Prediction(model)
            model = self.prediction.present()
        if isinstance(model, ufl.core.expr.Expr | ufl.BaseForm):
            raise TypeError(f"A prior cannot be a {type(model).__name__}. Interpolate it into a Function.")
        if not callable(model):
            raise TypeError(f"A prior needs a callable model(x, mu), not {model!r}. For a file, use Prior.load.")
        self.device = choose_device(device)
        self.box: dict[str, tuple[float, float]] | None = None
        self.history: dict[str, np.ndarray] = {}
        self.settings: dict[str, Any] = {}
        if isinstance(model, Predictor):
            self.box = model.box
            self.history = model.history
            self.settings = model.settings
            self.prediction = model.prediction
            model = model._given
        self.model = model

    @property
    def model(self) -> TorchFunction:
        """The callable on the device. A module that had to be copied for that is copied again once it has changed."""
        if self._copied_from is not None and self._copied_from.has_changed():
            self.model = self._given
        return self._model

    @model.setter
    def model(self, given: TorchFunction) -> None:
        self._given = self._model = given
        self._copied_from: ModuleState | None = None
        if isinstance(given, NetworkModel):
            self._given = self._model = given.to(self.device)
        elif isinstance(given, torch.nn.Module):
            self._model = _ready_module(given, self.device)
            self._copied_from = None if self._model is given else ModuleState(given)
        self._evaluators: dict[tuple, Evaluator] = {}
        self._tangents: dict[tuple, Tangents] = {}

    def follow_changes(self) -> None:
        """Read the present values of a Function, if the prior is one. Collective."""
        if self.prediction is not None and (model := self.prediction.present()) is not self._model:
            self.model = model

    def pinned(self, domain: Domain) -> Self:
        """Return this prior as it is now, for solutions to keep. The library's own models never change.

        A module is copied, and a Function is interpolated in a `domain`. The state of a closure cannot be copied, so
        its values there are kept to notice a change. Collective.
        """
        self.follow_changes()
        model = self.model
        if isinstance(model, NetworkModel | GaussianPrior) or self._pin is not None:
            return self
        if (prediction := self.prediction) is not None:
            pinned = type(self)(prediction.on(domain.mesh), self.device)
            watch = Watch([prediction.function, prediction.mesh, domain.mesh])
            values = watch.values()
            pinned._pin = _Pin(self, model, lambda: watch.values() != values)
            return pinned
        pinned = type(self)(cast(TorchFunction, self), self.device)
        states: list[ModuleState | ModelValues] = []
        if isinstance(model, torch.nn.Module):
            pinned.model = copy_of(model)
            states.append(ModuleState(model))
        count = np.clip(domain.cell_count, *_PROBED_POINTS)
        rng = np.random.default_rng(0)
        x = domain.interior(rng, count).x if domain.cell_count else np.empty((0, domain.dimension))
        inputs = (torch.tensor(own, device=self.device) for own in (x, domain.parameters(rng, len(x))))
        states.append(probe := ModelValues(pinned.model, *inputs))
        pinned._pin = _Pin(self, model, lambda: any(state.has_changed() for state in states), probe)
        return pinned

    def is_outdated(self) -> bool:
        """Say whether the prior that this one was `pinned` from has changed, as far as this rank can see."""
        pin = self._pin
        return pin is not None and (pin.origin.model is not pin.model or pin.has_changed())

    @property
    def origin(self) -> Predictor:
        """The user's own prior: this one, or the one that it was `pinned` from."""
        return self if self._pin is None else self._pin.origin

    def check_unchanged(self) -> None:
        """Raise if a `pinned` prior gives other values than it did."""
        if self._pin is not None and self._pin.probe is not None and self._pin.probe.has_changed():
            raise ValueError(
                "The prior has changed since this solution was computed: it reads a state outside itself, or it is "
                "random. Solve again, or keep that state in the parameters and buffers of a torch.nn.Module."
            )

    def __getstate__(self) -> dict[str, Any]:
        # Compiled kernels stay behind, and graphs travel as in a file, since equal nodes have to be one object.
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        state.pop("prediction", None)
        state["model"] = model = self.model
        if isinstance(model, NetworkModel | GaussianPrior):
            module = getattr(getattr(model, "network", None), "module", None)
            header, tensors = storage.describe(model)
            arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
            state["model"] = header, arrays, module
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.pop("model")
        vars(self).update(state)
        if isinstance(model, tuple):
            header, arrays, module = model
            tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
            model = storage.restore(header, tensors, len(self.box or ()), module)
        self.model = model

    def check_dimension(self, dimension: int) -> None:
        """Raise if the prior was made for another number of space dimensions."""
        if isinstance(self.model, NetworkModel) and self.model.dimension != dimension:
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

    def evaluator(self, dimension: int, requests: Sequence[Request]) -> Evaluator:
        """Return what computes some derivatives of the prior, compiled once."""
        key = dimension, tuple(requests)
        model = self.model  # which drops the evaluators of an outdated copy
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(model, dimension, requests)
        return self._evaluators[key]

    def tangents(self, dimension: int, requests: Sequence[Request], count: int) -> Tangents:
        """Return what differentiates the same by the prior's `count` parameters."""
        key = dimension, tuple(requests), count
        values = self.evaluator(dimension, requests)
        if key not in self._tangents:
            self._tangents[key] = Tangents(values, count)
        return self._tangents[key]

    @property
    def degree(self) -> int:
        """The degree in each cell, if the prior is one finite element function, and else 0."""
        return self._model.modes.degree if isinstance(self._model, PiecewisePolynomial) else 0

    @property
    def traits(self) -> Traits:
        """What training found out."""
        return Traits(self.settings)

    @property
    def modes(self) -> ElementModes | None:
        """The finite element functions that the model combines, if it is of that kind."""
        return self._model.modes if isinstance(self._model, NetworkModel) else None

    def is_smooth(self) -> bool:
        """Say whether the prior is sure to have no kink. Its corners do not count."""
        if (known := self.traits.smooth_elsewhere) is not None:
            return bool(known)
        lower_bounds = [low for low, _ in (self.box or {}).values()]
        return isinstance(self.model, NetworkModel) and is_smooth(self.model, lower_bounds)


def traits_of(prior: Predictor | None) -> Traits:
    """Return those of a prior, or of plain finite elements."""
    return Traits() if prior is None else prior.traits
