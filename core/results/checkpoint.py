"""The state at the end of one run, from which another takes each replicate on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.typing import Floats

if TYPE_CHECKING:
    from .run import Run


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Where a resumed run begins.

    `counts` has the shape (species, replicate). `flows` and `outputs` have each name's total so far, by replicate.
    `done` names the interventions that the earlier run already made at this very `time`.

    `earlier` is the run that ended here. Agents need it, since counts do not say who is who. It is None if only counts
    are needed, so that a chain of runs does not hold on to all of them.
    """

    time: float
    counts: Floats
    flows: Mapping[str, np.ndarray] = field(default_factory=dict)
    outputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    done: tuple[str, ...] = ()
    earlier: Run | None = None
