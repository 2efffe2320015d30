"""What `extinction` hands to one of its methods, and what the method hands back."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from opioidsim.analysis.estimates import Estimate
from opioidsim.analysis.master_equation.names import names_of
from opioidsim.analysis.master_equation.solver import MasterEquation
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.gillespie.process import Process


@dataclass(frozen=True, kw_only=True)
class Question:
    """When are the compartments with the indices `watch` first all empty, up to the time `until`?

    `absorbing` says whether they then stay empty. The other fields are the checked settings of `extinction`.
    """

    model: AbstractModel
    network: ReactionNetwork
    watch: tuple[int, ...]
    until: float
    absorbing: bool
    replicates: int
    seed: int
    workers: int
    progress: bool | Progress | None

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the watched compartments."""
        return names_of(self.network, self.watch)

    def process(self) -> Process:
        """Prepare the count process for a sampler. The model's outputs play no part."""
        return Process(replace(self.network, tallies=()), np.array([self.until]), self.until)


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a method found. Each field becomes the field of `Extinction` that has its name."""

    survival: pd.DataFrame
    share_at_zero: Estimate | None
    seed: int | None = None
    replicates: int | None = None
    times: Floats | None = None
    master: MasterEquation | None = None
    notes: tuple[str, ...] = ()


def survival_table(times: Floats, estimates: list[Estimate], **columns: np.ndarray) -> pd.DataFrame:
    """Tabulate the probability of having reached zero by each time, its interval, and its complement, `survival`."""
    value, low, high = np.clip(np.array(estimates).T, 0.0, 1.0)
    return pd.DataFrame(
        {"time": times, **columns, "survival": 1 - value, "probability": value, "low": low, "high": high}
    )
