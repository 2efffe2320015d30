"""Adaptive tau-leaping for one replicate, plain or coupled, compiled once for all models.

`leap_size.py` chooses the length tau of each leap. The leap itself is the weak trapezoidal step of Anderson and
Mattingly (2011), whose error in the mean and the variance is of second order. From the counts x, it takes two halves:

1. Transition j fires Poisson(a_j(x) * tau / 2) times, which gives the counts x'.
2. It then fires Poisson((2 a_j(x') - a_j(x)) * tau / 2) times, or not at all if that mean is negative.

Where propensities vary in time, each is replaced by its average over the half in question. A leap that makes a count
negative, or comes too near a threshold, is rejected and tried again at half the length.

A *critical* transition is one that changes a small count, or could reach a threshold. These take no part in the leap.
It ends where the first of them is due, and that one then fires once.

A plain run (`leap_steps`) draws its Poisson numbers from the replicate's random stream. A coupled run
(`coupled_leap_steps`) reads them off the paths of `poisson_paths.py`, so that scenarios share them.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel, spliced
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Floats

from .arrays import NOT_A_COUNT, Mechanism, Replicate
from .direct import (
    change_counts,
    checked_total,
    choose_and_fire,
    evaluate_propensities,
    fill_propensities,
    fire,
)
from .large.bounds import Bounds
from .large.exact_runs import coupled_exact_run, exact_run, is_in_exact_run
from .leap_size import (
    FIRINGS,
    INVALID_RATE,
    IS_CRITICAL,
    LATEST_PROPENSITY,
    NOT_MEASURED,
    SAVED_COUNT,
    START_PROPENSITY,
    TAKE_EXACT_STEPS,
    LeapWorkspace,
    evened_out,
    plan_leap,
)
from .leap_thresholds import went_too_far
from .next_reaction import advance_internal_times
from .outputs import add_half_leap, end_leap
from .poisson_paths import (
    INTERNAL_TIME,
    LAST_POINT,
    NEXT_POINT,
    SAVED_INTERNAL_TIME,
    SAVED_LAST_POINT,
    PoissonPaths,
    pass_next_point,
    pass_points_until,
    rewind,
)
from .rng import draw_uniform, log, poisson
from .sbml_events import run_sbml_events
from .status import BAD_RATE, FINISHED, PAUSED

_LEAPS_PER_CALL = 8  # the relaxation time is measured anew in each call
_GAUSS_NODE = 0.5 - math.sqrt(3) / 6  # two-point Gauss-Legendre quadrature on [0, 1] uses this and 1 minus this
_FIRST_HALF, _SECOND_HALF = range(2)
_REJECTED = -1  # a status that only a single leap returns
_NO_TRANSITION = -1

Workspaces = tuple[LeapWorkspace, Bounds | None, int | None]  # for leaps, and then for `large/exact_runs.py`


# One leap.


@kernel
def _average_propensities(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, start: float, duration: float, out: Floats
) -> bool:
    """Average the propensities over an interval of time, at the present counts. Return whether all were valid."""
    for j in range(len(out)):
        out[j] = 0.0
    for node in (_GAUSS_NODE, 1 - _GAUSS_NODE):
        time = start + node * duration
        if not evaluate_propensities(mechanism, replicate, coefficients, time):
            replicate.clock[0] = time  # for the error message
            return False
        for j in range(len(out)):
            out[j] += replicate.propensities[j] / 2
    return True


@inline
def _evaluate_for_half(
    mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, coefficients: Floats, tau: float, half: int
) -> bool:
    """Evaluate the propensities that one half of a leap needs, and return whether all were valid.

    START_PROPENSITY is the a(x) of step 2, which must be found while the counts are still x. LATEST_PROPENSITY is
    a(x') for the second half. For the first half it is a(x), but is set only if time makes that differ from step 2's.
    """
    at_start, latest = workspace.by_transition[START_PROPENSITY], workspace.by_transition[LATEST_PROPENSITY]
    t, midpoint = replicate.clock[0], replicate.clock[0] + tau / 2
    if mechanism.thinned:
        if half == _SECOND_HALF:
            return _average_propensities(mechanism, replicate, coefficients, midpoint, tau / 2, latest)
        if not _average_propensities(mechanism, replicate, coefficients, midpoint, tau / 2, at_start):
            return False
        return _average_propensities(mechanism, replicate, coefficients, t, tau / 2, latest)
    if half == _FIRST_HALF:
        fill_propensities(mechanism, replicate, coefficients, t, at_start)
        return True  # `plan_leap` has checked these
    fill_propensities(mechanism, replicate, coefficients, t, latest)
    if checked_total(latest) == np.inf:
        replicate.clock[0] = midpoint  # for the error message
        return False
    return True


@inline
def _must_reject(
    mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, coefficients: Floats, time: float
) -> bool:
    """Whether the counts that a leap has reached at `time` are negative, or too near a threshold."""
    negative = False
    for i in range(len(replicate.counts)):
        negative |= replicate.counts[i] < 0 and mechanism.roles[i] != NOT_A_COUNT
    if negative:
        return True
    return went_too_far(replicate, coefficients, time, by_reference(workspace.distances), workspace.accuracy)


def _make_leap(count_firings: Any) -> Any:
    """Build the leap in which transition j fires `count_firings(source, j, mean, is_critical)` times in each half."""

    @inline
    def fire_half(
        mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, source: Any, tau: float, half: int
    ) -> None:
        rows = workspace.by_transition
        in_this_half = rows[LATEST_PROPENSITY]  # each entry of this row is free once it has been read
        for j in range(len(replicate.flows)):
            if half == _SECOND_HALF:
                propensity = 2 * rows[LATEST_PROPENSITY, j] - rows[START_PROPENSITY, j]
            elif mechanism.thinned:
                propensity = rows[LATEST_PROPENSITY, j]
            else:
                propensity = rows[START_PROPENSITY, j]
            firings = count_firings(source, j, propensity * (tau / 2), rows[IS_CRITICAL, j]) if propensity > 0 else 0.0
            rows[FIRINGS, j] = firings if half == _FIRST_HALF else rows[FIRINGS, j] + firings
            in_this_half[j] = firings
            change_counts(mechanism, replicate.counts, j, firings)
        span = (replicate.clock[0] + half * (tau / 2), tau / 2)
        add_half_leap(mechanism.per_firing, mechanism.discounts, replicate.sums, in_this_half, replicate.stream, span)

    @inline
    def leap(
        mechanism: Mechanism,
        replicate: Replicate,
        workspace: LeapWorkspace,
        coefficients: Floats,
        tau: float,
        source: Any,
    ) -> int:
        """Change the counts and flows by one leap, but not the clock. Return FINISHED, _REJECTED or BAD_RATE."""
        counts, saved = replicate.counts, workspace.by_species[SAVED_COUNT]
        for i in range(len(counts)):
            saved[i] = counts[i]
        for half in range(2):
            if not _evaluate_for_half(mechanism, replicate, workspace, coefficients, tau, half):
                return BAD_RATE
            fire_half(mechanism, replicate, workspace, source, tau, half)
            elapsed = tau / 2 if half == _FIRST_HALF else tau
            if _must_reject(mechanism, replicate, workspace, coefficients, replicate.clock[0] + elapsed):
                for i in range(len(counts)):
                    counts[i] = saved[i]
                end_leap(mechanism.per_firing, replicate.sums, accepted=False)
                return _REJECTED
        for j in range(len(replicate.flows)):
            replicate.flows[j] += workspace.by_transition[FIRINGS, j]
        end_leap(mechanism.per_firing, replicate.sums, accepted=True)
        return FINISHED

    return leap


@inline
def _end_of_leap(t: float, tau: float, stop: float) -> float:
    """The time after a leap. The last one must land on the stop exactly, whatever the rounding."""
    return stop if tau >= stop - t else t + tau


@inline
def _run_events_and_pause(mechanism: Mechanism, replicate: Replicate, coefficients: Floats) -> int:
    """Run SBML events after a leap. They may change any count, so the next call must plan from the beginning."""
    status = run_sbml_events(mechanism, replicate, coefficients, replicate.clock[0])
    return PAUSED if status == FINISHED else status


# Plain leaps.


@inline
def _draw_firings(stream: Any, transition: int, mean: float, is_critical: float) -> float:
    return 0.0 if is_critical else poisson(stream, mean)


_plain_leap = _make_leap(_draw_firings)


@inline
def _fire_critical_candidate(
    mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, coefficients: Floats, critical_bound: float
) -> bool:
    """Take one step of the direct method among the critical transitions. Return whether the rates were valid."""
    if not evaluate_propensities(mechanism, replicate, coefficients, replicate.clock[0]):
        return False
    for j in range(len(replicate.propensities)):
        replicate.propensities[j] *= workspace.by_transition[IS_CRITICAL, j]
    choose_and_fire(mechanism, replicate, draw_uniform(replicate.stream) * critical_bound, replicate.clock[0])
    return True


@kernel
def leap_steps(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    workspaces: Workspaces,
) -> int:
    """Take a few leaps, or a run of exact steps, towards the time `stop`, and return a status."""
    workspace, bounds, steps = workspaces
    relaxation_limit = NOT_MEASURED
    for _ in range(_LEAPS_PER_CALL):
        t = replicate.clock[0]
        if t >= stop:
            return FINISHED
        tau, critical_bound = TAKE_EXACT_STEPS, 0.0
        if not is_in_exact_run(bounds):
            tau, critical_bound, relaxation_limit = plan_leap(
                mechanism, replicate, workspace, coefficients, relaxation_limit
            )
        if tau == INVALID_RATE:
            return BAD_RATE
        if tau == TAKE_EXACT_STEPS:
            status = exact_run(mechanism, replicate, coefficients, stop, steps, bounds)
            if status == FINISHED:
                replicate.clock[0] = stop
                draw_uniform(replicate.stream)  # this draw gave a wait past the stop, so it must not be used again
            return status

        critical_wait = -log(1.0 - draw_uniform(replicate.stream)) / critical_bound if critical_bound else np.inf
        tau = min(evened_out(tau, t, stop), critical_wait)
        while True:
            status = _plain_leap(mechanism, replicate, workspace, coefficients, tau, replicate.stream)
            if status != _REJECTED:
                break
            tau /= 2
        if status == BAD_RATE:
            return BAD_RATE
        replicate.clock[0] = _end_of_leap(t, tau, stop)

        is_due = tau == critical_wait
        if is_due and not _fire_critical_candidate(mechanism, replicate, workspace, coefficients, critical_bound):
            return BAD_RATE
        if len(mechanism.events):
            return _run_events_and_pause(mechanism, replicate, coefficients)
    return PAUSED


# Coupled leaps. The terms T_k, P_k and a_k are those of `next_reaction.py`.


@inline
def _read_firings(paths: PoissonPaths, k: int, mean: float, is_critical: float) -> float:
    """Add the mean to T_k, and count the points that it passes. A critical transition passes its points later."""
    paths.clocks[INTERNAL_TIME, k] += mean
    return 0.0 if is_critical else pass_points_until(paths, k, paths.clocks[INTERNAL_TIME, k])


_coupled_leap = _make_leap(_read_firings)


@inline
def _first_critical(
    replicate: Replicate, workspace: LeapWorkspace, paths: PoissonPaths, tau: float
) -> tuple[float, int, float]:
    """Shorten tau to where the first critical transition is due, at the present propensities.

    Return tau, that transition, and a tolerance. Its propensity changes during the leap, so T_k may end a little short
    of P_k. It fires all the same if that is within the tolerance. T_k keeps the shortfall, so no error builds up.
    """
    due = _NO_TRANSITION
    tolerance = 0.0
    for k in range(len(replicate.propensities)):
        gap = max(paths.clocks[NEXT_POINT, k] - paths.clocks[INTERNAL_TIME, k], 0.0)
        if workspace.by_transition[IS_CRITICAL, k] and gap < replicate.propensities[k] * tau:
            tau = gap / replicate.propensities[k]
            due = k
            tolerance = workspace.accuracy * gap
    return tau, due, tolerance


@spliced
def _coupled_leap_with_retries(
    mechanism: Mechanism,
    replicate: Replicate,
    workspace: LeapWorkspace,
    coefficients: Floats,
    tau: float,
    paths: PoissonPaths,
) -> tuple[int, float]:
    """Leap, and after each rejection rewind the paths and halve tau. Return the status and the tau that was used."""
    clocks = paths.clocks
    for k in range(len(paths.keys)):
        clocks[SAVED_INTERNAL_TIME, k] = clocks[INTERNAL_TIME, k]
        clocks[SAVED_LAST_POINT, k] = clocks[LAST_POINT, k]
    while True:
        status = _coupled_leap(mechanism, replicate, workspace, coefficients, tau, paths)
        if status != _REJECTED:
            return status, tau
        tau /= 2
        for k in range(len(paths.keys)):
            clocks[INTERNAL_TIME, k] = clocks[SAVED_INTERNAL_TIME, k]
            rewind(paths, k, clocks[SAVED_LAST_POINT, k])


@inline
def _fire_while_due(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, paths: PoissonPaths, k: int, tolerance: float
) -> bool:
    """Fire a critical transition once for each point that T_k has reached. Return whether the rates were valid."""
    while paths.clocks[INTERNAL_TIME, k] + tolerance >= paths.clocks[NEXT_POINT, k]:
        tolerance = 0.0
        if not evaluate_propensities(mechanism, replicate, coefficients, replicate.clock[0]):
            return False
        if replicate.propensities[k] > 0:  # an earlier firing may have taken the last person
            fire(mechanism, replicate, k, replicate.clock[0])
        pass_next_point(paths, k)
    return True


@kernel
def coupled_leap_steps(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    stop: float,
    paths_and_workspace: tuple[PoissonPaths, Workspaces],
) -> int:
    """Do what `leap_steps` does, with every random number read off the Poisson paths."""
    paths, (workspace, bounds, steps) = paths_and_workspace
    clock = replicate.clock
    advance_internal_times(paths, clock[0], clock[0] - paths.updated_at[0])  # exact steps may have left them behind
    relaxation_limit = NOT_MEASURED
    for _ in range(_LEAPS_PER_CALL):
        t = clock[0]
        if t >= stop:
            return FINISHED
        tau = TAKE_EXACT_STEPS
        if not is_in_exact_run(bounds):
            tau, _, relaxation_limit = plan_leap(mechanism, replicate, workspace, coefficients, relaxation_limit)
        if tau == INVALID_RATE:
            return BAD_RATE
        if tau == TAKE_EXACT_STEPS:
            status = coupled_exact_run(mechanism, replicate, coefficients, stop, paths, steps, bounds)
            clock[0] = stop if status == FINISHED else clock[0]
            return status

        if mechanism.thinned:  # `plan_leap` left the upper bounds here
            fill_propensities(mechanism, replicate, coefficients, t, replicate.propensities)
        tau, due, tolerance = _first_critical(replicate, workspace, paths, evened_out(tau, t, stop))
        status, tau = _coupled_leap_with_retries(mechanism, replicate, workspace, coefficients, tau, paths)
        if status == BAD_RATE:
            return BAD_RATE
        paths.updated_at[0] = clock[0] = _end_of_leap(t, tau, stop)

        for k in range(len(paths.keys)):
            if workspace.by_transition[IS_CRITICAL, k]:
                valid = _fire_while_due(mechanism, replicate, coefficients, paths, k, tolerance if k == due else 0.0)
                if not valid:
                    return BAD_RATE
        if len(mechanism.events):
            return _run_events_and_pause(mechanism, replicate, coefficients)
    return PAUSED
