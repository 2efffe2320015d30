"""Make the arrays of `state.py` for a new replicate, and fill them with the starting population.

A national population fills most of the computer's memory, so nothing here makes a temporary array with a row for each
person. People are set up in *blocks*, which draws the same random numbers as setting them all up at once would.
"""

from collections.abc import Callable, Iterator

import numpy as np

from opioidsim.abm.contact_network import ContactNetwork, place_people
from opioidsim.abm.distributions import trait_values, unit_mean
from opioidsim.abm.hazards import Rules
from opioidsim.core.model.first_cases import check_first_cases
from opioidsim.core.model.schema_agents import Stay, Trait
from opioidsim.core.typing import Floats, Ints

from .bucket_queue import make_queue
from .coupled_distributions import distribution_table
from .state import (
    COURSE_TRAIT,
    ENTRIES,
    LOG_ENTRY,
    NEAR,
    NOT_SCHEDULED,
    NOWHERE,
    PERSON,
    PERSONAL_EVENT,
    STATE,
    TRAIT,
    World,
)

# Gives the generator for a purpose, such as "stay P". In a coupled run that text is hashed into the generator's seed,
# so rewording it would change the results.
RngFor = Callable[[str], np.random.Generator]

_BLOCK = 2**16  # people who are set up at a time
_LOG_ROWS = 2**14  # transitions that the event loop can log before it must return


def blocks(size: int) -> Iterator[slice]:
    """Cut the first so many slots into blocks."""
    for start in range(0, size, _BLOCK):
        yield slice(start, min(start + _BLOCK, size))


def empty_world(rules: Rules, network: ContactNetwork, now: float, counts: Floats, *, fixed_step: bool) -> World:
    """Make the arrays, as yet with no slots, no queue and nothing drawn ahead."""
    agents = rules.model.agents
    variables, transitions = len(rules.variables), len(rules.moves)
    streams = len(rules.stream_names) if rules.coupled else 0
    distributions: list[Stay | Trait] = [*agents.traits.values(), *agents.stay.values()] if rules.coupled else []
    state = np.zeros(1, STATE)
    state["now"] = now
    state["segment"] = rules.first_schedule.segment(now)
    state["rates_expired"] = True
    state["until"] = rules.until
    state["traits"] = len(agents.traits)
    state["thinned"] = rules.thinned
    state["personal"] = bool(variables or rules.event_columns)
    state["personal_reads_time"] = rules.personal_reads_time
    state["fixed_step"] = fixed_step
    state["coupled"] = rules.coupled
    return World(
        state=state,
        work=np.zeros((4, transitions + 2 * (rules.outside + variables))),  # long enough for any of its rows
        transitions=rules.transition_table,
        compartments=rules.compartment_table.copy(),  # a run changes the ranges of the counts
        variables=rules.variables,
        counts_read=np.flatnonzero(rules.compartment_table["high"] < np.inf),
        in_course=rules.in_course,
        edges=rules.first_schedule.edges,
        coefficients=rules.first_schedule.table,
        neighbour_starts=network.starts,
        neighbours=network.neighbours,
        influences=network.influences,
        total_influence=network.total_influence,
        people=np.zeros(0, PERSON),
        memory=np.zeros((0, rules.memory_columns)),
        personal_events=np.zeros((0, rules.event_columns), PERSONAL_EVENT),
        vacant=np.zeros(0, np.int64),
        stale=np.zeros(2 * network.degrees.max(initial=0) + 2, np.int64),  # a transition may mark each contact twice
        counts=np.append(counts, 1.0),
        flows=np.zeros(transitions),
        channels=rules.channel_table.copy(),
        clock_rates=np.array([1.0 if name == "timer" else 0.0 for name in rules.channel_names]),
        **make_queue(0, 0),
        log=np.zeros(_LOG_ROWS, LOG_ENTRY),
        logged_traits=np.zeros((_LOG_ROWS, len(agents.traits))),
        predrawn=np.zeros((0, 0)),
        distributions=distribution_table(distributions),
        streams=np.zeros((0, streams), np.uint64),
        threshold_left=np.zeros((0, streams)),
        stream_keys=np.zeros(streams, np.uint64),
    )


