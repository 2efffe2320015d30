"""Compile the generated loop, and use it to take blocks of replicates through the walk of `../stops.py`."""

from typing import NamedTuple

import numpy as np
from numba import types

from opioidsim.core.compile.cache import load_kernel
from opioidsim.core.compile.numba_tools import FLOATS, aligned, call, entry_point, inline, spliced
from opioidsim.core.compile.references import by_reference
from opioidsim.core.errors import ModelError
from opioidsim.core.parallel import CANCEL, DONE
from opioidsim.core.results.paths import Paths
from opioidsim.core.typing import Floats
from opioidsim.gillespie.interventions.jumps import run_jumps
from opioidsim.gillespie.interventions.table import Jumps
from opioidsim.gillespie.outputs import discounted_time
from opioidsim.gillespie.process import Batch, Process
from opioidsim.gillespie.rng import as_float, fma, log, next_state, uniform
from opioidsim.gillespie.status import BAD_RATE, FINISHED, PAUSED
from opioidsim.gillespie.stops import make_walk

from .codegen import lane_source
from .codegen_outputs import shared_numbers
from .codegen_single import single_source
from .layout import CLOCK, COUNTS, FAILED_AT, FIRINGS, LANES, NEEDS_DRAWS, RNG_ROWS, VECTOR_WIDTH, integer_rows

_ROUNDS_PER_CALL = 128  # rounds of steps between two looks at the cancel flag

# The names that generated source may use. ADVANCE is its signature, for the arguments
# (floats, integers, coefficients, stop, width, rounds).
_NAMES = {
    "ADVANCE": types.int64(FLOATS, types.CPointer(types.uint64), FLOATS, types.float64, types.int64, types.int64),
    "U": np.uint64,
    "as_float": as_float,
    "discounted_time": discounted_time,
    "fma": fma,
    "log": log,
    "next_state": next_state,
    "uniform": uniform,
}


class Block(NamedTuple):
    """The compiled loop of a model, and one thread's arrays for it, which `layout.py` describes."""

    advance: int  # the loop's address
    floats: Floats
    integers: np.ndarray
    transitions: int


def compile_advance(source: str) -> int:
    """Compile generated source, and return the address of its loop."""
    return int(load_kernel(source, **_NAMES).advance.address)


def make_block(advance: int, process: Process, extra_rows: int = 0) -> Block:
    """Allocate the arrays for one thread, with so many rows of floats after the counts."""
    species, transitions = process.stoichiometry.shape
    floats = aligned((COUNTS + species + extra_rows, LANES))
    return Block(advance, floats, aligned((integer_rows(transitions), LANES), np.uint64), transitions)


def bad_rate_error(process: Process, block: Block) -> ModelError:
    """Build the error for the first lane in which the loop met an invalid rate."""
    lane = block.floats[:, np.argmax(block.floats[FAILED_AT] >= 0)]
    return process.network.explain(lane[FAILED_AT], lane[COUNTS : COUNTS + len(process.initial)])


@inline
def vector_width(lanes_used: int) -> int:
    """Round a number of lanes up to whole vectors."""
    return (lanes_used + VECTOR_WIDTH - 1) // VECTOR_WIDTH * VECTOR_WIDTH


@inline
def restart_lane(lane: Floats, time: float) -> None:
    """Move a lane's clock to a stop, and discard its pending candidate, whose draws have already left the stream."""
    lane[CLOCK] = time
    lane[NEEDS_DRAWS] = 1.0


class _Job(NamedTuple):
    """A block that holds `used` replicates of a batch, from number `first` on, and runs `width` lanes."""

    block: Block
    batch: Batch
    first: int
    used: int
    width: int


@inline
def _replicate_in(job: _Job, lane: int) -> int:
    """The number of a lane's replicate. Spare lanes repeat the last one, so they meet no other errors."""
    return job.first + min(lane, job.used - 1)


@inline
def _reset(job: _Job) -> None:
    """Put every lane in its starting state."""
    floats, integers, batch = job.block.floats, job.block.integers, job.batch
    species = batch.initial.shape[1]
    for i in range(job.width):
        number = _replicate_in(job, i)
        start = number if len(batch.initial) > 1 else 0
        for row in range(COUNTS + species + len(batch.sums)):
            floats[row, i] = batch.initial[start, row - COUNTS] if COUNTS <= row < COUNTS + species else 0.0
        restart_lane(floats[:, i], batch.start_time)
        for row in range(RNG_ROWS):
            integers[row, i] = batch.rng_states[number, row]
    for row in range(RNG_ROWS, len(integers)):
        for i in range(job.width):
            integers[row, i] = 0


