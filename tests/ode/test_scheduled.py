"""Interventions, outputs, tables, resuming and mixing on the ODE, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import opioidsim as osim
from opioidsim.ode.integrate import rough_path, whole_path


def decay(rate="0.5", **entries):
    """800 people in A, who leave for R, where there are 200."""
    transitions = {"leave": {"from": "A", "to": "R", "rate": rate}}
    return osim.Model(compartments={"A": 0.8, "R": 0.2}, transitions=transitions, population=1000, **entries)


def move(at, source="A", target="R", **amount):
    return {"at": at, "from": source, "to": target, **amount}


def test_a_share_moves_at_the_start_on_the_way_and_at_the_last_output():
    times = np.array([0, 0.5, 1, 1.5, 2])
    run = osim.simulate(decay(interventions={"push": move([0, 1, 2, 3], share=0.25)}), times=times)
    assert run["A"][0] == approx(800 * np.exp(-times / 2) * 0.75 ** np.array([1, 1, 2, 2, 3]), rel=1e-8)
    moved = np.cumsum([200, 0, 150 * math.exp(-0.5), 0, 112.5 * math.exp(-1)])
    assert run.flow("push")[0] == approx(moved, rel=1e-8)
    assert run["A"] + run["R"] == approx(1000)


def test_only_the_start_may_be_wanted():
    model = decay(interventions={"push": move([0, 0.5], share=0.25)}, outputs={"n": {"per_event": {"push": 2}}})
    run = osim.simulate(model, times=[0])
    assert (run["A"].item(), run.output("n").item()) == (600, 400)


def test_interventions_at_one_time_go_in_order():
    steps = {"all": move([1], share=1), "back": move([1], "R", "A", count=30), "more": move([2], count=1e6)}
    run = osim.simulate(decay(interventions=steps), times=[1, 2, 3])
    assert run["A"][0].tolist() == [approx(30), 0, 0]
    assert run.flow("more")[0, -1] == approx(30 * math.exp(-0.5), rel=1e-8)


def test_a_count_is_shared_among_groups_by_their_sizes():
    model = decay("0", groups={"age": {"young": 0.25, "old": 0.75}}, interventions={"push": move([1], count=100)})
    run = osim.simulate(model, times=[1])
    assert [run["A[young]"].item(), run["A[old]"].item()] == approx([175, 525])


def test_an_epidemic_that_is_emptied_stays_empty():
    model = osim.Model(
        compartments={"S": 0.9, "A": 0.1},
        transitions={"spread": {"from": "S", "to": "A", "rate": "5 * A"}},
        interventions={"cure": move([1], "A", "S", share=1)},
    )
    assert osim.simulate(model, times=[1, 100])["A"].tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("change", "after"), [(move([2], "T", "W", share=0.5), 50), (move([2], "W", "T", count=60), 160)]
)
def test_an_intervention_ends_a_slide_which_later_begins_again(change, after):
    model = osim.Model(
        compartments={"W": 0.9, "T": 0.1},
        transitions={
            "admit": {"from": "W", "to": "T", "rate": "1 if T < 0.1 else 0"},
            "leave": {"from": "T", "to": "W", "rate": 1},
        },
        interventions={"change": change, "nobody": move([1], "T", "W", share=0)},
        population=1000,
    )
    run = osim.simulate(model, times=[1.5, 2, 2.02, 4])
    soon = 500 - 450 * math.exp(-0.04) if after < 100 else 160 * math.exp(-0.02)
    assert run["T"][0] == approx([100, after, soon, 100], rel=1e-7)


@pytest.mark.parametrize("times", [[6], [1, 6], np.linspace(0, 6, 601)])
@pytest.mark.parametrize("discount", [0, 0.03, 40])
def test_an_output_is_the_same_on_any_grid(times, discount):
    cost = {"per_time": {"A": -3}, "per_event": {"leave": 2, "push": 7}, "discount": discount}
    run = osim.simulate(decay(interventions={"push": move([0, 1], share=0.25)}, outputs={"cost": cost}), times=times)
    t, fall = np.array(times), 0.5 + discount
    first, later = np.minimum(t, 1), np.maximum(t, 1)
    person_time = (600 * (1 - np.exp(-fall * first)) + 450 * (math.exp(-fall) - np.exp(-fall * later))) / fall
    pushed = 200 + 150 * math.exp(-fall) * (t >= 1)
    assert run.output("cost")[0] == approx((2 * 0.5 - 3) * person_time + 7 * pushed, rel=1e-8, abs=1e-5)


def test_a_discount_is_followed_within_a_very_long_step():
    run = osim.simulate(decay("0", outputs={"years": {"per_time": {"A": 1}, "discount": 2}}), times=[1e5])
    assert run.output("years").item() == approx(400, rel=1e-10)


def test_a_resumed_run_is_the_run_in_one_piece():
    model = decay(
        "0.1 * t",
        interventions={"push": move([1, 2, 3], share=0.25)},
        outputs={"cost": {"per_time": {"A": 1}, "per_event": {"push": 5, "leave": 1}, "discount": 0.1}},
    )
    whole = osim.simulate(model, times=[2, 3, 4])
    resumed = osim.simulate(model, resume=osim.simulate(model, until=2), times=[2, 3, 4])
    assert resumed["A"][0] == approx(800 * 0.75 ** np.array([2, 3, 3]) * np.exp(-0.05 * whole.times**2), rel=1e-8)
    assert resumed.flow("push") == approx(whole.flow("push"), rel=1e-8)
    assert resumed.output("cost") == approx(whole.output("cost"), rel=1e-8)


def test_each_replicate_of_a_stochastic_run_is_taken_on():
    earlier = osim.simulate(decay(), "ssa", until=1, replicates=3, seed=1)
    run = osim.simulate(decay(interventions={"push": move([1], share=0.5)}), resume=earlier, times=[1, 3])
    assert run["A"] == approx(earlier["A"][:, -1:] / 2 * np.exp([0, -1]), rel=1e-8)


def test_rough_and_whole_paths_make_the_jumps():
    network = decay(interventions={"push": move([1, 2], share=0.5)}).network()
    assert rough_path(network, np.array([0.0, 2.0])).counts[0, -1] == approx(200 * math.exp(-1), rel=0.02)
    pieces = whole_path(network, 2.0, 1e-9, start=0.5)
    assert [len(piece.leg.intervened) for piece in pieces] == [0, 1, 1]
    assert pieces[-1](2.0)[0] == approx(200 * math.exp(-0.75))


@pytest.mark.parametrize("between", ["step", "linear"])
@pytest.mark.parametrize("rows", [20, 300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_no_row_of_a_table_is_stepped_over(between, rows):
    times, values = np.linspace(0, 10, rows), np.random.default_rng(1).uniform(0, 0.2, rows)
    values[rows // 3] = rows / 5  # a spike of one row, in which most people leave
    table = {"times": times.tolist(), "values": values.tolist(), "between": between}
    heights = values[:-1] if between == "step" else (values[:-1] + values[1:]) / 2
    run = osim.simulate(decay("k", parameters={"k": table}), times=[10])
    assert run["A"].item() == approx(800 * math.exp(-heights @ np.diff(times)), rel=1e-8)


def test_a_long_table_in_stiff_equations():
    values = np.resize([1.0, 3.0], 110)
    model = osim.Model(
        compartments={"A": 1, "R": 0},
        parameters={"k": {"times": list(range(110)), "values": values.tolist()}},
        transitions={"go": {"from": "A", "to": "R", "rate": "1e5 * k"}, "back": {"from": "R", "to": "A", "rate": 1e5}},
        population=1000,
    )
    assert osim.simulate(model, times=np.arange(110) + 0.5)["A"][0] == approx(1000 / (1 + values), rel=1e-8)


def two_towns(sizes, flow, **entries):
    """An epidemic in two towns that mix, with people moving from `a` to `b` at the rate `flow`."""
    return osim.Model(
        groups={"town": sizes},
        mixing={"town": [[0.6, 0.4], [0.3, 0.7]]},
        compartments={"S": "rest", "A": 0.1, "R": 0},
        transitions={
            "spread": {"from": "S", "to": "A", "rate": "2 * A"},
            "recover": {"from": "A", "to": "R", "rate": 1},
            "relapse": {"from": "R", "to": "S", "rate": 0.5},
            "move": {"from": "*[a]", "to": "*[b]", "rate": flow},
        },
        population=1000,
        **entries,
    )


def towns_by_hand(start, flow, span):
    def drift(_, y):
        x = y.reshape(3, 2)
        shares = np.divide(x[1], x.sum(axis=0), out=np.zeros(2), where=x.sum(axis=0) > 0)
        spread = 2 * x[0] * (np.array([[0.6, 0.4], [0.3, 0.7]]) @ shares)
        within = np.array([0.5 * x[2] - spread, spread - x[1], x[1] - 0.5 * x[2]])
        return (within + flow * np.outer(x[:, 0], [-1, 1])).ravel()

    return solve_ivp(drift, (0, span), start, "DOP853", rtol=1e-11, atol=1e-99, first_step=1e-14).y[:, -1]


def last_counts(run):
    return np.array([run[f"{name}[{town}]"][0, -1] for name in "SAR" for town in "ab"])


@pytest.mark.parametrize(("sizes", "flow"), [((1, 0), 0.3), ((1, 0), 0), ((0.5, 0.5), 15)])
def test_mixing_with_a_group_that_fills_or_stays_empty_or_drains(sizes, flow):
    run = osim.simulate(two_towns(dict(zip("ab", sizes, strict=True)), flow), until=10)
    expected = towns_by_hand(np.outer([900, 100, 0], sizes).ravel(), flow, 10)
    assert last_counts(run) == approx(expected, rel=1e-6, abs=1e-9)


def test_mixing_with_a_group_that_is_emptied_at_once_and_fills_again():
    model = two_towns({"a": 0.5, "b": 0.5}, 0.3, interventions={"flee": move([1], "*[b]", "*[a]", share=1)})
    before = towns_by_hand(np.repeat([450.0, 50, 0], 2), 0.3, 1).reshape(3, 2)
    expected = towns_by_hand(np.outer(before.sum(axis=1), [1, 0]).ravel(), 0.3, 2)
    assert last_counts(osim.simulate(model, until=3)) == approx(expected, rel=1e-6)


def test_a_group_that_drains_away_altogether_adds_nothing():
    run = osim.simulate(two_towns({"a": 0.5, "b": 0.5}, 10), until=150)
    assert run["S[b]"][0, -1] == approx(1000 / (2 * 0.7), rel=1e-4)
