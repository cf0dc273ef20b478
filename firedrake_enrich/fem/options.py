"""PETSc options: the user's, over defaults that suit the matrix."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_AMG_PC, DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import flatten_parameters

from ..core.numerics import TINY
from ..mesh.fields import is_conforming, is_mixed, is_nodal, is_ordinary, is_real
from .blocks import BlockPC, MonolithicPC
from .multigrid import MOST_UNKNOWNS_TO_FACTOR, STRONG_THRESHOLD_IN_3D, LinearCoarsePC, linear_space, rigid_body_modes
from .nullspace import orthonormal

_LEAST_UNKNOWNS_FOR_P_MULTIGRID = 10_000
_RESTART = 100  # a saddle point's iteration stalls on PETSc's 30
_MOST_ITERATIONS = 500  # by then the matrix is not one for multigrid, and factors are the quicker way
# Preconditioners that need nothing but the matrix. Any other may ask for Firedrake's solver context.
_ALGEBRAIC = set(
    "none jacobi pbjacobi vpbjacobi bjacobi sor eisenstat icc ilu cholesky lu svd asm gasm gamg hypre ml ksp "
    "redundant composite".split()
)
SOLVER_TOLERANCE = 1e-11  # Firedrake's own 1e-7 would limit the gain
_RTOL_OF_A_NEWTON_STEP = 1e-6


@dataclass(frozen=True)
class Options:
    """What the user said about the algebraic solve and about the steps in time."""

    solver_parameters: dict[str, Any] = field(default_factory=dict)
    nullspace: fd.VectorSpaceBasis | None = None
    near_nullspace: fd.VectorSpaceBasis | None = None
    options_prefix: str | None = None
    steps: Any = None
    tableau: Any = None

    @functools.cached_property
    def given(self) -> dict[str, Any]:
        """The options, with those that PETSc's database holds under the prefix."""
        given = flatten_parameters(self.solver_parameters)
        if (prefix := self.options_prefix) is None:
            return given
        prefix = prefix and prefix.removesuffix("_") + "_"
        database = PETSc.Options().getAll()
        return given | {key.removeprefix(prefix): value for key, value in database.items() if key.startswith(prefix)}

    @property
    def need_firedrake(self) -> bool:
        """Whether the options use Firedrake's solver context, which a bare KSP lacks."""
        given = self.given
        names = [str(value) for key, value in given.items() if key.endswith(("pc_type", "pc_composite_pcs"))]
        contextual = not set(re.findall(r"\w+", " ".join(names))) <= _ALGEBRAIC
        special = any(key.startswith(("snes_", "pmat_")) or "python" in key for key in given)
        return contextual or special or given.get("mat_type", "aij") != "aij"

    @property
    def leave_the_choice(self) -> bool:
        """Whether the library may pick another linear solver when its first one fails."""
        chosen = {"ksp_type", "ksp_max_it", "pc_type", "pc_factor_mat_solver_type"} & set(self.given)
        return not chosen and self.given.get("mat_type") != "matfree"

    def on(self, space: WithGeometry) -> Options:
        """Return these options for a space, with orthonormal Functions as their null spaces. Collective."""
        return replace(
            self,
            nullspace=None if self.nullspace is None else orthonormal(self.nullspace, space),
            near_nullspace=None if self.near_nullspace is None else orthonormal(self.near_nullspace, space),
        )

    def _is_held_solid(self, space: WithGeometry) -> bool:
        is_solid = space.value_shape == (space.mesh().unique().geometric_dimension,) == (3,)
        return is_solid and is_ordinary(space) and self.nullspace is None

    def near_modes(self, space: WithGeometry, parameters: dict[str, Any]) -> fd.VectorSpaceBasis | None:
        """Return the near null space for some PETSc options: the user's, or a solid's rigid motions. Collective."""
        if self.near_nullspace is None and parameters.get("pc_type") == "gamg" and self._is_held_solid(space):
            return rigid_body_modes(space)
        return self.near_nullspace

    def _suits_p_multigrid(self, space: WithGeometry) -> bool:
        large_solid = space.mesh().unique().geometric_dimension == 3 and space.dim() > _LEAST_UNKNOWNS_FOR_P_MULTIGRID
        unasked = self.nullspace is None and self.near_nullspace is None
        large_solid = large_solid and is_ordinary(space)
        return large_solid and unasked and self.given.get("ksp_type") != "preonly" and linear_space(space) is not None

    def _direct(self, factors: str, package: str = DEFAULT_DIRECT_SOLVER) -> dict[str, Any]:
        """Return a direct solver's options. MUMPS gets room for pivoting, and finds a singular matrix's null pivots."""
        options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": factors, "pc_factor_mat_solver_type": package}
        if package == "mumps":
            options["mat_mumps_icntl_14"] = 200
            options |= {} if self.nullspace is None else {"mat_mumps_icntl_24": 1}
        return options

    def for_firedrake(self, space: WithGeometry, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return some options as Firedrake's own solver needs them. It has no sparse matrix for a real number."""
        if not any(map(is_real, space)):
            return parameters
        nested = {"mat_type": "nest", "sub_mat_type": "aij"}
        if "pc_type" not in self.given or self.given["pc_type"] in ("lu", "cholesky"):
            python = {"pc_type": "python", "pc_python_type": f"{MonolithicPC.__module__}.MonolithicPC"}
            return parameters | nested | python | {"ksp_type": "preonly"}
        return parameters | nested | self.given

    def for_stages(self, space: WithGeometry, stages: int, is_linear: bool) -> dict[str, Any]:
        """Add defaults for the coupled stages of a step in time."""
        given = self.given
        defaults: dict[str, Any] = {"snes_type": "ksponly"} if is_linear else {"snes_linesearch_type": "basic"}
        defaults |= {"mat_type": "aij", "ksp_rtol": SOLVER_TOLERANCE if is_linear else _RTOL_OF_A_NEWTON_STEP}
        is_small = stages * space.dim() <= MOST_UNKNOWNS_TO_FACTOR[space.mesh().unique().geometric_dimension]
        if "pc_type" in given or given.get("mat_type") == "matfree":
            if given.get("pc_type") in ("lu", "cholesky"):
                defaults["pc_factor_mat_solver_type"] = DEFAULT_DIRECT_SOLVER
        elif is_small or is_mixed(space) or given.get("ksp_type") == "preonly":
            defaults |= self._direct("lu")
        else:
            # Block Gauss-Seidel over the stages is optimal in the mesh and the step (Staff, Mardal and Nilssen, 2006).
            block = Options(near_nullspace=self.near_nullspace).for_petsc(space, symmetric=False)
            block["ksp_type"] = "preonly"
            if stages > 1:
                block = {f"fieldsplit_{key}": value for key, value in block.items()}
                block |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
            defaults |= block | {"ksp_type": "gmres", "ksp_max_it": _MOST_ITERATIONS}
        return self.for_firedrake(space, defaults | given)

    def for_petsc(self, space: WithGeometry, symmetric: bool, pivoted: bool = False) -> dict[str, Any]:
        """Add defaults for the keys that the user left out. `pivoted` asks for the safest one, pivoted LU."""
        given = self.given
        mesh = space.mesh().unique()
        defaults: dict[str, Any] = {"ksp_rtol": SOLVER_TOLERANCE}
        too_large = space.dim() > MOST_UNKNOWNS_TO_FACTOR[mesh.geometric_dimension]
        if "pc_type" in given or given.get("mat_type") == "matfree":
            if given.get("pc_type") in ("lu", "cholesky"):
                defaults["pc_factor_mat_solver_type"] = DEFAULT_DIRECT_SOLVER
        elif (package := given.get("pc_factor_mat_solver_type")) is not None:
            # Only MUMPS pivots in Cholesky's method, and the matrix may be indefinite. CHOLMOD has nothing else.
            cholesky = package == "cholmod" or (symmetric and not pivoted and package == "mumps")
            defaults |= self._direct("cholesky" if cholesky else "lu", package)
        elif not pivoted and self._suits_p_multigrid(space):
            defaults |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": _MOST_ITERATIONS}
            defaults |= {"pc_type": "python", "pc_python_type": f"{LinearCoarsePC.__module__}.LinearCoarsePC"}
        elif not pivoted and too_large and is_conforming(space) and is_mixed(space) and not any(map(is_real, space)):
            defaults |= {"ksp_type": "fgmres", "ksp_gmres_restart": _RESTART, "ksp_max_it": _MOST_ITERATIONS}
            defaults |= {"pc_type": "python", "pc_python_type": f"{BlockPC.__module__}.BlockPC"}
        elif not pivoted and is_nodal(space) and (too_large or self.nullspace is not None):
            # BoomerAMG would ignore a near null space.
            multigrid = "gamg" if self.near_nullspace is not None or self._is_held_solid(space) else DEFAULT_AMG_PC
            defaults |= {"ksp_type": "cg" if symmetric else "gmres", "pc_type": multigrid}
            if mesh.geometric_dimension == 3 and multigrid == "hypre":
                defaults["pc_hypre_boomeramg_strong_threshold"] = STRONG_THRESHOLD_IN_3D
            if multigrid == "gamg" and self.nullspace is not None:
                defaults["mg_coarse_pc_type"] = "svd"
        elif symmetric and not pivoted and is_nodal(space) and mesh.comm.size == 1 and space.dim() <= 5000:
            # On small systems MUMPS's overhead exceeds the solve. The usual pivot threshold depends on units.
            defaults |= {"ksp_type": "preonly", "pc_type": "cholesky"}
            defaults |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": TINY}
        else:
            defaults |= self._direct("cholesky" if symmetric and not pivoted else "lu")
        return defaults | given
