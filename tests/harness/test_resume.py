"""Resuming a run, and interventions on the engines that only fill in `replicate`, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import assert_law, chain

import opioidsim as osim

DECAY = chain(("go", "A", "R", "k"), parameters={"k": 0.2}, A=60, R=0)
CAMPAIGN = {"campaign": {"at": 1, "from": "A", "to": "R", "share": 0.5}}


class Exact(osim.Engine):
    """Knows the law of `DECAY`, and asks the network for the rate half way, which is exact for a straight line."""

    def replicate(self, network, start, times, rng):
        path, left, now = [], start[0], 0.0
        for time in times:
            left = rng.binomial(left, np.exp(-network.rates((now + time) / 2, start)[0] * (time - now)))
            path.append([left, start.sum() - left])
            now = time
        return path


def test_a_users_engine_runs_an_intervention_on_the_right_clock():
    model = DECAY.with_parameters(k="0.2 * t").with_entries(interventions=CAMPAIGN)
    run = osim.simulate(model, Exact(), times=[0, 1, 3], replicates=2_000, seed=1)
    assert_law(run["A"][:, 1], stats.binom(60, 0.5 * np.exp(-0.1)))
    assert_law(run["A"][:, 2], stats.binom(60, 0.5 * np.exp(-0.9)))


def test_a_count_is_drawn_from_all_groups_together():
    campaign = {"campaign": {"at": 0, "from": "A", "to": "R", "count": 20}}
    model = DECAY.with_parameters(k=0).with_entries(groups={"age": {"a": 15, "b": 45}}, interventions=campaign)
    run = osim.simulate(model, "textbook-ssa", points=2, replicates=1_500, seed=1, workers=1)
    assert (run["R"] == 20).all() and (run.flow("campaign") == 20).all()
    assert_law(run["R[a]"][:, 0], stats.hypergeom(60, 15, 20))


@pytest.mark.parametrize("engine", ["textbook-ssa", "ssa", "tau", "agents"])
def test_a_run_goes_on_with_other_rates_and_new_random_numbers(engine):
    first = osim.simulate(DECAY, engine, until=2, points=2, replicates=600, seed=1, workers=1)
    second = osim.simulate(DECAY.with_parameters(k=0.1), engine, resume=first, until=6, points=3, seed=1, workers=1)
    assert second.times.tolist() == [2, 4, 6] and (second["A"][:, 0] == first["A"][:, -1]).all()
    assert (second.flow("go") == 60 - second["A"]).all()
    assert_law(second["A"][:, -1], stats.binom(60, np.exp(-0.8)))  # the same numbers again would widen it


@pytest.mark.parametrize("known_before", [False, True])
def test_an_intervention_at_the_seam_happens_once(known_before):
    model = DECAY.with_entries(interventions=CAMPAIGN, outputs={"years": {"per_time": {"A": 1}}})
    first = osim.simulate(model if known_before else model.with_entries(interventions={"campaign": None}), until=1)
    second = osim.simulate(model, resume=first, until=2)
    assert second["A"][0, -1] == pytest.approx(30 * np.exp(-0.4))
    assert second.output("years")[0, -1] == pytest.approx(300 * (1 - np.exp(-0.2)) * (1 + 0.5 * np.exp(-0.2)))


def test_the_ode_can_start_many_random_runs_and_the_reverse():
    runs = osim.simulate(DECAY, "textbook-ssa", resume=osim.simulate(DECAY, until=1), until=2, replicates=3, seed=1)
    assert runs["A"][:, 0].tolist() == [round(60 * np.exp(-0.2))] * 3
    paths = osim.simulate(DECAY, resume=runs, until=3)
    np.testing.assert_allclose(paths["A"][:, -1], runs["A"][:, -1] * np.exp(-0.2))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (DECAY, {"until": 1}, "ended at t = 2"),
        (DECAY, {"times": [1, 3]}, "cannot begin at 1"),
        (DECAY, {"population": 100}, "Leave out population"),
        (DECAY, {"replicates": 5}, "has 2 replicates"),
        (DECAY, {"resume": 3}, "must be a run"),
        (DECAY.with_entries(time_unit="day"), {}, "another clock"),
        (DECAY.with_entries(compartments={"D": 0}), {}, "only one of them has D"),
    ],
)
def test_what_cannot_be_resumed_is_refused(model, options, message):
    first = osim.simulate(DECAY, Exact(), until=2, replicates=2, seed=1)
    with pytest.raises(osim.SettingsError, match=message):
        osim.simulate(model, Exact(), **{"resume": first} | options)


def test_an_engine_with_its_own_sample_is_refused_what_it_knows_nothing_of():
    class Batched(osim.Engine):
        def sample(self, problem, replicates, **options):
            raise AssertionError("it should not be asked")

    with pytest.raises(osim.ModelError, match="has interventions, which the engine Batched cannot run"):
        osim.simulate(DECAY.with_entries(interventions=CAMPAIGN), Batched())
    with pytest.raises(osim.SettingsError, match="cannot resume"):
        osim.simulate(DECAY, Batched(), resume=osim.simulate(DECAY, until=1))


def test_an_output_that_an_engine_cannot_work_out_is_refused_by_name():
    model = DECAY.with_entries(outputs={"gone": {"per_event": {"go": 2}}, "years": {"per_time": {"A": 1}}})
    run = osim.simulate(model, "textbook-ssa", until=1, seed=1)
    assert (run.output("gone") == 2 * run["R"]).all()
    for result in (run, osim.simulate(model, resume=run)):
        with pytest.raises(KeyError, match="when each event happens"):
            result.output("years")
