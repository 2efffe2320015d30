"""Fit data made by ssa many times, and count how often the 95% intervals cover the truth.

python benchmarks/intervals.py [--fits N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import opioidsim as osim

TRUTH, PEOPLE, YEARS = {"gamma": 0.015, "zeta": 0.6}, 200_000, np.arange(13.0)
CASES = {
    "deaths and admissions, Poisson, profile": ({"overdose": "overdose", "treat": "treat"}, "poisson", "profile"),
    "the same, negative binomial, profile": (
        {"overdose": "overdose", "treat": "treat"},
        "negative-binomial",
        "profile",
    ),
    "the same, Poisson, bootstrap": ({"overdose": "overdose", "treat": "treat"}, "poisson", "bootstrap"),
    "people in A and R, squares, profile": ({"A": "end(A)", "R": "end(R)"}, "squares", "profile"),
    "the same, bootstrap": ({"A": "end(A)", "R": "end(R)"}, "squares", "bootstrap"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Count how often fitted intervals cover the truth.")
    parser.add_argument("--fits", type=int, default=100, help="data sets for each case")
    count, spar = parser.parse_args().fits, osim.load("spar")
    warnings.simplefilter("ignore", osim.OpioidsimWarning)
    run = osim.simulate(spar.with_parameters(TRUTH), "ssa", population=PEOPLE, times=YEARS, replicates=count, seed=1)
    truth = pd.Series(TRUTH)
    for label, (observe, loss, intervals) in CASES.items():
        covered, values = 0 * truth, []
        for k in range(count):
            columns = {key: run[key][k, 1:] if key in run else np.diff(run.flow(key)[k]) for key in observe}
            data = pd.DataFrame({"start": YEARS[:-1], "end": YEARS[1:], **columns})
            options = {"loss": loss, "intervals": intervals, "population": PEOPLE, "samples": 79, "starts": 2}
            found = osim.fit(spar, data, observe, list(TRUTH), seed=1_000 + k, progress=False, **options).parameters
            covered += (found["low"] <= truth) & (truth <= found["high"])
            values.append(found["value"] / truth - 1)
        errors = pd.DataFrame(values)
        cells = (f"{key} {covered[key]:.0f} of {count} (mean error {errors[key].mean():+.1%})" for key in TRUTH)
        print(f"{label}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
