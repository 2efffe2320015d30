"""An exported model is valid SBML, and gives our answer both in libRoadRunner and when it is read back."""

import libsbml
import numpy as np
import pytest
from support import PUBLISHED, chain, simulate

import opioidsim as osim

ODD = chain(
    ("<b>1st</b> & go", "time", "β", "lambda * (t > 2 and not β > 0.9) + sqrt(time) * (1 if lambda else 0) + t % 2"),
    ("lambda", "β", "time", "abs(cos(t)) * min(β, 0.3, time)"),
    parameters={"lambda": 0.3},
    **{"time": 900, "β": 100},
)
MODELS = pytest.mark.parametrize("model", [*map(osim.load, osim.models()), ODD], ids=lambda model: model.name)
pytestmark = pytest.mark.filterwarnings("ignore:SBML has no people")


@MODELS
def test_the_export_is_valid(model):
    document = libsbml.readSBMLFromString(osim.to_sbml(model))
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    assert [problem.getMessage() for problem in problems if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []


@MODELS
@pytest.mark.filterwarnings("ignore:The SBML file has the model's ODE")
def test_libroadrunner_gets_our_answer(model):
    roadrunner = pytest.importorskip("roadrunner", reason="libRoadRunner is in the peers group")
    if model.name == "spahr-care":  # its solver cannot follow a path that stays at a limit
        model = model.with_parameters(places=1_000, reach=0.2)
    peer = roadrunner.RoadRunner(osim.to_sbml(model))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-12
    theirs = peer.simulate(0, model.until, 11, selections=peer.model.getFloatingSpeciesIds())
    ours = np.vstack(list(osim.simulate(model, points=11).counts.values())).T
    assert np.array(theirs) == pytest.approx(ours, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Amounts are rounded")
@pytest.mark.parametrize("name", PUBLISHED)
def test_reading_it_back_gives_the_same_ode(tmp_path, name):
    (tmp_path / "model.xml").write_text(osim.to_sbml(osim.load(name), population=5_000), encoding="utf-8")
    first = simulate(name, "ode", population=5_000)
    second = simulate(tmp_path / "model.xml", "ode", times=first.times)
    assert first.to_frame(flows=True).to_numpy() == pytest.approx(
        second.to_frame(flows=True).to_numpy(), rel=1e-6, abs=1e-6
    )


def test_what_only_agents_see_is_not_dropped_in_silence():
    with pytest.warns(osim.OpioidsimWarning, match="agent_rate of addict"):
        osim.to_sbml(osim.load("spar-rising-risk"))


def test_a_name_in_place_of_a_model_is_told_to_load_it():
    with pytest.raises(osim.ModelError, match="not 'spar'. Open a name or a path with load"):
        osim.to_sbml("spar")
