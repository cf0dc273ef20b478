"""Quadrature rules of integrals, and the elements whose nodes are their points."""

import functools
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from finat.ufl import FiniteElement
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..support.watch import subexpressions

QUADRATURE_FAMILIES = ("Quadrature", "Boundary Quadrature")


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


def quadrature_element(mesh: fd.MeshGeometry, degree: int, facets: bool = False, scheme: Any = None) -> FiniteElement:
    """Return the element whose nodes are the quadrature points of cells, or of facets."""
    cell = mesh.ufl_cell()
    scheme = "default" if scheme in (None, "auto") else scheme
    # Firedrake has no quadrature elements on hexahedra, nor usable ones on the facets of quadrilaterals.
    # The nodes of spectral elements are the points of the Gauss-Lobatto and the Gauss rule.
    if not cell.is_simplex and _is_lobatto(scheme):
        return FiniteElement("Q", cell, degree, variant="spectral")
    if cell.cellname == "hexahedron":
        return FiniteElement("DQ", cell, degree // 2, variant="spectral")
    return FiniteElement(QUADRATURE_FAMILIES[facets], cell, degree, quad_scheme=scheme)


def fixed_degree(integral: ufl.Integral) -> int | None:
    """Return the quadrature degree that a coefficient in a quadrature space forces on an integral, if any."""
    elements = [e.ufl_element() for e in subexpressions(integral.integrand()) if isinstance(e, fd.Function)]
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
    if usable or not integral.integral_type().endswith("facet"):
        return with_degree(integral, degree)
    degree = degree // 2 + 1  # a Lobatto rule is named by the element that it suits
    rule = _lobatto_on_faces(degree) if cell.cellname == "hexahedron" else "KMV"
    return with_degree(integral.reconstruct(metadata=metadata | {"quadrature_rule": rule}), degree)


def is_default_rule(element: FiniteElement) -> bool:
    """Say whether an element's nodes are the points of an ordinary rule, in cells or on facets."""
    return element.family() in QUADRATURE_FAMILIES and element.quadrature_scheme() == "default"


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
        if rational and any(isinstance(part, fd.Function) for part in subexpressions(e)):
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
