"""Agents who are taken on from an earlier run, against closed forms and against their own past."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, assert_continuous_law, assert_law, assert_same_run, simulate

import opioidsim as osim


def move(source, target, rate, **more):
    return {"from": source, "to": target, "rate": rate, **more}


def courses(stay="fixed", rate="pace", start=0.0, **entries):
    tables = {
        "compartments": {"S": "rest", "P": start, "R": 0.0},
        "parameters": {"pace": 1.0},
        "transitions": {"start": move("S", "P", 2), "finish": move("P", "R", rate)},
        "agents": {"stay": {"P": stay}},
    }
    return osim.Model(**tables | entries)


def finished(run):
    return run.stays.query("outcome == 'finish' and not began_before")


def remembering():
    memory = "risk + accumulated(dose) + entries(P) + time_in(P) + came_from(P) + times(nonfatal) + since_entry"
    return osim.Model(
        groups={"age": ["young", "old"]},
        compartments={"S": "rest", "P": {"initial": 0.3, "prescribed": True}},
        transitions={
            "start": move("S", "P", "P", agent_rate=f"P + min({memory}, 1)"),
            "finish": move("P", "S", 2),
            "grow": move("*[young]", "*[old]", 0.7),
            "nonfatal": move("P", "P", 1),
            "death": move("*[old]", "S[young]", 1, replace=True),
        },
        agents={
            "stay": {"P": "fixed"},
            "traits": {"dose": {"distribution": "exponential", "per": "P"}, "risk": {"distribution": "exponential"}},
            "network": {"kind": "erdos-renyi", "degree": 4, "transitions": ["start"]},
        },
    )


class Kept(osim.Community):
    """The latest of these is kept, with what its arrays held at the start."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.at_start = self.state()
        Kept.latest = self

    def state(self):
        world, rules = self.arrays.world, self.arrays.rules
        people = world.people[: self.population]
        in_p = people["compartment"] // rules.strata == rules.index["P"]
        rest_of_stay = (people["threshold"] - world.channels["clock"][people["compartment"]])[in_p]
        memory = world.memory[: self.population, : len(rules.variables)].copy()
        return people[["id", "entered", "compartment"]].tolist(), world.neighbours.tolist(), memory, rest_of_stay


@pytest.mark.filterwarnings("ignore:The run to resume used Kept")
@pytest.mark.parametrize("engine", ["agents", "coupled agents"])
def test_everyone_goes_on_as_they_were(engine, tmp_path):
    options = {"community": Kept, "replicates": 2}
    run = simulate(remembering(), engine, population=300, until=2, **options)
    for until in (2.2, 2.3, 3):
        Kept.latest.people()[0].set_trait("risk", Kept.latest.people()[0].traits["risk"])  # it updates the clocks
        people, neighbours, memory, rest_of_stay = Kept.latest.state()
        earlier = osim.open_run(run.save(tmp_path / f"to {until}"))
        run = simulate(remembering(), engine, resume=earlier, until=until, **options)
        assert Kept.latest.at_start[:2] == (people, neighbours)
        np.testing.assert_allclose(Kept.latest.at_start[2], memory, atol=1e-12)
        np.testing.assert_allclose(Kept.latest.at_start[3], rest_of_stay, atol=1e-12)
        past = run.history[run.history["time"] <= earlier.times[-1]].reset_index(drop=True)
        pd.testing.assert_frame_equal(past, earlier.history)
    assert (run.history.groupby("replicate").size() == sum(run.flows.values())[:, -1]).all()
    assert_same_run(run, osim.open_run(run.save(tmp_path / "last")))


@pytest.mark.parametrize(
    ("stay", "law"),
    [
        ({"distribution": "gamma", "shape": 4}, stats.gamma(4, scale=1 / 4)),
        ({"distribution": "lognormal", "sigma": 0.5}, stats.lognorm(0.5, scale=np.exp(-0.125))),
    ],
)
def test_a_shaped_stay_keeps_its_law(stay, law):
    run = simulate(courses(stay), "agents", population=4_000, until=0.8)
    run = simulate(courses(stay), "agents", resume=simulate(courses(stay), "agents", resume=run, until=1.2), until=30)
    assert_continuous_law(finished(run)["end"] - finished(run)["start"], law.cdf)


def test_a_stay_that_was_under_way_at_the_start_keeps_its_law():
    run = simulate(courses(start=0.9), "agents", population=3_000, until=0.4)
    stays = simulate(courses(start=0.9), "agents", resume=run, until=2).stays
    assert_continuous_law(stays.query("compartment == 'P' and began_before")["end"], stats.uniform(0, 1).cdf)


def test_a_stay_goes_at_the_pace_of_each_model_in_turn(tmp_path):
    run = simulate(courses(), "agents", population=500, until=0.5)
    for pace, until in [(0.5, 0.7), (3, 9)]:
        earlier = osim.open_run(run.save(tmp_path / f"to {until}"))
        run = simulate(courses().with_parameters(pace=pace), "agents", resume=earlier, until=until)
    clock = ([0, 0.5, 0.7, 9], [0, 0.5, 0.6, 0.6 + 3 * 8.3])
    assert len(finished(run)) == 500
    np.testing.assert_allclose(np.interp(finished(run)["end"], *clock) - np.interp(finished(run)["start"], *clock), 1)


