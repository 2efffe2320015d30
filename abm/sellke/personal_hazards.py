"""Schedule and fire the transitions whose hazards differ from person to person.

The hazard of a personal transition is s(t) * p(t). Everyone shares the factor s, which drives the channel's clock,
and p belongs to the person. If p is constant, the integral of the hazard reaches the threshold Q when the clock has
advanced by Q / p, so that is what goes into the queue.

If p varies, Q is divided by an upper bound on p instead, and the event is only a *candidate*. When it fires, it is
accepted with the probability hazard / (upper bound of the hazard), which is called thinning and is exact. An upper
bound holds only while all that p reads stays within limits, and the person is rescheduled when something passes one:

- What grows during a stay, such as `since_entry` or `accumulated(dose)`, is bounded over a *window* of time, at whose
  end the timer fires. If the person is sure to leave before then, the window ends when they do, and needs no timer.
- A compartment's share of the person's contacts has a range for that person, so most changes among those contacts
  need no rescheduling.
- A count has one range for everyone. When it leaves that range, everyone is rescheduled.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline

from .large.arrays import Large
from .large.soonest import wake_compartment
from .rng import personal_threshold, personal_uniform
from .state import (
    ACCUMULATED,
    BAD_RATE,
    FAILED,
    GO_ON,
    INPUTS,
    NEAR,
    NOT_SCHEDULED,
    NOWHERE,
    PAUSED,
    PERSONAL_FACTORS,
    REJECTED,
    SHARED_BOUNDS,
    SINCE_ENTRY,
    TIME_IN,
    World,
    as_index,
    outside,
    timer_channel,
)
from .thresholds import channel_of, is_valid_rate, must_pause, schedule

NO_WINDOW = 0.0

# A window is shortened until its upper bound is tight, or it is expected to hold only a few candidates.
_TIGHT = 2  # times the present hazard
_FEW_CANDIDATES = 2.0
_SHORTEN_BY = 4
_SHORTEST_WINDOW = 1e-13  # as a fraction of the time, to which a shorter one would add nothing
_SHORTEST_FLOAT = 1e-300  # a window of 0 would be NO_WINDOW
_ROUNDING = 1e-9  # the most that a clock's reading is taken to be off by, as a fraction

# A wide range lets a share of the contacts double. It is kept unless the upper bound is then too loose.
_WIDE_RANGE = 2
_LOOSE = 5  # times the present hazard


@inline
def mark_stale(world: World, slot: int) -> None:
    """Note that a person's personal events must be rescheduled. A run on a fixed step schedules none."""
    state = world.state[0]
    if not state.fixed_step:
        world.stale[state.stale] = slot
        state.stale += 1


@inline
def _least_and_most(world: World, slot: int, v: int, window: float) -> tuple[float, float]:
    """The limits of a person's variable for so long from now. With NO_WINDOW, both are its present value."""
    person, variable, value = world.people[slot], world.variables[v], world.memory[slot, v]
    if variable.kind == NEAR:
        total = max(world.total_influence[slot], 1.0)  # someone with no contacts has a share of 0
        if window == NO_WINDOW:
            return value / total, value / total
        return world.memory[slot, variable.range_column] / total, world.memory[slot, variable.range_column + 1] / total
    # Memory holds the value at the start of the stay, since when it has changed at a steady rate.
    whole = world.compartments[as_index(person.compartment)].whole
    if variable.kind == ACCUMULATED:
        growth = world.memory[slot, variable.subject]
    elif variable.kind == SINCE_ENTRY or (variable.kind == TIME_IN and variable.subject == whole):
        growth = 1.0
    else:
        return value, value
    value += growth * (world.state[0].now - person.entered)
    return value + min(growth, 0.0) * window, value + max(growth, 0.0) * window


