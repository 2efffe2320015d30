"""Equilibria, R0 and continuation with groups, tables and interventions, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import opioidsim as osim

MIXING = np.array([[0.8, 0.2], [0.1, 0.9]])
AGE = {"age": {"young": 0.3, "old": 0.7}}


def sis(transitions=None, parameters=None, **entries):
    return osim.Model(
        compartments={"S": "rest", "A": 0.01},
        parameters={"beta": 0.8, "zeta": 0.2, **(parameters or {})},
        transitions={
            "spread": {"from": "S", "to": "A", "rate": "beta * A"},
            "recover": {"from": "A", "to": "S", "rate": "zeta"},
            **(transitions or {}),
        },
        affected=["A"],
        **entries,
    )


def by_age(young, old):
    return {"by": "age", "value": {"young": young, "old": old}}


def two_groups(**more):
    parameters = {"beta": by_age(0.9, 0.3), "zeta": by_age(0.2, 0.4)}
    return sis(parameters=parameters, groups=AGE, mixing={"age": MIXING.tolist()}, **more)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_r0_of_two_groups_is_the_root_of_a_quadratic():
    sizes = np.array([0.3, 0.7])
    by_hand = np.array([[0.9], [0.3]]) * MIXING * sizes[:, None] / sizes / [0.2, 0.4]
    (a, b), (c, d) = by_hand
    number = osim.r0(two_groups(outputs={"cost": {"per_event": {"recover": 1}}}))
    assert number == pytest.approx((a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2)
    np.testing.assert_allclose(number.matrix.loc[["A[young]", "A[old]"], ["A[young]", "A[old]"]], by_hand)
    assert number.new_cases == ("spread",)
    assert (number.shares["S"], number.shares["S[young]"]) == pytest.approx((1, 0.3))


@pytest.mark.slow
def test_the_formula_of_two_groups_names_their_parameters():
    formula = osim.r0(two_groups()).formula
    assert "beta[young]" in formula and "zeta[old]" in formula and len(formula) < 600


@pytest.mark.parametrize("mixing", [{}, {"age": MIXING.tolist()}])
def test_identical_groups_change_nothing(mixing):
    model = sis(groups=AGE, mixing=mixing)
    assert osim.r0(model) == pytest.approx(4)
    endemic, free = osim.equilibria(model)
    assert endemic.stable and not free.stable and free.isolated and free.shares["A"] == 0
    assert (endemic.shares["A"], endemic.shares["A[old]"]) == pytest.approx((0.75, 0.525))
    assert repr(endemic) == "<Equilibrium, stable: S = 0.25, A = 0.75>"


def test_the_endemic_state_of_two_groups():
    share = fsolve(lambda a: [0.9, 0.3] * (MIXING @ a) * (1 - a) - [0.2, 0.4] * a, [0.9, 0.9], xtol=1e-13)
    found = osim.equilibria(two_groups())[0]
    assert [found.shares["A[young]"], found.shares["A[old]"]] == pytest.approx(share * [0.3, 0.7])


def test_to_age_or_to_stay_is_no_new_case():
    turnover = {
        "grow": {"from": "*[young]", "to": "*[old]", "rate": 0.05},
        "die": {"from": "*[old]", "to": "S[young]", "rate": 0.02, "replace": True},
        "nonfatal": {"from": "A", "to": "A", "rate": 3},
    }
    sizes = np.array([2, 5]) / 7
    births = np.array([[0.9], [0.3]]) * MIXING * sizes[:, None] / sizes
    number = osim.r0(two_groups(transitions=turnover))
    assert number == pytest.approx(radius(births @ np.linalg.inv([[0.25, 0], [-0.05, 0.42]])))
    assert number.shares["S[young]"] == pytest.approx(2 / 7) and number.new_cases == ("spread",)


def test_arrivals_set_the_free_state():
    flows = {"arrive": {"to": "S[young]", "rate": 0.2}, "leave": {"from": "*", "rate": 0.1}}
    number = osim.r0(sis(flows, groups=AGE))
    assert number == pytest.approx(0.8 * 2 / 0.3) and number.shares["S[old]"] == 0


@pytest.mark.filterwarnings("ignore:In the long run nobody is left")
def test_a_group_that_empties_adds_nothing():
    model = sis({"grow": {"from": "*[young]", "to": "*[old]", "rate": 0.05}}, groups=AGE, mixing={"age": MIXING})
    assert osim.r0(model) == pytest.approx(0.9 * 4)
    endemic = osim.equilibria(model)[0]
    assert endemic.stable and endemic.shares["A"] == pytest.approx(1 - 1 / 3.6)
    with pytest.raises(osim.ModelError, match=r"nobody is in the groups of A\[young\]|no addiction-free"):
        osim.r0(model, compartments="A[young]")


def test_a_group_that_was_always_empty_adds_nothing():
    model = sis(groups={"age": {"young": 0, "old": 1}}, mixing={"age": MIXING.tolist()})
    assert osim.r0(model) == pytest.approx(3.6)
    assert [(found.stable, found.isolated) for found in osim.equilibria(model)] == [(True, True), (False, True)]


@pytest.mark.parametrize("between", ["step", "linear"])
def test_a_table_is_held_at_a_year(between):
    table = {"times": [2020, 2030], "values": [0.4, 0.8], "between": between}
    model = sis(parameters={"beta": table}, origin=2020, until=2035)
    number = osim.r0(model)
    assert number == pytest.approx(4) and number.expression is not None
    beta = 0.4 if between == "step" else 0.6
    assert osim.equilibria(model, at=2025)[0].shares["A"] == pytest.approx(1 - 0.2 / beta)


def test_an_intervention_that_wears_off_is_left_out():
    model = sis(interventions={"campaign": {"at": 1, "from": "A", "to": "S", "share": 0.5}})
    found = osim.equilibria(model)[0]
    assert found.shares["A"] == pytest.approx(0.75)
    assert "campaign is left out" in found.note and osim.r0(model).note == found.note


def test_an_intervention_that_changes_a_total_counts():
    model = sis(interventions={"exodus": {"at": [1, 2, 50], "from": "*", "share": 0.2}})
    assert osim.r0(model) == pytest.approx(4 * 0.64)
    found = osim.equilibria(model)[0]
    assert found.shares["A"] == pytest.approx(0.64 - 0.25) and "after exodus" in found.note
    with pytest.raises(osim.ModelError, match="exodus"):
        osim.continuation(model, "beta", (0.1, 1))


@pytest.mark.slow
def test_continuation_in_one_groups_parameter():
    diagram = osim.continuation(two_groups(), "beta[young]", (0.05, 0.5))
    # R0 is 1 where det(K - I) is 0.
    threshold = 0.2 * (1 - 0.675) / (0.8 * (1 - 0.675) + 0.2 * 0.075)
    assert diagram.points["beta[young]"].tolist() == pytest.approx([threshold], rel=1e-5)
    assert list(diagram.branches.columns[:5]) == ["branch", "beta[young]", "S", "A", "S[young]"]
    assert len(diagram.plot(["A", "A[old]"]).axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("young", [0, 0.3])
@pytest.mark.filterwarnings("ignore:In the long run nobody is left")
def test_continuation_with_a_group_that_ends_empty(young):
    grow = {"grow": {"from": "*[young]", "to": "*[old]", "rate": 0.05}}
    model = sis(grow, groups={"age": {"young": young, "old": 1 - young}}, mixing={"age": MIXING.tolist()})
    diagram = osim.continuation(model, "beta", (0.1, 1))
    assert diagram.points["beta"].tolist() == pytest.approx([0.2 / 0.9], rel=1e-5)
    assert diagram.branches["A"].max() == pytest.approx(1 - 0.2 / 0.9)


def test_a_group_that_only_cases_enter_is_a_stage():
    moves = {
        "arrest": {"from": "A[town]", "to": "A[prison]", "rate": 0.3},
        "release": {"from": "*[prison]", "to": "*[town]", "rate": 0.6},
    }
    model = sis(moves, groups={"place": {"town": 1, "prison": 0}}, mixing={"place": [[1, 0], [1, 0]]})
    # A case in town leaves at the rate 0.5, and comes back with the chance 0.6 * 0.75.
    assert osim.r0(model) == pytest.approx(0.8 / 0.5 / (1 - 0.6 * 0.75))


@pytest.mark.slow
def test_fifty_identical_towns_are_one():
    towns = [f"t{k}" for k in range(50)]
    ring = {town: {town: 0.9, towns[k - 1]: 0.1} for k, town in enumerate(towns)}
    plain = osim.load("spar-illicit").with_initial(A=0.002)
    model = plain.with_entries(groups={"town": towns}, mixing={"town": ring})
    number = osim.r0(model)
    assert number == pytest.approx(2.492, abs=5e-4) and number.expression is None
    assert [found.shares["A"] for found in osim.equilibria(model)] == pytest.approx([0.4797, 0], abs=1e-4)


def test_a_huge_model_is_refused():
    model = sis(groups={"town": [f"t{k}" for k in range(301)]})
    for analysis in (osim.r0, osim.equilibria, lambda model: osim.continuation(model, "beta", (0.1, 1))):
        with pytest.raises(osim.LimitError, match="602 compartments"):
            analysis(model)
