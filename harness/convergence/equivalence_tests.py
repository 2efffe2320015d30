"""The statistics of the harness. Every check is an equivalence test on a confidence interval.

An ordinary significance test asks whether a gap is zero, and so passes whenever there is too little data. An
equivalence test asks whether the gap is small, and has three answers:

    agree          the interval lies inside the tolerance,
    differ         the interval lies outside it, by more than the small size of the population can explain,
    inconclusive   the interval reaches both inside and outside.

There is an interval for a mean (Student's t), for the exponent of the spread (weighted least squares), and for the
distance between two distributions (the Dvoretzky-Kiefer-Wolfowitz inequality).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

AGREE, DIFFER, INCONCLUSIVE = "agree", "differ", "inconclusive"
FEWEST_REPLICATES = 8
CONFIDENCE = 0.95  # that all intervals of a comparison hold at once
SLOPE_TOLERANCE, DISTANCE_TOLERANCE = 0.1, 0.05


@dataclass(frozen=True)
class Gap:
    """One comparison: how far `value` is from `reference`, with an interval, and the gap that is allowed.

    `allowance` is how much of a gap the small size of the population may explain.
    """

    compartment: str
    time: float
    value: float
    reference: float
    gap: float
    low: float
    high: float
    tolerance: float
    allowance: float = 0.0

    @property
    def nearest(self) -> float:
        """The least size of gap in the interval."""
        return max(self.low, -self.high, 0.0)

    @property
    def verdict(self) -> str:
        """The answer of the equivalence test."""
        if -self.tolerance <= self.low and self.high <= self.tolerance:
            return AGREE
        return DIFFER if self.nearest > self.tolerance + self.allowance else INCONCLUSIVE

    @property
    def severity(self) -> tuple[bool, float]:
        """A key by which the worst gap sorts last: the surest difference, or else the furthest reach, in tolerances."""
        differs = self.verdict == DIFFER
        return differs, (self.nearest if differs else max(-self.low, self.high)) / self.tolerance


def overall(verdicts: Iterable[str]) -> str:
    """Combine verdicts. One difference decides, and agreement needs at least one check and no doubt in any."""
    seen = set(verdicts)
    if DIFFER in seen:
        return DIFFER
    return AGREE if seen == {AGREE} else INCONCLUSIVE


def mean_interval(values: Floats, resolution: float, level: float) -> tuple[float, float]:
    """The mean of independent values and the half-width of its t interval, at error rate `level`.

    Values come in steps of `resolution`. A sample may miss a rare step, so the rule of three widens it.
    """
    if len(values) < FEWEST_REPLICATES:
        return float(values.mean()) if len(values) else math.nan, math.inf
    error = stats.t.isf(level / 2, len(values) - 1) * values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), math.hypot(error, resolution * math.log(1 / level) / len(values))


def slope_interval(rungs: Sequence[tuple[int, Floats]], level: float) -> tuple[float, float]:
    """The exponent with which spread falls with N, and its half-width, by weighted least squares.

    Each rung has shares by compartment, replicate and time. Compartments are pooled, each relative to its
    spread at the largest N.
    """
    if len(rungs) < 2 or min(shares.shape[1] for _, shares in rungs) < FEWEST_REPLICATES:
        return math.nan, math.inf
    squares = [((shares - shares.mean(axis=1, keepdims=True)) ** 2).mean(axis=2) for _, shares in rungs]
    top = squares[-1].mean(axis=1)
    moving = top > (1e-6 / rungs[-1][0]) ** 2
    if not moving.any():
        return math.nan, math.inf
    pooled = [(square[moving] / top[moving, None]).mean(axis=0) for square in squares]
    if not all(values.std() > 0 for values in pooled):
        return math.nan, math.inf
    # Regress log(standard deviation) on log(N). Each rung is weighted by the inverse variance of its own estimate.
    x = np.log([population for population, _ in rungs])
    y = np.array([math.log(values.sum() / (len(values) - 1)) / 2 for values in pooled])
    weights = np.array([4 * len(values) * values.mean() ** 2 / values.var(ddof=1) for values in pooled])
    x -= np.average(x, weights=weights)
    information = weights @ x**2
    quantile = stats.t.isf(level / 2, min(map(len, pooled)) - 1)
    return float(weights @ (x * y) / information), float(quantile / math.sqrt(information))


def distance_interval(first: Floats, second: Floats, level: float) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance, and the half-width that the two-sample DKW inequality gives."""
    if min(len(first), len(second)) < FEWEST_REPLICATES:
        return math.nan, math.inf
    values = np.union1d(first, second)
    below = [np.searchsorted(np.sort(sample), values, side="right") / len(sample) for sample in (first, second)]
    half = math.sqrt((1 + math.log(1 / level)) / 2 * (1 / len(first) + 1 / len(second)))
    return float(np.abs(below[0] - below[1]).max()), half


def lost_runs(network: ReactionNetwork, final: Floats, rest: Floats) -> tuple[np.ndarray, list[str]]:
    """The replicates in which a compartment that the ODE keeps has emptied for good, and those compartments.

    `final` is the last state, by species and replicate, and `rest` the equilibrium.
    """
    lost, gone = np.zeros(final.shape[1], dtype=bool), np.zeros(len(final), dtype=bool)
    for pattern in np.unique(final == 0, axis=1).T:
        empty = pattern.copy()
        while empty.any():  # drop whatever can be refilled, until only those that cannot are left
            state = np.where(empty, 0.0, np.maximum(rest * network.population, 1.0))
            possible = [all(state[i] > 0 for i in reaction.needs) for reaction in network.reactions]
            active = (network.rates(0.0, state) > 0) & possible
            refilled = empty & (network.stoichiometry[:, active] > 0).any(axis=1)
            if not refilled.any():
                break
            empty &= ~refilled
        if (empty & (rest > 0)).any():
            lost |= ((final == 0) == pattern[:, None]).all(axis=0)
            gone |= empty & (rest > 0)
    return lost, [key for key, is_gone in zip(network.species, gone, strict=True) if is_gone]
