"""Studies of solids by `LearningSolver`, with all learning counted, against a loop of stock Firedrake solves.

usage: python benchmarks/learning.py speed|unlearnable [PART...]

speed        10, 1,000 and 10,000 designs; also the loop that starts from a basis of its own
unlearnable  thirty parameters, and a sharp front
"""

import sys
import time

import numpy as np
from _common import report
from _loop import TOLERANCE, Loop, first_output, seconds_per_design
from _solids import PARTS, UNLEARNABLE

import firedrake_enrich as fe

CHECKED_DESIGNS = 6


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


if __name__ == "__main__":
    commands = {command.__name__: command for command in (speed, unlearnable)}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](sys.argv[2:])
