"""The compiled loop that drives a block of lanes through a queue of points.

Each turn of the loop has four parts:

1. A lane with no point takes the next from the queue, and every lane chooses its step size.
2. All the lanes try a step together (`steppers.py`).
3. The errors are measured, and the good steps are accepted (`step_control.py`, and `thresholds.py` for switches).
4. Each lane advances its clock, records any output that is due, and drops its point if that is finished or failed.

A point's arithmetic never depends on its lane or its neighbours, so neither does its result.
"""

from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.parallel import CANCEL
from opioidsim.core.typing import Floats, Ints

from . import thresholds
from .codegen import LANES
from .lanes import (
    FRESH,
    IDLE,
    POINT,
    RATIO,
    STOP,
    SUNK,
    TARGET,
    VERDICT,
    WANTED,
    Lanes,
    Points,
    Stops,
    arrive,
    load_point,
)
from .status import GIVEN_UP, SOLVED
from .step_control import Floors, Variant, accept_good_steps, measure_errors, review_step, set_floors
from .steppers import STEP, TIME, Block, dormand_prince_step, rodas_step
from .thresholds import Watch


class Job(NamedTuple):
    """What the loop is asked to do: solve the `points` whose numbers are in `queue`, to the tolerance `rtol`."""

    queue: Ints
    points: Points
    stops: Stops
    rtol: float


class Workspace(NamedTuple):
    """The arrays that the loop needs beside the block. They are made in Python, since a kernel cannot allocate."""

    lanes: Lanes
    floors: Floors
    watch: Watch


def _make_loop(variant: Variant) -> Any:
    """Make the kernel for one variant. Numba takes `variant` as a constant, and drops the branches not needed."""
    try_step = rodas_step if variant.stiff else dormand_prince_step

    @kernel
    def solve(block: Block, workspace: Workspace, job: Job, control: Floats) -> None:
        """Fill in the results and the status of the points in the queue."""
        lanes, floors, watch = workspace
        taken = 0
        while not control[CANCEL]:
            busy = False
            for i in range(LANES):
                while lanes.ints[POINT, i] == IDLE and taken < len(job.queue):
                    load_point(block, lanes, i, job.queue[taken], job.points, job.stops)
                    taken += 1
                    if variant.watching:
                        thresholds.start_point(block, watch, i)
                if lanes.ints[POINT, i] != IDLE:
                    busy = True
                    _choose_step(block, workspace, i, job.stops, variant)
            if not busy:
                return

            if variant.watching:
                thresholds.reset_ranges(block, watch)
            try_step(block)

            measure_errors(block, lanes, floors.now, job.rtol)
            if variant.watching:
                _reject_steps_over_switches(block, lanes, watch, job.rtol)
            accept_good_steps(block, lanes, floors.now)

            for i in range(LANES):
                _conclude_step(block, workspace, i, job, variant)

    return solve


@inline
def _choose_step(block: Block, workspace: Workspace, i: int, stops: Stops, variant: Variant) -> None:
    """Set a lane's step to the size that its errors allow, unless a stop or a switch is nearer."""
    lanes, floors, watch = workspace
    if lanes.ints[FRESH, i]:
        block.clocks[STEP, i] = 0.0  # a step of zero length only evaluates the derivative
        set_floors(block, lanes, i, floors, watch, variant)
        return
    longest = stops.longest[lanes.ints[STOP, i]]
    if variant.watching:
        longest = min(longest, watch.longest[i])
    block.clocks[STEP, i] = min(lanes.floats[WANTED, i], longest, lanes.floats[TARGET, i] - block.clocks[TIME, i])


@inline
def _reject_steps_over_switches(block: Block, lanes: Lanes, watch: Watch, rtol: float) -> None:
    """Set each lane's VERDICT. A step that came too near a switch is given an infinite error, which rejects it."""
    for i in range(LANES):
        lanes.ints[VERDICT, i] = thresholds.FINE
        if lanes.ints[POINT, i] != IDLE and not lanes.ints[FRESH, i]:
            lanes.ints[VERDICT, i] = thresholds.inspect(block, watch, i, rtol)
            if lanes.ints[VERDICT, i] != thresholds.FINE:
                lanes.floats[RATIO, i] = np.inf


@inline
def _conclude_step(block: Block, workspace: Workspace, i: int, job: Job, variant: Variant) -> None:
    """Move a lane on after its trial step: to its next step, through a stop, or off a point that has failed."""
    lanes, floors, watch = workspace
    floats, ints = lanes
    point = ints[POINT, i]
    if point == IDLE:
        return
    accepted, was_fresh = floats[RATIO, i] <= 1, ints[FRESH, i]
    verdict = ints[VERDICT, i] if variant.watching else thresholds.FINE
    status = SOLVED
    if verdict == thresholds.FINE:
        status = review_step(block, lanes, i, variant, job.stops.times[-1], job.rtol)
        if accepted and floats[SUNK, i] and status == SOLVED:
            status = set_floors(block, lanes, i, floors, watch, variant)
        if variant.watching and accepted:
            verdict = thresholds.advance(block, watch, i)
    if status == SOLVED and verdict == thresholds.GIVEN_UP:
        status = GIVEN_UP
    if status != SOLVED:
        job.points.status[point] = status
        ints[POINT, i] = IDLE
        return

    if accepted and not was_fresh and block.clocks[TIME, i] == floats[TARGET, i]:
        # FRESH is cleared for a moment, to tell a breakpoint, which may move a threshold, from an emptied count.
        emptied = ints[FRESH, i]
        ints[FRESH, i] = 0
        arrive(block, lanes, i, job.points, job.stops)
        if variant.watching and ints[FRESH, i]:
            thresholds.release(block, watch, i)
            if job.stops.counts_afresh:
                thresholds.start_point(block, watch, i)
        ints[FRESH, i] |= emptied
    if verdict == thresholds.HOPPED:
        ints[FRESH, i] = 1


_VARIANTS = [Variant(stiff, watching) for stiff in (False, True) for watching in (False, True)]
LOOPS = {variant: _make_loop(variant) for variant in _VARIANTS}
