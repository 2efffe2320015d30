"""Agents in models of many towns, whose rates are read as data and thinned, against closed forms."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from support import assert_continuous_law, assert_law, assert_mean, simulate

import opioidsim as osim
from opioidsim.abm.engine import Agents
from opioidsim.abm.sellke.large.arrays import is_large
from opioidsim.core.workload import Workload

pytestmark = pytest.mark.filterwarnings("ignore::opioidsim.OpioidsimWarning")


def move(source, target, rate, **more):
    return {"from": source, "to": target, "rate": rate, **more}


def towns(count=130):
    return {"town": [f"t{k}" for k in range(count)]}


def large(**entries):
    model = osim.Model(groups=towns(), **entries)
    assert is_large(model)
    return model


def linked(base="spar", count=20):
    mixing = np.full((count, count), 0.1 / count) + 0.9 * np.eye(count)
    return osim.load(base).with_entries(groups=towns(count), mixing={"town": mixing.tolist()})


def by_town(run, name):
    return np.concatenate([run[f"{name}[{town}]"][:, -1] for town in run.model.groups["town"]])


@pytest.mark.parametrize("engine", ["agents", pytest.param("coupled agents", marks=pytest.mark.slow)])
def test_each_town_follows_the_master_equation(engine):
    model = large(
        compartments={"S": "rest", "A": 0.1},
        transitions={"spread": move("S", "A", "2 * 130 * A[town]"), "recover": move("A", "S", 1)},
    )
    run = simulate(model, engine, population=130 * 20, times=[3], replicates=20, history=False)
    cases = np.arange(21)
    generator = np.diag((2 * cases / 20 * (20 - cases))[:-1], 1) + np.diag(cases[1:], -1)
    chances = linalg.expm(3 * (generator - np.diag(generator.sum(axis=1))))[2]
    assert_law(by_town(run, "A"), stats.rv_discrete(values=(cases, chances / chances.sum())))


FORMULAS = {
    "exp(-B) + sqrt(B) + abs(B - 0.3)": lambda b, t: np.exp(-b) + np.sqrt(b) + abs(b - 0.3),
    "(2 + sin(9 * B) * cos(B)) / (1 + B ** 1.5)": lambda b, t: (2 + np.sin(9 * b) * np.cos(b)) / (1 + b**1.5),
    "min(3 * B, 1) + max(B, 0.4)": lambda b, t: min(3 * b, 1) + max(b, 0.4),
    "floor(9 * B) - log(B)": lambda b, t: np.floor(9 * b) - np.log(b),
    "2 if (B > 0.4 and B <= 0.6) or not B >= 0.3 else B": lambda b, t: 2 if 0.4 < b <= 0.6 or b < 0.3 else b,
    "(B < 0.5) + 2 * (B == 0.25) + (B != 0.5) / 2": lambda b, t: (b < 0.5) + 2 * (b == 0.25) + (b != 0.5) / 2,
    "(1 + sin(5 * t)) * B + (t > 0.4)": lambda b, t: (1 + np.sin(5 * t)) * b + (t > 0.4),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_operation_within_the_ranges_of_the_counts(formula):
    """B moves within its range at t = 0.2, and out of it at t = 0.5."""
    model = large(
        compartments={"S": "rest", "A": 0.0, "B": 0.5, "C": 0.0},
        transitions={"addict": move("S", "A", formula)},
        interventions={
            "few": {"at": [0.2], "from": "B", "to": "C", "count": 130},
            "many": {"at": [0.5], "from": "B", "to": "C", "count": 6_370},
        },
    )
    run = simulate(model, "agents", population=26_000, times=[0.2, 0.5, 0.7], replicates=4, history=False)
    legs = [(0.5, 0, 0.2), (0.495, 0.2, 0.5), (0.25, 0.5, 0.7)]
    exposure = [integrate.quad(lambda t, b=b: FORMULAS[formula](b, t), start, end)[0] for b, start, end in legs]
    left = np.exp(-np.cumsum(exposure))
    assert_mean(run["S"], 13_000 * left, 13_000 * left * (1 - left))


def test_a_rate_that_is_undefined_for_nobody():
    model = large(compartments={"A": "rest", "R": 0.0}, transitions={"treat": move("A", "R", "1 / (A[town] * N)")})
    run = simulate(model, "agents", population=130 * 5, times=[3], replicates=5)
    treated = stats.poisson(3).pmf(np.arange(5))
    assert_law(by_town(run, "R"), stats.rv_discrete(values=(np.arange(6), [*treated, 1 - treated.sum()])))


@pytest.mark.parametrize("rate", ["A - 0.5", "sqrt(A - 0.5)"])
def test_a_rate_that_becomes_invalid_is_refused(rate):
    model = large(
        compartments={"A": "rest", "R": 0.0}, transitions={"treat": move("A", "R", rate), "go": move("A", "R", 1)}
    )
    with pytest.raises(osim.RateError, match=r"the rate of 'treat\[t\d+\]' is (-|nan)"):
        simulate(model, "agents", population=1_300, until=3)


@pytest.mark.slow
def test_personal_hazards_and_a_stay_whose_pace_follows_a_count():
    model = large(
        compartments={"S": "rest", "P": 0.0, "R": 0.0},
        transitions={
            "start": move("S", "P", 1, agent_rate="2 * since_entry * (S + P + R)"),
            "finish": move("P", "R", "1 + S"),
            "move": move("*", "*[t0]", 1),
        },
        agents={"stay": {"P": "fixed"}},
    )
    run = simulate(model, "agents", population=1_300, until=9)
    stays = run.stays.query("compartment == 'P'")
    assert_continuous_law(stays["start"], stats.weibull_min(2).cdf)
    times = np.sort([0, 9, *stays["start"]])
    clock = (times, np.append(0, np.cumsum((2 - np.arange(1_301) / 1_300) * np.diff(times))))
    np.testing.assert_allclose(np.interp(stays["end"], *clock) - np.interp(stays["start"], *clock), 1)


def test_a_fixed_step():
    model = large(compartments={"S": "rest", "A": 0.0, "B": 0.5}, transitions={"addict": move("S", "A", "2 * B * t")})
    run = simulate(model, "agents", population=130 * 40, times=[1.5], time_step=0.5, replicates=5)
    assert_law(by_town(run, "A"), stats.binom(20, 1 - np.exp(-0.5 * (0 + 0.5 + 1))))


@pytest.mark.slow
def test_steps_and_copies_change_no_path():
    whole, stepped = (osim.Community(linked(), population=20_000, until=4, rng=1) for _ in range(2))
    whole.advance(4)
    stepped.run_until(2)
    for town in (pickle.loads(pickle.dumps(stepped)), copy.deepcopy(stepped), stepped):
        town.run_model()
        pd.testing.assert_frame_equal(town.histories.events, whole.histories.events)


def test_a_new_seed_draws_thresholds_from_the_present():
    town = osim.Community(large(compartments={"S": "rest", "A": 0.0}, transitions={"addict": move("S", "A", 1)}), rng=1)
    town.advance(0.05)
    town.reset_rng(2)
    town.advance(40)
    assert_continuous_law(town.histories.events["time"], stats.expon().cdf)


def test_the_estimate_of_cost_grows_with_the_model():
    def seconds(model):
        return Agents().seconds(model, Workload(np.array([1e7]), np.ones(1), 1e5, 1.0, 0.0, 10.0))

    assert seconds(osim.load("spar")) < seconds(linked()) < seconds(linked(count=100))


def test_personal_factors_that_are_too_large_to_compile_are_refused():
    model = linked(count=50).with_entries(
        mixing={"town": np.random.default_rng(1).dirichlet(np.ones(50), 50)},  # rows with nothing in common
        transitions={"black_market": move("S", "A", "A", agent_rate="A + entries(P)")},
    )
    with pytest.raises(osim.LimitError, match="black_market.*product"):
        simulate(model, "agents")
