"""What each lane of the batch loop keeps, how it takes up a point, and how it records that point's outputs.

A lane goes from stop to stop. A *stop* is an output time, an intervention, or a breakpoint at which a rate jumps in
time, such as a row of a table. No step passes a stop, so outputs need no interpolation and no step straddles a jump.

Throughout the compiled code, `i` is the number of a lane and `r` is a row of the state.
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import aligned, inline, kernel
from opioidsim.core.typing import Floats, Ints

from .codegen import LANES
from .interventions import Jumps, make_jump
from .status import SOLVED
from .steppers import EARLIEST, LATEST, TIME, Block

RESTART = -1  # in place of an output's number, for a stop that is a breakpoint or an intervention
NO_JUMP = -1  # in place of a jump's number
IDLE = -1  # in place of a point's number, for a lane that has none
_INSIDE = 1e-13  # the rates are read this far inside an interval, relative to its end, so on the right side of a jump

# The rows of `Lanes.floats`.
WANTED = 0  # the step size that the error control asks for
TARGET = 1  # the time of the next stop
FLOOR = 2  # the point's usual floor (see `step_control`)
PEAK = 3  # the largest total flux so far, which says how negative a flux may be from error alone
RATIO = 4  # the trial step's error over its tolerance; the step is accepted if this is at most 1
GROWTH = 5  # the factor from this step's size to the next
SUNK = 6  # 1 if a count has just fallen under its floor
STRICTER = 7  # the factor by which the tolerance is tightened

# The rows of `Lanes.ints`.
POINT = 0  # the point that the lane is solving, or IDLE
STOP = 1  # the number of the next stop
STEPS = 2  # the steps tried so far
FRESH = 3  # 1 if the stored derivative is out of date, as at the start and after a jump
VERDICT = 4  # what `thresholds.inspect` said of the trial step


class Lanes(NamedTuple):
    """The bookkeeping of a block. Both arrays have a column per lane, and the rows that are named above."""

    floats: Floats
    ints: Ints


class Points(NamedTuple):
    """The inputs and results of some points.

    `coefficients`, `initial` and `breaks` have a column per point. The `breaks` are breakpoints whose times differ
    from point to point. `floors` and `status` have an entry per point, and `results` is by row, point and output.
    `amounts` has the numbers of the interventions, with a column per point.
    """

    coefficients: Floats
    initial: Floats
    breaks: Floats
    floors: Floats
    results: Floats
    status: np.ndarray
    amounts: Floats


class Stops(NamedTuple):
    """The stops that some points share.

    Stop s is at `times[s]`, and `outputs[s]` is the number of its output, or RESTART. The steps that lead up to it
    are no longer than `longest[s]`, and the tables have the values `tables[s]` in them. `jump_at[s]` is the number of
    the one of `jumps` that is made there, or NO_JUMP.

    With `counts_afresh`, the limits on effort apply from one restart to the next, since a table may have any length.
    """

    times: Floats
    outputs: Ints
    longest: Floats
    tables: Floats
    jump_at: Ints
    jumps: Jumps
    counts_afresh: bool


def idle_lanes() -> Lanes:
    """Make the bookkeeping for a block in which no lane has a point yet."""
    return Lanes(aligned((STRICTER + 1, LANES)), np.full((VERDICT + 1, LANES), IDLE))


@kernel
def load_point(block: Block, lanes: Lanes, i: int, point: int, points: Points, stops: Stops) -> None:
    """Start a lane on a point, at t = 0."""
    floats, ints = lanes
    size = len(block.state)
    for r in range(size):
        block.state[r, i] = points.initial[r, point] if r < len(points.initial) else 0.0  # flows start at zero
        block.stages[0, r * LANES + i] = 0.0
    for k in range(len(points.coefficients)):
        block.rows[1 + size + k, i] = points.coefficients[k, point]
    block.clocks[TIME, i] = 0.0
    ints[POINT, i] = point
    ints[STOP, i] = 0
    ints[STEPS, i] = 0
    ints[FRESH, i] = 1
    floats[WANTED, i] = np.inf
    floats[FLOOR, i] = points.floors[point]
    floats[PEAK, i] = 0.0
    floats[STRICTER, i] = 1.0
    arrive(block, lanes, i, points, stops)


@kernel
def arrive(block: Block, lanes: Lanes, i: int, points: Points, stops: Stops) -> None:
    """Make the jumps and record the outputs that are due. Then aim at the next stop, or mark the point as solved."""
    ints, now = lanes.ints, block.clocks[TIME, i]
    point, stop = ints[POINT, i], ints[STOP, i]
    if stops.times[stop] > now:  # so the lane is at one of its point's breaks, or at the start
        ints[FRESH, i] = 1
    while stop < len(stops.times) and stops.times[stop] <= now:
        if stops.outputs[stop] == RESTART:
            ints[FRESH, i] = 1
            if stops.counts_afresh:
                ints[STEPS, i] = 0
            if stops.jump_at[stop] != NO_JUMP:
                make_jump(block, i, stops.jumps, stops.jump_at[stop], points.amounts, point)
        else:
            for r in range(len(block.state)):
                points.results[r, point, stops.outputs[stop]] = block.state[r, i]
        stop += 1
    for k in range(len(points.breaks)):
        if points.breaks[k, point] == now:
            ints[FRESH, i] = 1
    ints[STOP, i] = stop
    if stop == len(stops.times):
        points.status[point] = SOLVED
        ints[POINT, i] = IDLE
    else:
        _aim(block, lanes, i, points, stops)


@inline
def _aim(block: Block, lanes: Lanes, i: int, points: Points, stops: Stops) -> None:
    """Set the lane's target: its next stop, or one of its point's breaks if that comes first."""
    now, point = block.clocks[TIME, i], lanes.ints[POINT, i]
    target = stops.times[lanes.ints[STOP, i]]
    for k in range(len(points.breaks)):
        if now < points.breaks[k, point] < target:
            target = points.breaks[k, point]
    first_table = 1 + len(block.state) + len(points.coefficients)
    for k in range(stops.tables.shape[1]):
        block.rows[first_table + k, i] = stops.tables[lanes.ints[STOP, i], k]
    margin = min(_INSIDE * target, (target - now) / 2)
    lanes.floats[TARGET, i] = target
    block.clocks[EARLIEST, i] = now + margin
    block.clocks[LATEST, i] = target - margin
