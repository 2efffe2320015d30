"""Choose tau, the length of the next leap, and the transitions that must not leap at all.

A transition is *critical* if it changes a count that is small, or is near a threshold. Critical transitions fire one
event at a time. The others give count i a drift and a variance per unit of time,

    mu_i = sum over j of v_ij * a_j        sigma_i^2 = sum over j of v_ij^2 * a_j

where v_ij is the change that one firing of j makes. Three rules then limit tau:

1. Neither the mean nor the standard deviation of a count's change may pass `accuracy` times the count x_i (Cao,
   Gillespie and Petzold, 2006): tau <= accuracy * x_i / |mu_i|, and tau <= (accuracy * x_i)^2 / sigma_i^2.
2. At an equilibrium the drift vanishes, and rule 1 allows leaps so long that the variance would be wrong. So tau is
   also kept to a fraction of the shortest time in which a disturbance relaxes.
3. No leap may pass a threshold: see `leap_thresholds.py`.

If the leap that results would hold only a few events, exact steps are cheaper, and are taken instead.
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Floats

from .arrays import READ_COUNT, Mechanism, Replicate
from .direct import change_counts, checked_total, fill_upper_bounds
from .large.relaxation import fastest_relaxation
from .large.tables import Tables
from .leap_thresholds import Distances, could_reach_switch, limit_from_switches, make_distances, measure_distances
from .process import Process

# The rows of `LeapWorkspace.by_transition`. `tau_leap.py` explains the two rows of propensities.
IS_CRITICAL, START_PROPENSITY, LATEST_PROPENSITY, FIRINGS, _NUDGED_PROPENSITY = range(5)
# The rows of `LeapWorkspace.by_species`. The last two are the vectors of the power iteration.
SAVED_COUNT, _DRIFT, _VARIANCE, _VECTOR, _PRODUCT = range(5)

# What `plan_leap` returns in place of a length, and takes in place of a limit.
TAKE_EXACT_STEPS = 0.0
INVALID_RATE = -1.0
NOT_MEASURED = -1.0

_SMALL_COUNT = 2.0  # a count is small below this many firings, divided by the accuracy
_RELAXATION_STEP = 4.0  # the longest leap, in units of the accuracy times the shortest relaxation time
_CRITICAL_GROWTH = 10  # critical propensities may grow during a leap by this many times the accuracy
_LEAP_COST, _LEAP_COST_PER_TRANSITION = 4.0, 0.5  # what a leap costs, in exact steps
_LARGE_COST_PER_TRANSITION, _COST_PER_OPERATION = (
    1.0,
    0.03,
)  # the same in a large model, with one operation of its tables
_PASSES_PER_LEAP = 6  # over those tables
_COUNT_NUDGE = 1e-6  # the step of a finite difference, as a fraction of the count
_POWER_ITERATIONS = 4
_KEEP_POSITIVE = 1e-3  # so much of the last vector is added to the next, so that no entry becomes zero


class LeapWorkspace(NamedTuple):
    """The accuracy, and the working arrays of one thread."""

    accuracy: float
    break_even: float  # a leap pays only if it holds more events than this
    by_transition: Floats
    by_species: Floats
    jacobian: Floats | None  # entry [i, k] is the derivative of the drift of species k by the count of species i
    distances: Distances | None


def make_leap_workspace(process: Process, accuracy: float) -> LeapWorkspace:
    """Allocate the arrays for one thread. A large model does without the Jacobian: see `large/relaxation.py`."""
    species, transitions = len(process.initial), len(process.order)
    distances = make_distances(process)
    break_even = _LEAP_COST + _LEAP_COST_PER_TRANSITION * transitions
    if process.large:
        nodes, _ = process.graph
        operations = _PASSES_PER_LEAP * sum(len(node.arguments) for node in nodes)
        if distances is not None and distances.tables is not None:
            operations += len(distances.batch_starts) * len(distances.tables.arguments) + len(distances.per_firing)
        break_even = _LARGE_COST_PER_TRANSITION * transitions + _COST_PER_OPERATION * operations
    return LeapWorkspace(
        accuracy=accuracy,
        break_even=break_even,
        by_transition=np.zeros((5, transitions)),
        by_species=np.zeros((5, species)),
        jacobian=None if process.large else np.zeros((species, species)),
        distances=distances,
    )


@inline
def plan_leap(
    mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, coefficients: Floats, relaxation_limit: float
) -> tuple[float, float, float]:
    """Return tau, an upper bound on the total critical propensity during the leap, and the limit of rule 2.

    In place of tau it may return TAKE_EXACT_STEPS or INVALID_RATE. Rule 2 is costly, so the caller passes its limit
    back in for the next few leaps, and then passes NOT_MEASURED.
    """
    accuracy, distances = workspace.accuracy, by_reference(workspace.distances)
    fill_upper_bounds(mechanism, replicate, coefficients, replicate.clock[0], replicate.propensities)
    total = checked_total(replicate.propensities)
    if total == np.inf:
        return INVALID_RATE, 0.0, relaxation_limit

    measure_distances(mechanism, replicate, coefficients, distances)
    critical_total, critical_set_changed = _classify_transitions(mechanism, replicate, workspace)
    critical_bound = critical_total * (1 + _CRITICAL_GROWTH * accuracy)
    tau = _limit_from_counts(mechanism, replicate, workspace)
    is_critical = workspace.by_transition[IS_CRITICAL]
    tau = min(tau, limit_from_switches(mechanism, replicate, coefficients, distances, is_critical, accuracy, total))

    # A leap also ends at the first critical event, which comes after about 1 / critical_bound.
    break_even = workspace.break_even
    may_pay = total * min(tau, 1 / critical_bound) > break_even
    if may_pay and (relaxation_limit == NOT_MEASURED or critical_set_changed):
        rate = _relaxation_rate(mechanism, replicate, workspace, coefficients, workspace.jacobian, replicate.tables)
        relaxation_limit = _RELAXATION_STEP * accuracy / rate
    if relaxation_limit == NOT_MEASURED or not total * min(tau, relaxation_limit, 1 / critical_bound) > break_even:
        return TAKE_EXACT_STEPS, critical_bound, relaxation_limit
    return min(tau, relaxation_limit), critical_bound, relaxation_limit


@inline
def evened_out(tau: float, t: float, stop: float) -> float:
    """Shorten tau so that a whole number of equal leaps lead from `t` to `stop`, with no tiny one at the end."""
    return (stop - t) / max(np.ceil((stop - t) / tau), 1.0)


@inline
def _classify_transitions(mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace) -> tuple[float, bool]:
    """Mark the critical transitions, and add up the drift and the variance of the others.

    Return the total critical propensity, and whether any transition has changed its class.
    """
    drift, variance = workspace.by_species[_DRIFT], workspace.by_species[_VARIANCE]
    distances = by_reference(workspace.distances)
    for i in range(len(drift)):
        drift[i] = variance[i] = 0.0
    few_firings = _SMALL_COUNT / workspace.accuracy
    critical_total = 0.0
    changed = False
    for j in range(len(replicate.propensities)):
        is_critical = could_reach_switch(distances, j, few_firings)
        for k in range(mechanism.starts[j], mechanism.starts[j + 1]):
            i, amount = mechanism.targets[k], mechanism.amounts[k]
            is_critical |= mechanism.roles[i] == READ_COUNT and replicate.counts[i] < few_firings * abs(amount)
        changed |= is_critical != workspace.by_transition[IS_CRITICAL, j]
        workspace.by_transition[IS_CRITICAL, j] = is_critical
        if is_critical:
            critical_total += replicate.propensities[j]
            continue
        for k in range(mechanism.starts[j], mechanism.starts[j + 1]):
            i, amount = mechanism.targets[k], mechanism.amounts[k]
            drift[i] += amount * replicate.propensities[j]
            variance[i] += amount * amount * replicate.propensities[j]
    return critical_total, changed


@inline
def _limit_from_counts(mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace) -> float:
    """The longest leap that rule 1 allows. A count that no rate reads may change by any amount."""
    drift, variance = workspace.by_species[_DRIFT], workspace.by_species[_VARIANCE]
    tau = np.inf
    for i in range(len(drift)):
        if mechanism.roles[i] == READ_COUNT and variance[i] > 0:
            allowed_change = workspace.accuracy * replicate.counts[i]
            tau = min(tau, allowed_change / max(abs(drift[i]), variance[i] / allowed_change))
    return tau


@inline
def _relaxation_rate(
    mechanism: Mechanism,
    replicate: Replicate,
    workspace: LeapWorkspace,
    coefficients: Floats,
    jacobian: Floats | None,
    tables: Tables | None,
) -> float:
    """An upper bound on the rate at which a disturbance relaxes, for rule 2.

    A small model has a `jacobian`, and a large one `tables`. Numba compiles nothing for the one that is None.
    """
    rate = np.inf
    if jacobian is not None:
        _fill_jacobian(mechanism, replicate, workspace, coefficients, jacobian)
        rate = _spectral_radius_bound(workspace, jacobian)
    if tables is not None:
        vector, product = workspace.by_species[_VECTOR], workspace.by_species[_PRODUCT]
        for i in range(len(vector)):
            leaps = (mechanism.roles[i] == READ_COUNT) & (workspace.by_species[_VARIANCE, i] > 0)
            vector[i] = replicate.counts[i] if leaps else 0.0
        is_critical = workspace.by_transition[IS_CRITICAL]
        rate = fastest_relaxation(mechanism, replicate, coefficients, is_critical, vector, product)
    return rate


@inline
def _fill_jacobian(
    mechanism: Mechanism, replicate: Replicate, workspace: LeapWorkspace, coefficients: Floats, jacobian: Floats
) -> None:
    """Differentiate the drift of the leaping transitions by each count, with finite differences."""
    counts, nudged = replicate.counts, workspace.by_transition[_NUDGED_PROPENSITY]
    for i in range(len(counts)):
        derivatives = jacobian[i]
        for k in range(len(counts)):
            derivatives[k] = 0.0
        if mechanism.roles[i] == READ_COUNT and workspace.by_species[_VARIANCE, i] > 0:
            count = counts[i]
            nudge = max(1.0, _COUNT_NUDGE * count)
            counts[i] = count - nudge
            call(mechanism.upper_bounds, (counts, coefficients, replicate.clock[0], nudged))
            counts[i] = count
            for j in range(len(nudged)):
                slope = (replicate.propensities[j] - nudged[j]) / nudge
                if slope != 0 and abs(slope) < np.inf and not workspace.by_transition[IS_CRITICAL, j]:
                    change_counts(mechanism, derivatives, j, slope)


@inline
def _spectral_radius_bound(workspace: LeapWorkspace, jacobian: Floats) -> float:
    """An upper bound on the size of the Jacobian's eigenvalues, which are the rates of relaxation.

    For any positive vector v, the largest ratio of (|J| v)_i to v_i is such a bound. Power iteration tightens it.
    """
    vector, product = workspace.by_species[_VECTOR], workspace.by_species[_PRODUCT]
    size = len(vector)
    for i in range(size):
        vector[i] = 1.0
    bound = np.inf
    for _ in range(_POWER_ITERATIONS):
        ratio = 0.0
        for i in range(size):
            product[i] = 0.0
            for k in range(size):
                product[i] += abs(jacobian[i, k]) * vector[k]
            ratio = max(ratio, product[i] / vector[i])
        bound = min(bound, ratio)
        if ratio == 0:
            break
        for i in range(size):
            vector[i] = product[i] / ratio + _KEEP_POSITIVE * vector[i]
    return bound
