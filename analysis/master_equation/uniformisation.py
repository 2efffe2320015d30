"""Solve a master equation forward in time, by uniformisation.

Under constant rates, dp/dt = Q p has the solution p(t) = exp(Q t) p(0). Choose a *uniform rate* L that is at least the
total rate out of any state. Then P = I + Q / L is the matrix of a chain in discrete time, whose steps come as a Poisson
process of rate L, and some of which stay put:

    p(t) = sum over k of  Poisson(k; L t) P^k p(0)

No term is negative and nothing is subtracted, so a probability of 1e-20 comes out as precisely as one of a half. The
series has about L t terms. For few states and a long time, it is cheaper to square the matrix of a short span.

Rates that change smoothly with time are followed by the fourth-order method of Blanes and Moan (2006). It replaces a
step by two half steps, each under constant rates that mix the rates at the step's two Gauss points.
No step spans an intervention: see `interventions.py`.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from opioidsim.core.errors import LimitError
from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.gillespie.process import Process

from .generator import CLOCK, Chain
from .interventions import intervene
from .state_space import INSTEAD

MAX_WORK = 1e11  # in products of a matrix entry with a probability, of about a nanosecond each
TAIL = 1e-30  # the most that cutting off one Poisson series can lose

# The model of cost, in the unit of MAX_WORK.
_CALL_WORK = 8_000  # the overhead of one call to SciPy
_SET_UP_WORK = 30  # for each entry, to evaluate the rates and build the matrix
_MOVE_WORK = 10  # for each state, to move one person in an intervention
_DENSE_SPEED_UP = 20  # a dense product is so much faster for each entry than a sparse one
_MOST_DENSE_STATES = 2_500
_SAMPLED_STATES, _SAMPLED_STEPS = 2_000, 64  # from which the work is estimated

_SHORT_SERIES = 30  # the terms that suffice for a Poisson mean of up to 1
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6  # as shares of a step
_NEAR_WEIGHT, _FAR_WEIGHT = 0.5 + 3**0.5 / 3, 0.5 - 3**0.5 / 3  # of the Gauss points, in each half step


class _Step(NamedTuple):
    """A stretch of time within one time segment, and whether the rates vary during it."""

    segment: int
    start: float
    end: float
    varying: bool


def _terms_needed(mean: float) -> float:
    """Count the terms of a Poisson series that leave out less than `TAIL`, by Bernstein's inequality."""
    if mean > 1:
        depth = -math.log(TAIL) / 3
        return mean + depth + math.sqrt(depth**2 + 6 * depth * mean)
    return _SHORT_SERIES


def _work(states: int, entries: float, mean_jumps: float) -> tuple[float, float]:
    """Estimate the work of summing the series, and that of squaring a dense matrix instead."""
    by_series = (entries + _CALL_WORK) * _terms_needed(mean_jumps)
    if states > _MOST_DENSE_STATES:
        return by_series, np.inf
    products = math.log2(max(mean_jumps, 2)) + _SHORT_SERIES
    return by_series, (states**3 / _DENSE_SPEED_UP + 100 * _CALL_WORK) * products


