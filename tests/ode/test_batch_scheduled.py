"""Tables, interventions, outputs and groups in the batch solver, against closed forms."""

import numpy as np
import pytest
from pytest import approx

import opioidsim as osim
from opioidsim.core.errors import SettingsError
from opioidsim.core.model.selection import read_output, read_terms
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.ode.batch.size import is_compiled
from opioidsim.ode.batch.solver import REASONS, Batch


def decay(parameters, rate="k", **entries):
    """800 people in A, who leave for R, where there are 200."""
    transitions = {"leave": {"from": "A", "to": "R", "rate": rate}}
    compartments = {"A": 0.8, "R": 0.2}
    return osim.Model(
        compartments=compartments, parameters=parameters, transitions=transitions, population=1000, **entries
    )


def solve(model, varied, times, **options):
    batch = Batch(Inputs(model, varied), np.array(times, float), 1e-8, **options)
    return batch.solve(np.array(list(varied.values()), float), 1, lambda done: None)


def campaign(**entries):
    return decay(
        {"k": 0.5, "share": 0.25, "price": 1, "rate": 0.1},
        interventions={"push": {"at": [0, 1, 2], "from": "A", "to": "R", "share": "share"}},
        outputs={
            "cost": {
                "per_time": {"A": "-3 * price"},
                "per_event": {"leave": "2 * price", "push": "7 * price"},
                "discount": "rate",
            }
        },
        **entries,
    )


def campaign_cost(k, share, price, rate):
    """The closed form at t = 2."""
    fall, stay = k + rate, 1 - share
    person_time = 800 * stay * (1 - np.exp(-fall)) * (1 + stay * np.exp(-fall)) / fall
    pushed = 800 * share * sum((stay * np.exp(-fall)) ** n for n in range(3))
    return price * ((2 * k - 3) * person_time + 7 * pushed)


def test_a_share_a_weight_and_a_discount_may_vary():
    varied = {"k": [0.5, 0.1, 1, 0], "share": [0.25, 1, 0, 0.5], "price": [1, 1e9, 0, 1e-12], "rate": [0, 0.1, 1, 30]}
    solved = solve(campaign(), varied, [0, 2], flows=[1], tallies=[0])
    k, share, price, rate = map(np.array, varied.values())
    assert not solved.implicit.any()
    assert solved.values[2, :, 0] == approx(800 * share)
    assert solved.values[0, :, 1] == approx(800 * (1 - share) ** 3 * np.exp(-2 * k), rel=1e-7, abs=0)
    assert solved.values[3, :, 1] == approx(campaign_cost(k, share, price, rate), rel=1e-7, abs=0)


def test_bad_numbers_fail_only_their_own_points():
    solved = solve(campaign(), {"share": [0.5, 1.5, 0.5], "rate": [0, 0, -1]}, [2], tallies=[0])
    assert [REASONS[code] for code in solved.status] == ["ok", "refused by the solver", "refused by the solver"]


@pytest.mark.slow
def test_the_implicit_method_makes_jumps_and_adds_up_outputs():
    fast = {"leave": {"from": "A", "to": "R", "rate": "k"}, "back": {"from": "R", "to": "A", "rate": "k"}}
    model = osim.Model(
        compartments={"A": 0.5, "R": 0.5, "D": 0},
        parameters={"k": 1},
        transitions=fast,
        interventions={"push": {"at": [1], "from": "A", "to": "D", "share": 0.5}},
        outputs={"years": {"per_time": {"A": 1, "R": 1}, "discount": 0.1}},
        population=1000,
    )
    solved = solve(model, {"k": [1e5]}, [2], tallies=[0])
    years = 1e4 * (1 - np.exp(-0.1)) + 7500 * (np.exp(-0.1) - np.exp(-0.2))
    assert solved.implicit.all()
    assert solved.values[:, 0, 0] == approx([375, 375, 250, years], rel=1e-7)


def test_a_count_is_shared_among_groups_and_may_change_with_time():
    model = decay(
        {"k": {"by": "age", "value": {"young": 0, "old": 0}}, "places": 1},
        groups={"age": {"young": 0.25, "old": 0.75}},
        interventions={"push": {"at": [1, 2], "from": "A", "to": "R", "count": "places * t"}},
    )
    values = solve(model, {"places": [100, 300, 100], "k[young]": [0, 0, np.log(2)]}, [1, 2]).values
    assert values[:2, 0] == approx(np.array([[175, 125], [525, 375]]))
    assert values[:2, 1, 1].tolist() == [0, 0]
    assert values[:2, 2, 0] == approx(np.array([100, 600]) * 6 / 7)


def test_a_parameter_of_all_the_groups_may_move_a_breakpoint():
    start = {"by": "age", "value": {"young": 1, "old": 2}}
    model = decay({"start": start}, "1 if t > start else 0", groups={"age": ["young", "old"]})
    assert solve(model, {"start": [0.3, 2.9]}, [3]).values[0, :, 0] == approx(400 * np.exp([-2.7, -0.1]), rel=1e-7)


