"""`Community`, the Mesa model of the agent engine, whose people move between compartments in continuous time.

The state of the people is kept in arrays, where the compiled code of `sellke/` finds their events. This module gives
those arrays the face that a Mesa user expects, and leaves the work to others:

- `registry.py` makes a `Person` object for whoever is looked at, and calls the hooks that a subclass has overridden.
  If none is, many events pass in one compiled call. The path is the same either way.
- `clock.py` puts transitions, steps and the scheduled events of `scheduled.py` in order of time.
- `seeding.py` reads seeds, and `copying.py` and `portable_functions.py` make copies and pickles.
"""

import copy
import functools
import os
import random
import warnings
from collections.abc import Callable
from typing import Any, Self, SupportsIndex

import mesa
import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import require_parts
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import load
from opioidsim.core.model.compartmental import Model, require_people
from opioidsim.core.results.histories import Histories
from opioidsim.core.typing import Floats
from opioidsim.core.validate import history_setting, positive_number

from . import copying
from .clock import Clock, ModelTime
from .contact_network import lay_out
from .hazards import Rules
from .person import Person
from .ram_limit import check_memory
from .registry import LazyModel, Registry
from .seeding import Seed, branch_streams, checked_seed, chosen_seed
from .sellke.driver import SellkeDriver
from .sellke.resumed_state import Resumption
from .sellke.state import NOWHERE, RESCHEDULE
from .totals import by_name

_MESA_HAS_A_CLOCK = not mesa.__version__.startswith("3.3.")
_DEFAULT_STEPS = 100  # the calls of `step` that reach `until`, unless an interval is given


@functools.lru_cache(maxsize=8)
def _cached_rules(identity: int, model: Model, population: int | None, until: float, *, coupled: bool) -> Rules:
    """Make the rules once for all replicates. Equal models may differ in order or file, so `identity` is in the key."""
    return Rules(model, population, until, coupled=coupled)


