"""The choices that a user can make about the network, the optimizer and the loss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..prior.networks import Perceptron

DEFAULT_WEIGHTS = {"residual": 1.0, "boundary": 1.0, "interface": 1.0, "data": 1.0, "sobolev": 0.0}


def check_count(name: str, value: object, least: int = 1) -> None:
    """Check that an optional setting is a whole number."""
    if value is not None and (isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


@dataclass(frozen=True)
class MLP:
    """A multilayer perceptron for `train`.

    Parameters
    ----------
    layers
        The widths of the hidden layers. By default there are three, as wide as the problem and the time suggest.
    activation
        ``"sin"`` or ``"tanh"``.
    fourier_features
        How many pairs of inputs ``sin(a x)``, ``cos(b x)`` to add for each axis, with ``a`` and ``b`` trained.
    """

    layers: Sequence[int] | None = None
    activation: str = "sin"
    fourier_features: int = 0

    def __post_init__(self) -> None:
        for width in () if self.layers is None else self.layers:
            check_count("A layer's width", width)
        check_count("fourier_features", self.fourier_features, 0)
        Perceptron((1, 1), self.activation)


@dataclass(frozen=True)
class Adam:
    """The training recipe of Barucq et al.: Adam with step decay, then L-BFGS. An iteration is an epoch.

    Parameters
    ----------
    learning_rate
        The initial rate.
    decay, decay_every
        The rate is multiplied by `decay` every `decay_every` epochs.
    batch_size
        Points per step. By default an epoch's points make one step.
    lbfgs_from
        The epoch at which L-BFGS takes over, on fixed points. By default it never does.
    """

    learning_rate: float = 1e-2
    decay: float = 0.99
    decay_every: int = 20
    batch_size: int | None = None
    lbfgs_from: int | None = None

    def __post_init__(self) -> None:
        if not (0 < self.learning_rate < math.inf and 0 < self.decay <= 1):
            raise ValueError(f"Adam needs learning_rate > 0 and 0 < decay <= 1, not {self}.")
        check_count("decay_every", self.decay_every)
        check_count("batch_size", self.batch_size)
        check_count("lbfgs_from", self.lbfgs_from, 0)
        # Python's own numbers, so that a run resumed from a file computes the same.
        for name, value in vars(self).items():
            kind = float if name in ("learning_rate", "decay") else int
            object.__setattr__(self, name, None if value is None else kind(value))


def loss_weights(given: Mapping[str, float] | None) -> dict[str, float]:
    """Complete and check the weights of the loss terms."""
    for name, weight in (given or {}).items():
        if name not in DEFAULT_WEIGHTS:
            raise ValueError(f"There is no loss '{name}'. weights takes {list(DEFAULT_WEIGHTS)}.")
        if not 0 <= weight < math.inf:
            raise ValueError(f"The weight of the loss '{name}' must be finite and not negative, not {weight}.")
    return DEFAULT_WEIGHTS | {name: float(weight) for name, weight in (given or {}).items()}
