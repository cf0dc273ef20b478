"""What the studies share: the methods to compare, the spaces to try and the truth to measure against."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
from tqdm import tqdm

from ..bridge.prior import Prior
from ..problem.problem import Problem
from ..solutions.solution import Solution
from ..solvers.base import Solver
from ..solvers.methods import AdditiveSolver, StandardSolver

PLAIN = "plain"

Methods = Prior | Mapping[str, Prior | Callable[[Problem], Solver]]


def solver_makers(methods: Methods) -> dict[str, Callable[[Problem], Solver]]:
    """Return a solver factory for each label, with plain FEM first."""
    given = {"additive": methods} if isinstance(methods, Prior) else methods
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise TypeError("methods must be a Prior, or a dict whose values are priors or functions problem -> solver.")

    def maker(method: Any) -> Callable[[Problem], Solver]:
        return (lambda problem: AdditiveSolver(problem, method)) if isinstance(method, Prior) else method

    return {PLAIN: StandardSolver} | {label: maker(method) for label, method in given.items()}


def spaces(
    problem: Problem, meshes: Sequence[fd.MeshGeometry] | None, degrees: Sequence[int] | None
) -> Iterator[Problem]:
    """Restate the problem for each degree and mesh. Collective."""
    if any(given is not None and not len(given) for given in (meshes, degrees)):
        raise ValueError("A study needs at least one mesh and one degree.")
    for degree, mesh in itertools.product(degrees or [problem.degree], meshes or [problem.mesh]):
        yield problem.on(mesh, degree)


def progress(problem: Problem, title: str, *lengths: Sequence | Mapping | None) -> tqdm:
    """Return a bar over the product of some lengths, which shows in a terminal on the first rank."""
    total = 1
    for items in lengths:
        total *= 1 if items is None else len(items)
    return tqdm(total=total, desc=title, disable=True if problem.mesh.comm.rank else None, leave=False, delay=1)


class Truth:
    """An exact solution, or a solver whose solutions stand in for it and are computed once."""

    def __init__(self, exact: Any) -> None:
        self._exact = exact
        self._known: dict[tuple, Solution] = {}

    def error(self, solution: Solution, norm: str) -> float:
        """Return a solution's relative error. Collective."""
        if self._exact is None:
            return solution.estimate(norm)
        if not isinstance(self._exact, Solver):
            return solution.relative_error(self._exact, norm)
        key = tuple(solution.parameters.values())
        if key not in self._known:
            (self._known[key],) = self._exact.solve_many([solution.parameters])
        return solution.relative_error(self._known[key], norm)
