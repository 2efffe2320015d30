"""Sample replicates one after another, with any of the methods that work on one replicate at a time.

                            plain                coupled
    exact                   `direct_steps`       `next_reaction_steps`
    exact, large models     `rejection_steps`    `scheduled_steps`
    leaping                 `leap_steps`         `coupled_leap_steps`

Each is called as `steps(mechanism, replicate, coefficients, stop, workspace)`, where `workspace` is whatever else
that method needs. It moves the replicate some way towards the stop, and returns a status. This module puts the walk
of `stops.py` and a loop over replicates around it. "Scalar" is in contrast to the vector instructions of `simd/`.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import entry_point, inline, spliced
from opioidsim.core.compile.references import by_reference
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.parallel import CANCEL, DONE
from opioidsim.core.results.paths import Paths
from opioidsim.core.typing import Floats

from .arrays import (
    INITIALLY_TRUE,
    PENDING,
    WAS_TRUE,
    Mechanism,
    Replicate,
    error_for_status,
    make_mechanism,
    make_replicate,
)
from .direct import direct_steps
from .interventions.jumps import run_jumps
from .large.bounds import Bounds, forget, make_bounds
from .large.dependencies import Dependencies, find_dependencies
from .large.next_reaction import scheduled_steps
from .large.rejection import rejection_steps
from .leap_size import make_leap_workspace
from .next_reaction import next_reaction_steps
from .outputs import TOTAL
from .poisson_paths import make_poisson_paths, seed_paths
from .process import Batch, Process
from .rng import discard_candidate, load, store
from .sbml_events import run_sbml_events
from .status import FINISHED, PAUSED
from .stops import make_walk
from .tau_leap import coupled_leap_steps, leap_steps

_STEPS_PER_CALL = 20_000  # exact steps between two looks at the cancel flag
_STEPS_PER_EXACT_RUN = 64  # after so many exact steps, tau-leaping considers a leap again
_LEAPS_PER_EXACT_RUN = 6  # in a large model, it does so after exact steps that take as long as so many leaps


class _Job(NamedTuple):
    """Replicate number `number` of a batch, with all that is needed to sample it."""

    mechanism: Mechanism
    replicate: Replicate
    workspace: Any
    batch: Batch
    number: int


@inline
def _reset(job: _Job) -> None:
    """Put the replicate in its starting state."""
    replicate, events = job.replicate, job.mechanism.events
    replicate.clock[0] = job.batch.start_time
    start = job.number if len(job.batch.initial) > 1 else 0
    for i in range(len(replicate.counts)):
        replicate.counts[i] = job.batch.initial[start, i]
    for k in range(len(job.batch.sums)):
        replicate.sums[TOTAL, k] = 0.0
    for j in range(len(replicate.flows)):
        replicate.flows[j] = 0.0
    store(replicate.stream, load(job.batch.rng_states[job.number]))
    for event in range(len(events)):
        replicate.event_flags[WAS_TRUE, event] = events[event, INITIALLY_TRUE]
        replicate.event_flags[PENDING, event] = 0.0


@inline
def _restart(job: _Job, segment: int, time: float) -> int:
    replicate, batch = job.replicate, job.batch
    replicate.clock[0] = time
    discard_candidate(replicate.stream)
    jumps, seed_bits = by_reference(batch.jumps), batch.rng_states[job.number, 0]
    run_jumps(jumps, time, seed_bits, (replicate.counts, replicate.flows, replicate.sums[TOTAL]), batch.scratch)
    return run_sbml_events(job.mechanism, replicate, batch.coefficients[segment], time)


@inline
def _record(job: _Job, output: int) -> None:
    replicate, batch = job.replicate, job.batch
    for i in range(len(replicate.counts)):
        batch.counts[i, job.number, output] = replicate.counts[i]
    for j in range(len(replicate.flows)):
        batch.flows[batch.order[j], job.number, output] = replicate.flows[j]
    for k in range(len(batch.sums)):
        batch.sums[k, job.number, output] = replicate.sums[TOTAL, k]


@inline
def _prepare_plain(job: _Job) -> None:
    """A plain method draws straight from the replicate's stream, so it has nothing to prepare."""


@inline
def _prepare_coupled(job: _Job) -> None:
    """A coupled method draws from Poisson paths, which the start of the replicate's stream determines."""
    poisson_paths, _ = job.workspace
    seed_paths(poisson_paths, job.replicate.stream[0])


# A method that keeps `Bounds` forgets those of the last replicate. Each has them in another place in its workspace.


@inline
def _prepare_rejection(job: _Job) -> None:
    forget(job.workspace)


@inline
def _prepare_leaping(job: _Job) -> None:
    forget(job.workspace[1])


@inline
def _prepare_scheduled(job: _Job) -> None:
    _prepare_coupled(job)
    forget(job.workspace[1])


@inline
def _prepare_coupled_leaping(job: _Job) -> None:
    _prepare_coupled(job)
    forget(job.workspace[1][1])


