"""Time the agents engine on large populations, beside rebop and EoN, and measure its memory.

    python benchmarks/agents_at_scale.py            # about 4 minutes
    python benchmarks/agents_at_scale.py --nation   # 330 million people, once, which needs 14 GB

It needs the `peers` dependency group, and exits with 1 if an answer strays from the ODE or from the peer's.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np
import peers
from timing import in_turns, machine, one_core, timed, verdict

import opioidsim as osim

YEARS = 10
MILLION = 1_000_000
NATION = 330 * MILLION
SPAR = osim.load("spar")
VARIANTS = {
    "memory (spar-rising-risk)": osim.load("spar-rising-risk"),
    "a clock (spar-early-relapse)": osim.load("spar-early-relapse"),
    "traits (spar-uneven-risk)": osim.load("spar-uneven-risk"),
    "gamma stays": SPAR.with_agents(stay={"P": {"distribution": "gamma", "shape": 3}}),
    "doses and days' supply (spar-dose)": osim.load("spar-dose"),
}


def ours(model: osim.Model, population: int, history: bool | int = True) -> np.ndarray:
    """The final counts, and then the number of events. The histories are dropped, so that runs do not pile up."""
    run = osim.simulate(model, "agents", population=population, until=YEARS, seed=1, workers=1, history=history)
    return np.array([*(counts[0, -1] for counts in run.counts.values()), sum(f[0, -1] for f in run.flows.values())])


def agrees_with_the_ode(counts: np.ndarray, population: int) -> bool:
    """Whether the final counts of spar are within 5 Poisson deviations of the ODE's."""
    expected = osim.simulate(SPAR, population=population, times=[YEARS]).summary()["mean"].to_numpy()
    gap = np.max(np.abs(counts[: len(expected)] - expected) / np.sqrt(expected))
    print(f"  {'agrees' if gap < 5 else 'DIFFERS'} with the ODE ({gap:.1f} SD)", flush=True)
    return bool(gap < 5)


def against_rebop() -> bool:
    print(f"\nspar, N = {MILLION:,}, {YEARS} years, with histories")
    dense, sparse = (peers.rebop(SPAR, MILLION, YEARS, sparse=sparse) for sparse in (False, True))
    works = [functools.partial(ours, model, MILLION) for model in (SPAR, *VARIANTS.values())]
    *agents, first_peer, second_peer = in_turns([*works, lambda: dense(1)[0], lambda: sparse(1)[0]], rounds=15)
    (plain, result), (peer, peer_counts) = agents[0], min(first_peer, second_peer, key=lambda run: run[0])
    print(f"  agents {plain:.3f} s for {result[-1]:,} events; rebop {peer:.3f} s")
    verdict("time over rebop's", plain / peer, "at most 3x", plain <= 3 * peer)
    for label, (seconds, _) in zip(VARIANTS, agents[1:], strict=True):
        verdict(f"{label}, {seconds:.3f} s, over plain", seconds / plain, "at most 2x", seconds <= 2 * plain)
    return all([agrees_with_the_ode(result, MILLION), agrees_with_the_ode(peer_counts, MILLION)])


def cost_of_an_event() -> None:
    print("\nWhole calls, divided by their events; the small run is repeated 100 times, so that both take as long")
    small, large = 100_000, 10 * MILLION

    def events(population: int, history: bool) -> int:
        return sum(ours(SPAR, population, history)[-1] for _ in range(large // population))

    for history in (True, False):
        works = [functools.partial(events, population, history) for population in (small, large)]
        in_small, in_large = (1e9 * seconds / count for seconds, count in in_turns(works, rounds=4))
        label = f"history={history}: {in_large:.0f} ns at {large:,} over {in_small:.0f} ns at {small:,}"
        verdict(label, in_large / in_small, "at most 1.5x", in_large <= 1.5 * in_small)


def measure(population: int, history: bool | int) -> tuple[float, float, np.ndarray]:
    """The seconds of one run, the process's peak memory in bytes, and the run's result."""
    ours(SPAR, 10_000, history)
    began = time.perf_counter()
    result = ours(SPAR, population, history)
    seconds = time.perf_counter() - began
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
        result,
    )


def in_a_fresh_process(population: int, history: bool | int) -> tuple[float, float, np.ndarray]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, population, history).result()


def memory() -> None:
    print("\nPeak memory for each further person, from 1 to 10 million, in fresh processes")
    for history in (False, 10_000, True):
        small, large = (in_a_fresh_process(size, history)[1] for size in (MILLION, 10 * MILLION))
        each = (large - small) / (9 * MILLION)
        target = "" if history is True else f"; target at most 40: {'met' if each <= 40 else 'MISSED'}"
        print(f"  => history={history}: {each:.1f} bytes{target}", flush=True)


def against_eon() -> bool:
    import EoN

    nodes, degree, per_edge = 50_000, 6, 0.5
    print(f"\nSIS on a {degree}-regular graph of {nodes:,}, from a tenth infected, for 10 mean infections")
    graph = nx.random_regular_graph(degree, nodes, seed=1)
    sis = osim.Model(
        compartments={"S": "rest", "I": 0.1},
        transitions={
            "spread": {"from": "S", "to": "I", "rate": f"{per_edge * degree} * I"},
            "recover": {"from": "I", "to": "S", "rate": 1},
        },
    )
    loading, model = timed(lambda: sis.with_network(graph, transitions=["spread"]), patience=0)
    works = [lambda: ours(model, nodes)[1], lambda: EoN.fast_SIS(graph, per_edge, 1, rho=0.1, tmax=YEARS)[2][-1]]
    (seconds, cases), (peer, peer_cases) = in_turns(works, rounds=3)
    print(f"  agents {seconds:.3f} s, after {loading:.2f} s to put the graph in the model; EoN's fast_SIS {peer:.2f} s")
    verdict("speed over EoN's", peer / seconds, "20x", peer >= 20 * seconds)
    gap = abs(cases - peer_cases) / np.sqrt(cases + peer_cases)
    print(f"  {cases:,} cases {'agree' if gap < 5 else 'DIFFER'} with EoN's {peer_cases:,} ({gap:.1f} SD)")
    return bool(gap < 5)


def nation() -> bool:
    seconds, peak, result = in_a_fresh_process(NATION, 10_000)
    print(f"\nspar, N = {NATION:,}, {YEARS} years, with the histories of 10,000")
    print(
        f"  {seconds:.0f} s and {peak / 1e9:.1f} GB for {result[-1]:,} events, {1e9 * seconds / result[-1]:.0f} ns each"
    )
    return agrees_with_the_ode(result, NATION)


def main() -> int:
    parser = argparse.ArgumentParser(description="Time the agents engine on large populations.")
    parser.add_argument("--nation", action="store_true", help="run 330 million people, and nothing else")
    options = parser.parse_args()
    print(machine("opioidsim", "numba", "rebop", "EoN"))
    with one_core():
        in_a_fresh_process(10_000, history=True)  # so that no later process has to compile
        if options.nation:
            return 0 if nation() else 1
        memory()  # first, since on Linux a new process starts with the peak of its parent
        agreements = [against_rebop(), against_eon()]
        cost_of_an_event()
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
