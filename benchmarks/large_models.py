"""Time large models on one core: `spar` in 50 and in 500 linked towns, which have about 750 and 7,500 transitions.

    python benchmarks/large_models.py                  # all three parts
    python benchmarks/large_models.py rebop            # exact runs of 50 towns, against rebop in sparse mode
    python benchmarks/large_models.py growth           # the cost of an exact event at ten times the transitions
    python benchmarks/large_models.py cold             # from loading to the first result, on an empty cache

An event is timed in the sampler alone, as it is in rebop: preparing the model is not counted. The times are processor
seconds, and the things that are compared take turns, so that other work on the machine hits them alike.
"""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cold_start import HERE, seconds_used
from timing import machine, one_core, verdict

import opioidsim as osim
from opioidsim.gillespie.process import Process
from opioidsim.gillespie.scalar_driver import ScalarSampler

LINKS = {
    "spelled": "written out town by town, with migration",
    "migration": "groups with migration, and two totals that all towns read",
    "ring": "groups with a ring of contacts",
    "even": "groups with contacts at home, and evenly everywhere else",
    "dense": "groups with a mixing matrix whose shares all differ",
}
SIZES = (300, 10_000)  # people in a town
EVENTS = 1e6  # in one timed run
EVENTS_PER_PERSON_YEAR = 0.3
MIGRATION = 0.01
SPAR = osim.load("spar").to_dict()


def spelled_out(towns: int, size: int) -> dict:
    """Each town has compartments and transitions of its own, and people in S and A move on to the next."""
    compartments, transitions = {}, {}
    start = osim.load("spar").network(size).whole_initial(quiet=True)
    for town in range(towns):
        compartments |= {f"{key}{town}": {"count": int(count)} for key, count in zip("SPAR", start, strict=True)}
        for name, move in SPAR["transitions"].items():
            rate = move["rate"].replace("* A", f"* {towns} * A{town}").replace("* P", f"* {towns} * P{town}")
            transitions[f"{name}{town}"] = {**move, "from": f"{move['from']}{town}", "to": f"{move['to']}{town}"}
            transitions[f"{name}{town}"]["rate"] = rate
        for key in "SA":
            move = {"from": f"{key}{town}", "to": f"{key}{(town + 1) % towns}", "rate": MIGRATION}
            transitions[f"move_{key}{town}"] = move
    return {"compartments": compartments, "parameters": SPAR["parameters"], "transitions": transitions}


def with_groups(towns: int, size: int, link: str) -> dict:
    """The towns are groups. People move as in `spelled_out`, and may also have contacts in other towns."""
    names = [f"t{town}" for town in range(towns)]
    following = dict(zip(names, [*names[1:], names[0]], strict=True))
    transitions = dict(SPAR["transitions"])
    for name in names:
        for key in "SA":
            move = {"from": f"{key}[{name}]", "to": f"{key}[{following[name]}]", "rate": MIGRATION}
            transitions[f"move_{key}_{name}"] = move
    entries = {key: SPAR[key] for key in ("compartments", "parameters")}
    entries |= {"groups": {"town": names}, "transitions": transitions, "population": towns * size}
    if link == "ring":
        rows = {name: {names[k - 1]: 0.1, name: 0.8, following[name]: 0.1} for k, name in enumerate(names)}
        entries["mixing"] = {"town": rows}
    elif link == "even":
        entries["mixing"] = {"town": (0.8 * np.eye(towns) + 0.2 / towns).tolist()}
    elif link == "dense":
        away = np.random.default_rng(1).random((towns, towns))
        entries["mixing"] = {"town": (0.8 * np.eye(towns) + 0.2 * away / away.sum(axis=1, keepdims=True)).tolist()}
    return entries


def towns_model(towns: int, size: int, link: str) -> dict:
    return spelled_out(towns, size) if link == "spelled" else with_groups(towns, size, link)


def our_run(towns: int, size: int, link: str, *, coupled: bool = False) -> Callable[[], float]:
    """Prepare a run, and return a function that makes it and gives the nanoseconds of an event."""
    until = min(10.0, EVENTS / (EVENTS_PER_PERSON_YEAR * towns * size))
    replicates = max(round(EVENTS / (EVENTS_PER_PERSON_YEAR * towns * size * until)), 1)
    network = osim.Model.from_dict(towns_model(towns, size, link)).network()
    process = Process(network, np.linspace(0, until, 11), until, quiet=True)
    rng_states, paths = process.start("ssa", 1, replicates)
    sampler = ScalarSampler(process, rng_states, paths, coupled=coupled)

    def run() -> float:
        began = time.process_time()
        sampler(range(replicates), np.zeros(2))
        return 1e9 * (time.process_time() - began) / paths.flows[:, :, -1].sum()

    return run


