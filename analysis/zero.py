"""The compartments that a question is about, and whether anything can refill them once they are empty."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.base import BaseModel
from ..core.errors import SettingsError, shorten
from ..core.expr import Expr
from ..core.intervals import enclose
from ..core.network import Network
from ..core.results import pick

Compartments = str | Sequence[str] | None
_ANY, _SOME, _NONE = ((np.float64(a), np.float64(b)) for a, b in ((-np.inf, np.inf), (0, np.inf), (0, 0)))


def watched(model: BaseModel, network: Network, compartments: Compartments) -> tuple[int, ...]:
    """The indices of these compartments, by default the model's `affected`."""
    names = [compartments] if isinstance(compartments, str) else compartments
    if names is not None and not (isinstance(names, Collection) and all(isinstance(key, str) for key in names)):
        raise SettingsError(f"compartments must be a name or a list of names, not {shorten(compartments)}.")
    index = {key: i for i, key in enumerate(network.species) if network.counted[i]}
    chosen = model.affected if names is None else names
    if not len(chosen):
        raise SettingsError(
            f"{model.source}: no compartment is named. Give compartments (--compartments), from "
            f"{', '.join(list(index)[:20])}{', or list them under affected in the model' * network.people}."
        )
    return tuple(sorted({pick(index, key, "compartment") for key in chosen}))


def joined(names: Sequence[str]) -> str:
    """As in "A", "A and R" or "A, H and R"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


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
