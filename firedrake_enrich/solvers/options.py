"""PETSc options: the user's, over defaults that suit the matrix."""

from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from petsctools import flatten_parameters

from ..problem.internals import DEFAULT_AMG_PC, DEFAULT_DIRECT_SOLVER

_MOST_UNKNOWNS_TO_FACTOR = {1: float("inf"), 2: 1_000_000, 3: 50_000}


@dataclass(frozen=True)
class Options:
    """What the user said about the algebraic solve."""

    solver_parameters: dict[str, Any] = field(default_factory=dict)
    nullspace: fd.VectorSpaceBasis | None = None
    near_nullspace: fd.VectorSpaceBasis | None = None
    options_prefix: str | None = None

    @property
    def need_firedrake(self) -> bool:
        """Whether the options use Firedrake's solver context, which a bare KSP lacks."""
        given = flatten_parameters(self.solver_parameters)
        contextual = any(key.endswith("pc_type") and value in ("python", "mg") for key, value in given.items())
        special = any(key.startswith(("snes_", "pmat_")) for key in given)
        return contextual or special or given.get("mat_type", "aij") != "aij"

    def on(self, space: WithGeometry) -> "Options":
        """Return these options for another space. Collective."""
        return replace(
            self,
            nullspace=self.nullspace and self.nullspace.rediscretise(space),
            near_nullspace=self.near_nullspace and self.near_nullspace.rediscretise(space),
        )

    def for_petsc(self, space: WithGeometry, symmetric: bool) -> dict[str, Any]:
        """Add defaults for the keys that the user left out."""
        given = flatten_parameters(self.solver_parameters)
        # Firedrake's own 1e-7 would limit the gain.
        defaults: dict[str, Any] = {"ksp_rtol": 1e-11}
        if "pc_type" in given or given.get("mat_type") == "matfree":
            if given.get("pc_type") in ("lu", "cholesky"):
                defaults["pc_factor_mat_solver_type"] = DEFAULT_DIRECT_SOLVER
            return defaults | given
        too_large = space.dim() > _MOST_UNKNOWNS_TO_FACTOR[space.mesh().geometric_dimension]
        if too_large or self.nullspace is not None:
            defaults |= {"ksp_type": "cg" if symmetric else "gmres", "pc_type": DEFAULT_AMG_PC}
            if space.mesh().geometric_dimension == 3 and DEFAULT_AMG_PC == "hypre":
                defaults["pc_hypre_boomeramg_strong_threshold"] = 0.7
            return defaults | given
        defaults |= {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
        if symmetric and space.mesh().comm.size == 1 and space.dim() <= 5000:
            # On small systems MUMPS's overhead exceeds the solve. The usual pivot threshold depends on units.
            defaults |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
        else:
            defaults["pc_factor_mat_solver_type"] = DEFAULT_DIRECT_SOLVER
            if DEFAULT_DIRECT_SOLVER == "mumps":
                defaults["mat_mumps_icntl_14"] = 200
        return defaults | given
