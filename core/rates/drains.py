"""Find the transitions that can drain their source: those whose flow does not fade as the source empties.

A clinic with c places has the hazard c / A, so its flow is c for as long as anyone is in A, and 0 when nobody is. That
is a threshold at A = 0, although the rate shows none. Such rates are found from their *order*: the power p for which a
rate goes as x ** p, as some counts go as x towards 0. A hazard of order -1 or less drains.
"""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import POPULATION, ZERO, Expr, count, num, product, remembered, replace_all, total
from opioidsim.core.model.reaction_network import ReactionNetwork

_TRACE = 1e-13  # a share of the population that is too small to show in any result
_ORDER_OF_ZERO = 1e3  # a plain 0 vanishes faster than any power
_ONE_COUNT, _ANY_COUNTS = "one", "any"


def draining(network: ReactionNetwork) -> list[int]:
    """List the transitions whose flow does not fade as their source empties, such as one with the hazard c / A.

    The flow is the hazard times the source, so it fails to fade if the hazard grows at least as fast as 1 / source.
    """
    reactions = network.reactions
    return [
        j
        for j in _may_drain(network)
        if _order_range(reactions[j].rate, _ONE_COUNT)[0] <= -1
        and _order(reactions[j].rate, [reactions[j].size.value], network.values, {}) <= -1
    ]


def _may_drain(network: ReactionNetwork) -> list[int]:
    """List the transitions whose hazard may grow as fast as 1 / x, when some of the counts go as x towards 0."""
    return [
        j
        for j, reaction in enumerate(network.reactions)
        if _divides_by_small(reaction.rate)
        and reaction.source is not None
        and _order_range(reaction.rate, _ANY_COUNTS)[0] <= -1
    ]


@remembered
def _divides_by_small(expr: Expr) -> bool:
    """Whether an expression has a power of the counts, or divides by counts with no positive number added to them."""
    if "count" not in expr.leaves or expr.operations.isdisjoint(("div", "pow")):
        return False
    if expr.op == "pow":
        return True
    if expr.op == "div" and "count" in expr.args[1].leaves:
        divisor = expr.args[1]
        if divisor.op != "add" or divisor.args[-1].op != "num" or divisor.args[-1].value <= 0:
            return True
    return any(map(_divides_by_small, expr.args))


def soften_shared_drains(network: ReactionNetwork) -> ReactionNetwork:
    """For the ODE, add a trace of people to the denominator of each hazard such as c / (A + B).

    That hazard describes a clinic which shares its places among several compartments. When they all run dry, each
    one's share is 0 / 0. With the trace, they keep a trace of people too, and each passes on just what flows in, as in
    a stochastic run.
    """
    suspects = _may_drain(network)
    if not suspects:
        return network
    all_species = range(len(network.species))
    single_drains = set(draining(network))
    reactions = list(network.reactions)
    known: dict[Expr, float] = {}
    shared_drains = [
        j
        for j in suspects
        if j not in single_drains and _order(reactions[j].rate, all_species, network.values, known) <= -1
    ]
    padded = replace_all([reactions[j].rate for j in shared_drains], _pad_shared_denominator)
    for j, rate in zip(shared_drains, padded, strict=True):
        reactions[j] = replace(reactions[j], rate=rate)
    if tuple(reactions) == network.reactions:
        return network
    return replace(network, reactions=tuple(reactions))


def _pad_shared_denominator(node: Expr) -> Expr | None:
    """For `Expr.replace`: add a trace to each count in a denominator that has several."""
    if node.op != "div":
        return None
    numerator, denominator = node.args
    padded = _with_traces(denominator)
    return None if padded is None else Expr("div", numerator.replace(_pad_shared_denominator), padded)


@functools.lru_cache(maxsize=128)
def _with_traces(denominator: Expr) -> Expr | None:
    counts = denominator.values("count")
    if len(counts) < 2:
        return None
    trace = product(num(_TRACE), POPULATION)
    return denominator.replace({count(index): total(count(index), trace) for index in counts}.get)


@remembered
def _order_range(expr: Expr, small: str) -> tuple[float, float]:
    """Bounds on `_order`, whichever the small counts are. `small` is `_ONE_COUNT` or `_ANY_COUNTS`.

    They rule out most rates at once, with no walk through a shared sum for each of them.
    """
    if "count" not in expr.leaves:
        return (_ORDER_OF_ZERO, _ORDER_OF_ZERO) if expr.op == "num" and expr.value == 0 else (0.0, 0.0)
    if expr.op == "count":
        return 0.0, 1.0
    lows, highs = zip(*[_order_range(arg, small) for arg in expr.args], strict=True)
    match expr.op:
        case "mul":
            return sum(lows), sum(highs)
        case "div":
            return lows[0] - highs[1], highs[0] - lows[1]
        case "add" | "max" | "neg" | "abs":
            some_count_stays = len({arg.value for arg in expr.args if arg.op == "count"}) > 1 and small == _ONE_COUNT
            return min(lows), min(*highs, 0.0) if some_count_stays else min(highs)
        case "min" | "if" | "sqrt":
            return min(*lows, 0.0), max(*highs, 0.0)
        case "pow" if (lows[0], highs[0]) != (0, 0):
            return -math.inf, math.inf  # it depends on the exponent's value
    return 0.0, 0.0


def _order(expr: Expr, small: Collection[int], values: Mapping[str, float], known: dict[Expr, float]) -> float:
    """The power p for which the expression goes as x ** p when the `small` counts all go as x towards 0.

    `known` keeps the answers for these `small` counts.
    """
    if "count" not in expr.leaves:
        return _ORDER_OF_ZERO if expr == ZERO else 0.0
    if expr.op == "count":
        return 1.0 if expr.value in small else 0.0
    if expr not in known:
        known[expr] = _order_of_operation(expr, [_order(arg, small, values, known) for arg in expr.args], values)
    return known[expr]


def _order_of_operation(expr: Expr, orders: list[float], values: Mapping[str, float]) -> float:
    match expr.op:
        case "mul":
            return sum(orders)
        case "div":
            return orders[0] - orders[1]
        case "add" | "max" | "neg" | "abs":  # near 0, the lowest power is the largest term
            return min(orders)
        case "min":
            return max(orders)
        case "if":
            return min(orders[1:])
        case "sqrt":
            return orders[0] / 2
        case "pow" if expr.args[1].leaves <= {"num", "name"}:
            return orders[0] * float(evaluate(expr.args[1], name=values))
    return 0.0
