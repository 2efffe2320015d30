"""Tau-leaping, as the textbook gives it. Read `textbook_direct.py` first.

The direct method draws every event, so its cost grows with the population. But over a time tau in which the
propensities a_j hardly change, transition j fires a Poisson number of times, with mean a_j tau. So one leap is

    x(t + tau) = x(t) + sum over j of  v_j Poisson(a_j(x) tau),

where v_j is column j of the stoichiometry. On average this is Euler's method for the ODE, and like that method it has
an error in proportion to tau. The engine "tau" has a second-order leap, and takes exact steps where counts are small.

D. T. Gillespie (2001). Approximate accelerated stochastic simulation of chemically reacting systems.
J. Chem. Phys. 115, 1716-1733.
"""

from dataclasses import dataclass

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.problem import Problem
from opioidsim.core.typing import Floats, Ints
from opioidsim.core.validate import fraction
from opioidsim.core.workload import Workload


@dataclass(frozen=True)
class TextbookTauLeap(Engine):
    """The engine "textbook-tau": Poisson tau-leaping in plain Python, written to be read.

    It refuses a model whose rates change with time or have a threshold, since a leap could pass over either.

    Parameters
    ----------
    accuracy : float, default 0.02
        The largest share of any compartment that is expected to enter or leave it in one leap.

    Raises
    ------
    SettingsError
        If `accuracy` is not between 0 and 1.

    Examples
    --------
    >>> import opioidsim as osim
    >>> osim.simulate("spar", osim.TextbookTauLeap(accuracy=0.01), population=1_000_000, until=1, seed=1)
    <Run of spar by textbook-tau: N = 1,000,000, to t = 1, 1 replicate, seed 1>
    """

    accuracy: float = 0.02

    name = "textbook-tau"
    parallelism = "processes"
    cost_grows_with_population = False

    def replicate(
        self, network: ReactionNetwork, start: Ints, times: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Simulate one path, leap by leap. The arguments are those of `Engine.replicate`."""
        counts, now = start.copy(), 0.0
        firings = np.zeros(len(network.reactions), dtype=np.int64)
        counts_at, firings_at = [], []
        for output_time in times:
            while now < output_time:
                propensities = network.propensities(counts, now)

                # The leap condition: no compartment may turn over by more than `accuracy` of its people.
                turnover = np.abs(network.stoichiometry) @ propensities / np.maximum(counts, 1)
                tau = output_time - now
                if turnover.max() * tau > self.accuracy:
                    tau = self.accuracy / turnover.max()

                # A Poisson number can exceed the people who are there. Such a leap is drawn again, half as long.
                leap = rng.poisson(propensities * tau)
                while (counts + network.stoichiometry @ leap).min() < 0:
                    tau /= 2
                    leap = rng.poisson(propensities * tau)

                counts += network.stoichiometry @ leap
                firings += leap
                now += tau
            counts_at.append(counts.copy())
            firings_at.append(firings.copy())
        return np.array(counts_at), np.array(firings_at)

    def __post_init__(self) -> None:
        fraction("accuracy", self.accuracy)

    def check(self, problem: Problem) -> None:
        """Refuse what a leap could pass over: a change of the rates in time, or a threshold."""
        super().check(problem)
        problem.require_steady_rates(self.name)
        problem.require_smooth_rates(self.name)

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """Estimate the leaps, counting both entries and exits. Each costs as much as three events in Python."""
        leaps = (2 * work.turnover + 1) / self.accuracy
        return leaps * 3 * self.seconds_per_event
