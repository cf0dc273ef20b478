"""Values, stated errors and gradients on seeded random problems, against stock Firedrake.

Usage: random_problems.py [FIRST LAST] [--all] [--jobs N]

Each family of problems goes to the next solver, and every other problem has its batches switched off. `--all` takes
every solver both ways. The exit status says whether any answer was wrong.
"""

import argparse
import functools
import gc
import multiprocessing
import os
import time

import numpy as np
from _random_problems import FAMILY, draw
from _verdicts import ROUTES, Trial


def judged(seed, everything):
    gc.set_threshold(200_000)  # generating kernels makes many small objects
    began, found = time.perf_counter(), {}
    trial = functools.cache(lambda: Trial(seed))
    chosen = [(ROUTES[seed // FAMILY % len(ROUTES)], seed % 2 == 0)]
    for route, batched in [(route, batched) for route in ROUTES for batched in (True, False)] if everything else chosen:
        try:
            found[route, batched] = trial().judge(route, batched)
        except Exception as failure:
            found[route, batched] = " ".join(f"{type(failure).__name__}: {failure}".split())[:200]
    return draw(seed), found, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[0, 300])
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds, verdicts, raised, wrong = range(*arguments.seeds), [], set(), set()
    os.environ["FIREDRAKE_ENRICH_THREADS"] = "1"  # the jobs share the cores
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.jobs, maxtasksperchild=8) as pool:  # ProcessPoolExecutor hangs once a worker retires
        results = pool.imap(functools.partial(judged, everything=arguments.all), seeds, chunksize=FAMILY)
        for seed, (recipe, found, seconds) in zip(seeds, results):
            more = [name for name in ("spot", "signal", "second", "law") if getattr(recipe, name)]
            parts = [
                recipe.physics,
                recipe.material,
                recipe.source,
                *(f"{own} {getattr(recipe, own):.5}" for own in more),
            ]
            print(f"{seed}: {recipe.cell} {', '.join(parts)} ({seconds:.0f} s)", flush=True)
            for (route, batched), verdict in found.items():
                label = f"    {route}{'' if batched else ', no batches'}"
                if isinstance(verdict, str):
                    raised.add(seed)
                    print(f"{label} RAISES {verdict}", flush=True)
                    continue
                verdicts.append(verdict)
                if verdict.is_wrong:
                    wrong.add(seed)
                    print(f"{label} WRONG {verdict.faults}, gradient {verdict.gradient_error:.1e}", flush=True)
                elif verdict.out_of_reach:
                    goal = f"{recipe.tolerance:.0e} in {recipe.goal or 'L2'}"
                    print(f"{label} is refused: {goal}, with {verdict.unknowns} unknowns", flush=True)
    ratios = [ratio for verdict in verdicts for ratio in verdict.ratios.values()]
    print(f"{len(seeds)} problems and {len(verdicts)} solver runs. Wrong: {sorted(wrong)}. Raised: {sorted(raised)}.")
    print(f"Runs with a warning: {sum(bool(verdict.warnings) for verdict in verdicts)}.")
    print(f"Runs with a ToleranceError: {sum(verdict.out_of_reach for verdict in verdicts)}.")
    print("Error over estimate, at 5%, 50%, 95% and most:", np.percentile(ratios, [5, 50, 95, 100]).round(2))
    print(f"Largest error of a gradient: {max(verdict.gradient_error for verdict in verdicts):.1e}.")
    return bool(wrong)


if __name__ == "__main__":
    raise SystemExit(main())
