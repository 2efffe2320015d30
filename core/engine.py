"""The interface that every engine shares, whether it is one of ours or a user's own.

An engine turns a `Problem` (a reaction network and some output times) into paths of counts. There are two levels at
which to write one:

- Fill in `Engine.replicate`, which simulates one path. This class does the rest: it makes a random stream for each
  replicate, loops over them, and checks what comes back. The textbook engines and users' engines do this.
- Override `Engine.sample`, which simulates many replicates at once. The compiled engines do this.

The other attributes and methods tell the harness what an engine can run and what that costs, so that the harness
never has to ask for an engine's name. This module holds no sampling code: the agreement of two engines is evidence
only while they share none.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from .errors import EngineError, ModelError
from .legs import path_in_legs
from .model.base import AbstractModel
from .model.reaction_network import ReactionNetwork
from .parallel import Progress
from .problem import Problem, Sample
from .replicate_checks import checked_paths, pointing_at_the_line, warn_of_a_wrong_start
from .results.paths import Paths
from .seeds import replicate_seed
from .typing import Floats, Ints
from .workload import Workload

if TYPE_CHECKING:
    pass

# A guess for an engine that leaps: 100 leaps while the fastest compartment turns over once, each as slow as 3 events.
_EVENTS_PER_TURNOVER = 300


class Engine:
    """A way to simulate a model. Subclass it and fill in `replicate` to make your own.

    An instance can be passed wherever an engine's name can: to `simulate`, `compare`, `sweep` and `scenarios`.
    To give your engine options, write an `__init__` or make it a dataclass. A run records a dataclass's fields.

    Attributes
    ----------
    name : str
        The name in results, tables and plots. By default it is the name of the class.
    stochastic : bool
        Whether replicates differ. An engine that is not stochastic makes only one.
    needs_people : bool
        Whether it follows individual people. Such an engine cannot run a reaction network from SBML.
    seconds_per_event : float
        The nominal cost of one event. `compare` plans its runs from this, and never from a clock. The default, 10
        microseconds, suits a loop in Python.
    cost_grows_with_population : bool
        False for an engine such as tau-leaping, which `compare` then runs on a very large population.
    parallelism : {"none", "processes", "threads"}
        With "none", replicates run one after another in the calling process. With "processes", long runs are shared
        among worker processes, which changes no number. With "threads", `sample` uses the workers itself.
    default_replicates : int
        How many replicates the command line and a study make, unless they are told.
    default_pairs : int
        How many pairs of runs `scenarios` makes, unless it is told.
    default_tolerance : float
        The relative tolerance to which `compare` holds the engine, unless it is told.
    max_events : float
        The most work that one call may ask for, in events, unless the caller raises the limit.

    Examples
    --------
    Gillespie's direct method, for rates that do not change with time:

    >>> import numpy as np
    >>> import opioidsim as osim
    >>> class Direct(osim.Engine):
    ...     name = "mine"
    ...
    ...     def replicate(self, network, start, times, rng):
    ...         counts, t = start.copy(), 0.0
    ...         path = np.zeros((len(times), len(counts)))
    ...         while t <= times[-1]:
    ...             path[times >= t] = counts
    ...             propensities = network.propensities(counts, t)
    ...             total = propensities.sum()
    ...             if total == 0:
    ...                 break
    ...             t += rng.exponential(1 / total)
    ...             counts += network.stoichiometry[:, rng.choice(len(propensities), p=propensities / total)]
    ...         return path
    >>> osim.simulate("spar", Direct(), population=5_000, until=1, replicates=3, seed=1)
    <Run of spar by mine: N = 5,000, to t = 1, 3 replicates, seed 1>
    """

    name: ClassVar[str] = "Engine"
    stochastic: ClassVar[bool] = True
    needs_people: ClassVar[bool] = False
    seconds_per_event: ClassVar[float] = 1e-5
    cost_grows_with_population: ClassVar[bool] = True
    parallelism: ClassVar[Literal["none", "processes", "threads"]] = "none"
    default_replicates: ClassVar[int] = 10
    default_pairs: ClassVar[int] = 100
    default_tolerance: ClassVar[float] = 0.1
    max_events: ClassVar[float] = 1e9

    # The rest matter only to an engine that is built into the package.
    label: ClassVar[str] = "Engine"  # a longer name, for the titles of figures
    compared_by_default: ClassVar[bool] = False
    runs_interventions: ClassVar[bool] = True  # whether its `sample` makes the jumps of `network.jumps`
    resumes: ClassVar[bool] = True  # whether its `sample` starts from `problem.checkpoint`
    batch_multiple: ClassVar[int] = 1  # it works best on a multiple of this many replicates

    def __init_subclass__(cls) -> None:
        """Name a subclass after itself, so that its runs are never taken for those of the engine that it extends."""
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if "label" not in vars(cls):
            cls.label = cls.name
        # The `sample` of this class runs interventions and resumes. One that replaces it must say if it does too.
        if [base for base in cls.__mro__ if "sample" in vars(base)] == [cls, Engine]:
            cls.runs_interventions = vars(cls).get("runs_interventions", False)
            cls.resumes = vars(cls).get("resumes", False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def replicate(self, network: ReactionNetwork, start: Ints, times: Floats, rng: np.random.Generator) -> Any:
        """Simulate one path. This is the method to fill in.

        If the model has interventions, this is called for each stretch between them, with a clock that starts at 0.

        Parameters
        ----------
        network : ReactionNetwork
            The model at one population size. `network.propensities(counts, t)` gives each transition's expected
            firings per unit of time. Column j of `network.stoichiometry`, which is compartments by transitions, is
            the change in the counts when transition j fires.
        start : ndarray of int
            The people in each compartment at t = 0. The array is yours to change.
        times : ndarray of float
            The increasing times at which the counts are wanted. The first need not be 0.
        rng : numpy.random.Generator
            The random stream of this replicate. Draw only from it, and the seed will repeat the run.

        Returns
        -------
        ndarray, or a pair of them
            The counts, with shape (time, compartment). To report flows too, return `(counts, firings)`, where
            `firings` has shape (time, transition) and says how often each transition has fired so far.

        Raises
        ------
        EngineError
            If a subclass has not filled it in.
        """
        raise EngineError(
            f"{type(self).__name__} does not say how to simulate. Give it the method "
            "replicate(self, network, start, times, rng), which returns counts with shape (time, compartment)."
        )

    def sample(self, problem: Problem, replicates: range, *, seed: int, workers: int, progress: Progress) -> Sample:
        """Simulate several replicates. Replicate i must depend on the seed and on i alone.

        Parameters
        ----------
        problem : Problem
            The network and the output times. `check` has already accepted it.
        replicates : range
            The numbers of the replicates. A worker process or a cluster is given only some of a run's.
        seed : int
            The seed of the whole run.
        workers : int
            How many threads an engine whose `parallelism` is "threads" may use.
        progress : callable
            To be called now and then with the fraction that is done.

        Returns
        -------
        Sample
            The paths of these replicates.

        Raises
        ------
        EngineError
            If `replicate` raises an exception or returns something other than counts. The message has the line.
        """
        network = problem.network.with_integer_changes()
        parts = []
        for index in replicates:
            rng = np.random.default_rng(replicate_seed(seed, "replicate", index))
            leg = functools.partial(self._checked_replicate, rng=rng)
            parts.append(path_in_legs(leg, network, (problem.start_time, problem.start_of(index)), problem.times, rng))
            progress(len(parts) / len(replicates))
        if replicates.start == 0 and problem.checkpoint is None and not network.jumps(0.0):
            warn_of_a_wrong_start(self, parts[0], problem.start, problem.times)
        if len({len(part.flows) for part in parts}) > 1:
            raise EngineError(f"The engine {self.name} returned firings for some replicates only. Do so for all.")
        return Sample(Paths.joined(parts))

    def _checked_replicate(
        self, network: ReactionNetwork, start: Ints, times: Floats, rng: np.random.Generator
    ) -> Paths:
        with pointing_at_the_line(self):
            returned = self.replicate(network, start, times.copy(), rng)
        return checked_paths(self, returned, network, times)

    def check(self, problem: Problem) -> None:
        """Refuse, before any work, a problem that this engine would get wrong.

        Parameters
        ----------
        problem : Problem
            The network and the output times.

        Raises
        ------
        ModelError
            If the model has something that `replicate` is not told of, or a rate that defines no random process.
        """
        network = problem.network
        if network.events or not network.whole:
            feature = "SBML events" if network.events else "reactions that move fractions of a count"
            raise ModelError(f"{network.source}: has {feature}, which the engine {self.name} cannot run. Use ssa.")
        problem.kinetics.check_stochastic()

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """Estimate the cost of one replicate.

        Parameters
        ----------
        model : Model or ReactionModel
            The model to be run.
        work : Workload
            The events and people that a replicate is expected to have.

        Returns
        -------
        float
            Nominal seconds of one core. They come from constants, so a plan is the same on every machine.
        """
        if self.cost_grows_with_population:
            return work.events * self.seconds_per_event
        return (work.turnover + 1) * _EVENTS_PER_TURNOVER * self.seconds_per_event

    def events_of_work(self, model: AbstractModel, work: Workload, replicates: int) -> float:
        """Estimate the cost of a whole run, in the unit of `max_events`.

        Parameters
        ----------
        model : Model or ReactionModel
            The model to be run.
        work : Workload
            The events and people that a replicate is expected to have.
        replicates : int
            How many replicates there are.

        Returns
        -------
        float
            The number of single events that would take as long.
        """
        return replicates * self.seconds(model, work) / self.seconds_per_event

    def most_workers(self, problem: Problem, work: Workload, replicates: int, workers: int) -> int:
        """Limit the worker processes to those that fit in memory.

        Parameters
        ----------
        problem : Problem
            The network and the output times.
        work : Workload
            The events and people that a replicate is expected to have.
        replicates, workers : int
            How many replicates there are, and how many workers were asked for.

        Returns
        -------
        int
            How many replicates may run side by side.
        """
        return workers

    def log_bytes(self, work: Workload) -> float:
        """Estimate what one replicate returns besides its paths, which a cluster has to send back.

        Parameters
        ----------
        work : Workload
            The events and people that a replicate is expected to have.

        Returns
        -------
        float
            The size of its event log, in bytes.
        """
        return 0.0

    def warm_up(self, model: AbstractModel) -> None:
        """Compile ahead of time. A worker process calls this while other engines run.

        Parameters
        ----------
        model : Model or ReactionModel
            The model that will be run.
        """

    def cheaper_way(self) -> str:
        """Say what to do when a run is past `max_events`.

        Returns
        -------
        str
            The start of a sentence, with no full stop.
        """
        return "Use a smaller population, or the ssa or tau engine"

    def counts_only(self) -> Self:
        """Drop whatever the engine keeps besides counts and flows, for callers that read nothing else.

        Returns
        -------
        Engine
            An engine that gives the same paths.
        """
        return self

    def options(self) -> dict[str, Any]:
        """List the engine's options, which are its fields if it is a dataclass.

        Returns
        -------
        dict
            Each option's name and value.
        """
        if not dataclasses.is_dataclass(self):
            return {}
        return {option.name: getattr(self, option.name) for option in dataclasses.fields(self)}

    def settings(self) -> dict[str, Any]:
        """List what a run keeps of the options. With the model, the times and the seed, they repeat it.

        Returns
        -------
        dict
            The options that a manifest, which is JSON, can hold.
        """
        kept = {}
        for name, value in self.options().items():
            if isinstance(value, np.generic):
                value = value.item()
            if isinstance(value, float) and not np.isfinite(value):
                continue
            if name != "until" and (value is None or isinstance(value, bool | int | float | str)):
                kept[name] = value
        return kept
