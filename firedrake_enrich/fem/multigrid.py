"""Multigrid: the default preconditioner of large systems, and what geometric multigrid needs to coarsen a prior."""

from __future__ import annotations

import itertools
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.dmhooks import get_function_space
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import OptionsManager

from ..mesh.cells import stored_cell_values
from ..mesh.fields import cell_nodes, is_conforming, is_mixed, is_ordinary, is_real
from ..mesh.quadrature import QUADRATURE_FAMILIES
from ..mesh.spaces import degree_of, lagrange_space
from .gauss_seidel import GaussSeidel

MOST_UNKNOWNS_TO_FACTOR = {1: float("inf"), 2: 1_000_000, 3: 50_000}
STRONG_THRESHOLD_IN_3D = 0.7  # hypre's default of 0.25 suits the plane, and makes the coarse levels of a solid dense
_MOST_COARSE_UNKNOWNS_TO_FACTOR = 30_000
_ZERO = 1e-12  # a basis function's value at a node of another, but for rounding


def linear_space(space: WithGeometry) -> WithGeometry | None:
    """Return the space of degree 1 inside a Lagrange space of a higher degree, or else None. Collective."""
    if not is_conforming(space) or degree_of(space) == 1 or any(map(is_real, space)):
        return None
    fields = [lagrange_space(space.mesh().unique(), 1, field.value_shape) for field in space]
    return fd.MixedFunctionSpace(fields) if is_mixed(space) else fields[0]


def block_diagonal(blocks: list[PETSc.Mat]) -> PETSc.Mat:
    """Return one matrix between mixed spaces, from those between their fields. Collective."""
    rows = [[block if block is own else None for block in blocks] for own in blocks]
    return PETSc.Mat().createNest(rows, comm=blocks[0].comm).convert("aij", PETSc.Mat())


def embedding(coarse: WithGeometry, fine: WithGeometry) -> PETSc.Mat:
    """Return the interpolation between two spaces on one mesh. Collective."""
    if is_mixed(fine):
        return block_diagonal([embedding(low.collapse(), high.collapse()) for low, high in zip(coarse, fine)])
    if is_real(fine):
        size = fine.node_set.size, 1
        return PETSc.Mat().createConstantDiagonal((size, size), 1.0, comm=fine.comm).convert("aij")
    stored = fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat
    starts, columns, values = stored.getValuesCSR()
    kept = abs(values) > _ZERO  # the stored zeros would triple the cost of each product
    starts = np.append(0, np.cumsum(kept))[starts].astype(PETSc.IntType)
    sparse = PETSc.Mat().createAIJ(stored.getSizes(), csr=(starts, columns[kept], values[kept]), comm=stored.comm)
    sparse.setBlockSizes(fine.block_size, coarse.block_size)
    return sparse


def _embedding(coarse: WithGeometry, fine: WithGeometry, owner: PETSc.Mat) -> PETSc.Mat:
    """Return the `embedding`, and keep it with a matrix of the fine space, its `owner`."""
    if owner.getAttr("embedding") is None:
        owner.setAttr("embedding", embedding(coarse, fine))
    return owner.getAttr("embedding")


def rigid_body_modes(space: WithGeometry) -> fd.VectorSpaceBasis | None:
    """Return the translations and the rotations, if a space can hold displacements. Collective."""
    mesh = space.mesh().unique()
    if space.value_shape != (mesh.geometric_dimension,) or mesh.geometric_dimension == 1 or not is_ordinary(space):
        return None
    x = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    x = x - mesh.comm.allreduce(x.sum(0)) / (space.dim() / space.block_size)
    modes = []
    for i, j in itertools.combinations_with_replacement(range(mesh.geometric_dimension), 2):
        modes.append(mode := fd.Function(space))
        mode.dat.data[:, i] = 1 if i == j else x[:, j]
        if i != j:
            mode.dat.data[:, j] = -x[:, i]
    basis = fd.VectorSpaceBasis(modes, comm=mesh.comm)
    basis.orthonormalize()
    return basis


def options_manager(parameters: dict[str, Any]) -> OptionsManager:
    """Return the options of an inner solver, under a prefix of their own."""
    return OptionsManager(parameters, default_prefix="enrich_multigrid")


def set_up_preconditioner(pc: PETSc.PC, manager: OptionsManager) -> None:
    """Configure a preconditioner and all its inner solvers. Collective."""
    manager.set_from_options(pc)
    with manager.inserted_options():
        pc.setUp()
        pc.setUpOnBlocks()  # or the coarse solver would look for its options later, when they are gone


