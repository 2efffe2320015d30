"""The one running total that the sensitivity equations carry along with the counts.

It is a sum of cumulative flows and of the model's outputs, so it grows at the rate

    flow . flux  +  sum over the outputs of exp(-r t) (w . flux + p . x).

An input may change that rate through the fluxes, and also through the weights w and p or the discount rate r.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.lowering.outputs import Tally
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

NUDGE = 1e-6  # the change of an input by which a formula in the constants is differentiated


class Accumulator:
    """The total of the reactions' flows with the weights `flow`, and of the outputs in `tallies`.

    `nudged` has the network's values with each of so many `inputs` raised by NUDGE in turn, and then lowered.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        flow: Floats,
        tallies: Sequence[Tally],
        nudged: Mapping[str, Floats],
        inputs: int,
    ) -> None:
        self.flow = flow
        self.has_outputs = bool(tallies)
        self._species = len(network.species)
        self._numbers = _numbers(network, tallies, network.values, 1)[..., 0]
        self._slopes = central_difference(_numbers(network, tallies, nudged, 2 * inputs))

    def weights(self, time: float) -> tuple[Floats, Floats]:
        """Return what the total gains from one person in each species per unit of time, and from each event."""
        weights = np.exp(-self._numbers[:, -1] * time) @ self._numbers[:, :-1]
        return weights[: self._species], self.flow + weights[self._species :]

    def weight_slopes(self, time: float) -> tuple[Floats, Floats]:
        """Return the derivatives of those two, with a column for each input."""
        undiscounted = self._slopes[:, :-1] - time * self._numbers[:, :-1, None] * self._slopes[:, -1:]
        slopes = np.einsum("o,owk->wk", np.exp(-self._numbers[:, -1] * time), undiscounted)
        return slopes[: self._species], slopes[self._species :]

    def size(self, time: float, unknowns: Floats) -> float:
        """Estimate how large the total is, from the counts and then the flows at a time, to judge errors by."""
        per_time, per_event = np.split(np.abs(self._numbers[:, :-1]).sum(axis=0), [self._species])
        return time * per_time @ unknowns[: self._species] + (self.flow + per_event) @ unknowns[self._species :]


def central_difference(nudged: Floats) -> Floats:
    """Turn results for the `nudged` values, along the last axis, into derivatives by each input."""
    raised, lowered = np.split(nudged, 2, axis=-1)
    return (raised - lowered) / (2 * NUDGE)


def _numbers(network: ReactionNetwork, tallies: Sequence[Tally], values: Mapping, cases: int) -> Floats:
    """Return, for each output and each case of the values, its p, then its w, and last its r."""
    species = len(network.species)
    numbers = np.zeros((len(tallies), species + len(network.reactions) + 1, cases))
    for rows, tally in zip(numbers, tallies, strict=True):
        for first, pairs in ((0, tally.per_time), (species, tally.per_event)):
            for index, weight in pairs:
                rows[first + index] += evaluate(weight, name=values)
        rows[-1] = evaluate(tally.discount, name=values)
    return numbers
