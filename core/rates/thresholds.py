"""Find the places where a rate changes its form as the state moves.

A *switch* is a condition on the state: a comparison, a `floor`, or the choice inside `abs`, `min` or `max`. Each
has an *argument* u, and the rate is smooth for as long as the *level* of u stays the same. The level is the sign
of u, or for a `floor` its whole part. In `z if T < cap else 0`, the argument is T - cap, and the rate jumps at
the threshold u = 0.

An ODE solver assumes that rates are smooth. So it integrates the *locked* rates, in which every level is held fixed,
watches the arguments, and changes a level when its argument crosses a threshold. The locked form of the rate above is
`z if level < 0 else 0`.

A smooth rate can be as sharp as a threshold: a steep sigmoid, or a narrow bell curve. Such a rate gets a
*landmark*, a switch that changes nothing but lies where the rate is steep, so that no solver steps over it.

A rate such as c / A has a threshold that does not show, at A = 0, since an empty compartment has no flow. `drains`
finds those.

This module only reads expressions. Each engine follows the switches in its own way.
"""

import functools
from dataclasses import dataclass, replace

from opioidsim.core.expressions.tree import (
    COMPARISONS,
    ONE,
    POPULATION,
    ZERO,
    Expr,
    count,
    difference,
    factors,
    name,
    num,
    product,
    quotient,
    remembered,
    total,
)
from opioidsim.core.model.reaction_network import ReactionNetwork

from .drains import draining
from .drains import soften_shared_drains as soften_shared_drains
from .structure import Formulas

# The kinds of switch. At a jump the rate is discontinuous, at a kink its slope is, and at a landmark it is only steep.
JUMP, KINK, LANDMARK = "jump", "kink", "landmark"
_TESTS = (*COMPARISONS, "and", "or", "not")
_MAY_SWITCH = frozenset([*_TESTS, "floor", "abs", "min", "max", "if", "exp", "div", "pow"])
_SIGMOID_WIDTH = 10.0  # over this much of its argument, a logistic curve goes from 1% to 99%
_POWER_WIDTH = 5.0  # a power up to this is no sharper than the counts themselves
_MAX_DESCRIPTION = 80  # characters


@dataclass(frozen=True)
class Switch:
    """One condition on the state.

    Attributes
    ----------
    argument : Expr
        The argument u, as the model states it.
    locked : Expr
        The argument, with the switches inside it held at their levels.
    kind : str
        `JUMP`, `KINK` or `LANDMARK`.
    staircase : bool
        Whether it is a `floor`, which has a threshold at every whole number and not only at zero.
    width : Expr
        For a landmark, the range of u over which the rate changes. It is zero for any other switch.
    condition : Expr
        The part of the rate that the switch came from, for messages.
    owner : int
        The index of the first expression that has this switch.
    """

    argument: Expr
    locked: Expr
    kind: str
    staircase: bool
    width: Expr
    condition: Expr
    owner: int


@functools.lru_cache(maxsize=128)
def find_switches(exprs: tuple[Expr, ...], species: int) -> tuple[tuple[Switch, ...], tuple[Expr, ...]]:
    """Return the switches, and the expressions with every switch locked at a level.

    `species` is the number of counts. A locked expression reads the level of switch k as if it were one more count,
    with the index `species + k`.
    """
    finder = _SwitchFinder(species)
    locked = []
    for index, expr in enumerate(exprs):
        finder.owner = index
        locked.append(finder.lock(expr))
    return tuple(finder.switches), tuple(locked)


class _SwitchFinder:
    """Rewrites expressions in locked form, and collects the switches that it meets on the way."""

    def __init__(self, species: int) -> None:
        self.species = species
        self.owner = 0  # the index of the expression that is being locked
        self.switches: list[Switch] = []
        self._index_of_switch: dict[tuple[Expr, bool], int] = {}  # by argument, and whether it is a staircase
        self._locked: dict[Expr, Expr] = {}

    def lock(self, expr: Expr) -> Expr:
        """Return the expression with each of its switches reading a level."""
        if "count" not in expr.leaves or expr.operations.isdisjoint(_MAY_SWITCH):
            return expr
        if expr not in self._locked:
            self._locked[expr] = self._lock_operation(expr)
        return self._locked[expr]

    def _lock_operation(self, expr: Expr) -> Expr:
        op, args = expr.op, expr.args
        if op in COMPARISONS:
            return Expr(op, self._level(difference(*args), JUMP, expr), ZERO)
        if op == "floor":
            return self._level(args[0], JUMP, expr, staircase=True)
        if op == "abs":
            negative = Expr("lt", self._level(args[0], KINK, expr), ZERO)
            return product(Expr("if", negative, num(-1), ONE), self.lock(args[0]))
        if op in ("min", "max"):
            return self._lock_min_or_max(expr)
        if op in ("and", "or", "not"):
            return Expr(op, *(self.lock(_as_test(arg)) for arg in args))
        if op == "if":
            condition, if_true, if_false = args
            return Expr(op, self.lock(_as_test(condition)), self.lock(if_true), self.lock(if_false))
        for argument, width in _landmarks(expr):
            self._level(argument, LANDMARK, expr, width=width)
        return expr.with_args(map(self.lock, args))

    def _lock_min_or_max(self, expr: Expr) -> Expr:
        """Write min(a, b) as `a if a - b < 0 else b`. With more operands, a is the minimum of all but the last."""
        *others, last = expr.args
        first = others[0] if len(others) == 1 else Expr(expr.op, *others)
        level = self._level(difference(first, last), KINK, expr)
        if_negative, if_positive = (first, last) if expr.op == "min" else (last, first)
        # A level that passes neither test is NaN, and is handed on so that the fault is seen.
        otherwise = Expr("if", Expr("ge", level, ZERO), self.lock(if_positive), level)
        return Expr("if", Expr("lt", level, ZERO), self.lock(if_negative), otherwise)

    def _level(
        self, argument: Expr, kind: str, condition: Expr, *, staircase: bool = False, width: Expr = ZERO
    ) -> Expr:
        """Return the expression that stands for the level of this argument, and record its switch if it is new."""
        locked = self.lock(argument)
        counts = locked.values("count")
        reads_only_levels = all(index >= self.species for index in counts)
        reads_time = "time" in locked.leaves or "forcing" in locked.leaves
        if not counts or (reads_only_levels and not reads_time):
            # It can change only when another switch does, so it need not be watched.
            return Expr("floor", locked) if staircase else locked

        index = self._index_of_switch.setdefault((argument, staircase), len(self.switches))
        if index == len(self.switches):
            self.switches.append(Switch(argument, locked, kind, staircase, width, condition, self.owner))
        elif kind != LANDMARK and self.switches[index].kind != JUMP:
            # A switch that several conditions share is of the sharpest kind among them.
            self.switches[index] = replace(self.switches[index], kind=kind, width=ZERO, condition=condition)
        return count(self.species + index)


