"""Time ssa and tau against rebop, libRoadRunner and GillesPy2, and check that the answers agree.

    python benchmarks/counts.py [--quick]

It needs the `peers` dependency group, and GillesPy2 needs a C++ compiler. It exits with 1 if a peer's answer
differs from ours. A missed target is only printed.
"""

import argparse
import functools
import sys
from collections.abc import Callable

import numpy as np
import peers
from scipy import stats
from timing import in_turns, machine, one_core, timed, verdict

import opioidsim as osim

YEARS = 10
EXACT: dict[str, Callable[..., peers.Runner]] = {
    "rebop, dense": functools.partial(peers.rebop, sparse=False),
    "rebop, sparse": functools.partial(peers.rebop, sparse=True),
    "libRoadRunner": peers.roadrunner,
    "GillesPy2 C++": peers.gillespy,
}
LEAPING = {"GillesPy2 C++ tau": functools.partial(peers.gillespy, leaping=True)}


def ours(model: osim.Model, engine: str, population: int, replicates: int, workers: int = 1) -> np.ndarray:
    options = {"until": YEARS, "points": peers.POINTS, "seed": 1, "workers": workers}
    run = osim.simulate(model, engine, population=population, replicates=replicates, **options)
    return np.column_stack([counts[:, -1] for counts in run.counts.values()])


def distance(theirs: np.ndarray, sample: np.ndarray) -> float:
    """The largest gap between the means, in standard errors."""
    error = sample.std(axis=0, ddof=1) * np.sqrt(1 / len(sample) + 1 / len(theirs))
    return float(np.max(np.abs(theirs.mean(axis=0) - sample.mean(axis=0)) / error))


def race(name: str, engine: str, population: int, replicates: int, target: float) -> bool:
    """One row of the table. Returns whether every peer's answer agrees with ours."""
    print(f"\n{name}, {engine}, N = {population:,}, {replicates:,} replicates")
    model = held = osim.load(name)
    if model.network().varies_with_time:  # the peers get the mean rate of prescribing, and so as many events
        times = np.linspace(0, YEARS, 1001)
        held = model.with_parameters(
            alpha=np.mean([model.network().rates(t, model.network().initial)[0] for t in times])
        )
    sample = ours(held, engine if replicates > 1 else "tau", population, max(replicates, 256))
    ours(model, engine, population, 1)
    seconds, own = timed(lambda: ours(model, engine, population, replicates))
    print(f"  {'opioidsim':20}{seconds:9.3f} s", flush=True)
    agree, ratios = replicates > 1 or distance(own, sample) < 5, []
    for label, build in (EXACT if engine == "ssa" else LEAPING).items():
        run = build(held, population, YEARS)
        run(1)
        taken, theirs = timed(functools.partial(run, replicates))
        gap = distance(theirs, sample)
        same = gap < stats.t.isf(1e-5, len(sample) - 1)
        ratios.append(taken / seconds)
        agree &= same
        print(
            f"  {label:20}{taken:9.3f} s {ratios[-1]:8.1f}x   means {'agree' if same else 'DIFFER'} ({gap:.1f} SE)",
            flush=True,
        )
    verdict("against the fastest peer", min(ratios), f"{target:g}x", min(ratios) >= target)
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description="Time ssa and tau against the peers.")
    parser.add_argument("--quick", action="store_true", help="use an eighth of the exact replicates")
    many = 256 if parser.parse_args().quick else 2_048
    print(machine("opioidsim", "numba", "rebop", "libroadrunner", "gillespy2"))
    spar = osim.load("spar")
    with one_core():
        rows = [
            ("spar", "ssa", 10**4, many, 10),
            ("four-opioids", "ssa", 10**4, many, 5),
            ("spahr", "ssa", 10**4, many, 5),
        ]
        rows += [("spar", "ssa", 10**6, 1, 1.5), ("spar", "tau", 10**6, 256, 50)]
        agreements = [race(*row) for row in rows]
        small, large = (timed(functools.partial(ours, spar, "tau", size, 256))[0] for size in (10**6, 330_000_000))
        verdict("cost of N = 330 million over 1 million", large / small, "at most 2x", large <= 2 * small)
    print(f"\nspar, ssa, N = 10,000, {many:,} replicates, two workers against one")
    (one, first), (two, second) = in_turns([functools.partial(ours, spar, "ssa", 10**4, many, k) for k in (1, 2)])
    agreements.append(np.array_equal(first, second))
    verdict(f"results {'identical' if agreements[-1] else 'DIFFER'}", one / two, "1.7x", one / two >= 1.7)
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
