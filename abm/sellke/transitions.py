"""Apply a transition: update the person, the counts and the log, and schedule the person's next shared event.

All that concerns traits, memory and contacts is left to `personal_memory.py`.
"""

from opioidsim.core.compile.numba_tools import inline

from .personal_hazards import mark_stale
from .personal_memory import note_transition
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
def apply_transition(world: World, slot: int, j: int, personal: Personal) -> None:
    """Make the person in `slot` take transition j."""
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

    person, entry = world.people[slot], world.log[state.logged]
    entry.time = state.now
    entry.person = state.next_id if is_arrival else person.id
    entry.transition = transition.number
    state.logged += 1
    state.last_slot = slot
    state.last_transition = j
    state.unreported = 1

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
