"""What the explorer's controls ask for, and what its views make of that, without a browser."""

import contextlib
import importlib.util
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_mean, simulate, wait_until

import opioidsim as osim
from opioidsim.app.explorer import scenes
from opioidsim.app.explorer.form import offer, preset, read
from opioidsim.app.explorer.session import Job
from opioidsim.app.explorer.town import Town

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody")


def view_of(reference, **entries):
    return read(offer(reference)[1] | entries, [reference])


def test_without_the_extra_it_says_how_to_install_it(cli, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: None if name == "solara" else find(name, *more)
    )
    code, _, err = cli("explore")
    assert code == 2 and 'pip install "opioidsim[app]"' in err


@pytest.mark.parametrize("name", osim.models())
def test_every_model_opens_unchanged_and_takes_every_switch_that_is_offered(name):
    assert view_of(name).model == osim.load(name)
    for switch in offer(name)[0]["switches"]:
        model = view_of(name, switches=[switch["key"]]).model
        assert (model != osim.load(name)) == switch["usable"]
        assert model.equations() == osim.load(name).equations()


def test_the_page_opens_only_the_models_that_it_was_given(tmp_path):
    (tmp_path / "other.toml").write_text('extends = "spar"')
    with pytest.raises(osim.SettingsError, match="unknown model"):
        read(offer("spar")[1] | {"model": str(tmp_path / "other.toml")}, ["spar"])


@settings(max_examples=100)
@given(st.sampled_from(["population", "until", "seed", "zeta", "A"]), st.text("0123456789.,-+e*tA n_", max_size=8))
def test_whatever_is_typed_is_read_or_refused_clearly(key, text):
    form = preset("spar", {})
    if key in form:
        form[key] = text
    else:
        form["parameters" if key == "zeta" else "starts"][5 if key == "zeta" else 1] = text
    with contextlib.suppress(osim.OpioidsimError):
        view = read(form, ["spar"])
        assert view.population >= 1 and 0 < view.until < np.inf and view.seed >= 0


def test_a_persons_timeline_has_the_dose_of_each_stay():
    town = Town(view_of("spar-dose", population="2000"))
    town.follow_next_in(1)
    town.step()
    timeline = json.loads(json.dumps(town.frame(), allow_nan=False))["timeline"]
    assert timeline["doses"]["dose"][0] in (15, 30, 60, 90, 180)
    assert [dose is not None for dose in timeline["doses"]["dose"]] == [stay[0] == 1 for stay in timeline["stays"]]


def test_an_engine_that_would_take_too_long_is_left_out():
    scene = scenes.plan(view_of("spar", population="1e8", engines=["tau", "agents"]))
    assert list(scene.simulations) == ["ode", "tau"] and "agents is left out" in scene.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("tab", ["extinction", "people"])
def test_the_script_repeats_a_view_and_keeps_text_as_text(tab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / 'it\'s "mine".toml'
    path.write_text('extends = "spar"')
    form = preset(str(path), {"zeta": "0.25 if t < 5 else 1", "A": 0.05}, population=200)
    job = Job(form | {"tab": tab, "switches": ["memory", "fixed"]}, [str(path)], lambda *_: None)
    job.run()
    job.cancel()
    assert not job.errors and job.sheet["pictures"]
    exec(job.download("python")[1], made := {})
    assert made["model"] == job.scene.view.model and made["model"].agent_features
    for name, run in job.runs.items():
        assert np.array_equal(made[name]["A"], run["A"])
    assert len(list(tmp_path.glob("*.png"))) == (3 if tab == "people" else 1)


def test_the_outcomes_show_the_runs_and_the_theory():
    runs = [simulate("spar-illicit", engine, replicates=400, points=2) for engine in ("ode", "ssa")]
    lost = (runs[1]["A"] + runs[1]["R"])[:, -1] == 0
    sampled, theory = (bar.get_height() for bar in osim.plot_outcomes(runs).axes[1].patches)
    assert sampled == lost.mean() and theory == pytest.approx(1 / 2.4921**2, abs=1e-3)
    assert_mean(lost, theory)


def test_the_plots_of_several_engines_need_the_ode():
    with pytest.raises(osim.SettingsError, match="the ODE's among them"):
        osim.plot_engines([simulate("spar", "ssa")])


def test_the_controls_have_plain_labels():
    layout, form = offer("spar")
    assert [switch["label"] for switch in layout["switches"]] == ["Memory", "Fixed stays", "Network"]
    assert [engine["key"] for engine in layout["engines"]] == ["ssa", "tau", "agents"]
    assert form["engines"] == ["ssa", "agents"]


@pytest.mark.parametrize("tab", ["paths", "extinction", "people"])
def test_the_script_uses_only_public_names(tab):
    script = scenes.script(scenes.plan(view_of("spar", tab=tab, engines=["ssa", "tau", "agents"])))
    assert re.findall(r"^(?:import|from) .*", script, re.M) == ["import opioidsim as osim"]
    assert set(re.findall(r"osim\.(\w+)", script)) <= set(osim.__all__)


def test_a_job_draws_the_people_view_and_steps_its_town():
    shown = {}
    job = Job(offer("spar")[1] | {"tab": "people", "population": "100", "until": "1"}, ["spar"], shown.__setitem__)
    job.playing = False
    try:
        job.run()
        wait_until(lambda: job.town is not None or job.errors)
        job.act("step", None)
    finally:
        job.cancel()
    assert not job.errors and len(shown["sheet"]["pictures"]) == 2 and "The agents' mean" in shown["sheet"]["caption"]
    assert job.town.community.now > 0 and sum(job.town.community.counts.values()) == 100
    assert job.download("csv")[1].startswith("engine,replicate,time,S,P,A,R")


def test_the_dots_of_a_grouped_town_show_compartments():
    town = Town(view_of("spar-towns", population="2000"))
    town.step()
    frame = town.frame()
    assert [frame["dots"].count(index) for index in range(4)] == frame["counts"]
