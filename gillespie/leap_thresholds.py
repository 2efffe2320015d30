"""Keep a leap from passing a threshold in the state, such as a limit on beds.

A *switch* is a place where a rate jumps or has a kink, such as `R < beds`. It flips when its *argument*, here
R - beds, passes zero, or for a staircase such as floor() when it passes a whole number. `core/rates/thresholds.py`
finds the switches.

A leap assumes that the rates change little while it lasts. So the distance to each switch is treated as
`leap_size.py` treats a count, which must not pass zero either. A leap may use up only the fraction `accuracy` of that
distance. A transition that could cover it in a few firings is *critical*, and fires one event at a time. So every
threshold is crossed by a single exact event.
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import call, kernel
from opioidsim.core.typing import Floats

from .arrays import IS_STAIRCASE, MOVES_WITH_TIME, Mechanism, Replicate

# What `Mechanism.gauges` gives for each switch: its argument, the width over which it flips (0 for a sharp one), and
# the size of the terms in the argument, which sets its rounding error.
ARGUMENT, WIDTH, MAGNITUDE = range(3)

_ROUNDING = 2e-15  # the rounding error of an argument, as a fraction of its magnitude
_TIME_NUDGE = 1e-7  # the least step of a finite difference in time, as a fraction of the time

# A leap is rejected if it covers this many times the planned part of a distance, or this fraction of all of it.
_MOST_OVERSHOOT = 8
_MOST_OF_DISTANCE = 0.9


class Distances(NamedTuple):
    """How far the state is from each switch, and what moves it closer."""

    distance: Floats  # by switch
    at_start: Floats  # the gauges at the start of the leap
    at_trial: Floats  # the gauges at some changed state or time
    per_person: Floats  # by species and switch: how one more person changes the argument
    per_firing: Floats  # by transition and switch: how one firing changes it


def make_distances(mechanism: Mechanism) -> Distances:
    """Allocate the arrays for one thread."""
    switches = len(mechanism.switches)
    return Distances(
        distance=np.zeros(switches),
        at_start=np.zeros((switches, 3)),
        at_trial=np.zeros((switches, 3)),
        per_person=np.zeros((len(mechanism.roles), switches)),
        per_firing=np.zeros((len(mechanism.starts) - 1, switches)),
    )


@kernel
def measure_distances(mechanism: Mechanism, replicate: Replicate, coefficients: Floats, distances: Distances) -> None:
    """Fill in the distance to each switch, and the effect of each transition on it."""
    counts, now, at_start = replicate.counts, replicate.clock[0], distances.at_start
    switches = len(distances.distance)
    call(mechanism.gauges, (counts, coefficients, now, at_start))
    for k in range(switches):
        argument = at_start[k, ARGUMENT]
        gap = abs(argument - np.rint(argument)) if mechanism.switches[k, IS_STAIRCASE] else abs(argument)
        distance = gap + at_start[k, WIDTH] + 10 * _ROUNDING * at_start[k, MAGNITUDE]
        distances.distance[k] = distance if distance < np.inf else np.inf  # an undefined argument limits nothing

    for i in mechanism.gauged:
        count = counts[i]
        counts[i] = count + 1
        call(mechanism.gauges, (counts, coefficients, now, distances.at_trial))
        counts[i] = count
        for k in range(switches):
            distances.per_person[i, k] = distances.at_trial[k, ARGUMENT] - at_start[k, ARGUMENT]

    for j in range(len(replicate.propensities)):
        for k in range(switches):
            effect = 0.0
            for entry in range(mechanism.starts[j], mechanism.starts[j + 1]):
                effect += mechanism.amounts[entry] * distances.per_person[mechanism.targets[entry], k]
            is_real = _ROUNDING * at_start[k, MAGNITUDE] < abs(effect) < np.inf
            distances.per_firing[j, k] = effect if is_real else 0.0


@kernel
def could_reach_switch(distances: Distances, transition: int, firings: float) -> bool:
    """Whether so many firings of a transition would reach some switch."""
    reaches = False
    for k in range(len(distances.distance)):
        reaches |= firings * abs(distances.per_firing[transition, k]) > distances.distance[k]
    return reaches


@kernel
def limit_from_switches(  # noqa: PLR0917 (a compiled kernel takes no keyword-only arguments)
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    distances: Distances,
    is_critical: Floats,
    accuracy: float,
    total_propensity: float,
) -> float:
    """The longest leap in which no argument's drift or standard deviation passes `accuracy` times its distance."""
    now = replicate.clock[0]
    moment = max(_TIME_NUDGE * now, 1 / total_propensity)
    if mechanism.thinned:  # a threshold may also move with time
        call(mechanism.gauges, (replicate.counts, coefficients, now + moment, distances.at_trial))
    tau = np.inf
    for k in range(len(distances.distance)):
        drift = variance = 0.0
        for j in range(len(replicate.propensities)):
            if not is_critical[j]:
                effect = distances.per_firing[j, k]
                drift += effect * replicate.propensities[j]
                variance += effect * effect * replicate.propensities[j]
        allowed_change = accuracy * distances.distance[k]
        if mechanism.switches[k, MOVES_WITH_TIME]:
            drift = abs(drift) + abs(distances.at_trial[k, ARGUMENT] - distances.at_start[k, ARGUMENT]) / moment
            if not allowed_change > 0:
                return 0.0
        if abs(drift) > 0:
            tau = min(tau, allowed_change / abs(drift))
        if variance > 0:
            tau = min(tau, allowed_change * allowed_change / variance)
    return tau


@kernel
def went_too_far(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, time: float, distances: Distances, accuracy: float
) -> bool:
    """Whether a leap has changed an argument far more than was planned, as it may if the argument curves sharply."""
    call(mechanism.gauges, (replicate.counts, coefficients, time, distances.at_trial))
    allowed_fraction = min(_MOST_OVERSHOOT * accuracy, _MOST_OF_DISTANCE)
    too_far = False
    for k in range(len(distances.distance)):
        change = abs(distances.at_trial[k, ARGUMENT] - distances.at_start[k, ARGUMENT])
        too_far |= change > allowed_fraction * distances.distance[k]
    return too_far
