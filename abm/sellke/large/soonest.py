"""Find the channel whose event comes first, without looking at every channel.

The channels are the leaves of a *tournament tree*, in which each entry holds the sooner of the two below it. So the
root is the soonest of all, and a change to one channel touches only the entries above it.

A clock is not advanced at every event. It keeps its reading and the time of that reading, and it must be *woken* before
its channel is used. That brings the reading up to date, and has the channel's place in the tree renewed afterwards.

The queues have no horizons here, since to move one means a visit to everyone, and there are many channels.
"""

import numpy as np

from opioidsim.abm.sellke.bucket_queue import drop_first, first_slot, insert, open_next_bucket
from opioidsim.abm.sellke.state import NOT_SCHEDULED, NOWHERE, World, as_index, timer_channel
from opioidsim.abm.sellke.thresholds import channel_of, must_pause, threshold_on
from opioidsim.core.compile.intrinsics import branchless_select
from opioidsim.core.compile.numba_tools import inline, kernel

from .arrays import Large


@inline
def wake(world: World, large: Large, index: int) -> None:
    """Bring a channel's clock up to the present, and note that the time of its next event may change."""
    state = world.state[0]
    world.channels[index].clock += world.clock_rates[index] * (state.now - large.read_at[index])
    large.read_at[index] = state.now
    if not large.is_awake[index]:
        large.is_awake[index] = True
        large.awake[state.awake] = index
        state.awake += 1


@kernel
def wake_all(world: World, large: Large) -> None:
    """Wake every channel."""
    for index in range(len(world.channels)):
        wake(world, large, index)


@kernel
def wake_compartment(world: World, large: Large, c: int) -> None:
    """Wake every channel on which someone in compartment c may wait."""
    if c == NOWHERE:
        return
    compartment = world.compartments[as_index(c)]
    wake(world, large, as_index(c))
    for j in range(compartment.first_personal, compartment.end):
        wake(world, large, as_index(world.transitions[j].channel))
    if compartment.ages:
        wake(world, large, timer_channel(world))


@inline
def _renew_tree(world: World, large: Large) -> None:
    """Put the time of each woken channel's next event into the tree."""
    state, tree = world.state[0], large.tree
    while state.awake:
        state.awake -= 1
        index = large.awake[state.awake]
        large.is_awake[index] = False
        channel, rate = world.channels[index], world.clock_rates[index]
        time = np.inf
        if channel.size and rate > 0:
            time = large.read_at[index] + (channel.next_threshold - channel.clock) / rate
        place = as_index(len(world.channels) + index)
        if tree[place].time == time:
            continue
        tree[place].time = time
        while place > 1:
            place = as_index(place // 2)
            left = as_index(2 * place)
            tree[place] = tree[as_index(branchless_select(tree[left + 1].time < tree[left].time, left + 1, left))]


@inline
def next_event_in_tree(world: World, large: Large, stop: float) -> tuple[int, float]:
    """Return the channel whose next event fires first and the wait for it, as `thresholds.next_event` does."""
    now = world.state[0].now
    while True:
        _renew_tree(world, large)
        index, wait = as_index(large.tree[1].channel), max(large.tree[1].time - now, 0.0)
        if now + wait > stop:
            return index, wait
        channel = world.channels[index]
        if channel.due and threshold_on(world, index, first_slot(world, index)) == channel.next_threshold:
            return index, wait
        wake(world, large, index)
        if channel.due:  # that event was cancelled
            drop_first(world, index)
        else:
            open_next_bucket(world, index)


@kernel
def fill_queue(world: World, large: Large) -> bool:
    """Put everyone's events into a queue that has been emptied. Return False if Python must have a turn first."""
    state = world.state[0]
    while state.unscanned:
        if must_pause(world):
            return False
        state.work_left -= 1
        state.unscanned -= 1
        slot = as_index(state.unscanned)
        person = world.people[slot]
        if person.threshold != NOT_SCHEDULED:
            insert(world, as_index(person.compartment), person.threshold, slot)
        for column in range(world.personal_events.shape[1]):
            threshold = world.personal_events[slot, column].threshold
            if threshold != NOT_SCHEDULED:
                insert(world, as_index(channel_of(world, slot, column)), threshold, slot)
    wake_all(world, large)
    return True
