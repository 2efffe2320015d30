"""Keep up to date, at each transition, the variables that personal hazards read: traits, the past, and contacts.

`state.VARIABLE` lists their kinds. A variable that grows during a stay, such as `time_in(X)` or `accumulated(dose)`, is
stored as it was when the stay began, so that nothing need be written while time passes.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import inline

from .personal_hazards import cancel_personal_events, mark_stale
from .rng import personal_value
from .state import (
    ACCUMULATED,
    CAME_FROM,
    ENTRIES,
    NEAR,
    NO_COLUMN,
    TIME_IN,
    TIMES,
    TRAIT,
    World,
    outside,
)


@inline
def _update_past(world: World, slot: int, j: int) -> None:
    """Add the stay that is ending, and the transition that ends it, to what a person remembers.

    A newcomer's past is their entry into the target, and the transition too if they arrive by it.
    """
    state, transition, memory = world.state[0], world.transitions[j], world.memory[slot]
    is_arrival = transition.source == outside(world)
    is_newcomer = is_arrival or transition.replace != 0
    stay = state.now - world.people[slot].entered
    for v in range(state.traits, len(world.variables)):
        kind, subject = world.variables[v].kind, world.variables[v].subject
        if is_newcomer and kind != NEAR:  # the contacts belong to the slot, and stay
            is_first_entry = kind == ENTRIES and subject == transition.whole_target
            is_way_in = kind == TIMES and subject == transition.whole and is_arrival
            memory[v] = 1.0 if is_first_entry or is_way_in else 0.0
        elif (kind == ENTRIES and subject == transition.whole_target) or (
            kind == TIMES and subject == transition.whole
        ):
            memory[v] += 1
        elif kind == TIME_IN and subject == transition.whole_source:
            memory[v] += stay
        elif kind == ACCUMULATED:
            memory[v] += memory[subject] * stay
        elif kind == CAME_FROM:
            memory[v] = 1.0 if subject == transition.whole_source else 0.0


@inline
def _update_traits(world: World, slot: int, j: int) -> None:
    """Draw a newcomer's lifelong traits, and those of a course that begins. Outside a course, its traits are 0."""
    state, transition, memory = world.state[0], world.transitions[j], world.memory[slot]
    is_newcomer = transition.source == outside(world) or transition.replace != 0
    for v in range(state.traits):
        variable = world.variables[v]
        is_lifelong = variable.kind == TRAIT
        if not is_lifelong and not world.in_course[v, transition.target]:
            memory[v] = 0.0
            world.logged_traits[state.logged, v] = np.nan
            continue
        if is_newcomer or not (is_lifelong or world.in_course[v, transition.source]):
            memory[v] = personal_value(world, slot, variable.channel, v)
        world.logged_traits[state.logged, v] = memory[v]


@inline
def _tell_contacts(world: World, slot: int, column: int, change: float) -> None:
    """Add a person to their contacts' sums for a compartment, or take them off. A sum may then leave its range."""
    range_column = world.variables[column].range_column
    is_weighted = len(world.influences) > 0
    for k in range(world.neighbour_starts[slot], world.neighbour_starts[slot + 1]):
        memory = world.memory[world.neighbours[k]]
        memory[column] += change * world.influences[k] if is_weighted else change
        if not memory[range_column] <= memory[column] <= memory[range_column + 1]:
            mark_stale(world, np.int64(world.neighbours[k]))


@inline
def note_transition(world: World, slot: int, j: int) -> None:
    """Do all that is personal about a transition. The counts have changed, but the person's record has not yet."""
    state, transition = world.state[0], world.transitions[j]
    cancel_personal_events(world, slot)
    target = world.compartments[transition.target]
    if target.first_personal < target.end or len(world.total_influence):  # or they have nothing to schedule
        mark_stale(world, slot)
    _update_past(world, slot, j)  # this needs the traits of the stay that is ending
    _update_traits(world, slot, j)
    for c, change in ((np.int64(transition.source), -1.0), (transition.target, 1.0)):
        if 0 <= c < outside(world) and transition.source != transition.target:
            compartment = world.compartments[c]
            if not compartment.low <= world.counts[c] <= compartment.high:
                state.bounds_expired = 1
            if compartment.near_column != NO_COLUMN:
                _tell_contacts(world, slot, compartment.near_column, change)


@inline
def note_continued_stay(world: World, slot: int, j: int) -> None:
    """Do as `note_transition`, for one that continues a stay. The person remembers only that it happened."""
    state, transition = world.state[0], world.transitions[j]
    cancel_personal_events(world, slot)
    mark_stale(world, slot)
    for v in range(len(world.variables)):
        if v < state.traits:
            world.logged_traits[state.logged, v] = np.nan  # no stay begins
        elif world.variables[v].kind == TIMES and world.variables[v].subject == transition.whole:
            world.memory[slot, v] += 1
    for c in (np.int64(transition.source), transition.target):
        if not world.compartments[c].low <= world.counts[c] <= world.compartments[c].high:
            state.bounds_expired = 1