@inline
def evaluate_personal_factors(world: World, slot: int, window: float) -> None:
    """Put a person's factors in `work[PERSONAL_FACTORS]`.

    With NO_WINDOW these are their values now. Otherwise they are upper bounds for that long from now, and each input
    of the compiled function is a pair: the least and the most that it can be.
    """
    state, inputs = world.state[0], world.work[INPUTS]
    stride = 1 if window == NO_WINDOW else 2  # with a stride of 1, the two of a pair are the same entry
    for place in range(len(world.counts_read)):
        c = as_index(world.counts_read[place])
        inputs[stride * c] = world.counts[c] if window == NO_WINDOW else world.compartments[c].low
        inputs[stride * c + stride - 1] = world.counts[c] if window == NO_WINDOW else world.compartments[c].high
    for v in range(len(world.variables)):
        first = stride * (outside(world) + v)
        inputs[first], inputs[first + stride - 1] = _least_and_most(world, slot, v, window)
    function = state.personal_values if window == NO_WINDOW else state.personal_upper_bounds
    call(function, (inputs, world.coefficients[state.segment], state.now, world.work[PERSONAL_FACTORS]))


@inline
def personal_factor(world: World, j: int) -> float:
    """The personal factor of transition j, as it was last evaluated."""
    return world.work[PERSONAL_FACTORS, world.transitions[j].personal_factor]


@inline
def _set_contact_ranges(world: World, slot: int, wide: bool) -> None:  # noqa: FBT001 (a kernel takes no keywords)
    """Give each share of a person's contacts a range. One that is not wide holds only the present value."""
    reads_neighbours = world.compartments[as_index(world.people[slot].compartment)].reads_neighbours
    for v in range(len(world.variables)):
        if world.variables[v].kind == NEAR:
            low = high = world.memory[slot, v]
            if not reads_neighbours:
                low, high = 0.0, np.inf
            elif wide:
                low, high = 0.0, min(_WIDE_RANGE * high, world.total_influence[slot])
            world.memory[slot, world.variables[v].range_column] = low
            world.memory[slot, world.variables[v].range_column + 1] = high


@inline
def _total_hazard(world: World, slot: int) -> float:
    """Add up a person's personal hazards, from the factors that were last evaluated."""
    compartment = world.compartments[as_index(world.people[slot].compartment)]
    total = 0.0
    for j in range(compartment.first_personal, compartment.end):
        total += world.work[SHARED_BOUNDS, j] * personal_factor(world, j)
    return total


@inline
def _longest_stay(world: World, slot: int) -> float:
    """The time within which a person is sure to take a shared way out. It is infinite if that cannot be foreseen."""
    person = world.people[slot]
    channel, rate = world.channels[as_index(person.compartment)], world.clock_rates[as_index(person.compartment)]
    if not channel.steady or rate == 0:
        return np.inf
    return (person.threshold * (1 + _ROUNDING) - channel.clock) / rate


@inline
def _bound_personal_factors(world: World, slot: int, window: float) -> float:
    """Replace a person's present factors by upper bounds over a window. Return it, or the shorter one that was used."""
    state, compartment = world.state[0], world.compartments[as_index(world.people[slot].compartment)]
    hazard_now = _total_hazard(world, slot)
    wide = compartment.allows_wide_range != 0
    while True:
        evaluate_personal_factors(world, slot, window)
        bound = _total_hazard(world, slot)
        if wide and not bound <= _LOOSE * hazard_now:
            wide = False
            _set_contact_ranges(world, slot, wide)
            continue
        good_enough = bound <= _TIGHT * hazard_now or bound * window <= _FEW_CANDIDATES
        if not compartment.ages or good_enough:
            return window
        if window < _SHORTEST_WINDOW * max(state.until, state.now):
            # A ratio such as accumulated(dose) / time_in(P) has no bound while both may be 0, though it has a value.
            # The first window of a stay is by now too short to tell from an instant, so that value serves for it.
            if not bound < np.inf and world.people[slot].entered == state.now:
                evaluate_personal_factors(world, slot, NO_WINDOW)
            return window
        window /= _SHORTEN_BY


@inline
def cancel_personal_events(world: World, slot: int) -> None:
    """Cancel a person's personal events. A coupled run keeps the unused part of each threshold, to use it again."""
    for column in range(world.personal_events.shape[1]):
        event = world.personal_events[slot, column]
        if event.threshold != NOT_SCHEDULED:
            index = channel_of(world, slot, column)
            if world.state[0].coupled and index != timer_channel(world):
                clock_to_go = event.threshold - world.channels[index].clock
                world.threshold_left[slot, world.channels[index].stream] = max(clock_to_go, 0.0) * event.factor_bound
            world.channels[index].size -= 1
            event.threshold = NOT_SCHEDULED


