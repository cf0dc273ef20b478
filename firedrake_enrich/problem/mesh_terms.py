"""Terms that depend on the size of the cells, such as streamline diffusion and penalties. They are no part of a PDE."""

import firedrake as fd
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..support.choices import warn
from ..support.watch import subexpressions
from .strong_form import has_second_derivative

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.Jacobian,
)


def size_power(e: Expr) -> int:
    """Return p if `e` is a geometric quantity that scales as h**p, and otherwise 0."""
    if isinstance(e, classes.CellVolume | classes.JacobianDeterminant | classes.FacetArea):
        return e.ufl_domains()[0].topological_dimension - isinstance(e, classes.FacetArea)
    return int(isinstance(e, _LENGTHS)) - isinstance(e, classes.JacobianInverse)


def sizes(form: ufl.Form) -> list[Expr]:
    """List the measures of cell size that a form uses."""
    return list(dict.fromkeys(filter(size_power, subexpressions(form))))


def check_second_derivatives(jacobian: ufl.Form, unknown: fd.Function) -> None:
    """Warn of a stabilisation whose size is a plain number."""
    if has_second_derivative(jacobian, fd.TrialFunction(unknown.function_space())) and not sizes(jacobian):
        warn(
            "The form has second derivatives of the unknown that do not fade with the cells' size, so a prior or a "
            "higher degree need not lead to its solution. Integrate them by parts, or write a stabilisation's size "
            "with CellDiameter."
        )


def shrunk(form: ufl.Form, factor: float) -> ufl.Form:
    """Return the form as if its cells were smaller by `factor`."""
    smaller = {size: fd.Constant(factor ** size_power(size)) * size for size in sizes(form)}
    return ufl.replace(form, smaller)
