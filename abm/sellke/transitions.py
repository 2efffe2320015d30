"""Apply a transition: update the person, the counts and the log, and schedule the person's next shared event.

A transition that only changes a person's group, or that is only counted, *continues* their stay. If the stay is shaped,
they keep what is left of their threshold. So its rest shrinks or stretches if their new group leaves at another rate,
just as it would if the rate changed with time.

All that concerns traits, memory and contacts is left to `personal_memory.py`.
"""

from opioidsim.core.compile.numba_tools import inline

from .personal_hazards import mark_stale
from .personal_memory import note_continued_stay, note_transition
from .rng import exponential, personal_value, seed_newcomer
from .state import NO_COLUMN, NOWHERE, Personal, World, as_index, outside
from .thresholds import cancel_shared_event, schedule_shared_event


@inline
def _slot_for_arrival(world: World) -> int:
    """Take an empty slot for someone who arrives."""
    state = world.state[0]
    if state.vacant:
        state.vacant -= 1
        slot = world.vacant[state.vacant]
    else:
        slot = state.slots
        state.slots += 1
    return slot


@inline
def _log(world: World, slot: int, j: int, person_id: int) -> None:
    """Write an event into the log, and note it for the caller."""
    state = world.state[0]
    entry = world.log[state.logged]
    entry.time = state.now
    entry.person = person_id
    entry.transition = world.transitions[j].number
    state.logged += 1
    state.last_slot = slot
    state.last_transition = j
    state.unreported = 1


@inline
def continue_stay(world: World, slot: int, j: int, personal: Personal) -> None:
    """Make the person in `slot` take a transition j that continues their stay."""
    state, transition, person = world.state[0], world.transitions[j], world.people[slot]
    if world.compartments[transition.source].stay_column == NO_COLUMN:
        threshold = exponential(state)
    else:
        clock = 0.0 if state.fixed_step else world.channels[transition.source].clock
        threshold = max(person.threshold - clock, 0.0)
    cancel_shared_event(world, slot)
    target = as_index(transition.target)
    world.counts[transition.source] -= 1
    world.counts[target] += 1
    world.flows[transition.number] += 1
    if personal is not None:
        note_continued_stay(world, slot, j)
    _log(world, slot, j, person.id)
    person.compartment = target
    schedule_shared_event(world, slot, target, threshold)


@inline
def apply_transition(world: World, slot: int, j: int, personal: Personal) -> None:
    """Make the person in `slot` take a transition j that ends their stay, or bring someone in by it."""
    state, transition = world.state[0], world.transitions[j]
    cancel_shared_event(world, slot)
    is_arrival = transition.source == outside(world)
    if is_arrival:  # the outside's occupant stays, and waits for the next arrival
        schedule_shared_event(world, slot, outside(world), exponential(state))
        outside_slot, slot = slot, as_index(_slot_for_arrival(world))
        if personal is not None:
            mark_stale(world, outside_slot)
            if state.coupled:
                seed_newcomer(world, slot, transition.channel, world.flows[transition.number])
    else:
        world.counts[transition.source] -= 1
    leaves, target = transition.target == NOWHERE, as_index(transition.target)
    if not leaves:
        world.counts[target] += 1
    world.flows[transition.number] += 1
    if personal is not None:
        note_transition(world, slot, j)

    person = world.people[slot]
    _log(world, slot, j, state.next_id if is_arrival else person.id)
    if is_arrival or transition.replace:
        person.id = state.next_id
        state.next_id += 1
    person.compartment = transition.target
    person.entered = state.now
    if leaves:
        person.id = NOWHERE
        world.vacant[state.vacant] = slot
        state.vacant += 1
    else:
        stay_column = world.compartments[target].stay_column
        is_shaped = stay_column != NO_COLUMN
        threshold = personal_value(world, slot, target, stay_column) if is_shaped else exponential(state)
        schedule_shared_event(world, slot, target, threshold)
    state.predrawn_used += state.predrawn_read
    state.predrawn_read = 0
