"""What the long run has to know of groups: how their parts add up, and which of them are empty.

A group with nobody in it, and with no way in, stays empty. To ask what one case would do there makes no sense. With
mixing it has no finite answer either, since that one person would have all the contacts that others make with the
group. So such a group is left out of R0 and of stability, whether it was empty from the start or everyone has left it.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from opioidsim.core.expressions.tree import ZERO, count, replace_all
from opioidsim.core.lowering.parts import parts_of, total_of
from opioidsim.core.lowering.wholes import briefly
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import possible_reactions
from opioidsim.core.typing import Floats


class Shares(dict[str, float]):
    """The share of N in each part of each compartment. A wider name, such as "A", gives the total of its parts."""

    def __missing__(self, name: str) -> float:
        return total_of(self, name, "compartment")

    def get(self, name: str, default: Any = None) -> Any:
        """Return the share that a name stands for, or the default if it stands for none."""
        return self[name] if parts_of(name, self.keys()) else default


def shares_of(network: ReactionNetwork, state: Floats) -> dict[str, float]:
    """Label a state in people as shares of N."""
    shares = dict(zip(network.species, (state / network.population).tolist(), strict=True))
    return Shares(shares) if network.strata > 1 else shares


def names_of(network: ReactionNetwork, species: Collection[int]) -> list[str]:
    """Name some species briefly."""
    names = [network.species[index] for index in species]
    return briefly(names, network.species) if network.people else names


def in_empty_groups(network: ReactionNetwork, state: Floats) -> set[int]:
    """Find the species of the strata that hold nobody in this state, and that nobody from elsewhere can enter."""
    occupied = np.asarray(state.reshape(-1, network.strata).any(axis=0))
    if network.strata == 1 or occupied.all():
        return set()
    everyone_else = dataclasses.replace(network, initial=np.resize(occupied, len(state)).astype(float))
    for j in possible_reactions(everyone_else):
        for index, _ in network.reactions[j].change:
            occupied[index % network.strata] = True
    return set(np.flatnonzero(~np.resize(occupied, len(state))).tolist())


def read_as_zero(network: ReactionNetwork, species: Collection[int]) -> ReactionNetwork:
    """Return the network in which every rate reads these species as 0. Its conservation laws are the same."""
    zeros = {count(index): ZERO for index in species}
    rates = replace_all((reaction.rate for reaction in network.reactions), zeros.get)
    pairs = zip(network.reactions, rates, strict=True)
    return dataclasses.replace(network, reactions=tuple(dataclasses.replace(old, rate=rate) for old, rate in pairs))


def without_species(network: ReactionNetwork, species: Collection[int]) -> ReactionNetwork:
    """Return the network in which no reaction changes these species, and every rate reads them as 0."""
    if not species:
        return network
    species = set(species)
    kept = tuple(
        reaction
        for reaction in network.reactions
        if reaction.source not in species and species.isdisjoint(index for index, _ in reaction.change)
    )
    # Interventions and outputs refer to reactions by their places, which have changed.
    return read_as_zero(dataclasses.replace(network, reactions=kept, interventions=(), tallies=()), species)


def without_empty_groups(network: ReactionNetwork, state: Floats) -> ReactionNetwork:
    """Return the network without the reactions of the groups that stay empty from this state on."""
    return without_species(network, in_empty_groups(network, state))
