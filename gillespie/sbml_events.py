"""SBML events, for the compiled samplers. Only a model that was read from SBML has any.

An event has a *trigger*, which is a condition, and *assignments*, which set species to new values. It becomes
pending when its trigger turns from false to true. Pending events run one at a time in the order of their
declaration, and each may trigger others. `core/rates/triggers.py` has the same rules in Python, for other engines.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline, kernel
from opioidsim.core.rates.triggers import MAX_CASCADE
from opioidsim.core.typing import Floats, Ints

from .arrays import (
    END_ASSIGNMENT,
    FIRST_ASSIGNMENT,
    IS_TRUE,
    NOT_A_COUNT,
    PENDING,
    PERSISTENT,
    VALUE_AT_TRIGGER,
    VALUE_NOW,
    VALUES_FROM_TRIGGER,
    WAS_TRUE,
    Mechanism,
    Replicate,
)
from .status import BAD_ASSIGNMENT, ENDLESS_EVENTS, FINISHED

_NO_EVENT = -1


@inline
def run_sbml_events(mechanism: Mechanism, replicate: Replicate, coefficients: Floats, t: float) -> int:
    """Run events at time `t` until none is pending, and return a status."""
    return _run_cascade(mechanism, replicate, coefficients, t, mechanism.assigned)


@kernel
def _run_cascade(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, t: float, assigned: Ints | None
) -> int:
    if assigned is None:  # Numba settles this test on an argument beforehand, and then compiles none of the rest
        return FINISHED
    for _ in range(MAX_CASCADE):
        call(mechanism.triggers, (replicate.counts, coefficients, t, replicate.event_flags[IS_TRUE]))
        call(mechanism.assignments, (replicate.counts, coefficients, t, replicate.event_values[VALUE_NOW]))
        event = _update_pending(mechanism, replicate)
        if event == _NO_EVENT:
            return FINISHED
        replicate.event_flags[PENDING, event] = 0
        if not _assign(mechanism, replicate, event, assigned):
            return BAD_ASSIGNMENT + event
    return ENDLESS_EVENTS


@inline
def _update_pending(mechanism: Mechanism, replicate: Replicate) -> int:
    """Compare each trigger with its last value, and return the first event that is now pending."""
    events, flags, values = mechanism.events, replicate.event_flags, replicate.event_values
    first_pending = _NO_EVENT
    for event in range(len(events) - 1, -1, -1):
        if flags[IS_TRUE, event] and not flags[WAS_TRUE, event]:
            flags[PENDING, event] = 1
            for k in range(events[event, FIRST_ASSIGNMENT], events[event, END_ASSIGNMENT]):
                values[VALUE_AT_TRIGGER, k] = values[VALUE_NOW, k]
        elif not flags[IS_TRUE, event] and not events[event, PERSISTENT]:
            flags[PENDING, event] = 0  # an earlier event has made its trigger false again
        flags[WAS_TRUE, event] = flags[IS_TRUE, event]
        if flags[PENDING, event]:
            first_pending = event
    return first_pending


@inline
def _assign(mechanism: Mechanism, replicate: Replicate, event: int, assigned: Ints) -> bool:
    """Make an event's assignments. Return False if a value is not finite, or would make a count negative."""
    events = mechanism.events
    row = VALUE_AT_TRIGGER if events[event, VALUES_FROM_TRIGGER] else VALUE_NOW
    for k in range(events[event, FIRST_ASSIGNMENT], events[event, END_ASSIGNMENT]):
        species, value = assigned[k], replicate.event_values[row, k]
        is_count = mechanism.roles[species] != NOT_A_COUNT
        if not abs(value) < np.inf or (is_count and value < 0):
            return False
        replicate.counts[species] = np.rint(value) if is_count and mechanism.whole else value
    return True
