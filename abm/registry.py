"""Make a community's `Person` objects when they are first touched, and keep them in line with the arrays.

A person's state is one *slot*, or row, of the driver's arrays. Their object takes over ten times as much memory, and
most are never looked at. So a community passes through up to three stages, and never goes back:

1. At first it has objects only for the people whom someone has asked for. Mesa's lists do not hold them.
2. Once someone asks for `agents`, everyone has an object, is on Mesa's lists, and is taken off when they go.
3. Once someone asks for the `space` of a contact network, everyone also stands in a cell.

An object is kept for as long as its person is present, so whatever a user stores on it stays there. Nothing here draws
a random number, so looking at people never changes what happens to them.
"""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.errors import LimitError
from opioidsim.core.machine import free_memory, without_garbage_collection
from opioidsim.core.typing import Ints

from .contact_network import make_space
from .numbering import NumberingModel
from .person import Person, refuse_to_add
from .sellke.state import NOWHERE

if TYPE_CHECKING:
    from .community import Community

# Measured sizes in bytes, rounded up.
_PERSON_BYTES = 600
_CELL_BYTES = 1_200  # with its node of the graph
_CONTACT_BYTES = 150  # for each end of an edge

_ALWAYS_FIT = 100_000  # for fewer objects than this, the operating system is not asked about memory


def _require_memory(count: int, bytes_each: float, what: str) -> None:
    """Refuse to make more objects than the free memory holds."""
    if count < _ALWAYS_FIT:
        return
    free = free_memory()
    if count * bytes_each > free:
        raise LimitError(
            f"{count:,} more {what} need about {count * bytes_each / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB is free, "
            f"which holds about {int(free // bytes_each):,}. Lower the population, or read counts, flows and "
            "histories, which need no objects."
        )


