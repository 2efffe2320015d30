"""Anderson's modified next reaction method, which is how a coupled run takes exact steps.

Transition k has an internal time T_k, which grows at the rate of its propensity a_k. It fires when T_k reaches P_k,
the next point of its Poisson path (see `poisson_paths.py`). One step is:

1. Find the wait dt_k = (P_k - T_k) / a_k of each transition, and take the shortest, dt.
2. Add dt to the time, and a_k * dt to every T_k.
3. Fire the transition that had the shortest wait, and move its P_k to the next point.

The paths have the same distribution as those of the direct method. But here a change to one rate leaves the random
numbers of every transition where they were, which keeps two scenarios close. Where rates vary in time, a_k is an upper
bound, and a firing is a candidate that is accepted by thinning (see `stops.py`).

D. F. Anderson (2007). A modified next reaction method for simulating chemical systems with time dependent
propensities and delays. J. Chem. Phys. 127, 214107.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline, kernel
from opioidsim.core.typing import Floats

from .arrays import Mechanism, Replicate
from .direct import checked_total, evaluate_propensities, fire
from .poisson_paths import (
    INTERNAL_TIME,
    LAST_RANK,
    NEXT_POINT,
    PROPENSITY,
    THINNING_DRAW,
    PoissonPaths,
    pass_next_point,
    point_uniform,
)
from .sbml_events import run_sbml_events
from .status import BAD_RATE, FINISHED, PAUSED

_LEAST_GAP = 1e-300  # rounding may take T_k just past P_k, and a propensity of 0 must still give an endless wait


@inline
def advance_internal_times(paths: PoissonPaths, now: float, elapsed: float) -> None:
    """Add a_k * elapsed to each T_k, which brings them up to the time `now`."""
    for k in range(len(paths.keys)):
        paths.clocks[INTERNAL_TIME, k] += paths.clocks[PROPENSITY, k] * elapsed
    paths.updated_at[0] = now


@inline
def _next_to_fire(clocks: Floats) -> tuple[int, float]:
    """Return the transition whose internal time reaches its next point first, and the wait for that."""
    chosen = 0
    shortest = np.inf
    for k in range(clocks.shape[1]):
        gap = max(clocks[NEXT_POINT, k] - clocks[INTERNAL_TIME, k], _LEAST_GAP)
        wait = gap / abs(clocks[PROPENSITY, k])  # abs() turns -0.0 into 0.0
        # This is `if wait < shortest: chosen = k`, without a branch that the processor would often mispredict.
        chosen += (wait < shortest) * (k - chosen)
        shortest = min(wait, shortest)
    return chosen, shortest


@kernel
def next_reaction_steps(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, stop: float, workspace: tuple[PoissonPaths, int]
) -> int:
    """Take candidates before the time `stop`, and return a status. `workspace` has the paths, and the most to take.

    The clocks stay at the last candidate, so a path does not depend on the output times.
    """
    paths, most = workspace
    clocks, clock = paths.clocks, replicate.clock
    advance_internal_times(paths, clock[0], clock[0] - paths.updated_at[0])  # a restart may have moved the clock
    for _ in range(most):
        call(mechanism.upper_bounds, (replicate.counts, coefficients, clock[0], clocks[PROPENSITY]))
        if checked_total(clocks[PROPENSITY]) == np.inf:
            return BAD_RATE
        chosen, wait = _next_to_fire(clocks)
        if not clock[0] + wait < stop:
            return FINISHED
        clock[0] += wait
        advance_internal_times(paths, clock[0], wait)
        pass_next_point(paths, chosen)

        if mechanism.thinned:
            if not evaluate_propensities(mechanism, replicate, coefficients, clock[0]):
                return BAD_RATE
            u = point_uniform(paths, chosen, clocks[LAST_RANK, chosen], THINNING_DRAW)
            if u * clocks[PROPENSITY, chosen] > replicate.propensities[chosen]:
                continue
        fire(mechanism, replicate, chosen, clock[0])
        if len(mechanism.events):
            status = run_sbml_events(mechanism, replicate, coefficients, clock[0])
            if status != FINISHED:
                return status
    return PAUSED
