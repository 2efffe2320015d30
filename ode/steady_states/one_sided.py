"""One-sided derivatives: how the fluxes respond when a few people are added to a state.

Theory works at states where some counts are zero, and that is just where rates have their corners. At A = 0, the
rate max(0, b * A) has no derivative, and the branch that holds there says 0. But counts are never negative, so
the slope that matters is b: the one into positive counts.

Each expression is evaluated with its slope along the direction (forward-mode differentiation). Where the two
sides of a condition tie, their slopes break the tie. An empty count is moved a minute way along the direction,
which settles forms such as A ** 2 / A, and shows whether a slope is infinite, as that of sqrt(A) is.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.expressions.evaluate import OPERATIONS, fold_all
from opioidsim.core.expressions.rounding import without_overflow
from opioidsim.core.expressions.tree import COMPARISONS, Expr, nodes
from opioidsim.core.lowering.group_rates import NOBODY
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

_NEAR, _NEARER = 1e-50, 1e-100  # the two distances, in people, by which an empty count is moved
_TIE = 1e-13  # two sides of a condition tie if they differ by less than this share of their size
STEEP = 1e100  # stands for an infinite slope in a matrix


class Dual(NamedTuple):
    """A dual number: a value and its slope. `size` is that of the terms in the value, against which a tie is judged."""

    value: Any
    slope: Any = 0.0
    size: Any = 0.0


def _sign(a: Dual, b: Dual) -> Any:
    """The sign of a - b, just past the state."""
    gap = a.value - b.value
    tie = (np.abs(gap) <= _TIE * (a.size + b.size)) & np.isfinite(gap) & (a.slope != b.slope)
    return np.where(a.value == b.value, np.sign(a.slope - b.slope), np.sign(np.where(tie, a.slope - b.slope, gap)))


def _pick(condition: Any, yes: Dual, no: Dual) -> Dual:
    return Dual(*(np.where(condition, first, second) for first, second in zip(yes, no, strict=True)))


def _is_true(a: Dual) -> Any:
    return _sign(a, Dual(0.0)) != 0


def _times(factor: Any, slope: Any) -> Any:
    """A factor times a slope. What does not move adds nothing, even if the factor is infinite."""
    return np.where(slope == 0, 0.0, factor * slope)


def _smooth(function: Callable[[Any], Any], derivative: Callable[[Any], Any]) -> Callable[[Dual], Dual]:
    """Make the chain rule for a function of one argument."""
    return lambda a: Dual(function(a.value), _times(derivative(a.value), a.slope), np.abs(function(a.value)))


def _compare(op: str, a: Dual, b: Dual) -> Dual:
    return Dual(OPERATIONS[op](_sign(a, b), 0.0))


def _divide(a: Dual, b: Dual) -> Dual:
    ratio = np.divide(a.value, b.value)
    slope = _times(np.divide(1.0, b.value), a.slope - _times(ratio, b.slope))
    return Dual(ratio, slope, a.size / np.abs(b.value))


def _power(a: Dual, b: Dual) -> Dual:
    """Apply d(a ** b) = b a ** (b - 1) da + a ** b log(a) db."""
    value = np.power(a.value, b.value)
    by_base = _times(b.value * np.power(a.value, b.value - 1), a.slope * (b.value != 0))
    return Dual(value, by_base + _times(np.where(value == 0, 0.0, value * np.log(a.value)), b.slope), np.abs(value))


def _floor(a: Dual) -> Dual:
    """Round down. At a whole number, the slope decides which side counts."""
    nearest = np.rint(a.value)
    return Dual(nearest - (_sign(a, Dual(nearest)) < 0))


def _negative(a: Dual) -> Dual:
    return Dual(-a.value, -a.slope, a.size)


_RULES: dict[str, Callable[..., Dual]] = {
    "add": lambda a, b: Dual(a.value + b.value, a.slope + b.slope, a.size + b.size),
    "mul": lambda a, b: Dual(a.value * b.value, _times(b.value, a.slope) + _times(a.value, b.slope), a.size * b.size),
    "neg": _negative,
    "div": _divide,
    "pow": _power,
    "min": lambda a, b: _pick(_sign(a, b) <= 0, a, b),
    "max": lambda a, b: _pick(_sign(a, b) >= 0, a, b),
    "abs": lambda a: _pick(_sign(a, Dual(0.0)) >= 0, a, _negative(a)),
    "floor": _floor,
    "exp": _smooth(np.exp, np.exp),
    "log": _smooth(np.log, lambda x: np.divide(1.0, x)),
    "sqrt": _smooth(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "sin": _smooth(np.sin, np.cos),
    "cos": _smooth(np.cos, lambda x: -np.sin(x)),
    "and": lambda a, b: Dual(1.0 * (_is_true(a) & _is_true(b))),
    "or": lambda a, b: Dual(1.0 * (_is_true(a) | _is_true(b))),
    "not": lambda a: Dual(1.0 * ~_is_true(a)),
    "if": lambda condition, yes, no: _pick(_is_true(condition), yes, no),
    "step": lambda time, rows: Dual(rows.at(time.value), 0.0, np.abs(rows.at(time.value))),
    **{op: functools.partial(_compare, op) for op in COMPARISONS},
}


def along(expr: Expr, values: Mapping[str, Any], time: float, states: Any, directions: Any) -> Dual:
    """An expression's value and slope. `states` and `directions` are by species, with any further axes."""
    return _all_along([expr], values, time, states, directions)[0]


