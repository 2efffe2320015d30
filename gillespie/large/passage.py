"""The first passage to zero in a large model, by the method of `rejection.py`. See `../first_passage.py` for the terms.

That method pauses after a given number of candidates. With c cases, of which one event takes at most m, no candidate
before number c / m can reach zero. So the cases are looked at only then, and the method itself needs no change. A run
goes from start to end in one piece, and is the same path that `simulate` gives.
"""

import math
from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import entry_point, inline, spliced
from opioidsim.core.compile.references import by_reference
from opioidsim.core.parallel import CANCEL, DONE, Progress, run_batches, split
from opioidsim.core.results.paths import Paths
from opioidsim.core.seeds import replicate_rng_states
from opioidsim.core.typing import Floats, Ints

from ..arrays import Mechanism, Replicate, error_for_status, make_mechanism, make_replicate
from ..interventions.jumps import run_jumps
from ..process import Batch, Process
from ..rng import discard_candidate, load, store
from ..status import FINISHED, PAUSED
from ..stops import make_walk
from .bounds import Bounds, forget, make_bounds
from .dependencies import find_dependencies
from .rejection import rejection_steps

_STEPS_PER_CALL = 20_000  # candidates between two looks at the cancel flag
_FIRST_ZERO, _TIME_AT_ZERO = range(2)  # the rows of `_Watch.times`
_TRIAL_RUNS = 64


class _Watch(NamedTuple):
    """What the runs watch for, and where they note it."""

    species: Ints
    most_lost: float  # the most cases that one event can take
    halt: bool  # whether a run ends at zero
    times: Floats  # a column for each replicate
    allowance: Floats  # of length 1: the candidates that may still be taken


class _Job(NamedTuple):
    mechanism: Mechanism
    replicate: Replicate
    bounds: Bounds
    trusting_bounds: Bounds  # the same with no `count_nodes`, so that a call does not look for changed counts
    batch: Batch
    watch: _Watch
    number: int


@inline
def _cases(job: _Job) -> float:
    cases = 0.0
    for species in job.watch.species:
        cases += job.replicate.counts[species]
    return cases


@inline
def _note_zero(job: _Job, start: float, end: float) -> None:
    times = job.watch.times
    times[_FIRST_ZERO, job.number] = min(times[_FIRST_ZERO, job.number], start)
    times[_TIME_AT_ZERO, job.number] += end - start


