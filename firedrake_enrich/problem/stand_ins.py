"""Ordinary Functions that stand in for what exists on one space alone: operators, point values and Cofunctions.

A Cofunction gives a load's products with one space's basis. On another space it is the point loads that give those
products, if there are such, and else the source density in its own space that does. All collective.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.quadrature import make_quadrature
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import BaseFormOperator
from ufl.core.expr import Expr

from ..core.internals import reference_nodes, set_unknowns, unknowns_of
from ..core.numerics import components_of
from ..core.parallel import largest_size, whole
from ..core.watch import Watch, subexpressions
from ..mesh.cells import basis_at, cell_values, exponents_on, monomials
from ..mesh.domain import Domain
from ..mesh.fields import Halo, cell_nodes, entries_of, fields_of, global_numbers, is_conforming
from ..mesh.refinement import carry
from ..mesh.rules import point_rule
from ..mesh.spaces import broken_space, degree_of, lagrange_space, scalar_space
from .rewriting import unmixed

_TO_ROUNDING = 1e-15  # a mass matrix is so well conditioned that CG gets there
_MOST_LOADED_NODES = 5000  # in the search for point loads
# At a point or on a facet, the density in P1 exceeds its lumped value by √3 - 1 or more. At a jump that is 0.13.
_CONCENTRATED = 0.6

PointLoads = list[tuple[np.ndarray, float]]
"""Places, each with its strength."""


def _exact_measure(space: WithGeometry) -> ufl.Measure:
    """Return one that integrates the products of two of a space's functions."""
    mesh = space.mesh().unique()
    bent = mesh.topological_dimension * (degree_of(mesh.coordinates.function_space()) - mesh.ufl_cell().is_simplex)
    return fd.dx(mesh, degree=2 * degree_of(space) + bent)


def _solve_for_density(density: fd.Function, load: fd.Cofunction) -> None:
    space = density.function_space()
    mass = fd.assemble(ufl.inner(fd.TrialFunction(space), fd.TestFunction(space)) * _exact_measure(space))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": _TO_ROUNDING}
    fd.LinearSolver(mass, solver_parameters=options).solve(density, load)


def _assembled(loads: PointLoads, space: WithGeometry) -> np.ndarray | None:
    """Return this rank's entries for some point loads in a scalar space, or None if one is outside the mesh."""
    domain = Domain(space.mesh(), whole=False)
    entries = np.zeros(space.node_set.total_size)
    for place, strength in loads:
        if (rule := point_rule(domain, place)) is None:
            return None
        for cell, reference in zip(rule.points.cells, rule.points.reference):
            entries[cell_nodes(space)[cell]] += strength * basis_at(space, reference[None])[0]
    return Halo(space).summed(entries)


def _as_point_loads(entries: np.ndarray, space: WithGeometry) -> PointLoads | None:
    """Return the point loads that have some entries in a scalar space, if there are such.

    The basis sums to 1 and reproduces x, so the entries l_i of a load w at p have Σ l_i = w and Σ l_i x_i = w p.
    """
    mesh = space.mesh()
    comm = mesh.comm
    is_loaded = whole(comm, abs(entries) > 1e-12 * largest_size(comm, entries))
    if is_loaded.all() or is_loaded.sum() > _MOST_LOADED_NODES:
        return None
    cells = global_numbers(space)
    cell, node = np.nonzero(is_loaded[cells])
    _, first, same_cell = np.unique(cell, return_index=True, return_inverse=True)
    links = whole(comm, np.column_stack([cells[cell, node], cells[cell, node][first][same_cell]]))
    clusters = components_of(links, len(is_loaded))[is_loaded]
    x = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    places = whole(comm, x.dat.data_ro.reshape(-1, mesh.geometric_dimension))[is_loaded]
    strengths = whole(comm, entries)[is_loaded]
    loads = []
    for members in (clusters == cluster for cluster in np.unique(clusters)):
        if not (strength := strengths[members].sum()):
            return None
        loads.append((strengths[members] @ places[members] / strength, strength))
    again = _assembled(loads, space)
    is_same = again is not None and largest_size(comm, again - entries) <= 1e-6 * largest_size(comm, entries)
    return loads if is_same else None


