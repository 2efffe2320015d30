"""Interventions, outputs and tables on the agents engine, against closed forms and the agents' own histories."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_continuous_law, assert_law, assert_mean, simulate

import opioidsim as osim

WAYS = [("agents", {}), ("coupled agents", {}), ("agents", {"time_step": 0.4})]


def move(source, target, rate, **more):
    return {"from": source, "to": target, "rate": rate, **more}


def still(**interventions):
    """A model in which only the interventions move anyone."""
    return osim.Model(
        groups={"age": {"young": 0.25, "old": 0.75}},
        compartments={"A": "rest", "R": 0.0},
        parameters={"reach": {"by": "age", "value": {"young": 0.5, "old": 0.2}}},
        interventions={name: {"from": "A", "to": "R"} | entry for name, entry in interventions.items()},
        population=80,
    )


def campaign(share=0.3, at=(1, 2)):
    return osim.load("spar").with_entries(
        interventions={"campaign": {"at": list(at), "from": "P", "to": "S", "share": share}},
        outputs={
            "started": {"per_event": {"prescribe": 1}},
            "cost": {"per_time": {"P": 50}, "per_event": {"finish": 4, "campaign": 9}, "discount": 0.3},
        },
    )


@pytest.mark.parametrize(("engine", "options"), WAYS)
def test_a_share_is_binomial_at_the_first_and_the_last_time(engine, options):
    model = still(campaign={"at": [0, 1], "share": "reach"})
    run = simulate(model, engine, times=[0, 0.99, 1], replicates=300, **options)
    assert_law(run["R[young]"][:, 0], stats.binom(20, 0.5))
    assert_law(run["R[old]"][:, 2], stats.binom(60, 1 - 0.8**2))
    assert (run["R"][:, 0] == run["R"][:, 1]).all() and (run.flow("campaign") == run["R"]).all()
    assert set(run.history["time"]) == {0, 1} and len(run.history) == run["R"][:, -1].sum()


@pytest.mark.parametrize(("engine", "options"), WAYS)
def test_a_count_is_drawn_from_all_groups_together(engine, options):
    run = simulate(still(beds={"at": [1, 2], "count": "49.8 + 0 * t"}), engine, times=[1, 2], replicates=300, **options)
    assert (run["R"] == [50, 80]).all()
    assert_law(run["R[young]"][:, 0], stats.hypergeom(80, 20, 50))
    chosen = run.history.query("time == 1")
    assert_mean(pd.crosstab(chosen["replicate"], chosen["person"]), 50 / 80)


def test_a_count_among_many_blocks_of_people():
    run = simulate(still(beds={"at": [1], "count": 3_000}), "agents", population=200_000, times=[1])
    assert run["R"][0, 0] == 3_000
    assert_continuous_law(run.history["person"], stats.uniform(0, 200_000).cdf)


def test_interventions_at_one_time_go_in_the_declared_order():
    model = still(there={"at": [1], "share": 1}, back={"at": [1], "from": "R", "to": "A", "count": 30})
    assert simulate(model, "agents", times=[1])["R"][0, 0] == 50


def test_an_invalid_share_is_refused():
    with pytest.raises(osim.ModelError, match=r"its share is 2 at t = 2"):
        simulate(still(campaign={"at": [1, 2], "share": "t"}), "agents", until=3)


def test_people_remember_an_intervention_that_is_only_counted():
    model = osim.Model(
        compartments={"A": "rest", "R": 0.0},
        transitions={"treat": move("A", "R", 1, agent_rate="times(letter) * 2 * since_entry")},
        interventions={"letter": {"at": [1], "from": "A", "to": "A", "share": 0.5}},
    )
    events = simulate(model, "agents", population=2_000, until=5).history
    treated, written_to = (events[events["transition"] == name] for name in ("treat", "letter"))
    assert set(treated["person"]) == set(written_to["person"])
    assert_continuous_law(treated["time"], lambda t: 1 - np.exp(1 - t**2))


def test_scenarios_with_and_without_stay_coupled():
    def events_of(share):
        model = osim.Model(
            compartments={"S": "rest", "P": 0.5},
            transitions={"start": move("S", "P", 1), "finish": move("P", "S", 1)},
            interventions={"campaign": {"at": [1], "from": "P", "to": "S", "share": share}} if share else {},
        )
        events = simulate(model, "coupled agents", population=500, until=3).history
        return events, set(events["person"][events["transition"] == "campaign"])

    (without, _), (small, few), (_, more) = map(events_of, (0, 0.2, 0.6))
    assert few and few < more
    without, small = (events[~events["person"].isin(few)] for events in (without, small))
    assert without["person"].tolist() == small["person"].tolist()
    np.testing.assert_allclose(without["time"], small["time"])


def test_a_fixed_step_is_cut_at_an_intervention():
    model = osim.Model(
        compartments={"A": "rest", "R": 0.0, "B": 0.0},
        transitions={"leave": move("A", "B", 1), "relapse": move("R", "B", 2)},
        interventions={"campaign": {"at": [0.25], "from": "A", "to": "R", "share": 1}},
    )
    run = simulate(model, "agents", population=100, times=[0.25, 1], time_step=1, replicates=200)
    assert_law(run["R"][:, 0], stats.binom(100, np.exp(-0.25)))
    assert_law(run["R"][:, 1], stats.binom(100, np.exp(-0.25 - 2 * 0.75)))


class Copying(osim.Community):
    """It copies itself in the middle of an intervention."""

    twin = None

    def on_transition(self, person, transition):
        if transition == "campaign" and self.flows["campaign"] == 3:
            self.twin = copy.deepcopy(self)


def test_steps_hooks_and_copies_change_no_path():
    model = campaign(at=(0, 0.9, 2))
    plain = osim.Community(model, population=2_000, rng=1)
    plain.advance(2)
    town = Copying(model, population=2_000, rng=1, interval=0.3)
    for _ in range(3):
        town.step()
    assert town.histories.events["time"].iloc[-1] == 0.9  # although three steps of 0.3 fall just short
    for other in (town, town.twin):
        other.advance(2)
        pd.testing.assert_frame_equal(other.histories.events, plain.histories.events)
        assert other.outputs == pytest.approx(plain.outputs)


def cost_from_histories(run, time):
    def discounted(t):
        return np.exp(-0.3 * np.minimum(t, time))

    stays = run.stays.query("compartment == 'P'").fillna({"end": time})
    events = run.history[run.history["time"] <= time]
    weights = 4 * (events["transition"] == "finish") + 9 * (events["transition"] == "campaign")
    per_time = 50 * (discounted(stays["start"]) - discounted(stays["end"])).sum() / 0.3
    return per_time + (weights * discounted(events["time"])).sum()


@pytest.mark.parametrize("options", [{}, {"time_step": 0.25}])
def test_outputs_are_exact_with_or_without_histories(options):
    options = {"population": 60_000, "times": [0, 0.6, 1, 3], **options}  # more events than the loop's log holds
    run = simulate(campaign(at=(0, 1, 3)), "agents", **options)
    np.testing.assert_allclose(run.output("cost")[0], [cost_from_histories(run, time) for time in run.times], rtol=1e-9)
    assert (run.output("started") == run.flow("prescribe")).all()
    assert (
        simulate(campaign(at=(0, 1, 3)), "agents", history=False, **options).output("cost") == run.output("cost")
    ).all()


@pytest.mark.parametrize("between", ["step", "linear"])
@pytest.mark.parametrize("agent_rate", [None, "risk * supply"])
def test_a_long_table(between, agent_rate):
    times, values = np.linspace(0, 10, 10_000), np.where(np.arange(10_000) % 7, 0.1, np.linspace(1, 20, 10_000))
    model = osim.Model(
        compartments={"S": "rest", "P": 0.0},
        parameters={"supply": {"times": times.tolist(), "values": values.tolist(), "between": between}},
        transitions={"start": move("S", "P", "supply", agent_rate=agent_rate)},
        agents={"traits": {"risk": 1}} if agent_rate else {},
    )
    heights = values[:-1] if between == "step" else (values[:-1] + values[1:]) / 2
    cdf = 1 - np.exp(-np.append(0, np.cumsum(heights * np.diff(times))))
    started = simulate(model, "agents", population=5_000, until=10).history["time"]
    assert_continuous_law(started, lambda t: np.interp(t, times, cdf))
    assert not osim.Community(model, population=10).arrays.rules.personal_reads_time  # so a row reschedules nobody


def test_a_table_and_the_year_within_a_personal_factor():
    model = osim.Model(
        origin=2013,
        compartments={"S": "rest", "P": 0.0},
        parameters={"supply": {"times": [2013, 2014], "values": [0, 1]}},
        transitions={"start": move("S", "P", 1, agent_rate="since_entry + (year - 2013) + supply")},
    )
    started = simulate(model, "agents", population=3_000, until=2019).history["time"]
    assert_continuous_law(started, lambda t: 1 - np.exp(-(t**2) - np.maximum(t - 1, 0)))
    assert osim.Community(model, population=10, until=2019).until == 6
