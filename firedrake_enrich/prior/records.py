"""What training found out about a prior, as typed records.

`Prior.settings` holds them as plain dicts, which users read and files store. Numerics read them through `Traits` alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

import numpy as np

from .graph import Node, from_json

ROUGH = 1.9
"""From this exponent on, an ordinary rule integrates a singular function's gradient well enough."""
_CRACK = 359.999  # degrees: a full turn, but for rounding


@dataclass(frozen=True)
class Stored:
    """A record that converts to and from a dict."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """Read one, and skip the keys that it does not know."""
        return cls(**{own.name: stored[own.name] for own in fields(cls) if own.name in stored})

    def as_dict(self) -> dict[str, Any]:
        """Return the fields, less optional ones that are not set."""
        unset = {own.name for own in fields(self) if own.default is None and getattr(self, own.name) is None}
        return {name: value for name, value in vars(self).items() if name not in unset}


@dataclass(frozen=True)
class Singularity(Stored):
    """A corner at `x`, or a solid's edge from there `to` another point.

    Attributes
    ----------
    degrees, conditions
        The angle of the material, and the conditions on its sides in words.
    exponents
        Its exponents, in the middle of the box.
    logarithm
        The lowest n for which ``r**n log r`` is needed, if any. Zero stands for a jump of the data.
    """

    x: list[float]
    degrees: float
    conditions: str
    exponents: list[float]
    logarithm: int | None
    to: list[float] | None = None

    @property
    def least_exponent(self) -> float:
        """How singular it is."""
        logarithm = math.inf if self.logarithm is None else self.logarithm
        return min([*self.exponents, logarithm])

    @property
    def is_rough(self) -> bool:
        """Whether it needs a graded rule."""
        return self.least_exponent < ROUGH

    @property
    def is_crack(self) -> bool:
        """Whether the solution jumps between its two sides."""
        return self.degrees > _CRACK

    def __str__(self) -> str:
        terms = [f"r^{exponent:.4g}" for exponent in self.exponents]
        if self.logarithm is not None:
            terms.append(f"r^{self.logarithm} log r" if self.logarithm else "a jump")
        place = f"Corner at {_spelled(self.x)}"
        if self.to is not None:
            place = f"Edge from {_spelled(self.x)} to {_spelled(self.to)}"
        return f"{place}, {self.degrees:.4g}°, {self.conditions}: {', '.join(terms) or 'mild'}"


def _spelled(point: list[float]) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in np.round(point, 13)) + ")"


def segments_of(singularities: Iterable[Singularity]) -> np.ndarray:
    """Return their ``[singularity, end, axis]`` ends, which are the same point in the plane."""
    return np.array([[own.x, own.to or own.x] for own in singularities])


@dataclass(frozen=True)
class SnapshotFit(Stored):
    """A fit to `count` solves of some `degree` and `unknowns`, which took `seconds`. Its errors are relative in L2.

    Attributes
    ----------
    error_in_parameters
        That of the network for the coefficients of the `modes`.
    error_in_space
        That of the Gaussians, in a prior of format version 2.
    error_of_the_mesh
        That of the solves, if the modes are finite element functions.
    """

    count: int = 0
    unknowns: int = 0
    degree: int = 0
    seconds: float = 0.0
    modes: int = 0
    error_in_parameters: float = 0.0
    error_in_space: float | None = None
    error_of_the_mesh: float | None = None


@dataclass(frozen=True)
class Learned(Stored):
    """A reduced basis: how many snapshots (`lessons` in files) made its `modes`, and how many answers it `accepted`."""

    accepted: int
    lessons: int = 0
    modes: int = 0
    error_in_parameters: float = 0.0


@dataclass(frozen=True)
class Gain(Stored):
    """The `mean` and the `least` gain of enriched P1 on some new `instances`, and the mean gain of plain P2."""

    mean: float
    least: float
    plain_p2: float
    instances: int


StoredKind = TypeVar("StoredKind", bound=Stored)


class Traits:
    """A typed view of a prior's `settings`. With none, it describes plain finite elements."""

    def __init__(self, settings: Mapping[str, Any] | None = None) -> None:
        self._settings = settings or {}

    def _record(self, kind: type[StoredKind], key: str) -> StoredKind | None:
        return kind.of(self._settings[key]) if key in self._settings else None

    @property
    def corners(self) -> list[Singularity]:
        """The places whose singular functions the prior has."""
        return [Singularity.of(stored) for stored in self._settings.get("corners", ())]

    @property
    def rough_segments(self) -> np.ndarray:
        """The `segments_of` those corners that need a graded rule."""
        return segments_of(corner for corner in self.corners if corner.is_rough)

    @property
    def smooth_elsewhere(self) -> bool | None:
        """Whether a prior with singular terms would be smooth without them."""
        return self._settings.get("smooth_elsewhere")

    @property
    def has_interface(self) -> bool:
        """Whether it has a kink along a level set."""
        return "interface" in self._settings

    @property
    def exact_dirichlet(self) -> bool:
        """Whether it meets the Dirichlet data by its form."""
        return bool(self._settings.get("exact_dirichlet"))

    @property
    def fit(self) -> SnapshotFit | None:
        """Its fit to snapshots, if it is one."""
        return self._record(SnapshotFit, "snapshots")

    @property
    def misfit(self) -> float:
        """The relative error of Gaussians that were fitted to snapshots, and zero for any other prior."""
        return (self.fit or SnapshotFit()).error_in_space or 0.0

    @property
    def error_of_the_mesh(self) -> float:
        """The relative error of finite element modes that were trained, and zero for any other prior."""
        return (self.fit or SnapshotFit()).error_of_the_mesh or 0.0

    @property
    def learned(self) -> Learned | None:
        """Its snapshots, if it comes from a reduced basis."""
        return self._record(Learned, "learned")

    @property
    def is_fitted(self) -> bool:
        """Whether it comes from solves, and not from the residual."""
        return "snapshots" in self._settings or "learned" in self._settings

    @property
    def gain(self) -> Gain | None:
        """What it was measured to gain."""
        return self._record(Gain, "gain")

    @property
    def held_out_loss(self) -> float:
        """Its loss on points that training did not see."""
        return self._settings["held_out_loss"]

    @property
    def scales(self) -> dict[str, Any]:
        """The fields of the `Scales` that it was trained with."""
        return self._settings["scales"]

    @property
    def adam(self) -> dict[str, Any] | None:
        """The fields of the `Adam` that trained it, if one did."""
        recipe = self._settings["optimizer"]
        return recipe if isinstance(recipe, dict) else None

    def level_sets(self, kind: str) -> list[Node]:
        """Return those that its form has as its ``"interface"``, or as its ``"robin_level_set"``."""
        return from_json(self._settings[kind]) if kind in self._settings else []
