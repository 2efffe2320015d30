"""Agents in groups, and transitions that are only counted, against closed forms and hand-worked cases."""

import copy
import pickle

import mesa
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import assert_continuous_law, assert_law, assert_mean, assert_same_mean, assert_same_run, simulate

import opioidsim as osim
from opioidsim.core.results.histories import Histories, Log

AGES = {"age": {"young": 0.5, "old": 0.5}}
ENGINES = ["agents", "coupled agents"]


def move(source, target, rate, **more):
    return {"from": source, "to": target, "rate": rate, **more}


def ageing(**entries):
    """People who take courses with a dose, grow old, have counted overdoses, die, leave and arrive."""
    tables = {
        "groups": AGES | {"drug": ["1", "2"]},
        "compartments": {"S": "rest", "P": {"initial": 0.3, "prescribed": True}},
        "transitions": {
            "start": move("S", "P", 1),
            "finish": move("P", "S", 2),
            "grow": move("*[young]", "*[old]", 0.7),
            "nonfatal": move("P", "P", 1),
            "death": move("*[old]", "S[young]", 0.2, replace=True, agent_rate="0.2 * risk"),
            "leave": move("S", None, 0.1),
            "arrive": move(None, "S", 0.1),
        },
        "agents": {"stay": {"P": "fixed"}, "traits": {"dose": {"distribution": "exponential", "per": "P"}, "risk": 1}},
    }
    return osim.Model(**tables | entries)


@pytest.mark.parametrize("engine", ENGINES)
def test_parts_follow_the_linear_equations(engine):
    model = osim.Model(
        groups=AGES,
        compartments={"S": "rest", "A": 0.0},
        parameters={"gamma": {"by": "age", "value": {"young": 1.0, "old": 0.25}}},
        transitions={
            "addict": move("S", "A", "gamma"),
            "grow": move("*[young]", "*[old]", 0.5),
            "nonfatal": move("A", "A", 2),
            "arrive": move(None, "S[young]", 0.2),
        },
    )
    run = simulate(model, engine, population=400, times=[2], replicates=100)
    # The state is S[young], S[old], A[young], A[old], the counted events, and a constant 1.
    rates = np.zeros((6, 6))
    for source, target, rate in [(0, 2, 1), (1, 3, 0.25), (0, 1, 0.5), (2, 3, 0.5)]:
        rates[[target, source], source] += [rate, -rate]
    rates[4, 2:4], rates[0, 5] = 2, 80
    expected = linalg.expm(2 * rates) @ [200, 200, 0, 0, 0, 1]
    found = [*(run[name] for name in ("S[young]", "S[old]", "A[young]", "A[old]")), run.flow("nonfatal")]
    assert_mean(np.hstack(found), expected[:5])


def test_mixing_is_by_the_share_among_contacts():
    model = osim.Model(
        groups=AGES,
        mixing={"age": [[0.8, 0.2], [0.1, 0.9]]},
        compartments={"S": "rest", "A": {"initial": {"young": 0.5, "old": 0.1}}, "B": 0.0},
        transitions={"spread": move("S", "B", "A", agent_rate="risk * A")},
        agents={"traits": {"risk": 2}},
    )
    run = simulate(model, "agents", population=200, times=[1], replicates=400)
    assert_law(run["B[young]"][:, 0], stats.binom(50, 1 - np.exp(-2 * (0.8 * 0.5 + 0.2 * 0.1))))
    assert_law(run["B[old]"][:, 0], stats.binom(90, 1 - np.exp(-2 * (0.1 * 0.5 + 0.9 * 0.1))))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fixed_stay_and_its_dose_outlast_groups_and_counted_events(engine):
    run = simulate(ageing(), engine, population=1_000, until=4)
    courses = run.prescriptions.query("not began_before and outcome == 'finish'")
    assert len(courses) > 1_000
    np.testing.assert_allclose(courses["end"] - courses["start"], 0.5)
    assert set(run.stays["outcome"]) == {"start", "finish", "death", "leave", "ongoing"}
    assert len(run.stays.query("compartment == 'P'")) == len(run.prescriptions)

    town = osim.Community(ageing(), population=200, rng=1, coupled=engine != "agents")
    town.advance(3)
    for person in town.people():
        courses = person.prescriptions.fillna({"end": 3})
        assert person.accumulated("dose") == pytest.approx(
            ((courses["end"] - courses["start"]) * courses["dose"]).sum()
        )
        assert person.since_entry == 3 - town.histories.stays_of(person.unique_id)["start"].iloc[-1]


