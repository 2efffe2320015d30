"""Separate the structure of a set of rates from the numbers in it.

Each part of a rate is one of three kinds:

- A *coefficient* is constant between breakpoints. It is made of parameters, and of switches in time such as `t < 5`.
- A *forcing* changes continuously, and with time alone, such as `1 + sin(t)`.
- The rest depends on the state.

`separate` replaces each coefficient and forcing by its index in a list. For example,

    beta * (1 + sin(t)) * S * I / N    becomes    coef[0] * S * I * forcing[0]

with coef[0] = beta / N and forcing[0] = 1 + sin(t). What is left holds no parameter, so one compiled kernel serves
every value of the parameters. `time_segments` works out the numbers that go with it.
"""

import enum
import functools
from collections.abc import Iterable
from dataclasses import dataclass

from opioidsim.core.expressions.tree import COMPARISONS, ONE, Expr, factors, quotient, remembered, replace_all

_CONSTANT_LEAVES = frozenset(["num", "name"])
_STATE_FREE_LEAVES = frozenset(["num", "name", "time"])


class _Kind(enum.IntEnum):
    """What a part of a rate depends on. An operation is of the highest kind among its operands."""

    COEFFICIENT = 0
    FORCING = 1
    STATE = 2


@dataclass(frozen=True)
class Formulas:
    """Rates in separated form.

    `exprs` are written in counts, coefficients and forcings. `forcings` are written in time and coefficients, and
    `coefficients` in parameters and switches in time.

    The numbers for one time segment are kept in a *row*: the coefficients, and then each forcing's low and high bound.
    """

    exprs: tuple[Expr, ...]
    coefficients: tuple[Expr, ...]
    forcings: tuple[Expr, ...]

    @property
    def width(self) -> int:
        """The length of a row."""
        return len(self.coefficients) + 2 * len(self.forcings)

    def low_column(self, forcing: int) -> int:
        """Return the place in a row of this forcing's low bound. Its high bound comes next."""
        return len(self.coefficients) + 2 * forcing

    def in_time(self, expr: Expr) -> Expr:
        """Write out the forcings of a separated expression, so that time shows in it."""
        return self.all_in_time([expr])[0]

    def all_in_time(self, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
        """Do that for several expressions, which go on sharing what they shared."""

        def write_out(node: Expr) -> Expr | None:
            if "forcing" not in node.leaves:
                return node
            return self.forcings[node.value] if node.op == "forcing" else None

        return replace_all(exprs, write_out) if self.forcings else tuple(exprs)

    def in_parameters(self, expr: Expr) -> Expr:
        """Write out both its forcings and its coefficients, so that it has the model's parameters again."""
        return self.in_time(expr).replace(lambda node: self.coefficients[node.value] if node.op == "coef" else None)


@functools.lru_cache(maxsize=128)
def separate(exprs: tuple[Expr, ...]) -> Formulas:
    """Pull the coefficients and forcings out of `exprs`. Those that are equal share an index."""
    coefficients: dict[Expr, Expr] = {}
    forcings: dict[Expr, Expr] = {}

    # `Expr.replace` works from the top down, so these two are offered the largest part of each kind first.
    def pull_coefficient(node: Expr) -> Expr | None:
        if node.op in ("num", "rows") or _kind(node) != _Kind.COEFFICIENT:
            return None
        return _leaf_for(node, "coef", coefficients)

    def pull_either(node: Expr) -> Expr | None:
        if not node.leaves <= _STATE_FREE_LEAVES:
            return None
        if _kind(node) != _Kind.FORCING:
            return pull_coefficient(node)
        return _leaf_for(node.replace(pull_coefficient), "forcing", forcings)

    separated = replace_all(map(_regroup, exprs), pull_either)
    return Formulas(separated, tuple(coefficients), tuple(forcings))


@functools.lru_cache(maxsize=128)
def separate_constants(exprs: tuple[Expr, ...]) -> Formulas:
    """Pull out only what never changes, and leave time where it is. The result needs no time segments."""
    constants: dict[Expr, Expr] = {}

    def pull_constant(node: Expr) -> Expr | None:
        if node.op in ("num", "rows") or not node.leaves <= _CONSTANT_LEAVES:
            return None
        return _leaf_for(node, "coef", constants)

    separated = replace_all(map(_regroup, exprs), pull_constant)
    return Formulas(separated, tuple(constants), ())


def is_time_switch(expr: Expr) -> bool:
    """Say whether this node is a step function of time alone, such as `t < 5`, `floor(t)` or a table."""
    is_step = expr.op in COMPARISONS or expr.op in ("floor", "step")
    return is_step and "time" in expr.leaves and expr.leaves <= _STATE_FREE_LEAVES


def _leaf_for(part: Expr, kind: str, leaves: dict[Expr, Expr]) -> Expr:
    """Return the leaf that stands for a part of a rate. One that is new gets the next index."""
    leaf = leaves.get(part)
    if leaf is None:
        leaf = leaves[part] = Expr(kind, value=len(leaves))
    return leaf


def _kind(expr: Expr) -> _Kind:
    if not expr.leaves <= _STATE_FREE_LEAVES:
        return _Kind.STATE
    if "time" not in expr.leaves or is_time_switch(expr):
        return _Kind.COEFFICIENT
    if expr.op == "time":
        return _Kind.FORCING
    return max(map(_kind, expr.args))


@remembered
def _regroup(expr: Expr) -> Expr:
    """Reorder each product as (coefficients) * (factors of the state) * (forcings), so that few parts are pulled."""
    if expr.leaves <= _STATE_FREE_LEAVES:
        return expr
    if expr.op in ("add", "neg"):
        return expr.with_args(map(_regroup, expr.args))
    if expr.op not in ("mul", "div"):
        return expr  # reordering changes rounding, and a test such as `A > 0.05` must round exactly as written
    if expr.op == "mul" and [arg.op for arg in expr.args] == ["name", "count"]:
        return expr  # most propensities are in order already

    above, below = factors(expr)
    coefficients_above, forcings_above, state_above = _by_kind(above)
    coefficients_below, forcings_below, state_below = _by_kind(below)
    coefficient = quotient(coefficients_above, coefficients_below)
    forcing = quotient(forcings_above, forcings_below) if forcings_above or forcings_below else ONE
    return quotient([coefficient, *map(_regroup, state_above), forcing], list(map(_regroup, state_below)))


def _by_kind(exprs: list[Expr]) -> tuple[list[Expr], list[Expr], list[Expr]]:
    """Sort factors into the coefficients, the forcings and the rest."""
    groups: tuple[list[Expr], list[Expr], list[Expr]] = ([], [], [])
    for expr in exprs:
        groups[_kind(expr)].append(expr)
    return groups
