"""Keep a lower and an upper bound on every propensity while a replicate runs.

Each tracked node (see `dependencies.py`) has a *fluctuation interval* around its value, and the bounds of the
propensities hold for all values within those intervals. Most events leave every value inside its interval, and so
change no bound. When a value does leave, it gets a new interval, and new bounds spread up the graph, level by level,
to the propensities that read it.

**How wide.** A wide interval is seldom left, but gives many rejections. The two costs balance at a half-width of about
sqrt(spread * value * step), where `step` is what one event adds, and `spread` grows with the number of propensities
that would need new bounds. An interval never takes in zero unless the value is zero, and then it holds nothing else.
So an empty compartment gives no candidates at all.

**Dense sums.** A change to one term is added to a running total of the sum's bounds. Its readers see bounds that are
somewhat wider than that, so that most such changes go no further. Whenever they get new ones, the running totals are
worked out afresh, so rounding errors do not build up.

**Narrowing.** Bounds may be useless: infinite, partly negative, or far above the propensity, as at a threshold. The
intervals that the propensity reads are then shrunk to single points, until their values next change. Its bounds become
its exact value, and a rate that is invalid even so is an error.

All of this depends on the path alone, and never on the times at which it is observed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import aligned, inline, kernel, spliced
from opioidsim.core.typing import Floats

from ..arrays import Replicate
from .dependencies import NO_TRANSITION, Dependencies
from .evaluation import bounds_of, value_of
from .nodes import COUNT, DENSE_SUM, SUM
from .tables import INDEX, Tables

REJECTED, ACCEPTED = range(2)
INVALID = -2  # a rate is negative, infinite or undefined

_MOST_WIDTH = 2.0  # an interval ends no farther from its value than so many times that value
_LEAST_FRACTION = 0.25  # and no nearer to zero than this fraction of it
_DENSE_SLACK = 0.2  # the bounds of a dense sum are widened on each side by this part of their width
_NEAR_REACH, _ANY_REACH = 32, 2**31  # of the nodes that are narrowed first, and of all
_PATIENCE = 4  # so many rejections in a row are taken as a sign of loose bounds
_REACH_PER_REJECTION = 8  # each rejection in a row justifies renewing the bounds of so many propensities
_NO_SEGMENT = 0

_TALLY = np.dtype(
    [
        ("queued", np.int64),  # how many nodes wait for new bounds
        ("stale", np.int64),  # how many transitions do
        ("rejections", np.int64),  # since the last event
        ("candidates", np.int64),  # since the sampler last paused
        ("searches", np.int64),
        ("segment", np.int64),  # the address of the row of coefficients that the bounds are for
    ]
)


class Bounds(NamedTuple):
    """The `Dependencies` of a model, with the lists of work to be done, for one thread."""

    transitions: Any
    readers: np.ndarray
    reader_weights: Floats
    affected: np.ndarray
    first_timed: int
    first_of_all: int
    count_nodes: np.ndarray

    tally: Any  # one record of the type `_TALLY`
    queue: np.ndarray  # the nodes of level k that wait for new bounds are `queue[queue_starts[k]:queue_ends[k]]`
    queue_starts: np.ndarray
    queue_ends: np.ndarray
    stale: np.ndarray  # the transitions that wait for new bounds
    stack: np.ndarray  # for searches down the graph

    # The rest is for the sampler.
    tree: Floats  # a binary tree, in which entry i has the entries 2i and 2i + 1 below it, and each transition a leaf
    most_candidates: int  # between two pauses


def make_bounds(tables: Tables, dependencies: Dependencies, most_candidates: int, *, coupled: bool) -> Bounds:
    """Allocate the arrays for one thread."""
    leaves = 2 ** max(len(dependencies.transitions) - 1, 1).bit_length()
    tree = aligned((2 * leaves,))
    tree[:] = np.inf if coupled else 0.0  # a leaf that is not in use is never due, or has no propensity
    queue_starts = np.cumsum([0, *np.bincount(tables.nodes["level"])]).astype(INDEX)
    return Bounds(
        *dependencies._replace(transitions=dependencies.transitions.copy()),
        tally=np.zeros(1, _TALLY),
        queue=np.zeros(len(tables.nodes), INDEX),
        queue_starts=queue_starts,
        queue_ends=queue_starts.copy(),
        stale=np.zeros(len(dependencies.transitions), INDEX),
        stack=np.zeros(len(tables.nodes), INDEX),
        tree=tree,
        most_candidates=most_candidates,
    )


# Spreading new bounds up the graph. A `node` is a record of `Tables.nodes`, so a change to it is a change to the table.


@inline
def _enqueue(bounds: Bounds, node: Any, index: Any) -> None:
    if not node.queued:
        node.queued = True
        end = bounds.queue_ends[node.level]
        bounds.queue[end] = index
        bounds.queue_ends[node.level] = end + 1
        bounds.tally[0].queued += 1


@kernel
def _set_bounds(tables: Tables, bounds: Bounds, node: Any, new_bounds: tuple[float, float, bool]) -> None:
    """Give a node new bounds, and note the nodes and transitions that need new ones in turn."""
    low, high, doubtful = new_bounds
    low_change, high_change = low - node.low, high - node.high
    is_sure = not (doubtful | node.doubtful)  # otherwise the value may have changed in a way that no bound shows
    if (low_change == 0) & (high_change == 0) & is_sure:
        return
    node.low, node.high, node.doubtful = new_bounds

    for k in range(node.first_reader, node.end_reader):
        index = bounds.readers[k]
        reader = tables.nodes[index]
        if (reader.operation == DENSE_SUM) & is_sure:
            weight = bounds.reader_weights[k]
            reader.sum_low = sum_low = reader.sum_low + weight * (low_change if weight > 0 else high_change)
            reader.sum_high = sum_high = reader.sum_high + weight * (high_change if weight > 0 else low_change)
            still_hold = (reader.low <= sum_low) & (sum_high <= reader.high)
            if still_hold & (reader.high - reader.low <= 2 * (sum_high - sum_low)):
                continue
        _enqueue(bounds, reader, index)

    tally, number = bounds.tally[0], node.transition
    while number != NO_TRANSITION:
        transition = bounds.transitions[INDEX(number)]
        if not transition.stale:
            transition.stale = True
            bounds.stale[tally.stale] = number
            tally.stale += 1
        number = transition.twin


@inline
def _widened(low: float, high: float, margin: float) -> tuple[float, float]:
    """Add a margin to each side of an interval, but keep it on its side of zero."""
    wide_low, wide_high = low - margin, high + margin
    if (low >= 0) & (wide_low < _LEAST_FRACTION * low):
        wide_low = _LEAST_FRACTION * low
    if (high <= 0) & (wide_high > _LEAST_FRACTION * high):
        wide_high = _LEAST_FRACTION * high
    return wide_low, wide_high


@inline
def _work_off_queue(tables: Tables, bounds: Bounds, coefficients: Floats) -> None:
    """Give new bounds to every node in the queue. Its readers join the queue at higher levels."""
    tally, level = bounds.tally[0], 0
    while tally.queued:
        level += 1
        start = bounds.queue_starts[level]
        for k in range(start, bounds.queue_ends[level]):
            node = tables.nodes[bounds.queue[k]]
            node.queued = False
            tally.queued -= 1
            low, high, doubtful = bounds_of(tables, node, coefficients)
            if node.operation == DENSE_SUM:
                node.sum_low, node.sum_high = low, high
                if doubtful:
                    node.sum_low = np.nan  # so that any change to a term brings it back here
                else:
                    low, high = _widened(low, high, _DENSE_SLACK * (high - low))
            _set_bounds(tables, bounds, node, (low, high, doubtful))
        bounds.queue_ends[level] = start


# Following the state.


@kernel
def _new_interval(tables: Tables, bounds: Bounds, node: Any, step: float) -> None:
    """Put a fluctuation interval around the value of a tracked node, which an event has just moved by `step`."""
    low = high = node.value
    size = math.fabs(node.value)
    is_finite = size < np.inf
    if is_finite:
        node.step = step if node.step / 2 < step < np.inf else node.step / 2
        margin = math.sqrt(node.spread * size * node.step)
        low, high = _widened(low, high, margin if margin < _MOST_WIDTH * size else _MOST_WIDTH * size)
    if node.whole:
        low, high = np.ceil(low), np.floor(high)
    _set_bounds(tables, bounds, node, (low, high, not is_finite))


@inline
def follow_event(tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats, transition: Any) -> None:
    """Bring the tracked nodes up to date after a transition, given as its record, has fired."""
    bounds.tally[0].rejections = 0
    for k in range(transition.first_affected, transition.end_affected):
        node = tables.nodes[bounds.affected[k]]
        before = node.value
        node.value = value = value_of(tables, node, replicate.counts, coefficients, 0.0)  # it does not read the time
        if not ((node.low <= value) & (value <= node.high)):
            _new_interval(tables, bounds, node, math.fabs(value - before))


@inline
def forget(bounds: Bounds | None) -> None:
    """Make `catch_up` begin from nothing, so that a replicate does not depend on the one before it."""
    if bounds is not None:  # a small model has none
        bounds.tally[0].segment, bounds.tally[0].candidates = _NO_SEGMENT, 0


@spliced
def is_in_use(bounds: Bounds) -> bool:
    """Whether a sampler has used the bounds since `forget`."""
    return bounds.tally[0].segment != _NO_SEGMENT


@inline
def _likely_step(tables: Tables, node: Any) -> float:
    """Guess how far an event will move a tracked node, from the steps of its arguments."""
    largest = 1.0 if node.operation == COUNT else 0.0
    for k in range(node.first, node.end):
        argument = tables.nodes[tables.arguments[k]]
        slope = tables.weights[k] if node.operation == SUM else node.value / argument.value
        step = math.fabs(slope) * argument.step
        if step > largest:
            largest = step
    return largest


@kernel
def catch_up(tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats) -> None:
    """Follow whatever has changed apart from events: the time segment, or counts that were set from outside."""
    tally, segment, counts = bounds.tally[0], np.int64(coefficients.ctypes.data), replicate.counts
    from_nothing = tally.segment == _NO_SEGMENT
    for k in range(len(bounds.count_nodes)):
        node = tables.nodes[bounds.count_nodes[k]]
        from_nothing |= node.value != counts[INDEX(node.number)]
    if from_nothing:
        first, end = bounds.first_of_all, len(bounds.affected)
    elif segment != tally.segment:
        first, end = bounds.first_timed, bounds.first_of_all
    else:
        return
    tally.segment, tally.rejections = segment, 0

    for k in range(first, end):
        index = bounds.affected[k]
        node = tables.nodes[index]
        if from_nothing:
            node.doubtful, node.step = True, 0.0
        if node.level > 0:
            _enqueue(bounds, node, index)
            continue
        node.value = value = value_of(tables, node, counts, coefficients, 0.0)
        if node.doubtful | (not node.low <= value <= node.high):
            _new_interval(tables, bounds, node, _likely_step(tables, node))


# Searches down the graph from the node of one propensity.


@kernel
def exact_value(tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats, root: Any) -> float:
    """Work out the value of a node at the present time, from the tracked nodes up."""
    nodes, stack, tally = tables.nodes, bounds.stack, bounds.tally[0]
    tally.searches += 1
    node = nodes[root]
    stack[0], node.next_argument, depth = root, node.first, 1
    while depth:
        node = nodes[stack[depth - 1]]
        if (node.level > 1) & (node.next_argument < node.end):  # at level 1, every argument is tracked
            index = tables.arguments[node.next_argument]
            node.next_argument += 1
            argument = nodes[index]
            if (argument.level > 0) & (argument.visit != tally.searches):
                argument.visit, argument.next_argument = tally.searches, argument.first
                stack[depth] = index
                depth += 1
        else:
            node.value = value_of(tables, node, replicate.counts, coefficients, replicate.clock[0])
            depth -= 1
    return node.value


@kernel
def _narrow(tables: Tables, bounds: Bounds, root: Any, most_reach: int) -> bool:
    """Shrink to a point each interval that a node reads, up to some reach. Return whether any was wider."""
    nodes, stack, tally = tables.nodes, bounds.stack, bounds.tally[0]
    tally.searches += 1
    narrowed = False
    stack[0], waiting = root, 1
    while waiting:
        waiting -= 1
        node = nodes[stack[waiting]]
        if (node.reach > most_reach) | (node.end - node.first > most_reach):
            continue
        if node.level > 0:
            for k in range(node.first, node.end):
                index = tables.arguments[k]
                if nodes[index].visit != tally.searches:
                    nodes[index].visit = tally.searches
                    stack[waiting] = index
                    waiting += 1
        elif node.low < node.high:
            narrowed, node.step = True, 0.0
            _set_bounds(tables, bounds, node, (node.value, node.value, node.doubtful))
    return narrowed


# What a sampler calls.


@spliced
def needs_renewing(bounds: Bounds) -> bool:
    """Whether `renew_next` has work to do. A sampler must let it finish that before it returns."""
    return (bounds.tally[0].queued | bounds.tally[0].stale) != 0


@inline
def renew_next(tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats) -> int:
    """Renew the bounds of one transition that needs it, and return that transition, NO_TRANSITION or INVALID."""
    tally = bounds.tally[0]
    while True:
        _work_off_queue(tables, bounds, coefficients)
        if not tally.stale:
            return NO_TRANSITION
        number = bounds.stale[tally.stale - 1]
        transition = bounds.transitions[number]
        root = tables.nodes[transition.root]
        lower, upper = root.low, root.high
        if root.doubtful | (lower < 0):
            if _narrow(tables, bounds, transition.root, _NEAR_REACH):
                continue
            if _narrow(tables, bounds, transition.root, _ANY_REACH):
                continue
            if transition.forced:
                lower = 0.0  # so every candidate is evaluated, and checked
            else:
                lower = upper = exact_value(tables, bounds, replicate, coefficients, transition.root)
            if not 0 <= upper < np.inf:
                return INVALID
        transition.lower, transition.upper, transition.stale = lower, upper, False
        tally.stale -= 1
        return int(np.int64(number))


@inline
def thin(
    tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats, transition: Any, height: float
) -> int:
    """Decide on a candidate at some height below its upper bound. Return ACCEPTED, REJECTED or INVALID."""
    if height < transition.lower:
        return ACCEPTED
    propensity = exact_value(tables, bounds, replicate, coefficients, transition.root)
    if not 0 <= propensity < np.inf:
        return INVALID
    if height < propensity:
        return ACCEPTED
    tally = bounds.tally[0]
    tally.rejections += 1
    if tally.rejections >= _PATIENCE:
        _narrow(tables, bounds, transition.root, _REACH_PER_REJECTION * tally.rejections)
    return REJECTED
