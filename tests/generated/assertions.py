"""The comparisons that the checks make. A statistical one has the error rate `level`."""

import math

import numpy as np
from scipy import stats


class NotApplicableError(Exception):
    pass


def assert_close(found, true, tolerance, what):
    found, true = np.asarray(found, float), np.asarray(true, float)
    excess = np.nan_to_num(np.abs(found - true) / tolerance, nan=np.inf)
    worst = np.unravel_index(np.argmax(excess), excess.shape)
    assert excess[worst] <= 1, f"{what}{list(map(int, worst))} is {found[worst]:.10g}, not {true[worst]:.10g}"


def assert_share(happened, chance, error, level, what):
    """How often something happened, against its chance, which is known to within `error`."""
    count, runs = happened.sum(), len(happened)
    low, high = max(chance - error, 0.0), min(chance + error, 1.0)
    tail = min(stats.binom.cdf(count, runs, low), stats.binom.sf(count - 1, runs, high))
    assert tail > level / 2, f"{what} in {count} of {runs} runs, against a chance of {chance:.5g}"


def assert_mean(found, mean, error, level, what):
    """By Bernstein's bound, which also holds for rare events."""
    z, runs = stats.norm.isf(level / 2), len(found)
    bound = z * math.sqrt(max(found.var(), abs(mean)) / runs) + z**2 * (np.abs(found).max() + 1) / (3 * runs)
    assert_close([found.mean()], [mean], bound + error * (1 + abs(mean)), what)
