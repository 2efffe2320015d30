"""A copy of a community is independent of the original, and goes on as the original would."""

import copy
import functools
import math
import pickle

import cloudpickle
import mesa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_law, assert_mean, chain, python

import opioidsim as osim
from opioidsim.abm import copying

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody", "ignore:AgentSet.__getitem__")
needs_events = pytest.mark.skipif(not hasattr(mesa.Model, "schedule_event"), reason="Mesa has no scheduled events yet")

COPIERS = pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda town: pickle.loads(pickle.dumps(town)), lambda town: pickle.loads(cloudpickle.dumps(town))],
    ids=["deepcopy", "pickle", "cloudpickle"],
)
FALLING = chain(("start", "S", "A", 0.5), ("treat", "A", "R", 0), S=40, A=10, R=0)
OPEN = chain(("arrive", None, "S", 2), ("leave", "S", None, 0.5), S=50)
STAYS = chain(
    ("start", "S", "P", 1),
    ("finish", "P", "S", 2),
    agents={"stay": {"P": {"distribution": "gamma", "shape": 3}}},
    S=200,
    P=50,
)
SETTINGS = {
    "plain": {"model": "spar", "population": 300},
    "open": {"model": OPEN},
    "traits": {"model": "spar-uneven-risk", "population": 300},
    "stays": {"model": STAYS},
    "network": {"model": "spar-illicit-network", "population": 300},
    "coupled": {"model": "spar", "population": 300, "coupled": True},
    "time_step": {"model": "spar", "population": 300, "time_step": 0.3},
}


def future(town):
    for _ in range(3):
        town.step()
    agents = [agent.unique_id for agent in town.agents.shuffle()]
    return town.time, town.steps, town.counts, town.histories.events.to_csv(), agents, town.rng.random()


@COPIERS
@pytest.mark.parametrize("name", SETTINGS)
def test_a_copy_goes_on_as_the_original_would(name, duplicate):
    untouched, original = (osim.Community(**SETTINGS[name], interval=1, rng=1) for _ in range(2))
    for town in (untouched, original):
        town.step()
        town.people("S")
    twin = duplicate(original)
    assert future(twin) == future(original) == future(untouched)
    assert all(person.model is twin for person in twin.agents)


class Watched(osim.Community):
    def on_transition(self, person, transition):
        pass


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([osim.Community, Watched]),
    st.sampled_from([None, 0.3]),
    st.lists(st.tuples(st.sampled_from(["step", "advance", "run", "some", "all", "copy", "plan"]), st.floats(0, 0.5))),
)
def test_no_way_of_pausing_looking_or_copying_changes_the_path(kind, time_step, actions):
    town, straight = (make(OPEN, interval=0.2, time_step=time_step, rng=1) for make in (kind, osim.Community))
    for action, length in actions[:10]:
        match action:
            case "step":
                town.step()
            case "advance":
                town.advance(town.now + length)
            case "run":
                town.run_for(length)
            case "some":
                assert len(town.people("S")) == town.counts["S"]
            case "all":
                assert len(town.agents) == town.counts["S"]
            case "copy":
                town = copy.deepcopy(town)
            case "plan" if hasattr(town, "schedule_event"):
                town.schedule_event(town.people, after=length)
    for each in (town, straight):
        each.advance(5.5)
    assert town.histories.events[["person", "transition"]].equals(straight.histories.events[["person", "transition"]])
    assert town.histories.events["time"].tolist() == pytest.approx(straight.histories.events["time"], rel=1e-9)
    assert sorted(town.agents.get("unique_id")) == sorted(straight.agents.get("unique_id"))


def test_a_shallow_copy_is_independent_too():
    original = osim.Community(FALLING, rng=1)
    assert future(copy.copy(original)) == future(original)


@COPIERS
def test_a_large_space_is_copied(duplicate):
    original = osim.Community("spar-illicit-network", population=2_000, interval=0.1, rng=1)
    contacts = [sorted(other.coordinate for other in cell.neighborhood) for cell in original.space]
    twin = duplicate(original)
    assert future(twin) == future(original)
    assert [sorted(other.coordinate for other in cell.neighborhood) for cell in twin.space] == contacts
    assert all(person.cell is twin.space[person.cell.coordinate] for person in twin.agents)
    assert set(twin.space.agents) == set(twin.agents)


