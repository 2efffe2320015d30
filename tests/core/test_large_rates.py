"""The work on the rates of a large model, in which one sum is part of very many rates."""

import numpy as np
import pytest

import opioidsim as osim
from opioidsim.core.expressions.evaluate import OPERATIONS, evaluate, fold_all
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.parse import parse
from opioidsim.core.expressions.rounding import with_exact_ties
from opioidsim.core.expressions.steps import step_function
from opioidsim.core.expressions.tree import Expr, count, name, nodes, num, product, total
from opioidsim.core.rates.batches import Batches
from opioidsim.core.rates.drains import draining
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.rates.reachability import feedback, possible_reactions
from opioidsim.core.rates.structure import separate
from opioidsim.core.rates.time_segments import make_schedule
from opioidsim.harness.cost import estimate, worst_case

EVERYONE = total(*map(count, range(600)))
RATES = tuple(product(name("beta"), EVERYONE, count(i)) for i in range(600))


def towns(number=12, mixing=None, **rates):
    ends = {"spread": ("S", "A"), "treat": ("A", "T"), "leave": ("T", "D")}
    declared = {
        "compartments": {"S": "rest", "A": 0.1, "T": 0.0, "D": 0.0},
        "groups": {"town": [f"t{g}" for g in range(number)]},
        "transitions": {key: {"from": ends[key][0], "to": ends[key][1], "rate": rate} for key, rate in rates.items()},
        "population": 1_000 * number,
    }
    if mixing:
        declared["mixing"] = {"town": [[1 / number] * number] * number}
    return osim.Model.from_dict(declared).network()


def test_a_shared_sum_is_walked_and_folded_once():
    assert sum(node.op == "count" for node in nodes(RATES)) == 2 * 600
    leaves = []
    values = fold_all(RATES, lambda leaf: leaves.append(leaf) or 1.0, OPERATIONS)
    assert (values, len(leaves)) == ([600.0] * 600, 3 * 600)


def test_a_shared_sum_is_still_shared_after_separating():
    mixed = total(*(product(name(f"m{i}"), count(i)) for i in range(50)))
    formulas = separate(tuple(product(name("beta"), mixed, count(i)) for i in range(50)))
    assert len({id(expr.args[1]) for expr in formulas.exprs}) == 1


def test_sums_that_were_found_equal_still_differ_from_others():
    twin, other = total(*map(count, range(600))), total(*map(count, range(1, 601)))
    assert [twin == EVERYONE, twin == EVERYONE, other == total(*other.args), other == twin] == [True, True, True, False]


def test_a_tie_is_exact_in_a_sum_over_many_groups():
    below = Expr("lt", product(Expr("div", EVERYONE, num(100)), num(100)), num(57))
    assert evaluate(with_exact_ties(below), count=[57.0] + [0.0] * 599) == 0


@pytest.mark.parametrize("text", ["x * y - 2", "x / y + all", "min(x, y, 1) ** 2", "exp(x) if x < y else -all", "3"])
def test_batches_agree_with_the_tree(text):
    meanings = {name("x"): count(0), name("y"): count(1), name("all"): EVERYONE}
    expr = parse(text).replace(meanings.get)
    batches, low = Batches((expr,)), np.linspace(-1, 2, 600)
    assert batches.values({"count": low})[batches.roots[0]] == pytest.approx(float(evaluate(expr, count=low)))
    bounds = np.ravel(batches.bounds({"count": low}, {"count": low + 2}))
    assert bounds == pytest.approx(np.ravel(enclose(expr, count=list(zip(low, low + 2, strict=True)))))


@pytest.mark.parametrize("mixing", [False, True])
def test_what_is_known_of_grouped_rates(mixing):
    network = towns(mixing=mixing, spread="2 * A", treat="5 / (A[town] * N)", leave="0 * A")
    assert Kinetics(network, 1.0).safe == (True,) * 12 + (False,) * 12 + (True,) * 12
    assert draining(network) == list(range(12, 24))
    assert possible_reactions(network) == list(range(24))


def test_only_counts_on_a_nonlinear_loop_can_multiply():
    matters, multiplies = feedback(towns(spread="2 * A", treat=1, leave=1))
    assert matters.tolist() == [True] * 24 + [False] * 24
    assert multiplies.tolist() == [False] * 12 + [True] * 12 + [False] * 24


@pytest.mark.parametrize("mixing", [False, True])
def test_at_worst_everyone_has_the_highest_hazard(mixing):
    network = towns(mixing=mixing, spread="2 * A", treat=1.5)
    assert worst_case(network, 10.0).events == pytest.approx(12_000 * 2 * 10)


def test_the_estimate_of_a_large_model_needs_no_dense_matrix():
    network = towns(60, treat=1)
    work = estimate(network, 2.0)
    assert work.flows == pytest.approx(100 * (1 - np.exp(-2)), rel=0.01)
    assert "stoichiometry" not in vars(network)


def test_a_schedule_too_large_to_hold_is_refused():
    table = step_function(np.arange(100_000), np.arange(100_000) % 2)
    formulas = separate(tuple(product(num(k + 2), table, count(0)) for k in range(2_000)))
    with pytest.raises(osim.LimitError, match="100,000 time segments, with 2,000 numbers in each"):
        make_schedule(formulas, {}, 1e5)
