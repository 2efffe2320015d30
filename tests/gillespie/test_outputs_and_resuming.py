"""A model's outputs, and resumed runs, in the count process."""

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, chain, simulate

ENGINES = ["ssa", "numpy", "tau", "coupled ssa", "coupled tau"]


def decay(people, discount=0.3):
    outputs = {
        "years": {"per_time": {"A": 1}, "discount": discount},
        "quits": {"per_event": {"quit": 1}, "discount": discount},
    }
    return chain(("quit", "A", "R", 0.5), A=people, R=0).with_entries(outputs=outputs)


def discounted_stay(rate, discount, until):
    """The mean and the variance of (1 - exp(-discount * min(T, until))) / discount, for an exponential time T."""

    def moment(power):
        total = rate + power * discount
        return (rate + power * discount * np.exp(-total * until)) / total

    return (1 - moment(1)) / discount, (moment(2) - moment(1) ** 2) / discount**2


@pytest.mark.parametrize("engine", ENGINES)
def test_the_mean_and_the_variance_of_discounted_person_time(engine):
    run = simulate(decay(200), engine, times=[4], replicates=4_000)
    mean, variance = (200 * value for value in discounted_stay(0.5, 0.3, 4))
    years = run.output("years")[:, 0]
    assert_mean(years, mean, variance=variance)
    assert_mean((years - mean) ** 2, variance)
    assert_mean(run.output("quits")[:, 0], 0.5 * mean)


@pytest.mark.parametrize("engine", ["tau", "coupled tau"])
@pytest.mark.parametrize("points", [2, 1_000])
def test_leaps_keep_outputs_within_a_thousandth_on_any_grid(engine, points):
    run = simulate(decay(10**11), engine, times=np.linspace(0, 4, points), replicates=2)
    mean = 10**11 * discounted_stay(0.5, 0.3, 4)[0]
    np.testing.assert_allclose(run.output("years")[:, -1], mean, rtol=1e-3)
    np.testing.assert_allclose(run.output("quits")[:, -1], 0.5 * mean, rtol=1e-3)


def test_one_long_leap_gives_outputs_their_mean_and_variance():
    """Nothing limits a leap over a transition that moves nobody. Campbell's theorem gives the moments."""
    outputs = {"cost": {"per_event": {"nonfatal": 1}, "discount": 0.1}}
    model = chain(("nonfatal", "A", "A", 0.1), A=10**9).with_entries(outputs=outputs)
    run = simulate(model, "tau", times=[10], replicates=20_000)
    assert_law(run.flows["nonfatal"][:, 0], stats.poisson(10**9))
    mean, variance = 1e8 * -np.expm1(-1) / 0.1, 1e8 * -np.expm1(-2) / 0.2
    assert_mean(run.output("cost")[:, 0], mean, variance=variance)
    assert_mean((run.output("cost")[:, 0] - mean) ** 2, variance)


@pytest.mark.parametrize("engine", ["ssa", "coupled ssa"])
def test_exact_outputs_do_not_depend_on_the_grid(engine):
    coarse, fine = (simulate(decay(200), engine, times=np.linspace(0, 4, n), replicates=20) for n in (2, 1_000))
    np.testing.assert_allclose(coarse.output("years")[:, -1], fine.output("years")[:, -1], rtol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_outputs_change_no_path(engine):
    plain = chain(("quit", "A", "R", 0.5), A=900, R=0)
    first, second = (simulate(model, engine, times=[1, 4], replicates=20) for model in (plain, decay(900)))
    assert (first["A"] == second["A"]).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_resumed_run_has_the_law_of_an_unbroken_one(engine):
    """Each person is still in A with a chance that the rates and the campaigns give."""
    model = chain(("quit", "A", "R", "0.5 if t < 1 else 0.1 * t"), A=200, R=0).with_entries(
        interventions={"go": {"at": [2, 3], "from": "A", "to": "R", "share": 0.2}},
        outputs={"years": {"per_time": {"A": 1, "R": 1}, "discount": 0.1}},
    )
    before = simulate(model, engine, times=[2], replicates=3_000)
    after = simulate(model, engine, resume=before, times=[2, 4])
    assert (after["A"][:, 0] == before["A"][:, 0]).all()
    assert (after["A"][:, 1] <= before["A"][:, 0]).all()
    assert (after.flows["quit"] + after.flows["go"] == after["R"]).all()
    assert_law(after["A"][:, 1], stats.binom(200, 0.64 * np.exp(-0.5 - 0.75)))
    np.testing.assert_allclose(after.output("years")[:, 1], 200 * -np.expm1(-0.4) / 0.1)
