"""Carry the probabilities of the states across an intervention, which moves many people at one instant.

The chain already knows the state that follows when one person moves. Call M the matrix of that move. If each of the
n(x) people in a compartment moves with the chance s, the probabilities p become

    sum over k of  M^k (p * Binomial(k; n, s))

which Horner's rule adds up with one product by M for each k. For a count, people are drawn one at a time, each from a
compartment chosen in proportion to its size. Probability that leaves the box, or reaches zero, goes to the tallies.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.lowering.interventions import Jump
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats, Ints

from .generator import Chain


def check_counts(network: ReactionNetwork) -> None:
    """Refuse a count that can draw the same person twice, if people are drawn one at a time."""
    for entry in network.interventions:
        some_stay = any(not network.reactions[j].change for j in entry.reactions)
        if entry.count is not None and some_stay and any(network.reactions[j].change for j in entry.reactions):
            raise ModelError(
                f"{entry.where}: draws a count from its target too, which the master equation cannot follow. "
                'Leave the target out of from, give a share, or use method "ssa".'
            )


def check_passage(network: ReactionNetwork, watch: Sequence[int], start: Floats, until: float) -> None:
    """Refuse an instant at which cases may reach zero and come back, since the chain ends there and no run does."""
    for time, jumps in itertools.groupby(network.jumps(until), key=lambda jump: jump.time):
        may_be_empty = time == 0 and not start[list(watch)].any()
        for jump in jumps:
            changes = network.stoichiometry[list(watch)][:, jump.reactions].sum(axis=0)
            may_be_empty |= (changes < 0).any()
            if may_be_empty and (changes > 0).any():
                raise ModelError(
                    f"{network.source}: the intervention {jump.name} can refill the compartments at t = {time:g}, the "
                    'very time at which they may be empty, which the master equation cannot follow. Use method "ssa".'
                )


def intervene(chain: Chain, jump: Jump, vector: Floats, *, reflect: bool) -> Floats:
    """Return the probabilities and the tallies after a jump. With `reflect`, nobody moves out of the box."""
    moves = []
    for entry, reaction in enumerate(jump.reactions):
        if chain.process.network.reactions[reaction].change:
            moves.append((entry, chain.targets_of(reaction, reflect=reflect), chain.states[jump.sources[entry]]))
    if len(jump.shares):
        for entry, targets, people in moves:
            vector = _move_a_share(vector, targets, people, jump.shares[entry])
        return vector

    in_sources = sum((people for _, _, people in moves), np.zeros(chain.size))
    for _ in range(int(min(np.rint(jump.count), in_sources.max()))):
        per_person = vector[: chain.size] / np.maximum(in_sources, 1.0)
        vector = np.append(np.where(in_sources == 0, vector[: chain.size], 0.0), vector[chain.size :])
        for _, targets, people in moves:
            vector += np.bincount(targets, per_person * people, len(vector))
    return vector


def _move_a_share(vector: Floats, targets: Ints, people: Floats, share: float) -> Floats:
    """Move each of the `people` of every state with the chance `share`."""
    from scipy.stats import binom  # it is slow to import

    size, counts = len(people), people.astype(np.int64)
    moved = np.zeros_like(vector)
    for k in range(counts.max(), -1, -1):
        moved = np.append(np.zeros(size), moved[size:]) + np.bincount(targets, moved[:size], len(vector)).astype(float)
        moved[:size] += vector[:size] * binom.pmf(k, np.arange(counts.max() + 1), share)[counts]
    moved[size:] += vector[size:]
    return moved
