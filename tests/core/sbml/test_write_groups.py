"""Groups, tables, interventions and outputs in an export, run by libRoadRunner and held to closed forms."""

import libsbml
import numpy as np
import pytest

import opioidsim as osim
from opioidsim.core.sbml import terms

pytestmark = pytest.mark.filterwarnings("ignore:The SBML file has the model's ODE")
AGES = {"age": {"young": 0.25, "old": 0.75}}


def exported(model):
    text = osim.to_sbml(model)
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    assert [problem.getMessage() for problem in problems if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []
    return text


def peer(model, until, names=None):
    """The values at the end, by libRoadRunner."""
    roadrunner = pytest.importorskip("roadrunner", reason="libRoadRunner is in the peers group")
    runner = roadrunner.RoadRunner(exported(model))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-11
    return np.array(runner.simulate(0, until, 8, selections=names or runner.model.getFloatingSpeciesIds()))[-1]


def decay(rate, **entries):
    return osim.Model(
        compartments={"A": {"count": 1000}, "R": {"count": 0}},
        transitions={"recover": {"from": "A", "to": "R", "rate": rate}},
        **entries,
    )


@pytest.mark.parametrize(
    ("table", "integral"),
    [({}, 0.1 * 2 + 0.4 * 1 + 0.2 * 1), ({"between": "linear", "scale": 2}, 2 * (0.1 + 0.25 + 0.3 + 0.2))],
)
def test_a_table(table, integral):
    model = decay("k", parameters={"k": {"times": [1, 2, 3], "values": [0.1, 0.4, 0.2], **table}})
    assert peer(model, 4, ["A"]) == pytest.approx(1000 * np.exp(-integral), rel=1e-7)
    assert peer(model.held(2), 4, ["A"]) == pytest.approx(1000 * np.exp(-1.6 * table.get("scale", 1)), rel=1e-7)


def test_the_year():
    model = decay("0.1 * (year - 2013) if year < 2015 else 0", origin=2013)
    assert peer(model, 4, ["A", "year"]) == pytest.approx([1000 * np.exp(-0.2), 2017], rel=1e-7)


def test_interventions_at_one_time_happen_in_order():
    model = osim.Model(
        groups=AGES,
        compartments={"A": {"count": 1000}, "R": {"count": 0}},
        interventions={
            "half": {"at": [0, 1], "from": "A", "to": "R", "share": 0.5},
            "some": {"at": 1, "from": "A", "to": "R", "count": 50},
            "all": {"at": 2, "from": "*[young]", "to": "*[old]", "count": 10_000},
            "leave": {"at": 2, "from": "R[old]", "count": 100},
        },
        outputs={"cost": {"per_event": {"some": 2, "half[young]": 1}, "discount": 0.1}},
    )
    expected = [0, 200, 0, 700, 125 + (62.5 + 100) * np.exp(-0.1)]
    assert peer(model, 3, ["A_young", "A_old", "R_young", "R_old", "cost"]) == pytest.approx(expected)


def test_outputs_and_a_transition_that_moves_nobody():
    model = osim.Model(
        compartments={"A": {"count": 1000}},
        parameters={"cost": 7},
        transitions={"die": {"from": "A", "rate": 0.2}, "survive": {"from": "A", "to": "A", "rate": 0.5}},
        outputs={"cost": {"per_event": {"survive": 4}, "per_time": {"A": "cost"}, "discount": 0.05}},
    )
    assert peer(model, 4, ["A", "cost_"]) == pytest.approx([1000 / np.e**0.8, 9000 * (1 - 1 / np.e) / 0.25], rel=1e-7)


def towns(count):
    names = [chr(0x4E00 + k) for k in range(count)]  # ids have no such letters, so all would be alike
    mixing = 0.5 * np.eye(count) + 0.5 * np.arange(count) / np.arange(count).sum()
    tables = osim.load("spar").to_dict() | {"groups": {"town": names}, "mixing": {"town": mixing.tolist()}}
    tables["parameters"]["zeta"] = {"value": {names[0]: {"times": [0, 2], "values": [1, 2]}, "*": 0.25}}
    tables["compartments"]["A"] = {"initial": {names[1]: 0.2}}
    tables["transitions"]["move"] = {"from": f"*[{names[1]}]", "to": f"*[{names[2]}]", "rate": 0.1}
    return osim.Model.from_dict(tables)


def test_groups_with_mixing_get_our_answer():
    model = towns(4)
    ours = [values[0, -1] for values in osim.simulate(model, until=5).counts.values()]
    assert peer(model, 5) == pytest.approx(ours, rel=1e-6)


def test_shares_of_groups_are_written_in_proportion_to_the_groups_and_not_to_their_square():
    few, twice_as_many = (osim.to_sbml(towns(count)).count("<divide/>") for count in (10, 20))
    assert twice_as_many < 3 * few


def test_other_randomness_is_named():
    campaign = {"at": 1, "from": "A", "to": "R"}
    with pytest.warns(osim.OpioidsimWarning, match="the intervention campaign moves exactly its mean"):
        osim.to_sbml(decay(1, interventions={"campaign": campaign | {"share": 0.5}}))
    with pytest.warns(osim.OpioidsimWarning, match="the output cures adds up rates"):
        osim.to_sbml(decay(1, outputs={"cures": {"per_event": {"recover": 1}}}))


def test_tables_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(terms, "MAX_ROWS", 3)
    with pytest.raises(osim.ModelError, match="past the limit of 3 rows for SBML"):
        osim.to_sbml(decay("k", parameters={"k": {"times": range(9), "values": range(9)}}))