@inline
def _advance(job: _Job, segment: int, stop: float) -> int:
    """Simulate up to the stop. A zero that lasts for no time, as before an intervention at t = 0, does not count."""
    bounds, clock, watch = job.bounds, job.replicate.clock, job.watch
    status = PAUSED
    while status == PAUSED and watch.allowance[0] > 0 and not job.batch.control[CANCEL]:
        before, cases = clock[0], _cases(job)
        if cases == 0 and watch.halt:
            _note_zero(job, before, before)
            return PAUSED  # which ends the walk
        candidates = int(min(max(cases // watch.most_lost, 1.0), bounds.most_candidates))
        bounds.tally[0].candidates = bounds.most_candidates - candidates
        status = rejection_steps(job.mechanism, job.replicate, job.batch.coefficients[segment], stop, bounds)
        bounds = job.trusting_bounds  # until the next stop, only events change the counts
        unused = 0 if status == PAUSED else bounds.most_candidates - bounds.tally[0].candidates
        watch.allowance[0] -= candidates - unused
        if cases == 0 and clock[0] > before:
            _note_zero(job, before, clock[0])
    if status == FINISHED and _cases(job) == 0 and stop > clock[0]:
        _note_zero(job, clock[0], stop)
    return status


@inline
def _restart(job: _Job, segment: int, time: float) -> int:
    replicate, batch = job.replicate, job.batch
    replicate.clock[0] = time
    discard_candidate(replicate.stream)
    state = (replicate.counts, replicate.flows, replicate.flows[:0])
    run_jumps(by_reference(batch.jumps), time, batch.rng_states[job.number, 0], state, batch.scratch)
    return FINISHED


@inline
def _record(job: _Job, output: int) -> None:
    """The only output is at the horizon, where an intervention may just have taken the last case."""
    if _cases(job) == 0:
        _note_zero(job, job.batch.stops.times[-1], job.batch.stops.times[-1])


_walk = spliced(make_walk(_advance, _restart, _record))


@spliced
def _sample_batch(
    mechanism: Mechanism, replicate: Replicate, both_bounds: tuple[Bounds, Bounds], batch: Batch, watch: _Watch
) -> int:
    mechanism, replicate, batch, watch = by_reference((mechanism, replicate, batch, watch))
    bounds, trusting_bounds = by_reference(both_bounds)
    for number in range(batch.first, batch.end):
        replicate.clock[0] = 0.0
        for i in range(len(replicate.counts)):
            replicate.counts[i] = batch.initial[0, i]
        store(replicate.stream, load(batch.rng_states[number]))
        forget(bounds)
        status = _walk(_Job(mechanism, replicate, bounds, trusting_bounds, batch, watch, number), batch.stops)
        if status > PAUSED:
            return status
        batch.control[DONE] = (number + 1 - batch.first) / (batch.end - batch.first)
    return FINISHED


class LargePassageSampler:
    """Samples first passages, as `FirstPassageSampler` does, for a large process that has no SBML events."""

    def __init__(self, process: Process, watch: tuple[int, ...]) -> None:
        self.process = process
        self.mechanism = make_mechanism(process)
        assert self.mechanism.tables is not None
        self._tables = self.mechanism.tables
        self._dependencies = find_dependencies(process, self._tables, coupled=False)
        changes = process.network.changes
        gains = np.bincount(changes.reactions, changes.amounts * np.isin(changes.species, watch))
        self._watch = _Watch(np.array(watch), -float(gains.min(initial=-1.0)), False, np.zeros((2, 0)), np.zeros(1))
        examples = self._arguments(range(0), replicate_rng_states(0, "ssa", 0, 1), self._watch, np.zeros(2))
        self._sample_batch = entry_point(_sample_batch, examples)

    def _arguments(
        self, runs: range, rng_states: np.ndarray, watch: _Watch, control: Floats
    ) -> tuple[Mechanism, Replicate, tuple[Bounds, Bounds], Batch, _Watch]:
        """Make the kernel's arguments, with working arrays for one thread."""
        bounds = make_bounds(self._tables, self._dependencies, _STEPS_PER_CALL, coupled=False)
        batch = self.process.batch(runs, rng_states, Paths.empty(0, 0, 0, 0), control)
        trusting_bounds = bounds._replace(count_nodes=bounds.count_nodes[:0])
        return self.mechanism, make_replicate(self.mechanism), (bounds, trusting_bounds), batch, watch

    def _run(self, runs: range, rng_states: np.ndarray, watch: _Watch, control: Floats) -> None:
        arguments = self._arguments(runs, rng_states, watch, control)
        status = self._sample_batch(*arguments)
        if status != FINISHED:
            raise error_for_status(self.process, status, arguments[1])

    def first_passages(self, seed: int, replicates: int, *, halt: bool, workers: int, progress: Progress) -> Floats:
        """Return two rows: each replicate's first time at zero, and the time that it spent there."""
        rng_states = replicate_rng_states(seed, "ssa", 0, replicates)
        times = np.array([np.full(replicates, np.inf), np.zeros(replicates)])

        def sample_batch(runs: range, control: Floats) -> None:
            watch = self._watch._replace(halt=halt, times=times, allowance=np.full(1, math.inf))
            self._run(runs, rng_states, watch, control)

        run_batches(sample_batch, split(replicates, workers), workers, progress)
        return times

    def soon_ends(self, seed: int, events: float) -> bool:
        """Whether a few dozen runs get to zero, or to the last time, within so many events."""
        watch = self._watch._replace(halt=True, times=np.zeros((2, _TRIAL_RUNS)), allowance=np.full(1, float(events)))
        self._run(range(_TRIAL_RUNS), replicate_rng_states(seed, "ssa", 0, _TRIAL_RUNS), watch, np.zeros(2))
        return bool(watch.allowance[0] > 0)
