"""What a Dirichlet condition means, also when it is a subclass that picks its own nodes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..core.internals import boundary_datum, unknowns_of
from ..core.parallel import anywhere
from ..mesh.domain import Domain
from ..mesh.fields import Field, fields_of, nodes_on
from ..mesh.spaces import scalar_space

_READ_AS_STOCK = ("apply", "function_arg", "node_set", "set", "zero")
FIXED = 1e-9  # `freedom` is below this where a condition holds
_ROUNDING = 1e-12  # two ways to apply one condition differ by no more
_FREE_VALUES = 1, 1.1  # so near each other that no polynomial between them comes near zero


class NodalBC(fd.DirichletBC):
    """A condition at the nodes where a `freedom` function vanishes. Construction is collective."""

    def __init__(self, space: WithGeometry, datum: Expr, free: fd.Function) -> None:
        super().__init__(space, datum, "on_boundary")
        self.nodes = np.flatnonzero(abs(free.dat.data_ro_with_halos) < FIXED).astype(np.int32)
        self._free = free

    def reconstruct(self, V: WithGeometry | None = None, g: Expr | None = None, **others: object) -> NodalBC:
        """Return the condition on the same nodes of another space, as Irksome asks for each stage."""
        return NodalBC(self.function_space() if V is None else V, boundary_datum(self) if g is None else g, self._free)


class Held(NamedTuple):
    """The `field` that a condition is on, with its `number` if the space is mixed, and any one `component`."""

    field: Field
    number: int | None
    component: int | None

    @property
    def components(self) -> range:
        """Those of the whole space that it fixes."""
        whole = self.field.components
        return whole if self.component is None else whole[self.component : self.component + 1]

    def part_of(self, whole: Any) -> Any:
        """Return the same part of another space, or of a Function."""
        part = whole if self.number is None else whole.sub(self.number)
        return part if self.component is None else part.sub(self.component)


def held_by(bc: fd.DirichletBC) -> Held:
    """Return what a condition is on."""
    space = bc.function_space()
    number = (space if space.component is None else space.parent).index
    return Held(fields_of(bc.parent_function_space)[number or 0], number, space.component)


def owned_nodes(bc: fd.DirichletBC) -> np.ndarray:
    """Return the sorted nodes of this rank that a condition fixes. Collective."""
    nodes = np.asarray(bc.nodes, dtype=int).ravel()
    return np.unique(nodes[nodes < bc.function_space().node_set.size])


def covers_markers(bc: fd.DirichletBC) -> bool:
    """Say whether a condition fixes just the facets that its ``sub_domain`` marks. Collective."""
    space = bc.function_space()
    are_markers = all(isinstance(m, int | np.integer) or m in ("on_boundary", "bottom", "top") for m in bc.sub_domain)
    if isinstance(bc, NodalBC) or not are_markers:
        return False
    differs = not np.array_equal(nodes_on(space, bc.sub_domain), owned_nodes(bc))
    return not anywhere(space.comm, differs)


def check_subclass(bc: fd.DirichletBC) -> None:
    """Refuse a subclass that does more than set its datum at its nodes. Collective."""
    changed = [name for name in _READ_AS_STOCK if getattr(type(bc), name) is not getattr(fd.DirichletBC, name)]
    if not changed:
        return
    theirs, ours = (fd.Function(bc.parent_function_space).assign(np.pi) for _ in range(2))
    bc.apply(theirs)
    NodalBC(bc.function_space(), boundary_datum(bc), freedom(bc)).apply(ours)
    agree = np.allclose(unknowns_of(theirs), unknowns_of(ours), rtol=_ROUNDING, atol=0)
    if anywhere(ours.comm, not agree):
        raise ValueError(
            f"The condition {type(bc).__name__} overrides {' and '.join(changed)}, which is unsupported. "
            "Give it its datum as an expression, and override nodes alone."
        )


def with_value(bc: fd.DirichletBC, datum: Expr) -> fd.DirichletBC:
    """Return a condition on the same nodes: if it can be, a stock one, which multigrid can coarsen. Collective."""
    if covers_markers(bc):
        return fd.DirichletBC(bc.function_space(), datum, bc.sub_domain)
    return NodalBC(bc.function_space(), datum, freedom(bc))


class Follower:
    """A `condition` whose datum is another's, rewritten. `make` gives it for a datum. All methods are collective."""

    def __init__(
        self, source: fd.DirichletBC, rewrite: Callable[[Expr], Expr], make: Callable[[Expr], fd.DirichletBC]
    ) -> None:
        self.source = source
        self._rewrite = rewrite
        self._seen = boundary_datum(source)
        self.condition = make(rewrite(self._seen))

    def update(self) -> None:
        """Take over a datum that the source has been given since."""
        if not (datum := boundary_datum(self.source)) == self._seen:
            self.condition.set_value(self._rewrite(datum))
            self._seen = datum


def following(bc: fd.DirichletBC, rewrite: Callable[[Expr], Expr]) -> Follower | None:
    """Return a follower on the same nodes. A subclass that computes its own datum has none, if that needs none."""
    datum = boundary_datum(bc)
    if type(bc).function_arg is not fd.DirichletBC.function_arg and rewrite(datum) == datum:
        return None
    return Follower(bc, rewrite, functools.partial(with_value, bc))


def _zero_at(space: WithGeometry, nodes: np.ndarray) -> fd.Function:
    free = fd.Function(scalar_space(space))
    # Irregular values, so that it vanishes nowhere else by chance.
    free.dat.data_wo[:] = np.random.default_rng(0).uniform(*_FREE_VALUES, space.node_set.size)
    free.dat.data[nodes] = 0
    return free


def freedom(bc: fd.DirichletBC) -> fd.Function:
    """Return a function that vanishes on the points, edges, facets and cells whose nodes are all fixed. Collective."""
    return _zero_at(bc.function_space(), owned_nodes(bc))


def facets_under(bc: fd.DirichletBC, domain: Domain) -> np.ndarray:
    """Return the boundary facets on which a condition holds. Collective."""
    are_outer = all(marker == "on_boundary" or marker in domain.marked for marker in bc.sub_domain)
    if covers_markers(bc) and are_outer:
        return domain.facets_of(bc.sub_domain)
    points = domain.on_facets(np.random.default_rng(0), domain.boundary)
    free = domain.polynomials(freedom(bc))
    values = free(points.cells, points.reference)[:, 0]
    return domain.boundary[abs(values) < FIXED]


def lies_on_boundary(bc: fd.DirichletBC) -> bool:
    """Say whether a condition fixes no node inside the domain. Collective."""
    space = bc.function_space()
    return not anywhere(space.comm, len(np.setdiff1d(owned_nodes(bc), nodes_on(space))))


def moved_freedom(bc: fd.DirichletBC, space: WithGeometry) -> fd.Function:
    """Return `freedom` for the same points, edges, facets and cells in another space. Collective."""
    there = fd.Function(scalar_space(space)).interpolate(here := freedom(bc))
    nodes = np.flatnonzero(abs(there.dat.data_ro) < FIXED)
    if lies_on_boundary(bc):  # an edge across a corner has its ends on the boundary, but is no part of it
        nodes = np.intersect1d(nodes, nodes_on(space))
    there = _zero_at(space, nodes)
    back = fd.Function(here.function_space()).interpolate(there)
    if anywhere(here.comm, (abs(back.dat.data_ro[owned_nodes(bc)]) >= FIXED).any()):
        raise ValueError(
            f"The condition {type(bc).__name__} picks its own nodes, and the new space has no node at some of them. "
            "Fix vertices that both meshes share, or state the problem on the new space yourself."
        )
    return there
