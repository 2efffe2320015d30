"""The state at which everyone else rests while some compartments are empty."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core.errors import ModelError
from ..core.evaluate import Floats
from ..core.expr import ZERO, count
from ..core.network import Network
from ..core.selection import joined
from .equilibria import find_equilibria
from .field import Field


def without_cases(network: Network, watch: Sequence[int]) -> Network:
    """The network with nobody in the watched species, and no reaction that would change that."""
    others = network.initial.copy()
    others[list(watch)] = 0.0
    if network.people and not network.stoichiometry.sum(axis=0).any() and others.any():
        others *= network.initial.sum() / others.sum()  # the cases are a vanishing part of N
    empty = {count(index): ZERO for index in watch}.get
    reactions = tuple(
        dataclasses.replace(reaction, rate=reaction.rate.replace(empty))
        for reaction in network.reactions
        if not any(index in watch for index, _ in reaction.change) and reaction.source not in watch
    )
    return dataclasses.replace(network, reactions=reactions, initial=others)


def free_state(network: Network, watch: Sequence[int], horizon: float) -> Floats:
    """In people, for a network whose rates are held: the one that the others reach from their start."""
    names = joined([network.species[index] for index in watch])
    found = find_equilibria(without_cases(network, watch), horizon)
    if not found:
        raise ModelError(f"{network.source}: with nobody in {names}, the others never come to rest. Check their rates.")
    state = network.population * np.array(list(found[0].shares.values()))
    with np.errstate(all="ignore"):
        gains = network.stoichiometry[list(watch)].sum(axis=0) * Field(network, 1.0).flux(0, 0.0, state)
    if ways := [reaction.name for reaction, gain in zip(network.reactions, gains, strict=True) if gain > 0]:
        raise ModelError(
            f"{network.source}: has no addiction-free state, and so no R0: {joined(ways)} "
            f"bring{'s' * (len(ways) == 1)} people into {names} when nobody is there. Set "
            f"{'its rate' if len(ways) == 1 else 'their rates'} to 0, or choose other compartments."
        )
    return state
