"""Random numbers for compiled kernels: the generator xoshiro256++, a logarithm, and Poisson variates.

NumPy's generators cannot be stepped in vector instructions, so the kernels use Blackman and Vigna's (2021). Its state
is four 64-bit integers, and its next output is a function of them alone. So a kernel can look at a draw, and leave it
in the stream for later. An `RngState` is a tuple, which stays in the processor's registers. A `stream` is an array
that holds such a state between calls.

A draw that must be found again without a stream, as in a coupled run, is *keyed*: it is a hash of a key and a number.

The logarithm is written out here because a loop that calls the C library's cannot be vectorised.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.compile.intrinsics import as_bits, as_float, fma
from opioidsim.core.compile.numba_tools import inline, kernel

from .stops import DRAWS_PER_CANDIDATE

RngState = tuple[Any, Any, Any, Any]
_U = np.uint64  # Numba turns a mix of signed and unsigned integers into a float, so constants must be unsigned too

# The bit patterns of the floats 1, sqrt(1/2) and 2**52, and the mask for the fraction of a float.
_ONE_BITS = _U(0x3FF0000000000000)
_ROOT_HALF_BITS = _U(0x3FE6A09E667F3BCD)
_TWO_52_BITS = _U(0x4330000000000000)
_FRACTION_MASK = _U(2**52 - 1)
_EXPONENT_BIAS = 1023
_LN_2 = math.log(2)

# Chebyshev fit of (2 atanh(s) / s - 2) / z, with z = s * s, for |s| up to 0.1716.
_SERIES = (
    0.666666666666667,
    0.39999999999899505,
    0.28571428625975487,
    0.2222221113479508,
    0.18182889125261723,
    0.15331721600556042,
    0.14616449685043406,
)

_GOLDEN_GAMMA = _U(0x9E3779B97F4A7C15)  # the increment of SplitMix64

_SMALL_MEAN = 10  # Hörmann's method for Poisson variates holds from this mean up
_STIRLING_FROM = 16  # from here up, four terms of Stirling's series give log(k!) to full precision


@inline
def _rotate_left(value: Any, bits: Any) -> Any:
    return (value << bits) | (value >> (_U(64) - bits))


@inline
def random_bits(state: RngState) -> Any:
    """The 64 random bits that this state gives."""
    return _rotate_left(state[0] + state[3], _U(23)) + state[0]


@inline
def next_state(state: RngState) -> RngState:
    """The state that follows this one."""
    a, b, c, d = state
    c ^= a
    d ^= b
    return a ^ d, b ^ c, c ^ (b << _U(17)), _rotate_left(d, _U(45))


@inline
def uniform(state: RngState) -> float:
    """The draw in [0, 1) that this state gives. Its top 52 bits become the fraction of a float from 1 to 2."""
    return as_float((random_bits(state) >> _U(12)) | _ONE_BITS) - 1.0


@inline
def log(x: float) -> float:
    """The natural logarithm of a positive, normal float, to within two units in the last place.

    It writes x as 2**exponent * (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). Then log(1 + f) = 2 atanh(s),
    where s = f / (2 + f) is small enough for a short series.
    """
    bits = as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = as_float((bits >> _U(52)) | _TWO_52_BITS) - (2.0**52 + _EXPONENT_BIAS)
    f = as_float((bits & _FRACTION_MASK) + _ROOT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    z = s * s
    z2 = z * z
    c0, c1, c2, c3, c4, c5, c6 = _SERIES
    # The polynomial is evaluated in parts that do not wait for each other (Estrin's scheme).
    low_terms = fma(z2, fma(c3, z, c2), fma(c1, z, c0))
    high_terms = fma(z2, c6, fma(c5, z, c4))
    series = fma(z2 * z2, high_terms, low_terms)
    return fma(exponent, _LN_2, fma(s, fma(z, series, -f), f))


@inline
def exponential(state: RngState) -> float:
    """The exponential draw, with mean 1, that this state gives."""
    return -log(1.0 - uniform(state))


@inline
def load(stream: Any) -> RngState:
    """Read the state of a stream."""
    return stream[0], stream[1], stream[2], stream[3]


@inline
def store(stream: Any, state: RngState) -> None:
    """Set the state of a stream."""
    stream[0], stream[1], stream[2], stream[3] = state


@inline
def draw_uniform(stream: Any) -> float:
    """Take the next draw in [0, 1) out of a stream."""
    state = load(stream)
    store(stream, next_state(state))
    return uniform(state)


@inline
def discard_candidate(stream: Any) -> None:
    """Take out of a stream the draws of the candidate that is pending at a restart. `stops.py` says why."""
    for _ in range(DRAWS_PER_CANDIDATE):
        draw_uniform(stream)


@inline
def keyed_bits(key: Any, draw: int) -> Any:
    """Output number `draw` of the generator SplitMix64 (Steele, Lea and Flood, 2014), started from a key."""
    bits = key + _U(draw) * _GOLDEN_GAMMA
    bits = (bits ^ (bits >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> _U(27))) * _U(0x94D049BB133111EB)
    return bits ^ (bits >> _U(31))


@inline
def keyed_uniform(key: Any, draw: int) -> float:
    """Draw number `draw` of a key, in (0, 1]."""
    return (np.int64(keyed_bits(key, draw) >> _U(11)) + 1) * 2.0**-53


@kernel
def log_poisson_probability(k: float, mean: float) -> float:
    """The log of the Poisson probability of k, arranged to be free of cancellation even at a mean of 1e12."""
    if k < _STIRLING_FROM:
        return k * math.log(mean) - mean - math.lgamma(k + 1)
    r = 1 / (k * k)
    stirling = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / k
    return k * math.log1p((mean - k) / k) + (k - mean) - 0.5 * log(2 * math.pi * k) - stirling


@inline
def _poisson_by_inversion(stream: Any, mean: float) -> float:
    """Subtract the probabilities of 0, 1, 2, ... from a uniform draw until it is used up."""
    u = draw_uniform(stream)
    if u < 1 - mean:  # then u < exp(-mean) as well, and the usual case needs no exponential
        return 0.0
    u *= math.exp(mean)  # so that the probability of k becomes mean**k / k!
    k = 0.0
    term = 1.0
    while u >= term and term > 0:
        u -= term
        k += 1
        term *= mean / k
    return k


@inline
def _poisson_by_rejection(stream: Any, mean: float) -> float:
    """Use Hörmann's (1993) transformed rejection, PTRS. The constants and the letters are the paper's."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        u = draw_uniform(stream) - 0.5
        v = 1.0 - draw_uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and (0.9277 - v) * (b - 2) >= 3.6224:  # most draws are accepted here, with no logarithm
            return k
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        if log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= log_poisson_probability(k, mean):
            return k


@inline
def poisson(stream: Any, mean: float) -> float:
    """Take an exact Poisson variate out of a stream."""
    if mean < _SMALL_MEAN:
        return _poisson_by_inversion(stream, mean)
    return _poisson_by_rejection(stream, mean)