@pytest.mark.parametrize("between", ["step", "linear"])
def test_no_row_of_a_long_table_is_stepped_over(between):
    times, values = np.linspace(0, 10, 10_000), np.random.default_rng(1).uniform(0, 0.2, 10_000)
    values[3333] = 2000
    table = {"times": times.tolist(), "values": values.tolist(), "between": between}
    heights = values[:-1] if between == "step" else (values[:-1] + values[1:]) / 2
    solved = solve(decay({"k": table, "factor": 1}, "factor * k"), {"factor": [0.5, 2]}, [10])
    assert not solved.implicit.any()
    assert solved.values[0, :, 0] == approx(800 * np.exp(-np.array([0.5, 2]) * (heights @ np.diff(times))), rel=1e-6)


@pytest.mark.parametrize(("between", "time_above"), [("step", [1, 1]), ("linear", [1.5, 0.5])])
def test_a_parameter_may_be_compared_with_a_table(between, time_above):
    table = {"times": [0, 1, 2], "values": [0, 1, 0], "between": between}
    solved = solve(decay({"k": table, "level": 0.5}, "1 if k > level else 0"), {"level": [0.25, 0.75]}, [3])
    assert solved.values[0, :, 0] == approx(800 * np.exp(-np.array(time_above)), rel=1e-7)


def test_other_numbers_need_no_other_code():
    def source(rows, share):
        model = decay(
            {"k": {"times": list(range(rows)), "values": list(range(rows))}},
            interventions={"push": {"at": list(range(rows)), "from": "A", "to": "R", "share": share}},
            outputs={"cost": {"per_event": {"leave": share}, "discount": share}},
        )
        return Batch(Inputs(model, []), np.array([5.0]), 1e-8, tallies=[0]).code.derivative_source()

    assert source(3, 0.1) == source(7, 0.2)


@pytest.mark.slow
def test_a_slide_with_a_table_of_beds_an_intervention_and_an_output():
    model = osim.Model(
        compartments={"W": 0.9, "T": 0.1},
        parameters={"beds": {"times": [0, 1], "values": [0.1, 0.05]}, "share": 0.5},
        transitions={
            "admit": {"from": "W", "to": "T", "rate": "1 if T < beds else 0"},
            "leave": {"from": "T", "to": "W", "rate": 1},
        },
        interventions={"clear": {"at": [2], "from": "T", "to": "W", "share": "share"}},
        outputs={"admitted": {"per_event": {"admit": 1}}},
        population=1000,
    )
    solved = solve(model, {"share": [0.5]}, [1, 1.5, 2, 3], tallies=[0])
    assert not solved.implicit.any()
    assert solved.values[1, 0] == approx([100, 100 * np.exp(-0.5), 25, 50], rel=1e-6)
    assert solved.values[2, 0, :3] == approx([100, 100, 100 + 50 * (1 - np.log(2))], rel=1e-6)


@pytest.mark.parametrize("flow", [0, 0.3, pytest.param(1e4, marks=pytest.mark.slow)])
def test_mixing_with_a_group_that_starts_empty_and_is_emptied(flow):
    model = osim.Model(
        groups={"town": {"a": 1, "b": 0}},
        mixing={"town": [[0.6, 0.4], [0.3, 0.7]]},
        compartments={"S": "rest", "A": 0.1},
        parameters={"flow": flow},
        transitions={
            "spread": {"from": "S", "to": "A", "rate": "2 * A"},
            "recover": {"from": "A", "to": "S", "rate": 1},
            "move": {"from": "*[a]", "to": "*[b]", "rate": "flow"},
            "back": {"from": "*[b]", "to": "*[a]", "rate": "flow"},
        },
        interventions={"flee": {"at": [1], "from": "*[b]", "to": "*[a]", "share": 1}},
        population=1000,
    )
    # Both towns have the same share, so this is logistic growth. An empty town takes 40% of the contacts with it.
    contact = 2 if flow else 1.2
    ceiling = 1 - 1 / contact
    expected = 1000 * ceiling / (1 + (ceiling / 0.1 - 1) * np.exp(-(contact - 1) * 3))
    assert solve(model, {"flow": [flow]}, [3]).values[2:].sum() == approx(expected, rel=1e-6)
    assert osim.simulate(model, times=[3])["A"].item() == approx(expected, rel=1e-8)


def test_a_large_model_is_solved_point_by_point():
    model = campaign(groups={"town": [f"t{k}" for k in range(101)]})
    assert not is_compiled(model.network())
    solved = solve(model, {"k": [0.5, 1, -1], "share": [0.25, 0.5, 0.5]}, [2], tallies=[0])
    assert solved.values[-1, :2, 0] == approx(campaign_cost(np.array([0.5, 1]), np.array([0.25, 0.5]), 1, 0.1))
    assert REASONS[solved.status[2]] == "negative rate"


def test_an_output_may_be_part_of_a_sum_of_names():
    outputs = {name: {"per_time": {"A": 1}} for name in ("cost", "leave")}
    network = decay({"k": 1}, outputs=outputs, groups={"age": ["young", "old"]}).network()
    assert read_terms(network, "A[old] + cost").keys(network) == ["A[old]", "output_cost"]
    assert read_terms(network, "leave").keys(network) == ["flow_leave[young]", "flow_leave[old]"]
    assert read_terms(network, "output_leave").keys(network) == ["output_leave"]
    with pytest.raises(SettingsError, match="cost is one of the model's"):
        read_output(network, "cost")