class Registry:
    """The `Person` objects of one community.

    `everyone_is_in` says whether the second stage has begun, and `space` is None until the third has. `has_hooks` says
    whether a user has overridden an `on_transition`, so that every event must be reported to `call_hooks`.
    """

    def __init__(self, community: Community, *, has_hooks: bool) -> None:
        self.community = community
        self.has_hooks = has_hooks
        self.everyone_is_in = False
        self.space: Any = None
        self._in_slot: dict[int, Person] = {}
        self._others: dict[mesa.Agent, None] = {}  # agents that are not people, in the order of their making
        self._others_are_last = True
        self._invited: tuple[int, int] | None = None  # the slot and the id of the person who is about to be made
        # The first id that was not yet given out, at the start and at each later look that found newcomers.
        self._id_limits = [int(community.arrays.state["next_id"])]
        # Who was in each slot at the last look. It tells who has come and gone, and is kept only if that matters.
        self._known_ids: Ints | None = self._present_ids().copy() if has_hooks else None

    def _present_ids(self) -> Ints:
        arrays = self.community.arrays
        return arrays.world.people["id"][: int(arrays.state["slots"])]

    # Finding people.

    def occupied_slots(self, species: list[int] | None = None) -> Ints:
        """Return the slots of the people in some species, or of everyone."""
        selected = self._present_ids() != NOWHERE
        if species is not None:
            selected &= np.isin(self.community.arrays.world.people["compartment"][: len(selected)], species)
        return np.flatnonzero(selected)

    def people_in(self, slots: ArrayLike) -> list[Person]:
        """Return the people in some occupied slots, and make the objects that are missing."""
        _require_memory(np.size(slots) - len(self._in_slot), _PERSON_BYTES, "Person objects")
        wanted = np.asarray(slots).tolist()
        if not self.everyone_is_in:
            with without_garbage_collection():
                for slot in wanted:
                    if slot not in self._in_slot:
                        self._make(slot, self.community.id_in(slot))
        # A slot can still lack its object if it is the `__init__` of an earlier person that asks.
        return [self._in_slot[slot] for slot in wanted if slot in self._in_slot]

    def bring_everyone_in(self) -> None:
        """Put everyone on Mesa's lists: the people in the order of their joining, and then any other agents."""
        if not self.everyone_is_in:
            slots = self.occupied_slots()
            _require_memory(len(slots) - len(self._in_slot), _PERSON_BYTES, "Person objects")
            self.everyone_is_in = True
            try:
                self._known_ids = self._present_ids().copy()
                self._admit(self._in_order_of_joining(slots))
            except BaseException:  # such as Ctrl-C, after which the next look must start again
                self._unlist_people()
                raise
        if not self._others_are_last:
            self._others_are_last = True
            listed = self.community._all_agents
            for agent in self._others:
                listed.discard(agent)
                listed.add(agent)

    def _unlist_people(self) -> None:
        self.everyone_is_in = False
        for person in self._in_slot.values():
            with contextlib.suppress(KeyError):
                self.community.deregister_agent(person)

    def build_space(self) -> Any:
        """Return the contact network as a Mesa space with everyone in their cell, or None if there is no network."""
        network = self.community.arrays.network
        if network is not None and self.space is None:
            nodes = self.community.population
            bytes_each = _CELL_BYTES + _CONTACT_BYTES * len(network.neighbours) / nodes
            if not self.everyone_is_in:
                bytes_each += _PERSON_BYTES
            _require_memory(nodes, bytes_each, "cells of the space")
            self.bring_everyone_in()
            with without_garbage_collection():
                self.space = make_space(network, self.community.random)
            for slot, person in self._in_slot.items():
                person.cell = self.space[slot]
        return self.space

    # Making objects.

    def _in_order_of_joining(self, slots: Ints) -> Ints:
        """Sort slots as Mesa's lists would have them if everyone had been on those from the start.

        Newcomers join when the community next looks, in the order of their slots. With hooks it looks at each event.
        """
        ids = self._present_ids()[slots]
        look = ids if self.has_hooks else np.searchsorted(self._id_limits, ids, "right")
        return slots[np.lexsort((slots, look))]

    def _admit(self, slots: Ints) -> None:
        """Put the people in some slots on Mesa's lists."""
        with without_garbage_collection():
            for slot, person_id in zip(slots.tolist(), self._present_ids()[slots].tolist(), strict=True):
                if slot in self._in_slot:
                    self._list(self._in_slot[slot], person_id)
                else:
                    self._make(slot, person_id)

    def _make(self, slot: int, person_id: int) -> Person:
        self._invited = (slot, person_id)
        try:
            return self.community.person_class(self.community, slot)
        finally:
            self._invited = None

    def check_invitation(self, person: Person, slot: int) -> None:
        """Refuse a `Person` that the community did not ask for, since the counts would not include them."""
        if self._invited is None or self._invited[0] != slot:
            refuse_to_add(type(person))

    def add(self, agent: mesa.Agent) -> None:
        """Take in an agent that is being made. Those that are not people are numbered -1, -2 and so on."""
        community = self.community
        if not isinstance(agent, Person):
            community._agents_numbered += 1
            community._register_as(agent, -community._agents_numbered)
            self._others[agent] = None
            return
        if self._invited is None:
            refuse_to_add(type(agent))
        (slot, person_id), self._invited = self._invited, None
        self._in_slot[slot] = agent
        if self.everyone_is_in:
            self._list(agent, person_id)
        else:
            community._leave_shared_table()
            agent.unique_id = person_id

    def _list(self, person: Person, person_id: int) -> None:
        self.community._register_as(person, person_id)
        if self._others:
            self._others_are_last = False

    def discard(self, agent: mesa.Agent) -> None:
        """Forget an agent that Mesa has taken off its lists."""
        self._others.pop(agent, None)

    # Following the arrays.

    def _drop(self, slot: int) -> None:
        """Let go of the object of someone who has died or left, if they had one."""
        person = self._in_slot.pop(slot, None)
        if person is not None and self.everyone_is_in:
            person.remove()

    def _known(self) -> Ints:
        """Return `_known_ids`, which is lengthened first if the population has outgrown it."""
        assert self._known_ids is not None
        missing = len(self.community.arrays.world.people) - len(self._known_ids)
        if missing > 0:
            self._known_ids = np.pad(self._known_ids, (0, missing), constant_values=NOWHERE)
        return self._known_ids

    def catch_up(self) -> None:
        """Bring the objects up to date, after events that were not reported one by one."""
        present = self._present_ids()
        if self.everyone_is_in:
            headcount = int(self.community.arrays.world.counts[:-1].sum())
            _require_memory(headcount - len(self._in_slot), _PERSON_BYTES, "Person objects")
            known = self._known()
            changed = np.flatnonzero(known[: len(present)] != present)
            known[changed] = present[changed]
            with without_garbage_collection():
                for slot, person_id in zip(changed.tolist(), present[changed].tolist(), strict=True):
                    self._drop(slot)
                    if person_id != NOWHERE:
                        self._make(slot, person_id)
            return
        next_id = int(self.community.arrays.state["next_id"])
        if next_id > self._id_limits[-1]:
            self._id_limits.append(next_id)
        if self._in_slot:
            slots = np.fromiter(self._in_slot, np.int64)
            ids = np.fromiter((person.unique_id for person in self._in_slot.values()), np.int64)
            for slot in slots[present[slots] != ids].tolist():
                self._drop(slot)

    def call_hooks(self, slot: int, transition: str) -> None:
        """Bring one slot up to date after a transition, and call both `on_transition` methods."""
        present_id = self.community.id_in(slot)
        person = self._in_slot.get(slot)
        if person is None and self._known_ids is not None:
            known_id = int(self._known()[slot])
            if known_id != NOWHERE:
                if len(self._in_slot) % _ALWAYS_FIT == _ALWAYS_FIT - 1:
                    _require_memory(_ALWAYS_FIT, _PERSON_BYTES, "Person objects")
                person = self._make(slot, known_id)
        if person is None or person.unique_id != present_id:
            self._drop(slot)
            if self._known_ids is not None:
                self._known()[slot] = present_id
            if person is None:  # an arrival
                person = self._make(slot, present_id)
            elif self.everyone_is_in and present_id != NOWHERE:  # the newcomer who replaces them
                self._make(slot, present_id)
        self.community.on_transition(person, transition)
        person.on_transition(transition)


