"""How the parameters of a sweep move the times at which rates jump, bend or peak.

A solver has to stop at each such time. Finding them takes a search (see `core/rates/time_segments.py`), which is too
slow to repeat for every point. But the commonest case, as in `t < start`, needs none: the breakpoint is the zero of
a straight line in t. Only the parameters that shape time in some other way, as in `sin(omega * t)`, call for a
search at each of their values.
"""

from collections.abc import Collection, Iterable

from opioidsim.core.expressions.tree import COMPARISONS, TIME, ZERO, Expr, total

_PLAIN = ("add", "mul", "neg", "if", "and", "or", "not")  # these add no breakpoint to those of their arguments


def _degree(expr: Expr) -> float:
    """The degree in t of a polynomial, and otherwise infinity."""
    if "time" not in expr.leaves or not expr.args:
        return float(expr.op == "time")
    degrees = list(map(_degree, expr.args))
    if expr.op == "mul" or (expr.op == "div" and not degrees[1]):
        return sum(degrees)
    return max(degrees) if expr.op in ("add", "neg") else float("inf")


def without_ramps(rate: Expr) -> Expr:
    """Make each linear table a stepped one, which has the same range of values.

    Interval arithmetic would take the steepest row to last for the whole run, and so find a far wider range.
    """

    def level(node: Expr) -> Expr | None:
        if node.op != "mul" or [arg.op for arg in node.args] != ["step", "add"]:
            return None
        time, *others = node.args[1].args
        is_ramp = time == TIME and len(others) == 1 and others[0].op == "neg" and others[0].args[0].op == "step"
        return ZERO if is_ramp else None

    return rate.replace(level)


def moving_times(rates: Iterable[Expr], varied: Collection[str]) -> tuple[list[Expr], list[str]]:
    """Return the straight lines in t whose zeros are breakpoints, and the parameters that shape time otherwise."""
    lines: dict[Expr, None] = {}  # dictionaries serve as sets that keep their order
    shaping: dict[str, None] = {}
    for node in (node for rate in rates for node in rate.walk()):
        if "time" not in node.leaves or "count" in node.leaves or node.op in _PLAIN:
            continue
        names = [key for key in node.values("name") if key in varied]
        if not names or (node.op == "div" and "time" not in node.args[1].leaves):
            continue
        if "time" not in node.replace(lambda part: ZERO if part.op == "step" else None).leaves:
            continue  # it changes only with the rows of its tables, and each of those is a stop already
        if node.op in (*COMPARISONS, "min", "max", "abs") and max(map(_degree, node.args)) == 1:
            differences = [total(a, Expr("neg", b)) for k, a in enumerate(node.args) for b in node.args[:k]]
            lines.update(dict.fromkeys(differences if differences else node.args))  # abs has only one argument
        else:
            shaping.update(dict.fromkeys(names))
    return list(lines), list(shaping)