def _steps(process: Process, until: float, per_segment: int, breaks: Floats) -> Iterator[_Step]:
    """Cut the time into steps. A segment with constant rates is one step. In any other, no step spans a break."""
    schedule, formulas = process.kinetics.schedule, process.kinetics.formulas
    cuts = np.union1d(schedule.edges, [] if process.jumps is None else process.jumps.times)
    for start, end in itertools.pairwise([*cuts[cuts < until], until]):
        segment = schedule.segment(start)
        forcing_bounds = schedule.table[segment, len(formulas.coefficients) : formulas.width]  # low, high, low, ...
        if (forcing_bounds[::2] == forcing_bounds[1::2]).all():
            yield _Step(segment, start, end, varying=False)
            continue
        # Cut at the middle and at the breaks first, and then cut each piece evenly. Doubling `per_segment` then
        # halves every step, however close together the breaks are.
        inside = breaks[(breaks > start) & (breaks < end)]
        edges = np.unique(np.concatenate([np.linspace(start, end, min(per_segment, 2) + 1), inside]))
        edges = np.append(np.linspace(edges[:-1], edges[1:], max(per_segment // 2, 1), endpoint=False, axis=1), end)
        for step_start, step_end in itertools.pairwise(edges):
            yield _Step(segment, step_start, step_end, varying=True)


def check_work(process: Process, states: Floats, times: Floats, steps_per_segment: int, limit: float) -> None:
    """Refuse a solution that would take too long, going by a sample of its states and steps."""
    count = states.shape[1]
    steps = list(_steps(process, times[-1], steps_per_segment, times))
    some_states = states[:, np.linspace(0, count - 1, min(count, _SAMPLED_STATES)).astype(int)]
    some_steps = steps[:: 1 + len(steps) // _SAMPLED_STEPS]
    entries = count * (np.unique(process.stoichiometry, axis=1).shape[1] + 3)
    work = 0.0
    for segment, start, end, varying in some_steps:
        totals = process.kinetics.values(process.propensities, segment, (start + end) / 2, some_states).sum(axis=0)
        mean_jumps = np.max(totals, where=np.isfinite(totals), initial=0.0) * (end - start)
        parts = 2 if varying else 1
        work += parts * (min(_work(count, entries, mean_jumps / parts)) + _SET_UP_WORK * entries)
    work = work * len(steps) / max(len(some_steps), 1)
    if process.jumps is not None:  # each moves the probabilities once for each person who could move
        work += _MOVE_WORK * (count + _CALL_WORK) * states.max(axis=1)[process.jumps.sources].sum()
    if work > limit:
        raise LimitError(
            f"The master equation has {count:,} states, and reaching t = {times[-1]:g} is about {work:.1e} steps of "
            f"work, past the limit of {limit:.0e}. {INSTEAD}; or raise max_events (--max-events)."
        )


def propagate(
    chain: Chain,
    times: Floats,
    clock_rates: Floats,
    steps_per_segment: int,
    progress: Progress,
    *,
    reflect: bool = False,
) -> tuple[Floats, Floats]:
    """Solve from the start. Return the tallies at each of `times`, and the states' probabilities at the last.

    `clock_rates` is 1 for the states whose time is tallied. With `reflect`, a jump out of the box does not happen.
    """
    vector = np.zeros(chain.size + chain.tallies)
    vector[0] = 1.0
    tallies = np.zeros((len(times), chain.tallies))
    allowed = ~chain.leaving if reflect else 1.0
    breaks = np.union1d(times, chain.crossings) if chain.process.thinned else times
    jumps = collections.deque(chain.process.network.jumps(times[-1]))

    def after_interventions(vector: Floats, time: float) -> Floats:
        while jumps and jumps[0].time <= time:
            vector = intervene(chain, jumps.popleft(), vector, reflect=reflect)
            tallies[times == time] = vector[chain.size :]
        return vector

    vector = after_interventions(vector, 0.0)
    for segment, start, end, varying in _steps(chain.process, times[-1], steps_per_segment, breaks):
        span = end - start
        if span <= 0:
            continue
        due = (times > start) & (times <= end)

        def report(fraction: float, start: float = start, span: float = span) -> None:
            progress((start + fraction * span) / times[-1])

        if varying:
            early, late = (chain.rates(segment, start + point * span) * allowed for point in _GAUSS_POINTS)
            for mixed in (_NEAR_WEIGHT * early + _FAR_WEIGHT * late, _FAR_WEIGHT * early + _NEAR_WEIGHT * late):
                rates = np.maximum(mixed, 0.0)  # the far weight is negative
                vector, _ = _advance(chain, rates, clock_rates, vector, np.array([span / 2]), report)
            tallies[due] = vector[chain.size :]
        else:
            rates = chain.rates(segment, start + span / 2) * allowed
            spans = np.append(times[due] - start, span)
            vector, tallies_by_span = _advance(chain, rates, clock_rates, vector, spans, report)
            tallies[due] = tallies_by_span[:-1]
        vector = after_interventions(vector, end)
    return tallies, vector[: chain.size]


def _advance(
    chain: Chain, rates: Floats, clock_rates: Floats, vector: Floats, spans: Floats, progress: Progress
) -> tuple[Floats, Floats]:
    """Advance under constant rates. Return the vector after the last of `spans`, and the tallies after each."""
    totals = rates.sum(axis=0)
    uniform_rate = max(totals.max(), 1e-3 / max(spans[-1], 1e-300))  # above 0 even if nothing can happen
    staying = np.append((uniform_rate - totals) / uniform_rate, np.ones(chain.tallies))
    jumping = chain.off_diagonal(rates / uniform_rate, clock_rates / uniform_rate)
    one_jump = (jumping + sparse.diags_array(staying)).tocsr()  # the matrix P
    series_work, squaring_work = _work(chain.size, one_jump.nnz, uniform_rate * spans[-1])
    solve = _by_series if series_work <= squaring_work else _by_squaring
    return solve(one_jump, chain.size, vector, uniform_rate * spans, progress)


def _poisson_weights(mean: float) -> tuple[int, Floats]:
    """Return the first count that matters, and the Poisson probabilities from there on.

    They are built outwards from the mode by their ratios, since exp(-mean) underflows for a large mean.
    """
    last, mode = math.ceil(_terms_needed(mean)), int(mean)
    first = max(2 * mode - last, 0)
    below = np.cumprod(np.arange(mode, first, -1) / mean)
    above = np.cumprod(mean / np.arange(mode + 1, last + 1))
    weights = np.concatenate([below[::-1], [1.0], above])
    return first, weights / weights.sum()


def _by_series(
    one_jump: sparse.csr_array, size: int, vector: Floats, mean_jumps: Floats, progress: Progress
) -> tuple[Floats, Floats]:
    """Sum the series, weighting the vector after k jumps by the Poisson probability of k."""
    first, weights = _poisson_weights(mean_jumps[-1])
    terms = first + len(weights)
    total = np.zeros_like(vector)
    tallies_by_jumps = np.empty((terms, len(vector) - size))
    for k in range(terms):
        tallies_by_jumps[k] = vector[size:]
        if k >= first:
            total += weights[k - first] * vector
        vector = one_jump @ vector
        if k % 16 == 0:
            vector[vector < 1e-250] = 0.0  # subnormal numbers are slow
            progress(k / terms)
    # An earlier time has the same terms, with other weights.
    tallies = []
    for mean in mean_jumps:
        first, weights = _poisson_weights(mean)
        tallies.append(weights @ tallies_by_jumps[first : first + len(weights)])
    return total, np.array(tallies)


def _by_squaring(
    one_jump: sparse.csr_array, size: int, vector: Floats, mean_jumps: Floats, progress: Progress
) -> tuple[Floats, Floats]:
    """Square the dense matrix of a short span again and again, which suits few states and a long time.

    Each time is a whole number of short spans and a remainder. The binary digits of that number say which of the
    squares to apply.
    """
    squarings = max(math.ceil(math.log2(mean_jumps[-1])), 0)
    short_span = mean_jumps[-1] / 2**squarings  # at most one jump, on average
    whole_spans, remainders = np.divmod(mean_jumps / short_span, 1.0)

    def short_series(columns: Floats, mean: Floats | float) -> Floats:
        total = np.zeros_like(columns)
        for k in range(_SHORT_SERIES):
            total += columns * (np.exp(-mean) * mean**k / special.factorial(k))
            columns = one_jump @ columns
        return total

    vectors = short_series(np.repeat(vector[:, None], len(mean_jumps), axis=1), remainders * short_span)
    matrix = short_series(np.eye(len(vector)), short_span)
    is_probability = np.arange(len(vector)) != size + CLOCK
    probabilities = np.ix_(is_probability, is_probability)
    for digit in range(squarings + 1):
        if digit > 0:
            matrix = matrix @ matrix
        matrix[matrix < 1e-150] = 0.0  # their products would be subnormal, and slow
        matrix[probabilities] /= matrix[probabilities].sum(axis=0)  # or each squaring would double the rounding error
        whole_spans, digits = np.divmod(whole_spans, 2.0)
        vectors[:, digits == 1] = matrix @ vectors[:, digits == 1]
        progress(digit / (squarings + 1))
    return vectors[:, -1], vectors[size:].T
