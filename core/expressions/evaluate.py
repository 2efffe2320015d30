"""Work out the value of an expression tree, for numbers or for NumPy arrays.

`fold` is the general walk. It finds a value for each leaf, and combines the values upwards by one rule for each
operation. With NumPy's functions as the rules, it is `evaluate`. With other rules the same walk gives bounds, in
`interval_arithmetic`, and one-sided derivatives, in `ode/`.

For the rates of a whole model, use `evaluate_all` or `fold_all`, which work out a shared sum only once.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .tree import Expr


def select(condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes if condition else no`, element by element. Compiled code gets a version with no branch."""
    return np.where(condition, yes, no)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    """Make a test give 1.0 or 0.0, since every value of an expression is a float."""
    return lambda *args: test(*args) * 1.0


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "neg": np.negative,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "abs": np.abs,
    "floor": np.floor,
    "lt": _as_number(np.less),
    "le": _as_number(np.less_equal),
    "gt": _as_number(np.greater),
    "ge": _as_number(np.greater_equal),
    "eq": _as_number(np.equal),
    "ne": _as_number(np.not_equal),
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "not": _as_number(np.logical_not),
    "if": lambda condition, yes, no: select(condition != 0, yes, no),
    "step": lambda time, rows: rows.at(time),
}

# These operations take two or more arguments. Their rules take two, and are applied from left to right.
CHAINED = frozenset(["add", "mul", "min", "max", "and", "or"])


def fold(expr: Expr, leaf: Callable[[Expr], Any], rules: Mapping[str, Callable[..., Any]]) -> Any:
    """Combine the values that `leaf` gives to the leaves, by the rule for each operation."""
    return _fold(expr, leaf, rules, {})


def fold_all(exprs: Iterable[Expr], leaf: Callable[[Expr], Any], rules: Mapping[str, Callable[..., Any]]) -> list[Any]:
    """Fold each of several expressions. A wide node that they share is folded once."""
    done: dict[Expr, Any] = {}
    return [_fold(expr, leaf, rules, done) for expr in exprs]


def _fold(
    expr: Expr, leaf: Callable[[Expr], Any], rules: Mapping[str, Callable[..., Any]], done: dict[Expr, Any]
) -> Any:
    if not expr.args:
        return expr.value if expr.op == "rows" else leaf(expr)
    if expr.is_wide and expr in done:
        return done[expr]
    values = [_fold(arg, leaf, rules, done) for arg in expr.args]
    result = functools.reduce(rules[expr.op], values) if expr.op in CHAINED else rules[expr.op](*values)
    if expr.is_wide:
        done[expr] = result
    return result


def evaluate(expr: Expr, **leaves: Any) -> Any:
    """Work out the value of an expression, given one keyword for each kind of leaf in it.

    `name` maps names to values, `count` is a sequence of counts, and `time` is the time. Any value may be an array.
    A division by zero gives infinity or NaN with no warning, and it is for the caller to check the result.

    >>> from opioidsim.core.expressions.parse import parse
    >>> float(evaluate(parse("mu * t"), name={"mu": 0.25}, time=2.0))
    0.5
    """
    return evaluate_all([expr], **leaves)[0]


def evaluate_all(exprs: Iterable[Expr], **leaves: Any) -> list[Any]:
    """Work out the value of each of several expressions, as `evaluate` does."""

    def leaf_value(leaf: Expr) -> Any:
        if leaf.op == "num":
            return leaf.value
        given = leaves[leaf.op]
        return given if leaf.value is None else given[leaf.value]

    with np.errstate(all="ignore"):
        return fold_all(exprs, leaf_value, OPERATIONS)