def _make_driver(steps: Any, prepare: Any) -> Any:
    """Build the kernel that samples a batch of replicates by the method `steps`."""

    @inline
    def advance(job: _Job, segment: int, stop: float) -> int:
        batch = job.batch
        duration = batch.stops.times[-1] - batch.start_time + 1e-300  # the only output may be at the start
        status = PAUSED
        while status == PAUSED and not batch.control[CANCEL]:
            status = steps(job.mechanism, job.replicate, batch.coefficients[segment], stop, job.workspace)
            replicates_done = job.number - batch.first + (job.replicate.clock[0] - batch.start_time) / duration
            batch.control[DONE] = replicates_done / (batch.end - batch.first)
        return status

    walk = spliced(make_walk(advance, _restart, _record))

    @spliced
    def sample_batch(mechanism: Mechanism, replicate: Replicate, workspace: Any, batch: Batch) -> int:
        mechanism, replicate, workspace, batch = by_reference((mechanism, replicate, workspace, batch))
        for number in range(batch.first, batch.end):
            job = _Job(mechanism, replicate, workspace, batch, number)
            _reset(job)
            prepare(job)
            status = run_sbml_events(mechanism, replicate, batch.coefficients[0], 0.0)
            if status == FINISHED:
                status = walk(job, batch.stops)
            if status != FINISHED:
                return status
        batch.control[DONE] = 1.0
        return FINISHED

    return sample_batch


_DIRECT = _make_driver(direct_steps, _prepare_plain)
_REJECTION = _make_driver(rejection_steps, _prepare_rejection)
_LEAPING = _make_driver(leap_steps, _prepare_leaping)
_NEXT_REACTION = _make_driver(next_reaction_steps, _prepare_coupled)
_SCHEDULED = _make_driver(scheduled_steps, _prepare_scheduled)
_COUPLED_LEAPING = _make_driver(coupled_leap_steps, _prepare_coupled_leaping)


class ScalarSampler:
    """Compiles a method for a process. Calling it, from any thread, then fills in `paths` for some replicates.

    The method is exact if `accuracy` is None, and otherwise leaps with that accuracy.
    """

    @without_garbage_collection()  # a large model makes a great many objects here
    def __init__(
        self,
        process: Process,
        rng_states: np.ndarray,
        paths: Paths,
        *,
        accuracy: float | None = None,
        coupled: bool = False,
    ) -> None:
        self.process = process
        self.rng_states = rng_states
        self.paths = paths
        self.accuracy = accuracy
        self.coupled = coupled
        self.mechanism = make_mechanism(process)
        self._leap_workspace = None if accuracy is None else make_leap_workspace(process, accuracy)
        self._dependencies: Dependencies | None = None
        if self.mechanism.tables is not None:
            self._dependencies = find_dependencies(process, self.mechanism.tables, coupled=coupled)
        if accuracy is not None:
            driver = _COUPLED_LEAPING if coupled else _LEAPING
        elif process.large:
            driver = _SCHEDULED if coupled else _REJECTION
        else:
            driver = _NEXT_REACTION if coupled else _DIRECT
        empty_batch = process.batch(range(0), rng_states, paths, np.zeros(2))
        # The kernels read each thread's copy of the tables, and every further array makes them slower to compile.
        self._for_kernels = self.mechanism._replace(tables=None)
        examples = (self._for_kernels, make_replicate(self.mechanism), self._workspace(), empty_batch)
        self._sample_batch = entry_point(driver, examples)

    def _workspace(self) -> Any:
        """Make the method's last argument, anew for each thread."""
        workspace: Any
        if self._leap_workspace is not None:
            bounds = self._bounds(_LEAPS_PER_EXACT_RUN * int(self._leap_workspace.break_even))
            workspace = copy.deepcopy(self._leap_workspace), bounds, _STEPS_PER_EXACT_RUN if bounds is None else None
        else:
            workspace = self._bounds(_STEPS_PER_CALL) if self.process.large else _STEPS_PER_CALL
        if not self.coupled:
            return workspace
        names = [self.process.network.reactions[j].name for j in self.process.order]
        return make_poisson_paths(names, as_tree=self.accuracy is not None), workspace

    def _bounds(self, steps: int) -> Bounds | None:
        """Make what the exact steps of a large model need, which pause after so many steps. A small model has None."""
        if self.mechanism.tables is None or self._dependencies is None:
            return None
        return make_bounds(self.mechanism.tables, self._dependencies, steps, coupled=self.coupled)

    def __call__(self, replicates: range, control: Floats) -> None:
        """Sample these replicates, unless `control` says to cancel."""
        replicate = make_replicate(self.mechanism)
        batch = self.process.batch(replicates, self.rng_states, self.paths, control)
        status = self._sample_batch(self._for_kernels, replicate, self._workspace(), batch)
        if status > PAUSED:
            raise error_for_status(self.process, status, replicate)
