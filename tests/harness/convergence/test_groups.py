"""`compare` with groups, tables, interventions and outputs. It must agree when it should, and still be able to fail."""

import pytest

import opioidsim as osim

pytestmark = pytest.mark.slow
OPTIONS = {"engines": "ssa", "tolerance": 0.05, "seed": 1, "workers": 1}


def clinic(**entries):
    return osim.Model(
        origin=2020,
        until=2024,
        groups={"age": ["young", "old"]},
        compartments={"S": "rest", "A": 0.3},
        parameters={
            "start": {"by": "age", "value": {"young": 0.2, "old": 0.6}},
            "stop": {"times": [2020, 2021], "values": [1, 0.5]},
        },
        transitions={
            "begin": {"from": "S", "to": "A", "rate": "start"},
            "end": {"from": "A", "to": "S", "rate": "stop"},
        },
        interventions={"campaign": {"at": 2022, "from": "A", "to": "S", "share": 0.5}},
        outputs={"cost": {"per_event": {"end": 10}, "per_time": {"A": 3}, "discount": 0.03}},
    ).with_entries(**entries)


def differing(comparison):
    table = comparison.table
    return set(table.loc[table["verdict"] == "differ", "compartment"])


def test_the_engines_agree():
    comparison = osim.compare(clinic(), until=2024, **OPTIONS | {"engines": "ssa,tau"})
    assert comparison.verdict == "agree", comparison
    path = comparison.table.query("check == 'path'")
    assert {"A", "A[young]", "S[old]", "output_cost"} <= set(path["compartment"])
    assert sorted(set(path["time"])) == [1, 2, 3, 4] and set(comparison.ladder["compartment"]) == {"S", "A"}
    assert all(comparison.plot(kind).axes for kind in ("paths", "convergence", "distributions"))


def test_swapped_groups_are_seen_though_the_totals_agree():
    wrong = clinic().with_parameters({"start[young]": 0.6, "start[old]": 0.2})
    found = differing(osim.compare(clinic(), substitutes={"ssa": wrong}, **OPTIONS))
    assert "A[young]" in found and "A" not in found


def test_a_missed_intervention_is_seen():
    comparison = osim.compare(clinic(), substitutes={"ssa": clinic(interventions={"campaign": None})}, **OPTIONS)
    assert comparison.verdict == "differ" and "at t = 2 (2022)" in comparison.reasons[0]


def test_a_wrong_output_is_seen():
    wrong = clinic(outputs={"cost": {"per_event": {"end": 10}}})
    assert differing(osim.compare(clinic(), substitutes={"ssa": wrong}, **OPTIONS)) == {"output_cost"}


def test_a_large_model_agrees_and_can_fail():
    model = clinic(groups={"town": [f"t{k}" for k in range(80)]})
    comparison = osim.compare(model, **OPTIONS)
    assert comparison.verdict == "agree" and any("too large" in note for note in comparison.notes), comparison
    assert osim.compare(model, substitutes={"ssa": model.with_parameters(stop=2)}, **OPTIONS).verdict == "differ"
