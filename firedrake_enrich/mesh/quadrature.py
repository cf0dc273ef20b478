"""Every choice of a quadrature degree, and the elements whose nodes are a rule's points.

UFL's own estimate is of no use here: it runs to 18 and more for ``exp * sin``, and knows nothing of a prior. A job
takes its degrees from a `Ladder`. Where an answer depends on the rule, it takes the lowest one that the next confirms.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from finat.ufl import FiniteElement
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..core.internals import unbroken
from ..core.watch import contains, subexpressions
from .fields import count_cells

T = TypeVar("T")

MOST_POINTS = 3_000_000
"""Beyond so many points, the prior's values at them take more memory than the rest of a solve."""
STEP = 2
"""Between two degrees whose rules differ: Gauss's gains two degrees with each point along an axis."""

# By dimension. Next to a corner the prior's small error in the flux is unbounded, and points on facets cost little.
ON_FACETS_AT_CORNERS = {2: 48, 3: 12}
# By dimension, for the solves that measure a new prior's gain. They are too few to repay trial solves.
FOR_A_WEAK_GAIN = {1: 40, 2: 18, 3: 10}
FOR_A_STRONG_GAIN = {1: 40, 2: 10, 3: 6}
FOR_A_GAIN_BY_MOMENTS = 6

QUADRATURE_FAMILIES = ("Quadrature", "Boundary Quadrature")


def kind_of(integral: ufl.Integral) -> str:
    """Return "cell", "exterior_facet" or "interior_facet". An extruded mesh has several types of each facet."""
    return "_".join(integral.integral_type().split("_")[:2])


def integrals_of(form: ufl.Form, kind: str) -> list[ufl.Integral]:
    """List those of one kind."""
    return [integral for integral in form.integrals() if kind_of(integral) == kind]


def boundary_measures(mesh: fd.MeshGeometry) -> list[ufl.Measure]:
    """List those that cover the boundary together."""
    return [fd.ds_v, fd.ds_b, fd.ds_t] if mesh.extruded else [fd.ds]


