"""Run the checks on as many random models as asked. It exits with 1 if any fails or runs out of time."""

import argparse
import collections
import os
import sys
import tempfile
import time
from concurrent.futures import as_completed
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import loky
import tomli_w

from opioidsim.core.machine import usable_cores

from . import checks
from .cases import make_case
from .grouped_cases import make_grouped_case

FAULTS = (checks.OUT_OF_TIME, checks.FAILED)
ERROR_RATE = 0.01  # that any comparison of the whole run fails by chance


def main():
    parser = argparse.ArgumentParser(prog="python -m generated", description=__doc__)
    parser.add_argument("--models", type=int, default=100, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead")
    parser.add_argument("--checks", nargs="+", choices=checks.ALL, default=checks.ALL, metavar="CHECK")
    parser.add_argument("--quick", action="store_true", help="give each model a third of the checks, in turn")
    parser.add_argument("--seconds", type=float, default=300, help="the processor time that a check may take")
    parser.add_argument("--workers", type=int, default=usable_cores())
    parser.add_argument("--refusals", action="store_true", help="print each refusal too")
    parser.add_argument("--show", action="store_true", help="only print the model files")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.models)
    if options.show:
        with tempfile.TemporaryDirectory() as folder:
            for seed in seeds:
                print(tomli_w.dumps(make_case(seed).tables()))
                print(tomli_w.dumps(make_grouped_case(seed).tables(Path(folder))))
        return 0

    level, tally, began = ERROR_RATE / (len(seeds) * checks.COMPARISONS), collections.Counter(), time.monotonic()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("OPIOIDSIM_CACHE", cache)  # thousands of kernels would litter the user's own
        for first in range(0, len(seeds), 100):  # fresh processes, since compiled code is never freed
            with loky.ProcessPoolExecutor(options.workers) as pool:
                jobs = {}
                for seed in seeds[first : first + 100]:
                    names = [name for name in options.checks if not options.quick or name in checks.share_of(seed)]
                    jobs[pool.submit(checks.run_checks, seed, level, names, options.seconds)] = seed
                for job in as_completed(jobs):
                    for name, (outcome, message) in job.result().items():
                        tally[name, outcome] += 1
                        if outcome in FAULTS or (outcome == checks.REFUSED and options.refusals):
                            print(f"seed {jobs[job]}, {name}: {outcome}: {message}", flush=True)
            print(f"{min(first + 100, len(seeds)):,} models in {time.monotonic() - began:,.0f} s", flush=True)

    kinds = (checks.PASSED, checks.REFUSED, checks.NO_REFERENCE, checks.NOT_APPLICABLE, *FAULTS)
    print(f"{'':24}" + "".join(f"{kind:>16}" for kind in kinds))
    for name in options.checks:
        print(f"{name:24}" + "".join(f"{tally[name, kind]:16,}" for kind in kinds))
    return int(any(outcome in FAULTS for _, outcome in tally))


if __name__ == "__main__":
    sys.exit(main())
