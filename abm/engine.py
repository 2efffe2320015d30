"""The engine "agents": each replicate is one Mesa `Community`, run to the last output time.

For the idea in its plainest form, read `textbook.py` first. A community may run a user's Python code, so the harness
shares replicates among processes, and not among threads.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model, require_people
from opioidsim.core.parallel import Progress
from opioidsim.core.problem import Problem, Sample
from opioidsim.core.results.histories import Log
from opioidsim.core.results.paths import Paths
from opioidsim.core.seeds import replicate_seed
from opioidsim.core.validate import history_setting, positive_number
from opioidsim.core.workload import Workload

from .clock import ModelTime
from .community import Community, Headcount
from .factors import rows_that_reschedule
from .ram_limit import LOGGED_EVENT_BYTES, check_memory, count_channels, log_bytes
from .resume import Handover
from .sellke.large.arrays import contact_terms, is_large

# Nominal seconds on one core. They are constants, so that a plan never depends on the machine or its load.
_EVENT = 1.5e-7  # one event of a plain model
_COMMUNITY = 5e-4  # to set up a replicate
_PERSON = 4e-8  # to set up a person's rows of the arrays
_MESA_AGENT = 6e-6  # to make their `Person` object, which a user's community is likely to touch
_NETWORK_EDGE = 2e-7  # to lay out an edge that the model lists
_RANDOM_EDGE = 5e-6  # to draw one of a random network
_LARGE_EVENT = 3e-7  # one event of a large model, apart from its share of renewing the bounds
_RENEWAL = 2e-8  # to renew those, for each transition and each term of the mixing
_CHANNEL = 5e-6  # to set up one of its queues
_RESCHEDULING = 6e-8  # of one person
_STEP = 1e-4  # one fixed time step
_PERSON_STEP = 1e-8  # what each person adds to that

_FEW_TRANSITIONS = 60  # with more, the cost of a small model's event grows in proportion
_SPECIES_IN_CACHE = 2_000  # and with many more than this, a large model's event waits for memory
_WITH_FEATURES = 2  # an event takes this many times as long if people have memory, stays, traits or contacts
_COUPLED = 3  # and a coupled run this many times
_SAMPLE_OVERHEAD = 8  # a sample's log takes so many times the memory for each person, while it is being chosen


def _seconds_per_event(model: Model) -> float:
    """A large model renews its bounds about once in an event for each species, or at every event if it cannot thin."""
    expansion = model.expansion
    if not is_large(model):
        return _EVENT * max(len(expansion.moves) / _FEW_TRANSITIONS, 1)
    is_shaped = [name in model.agents.stay for name in model.compartments for _ in expansion.strata]
    out_of_shaped = [move for move in expansion.moves if move.source is not None and is_shaped[move.source]]
    cannot_thin = any(move.agent_rate is None and "count" in move.rate.leaves for move in out_of_shaped)
    renewal = (len(expansion.moves) + contact_terms(model)) * _RENEWAL
    event = _LARGE_EVENT * (1 + len(expansion.species) / _SPECIES_IN_CACHE)
    return event + (renewal if cannot_thin else renewal / len(expansion.species))


@dataclass(frozen=True, kw_only=True)
class Agents(Engine):
    """The engine "agents", which follows every person, exactly in continuous time.

    `history` keeps each person's events, or if it is a number, those of a random sample of so many people.
    `time_step` moves people on a fixed step instead, to show the bias that brings. `community` is a subclass of
    `Community` to use in its place. With `coupled`, each person has separate random streams. `summarise_log` is for
    analyses that need only a few numbers from each event log: it is applied as each replicate ends, and its result is
    returned in place of the log.
    """

    history: bool | int = True
    time_step: float | None = None
    community: type[Community] | None = None
    coupled: bool = False
    summarise_log: Callable[[Log], Any] | None = dataclasses.field(default=None, repr=False)

    name = "agents"
    label = "Agents"
    needs_people = True
    seconds_per_event = _EVENT
    parallelism = "processes"
    default_tolerance = 0.05
    max_events = 1e10
    compared_by_default = True
    runs_interventions = True
    resumes = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "history", history_setting(self.history))  # the class is frozen
        if self.coupled and self.time_step is not None:
            raise SettingsError(
                "A coupled run has no time_step, since it is in continuous time. Leave one of them out."
            )
        if self.time_step is not None:
            positive_number("time_step", self.time_step)
        is_community = isinstance(self.community, type) and issubclass(self.community, Community)
        if self.community is not None and not is_community:
            raise SettingsError(f"community must be a subclass of Community, not {shorten(self.community)}.")

    def check(self, problem: Problem) -> None:
        """Refuse a reaction network, a start that does not fit in memory, and a run that cannot be resumed."""
        self._communities_that_fit(problem, float(problem.start.sum()))
        problem.network.jumps(problem.times[-1])  # this refuses an invalid share or count
        if problem.checkpoint is not None:
            Handover(problem).check(self.community, keeps_history=bool(self.history))

    def _communities_that_fit(self, problem: Problem, people: float, logs: float = 0.0) -> int:
        model, population = require_people(problem.model), problem.network.population
        return check_memory(
            model, population, people, logs, coupled=self.coupled, fixed_step=self.time_step is not None
        )

    def sample(self, problem: Problem, replicates: range, *, seed: int, workers: int, progress: Progress) -> Sample:
        """Make a community for each replicate, and run it through the output times."""
        community_class = self.community or Community
        outputs: list[np.ndarray] = []
        tallies, logs = [], []
        duration = (problem.times[-1] - problem.start_time) or 1.0
        handover = None if problem.checkpoint is None else Handover(problem)

        def report(now: float) -> None:
            progress((len(outputs) + (now - problem.start_time) / duration) / len(replicates))

        for index in replicates:
            options = self._community_options()
            if handover is not None:
                options["resume"] = handover.resumption(index)
            community = community_class(
                problem.model,
                rng=replicate_seed(seed, Agents.name, index),
                population=problem.network.population,
                until=ModelTime(problem.until),
                **options,
            )
            outputs.append(community.run_through(problem.times, report))
            tallies.append(community.arrays.tallies())
            if self.history:
                log = community.arrays.log()
                logs.append(log if self.summarise_log is None else self.summarise_log(log))
            if community_class in (Community, Headcount):  # a user's subclass may have kept hold of its instances
                community.release()
            progress(len(outputs) / len(replicates))
        counts_then_flows = np.stack(outputs, axis=1)
        compartments = len(problem.network.species)
        totals = np.stack(tallies, axis=1) if problem.network.tallies else None
        return Sample(Paths(counts_then_flows[:compartments], counts_then_flows[compartments:], outputs=totals), logs)

    def _community_options(self) -> dict[str, Any]:
        """`coupled` is passed only where it is true, so that a subclass which knows nothing of it still works."""
        options: dict[str, Any] = {"history": self.history, "time_step": self.time_step}
        if self.coupled:
            options["coupled"] = True
        return options

    def _uncoupled_seconds(self, model: AbstractModel, work: Workload) -> float:
        model = require_people(model)
        event = _seconds_per_event(model) * (_WITH_FEATURES if model.agent_features else 1)
        person = _PERSON if self.community in (None, Community, Headcount) else _PERSON + _MESA_AGENT
        seconds = _COMMUNITY + work.events * event + work.peak * person
        seconds += rows_that_reschedule(model, work.duration) * work.peak * _RESCHEDULING
        if is_large(model):
            seconds += count_channels(model, coupled=self.coupled) * _CHANNEL
        contacts = model.agents.network
        if contacts and contacts.edges is not None:
            seconds += len(contacts.edges) * _NETWORK_EDGE
        elif contacts and contacts.degree:
            seconds += work.peak * contacts.degree / 2 * _RANDOM_EDGE
        if self.time_step is not None:
            seconds += work.duration / self.time_step * (_STEP + work.peak * _PERSON_STEP)
        return seconds

    def seconds(self, model: AbstractModel, work: Workload) -> float:
        """The cost is that of making the people, and then of their events."""
        return self._uncoupled_seconds(model, work) * (_COUPLED if self.coupled else 1)

    def events_of_work(self, model: AbstractModel, work: Workload, replicates: int) -> float:
        """Count the events that would take as long. Coupling does not count against the limit."""
        return replicates * self._uncoupled_seconds(model, work) / _EVENT

    def most_workers(self, problem: Problem, work: Workload, replicates: int, workers: int) -> int:
        """Fit the communities into the memory that their logs leave free, or refuse if not even one fits."""
        logs_held = replicates if self.summarise_log is None else min(workers, replicates)
        one_log = log_bytes(require_people(problem.model), work.peak, work.events) * self._share_logged(work)
        growing = 0.5 * min(workers, replicates)  # a log that outgrows its array is copied
        return min(workers, self._communities_that_fit(problem, work.peak, (logs_held + growing) * one_log))

    def _share_logged(self, work: Workload) -> float:
        """The memory that the log takes, as a multiple of that of everyone's."""
        if isinstance(self.history, bool):
            return float(self.history)
        return _SAMPLE_OVERHEAD * min(self.history / max(work.peak, 1), 1)

    def log_bytes(self, work: Workload) -> float:
        """A log holds a time, a person and a transition for each event."""
        return LOGGED_EVENT_BYTES * work.events * min(self._share_logged(work), 1)

    def warm_up(self, model: AbstractModel) -> None:
        """Making a small community compiles everything that a large one needs."""
        Community(model, population=None if model.agent_features else 1_000, history=False, rng=0).release()

    def cheaper_way(self) -> str:
        """Point to leaping."""
        return "Use the tau engine, whose cost does not grow with the population"

    def counts_only(self) -> Self:
        """Keep no histories."""
        return dataclasses.replace(self, history=False)

    def settings(self) -> dict[str, Any]:
        """A manifest cannot hold a class, so it names a user's community, and `repeat` asks for it again."""
        settings: dict[str, Any] = {"history": self.history, "time_step": self.time_step}
        if self.community is not None and self.community not in (Community, Headcount):
            settings["community"] = self.community.__qualname__
        if self.coupled:
            settings["coupled"] = True
        return settings
