"""Keeps Galerkin's method stable on a saddle point (Rozza and Veroy, 2007). All collective.

Modes of a pressure are not seen by velocities that have no divergence. So each brings its supremizer: the velocity that
feels it most.
"""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from ..discrete.blocks import Blocks, definite_solver
from ..geometry.fields import fields_of


class Supremizers:
    """Those of a reference `matrix` of a mixed space.

    Attributes
    ----------
    norm
        The definite matrix in which the reduced problem's stability is measured.
    """

    def __init__(self, matrix: PETSc.Mat, space: WithGeometry, fixed: np.ndarray) -> None:
        blocks = Blocks(matrix, space, fixed)
        self.norm = blocks.norm()
        self._matrix = matrix.copy()
        self._constraints = blocks.constraints
        self._primal = blocks.primal
        self._fields = fields_of(space)
        self._solve = definite_solver(self.norm, space)

    def __call__(self, mode: np.ndarray, field: int) -> list[tuple[np.ndarray, int]]:
        """Return the modes that go with a new one of some field, each with its own field."""
        if field not in self._constraints:
            return []
        source, image = self._matrix.createVecs()
        source.array_w[:] = mode
        self._matrix.mult(source, image)
        load = image.array_r.copy()
        for number in self._constraints:
            load[self._fields[number].owned] = 0
        supremizer = self._solve(load)
        return [(supremizer, number) for number in self._primal]
