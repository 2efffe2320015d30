"""Whether anything can refill some compartments once they are empty."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.expr import Expr
from ..core.intervals import enclose
from ..core.network import Network

_ANY, _SOME, _NONE = ((np.float64(a), np.float64(b)) for a, b in ((-np.inf, np.inf), (0, np.inf), (0, 0)))


def possible_reactions(
    network: Network, empty: Collection[int] = (), rates: Mapping[str, Expr] | None = None
) -> list[int]:
    """The reactions that may ever fire while the `empty` species hold nobody. `rates` replace some by name.

    A reaction is left out only if its expression proves that it cannot fire, at any time.
    """
    values = {key: (np.float64(value), np.float64(value)) for key, value in network.values.items()}
    personal: dict[str, Any] = {op: defaultdict(lambda: _SOME) for op in ("entries", "time_in", "came_from")}
    leaves = {"name": values, "time": _SOME, "since_entry": _SOME, "trait": defaultdict(lambda: _ANY), **personal}
    assigned = {index for event in network.events for index, _ in event.assignments}

    def possible(filled: Collection[int]) -> list[int]:
        counts = [
            (_SOME if i in filled else _NONE) if counted else (_ANY if i in assigned else (start, start))
            for i, (counted, start) in enumerate(zip(network.counted, network.initial, strict=True))
        ]
        return [
            j
            for j, reaction in enumerate(network.reactions)
            if all(i in filled for i in reaction.needs)
            and enclose((rates or {}).get(reaction.name, reaction.rate), count=counts, **leaves) != _NONE
        ]

    filled: set[int] = set()
    reached = assigned | set(np.flatnonzero(network.initial).tolist())
    while reached != filled:
        filled = reached
        reached = filled | {i for j in possible(filled) for i, amount in network.reactions[j].change if amount > 0}
    return possible(filled - set(empty))


def ways_back(network: Network, watch: Sequence[int], rates: Mapping[str, Expr] | None = None) -> tuple[str, ...]:
    """The transitions and events that can refill the watched species. With none, zero is absorbing."""
    gains = network.stoichiometry[list(watch)].sum(axis=0) > 0
    reactions = [network.reactions[j].name for j in possible_reactions(network, watch, rates) if gains[j]]
    events = [event.name for event in network.events if any(index in watch for index, _ in event.assignments)]
    return (*reactions, *events)