class LazyModel(NumberingModel):
    """The base of `Community`: a Mesa model whose lists of agents are filled when they are first read."""

    _registry: Registry

    @property
    def agents(self) -> Any:
        """Mesa's set of all agents: the people in the order that they joined, then any others. It stays up to date."""
        self._registry.bring_everyone_in()
        return super().agents

    @agents.setter
    def agents(self, agents: Any) -> None:
        mesa.Model.agents.fset(self, agents)  # Mesa explains why it cannot be set

    @property
    def agents_by_type(self) -> dict[type, Any]:
        """Mesa's set of agents for each class."""
        self._registry.bring_everyone_in()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents, with that of the people first."""
        return sorted(self.agents_by_type, key=lambda kind: not issubclass(kind, Person))

    def register_agent(self, agent: mesa.Agent) -> None:
        """Take in a new agent. Mesa calls this. An agent that is not a person gets a negative `unique_id`.

        Parameters
        ----------
        agent : mesa.Agent
            The agent.
        """
        self._registry.add(agent)

    def deregister_agent(self, agent: mesa.Agent) -> None:
        """Take an agent off Mesa's lists. The agent's `remove` calls this.

        Parameters
        ----------
        agent : mesa.Agent
            The agent.
        """
        self._registry.discard(agent)
        super().deregister_agent(agent)

    def remove_all_agents(self) -> None:
        """Call every agent's `remove`, which a person who is present refuses, since the counts would be wrong."""
        for person in self.agents.select(agent_type=Person):  # first, so that a refusal leaves the other agents alone
            person.remove()
        super().remove_all_agents()
