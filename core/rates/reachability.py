"""Find what can lead to what in a network, from its expressions and without simulating it.

- `possible_reactions` finds the reactions that can ever fire, so that analyses can leave out the others.
- `ways_back` finds what can refill a compartment once it is empty. If nothing can, extinction is final.
- `feedback` finds the counts that can grow from a trace, which the ODE must follow accurately however small they are.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.expressions.interval_arithmetic import Interval, enclose_all
from opioidsim.core.expressions.tree import HISTORY_FUNCTIONS, ZERO, Expr, factors
from opioidsim.core.lowering.reactions import Reaction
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

    hazards = [replaced.get(reaction.name, reaction.rate) for reaction in network.reactions]
    needs = [list(reaction.needs) for reaction in network.reactions]

    def can_fire(candidates: Iterable[int], occupied: set[int]) -> list[int]:
        supplied = [j for j in candidates if occupied.issuperset(needs[j])]
        ranges = {"count": _CountRanges(network, occupied, set_by_events), **other_ranges}
        zero = _surely_zero([hazards[j] for j in supplied], ranges)
        return [j for j in supplied if hazards[j] not in zero]

    occupied = set_by_events | set(np.flatnonzero(network.initial).tolist())
    everywhere = set(range(len(network.species)))
    # A reaction that cannot fire yet is tried again only when a count that it needs or reads has been filled.
    waiting_for: dict[int, set[int]] = defaultdict(set)
    candidates = set(can_fire(range(len(hazards)), everywhere))
    fired: set[int] = set()
    while candidates and occupied != everywhere:
        firing = can_fire(candidates, occupied)
        fired.update(firing)
        for j in candidates - fired:
            lacking = [index for index in needs[j] if index not in occupied]
            for index in lacking or set(hazards[j].values("count")) - occupied:
                waiting_for[index].add(j)
        filled = {index for j in firing for index, amount in network.reactions[j].change if amount > 0} - occupied
        occupied |= filled
        candidates = {j for index in filled for j in waiting_for.pop(index, ())} - fired
    return can_fire(range(len(hazards)), occupied - set(empty))


def _surely_zero(rates: Iterable[Expr], ranges: Mapping[str, Any]) -> set[Expr]:
    """Return those of the rates that are surely zero while their leaves are within these ranges."""

    def without_zero_products(node: Expr) -> Expr:
        # Interval arithmetic has no answer for 0 times (-inf, inf). But a trait is finite, so that product is 0.
        if not node.args or node.leaves.isdisjoint(("trait", "accumulated")):
            return node
        args = [without_zero_products(arg) for arg in node.args]
        if node.op == "mul" and _EXACTLY_ZERO in enclose_all(args, **ranges):
            return ZERO
        return Expr(node.op, *args)

    distinct = list(set(rates))
    bounds = enclose_all(map(without_zero_products, distinct), **ranges)
    return {rate for rate, bound in zip(distinct, bounds, strict=True) if bound == _EXACTLY_ZERO}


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


@dataclasses.dataclass
class _CountRanges:
    """Bounds on each entry of the state, by its index, if only the `occupied` species can hold anyone."""

    network: ReactionNetwork
    occupied: Collection[int]
    set_by_events: Collection[int]

    def __getitem__(self, index: int) -> Interval:
        if self.network.counted[index]:
            return _NOT_NEGATIVE if index in self.occupied else _EXACTLY_ZERO
        start = self.network.initial[index]  # a variable of an SBML model, which only an event can change
        return _ANY_NUMBER if index in self.set_by_events else (start, start)


def ways_back(
    network: ReactionNetwork,
    watch: Sequence[int],
    rates: Mapping[str, Expr] | None = None,
    never_negative: Collection[str] = (),
) -> tuple[str, ...]:
    """Name the transitions and events that can refill the species in `watch`. If there are none, zero is absorbing."""
    watched = set(watch)
    adds_to_watched = [
        sum(amount for index, amount in reaction.change if index in watched) > 0 for reaction in network.reactions
    ]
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
    # A graph with a vertex for each species, each nonlinear reaction and each wide node, such as a shared sum.
    # `fed_by[v]` lists the vertices that lead to v in one step.
    fed_by: list[list[int]] = [[] for _ in range(size)]
    vertex_of: dict[Expr, int] = {}

    def read_by(expr: Expr) -> list[int]:
        if expr.op == "count":
            return [expr.value]
        if expr.is_wide and expr in vertex_of:
            return [vertex_of[expr]]
        inputs = [vertex for arg in expr.args if "count" in arg.leaves for vertex in read_by(arg)]
        if not expr.is_wide:
            return inputs
        vertex_of[expr] = len(fed_by)
        fed_by.append(inputs)
        return [vertex_of[expr]]

    nonlinear = []
    for reaction in network.reactions:
        inputs = read_by(reaction.rate) + read_by(reaction.size)
        if not _is_linear_transition(reaction):
            nonlinear.append(len(fed_by))
            fed_by.append(inputs)
            inputs = nonlinear[-1:]
        for index, amount in reaction.change:
            if amount > 0:
                fed_by[index] += inputs
    read_by_events = [
        vertex
        for event in network.events
        for expr in (event.trigger, *(value for _, value in event.assignments))
        for vertex in read_by(expr)
    ]

    matters = np.zeros(len(fed_by), dtype=bool)
    matters[_depth_first(fed_by, [*nonlinear, *read_by_events], [False] * len(fed_by))] = True
    loops = _strong_components(fed_by)
    return matters[:size], np.isin(loops[:size], loops[nonlinear])


def _depth_first(links: list[list[int]], starts: Iterable[int], seen: list[bool]) -> list[int]:
    """List the vertices that `starts` lead to and that are not yet `seen`, in the order in which each is finished."""
    finished = []
    path = [(-1, iter(starts))]
    while path:
        for vertex in path[-1][1]:
            if not seen[vertex]:
                seen[vertex] = True
                path.append((vertex, iter(links[vertex])))
                break
        else:
            finished.append(path.pop()[0])
    return finished[:-1]


def _strong_components(links: list[list[int]]) -> np.ndarray:
    """Label the vertices, so that two have the same label if each leads to the other. This is Kosaraju's algorithm."""
    backwards: list[list[int]] = [[] for _ in links]
    for vertex, neighbours in enumerate(links):
        for neighbour in neighbours:
            backwards[neighbour].append(vertex)
    labels = np.zeros(len(links), dtype=int)
    seen = [False] * len(links)
    for vertex in reversed(_depth_first(links, range(len(links)), [False] * len(links))):
        if not seen[vertex]:
            labels[_depth_first(backwards, [vertex], seen)] = vertex
    return labels


def _is_linear_transition(reaction: Reaction) -> bool:
    """Whether a reaction reads no count, or is in proportion to one that it uses up, and makes no more than it uses."""
    source = reaction.source
    if "count" in reaction.rate.leaves or source is None:
        above, below = factors(reaction.propensity)
        with_counts = [factor for factor in above if "count" in factor.leaves]
        if any("count" in factor.leaves for factor in below):
            return False
        if not with_counts:
            return True
        if len(with_counts) > 1 or with_counts[0].op != "count":
            return False
        source = with_counts[0].value
    used = made = 0.0
    for index, amount in reaction.change:
        if index == source:
            used -= amount
        if amount > 0:
            made += amount
    return used > 0 and made <= used
