"""Time the agents engine against daily-step models in Mesa and Starsim, and measure a million people.

    python benchmarks/agents.py

It needs the `peers` dependency group, and exits with 1 if an answer strays from the ODE.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from timing import machine, one_core, timed, verdict

import opioidsim as osim

PEOPLE, YEARS, SLICE = 100_000, 10, 60


def ours(population: int) -> osim.Run:
    return osim.simulate("spar", "agents", population=population, until=YEARS, points=11, seed=1, workers=1)


def measure(population: int) -> tuple[float, float, float, float]:
    """In a fresh process: seconds and peak gigabytes for the run, and then with its three tables built too."""
    ours(10_000)
    unit = 1e-9 if sys.platform == "darwin" else 1.024e-6
    began = time.perf_counter()
    run = ours(population)
    figures = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    assert len(run.history) > len(run.prescriptions) > len(run.people)
    return *figures, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def fresh(population: int) -> tuple[float, float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, population).result()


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
        print("\nSize, each in a fresh process, with histories kept")
        small, large = (min(fresh(population) for _ in range(3)) for population in (PEOPLE, 10 * PEOPLE))
        for population, figures in ((PEOPLE, small), (10 * PEOPLE, large)):
            print(
                "  N = {:<10,} {:6.2f} s, {:.2f} GB; with the DataFrames {:6.2f} s, {:.2f} GB".format(
                    population, *figures
                )
            )
        verdict("time of a million over 100,000", large[0] / small[0], "at most 15x", large[0] <= 15 * small[0])
        print(f"  => memory of a million; target 1.5 GB: {'met' if large[3] <= 1.5 else 'MISSED'}")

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
