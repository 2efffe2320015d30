"""What every kind of model offers to the engines and the analyses.

There are two kinds. A `Model` describes people who move between compartments, and a `ReactionModel` is read from SBML.
Code that works with either is written against `AbstractModel`. Its main method is `network`, which fixes the
population size and returns the `ReactionNetwork` that an engine runs.
"""

import abc
import copy
import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from opioidsim.core.data.calendar import Calendar
from opioidsim.core.expressions.tree import TIME, num
from opioidsim.core.results.display import Shown
from opioidsim.core.validate import whole_number

from .reaction_network import ReactionNetwork
from .schema_base import MAX_POPULATION, moment


class Arrow(NamedTuple):
    """An arrow of the flow diagram, with the text of its `rate`. An end that is None lies outside the model."""

    source: str | None
    target: str | None
    rate: str
    replace: bool = False


# The headings of a table, and its rows.
Table = tuple[list[str], list[list[str]]]


class AbstractModel(Shown, abc.ABC):
    """An immutable model. Each `with_` method returns a changed copy.

    Setting an attribute is refused, so the model's own code writes to `vars(self)` while it builds a model or a copy.
    """

    name: str
    title: str
    description: str
    citation: str
    source: str  # the file that it came from, or its name, to start a message with
    time_unit: str
    population: int  # the default N of a run
    until: float  # the default horizon of a run
    affected: tuple[str, ...]  # the compartments that count as addiction
    unit = "people"  # what a count is a count of
    held_at: float | None = None  # set by `held`
    start: tuple[float, ...] | None = None  # set by `starting_from`

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError(f"A model is immutable, so {key!r} cannot be set. Its with_ methods make copies.")

    # Each kind of model fills in these, and documents them in full.

    @property
    @abc.abstractmethod
    def labels(self) -> Mapping[str, str]:
        """A readable label for each compartment."""

    @property
    @abc.abstractmethod
    def parameters(self) -> Mapping[str, Any]:
        """The parameters, by name."""

    @property
    @abc.abstractmethod
    def constants(self) -> Mapping[str, float]:
        """The value of each parameter that is a plain number."""

    @property
    @abc.abstractmethod
    def settable_starts(self) -> list[str]:
        """The compartments whose start does not follow from the starts of the others."""

    @abc.abstractmethod
    def varied(
        self, network: ReactionNetwork, parameters: Mapping[str, Any], shares: Mapping[str, Any], points: int
    ) -> tuple[dict[str, Any], np.ndarray]:
        """Work out a network's `values` and `initial` at many points at once, with no model made for each."""

    @abc.abstractmethod
    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other values for some parameters."""

    @abc.abstractmethod
    def with_relative(self, values: Mapping[str, Any], /) -> Self:
        """Do as `with_parameters`, but let a parameter's formula use its old value, as in {"zeta": "2 * zeta"}."""

    @abc.abstractmethod
    def with_initial(self, shares: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other starting shares for some compartments."""

    @abc.abstractmethod
    def with_counts(self, counts: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other starting counts for some compartments."""

    @abc.abstractmethod
    def equations(self) -> dict[str, str]:
        """Write out the right-hand side of each compartment's differential equation."""

    @abc.abstractmethod
    def tables(self) -> list[Table]:
        """Write out the model's entries as tables of text."""

    @abc.abstractmethod
    def arrows(self) -> list[Arrow]:
        """List the arrows of the flow diagram."""

    @abc.abstractmethod
    def _network(self, population: int, initial: np.ndarray | None) -> ReactionNetwork:
        """Build the network at this size. It starts from the counts `initial`, or as declared if that is None."""

    # These have nothing to report unless the model describes people.

    @property
    def calendar(self) -> Calendar:
        """The place of the model's time on the calendar. It is `known` only if the model has an `origin`."""
        return Calendar()

    @property
    def has_parts(self) -> bool:
        """Whether compartments or transitions are run as several parts, with names such as "A[young]"."""
        return False

    @property
    def intervention_times(self) -> list[float]:
        """The times at which any intervention happens, in order."""
        return []

    def model_time(self, when: Any) -> Any:
        """Turn a year or a date into the time t, if the model has an `origin`.

        Parameters
        ----------
        when : float, date or str
            A time t, a calendar year, a date, or text such as "2026-03".

        Returns
        -------
        float
            The time t. Anything that is none of those is returned as it is, for the caller to refuse.

        Raises
        ------
        ModelError
            If it is a date, and the model has no origin.

        Examples
        --------
        >>> import opioidsim as osim
        >>> model = osim.load("spar").with_entries(origin=2016)
        >>> model.model_time(2026), model.model_time("2026-07"), model.model_time(3)
        (10.0, 10.5, 3.0)
        """
        return self.model_times([when])[0]

    def model_times(self, whens: Any) -> Any:
        """Do as `model_time`, for a list.

        Parameters
        ----------
        whens : iterable of float, date or str
            The times. Bare numbers are calendar years only if all of them look like years.

        Returns
        -------
        list of float
            The times t.
        """
        is_date = isinstance(whens, list) and len(whens) == 1 and isinstance(whens[0], str | datetime.date)
        given = np.atleast_1d(np.asarray(whens, dtype=object)) if self.calendar.known or is_date else ()
        try:
            moments = [moment(when) for when in given]
        except ValueError:
            return whens
        return self.calendar.times(moments) if moments else whens

    def time_text(self, time: float) -> str:
        """Write a time for a heading.

        Parameters
        ----------
        time : float
            The time t.

        Returns
        -------
        str
            Text such as "t = 10", or "t = 10 (2026)" if the model has an `origin`.
        """
        return f"t = {time:g} ({self.calendar.years(time):.6g})" if self.calendar.known else f"t = {time:g}"

    def stratum_sizes(self, population: int) -> list[float]:
        """Share a population among the model's groups, as it is at the start.

        Parameters
        ----------
        population : int
            The population size N.

        Returns
        -------
        list of float
            The people in each combination of groups. With no groups, there is one.
        """
        return [population]

    @property
    def agent_features(self) -> list[str]:
        """A phrase for each feature that only the agents engine sees. A model from SBML has none."""
        return []

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The plausible span of each parameter that declares one. A model from SBML has none."""
        return {}

    def check_horizon(self, until: float) -> None:
        """Warn of a horizon that is likely a mistake. A model from SBML accepts any.

        Parameters
        ----------
        until : float
            The time to which the model is about to be run.
        """

    # The rest are the same for every kind of model.

    def network(self, population: int | None = None) -> ReactionNetwork:
        """Build the reaction network that the engines run, for one population size.

        Parameters
        ----------
        population : int, optional
            The population size N. By default it is the model's `population`.

        Returns
        -------
        ReactionNetwork
            The species, the reactions and the starting counts.

        Raises
        ------
        SettingsError
            If `population` is not a whole number from 1 to 10**12.
        ModelError
            If the starting values do not fit a population of that size.

        Examples
        --------
        >>> import opioidsim as osim
        >>> osim.load("spar").network(20_000).whole_initial().tolist()
        [18870.0, 1000.0, 124.0, 6.0]
        """
        size = self.population if population is None else whole_number("population", population, MAX_POPULATION)
        initial = None if self.start is None else size * np.array(self.start)
        network = self._network(size, initial)
        if self.held_at is None:
            return network
        fixed_time = {TIME: num(self.held_at)}
        # The time of an intervention never comes. Its reactions keep their places, but no longer link any species.
        never_fire = {j for intervention in network.interventions for j in intervention.reactions}
        reactions = []
        for j, reaction in enumerate(network.reactions):
            if j in never_fire:
                reaction = dataclasses.replace(reaction, change=())
            elif "time" in reaction.rate.leaves:
                reaction = dataclasses.replace(reaction, rate=reaction.rate.replace(fixed_time.get))
            reactions.append(reaction)
        return dataclasses.replace(network, reactions=tuple(reactions), interventions=())

    def held(self, at: float) -> Self:
        """Copy the model, with t fixed at one value in every rate. The rates still follow the counts.

        Since the clock stands still, no intervention happens.

        Parameters
        ----------
        at : float
            The time whose rates are kept for ever, in the model's `time_unit`. With an `origin`, it may be a year.

        Returns
        -------
        Model or ReactionModel
            A copy whose rates do not change with time. Its `held_at` is `at`.

        Examples
        --------
        >>> import opioidsim as osim
        >>> model = osim.load("spar").with_parameters(alpha="0.15 if t < 5 else 0.05")
        >>> model.network().varies_with_time, model.held(6).network().varies_with_time
        (True, False)
        """
        return self._copy_with(held_at=float(self.model_time(at)))

    def at_rest(self, at: float | None = None) -> Self:
        """Prepare the model for a question about the long run, such as an equilibrium, which needs steady rates.

        Parameters
        ----------
        at : float, optional
            The time at which to hold the rates. By default it is the model's horizon, `until`.

        Returns
        -------
        Model or ReactionModel
            The model itself if it is held already, and otherwise `held(at)`.
        """
        if self.held_at is not None:
            return self
        return self.held(self.until if at is None else at)

    def starting_from(self, shares: Iterable[float]) -> Self:
        """Copy the model, with a whole starting state in place of the declared one.

        The shares are not checked. To change the start of only some compartments, use `with_initial`. The `with_`
        methods of a `Model` go back to the declared start, so call this method after them.

        Parameters
        ----------
        shares : iterable of float
            The share of N in every compartment, in the order of the network's `species`.

        Returns
        -------
        Model or ReactionModel
            A copy that starts from these shares at every population size. They are its `start`.
        """
        return self._copy_with(start=tuple(map(float, shares)))

    def _copy_with(self, **attributes: Any) -> Self:
        copied = copy.copy(self)
        vars(copied).update(attributes)
        return copied