def count_points(mesh: fd.MeshGeometry, degree: int) -> int:
    """Return about how many quadrature points the mesh has. Collective."""
    dimension = mesh.topological_dimension
    per_cell = (degree // 2 + 1) ** dimension
    if mesh.ufl_cell().is_simplex and dimension > 1:
        per_cell /= 2
    return int(mesh.comm.allreduce(count_cells(mesh)) * per_cell)


def least_degree(element_degree: int) -> int:
    """Return the lowest degree that keeps the order of convergence in L2 with variable data (Ciarlet, 1978)."""
    return 2 * element_degree + 2


def usual_degree(element_degree: int) -> int:
    """Return a degree that suits most smooth priors, for when nothing has been tried."""
    return 2 * element_degree + 6


def reference_degree(mesh: fd.MeshGeometry, element_degree: int, of_the_solve: int, turns_weak: bool) -> int:
    """Return the degree of an estimate's reference, which has to see the error of the solve's own rule."""
    degree = of_the_solve + 2 * STEP
    if turns_weak:  # the weak source needs more points than the strong one
        degree += 4 if mesh.topological_dimension == 3 else 6
    return max(degree, least_degree(element_degree))


@dataclass(frozen=True)
class Ladder:
    """For each dimension some `extras` above twice the element's degree, in rules of at most `most_points`."""

    extras: Mapping[int, Sequence[int]]
    most_points: int = MOST_POINTS

    def affords(self, mesh: fd.MeshGeometry, degree: int) -> bool:
        """Say whether a rule is small enough. Collective."""
        return count_points(mesh, degree) <= self.most_points

    def rungs(self, mesh: fd.MeshGeometry, element_degree: int, at_least: int = 0) -> list[int]:
        """Return the lowest degree, and the others that are affordable. Collective."""
        extras = self.extras[mesh.topological_dimension]
        lowest, *others = sorted({max(at_least, 2 * element_degree + extra) for extra in extras})
        return [lowest, *(degree for degree in others if self.affords(mesh, degree))]

    def highest(self, mesh: fd.MeshGeometry, element_degree: int, at_least: int = 0) -> int:
        """Return the last of the `rungs`. Collective."""
        return self.rungs(mesh, element_degree, at_least)[-1]


# Each rung of a search costs a kernel or a table, so the extras about double.
FOR_SOLVES = Ladder({1: (2, 6, 14, 30, 62, 126), 2: (2, 6, 10, 18, 34), 3: (2, 4, 8, 14, 22)})
FOR_WEAK_BATCHES = Ladder({1: (20, 40, 80, 160), 2: (8, 14, 22, 34), 3: (6, 10, 14)}, 400_000)
FOR_STRONG_BATCHES = Ladder({1: (20, 40, 80, 160), 2: (4, 8, 14, 22, 34), 3: (4, 6, 10)}, 400_000)
# Measurements take a generous rule at once, unless the mesh is so fine that a low one will do.
FOR_ERRORS = Ladder({1: (4, 30), 2: (4, 10), 3: (4, 6)}, MOST_POINTS // 10)
FOR_OUTPUTS = Ladder({1: (2, 20), 2: (2, 10), 3: (2, 4)}, MOST_POINTS // 20)
FOR_STEPS = Ladder({1: (2, 30), 2: (2, 6, 10), 3: (2, 4)}, MOST_POINTS // 30)
FOR_LAYERS = Ladder({1: (10, 40), 2: (6, 10, 18), 3: (6, 8, 12)})


def lowest_confirmed(attempts: Iterable[T], confirms: Callable[[T, T], bool]) -> tuple[T | None, bool]:
    """Return the first of some attempts, by rising degree, that the next one `confirms`, or else the last.

    Say too whether it was confirmed.
    """
    low = None
    for high in attempts:
        if low is not None and confirms(high, low):
            return low, True
        low = high
    return low, False


class _LobattoOnFaces(TensorProductQuadratureRule):
    """FInAT's Gauss-Lobatto rule, with the reflections that the faces of hexahedra need."""

    def __init__(self, degree: int) -> None:
        square = as_fiat_cell(ufl.quadrilateral).product
        line = make_quadrature(square.cells[0], degree, "KMV")
        forward = np.arange(degree + 1)
        order = np.argsort(line.point_set.points[:, 0])
        points = line.point_set.points[order]
        reflections = (np.array([forward, forward[::-1]]),)
        # Each direction needs its own point set: a shared one shares its loop index, and sums the diagonal alone.
        point_sets = (type(line.point_set)(points) for _ in range(2))
        super().__init__([QuadratureRule(p, line.weights[order], line.ref_el, reflections) for p in point_sets], square)
        self.ufl_signature = f"Gauss-Lobatto {degree} x {degree}"  # the key of the kernel caches


_lobatto_on_faces = functools.cache(_LobattoOnFaces)


def _is_lobatto(scheme: Any) -> bool:
    return isinstance(scheme, _LobattoOnFaces) or scheme in ("KMV", "lump")


def quadrature_element(mesh: fd.MeshGeometry, degree: int, kind: str = "cell", scheme: Any = None) -> FiniteElement:
    """Return the element whose nodes are the quadrature points of one `kind` of integral."""
    if kind == "interior_facet":  # each side has its own values
        return fd.BrokenElement(quadrature_element(mesh, degree, "exterior_facet", scheme))
    cell = mesh.ufl_cell()
    scheme = "default" if scheme in (None, "auto") else scheme
    if mesh.extruded and kind != "cell":  # no element has those points, so the values there are interpolated
        return FiniteElement("CG", cell, degree // 2 + 2)
    # Firedrake has no quadrature elements on hexahedra, nor usable ones on the facets of quadrilaterals.
    # The nodes of spectral elements are the points of the Gauss-Lobatto and the Gauss rule.
    if not cell.is_simplex and _is_lobatto(scheme):
        return FiniteElement("Q", cell, degree, variant="spectral")
    if cell.cellname == "hexahedron":
        return FiniteElement("DQ", cell, degree // 2, variant="spectral")
    return FiniteElement(QUADRATURE_FAMILIES[kind != "cell"], cell, degree, quad_scheme=scheme)


def fixed_degree(integral: ufl.Integral) -> int | None:
    """Return the quadrature degree that a coefficient in a quadrature space forces on an integral, if any."""
    functions = (e for e in subexpressions(integral.integrand()) if isinstance(e, fd.Function))
    elements = [function.ufl_element() for function in functions]
    return next((element.degree() for element in elements if element.family() in QUADRATURE_FAMILIES), None)


def stated_degree(integral: ufl.Integral) -> int | None:
    """Return the quadrature degree that the user gave an integral, if any."""
    degree = integral.metadata().get("quadrature_degree")
    return fixed_degree(integral) if degree in (None, "auto", "default") else degree


def with_degree(integral: ufl.Integral, degree: int) -> ufl.Integral:
    """Set an integral's quadrature degree."""
    return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})


def with_nodal_rule(integral: ufl.Integral, degree: int) -> ufl.Integral:
    """Give an integral a rule of at least this degree whose points are the nodes of some element."""
    cell = integral.ufl_domain().ufl_cell()
    metadata = integral.metadata()
    usable = cell.is_simplex or _is_lobatto(metadata.get("quadrature_rule")) or fixed_degree(integral)
    if usable or integral.integral_type() not in ("exterior_facet", "interior_facet"):
        return with_degree(integral, degree)
    degree = degree // 2 + 1  # a Lobatto rule is named by the element that it suits
    rule = _lobatto_on_faces(degree) if cell.cellname == "hexahedron" else "KMV"
    return with_degree(integral.reconstruct(metadata=metadata | {"quadrature_rule": rule}), degree)


def gauss_degree(element: FiniteElement) -> int | None:
    """Return the degree of the ordinary rule whose points are the nodes of a `quadrature_element`, if there is one."""
    element = unbroken(element)
    if element.family() == "DQ":
        return 2 * element.degree()
    is_ordinary = element.family() in QUADRATURE_FAMILIES and element.quadrature_scheme() == "default"
    return element.degree() if is_ordinary else None


def exact_degree(integral: ufl.Integral) -> float:
    """Return the degree that integrates an integrand exactly, if it plainly is a polynomial."""
    classes = ufl.classes
    opaque = classes.SpatialCoordinate, classes.MathFunction, classes.Conditional, classes.BaseFormOperator
    mesh = integral.ufl_domain()
    if not mesh.is_piecewise_linear_simplex_domain():
        return float("inf")
    for e in subexpressions(integral.integrand()):
        rational = isinstance(e, classes.Division | classes.Power | classes.Abs | classes.MinValue | classes.MaxValue)
        if isinstance(e, opaque):
            return float("inf")
        if rational and contains(e, fd.Function):
            return float("inf")
    return estimate_total_polynomial_degree(integral.integrand())


def with_quadrature(form: ufl.Form, degree: int, keep_stated: bool = False, on_facets: int = 0) -> ufl.Form:
    """Integrate everything with one degree, or a lower one where that is exact. `on_facets` may raise that of ds."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        own = stated_degree(integral) if keep_stated else fixed_degree(integral)
        wanted = degree if integral.integral_type() == "cell" else max(degree, on_facets)
        if own is None and not keep_stated:  # a lumped or a custom rule may not have this degree
            integral = integral.reconstruct(metadata={})
        if own is None:
            own = int(min(wanted, exact_degree(integral)))
        integrals.append(with_degree(integral, own))
    return ufl.Form(integrals)


def with_estimated_degrees(form: ufl.Form, most: int) -> ufl.Form:
    """Give each integral the degree that UFL estimates, up to `most`, unless the user stated one."""
    integrals = []
    for integral in form.integrals():
        degree = stated_degree(integral)
        if degree is None and integral.ufl_domain().is_piecewise_linear_simplex_domain():
            degree = min(most, estimate_total_polynomial_degree(integral.integrand()))
        integrals.append(with_degree(integral, most if degree is None else degree))
    return ufl.Form(integrals)
