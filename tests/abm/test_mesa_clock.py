"""Mesa's time, steps, scheduled events and seeds mean on a community what they mean on any Mesa model."""

import functools

import mesa
import numpy as np
import pytest
from support import chain, simulate

import opioidsim as osim

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody", "ignore:AgentSet.__getitem__")
needs_events = pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="Mesa has no scheduled events yet")

STILL = chain(("treat", "A", "R", 0), A=10, R=0)
FALLING = chain(("start", "S", "A", 0.5), ("treat", "A", "R", 0), S=40, A=0, R=0)


class Diary(osim.Community):
    def __init__(self, model=STILL, **options):
        super().__init__(model, **options)
        self.steps_ended, self.notes = [], []

    def step(self):
        super().step()
        self.steps_ended.append(self.time)

    def note(self):
        self.notes.append((self.time, self.now))

    def treat_one(self):
        self.people("A")[0].move("treat")


def test_time_is_now_in_hooks_too():
    class Town(osim.Community):
        def on_transition(self, person, transition):
            seen.append(self.time)

    seen = []
    town = Town(FALLING, interval=0.3, rng=1)
    town.step()
    assert (town.time, town.now, town.steps) == (0.3, 0.3, 1)
    town.advance(4)
    assert (town.time, town.steps) == (4, 1) and seen == town.histories.events["time"].tolist()


def test_time_cannot_be_set_unless_mesa_left_the_name_free():
    town = osim.Community("spar", population=5_000, rng=1)
    if hasattr(mesa.Model(), "time"):
        with pytest.raises(osim.SettingsError, match="cannot be set"):
            town.time = 5
    else:
        town.time = []
        town.advance(2)
        assert (town.time, town.now) == ([], 2)


def test_run_until_steps_at_each_multiple_of_the_interval():
    town = Diary(interval=2)
    town.run_until(5)
    assert (town.time, town.steps_ended) == (5, [2, 4])
    town.run_for(0.5)
    town.run_for(2.5)
    assert (town.time, town.steps, town.steps_ended) == (8, 4, [2, 4, 6, 8])
    with pytest.warns(RuntimeWarning, match="already t = 8"):
        town.run_until(3)
    with pytest.raises(osim.SettingsError, match="end_time"):
        town.run_until(float("inf"))


@pytest.mark.parametrize(("interval", "end"), [(0.1, 0.3), (0.7, 2.1)])
def test_rounding_loses_no_step(interval, end):
    assert 3 * interval != end
    town = Diary(interval=interval)
    town.run_until(end)
    assert (town.time, town.steps) == (end, 3)
    town = Diary(interval=interval, until=end)
    while town.running:
        town.step()
    assert (town.time, town.steps) == (end, 3)


def test_running_ends_at_until_and_steps_can_go_on():
    town = Diary(interval=3, until=10)
    town.run_model()
    town.step()
    assert town.steps_ended == [3, 6, 9, 10, 13] and not town.running
    town = Diary(interval=3, until=10)
    town.advance(9.99)
    assert town.running
    town.advance(10)
    assert not town.running


def test_a_step_that_stands_still_is_refused():
    class Stuck(osim.Community):
        def step(self):
            pass

    for run in (lambda: Stuck(STILL).run_until(3), lambda: simulate(STILL, "agents", community=Stuck)):
        with pytest.raises(osim.SettingsError, match=r"Call super\(\).step\(\)"):
            run()


class Survey(osim.Community):
    def __init__(self, model=FALLING, **options):
        super().__init__(model, **options)
        self.datacollector = mesa.DataCollector({"time": "time", "S": lambda town: town.counts["S"]})

    def step(self):
        super().step()
        self.datacollector.collect(self)


@pytest.mark.filterwarnings("ignore:.*iterations")
def test_batch_run_ends_at_until(monkeypatch):
    monkeypatch.setattr("multiprocessing.set_start_method", lambda *args, **options: None)
    rows = mesa.batch_run(Survey, {"until": [1, 2], "interval": 0.1, "seed": 5}, display_progress=False)
    assert {row["until"]: row["time"] for row in rows} == {1: 1, 2: 2}
    alone = osim.Community(FALLING, rng=5)
    alone.advance(2)
    assert rows[-1]["S"] == alone.counts["S"]


def path(town):
    town.advance(town.now + 3)
    return town.histories.events["time"].tolist()


@pytest.mark.parametrize(
    "make", [np.random.default_rng, np.random.MT19937, np.random.SeedSequence, np.int64, lambda seed: [seed, 7]]
)
def test_every_kind_of_seed(make):
    first, again, other = (osim.Community(FALLING, rng=make(seed)) for seed in (1, 1, 2))
    expected = path(first)
    assert path(again) == expected != path(other)
    for _ in range(2):
        assert path(osim.Community(FALLING, rng=first.drawn_from)) == expected


@pytest.mark.parametrize(
    "options", [{"rng": -1}, {"rng": 1.5}, {"rng": "1"}, {"rng": [1, -1]}, {"rng": 1, "seed": 1}, {"scenario": "cap"}]
)
def test_bad_seeds(options):
    with pytest.raises(osim.SettingsError):
        osim.Community(STILL, **options)


