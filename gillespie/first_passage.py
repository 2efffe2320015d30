"""Exact runs that note the first passage to zero: the first time at which some watched species are all empty.

The analysis of extinction needs runs that can be stopped, copied and continued. So the whole state of a run is one row
of floats, laid out as a lane is in `simd/layout.py`, and its random stream is a row of another array. The people in
the watched species are called *cases*.

Two kernels take a list of runs some way towards a stop. `advance_in_lanes` copies them through SIMD blocks, and
`advance_one_by_one` serves models that have SBML events. Both use the draws that `simulate` would, so the paths are
the same. Interventions are made between two stops, and only the state after all those of one time counts.
"""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import call, entry_point, inline, kernel
from opioidsim.core.compile.references import by_reference
from opioidsim.core.errors import ModelError
from opioidsim.core.parallel import CANCEL, DONE, Progress, run_batches, split
from opioidsim.core.seeds import replicate_rng_states
from opioidsim.core.typing import Floats, Ints

from .arrays import WAS_TRUE, Mechanism, Replicate, error_for_status, make_mechanism, make_replicate
from .direct import direct_steps
from .interventions.jumps import run_jumps
from .interventions.table import Jumps, make_scratch
from .process import Process
from .rng import discard_candidate, load, store
from .sbml_events import run_sbml_events
from .simd.codegen import lane_source
from .simd.driver import Block, bad_rate_error, compile_advance, make_block, restart_lane, vector_width
from .simd.layout import (
    CLOCK,
    COUNTS,
    FIRINGS,
    FIRST_ZERO,
    HALT_AT,
    LANES,
    NEEDS_DRAWS,
    PASSAGE_ROWS,
    RNG_ROWS,
    STEPS_PER_ROUND,
    TIME_AT_ZERO,
)
from .status import BAD_RATE, FINISHED, PAUSED
from .stops import segments_between

_MOST_RUNS = 8_192  # in one batch, so that their states stay in the processor's cache
_NEVER_HALT = -1.0

# The rounds of steps in one call of a kernel. They start few, since runs that have arrived leave the list only between
# calls. They then double, as far as the work allowed between two looks at the cancel flag.
_FIRST_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 16, 2, 256
_WORK_PER_CALL = 3e7  # in evaluations of one propensity
_WORK_PER_STEP = 5  # what a step costs besides its propensities


class Runs(NamedTuple):
    """Some runs, and the list of those that have yet to reach the stop."""

    states: Floats
    streams: np.ndarray
    active: Ints


class Watch(NamedTuple):
    """The watched species, and the column of a state that follows its counts.

    FIRST_ZERO, TIME_AT_ZERO and HALT_AT count from that column. After them comes the last value of each SBML trigger.
    """

    species: Ints
    offset: int


@inline
def count_cases(counts: Floats, watch: Watch) -> float:
    """The total of the watched species."""
    cases = 0.0
    for species in watch.species:
        cases += counts[species]
    return cases


@inline
def _arrive(state: Floats, watch: Watch, stop: float) -> None:
    """Bring to the stop a run that has no event before it. Every stop here is a restart."""
    if count_cases(state[COUNTS:], watch) == 0:
        state[watch.offset + TIME_AT_ZERO] += stop - state[CLOCK]
    restart_lane(state, stop)


@inline
def _load_lane(block: Block, lane: int, runs: Runs, run: int) -> None:
    for row in range(len(block.floats)):
        block.floats[row, lane] = runs.states[run, row]
    for row in range(RNG_ROWS):
        block.integers[row, lane] = runs.streams[run, row]


@inline
def _store_lane(block: Block, lane: int, runs: Runs, run: int) -> None:
    for row in range(len(block.floats)):
        runs.states[run, row] = block.floats[row, lane]
    for row in range(RNG_ROWS):
        runs.streams[run, row] = block.integers[row, lane]


@inline
def _take_firings(block: Block, width: int) -> int:
    """Return the total firings in a block, and set them to zero."""
    total = 0
    for row in range(FIRINGS, FIRINGS + block.transitions):
        for lane in range(width):
            total += int(np.int64(block.integers[row, lane]))
            block.integers[row, lane] = 0
    return total


@kernel
def advance_in_lanes(
    block: Block, runs: Runs, watch: Watch, coefficients: Floats, stop: float, rounds: int
) -> tuple[int, int, int]:
    """Give each active run so many rounds of steps towards `stop`, and move to the front those that need more.

    Return how many those are, the events that were simulated, and a status that is FINISHED unless there is an error.
    """
    active = runs.active
    remaining = events = 0
    for first in range(0, len(active), LANES):
        used = min(LANES, len(active) - first)
        width = vector_width(used)
        for lane in range(width):  # spare lanes repeat the last run
            _load_lane(block, lane, runs, active[first + min(lane, used - 1)])
        if call(block.advance, (block.floats, block.integers, coefficients, stop, width, rounds)) == BAD_RATE:
            return 0, 0, BAD_RATE
        events += _take_firings(block, width)
        for lane in range(used):
            run = active[first + lane]
            _store_lane(block, lane, runs, run)
            if block.floats[NEEDS_DRAWS, lane]:  # its last candidate came before the stop
                active[remaining] = run
                remaining += 1
            else:
                _arrive(runs.states[run], watch, stop)
    return remaining, events, FINISHED


