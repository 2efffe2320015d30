"""What an intervention does on the ODE: it moves the expected number of people, all at once.

With shares, reaction j moves share_j * x_j people from its source. With a count c, it moves x_j * min(1, c / X), where
X is the number of people in all the sources. `core/lowering/interventions.py` has the rules that all engines share.
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.lowering.interventions import Jump
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats


class Intervened(NamedTuple):
    """A jump that a path has made, and the number of people who were `present` in each of its sources before it."""

    jump: Jump
    present: Floats

    @property
    def takes_everyone(self) -> bool:
        """Whether the jump has a count, and its sources hold no more people than that."""
        return not self.jump.shares.size and bool(0 < self.jump.count >= self.present.sum())

    @property
    def shares(self) -> Floats:
        """The share of each source that moves."""
        if self.jump.shares.size:
            return self.jump.shares
        if self.takes_everyone:
            return np.ones(len(self.present))
        return np.full(len(self.present), self.jump.count / self.present.sum() if self.jump.count else 0.0)

    @property
    def slopes(self) -> Floats:
        """The derivative of the number that each reaction moves, by the number in each source."""
        slopes = np.diag(self.shares)
        if self.jump.count and not self.takes_everyone:  # the count is fixed, so more from one source is less from all
            slopes -= (self.shares * self.present / self.present.sum())[:, None]
        return slopes


def intervene(network: ReactionNetwork, jump: Jump, y: Floats) -> Intervened:
    """Make a jump, in place, in the unknowns `y`, which are the counts and then the cumulative flows."""
    y[jump.sources] = np.maximum(y[jump.sources], 0.0)
    made = Intervened(jump, y[jump.sources])
    moved = made.shares * made.present
    y[len(network.species) + jump.reactions] += moved
    changes = [
        (amount * people, index)
        for reaction, people in zip(jump.reactions, moved, strict=True)
        for index, amount in network.reactions[reaction].change
    ]
    for change, index in sorted(changes):  # people leave first, so that a share of 1 leaves exactly nobody
        y[index] += change
    return made
