"""The two compiled count engines: exact simulation ("ssa") and tau-leaping ("tau").

Each class chooses a sampler for the problem at hand and shares the replicates among threads. For the algorithms
themselves, read `textbook_direct.py` and `textbook_tau_leap.py` first. Numba is slow to import, so the samplers are
imported only when one is about to run.
"""

from dataclasses import dataclass
from typing import Any

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.parallel import Progress, run_batches, split
from opioidsim.core.problem import Problem, Sample
from opioidsim.core.rates.graph import is_large
from opioidsim.core.rates.pulses import check_pulses
from opioidsim.core.validate import choice, positive_number
from opioidsim.core.workload import Workload

from . import direct_numpy
from .process import Process
from .simd.codegen_single import MOST_TRANSITIONS
from .simd.layout import LANES

# Nominal seconds on one core. They are constants, so that a plan never depends on the machine or its load.
SCALAR_EVENT = 6e-8  # an exact event of a replicate that runs alone
_LANE_EVENT = 1.5e-9  # an exact event in a SIMD lane
_LANE_TRANSITION = 3e-10  # what each transition of the model adds to that
_LEAP_TRANSITION = 1.2e-7  # a leap, for each transition of the model
_LARGE_EVENT = 1e-7  # an exact event in a large model, which hardly depends on how large
_LARGE_COUPLED_EVENT = 4e-7
_COUPLED_LEAPS = 5  # a coupled leap takes this many times as long as a plain one
_NUMPY_WIDTH = 200  # the NumPy back end takes as long for one replicate as for about this many

_FEW_REPLICATES = 3  # with so few to a worker, most SIMD lanes would run empty
_SMALL_COUNT = 40  # a transition that changes a count below about this size fires one event at a time


def lane_event_seconds(transitions: int) -> float:
    """The nominal cost of one exact event in a SIMD lane, for a model with so many transitions."""
    return _LANE_EVENT + _LANE_TRANSITION * transitions


def _process_of(problem: Problem, replicates: range) -> Process:
    checkpoint = problem.checkpoint
    return Process(
        problem.network,
        problem.times,
        problem.until,
        quiet=True,
        kinetics=problem.kinetics,
        start_time=problem.start_time,
        starts=None if checkpoint is None else checkpoint.counts[:, replicates.start : replicates.stop],
    )


@dataclass(frozen=True, kw_only=True)
class SSA(Engine):
    """The engine "ssa", which samples the count process exactly, one event at a time.

    `backend` is "numba", or "numpy" for the slow reference that gives the same paths. With `coupled`, each transition
    has a separate random stream, by the next reaction method, so that scenarios use common random numbers.

    "numba" samples a large model by the methods of `large/`. "numpy" keeps to the direct method, so its paths then
    have the same distribution, but are not the same.
    """

    backend: str = "numba"
    coupled: bool = False

    name = "ssa"
    label = "Gillespie (ssa)"
    seconds_per_event = SCALAR_EVENT
    parallelism = "threads"
    default_replicates = 100
    default_pairs = 1_000
    default_tolerance = 0.01
    compared_by_default = True
    runs_interventions = True
    resumes = True
    batch_multiple = LANES

    def __post_init__(self) -> None:
        vars(self)["backend"] = choice("backend", self.backend, ("numba", "numpy"))
        if self.coupled and self.backend == "numpy":
            raise SettingsError("A coupled run has no numpy back end. Leave out backend, or coupled.")

    @property
    def max_events(self) -> float:  # type: ignore[override]
        """The reference is about a hundred times slower, so its limit is that much lower."""
        return 1e9 if self.backend == "numpy" else 1e11

    def check(self, problem: Problem) -> None:
        """Refuse rates that define no random process, and pulses too short to follow event by event."""
        problem.kinetics.check_stochastic()
        check_pulses(problem.network, problem.kinetics.schedule, event_by_event=True)

    def sample(self, problem: Problem, replicates: range, *, seed: int, workers: int, progress: Progress) -> Sample:
        """Sample exact paths, many side by side in SIMD lanes where the model allows it."""
        process, count = _process_of(problem, replicates), len(replicates)
        if self.backend == "numpy":
            return Sample(direct_numpy.sample(process, seed, count, progress, first=replicates.start))

        from .scalar_driver import ScalarSampler
        from .simd.driver import SimdSampler

        rng_states, paths = process.start(SSA.name, seed, count, replicates.start)
        if self.coupled or process.large or process.network.events or not process.propensities:
            one_by_one = ScalarSampler(process, rng_states, paths, coupled=self.coupled)
            run_batches(one_by_one, split(count, workers), workers, progress)
        else:
            single = count <= _FEW_REPLICATES * workers and len(process.order) <= MOST_TRANSITIONS
            in_lanes = SimdSampler(process, rng_states, paths, single=single)
            run_batches(in_lanes, split(count, workers, LANES), workers, progress)
        return Sample(process.finish(paths))

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """The cost is in proportion to the events. A coupled run or a large model cannot use the SIMD lanes."""
        if is_large(len(work.flows)):
            return work.events * (_LARGE_COUPLED_EVENT if self.coupled else _LARGE_EVENT)
        if self.coupled:
            return work.events * SCALAR_EVENT
        return work.events * lane_event_seconds(len(work.flows))

    def events_of_work(self, model: AbstractModel, work: Workload, replicates: int) -> float:
        """Count the events themselves."""
        if self.backend == "numpy":
            return max(replicates, _NUMPY_WIDTH) * work.events
        return replicates * work.events

    def cheaper_way(self) -> str:
        """Point to a faster back end, or to leaping."""
        if self.backend == "numpy":
            return "Use the default back end, numba, or the tau engine"
        return "Use the tau engine, whose cost does not grow with the population"

    def settings(self) -> dict[str, Any]:
        """Name `coupled` only where it is true, as stored runs always have."""
        return {"backend": self.backend, "coupled": True} if self.coupled else {"backend": self.backend}


