"""The bare arrays that an engine returns, before `simulate` names them and makes a `Run`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.typing import Floats

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class Paths:
    """What an engine returns: `counts` and cumulative `flows`, each with the shape (name, replicate, time).

    The first axis of `flows` is empty if the engine does not report them. `whole` is False if a stochastic engine,
    such as one for the Langevin equation, moves fractions of a person. `outputs` has the same shape, with a row for
    each of the network's `tallies`, or is None if the engine does not report them. Flows and outputs count from the
    start of this run, even if it resumes another.
    """

    counts: Floats
    flows: Floats
    whole: bool = True
    outputs: Floats | None = None

    @classmethod
    def empty(cls, species: int, reactions: int, replicates: int, times: int) -> Paths:
        """Make paths of zeros, for an engine to fill in."""
        return cls(np.zeros((species, replicates, times)), np.zeros((reactions, replicates, times)))

    @classmethod
    def joined(cls, parts: Sequence[Paths]) -> Paths:
        """Put the replicates of several parts one after another."""
        counts = np.concatenate([part.counts for part in parts], axis=1)
        flows = np.concatenate([part.flows for part in parts], axis=1)
        reported = [part.outputs for part in parts if part.outputs is not None]
        outputs = np.concatenate(reported, axis=1) if reported else None
        return cls(counts, flows, whole=all(part.whole for part in parts), outputs=outputs)
