"""The draws of `draws.py` again, for every replicate at once, with SciPy's binomial law and no compiler.

The NumPy back end uses these, and must get the same numbers. Replicates are along the last axis of every array.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from opioidsim.core.typing import Floats

from .table import BY_SHARE, LARGEST_INVERTED_MEAN, Jumps

Keys = NDArray[np.uint64]


def people_moved(jumps: Jumps, jump: int, seed_bits: Keys, counts: Floats) -> Floats:
    """Draw how many people each entry of a jump moves, with a row for each entry."""
    entries = slice(jumps.starts[jump], jumps.starts[jump + 1])
    keys, people = jumps.name_keys[entries, None] ^ seed_bits, counts[jumps.sources[entries]]
    if jumps.counts[jump] == BY_SHARE:
        return binomial(_bits(keys, 0), people, jumps.shares[entries, None])
    return hypergeometric(keys, people, jumps.counts[jump])


def _bits(keys: Keys, draw: int) -> Keys:
    """Output number `draw` of the generator SplitMix64, from each key."""
    bits = keys + np.uint64(draw * 0x9E3779B97F4A7C15 % 2**64)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> 31), np.uint64)


def _uniform(keys: Keys, draw: int) -> Floats:
    return ((_bits(keys, draw) >> 11) + 1) * 2.0**-53


def binomial(keys: Keys, n: Floats, share: Floats) -> Floats:
    """Draw a binomial variate from each key."""
    share = np.broadcast_to(share, n.shape)
    mirrored = share > 0.5
    p = np.where(mirrored, 1 - share, share)
    k = np.zeros(n.shape)
    is_large = n * p > LARGEST_INVERTED_MEAN
    is_small = ~is_large & (n * p > 0)
    u = np.where(mirrored, 1 - _uniform(keys, 0), _uniform(keys, 0))
    k[is_small] = np.maximum(stats.binom.ppf(u[is_small], n[is_small], p[is_small]), 0)
    k[is_large] = _by_rejection(keys[is_large], n[is_large], p[is_large], np.where(mirrored[is_large], -1, 1))
    return np.where(mirrored, n - k, k)


def _by_rejection(keys: Keys, n: Floats, p: Floats, direction: Floats) -> Floats:
    """Keep the first proposal of each key that Hörmann's method accepts."""
    deviation = np.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    at_mode = stats.binom.pmf(np.floor((n + 1) * p), n, p)
    variates = np.full(n.shape, np.nan)
    draw = 0
    while np.isnan(variates).any():
        u, v = direction * (_uniform(keys, draw) - 0.5), _uniform(keys, draw + 1)
        edge = 0.5 - np.abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        height = v * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b)
        variates = np.where(np.isnan(variates) & (height * at_mode <= stats.binom.pmf(k, n, p)), k, variates)
        draw += 2
    return variates


def hypergeometric(keys: Keys, people: Floats, count: float) -> Floats:
    """Choose `count` people from the rows of `people`, in the rounds that `draws.hypergeometric` explains."""
    chosen, undecided = np.zeros(people.shape), people
    wanted = np.minimum(count, people.sum(axis=0))
    rounds = 0
    while wanted.any():
        below = binomial(_bits(keys, rounds), undecided, wanted / np.maximum(undecided.sum(axis=0), 1))
        too_many = below.sum(axis=0) > wanted
        taken = np.where(too_many, 0.0, below)
        chosen += taken
        wanted -= taken.sum(axis=0)
        undecided = np.where(too_many, below, undecided - below)
        rounds += 1
    return chosen
