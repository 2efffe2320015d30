"""People get their objects when first touched, and Mesa's lists cannot tell."""

import gc
import math
import weakref

import mesa
import numpy as np
import pytest
from support import chain, simulate

import opioidsim as osim
from opioidsim.abm import registry, textbook

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody", "ignore:AgentSet.__getitem__")

OPEN = chain(("arrive", None, "S", 0.5), ("start", "S", "A", 0.4), ("leave", "A", None, 0.8), S=60, A=20)
REPLACED = osim.load("spar").with_parameters(mu=0.3, mu_star=0.4)
RING = osim.load("spar-illicit-network").with_parameters(mu=0.3, mu_star=0.4)


class Doctor(mesa.Agent):
    pass


class Watched(osim.Community):
    def on_transition(self, person, transition):
        person.latest = transition


def objects_of(town):
    return [thing for thing in gc.get_objects() if type(thing) is osim.Person and thing.model is town]


def ids(agents):
    return [agent.unique_id for agent in agents]


def test_only_the_people_who_are_asked_for_are_made():
    town = osim.Community(RING, population=400, rng=1)
    town.advance(1)
    town.step()
    assert sum(town.counts.values()) == 400 and len(town.histories.events) and not objects_of(town)
    chosen = town.people("P")
    contacts = chosen[0].neighbours
    assert set(objects_of(town)) == {*chosen, *contacts} and town._registry.space is None
    assert {other.cell for other in contacts} == set(chosen[0].cell.neighborhood)
    assert len(objects_of(town)) == len(town.space.agents) == 400


def test_a_hook_makes_only_the_people_who_move():
    town = Watched("spar", population=1_000, rng=1)
    town.advance(0.5)
    assert set(ids(objects_of(town))) <= set(town.histories.events["person"])


@pytest.mark.parametrize("kind", [osim.Community, Watched])
@pytest.mark.parametrize("model", [OPEN, REPLACED, RING], ids=["open", "replaced", "network"])
def test_the_agents_do_not_depend_on_who_was_looked_at(model, kind):
    early, picky, late = towns = [kind(model, population=80, interval=0.5, rng=2) for _ in range(3)]
    held = early.agents
    for step in range(8):
        for town in towns:
            town.step()
            if step in (2, 5):
                Doctor(town)
        for person in picky.people("A"):
            person.seen = True
        assert len(held.select(agent_type=osim.Person)) == sum(early.counts.values())
    present = late.histories.people.query("outcome == 'ongoing'")["person"].tolist()
    assert max(present) >= 80
    assert ids(early.agents) == ids(picky.agents) == ids(late.agents)
    assert sorted(ids(late.agents)[:-2]) + ids(late.agents)[-2:] == [*present, -1, -2]
    assert held is early.agents and type(held) is type(mesa.Model().agents)
    assert all(person.seen for person in picky.agents.select(lambda agent: getattr(agent, "compartment", "") == "A"))
    for town in towns:
        assert town.agent_types == [osim.Person, Doctor] and sorted(ids(town.agents_by_type[osim.Person])) == present
    assert ids(early.agents.shuffle()) == ids(late.agents.shuffle())


@pytest.mark.parametrize("time_step", [None, 0.25])
@pytest.mark.parametrize("model", [OPEN, REPLACED], ids=["open", "replaced"])
def test_a_hook_meets_the_right_person_as_they_come_and_go(model, time_step):
    class Town(osim.Community):
        def on_transition(self, person, transition):
            seen.append((person.unique_id, transition))
            if len(seen) == 50:
                assert len(self.agents) == sum(self.counts.values())

    seen = []
    town = Town(model, population=80, time_step=time_step, rng=3)
    town.advance(6)
    assert len(seen) > 100
    assert seen == list(town.histories.events[["person", "transition"]].itertuples(index=False, name=None))


def test_a_class_with_an_init_is_made_at_the_start():
    class Immune(osim.Person):
        def __init__(self, model, slot):
            super().__init__(model, slot)
            self.set_trait("risk", 0)

    class Town(osim.Community):
        person_class = Immune

    town = Town(chain(("start", "S", "A", 1, "risk"), agents={"traits": {"risk": 1}}, S=50, A=0), rng=1)
    town.advance(5)
    assert town.counts == {"S": 50, "A": 0}


def test_an_init_can_use_its_cell_and_its_neighbours():
    class Local(osim.Person):
        def __init__(self, model, slot):
            super().__init__(model, slot)
            self.home, self.earlier = self.cell.coordinate, len(self.neighbours)

    class Town(osim.Community):
        person_class = Local

    town = Town(RING, population=1_500, rng=1)
    assert town.agents.get("home") == list(range(1_500))
    assert sum(town.agents.get("earlier")) == town.space.G.number_of_edges()
    assert all(len(cell.agents) == 1 for cell in town.space)


@pytest.mark.parametrize(
    "make",
    [
        lambda town: osim.Person(town, 0),
        lambda town: osim.Person.create_agents(town, 2, 0),
        lambda town: osim.Person.create_agents(town, 2),
        lambda town: osim.Person(mesa.Model(), 0),
    ],
)
def test_people_cannot_be_added_by_hand(make):
    town = osim.Community("spar", population=30, rng=1)
    with pytest.raises(osim.SettingsError, match="raise the population"):
        make(town)
    assert ids(town.agents) == list(range(30))


