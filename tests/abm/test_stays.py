import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from support import assert_continuous_law, assert_law, assert_mean, chain, simulate

import opioidsim as osim

# Each with a mean of 0.5.
LAWS = [
    ({"distribution": "gamma", "shape": 3}, stats.gamma(3, scale=0.5 / 3)),
    ({"distribution": "lognormal", "sigma": 0.6}, stats.lognorm(0.6, scale=0.5 * math.exp(-0.18))),
    ({"distribution": "weibull", "shape": 1.7}, stats.weibull_min(1.7, scale=0.5 / math.gamma(1 + 1 / 1.7))),
    ({"distribution": "gamma", "shape": 1}, stats.expon(scale=0.5)),
    ({"distribution": "weibull", "shape": 1}, stats.expon(scale=0.5)),
]


def course(stay, finish=1.5, **starts):
    moves = [("start", "S", "P", 1), ("finish", "P", "R", finish), ("addict", "P", "A", 0.5)]
    return chain(*moves, agents={"stay": {"P": stay}}, **{"S": 5_000, "P": 5_000, "R": 0, "A": 0} | starts)


def lengths(model, **options):
    """The lengths of whole stays in P, and what was left of those in progress at the start."""
    stays = simulate(model, "agents", until=40, **options).stays.query("compartment == 'P'")
    length = stays["end"] - stays["start"]
    return length[~stays["began_before"]], length[stays["began_before"]]


@pytest.mark.parametrize(("stay", "law"), LAWS)
def test_a_stay_has_its_shape_and_starters_are_part_way_through(stay, law):
    whole, remaining = lengths(course(stay))
    assert_continuous_law(whole, law.cdf)
    grid = np.linspace(0, 20, 100_001)
    assert_continuous_law(
        remaining, lambda t: np.interp(t, grid, cumulative_trapezoid(law.sf(grid), grid, initial=0) / 0.5)
    )


def test_a_fixed_stay_keeps_the_mean_and_the_chances_of_each_way_out():
    whole, remaining = lengths(course("fixed"))
    assert whole.to_numpy() == pytest.approx(0.5, rel=1e-9)
    assert_continuous_law(remaining, stats.uniform(0, 0.5).cdf)
    assert_mean(simulate(course("fixed"), "agents", times=[40])["A"][:, 0], 2_500, variance=10_000 * 0.25 * 0.75)


def test_a_stay_follows_a_step_in_its_rate():
    stays = simulate(course("fixed", "1.5 if t < 1 else 4.5", P=0), "agents", until=40).stays.query(
        "compartment == 'P'"
    )
    hazard = [2 * np.minimum(stays[key], 1) + 5 * np.maximum(stays[key] - 1, 0) for key in ("start", "end")]
    assert (hazard[1] - hazard[0]).to_numpy() == pytest.approx(1, rel=1e-9)


def test_gamma_stays_are_the_erlang_chain():
    """S, three stages of P, and A. People who start in P are spread evenly over its stages."""
    generator = np.array(
        [[-1, 1, 0, 0, 0], [0, -6, 6, 0, 0], [0, 0, -6, 6, 0], [4.5, 0, 0, -6, 1.5], [0.2, 0, 0, 0, -0.2]]
    )
    moves = [("start", "S", "P", 1), ("finish", "P", "S", 1.5), ("addict", "P", "A", 0.5), ("recover", "A", "S", 0.2)]
    model = chain(*moves, agents={"stay": {"P": {"distribution": "gamma", "shape": 3}}}, S=0, P=200, A=0)
    times = [0.2, 0.5, 1, 3]
    run = simulate(model, "agents", times=times, replicates=400)
    chances = np.array([np.array([0, 1, 1, 1, 0]) / 3 @ expm(generator * t) for t in times])
    for k in range(len(times)):
        assert_law(run["P"][:, k], stats.binom(200, chances[k, 1:4].sum()))
        assert_law(run["A"][:, k], stats.binom(200, chances[k, 4]))


def test_every_prescription_in_the_illustration_lasts_18_days():
    prescriptions = simulate("four-opioids-fixed", "agents", until=1).prescriptions.query("not began_before").dropna()
    assert set(np.round(365.25 * (prescriptions["end"] - prescriptions["start"]))) == {18}


def test_a_stay_that_cannot_be_exact_is_refused():
    with pytest.raises(osim.ModelError, match="agents.stay.P: a rate out of P changes smoothly"):
        simulate(course("fixed", "1 + t"), "agents")
    with pytest.raises(osim.ModelError, match="agents.stay.P: gamma needs shape"):
        course("gamma")


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.5, 0.1])
def test_a_fixed_step_has_the_bias_of_its_markov_chain(step):
    model = chain(("go", "A", "B", 2), ("back", "B", "A", 1, "entries(B) > 0"), A=300, B=0)
    go, back = 1 - math.exp(-2 * step), 1 - math.exp(-step)
    chance = np.linalg.matrix_power([[1 - go, go], [back, 1 - back]], round(1 / step))[0, 1]
    run = simulate(model, "agents", times=[step * 0.99, 1], time_step=step, replicates=400)
    assert (run["B"][:, 0] == 0).all()
    assert_law(run["B"][:, 1], stats.binom(300, chance))
    assert np.allclose(run.history["time"] / step, np.round(run.history["time"] / step))
    assert not run.history.duplicated(["replicate", "person", "time"]).any()


def test_a_fixed_step_rounds_a_stay_up_and_reads_rates_at_its_start():
    assert lengths(course("fixed"), time_step=0.2)[0].to_numpy() == pytest.approx(0.6)
    arrivals = chain(("come", None, "A", "10 * t"), A=0, population=1)
    assert_law(simulate(arrivals, "agents", times=[2], time_step=1, replicates=500)["A"][:, 0], stats.poisson(10))


def test_a_new_seed_redraws_a_stay_that_is_declared_exponential():
    model = chain(("finish", "P", "R", 1), agents={"stay": {"P": "exponential"}}, P=100, R=0)
    left = []
    for seed in range(300):
        town = osim.Community(model, rng=1, history=False)
        town.reset_rng(seed)
        town.advance(1)
        left.append(town.counts["P"])
    assert_law(left, stats.binom(100, math.exp(-1)))
