"""Our classes as a Mesa user meets them."""

import gc
import weakref

import mesa
import pytest
from support import chain, python, simulate

import opioidsim as osim
from opioidsim.abm.community import Headcount

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody", "ignore:AgentSet.__getitem__")


@pytest.mark.parametrize("name", ["spahr", "vicodin-cvt"])
def test_data_collector_and_agent_sets_see_the_people(name):
    town = osim.Community(name, population=400, interval=2.5, rng=1)
    collector = mesa.DataCollector(
        {"A": lambda model: model.counts["A"], "time": "now"}, {"compartment": "compartment"}
    )
    for _ in range(6):  # past the model's horizon, for spahr
        town.step()
        collector.collect(town)
        groups = town.agents.groupby("compartment").count()
        assert groups == {key: count for key, count in town.counts.items() if count}
        assert set(town.people("A")) == set(town.agents.select(lambda person: person.compartment == "A"))
    assert isinstance(town, mesa.Model) and all(isinstance(person, mesa.Agent) for person in town.agents)
    table = collector.get_model_vars_dataframe()
    assert table["time"].tolist() == [2.5, 5, 7.5, 10, 12.5, 15]
    assert (collector.get_agent_vars_dataframe()["compartment"] == "A").sum() == table["A"].sum()


def test_the_interval_and_hooks_do_not_change_the_path():
    class Watched(osim.Community):
        def on_transition(self, person, transition):
            seen.append((self.now, person.unique_id, transition))

    seen = []
    plain, watched = (
        kind("spar-uneven-risk", population=300, rng=3, interval=0.7) for kind in (osim.Community, Watched)
    )
    plain.advance(7)
    for _ in range(10):
        watched.step()
    assert seen == list(plain.histories.events[["time", "person", "transition"]].itertuples(index=False, name=None))
    assert sorted(p.unique_id for p in plain.agents) == sorted(p.unique_id for p in watched.agents)


def test_the_harness_counts_the_same_path():
    full, counted = (simulate("spar", "agents", replicates=2, community=kind) for kind in (None, Headcount))
    assert full.history.equals(counted.history)


def test_a_person_keeps_their_history_after_death():
    town = osim.Community(osim.load("spar").with_parameters(mu=0.3, mu_star=0.4, alpha=2), population=100, rng=1)
    people = list(town.agents)
    town.advance(5)
    dead = [person for person in people if not person.present]
    assert len(dead) > 50 and not set(dead) & set(town.agents)
    for person in dead:
        assert person.compartment is None and person.history["replaced_by"].notna().tolist()[-1:] == [True]
        assert person.entries("P") == len(person.prescriptions)
        assert sum(map(person.time_in, "SPAR")) == pytest.approx(person.history["time"].iloc[-1])


class Patient(osim.Person):
    def __init__(self, model, slot):
        super().__init__(model, slot)
        self.visits = 0

    def on_transition(self, transition):
        if transition == "addict":
            self.move("treat")

    def step(self):
        self.visits += 1
        self.set_trait("risk", 0)


class Clinic(osim.Community):
    person_class = Patient


@pytest.mark.parametrize("time_step", [None, 0.25])
def test_subclasses_intervene(time_step):
    moves = [("addict", "S", "A", 1, "risk"), ("treat", "A", "R", 0)]
    model = chain(*moves, agents={"traits": {"risk": 1}}, S=500, A=0, R=0)
    run = simulate(model, "agents", until=50, community=Clinic, time_step=time_step)
    assert (run["A"] == 0).all() and run["R"][0, -1] > 50
    assert run.history["time"].max() <= 0.5  # the first step sets every risk to 0
    town = Clinic(model, rng=1)
    town.step()
    assert set(town.agents.get("visits")) == {1}


def test_a_person_changes_only_by_transitions():
    person = osim.Community("spar", population=10, rng=1).agents[0]
    with pytest.raises(osim.SettingsError, match="starts from A"):
        person.move("treat")
    with pytest.raises(osim.SettingsError, match="still counted"):
        person.remove()


def test_finished_replicates_are_freed():
    town = osim.Community("spar", population=10, rng=1)
    witness = weakref.ref(town)
    town.release()
    del town
    gc.collect()
    assert witness() is None


UNGUARDED = """
import multiprocessing, os
multiprocessing.set_start_method("spawn")
import opioidsim as osim
from opioidsim.harness.execution import process_pool

process_pool.worthwhile = lambda seconds, workers: True

class Town(osim.Community):
    def step(self):
        open(f"{os.getpid()}.pid", "w").close()
        super().step()

two = osim.simulate("spar-uneven-risk", "agents", replicates=8, seed=1, workers=2, community=Town)
assert not os.path.exists(f"{os.getpid()}.pid")
one = osim.simulate("spar-uneven-risk", "agents", replicates=8, seed=1, workers=1, community=Town)
print(one.history.equals(two.history), one.people.equals(two.people))
"""


@pytest.mark.slow
@pytest.mark.parametrize("as_file", [True, False], ids=["script", "notebook"])
def test_worker_processes_under_spawn_with_a_class_from_main(tmp_path, as_file):
    (tmp_path / "study.py").write_text(UNGUARDED)
    result = python(*(["study.py"] if as_file else ["-c", UNGUARDED]), cwd=tmp_path)
    assert (result.stdout, result.stderr) == ("True True\n", "")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing agent_portrayal", "ignore:(?s).*rules of hooks")
def test_solara_viz_draws_steps_and_resets_a_community():
    pytest.importorskip("altair")
    solara = pytest.importorskip("solara")
    import ipyvuetify
    from mesa.visualization import SolaraViz, SpaceRenderer, make_plot_component
    from mesa.visualization.components import AgentPortrayalStyle

    class Town(osim.Community):
        def __init__(self, **kwargs):
            super().__init__("spar-illicit-network", until=2, interval=1, **kwargs)
            self.datacollector = mesa.DataCollector({"A": lambda town: town.counts["A"]})
            self.datacollector.collect(self)

    def press(label):
        page.find(ipyvuetify.Btn, children=[label]).widget.click()

    town = solara.reactive(Town(population=40, rng=1))
    renderer = SpaceRenderer(town.value, backend="matplotlib")
    renderer.draw_agents(lambda person: AgentPortrayalStyle(color="red" if person.compartment == "A" else "grey"))
    settings = {"population": 30, "rng": 2}
    shown = SolaraViz(town, renderer, components=[make_plot_component("A")], model_params=settings)
    _, page = solara.render(solara.AppLayout(children=[shown]), handle_error=False)
    press("Step")
    press("Step")
    assert town.value.now == 2 and page.find(ipyvuetify.Btn, children=["Step"]).widget.disabled
    press("Reset")
    assert (town.value.now, town.value.population, town.value.drawn_from) == (0, 30, 2)
    page.close()
