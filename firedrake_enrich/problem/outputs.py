"""Reads the user's named outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..core.watch import contains, subexpressions
from ..mesh.domain import Domain
from ..mesh.quadrature import kind_of
from ..mesh.rules import point_rule
from .equation import has_second_derivative
from .rewriting import expanded, unmixed


@dataclass(frozen=True, eq=False)
class Maximum:
    """An output: the largest value of a scalar expression of the solution.

    If that grows without bound, as a stress does at a sharp edge, a warning says so and its error is infinite.

    Parameters
    ----------
    f
        A function from the solution to an expression in it and its gradient, such as ``lambda T: T``.
    measure
        Where to look: ``dx`` or ``ds``, with markers if you like.
    """

    f: Callable[[Expr], Expr]
    measure: ufl.Measure = ufl.dx


@dataclass(frozen=True, eq=False)
class Minimum:
    """An output: the least value of a scalar expression of the solution.

    Parameters
    ----------
    f, measure
        As for `Maximum`.
    """

    f: Callable[[Expr], Expr]
    measure: ufl.Measure = ufl.dx


@dataclass(frozen=True, eq=False)
class PointValue:
    """An output: an expression of the solution and its gradient, at a point.

    Where several cells meet in the point, it is the mean over them.

    Parameters
    ----------
    f
        A function from the solution to a scalar or a vector expression, such as ``lambda T: grad(T)[0]``.
    point
        Its coordinates, in the undeformed mesh.
    """

    f: Callable[[Expr], Expr]
    point: ArrayLike


@dataclass(frozen=True, eq=False)
class AtPoint:
    """An `expression` in the problem's unknown, at a point."""

    expression: Expr
    point: np.ndarray


@dataclass(frozen=True, eq=False)
class Extreme:
    """The value of an `expression` at which its product with `sign` is largest, over the `region` of an integral."""

    expression: Expr
    sign: int
    region: ufl.Integral


Output: TypeAlias = ufl.Form | AtPoint | Extreme | np.ndarray
"""An integral is a 0-form in the problem's unknown, and the unknown's own value at a point is that point."""


def ufl_of(output: Output) -> list[ufl.Form | Expr]:
    """List the UFL in an output."""
    if isinstance(output, np.ndarray):
        return []
    return [output if isinstance(output, ufl.Form) else output.expression]


def rewritten(output: Output, rewrite: Callable[[Any], Any]) -> Output:
    """Return an output with its UFL rewritten."""
    if isinstance(output, np.ndarray):
        return output
    return rewrite(output) if isinstance(output, ufl.Form) else replace(output, expression=rewrite(output.expression))


def shape_of(output: Output, unknown: fd.Function) -> tuple[int, ...]:
    """Return that of an output's values."""
    if isinstance(output, AtPoint):
        return output.expression.ufl_shape
    return (unknown.function_space().value_size,) if isinstance(output, np.ndarray) and unknown.ufl_shape else ()


def _check_regions(name: str, form: ufl.Form, mesh: fd.MeshGeometry) -> None:
    for integral in form.integrals():
        kind = kind_of(integral)
        markers = integral.subdomain_id()
        if kind not in ("cell", "exterior_facet") or integral.ufl_domain() != mesh or integral.subdomain_data():
            raise ValueError(f"The output '{name}' must be made of dx and ds integrals over the problem's mesh.")
        for marker in () if markers == "everywhere" else np.ravel(markers).tolist():
            if integral.integral_type().endswith(("cell", "bottom", "top")):
                known = mesh.comm.allreduce(len(mesh.cell_subset(marker).indices))
            else:
                known = marker in mesh.exterior_facets.unique_markers
            if not known:
                raise ValueError(
                    f"The output '{name}' integrates over the marker {marker}, which the mesh does not have."
                )


def _check_operators(name: str, item: ufl.Form | Expr, unknown: fd.Function) -> None:
    special = ufl.classes.BaseFormOperator, ufl.classes.FacetArea, ufl.classes.BesselFunction
    if has_second_derivative(item, unknown) or contains(item, special):
        raise ValueError(
            f"The output '{name}' has a second derivative of the solution, a Bessel function, FacetArea or an external "
            "operator. Write it in the solution and its gradient, or assemble it from solution.ufl."
        )


def _integral(name: str, form: Any, unknown: fd.Function) -> ufl.Form:
    if not isinstance(form, ufl.Form) or form.arguments():
        what = "a form with a test or trial function" if isinstance(form, ufl.Form) else f"a {type(form).__name__}"
        raise TypeError(f"The output '{name}' must return a 0-form, such as lambda u: u * dx, not {what}.")
    form = expanded(unmixed(form, unknown))
    _check_regions(name, form, unknown.function_space().mesh().unique())
    _check_operators(name, form, unknown)
    return form


