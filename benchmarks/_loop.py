"""The rival of a study of a solid: stock Firedrake with p-multigrid, each solve started from the last."""

import time

from firedrake import *

TOLERANCE = 1e-4


def p_multigrid(rtol, symmetric=True):
    return {
        "ksp_type": "cg" if symmetric else "gmres",
        "ksp_rtol": rtol,
        "pc_type": "python",
        "pc_python_type": "firedrake.P1PC",
        "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
        "pmg_mg_coarse": {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    }


class Loop:
    """Gives a design's first output. With `pod`, PETSc also starts from a basis of the earlier solves."""

    def __init__(self, problem, rtol=TOLERANCE, pod=False):
        self.problem = problem
        self.compiler = {"quadrature_degree": 2 * problem.degree}
        if problem.is_linear:
            options = {"snes_type": "ksponly"} | p_multigrid(rtol)
        else:
            options = {"snes_rtol": 10 * rtol} | p_multigrid(1e-3, symmetric=False)
        # A basis of whole solutions is far better than one of the steps between them.
        self.from_zero = pod and problem.is_linear
        if pod:
            options |= {"ksp_guess_type": "pod", "ksp_guess_pod_size": 30}
        equation = NonlinearVariationalProblem(
            problem.residual, problem.unknown, problem.bcs, form_compiler_parameters=self.compiler
        )
        self.solver = NonlinearVariationalSolver(equation, solver_parameters=options)
        self.by_gmres = NonlinearVariationalSolver(equation, solver_parameters=options | {"ksp_type": "gmres"})

    def __call__(self, design):
        self.problem.parameters.assign(**design)
        if self.from_zero:
            self.problem.unknown.zero()
        start = self.problem.unknown.copy(deepcopy=True)
        try:
            self.solver.solve()
        except ConvergenceError:  # at a few designs PETSc's own preconditioner is indefinite, which stops CG
            self.problem.unknown.assign(start)
            self.by_gmres.solve()
        return assemble(self.problem.outputs[first_output(self.problem)], form_compiler_parameters=self.compiler)


def first_output(problem):
    return next(iter(problem.outputs))


def seconds_per_design(solve, designs, unmeasured=1):
    """The first designs compile the kernels, and are not counted."""
    for design in designs[:unmeasured]:
        solve(design)
    began = time.perf_counter()
    for design in designs[unmeasured:]:
        solve(design)
    return (time.perf_counter() - began) / len(designs[unmeasured:])
