"""Schedule events on the channels, find the next event of all, and choose among a compartment's shared transitions.

A *threshold* here is Sellke's: a draw Q, which the integral of a person's hazard has to reach. It has nothing to do
with a threshold in a rate, such as a limit on beds. An event is scheduled for the reading that its channel's clock
will have by then.

That reading is kept twice: in the queue, and in the person's row. To cancel the event, only the person's copy is
changed. So an event that comes due counts only if the two still agree.

Many events lie too far ahead ever to fire: the hazard of addiction is so low that most thresholds for it would take
centuries to reach. So an event past its channel's *horizon* is kept only in the person's row. Should the clock get to
the horizon after all, that is moved, and everyone's rows are *scanned* for the events that it now includes. This is
also how an empty queue is filled.

A shared factor that varies in time is *thinned*: the clock runs at its upper bound over the time segment, and an event
is accepted with the probability hazard / (upper bound), which is exact.
"""

from typing import Any

import numpy as np

from opioidsim.core.compile.intrinsics import as_bits, branchless_select
from opioidsim.core.compile.numba_tools import call, inline, kernel

from .bucket_queue import drop_first, first_slot, insert, open_next_bucket, restart
from .rng import exponential, personal_uniform
from .state import (
    FAILED,
    NO_COLUMN,
    NOT_SCHEDULED,
    NOWHERE,
    REJECTED,
    SHARED_BOUNDS,
    World,
    as_index,
    timer_channel,
)

_INFINITY_BITS = np.float64(np.inf).view(np.uint64)  # those of NaN and of any negative number are larger
MUST_SCAN = -1  # in place of a channel
_HORIZON_MARGIN = 1.2
_SMALLEST_HORIZON = 1e-300  # for a rate so small that its reach rounds to 0


@inline
def is_valid_rate(state: Any, transition: int, rate: float) -> bool:
    """Whether a rate is finite and not negative. If not, it is noted for the error message."""
    if as_bits(rate + 0.0) < _INFINITY_BITS:  # one comparison does it, once the sum has turned -0.0 into 0.0
        return True
    state.last_transition = transition
    state.invalid_rate = rate
    return False


@inline
def queue_is_full(space: int, event_columns: int) -> bool:
    """Whether the queue might not hold a person's personal events, their shared one, and the next arrival."""
    return space < event_columns + 2


@inline
def must_pause(world: World) -> bool:
    """Whether Python is due a turn, or must make space in the queue."""
    state = world.state[0]
    return state.work_left <= 0 or queue_is_full(state.queue_space, world.personal_events.shape[1])


@inline
def schedule(world: World, index: int, threshold: float, slot: int, gone_within: float) -> float:
    """Schedule an event for when the clock of channel `index` has advanced by `threshold`, and return that reading.

    If the person is sure to have left within some time, an event that would come later need not go into the queue.
    """
    channel = world.channels[index]
    if channel.size == 0:
        restart(world, index)  # nothing waits on the old reading, and a small one loses less to rounding
    channel.size += 1
    reading = channel.clock + threshold
    too_late = channel.steady and threshold > world.clock_rates[index] * gone_within
    if reading <= channel.horizon and not too_late:
        insert(world, index, reading, slot)
    return reading


@inline
def schedule_shared_event(world: World, slot: int, c: int, threshold: float) -> None:
    """Give a person a new threshold for the shared ways out of their compartment, c."""
    if world.state[0].fixed_step:
        world.people[slot].threshold = threshold
    elif world.compartments[c].has_threshold:
        world.people[slot].threshold = schedule(world, c, threshold, slot, np.inf)


@inline
def cancel_shared_event(world: World, slot: int) -> None:
    """Cancel a person's event for the shared ways out, if they have one."""
    person = world.people[slot]
    if person.threshold != NOT_SCHEDULED:
        world.channels[as_index(person.compartment)].size -= 1
        person.threshold = NOT_SCHEDULED


@inline
def channel_of(world: World, slot: int, event_column: int) -> int:
    """The channel of one of a person's personal events."""
    if event_column == world.channels[timer_channel(world)].event_column:
        return timer_channel(world)
    compartment = world.compartments[as_index(world.people[slot].compartment)]
    return world.transitions[compartment.first_personal + event_column].channel


@inline
def threshold_on(world: World, index: int, slot: int) -> float:
    """The threshold of a person's event on channel `index`, or NOT_SCHEDULED."""
    channel, person = world.channels[index], world.people[slot]
    if channel.source != person.compartment and channel.source != NOWHERE:
        return NOT_SCHEDULED
    if channel.event_column == NO_COLUMN:
        return person.threshold
    return world.personal_events[slot, channel.event_column].threshold


