"""Run a large model's clocks at upper bounds that outlast many events, and thin those events.

Each count has a range around its value, and each shared factor has a lower and an upper bound for as long as all counts
stay in their ranges. A clock runs at the sum of its upper bounds, so its events are only candidates. One is accepted
with the probability factor / (upper bound). That is often sure from the lower bound, and the factor is then not even
worked out. When any count leaves its range, all the ranges and the bounds are renewed.

Wide ranges last longest, but they may give a bound that is loose or infinite, as when a divisor could reach 0. Narrower
ones are then tried. The narrowest hold only the present counts, so that every event renews them.
"""

import numpy as np

from opioidsim.abm.sellke.rng import exponential, personal_uniform
from opioidsim.abm.sellke.state import (
    FAILED,
    NO_COLUMN,
    NOWHERE,
    REJECTED,
    SHARED_BOUNDS,
    SHARED_VALUES,
    World,
    as_index,
)
from opioidsim.abm.sellke.thresholds import cancel_shared_event, is_valid_rate, schedule_shared_event
from opioidsim.core.compile.numba_tools import inline, kernel

from .arrays import READ_EXACTLY, UNREAD, Large
from .formulas import bound_all, evaluate_all, present_factor
from .soonest import wake_all

_WIDE, _NARROW, _EXACT = range(3)
_MARGIN = 1 / 16  # of a count, each way
_SMALL_MARGIN = 4.0  # people, for a count so small that the share above would be fewer
_LOOSE = 8  # candidates for each event


@inline
def _set_ranges(world: World, large: Large, width: int) -> None:
    for c in range(len(large.ranges)):
        count, count_range = world.counts[c], large.ranges[c]
        if count_range.use == UNREAD:  # it matters only to whether the bounds are loose
            margin = count + _SMALL_MARGIN / _MARGIN
        elif count_range.use == READ_EXACTLY or width == _EXACT:
            margin = 0.0
        else:
            least = _SMALL_MARGIN if width == _WIDE else min(_SMALL_MARGIN, np.floor(count / 2))
            margin = max(np.floor(count * _MARGIN), least)
        count_range.low, count_range.high = max(count - margin, 0.0), count + margin


@inline
def _take_bounds(world: World, large: Large) -> bool:
    """Copy each shared factor's bounds from the graph, and return whether they are all valid and tight enough."""
    events = candidates = 0.0
    are_valid = True
    for j in range(len(large.factors)):
        factor, source = large.factors[j], world.transitions[j].source
        value, node = large.nodes[factor.value_node].value, large.nodes[factor.bound_node]
        low, high = (value, value) if np.isnan(value) else (node.low, node.high)  # bounds do not show a NaN
        if not 0 <= low <= high < np.inf:
            if world.counts[source]:
                are_valid = False
            else:  # a rate may be undefined while nobody is there, so it waits until someone is
                value = low = high = large.ranges[source].high = 0.0
        factor.low, world.work[SHARED_BOUNDS, j] = low, high
        events += (world.counts[source] + 1) * value
        candidates += (world.counts[source] + 1) * high
    return are_valid and candidates <= _LOOSE * events


@kernel
def renew_bounds(world: World, large: Large) -> bool:
    """Give the counts new ranges and the clocks new rates, and return whether those rates are valid."""
    state, bounds = world.state[0], world.work[SHARED_BOUNDS]
    wake_all(world, large)
    evaluate_all(world, large)
    for width in range(_EXACT + 1):
        _set_ranges(world, large, width)
        bound_all(world, large)
        if _take_bounds(world, large):
            break
    for j in range(len(large.factors)):
        world.clock_rates[world.transitions[j].channel] = 0.0
    for j in range(len(large.factors)):
        if not is_valid_rate(state, j, bounds[j]):
            return False
        world.clock_rates[world.transitions[j].channel] += bounds[j]
    state.rates_expired = 0
    return True


@inline
def check_range(world: World, large: Large, c: int) -> None:
    """Have the bounds renewed if the count of compartment c has left its range."""
    if c != NOWHERE and not large.ranges[c].low <= world.counts[c] <= large.ranges[c].high:
        world.state[0].rates_expired = 1


@inline
def choose_by_bounds(world: World, large: Large, slot: int, c: int) -> int:
    """Choose a shared way out of compartment c by its upper bound, and thin it. It may give REJECTED or FAILED."""
    state, compartment, bounds = world.state[0], world.compartments[c], world.work[SHARED_BOUNDS]
    choice = personal_uniform(world, slot, c) * world.clock_rates[c]
    j = as_index(compartment.first)
    while j + 1 < compartment.first_personal and choice >= bounds[j]:
        choice -= bounds[j]
        j += 1
    # What is left of the choice is uniform up to that transition's bound. A shaped stay's bounds are its hazards.
    if choice < large.factors[j].low or compartment.stay_column != NO_COLUMN:
        return j
    factor = present_factor(world, large, j)
    if not is_valid_rate(state, j, factor):
        return FAILED
    if choice < factor:
        return j
    cancel_shared_event(world, slot)
    schedule_shared_event(world, slot, c, exponential(state))
    return REJECTED


@inline
def evaluate_for_channel(world: World, large: Large, index: int) -> None:
    """Put the shared factor of a personal channel's transition in `work[SHARED_VALUES]`. The timer has none."""
    channel = world.channels[index]
    if channel.source != NOWHERE:
        j = world.compartments[channel.source].first_personal + channel.event_column
        low = large.factors[j].low
        world.work[SHARED_VALUES, j] = low if low == world.work[SHARED_BOUNDS, j] else present_factor(world, large, j)


@inline
def evaluate_for_step(world: World, large: Large) -> None:
    """Put every shared factor in `work[SHARED_VALUES]`, as a fixed time step needs."""
    evaluate_all(world, large)
    for j in range(len(large.factors)):
        world.work[SHARED_VALUES, j] = large.nodes[large.factors[j].value_node].value