@inline
def _load_replicate(replicate: Replicate, state: Floats, stream: Any, watch: Watch) -> None:
    replicate.clock[0] = state[CLOCK]
    store(replicate.stream, load(stream))
    for i in range(len(replicate.counts)):
        replicate.counts[i] = state[COUNTS + i]
    for event in range(replicate.event_flags.shape[1]):
        replicate.event_flags[WAS_TRUE, event] = state[watch.offset + PASSAGE_ROWS + event]


@inline
def _store_replicate(replicate: Replicate, state: Floats, stream: Any, watch: Watch) -> None:
    state[CLOCK] = replicate.clock[0]
    store(stream, load(replicate.stream))
    for i in range(len(replicate.counts)):
        state[COUNTS + i] = replicate.counts[i]
    for event in range(replicate.event_flags.shape[1]):
        state[watch.offset + PASSAGE_ROWS + event] = replicate.event_flags[WAS_TRUE, event]


@inline
def _watched_steps(
    workspace: tuple[Mechanism, Replicate], passage: Floats, watch: Watch, coefficients: Floats, stop: float, most: int
) -> tuple[int, int]:
    """Take up to `most` steps, and look at the cases after each. Return a status and the steps taken.

    `passage` is the part of the run's state that follows its counts.
    """
    mechanism, replicate = workspace
    status = run_sbml_events(mechanism, replicate, coefficients, replicate.clock[0])
    if status == FINISHED:
        status = PAUSED
    steps = 0
    while True:
        now, cases = replicate.clock[0], count_cases(replicate.counts, watch)
        if cases == 0:
            passage[FIRST_ZERO] = min(passage[FIRST_ZERO], now)
        if status != PAUSED or steps == most:
            return status, steps
        status = direct_steps(mechanism, replicate, coefficients, stop, 1) if cases > passage[HALT_AT] else FINISHED
        if cases == 0:
            passage[TIME_AT_ZERO] += replicate.clock[0] - now
        steps += 1


@kernel
def advance_one_by_one(
    workspace: tuple[Mechanism, Replicate], runs: Runs, watch: Watch, coefficients: Floats, stop: float, rounds: int
) -> tuple[int, int, int]:
    """Do what `advance_in_lanes` does, with the kernel of `direct.py`."""
    _, replicate = workspace
    remaining = events = 0
    for k in range(len(runs.active)):
        run = runs.active[k]
        state, stream = runs.states[run], runs.streams[run]
        _load_replicate(replicate, state, stream, watch)
        passage = state[watch.offset :]
        status, steps = _watched_steps(workspace, passage, watch, coefficients, stop, STEPS_PER_ROUND * rounds)
        if status > PAUSED:
            return 0, 0, status
        events += steps
        _store_replicate(replicate, state, stream, watch)
        if status == PAUSED:
            runs.active[remaining] = run
            remaining += 1
        else:
            discard_candidate(stream)
            _arrive(state, watch, stop)
    return remaining, events, FINISHED


@kernel
def jump_runs(jumps: Jumps, time: float, runs: Runs, watch: Watch, flows: Floats, scratch: Floats) -> None:
    """Make the interventions at `time` in each active run. `runs.streams` are the streams as they were at the start."""
    for run in runs.active:
        state = runs.states[run]
        run_jumps(by_reference(jumps), time, runs.streams[run, 0], (state[COUNTS:], flows, flows[:0]), scratch)
        first_zero = watch.offset + FIRST_ZERO
        if state[first_zero] >= time:
            state[first_zero] = time if count_cases(state[COUNTS:], watch) == 0 else np.inf