@pytest.mark.parametrize("old_rate", [4.0, 0.0])
def test_the_rest_of_a_stay_goes_at_the_pace_of_the_new_group(old_rate):
    transitions = {
        "start": move("S", "P", 5),
        "finish": move("P[young]", "R", 1),
        "grow": move("P[young]", "P[old]", 1),
    }
    transitions |= {"end": move("P[old]", "R", old_rate)} if old_rate else {"back": move("P[old]", "P[young]", 3)}
    model = osim.Model(
        groups=AGES,
        compartments={"S": "rest", "P": 0.0, "R": 0.0},
        transitions=transitions,
        agents={"stay": {"P": "fixed"}},
    )
    events = simulate(model, "agents", population=500, until=30).history.sort_values(["person", "time"])
    in_p = events["from"] == "P"
    pace = np.where(events["age"] == "young", 1.0, old_rate)
    exposure = (events["time"].diff() * pace)[in_p].groupby(events["person"]).sum()
    assert len(exposure) == 500
    np.testing.assert_allclose(exposure, 1.0)


@pytest.mark.parametrize("engine", ENGINES)
def test_since_entry_runs_on_through_a_change_of_group(engine):
    model = osim.Model(
        groups=AGES,
        compartments={"A": "rest", "R": 0.0},
        transitions={
            "recover": move("A", "R", 1, agent_rate="2 * since_entry * entries(A) * (1 - came_from(A))"),
            "grow": move("*[young]", "*[old]", 3),
            "nonfatal": move("A", "A", 3),
        },
    )
    events = simulate(model, engine, population=2_000, until=6).history
    assert_continuous_law(events.query("transition == 'recover'")["time"], stats.weibull_min(2).cdf)


def test_times_counts_every_part():
    model = osim.Model(
        groups=AGES,
        compartments={"A": "rest"},
        transitions={
            "nonfatal": move("A", "A", 1, agent_rate="1 if times(nonfatal) < 3 else 0"),
            "grow": move("*[young]", "*[old]", 1),
        },
    )
    run = simulate(model, "agents", population=300, until=60)
    assert run.history.query("transition == 'nonfatal'").groupby("person").size().tolist() == [3] * 300


def test_identical_groups_give_the_model_without_them():
    plain = osim.load("spar-dose")
    grouped = plain.with_entries(groups=AGES, transitions={"grow": move("*[young]", "*[old]", 2)})
    first, second = (
        simulate(model, "agents", population=5_000, times=[4], replicates=60) for model in (plain, grouped)
    )
    for name in plain.compartments:
        assert_same_mean(first[name][:, 0], second[name][:, 0])
    for name in plain.transitions:
        assert_same_mean(first.flow(name)[:, 0], second.flow(name)[:, 0])


def on_a_star(rate):
    edges = [(0, leaf) for leaf in range(1, 2_000)]
    network = {"kind": "edges", "nodes": 2_000, "edges": edges, "transitions": ["spread"], "first_cases": {"A": [0]}}
    return osim.Model(
        groups=AGES,
        compartments={"S": "rest", "A": {"count": 1}},
        transitions={"spread": move("S", "A", rate), "grow": move("*[young]", "*[old]", 2)},
        agents={"network": network},
    )


def test_contacts_are_counted_through_every_group():
    run = simulate(on_a_star("3 * A"), "agents", until=8)
    assert_continuous_law(run.history.query("transition == 'spread'")["time"], stats.expon(scale=1 / 3).cdf)
    is_young = run.people["age"] == "young"
    assert is_young.sum() == 1_000
    assert stats.hypergeom(2_000, 1_000, 1_000).cdf(is_young[:1_000].sum()) == pytest.approx(0.5, abs=0.49999)


