"""Tell interval arithmetic two things that it cannot see about counts that add up to the population.

Interval arithmetic lets every count hold everyone at once. So it takes a sum over 500 groups for 500 times the
population, and finds no useful bound on a share such as A / (S + A), whose two A it takes as unrelated.
"""

from collections.abc import Iterable

import numpy as np

from opioidsim.core.expressions.tree import WIDE, Expr, remembered, replace_all

SHARE = Expr("share")
SHARE_RANGE = (np.float64(0), np.float64(1))


def with_shares(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    """Rewrite expressions for `enclose`, when each count is given the range from 0 to everyone.

    A long sum of different counts becomes its first count, which has the same range. A count divided by a sum that
    holds it, and some more, becomes the leaf `SHARE`. Give that the range `share=SHARE_RANGE`.
    """

    def simpler(node: Expr) -> Expr | None:
        if "count" not in node.leaves or "add" not in node.operations:
            return node
        if node.op == "div" and node.args[0].op == "count" and _is_padded_total(node.args[1], node.args[0]):
            return SHARE
        is_long_sum = node.op == "add" and len(node.args) >= WIDE
        if is_long_sum and len(_counts_added(node)) == len(node.args):
            return node.args[0]
        return None

    return replace_all(exprs, simpler)


@remembered
def _counts_added(total: Expr) -> frozenset[Expr]:
    return frozenset(term for term in total.args if term.op == "count")


def _is_padded_total(total: Expr, part: Expr) -> bool:
    """Whether `total` adds up `part`, other counts, and then a positive number."""
    if total.op != "add" or total.args[-1].op != "num" or total.args[-1].value <= 0:
        return False
    counts = _counts_added(total)
    return part in counts and len(counts) == len(total.args) - 1
