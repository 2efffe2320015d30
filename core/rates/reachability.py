"""Find what can lead to what in a network, from its expressions and without simulating it.

- `possible_reactions` finds the reactions that can ever fire, so that analyses can leave out the others.
- `ways_back` finds what can refill a compartment once it is empty. If nothing can, extinction is final.
- `feedback` finds the counts that can grow from a trace, which the ODE must follow accurately however small they are.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.expressions.interval_arithmetic import Interval, enclose
from opioidsim.core.expressions.tree import HISTORY_FUNCTIONS, ZERO, Expr, factors
from opioidsim.core.model.reaction_network import ReactionNetwork

_ANY_NUMBER = (np.float64(-np.inf), np.float64(np.inf))
_NOT_NEGATIVE = (np.float64(0), np.float64(np.inf))
_EXACTLY_ZERO = (np.float64(0), np.float64(0))


def possible_reactions(
    network: ReactionNetwork,
    empty: Collection[int] = (),
    rates: Mapping[str, Expr] | None = None,
    never_negative: Collection[str] = (),
) -> list[int]:
    """List the reactions that may ever fire while the `empty` species hold nobody. `rates` replaces some, by name.

    We begin with the species that are occupied at the start, add those that their reactions can fill, and repeat
    until nothing is added. A reaction is left out only if interval arithmetic proves its rate to be zero at all times.
    A trait may be any number, unless it is among those that are `never_negative`.
    """
    replaced = {} if rates is None else rates
    other_ranges = _ranges_apart_from_counts(network, never_negative)
    set_by_events = {index for event in network.events for index, _ in event.assignments}

    def can_fire(occupied: Collection[int]) -> list[int]:
        count_ranges = _count_ranges(network, occupied, set_by_events)
        possible = []
        for j, reaction in enumerate(network.reactions):
            rate = replaced.get(reaction.name, reaction.rate)
            has_reactants = all(index in occupied for index in reaction.needs)
            if has_reactants and not _is_zero(rate, {"count": count_ranges, **other_ranges}):
                possible.append(j)
        return possible

    occupied: set[int] = set()
    reached = set_by_events | set(np.flatnonzero(network.initial).tolist())
    while reached != occupied:
        occupied = set(reached)
        for j in can_fire(occupied):
            reached.update(index for index, amount in network.reactions[j].change if amount > 0)
    return can_fire(occupied - set(empty))


def _is_zero(rate: Expr, ranges: Mapping[str, Any]) -> bool:
    """Say whether a rate is surely zero while its leaves are within these ranges."""

    def without_zero_products(node: Expr) -> Expr:
        # Interval arithmetic has no answer for 0 times (-inf, inf). But a trait is finite, so that product is 0.
        if not node.args or node.leaves.isdisjoint(("trait", "accumulated")):
            return node
        args = [without_zero_products(arg) for arg in node.args]
        if node.op == "mul" and any(enclose(arg, **ranges) == _EXACTLY_ZERO for arg in args):
            return ZERO
        return Expr(node.op, *args)

    return enclose(without_zero_products(rate), **ranges) == _EXACTLY_ZERO


def _ranges_apart_from_counts(network: ReactionNetwork, never_negative: Collection[str]) -> dict[str, Any]:
    """Bounds that hold for every run, on each other kind of leaf that a rate may have."""
    ranges: dict[str, Any] = {
        "name": {name: (np.float64(value), np.float64(value)) for name, value in network.values.items()},
        "time": _NOT_NEGATIVE,
        "since_entry": _NOT_NEGATIVE,
    }
    for function in HISTORY_FUNCTIONS:
        ranges[function] = defaultdict(lambda: _NOT_NEGATIVE)
    for leaf in ("trait", "accumulated"):  # the integral of a trait can be negative if the trait can
        ranges[leaf] = defaultdict(lambda: _ANY_NUMBER, dict.fromkeys(never_negative, _NOT_NEGATIVE))
    return ranges


def _count_ranges(
    network: ReactionNetwork, occupied: Collection[int], set_by_events: Collection[int]
) -> list[Interval]:
    """Bounds on each entry of the state, if only the `occupied` species can hold anyone."""
    ranges: list[Interval] = []
    for index, (counted, start) in enumerate(zip(network.counted, network.initial, strict=True)):
        if counted:
            ranges.append(_NOT_NEGATIVE if index in occupied else _EXACTLY_ZERO)
        else:  # a variable of an SBML model, which only an event can change
            ranges.append(_ANY_NUMBER if index in set_by_events else (start, start))
    return ranges


def ways_back(
    network: ReactionNetwork,
    watch: Sequence[int],
    rates: Mapping[str, Expr] | None = None,
    never_negative: Collection[str] = (),
) -> tuple[str, ...]:
    """Name the transitions and events that can refill the species in `watch`. If there are none, zero is absorbing."""
    adds_to_watched = network.stoichiometry[list(watch)].sum(axis=0) > 0
    possible = possible_reactions(network, watch, rates, never_negative)
    names = [network.reactions[j].name for j in possible if adds_to_watched[j]]
    for event in network.events:
        if any(index in watch for index, _ in event.assignments):
            names.append(event.name)
    return tuple(names)


def without_idle_reactions(network: ReactionNetwork) -> ReactionNetwork:
    """Return the network without the reactions that can never fire from its start."""
    return dataclasses.replace(network, reactions=tuple(network.reactions[j] for j in possible_reactions(network)))


def reach(links: np.ndarray) -> np.ndarray:
    """Return the transitive closure of a graph.

    `links[a, b]` says that a leads to b in one step. The result says that it does so in any number of steps, or none.
    """
    reached = links | np.eye(len(links), dtype=bool)
    while True:
        further = reached.astype(float) @ reached > 0  # squaring doubles the length of the paths that are covered
        if np.array_equal(further, reached):
            return reached
        reached = further


def feedback(network: ReactionNetwork) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks of species: those in which a tiny count may still matter, and those that can multiply.

    In a linear transition people move independently, so a trace of people stays a trace. A count matters beyond its
    size only if a nonlinear rate or an event reads it, or if it flows into a count that is so read. It can multiply if
    a nonlinear rate lies on a loop that leads back to it, as in contagion.
    """
    size = len(network.species)
    feeds = np.zeros((size, size), bool)  # [a, b]: a reaction whose rate reads a adds to b
    feeds_nonlinearly = np.zeros((size, size), bool)
    is_read = np.zeros(size, bool)  # by a nonlinear rate or an event
    for reaction, change in zip(network.reactions, network.stoichiometry.T, strict=True):
        counts = reaction.propensity.values("count")
        links = np.ix_(counts, np.flatnonzero(change > 0))
        feeds[links] = True
        if not _is_linear_transition(reaction.propensity, change):
            feeds_nonlinearly[links] = True
            is_read[counts] = True
    for event in network.events:
        is_read[event.trigger.values("count")] = True
        for _, value in event.assignments:
            is_read[value.values("count")] = True

    leads_to = reach(feeds)
    matters = np.asarray(leads_to[:, is_read].any(axis=1))
    starts_nonlinear_loop = (feeds_nonlinearly & leads_to.T).any(axis=1)
    share_a_loop = leads_to & leads_to.T
    return matters, share_a_loop[:, starts_nonlinear_loop].any(axis=1)


def _is_linear_transition(propensity: Expr, change: np.ndarray) -> bool:
    """Whether a reaction reads no count, or is in proportion to one that it uses up, and makes no more than it uses."""
    above, below = factors(propensity)
    if any("count" in factor.leaves for factor in below):
        return False
    with_counts = [factor for factor in above if "count" in factor.leaves]
    if not with_counts:
        return True
    if len(with_counts) > 1 or with_counts[0].op != "count":
        return False
    used = -change[with_counts[0].value]
    made = change[change > 0].sum()
    return bool(used > 0 and made <= used)
