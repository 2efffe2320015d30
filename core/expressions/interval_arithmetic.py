"""Interval arithmetic: bounds that an expression cannot leave while its leaves stay within theirs.

To simulate a rate that changes with time, the exact engines need an upper bound on it over a span of time. Trying a
few times could miss a peak. Instead, each operation is done on whole intervals, as in

    [a, b] + [c, d] = [a + c, b + d]

The result holds every value that the expression can take. It may be wider than need be, since two uses of one leaf
are taken as unrelated: with x in [0, 1], x - x gets [-1, 1]. A bound that is too wide costs time, but not accuracy.

An interval is a pair of floats or of arrays: `a[0]` is its low end and `a[1]` its high end. A condition is (1, 1)
if it is surely true, (0, 0) if it is surely false, and (0, 1) if it may be either.

The rule for the operation "add" is `i_add`, and so on. The rules run on arrays and also compile under Numba, which
is why they use `select`, `&` and `|` in place of `if`, `and` and `or`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .evaluate import fold_all, select
from .tree import Expr

Interval = tuple[Any, Any]


def i_add(a: Interval, b: Interval) -> Interval:
    """Bound a + b."""
    return a[0] + b[0], a[1] + b[1]


def i_neg(a: Interval) -> Interval:
    """Bound -a."""
    return -a[1], -a[0]


def hull(p: Any, q: Any, r: Any, s: Any) -> Interval:
    """Return the least and the greatest of four values, skipping any that is NaN, such as zero times infinity."""
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def i_mul(a: Interval, b: Interval) -> Interval:
    """Bound a * b, whose extremes are among the products of the ends."""
    return hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def i_div(a: Interval, b: Interval) -> Interval:
    """Bound a / b. There is no finite bound if b has values on both sides of 0."""
    # A divisor that only touches zero keeps its sign. Giving that zero the sign of its side gives the right infinity.
    b_low = select(b[0] == 0, 0.0, b[0])
    b_high = select(b[1] == 0, -0.0, b[1])
    low, high = hull(np.divide(a[0], b_low), np.divide(a[0], b_high), np.divide(a[1], b_low), np.divide(a[1], b_high))
    has_pole = (b[0] < 0) & (b[1] > 0)
    return select(has_pole, -np.inf, low), select(has_pole, np.inf, high)


def i_pow(base: Interval, exponent: Interval) -> Interval:
    """Bound base ** exponent. The extremes are at the ends, or where the base passes through 0."""
    # Only a whole power of a negative number is defined. For any other power, the base is cut off at 0.
    is_whole = (exponent[0] == exponent[1]) & (exponent[0] == np.floor(exponent[0]))
    base_high = base[1]
    base_low = select(is_whole | (base_high < 0), base[0], np.maximum(base[0], 0.0))
    low, high = hull(
        np.power(base_low, exponent[0]),
        np.power(base_low, exponent[1]),
        np.power(base_high, exponent[0]),
        np.power(base_high, exponent[1]),
    )
    # At a base of 0, a positive power is 0. A negative power is infinite there, and has both signs if it is odd.
    crosses_zero = (base_low < 0) & (base_high >= 0)
    low = select(crosses_zero & (exponent[0] > 0), np.minimum(low, 0.0), low)
    has_pole = crosses_zero & (exponent[0] < 0)
    is_odd = exponent[0] % 2 != 0
    return select(has_pole & is_odd, -np.inf, low), select(has_pole, np.inf, high)


def i_min(a: Interval, b: Interval) -> Interval:
    """Bound min(a, b)."""
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])


def i_max(a: Interval, b: Interval) -> Interval:
    """Bound max(a, b)."""
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


def i_exp(a: Interval) -> Interval:
    """Bound exp(a)."""
    return np.exp(a[0]), np.exp(a[1])


def i_log(a: Interval) -> Interval:
    """Bound log(a), leaving out the part of a that is below 0."""
    return np.log(np.maximum(a[0], 0.0)), np.log(a[1])


def i_sqrt(a: Interval) -> Interval:
    """Bound sqrt(a), leaving out the part of a that is below 0."""
    return np.sqrt(np.maximum(a[0], 0.0)), np.sqrt(a[1])


def wave(a: Interval, start: Any, end: Any, crest: float) -> Interval:
    """Bound a sinusoid over `a`, given its values at the `start` and the `end` of `a`, and the place of one `crest`."""
    # Measured in periods from that crest, the crests are at whole numbers and the troughs are halfway between.
    first = (a[0] - crest) / (2 * np.pi)
    last = (a[1] - crest) / (2 * np.pi)
    has_trough = np.ceil(first - 0.5) <= last - 0.5
    has_crest = np.ceil(first) <= last
    return select(has_trough, -1.0, np.minimum(start, end)), select(has_crest, 1.0, np.maximum(start, end))


def i_sin(a: Interval) -> Interval:
    """Bound sin(a)."""
    return wave(a, np.sin(a[0]), np.sin(a[1]), np.pi / 2)


def i_cos(a: Interval) -> Interval:
    """Bound cos(a)."""
    return wave(a, np.cos(a[0]), np.cos(a[1]), 0.0)


def i_abs(a: Interval) -> Interval:
    """Bound abs(a). The low end is 0 if a holds 0."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def i_floor(a: Interval) -> Interval:
    """Bound floor(a)."""
    return np.floor(a[0]), np.floor(a[1])