def test_a_part_in_a_rate_on_the_network_is_refused():
    with pytest.raises(osim.ModelError, match="spread.*by compartment and not by group"):
        simulate(on_a_star("A + A[young]"), "agents")


def test_tables_of_a_hand_written_log():
    model = osim.Model(
        groups=AGES,
        compartments={"S": "rest", "P": {"prescribed": True}},
        transitions={"start": move("S", "P", 1), "grow": move("*[young]", "*[old]", 1), "nonfatal": move("P", "P", 1)},
    )
    number = {reaction.name: j for j, reaction in enumerate(model.network().reactions)}
    made = [number[name] for name in ("start[young]", "nonfatal[young]", "grow[P,young]", "start[old]")]
    log = Log(np.array([0, 1]), np.array([1.0, 2, 3, 4]), np.array([0, 0, 0, 1]), np.array(made), np.zeros((2, 0)))
    histories = Histories(model, [log], 5.0)
    assert histories.events[["transition", "from", "to", "age"]].to_numpy().tolist() == [
        ["start", "S", "P", "young"],
        ["nonfatal", "P", "P", "young"],
        ["grow", "P", "P", "young"],
        ["start", "S", "P", "old"],
    ]
    assert histories.stays[["compartment", "start", "outcome", "age"]].to_numpy().tolist() == [
        ["S", 0, "start", "young"],
        ["P", 1, "ongoing", "young"],
        ["S", 0, "start", "old"],
        ["P", 4, "ongoing", "old"],
    ]
    assert histories.people[["prescriptions", "age"]].to_numpy().tolist() == [[1, "young"], [1, "old"]]
    assert [histories.distinct(name)[0] for name in ("P", "P[young]", "P[old]")] == [2, 1, 2]
    assert histories.distinct("P[young]", start=3.5)[0] == 0
    assert histories.time_to("P[old]").query("survival < 1")["time"].tolist() == [3, 4]
    assert histories.time_to("P").query("survival < 1")["time"].tolist() == [1, 4]
    assert histories.prescriptions_before("P[old]")["prescriptions"].tolist() == [1, 0]
    assert histories.stays_in("P[old]")["person"].tolist() == [1]


def test_an_event_says_which_group_it_leads_to():
    model = osim.Model(
        groups=AGES | {"to_age": ["u", "v"]},
        compartments={"S": "rest", "A": 0.0},
        transitions={
            "grow": move("*[young]", "*[old]", 1),
            "die": move("*[old]", "S[young]", 1, replace=True),
            "arrive": {"to": "A[old]", "rate": 1},
            "leave": {"from": "A", "rate": 1},
        },
    )
    number = {reaction.name: j for j, reaction in enumerate(model.network().reactions)}
    made = [number[name] for name in ("grow[S,young,u]", "die[S,old,u]", "arrive[old,v]", "leave[old,v]")]
    log = Log(np.array([0]), np.array([1.0, 2, 3, 4]), np.array([0, 0, 2, 2]), np.array(made), np.zeros((3, 0)))
    groups = Histories(model, [log], 5.0).events.iloc[:, -4:]
    assert list(groups) == ["age", "to_age", "to_to_age", "to_to_to_age"]  # a kind has taken the name to_age
    assert groups.astype(object).fillna("-").to_numpy().tolist() == [
        ["young", "u", "old", "u"],
        ["old", "u", "young", "u"],
        ["old", "v", "old", "v"],
        ["old", "v", "-", "-"],
    ]


@pytest.mark.parametrize("history", [True, 40])
def test_a_stored_run_has_its_groups(history, tmp_path):
    run = simulate(ageing(), "agents", population=200, until=3, replicates=2, history=history)
    assert run.people.columns[-3:].tolist() == ["age", "group_drug", "risk"]
    run.save(tmp_path / "run")
    opened = osim.open_run(tmp_path / "run")
    assert_same_run(run, opened)
    moves = opened.history.query("age != to_age")[["transition", "to_age"]].dropna()
    assert set(map(tuple, moves.to_numpy())) == {("grow", "old"), ("death", "young")}