class FirstPassageSampler:
    """Compiles a kernel for a process and the species to watch. It then advances runs, from any thread.

    In the state of a run, column `first` is its first time at zero, or infinity if it has not been there. Column
    `idle` is the time that it has spent at zero. `in_lanes` says which of the two kernels is used.
    """

    def __init__(self, process: Process, watch: tuple[int, ...]) -> None:
        self.process = process
        self.watch = Watch(np.array(watch), COUNTS + len(process.initial))
        self.first_zero = self.watch.offset + FIRST_ZERO
        self.time_at_zero = self.watch.offset + TIME_AT_ZERO
        self.in_lanes = bool(process.propensities) and not process.network.events and not process.large
        if self.in_lanes:
            self._loop_address = compile_advance(lane_source(process, watch))
        else:
            self._mechanism = make_mechanism(process)
        one_run = Runs(self.start(1), np.zeros((1, RNG_ROWS), np.uint64), np.zeros(1, np.int64))
        examples = (self.workspace(), one_run, self.watch, process.kinetics.schedule.table[0], 0.0, 0)
        self._advance_runs = entry_point(advance_in_lanes if self.in_lanes else advance_one_by_one, examples)
        if process.jumps is not None:  # compile this too before any thread needs it
            self._jump(one_run, 0.0)

    def workspace(self) -> Any:
        """Make the kernel's first argument, which is the model with working arrays for one thread."""
        if self.in_lanes:
            return make_block(self._loop_address, self.process, PASSAGE_ROWS)
        return self._mechanism, make_replicate(self._mechanism)

    def start(self, runs: int) -> Floats:
        """Return the starting states of so many runs."""
        triggers = [event.initially_true for event in self.process.network.events]
        state = np.concatenate([np.zeros(COUNTS), self.process.initial, np.zeros(PASSAGE_ROWS), triggers])
        state[NEEDS_DRAWS] = 1.0
        state[self.first_zero] = np.inf
        return np.tile(state, (runs, 1))

    def advance(
        self,
        states: Floats,
        streams: np.ndarray,
        start: float,
        end: float,
        *,
        halt: bool,
        control: Floats,
        most: float = np.inf,
    ) -> int:
        """Advance the runs, none of which is earlier than `start`, to the time `end`. Return the number of events.

        With `halt`, a run ends when it reaches zero. The work is given up if it is cancelled, or after `most` events.
        """
        schedule, workspace = self.process.kinetics.schedule, self.workspace()
        states[:, self.watch.offset + HALT_AT] = 0.0 if halt else _NEVER_HALT
        events = 0
        first_streams = streams.copy()
        for segment, stop, has_jumps in self._stops(start, end):
            coefficients = schedule.table[segment]
            is_active = states[:, CLOCK] <= stop
            if halt:
                is_active &= states[:, self.first_zero] == np.inf
            active = np.flatnonzero(is_active)
            rounds = _FIRST_ROUNDS
            while active.size:
                if control[CANCEL] or events > most:
                    return events
                rounds = self._affordable_rounds(rounds, active.size)
                runs = Runs(states, streams, active)
                remaining, more, status = self._advance_runs(workspace, runs, self.watch, coefficients, stop, rounds)
                if status != FINISHED:
                    raise self.error(status, workspace)
                active = active[:remaining]
                events += more
                rounds *= 2
                if remaining:
                    control[DONE] = states[:, CLOCK].mean() / self.process.times[-1]
            if has_jumps:
                self._jump(Runs(states, first_streams, np.flatnonzero(states[:, CLOCK] == stop)), stop)
        return events

    def _stops(self, start: float, end: float) -> Iterator[tuple[int, float, bool]]:
        """Yield each stop: the time segment that leads up to it, its time, and whether interventions happen there."""
        edges, jumps = self.process.kinetics.schedule.edges, self.process.jumps
        due = collections.deque([] if jumps is None else [t for t in np.unique(jumps.times).tolist() if t >= start])
        for segment in segments_between(edges, start, end):
            segment_end = float(min(edges[segment + 1], end))
            while due and due[0] < segment_end:
                yield segment, due.popleft(), True
            ends_in_jumps = bool(due) and due[0] == segment_end
            yield segment, due.popleft() if ends_in_jumps else segment_end, ends_in_jumps

    def _jump(self, runs: Runs, time: float) -> None:
        jumps, flows = self.process.jumps, np.zeros(len(self.process.order))
        arguments = (jumps, time, runs, self.watch, flows, make_scratch(jumps))
        entry_point(jump_runs, arguments)(*arguments)

    def _affordable_rounds(self, wanted: int, runs: int) -> int:
        work_per_round = STEPS_PER_ROUND * runs * (len(self.process.order) + _WORK_PER_STEP)
        return max(min(wanted, int(_WORK_PER_CALL / work_per_round), _MOST_ROUNDS), _FEWEST_ROUNDS)

    def error(self, status: int, workspace: Any) -> ModelError:
        """Build the error that a kernel's status stands for."""
        if self.in_lanes:
            return bad_rate_error(self.process, workspace)
        _, replicate = workspace
        return error_for_status(self.process, status, replicate)

    def soon_ends(self, seed: int, events: float) -> bool:
        """Whether one block of runs gets to zero, or to the last time, within so many events."""
        states, streams = self.start(LANES), replicate_rng_states(seed, "ssa", 0, LANES)
        taken = self.advance(states, streams, 0.0, self.process.times[-1], halt=True, control=np.zeros(2), most=events)
        return taken <= events


def first_passages(
    sampler: FirstPassageSampler,
    seed: int,
    replicates: int,
    *,
    halt: bool,
    workers: int,
    progress: Progress,
) -> Floats:
    """Return two rows: each replicate's first time at zero, and the time that it spent there."""
    times = np.empty((2, replicates))

    def sample_batch(batch: range, control: Floats) -> None:
        states, streams = sampler.start(len(batch)), replicate_rng_states(seed, "ssa", batch.start, len(batch))
        sampler.advance(states, streams, 0.0, sampler.process.times[-1], halt=halt, control=control)
        times[:, batch.start : batch.stop] = states[:, [sampler.first_zero, sampler.time_at_zero]].T
        control[DONE] = 1.0

    # A batch spans several blocks, so that its lanes can be refilled as runs die out.
    batches = split(replicates, max(workers, math.ceil(replicates / _MOST_RUNS)), 4 * LANES)
    run_batches(sample_batch, batches, workers, progress)
    return times