def test_a_stay_whose_pace_follows_a_count_and_the_time():
    model = courses(rate="(1 if t < 0.3 else 2) * (1 + S)")
    run = simulate(model, "agents", resume=simulate(model, "agents", population=200, until=0.6), until=9)
    starts = run.history.query("transition == 'start'")["time"].to_numpy()
    times = np.sort([0, 0.3, 9, *starts])
    pace = np.where(times < 0.3, 1, 2) * (2 - np.searchsorted(starts, times, "right") / 200)
    clock = (times, np.append(0, np.cumsum(pace[:-1] * np.diff(times))))
    np.testing.assert_allclose(np.interp(finished(run)["end"], *clock) - np.interp(finished(run)["start"], *clock), 1)


def test_an_overdue_stay_ends_at_once():
    run = simulate(courses("exponential"), "agents", population=300, until=2)
    overdue = run.stays.query("compartment == 'P' and outcome == 'ongoing' and start < 1")["person"]
    ends = finished(simulate(courses("fixed"), "agents", resume=run, until=3)).set_index("person")["end"]
    assert len(overdue) and (ends[overdue] == 2).all()


def test_a_fixed_step_goes_on_from_its_last_step():
    run = simulate(courses(), "agents", population=300, until=0.6, time_step=0.25)
    run = simulate(courses(), "agents", resume=run, until=4, time_step=0.25)
    np.testing.assert_allclose(finished(run)["end"] - finished(run)["start"], 1)
    assert (run.history["time"] % 0.25 == 0).all()


def plain(**entries):
    return osim.Model(
        compartments={"A": "rest", "R": 0.0},
        transitions={"treat": move("A", "R", "1 if t < 2 else 0.5")},
        outputs={"years": {"per_time": {"A": 1}}},
        **entries,
    )


@pytest.mark.parametrize(
    ("engine", "options"), [("ssa", {}), ("agents", {"history": False}), ("agents", {"history": 5})]
)
def test_a_plain_model_goes_on_from_counts(engine, options, tmp_path):
    earlier = simulate(plain(), engine, population=400, until=1, replicates=200, **options)
    run = simulate(plain(), "agents", resume=earlier, times=[1, 3])
    assert (run["A"][:, 0] == earlier["A"][:, -1]).all()
    assert_law(run["A"][:, 1], stats.binom(400, np.exp(-2.5)))
    assert (run.people["entered"] == 1).all()
    in_a = run.stays.query("compartment == 'A'").fillna({"end": 3})
    years = (in_a["end"] - in_a["start"]).groupby(in_a["replicate"]).sum()
    np.testing.assert_allclose(run.output("years")[:, 1], earlier.output("years")[:, -1] + years)
    assert_same_run(run, osim.open_run(run.save(tmp_path / "run")))


def test_a_new_intervention_joins_the_histories_and_an_old_one_is_not_repeated():
    first = {"first": {"at": [1], "from": "A", "to": "R", "count": 7}}
    second = {"second": {"at": [1], "from": "A", "to": "R", "count": 5}}
    earlier = simulate(plain(interventions=first), "agents", population=100, until=1)
    run = simulate(plain(interventions=second | first), "agents", resume=earlier, until=2, replicates=2)
    assert run.history.query("time == 1")["transition"].tolist() == (["first"] * 7 + ["second"] * 5) * 2
    with pytest.warns(osim.OpioidsimWarning, match="histories start afresh. The histories have 'first'"):
        simulate(plain(), "agents", resume=earlier, until=2)


def test_a_sample_of_a_resumed_run_has_its_whole_past():
    earlier = simulate(remembering(), "agents", population=300, until=1)
    full, sample = (simulate(remembering(), "agents", resume=earlier, until=2, history=kept) for kept in (True, 50))
    expected = full.stays[full.stays["person"].isin(sample.people["person"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(sample.stays, expected)


@pytest.mark.parametrize("history", [False, 5])
def test_counts_cannot_say_who_is_in_a_stay(history):
    earlier = simulate(courses(), "agents", population=50, until=1, history=history)
    with pytest.raises(osim.SettingsError, match=r"fixed stay in P.*agents engine and history=True"):
        simulate(courses(), "agents", resume=earlier, until=2)


def test_other_features_or_a_community_that_cannot_are_refused():
    class Fixed(osim.Community):
        def __init__(self, model, *, rng, population, until, history, time_step):
            super().__init__(model, rng=rng, population=population, until=until, history=history, time_step=time_step)

    earlier = simulate(courses(agents={}), "agents", population=50, until=1)
    with pytest.raises(osim.SettingsError, match="same compartments with a shaped stay"):
        simulate(courses(), "agents", resume=earlier, until=2)
    with pytest.raises(osim.SettingsError, match="Fixed cannot resume"):
        simulate(courses(agents={}), "agents", resume=earlier, until=2, community=Fixed)


def test_a_resumed_run_of_format_3_opens_and_goes_on():
    """It has fixed stays and groups, and was resumed at t = 0.5 with half the pace."""
    earlier = osim.open_run(ROOT / "tests/fixtures/run-format-3-agents")
    run = simulate(earlier.model, "agents", resume=earlier, until=12)
    clock = ([0, 0.5, 12], [0, 0.5, 6.25])
    assert len(finished(run)) == 20 and (finished(run)["start"] < 0.5).any()
    np.testing.assert_allclose(np.interp(finished(run)["end"], *clock) - np.interp(finished(run)["start"], *clock), 1)
    assert run.people["age"].value_counts().to_dict() == {"young": 10, "old": 10}


@pytest.mark.slow
def test_worker_processes_change_nothing(monkeypatch):
    monkeypatch.setattr("opioidsim.harness.execution.process_pool.worthwhile", lambda seconds, workers: True)
    earlier = simulate(remembering(), "agents", population=100, until=1, replicates=4)
    assert_same_run(*(simulate(remembering(), "agents", resume=earlier, until=2, workers=n) for n in (1, 2)))