def _is_concentrated(density: ufl.core.expr.Expr, space: WithGeometry) -> bool:
    """Say whether a scalar density in some space stands for a load on less than the cells."""
    linear = lagrange_space(space.mesh(), 1)
    v = fd.TestFunction(linear)
    load = fd.assemble(density * v * _exact_measure(space))
    _solve_for_density(consistent := fd.Function(linear), load)
    lumped = unknowns_of(load) / unknowns_of(fd.assemble(v * _exact_measure(space)))
    peak = largest_size(space.comm, lumped)
    overshoots = (unknowns_of(consistent) - lumped)[abs(lumped) >= peak / 2]
    return largest_size(space.comm, overshoots) > _CONCENTRATED * peak


class Load:
    """A `given` Cofunction, or a load that assembles to one, with its `density` in a space."""

    def __init__(self, given: ufl.BaseForm, space: WithGeometry) -> None:
        self._given = given
        self._space = space
        self.density = fd.Function(space, name="Cofunction")

    @property
    def integral(self) -> ufl.Form:
        """The load, written with its density."""
        return ufl.inner(self.density, fd.TestFunction(self._space)) * _exact_measure(self._space)

    def update(self) -> None:
        """Read the given load as it is now."""
        load = fd.assemble(self._given)
        self._entries = unknowns_of(load).copy()
        vars(self).pop("point_loads", None)
        _solve_for_density(self.density, load)

    @functools.cached_property
    def point_loads(self) -> dict[int, PointLoads]:
        """Those of each component that is made of such."""
        found = {}
        for field in filter(lambda own: is_conforming(own.space), fields_of(self._space)):
            columns = self._entries[field.owned].reshape(-1, len(field.components)).T
            for component, entries in zip(field.components, columns):
                if loads := _as_point_loads(entries, scalar_space(field.space)):
                    found[component] = loads
        return found

    def move_to(self, target: fd.Function) -> None:
        """Fill in the density that this load has in another space."""
        carry(self.density, target)
        values = unknowns_of(target).copy()
        for field, new in zip(fields_of(self._space), fields_of(target.function_space())):
            for column, component in enumerate(field.components if is_conforming(field.space) else ()):
                if component in self.point_loads:
                    values[new.owned][column :: len(field.components)] = self._moved_points(component, new.space)
                elif _is_concentrated(entries_of(self.density)[component], scalar_space(field.space)):
                    raise ValueError(
                        "A Cofunction holds a load on facets, or points among other loads, and a finer space cannot "
                        "tell where. Write all but the point loads as integrals, such as g * v * ds."
                    )
        set_unknowns(target, values)

    def _moved_points(self, component: int, field: WithGeometry) -> np.ndarray:
        space = scalar_space(field)
        if (entries := _assembled(self.point_loads[component], space)) is None:
            raise ValueError("A point load of a Cofunction lies outside the new mesh. Use a mesh of the same domain.")
        set_unknowns(load := fd.Cofunction(space.dual()), entries)
        _solve_for_density(density := fd.Function(space), load)
        return unknowns_of(density)


def outer_operators(form: ufl.Form) -> Iterator[BaseFormOperator]:
    """Visit the interpolations and external operators that no other one contains, except priors."""
    stack = [integral.integrand() for integral in form.integrals()]
    seen = set()
    while stack:
        if id(e := stack.pop()) in seen:
            continue
        seen.add(id(e))
        if not isinstance(e, BaseFormOperator):
            stack += e.ufl_operands
        elif not getattr(e, "is_prior", False):
            yield e


def _formula(operator: BaseFormOperator, mesh: fd.MeshGeometry) -> Expr | None:
    """Return the expression that an operator samples, if it does no more than that."""
    if isinstance(operator, fd.PointexprOperator) and not any(operator.derivatives):
        return ufl.as_ufl(operator.operator_data["func"](*operator.ufl_operands))
    if isinstance(operator, ufl.Interpolate) and set(ufl.domain.extract_domains(operator.ufl_operands[0])) <= {mesh}:
        return operator.ufl_operands[0]
    return None


def with_formulas(form: ufl.Form, of: set, mesh: fd.MeshGeometry) -> ufl.Form:
    """Write out the operators that depend on the terminals `of`, where that is possible."""
    formulas = {op: _formula(op, mesh) for op in outer_operators(form) if of & set(subexpressions(op))}
    mapping = {op: formula for op, formula in formulas.items() if formula is not None}
    return with_formulas(ufl.replace(form, mapping), of, mesh) if mapping else form