def test_reset_rng_returns_to_the_latest_seed():
    town = osim.Community(FALLING, rng=4)
    town.advance(1)
    town.reset_rng()
    assert town.rng.random() == np.random.default_rng(4).random()
    town.reset_rng(99)
    town.advance(2)
    town.rng.random()
    town.reset_rng()
    assert town.rng.random() == np.random.default_rng(99).random() and town.drawn_from == 4


@needs_events
def test_a_scenario_gives_the_seed():
    from mesa.experimental.scenarios import Scenario

    town = osim.Community(FALLING, scenario=Scenario(rng=3, cap=7))
    assert town.scenario.cap == 7 and path(town) == path(osim.Community(FALLING, rng=3, scenario=Scenario()))
    with pytest.raises(osim.SettingsError, match="differs"):
        osim.Community(FALLING, rng=4, scenario=Scenario(rng=3))


def by_steps(town):
    while town.running:
        town.step()


WAYS_TO_RUN = pytest.mark.parametrize(
    "run",
    [by_steps, lambda town: town.advance(5), lambda town: town.run_until(5), osim.Community.run_model],
    ids=["step", "advance", "run_until", "run_model"],
)


@needs_events
@WAYS_TO_RUN
@pytest.mark.parametrize("time_step", [None, 0.25])
def test_events_fire_at_their_times_and_leave_the_path_alone(run, time_step):
    town, plain = (Diary(FALLING, until=5, interval=0.1, time_step=time_step, rng=1) for _ in range(2))
    for time in (0, 0.3, 1.234, 2.3, 5, 5.01):
        town.schedule_event(town.note, at=time)
    town.schedule_event(town.note, at=1).cancel()
    town.schedule_recurring(town.note, mesa.time.Schedule(interval=2))
    run(town)
    plain.advance(5)
    assert town.notes == [(time, time) for time in (0, 0.3, 1.234, 2, 2.3, 4, 5)]
    assert town.histories.events.equals(plain.histories.events)


@needs_events
def test_events_and_steps_come_in_the_order_of_a_plain_mesa_model():
    class Busy:
        def start(self):
            self.order, self.kept = [], []
            for time in (0, 1, 1.5, 2):
                self.plan(time)

        def plan(self, time):
            for priority in mesa.time.Priority:
                label = (self.time, priority.name)
                self.kept.append(functools.partial(self.write, label))
                self.schedule_event(self.kept[-1], at=time, priority=priority)

        def write(self, label):
            self.order.append((self.time, label))
            if self.time == 1.5:
                self.plan(2)

        def step(self):
            super().step()
            self.write("step")
            self.plan(self.time + 1)

    plain = type("Plain", (Busy, mesa.Model), {})()
    stepped, run = (type("Town", (Busy, osim.Community), {})(STILL, interval=1) for _ in range(2))
    for model in (plain, stepped, run):
        model.start()
    plain.run_until(3)
    run.run_until(3)
    for _ in range(3):
        stepped.step()
    assert stepped.order == run.order == plain.order


class FollowUp(osim.Person):
    def on_transition(self, transition):
        if transition == "start":
            self.model.schedule_event(self.visit, after=0.125)

    def visit(self):
        self.move("treat")


class Outreach(osim.Community):
    person_class = FollowUp


@needs_events
@pytest.mark.parametrize("time_step", [None, 0.25])
def test_a_hook_can_schedule_an_event(time_step):
    run = simulate(FALLING, "agents", until=50, community=Outreach, time_step=time_step)
    times = run.history.pivot(index="person", columns="transition", values="time")
    assert len(times) == 40 and np.allclose(times["treat"] - times["start"], 0.125, rtol=0, atol=1e-12)


@needs_events
def test_the_events_of_someone_who_has_gone_lapse():
    town = osim.Community(chain(("leave", "A", None, 100), ("treat", "A", "R", 0), A=5, R=0), rng=1)
    town.person_class = FollowUp
    town.people().do(lambda person: town.schedule_event(person.visit, at=1))
    town.advance(2)
    assert town.flows == {"leave": 5, "treat": 0}


@needs_events
@pytest.mark.parametrize("time_step", [None, 0.05])
@pytest.mark.parametrize("has_step", [False, True])
def test_an_output_shows_the_events_of_its_time(has_step, time_step):
    class Town(Diary if has_step else osim.Community):
        def __init__(self, model, **options):
            super().__init__(model, **options)
            self.schedule_recurring(self.treat_one, mesa.time.Schedule(interval=0.1, start=0))

        treat_one = Diary.treat_one

    model = chain(("treat", "A", "R", 0), A=40, R=0)
    run = simulate(model, "agents", until=3, points=31, community=Town, time_step=time_step)
    assert run["R"][0].tolist() == run.flow("treat")[0].tolist() == list(range(1, 32))


@needs_events
def test_a_recorder_sees_the_state_of_each_time():
    from mesa.experimental.data_collection import DataRecorder

    class Town(osim.Community):
        untouched = property(lambda self: self.counts["S"])

    town = Town(FALLING, interval=1, rng=1)
    town.data_registry.track_model(town, "counts", fields="untouched")
    recorder = DataRecorder(town, {"counts": {"interval": 1}})
    town.run_until(4)
    starts = town.histories.events["time"]
    table = recorder.get_table_dataframe("counts")
    assert dict(zip(table["time"], table["untouched"], strict=True)) == {t: 40 - (starts <= t).sum() for t in range(4)}
