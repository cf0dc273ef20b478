"""Reads the user's named outputs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..geometry.domain import Domain
from ..geometry.rules import point_rule
from ..support.watch import subexpressions
from .rewriting import expanded
from .strong_form import has_second_derivative

Output: TypeAlias = ufl.Form | np.ndarray
"""A 0-form in the problem's unknown, or a point."""


def _integral(name: str, form: Any, unknown: fd.Function) -> ufl.Form:
    mesh = unknown.function_space().mesh()
    if not isinstance(form, ufl.Form) or form.arguments():
        what = "a form with a test or trial function" if isinstance(form, ufl.Form) else f"a {type(form).__name__}"
        raise TypeError(f"The output '{name}' must return a 0-form, such as lambda u: u * dx, not {what}.")
    form = expanded(form)
    for integral in form.integrals():
        kind, markers = integral.integral_type(), integral.subdomain_id()
        if kind not in ("cell", "exterior_facet") or integral.ufl_domain() != mesh or integral.subdomain_data():
            raise ValueError(f"The output '{name}' must be made of dx and ds integrals over the problem's mesh.")
        for marker in () if markers == "everywhere" else np.ravel(markers).tolist():
            if kind == "cell":
                known = mesh.comm.allreduce(len(mesh.cell_subset(marker).indices))
            else:
                known = marker in mesh.exterior_facets.unique_markers
            if not known:
                raise ValueError(
                    f"The output '{name}' integrates over the marker {marker}, which the mesh does not have."
                )
    special = ufl.classes.BaseFormOperator, ufl.classes.FacetArea, ufl.classes.BesselFunction
    if has_second_derivative(form, unknown) or any(isinstance(e, special) for e in subexpressions(form)):
        raise ValueError(
            f"The output '{name}' has a second derivative of the solution, a Bessel function, FacetArea or an external "
            "operator. Write it in the solution and its gradient, or assemble it from solution.ufl."
        )
    return form


def _point(name: str, given: Any, mesh: fd.MeshGeometry) -> np.ndarray:
    try:
        x = np.array(given, dtype=float, ndmin=1) if not isinstance(given, ufl.Form | ufl.core.expr.Expr) else None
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
        if callable(output) and not isinstance(output, ufl.Form | ufl.core.expr.Expr):
            try:
                form = output(unknown)
            except (ValueError, TypeError) as error:
                raise TypeError(
                    f"The output '{name}' did not give a 0-form, which needs a scalar integrand: {error}"
                ) from error
            outputs[name] = _integral(name, form, unknown)
        else:
            outputs[name] = _point(name, output, unknown.function_space().mesh())
    return outputs


def check_name(outputs: Mapping[str, Output], name: str) -> None:
    """Raise if a problem has no such output."""
    if name not in outputs:
        known = f"The outputs are {list(outputs)}." if outputs else "Declare it with Problem(..., outputs={name: ...})."
        raise ValueError(f"There is no output {name!r}. {known}")
