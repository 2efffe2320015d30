"""The next reaction method for large models, which is how their coupled runs take exact steps.

As in `../next_reaction.py`, transition k fires when its internal time T_k reaches P_k, the next point of its Poisson
path. Here a step does not visit every transition. Each has the real time at which it is due, and that changes only when
it fires or its propensity changes (Gibson and Bruck, 2000). A binary tree, in which each entry is the earlier of the
two below it, gives the first of those times.

Most propensities are kept exact. But one that reads a widely shared node, such as a total of all towns, would then
change at nearly every event. Its T_k grows at the rate of an upper bound instead, and its firings are thinned.

M. A. Gibson and J. Bruck (2000). Efficient exact stochastic simulation of chemical systems with many species and many
channels. J. Phys. Chem. A 104, 1876-1889.
"""

from typing import Any

import numpy as np

from opioidsim.core.compile.intrinsics import branchless_select
from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Floats

from ..arrays import Mechanism, Replicate
from ..direct import fire
from ..poisson_paths import (
    INTERNAL_TIME,
    LAST_RANK,
    NEXT_POINT,
    PROPENSITY,
    THINNING_DRAW,
    PoissonPaths,
    pass_next_point,
    point_uniform,
)
from ..sbml_events import run_sbml_events
from ..status import BAD_RATE, FINISHED, PAUSED
from .bounds import ACCEPTED, INVALID, Bounds, catch_up, follow_event, renew_next, thin

_LEAST_GAP = 1e-300  # rounding may take T_k just past P_k, and a propensity of 0 must still give an endless wait
_U = np.uint64


@inline
def _advance_internal_time(paths: PoissonPaths, transition: Any, k: int, now: float) -> None:
    paths.clocks[INTERNAL_TIME, k] += paths.clocks[PROPENSITY, k] * (now - transition.updated_at)
    transition.updated_at = now


@kernel
def _reschedule(paths: PoissonPaths, bounds: Bounds, k: int, now: float) -> None:
    """Work out when transition k is due, at its present upper bound, and put that time in the tree."""
    clocks, tree, transition = paths.clocks, bounds.tree, bounds.transitions[k]
    _advance_internal_time(paths, transition, k, now)
    clocks[PROPENSITY, k] = transition.upper + 0.0  # the addition turns -0.0 into 0.0
    gap = clocks[NEXT_POINT, k] - clocks[INTERNAL_TIME, k]
    earliest = now + (gap if gap > _LEAST_GAP else _LEAST_GAP) / clocks[PROPENSITY, k]
    entry = _U(len(tree) // 2 + k)
    while entry > _U(1):
        tree[entry] = earliest
        other = tree[entry ^ _U(1)]
        earliest = branchless_select(other < earliest, other, earliest)
        entry >>= _U(1)
    tree[1] = earliest


@inline
def _first_due(tree: Floats) -> int:
    entry, first_leaf = _U(1), _U(len(tree) // 2)
    while entry < first_leaf:
        entry += entry + _U(tree[entry + entry + _U(1)] < tree[entry + entry])
    return int(np.int64(entry - first_leaf))


@kernel
def scheduled_steps(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    workspace: tuple[PoissonPaths, Bounds],
) -> int:
    """Take candidates before the time `stop`, and return a status."""
    paths, bounds = workspace
    tables, clock, tally = by_reference(replicate.tables), replicate.clock, bounds.tally[0]
    catch_up(tables, bounds, replicate, coefficients)
    while True:
        k = renew_next(tables, bounds, replicate, coefficients)
        if k == INVALID:
            return BAD_RATE
        if k >= 0:
            _reschedule(paths, bounds, k, clock[0])
            continue
        if not bounds.tree[1] < stop:
            return FINISHED
        if tally.candidates == bounds.most_candidates:
            tally.candidates = 0
            return PAUSED
        tally.candidates += 1
        clock[0], k = bounds.tree[1], _first_due(bounds.tree)
        pass_next_point(paths, k)
        _reschedule(paths, bounds, k, clock[0])

        transition = bounds.transitions[k]
        height = (1 - point_uniform(paths, k, paths.clocks[LAST_RANK, k], THINNING_DRAW)) * transition.upper
        verdict = thin(tables, bounds, replicate, coefficients, transition, height)
        if verdict == INVALID:
            return BAD_RATE
        if verdict == ACCEPTED:
            fire(mechanism, replicate, k, clock[0])
            follow_event(tables, bounds, replicate, coefficients, transition)
            if len(mechanism.events):
                status = run_sbml_events(mechanism, replicate, coefficients, clock[0])
                if status != FINISHED:
                    return status
                catch_up(tables, bounds, replicate, coefficients)


@inline
def scheduled_steps_between_leaps(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    workspace: tuple[PoissonPaths, Bounds],
) -> int:
    """Do the same for tau-leaping, which has all internal times up to date before and after."""
    paths, bounds = workspace
    for k in range(len(bounds.transitions)):
        bounds.transitions[k].updated_at = replicate.clock[0]
    status = scheduled_steps(mechanism, replicate, coefficients, stop, workspace)
    for k in range(len(bounds.transitions)):
        _advance_internal_time(paths, bounds.transitions[k], k, replicate.clock[0])
    paths.updated_at[0] = replicate.clock[0]
    return status
