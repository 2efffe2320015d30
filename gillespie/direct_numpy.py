"""Gillespie's direct method in NumPy, which is the engine "ssa" with `backend="numpy"`.

It exists to check the compiled samplers. It has separate code for the generator and the steps, needs no compiler,
and must give exactly their paths. All replicates step together, as the columns of arrays, and rates that vary in time
are followed by thinning (see `stops.py`). To learn the method itself, read `textbook_direct.py`.
"""

import numpy as np
from numpy.typing import NDArray

from opioidsim.core.lowering.outputs import discounted_time
from opioidsim.core.parallel import Progress
from opioidsim.core.rates.triggers import settle
from opioidsim.core.results.paths import Paths
from opioidsim.core.typing import Floats, Ints

from .interventions.table import Jumps
from .process import Process
from .status import FINISHED
from .stops import DRAWS_PER_CANDIDATE, make_walk

RngStates = NDArray[np.uint64]


def next_uniform(rng_states: RngStates) -> tuple[Floats, RngStates]:
    """Return one xoshiro256++ draw in [0, 1) from the state in each column, and the states that follow."""

    def rotate_left(values: RngStates, bits: int) -> RngStates:
        return (values << np.uint64(bits)) | (values >> np.uint64(64 - bits))

    a, b, c, d = rng_states
    random_bits = rotate_left(a + d, 23) + a
    following = np.array([a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17), rotate_left(d ^ b, 45)])
    return (random_bits >> 12) * 2.0**-52, following


def sample(process: Process, seed: int, replicates: int, progress: Progress, *, first: int = 0) -> Paths:
    """Return the exact paths of so many replicates, numbered from `first`."""
    rng_states, paths = process.start("ssa", seed, replicates, first)
    sampler = _NumpySampler(process, rng_states, paths, progress)
    sampler.run_sbml_events(sampler.everyone, segment=0)
    walk = make_walk(_NumpySampler.advance, _NumpySampler.restart, _NumpySampler.record)
    walk(sampler, process.stops)
    return process.finish(paths)


class _NumpySampler:
    """The state of every replicate, with replicates along the last axis. `active` always lists some of them."""

    def __init__(self, process: Process, rng_states: RngStates, paths: Paths, progress: Progress) -> None:
        replicates = len(rng_states)
        self.process = process
        self.kinetics = process.kinetics
        self.paths = paths
        self.progress = progress
        self.everyone = np.arange(replicates)
        self.rng_states = rng_states.T.copy()
        self.seed_bits = rng_states[:, 0].copy()
        self.clock = np.full(replicates, process.start_time)
        self.counts = np.broadcast_to(process.starts.T, (len(process.initial), replicates)).copy()
        self.sums = np.zeros((len(process.network.tallies), replicates))  # see `outputs.py`
        self.flows = np.zeros((len(process.propensities), replicates))
        # Whether each SBML event's trigger was true when last evaluated. This array alone has a row per replicate.
        self.was_true = np.tile([event.initially_true for event in process.network.events], (replicates, 1))

    def advance(self, segment: int, stop: float) -> int:
        """Step until no replicate has a candidate before `stop`."""
        active = self.everyone
        while active.size:
            active = self.step(active, segment, stop)
            self.progress(self.clock[active].min(initial=stop) / (self.process.times[-1] or 1.0))
        return FINISHED

    def restart(self, segment: int, time: float) -> int:
        """Discard every pending candidate, make the interventions that are due, and go on in `segment`."""
        self.clock[:] = time
        for _ in range(DRAWS_PER_CANDIDATE):
            _unused, self.rng_states = next_uniform(self.rng_states)
        if self.process.jumps is not None:
            self.run_jumps(self.process.jumps, time)
        self.run_sbml_events(self.everyone, segment)
        return FINISHED

    def run_jumps(self, jumps: Jumps, time: float) -> None:
        """Make the interventions that are due at `time`, one after another."""
        from .interventions.draws_numpy import people_moved  # SciPy is slow to import

        for jump in np.flatnonzero(jumps.times == time).tolist():
            transitions = jumps.transitions[jumps.starts[jump] : jumps.starts[jump + 1]]
            moved = people_moved(jumps, jump, self.seed_bits, self.counts)
            self.counts += self.process.stoichiometry[:, transitions] @ moved
            self.flows[transitions] += moved
            self.sums += jumps.discounted_times[jump, :, None] * (jumps.per_firing[transitions].T @ moved)

    def record(self, output: int) -> None:
        """Store the counts, the flows and the sums of the outputs at an output time."""
        self.paths.counts[:, :, output] = self.counts
        self.paths.flows[self.process.order, :, output] = self.flows
        if self.paths.outputs is not None:
            self.paths.outputs[:, :, output] = self.sums

    def step(self, active: Ints, segment: int, stop: float) -> Ints:
        """Give each of these replicates its next candidate before `stop`, and return those that had one."""
        process = self.process
        if not process.propensities:
            return active[:0]
        bounds = self.kinetics.upper_bounds(process.propensities, segment, self.counts[:, active])
        self.check(bounds, active)
        total_bound = np.cumsum(bounds, axis=0)[-1]  # np.sum adds in another order, and would round differently
        wait_draw, rng_states = next_uniform(self.rng_states[:, active])
        choice_draw, rng_states = next_uniform(rng_states)
        with np.errstate(all="ignore"):  # where nothing can happen, the wait is infinite
            candidate_time = self.clock[active] - np.log(1 - wait_draw) / total_bound

        # The replicates whose candidate is too late keep their clocks and their draws.
        due = candidate_time < stop
        active = active[due]
        self.clock[active] = candidate_time[due]
        self.rng_states[:, active] = rng_states[:, due]

        if process.thinned:
            counts = self.counts[:, active]
            propensities = self.kinetics.values(process.propensities, segment, self.clock[active], counts)
            self.check(propensities, active)
        else:
            propensities = bounds[:, due]
        choice = (choice_draw * total_bound)[due]
        transition = (np.cumsum(propensities, axis=0) <= choice).sum(axis=0)
        accepted = transition < len(propensities)
        self.counts[:, active[accepted]] += process.stoichiometry[:, transition[accepted]]
        self.flows[transition[accepted], active[accepted]] += 1
        if process.per_firing is not None:
            discounted_times = discounted_time(process.network.weights.discount[:, None], self.clock[active[accepted]])
            self.sums[:, active[accepted]] += process.per_firing[transition[accepted]].T * discounted_times
        self.run_sbml_events(active[accepted], segment)
        return active

    def check(self, propensities: Floats, active: Ints) -> None:
        """Raise an error for the first replicate that has a negative, infinite or undefined propensity."""
        valid = ((propensities >= 0) & (propensities < np.inf)).all(axis=0)
        if not valid.all():
            replicate = active[~valid][0]
            raise self.process.network.explain(self.clock[replicate], self.counts[:, replicate])

    def run_sbml_events(self, active: Ints, segment: int) -> None:
        """Run the SBML events of each replicate in which a trigger has changed."""
        if not self.process.network.events:
            return
        kinetics = self.kinetics
        is_true = kinetics.values(kinetics.triggers, segment, self.clock[active], self.counts[:, active]) != 0
        changed = (self.was_true[active] != is_true.T).any(axis=1)
        for i in active[changed]:
            settle(kinetics, segment, self.clock[i], self.counts[:, i], self.was_true[i], counting=True)
