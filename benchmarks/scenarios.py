"""The variance that common random numbers save on `spar` with zeta doubled, and what they cost in time.

The peer is the same comparison with independent runs.
"""

import functools
import warnings

from timing import machine, one_core, timed

import opioidsim as osim

POLICY = {"treatment": {"zeta": "2 * zeta"}}
OUTCOMES = ["cases", "overdose_deaths", "A + R"]
CASES = (("ssa", 10**4, 4_000), ("tau", 10**6, 4_000), ("agents", 10**4, 1_000))

if __name__ == "__main__":
    print(machine("opioidsim", "numba"))
    warnings.filterwarnings("ignore", ".*too narrow")
    for engine, population, pairs in CASES:
        run = functools.partial(
            osim.scenarios, "spar", POLICY, engine, outcomes=OUTCOMES, population=population, seed=1, workers=1
        )
        seconds, results = {}, {}
        for coupled in (True, False):
            run(replicates=64, coupled=coupled)
            with one_core():
                seconds[coupled], results[coupled] = timed(functools.partial(run, replicates=pairs, coupled=coupled))
        print(
            f"{engine}, N = {population:,}, {pairs:,} pairs: {seconds[True]:.1f} s coupled, {seconds[False]:.1f} s not"
        )
        for outcome in OUTCOMES:
            shared, apart = (results[coupled].averted("treatment", outcome)[:, -1] for coupled in (True, False))
            saved = apart.var() / shared.var()
            print(
                f"  {outcome}: {shared.mean():.4g} averted; variance {saved:.3g}x smaller; "
                f"the same interval takes {seconds[True] / seconds[False] / saved:.2g}x the time"
            )
            if abs(shared.mean() - apart.mean()) > 4.5 * ((shared.var() + apart.var()) / pairs) ** 0.5:
                raise SystemExit("The two means differ.")
