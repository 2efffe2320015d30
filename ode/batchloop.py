"""Drive a block of lanes through a list of points. A lane that ends its point takes up the next.

A point's arithmetic never depends on its lane or its neighbours, so neither does its result.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.evaluate import Floats, Ints
from ..core.jitmath import inline, kernel, select
from ..core.threads import CANCEL
from .batchcode import LANES
from .steppers import EARLIEST, LATEST, STEP, TIME, Block, explicit, implicit

SOLVED, STIFF, BAD_START, NEGATIVE, UNDEFINED, TOO_LONG, UNSETTLED = range(7)
RESTART = -1
MAX_STEPS = 100_000  # implicit ones, other than those that a stop cuts short
_PATIENCE, _SLOW, _MOST_EXPLICIT = 100, 1_500, 5_000


class Points(NamedTuple):
    """What varies by point, along the last axis. `breaks` are further times at which to restart."""

    coefficients: Floats
    initial: Floats
    breaks: Floats
    floors: Floats
    results: Floats
    status: np.ndarray


class Stops(NamedTuple):
    """Stop s is either output number `outputs[s]` or a RESTART. Steps up to it are at most `longest[s]`."""

    times: Floats
    outputs: Ints
    longest: Floats


# What each lane keeps, in rows of floats and of integers.
WANTED, TARGET, FLOOR, PEAK, RATIO, GROWTH = range(6)
POINT, STOP, STEPS, FRESH = range(4)


@inline
def _aim(block: Block, own: Floats, marks: Ints, i: int, points: Points, stops: Stops) -> None:
    """Set the lane's next target: its next stop, or a break of its own before that."""
    now, target = block.clocks[TIME, i], stops.times[marks[STOP, i]]
    for k in range(len(points.breaks)):
        if now < points.breaks[k, marks[POINT, i]] < target:
            target = points.breaks[k, marks[POINT, i]]
    margin = min(1e-13 * target, (target - now) / 2)
    own[TARGET, i], block.clocks[EARLIEST, i], block.clocks[LATEST, i] = target, now + margin, target - margin


@kernel
def _arrive(block: Block, own: Floats, marks: Ints, i: int, points: Points, stops: Stops) -> None:
    """Record the outputs that are due, and aim on. After a break, the derivative must be taken afresh."""
    point, s = marks[POINT, i], marks[STOP, i]
    marks[FRESH, i] |= stops.times[s] > block.clocks[TIME, i]
    while s < len(stops.times) and stops.times[s] <= block.clocks[TIME, i]:
        if stops.outputs[s] == RESTART:
            marks[FRESH, i] = 1
        else:
            for r in range(len(block.state)):
                points.results[r, point, stops.outputs[s]] = block.state[r, i]
        s += 1
    for k in range(len(points.breaks)):
        marks[FRESH, i] |= points.breaks[k, point] == block.clocks[TIME, i]
    marks[STOP, i] = s
    if s == len(stops.times):
        points.status[point], marks[POINT, i] = SOLVED, -1
    else:
        _aim(block, own, marks, i, points, stops)


@kernel
def _load(block: Block, own: Floats, marks: Ints, i: int, point: int, points: Points, stops: Stops) -> None:
    size = len(block.state)
    for r in range(size):
        block.state[r, i] = points.initial[r, point] if r < len(points.initial) else 0.0
        block.stages[0, r * LANES + i] = 0.0
    for k in range(len(points.coefficients)):
        block.rows[1 + size + k, i] = points.coefficients[k, point]
    marks[POINT, i], marks[STOP, i], marks[STEPS, i], marks[FRESH, i] = point, 0, 0, 1
    block.clocks[TIME, i], own[WANTED, i], own[FLOOR, i], own[PEAK, i] = 0.0, np.inf, points.floors[point], 0.0
    _arrive(block, own, marks, i, points, stops)


