"""The compiled loop that goes from event to event in continuous time.

Each turn of the loop does four things:

1. It evaluates the shared factors for the present counts, and reschedules the people who are stale.
2. It finds the channel whose next event comes first.
3. It advances every channel's clock to that time, or to the end of the time segment if that is sooner.
4. It fires the event, and applies the transition that results, if any.

Transitions that are decided elsewhere, by `Person.move`, an intervention or a fixed time step, enter the same loop as
*orders*, which take the place of steps 2 and 3. The loop can allocate nothing, so it returns to `driver.py` whenever an
array is full.

A large model takes the same steps in other ways, which are in `large/`. For any other model, the argument `large` is
None, and that code is not compiled.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline, kernel
from opioidsim.core.compile.references import by_reference

from .bucket_queue import drop_first, first_slot
from .large.arrays import Large
from .large.bounds import check_range, choose_by_bounds, evaluate_for_channel, renew_bounds
from .large.soonest import fill_queue, next_event_in_tree, wake, wake_compartment
from .personal_hazards import accept_candidate, mark_stale, reschedule_stale
from .state import (
    BAD_RATE,
    FAILED,
    FIRED,
    GO_ON,
    NO_COLUMN,
    OUT_OF_SEGMENTS,
    PAUSED,
    REACHED,
    SHARED_BOUNDS,
    SHARED_VALUES,
    Continuing,
    Personal,
    World,
    as_index,
    outside,
)
from .thresholds import MUST_SCAN, choose_shared_transition, must_pause, next_event, scan_for_events, update_clock_rates
from .transitions import apply_transition, continue_stay

_WORK_PER_CALL = 200_000  # events fired and people rescheduled before Python gets a turn, and with it Ctrl-C


@inline
def _bring_up_to_date(world: World, personal: Personal, large: Large | None) -> int:
    """Make the queue and the clocks' rates right for the present counts. Return GO_ON, or PAUSED or BAD_RATE."""
    state = world.state[0]
    if large is not None:
        if state.unscanned and not fill_queue(world, large):
            return PAUSED
        if state.rates_expired and not renew_bounds(world, large):
            return BAD_RATE
    else:
        if state.unscanned and not scan_for_events(world):
            return PAUSED
        if not update_clock_rates(world):
            return BAD_RATE
    if personal is not None:
        return reschedule_stale(world, large)
    return GO_ON


@inline
def _an_array_is_full(world: World) -> bool:
    """Whether one more transition could overrun the slots, the log or the values that were drawn ahead."""
    state = world.state[0]
    no_slot = state.slots == len(world.people) and not state.vacant
    return no_slot or state.logged == len(world.log) or state.predrawn_used == len(world.predrawn)


@inline
def _advance_clocks(world: World, time: float, elapsed: float, large: Large | None) -> None:
    if large is None:
        channels = world.channels
        for index in range(len(channels)):
            channels[index].clock += world.clock_rates[index] * elapsed
    world.state[0].now = time


@inline
def _record_outputs(world: World, times: np.ndarray, outputs: np.ndarray, next_change: float, stop: float) -> None:
    """Store the counts and flows for each output time that comes before the next change, and not after the stop."""
    state = world.state[0]
    while state.outputs_done < len(times):
        output = state.outputs_done
        if times[output] >= next_change or times[output] > stop:
            break
        for c in range(outside(world)):
            outputs[c, output] = world.counts[c]
        for j in range(len(world.flows)):
            outputs[outside(world) + j, output] = world.flows[j]
        state.outputs_done += 1


@inline
def _fire(world: World, slot: int, index: int, personal: Personal) -> int:
    """Fire the first event of channel `index`. Return the transition that the person makes, or REJECTED, or FAILED."""
    state = world.state[0]
    drop_first(world, index)
    shared = world.work[SHARED_VALUES if state.thinned else SHARED_BOUNDS]
    if state.thinned:
        call(state.shared_values, (world.counts, world.coefficients[state.segment], state.now, shared))
    if personal is not None:  # noqa: SIM102 (Numba settles this test only if it stands alone)
        if world.channels[index].event_column != NO_COLUMN:
            return accept_candidate(world, slot, index, shared)
    return choose_shared_transition(world, slot, index, shared)


