"""Seeded runs of every engine, reduced to checksums of their whole numbers.

`fixtures/checksums.json` holds the values that release 0.1.0 gave. They say nothing of whether a run is right, which
other tests do. They say that a seed still gives the numbers that a user may have published. Two are of release 0.2.0,
for the reasons in `docs/reference/upgrading.md`: agents on a network, and the comparison.
"""

import hashlib

import numpy as np
import sbmltext

import opioidsim as osim


def checksum(*arrays):
    """A short digest of arrays of whole numbers."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<i8").tobytes())
    return digest.hexdigest()[:16]


def of_run(model, engine, **options):
    options = {"population": 1_000, "until": 4, "points": 5, "replicates": 3, "seed": 7, "workers": 1} | options
    run = osim.simulate(model, engine, **options)
    return checksum(*run.counts.values(), *run.flows.values())


def of_sbml_event(folder, engine):
    refill = sbmltext.event("X < 40", X="100")
    path = folder / "refill.xml"
    path.write_text(sbmltext.document(Events=refill), encoding="utf-8")
    return of_run(path, engine, population=None)


def of_extinction(method, **options):
    model = osim.load("spar-illicit").with_counts(A=2, R=0)
    result = osim.extinction(model, method=method, population=200, until=10, seed=7, workers=1, **options)
    return f"{result.probability:.6e}"


def of_sweep(engine):
    table = osim.sweep("spar", {"zeta": [0.2, 0.8]}, engine, population=1_000, until=4, replicates=2, seed=7, workers=1)
    return checksum(table[["S", "P", "A", "R"]])


def of_scenarios(engine):
    policies = {"treat": {"zeta": "2 * zeta"}}
    result = osim.scenarios("spar", policies, engine, population=1_000, until=4, replicates=4, seed=7, workers=1)
    return checksum(*(run["A"] for run in result.runs.values()))


def of_comparison():
    result = osim.compare("vicodin-cvt", tolerance=0.1, budget=2, seed=7, workers=1)
    counts = [values for engine in ("ssa", "tau", "agents") for values in result.paths[engine].counts.values()]
    return f"{result.verdict} {checksum(result.table[['population', 'replicates']], *counts)}"


# Each case takes a folder in which it may write.
CASES = {
    "ssa": lambda _: of_run("spar", "ssa", replicates=70),
    "tau": lambda _: of_run("spar", "tau", population=1_000_000),
    "agents": lambda _: of_run("spar", "agents"),
    "ssa, few replicates": lambda _: of_run("spar", "ssa"),
    "ssa on numpy": lambda _: of_run("spar", "ssa", backend="numpy"),
    "tau, few people": lambda _: of_run("spar", "tau"),
    "agents on a fixed step": lambda _: of_run("spar", "agents", time_step=0.1),
    "ssa, rates that vary": lambda _: of_run("spahr", "ssa", population=100_000, replicates=70),
    "tau, rates that vary": lambda _: of_run("spahr", "tau", population=1_000_000),
    "agents, rates that vary": lambda _: of_run("spahr", "agents", population=30_000),
    "agents with stays": lambda _: of_run("four-opioids-fixed", "agents", population=5_000),
    "agents with memory": lambda _: of_run("spar-rising-risk", "agents"),
    "agents with traits": lambda _: of_run("spar-uneven-risk", "agents"),
    "agents on a network": lambda _: of_run("spar-illicit-network", "agents"),
    "coupled ssa": lambda _: of_run("spar", "ssa", coupled=True),
    "coupled tau": lambda _: of_run("spar", "tau", population=1_000_000, coupled=True),
    "coupled agents": lambda _: of_run("spar", "agents", coupled=True),
    "coupled agents with stays": lambda _: of_run("four-opioids-fixed", "agents", population=5_000, coupled=True),
    "coupled agents with traits": lambda _: of_run("spar-uneven-risk", "agents", coupled=True),
    "ssa with an SBML event": lambda folder: of_sbml_event(folder, "ssa"),
    "extinction by ssa": lambda _: of_extinction("ssa", replicates=997),
    "extinction by agents": lambda _: of_extinction("agents", replicates=97),
    "extinction by splitting": lambda _: of_extinction("splitting"),
    "sweep on ssa": lambda _: of_sweep("ssa"),
    "sweep on tau": lambda _: of_sweep("tau"),
    "sweep on agents": lambda _: of_sweep("agents"),
    "scenarios on ssa": lambda _: of_scenarios("ssa"),
    "scenarios on agents": lambda _: of_scenarios("agents"),
    "compare": lambda _: of_comparison(),
}
