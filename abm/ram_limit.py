"""Refuse, before any work, a population of agents that would not fit in the computer's memory.

The estimate adds up the rows that each person has in the arrays of `sellke/state.py`. It also tells the engine how
many replicates it may run side by side. `Person` objects are not counted, since they are made only when touched.
"""

import collections
import math

import numpy as np

from opioidsim.core.errors import LimitError
from opioidsim.core.expressions.tree import HISTORY_FUNCTIONS
from opioidsim.core.lowering.expansion import Move
from opioidsim.core.machine import free_memory
from opioidsim.core.model.compartmental import Model
from opioidsim.core.results.stays import effects_of

from .contact_network import count_edges
from .sellke.state import PERSON, PERSONAL_EVENT

# Sizes in bytes. Those of a network are measured while it is made, and rounded up.
_NUMBER = 8
_QUEUED_EVENT = 12.25  # with its share of the links between chunks
_CHANNEL = 20_000  # its buckets and its due list
_CHUNK, _OPEN_CHUNKS = 384, 128  # a bucket that is in use holds a whole chunk, and a channel uses about so many
LOGGED_EVENT_BYTES = 14
_FIXED_STEP = 32  # for each person's order
_NODE, _EDGE = 100, 200
_RANDOM_NODE, _RANDOM_EDGE = 600, 500  # NetworkX makes a random network as Python objects first
_WHILE_GROWING = 2.25  # an array that grows is held twice for a moment

_USABLE = 0.95  # of the free memory
_NOTICEABLE = 0.05  # logs that are a smaller part of the memory than this are not worth giving up
_ALWAYS_FITS = 1e8  # below so many bytes, the operating system is not asked
_ANY_NUMBER = 1_024  # of communities
_MOST_PEOPLE = 2**32 - 2**10  # the queue holds a slot's number in 32 bits


def _personal_moves(model: Model, *, coupled: bool) -> list[Move]:
    """List the moves that may need a channel to themselves. `Rules` says why each does."""
    contacts, strata = model.agents.network, len(model.expansion.strata)
    on_network = contacts.transitions if contacts is not None and contacts.kind != "complete" else ()
    shaped = [index for index, name in enumerate(model.compartments) if name in model.agents.stay]
    effects = effects_of(model)
    within_shaped_stay = effects.continues & np.isin(effects.sources // strata, shaped)
    return [
        move
        for move, within in zip(model.expansion.moves, within_shaped_stay, strict=True)
        if not move.scheduled and (coupled or within or move.agent_rate is not None or move.declared in on_network)
    ]


def count_channels(model: Model, *, coupled: bool) -> int:
    """Estimate the number of channels, each of which has a queue."""
    return len(model.expansion.species) + 2 + len(_personal_moves(model, coupled=coupled))


def bytes_per_person(model: Model, *, coupled: bool = False, fixed_step: bool = False) -> float:
    """Estimate the most memory that each person takes, without their history and their contacts."""
    agents, personal = model.agents, _personal_moves(model, coupled=coupled)
    variables = len(agents.traits) + len(agents.course_traits)
    nodes = {node for rate in model.names.agent_rates.values() for node in rate.walk()}
    variables += sum(node.op in (*HISTORY_FUNCTIONS, "since_entry") for node in nodes)
    if agents.network is not None and agents.network.kind != "complete":
        variables += 3 * len(model.compartments)  # a sum over the contacts, and its range
    most_personal = max(collections.Counter(move.source for move in personal).values(), default=0)
    needs_timer = any(node.op in ("since_entry", "time_in", "accumulated") for node in nodes)
    event_columns = most_personal + needs_timer

    rows = PERSON.itemsize + _NUMBER * variables + PERSONAL_EVENT.itemsize * event_columns
    if coupled:  # each random stream has a state, and the unused part of a threshold
        streams = {move.name if move.source is None else move.declared for move in personal}
        rows += 2 * _NUMBER * (len(model.compartments) + 2 + len(streams) + len(agents.course_traits))
    queue = _FIXED_STEP if fixed_step else _QUEUED_EVENT * (1 + event_columns)
    return rows + queue if model.closed else (rows + _NUMBER + queue) * _WHILE_GROWING


def log_bytes(model: Model, people: float, events: float) -> float:
    """Estimate the size of one replicate's log, if it follows so many people through so many events."""
    per_course = _NUMBER * len(model.agents.course_traits)
    return people * (2 + _NUMBER * len(model.agents.traits)) + events * (LOGGED_EVENT_BYTES + per_course)


def check_memory(
    model: Model, population: int, people: float, logs: float = 0.0, *, coupled: bool = False, fixed_step: bool = False
) -> int:
    """Return how many communities of so many `people` fit beside `logs` bytes of logs, or raise if none does."""
    community = people * bytes_per_person(model, coupled=coupled, fixed_step=fixed_step)
    channels = count_channels(model, coupled=coupled)
    community += channels * _CHANNEL + min(2 * people, channels * _OPEN_CHUNKS) * _CHUNK
    edges, contacts = count_edges(model, population), model.agents.network
    if edges and contacts is not None:
        node, edge = (_NODE, _EDGE) if contacts.kind == "edges" else (_RANDOM_NODE, _RANDOM_EDGE)
        community += people * node + edges * edge
    needed = community + logs
    if needed < _ALWAYS_FITS:
        return _ANY_NUMBER

    free = free_memory()
    share_that_fits = min(_USABLE * free / needed, _MOST_PEOPLE / max(people, 1))
    if share_that_fits >= 1:
        return max(int((_USABLE * free - logs) // max(community, 1)), 1)
    if channels * _CHANNEL > _USABLE * free:
        raise LimitError(
            f"{model.source}: agents need {channels * _CHANNEL / 1e9:,.1f} GB for its {channels:,} queues alone, and "
            f"{free / 1e9:,.1f} GB is free. Merge some groups, or use the ssa or tau engine."
        )
    what = "agents" if people <= 1.001 * population else "agents, at the population's peak,"
    remedy = f"a population of up to about {_rounded_down(population * share_that_fits):,}"
    if logs > _NOTICEABLE * community:
        what = what.replace("agents", "agents and their histories")
        other_histories = "history=10_000 for a sample of people, or history=False or --no-history"
        if community < _USABLE * free:  # it is the logs that do not fit
            remedy = f"{other_histories}, or fewer replicates, or {remedy}"
        else:
            without_logs = _rounded_down(population * min(_USABLE * free / community, _MOST_PEOPLE / people))
            remedy += f" ({without_logs:,} with {other_histories})"
    if people > _MOST_PEOPLE and needed < free:
        problem = f"{people:,.0f} agents are more than the {_MOST_PEOPLE:,} that can be simulated"
    else:
        problem = f"{people:,.0f} {what} need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free"
    raise LimitError(f"{problem}. Use {remedy}, or the tau engine, which takes any population.")


def _rounded_down(size: float) -> int:
    """Keep the two leading digits of a little less, so that the size still fits if some memory goes meanwhile."""
    size = max(0.97 * size, 1.0)
    unit = 10 ** max(math.floor(math.log10(size)) - 1, 0)
    return int(size // unit * unit)
