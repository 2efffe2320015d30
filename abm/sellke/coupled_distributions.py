"""Draw one trait or stay from 64 random bits, as a coupled run needs.

A plain run draws these with NumPy (see `../distributions.py`), whose samplers use a varying number of draws. In a
coupled run each value must cost exactly one step of the person's random stream, so that the stream stays aligned
between scenarios. That step gives the `seed` of as many uniform draws as the value takes. This code is compiled only
for a run that needs it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from opioidsim.abm.distributions import choice_with_unit_mean
from opioidsim.core.compile.cache import load_kernel
from opioidsim.core.compile.numba_tools import FLOATS, inline, kernel
from opioidsim.core.model.schema_agents import Stay, Trait
from opioidsim.core.typing import Floats

from .rng import GOLDEN_GAMMA, scramble

_UNIFORM, _NORMAL, _LOGNORMAL, _GAMMA, _WEIBULL, _BETA, _CHOICE = range(7)
_EXPORT = """\
@exported(SIGNATURE)
def draw(distribution, seed, out):
    out[0] = draw_value(distribution, seed)
    return 0
"""


def _encode(spec: Stay | Trait) -> list[float]:
    """Write a distribution as its kind, followed by its two parameters.

    A choice has more: each value is followed by the cumulative probability up to it.
    """
    given = spec.model_dump(exclude_none=True)
    mean = given.get("mean", 1.0)
    shape = spec.shape or 1.0
    sigma = spec.sigma or 0.0
    match spec.distribution:
        case "fixed" | "constant":
            return [_UNIFORM, given.get("value", 1.0), 0.0]
        case "uniform":
            return [_UNIFORM, given["low"], given["high"] - given["low"]]
        case "normal":
            return [_NORMAL, mean, given["sd"]]
        case "lognormal":
            return [_LOGNORMAL, mean * math.exp(-(sigma**2) / 2), sigma]
        case "weibull":
            return [_WEIBULL, mean / math.gamma(1 + 1 / shape), shape]
        case "beta":
            return [_BETA, given["a"], given["b"]]
        case "bernoulli":
            return [_CHOICE, 1.0, given["p"], 0.0, 1.0]
        case "choice":
            values, weights = given["values"], given.get("weights", [1.0] * len(given["values"]))
            if isinstance(spec, Stay):
                values, weights = choice_with_unit_mean(spec)
            cumulative = np.cumsum(weights)
            return [_CHOICE, *np.column_stack([values, cumulative / cumulative[-1]]).flat]
    return [_GAMMA, mean / shape, shape]  # the exponential is a gamma of shape 1


def distribution_table(specs: Sequence[Stay | Trait]) -> Floats:
    """Return a row for each distribution, padded with zeros, which `draw_value` can read."""
    rows = [_encode(spec) for spec in specs]
    table = np.zeros((len(rows), max(map(len, rows), default=0)))
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return table


@inline
def _uniform(seed: Any, draw: int) -> float:
    """Uniform draw number `draw` of a seed, in (0, 1]."""
    return (np.int64(scramble(seed + GOLDEN_GAMMA * np.uint64(draw)) >> np.uint64(11)) + 1) * 2.0**-53


@inline
def _normal(seed: Any, draw: int) -> float:
    """A standard normal variate, by the Box-Muller transform of draws `draw` and `draw + 1`."""
    return math.sqrt(-2 * math.log(_uniform(seed, draw))) * math.cos(math.pi * _uniform(seed, draw + 1))


@kernel
def _log_gamma_variate(seed: Any, shape: float) -> float:
    """The logarithm of a gamma variate, by the rejection method of Marsaglia and Tsang (2000).

    The method needs a shape of 1 or more. So it is run for `shape + 1`, and the result is multiplied by a uniform
    draw to the power 1 / shape. For a tiny shape that product would underflow, which its logarithm does not.
    """
    centre = shape + 2 / 3
    draw = 1
    while True:
        x = _normal(seed, draw)
        cube = (1 + x / math.sqrt(9 * centre)) ** 3
        if cube > 0 and math.log(_uniform(seed, draw + 2)) < x * x / 2 + centre * (1 - cube + math.log(cube)):
            return math.log(centre * cube) + math.log(_uniform(seed, 0)) / shape
        draw += 3


@kernel
def draw_value(distribution: Floats, seed: Any) -> float:
    """Draw from a row of `distribution_table`."""
    kind, first, second = distribution[0], distribution[1], distribution[2]
    if kind == _UNIFORM:
        return first + second * _uniform(seed, 0)
    if kind == _NORMAL:
        return first + second * _normal(seed, 0)
    if kind == _LOGNORMAL:
        return first * math.exp(second * _normal(seed, 0))
    if kind == _GAMMA:
        return first * math.exp(_log_gamma_variate(seed, second))
    if kind == _WEIBULL:
        return first * (-math.log(_uniform(seed, 0))) ** (1 / second)
    if kind == _BETA:  # X / (X + Y), for two independent gamma variates
        return 1 / (1 + math.exp(_log_gamma_variate(scramble(~seed), second) - _log_gamma_variate(seed, first)))
    position = 1
    while distribution[position + 1] < _uniform(seed, 0):
        position += 2
    return distribution[position]


def compile_draw_value() -> int:
    """Compile `draw_value`, and return its address."""
    signature = types.int64(FLOATS, types.uint64, FLOATS)
    return int(load_kernel(_EXPORT, SIGNATURE=signature, draw_value=draw_value).draw.address)
