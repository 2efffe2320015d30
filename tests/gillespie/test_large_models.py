"""The methods for large models, against closed forms and master equations that are solved here with SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from support import assert_law, assert_mean, chain, shared, simulate

import opioidsim as osim
from opioidsim.core.errors import RateError
from opioidsim.core.rates import graph
from opioidsim.core.store.methods import changed_methods, method_of
from opioidsim.gillespie.large.nodes import DENSE_SUM
from opioidsim.gillespie.process import Process

EXACT = ["ssa", pytest.param("coupled ssa", marks=pytest.mark.slow)]
ALL = [*EXACT, *(pytest.param(engine, marks=pytest.mark.slow) for engine in ("tau", "coupled tau"))]
slow = pytest.mark.slow


@pytest.fixture
def forced(monkeypatch):
    """Take every model as large."""
    monkeypatch.setattr(graph, "MOST_COMPILED_TRANSITIONS", -1)


def ring(places, people, rate="1", **entries):
    """People who all start in the first place, and step round a ring."""
    names = [f"X{k}" for k in range(places)]
    steps = zip(names, [*names[1:], names[0]], strict=True)
    return osim.Model(
        compartments={name: {"count": people if name == "X0" else 0} for name in names},
        transitions={f"step{name}": {"from": name, "to": following, "rate": rate} for name, following in steps},
        **entries,
    )


def master_equation(start, moves, until):
    """The states and their chances at `until`. `moves(state)` gives pairs of a rate and the next state."""
    states, index, entries = [start], {start: 0}, []
    for state in states:
        for rate, following in moves(state):
            if rate > 0:
                if following not in index:
                    index[following] = len(states)
                    states.append(following)
                entries.append((index[state], index[following], rate))
    generator = np.zeros((len(states), len(states)))
    for row, column, rate in entries:
        generator[row, column] += rate
        generator[row, row] -= rate
    return np.array(states), linalg.expm(generator * until)[0]


def law_of(values, chances):
    totals = np.bincount(values, chances.clip(0))
    return stats.rv_discrete(values=(np.arange(len(totals)), totals / totals.sum()))


def test_the_method_follows_the_number_of_transitions():
    assert [Process(ring(n, 1).network(), np.ones(1), 1).large for n in (170, 171)] == [False, True]


@pytest.mark.parametrize("engine", ALL)
@pytest.mark.parametrize("people", [30, 20_000])
def test_steps_round_a_ring_are_poisson(engine, people):
    run = simulate(ring(250, people), engine, until=3, points=2, replicates=400)
    for place in (0, 3, 6):
        assert_law(run[f"X{place}"][:, -1], stats.binom(people, stats.poisson.pmf(place, 3)))


@pytest.mark.parametrize("engine", ALL)
def test_a_long_table_and_a_forcing(engine):
    times = np.linspace(0, 3, 10_000, endpoint=False)
    values = np.where(np.arange(10_000) % 7 == 0, 4.0, 0.5)
    table = {"pace": {"times": times.tolist(), "values": values.tolist()}}
    model = ring(210, 400, "pace * (1 + 0.9 * cos(3 * t))", parameters=table)
    edges = np.append(times, 3)
    steps = values @ np.diff(edges + 0.3 * np.sin(3 * edges))
    run = simulate(model, engine, until=3, points=2, replicates=12)
    chances = stats.poisson.pmf(np.arange(7), steps)
    assert_mean(np.transpose([run[f"X{k}"][:, -1] for k in range(7)]), 400 * chances, 400 * chances * (1 - chances))


@slow
@pytest.mark.parametrize("engine", ALL)
def test_interventions_outputs_and_resuming(engine):
    model = ring(
        210,
        500,
        interventions={"ahead": {"at": [0.5], "from": "X0", "to": "X100", "share": 0.4}},
        outputs={"waiting": {"per_time": {"X0": 1}, "discount": 0.5}},
    )
    first = simulate(model, engine, until=1, points=2, replicates=400)
    run = simulate(model, engine, resume=first, until=2, points=2, seed=2)
    assert_law(run["X0"][:, -1], stats.binom(500, 0.6 * math.exp(-2)))
    assert_law(run["X101"][:, -1], stats.binom(500, 0.4 * math.exp(-0.5) * stats.poisson.pmf(1, 1.5)))
    assert_mean(first.output("waiting")[:, -1], 500 / 1.5 * (1 - 0.4 * math.exp(-0.75) - 0.6 * math.exp(-1.5)))


@pytest.mark.parametrize("engine", ALL)
def test_a_total_that_every_rate_reads_gives_a_yule_process(engine):
    places = 240
    names = [f"X{k}" for k in range(places)]
    model = osim.Model(
        compartments={name: {"count": 3 if name == "X0" else 0} for name in names},
        parameters={"everyone": " + ".join(f"({' + '.join(names[k : k + 20])})" for k in range(0, places, 20))},
        transitions={f"birth{name}": {"to": name, "rate": f"everyone / {places}"} for name in names},
    )
    run = simulate(model, engine, until=3, points=2, replicates=400)
    assert_law(sum(run[name][:, -1] for name in names), stats.nbinom(3, math.exp(-3), loc=3))


@pytest.mark.parametrize("engine", ALL)
@pytest.mark.parametrize("people", [1, 5_000])
def test_dense_sums_give_the_mean_of_a_linear_network(forced, engine, people):
    places = 12
    weights = np.random.default_rng(0).random((places, places)).round(2) ** 4 / 2
    start = people * (np.arange(places) % 4 == 0)
    sums = [" + ".join(f"{weight} * X{k}" for k, weight in enumerate(row)) for row in weights]
    births = [(f"birth{k}", None, f"X{k}", sums[k]) for k in range(places)]
    deaths = [(f"death{k}", f"X{k}", None, 1) for k in range(places)]
    model = chain(*births, *deaths, **{f"X{k}": int(start[k]) for k in range(places)})
    nodes, _ = Process(model.network(), np.ones(1), 1).graph
    assert sum(node.operation == DENSE_SUM for node in nodes) == places
    run = simulate(model, engine, until=1.5, points=2, replicates=4_000 if people == 1 else 100)
    expected = linalg.expm(1.5 * (weights - np.eye(places))) @ start
    assert_mean(np.transpose([run[f"X{k}"][:, -1] for k in range(places)]), expected)


@pytest.mark.parametrize("engine", EXACT)
def test_an_epidemic_with_mixing_follows_its_master_equation(forced, engine):
    towns, mixing = "abc", np.array([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.4, 0.1, 0.5]])
    model = osim.Model(
        population=15,
        groups={"town": list(towns)},
        mixing={"town": mixing.tolist()},
        compartments={"S": "rest", "I": {"initial": {"a": 0.4, "b": 0, "c": 0}}},
        transitions={
            "spread": {"from": "S", "to": "I", "rate": "3 * I"},
            "again": {"from": "S", "to": "I", "rate": "I * I"},
            "recover": {"from": "I", "to": "S", "rate": 1},
        },
    )

    def moves(state):
        for town, (step, contacts) in enumerate(zip(np.eye(3, dtype=int), mixing @ state / 5, strict=True)):
            yield (3 + contacts) * contacts * (5 - state[town]), tuple(state + step)
            yield state[town], tuple(state - step)

    states, chances = master_equation((2, 0, 0), moves, 1.5)
    run = simulate(model, engine, until=1.5, points=2, replicates=20_000)
    assert_law(run["I"][:, -1], law_of(states.sum(axis=1), chances))
    assert_law(run["I[c]"][:, -1], law_of(states[:, 2], chances))


# Hazards of moving from A to B, with 20 people in all. Each has bounds that are loose, infinite or partly negative.
AWKWARD = {
    "1e6 if B * N < 7 else 0": lambda a, b: 1e6 * (b < 7),
    "1 / (B * N - 4.5) ** 2": lambda a, b: 1 / (b - 4.5) ** 2,
    "min(3, 2 / (B * N))": lambda a, b: min(3, 2 / b) if b else 3,
    "2 / (A * N)": lambda a, b: 2 / a,
    "1 + 40 * (A * A - 2 * A * B + B * B)": lambda a, b: 1 + (a - b) ** 2 / 10,
    "sqrt(A * N - 8.5) if A * N > 8.5 else 0": lambda a, b: math.sqrt(max(a - 8.5, 0)),
    "exp(30 * (A - 0.6))": lambda a, b: math.exp(30 * (a / 20 - 0.6)),
    "1 + floor(B * N / 3) + abs(sin(20 * A))": lambda a, b: 1 + b // 3 + abs(math.sin(a)),
}


@slow
@pytest.mark.parametrize("engine", ["ssa", "coupled ssa"])
@pytest.mark.parametrize("rate", AWKWARD)
def test_awkward_rates_follow_their_master_equation(forced, engine, rate):
    def moves(state):
        a, b = state
        return [(a and a * AWKWARD[rate](a, b), (a - 1, b + 1)), (b, (a + 1, b - 1))]

    states, chances = master_equation((20, 0), moves, 2)
    run = simulate(chain(("on", "A", "B", rate), ("back", "B", "A", 1), A=20, B=0), engine, until=2, replicates=4_000)
    if rate.startswith("1e6"):
        assert_mean(run.flows["back"][:, -1], 14, 14)
    else:
        assert_law(run["B"][:, -1], law_of(states[:, 1], chances))


@slow
@pytest.mark.parametrize("engine", ["ssa", "coupled ssa"])
def test_a_threshold_that_moves_with_time(forced, engine):
    model = chain(("on", "A", "B", "max(0, 3 * t - B * N)"), A=6, B=0)

    def change(t, chances):
        b = np.arange(7)
        flow = np.maximum(0, 3 * t - b) * (6 - b) * chances
        return np.roll(flow, 1) - flow

    chances = integrate.solve_ivp(change, (0, 1), np.eye(7)[0], rtol=1e-9, atol=1e-12).y[:, -1]
    assert_law(simulate(model, engine, until=1, points=2, replicates=10_000)["B"][:, -1], law_of(np.arange(7), chances))


@slow
@pytest.mark.parametrize("engine", ["tau", "coupled tau"])
def test_no_leap_passes_the_beds_of_any_town(engine):
    towns = range(110)
    admissions = [(f"admit{k}", f"A{k}", f"T{k}", f"3 if T{k} * N < {5_000 + k} else 0") for k in towns]
    departures = [(f"leave{k}", f"A{k}", None, 1) for k in towns]
    start = {f"A{k}": 10**6 for k in towns} | {f"T{k}": 0 for k in towns}
    run = simulate(chain(*admissions, *departures, **start), engine, until=1, points=2, replicates=2)
    assert all((run[f"T{k}"][:, -1] == 5_000 + k).all() for k in towns)


@slow
@pytest.mark.parametrize("engine", ["tau", "coupled tau"])
def test_leaps_keep_the_variance_of_a_fast_equilibrium(engine):
    pairs = range(101)
    rates = [20 if k == 7 else 1 for k in pairs]
    moves = [(f"{a}{b}{k}", f"{a}{k}", f"{b}{k}", rates[k]) for k in pairs for a, b in ("AB", "BA")]
    model = chain(*moves, **{f"{key}{k}": 10**9 for k in pairs for key in "AB"})
    run = simulate(model, engine, until=0.1, points=2, replicates=300)
    assert_mean((run["A7"][:, -1] - 1e9) ** 2, 5e8, 2 * 5e8**2)


@pytest.mark.parametrize("engine", ALL)
@pytest.mark.parametrize("rate", ["7.5 - B * N", pytest.param("sqrt(7.5 - B * N)", marks=slow), "1 / (8 - B * N)"])
def test_an_invalid_rate_is_named(forced, engine, rate):
    model = chain(("steady", "A", "B", 1), ("faulty", "C", "A", f"1e-9 * ({rate})"), A=16, B=0, C=16)
    with pytest.raises(RateError, match="the rate of 'faulty' is"):
        simulate(model, engine, until=20, replicates=1)


@pytest.mark.parametrize("engine", EXACT)
def test_a_path_does_not_depend_on_the_grid_or_on_other_replicates(engine):
    model = ring(210, 300, "(1 + X1 * X2 * 30) * (1 + 0.9 * cos(3 * t))")
    coarse = simulate(model, engine, until=4, points=2, replicates=6, workers=1)
    fine = simulate(model, engine, until=4, points=401, replicates=6, workers=3)
    assert all((coarse.flows[name][:, -1] == fine.flows[name][:, -1]).all() for name in coarse.flows)
    assert len(set(coarse.flows["stepX3"][:, -1])) > 1


@slow
def test_coupled_runs_stay_close():
    slower, faster = (simulate(ring(210, 400, rate), "coupled ssa", until=2, replicates=100) for rate in (1, 1.01))
    firings = [sum(flow[:, -1] for flow in run.flows.values()) for run in (slower, faster)]
    assert_mean(firings[1] - firings[0], 8)
    assert np.var(firings[1] - firings[0]) < 0.05 * 2 * 800  # independent runs would give 2 * 800


@slow
@pytest.mark.parametrize("engine", ["ssa", "coupled ssa"])
@pytest.mark.parametrize("case", [19, 28, 30, 33])  # a rule, an event in time, dimerisation, and an event on a count
def test_cases_of_the_discrete_stochastic_model_test_suite(forced, engine, case):
    stem = shared("dsmts") / f"{case:05d}" / f"{case:05d}"
    exact = pd.read_csv(f"{stem}-results.csv")
    run = simulate(osim.load(f"{stem}-sbml-l3v1.xml"), engine, times=exact.iloc[:, 0], replicates=4_000)
    for key in (column.removesuffix("-mean") for column in exact if column.endswith("-mean")):
        assert_mean(run[key], exact[f"{key}-mean"].to_numpy(), exact[f"{key}-sd"].to_numpy() ** 2)


def test_the_graph_holds_each_part_once():
    kinetics = Process(ring(3, 5, "X0 + (1 + X1) * (1 + X2)").network(), np.ones(1), 1).kinetics
    merged = graph.make_graph(kinetics.exprs)
    contents = [(merged.operations[i], merged.values[i], *merged.arguments_of(i)) for i in range(len(merged))]
    assert len(set(contents)) == len(contents) and len(merged.nodes_of("count")) == 3
    assert all(merged.levels[i] > merged.levels[merged.arguments_of(i)].max(initial=-1) for i in range(len(merged)))


def test_only_a_large_model_is_told_that_its_method_has_changed():
    earlier = {"methods": {"ssa": "direct method, 2", "tau": "weak trapezoidal leaps, 2"}}
    assert changed_methods(earlier, ["ssa", "tau"], [ring(170, 1)]) == ""
    text = changed_methods(earlier, ["ssa", "tau"], [ring(171, 1)])
    assert "ssa now samples a model of more than 170 transitions by rejection" in text and "tau now" in text
    assert changed_methods({"methods": {"ssa": method_of("ssa")}}, ["ssa"], [ring(171, 1)]) == ""