@COPIERS
def test_a_person_brings_their_community(duplicate):
    original = osim.Community("spar-illicit-network", population=100, rng=1)
    assert original.agents[7].cell is not None
    person = duplicate(original.agents[7])
    assert person is person.model.agents[7] and person.cell.agents == [person]
    assert future(person.model) == future(original)


CLINIC = """
import mesa
import opioidsim as osim

class Patient(osim.Person):
    def __init__(self, model, slot):
        super().__init__(model, slot)
        self.willing = self.random.random()

    def on_transition(self, transition):
        if transition == "addict" and self.random.random() < self.willing:
            self.model.referrals.append(self)
            self.move("treat")

class Doctor(mesa.Agent):
    pass

RINGS = []

def ring():
    RINGS.append("ring")

class Clinic(osim.Community):
    person_class = Patient

    def __init__(self, model, **options):
        super().__init__(osim.load(model).with_parameters(gamma=2), population=200, interval=1, rng=1, **options)
        self.referrals, self.visits = [], []
        self.datacollector = mesa.DataCollector(
            {"A": lambda town: town.counts["A"], "referred": lambda _: len(self.referrals), "time": "time"},
            {"number": "unique_id", "late": [lambda agent, time: self.time > time, [2]]},
        )
        if hasattr(self, "schedule_event"):
            for _ in range(3):
                self.schedule_event(self.first, at=3)
            self.schedule_recurring(self.second, mesa.time.Schedule(interval=0.8))

    def first(self):
        self.visits.append(("first", self.time))

    def second(self):
        self.visits.append(("second", self.time))

    def step(self):
        if self.steps == 2 and hasattr(self, "schedule_event"):
            self.schedule_event(self.second, at=3)
        super().step()
        Doctor(self)
        self.datacollector.collect(self)

    def story(self):
        self.run_until(4)
        tables = self.datacollector.get_model_vars_dataframe(), self.datacollector.get_agent_vars_dataframe()
        return [table.to_csv() for table in (*tables, self.histories.events)], self.visits, repr(self.referrals)
"""


@pytest.fixture
def clinic(tmp_path, monkeypatch):
    (tmp_path / "my_clinic.py").write_text(CLINIC)
    monkeypatch.syspath_prepend(tmp_path)
    import my_clinic

    return my_clinic.Clinic


@COPIERS
def test_a_subclass_is_copied_whole(duplicate, clinic):
    untouched, original = clinic("spar"), clinic("spar")
    original.step()
    twin = duplicate(original)
    assert twin.story() == original.story() == untouched.story()
    assert twin.referrals and all(person.model is twin for person in twin.referrals)


@pytest.mark.slow
def test_pickles_go_on_in_another_process(clinic, tmp_path):
    by_value = {"__name__": "__main__"}
    exec(CLINIC, by_value)
    towns = [clinic("spar-illicit-network"), clinic("spar", coupled=True), clinic("spar", time_step=0.3)]
    towns.append(by_value["Clinic"]("spar"))
    plain = [osim.Community(**options, interval=1, rng=1) for options in SETTINGS.values()]
    for town in towns + plain:
        town.step()
    assert towns[0].space is not None
    (tmp_path / "towns").write_bytes(pickle.dumps((towns[:-1], plain)) + cloudpickle.dumps(towns[-1]))
    script = """
import pickle
with open("towns", "rb") as file:
    (towns, plain), last = pickle.load(file), pickle.load(file)
for town in plain:
    town.run_until(4)
print([town.story() for town in [*towns, last]], [town.histories.events.to_csv() for town in plain])
"""
    result = python("-c", script, cwd=tmp_path)
    for town in plain:
        town.run_until(4)
    expected = f"{[town.story() for town in towns]} {[town.histories.events.to_csv() for town in plain]}\n"
    assert result.stdout == expected, result.stderr


