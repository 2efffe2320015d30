"""Outputs, as the engines see them: running totals of events and of person-time, with discounting.

An output has a weight w_j for each firing of reaction j, a weight p_i for each unit of time that a person spends in
species i, and a discount rate r. Its total at the time T is

    sum over events of w_j * exp(-r * t)  +  integral up to T of (p . x(t)) * exp(-r * t) dt

To add this up on the output grid would make it depend on the grid. But write g(t) = (1 - exp(-r * t)) / r for the
*discounted time* up to t, which is just t if r is 0. Then exp(-r * t) = 1 - r * g(t), and an event at t that changes x
by v_j changes the integral by (p . v_j) * (g(T) - g(t)). So for a run that starts at t0, the total is exactly

    w . flows(T)  +  g(T) * (p . x(T))  -  g(t0) * (p . x(t0))  -  sum over events of c_j * g(t)

with c_j = r * w_j + p . v_j. A stochastic engine has to keep only that last sum, which is one number for each output.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.typing import Floats, Ints


@dataclass(frozen=True)
class Tally:
    """An entry of `[outputs]` in a network.

    `per_event` pairs the index of a reaction with its weight, and `per_time` the index of a species with its weight. An
    index may come twice, and its weights then add up. The weights and the `discount` are formulas in constants.
    """

    name: str
    per_event: tuple[tuple[int, Expr], ...]
    per_time: tuple[tuple[int, Expr], ...]
    discount: Expr
    where: str = ""


class Changes(NamedTuple):
    """A stoichiometry without its zeros. Reaction j adds `amounts[k]` to `species[k]`, for each k of its range.

    That range is from `starts[j]` up to `starts[j + 1]`.
    """

    starts: Ints
    species: Ints
    amounts: Floats

    @property
    def reactions(self) -> Ints:
        """The reaction that each entry belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Weights(NamedTuple):
    """The outputs of a network in numbers, with a row for each. The module's docstring explains the letters."""

    per_event: Floats  # w, by reaction
    per_time: Floats  # p, by species
    discount: Floats  # r
    per_firing: Floats  # c, by reaction

    def totals(self, counts: Floats, flows: Floats, sums: Floats, times: Floats, start: tuple[float, Floats]) -> Floats:
        """Work out the outputs, from the `sums` over events of c_j * g(t) that an engine has kept.

        `counts`, `flows`, `sums` and the result have the shape (name, replicate, time). `start` is the time at which
        the run began and its counts then, before any intervention, with the shape (species, replicate or 1).
        """
        start_time, start_counts = start
        rates = self.discount[:, None, None]
        at_end = discounted_time(rates, times) * np.tensordot(self.per_time, counts, axes=1)
        at_start = discounted_time(rates, start_time) * (self.per_time @ start_counts)[:, :, None]
        return np.tensordot(self.per_event, flows, axes=1) + (at_end - at_start - sums)


def discounted_time(rate: ArrayLike, time: ArrayLike) -> Floats:
    """Work out g(t), the integral of exp(-rate * s) from 0 to `time`."""
    rate, time = np.asarray(rate), np.asarray(time)
    return np.where(rate == 0, time, -np.expm1(-rate * time) / np.where(rate == 0, 1.0, rate))


def weigh(tallies: Sequence[Tally], values: Mapping[str, float], changes: Changes, species: int) -> Weights:
    """Work out the weights for these `values` of the constants, or raise ModelError if one is not valid."""
    reactions = len(changes.starts) - 1
    per_event, per_time = np.zeros((len(tallies), reactions)), np.zeros((len(tallies), species))
    discount, per_firing = np.zeros(len(tallies)), np.zeros((len(tallies), reactions))
    for row, tally in enumerate(tallies):
        for weights, pairs in ((per_event, tally.per_event), (per_time, tally.per_time)):
            for index, weight in pairs:
                weights[row, index] += evaluate(weight, name=values)
        discount[row] = evaluate(tally.discount, name=values)
        if not (np.isfinite(per_event[row]).all() and np.isfinite(per_time[row]).all()):
            raise ModelError(f"{tally.where}: has a weight that is not a finite number. Check its parameters.")
        if not 0 <= discount[row] < np.inf:
            raise ModelError(f"{tally.where}: its discount is {discount[row]:g}. Make it 0 or more, as in 0.03 for 3%.")
        change_in_level = per_time[row, changes.species] * changes.amounts
        per_firing[row] = discount[row] * per_event[row] + np.bincount(changes.reactions, change_in_level, reactions)
    return Weights(per_event, per_time, discount, per_firing)
