"""Choose the people whom an intervention moves. `core/lowering/interventions.py` says what an intervention means.

Everyone in its sources gets a *ticket*, which is a uniform draw from 0 to 1. With a share, those whose ticket is below
it move. With a count, those with the lowest tickets do. Their moves go to the event loop as orders, so they are counted
and logged as any transition is.

In a coupled run, a ticket is a hash of the person's key, the intervention's name and the time. It uses up none of their
random streams, so whoever is not moved goes on as in a scenario without the intervention. And a larger share moves the
same people as a smaller one, and some more.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping

import numpy as np

from opioidsim.abm.hazards import Rules
from opioidsim.core.lowering.interventions import Jump, Scheduled, list_jumps
from opioidsim.core.seeds import name_key
from opioidsim.core.typing import Floats, Ints

from .rng import scramble
from .starting_state import blocks
from .state import World

_NO_WAY = -1


class UpcomingJumps:
    """The jumps that are still to come. Each is worked out when it is due, since a community has no last time."""

    def __init__(self, interventions: Iterable[Scheduled], values: Mapping[str, float]) -> None:
        self._values = dict(values)
        upcoming = [(time, intervention) for intervention in interventions for time in intervention.times]
        self._latest_first = sorted(upcoming, key=lambda pair: pair[0])[::-1]  # a tie keeps the declared order

    @property
    def next_time(self) -> float:
        """The time of the next jump, or infinity if there is none."""
        return self._latest_first[-1][0] if self._latest_first else math.inf

    def take(self) -> Jump:
        """Take the next jump off the list."""
        time, intervention = self._latest_first[-1]
        (jump,) = list_jumps([dataclasses.replace(intervention, times=(time,))], self._values, time)
        self._latest_first.pop()
        return jump


def orders_of_jump(jump: Jump, world: World, rules: Rules, rng: np.random.Generator) -> Ints:
    """Choose who moves, and return a row of (slot, transition) for each of them."""
    way_from = np.full(rules.outside + 2, _NO_WAY)  # the last entry serves NOWHERE, which as an index is -1
    way_from[jump.sources] = np.arange(len(jump.sources))
    compartments = world.people["compartment"]
    wanted = round(jump.count)
    chosen, their_tickets = [], []
    for block in blocks(world.state[0]["slots"]):
        slots = block.start + np.flatnonzero(way_from[compartments[block]] != _NO_WAY)
        tickets = _coupled_tickets(jump, world, rules, slots) if rules.coupled else rng.random(len(slots))
        if len(jump.shares):
            chosen.append(slots[tickets < jump.shares[way_from[compartments[slots]]]])
        else:
            lowest = _lowest(tickets, wanted)
            chosen.append(slots[lowest])
            their_tickets.append(tickets[lowest])
    slots = np.concatenate(chosen)
    if their_tickets:
        slots = slots[_lowest(np.concatenate(their_tickets), wanted)]
    return np.column_stack([slots, rules.position[jump.reactions][way_from[compartments[slots]]]])


def _lowest(tickets: Floats, wanted: int) -> Ints:
    """The places of so many of the lowest tickets, or of all if there are fewer, in order of place."""
    if wanted >= len(tickets):
        return np.arange(len(tickets))
    return np.sort(np.argpartition(tickets, wanted)[:wanted])


def _coupled_tickets(jump: Jump, world: World, rules: Rules, slots: Ints) -> Floats:
    """A person's key is their stream for the outside, which never moves on, since nobody draws from it."""
    keys = world.streams[slots, rules.stream_names.index("outside")]
    bits = scramble.py_func(keys ^ np.uint64(name_key(f"{jump.name} at {jump.time!r}")))
    return (bits >> np.uint64(11)) * 2.0**-53