def treat_one(town):
    town.people("A")[0].move("treat")


@needs_events
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda town: pickle.loads(cloudpickle.dumps(town))])
def test_scheduled_functions_act_on_the_copy(duplicate):
    original = osim.Community(FALLING, rng=1)
    person, script = original.people("A")[-1], {"town": original, "treat_one": treat_one}
    exec("def by_global(): treat_one(town)", script)

    def by_closure():
        person.move("treat")

    def by_default(town=original):
        treat_one(town)

    functions = [by_closure, by_default, script["by_global"], functools.partial(treat_one, original)]
    for function in functions:
        original.schedule_event(function, at=1)
    original.schedule_recurring(by_default, mesa.time.Schedule(interval=1))
    twin = duplicate(duplicate(original))
    twin.advance(2)
    assert (twin.flows["treat"], original.flows["treat"]) == (6, 0)
    original.advance(2)
    assert future(twin) == future(original)


@needs_events
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda town: pickle.loads(cloudpickle.dumps(town))])
def test_a_function_that_schedules_itself_stays_with_the_copy(duplicate):
    original = osim.Community(FALLING, rng=1)
    visits = original.visits = []

    def note():
        visits.append(original.time)

    def visit():
        note()
        original.schedule_event(visit, after=1)

    visit()
    twin = duplicate(original)
    twin.advance(3)
    assert (twin.visits, original.visits) == ([0, 1, 2, 3], [0])


@needs_events
@COPIERS
def test_a_function_that_does_not_use_the_community_is_shared(duplicate, clinic):
    import my_clinic

    original = osim.Community(FALLING, rng=1)
    original.schedule_event(my_clinic.ring, at=1)
    my_clinic.RINGS.clear()
    duplicate(original).advance(1)
    assert my_clinic.RINGS == ["ring"]


class Observed(osim.Community):
    def remember(self, signal):
        self.latest = signal.additional_kwargs["new"]


@needs_events
@COPIERS
def test_observers_follow_the_copy(duplicate):
    original = Observed(FALLING, rng=1)
    original.observe("time", "changed", original.remember)
    original.advance(1)
    twin = duplicate(original)
    twin.advance(2)
    assert (original.latest, twin.latest) == (1, 2)


def test_a_pickle_from_other_versions_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(copying, "made_with", lambda: "Mesa 1.0")
        old = pickle.dumps(osim.Community(FALLING, rng=1))
    with pytest.raises(osim.SettingsError, match="pickled with Mesa 1.0"):
        pickle.loads(old)


@pytest.mark.parametrize("options", [{}, {"coupled": True}, {"time_step": 0.5}], ids=str)
def test_branches_are_binomial(options):
    """Each person who is still in S at t = 1 is there at t = 2 with the chance exp(-0.5), whatever went before."""
    trunk = osim.Community(FALLING, history=False, rng=1, **options)
    trunk.advance(1)
    left = []
    for seed in range(400):
        branch = copy.deepcopy(trunk)
        branch.reset_rng(seed)
        assert branch.counts == trunk.counts
        branch.advance(2)
        left.append(branch.counts["S"])
    assert_law(left, stats.binom(trunk.counts["S"], math.exp(-0.5)))


def test_the_first_seed_does_not_spare_the_same_people_again():
    town = osim.Community(chain(("start", "S", "A", 1), S=20_000, A=0), history=False, rng=1)
    for time in (1, 2, 3):
        town.advance(time)
        town.reset_rng()
    chance = math.exp(-3)
    assert_mean([town.counts["S"]], 20_000 * chance, variance=20_000 * chance * (1 - chance))


def test_a_branch_repeats_from_its_seed():
    trunk = osim.Community(STAYS, rng=1)
    trunk.advance(1)
    first, again, other = branches = [copy.deepcopy(trunk) for _ in range(3)]
    for branch, seed in zip(branches, (99, 99, 100), strict=True):
        branch.reset_rng(seed)
    assert first.random.getstate() != other.random.getstate()
    expected = future(first)
    assert future(again) == expected and expected[3] not in (future(other)[3], future(trunk)[3])
