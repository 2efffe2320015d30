"""Check splitting against the master equation, near a probability of 1e-9: its time, error and coverage.

python benchmarks/rare.py [--seeds N]
"""

import argparse
import functools
from typing import Any

import numpy as np
from timing import machine, timed

import opioidsim as osim


def one_kind(spread: str, cases: int, population: int) -> osim.Model:
    moves = {"spread": {"from": "S", "to": "X", "rate": spread}, "recover": {"from": "X", "to": "S", "rate": 1}}
    starts = {"S": "rest", "X": {"count": cases}}
    return osim.Model(compartments=starts, transitions=moves, affected=["X"], population=population)


CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "SIS from its endemic level": (one_kind("2 * X", 62, 125), {"until": 20}),
    "24 first cases that all fail": (one_kind("2.5 * X", 24, 1_000), {"until": 3}),
    "100 recoveries, far too soon": (one_kind("0", 100, 100), {"until": 1.67}),
    "spar-illicit, endemic at N = 68": (
        osim.load("spar-illicit").with_counts(A=32, R=8),
        {"population": 68, "until": 100},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Check splitting against the master equation.")
    parser.add_argument("--seeds", type=int, default=25, help="estimates for each case")
    seeds = parser.parse_args().seeds
    print(machine("opioidsim", "numba"))
    for label, (model, options) in CASES.items():
        solve = functools.partial(osim.extinction, model, progress=False, **options)
        truth = solve(method="exact").probability
        solve(method="splitting", precision=0.9, seed=seeds)  # compiles
        runs = [timed(functools.partial(solve, method="splitting", seed=seed), patience=0) for seed in range(seeds)]
        seconds, ratios = np.array([(taken, result.probability / truth) for taken, result in runs]).T
        covered = sum(result.interval[0] <= truth <= result.interval[1] for _, result in runs)
        print(
            f"{label}: p = {truth:.2e}; median {np.median(seconds):.1f} s, longest {seconds.max():.1f} s; mean error "
            f"{ratios.mean() - 1:+.1%}, largest {np.abs(ratios - 1).max():.0%}; {covered} of {seeds} intervals cover",
            flush=True,
        )


if __name__ == "__main__":
    main()