@inline
def _advance(job: _Job, segment: int, stop: float) -> int:
    block, batch = job.block, job.batch
    arguments = (block.floats, block.integers, batch.coefficients[segment], stop, job.width, np.int64(_ROUNDS_PER_CALL))
    while not batch.control[CANCEL]:
        status = call(block.advance, arguments)  # the loop that `codegen.py` or `codegen_single.py` wrote
        if status != PAUSED:
            return status
        time_done = (block.floats[CLOCK, 0] - batch.start_time) / (batch.stops.times[-1] - batch.start_time)
        replicates_done = job.first - batch.first + job.used * time_done
        batch.control[DONE] = replicates_done / (batch.end - batch.first)
    return PAUSED


@inline
def _restart(job: _Job, segment: int, time: float) -> int:
    for i in range(job.width):
        restart_lane(job.block.floats[:, i], time)
    _jump_lanes(job, by_reference(job.batch.jumps), time)
    return FINISHED


@inline
def _jump_lanes(job: _Job, jumps: Jumps | None, time: float) -> None:
    """Make the interventions that are due, lane by lane."""
    if jumps is None:  # Numba settles this test on an argument beforehand, and then compiles none of the rest
        return
    floats, integers, batch = job.block.floats, job.block.integers, job.batch
    first_sum = COUNTS + batch.initial.shape[1]
    for i in range(job.width):
        seed_bits, sums = batch.rng_states[_replicate_in(job, i), 0], floats[first_sum : first_sum + len(batch.sums), i]
        run_jumps(jumps, time, seed_bits, (floats[COUNTS:, i], integers[FIRINGS:, i], sums), batch.scratch)


@inline
def _record(job: _Job, output: int) -> None:
    block, batch = job.block, job.batch
    for species in range(len(batch.counts)):
        for i in range(job.used):
            batch.counts[species, job.first + i, output] = block.floats[COUNTS + species, i]
    for j in range(block.transitions):
        for i in range(job.used):
            batch.flows[batch.order[j], job.first + i, output] = block.integers[FIRINGS + j, i]
    for k in range(len(batch.sums)):
        for i in range(job.used):
            batch.sums[k, job.first + i, output] = block.floats[COUNTS + len(batch.counts) + k, i]


_walk = spliced(make_walk(_advance, _restart, _record))


@spliced
def _sample_batch(block: Block, batch: Batch, block_size: int) -> int:
    """Sample a batch, `block_size` replicates at a time, and return a status."""
    block, batch = by_reference((block, batch))
    for first in range(batch.first, batch.end, block_size):
        used = min(block_size, batch.end - first)
        job = _Job(block, batch, first, used, 1 if used == 1 else vector_width(used))
        _reset(job)
        status = _walk(job, batch.stops)
        if status != FINISHED:
            return status
        batch.control[DONE] = (first + used - batch.first) / (batch.end - batch.first)
    return FINISHED


class SimdSampler:
    """Compiles the loop for a process. Calling it, from any thread, then fills in `paths` for some replicates.

    With `single`, it runs one replicate at a time, by the loop of `codegen_single.py`.
    """

    def __init__(self, process: Process, rng_states: np.ndarray, paths: Paths, *, single: bool) -> None:
        self.process = process
        self.rng_states = rng_states
        self.paths = paths
        self.block_size = 1 if single else LANES
        self.advance = compile_advance(single_source(process) if single else lane_source(process))
        empty_batch = process.batch(range(0), rng_states, paths, np.zeros(2))
        examples = (self._make_block(), empty_batch, self.block_size)
        self._sample_batch = entry_point(_sample_batch, examples)

    def _make_block(self) -> Block:
        """Allocate the arrays for one thread, with the rows that the model's outputs need."""
        numbers = shared_numbers(self.process)
        block = make_block(self.advance, self.process, len(self.process.network.tallies) + len(numbers))
        block.floats[len(block.floats) - len(numbers) :] = numbers
        return block

    def __call__(self, replicates: range, control: Floats) -> None:
        """Sample these replicates, unless `control` says to cancel."""
        block = self._make_block()
        batch = self.process.batch(replicates, self.rng_states, self.paths, control)
        if self._sample_batch(block, batch, self.block_size) == BAD_RATE:
            raise bad_rate_error(self.process, block)