def test_other_agents_come_and_go():
    town = osim.Community(OPEN, rng=1)
    doctors = Doctor.create_agents(town, 3)
    doctors[0].remove()
    town.advance(2)
    assert ids(town.agents_by_type[Doctor]) == ids(town.agents)[-2:] == [-2, -3]
    with pytest.raises(osim.SettingsError, match="still counted"):
        town.remove_all_agents()
    assert len(town.agents) == sum(town.counts.values()) + 2


def test_a_subclass_can_have_a_space_of_its_own():
    town = osim.Community(OPEN, rng=1)
    assert town.space is None and town.agents[0].cell is None
    town.space = mesa.discrete_space.OrthogonalMooreGrid((3, 3), random=town.random)
    town.agents[0].cell = town.space[1, 1]
    assert list(town.space.agents) == [town.agents[0]]


def test_more_objects_than_fit_are_refused(monkeypatch):
    town = osim.Community("spar", population=200_000, history=False, rng=1)
    monkeypatch.setattr(registry, "free_memory", lambda: 12_000_000)
    for look in (lambda: town.agents, town.people):
        with pytest.raises(osim.LimitError, match="holds about 20,000"):
            look()
    assert not objects_of(town) and len(town.people("A")) == town.counts["A"]


def test_an_interrupted_look_can_be_made_again(monkeypatch):
    def interrupt(self, slot, person_id):
        if slot == 20:
            raise KeyboardInterrupt
        return make(self, slot, person_id)

    town, make = osim.Community("spar", population=50, rng=1), registry.Registry._make
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(registry.Registry, "_make", interrupt)
        len(town.agents)
    assert ids(town.agents) == list(range(50))


@pytest.mark.parametrize("look", [lambda town: town.people("S"), lambda town: town.agents, Doctor])
def test_a_community_is_freed_without_being_released(look):
    town = osim.Community("spar", population=10, rng=1)
    look(town)
    witness = weakref.ref(town)
    del town
    gc.collect()
    assert witness() is None


def test_the_textbook_town_is_freed_and_numbers_its_people():
    town = textbook.Town(OPEN.network(80), np.array([3, 2]), np.random.default_rng(1))
    assert ids(town.agents) == [1, 2, 3, 4, 5]
    witness = weakref.ref(town)
    del town
    gc.collect()
    assert witness() is None


def test_simulate_makes_nobody(monkeypatch):
    monkeypatch.delattr(registry.Registry, "_make")
    assert len(simulate(RING, "agents", population=200).history)


def test_a_sample_of_histories():
    town = osim.Community("spar", population=2_000, history=50, rng=1)
    assert len(town.histories.people) == 50
    with pytest.raises(osim.SettingsError, match="history must be"):
        osim.Community("spar", history=-1)


def test_times_and_accumulated_worked_by_hand():
    dose = {"distribution": "lognormal", "mean": 40, "sigma": 0.5, "per": "P"}
    moves = [("start", "S", "P", 0), ("finish", "P", "S", 0), ("die", "S", None, 0)]
    town = osim.Community(chain(*moves, agents={"traits": {"dose": dose, "risk": 1}}, S=1, P=0), rng=1)
    (person,) = town.people()
    assert person.traits == {"dose": 0, "risk": 1}
    with pytest.raises(osim.SettingsError, match="each course in P"):
        person.set_trait("dose", 5)
    with pytest.raises(osim.SettingsError, match="lifelong"):
        person.accumulated("risk")
    with pytest.raises(osim.OpioidsimError, match="Did you mean 'start'"):
        person.times("strat")

    person.move("start")
    first = person.traits["dose"]
    town.advance(2)
    person.set_trait("dose", 10)
    town.advance(3)
    person.move("finish")
    town.advance(5)
    assert first > 0 and person.traits["dose"] == 0 and person.accumulated("dose") == pytest.approx(2 * first + 10)
    person.move("start")
    second = person.traits["dose"]
    town.advance(5.5)
    assert second not in (first, 10) and person.accumulated("dose") == pytest.approx(2 * first + 10 + second / 2)
    person.move("finish")
    person.move("die")
    assert (person.times("start"), person.times("die")) == (2, 1) and math.isnan(person.accumulated("dose"))


def test_seeded_subclasses_give_the_numbers_of_the_first_release():
    """They draw a number for each person in the order of Mesa's lists, so that order must not change."""

    class Shuffler(osim.Community):
        def step(self):
            super().step()
            if self.steps > 2:  # by now newcomers have come in two steps, with nobody looking
                for person in self.agents.shuffle().select(lambda person: person.compartment == "P", at_most=20):
                    person.move("finish")

    class Drawer(osim.Person):
        def __init__(self, model, slot):
            super().__init__(model, slot)
            self.draw = self.random.randrange(1_000)

    class Drawers(osim.Community):
        person_class = Drawer

    shuffler, drawers = (kind("spar", population=4_000, rng=1, interval=1) for kind in (Shuffler, Drawers))
    for _ in range(10):
        shuffler.step()
        drawers.step()
    assert (shuffler.counts["P"], ids(shuffler.agents)[-3:], drawers.agents.get("draw")[-3:]) == (
        169,
        [4247, 4254, 4258],
        [631, 451, 581],
    )