def _as_test(expr: Expr) -> Expr:
    """Write a condition as a comparison. Any number other than 0 is true, so `x if A else y` has a threshold too."""
    return expr if expr.op in _TESTS else Expr("ne", expr, ZERO)


def _landmarks(expr: Expr) -> list[tuple[Expr, Expr]]:
    """The argument and width of each landmark of this one operation."""
    if expr.op == "exp":
        # A bell curve exp(-z ** 2) only touches u = 0 at its peak, but it crosses u = -1 on each flank.
        exponent = expr.args[0]
        return [(total(exponent, ONE), num(_SIGMOID_WIDTH)), *_peak_landmark(exponent, ONE)]
    if expr.op not in ("div", "pow"):
        return []
    # A sum such as K ** n + A ** n, in a denominator or raised to a power, bends where one term overtakes the rest.
    denominator_or_base = expr.args[1] if expr.op == "div" else expr.args[0]
    sums = [factor.args for factor in factors(denominator_or_base)[0] if factor.op == "add" and _has_curve(factor)]
    landmarks = []
    for terms in sums:
        for k, term in enumerate(terms):
            if _is_curved(term):
                rest = total(*terms[:k], *terms[k + 1 :])
                width = product(num(_POWER_WIDTH), total(Expr("abs", term), Expr("abs", rest)))
                landmarks += [(difference(term, rest), width), *_peak_landmark(term, rest)]
    return landmarks


def _peak_landmark(term: Expr, rest: Expr) -> list[tuple[Expr, Expr]]:
    """A landmark at the peak of a bell curve, if `term` is like c * (A - a) ** 2, which is flat at A = a.

    Its argument is the distance from the peak, in units of the distance at which `term` grows as large as `rest`.
    """
    above, below = factors(_without_sign(term))
    above = [_without_sign(factor) for factor in above]
    for factor in above:
        if factor.op == "pow":
            base, power = factor.args
        else:  # a square may be written as a product
            base, power = factor, num(above.count(factor))
        is_shifted_count = "count" in base.leaves and any(node.op == "add" for node in base.walk())
        if is_shifted_count and power.op == "num" and power.value > 1:
            scale = quotient([other for other in above if other != factor], [*below, rest])
            distance = product(base, Expr("pow", Expr("abs", scale), num(1 / power.value)))
            return [(distance, ONE)]
    return []


def _without_sign(expr: Expr) -> Expr:
    return expr.args[0] if expr.op == "neg" else expr


@remembered
def _has_curve(summed: Expr) -> bool:
    return any(term.args and _is_curved(term) for term in summed.args)


def _is_curved(term: Expr) -> bool:
    """Whether a term has a power of the counts, either as such or as a repeated factor."""
    with_counts = [factor for factor in factors(term)[0] if "count" in factor.leaves]
    has_repeat = len(set(with_counts)) < len(with_counts)
    return has_repeat or any(factor.op == "pow" for factor in with_counts)


def has_switches(network: ReactionNetwork) -> bool:
    """Say whether any rate or trigger has a switch or a landmark, or any transition can drain its source."""
    rates = [reaction.rate for reaction in network.reactions]
    triggers = [event.trigger for event in network.events]
    switches, _ = find_switches((*rates, *triggers), len(network.species))
    return bool(switches or draining(network))


def describe(condition: Expr, network: ReactionNetwork, formulas: Formulas) -> str:
    """Spell a condition from separated formulas as the model spells it, for a message."""
    names = {count(index): name(species) for index, species in enumerate(network.species)}
    spelt = formulas.in_parameters(condition).replace(names.get)
    if network.people:  # in a model file, a compartment's name stands for its share of the population
        shares = {Expr("div", name(species), POPULATION): name(species) for species in network.species}
        spelt = spelt.replace(shares.get)
    text = str(spelt)
    return text if len(text) <= _MAX_DESCRIPTION else text[: _MAX_DESCRIPTION - 3] + "..."