@dataclass(frozen=True, kw_only=True)
class TauLeap(Engine):
    """The engine "tau", which leaps over many events at once wherever counts are large.

    `accuracy` bounds the relative change of a count in one leap. With `coupled`, each transition has a separate
    random stream, so that scenarios use common random numbers.
    """

    accuracy: float = 0.05
    coupled: bool = False

    name = "tau"
    label = "Tau-leaping (tau)"
    seconds_per_event = SCALAR_EVENT
    cost_grows_with_population = False
    parallelism = "threads"
    default_replicates = 100
    default_pairs = 1_000
    default_tolerance = 0.01
    max_events = 1e10
    compared_by_default = True
    runs_interventions = True
    resumes = True

    def __post_init__(self) -> None:
        vars(self)["accuracy"] = positive_number("accuracy", self.accuracy)
        if not 1e-4 <= self.accuracy <= 0.2:
            raise SettingsError(f"accuracy must be between 0.0001 and 0.2, not {self.accuracy:g}.")

    def check(self, problem: Problem) -> None:
        """Refuse rates that define no random process."""
        problem.kinetics.check_stochastic()

    def sample(self, problem: Problem, replicates: range, *, seed: int, workers: int, progress: Progress) -> Sample:
        """Sample paths by adaptive leaps, one replicate after another on each thread."""
        from .scalar_driver import ScalarSampler

        process, count = _process_of(problem, replicates), len(replicates)
        rng_states, paths = process.start(TauLeap.name, seed, count, replicates.start)
        sampler = ScalarSampler(process, rng_states, paths, accuracy=self.accuracy, coupled=self.coupled)
        run_batches(sampler, split(count, workers), workers, progress)
        return Sample(process.finish(paths))

    def _uncoupled_seconds(self, work: Workload) -> float:
        """The cost of the leaps, or that of exact steps if those are cheaper, since the engine then takes them."""
        single_events = work.flows[work.scarcest < _SMALL_COUNT].sum()
        # A leap lasts about 4 * accuracy of the time in which a compartment turns over: see `leap_size.py`.
        leaps = work.turnover / (4 * self.accuracy) + single_events + work.at_thresholds
        event = _LARGE_EVENT if is_large(len(work.flows)) else SCALAR_EVENT
        return min(work.events * event, leaps * _LEAP_TRANSITION * len(work.flows))

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """The cost is set by how fast compartments turn over, and not by how many people they hold."""
        return self._uncoupled_seconds(work) * (_COUPLED_LEAPS if self.coupled else 1)

    def events_of_work(self, model: AbstractModel, work: Workload, replicates: int) -> float:
        """Count the exact events that would take as long. Coupling does not count against the limit."""
        return replicates * self._uncoupled_seconds(work) / SCALAR_EVENT

    def cheaper_way(self) -> str:
        """Leaping is already the cheapest way to sample."""
        return "The model is stiff or the run is long. Use the ode engine"

    def settings(self) -> dict[str, Any]:
        """Name `coupled` only where it is true, as stored runs always have."""
        return {"accuracy": self.accuracy, "coupled": True} if self.coupled else {"accuracy": self.accuracy}
