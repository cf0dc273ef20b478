"""Values, stated errors and gradients on seeded random problems, against stock Firedrake.

Usage: random_problems.py [FIRST LAST] [--all] [--jobs N]

Each family of problems goes to the next solver, and every other problem has its batches switched off. `--all` takes
every solver both ways. The exit status says whether any answer was wrong with no warning.
"""

import argparse
import functools
import gc
import multiprocessing
import os
import time

import numpy as np
from _random_problems import FAMILY
from _verdicts import ROUTES, Trial


def judged(seed, everything):
    gc.set_threshold(200_000)  # generating kernels makes many small objects
    began, trial, found = time.perf_counter(), Trial(seed), {}
    chosen = [(ROUTES[seed // FAMILY % len(ROUTES)], seed % 2 == 0)]
    for route, batched in [(route, batched) for route in ROUTES for batched in (True, False)] if everything else chosen:
        try:
            found[route, batched] = trial.judge(route, batched)
        except Exception as failure:
            found[route, batched] = " ".join(f"{type(failure).__name__}: {failure}".split())[:200]
    return trial.recipe, found, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[0, 300])
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds, verdicts, failures, wrong, needless = range(*arguments.seeds), [], 0, set(), set()
    os.environ["FIREDRAKE_ENRICH_THREADS"] = "1"  # the jobs share the cores
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.jobs, maxtasksperchild=8) as pool:  # ProcessPoolExecutor hangs once a worker retires
        results = pool.imap(functools.partial(judged, everything=arguments.all), seeds, chunksize=FAMILY)
        for seed, (recipe, found, seconds) in zip(seeds, results):
            print(
                f"{seed}: {recipe.cell} {recipe.physics}, {recipe.material}, {recipe.source} ({seconds:.0f} s)",
                flush=True,
            )
            for (route, batched), verdict in found.items():
                label = f"    {route}{'' if batched else ', no batches'}"
                if isinstance(verdict, str):
                    failures += 1
                    print(f"{label} RAISES {verdict}", flush=True)
                    continue
                verdicts.append(verdict)
                if verdict.is_silently_wrong:
                    wrong.add(seed)
                    print(f"{label} WRONG {verdict.faults}, gradient {verdict.gradient_error:.1e}", flush=True)
                elif verdict.warnings:
                    needless |= {seed} if verdict.warns_needlessly else set()
                    print(
                        f"{label} warns{' NEEDLESSLY' * verdict.warns_needlessly}: {verdict.warnings[0][:70]}",
                        flush=True,
                    )
    ratios = [
        ratio for verdict in verdicts if not (verdict.warnings and verdict.faults) for ratio in verdict.ratios.values()
    ]
    print(f"{len(seeds)} problems, {len(verdicts)} solver runs, and {failures} that raised.")
    print(f"Wrong with no warning: {sorted(wrong)}. A needless warning: {sorted(needless)}.")
    warned = [verdict for verdict in verdicts if verdict.warnings]
    print(f"Runs with a warning: {len(warned)}, of which {sum(not one.faults for one in warned)} had errors that held.")
    print(f"Runs with a ToleranceError: {sum(verdict.out_of_reach for verdict in verdicts)}.")
    print("Error over estimate, at 5%, 50%, 95% and most:", np.percentile(ratios, [5, 50, 95, 100]).round(2))
    print(f"Largest error of a gradient: {max(verdict.gradient_error for verdict in verdicts):.1e}.")
    return bool(wrong)


if __name__ == "__main__":
    raise SystemExit(main())