def _fit_to_points(given: fd.Function, fit: fd.Function) -> None:
    """Project values at quadrature points onto polynomials, with the rule of those points."""
    mesh = fit.function_space().mesh().unique()
    element = given.ufl_element()
    element = element.sub_elements[0] if element.sub_elements else element
    rule = make_quadrature(as_fiat_cell(mesh.ufl_cell()), element.degree(), element.quadrature_scheme() or "default")
    weights = np.ones(1)
    for factor in getattr(rule, "factors", [rule]):
        weights = np.outer(weights, factor.weights).ravel()
    powers = exponents_on(mesh.ufl_cell(), degree_of(fit.function_space()))
    table = monomials(np.reshape(rule.point_set.points, (len(weights), -1)), powers)
    values = cell_values(given)
    polynomials = np.linalg.solve(table.T * weights @ table, table.T * weights) @ values
    at_vertices = monomials(np.array(as_fiat_cell(mesh.ufl_cell()).get_vertices()), powers) @ polynomials
    # Where the values jump inside a cell, a polynomial could overshoot to a negative conductivity.
    low = values.min(1, keepdims=True)
    high = values.max(1, keepdims=True)
    far_below = (low > 0) & (at_vertices < low / 2)
    far_above = (high < 0) & (at_vertices > high / 2)
    overshoots = far_below | far_above
    mean = (weights @ values / weights.sum())[:, None]
    nodal = monomials(reference_nodes(fit.function_space()), powers) @ polynomials
    cells = cell_nodes(fit.function_space())
    by_node = fit.dat.data_wo.reshape(-1, values.shape[2])
    by_node[cells] = np.where(overshoots.any(1, keepdims=True), mean, nodal)


class StandIns:
    """Makes the stand-ins of one problem, and keeps them current. All methods are collective.

    Attributes
    ----------
    loads
        The user's assembled loads, by the densities that stand for them in this problem.
    """

    def __init__(self, space: WithGeometry) -> None:
        self._space = space
        self._mesh = space.mesh().unique()
        self._made: dict[Any, fd.Function] = {}
        self._updates: list[tuple[Watch | None, Callable[[], object]]] = []
        self.loads: dict[fd.Function, Load] = {}

    @property
    def in_use(self) -> bool:
        """Whether there are any."""
        return bool(self._updates)

    def follow(self, constants: set[fd.Constant]) -> bool:
        """Say whether any of them may change with these Constants. Not collective."""
        return any(watch is None or watch.holds_any(constants) for watch, _ in self._updates)

    def _keep_current(self, source: Any, update: Callable[[], object], watched: bool = True) -> None:
        self._updates.append((Watch([source, self._mesh]) if watched else None, update))

    def for_operators(self, form: ufl.Form, apart_from: fd.Function | None = None) -> ufl.Form:
        """Replace each interpolation or external operator by its result, unless it depends on `apart_from`."""
        operators = [op for op in outer_operators(form) if apart_from not in set(subexpressions(op))]
        for op in operators:
            if op not in self._made:
                result = fd.Function(op.function_space(), name=f"{type(op).__name__.lower()}(...)")
                self._made[op] = result
                # Any other operator may hold data of its own, which cannot be watched.
                watched = all(_formula(e, self._mesh) for e in subexpressions(op) if isinstance(e, BaseFormOperator))
                self._keep_current(op, lambda op=op, result=result: result.assign(fd.assemble(op)), watched)  # type: ignore[misc]
        return ufl.replace(form, {op: unmixed(self._made[op]) for op in operators}) if operators else form

    def for_point_values(self, form: ufl.Form) -> ufl.Form:
        """Replace each coefficient in a quadrature space by polynomials, which any rule can integrate."""
        given = [e for e in form.coefficients() if e.ufl_element().family() == "Quadrature"]
        for function in given:
            if function not in self._made:
                space = broken_space(self._mesh, function.ufl_element().degree() // 2, function.ufl_shape)
                fit = self._made[function] = fd.Function(space)
                self._keep_current(function, lambda function=function, fit=fit: _fit_to_points(function, fit))  # type: ignore[misc]
        return ufl.replace(form, {function: self._made[function] for function in given}) if given else form

    def for_load(self, load: ufl.BaseForm) -> ufl.Form:
        """Return the integral of a source density that equals an assembled load on this space."""
        own = Load(load, self._space)
        self._keep_current(load, own.update, isinstance(load, fd.Cofunction))
        self.loads[own.density] = own
        return own.integral

    def update(self) -> None:
        """Compute again those whose sources have changed."""
        for watch, update in self._updates:
            if watch is None or watch.changed(self._mesh.comm):
                try:
                    update()
                except BaseException:
                    if watch is not None:
                        watch.forget()
                    raise
