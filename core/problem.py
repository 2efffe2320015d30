"""What passes between the harness and an engine: the `Problem` that it is given, and the `Sample` that it returns."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .errors import ModelError
from .model.base import AbstractModel
from .model.reaction_network import ReactionNetwork
from .rates.kinetics import Kinetics
from .rates.thresholds import has_switches
from .results.checkpoint import Checkpoint
from .results.paths import Paths
from .typing import Floats

if TYPE_CHECKING:
    from .results.histories import Log


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What an engine is asked to simulate.

    `network` is `model` at one population size. Output is wanted at `times`, and the rates are prepared up to
    `until`, which is never earlier than the last of them. With `quiet`, nobody is warned of rounding at the start.

    With a `checkpoint`, each replicate begins at `start_time` with the counts `start_of(replicate)`, and no output time
    is earlier. The network then lists only the interventions that are still to come, and its `initial` is the mean of
    the replicates' starts, which serves only for estimates.
    """

    model: AbstractModel
    network: ReactionNetwork
    times: Floats
    until: float
    quiet: bool = False
    checkpoint: Checkpoint | None = None

    @property
    def start_time(self) -> float:
        """The time at which the run begins."""
        return 0.0 if self.checkpoint is None else self.checkpoint.time

    def start_of(self, replicate: int) -> Floats:
        """The counts with which one replicate begins. For a stochastic engine they are whole, as `start` is."""
        return self.start if self.checkpoint is None else self.checkpoint.counts[:, replicate]

    @functools.cached_property
    def start(self) -> Floats:
        """The starting counts, rounded to whole people unless the reactions themselves move fractions."""
        if self.network.whole:
            return self.network.whole_initial(quiet=self.quiet)
        return self.network.initial.copy()

    @functools.cached_property
    def kinetics(self) -> Kinetics:
        """The network's rates, with the time up to `until` cut into segments on which they have known bounds."""
        return Kinetics(self.network, self.until)

    def require_steady_rates(self, engine: str) -> None:
        """Refuse the problem, on behalf of a simple engine, if a rate changes with time."""
        if self.network.varies_with_time:
            raise ModelError(
                f"{self.network.source}: has rates that change with time, and the engine {engine} takes them as "
                "constant between its steps. Use ssa, tau or agents, or freeze the rates with model.held(t)."
            )

    def require_smooth_rates(self, engine: str) -> None:
        """Refuse the problem, on behalf of an engine that takes steps, if it could step over a threshold."""
        if has_switches(self.network):
            raise ModelError(
                f"{self.network.source}: has a rate with a threshold or a kink, such as a limit on beds, and the "
                f"engine {engine} could step over it. Use ssa, tau or agents."
            )


@dataclass(frozen=True)
class Sample:
    """What an engine returns for some replicates: their paths, and an event log for each if it keeps histories."""

    paths: Paths
    logs: list[Log] = field(default_factory=list)
