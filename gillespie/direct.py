"""Gillespie's (1977) direct method for one replicate, compiled once for all models.

Let B be the sum of the upper bounds of the propensities, and u1 and u2 be two uniform draws. The next candidate comes
after the time -log(1 - u1) / B. It is the first transition at which the running sum of the propensities passes
u2 * B, and if there is none it changes nothing. `stops.py` explains this thinning.

This kernel runs models with SBML events, and takes over from tau-leaping at small counts. It uses the same draws and
the same arithmetic as `simd/`, so a replicate is the same whichever of the two runs it.
"""

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel, spliced
from opioidsim.core.typing import Floats

from .arrays import Mechanism, Replicate
from .large.evaluation import bound_from_above, evaluate
from .outputs import add_event
from .rng import exponential, load, next_state, store, uniform
from .sbml_events import run_sbml_events
from .status import BAD_RATE, FINISHED, PAUSED


@spliced
def fill_propensities(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, time: float, out: Floats
) -> None:
    """Store in `out` the propensities for the present counts at `time`."""
    evaluate(mechanism.propensities, replicate.tables, (replicate.counts, coefficients, time, out))


@spliced
def fill_upper_bounds(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, time: float, out: Floats
) -> None:
    """Store in `out` the upper bounds of the propensities for the present counts, during the time segment."""
    bound_from_above(
        mechanism.upper_bounds, mechanism.thinned, replicate.tables, (replicate.counts, coefficients, time, out)
    )


@inline
def checked_total(propensities: Floats) -> float:
    """The sum of the propensities, or infinity if any is negative or undefined."""
    total = 0.0
    valid = True
    for j in range(len(propensities)):
        total += propensities[j]
        valid &= propensities[j] >= 0
    return total if valid else np.inf


@inline
def evaluate_propensities(mechanism: Mechanism, replicate: Replicate, coefficients: Floats, time: float) -> bool:
    """Fill in `replicate.propensities` for the present counts at `time`, and return whether all are valid."""
    fill_propensities(mechanism, replicate, coefficients, time, replicate.propensities)
    return checked_total(replicate.propensities) != np.inf


@inline
def change_counts(mechanism: Mechanism, counts: Floats, transition: int, firings: float) -> None:
    """Add to `counts` the change that so many firings of a transition make."""
    # Unsigned indices spare Numba its test for a negative index.
    for k in range(np.uint64(mechanism.starts[transition]), np.uint64(mechanism.starts[transition + 1])):
        counts[np.uint64(mechanism.targets[k])] += firings * mechanism.amounts[k]


@inline
def fire(mechanism: Mechanism, replicate: Replicate, transition: int, t: float) -> None:
    """Fire a transition once, at the time t. Every exact method does so through this, which also keeps the outputs."""
    change_counts(mechanism, replicate.counts, transition, 1.0)
    replicate.flows[transition] += 1
    add_event(mechanism.per_firing, mechanism.discounts, replicate.sums, transition, t)


@inline
def choose_and_fire(mechanism: Mechanism, replicate: Replicate, choice: float, t: float) -> None:
    """Fire the first transition at which the running sum of the propensities passes `choice`, if there is one."""
    running_sum = 0.0
    for j in range(len(replicate.propensities)):
        running_sum += replicate.propensities[j]
        if choice < running_sum:
            fire(mechanism, replicate, j, t)
            return


@kernel
def direct_steps(mechanism: Mechanism, replicate: Replicate, coefficients: Floats, stop: float, most: int) -> int:
    """Take up to `most` candidates before the time `stop`, and return a status.

    The draws of the candidate that would pass the stop stay in the random stream, and the clock stays at the last
    candidate. So the next call goes on as if there had been no stop.
    """
    t = replicate.clock[0]
    rng_state = load(replicate.stream)
    status = PAUSED
    for _ in range(most):
        fill_upper_bounds(mechanism, replicate, coefficients, t, replicate.propensities)
        total_bound = checked_total(replicate.propensities)
        if total_bound == np.inf:
            status = BAD_RATE
            break
        candidate_time = t + exponential(rng_state) / total_bound
        if not candidate_time < stop:  # written so as to catch 0 / 0 too
            status = FINISHED
            break
        t = candidate_time
        rng_state = next_state(rng_state)
        choice = uniform(rng_state) * total_bound
        rng_state = next_state(rng_state)

        if mechanism.thinned and not evaluate_propensities(mechanism, replicate, coefficients, t):
            status = BAD_RATE
            break
        choose_and_fire(mechanism, replicate, choice, t)
        if len(mechanism.events):
            event_status = run_sbml_events(mechanism, replicate, coefficients, t)
            if event_status != FINISHED:
                status = event_status
                break
    replicate.clock[0] = t
    store(replicate.stream, rng_state)
    return status
