"""Schedule events on the channels, find the next event of all, and choose among a compartment's shared transitions.

A *threshold* here is Sellke's: a draw Q, which the integral of a person's hazard has to reach. It has nothing to do
with a threshold in a rate, such as a limit on beds. An event is scheduled for the reading that its channel's clock
will have by then.

That reading is kept twice: in the queue, and in the person's row. To cancel the event, only the person's copy is
changed. So an event that comes due counts only if the two still agree.

A shared factor that varies in time is *thinned*: the clock runs at its upper bound over the time segment, and an event
is accepted with the probability hazard / (upper bound), which is exact.
"""

from typing import Any

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel

from .bucket_queue import drop_first, first_slot, insert, open_next_bucket, restart
from .rng import exponential, personal_uniform
from .state import (
    FAILED,
    FIRST_TRANSITION_EVENT,
    NO_COLUMN,
    NOT_SCHEDULED,
    NOWHERE,
    REJECTED,
    TIMER_EVENT,
    World,
    timer_channel,
)


@inline
def is_valid_rate(state: Any, transition: int, rate: float) -> bool:
    """Whether a rate is finite and not negative. If not, it is noted for the error message."""
    if 0 <= rate < np.inf:
        return True
    state.last_transition = transition
    state.invalid_rate = rate
    return False


@inline
def must_pause(world: World) -> bool:
    """Whether Python is due a turn, or the queue might not hold the events of one more transition."""
    state = world.state[0]
    return state.work_left <= 0 or state.queue_space < world.personal_events.shape[1] + 2


@inline
def schedule(world: World, index: int, threshold: float, slot: int) -> float:
    """Schedule an event for when the clock of channel `index` has advanced by `threshold`, and return that reading."""
    if world.channels[index].size == 0:
        restart(world, index)  # nothing waits on the old reading, and a small one loses less to rounding
    reading = world.channels[index].clock + threshold
    insert(world, index, reading, slot)
    return reading


@inline
def schedule_shared_event(world: World, slot: int, threshold: float) -> None:
    """Give a person a new threshold for the shared ways out of their compartment."""
    person = world.people[slot]
    compartment = world.compartments[person.compartment]
    if world.state[0].fixed_step:
        person.threshold = threshold
    elif compartment.first < compartment.first_personal:
        person.threshold = schedule(world, np.int64(person.compartment), threshold, slot)


@inline
def cancel_shared_event(world: World, slot: int) -> None:
    """Cancel a person's event for the shared ways out, if they have one."""
    person = world.people[slot]
    if person.threshold != NOT_SCHEDULED:
        world.channels[person.compartment].size -= 1
        person.threshold = NOT_SCHEDULED


@inline
def channel_of(world: World, slot: int, event_column: int) -> int:
    """The channel of one of a person's personal events."""
    if event_column == TIMER_EVENT:
        return timer_channel(world)
    compartment = world.compartments[world.people[slot].compartment]
    return world.transitions[compartment.first_personal + event_column - FIRST_TRANSITION_EVENT].channel


@kernel
def fill_queue(world: World) -> bool:
    """Put everyone's scheduled events into a queue that was emptied. Return False if Python must have a turn first."""
    state = world.state[0]
    while state.unqueued_below:
        if must_pause(world):
            return False
        state.work_left -= 1
        state.unqueued_below -= 1
        slot = state.unqueued_below
        person = world.people[slot]
        if person.threshold != NOT_SCHEDULED:
            insert(world, np.int64(person.compartment), person.threshold, slot)
        for column in range(world.personal_events.shape[1]):
            threshold = world.personal_events[slot, column].threshold
            if threshold != NOT_SCHEDULED:
                insert(world, channel_of(world, slot, column), threshold, slot)
    return True


@inline
def set_channel_rates(world: World, shared: np.ndarray) -> bool:
    """Set the rate of each channel's clock from the shared factors, and return whether those were valid.

    The rates out of an empty compartment are ignored, since they may be undefined there.
    """
    channels = world.channels
    for index in range(len(channels)):
        channels[index].rate = 1.0 if index == timer_channel(world) else 0.0
    for j in range(len(world.transitions)):
        if world.counts[world.transitions[j].source] > 0:
            if not is_valid_rate(world.state[0], j, shared[j]):
                return False
            channels[world.transitions[j].channel].rate += shared[j]
    return True


@inline
def _first_is_scheduled(world: World, index: int) -> bool:
    """Whether the first event of a channel's due list still stands, and was not cancelled."""
    channel, slot = world.channels[index], first_slot(world, index)
    person = world.people[slot]
    if channel.source != person.compartment and channel.source != NOWHERE:
        return False
    if channel.event_column == NO_COLUMN:
        return person.threshold == channel.next_threshold
    return world.personal_events[slot, channel.event_column].threshold == channel.next_threshold


@inline
def next_event(world: World, horizon: float) -> tuple[int, float]:
    """Return the channel whose next event fires first, and the wait for that event.

    If nothing fires by the time `horizon`, the wait is only known to go past it, and the channel means nothing.
    """
    while True:
        soonest = 0
        shortest = np.inf
        for index in range(len(world.channels)):
            channel = world.channels[index]
            if channel.size and channel.rate > 0:
                wait = (channel.next_threshold - channel.clock) / channel.rate
                if wait < shortest:
                    soonest, shortest = index, wait
        shortest = max(shortest, 0.0)
        if world.state[0].now + shortest > horizon:
            return soonest, shortest
        if world.channels[soonest].due == 0:
            open_next_bucket(world, soonest)
        elif _first_is_scheduled(world, soonest):
            return soonest, shortest
        else:
            drop_first(world, soonest)


@inline
def choose_shared_transition(world: World, slot: int, shared: np.ndarray) -> int:
    """Choose among the shared ways out, in proportion to their hazards. The result may be REJECTED or FAILED."""
    state, person = world.state[0], world.people[slot]
    compartment = world.compartments[person.compartment]
    choice = personal_uniform(world, slot, np.int64(person.compartment)) * world.channels[person.compartment].rate
    running_sum = 0.0
    chosen = compartment.first
    for j in range(compartment.first, compartment.first_personal):
        if not is_valid_rate(state, j, shared[j]):
            return FAILED
        running_sum += shared[j]
        chosen += running_sum <= choice  # counts the transitions that the choice has passed
    if chosen < compartment.first_personal:
        return chosen
    cancel_shared_event(world, slot)
    schedule_shared_event(world, slot, exponential(state))
    return REJECTED
