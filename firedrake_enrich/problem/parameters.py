"""Named parameters with their ranges, and designs in any of the shapes that samplers and tables give them."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake import Constant, Function
from numpy.typing import ArrayLike
from scipy.stats import qmc

from ..core.arguments import MOST_DESIGNS, check_limit, spelled_as_in

Design = dict[str, float]
"""A value for each parameter: one design."""
TIME = "time"
"""The name of the last parameter of a problem at an instant, and so of a prior in time."""

Samples: TypeAlias = Iterable[Mapping[str, float]] | Mapping[str, ArrayLike] | ArrayLike
"""One ``{name: value}`` per design, columns by name, or a matrix with a column per parameter in declared order."""


def _finite_number(name: str, value: object) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    try:
        if isinstance(value, str | bytes | complex):
            raise TypeError
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TypeError(f"Parameter '{name}' needs a real number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"Parameter '{name}' needs a finite number, not {number}.")
    return number


class Parameters:
    """An ordered box of named parameters.

    ``mu.name`` and ``mu["name"]`` give a Firedrake ``Constant`` that starts in the middle of its range.
    Iterating gives the names.

    Parameters
    ----------
    **ranges
        ``name=(low, high)`` for each parameter.

    Examples
    --------
    >>> mu = Parameters(k=(1, 3))
    >>> float(mu.k)
    2.0
    """

    _bounds: dict[str, tuple[float, float]]
    _constants: dict[str, Constant]

    def __init__(self, /, **ranges: tuple[float, float]) -> None:
        vars(self).update(_bounds={}, _constants={})
        for name, pair in ranges.items():
            if not name.isidentifier():
                raise ValueError(f"The parameter name {name!r} is not an identifier. Choose another.")
            if name in dir(self):
                raise ValueError(f"The name '{name}' is taken by an attribute of Parameters. Choose another.")
            if isinstance(pair, Function):
                raise TypeError(
                    f"Parameter '{name}' needs a range (low, high), not a Function. Put that in the form itself: "
                    "each solve reads its present values."
                )
            try:
                low, high = pair
            except (TypeError, ValueError):
                raise TypeError(f"Parameter '{name}' needs a range (low, high), not {pair!r}.") from None
            low = _finite_number(name, low)
            high = _finite_number(name, high)
            if low >= high:
                raise ValueError(f"Parameter '{name}' needs low < high, not {pair}. Use a Constant for a fixed value.")
            self._bounds[name] = low, high
            self._constants[name] = Constant((low + high) / 2)

    def __getattr__(self, name: str) -> Constant:
        constants = vars(self).get("_constants", {})
        name = spelled_as_in(constants, name)
        if name not in constants:
            raise AttributeError(f"There is no parameter '{name}'. The parameters are {list(constants)}.")
        return constants[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Forms would not see a new object for '{name}'. Call assign({name}=...) instead.")

    def __getitem__(self, name: str) -> Constant:
        return self._constants[spelled_as_in(self._constants, name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bounds)

    def __len__(self) -> int:
        return len(self._bounds)

    def __repr__(self) -> str:
        return f"Parameters({', '.join(f'{name}={pair}' for name, pair in self._bounds.items())})"

    def assign(self, /, **values: float) -> None:
        """Set parameters by name. If any name or value is bad, none is set.

        Parameters
        ----------
        **values
            New values, the same on every rank. They may lie outside the box.
        """
        for name, value in checked(self, values).items():
            self._constants[name].dat.data[0] = value

    def sample(
        self, n: int, seed: int = 0, *, log: bool | str | Iterable[str] = False, sobol: bool = False
    ) -> list[dict[str, float]]:
        """Draw values from the box, by default uniformly and at random.

        Parameters
        ----------
        n
            How many designs.
        seed
            Seed of a private generator. Seed 0 gives the designs of Barucq et al.
        log
            The parameters whose logarithm is uniform. True means all whose range leaves out zero.
        sobol
            Whether to take a scrambled Sobol sequence, which fills the box more evenly, and best if `n` is a power of
            two. A larger `n` continues the same sequence.

        Returns
        -------
        list of dict
            One ``{name: value}`` per design, the same on every rank.
        """
        if n < 0 or int(n) != n:
            raise ValueError(f"n must be a whole number of samples, not {n!r}.")
        count = int(n)
        check_limit("n, the number of designs,", count, MOST_DESIGNS)
        logarithmic = _logarithmic(self._bounds, log)
        if sobol and self._bounds:
            doublings = max(count - 1, 0).bit_length()
            points = qmc.Sobol(len(self), seed=seed).random_base2(doublings)
            shares = points[:count].T
        else:
            shares = np.random.RandomState(seed).random_sample((len(self), count))
        columns = {}
        for share, (name, (low, high)) in zip(shares, self._bounds.items()):
            if name in logarithmic:
                values = low * (high / low) ** share
            else:
                values = low + (high - low) * share
            columns[name] = values.clip(low, high)
        return [{name: float(column[i]) for name, column in columns.items()} for i in range(count)]


def _logarithmic(ranges: Mapping[str, tuple[float, float]], log: bool | str | Iterable[str]) -> list[str]:
    """Return the names that the argument `log` of `Parameters.sample` stands for."""
    possible = [name for name, (low, high) in ranges.items() if low > 0 or high < 0]
    if isinstance(log, bool | np.bool_):
        names = (possible or list(ranges)) if log else []
    else:
        names = [spelled_as_in(ranges, name) for name in ([log] if isinstance(log, str) else log)]
    for name in names:
        if name not in ranges:
            raise ValueError(f"Unknown parameter '{name}' in log. The parameters are {list(ranges)}.")
        if name not in possible:
            raise ValueError(f"The range {ranges[name]} of '{name}' has no logarithm. Narrow it to leave out zero.")
    return names


# These are functions, not methods, so that they take no name away from users' parameters.


def bounds(parameters: Parameters) -> dict[str, tuple[float, float]]:
    """Return each parameter's range."""
    return dict(parameters._bounds)