@inline
def _fire_in_large(world: World, slot: int, index: int, personal: Personal, large: Large) -> int:
    """Do as `_fire`, for a large model."""
    channel = world.channels[index]
    wake(world, large, index)
    channel.clock = max(channel.clock, channel.next_threshold)  # the time was rounded, so the reading may fall short
    drop_first(world, index)
    if personal is not None:  # noqa: SIM102 (Numba settles this test only if it stands alone)
        if channel.event_column != NO_COLUMN:
            evaluate_for_channel(world, large, index)
            return accept_candidate(world, slot, index, world.work[SHARED_VALUES])
    return choose_by_bounds(world, large, slot, index)


@kernel
def advance(  # noqa: C901, PLR0917 (a compiled kernel, each of whose returns hands over to the driver)
    arrays: World,
    orders: np.ndarray,
    stop: float,
    times: np.ndarray,
    outputs: np.ndarray,
    report_each: bool,  # noqa: FBT001 (a compiled kernel takes no keyword-only arguments)
    personal: Personal,
    continuing: Continuing,
    large_arrays: Large | None,
) -> int:
    """Go on until the time `stop`, or if there are `orders`, carry them out at that time. Return a status.

    Counts and flows go into `outputs` as their `times` pass. At the stop the clocks stay at the last event, so a path
    does not depend on where it was paused. With `report_each`, the loop returns FIRED after every transition.
    """
    world, large = by_reference(arrays), by_reference(large_arrays)
    state = world.state[0]
    state.work_left = _WORK_PER_CALL
    while True:
        if not state.fixed_step:
            status = _bring_up_to_date(world, personal, large)
            if status != GO_ON:
                return status
        if state.unreported:
            state.unreported = 0
            if report_each:
                return FIRED
        if must_pause(world) or _an_array_is_full(world):
            return PAUSED
        state.work_left -= 1

        if len(orders):
            if state.orders_done == len(orders):
                return REACHED
            _advance_clocks(world, stop, stop - state.now, large)
            slot, transition = orders[state.orders_done, 0], orders[state.orders_done, 1]
            state.orders_done += 1
        else:
            segment_end = world.edges[state.segment + 1]
            if large_arrays is None:
                channel, wait = next_event(world, min(stop, segment_end))
            else:
                channel, wait = next_event_in_tree(world, large, min(stop, segment_end))
            if channel == MUST_SCAN:
                continue
            next_change = min(state.now + wait, segment_end)
            _record_outputs(world, times, outputs, next_change, stop)
            if next_change > stop:
                return REACHED
            if next_change == segment_end:
                if state.segment + 1 == len(world.coefficients):
                    return OUT_OF_SEGMENTS
                _advance_clocks(world, segment_end, segment_end - state.now, large)
                state.segment += 1
                state.bounds_expired = state.personal_reads_time
                state.rates_expired = 1
                continue
            _advance_clocks(world, next_change, wait, large)
            channel = as_index(channel)
            slot = first_slot(world, channel)
            if large_arrays is None:
                transition = _fire(world, slot, channel, personal)
            else:
                transition = _fire_in_large(world, slot, channel, personal, large)
            if transition == FAILED:
                return BAD_RATE

        if transition < 0:  # it was REJECTED by thinning, or is an order to RESCHEDULE
            if personal is not None:
                mark_stale(world, slot)
            continue
        ends = np.int64(world.transitions[transition].source), world.transitions[transition].target
        if large_arrays is not None:
            for c in ends:
                wake_compartment(world, large, c)
        if continuing is None:  # noqa: SIM114 (Numba settles this test only if it stands alone)
            apply_transition(world, as_index(slot), as_index(transition), personal)
        elif not world.transitions[transition].continues_stay:
            apply_transition(world, as_index(slot), as_index(transition), personal)
        else:
            continue_stay(world, as_index(slot), as_index(transition), personal)
        if large_arrays is not None:
            for c in ends:
                check_range(world, large, c)
