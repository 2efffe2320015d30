"""A compartment model: declared once, and run by every engine.

`Model` ties the neighbouring modules together. When one is made,

1. `schema` checks each entry by itself, and gives a `Declaration`;
2. `name_resolution` checks every name, and rewrites each rate in terms of counts, time and constants;
3. `core/lowering/expansion.py` writes out each compartment and transition for every group;
4. `core/lowering/starts.py` checks the starting shares, and `first_cases` who is in them; and
5. `likely_mistakes` warns of what is valid but is rarely meant.

`Model.network` then makes one reaction of each of those. With x people in its source, the propensity is `rate * x`.
With no source, it is `rate * N`. The properties that read a model's entries are in `declared`, and the
`with_` methods, which make changed copies, are in `editable`.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from opioidsim.core.data.inline import inline_files
from opioidsim.core.errors import ModelError, shorten, warn
from opioidsim.core.lowering.expansion import Expansion
from opioidsim.core.lowering.parts import parts_of, widest_first
from opioidsim.core.lowering.starts import Starts, default_population
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from . import first_cases, schema_base
from .base import AbstractModel
from .editable import EditableModel
from .likely_mistakes import (
    Mistake,
    calendar_year_as_horizon,
    find_mistakes,
    is_unquoted_year,
    looks_like_year,
    unquoted_year,
)
from .name_resolution import Names, Origins
from .reaction_network import ReactionNetwork
from .schema import Declaration
from .schema_agents import Contacts


class Model(EditableModel):
    """A model of people who move between compartments. Every engine can run it.

    Build one in Python from the same keys as a model file, or open one with `load`. A model is immutable: each of its
    `with_` methods returns a changed copy.

    A rate is a hazard for each person in the source, and a compartment's name in a formula is its share of the
    population N. So spread from A to people in S has the rate `"beta * A"`, and `"beta * S * A"` would count S twice.
    A likely mistake such as that gets one `OpioidsimWarning`, and the model runs as written.

    Parameters
    ----------
    **declaration
        The keys of a model file, apart from `extends`. Only `compartments` is needed.

        - `compartments` (dict): for each name, a `Compartment`, a dict of its keys, a share of N, or `"rest"`.
        - `parameters` (dict): for each name, a `Parameter`, a dict of its keys, a number, or a formula.
        - `transitions` (dict): for each name, a `Transition` or a dict of its keys.
        - `groups` (dict): for each kind of group, such as "age", a dict of each group's share or size.
        - `mixing` (dict): for some kinds, a matrix whose row i says where the contacts of group i are.
        - `interventions` and `outputs` (dict): for each name, an `Intervention` or an `Output`, or a dict of its keys.
        - `origin` (float, date or str): the year or the date of t = 0.
        - `agents` (dict): the tables `stay`, `traits` and `network`, which only the agents engine reads.
        - `illustration` (bool, default False): whether the model is only for teaching, and estimates nothing.
        - `name`, `title`, `description`, `citation`, `time_unit`, `population`, `until` and `affected`: see below.

    Attributes
    ----------
    name : str, default "model"
        A short name, for messages and results.
    title, description, citation : str, default ""
        What the model is, and where it was published.
    time_unit : str, default "year"
        The unit of `t` and of `until`. Rates are per this unit.
    population : int, default 10,000
        The N of a run that asks for no other. If it is not given and every start is a count, it is their sum. With a
        contact network that lists its edges, it is the number of nodes.
    until : float, default 10
        The horizon of a run that asks for no other. It may be declared as a year, but this is always a time t.
    affected : tuple of str, default ()
        The compartments that count as addiction, for questions such as R0 and extinction.
    source : str
        The file that the model came from, or else its name. Error messages start with it.

    Raises
    ------
    ModelError
        If the declaration is not valid. The message names the entry and the fix.

    Examples
    --------
    >>> import opioidsim as osim
    >>> model = osim.Model(
    ...     name="town",
    ...     compartments={"S": "rest", "A": osim.Compartment(count=5)},
    ...     parameters={"beta": 0.8, "zeta": 0.2},
    ...     transitions={
    ...         "spread": osim.Transition(source="S", target="A", rate="beta * A"),
    ...         "recover": osim.Transition(source="A", target="S", rate="zeta"),
    ...     },
    ... )
    >>> model.equations()["A"]
    'beta * A * S - zeta * A'

    In the long run, the share 1 - zeta / beta of the 10,000 people is in A:

    >>> run = osim.simulate(model, until=100)
    >>> round(float(run["A"][0, -1]))
    7500
    """

    def __init__(self, **declaration: Any) -> None:
        self._declare(declaration, origins=None)
        self._warn_of_mistakes()

    @classmethod
    def from_dict(cls, declaration: Mapping[str, Any], origins: Origins | None = None) -> Self:
        """Build a model from nested tables, such as those that `to_dict` returns.

        Parameters
        ----------
        declaration : mapping
            The keys of a model file, apart from `extends`.
        origins : Origins, optional
            The files that error messages should name. `load` gives this. By default they name the model.

        Returns
        -------
        Model
            The model.

        Raises
        ------
        ModelError
            If the declaration is not valid.
        """
        model = cls.__new__(cls)
        model._declare(declaration, origins)
        model._warn_of_mistakes()
        return model

    def to_dict(self) -> dict[str, Any]:
        """Write the model as the nested tables of a model file, with nothing to extend.

        Returns
        -------
        dict
            New tables, which you may edit. A key that has its default value is left out.
        """
        tables = self.declaration.model_dump(by_alias=True, exclude_defaults=True, exclude_none=True)
        return {"format": self.declaration.format, **tables}

    def redeclared(self, tables: Mapping[str, Any]) -> Self:
        """Build a changed copy of the model from an edited `to_dict()`.

        Parameters
        ----------
        tables : mapping
            The whole declaration of the copy.

        Returns
        -------
        Model
            The copy. It is held if this model is, and it warns only of likely mistakes that are new.

        Raises
        ------
        ModelError
            If the declaration is not valid.
        """
        changed = type(self).__new__(type(self))
        changed._declare(tables, self.origins)
        vars(changed)["_slips_said"] = self._warnings_given()
        changed._warn_of_mistakes()
        return changed if self.held_at is None else changed.held(self.held_at)

    @without_garbage_collection()
    def _declare(self, tables: Mapping[str, Any], origins: Origins | None) -> None:
        """Check the tables, and fill in the attributes of a new model."""
        if origins is None:
            origins = Origins(f"model {shorten(tables.get('name', 'model'))}")
        tables = inline_files(tables, Path(), origins)
        try:
            declaration = Declaration.model_validate(dict(tables))
        except ValidationError as error:
            raise origins.error(*schema_base.first_problem(error, Declaration)) from None
        for key in ("name", "title", "description", "citation", "time_unit", "affected"):
            vars(self)[key] = getattr(declaration, key)
        names = Names(declaration, origins)
        with origins.errors_at("until"):
            until = names.calendar.time(declaration.until)
            if until <= 0:
                raise ModelError("is not after the origin, where the run starts. Give a later time.")
        vars(self).update(
            source=origins.file,
            population=default_population(declaration),
            until=until,
            declaration=declaration,
            origins=origins.without_lines(),
            names=names,
            expansion=Expansion(declaration, names, origins),
            _starts=Starts(declaration, names.groups, origins),
        )
        if declaration.agents.network is not None:
            self._check_contacts(declaration.agents.network, origins)

    # `_declare` fills in this and `expansion`. A model that has been unpickled works them out again.

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(self.declaration, self.names.groups, self.origins)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("expansion", "_starts")}

    def __copy__(self) -> Self:
        copied = type(self).__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def _check_contacts(self, contacts: Contacts, origins: Origins) -> None:
        """Check that the model can put one person on each node, with its first cases where it says."""
        if not self.closed:
            raise origins.error(
                ["agents", "network"],
                "needs a closed population, with a person on every node. "
                "Give each transition a from and a to; with replace = true, a newcomer takes the node.",
            )
        people = dict.fromkeys(first_cases.always_empty(self.compartments), 0.0)
        if contacts.first_cases and contacts.nodes is not None:  # N is fixed, so every count is known
            network = self._network(contacts.nodes, self.checked_start(contacts.nodes, origins))
            whole_people = network.whole_initial(quiet=True).reshape(-1, network.strata).sum(axis=1)
            people = dict(zip(self.compartments, whole_people, strict=True))
        first_cases.check_first_cases(contacts, people, origins)

    def _warn_of_mistakes(self) -> None:
        for mistake in find_mistakes(self.declaration, self.names, self.origins):
            self._warn_once(mistake)

    def _warn_once(self, mistake: Mistake) -> None:
        given = self._warnings_given()
        if mistake.key not in given:
            given.add(mistake.key)
            warn(mistake.message)

    def _warnings_given(self) -> set[tuple[str, ...]]:
        """Return the keys of the mistakes warned of. Copies share this set, so that a sweep warns only once."""
        return vars(self).setdefault("_slips_said", set())  # pickles hold it under this name

    def check_horizon(self, until: float) -> None:
        """Warn, once, of a horizon that looks like a calendar year, but is not read as one.

        Parameters
        ----------
        until : float
            The time to which the model is about to be run. Time counts from 0.
        """
        if looks_like_year(until, self.time_unit) and not self.calendar.known:
            self._warn_once(calendar_year_as_horizon("The time ", until))
        if is_unquoted_year(until, self.calendar) and until != self.until:
            self._warn_once(unquoted_year("The time ", until, self.calendar))

    @property
    def settable_starts(self) -> list[str]:
        """The compartments whose start can be varied alone. In a closed model, another must start with the rest."""
        return self._starts.settable()

    def __eq__(self, other: object) -> bool:
        keys = ("declaration", "held_at", "start")
        return isinstance(other, Model) and all(getattr(self, key) == getattr(other, key) for key in keys)

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.compartments), frozenset(self.constants.items())))

    def __repr__(self) -> str:
        by = f" by {joined(list(self.groups))}" if self.declaration.groups else ""
        return f"<Model {self.name!r}: {', '.join(self.compartments)}{by}; {len(self.transitions)} transitions>"

    def initial_counts(self, population: int) -> Floats:
        """Work out the declared start, before it is rounded to whole people.

        Parameters
        ----------
        population : int
            The population size N.

        Returns
        -------
        ndarray of float
            The people in each compartment. With groups, each compartment has an entry for every group.

        Raises
        ------
        ModelError
            If they come to more than N, or to less than N in a closed model.
        """
        return self.checked_start(population, self.origins)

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
        return self.names.groups.sizes(population)

    def checked_start(self, population: int, origins: Origins) -> Floats:
        """Do as `initial_counts`, with errors that name the files and lines of `origins`.

        Parameters
        ----------
        population : int
            The population size N.
        origins : Origins
            Where the model's entries came from.

        Returns
        -------
        ndarray of float
            The people in each species.
        """
        return self._starts.counts(population, origins)

    def varied(
        self, network: ReactionNetwork, parameters: Mapping[str, Any], shares: Mapping[str, Any], points: int
    ) -> tuple[dict[str, Any], Floats]:
        """Work out a network's constants and start at many points at once, as a sweep needs. Nothing is checked.

        Parameters
        ----------
        network : ReactionNetwork
            This model's network.
        parameters, shares : mapping of str to ndarray
            The constants and the starting shares that vary, each with a value for every point.
        points : int
            How many points there are.

        Returns
        -------
        values : dict
            The network's `values`, with an array for each that varies.
        initial : ndarray of float
            The starting counts, with shape (compartment, point).
        """
        values = dict(network.values)
        for key in widest_first(parameters):
            values |= dict.fromkeys(parts_of(key, network.values), parameters[key])
        return values, self._starts.varied_counts(network, shares, points)

    def _network(self, population: int, initial: Floats | None) -> ReactionNetwork:
        expansion = self.expansion
        return ReactionNetwork(
            source=self.source,
            species=expansion.species,
            reactions=expansion.reactions,
            values={**self.names.constants, "N": float(population)},
            initial=self.initial_counts(population) if initial is None else initial,
            population=population,
            strata=len(expansion.strata),
            interventions=expansion.interventions,
            tallies=expansion.tallies,
        )


def require_people(model: AbstractModel) -> Model:
    """Return the model if it describes people, and raise ModelError if it is a bare reaction network."""
    if not isinstance(model, Model):
        raise ModelError(
            f"{model.source}: agents cannot run a reaction network. A reaction says how counts change, not which "
            "person moves where, so there is no history to keep. Use ssa or tau, or write it as a model file."
        )
    return model