def coarsenings(matrix: PETSc.Mat, space: WithGeometry) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
    """Return the interpolations and the matrices of a hierarchy, finest first: to degree 1, then by aggregation."""
    interpolations = []
    matrices = [matrix]
    if (coarse := linear_space(space)) is not None:
        interpolations.append(_embedding(coarse, space, matrix))
        matrices.append(matrix.ptap(interpolations[0]))
    if (modes := rigid_body_modes(coarse or space)) is not None:
        matrices[-1].setNearNullSpace(modes.nullspace())
    pc = PETSc.PC().create(comm=matrix.comm)
    pc.setOperators(matrices[-1])
    unused = {"ksp_type": "preonly", "pc_type": "none"}
    aggregation = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 150, "mg_levels": unused, "mg_coarse": unused}
    set_up_preconditioner(pc, options_manager(aggregation))
    for level in range(pc.getMGLevels() - 1, 0, -1):
        interpolations.append(pc.getMGInterpolation(level))
        matrices.append(pc.getMGSmoother(level - 1).getOperators()[0])
    return interpolations, matrices


class LinearCoarsePC:
    """Two-level p-multigrid: Gauss-Seidel sweeps, and the Galerkin matrix of degree 1 (Rønquist and Patera, 1987).

    It needs the assembled matrix alone. PETSc calls its methods, which are collective.
    """

    def __init__(self) -> None:
        self._coarse: Any = None
        self._transposed: LinearCoarsePC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Take a new matrix."""
        matrix = pc.getOperators()[1]
        self._take(matrix, matrix.getAttr("space") or get_function_space(pc.getDM()))

    def _take(self, matrix: PETSc.Mat, space: WithGeometry) -> None:
        self._matrix = matrix
        self._space = space
        self._transposed = None
        is_symmetric = matrix.isSymmetricKnown() == (True, True)
        if self._coarse is None:
            coarse = lagrange_space(space.mesh().unique(), 1, space.value_shape)
            self._smoother = GaussSeidel(matrix)
            self._embedding = _embedding(coarse, space, matrix)
            self._coarse_matrix = matrix.ptap(self._embedding)
            self._vectors = self._coarse_matrix.createVecs()
            parameters = {"pc_type": "cholesky" if is_symmetric else "lu"}
            parameters["pc_factor_mat_solver_type"] = DEFAULT_DIRECT_SOLVER
            if coarse.dim() > _MOST_COARSE_UNKNOWNS_TO_FACTOR:
                parameters = {"pc_type": "gamg"}
                if (modes := rigid_body_modes(coarse)) is not None:
                    self._coarse_matrix.setNearNullSpace(modes.nullspace())
            self._coarse = PETSc.PC().create(comm=matrix.comm)
            self._coarse.setOperators(self._coarse_matrix)
            set_up_preconditioner(self._coarse, options_manager(parameters))
        else:
            matrix.ptap(self._embedding, result=self._coarse_matrix)
        with np.errstate(all="ignore"):  # the solver reports what is not finite
            self._smoother.take(matrix, is_symmetric)

    @np.errstate(all="ignore")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one cycle."""
        correction, load = self._vectors
        values, y.array_w[:] = self._smoother.forward(x.array_r)
        self._embedding.multTranspose(y, load)
        self._coarse.apply(load, correction)
        self._embedding.mult(correction, y)
        y.array_w[:] = self._smoother.backward(x.array_r, values + y.array_r)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one cycle for the transposed matrix. That is the transposed cycle: the sweeps are mirrored."""
        if self._transposed is None:
            self._transposed = LinearCoarsePC()
            self._transposed._take(self._matrix.transpose(PETSc.Mat()), self._space)
        self._transposed.apply(pc, x, y)


class PointValueTransfer(fd.TransferManager):
    """Injects values at quadrature points as their cell means, which is enough for a preconditioner. Collective."""

    def inject(self, fine: fd.Function, coarse: fd.Function) -> None:
        if fine.ufl_element().family() not in QUADRATURE_FAMILIES:
            return super().inject(fine, coarse)
        width = fine.function_space().block_size
        means = [
            fd.Function(fd.VectorFunctionSpace(f.function_space().mesh().unique(), "DG", 0, dim=width))
            for f in (fine, coarse)
        ]
        values = stored_cell_values(fine)  # on facets, only those of the boundary are filled
        filled = np.maximum((values != 0).sum(1), 1)
        means[0].dat.data_wo.reshape(-1, width)[:] = values.sum(1) / filled
        super().inject(*means)
        coarse.dat.data_wo_with_halos.reshape(-1, width)[cell_nodes(coarse.function_space())] = stored_cell_values(
            means[1]
        )
