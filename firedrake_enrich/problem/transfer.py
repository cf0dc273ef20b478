"""Moves UFL and conditions to another mesh."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from ..core.internals import unknowns_of
from ..core.parallel import anywhere
from ..core.watch import Watch, subexpressions
from ..mesh.refinement import carry, follow_parent
from ..mesh.spaces import is_uniform, space_like
from .boundary import Follower, NodalBC, covers_markers, held_by, moved_freedom
from .rewriting import unmixed
from .stand_ins import Load


class Transfer:
    """Rewrites UFL on the mesh `source` for the mesh `target`, and keeps its copies of Functions current."""

    def __init__(self, source: fd.MeshGeometry, target: fd.MeshGeometry) -> None:
        self._source = source
        self._target = target
        self._copies: dict[fd.Function, tuple[fd.Function, Watch]] = {}
        self._writes: dict[fd.Function, list[int]] = {}
        self._same_ranks = MPI.Comm.Compare(source.comm, target.comm) != MPI.UNEQUAL
        self._conditions: list[Follower] = []
        self._loads: dict[fd.Function, Load] = {}

    def copy(self, function: fd.Function, space: WithGeometry | None = None) -> fd.Function:
        """Return the copy of a Function on the target. Collective."""
        if function not in self._copies:
            space = space_like(function.function_space(), self._target) if space is None else space
            self._copies[function] = fd.Function(space), Watch([function, self._source, self._target])
            self._update_copy(function)
        return self._copies[function][0]

    def load(self, load: Load, space: WithGeometry) -> fd.Function:
        """Return the density of an assembled load in a space on the target. Collective."""
        self._loads[load.density] = load
        return self.copy(load.density, space)

    def _has_changed(self, function: fd.Function) -> bool:
        watch = self._copies[function][1]
        if self._same_ranks:
            return watch.changed(self._target.comm)
        # The target's ranks may be solving on their own, so they cannot ask the source's. All of those see a write.
        before = self._writes.get(function)
        self._writes[function] = watch.writes()
        changed = watch.changed(self._target.comm)
        written = before != self._writes[function]
        if changed and not written:
            watch.forget()
            raise ValueError(
                "A coefficient was changed through a kept numpy view, which a problem on another communicator "
                "cannot follow. Use assign, or call problem.on(mesh) again."
            )
        return written

    def _update_copy(self, function: fd.Function) -> None:
        if not self._has_changed(function):
            return
        copy, watch = self._copies[function]
        if is_uniform(function):
            copy.dat.data[:] = function.dat.data_ro
        elif anywhere(self._source.comm, unknowns_of(function).any()):
            try:
                move = self._loads[function].move_to if function in self._loads else functools.partial(carry, function)
                move(copy)
            except BaseException:
                watch.forget()
                self._writes.pop(function, None)
                raise
        else:
            copy.zero()
        self._writes[function] = watch.writes()

    def __call__(self, item: ufl.Form | Expr, also: Mapping | None = None) -> ufl.Form | Expr:
        """Rewrite a form or an expression, with the replacements `also` made too. Collective."""
        mapping = dict(also or {})
        for e in subexpressions(item) if self._source is not self._target else ():
            if e in mapping:
                continue
            if isinstance(e, ufl.classes.BaseFormOperator):
                raise ValueError("An external operator cannot move to another mesh. Interpolate it into a Function.")
            if isinstance(e, ufl.classes.GeometricQuantity):
                mapping[e] = type(e)(self._target)
            elif isinstance(e, fd.Function):
                mapping[e] = self.copy(e)
        if not isinstance(item, ufl.Form):
            return ufl.replace(item, mapping)
        has_own_regions = any(integral.subdomain_data() is not None for integral in item.integrals())
        if has_own_regions and self._source is not self._target:
            raise ValueError("An integral with subdomain_data cannot move to another mesh. Use mesh markers.")
        return ufl.Form(
            [i.reconstruct(ufl.replace(i.integrand(), mapping), domain=self._target) for i in item.integrals()]
        )

    def _datum(self, datum: Expr) -> Expr:
        moved = self(unmixed(datum))
        # DirichletBC takes a bare Function only from its own space.
        return ufl.variable(moved) if isinstance(moved, fd.Function) else moved

    def condition(self, bc: fd.DirichletBC, space: WithGeometry) -> fd.DirichletBC:
        """Restate a Dirichlet condition in `space`. Collective."""
        part = held_by(bc).part_of(space)
        on_ridges = type(bc) is fd.DirichletBC and any(isinstance(marker, tuple) for marker in bc.sub_domain)
        if covers_markers(bc) or on_ridges:
            make = functools.partial(fd.DirichletBC, part, sub_domain=bc.sub_domain)
        else:
            make = functools.partial(NodalBC, part, free=moved_freedom(bc, space))
        self._conditions.append(follower := Follower(bc, self._datum, make))
        return follower.condition

    def update(self) -> None:
        """Take over changes to the original Functions and conditions, and to the mesh that was refined. Collective."""
        follow_parent(self._target)
        for follower in self._conditions:
            follower.update()
        for function in self._copies:
            self._update_copy(function)
