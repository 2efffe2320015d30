"""Choose what a comparison judges: every compartment's total, and as many parts and outputs as its runs can settle.

The runs are sized for the totals. One group's part has fewer people, and so more noise, and an output may count rare
events. To hold those to the same tolerance could take a thousand times the work. So each is given the least multiple of
the tolerance, its *slack*, at which the same runs settle it. One that would need too much is not judged.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from opioidsim.core.lowering.parts import by_whole, part_name, split_name
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

MOST_SLACK, MOST_PARTS = 5.0, 24
_EXTRA_SLACK = 1.5  # for there being many parts, of which one is likelier to stray by chance
_BIAS_FOR_FREE = 0.8  # times the variance: runs that are large enough for the one are so for this much of the other


@dataclass(frozen=True, eq=False)
class Quantities:
    """Some sums of a network's species, followed by some of its outputs. The first `totals` are whole compartments.

    `sums` has a row of weights for each sum, and `outputs` the index of each output. `steps` is how far one event can
    move each quantity, and `slack` is its multiple of the tolerance.
    """

    names: tuple[str, ...]
    totals: int
    sums: sparse.csr_array
    outputs: tuple[int, ...]
    steps: Floats
    slack: Floats

    @classmethod
    def of(cls, network: ReactionNetwork, *, outputs: bool) -> "Quantities":
        """List every candidate. A part is one group of one kind, such as "A[young]", over all other kinds."""
        position = {name: index for index, name in enumerate(network.species)}
        members = by_whole(position) if network.strata > 1 else {name: [name] for name in position}
        totals = len(members)
        if network.strata > 1:
            for name in position:
                whole, groups = split_name(name)
                for group in groups:
                    members.setdefault(part_name(whole, [group]), []).append(name)
        columns = [position[part] for parts in members.values() for part in parts]
        starts = np.cumsum([0, *map(len, members.values())])
        sums = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(members), len(position)))
        tallies = range(len(network.tallies) if outputs else 0)
        names = (*members, *(f"output_{network.tallies[k].name}" for k in tallies))
        steps = [np.abs(network.weights.per_event[k]).max(initial=0.0) for k in tallies]
        return cls(names, totals, sums, tuple(tallies), np.append(np.ones(len(members)), steps), np.ones(len(names)))

    @property
    def counts(self) -> int:
        """The number of quantities that are sums of species."""
        return len(self.names) - len(self.outputs)

    def values(self, counts: Floats, outputs: Floats | None = None) -> Floats:
        """Work out the quantities, from arrays whose first axes are the network's species and its outputs."""
        summed = (self.sums @ counts.reshape(len(counts), -1)).reshape(-1, *counts.shape[1:])
        return summed if outputs is None or not self.outputs else np.concatenate([summed, outputs[list(self.outputs)]])

    def variances(self, covariance: Floats) -> Floats:
        """Work out the variance of each sum, from the covariance of the species."""
        return np.asarray(self.sums.multiply(self.sums @ covariance).sum(axis=1))

    def within_reach(self, variance: Floats, bias: Floats) -> tuple["Quantities", np.ndarray, float]:
        """Keep those that runs sized for the totals can settle, given each one's relative variance and bias.

        Return them, their indices among the candidates, and the variance for which to size the runs.
        """
        totals, counts = self.totals, self.counts
        sized_for = variance[:totals].max()
        moving_parts = variance[totals:counts][variance[totals:counts] > 1e-9]
        if moving_parts.size:  # the totals may stand still while people change group
            sized_for = max(sized_for, moving_parts.min())
        bias_allowed = max(bias[:totals].max(), _BIAS_FOR_FREE * sized_for, 1e-9)
        needed = np.maximum(_EXTRA_SLACK * np.sqrt(variance.clip(0) / max(sized_for, 1e-9)), bias / bias_allowed)
        slack = np.maximum(np.ceil(2 * needed) / 2, 1.0)
        slack[:totals] = 1.0
        # A part that never moves is no test of an engine, so those come last.
        easiest_parts = totals + np.lexsort((slack[totals:counts], variance[totals:counts] <= 1e-9))[:MOST_PARTS]
        kept = np.concatenate([np.arange(totals), np.sort(easiest_parts), np.arange(counts, len(slack))])
        kept = kept[slack[kept] <= MOST_SLACK]
        chosen = dataclasses.replace(
            self,
            names=tuple(self.names[k] for k in kept),
            sums=self.sums[kept[kept < counts]],
            outputs=tuple(self.outputs[k - counts] for k in kept[kept >= counts]),
            steps=self.steps[kept],
            slack=slack[kept],
        )
        return chosen, kept, float(sized_for)

    def note(self, candidates: int) -> str:
        """Say what is judged beside the totals, if the model has anything else."""
        others = candidates - self.totals
        if not others:
            return ""
        judged = len(self.names) - self.totals
        if not judged:
            return "Only the totals are judged, since the groups' parts or the outputs are too noisy for the same runs."
        return (
            f"Beside the totals, {judged} of {others:,} parts and outputs are judged along the path. They are noisier, "
            f"so they get up to {self.slack.max():g} times the tolerance."
        )
