"""The roles of a mixed matrix's fields, the norm that it is stable in, and its default preconditioner. All collective.

A *constraint* is a field, such as a pressure, that its own block does not determine. Its stiffness is the Schur
complement, for which the diagonal of the other fields' block will do (Elman, Silvester and Wathen, 2014).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.dmhooks import get_function_space
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_AMG_PC, DEFAULT_DIRECT_SOLVER, PETSc

from ..core.internals import monolithic, set_unknowns, unknowns_of
from ..core.numerics import matvec, products
from ..core.parallel import summed, value_range
from ..mesh.cells import stored_cell_values
from ..mesh.fields import fields_of, is_conforming, is_mixed, is_real
from ..mesh.spaces import broken_space, degree_of, interpolation
from .multigrid import (
    MOST_UNKNOWNS_TO_FACTOR,
    STRONG_THRESHOLD_IN_3D,
    block_diagonal,
    options_manager,
    set_up_preconditioner,
)

_DOMINATED = 0.1  # a Schur complement that reaches this share of a field's own diagonal makes that a constraint
_LIKE_A_MASS = 0.7  # of the diagonal's energy in a constant: a mass matrix has more than 1, and a stiffness far less
_DEFINITE = 1e-8  # of its diagonal, which keeps a Schur complement with a free constant regular


def _with_diagonal(like: PETSc.Mat, values: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().createAIJ(like.getSizes(), nnz=(1, 0), comm=like.comm)
    diagonal = like.createVecLeft()
    diagonal.array_w[:] = values
    matrix.setDiagonal(diagonal)
    matrix.assemble()
    return matrix


def _positive_part(block: PETSc.Mat, is_free: np.ndarray) -> PETSc.Mat:
    """Return a block's symmetric part, with the sign that makes its diagonal positive."""
    part = block.transpose(PETSc.Mat())
    part.axpy(1, block)
    trace = block.comm.tompi4py().allreduce(block.getDiagonal().array_r[is_free].sum())
    part.scale(-0.5 if trace < 0 else 0.5)
    return part


