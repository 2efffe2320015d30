"""The deterministic engine: the model as an ordinary differential equation."""

import functools
import math
from dataclasses import dataclass, replace

from opioidsim.core.engine import Engine
from opioidsim.core.errors import warn
from opioidsim.core.parallel import Progress
from opioidsim.core.problem import Problem, Sample
from opioidsim.core.results.paths import Paths


@dataclass(frozen=True)
class ODE(Engine):
    """The engine "ode", which solves dx/dt = stoichiometry @ propensities(x, t). `integrate.py` does the work."""

    name = "ode"
    label = "ODE"
    stochastic = False
    runs_interventions = True
    resumes = True
    default_replicates = 1
    default_pairs = 1
    seconds_per_event = 0.0
    max_events = math.inf  # it follows no events, and the solver limits its own steps

    def check(self, problem: Problem) -> None:
        """Accept every problem: the solver finds a bad rate as it goes, and says where."""

    def sample(self, problem: Problem, replicates: range, *, seed: int, workers: int, progress: Progress) -> Sample:
        """Solve the ODE, which gives one path whatever the seed, or one from each replicate of a resumed run."""
        from .integrate import integrate  # SciPy is slow to import

        if problem.checkpoint is None:
            return Sample(integrate(problem.network, problem.times))
        warn_once = functools.cache(warn)
        parts = []
        for replicate in replicates:
            network = replace(problem.network, initial=problem.start_of(replicate))
            parts.append(integrate(network, problem.times, warn=warn_once, start=problem.start_time))
            progress(len(parts) / len(replicates))
        return Sample(Paths.joined(parts))