def test_more_reactions_than_a_short_integer_holds():
    model = osim.Model(
        groups={"town": [f"t{k}" for k in range(1_000)]},
        compartments={"S": "rest", "A": 0.0},
        transitions={f"visit{k}": move("S", "S", 0) for k in range(33)} | {"addict": move("S", "A", 1)},
    )
    log = Log(np.array([999]), np.array([1.0]), np.array([0]), np.array([33_999]), np.zeros((1, 0)))
    stays = Histories(model, [log], 2.0).stays
    assert stays[["outcome", "town"]].to_numpy().tolist() == [["addict", "t999"], ["ongoing", "t999"]]


def test_mesa_takes_totals_and_parts():
    town = osim.Community(ageing(), population=400, rng=1)
    collector = mesa.DataCollector(
        {"counts": "counts", "old": lambda town: town.counts["P[old]"]}, {"groups": "groups"}
    )
    collector.collect(town)
    assert town.counts == {"S": 280, "P": 120} and town.counts["P[old,1]"] == 30 and town.counts.get("P[old]") == 60
    assert collector.get_model_vars_dataframe()["old"].tolist() == [60]
    assert pickle.loads(pickle.dumps(town.counts))["S[young]"] == copy.deepcopy(town.counts)["S[young]"] == 140
    with pytest.raises(KeyError, match=r"unknown compartment 'P\[odd\]'"):
        town.counts["P[odd]"]

    town.advance(0.1)
    person = town.people("P[young,2]")[0]
    before = (person.unique_id, person.since_entry, person.traits, person.entries("P"))
    assert (person.compartment, person.groups) == ("P", {"age": "young", "drug": "2"})
    person.move("nonfatal[young]")
    person.move("grow")
    assert (person.unique_id, person.since_entry, person.traits, person.entries("P")) == before
    assert repr(person).endswith(": P[old,2]>") and person.times("grow") == 1
    assert town.flows["grow"] == town.flows["grow[S]"] + town.flows["grow[P]"]
    with pytest.raises(osim.SettingsError, match=r"cannot make 'grow', which starts from \*\[young\]"):
        person.move("grow")


def test_hooks_hear_declared_names_and_change_no_path():
    class Listening(osim.Community):
        heard = set()  # noqa: RUF012

        def on_transition(self, person, transition):
            self.heard.add(transition)

    runs = [simulate(ageing(), "agents", population=200, until=2, community=kind) for kind in (None, Listening)]
    assert Listening.heard == set(ageing().transitions)
    pd.testing.assert_frame_equal(runs[0].history, runs[1].history)


def test_a_fixed_step_keeps_a_stay_through_groups():
    run = simulate(ageing(), "agents", population=500, until=3, time_step=0.01)
    courses = run.prescriptions.query("not began_before and outcome == 'finish'")
    assert (courses["end"] - courses["start"]).between(0.499, 0.521).all() and len(courses) > 300


def test_plots_take_parts():
    run = simulate(ageing(), "agents", population=200, until=2)
    assert run.plot_timeline([0]).axes[0].get_yticklabels()[0].get_text() == "0 (young, 1)"
    begun = run.stays.query("compartment == 'P' and age == 'old' and not began_before")
    assert f"{len(begun)} stays" in osim.plot_stays(run, "P[old]").get_suptitle()
    assert "time to P[old]" in run.plot_time_to("P[old]").axes[0].get_title()


def test_textbook_agents_run_groups_and_counted_events():
    model = osim.Model(
        groups=AGES,
        compartments={"A": "rest"},
        transitions={"grow": move("*[young]", "*[old]", 1), "nonfatal": move("A", "A", 2)},
    )
    run = simulate(model, osim.TextbookAgents(accuracy=0.01), population=100, times=[0.5], replicates=30, workers=1)
    assert_mean(np.hstack([run["A[young]"], run.flow("nonfatal")]), [50 * np.exp(-0.5), 100])