def _expression(name: str, given: Maximum | Minimum | PointValue, unknown: fd.Function, on_facets: bool) -> Expr:
    most_axes = isinstance(given, PointValue)
    is_function = callable(given.f) and not isinstance(given.f, Expr | ufl.Form)
    expression = given.f(unknown) if is_function else None
    parts = list(subexpressions(expression)) if isinstance(expression, Expr) else []
    has_arguments = any(isinstance(e, ufl.Argument) for e in parts)
    if expression is None or not parts or has_arguments or len(expression.ufl_shape) > most_axes:
        raise TypeError(
            f"The output '{name}' needs a function from the solution to a scalar{' or a vector' * most_axes} with no "
            f"dx, as in {type(given).__name__}(lambda u: u[0], ...). Take a component or a norm of anything larger."
        )
    if not on_facets and any(isinstance(e, ufl.classes.GeometricFacetQuantity) for e in parts):
        raise ValueError(f"The output '{name}' has a facet's normal, which only ds gives. Write that vector out.")
    if set(extract_domains(expression)) - {unknown.function_space().mesh().unique()}:
        raise ValueError(f"The output '{name}' has data on another mesh. Interpolate them onto the problem's.")
    _check_operators(name, expression := expanded(unmixed(expression, unknown)), unknown)
    return expression


def _extreme(name: str, given: Maximum | Minimum, unknown: fd.Function) -> Extreme:
    mesh = unknown.function_space().mesh().unique()
    measure = given.measure
    if not isinstance(measure, ufl.Measure):
        raise TypeError(f"The output '{name}' needs one measure, such as dx or ds((1, 2)), not {measure!r}.")
    form = 1 * (measure if measure.ufl_domain() else measure(domain=mesh))
    _check_regions(name, form, mesh)
    region = form.integrals()[0].reconstruct(subdomain_id=measure.subdomain_id())
    expression = _expression(name, given, unknown, region.integral_type() != "cell")
    return Extreme(expression, 1 if isinstance(given, Maximum) else -1, region)


def _point(name: str, given: Any, mesh: fd.MeshGeometry) -> np.ndarray:
    try:
        x = np.array(given, dtype=float, ndmin=1) if not isinstance(given, ufl.Form | Expr) else None
    except (TypeError, ValueError):
        x = None
    if x is None or x.shape != (mesh.geometric_dimension,) or not np.isfinite(x).all():
        raise TypeError(
            f"The output '{name}' must be a function from the solution to a 0-form, such as lambda u: u * dx, or the "
            f"{mesh.geometric_dimension} coordinate(s) of a point."
        )
    if point_rule(Domain(mesh, whole=False), x) is None:
        raise ValueError(
            f"The output '{name}' is at {x.tolist()}, outside the mesh. Give a point of the undeformed mesh."
        )
    return x


def read_outputs(given: Mapping[str, Any] | None, unknown: fd.Function) -> dict[str, Output]:
    """Check the outputs, and state each integral in the unknown. Collective."""
    if not isinstance(given, Mapping | None) or not all(isinstance(name, str) for name in given or ()):
        raise TypeError('outputs must map names to functions or points, as in {"mean": lambda u: u * dx}.')
    outputs: dict[str, Output] = {}
    for name, output in (given or {}).items():
        if isinstance(output, Maximum | Minimum):
            outputs[name] = _extreme(name, output, unknown)
        elif isinstance(output, PointValue):
            point = _point(name, output.point, unknown.function_space().mesh().unique())
            outputs[name] = AtPoint(_expression(name, output, unknown, on_facets=False), point)
        elif callable(output) and not isinstance(output, ufl.Form | Expr):
            try:
                form = output(unknown)
            except (ValueError, TypeError) as error:
                raise TypeError(
                    f"The output '{name}' did not give a 0-form, which needs a scalar integrand: {error}"
                ) from error
            outputs[name] = _integral(name, form, unknown)
        else:
            outputs[name] = _point(name, output, unknown.function_space().mesh().unique())
    return outputs


def check_name(outputs: Mapping[str, Output], name: str) -> None:
    """Raise if a problem has no such output."""
    if name not in outputs:
        known = f"The outputs are {list(outputs)}." if outputs else "Declare it with Problem(..., outputs={name: ...})."
        raise ValueError(f"There is no output {name!r}. {known}")