@kernel
def _judge(block: Block, own: Floats, rtol: float) -> None:
    """Each lane's largest error over its tolerance, and the factor for its next step. Good steps are taken."""
    size, ratios = len(block.state), own[RATIO]
    for i in range(LANES):
        ratios[i] = 0.0
    for r in range(size):
        trial, slope, error = block.rows[1 + r], block.rows[block.out + r], block.error[r * LANES :]
        for i in range(LANES):
            ratio = abs(error[i]) / (rtol * (abs(trial[i]) + own[FLOOR, i]))
            ratio = select((ratio < np.inf) & (abs(trial[i]) + abs(slope[i]) < 1e290), ratio, 1e300)
            ratios[i] = select(ratio > ratios[i], ratio, ratios[i])
    for i in range(LANES):
        root = np.sqrt(np.sqrt(ratios[i] + 1e-12))
        growth = 0.85 * np.sqrt(np.sqrt(root)) / root  # the ratio to the power -3/16
        own[GROWTH, i] = select(growth > 6.0, 6.0, select(growth < 0.1, 0.1, growth))
    for r in range(size):
        trial, slope, state, first = block.rows[1 + r], block.rows[block.out + r], block.state[r], block.stages[0]
        for i in range(LANES):
            state[i] = select(ratios[i] <= 1, trial[i], state[i])
            first[r * LANES + i] = select(ratios[i] <= 1, slope[i], first[r * LANES + i])


@inline
def _first_step(block: Block, own: Floats, i: int) -> float:
    """The time in which the state would change by a few percent."""
    size = change = 0.0
    for r in range(len(block.state)):
        size, change = size + abs(block.state[r, i]), change + abs(block.stages[0, r * LANES + i])
    return 0.02 * (size + own[FLOOR, i]) / change


def _driver(attempt: Any, stiff: bool) -> Any:
    @kernel
    def solve(
        block: Block, own: Floats, marks: Ints, who: Ints, points: Points, stops: Stops, rtol: float, control: Floats
    ) -> None:
        """Fill in the results and status of the points in `who`. `marks` must start at -1."""
        clocks, taken, checks, end = block.clocks, 0, block.out + len(block.state), stops.times[-1]
        while not control[CANCEL]:
            busy = False
            for i in range(LANES):
                while marks[POINT, i] < 0 and taken < len(who):
                    _load(block, own, marks, i, who[taken], points, stops)
                    taken += 1
                if marks[POINT, i] >= 0:
                    step = min(own[WANTED, i], stops.longest[marks[STOP, i]], own[TARGET, i] - clocks[TIME, i])
                    clocks[STEP, i], busy = 0.0 if marks[FRESH, i] else step, True  # a step of 0 gets the derivative
            if not busy:
                return
            attempt(block)
            _judge(block, own, rtol)
            for i in range(LANES):
                point, step, now, good = marks[POINT, i], clocks[STEP, i], clocks[TIME, i], own[RATIO, i] <= 1
                if point < 0:
                    continue
                lands, trouble = good and step >= own[TARGET, i] - now, SOLVED
                if marks[FRESH, i]:
                    own[WANTED, i], marks[FRESH, i] = min(own[WANTED, i], _first_step(block, own, i)), 0
                elif not (good and step < own[WANTED, i] and own[GROWTH, i] >= 1):  # unless it was only cut short
                    own[WANTED, i] = step * own[GROWTH, i]
                    marks[STEPS, i] += 1
                if good:
                    clocks[TIME, i] = own[TARGET, i] if lands else now + step
                    own[PEAK, i] = max(own[PEAK, i], block.rows[checks + 1, i])
                    trouble = NEGATIVE if block.rows[checks, i] < -100 * rtol * own[PEAK, i] else SOLVED
                if not (good or step > 0) or not own[WANTED, i] > max(2e-15 * now, 1e-30 * end):
                    trouble = UNDEFINED if stiff else STIFF
                elif marks[STEPS, i] > (MAX_STEPS if stiff else _MOST_EXPLICIT):
                    trouble = TOO_LONG if stiff else STIFF
                elif not stiff and marks[STEPS, i] > _PATIENCE and end - now > _SLOW * own[WANTED, i]:
                    trouble = STIFF
                if trouble:
                    points.status[point], marks[POINT, i] = trouble, -1
                elif lands:
                    _arrive(block, own, marks, i, points, stops)

    solve.__name__ = f"solve_{attempt.__name__}"
    return solve


SOLVERS = {False: _driver(explicit, False), True: _driver(implicit, True)}