def rebop_run(towns: int, size: int) -> Callable[[], float]:
    """The same for rebop, on the towns that are spelled out, since mass action is its fast path."""
    import rebop

    model = osim.Model.from_dict(spelled_out(towns, size))
    network = model.network()
    start = network.whole_initial(quiet=True)
    peer = rebop.Gillespie()
    for rate, (name, move) in zip(network.rates(0.0, start), model.transitions.items(), strict=True):
        town, constant, contacts = move.source[1:], float(rate), []
        if name.startswith("black_market"):
            constant, contacts = network.values["beta_A"] / size, [f"A{town}"]
        elif name.startswith("diverted_pills"):
            constant, contacts = network.values["beta_P"] / size, [f"P{town}"]
        peer.add_reaction(constant, [move.source, *contacts], [move.target, *contacts])
    until = min(10.0, EVENTS / (EVENTS_PER_PERSON_YEAR * towns * size))
    # It does not count its events, so they are taken as the mean of some of our runs.
    ours = osim.simulate(model, "ssa", until=until, points=2, replicates=4, seed=1, workers=1)
    events = sum(flow[:, -1].mean() for flow in ours.flows.values())

    def seconds(duration: float) -> float:
        began = time.process_time()
        peer.run(dict(zip(network.species, map(int, start), strict=True)), duration, 10, rng=1, sparse=True)
        return time.process_time() - began

    def run() -> float:
        """A run with no events shows what it takes to set up and to return the result, which is not counted."""
        overhead = min(seconds(1e-9), seconds(1e-9))
        return 1e9 * (seconds(until) - overhead) / events

    return run


def in_turns(runs: list[Callable[[], float]], rounds: int) -> list[float]:
    return np.median([[run() for run in runs] for _ in range(rounds)], axis=0).tolist()


def against_rebop(links: list[str], rounds: int) -> bool:
    all_met = True
    for size in SIZES:
        theirs, *ours = in_turns([rebop_run(50, size), *(our_run(50, size, link) for link in links)], rounds)
        print(f"50 towns of {size:,}: rebop takes {theirs:,.0f} ns an event")
        for link, nanoseconds in zip(links, ours, strict=True):
            ratio = theirs / nanoseconds
            verdict(f"{LINKS[link]}, {nanoseconds:.0f} ns", ratio, "at least 10", ratio >= 10)
            all_met &= ratio >= 10
    return all_met


def growth(links: list[str], rounds: int, *, coupled: bool) -> bool:
    all_met = True
    for size in SIZES:
        print(f"From 50 to 500 towns of {size:,}" + (", coupled" if coupled else ""))
        for link in links:
            few, many = in_turns([our_run(towns, size, link, coupled=coupled) for towns in (50, 500)], rounds)
            verdict(f"{LINKS[link]}, {few:.0f} and {many:.0f} ns", many / few, "at most 2", many <= 2 * few)
            all_met &= many <= 2 * few
    return all_met


def first_run(model: str, engine: str) -> float:
    """Load a model and run it once, in a new process with an empty cache. Return the seconds that it took."""
    options = "" if engine == "ode" else ", replicates=20, seed=1, workers=1"
    script = f"import opioidsim as osim; osim.simulate(osim.load({model!r}), {engine!r}, until=1, points=11{options})"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "opioidsim").symlink_to(HERE, target_is_directory=True)
        environment = {**os.environ, "PYTHONPATH": folder, "OPIOIDSIM_CACHE": str(Path(folder, "cache"))}
        before = seconds_used()
        subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=folder, env=environment, check=True)
        return seconds_used() - before


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(value)


def cold(links: list[str], rounds: int, engines: list[str]) -> bool:
    # An installed package is byte-compiled, so no run should wait for that.
    for folder in (HERE, *(path.parent for path in HERE.glob("*/__init__.py"))):
        compileall.compile_dir(folder, maxlevels=0 if folder == HERE else None, quiet=1)
    all_met = True
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{link}.toml") for link in links]
        for link, file in zip(links, files, strict=True):
            entries = {"format": 1, **towns_model(500, SIZES[0], link)}
            lines = [f"{key} = {as_toml(value)}" for key, value in entries.items() if not isinstance(value, dict)]
            for table, rows in entries.items():
                if isinstance(rows, dict):
                    lines += [f"[{table}]", *(f"{key} = {as_toml(value)}" for key, value in rows.items())]
            file.write_text("\n".join(lines), encoding="utf-8")
        for engine in engines:
            times = [[first_run(model, engine) for model in ("spar", *map(str, files))] for _ in range(rounds)]
            small, *large = map(statistics.median, zip(*times, strict=True))
            print(f"First result on {engine}: spar takes {small:.1f} s")
            for link, seconds in zip(links, large, strict=True):
                verdict(
                    f"500 towns, {LINKS[link]}, {seconds:.1f} s", seconds / small, "at most 2", seconds <= 2 * small
                )
                all_met &= seconds <= 2 * small
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(description="Time large models on one core.")
    parser.add_argument("part", nargs="?", choices=["all", "rebop", "growth", "cold"], default="all")
    parser.add_argument("--links", nargs="+", choices=list(LINKS), default=list(LINKS))
    parser.add_argument("--engines", nargs="+", choices=["ode", "ssa", "tau"], default=["ode", "ssa", "tau"])
    parser.add_argument("--coupled", action="store_true", help="time the growth of coupled runs")
    parser.add_argument("--rounds", type=int, default=3, help="the runs of each, of which the median is shown")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1.")
    print(machine("numba", "llvmlite"))
    all_met = True
    with one_core():
        if options.part in ("all", "rebop"):
            all_met &= against_rebop(options.links, options.rounds)
        if options.part in ("all", "growth"):
            all_met &= growth(options.links, options.rounds, coupled=options.coupled)
        if options.part in ("all", "cold"):
            all_met &= cold(options.links, options.rounds, options.engines)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
