"""Rewrite formulas where floating-point arithmetic would give a wrong answer.

A float has about 16 digits, and overflows past 1e308. Each rewrite here gives a formula that is the same in exact
arithmetic, or differs by less than a rounding error, and that behaves better in floats:

- `without_overflow` keeps exp(u) / (1 + exp(u)) from becoming infinity over infinity.
- `with_growth_once` lets interval arithmetic find narrow bounds for such a sigmoid.
- `with_expm1` keeps the digits of 1 - exp(u) when u is tiny.
- `with_exact_ties` keeps a rounding error from deciding a comparison of whole people.

`may_cancel` says whether a formula can lose its digits in a subtraction, and `magnitude` how large the error is then.
"""

import functools
import math

from .tree import COMPARISONS, ONE, ZERO, Expr, difference, factors, num, product, quotient, remembered, total

_LARGEST_EXPONENT = 600.0  # exp(600) is 4e260, which leaves space to multiply it by counts
_TIE_TOLERANCE = 1e-15  # the relative gap that a few rounding errors may put between two equal values
_MAX_NODES_FOR_TIES = 500  # a condition nested in another triples in size, so the rewriting has to stop somewhere
_CONDITIONS = frozenset([*COMPARISONS, "floor"])


def without_overflow(expr: Expr, *, for_slopes: bool = False) -> Expr:
    """Guard against overflow in a sigmoid such as exp(u) / (1 + exp(u)), and in log(1 + exp(u)).

    Past u = 710, exp(u) is infinite and the sigmoid is NaN, although it has long been 1. So u is capped at a value
    where it has stopped mattering. Below the cap, every value is the same to the last bit.

    Use `for_slopes` on a formula that will be differentiated. The derivative of a quotient squares the divisor, so
    the cap is then lower, and 1 / (1 + exp(u)) needs one too.
    """
    return _without_overflow(expr, for_slopes) if "exp" in expr.operations else expr


@functools.lru_cache(maxsize=4_096)
def _without_overflow(expr: Expr, for_slopes: bool) -> Expr:  # noqa: FBT001
    if expr.op in ("div", "log"):
        guarded = _guard_quotient_or_log(expr, for_slopes=for_slopes)
        if guarded is not None:
            return guarded
    return expr.with_args(without_overflow(arg, for_slopes=for_slopes) for arg in expr.args)


def _guard_quotient_or_log(expr: Expr, *, for_slopes: bool) -> Expr | None:
    """Cap the exponents in a quotient or a logarithm. Return None if that would change its value."""
    cap = _LARGEST_EXPONENT / 4 if for_slopes else _LARGEST_EXPONENT
    exponentials = _exponentials(expr)
    for exponential in sorted(exponentials, key=lambda node: node.size):
        # The only other exponential allowed beside exp(u) is exp(-u). Any other might be larger still, and then the
        # true size of this one would matter.
        opposite = Expr("neg", _exponent_before_cap(exponential))
        if any(_exponent_before_cap(other) != opposite for other in exponentials - {exponential}):
            continue
        if expr.op == "div":
            degree_above, degree_below = (_degree(side, exponential) for side in expr.args)
            has_finite_limit = 0 <= degree_above <= degree_below < math.inf
            can_overflow = degree_below > 0 if for_slopes else degree_above > 0
            if has_finite_limit and can_overflow:
                return _with_capped_exponents(expr, exponentials, cap / degree_below)
        elif len(exponentials) == 1 and _degree(expr.args[0], exponential) == 1:
            # Past the cap, log(1 + exp(u)) grows just as u does, so what the cap took away is added back.
            excess = Expr("max", difference(exponential.args[0], num(cap)), ZERO)
            return total(_with_capped_exponents(expr, exponentials, cap), excess)
    return None


def _exponentials(expr: Expr) -> set[Expr]:
    found = {expr} if expr.op == "exp" else set()
    return found.union(*(_exponentials(arg) for arg in expr.args if "exp" in arg.operations))


def _exponent_before_cap(exponential: Expr) -> Expr:
    """Find the u of exp(u), or of exp(min(u, cap)) in a formula that has been guarded before."""
    exponent = exponential.args[0]
    if exponent.op == "min" and exponent.args[-1].op == "num":
        return exponent.args[0]
    return exponent


def _with_capped_exponents(expr: Expr, exponentials: set[Expr], cap: float) -> Expr:
    capped = {node: Expr("exp", Expr("min", node.args[0], num(cap))) for node in exponentials}
    return expr.replace(lambda node: capped.get(node) if "exp" in node.operations else node)


def _degree(expr: Expr, exponential: Expr) -> float:
    """Find the k for which the expression grows like `exponential ** k` once that is huge, or NaN if there is none."""
    if expr == exponential:
        return 1.0
    if "exp" not in expr.operations:
        return 0.0
    degrees = [_degree(arg, exponential) for arg in expr.args]
    if all(degree == 0 for degree in degrees):
        return 0.0
    if expr.op in ("add", "neg"):
        return max(degrees) if math.isfinite(sum(degrees)) else math.nan  # max alone can pass over a NaN
    if expr.op == "mul":
        return sum(degrees)
    if expr.op == "div":
        return degrees[0] - degrees[1]
    if expr.op == "pow" and expr.args[1].op == "num":
        return degrees[0] * expr.args[1].value
    return math.nan