class Community(LazyModel):
    """One replicate of the agent engine, as a Mesa model that you can step, inspect and subclass.

    Each `step()` advances time by `interval`, through every event in that time. So `interval` only sets how often you
    look, and the path is the same for any value. To intervene, subclass it and override `step` or `on_transition`, or
    set `person_class`. Then pass the subclass to `simulate(model, "agents", community=...)`.

    A community can be deep-copied or pickled, and the copy goes on exactly as the original would. Call `reset_rng` on
    it for a different future.

    Parameters
    ----------
    model : Model, str or path, default "spar"
        A model, the name of a built-in one, or a model file.
    population : int, optional
        The population size N. By default it is the model's.
    until : float, optional
        The time at which `running` turns False, in the model's unit of time. By default it is the model's. The
        community can be stepped past it. If the model has an `origin`, it may be a year. All other times here are t.
    interval : float, optional
        The time that one `step()` covers. By default it is `time_step` if that is given, or else `until / 100`.
    time_step : float, optional
        Move people only at multiples of this time, to see the bias that a fixed step brings. By default time is
        continuous, and the simulation is exact.
    history : bool or int, default True
        Whether to log every transition, which `histories` and `Person.history` need. A number keeps the histories of
        a random sample of that many people.
    rng : int, sequence of int, SeedSequence, BitGenerator or Generator, optional
        The seed. By default a fresh one is drawn.
    coupled : bool, default False
        Give each person separate random streams, so that communities with the same `rng` use common random numbers
        even if their parameters differ.
    seed : int, optional
        Mesa's older name for `rng`.
    scenario : mesa.experimental.scenarios.Scenario, optional
        It is kept as `scenario` for a subclass to read, and its `rng` is the seed. It changes no parameter.
    resume : Resumption, optional
        Where a replicate of an earlier run ended. `simulate(..., resume=run)` makes it, and a subclass passes it on.
        The community's `flows` and `outputs` then count from that time.

    Attributes
    ----------
    definition : Model
        The model that is simulated.
    population : int
        The population size N.
    until, interval : float
        The arguments of those names, with their defaults filled in.
    running : bool
        True until the time `until` is reached, or until your code sets it to False.
    person_class : type
        The class of the agents. A subclass may set it to a subclass of `Person`.
    arrays : SellkeDriver
        The arrays behind the agents. Their layout is internal.

    Raises
    ------
    ModelError
        If the model cannot be loaded, is a reaction network from SBML, or does not fit the population.
    SettingsError
        If a time or the seed is invalid, or both `coupled` and `time_step` are given.
    LimitError
        If the people would not fit in memory.

    Examples
    --------
    >>> import opioidsim as osim
    >>> town = osim.Community("spar", population=5_000, interval=0.5, rng=1)
    >>> town.step()
    >>> town.now, town.counts
    (0.5, {'S': 4697, 'P': 268, 'A': 29, 'R': 6})

    A subclass can act on each event as it happens:

    >>> class Clinic(osim.Community):
    ...     def on_transition(self, person, transition):
    ...         if transition == "addict":
    ...             person.move("treat")
    >>> clinic = Clinic("spar", population=5_000, rng=1)
    >>> clinic.advance(5)
    >>> clinic.flows["addict"], clinic.flows["treat"]
    (15, 53)
    """

    person_class: type[Person] = Person

    def __init__(
        self,
        model: AbstractModel | str | os.PathLike[str] = "spar",
        *,
        population: int | None = None,
        until: float | None = None,
        interval: float | None = None,
        time_step: float | None = None,
        history: bool | int = True,
        rng: Seed | None = None,
        coupled: bool = False,
        seed: int | None = None,
        scenario: Any = None,
        resume: Resumption | None = None,
    ) -> None:
        rng = chosen_seed(rng, seed, scenario)
        self._first_seed = self._latest_seed = copy.deepcopy(rng)  # a generator changes as it is used
        super().__init__(rng=rng)
        if scenario is not None:
            self.scenario = scenario
        history = history_setting(history)
        self.definition = require_people(model if isinstance(model, AbstractModel) else load(model))
        if until is not None and not isinstance(until, ModelTime):
            until = self.definition.model_time(until)
        self.until = self.definition.until if until is None else positive_number("until", until)
        if time_step is not None:
            time_step = positive_number("time_step", time_step)
        if interval is not None:
            self.interval = positive_number("interval", interval)
        elif time_step is not None:
            self.interval = time_step
        else:
            self.interval = self.until / _DEFAULT_STEPS
        if coupled and time_step is not None:
            raise SettingsError("A coupled run is in continuous time. Leave out time_step, or coupled.")

        rules = _cached_rules(id(self.definition), self.definition, population, self.until, coupled=bool(coupled))
        self.population = rules.network.population
        check_memory(self.definition, self.population, float(rules.network.initial.sum()), coupled=coupled)
        network = lay_out(self.definition, self.population, self._network_random(resume))
        # The driver holds every person's state in arrays, and runs the compiled event loop on them.
        self.arrays = SellkeDriver(rules, self.rng, network, history=history, time_step=time_step, resume=resume)

        self._histories: tuple[tuple[float, float], Histories] | None = None  # with the moment that they describe
        self._held_functions: list[Callable[..., Any]] = []  # see `copying`
        self._clock = Clock(self)
        self._registry = Registry(self, has_hooks=self._overrides("on_transition"))
        if self._sees_people_made():
            self._registry.bring_everyone_in()

    def _network_random(self, resume: Resumption | None) -> random.Random:
        """The generator that draws the contact network. A resumed run draws the network of the first run again."""
        if resume is None or resume.past is None or resume.past.resumed is None:
            return self.random
        return mesa.Model(rng=resume.past.resumed.network_seed).random

    def _overrides(self, method: str) -> bool:
        """Whether a user's community class or person class has replaced this method."""
        in_community = getattr(type(self), method) is not getattr(Community, method)
        return in_community or getattr(self.person_class, method) is not getattr(Person, method)

    def _sees_people_made(self) -> bool:
        """Whether a user's code runs as people are made or removed. It may draw random numbers, so it cannot wait."""
        users_classes = {*self.person_class.__mro__} - {*Person.__mro__}
        if any("__init__" in vars(kind) or "remove" in vars(kind) for kind in users_classes):
            return True
        methods = ("register_agent", "deregister_agent")
        return any(getattr(type(self), method) is not getattr(Community, method) for method in methods)

    def on_transition(self, person: Person, transition: str) -> None:
        """Override this to act just after every transition. It is called before the person's `on_transition`.

        Parameters
        ----------
        person : Person
            Who made the transition. If they died or left by it, `person.present` is already False.
        transition : str
            The declared name of the transition, or of the intervention that moved them.
        """

    # Time.

    @property
    def now(self) -> float:
        """The present time, in the model's unit."""
        return self.arrays.now

    @property
    def time(self) -> float:
        """Mesa's name for `now`."""
        if "time" in vars(self):  # see the setter
            return vars(self)["time"]
        return self.arrays.now

    @time.setter
    def time(self, time: float) -> None:
        if not _MESA_HAS_A_CLOCK:  # a subclass was then free to use the name for something else
            self.__dict__["time"] = time
        elif hasattr(self, "arrays") and time != self.now:  # Mesa sets it to 0 before there are any arrays
            raise SettingsError("time is the community's clock, and cannot be set. Move it with advance or step.")

    def step(self) -> None:
        """Advance by `interval`, and then call each person's `step` in random order, if their class has one.

        A subclass that overrides this must call `super().step()`.
        """
        self._clock.cover_interval()
        if self.person_class.step is not Person.step:
            for person in self.people().shuffle():
                if person.present:
                    person.step()

    def _wrapped_step(self, *args: Any, **kwargs: Any) -> None:
        """Mesa puts this in place of `step` on each model, and keeps the real one as `_user_step`."""
        self._clock.take_step(functools.partial(self._user_step, *args, **kwargs))

    def advance(self, until: float) -> None:
        """Go through every transition and scheduled event up to a time. This calls no `step` method.

        Parameters
        ----------
        until : float
            The time to reach, in the model's unit.

        Raises
        ------
        SettingsError
            If that time has already passed.
        RateError
            If a rate becomes negative, infinite or undefined.
        """
        if until != self.now and positive_number("until", until) < self.now:
            raise SettingsError(f"Time only moves forward, and it is already t = {self.now:g}.")
        self._clock.advance(float(until))

    def run_until(self, end_time: float) -> None:
        """Advance to a time, with a `step` that ends at each multiple of `interval` on the way.

        Parameters
        ----------
        end_time : float
            The time to reach, in the model's unit. If it has passed, this only warns, as in Mesa.
        """
        if end_time != 0:
            positive_number("end_time", end_time)
        if end_time < self.now:
            warnings.warn(f"It is already t = {self.now:g}, which is past {end_time:g}.", RuntimeWarning, stacklevel=2)
        else:
            self._clock.run_until(float(end_time))

    _advance_time = run_until  # what Mesa's simulators call

    def run_for(self, duration: float) -> None:
        """Advance by a length of time, as `run_until` does.

        Parameters
        ----------
        duration : float
            The length, in the model's unit.
        """
        if duration != 0:
            positive_number("duration", duration)
        self.run_until(self.now + duration)

    def run_model(self) -> None:
        """Step for as long as `running` is True. The last step is cut short if it would pass `until`."""
        while self.running:
            self._clock.step_within(self.until)

    def run_through(self, times: Floats, tick: Callable[[float], None]) -> Floats:
        """Run a new community through some output times. `simulate` calls this for each replicate.

        Parameters
        ----------
        times : ndarray of float
            The increasing output times.
        tick : callable
            It is called now and then with the time reached, to report progress.

        Returns
        -------
        ndarray
            A column for each time. It has a row for each compartment's count, and then one for each transition's flow.

        Raises
        ------
        SettingsError
            If a subclass's `step` does not advance time.
        """
        # If no `step` is overridden, stepping would change nothing, and one call of `advance` is faster.
        self._clock.run_through(times, tick, in_steps=self._overrides("step"))
        return self.arrays.outputs

    # The state.

    @property
    def counts(self) -> dict[str, int]:
        """The number of people in each compartment. With groups, you can also ask it for a part, as in "A[young]"."""
        counts = self.arrays.world.counts[:-1]  # the last entry stands for the outside
        return by_name(self.definition, self.arrays.rules.network.species, counts, "compartment")

    @property
    def flows(self) -> dict[str, int]:
        """How often each transition has happened so far, and how many people each intervention has moved."""
        return by_name(self.definition, self.arrays.rules.reaction_names, self.arrays.world.flows, "transition")

    @property
    def outputs(self) -> dict[str, float]:
        """The total so far of each of the model's outputs."""
        return dict(zip(self.definition.outputs, self.arrays.tallies(present=True)[:, 0].tolist(), strict=True))

    def people(self, compartment: str | None = None) -> Any:
        """Select the people who are present.

        Parameters
        ----------
        compartment : str, optional
            Select only those in this compartment, or in a part such as "A[young]". By default everyone is selected.

        Returns
        -------
        mesa.agent.AgentSet
            Their `Person` objects.

        Raises
        ------
        SettingsError
            If the model has no such compartment.
        LimitError
            If their objects would not fit in memory.
        """
        species = None
        if compartment is not None:
            index = {name: i for i, name in enumerate(self.arrays.rules.network.species)}
            species = [index[part] for part in require_parts(compartment, index, "compartment")]
        people = self._registry.people_in(self._registry.occupied_slots(species))
        return mesa.agent.AgentSet(people, random=self.random)

    @property
    def histories(self) -> Histories:
        """The tables of events, prescriptions and people so far. They need `history=True`."""
        if not self.arrays.history:
            raise SettingsError("This community keeps no histories. Make it with history=True.")
        moment = (self.now, self.arrays.world.flows.sum())
        if self._histories is None or self._histories[0] != moment:
            self._histories = (moment, Histories(self.definition, [self.arrays.log()], self.now))
        return self._histories[1]

    @functools.cached_property
    def space(self) -> Any:
        """The contact network as a `mesa.discrete_space.Network` with a cell for each person, or None without one."""
        return self._registry.build_space()

    # Seeds and copies.

    @property
    def drawn_from(self) -> int | np.random.Generator:
        """The seed with which the community began. Pass it as `rng` to repeat the run."""
        return copy.deepcopy(self._first_seed)

    def reset_rng(self, rng: Seed | None = None) -> None:
        """Seed `rng` and `random` again, and draw a new future from the present state.

        The past, the network, people's traits and the end of a shaped stay that is under way all stay as they are.

        Parameters
        ----------
        rng : int, sequence of int, SeedSequence, BitGenerator or Generator, optional
            The new seed. By default it is the latest one again, as in Mesa.
        """
        seed = copy.deepcopy(self._latest_seed) if rng is None else checked_seed(rng)
        self._latest_seed = copy.deepcopy(seed)
        super().reset_rng(seed)
        for_transitions, for_random = branch_streams(self.rng, float(self.now))
        self.random.seed(for_random)
        self.arrays.reseed(for_transitions)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return copying.blank, (type(self), copying.made_with()), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return copying.state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        copying.restore(self, state)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two communities cannot share their people

    def release(self) -> None:
        """Free the community's memory now, and not when Python next collects garbage. It cannot be used afterwards."""
        self.__dict__.clear()

    # For `Person`.

    def carry_out(self, slot: int, transition: str | None) -> None:
        """Make a transition now, with no checks. `Person.move` and `Person.set_trait` call this, so use those.

        Parameters
        ----------
        slot : int
            The person's row in the arrays.
        transition : str or None
            The name of the transition. With None, the person's events are only rescheduled.
        """
        rules, source = self.arrays.rules, int(self.arrays.world.people["compartment"][slot])
        number = RESCHEDULE if transition is None else rules.way_out[source, transition]
        self._histories = None
        if self.id_in(slot) != NOWHERE:
            self._registry.people_in([slot])  # the hooks will need their object, even if they leave
        for moved, made in self.arrays.order(np.array([[slot, number]], np.int64), report_each=True):
            self._registry.call_hooks(moved, rules.moves[made].declared)

    def id_in(self, slot: int) -> int:
        """Find who occupies a row of the arrays.

        Parameters
        ----------
        slot : int
            The row.

        Returns
        -------
        int
            That person's `unique_id`, or -1 if the row is empty.
        """
        return self.arrays.id_in(slot)


class Headcount(Community):
    """The same as `Community`, which also makes no `Person` objects unless they are touched. Old scripts name it."""