def _all_along(
    exprs: Iterable[Expr], values: Mapping[str, Any], time: float, states: Any, directions: Any
) -> list[Dual]:
    """Do as `along` for several expressions. A sum over groups that they share is worked out once."""

    def leaf(node: Expr) -> Dual:
        if node.op == "count":
            return Dual(states[node.value], directions[node.value], np.abs(states[node.value]))
        if node.op == "time":
            number = np.asarray(time, float)
        elif node.op == "name":
            number = np.asarray(values[node.value], float)
        else:
            number = np.asarray(node.value, float)
        return Dual(number, 0.0, np.abs(number))

    return fold_all(exprs, leaf, _RULES)


def slopes_along(
    network: ReactionNetwork, time: float, state: Floats, directions: Floats, values: Mapping[str, Any] | None = None
) -> Floats:
    """Return the slope of each flux along each column of `directions`, as reactions by directions.

    A flux that jumps, or rises like a root, has an infinite slope. With arrays for `values`, the state and the
    directions have a last axis of points, and so has the result. A jump then counts only at a state with an empty
    count, since the others are taken to slide along it.
    """
    state = state[:, None]
    # Each flux is evaluated at three distances along each direction. Only the empty counts are really moved.
    distances = np.array([0.0, _NEAR, _NEARER]).reshape(3, *[1] * (directions.ndim - 1))
    states = state[:, None] + np.where(state == 0, directions, 0.0)[:, None] * distances
    tangents = directions[:, None] * (distances > 0)
    jumps_count = (state == 0).any(axis=0) if values else True
    slopes = np.empty((len(network.reactions), *np.broadcast_shapes(state.shape, directions.shape)[1:]))
    with np.errstate(all="ignore"):
        propensities = [without_overflow(reaction.propensity, for_slopes=True) for reaction in network.reactions]
        fluxes = _all_along(propensities, values or network.values, time, states, tangents)
        for j, (reaction, flux) in enumerate(zip(network.reactions, fluxes, strict=True)):
            value, slope, size = (np.broadcast_to(part, states.shape[1:]) for part in flux)
            if reaction.source is not None:  # an empty source has no flow
                value, slope = (np.where(states[reaction.source] > 0, part, 0.0) for part in (value, slope))
            slopes[j] = _limit_of_slope(Dual(value, slope, size), jumps_count)
    return slopes


def _limit_of_slope(flux: Dual, jumps_count: Any) -> Floats:
    """Return the slope as the distance goes to zero, from a flux at the distances 0, _NEAR and _NEARER."""
    value_at_state, _, value_nearer = flux.value
    _, slope_near, slope_nearer = flux.slope
    _, _, size_nearer = flux.size
    # A slope that grows as the state is approached is that of a root, and one that shrinks is that of a higher power.
    trend = np.abs(slope_nearer / slope_near)
    slope = np.select([trend > 2, trend < 0.5], [np.inf * np.sign(slope_nearer), 0.0], slope_nearer)
    jump = value_nearer - np.nan_to_num(value_at_state)
    rounding = 1e-9 * np.abs(value_nearer) + 10 * _TIE * np.nan_to_num(size_nearer, posinf=0.0)
    jumps = np.abs(jump) > rounding + 1e10 * _NEARER * np.abs(slope_nearer) + _NEAR
    return np.where(jumps & jumps_count, np.inf * np.sign(jump), slope)


def new_people(network: ReactionNetwork, state: Floats) -> Floats:
    """Return a matrix whose column i is the change of the state when a person is added to species i.

    In a closed population, someone who enters an empty compartment has left the others. That matters to a rate
    which counts its cases as 1 - S.
    """
    directions = np.zeros((len(state), *state.shape))
    directions[range(len(state)), range(len(state))] = 1.0
    for pool in network.closed_pools:
        shares = state[pool] / np.maximum(state[pool].sum(axis=0), 1e-300)
        directions[np.ix_(pool, pool)] -= shares[:, None] * (state[pool] == 0)
    return directions


def has_corners(network: ReactionNetwork, *, groups_may_be_empty: bool = True) -> bool:
    """Say whether any rate is more than sums and products of counts, so that one-sided slopes may differ from plain.

    Mixing divides by the size of each group, which makes a corner only where that group is empty.
    """
    for node in nodes(reaction.rate for reaction in network.reactions):
        by_constant = node.op == "div" and "count" not in node.args[1].leaves
        if by_constant or (node.op == "div" and NOBODY in node.args[1].args and not groups_may_be_empty):
            continue
        if "count" in node.leaves and node.op not in ("count", "add", "mul", "neg"):
            return True
    return False


def finite(slopes: Floats) -> Floats:
    """Replace infinite slopes by STEEP, and undefined ones by 0, so that they can go into a matrix."""
    return np.nan_to_num(slopes, posinf=STEEP, neginf=-STEEP)


def jacobians(network: ReactionNetwork, states: Floats, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return two Jacobians for each column of `states`: along the directions of `new_people`, and by each count."""
    directions = new_people(network, states)
    slopes = finite(slopes_along(network, 0.0, states, directions, values))
    along_them = np.einsum("ij,jkp->pik", network.stoichiometry, slopes, optimize=True)
    inverses = 2 * np.eye(len(states)) - directions.transpose(2, 0, 1)  # each is the identity plus N, with N N = 0
    return along_them, along_them @ inverses