class Blocks:
    """A `matrix` of a mixed space, whose rows and columns at the `fixed` unknowns are those of a diagonal one.

    Attributes
    ----------
    constraints, primal
        The numbers of the fields of each kind.
    diagonal
        This rank's size of the diagonal, with that of the Schur complement at the constraints.
    """

    def __init__(self, matrix: PETSc.Mat, space: WithGeometry, fixed: np.ndarray) -> None:
        self._matrix = matrix
        self._space = space
        self._comm = space.comm
        self._fields = fields = fields_of(space)
        self._sets = space.dof_dset.field_ises
        own = abs(matrix.getDiagonal().array_r)
        self._is_free = np.ones(len(own), dtype=bool)
        self._is_free[fixed] = False
        self._own = own
        numbers = range(len(fields))
        empty = [k for k in numbers if self._mostly(k, own[fields[k].owned] == 0)]
        others = [k for k in numbers if k not in empty]
        if not others:
            raise ValueError("No field of the matrix has a diagonal. Give solver_parameters, and use StandardSolver.")
        self._lead = max(others, key=lambda k: (degree_of(fields[k].space), fields[k].space.value_size))
        self.constraints = list(empty)
        for k in others:
            if k != self._lead and self._mostly(
                k, self._schur_diagonal(k, [self._lead]) > _DOMINATED * own[fields[k].owned]
            ):
                self.constraints.append(k)
        self.primal = [k for k in numbers if k not in self.constraints]
        diagonal = own.copy()
        for k in self.constraints:
            diagonal[fields[k].owned] += self._schur_diagonal(k, self.primal)
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)

    def _mostly(self, number: int, holds: np.ndarray) -> bool:
        is_free = self._is_free[self._fields[number].owned]
        count, total = summed(self._comm, (holds & is_free).sum(), is_free.sum())
        return bool(2 * count > total)

    def _block(self, row: int, column: int) -> PETSc.Mat:
        return self._matrix.createSubMatrix(self._sets[row], self._sets[column])

    def _schur(self, number: int, through: int) -> PETSc.Mat:
        coupling = self._block(through, number)
        scale = coupling.createVecLeft()
        own = self._own[self._fields[through].owned]
        scale.array_w[:] = 1 / np.where(own > 0, own, np.inf)
        coupling.diagonalScale(L=scale)
        return self._block(number, through).matMult(coupling)

    def _schur_diagonal(self, number: int, through: list[int]) -> np.ndarray:
        return np.sum([abs(self._schur(number, other).getDiagonal().array_r) for other in through], axis=0)

    def typical_diagonal(self) -> np.ndarray:
        """Return for each unknown the geometric mean of its field's `diagonal`."""
        typical = np.ones_like(self.diagonal)
        for field in self._fields:
            own = self.diagonal[field.owned]
            logarithms = np.log(own[self._is_free[field.owned] & np.isfinite(own)])
            total, count = summed(self._comm, logarithms.sum(), len(logarithms))
            typical[field.owned] = np.exp(total / max(count, 1))
        return typical

    def _is_like_a_mass(self, number: int) -> bool:
        field = self._fields[number]
        ones = fd.Function(field.space.collapse())
        interpolation(fd.Constant(np.ones(field.space.value_shape)), ones.function_space())(ones)
        values = unknowns_of(ones) * self._is_free[field.owned]
        image = matvec(self._block(number, number), values)
        energy, of_the_diagonal = summed(self._comm, values @ image, values**2 @ self._own[field.owned])
        return bool(abs(energy) > _LIKE_A_MASS * of_the_diagonal)

    @functools.cached_property
    def has_elliptic_constraints(self) -> bool:
        """Whether the Schur complement is like a Laplacian, as in Darcy's flow, and not like a mass, as in Stokes's."""
        return self._is_like_a_mass(self._lead)

    def _weighted_h1(self, number: int) -> PETSc.Mat:
        """Return the product of H1, as stiff in each cell as a field's block. That itself need not be definite."""
        field = self._fields[number]
        space = field.space.collapse()
        mesh = space.mesh().unique()
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        low, high = value_range(self._comm, mesh.coordinates.dat.data_ro - mesh.coordinates.dat.data_ro[:1].sum(0))
        stiffness = fd.Function(broken_space(mesh, 0)).assign(1)
        product = ufl.inner(ufl.grad(u), ufl.grad(v)) + fd.Constant(1 / (high - low) ** 2) * ufl.inner(u, v)
        form = stiffness * product * fd.dx(mesh, degree=2 * degree_of(space))
        unweighted = fd.assemble(form, mat_type="aij").petscmat.getDiagonal().array_r
        ratios = self._own[field.owned] / unweighted
        is_known = self._is_free[field.owned] & (ratios > 0)
        at_nodes = fd.Function(space)
        set_unknowns(at_nodes, np.where(is_known, ratios, value_range(self._comm, ratios[is_known])[1]))
        stiffness.dat.data_wo[:] = stored_cell_values(at_nodes).min((1, 2), initial=np.inf)
        return fd.assemble(form, mat_type="aij").petscmat

    def _norm_of(self, number: int) -> PETSc.Mat:
        field = self._fields[number]
        is_free = self._is_free[field.owned]
        if (
            number in self.primal
            and is_conforming(field.space)
            and not is_real(field.space)
            and not self._is_like_a_mass(number)
        ):
            return self._weighted_h1(number)
        norm = _positive_part(self._block(number, number), is_free)
        if number in self.primal:
            return norm
        diagonal = self.diagonal[field.owned]
        if self.has_elliptic_constraints:
            norm.axpy(1, _positive_part(self._schur(number, self._lead), is_free))
            diagonal = _DEFINITE * diagonal
        norm.axpy(1, _with_diagonal(norm, diagonal))
        return norm

    def norm(self) -> PETSc.Mat:
        """Return a definite, block diagonal matrix in whose norm this one and its inverse are bounded."""
        norm = block_diagonal([self._norm_of(number) for number in range(len(self._fields))])
        first, _ = norm.getOwnershipRange()
        norm.zeroRowsColumns((first + np.flatnonzero(~self._is_free)).astype(PETSc.IntType))
        return norm

    def split(self, pc: PETSc.PC) -> dict[str, Any]:
        """Give a field split its fields, and return its options: block triangular, with a multigrid cycle for each."""
        multigrid: dict[str, Any] = {"ksp_type": "preonly", "pc_type": DEFAULT_AMG_PC}
        if self._space.mesh().unique().geometric_dimension == 3:
            multigrid["pc_hypre_boomeramg_strong_threshold"] = STRONG_THRESHOLD_IN_3D
        groups = [self.primal, self.constraints] if self.constraints else [[number] for number in self.primal]
        for position, group in enumerate(groups):
            indices = np.sort(np.concatenate([self._sets[number].indices for number in group]))
            width = self._fields[group[0]].space.block_size if len(group) == 1 else 1
            unknowns = PETSc.IS().createGeneral(indices, comm=pc.comm)
            unknowns.setBlockSize(width)
            pc.setFieldSplitIS((str(position), unknowns))
        options: dict[str, Any] = {f"fieldsplit_{position}": multigrid for position in range(len(groups))}
        if not self.constraints:
            return options | {"pc_fieldsplit_type": "multiplicative"}
        if not self.has_elliptic_constraints:
            options["fieldsplit_1"] = {"ksp_type": "preonly", "pc_type": "jacobi"}
        schur = {"type": "schur", "schur_fact_type": "upper", "schur_precondition": "selfp"}
        return options | {"pc_fieldsplit": schur}


