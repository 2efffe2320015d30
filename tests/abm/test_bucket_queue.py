"""The queue gives events in order, whatever their scale. NumPy's sort and closed forms are the references."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_continuous_law, assert_law, chain, simulate

import opioidsim as osim

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody")


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    people=st.sampled_from([1, 2, 31, 32, 33, 500, 5_000]),
    sigma=st.sampled_from([0, 1e-14, 1e-6, 0.5, 5]),
    scale=st.sampled_from([1e-200, 1e-9, 1, 1e9, 1e200]),
    seed=st.integers(0, 2**32),
)
def test_people_leave_in_the_order_of_their_thresholds_at_the_times_that_those_give(people, sigma, scale, seed):
    traits = {"risk": {"distribution": "lognormal", "sigma": sigma, "mean": scale}}
    model = chain(
        ("go", "A", "B", 1, "k * risk"), parameters={"k": 1 / scale}, agents={"traits": traits}, A=people, B=0
    )
    town = osim.Community(model, until=1, rng=seed)
    town.advance(1e-300)
    thresholds = town.arrays.world.personal_events["threshold"][:people, 0].copy()
    town.advance(1e30)
    events = town.histories.events
    assert events["person"].tolist() == np.argsort(thresholds).tolist()
    assert events["time"].to_numpy() == pytest.approx(np.sort(thresholds) * scale, rel=1e-9)


def test_a_crowd_with_one_and_the_same_threshold_all_leave_on_time():
    """A fixed step would put everyone into P at once. So does a rate too high for time to pass."""
    moves = [("start", "S", "P", "1e300 * (t > 1)"), ("finish", "P", "R", 0.5)]
    run = simulate(chain(*moves, agents={"stay": {"P": "fixed"}}, S=5_000, P=0, R=0), "agents", times=[2.999, 3.001])
    assert run["R"][0].tolist() == [0, 5_000]


def test_a_crowd_can_arrive_where_a_few_were_waiting_for_long():
    moves = [("rush", "S", "P", "1e4 * (t > 2)"), ("finish", "P", "R", 0.5)]
    stays = simulate(chain(*moves, S=30_000, P=5, R=0), "agents", until=80).stays.query("compartment == 'P'")
    assert_continuous_law(stays["end"] - stays["start"], stats.expon(scale=2).cdf)


def test_events_past_the_horizon_fire_when_the_rate_rises():
    """At first the rate is so low that next to nobody is in the queue."""
    model = chain(("go", "A", "B", "1e-12 * 1000 ** floor(t)"), A=3_000, B=0)
    history = simulate(model, "agents", until=6).history
    assert len(history) == 3_000 and history["time"].is_monotonic_increasing
    integral = np.append(0, np.cumsum(1e-12 * 1000.0 ** np.arange(6)))
    assert_continuous_law(history["time"], lambda t: -np.expm1(-np.interp(t, np.arange(7), integral)))


@pytest.mark.parametrize("coupled", [False, True])
def test_cancelled_events_never_fire_and_do_not_pile_up(coupled):
    """People leave A some 250 times each, and each time their event for `rare` is cancelled."""
    moves = [("out", "A", "B", 500), ("back", "B", "A", 500), ("rare", "A", "C", 1, "2 * (entries(A) > 0)")]
    model = chain(*moves, A=20, B=0, C=0)
    generator = np.array([[-502.0, 500], [500, -500]])
    values, vectors = np.linalg.eigh(generator)
    survival = (vectors * np.exp(values) @ vectors.T)[0].sum()
    run = simulate(model, "agents", times=[1], replicates=200, history=False, coupled=coupled)
    assert_law(run["C"][:, 0], stats.binom(20, 1 - survival))
    town = osim.Community(model, until=1, history=False, rng=1, coupled=coupled)
    town.advance(1)
    assert town.arrays.world.channels["stored"].sum() < 500 < town.flows["out"]


def test_a_rate_of_minus_zero_moves_nobody():
    model = chain(("go", "A", "B", "(B - 0.5) * (B > 0.5)"), ("other", "C", "D", 1), A=10, B=0, C=10, D=0)
    run = simulate(model, "agents", times=[50])
    assert (run["A"][0, 0], run["D"][0, 0]) == (10, 10)


def test_a_huge_rate_out_of_an_empty_compartment_does_no_harm():
    model = chain(("come", "A", "B", 0.01), ("go", "B", "C", 1e307), A=300, B=0, C=0)
    town = osim.Community(model, rng=1)
    town.advance(5_000)
    assert town.histories.events["transition"].tolist() == ["come", "go"] * 300
