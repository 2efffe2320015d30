"""Time the batch integrator against libRoadRunner, and the Tennessee Sobol study.

    python benchmarks/sweeps.py

It needs the `peers` dependency group, and exits with 1 if the answers differ.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from timing import in_turns, machine, one_core, verdict

import opioidsim as osim

OURS, THEIRS, RTOL, YEARS = 100_000, 4_000, 1e-6, 10


def race() -> bool:
    """Both solve `spar` at random points of its ranges, and return the state at the end."""
    import roadrunner

    model, rng = osim.load("spar"), np.random.default_rng(1)
    points = pd.DataFrame({key: rng.uniform(*span, OURS) for key, span in model.ranges.items()})
    peer = roadrunner.RoadRunner(osim.to_sbml(model))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = RTOL, RTOL  # ours is RTOL of a person too
    known = list(peer.model.getGlobalParameterIds())
    slots, rows = np.array([known.index(key) for key in points], np.int32), points.to_numpy()[:THEIRS].copy()
    start = peer.model.getFloatingSpeciesAmounts().copy()

    def theirs() -> np.ndarray:
        ends = []
        for row in rows:  # the fastest way that we found: no reset, and no result table
            peer.model.setGlobalParameterValues(slots, row)
            peer.model.setFloatingSpeciesAmounts(start)
            peer.oneStep(0, YEARS)
            ends.append(peer.model.getFloatingSpeciesAmounts())
        return np.array(ends)

    def ours() -> np.ndarray:
        return osim.sweep(model, points, until=YEARS, rtol=RTOL, workers=1)[list("SPAR")].to_numpy()

    ours()
    (own_time, own), (peer_time, other) = in_turns([ours, theirs], rounds=7)
    truth = osim.sweep(model, points[:THEIRS], until=YEARS, rtol=1e-11)[list("SPAR")].to_numpy()
    errors = [np.abs(found / truth - 1).max() for found in (own[:THEIRS], other)]
    for label, each, error in zip(
        ("opioidsim", "libRoadRunner"), (own_time / OURS, peer_time / THEIRS), errors, strict=True
    ):
        print(f"  {label:16}{1e6 * each:8.2f} microseconds a solve; largest relative error {error:.1e}")
    ratio = peer_time / THEIRS / (own_time / OURS)
    verdict("against libRoadRunner", ratio, "15x", ratio >= 15)
    return bool(max(errors) < 1e-3)


def tennessee() -> None:
    model, marks = osim.load("spahr"), []
    began = time.perf_counter()
    table = osim.sobol(
        model,
        list("SPAHR"),
        within=0.5,
        initial=True,
        second_order=True,
        samples=100_000,
        seed=1,
        progress=lambda _: marks.append(time.perf_counter()),
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)
    print(
        f"  {table.attrs['solves']:,} solves in {marks[-1] - began:.0f} s; with five outputs' indices to second "
        f"order, {time.perf_counter() - began:.0f} s; peak memory {peak:.2f} GB. Targets: about 60 s, and 2 GB"
    )


def main() -> int:
    warnings.simplefilter("ignore", osim.OpioidsimWarning)
    print(machine("opioidsim", "numba", "libroadrunner", "SALib"))
    print("\nThe Tennessee Sobol study, on all cores")
    tennessee()
    print(f"\nspar, {YEARS} years, relative tolerance {RTOL:g}, one core")
    with one_core():
        return 0 if race() else 1


if __name__ == "__main__":
    sys.exit(main())