def with_time(parameters: Parameters, constant: Constant, start: float, end: float) -> Parameters:
    """Return the same parameters, with their own Constants, and the time as a last one."""
    if TIME in parameters or any(own is constant for own in constants_of(parameters)):
        raise ValueError(f"The time of a problem cannot be one of its parameters, nor can one be named '{TIME}'.")
    extended = Parameters(**bounds(parameters), **{TIME: (start, end)})
    extended._constants.update(parameters._constants | {TIME: constant})
    return extended


def current(parameters: Parameters) -> dict[str, float]:
    """Return each parameter's present value."""
    return {name: constant.dat.data_ro.item() for name, constant in parameters._constants.items()}


def checked(parameters: Parameters, values: Mapping[str, object]) -> dict[str, float]:
    """Return `values` as finite floats, or raise with the name at fault."""
    numbers = {}
    for given, value in values.items():
        name = spelled_as_in(parameters._bounds, given)
        if name not in parameters._bounds:
            raise ValueError(f"Unknown parameter '{name}'. The parameters are {list(parameters)}.")
        numbers[name] = _finite_number(name, value)
    return numbers


def in_box(parameters: Parameters, values: Mapping[str, float]) -> bool:
    """Say whether every value is in its range."""
    return all(low <= values[name] <= high for name, (low, high) in parameters._bounds.items())


def box_vertices(parameters: Parameters, most: int) -> list[dict[str, float]]:
    """Return up to `most` corners of the box, in opposite pairs."""
    count = len(parameters)
    generator = np.random.default_rng(0)
    picks: dict[tuple[int, ...], None] = {}
    pick = np.zeros(count, dtype=int)
    while count and len(picks) < min(most, 2**count):
        picks |= {tuple(pick): None, tuple(1 - pick): None}
        pick = generator.integers(2, size=count)
    ranges = bounds(parameters).items()
    vertices = [{name: ends[side] for (name, ends), side in zip(ranges, sides)} for sides in picks]
    return vertices[:most]


