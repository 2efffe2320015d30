"""Time the agents engine against daily-step models in Mesa and Starsim.

    python benchmarks/agents.py

It needs the `peers` dependency group, and exits with 1 if an answer strays from the ODE.
"""

import sys

import numpy as np
from timing import machine, one_core, timed, verdict

import opioidsim as osim

PEOPLE, YEARS, SLICE = 100_000, 10, 60


def ours(population: int) -> osim.Run:
    return osim.simulate("spar", "agents", population=population, until=YEARS, points=11, seed=1, workers=1)


def report(label: str, seconds: float, counts: np.ndarray, until: float) -> bool:
    """Print a line, and return whether the counts are within 5 Poisson deviations of the ODE."""
    expected = osim.simulate("spar", population=PEOPLE, times=[until]).summary()["mean"].to_numpy()
    gap = np.max(np.abs(counts - expected) / np.sqrt(expected))
    print(
        f"  {label:34}{seconds:9.2f} s   {'agrees' if gap < 5 else 'DIFFERS'} with the ODE ({gap:.1f} SD)", flush=True
    )
    return bool(gap < 5)


def main() -> int:
    print(machine("opioidsim", "mesa", "starsim"))
    with one_core():
        import daily

        print(f"\nspar, N = {PEOPLE:,}, {YEARS} years")
        ours(10_000), daily.starsim(10_000, 3)
        seconds, run = timed(lambda: ours(PEOPLE))
        agreements = [report("opioidsim, with histories", seconds, run.summary()["mean"].to_numpy(), YEARS)]
        taken, counts = timed(lambda: daily.starsim(PEOPLE, 365 * YEARS))
        agreements.append(report("Starsim, daily", taken, counts, YEARS))
        verdict("against Starsim", taken / seconds, "2x", taken >= 2 * seconds)
        town = daily.Town(PEOPLE)
        taken = timed(lambda: [town.step() for _ in range(SLICE)], patience=0)[0] * 365 * YEARS / SLICE
        agreements.append(report(f"plain Mesa, from {SLICE} daily steps", taken, np.array(town.counts), SLICE / 365))
        verdict("against plain Mesa", taken / seconds, "50x", taken >= 50 * seconds)
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
