"""Draw people's traits, and the thresholds that shape their stays, with NumPy's samplers.

A stay's distribution always has mean 1, because it gives a threshold for the integrated hazard and not a time. The
rates out of the compartment then set the mean length of the stay, so that it agrees with the ODE, and the distribution
sets only its shape. `sellke/coupled_distributions.py` draws from the same distributions in a coupled run.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.model.schema_agents import Stay, Trait
from opioidsim.core.typing import Floats

_FEW_VALUES = 16


def _chances(choice: Stay | Trait) -> Floats:
    """The chance of each of a choice's values."""
    weights = np.array(choice.weights or [1.0] * len(choice.values or ()), float)
    return weights / weights.sum()


def _choose(values: Floats, chances: Floats, rng: np.random.Generator, size: int) -> Floats:
    """Draw as `rng.choice` does, without its checks, which take longer than a thousand draws."""
    cumulative, uniforms = chances.cumsum(), rng.random(size)
    cumulative /= cumulative[-1]
    if len(values) <= _FEW_VALUES:  # counting the steps below each draw is then faster than a search
        return values.take((cumulative[:-1, None] <= uniforms).sum(axis=0, dtype=np.uint8))
    return values[cumulative.searchsorted(uniforms, "right")]


def choice_with_unit_mean(choice: Stay | Trait) -> tuple[Floats, Floats]:
    """Return the values of a choice, scaled to a mean of 1, and the chance of each."""
    values, chances = np.array(choice.values, float), _chances(choice)
    return values / (chances @ values), chances


def unit_mean(spec: Stay | Trait, rng: np.random.Generator, size: int, *, length_biased: bool = False) -> Floats:
    """Draw positive values with mean 1. With `length_biased`, the density f(x) is replaced by x f(x).

    Length bias keeps each of these families. It adds 1 to a gamma's shape and sigma^2 to a lognormal's log mean, and
    it multiplies each weight of a choice by its value.
    """
    shape = spec.shape or 1.0
    sigma = spec.sigma or 0.0
    bias = 1.0 if length_biased else 0.0
    match spec.distribution:
        case "fixed":
            return np.ones(size)
        case "choice":
            values, chances = choice_with_unit_mean(spec)
            return _choose(values, chances * values if length_biased else chances, rng, size)
        case "lognormal":
            return rng.lognormal((bias - 0.5) * sigma**2, sigma, size)
        case "weibull":  # a power of an exponential variate, which is a gamma of shape 1
            return rng.standard_gamma(1 + bias / shape, size) ** (1 / shape) / math.gamma(1 + 1 / shape)
    return rng.standard_gamma(shape + bias, size) / shape


def trait_values(trait: Trait, rng: np.random.Generator, size: int) -> Floats:
    """Draw a trait for so many people."""
    given: Any = trait  # the model file's checks see to it that each distribution has the keys that it needs
    match trait.distribution:
        case "constant":
            return np.full(size, given.value, dtype=float)
        case "uniform":
            return rng.uniform(given.low, given.high, size)
        case "normal":
            return rng.normal(given.mean, given.sd, size)
        case "beta":
            return rng.beta(given.a, given.b, size)
        case "bernoulli":
            return (rng.random(size) < given.p).astype(float)
        case "choice":
            return _choose(np.array(given.values, float), _chances(trait), rng, size)
    return (1.0 if trait.mean is None else trait.mean) * unit_mean(trait, rng, size)