def lengthened(array: np.ndarray, rows: int) -> np.ndarray:
    """A copy of an array, with zeros added to give it so many rows."""
    longer = np.zeros((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def with_slots(world: World, slots: int) -> World:
    """Replace each array that has a row for each slot by a longer one. The new slots have no scheduled events."""
    names = ["people", "memory", "personal_events", "streams", "threshold_left"]
    if (world.transitions["target"] == NOWHERE).any():  # otherwise no slot is ever vacant
        names.append("vacant")
    longer = world._replace(**{name: lengthened(getattr(world, name), slots) for name in names})
    longer.people["threshold"][len(world.people) :] = NOT_SCHEDULED
    longer.personal_events["threshold"][len(world.people) :] = NOT_SCHEDULED
    return longer


def with_people(world: World, size: int) -> World:
    """Add a slot for each of so many people, one for the outside's occupant, and a free one."""
    world = with_slots(world, size + 2)
    world.state["slots"] = size + 1
    world.people["id"][size] = NOWHERE
    world.people["compartment"][size] = len(world.counts) - 1
    world.channels["size"][: len(world.counts)] = world.counts * world.compartments["has_threshold"]
    has_range = world.compartments["high"] < np.inf
    world.compartments["low"][has_range] = world.compartments["high"][has_range] = world.counts[has_range]
    return world


def populated(world: World, rules: Rules, network: ContactNetwork, rng: np.random.Generator, rng_for: RngFor) -> World:
    """Add the starting population, as people with no past."""
    counts = world.counts[:-1].astype(np.int64)
    size = int(counts.sum())
    world = with_people(world, size)
    world.state["next_id"] = size

    people = world.people
    for block in blocks(size):
        people["id"][block] = np.arange(block.start, block.stop)
        people["entered"][block] = world.state[0]["now"]
    if len(network.degrees):
        people["compartment"][:size] = _seats(rules, network, counts, rng_for("seats"))
    else:
        for c, end in enumerate(np.cumsum(counts)):
            people["compartment"][end - counts[c] : end] = c

    draw_exponential_thresholds(world, rng)
    for name, stay in rules.model.agents.stay.items():
        is_inside = world.compartments["whole"] == rules.index[name]
        _draw_remaining_stays(people[:size], is_inside, stay, rng_for(f"stay {name}"))
    _fill_memory(world, rules, network, rng_for)
    if rules.coupled:
        seed_streams(world, rules, size, rng_for)
    return world


def _seats(rules: Rules, network: ContactNetwork, counts: Ints, rng: np.random.Generator) -> Ints:
    """Choose the species in which each node starts. Within a compartment, the groups are dealt out at random."""
    contacts = rules.model.agents.network
    assert contacts is not None
    totals = counts.reshape(-1, rules.strata).sum(axis=1)
    check_first_cases(contacts, dict(zip(rules.compartments, totals, strict=True)), rules.model.origins)
    first_cases = {rules.index[name]: who for name, who in (contacts.first_cases or {}).items()}
    seats = place_people(network, totals, first_cases, rng)
    if rules.strata > 1:
        by_compartment = np.lexsort((rng.random(len(seats)), seats))
        seats[by_compartment] = np.repeat(np.arange(len(counts)), counts)
    return seats


def draw_exponential_thresholds(world: World, rng: np.random.Generator) -> None:
    """Give a new threshold to everyone whose compartment has shared ways out and exponential stays."""
    state, compartments = world.state[0], world.compartments
    is_exponential = (compartments["has_threshold"] != 0) & (compartments["memoryless"] != 0)
    is_exponential = np.append(is_exponential, False)  # for NOWHERE
    clocks = world.channels["clock"] * (0.0 if state["fixed_step"] else 1.0)
    for block in blocks(state["slots"]):
        people = world.people[block]
        compartment = people["compartment"].astype(np.intp)
        thresholds = clocks[compartment] + rng.standard_exponential(len(people))
        np.copyto(people["threshold"], thresholds, where=is_exponential[compartment])


def _draw_remaining_stays(people: np.ndarray, is_inside: np.ndarray, stay: Stay, rng: np.random.Generator) -> None:
    """Draw what is left of the shaped stays that are in progress when a run begins.

    A stay is in progress with a probability in proportion to its length, and a uniform fraction of it remains.
    """
    for block in blocks(len(people)):
        inside = np.flatnonzero(is_inside[people["compartment"][block]])
        people["threshold"][block][inside] = unit_mean(stay, rng, len(inside), length_biased=True)
    for block in blocks(len(people)):
        inside = np.flatnonzero(is_inside[people["compartment"][block]])
        people["threshold"][block][inside] *= rng.random(len(inside))


def _fill_memory(world: World, rules: Rules, network: ContactNetwork, rng_for: RngFor) -> None:
    """Set the variables of the starting population. The kinds that are not named here start at zero."""
    size = world.state[0]["next_id"]
    compartments = world.people["compartment"][:size]
    for v, (variable, leaf) in enumerate(zip(rules.variables, rules.remembered, strict=True)):
        column = world.memory[:size, v]
        if variable["kind"] in (TRAIT, COURSE_TRAIT):
            trait, rng = rules.model.agents.traits[leaf.value], rng_for(f"trait {leaf.value}")
            for block in blocks(size):
                column[block] = trait_values(trait, rng, block.stop - block.start)
                if variable["kind"] == COURSE_TRAIT:
                    column[block][~rules.in_course[v, compartments[block]]] = 0.0
        elif variable["kind"] == ENTRIES:
            for block in blocks(size):
                column[block] = compartments[block] // rules.strata == variable["subject"]
        elif variable["kind"] == NEAR:
            column[:] = network.sum_over_contacts(compartments // rules.strata == variable["subject"])


def seed_streams(world: World, rules: Rules, size: int, rng_for: RngFor) -> None:
    """Start the random streams of a coupled run, for the slots up to and including `size`.

    The last of those is the outside's occupant when a run begins. Person i's streams do not depend on how many people
    there are.
    """
    for stream, name in enumerate(rules.stream_names):
        random_bits = rng_for(name).bit_generator.random_raw
        world.stream_keys[stream], world.streams[size, stream] = random_bits(2)
        for block in blocks(size):
            world.streams[block, stream] = random_bits(block.stop - block.start)
    world.threshold_left[:] = NOT_SCHEDULED