class MonolithicPC:
    """Factors a nested matrix, as Firedrake makes where a field is a real number. PETSc calls its methods."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Take a new matrix."""
        self._factors = PETSc.PC().create(comm=pc.comm)
        self._factors.setOperators(monolithic(pc.getOperators()[1]))
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
        set_up_preconditioner(self._factors, options_manager(options))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve."""
        self._factors.apply(x, y)


class BlockPC:
    """The `Blocks.split` of a mixed matrix, which is all that it needs. PETSc calls its methods."""

    def __init__(self) -> None:
        self._split: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Take a new matrix."""
        matrix = pc.getOperators()[1]
        space = matrix.getAttr("space") or get_function_space(pc.getDM())
        self._split = split = PETSc.PC().create(comm=matrix.comm)
        split.setOperators(matrix)
        split.setType("fieldsplit")
        manager = options_manager({})
        split.setOptionsPrefix(manager.options_prefix)  # the fields copy it when they are made
        options = Blocks(matrix, space, _decoupled_rows(matrix)).split(split)
        set_up_preconditioner(split, type(manager)(options, manager.options_prefix))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply it once."""
        self._split.apply(x, y)


def _decoupled_rows(matrix: PETSc.Mat) -> np.ndarray:
    """Return this rank's rows that hold nothing but their diagonal."""
    starts, _, values = matrix.getValuesCSR()
    counts = np.diff(np.append(0, np.cumsum(values != 0))[starts])
    return np.flatnonzero((counts == 1) & (matrix.getDiagonal().array_r != 0))


def definite_solver(matrix: PETSc.Mat, space: WithGeometry) -> Callable[[np.ndarray], np.ndarray]:
    """Return what solves with a symmetric matrix: by its factors, or roughly if multigrid is far quicker."""
    options: dict[str, Any] = {"pc_type": "cholesky", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}
    ksp = PETSc.KSP().create(comm=matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    if is_conforming(space) and space.dim() > MOST_UNKNOWNS_TO_FACTOR[space.mesh().unique().geometric_dimension]:
        options = {"pc_type": "gamg"}
        ksp.setType("cg")
        ksp.rtol = 1e-3  # a supremizer has only to point the right way
    set_up_preconditioner(ksp.pc, options_manager(options))
    result, right = matrix.createVecs()

    def solve(load: np.ndarray) -> np.ndarray:
        right.array_w[:] = load
        ksp.solve(right, result)
        return result.array_r.copy()

    return solve


class Stability:
    """The norm in which a `matrix` is stable, and what keeps Galerkin's method so.

    One field's matrix is taken to be coercive, in the energy of its own symmetric part. A saddle point has an inf-sup
    constant instead. Velocities with no divergence do not see the modes of a pressure, so each such mode q brings its
    supremizer, N⁻¹ Bᵀ q in the norm N (Rozza and Veroy, 2007).

    A wave whose displacement and velocity are components of one field keeps its energy only if both have the same
    scalar modes. That is the cotangent lift (Peng and Mohseni, 2016).

    Attributes
    ----------
    shares_modes
        If set, each component of a single field's mode brings its copies in the other components.
    norm, diagonal
        A definite matrix, and the `Blocks.diagonal`.
    """

    def __init__(self, matrix: PETSc.Mat, space: WithGeometry, fixed: np.ndarray) -> None:
        self.is_coercive = not is_mixed(space)
        self.norm = matrix
        self.diagonal = abs(matrix.getDiagonal().array_r)
        self.shares_modes = False
        self._space = space
        self._constraints: dict[int, slice] = {}
        if not self.is_coercive:
            blocks = Blocks(matrix, space, fixed)
            self.norm = blocks.norm()
            self.diagonal = blocks.diagonal
            self._constraints = {number: fields_of(space)[number].owned for number in blocks.constraints}
            self._matrix = matrix.copy()

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        return definite_solver(self.norm, self._space)

    def supremizers(self, modes: np.ndarray, field: int) -> list[np.ndarray]:
        """Return those of some modes of one field, if that is a constraint."""
        if self.shares_modes and self.is_coercive and (width := self._space.block_size) > 1:
            components = (mode[k::width] for mode in modes for k in range(width))
            return [np.kron(own, unit) for own in components for unit in np.eye(width)]
        if field not in self._constraints or not len(modes):
            return []
        loads = products(self._matrix, modes)
        for rows in self._constraints.values():
            loads[:, rows] = 0
        return list(map(self._solve, loads))
