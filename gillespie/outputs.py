"""Keep the running sums from which a model's `[outputs]` are worked out.

`core/lowering/outputs.py` shows that a sampler needs only one number for each output: the sum over events of
c_j * g(t), where c_j is a weight of the transition that fired and g(t) is the discounted time. An exact method adds a
term at each event, so its outputs are exact on any grid.

A leap says only how many firings fell in each of its halves. They are taken as uniformly spread over that half. The sum
of their terms is given its mean and its variance under that law, so the error is of second order, as the leap's is.

Each function takes `per_firing`, which has c_j by transition and output. It is None for a model without outputs, and
Numba then compiles nothing of the function.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.compile.intrinsics import as_bits, as_float, branchless_select, fma
from opioidsim.core.compile.numba_tools import inline
from opioidsim.core.typing import Floats

from .rng import keyed_uniform

# The rows of `Replicate.sums`. A leap may be rejected, so its terms wait in the second until it is accepted.
TOTAL, IN_LEAP = range(2)

_LN_2 = math.log(2)
_ONE_BITS = np.uint64(0x3FF0000000000000)
_LARGEST_EXPONENT = 700.0  # exp(-700) is as good as zero, and is still a normal float
_SERIES = tuple(1 / math.factorial(k + 1) for k in range(12))  # of (exp(y) - 1) / y
_SHORT = 1e-4  # below this product of a discount rate and a duration, a series avoids cancellation


@inline
def discounted_time(rate: float, t: float) -> float:
    """g(t) = (1 - exp(-rate * t)) / rate, or t if the rate is 0, written so that SIMD lanes can compute it.

    It writes exp(-rate * t) as 2**-k * exp(y), with a whole number k and a y that is small enough for a short series.
    """
    exponent = branchless_select(rate * t < _LARGEST_EXPONENT, rate * t, _LARGEST_EXPONENT)
    shifted = fma(exponent, 1 / _LN_2, 2.0**52)  # adding 2**52 rounds to a whole number, which is then in the low bits
    k = shifted - 2.0**52
    y = fma(k, _LN_2, -exponent)
    y2 = y * y
    c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, c10, c11 = _SERIES
    low_terms = fma(y2, fma(c3, y, c2), fma(c1, y, c0))
    middle_terms = fma(y2, fma(c7, y, c6), fma(c5, y, c4))
    high_terms = fma(y2, fma(c11, y, c10), fma(c9, y, c8))
    series = fma(y2 * y2, fma(y2 * y2, high_terms, middle_terms), low_terms)
    power_of_a_half = as_float(_ONE_BITS - (as_bits(shifted) << np.uint64(52)))
    return branchless_select(k == 0, t * series, (1 - power_of_a_half * fma(y, series, 1.0)) * (1 / rate))


@inline
def add_event(per_firing: Floats | None, discounts: Floats, sums: Floats, transition: int, t: float) -> None:
    """Add the terms of one firing at the time t."""
    if per_firing is None:
        return
    for output in range(len(discounts)):
        if per_firing[transition, output] != 0:
            sums[TOTAL, output] += per_firing[transition, output] * discounted_time(discounts[output], t)


@inline
def _mean_discounted_time(rate: float, start: float, duration: float) -> float:
    """The mean of g over an interval of time."""
    if rate * duration < _SHORT:
        from_zero = duration * (0.5 - rate * duration / 6)
    else:
        from_zero = (1 - discounted_time(rate, duration) / duration) / rate
    return discounted_time(rate, start) + math.exp(-rate * start) * from_zero


@inline
def add_half_leap(
    per_firing: Floats | None, discounts: Floats, sums: Floats, firings: Floats, stream: Any, half: tuple[float, float]
) -> None:
    """Add to row IN_LEAP the terms of so many `firings` of each transition, in the `half` with this start and length.

    The scatter about the mean comes from a hash, and takes nothing from the stream. So outputs never change a path.
    """
    if per_firing is None:
        return
    start, span = half
    end = start + span
    key = stream[0] ^ as_bits(end)
    for output in range(len(discounts)):
        rate = discounts[output]
        mean = _mean_discounted_time(rate, start, span)
        spread = discounted_time(rate, end) - discounted_time(rate, start)
        for j in range(len(firings)):
            if per_firing[j, output] != 0 and firings[j] > 0:
                scatter = math.sqrt(firings[j]) * (keyed_uniform(key, j) - 0.5)
                sums[IN_LEAP, output] += per_firing[j, output] * (firings[j] * mean + scatter * spread)


@inline
def end_leap(per_firing: Floats | None, sums: Floats, accepted: bool) -> None:  # noqa: FBT001
    """Keep the terms of a leap that was accepted, or drop those of one that was not."""
    if per_firing is None:
        return
    for output in range(sums.shape[1]):
        if accepted:
            sums[TOTAL, output] += sums[IN_LEAP, output]
        sums[IN_LEAP, output] = 0.0