@inline
def _reschedule(world: World, slot: int) -> bool:
    """Bring a person's personal events up to date, and return whether their rates were valid."""
    if world.people[slot].compartment == NOWHERE:
        return True
    state, compartment = world.state[0], world.compartments[as_index(world.people[slot].compartment)]
    cancel_personal_events(world, slot)
    if len(world.total_influence):
        _set_contact_ranges(world, slot, compartment.allows_wide_range != 0)
    if compartment.first_personal == compartment.end:
        return True

    evaluate_personal_factors(world, slot, NO_WINDOW)
    for j in range(compartment.first_personal, compartment.end):
        if not is_valid_rate(state, j, personal_factor(world, j)):
            return False
    longest_stay = _longest_stay(world, slot)
    if compartment.varies:
        window = _bound_personal_factors(world, slot, max(min(longest_stay, state.until), _SHORTEST_FLOAT))
        if compartment.ages and window < longest_stay:  # otherwise they are gone before their upper bounds run out
            world.personal_events[slot, -1].threshold = schedule(world, timer_channel(world), window, slot, np.inf)
    for j in range(compartment.first_personal, compartment.end):
        bound = personal_factor(world, j)
        if not is_valid_rate(state, j, bound):
            state.lacks_bound = not bound < np.inf  # the rate itself was valid above
            return False
        if bound > 0:
            index = as_index(world.transitions[j].channel)
            event = world.personal_events[slot, world.channels[index].event_column]
            event.factor_bound = bound
            threshold = personal_threshold(world, slot, index) / bound
            event.threshold = schedule(world, index, threshold, slot, longest_stay)
    return True


@inline
def _renew_count_ranges(world: World) -> None:
    """Give each count that a personal factor reads a new range, of half its value each way, and mark everyone stale."""
    state = world.state[0]
    for c in range(len(world.compartments)):
        compartment = world.compartments[c]
        if compartment.high < np.inf:
            margin = np.floor(world.counts[c] / 2)
            compartment.low = world.counts[c] - margin
            compartment.high = world.counts[c] + margin
    state.bounds_expired = state.stale = 0
    state.stale_below = state.slots


@inline
def reschedule_stale(world: World, large: Large | None) -> int:
    """Reschedule everyone who is stale. Return GO_ON, or PAUSED or BAD_RATE."""
    state = world.state[0]
    if state.bounds_expired:
        _renew_count_ranges(world)
    while state.stale or state.stale_below:
        if must_pause(world):
            return PAUSED
        state.work_left -= 1
        slot = as_index(world.stale[state.stale - 1] if state.stale else state.stale_below - 1)
        if large is not None:
            wake_compartment(world, large, np.int64(world.people[slot].compartment))
        if not _reschedule(world, slot):
            return BAD_RATE  # they stay stale, so that nobody can go on as if their rate were 0
        if state.stale:
            state.stale -= 1
        else:
            state.stale_below -= 1
    return GO_ON


@inline
def accept_candidate(world: World, slot: int, index: int, shared: np.ndarray) -> int:
    """Fire a person's event on channel `index`, and return the transition that they make, or REJECTED, or FAILED.

    A candidate is accepted with the probability hazard / (the upper bound with which it was scheduled).
    """
    state, channel = world.state[0], world.channels[index]
    event = world.personal_events[slot, channel.event_column]
    event.threshold = NOT_SCHEDULED
    channel.size -= 1
    if index == timer_channel(world):
        return REJECTED
    if state.coupled:  # this threshold is used up
        world.threshold_left[slot, channel.stream] = NOT_SCHEDULED
    j = world.compartments[channel.source].first_personal + channel.event_column
    evaluate_personal_factors(world, slot, NO_WINDOW)
    hazard = shared[j] * personal_factor(world, j)
    if not is_valid_rate(state, j, hazard):
        return FAILED
    upper_bound = world.work[SHARED_BOUNDS, j] * event.factor_bound
    return j if personal_uniform(world, slot, index) * upper_bound < hazard else REJECTED
