"""Gillespie's direct method, as the textbook gives it. Start here to learn how the count process is simulated.

In the state x, transition j fires with the propensity a_j(x), and the total propensity is a_0 = sum of all a_j. Then

- the time to the next event is exponential, with mean 1 / a_0, and
- that event is transition j with probability a_j / a_0.

Drawing these two again and again gives an exact path of the process. The engine "ssa" samples the same process in
compiled code, and also follows rates that change with time.

D. T. Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. J. Phys. Chem. 81, 2340-2361.
"""

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.problem import Problem
from opioidsim.core.typing import Floats, Ints


class TextbookDirect(Engine):
    """The engine "textbook-ssa": Gillespie's direct method in plain Python, written to be read.

    It takes no options, and refuses a model whose rates change with time.

    Examples
    --------
    >>> import opioidsim as osim
    >>> osim.simulate("spar", osim.TextbookDirect(), population=5_000, until=1, seed=1)
    <Run of spar by textbook-ssa: N = 5,000, to t = 1, 1 replicate, seed 1>
    """

    name = "textbook-ssa"
    parallelism = "processes"

    def replicate(
        self, network: ReactionNetwork, start: Ints, times: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """Simulate one exact path, event by event. The arguments are those of `Engine.replicate`."""
        counts = start.copy()
        firings = np.zeros(len(network.reactions), dtype=np.int64)
        counts_at, firings_at = [], []

        def next_event(now: float) -> tuple[float, int]:
            """Draw when the next event happens, and which transition it is."""
            running_sums = network.propensities(counts, now).cumsum()
            total = running_sums[-1] if len(running_sums) else 0.0
            if total == 0:  # nothing can happen any more
                return np.inf, 0
            waiting_time = rng.exponential(1 / total)
            # A uniform point below the total falls in transition j's stretch with probability a_j / a_0.
            transition = running_sums.searchsorted(rng.random() * total, side="right")
            return now + waiting_time, int(transition)

        event_time, transition = next_event(0.0)
        for output_time in times:
            while event_time <= output_time:
                counts += network.stoichiometry[:, transition]
                firings[transition] += 1
                event_time, transition = next_event(event_time)
            counts_at.append(counts.copy())
            firings_at.append(firings.copy())
        return np.array(counts_at), np.array(firings_at)

    def check(self, problem: Problem) -> None:
        """Refuse rates that change with time, for which the waiting time is not exponential."""
        super().check(problem)
        problem.require_steady_rates(self.name)
