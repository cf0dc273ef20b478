"""Studies of solids by `LearningSolver`, with all learning counted, against a loop of stock Firedrake solves.

usage: python benchmarks/learning.py speed|errors|unlearnable|defaults|scaling [PART...]

speed        10, 1,000 and 10,000 designs; also the loop that starts from a basis of its own
errors       every one of 200 designs on a smaller mesh, against a full solve
unlearnable  thirty parameters, and a sharp front
defaults     StandardSolver with its default options
scaling      memory, ten times the unknowns, and two ranks; each in a process of its own
"""

import json
import os
import resource
import subprocess
import sys
import time

import numpy as np
from _common import report
from _loop import TOLERANCE, Loop, first_output, seconds_per_design
from _solids import PARTS, SMALL, UNLEARNABLE, Grading
from firedrake import COMM_WORLD

import firedrake_enrich as fe

CHECKED_DESIGNS = 6
SCALING_DESIGNS = 1000
# MPI has put this process's own identity into the environment, which a new mpiexec must not inherit.
ENVIRONMENT = dict(os.environ)


def study(problem, designs):
    """Return the table of a sweep by a new solver, its seconds, and how many designs needed the mesh."""
    began = time.perf_counter()
    solver = fe.LearningSolver(problem, TOLERANCE, output=first_output(problem))
    table = fe.studies.sweep(solver, designs)
    return table, time.perf_counter() - began, solver.mesh_solves


def compiled(problem):
    """Compile the kernels, as the loop's first design does."""
    study(problem, problem.parameters.sample(3, seed=9))
    return problem


def worst_error(problem, designs, table):
    """Return that of some designs, in tolerances."""
    exact, values = Loop(problem, rtol=1e-9), table[first_output(problem)]
    picks = np.linspace(0, len(designs) - 1, CHECKED_DESIGNS).astype(int)
    return max(abs(values[i] / exact(designs[i]) - 1) for i in picks) / TOLERANCE


def speed(names):
    rows = []
    for name in names or PARTS:
        problem, rival = PARTS[name](), compiled(PARTS[name]())
        designs = problem.parameters.sample(10_000, seed=1)
        _, few_seconds, _ = study(problem, designs[:10])
        table, seconds, solves = study(problem, designs[:1000])
        _, many_seconds, _ = study(problem, designs)
        loop = seconds_per_design(Loop(rival), designs[:9])
        pod = seconds_per_design(Loop(rival, pod=True), designs[:38], unmeasured=30)
        speed_ups = [10 * loop / few_seconds, 1000 * loop / seconds, 10_000 * loop / many_seconds]
        error = worst_error(rival, designs[:1000], table)
        rows.append([name, problem.space.dim(), loop, pod, seconds, solves, *speed_ups, error])
    columns = ["part", "unknowns", "loop [s]", "with POD [s]", "1,000 designs [s]", "on the mesh"]
    report("learning_speed", [*columns, "10", "1,000", "10,000", "error / tolerance"], rows)


def errors(names):
    rows = []
    for name in names or PARTS:
        problem = PARTS[name](2, SMALL)
        designs, output = problem.parameters.sample(200, seed=1), first_output(problem)
        solver, plain = fe.LearningSolver(problem, TOLERANCE, output), fe.StandardSolver(problem)
        worst, ratios = 0.0, {key: [] for key in [*problem.outputs, "L2"]}
        for design, solution in zip(designs, solver.solve_many(designs)):
            exact = plain.solve(**design)
            worst = max(worst, abs(solution.output(output) / exact.output(output) - 1))
            if solution.iterations:  # it was solved on the mesh
                continue
            ratios["L2"].append(solution.estimate() / solution.relative_error(exact))
            for key in problem.outputs:
                error = np.linalg.norm(solution.output(key) - exact.output(key))
                ratios[key].append(np.linalg.norm(solution.output_error(key)) / error)
        for key, own in ratios.items():
            rows.append([name, problem.space.dim(), worst / TOLERANCE, key, *np.quantile(own, [0, 0.5, 1]).tolist()])
    columns = ["part", "unknowns", "worst error / tolerance", "estimate / error of", "least", "median", "most"]
    report("learning_errors", columns, rows)


def unlearnable(names):
    rows = []
    for name in names or UNLEARNABLE:
        problem = compiled(UNLEARNABLE[name]())
        designs = problem.parameters.sample(150, seed=1)
        table, seconds, solves = study(problem, designs)
        loop = len(designs) * seconds_per_design(Loop(problem), designs[:20])
        rows.append(
            [name, problem.space.dim(), len(designs), solves, loop / seconds, worst_error(problem, designs, table)]
        )
    report(
        "learning_unlearnable", ["part", "unknowns", "designs", "on the mesh", "speed-up", "error / tolerance"], rows
    )


def defaults(names):
    rows = []
    for name in names or PARTS:
        problem = PARTS[name]()
        designs = problem.parameters.sample(4, seed=1)
        began = time.perf_counter()
        solver = fe.StandardSolver(problem)
        set_up = time.perf_counter() - began
        ours = seconds_per_design(lambda design, solver=solver: solver.solve(**design), designs)
        loop = seconds_per_design(Loop(problem, rtol=1e-11), designs)
        rows.append([name, set_up, ours, loop, ours / loop])
    report("learning_defaults", ["part", "set-up [s]", "solve [s]", "loop [s]", "ratio"], rows)


def measure(arguments):
    """Print the unknowns, the seconds and the peak memory of one study or loop."""
    name, method, *grading = arguments
    problem = PARTS[name](grading=Grading(*map(float, grading)))
    if method == "study":
        compiled(PARTS[name](grading=SMALL))
    designs = problem.parameters.sample(SCALING_DESIGNS, seed=1)
    seconds = seconds_per_design(Loop(problem), designs[:5]) if method == "loop" else study(problem, designs)[1]
    megabytes = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024
    if COMM_WORLD.rank == 0:
        print(json.dumps({"unknowns": problem.space.dim(), "seconds": seconds, "memory": megabytes}))


def measured(name, method, grading=(), ranks=1):
    command = ["mpiexec", "-n", ranks, "--oversubscribe", sys.executable, __file__, "measure", name, method, *grading]
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True, env=ENVIRONMENT)
    return json.loads(finished.stdout.splitlines()[-1])


def scaling(names):
    rows = []
    for name in names or PARTS:
        loop, loop_on_two = (measured(name, "loop", ranks=ranks) for ranks in (1, 2))
        one, two = (measured(name, "study", ranks=ranks) for ranks in (1, 2))
        speed_ups = [one["seconds"] / two["seconds"], loop["seconds"] / loop_on_two["seconds"]]
        rows.append([name, one["memory"], one["memory"] / loop["memory"], *speed_ups])
    report("learning_scaling", ["part", "memory [MB]", "over the loop's", "two ranks", "the loop on two"], rows)
    small, large = (measured("blocks", "study", grading) for grading in (Grading(1, 0.1), Grading(0.38, 0.012)))
    rows = [[key, small[key], large[key], large[key] / small[key]] for key in small]
    report("learning_growth", ["of blocks", "small", "large", "ratio"], rows)


if __name__ == "__main__":
    commands = {command.__name__: command for command in (speed, errors, unlearnable, defaults, scaling, measure)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](sys.argv[2:])
