"""`Community`, the Mesa model of the agent engine, whose people move between compartments in continuous time.

The state of the people is kept in arrays, where the compiled code of `sellke/` finds their events. This module gives
those arrays the face that a Mesa user expects. It keeps one `Person` object for each occupied *slot*, or row, of the
arrays, and calls the methods that a subclass has overridden. If none is overridden, many events pass in one compiled
call, and the objects are brought up to date afterwards. The path is the same either way.
"""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any

import mesa
import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import load
from opioidsim.core.model.compartmental import Model, require_people
from opioidsim.core.results.histories import Histories
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.typing import Floats
from opioidsim.core.validate import pick, positive_number

from .contact_network import lay_out, make_space
from .hazards import Rules
from .person import Person
from .ram_limit import check_memory
from .sellke.driver import SellkeDriver
from .sellke.state import NOWHERE, RESCHEDULE

_DEFAULT_STEPS = 100  # the calls of `step` that reach `until`, unless an interval is given


@functools.lru_cache(maxsize=8)
def _cached_rules(identity: int, model: Model, population: int | None, until: float, *, coupled: bool) -> Rules:
    """Make the rules once for all replicates. Equal models may differ in order or file, so `identity` is in the key."""
    return Rules(model, population, until, coupled=coupled)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause Python's cycle collector, which would walk through all the people again and again as they are made."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Community(mesa.Model):
    """One replicate of the agent engine, as a Mesa model that you can step, inspect and subclass.

    Each `step()` advances time by `interval`, through every event in that time. So `interval` only sets how often you
    look, and the path is the same for any value. To intervene, subclass it and override `step` or `on_transition`, or
    set `person_class`. Then pass the subclass to `simulate(model, "agents", community=...)`.

    Parameters
    ----------
    model : Model, str or path, default "spar"
        A model, the name of a built-in one, or a model file.
    population : int, optional
        The population size N. By default it is the model's.
    until : float, optional
        The time up to which the rates are prepared at first, in the model's unit of time. By default it is the
        model's. The community can run past it.
    interval : float, optional
        The time that one `step()` covers. By default it is `time_step` if that is given, or else `until / 100`.
    time_step : float, optional
        Move people only at multiples of this time, to see the bias that a fixed step brings. By default time is
        continuous, and the simulation is exact.
    history : bool, default True
        Whether to log every transition, which `histories` and `Person.history` need.
    rng : int, optional
        The seed. By default a fresh one is drawn.
    coupled : bool, default False
        Give each person separate random streams, so that communities with the same `rng` use common random numbers
        even if their parameters differ.

    Attributes
    ----------
    definition : Model
        The model that is simulated.
    population : int
        The population size N.
    until, interval : float
        The arguments of those names, with their defaults filled in.
    drawn_from : int
        The seed. Pass it as `rng` to repeat the run.
    space : mesa.discrete_space.Network or None
        The contact network, with one cell for each person, if the model lays one out.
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
        history: bool = True,
        rng: int | None = None,
        coupled: bool = False,
    ) -> None:
        self.drawn_from = resolve_seed(rng)
        super().__init__(rng=self.drawn_from)
        self.definition = require_people(model if isinstance(model, AbstractModel) else load(model))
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
        with _without_garbage_collection():
            network = lay_out(self.definition, self.population, self.random)
            self.space = None if network is None or type(self) is Headcount else make_space(network, self.random)
        # The driver holds every person's state in arrays, and runs the compiled event loop on them.
        self.arrays = SellkeDriver(rules, self.rng, network, history=history, time_step=time_step)

        # The agent in each slot, and their id, as of the last update. The arrays may have moved on since.
        self._person_in_slot: list[Person | None] = []
        self._id_in_slot = np.zeros(0, np.int64)
        self._histories: Histories | None = None
        self._final_time = np.inf
        self._report_time: Callable[[float], None] = lambda now: None
        self._has_hooks = self._overrides("on_transition")
        self._update_agents()

    def on_transition(self, person: Person, transition: str) -> None:
        """Override this to act just after every transition. It is called before the person's `on_transition`.

        Parameters
        ----------
        person : Person
            Who made the transition. If they died or left by it, `person.present` is already False.
        transition : str
            The name of the transition.
        """

    def step(self) -> None:
        """Advance by `interval`, and then call each person's `step` in random order, if their class has one.

        A subclass that overrides this must call `super().step()`.
        """
        steps_so_far = self.now / self.interval
        if abs(steps_so_far - round(steps_so_far)) < 1e-9:
            end = (round(steps_so_far) + 1) * self.interval  # so that rounding does not add up over many steps
        else:
            end = self.now + self.interval
        self.advance(min(end, self._final_time))
        if self.person_class.step is not Person.step:
            for person in self.people().shuffle():
                if person.present:
                    person.step()

    def advance(self, until: float) -> None:
        """Go through every event up to a time. This calls no `step` method.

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
        self._call_hooks(self.arrays.run(float(until), report_each=self._has_hooks, tick=self._report_time))
        if not self._has_hooks:
            self._update_agents()

    @property
    def now(self) -> float:
        """The present time, in the model's unit."""
        return self.arrays.now

    @property
    def counts(self) -> dict[str, int]:
        """The number of people in each compartment."""
        counts = self.arrays.world.counts[:-1]  # the last entry stands for the outside
        return dict(zip(self.arrays.rules.compartments, map(int, counts), strict=True))

    @property
    def flows(self) -> dict[str, int]:
        """How often each transition has happened so far."""
        return dict(zip(self.arrays.rules.transitions, map(int, self.arrays.world.flows), strict=True))

    def people(self, compartment: str | None = None) -> Any:
        """Select the people who are present.

        Parameters
        ----------
        compartment : str, optional
            Select only those in this compartment. By default everyone is selected.

        Returns
        -------
        mesa.agent.AgentSet
            Their `Person` objects.

        Raises
        ------
        SettingsError
            If the model has no such compartment.
        """
        selected = self._id_in_slot != NOWHERE
        if compartment is not None:
            index = pick(self.arrays.rules.index, compartment, "compartment")
            selected &= self.arrays.world.people["compartment"][: len(selected)] == index
        people = [self._person_in_slot[slot] for slot in np.flatnonzero(selected)]
        return mesa.agent.AgentSet(people, random=self.random)

    @property
    def histories(self) -> Histories:
        """The tables of events, prescriptions and people so far. They need `history=True`."""
        if not self.arrays.history:
            raise SettingsError("This community keeps no histories. Make it with history=True.")
        if self._histories is None:
            self._histories = Histories(self.definition, [self.arrays.log()], self.now)
        return self._histories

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
        self.arrays.record(times)
        self._final_time = float(times[-1])
        self._report_time = tick
        if self._overrides("step"):  # otherwise stepping would change nothing, and one call of `advance` is faster
            while self.now < self._final_time * (1 - 1e-12):
                before = self.now
                self.step()
                if self.now == before:
                    raise SettingsError(f"{type(self).__name__}.step did not advance time. Call super().step() in it.")
        self.advance(max(self._final_time, self.now))
        return self.arrays.outputs

    def release(self) -> None:
        """Free the memory of a community that is no longer needed. It cannot be used afterwards.

        Mesa 3.3 keeps a reference to every model that has made an agent, so Python would otherwise never free it.
        """
        getattr(mesa.Agent, "_ids", {}).pop(self, None)
        self.__dict__.clear()

    def carry_out(self, slot: int, transition: str | None) -> None:
        """Make a transition now, with no checks. `Person.move` and `Person.set_trait` call this, so use those.

        Parameters
        ----------
        slot : int
            The person's row in the arrays.
        transition : str or None
            The name of the transition. With None, the person's events are only rescheduled.
        """
        number = RESCHEDULE if transition is None else self.arrays.rules.order.index(transition)
        self._call_hooks(self.arrays.order(np.array([[slot, number]], np.int64), report_each=True))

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
        return self.arrays.world.people.item(slot)[0]  # the id is the first field, and `item` is the fastest way to it

    def _overrides(self, method: str) -> bool:
        """Whether a user's community class or person class has replaced this method."""
        in_community = getattr(type(self), method) is not getattr(Community, method)
        return in_community or getattr(self.person_class, method) is not getattr(Person, method)

    def _call_hooks(self, events: Iterator[tuple[int, int]]) -> None:
        """Run the driver's iterator to its end, and call both `on_transition` methods for each event that it yields."""
        for slot, number in events:
            self._histories = None
            transition = self.arrays.rules.order[number]
            self._add_new_slots()
            person = self._person_in_slot[slot]
            if self._id_in_slot[slot] != self.id_in(slot):
                self._replace_agent(slot)
            if person is None:  # an arrival, whose agent has only now been made
                person = self._person_in_slot[slot]
            assert person is not None
            self.on_transition(person, transition)
            person.on_transition(transition)
        self._histories = None

    def _add_new_slots(self) -> None:
        """Lengthen the lists of agents to match the arrays."""
        new_slots = int(self.arrays.state["slots"]) - len(self._person_in_slot)
        if new_slots:
            self._person_in_slot += [None] * new_slots
            self._id_in_slot = np.append(self._id_in_slot, np.full(new_slots, NOWHERE))

    def _update_agents(self) -> None:
        """Remove the agents of those who have gone, and make agents for those who have come."""
        self._add_new_slots()
        present_ids = self.arrays.world.people["id"][: len(self._id_in_slot)]
        with _without_garbage_collection():
            for slot in np.flatnonzero(self._id_in_slot != present_ids).tolist():
                self._replace_agent(slot)

    def _replace_agent(self, slot: int) -> None:
        previous = self._person_in_slot[slot]
        if previous is not None:
            previous.remove()
        person_id = self.id_in(slot)
        self._id_in_slot[slot] = person_id
        self._person_in_slot[slot] = None if person_id == NOWHERE else self.person_class(self, slot)


class Headcount(Community):
    """A community that makes no `Person` objects, for callers that read only its counts and its log.

    Its path is the same, and it is much quicker to set up.
    """

    def _update_agents(self) -> None:
        pass
