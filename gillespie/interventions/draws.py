"""Exact binomial and multivariate hypergeometric variates, whose cost does not grow with the number of people.

The random numbers come from a *key*: draw number n is a hash of the key and of n. A variate rises with its first draw,
so two scenarios that share a key get close variates even if their counts or their shares differ.

W. Hörmann (1993). The generation of binomial random variates. J. Stat. Comput. Simul. 46, 101-110.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.typing import Floats
from opioidsim.gillespie.rng import keyed_bits, keyed_uniform, log_poisson_probability

from .table import LARGEST_INVERTED_MEAN

# The rows of the working array of `hypergeometric`. The first holds its result.
CHOSEN, UNDECIDED, _BELOW = range(3)


@inline
def _binomial_by_inversion(u: float, n: float, p: float) -> float:
    """Subtract the probabilities of 0, 1, 2, ... from a uniform draw until it is used up."""
    odds = p / (1 - p)
    k = 0.0
    probability = math.exp(n * math.log1p(-p))
    while u > probability and probability > 0 and k < n:
        u -= probability
        k += 1
        probability *= odds * (n - k + 1) / k
    return k


@inline
def _log_binomial_weight(k: float, n: float, p: float) -> float:
    """The log of the probability of k, plus a constant. A binomial is one of two Poisson variates, given their sum."""
    return log_poisson_probability(k, n * p) + log_poisson_probability(n - k, n * (1 - p))


@inline
def _binomial_by_rejection(key: Any, n: float, p: float, direction: float) -> float:
    """Use Hörmann's transformed rejection, BTRS. The constants and the letters are the paper's."""
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    draw = 0
    while True:
        u = direction * (keyed_uniform(key, draw) - 0.5)
        v = keyed_uniform(key, draw + 1)
        draw += 2
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:  # most draws are accepted here, with no logarithm
            return k
        height = math.log(v * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b))
        if height <= _log_binomial_weight(k, n, p) - _log_binomial_weight(np.floor((n + 1) * p), n, p):
            return k


@kernel
def binomial(key: Any, n: float, share: float) -> float:
    """How many of n people move, if each does with the chance `share`."""
    # Both methods need a chance of a half or less. Above that, count those who stay, from the mirrored draw.
    mirrored = share > 0.5
    p = 1 - share if mirrored else share
    if n * p <= LARGEST_INVERTED_MEAN:
        u = keyed_uniform(key, 0)
        k = _binomial_by_inversion(1 - u if mirrored else u, n, p)
    else:
        k = _binomial_by_rejection(key, n, p, -1.0 if mirrored else 1.0)
    return n - k if mirrored else k


@kernel
def hypergeometric(seed_bits: Any, name_keys: Any, wanted: float, rows: Floats) -> None:
    """Choose `wanted` people without replacement, or all if there are fewer, from compartments with these keys.

    Row UNDECIDED comes in with the people in each compartment, and row CHOSEN goes out with those who were chosen.

    Imagine that everyone holds a uniform number, and that the lowest numbers are chosen. Guess the cut-off, and draw
    the binomial number of people below it in each compartment. If they are too many, the choice is among them alone.
    If not, all of them are chosen, and the rest come from those above. Each round leaves about the square root of the
    last round's error, so a handful of rounds serve any population.
    """
    compartments = len(name_keys)
    undecided = 0.0
    for i in range(compartments):
        rows[CHOSEN, i] = 0.0
        undecided += rows[UNDECIDED, i]
    rounds = 0
    while wanted > 0 and undecided > 0:
        cut_off = min(wanted / undecided, 1.0)
        below = 0.0
        for i in range(compartments):
            rows[_BELOW, i] = binomial(keyed_bits(seed_bits ^ name_keys[i], rounds), rows[UNDECIDED, i], cut_off)
            below += rows[_BELOW, i]
        if below > wanted:
            for i in range(compartments):
                rows[UNDECIDED, i] = rows[_BELOW, i]
            undecided = below
        else:
            for i in range(compartments):
                rows[CHOSEN, i] += rows[_BELOW, i]
                rows[UNDECIDED, i] -= rows[_BELOW, i]
            undecided -= below
            wanted -= below
        rounds += 1