@inline
def _move_horizon(world: World, index: int) -> None:
    """Move a channel's horizon well past what its clock would reach in the run at its present rate.

    It at least doubles, so that it moves only a few times even if the rate keeps rising.
    """
    state, channel = world.state[0], world.channels[index]
    state.scanned_channel = index
    state.old_horizon = channel.horizon
    state.unscanned = state.slots
    in_reach = channel.clock + _HORIZON_MARGIN * world.clock_rates[index] * state.until
    channel.horizon = max(max(in_reach, 2 * channel.horizon), _SMALLEST_HORIZON)
    channel.next_threshold = channel.horizon


@kernel
def scan_for_events(world: World) -> bool:
    """Queue the events that a horizon has just come to include. Return False if Python must have a turn first."""
    state = world.state[0]
    index = as_index(state.scanned_channel)
    horizon = world.channels[index].horizon
    while state.unscanned:
        if must_pause(world):
            return False
        state.work_left -= 1
        state.unscanned -= 1
        slot = as_index(state.unscanned)
        threshold = threshold_on(world, index, slot)
        if state.old_horizon < threshold <= horizon:
            insert(world, index, threshold, slot)
    return True


@inline
def update_clock_rates(world: World) -> bool:
    """Evaluate the shared factors' upper bounds and the clocks' rates, and return whether they are valid."""
    state, shared = world.state[0], world.work[SHARED_BOUNDS]
    inputs = (world.counts, world.coefficients[state.segment], state.now, shared, world.clock_rates)
    return call(state.clock_rates, inputs) != 0 or add_up_clock_rates(world, shared)


@kernel
def add_up_clock_rates(world: World, shared: np.ndarray) -> bool:
    """Set the clocks' rates from some shared factors, and return whether those are valid where they matter.

    The rates out of an empty compartment are ignored, since they may be undefined there.
    """
    with_rates = world.compartments[-1].end  # the rest are interventions
    for j in range(with_rates):
        world.clock_rates[world.transitions[j].channel] = 0.0
    for j in range(with_rates):
        if world.counts[world.transitions[j].source] > 0:
            if not is_valid_rate(world.state[0], j, shared[j]):
                return False
            world.clock_rates[world.transitions[j].channel] += shared[j]
    return True


@inline
def next_event(world: World, stop: float) -> tuple[int, float]:
    """Return the channel whose next event fires first, and the wait for that event.

    If nothing fires by the time `stop`, the wait is only known to go past it, and the channel means nothing. If a
    horizon has moved, the channel is MUST_SCAN.
    """
    while True:
        soonest = 0
        shortest = np.inf
        for index in range(len(world.channels)):
            channel = world.channels[index]
            if channel.size and world.clock_rates[index] > 0:
                wait = (channel.next_threshold - channel.clock) / world.clock_rates[index]
                is_sooner = wait < shortest  # the processor cannot foresee this, so a branch would be slow
                soonest = branchless_select(is_sooner, index, soonest)
                shortest = branchless_select(is_sooner, wait, shortest)
        if shortest < 0:  # by rounding, or because the queue has not been filled
            shortest = 0.0
        soonest = as_index(soonest)
        channel = world.channels[soonest]
        if world.state[0].now + shortest > stop:
            return soonest, shortest
        if channel.stored == 0:
            _move_horizon(world, soonest)
            return MUST_SCAN, shortest
        if channel.due == 0:
            open_next_bucket(world, soonest)
        elif threshold_on(world, soonest, first_slot(world, soonest)) == channel.next_threshold:
            return soonest, shortest
        else:  # that event was cancelled
            drop_first(world, soonest)


@inline
def choose_shared_transition(world: World, slot: int, c: int, shared: np.ndarray) -> int:
    """Choose among the shared ways out of compartment c, by their hazards. The result may be REJECTED or FAILED."""
    state, compartment = world.state[0], world.compartments[c]
    choice = personal_uniform(world, slot, c) * world.clock_rates[c]  # a compartment's channel has the same index
    running_sum = 0.0
    chosen = compartment.first
    for j in range(compartment.first, compartment.first_personal):
        if state.thinned and not is_valid_rate(state, j, shared[j]):  # otherwise it is its bound, which was checked
            return FAILED
        running_sum += shared[j]
        chosen += running_sum <= choice  # counts the transitions that the choice has passed
    if chosen < compartment.first_personal:
        return chosen
    cancel_shared_event(world, slot)
    schedule_shared_event(world, slot, c, exponential(state))
    return REJECTED
