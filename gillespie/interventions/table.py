"""A run's interventions as plain arrays.

A *jump* is an intervention at one of its times. It has an *entry* for each compartment that it takes people from.

No jump draws from the replicate's random stream. Each entry has a stream to itself, fixed by the replicate's seed, the
name of the entry's reaction, and how often that intervention has happened before. So two coupled scenarios give an
intervention the same random numbers, and an intervention that only one of them has leaves all other numbers in place.
"""

import collections
from typing import NamedTuple

import numpy as np

from opioidsim.core.lowering.outputs import discounted_time
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.seeds import name_key
from opioidsim.core.typing import Floats, Ints

BY_SHARE = -1.0  # in place of a count
NOWHERE = -1  # in place of the target of people who leave the model
LARGEST_INVERTED_MEAN = 200  # a binomial variate with a larger mean is drawn by rejection, which is then quicker


class Jumps(NamedTuple):
    """The jumps of a run, in order. Jump k has the entries from `starts[k]` up to `starts[k + 1]`."""

    # By jump.
    times: Floats
    counts: Floats  # how many people move, or BY_SHARE
    starts: Ints
    discounted_times: Floats  # a column for each output: the g(t) of `../outputs.py`

    # By entry.
    transitions: Ints  # in sampling order
    sources: Ints
    targets: Ints
    shares: Floats
    name_keys: np.ndarray

    per_firing: Floats  # by transition and output: the c_j of `../outputs.py`


def make_jumps(network: ReactionNetwork, order: Ints, until: float) -> Jumps | None:
    """Lay out the jumps up to the time `until`, for transitions in the sampling `order`. Return None if none is due."""
    jumps = network.jumps(until)
    if not jumps:
        return None
    counts, shares, targets, name_keys = [], [], [], []
    made_before: collections.Counter[str] = collections.Counter()
    for jump in jumps:
        by_share = len(jump.shares) > 0
        counts.append(BY_SHARE if by_share else float(np.rint(jump.count)))
        shares.append(jump.shares if by_share else np.zeros(len(jump.reactions)))
        for j, source in zip(jump.reactions, jump.sources, strict=True):
            reaction = network.reactions[j]
            gaining = [species for species, amount in reaction.change if amount > 0]
            if gaining:
                targets.append(gaining[0])
            else:
                targets.append(NOWHERE if reaction.change else source)
            name_keys.append(name_key(f"{reaction.name}, number {made_before[jump.name]}"))
        made_before[jump.name] += 1

    times = np.array([jump.time for jump in jumps], dtype=float)
    return Jumps(
        times=times,
        counts=np.array(counts),
        starts=np.cumsum([0, *(len(jump.reactions) for jump in jumps)]),
        discounted_times=discounted_time(network.weights.discount, times[:, None]),
        transitions=np.argsort(order)[np.concatenate([jump.reactions for jump in jumps])],
        sources=np.concatenate([jump.sources for jump in jumps]),
        targets=np.array(targets, dtype=np.int64),
        shares=np.concatenate(shares),
        name_keys=np.array(name_keys, dtype=np.uint64),
        per_firing=np.ascontiguousarray(network.weights.per_firing.T[order]),
    )


def make_scratch(jumps: Jumps | None) -> Floats:
    """Allocate the three working rows that one thread needs, with a column for each entry of the widest jump."""
    return np.zeros((3, 0 if jumps is None else np.diff(jumps.starts).max()))
