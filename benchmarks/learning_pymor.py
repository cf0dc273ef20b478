"""`LearningSolver` against pyMOR's `ModelHierarchy`, which also starts empty and learns whenever it falls back.

usage: python benchmarks/learning_pymor.py [blocks] [bracket]

It needs pyMOR: pip install pymor. pyMOR gets the affine terms by hand, and the loop's solver for its full model.
It also gets two favours: a Cholesky factor for its Riesz representatives, which is faster than multigrid, and an
estimate of second order in the residual with a coercivity constant of 1.
"""

import sys
import time

import numpy as np
from _common import report
from _loop import TOLERANCE, Loop, first_output
from _solids import PARTS
from firedrake import assemble
from firedrake.petsc import PETSc
from learning import compiled, study, worst_error
from pymor.core.base import ImmutableObject
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.models.hierarchy import ModelHierarchy
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.reductors.coercive import SimpleCoerciveRBReductor
from pymor.solvers.interface import Solver
from scipy import sparse

import firedrake_enrich as fe

DESIGNS = 1000


def bracket_factors(arm, width, nu, angle):
    moduli = np.array([1, nu / (1 - 2 * nu)]) / (1 + nu)
    metrics = [1, width, 1 / width, arm, arm * width, arm / width, width / arm]
    return np.outer(moduli, metrics).ravel(), np.array([np.sin(angle), np.cos(angle)])


# Those of the matrix, and those of the load. In both parts the output is the load's work.
FACTORS = {"blocks": lambda *k: (np.array(k), np.ones(1)), "bracket": bracket_factors}


class ByLoop(Solver):
    def __init__(self, loop):
        self.loop = loop

    def _solve(self, operator, V, mu, initial_guess):
        problem = self.loop.problem
        design = dict(zip(problem.parameters, mu["mu"].tolist()))
        self.loop(design)
        return operator.source.from_numpy(problem.unknown.dat.data_ro.reshape(-1, 1).copy()), {}


class ByCholesky(Solver):
    def __init__(self, matrix):
        self.matrix = matrix
        self._pc = PETSc.PC().create()
        self._pc.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data)))
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")

    def _solve(self, operator, V, mu, initial_guess):
        (load, result), columns = self._pc.getOperators()[0].createVecs(), []
        for column in V.to_numpy().T:
            load.array[:] = column
            self._pc.apply(load, result)
            columns.append(result.array.copy())
        return operator.source.from_numpy(np.transpose(columns)), {}


class RelativeToWork(ImmutableObject):
    """The error of the work is the square of that in the energy norm."""

    def __init__(self, energy):
        self.energy = energy

    def estimate_output_error(self, U, mu, m):
        work = m.output_functional.apply(U, mu=mu).to_numpy()
        return self.energy.estimate_error(U, mu, m) ** 2 / work if work.all() else np.full((1, 1), np.inf)


class Reductor(SimpleCoerciveRBReductor):
    def assemble_error_estimator(self):
        return RelativeToWork(super().assemble_error_estimator())

    def assemble_output_error_estimator(self):
        return None, None


def affine_terms(loop, factors):
    """Return the matrices and the loads, from assemblies at as many designs as there are terms."""
    problem = loop.problem
    count = len(factors(*problem.parameters.sample(1)[0].values())[0])
    designs = problem.parameters.sample(count, seed=2)
    settings = {"bcs": [bc.reconstruct(g=0) for bc in problem.bcs], "form_compiler_parameters": loop.compiler}
    problem.unknown.zero()
    matrix, entries, loads = None, [], []
    for design in designs:
        problem.parameters.assign(**design)
        matrix = assemble(problem.jacobian, tensor=matrix, **settings)
        starts, columns, values = matrix.petscmat.getValuesCSR()
        entries.append(values)
        loads.append(-assemble(problem.residual, **settings).dat.data_ro.ravel())
    of_matrix, of_load = map(np.array, zip(*(factors(*design.values()) for design in designs)))
    matrices = [sparse.csr_matrix((values, columns, starts)) for values in np.linalg.solve(of_matrix, entries)]
    average = sparse.csr_matrix((np.mean(entries, axis=0), columns, starts))
    return matrices, np.linalg.pinv(of_load) @ loads, average


def hierarchy_study(loop, factors, designs):
    """Return the outputs, and how many designs needed the full model."""
    matrices, loads, average = affine_terms(loop, factors)
    shape = {"mu": len(loop.problem.parameters)}

    def combination(terms, kind, **options):
        weights = [
            GenericParameterFunctional(lambda mu, i=i: factors(*mu["mu"])[kind][i], shape) for i in range(len(terms))
        ]
        return LincombOperator([NumpyMatrixOperator(term) for term in terms], weights, **options)

    operator = combination(matrices, 0, solver=ByLoop(loop))
    full = StationaryModel(operator, combination(loads[:, :, None], 1), combination(loads[:, None], 1))
    full.enable_caching("memory")  # or each lesson would be solved twice
    product = NumpyMatrixOperator(average, solver=ByCholesky(average))

    def reductor(model):
        return Reductor(model, product=product, check_orthonormality=False)

    hierarchy = ModelHierarchy(full, [reductor], TOLERANCE)
    outputs = [hierarchy.output(full.parameters.parse(list(design.values()))).item() for design in designs]
    return outputs, hierarchy.models[1].order


def compare(name):
    problem = compiled(PARTS[name]())
    designs, loop = problem.parameters.sample(DESIGNS, seed=1), Loop(problem)
    loop(designs[-1])
    table, seconds, solves = study(problem, designs)
    began = time.perf_counter()
    outputs, lessons = hierarchy_study(loop, FACTORS[name], designs)
    rival_seconds = time.perf_counter() - began
    tables = table, fe.studies.Table([first_output(problem)], [[output] for output in outputs])
    errors = [worst_error(problem, designs, own) for own in tables]
    return [name, seconds, solves, errors[0], rival_seconds, lessons, errors[1], rival_seconds / seconds]


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    columns = [f"{who} {what}" for who in ("our", "its") for what in ("seconds", "solves", "error / tolerance")]
    report("learning_pymor", ["part", *columns, "speed-up"], [compare(name) for name in sys.argv[1:] or FACTORS])
