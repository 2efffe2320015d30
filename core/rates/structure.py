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
from dataclasses import dataclass

from opioidsim.core.expressions.tree import COMPARISONS, ONE, Expr, factors, quotient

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
        return expr.replace(lambda node: self.forcings[node.value] if node.op == "forcing" else None)

    def in_parameters(self, expr: Expr) -> Expr:
        """Write out both its forcings and its coefficients, so that it has the model's parameters again."""
        return self.in_time(expr).replace(lambda node: self.coefficients[node.value] if node.op == "coef" else None)


@functools.lru_cache(maxsize=128)
def separate(exprs: tuple[Expr, ...]) -> Formulas:
    """Pull the coefficients and forcings out of `exprs`. Those that are equal share an index."""
    coefficients: dict[Expr, int] = {}
    forcings: dict[Expr, int] = {}

    # `Expr.replace` works from the top down, so these two are offered the largest part of each kind first.
    def pull_coefficient(node: Expr) -> Expr | None:
        if node.op in ("num", "rows") or _kind(node) != _Kind.COEFFICIENT:
            return None
        return Expr("coef", value=_index_in(coefficients, node))

    def pull_either(node: Expr) -> Expr | None:
        if _kind(node) != _Kind.FORCING:
            return pull_coefficient(node)
        return Expr("forcing", value=_index_in(forcings, node.replace(pull_coefficient)))

    separated = tuple(_regroup(expr).replace(pull_either) for expr in exprs)
    return Formulas(separated, tuple(coefficients), tuple(forcings))


@functools.lru_cache(maxsize=128)
def separate_constants(exprs: tuple[Expr, ...]) -> Formulas:
    """Pull out only what never changes, and leave time where it is. The result needs no time segments."""
    constants: dict[Expr, int] = {}

    def pull_constant(node: Expr) -> Expr | None:
        if node.op in ("num", "rows") or not node.leaves <= _CONSTANT_LEAVES:
            return None
        return Expr("coef", value=_index_in(constants, node))

    separated = tuple(_regroup(expr).replace(pull_constant) for expr in exprs)
    return Formulas(separated, tuple(constants), ())


def is_time_switch(expr: Expr) -> bool:
    """Say whether this node is a step function of time alone, such as `t < 5`, `floor(t)` or a table."""
    is_step = expr.op in COMPARISONS or expr.op in ("floor", "step")
    return is_step and "time" in expr.leaves and expr.leaves <= _STATE_FREE_LEAVES


def _index_in(indices: dict[Expr, int], expr: Expr) -> int:
    """Return the index of `expr`. One that is new gets the next index."""
    return indices.setdefault(expr, len(indices))


def _kind(expr: Expr) -> _Kind:
    if not expr.leaves <= _STATE_FREE_LEAVES:
        return _Kind.STATE
    if "time" not in expr.leaves or is_time_switch(expr):
        return _Kind.COEFFICIENT
    if expr.op == "time":
        return _Kind.FORCING
    return max(map(_kind, expr.args))


def _regroup(expr: Expr) -> Expr:
    """Reorder each product as (coefficients) * (factors of the state) * (forcings), so that few parts are pulled."""
    if _kind(expr) != _Kind.STATE:
        return expr
    if expr.op in ("add", "neg"):
        return Expr(expr.op, *map(_regroup, expr.args))
    if expr.op not in ("mul", "div"):
        return expr  # reordering changes rounding, and a test such as `A > 0.05` must round exactly as written

    above, below = (_by_kind(side) for side in factors(expr))
    if not above[_Kind.STATE] and not below[_Kind.STATE]:
        return ONE
    coefficient = quotient(above[_Kind.COEFFICIENT], below[_Kind.COEFFICIENT])
    forcing = quotient(above[_Kind.FORCING], below[_Kind.FORCING])
    state_above = [_regroup(factor) for factor in above[_Kind.STATE]]
    state_below = [_regroup(factor) for factor in below[_Kind.STATE]]
    return quotient([coefficient, *state_above, forcing], state_below)


def _by_kind(exprs: list[Expr]) -> dict[_Kind, list[Expr]]:
    groups: dict[_Kind, list[Expr]] = {kind: [] for kind in _Kind}
    for expr in exprs:
        groups[_kind(expr)].append(expr)
    return groups