def with_growth_once(expr: Expr) -> Expr:
    """Write each sigmoid exp(u) / (c + exp(u)) as 1 / (c * exp(-u) + 1), which names u only once.

    Interval arithmetic takes the two u of the first form as unrelated, so its bounds on that form are far too wide.
    """

    def rewrite(node: Expr) -> Expr | None:
        above, below = factors(node)
        for position, divisor in enumerate(below):
            if divisor.op != "add":
                continue
            for term in divisor.args:
                if term.op == "exp" and term in above:
                    # Divide the numerator and this divisor by the exponential that they share.
                    other_terms = list(divisor.args)
                    other_terms.remove(term)
                    inverse = Expr("exp", Expr("neg", term.args[0]))
                    above.remove(term)
                    below[position] = total(product(total(*other_terms), inverse), ONE)
                    return with_growth_once(quotient(above, below))
        return None

    return expr.replace(rewrite)


def with_expm1(expr: Expr) -> Expr:
    """Write 1 - exp(u) and exp(u) - 1 with `expm1`, which keeps its digits when u is tiny, if u depends on counts."""
    if "exp" not in expr.operations:
        return expr

    def rewrite(node: Expr) -> Expr | None:
        if "exp" not in node.operations or "count" not in node.leaves:
            return node
        if node.op != "add" or len(node.args) != 2:
            return None
        first, second = node.args
        if first == ONE and second.op == "neg" and second.args[0].op == "exp":
            exponential = second.args[0]
            return Expr("neg", Expr("expm1", with_expm1(exponential.args[0])))
        if first.op == "exp" and second == Expr("neg", ONE):
            return Expr("expm1", with_expm1(first.args[0]))
        return None

    return expr.replace(rewrite)


@remembered
def magnitude(expr: Expr) -> Expr:
    """Build a formula for the size that the expression would have if none of its terms cancelled.

    The magnitude of a - b is abs(a) + abs(b). The rounding error of an expression is a few parts in 1e16 of its
    magnitude, however small its own value is.
    """
    op, args = expr.op, expr.args
    if op in ("neg", "abs"):
        return magnitude(args[0])
    if op in ("add", "mul"):
        return Expr(op, *map(magnitude, args))
    if op == "div":
        return Expr("div", magnitude(args[0]), Expr("abs", args[1]))
    if op == "if":
        condition, yes, no = args
        return Expr("if", condition, magnitude(yes), magnitude(no))
    if op in ("min", "max"):
        return _magnitude_of_min_or_max(expr)
    # A function passes on the error of its argument, times its slope.
    if op == "pow" and args[1].op == "num" and args[1].value >= 1:
        base, exponent = args
        return product(magnitude(base), Expr("abs", Expr("pow", base, num(exponent.value - 1))))
    if op in ("sin", "cos"):
        return total(Expr("abs", expr), magnitude(args[0]))
    if op == "log":
        return total(Expr("abs", expr), ONE)
    return Expr("abs", expr)


def _magnitude_of_min_or_max(expr: Expr) -> Expr:
    """Build a formula for the magnitude of whichever argument is chosen."""
    op, args = expr.op, expr.args
    if op == "max" and len(args) == 2 and ZERO in args:
        # Rounding alone may have taken x just below zero. So max(0, x) is an exact 0 only if x is clearly negative.
        other = args[1] if args[0] == ZERO else args[0]
        size = magnitude(other)
        may_be_chosen = Expr("ge", other, product(num(-10 * _TIE_TOLERANCE), size))
        return Expr("if", may_be_chosen, size, ZERO)
    earlier = args[0] if len(args) == 2 else Expr(op, *args[:-1])
    last = args[-1]
    earlier_is_chosen = Expr("le" if op == "min" else "ge", earlier, last)
    return Expr("if", earlier_is_chosen, magnitude(earlier), magnitude(last))


@remembered
def with_exact_ties(expr: Expr) -> Expr:
    """Make the two sides of a comparison equal if only a rounding error parts them. This is for whole people.

    With 57 of 100 people in T, `T * N < 57` would otherwise be true, since 0.57 * 100 is 56.99999999999999. For the
    same reason, `floor(T * N)` would be 56.
    """
    if "count" not in expr.leaves or expr.operations.isdisjoint(_CONDITIONS):
        return expr
    expr = expr.with_args(map(with_exact_ties, expr.args))
    if expr.op not in _CONDITIONS or (expr.size > _MAX_NODES_FOR_TIES and not _is_long_for_its_groups(expr)):
        return expr
    left = expr.args[0]
    right = total(expr, ONE) if expr.op == "floor" else expr.args[1]  # floor(x) ties with the next whole number
    tolerance = product(num(_TIE_TOLERANCE), total(*map(magnitude, expr.args)))
    is_tie = Expr("lt", Expr("abs", difference(left, right)), tolerance)
    if expr.op == "floor":
        return total(expr, is_tie)
    if expr.op in ("le", "ge", "eq"):
        return Expr("or", expr, is_tie)
    return Expr("and", expr, Expr("not", is_tie))


def _is_long_for_its_groups(condition: Expr) -> bool:
    """Whether a condition adds up the counts of groups, which all rates share, and has no condition inside it."""
    if any(not arg.operations.isdisjoint(_CONDITIONS) for arg in condition.args):
        return False
    return any(node.op == "add" and node.args[0].op == "count" for node in condition.walk())


@remembered
def may_cancel(expr: Expr) -> bool:
    """Say whether the expression holds a difference that can shrink to nothing as the state or the time changes."""
    if expr.leaves.isdisjoint(("count", "time")) or expr.op in (*COMPARISONS, "exp", "floor", "step"):
        return False
    if expr.operations.isdisjoint(("neg", "sin", "cos", "log")):
        return False
    if expr.op in ("sin", "cos", "log"):  # each passes through 0 where its argument is far from 0
        return True
    if expr.op == "add":
        for term in expr.args:
            above, _ = factors(term)
            if any(factor.op == "neg" for factor in above):
                return True
    return any(map(may_cancel, expr.args))