@contextlib.contextmanager
def assigned(parameters: Parameters, values: Mapping[str, float]) -> Iterator[None]:
    """Give the parameters other values for the length of a block."""
    before = current(parameters)
    parameters.assign(**values)
    try:
        yield
    finally:
        for name, value in before.items():
            parameters[name].assign(value)


def as_rows(designs: Sequence[Mapping[str, float]]) -> np.ndarray:
    """Return the ``[design, parameter]`` values of complete designs, which are in the declared order."""
    return np.array([list(design.values()) for design in designs])


def constants_of(parameters: Parameters) -> list[Constant]:
    """Return the Constants in the declared order."""
    return list(parameters._constants.values())


def _from_columns(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    check_limit("The number of samples", max(map(operator.length_hint, columns.values())), MOST_DESIGNS)
    arrays = {name: np.asarray(column, dtype=object) for name, column in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    are_flat = all(len(shape) == 1 for shape in shapes.values())
    if not are_flat or len(set(shapes.values())) != 1:
        raise ValueError(
            f"Columns of samples need one value per design, but their shapes are {shapes or 'those of numbers'}. "
            "Give them one length, or pass a list with a {name: value} for each design."
        )
    rows = zip(*np.broadcast_arrays(*arrays.values()))
    return [dict(zip(arrays, row)) for row in rows]


def _from_row(names: list[str], row: Any) -> dict[str, Any]:
    if hasattr(row, "keys"):
        return dict(row)
    if fields := getattr(row, "_fields", None):  # a named tuple
        return dict(zip(fields, row))
    values = np.atleast_1d(np.asarray(row, dtype=object))
    if values.shape[1:] == (2,) and all(isinstance(name, str) for name in values[:, 0]):
        return dict(row)
    if values.shape != (len(names),):
        raise ValueError(
            f"A matrix of samples needs a row for each design, and a column for each of the parameters {names}, in "
            f"that order. A row here has the shape {values.shape}. Transpose it, or pass the columns by name."
        )
    return dict(zip(names, values))


def read_samples(parameters: Parameters, samples: Samples) -> list[dict[str, float]]:
    """Return a ``{name: value}`` for each design. Names that are left out stay out."""
    given: Any = samples
    names = list(parameters)
    if getattr(getattr(given, "dtype", None), "names", None):  # a structured array
        given = {name: np.atleast_1d(given[name]) for name in given.dtype.names}
    elif hasattr(given, "columns"):  # a DataFrame
        unnamed = list(given.columns) == list(range(len(names)))
        given = {names[title] if unnamed else title: given[title] for title in given.columns}
    elif getattr(given, "name", None) in names:  # one of its columns
        given = {given.name: given}
    if isinstance(given, Mapping):
        rows = _from_columns(given) if given else []
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes):
        designs = list(itertools.islice(given, MOST_DESIGNS + 1))  # a generator may never end
        check_limit("The number of samples", len(designs), MOST_DESIGNS)
        rows = [_from_row(names, row) for row in designs]
    else:
        raise TypeError(
            f"samples must be a list of {{name: value}}, a DataFrame or a matrix, not a {type(given).__name__}. "
            "Parameters.sample draws some."
        )
    return [checked(parameters, row) for row in rows]


def read_or_draw(parameters: Parameters, samples: Samples | int, seed: int = 0) -> list[dict[str, float]]:
    """Read samples, or draw as many as a number says."""
    if isinstance(samples, numbers.Integral):
        return parameters.sample(int(samples), seed)
    return read_samples(parameters, samples)


def key_of(design: Mapping[str, float]) -> tuple[float, ...]:
    """Return a complete design as the key of a dict."""
    return tuple(design.values())


def box_of(parameters: Parameters) -> np.ndarray:
    """Return the ``[parameter, end]`` ranges."""
    return np.reshape(list(parameters._bounds.values()), (-1, 2))