def i_lt(a: Interval, b: Interval) -> Interval:
    """Bound a < b. It is surely true if all of a is below all of b, and may be true if any of a is below any of b."""
    return (a[1] < b[0]) * 1.0, (a[0] < b[1]) * 1.0


def i_le(a: Interval, b: Interval) -> Interval:
    """Bound a <= b."""
    return (a[1] <= b[0]) * 1.0, (a[0] <= b[1]) * 1.0


def i_gt(a: Interval, b: Interval) -> Interval:
    """Bound a > b."""
    return i_lt(b, a)


def i_ge(a: Interval, b: Interval) -> Interval:
    """Bound a >= b."""
    return i_le(b, a)


def i_eq(a: Interval, b: Interval) -> Interval:
    """Bound a == b, which is a <= b and b <= a."""
    return i_min(i_le(a, b), i_le(b, a))


def i_ne(a: Interval, b: Interval) -> Interval:
    """Bound a != b, which is a < b or b < a."""
    return i_max(i_lt(a, b), i_lt(b, a))


def i_not(a: Interval) -> Interval:
    """Bound `not a`, which is a == 0."""
    return i_eq(a, (0.0, 0.0))


def i_and(a: Interval, b: Interval) -> Interval:
    """Bound `a and b`, by De Morgan's law, so that any value other than 0 counts as true."""
    return i_not(i_max(i_not(a), i_not(b)))


def i_or(a: Interval, b: Interval) -> Interval:
    """Bound `a or b`, by De Morgan's law."""
    return i_not(i_min(i_not(a), i_not(b)))


def i_if(condition: Interval, yes: Interval, no: Interval) -> Interval:
    """Bound `yes if condition else no`. If the condition may go either way, the bounds cover both branches."""
    surely_false, maybe_false = i_not(condition)
    return (
        select(surely_false == 1, no[0], select(maybe_false == 1, np.fmin(yes[0], no[0]), yes[0])),
        select(surely_false == 1, no[1], select(maybe_false == 1, np.fmax(yes[1], no[1]), yes[1])),
    )


def i_step(time: Interval, rows: Any) -> Interval:
    """Bound a step function. This rule alone does not compile, and no kernel needs it."""
    return rows.between(time[0], time[1])


# Every function above whose name starts with i_, by the name of its operation.
RULES: dict[str, Callable[..., Interval]] = {
    key.removeprefix("i_"): rule for key, rule in list(globals().items()) if key.startswith("i_")
}


def enclose(expr: Expr, **leaves: Any) -> Interval:
    """Bound an expression. The keywords are those of `evaluate`, with an interval in place of each value.

    >>> from opioidsim.core.expressions.parse import parse
    >>> low, high = enclose(parse("2 + sin(t)"), time=(0.0, 3.0))
    >>> float(low), float(high)
    (2.0, 3.0)
    """
    return enclose_all([expr], **leaves)[0]


def enclose_all(exprs: Iterable[Expr], **leaves: Any) -> list[Interval]:
    """Bound each of several expressions, as `enclose` does. A wide node that they share is bounded once."""

    def leaf_bounds(leaf: Expr) -> Interval:
        if leaf.op == "num":
            return np.float64(leaf.value), np.float64(leaf.value)
        given = leaves[leaf.op]
        low, high = given if leaf.value is None else given[leaf.value]
        return low, high

    with np.errstate(all="ignore"):
        return fold_all(exprs, leaf_bounds, RULES)
