"""Keep a leap from passing a threshold in the state, such as a limit on beds.

A *switch* is a place where a rate jumps or has a kink, such as `R < beds`. It flips when its *argument*, here
R - beds, passes zero, or for a staircase such as floor() when it passes a whole number. `core/rates/thresholds.py`
finds the switches.

A leap assumes that the rates change little while it lasts. So the distance to each switch is treated as
`leap_size.py` treats a count, which must not pass zero either. A leap may use up only the fraction `accuracy` of that
distance. A transition that could cover it in a few firings is *critical*, and fires one event at a time. So every
threshold is crossed by a single exact event.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.codegen import counts_in
from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.compile.rate_functions import compile_rates
from opioidsim.core.expressions.rounding import magnitude
from opioidsim.core.rates.thresholds import find_switches
from opioidsim.core.typing import Floats, Ints

from .arrays import Mechanism, Replicate
from .large.evaluation import evaluate
from .large.nodes import make_nodes
from .large.tables import Tables, flattened, make_tables
from .process import Process

# Each switch has three *gauges*: its argument, the width over which it flips (0 for a sharp one), and the size of the
# terms in the argument, which sets its rounding error. Gauge g of switch k is entry g * switches + k of a reading.
_WIDTH, _MAGNITUDE = 1, 2

_IS_STAIRCASE, _MOVES_WITH_TIME = range(2)  # the columns of `Distances.switches`
_DISTANCE, _EFFECT, _DRIFT, _VARIANCE = range(4)  # the rows of `Distances.by_switch`

_ROUNDING = 2e-15  # the rounding error of an argument, as a fraction of its magnitude
_TIME_NUDGE = 1e-7  # the least step of a finite difference in time, as a fraction of the time

# A leap is rejected if it covers this many times the planned part of a distance, or this fraction of all of it.
_MOST_OVERSHOOT = 8
_MOST_OF_DISTANCE = 0.9


class Distances(NamedTuple):
    """How far the state is from each switch, and what moves it closer.

    Most species and transitions of a large model move few of its switches, so their effects are kept as sparse
    matrices. Row i of such a matrix has the entries from `starts[i]` up to `starts[i + 1]`.
    """

    gauges: int  # the address of the function that reads the gauges, in a small model
    tables: Tables | None  # their tables, in a large one
    switches: Ints  # a row for each switch
    by_switch: Floats
    at_start: Floats  # the gauges at the start of the leap
    at_trial: Floats  # the gauges at some changed state or time

    # Species that share no switch form a batch, since one reading shows the effect of each.
    batch_starts: np.ndarray
    batches: np.ndarray

    # By species: how one more person changes each argument that reads it.
    person_starts: np.ndarray
    person_switches: np.ndarray
    per_person: Floats

    # By transition: how one firing changes each argument that it can.
    firing_starts: np.ndarray
    firing_switches: np.ndarray
    per_firing: Floats


def make_distances(process: Process) -> Distances | None:
    """Find the switches of a process, and allocate the arrays for one thread.

    A model with no switches gets None, which spares it the wait for this module to compile.
    """
    kinetics, species = process.kinetics, len(process.initial)
    switches, _ = find_switches((*kinetics.exprs, *kinetics.triggers), species)
    if not switches:
        return None
    arguments = [switch.argument for switch in switches]
    gauges = [*arguments, *(switch.width for switch in switches), *map(magnitude, arguments)]
    rows = [(switch.staircase, "forcing" in switch.argument.leaves) for switch in switches]

    by_species: list[list[int]] = [[] for _ in range(species)]
    for k, argument in enumerate(arguments):
        for i in counts_in([argument]):
            by_species[i].append(k)
    by_transition = [sorted({k for i, _ in change for k in by_species[i]}) for change in process.changes]
    batch_starts, batches = flattened(_in_batches(by_species, len(switches)))
    person_starts, person_switches = flattened(by_species)
    firing_starts, firing_switches = flattened(by_transition)
    return Distances(
        gauges=0 if process.large else compile_rates(kinetics.formulas, gauges),
        tables=make_tables(*make_nodes(kinetics, gauges)) if process.large else None,
        switches=np.array(rows, dtype=np.int64),
        by_switch=np.zeros((4, len(switches))),
        at_start=np.zeros(len(gauges)),
        at_trial=np.zeros(len(gauges)),
        batch_starts=batch_starts,
        batches=batches,
        person_starts=person_starts,
        person_switches=person_switches,
        per_person=np.zeros(len(person_switches)),
        firing_starts=firing_starts,
        firing_switches=firing_switches,
        per_firing=np.zeros(len(firing_switches)),
    )


def _in_batches(switches_of_species: Sequence[Sequence[int]], switches: int) -> list[list[int]]:
    """Sort the species that any switch reads into batches, so that no switch reads two species of one batch."""
    batches: list[list[int]] = []
    next_free = [0] * switches  # each switch reads no species of this batch, or of any later one
    for species, its_switches in enumerate(switches_of_species):
        if its_switches:
            batch = max(next_free[k] for k in its_switches)
            if batch == len(batches):
                batches.append([])
            batches[batch].append(species)
            for k in its_switches:
                next_free[k] = batch + 1
    return batches


@inline
def _read_gauges(distances: Distances, counts: Floats, coefficients: Floats, time: float, out: Floats) -> None:
    evaluate(distances.gauges, distances.tables, (counts, coefficients, time, out))


@kernel
def measure_distances(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, distances: Distances | None
) -> None:
    """Fill in the distance to each switch, and the effect of each transition on it."""
    if distances is None:
        return
    counts, now, at_start, by_switch = replicate.counts, replicate.clock[0], distances.at_start, distances.by_switch
    switches = len(distances.switches)
    _read_gauges(distances, counts, coefficients, now, at_start)
    for k in range(switches):
        argument = at_start[k]
        gap = abs(argument - np.rint(argument)) if distances.switches[k, _IS_STAIRCASE] else abs(argument)
        distance = gap + at_start[_WIDTH * switches + k] + 10 * _ROUNDING * at_start[_MAGNITUDE * switches + k]
        by_switch[_DISTANCE, k] = distance if distance < np.inf else np.inf  # an undefined argument limits nothing

    for batch in range(len(distances.batch_starts) - 1):
        members = distances.batches[distances.batch_starts[batch] : distances.batch_starts[batch + 1]]
        for i in members:
            distances.per_person[distances.person_starts[i]] = counts[i]  # it waits there, to be put back unrounded
            counts[i] += 1
        _read_gauges(distances, counts, coefficients, now, distances.at_trial)
        for i in members:
            counts[i] = distances.per_person[distances.person_starts[i]]
            for entry in range(distances.person_starts[i], distances.person_starts[i + 1]):
                switch = distances.person_switches[entry]
                distances.per_person[entry] = distances.at_trial[switch] - at_start[switch]

    for j in range(len(replicate.propensities)):
        for change in range(mechanism.starts[j], mechanism.starts[j + 1]):
            target = mechanism.targets[change]
            for entry in range(distances.person_starts[target], distances.person_starts[target + 1]):
                switch = distances.person_switches[entry]
                by_switch[_EFFECT, switch] += mechanism.amounts[change] * distances.per_person[entry]
        for entry in range(distances.firing_starts[j], distances.firing_starts[j + 1]):
            switch = distances.firing_switches[entry]
            effect, by_switch[_EFFECT, switch] = by_switch[_EFFECT, switch], 0.0
            is_real = _ROUNDING * at_start[_MAGNITUDE * switches + switch] < abs(effect) < np.inf
            distances.per_firing[entry] = effect if is_real else 0.0


@inline
def could_reach_switch(distances: Distances | None, transition: int, firings: float) -> bool:
    """Whether so many firings of a transition would reach some switch."""
    if distances is None:
        return False
    reaches = False
    for entry in range(distances.firing_starts[transition], distances.firing_starts[transition + 1]):
        distance = distances.by_switch[_DISTANCE, distances.firing_switches[entry]]
        reaches |= firings * abs(distances.per_firing[entry]) > distance
    return reaches


@inline
def _add_up_effects(distances: Distances, propensities: Floats, is_critical: Floats) -> None:
    """Find the drift and the variance that the transitions which leap give to each argument."""
    by_switch = distances.by_switch
    for k in range(len(distances.switches)):
        by_switch[_DRIFT, k] = by_switch[_VARIANCE, k] = 0.0
    for j in range(len(propensities)):
        if not is_critical[j]:
            for entry in range(distances.firing_starts[j], distances.firing_starts[j + 1]):
                switch, effect = distances.firing_switches[entry], distances.per_firing[entry]
                by_switch[_DRIFT, switch] += effect * propensities[j]
                by_switch[_VARIANCE, switch] += effect * effect * propensities[j]


@kernel
def limit_from_switches(  # noqa: PLR0917 (a compiled kernel takes no keyword-only arguments)
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    distances: Distances | None,
    is_critical: Floats,
    accuracy: float,
    total_propensity: float,
) -> float:
    """The longest leap in which no argument's drift or standard deviation passes `accuracy` times its distance."""
    if distances is None:
        return np.inf
    now, by_switch = replicate.clock[0], distances.by_switch
    moment = max(_TIME_NUDGE * now, 1 / total_propensity)
    if mechanism.thinned:  # a threshold may also move with time
        _read_gauges(distances, replicate.counts, coefficients, now + moment, distances.at_trial)
    _add_up_effects(distances, replicate.propensities, is_critical)

    tau = np.inf
    for k in range(len(distances.switches)):
        drift, variance = by_switch[_DRIFT, k], by_switch[_VARIANCE, k]
        allowed_change = accuracy * by_switch[_DISTANCE, k]
        if distances.switches[k, _MOVES_WITH_TIME]:
            drift = abs(drift) + abs(distances.at_trial[k] - distances.at_start[k]) / moment
            if not allowed_change > 0:
                return 0.0
        if abs(drift) > 0:
            tau = min(tau, allowed_change / abs(drift))
        if variance > 0:
            tau = min(tau, allowed_change * allowed_change / variance)
    return tau


@kernel
def went_too_far(
    replicate: Replicate, coefficients: Floats, time: float, distances: Distances | None, accuracy: float
) -> bool:
    """Whether a leap has changed an argument far more than was planned, as it may if the argument curves sharply."""
    if distances is None:
        return False
    _read_gauges(distances, replicate.counts, coefficients, time, distances.at_trial)
    allowed_fraction = min(_MOST_OVERSHOOT * accuracy, _MOST_OF_DISTANCE)
    too_far = False
    for k in range(len(distances.switches)):
        change = abs(distances.at_trial[k] - distances.at_start[k])
        too_far |= change > allowed_fraction * distances.by_switch[_DISTANCE, k]
    return too_far
