"""Fill the arrays of `state.py` with the people of an earlier run, from its log.

The log says who is where and since when, and everything that they remember can be counted from it. It does not hold
their thresholds, which are drawn again. An exponential one has no memory, so that changes nothing. For a shaped stay,
a person's exposure H so far is known, and their threshold is drawn from its distribution given that it is above H.
"""

from dataclasses import dataclass

import numpy as np

from opioidsim.abm.contact_network import ContactNetwork
from opioidsim.abm.distributions import unit_mean
from opioidsim.abm.hazards import Rules
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.lowering.interventions import Scheduled
from opioidsim.core.model.schema_agents import Stay
from opioidsim.core.results.log import Log
from opioidsim.core.results.stays import NONE, Stays, find_stays, newcomers
from opioidsim.core.typing import Floats, Ints

from .starting_state import RngFor, draw_exponential_thresholds, seed_streams, with_people
from .state import World

_MOST_DRAWS = 2**18  # in one round of rejection sampling, unless there are more people than that
_MOST_IDLE_ROUNDS = 8  # of that size, after which a stay is taken to be overdue


@dataclass(frozen=True, eq=False)
class Resumption:
    """Where one replicate begins: at a `time`, with some `counts`, and with some `interventions` still to come.

    `past` is the log of those people so far, in this model's numbering, or None if only their counts are known. If they
    moved on a fixed step, `unstepped` is the time since the last step ended.
    """

    time: float
    counts: Floats
    interventions: tuple[Scheduled, ...]
    past: Log | None = None
    unstepped: float = 0.0


def with_their_past(
    world: World, rules: Rules, network: ContactNetwork, past: Log, rng: np.random.Generator, rng_for: RngFor
) -> World:
    """Add the people who are present at the end of a log. This takes the place of `starting_state.populated`."""
    assert past.resumed is not None
    stays = find_stays([past], rules.effects)
    rows = np.flatnonzero(stays.exit == NONE)  # of the stay that each of them is in, in order of slot
    if len(network.degrees):
        rows = rows[np.argsort(_nodes(past, rules)[stays.person[rows]])]
    ids, size = stays.person[rows], len(rows)
    world = with_people(world, size)
    world.state["next_id"] = len(past.traits)
    people = world.people[:size]
    people["id"], people["entered"] = ids, stays.start[rows]
    spells = find_stays([past], rules.effects.for_spells()) if rules.strata > 1 else stays
    people["compartment"] = spells.compartment[spells.last_rows][ids]
    wholes = people["compartment"] // rules.strata

    draw_exponential_thresholds(world, rng)
    exposure = np.zeros(len(past.traits))
    exposure[past.resumed.person] = past.resumed.exposure
    for name, stay in rules.model.agents.stay.items():
        stay_rng = rng_for(f"stay {name}")
        for met_at_random in (False, True):
            slots = np.flatnonzero((wholes == rules.index[name]) & (stays.initial[rows] == met_at_random))
            people["threshold"][slots] = _rest_of(stay, exposure[ids[slots]], stay_rng, met_at_random=met_at_random)

    for v, leaf in enumerate(rules.remembered):
        if leaf.op == "near":
            world.memory[:size, v] = network.sum_over_contacts(wholes == rules.index[leaf.value])
        elif leaf.op != "since_entry":
            world.memory[:size, v] = _recall(leaf, rules, past, stays)[ids]
    if rules.coupled:
        seed_streams(world, rules, size, rng_for)
    return world


def _nodes(past: Log, rules: Rules) -> Ints:
    """Find each person's node. Person i began on node i, and a newcomer took the node of whoever they replaced."""
    node = np.arange(len(past.traits))
    newcomer = newcomers(past, rules.effects)
    node[newcomer[newcomer != NONE]] = past.person[newcomer != NONE]
    while (node >= len(past.start)).any():
        node = node[node]
    return node


def _recall(leaf: Expr, rules: Rules, past: Log, stays: Stays) -> np.ndarray:
    """Work out one variable for everyone who has lived. One that grows has its value when their last stay began."""
    agents, everyone, last = rules.model.agents, len(past.traits), stays.last_rows
    lengths = np.nan_to_num(stays.end - stays.start)  # 0 for a stay that is still going
    if leaf.op == "trait" and leaf.value in agents.lifelong_traits:
        return past.traits[:, agents.lifelong_traits.index(leaf.value)]
    if leaf.op in ("trait", "accumulated"):
        assert stays.course_traits is not None
        values = np.nan_to_num(stays.course_traits[:, agents.course_traits.index(leaf.value)])
        return values[last] if leaf.op == "trait" else np.bincount(stays.person, values * lengths, everyone)
    if leaf.op == "times":
        is_that = rules.transition_table["whole"][rules.position] == rules.whole_transitions[leaf.value]
        return np.bincount(past.person, is_that[past.transition], everyone)
    is_there = stays.compartment // rules.strata == rules.index[leaf.value]
    if leaf.op == "came_from":
        return (is_there[last - 1] & ~stays.is_first[last]).astype(float)
    return np.bincount(stays.person, is_there if leaf.op == "entries" else is_there * lengths, everyone)


def _rest_of(stay: Stay, exposure: Floats, rng: np.random.Generator, *, met_at_random: bool) -> Floats:
    """Draw what is left of each threshold, given that it is above an exposure, by drawing until one is.

    A stay that was under way when the first run began was `met_at_random`: see `starting_state.py`. If the distribution
    has changed since, a stay may already be longer than it allows, and then it ends at once.
    """
    rest = np.zeros(len(exposure))
    waiting = np.arange(len(exposure))
    tries, idle_rounds = 1, 0
    while len(waiting) and idle_rounds < _MOST_IDLE_ROUNDS:
        draws = unit_mean(stay, rng, len(waiting) * tries, length_biased=met_at_random)
        if met_at_random:
            draws *= rng.random(len(draws))
        beyond = draws.reshape(-1, tries) - exposure[waiting, None]
        first = beyond[np.arange(len(waiting)), np.argmax(beyond > 0, axis=1)]
        rest[waiting] = np.maximum(first, 0.0)
        if not (first > 0).any() and 2 * len(draws) > _MOST_DRAWS:
            idle_rounds += 1
        waiting = waiting[first <= 0]
        tries = min(4 * tries, max(_MOST_DRAWS // max(len(waiting), 1), 1))
    return rest
