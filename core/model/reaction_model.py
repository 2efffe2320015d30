"""A model that is only a reaction network, as SBML describes one. `core/sbml/read.py` builds these.

Two things make it differ from a `Model`.

Starting values are formulas. SBML lets any symbol start from a formula in the others, so a change to one parameter
may change other parameters, the starting amounts and even the stoichiometry. They are worked out anew for each copy.

There is no population size. We take the total starting amount as N. To run at another size, s times as large, the
amounts x start s times as high, and each rate a(x) becomes

    s * a(x / s)

Then x / s follows the same ODE at every size, while its noise shrinks as 1 / sqrt(s). So `compare` can test for
convergence to the ODE just as it does with a model of people.
"""

import dataclasses
import graphlib
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.parse import parse
from opioidsim.core.expressions.rounding import without_overflow
from opioidsim.core.expressions.tree import ONE, Expr, count, name, num, product
from opioidsim.core.lowering.reactions import Event, Reaction
from opioidsim.core.sbml import describe
from opioidsim.core.typing import Floats

from .base import AbstractModel, Arrow, Table
from .reaction_network import ReactionNetwork

_SCALE = "(scale)"  # the name of the factor s among a network's values. No SBML id has brackets
_ROUNDING_ERROR = 1e-14  # the relative error left in a whole amount that was divided by a size and multiplied back


class Law(NamedTuple):
    """A reaction as SBML states it: its kinetic law, and a formula for its net change to each species, by index."""

    name: str
    rate: Expr
    change: Mapping[int, Expr]
    reversible: bool


class ReactionModel(AbstractModel):
    """A model that was read from SBML: species and reactions, with no notion of a person.

    You do not build one yourself: `load` returns it for a file that ends in `.xml` or `.sbml`. It works wherever a
    `Model` does, except on the agents engine. Its species take the place of compartments, and results are amounts.
    It is immutable: each of its `with_` methods returns a changed copy.

    Parameters
    ----------
    **parts
        The model's attributes, as the SBML reader has prepared them.

    Attributes
    ----------
    name, title, time_unit : str
        The id, the name and the unit of time that the SBML model has.
    population : int
        The total starting amount, apart from boundary species. A run at another population scales the whole system:
        amounts and rates grow together, so that the ODE keeps its shape and the noise shrinks.
    until : float
        The horizon of a run that asks for no other. SBML has none, so it is 10.
    source, document : str
        The path of the SBML file, and its text.
    changes : mapping of str to float
        The parameters and the starting amounts that have been set since the file was read.

    Raises
    ------
    ModelError
        If a value is missing or defined in a circle, or a starting amount is negative or not finite.

    Examples
    --------
    >>> import opioidsim as osim
    >>> from pathlib import Path
    >>> _ = Path("spar.xml").write_text(osim.to_sbml(osim.load("spar")), encoding="utf-8")
    >>> model = osim.load("spar.xml")
    >>> model
    <ReactionModel 'spar': S, P, A, R; 13 reactions>
    >>> model.population, model.with_parameters(zeta=0.5).parameters["zeta"]
    (10000, 0.5)
    >>> model.network(population=20_000).whole_initial().tolist()
    [18870.0, 1000.0, 124.0, 6.0]
    """

    unit = "amount"
    description = ""
    citation = ""
    until = 10.0
    affected = ()
    document: str = ""
    changes: Mapping[str, float]
    names: Mapping[str, str]  # a readable name for each entry of the state, and for each output
    starts: Mapping[str, Expr]  # every symbol's value at t = 0, as a formula in the other symbols
    ruled: frozenset[str]  # the symbols that equal a formula at all times
    # The entries of the state, in order. A formula that names one means its amount over this size, which is the size
    # of its SBML compartment if it is a concentration, and otherwise 1.
    sizes: Mapping[str, Expr]
    fixed: frozenset[str]  # the boundary species and the constant species, which no reaction changes
    changing: frozenset[str]  # the parameters that events set, which therefore belong to the state
    laws: tuple[Law, ...]
    events: tuple[Event, ...]
    outputs: Mapping[str, Expr]  # the amount of each species that a rule sets, which is therefore not in the state

    def __init__(self, **parts: Any) -> None:
        vars(self).update({"changes": {}, **parts})
        amounts = self._starting_amounts(self._starting_values())
        reacts = [key not in self.fixed | self.changing for key in self.sizes]
        vars(self)["population"] = max(round(math.fsum(amounts[reacts])), 1)

    def __repr__(self) -> str:
        return f"<ReactionModel {self.name!r}: {', '.join(self.labels)}; {len(self.laws)} reactions>"

    @property
    def labels(self) -> Mapping[str, str]:
        """The SBML name of each quantity that a run reports, or its id if it has no name."""
        return dict(self.names)

    @property
    def parameters(self) -> dict[str, float]:
        """The values of the parameters, of the compartments' sizes, and of local parameters as `reaction.name`."""
        not_parameters = (self.ruled | set(self.sizes)) - self.changing
        return {key: value for key, value in self._starting_values().items() if key not in not_parameters}

    @property
    def constants(self) -> dict[str, float]:
        """The same as `parameters`, which in this kind of model are all numbers."""
        return self.parameters

    @property
    def settable_starts(self) -> list[str]:
        """The species whose starting amount can be varied."""
        return [key for key in self.sizes if key not in self.changing]

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other numbers for some of its `parameters`. Initial assignments follow them.

        Parameters
        ----------
        values : mapping of str to float, optional
            The new values, by id.
        **more : float
            More new values, given as keywords.

        Returns
        -------
        ReactionModel
            The copy.

        Raises
        ------
        ModelError
            If there is no such parameter, or a value is not a finite number.
        """
        return self._with_values("parameter", self.parameters, {**(values or {}), **more})

    def with_relative(self, values: Mapping[str, Any], /) -> Self:
        """Copy the model, with new values for some parameters that may be stated in terms of the old values.

        Parameters
        ----------
        values : mapping of str to float or str
            The new values, by id. A formula such as `"2 * k"` is worked out now, so it may use only parameters.

        Returns
        -------
        ReactionModel
            The copy.

        Raises
        ------
        ModelError
            If there is no such parameter, a formula uses anything else, or a value is not a finite number.
        """
        old_values = self.parameters
        new_values = dict(values)
        for key, text in values.items():
            if isinstance(text, str):
                formula = parse(text)
                if not (formula.leaves <= {"num", "name"} and set(formula.values("name")) <= set(old_values)):
                    raise ModelError(f"{self.source}: {key}: in SBML, {shorten(text)} may use only parameters.")
                new_values[key] = float(evaluate(formula, name=old_values))
        return self.with_parameters(new_values)

    def with_initial(self, shares: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other starting amounts for some species, given as shares of its `population`.

        Parameters
        ----------
        shares : mapping of str to float, optional
            The new shares, by id.
        **more : float
            More shares, given as keywords.

        Returns
        -------
        ReactionModel
            The copy. Its `population` stays the same, and no other species makes up the difference.

        Raises
        ------
        ModelError
            If there is no such species, or a share is negative or not a finite number.
        """
        return self._with_values("species", self.sizes, {**(shares or {}), **more}, factor=self.population)

    def with_counts(self, counts: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Copy the model, with other starting amounts for some species.

        Parameters
        ----------
        counts : mapping of str to float, optional
            The new amounts, by id. They are amounts even for a species that the file gives as a concentration.
        **more : float
            More amounts, given as keywords.

        Returns
        -------
        ReactionModel
            The copy. Its `population` stays the same.

        Raises
        ------
        ModelError
            If there is no such species, or an amount is negative or not a finite number.
        """
        return self._with_values("species", self.sizes, {**(counts or {}), **more})

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """Copy the model, with the `changes` of another copy. A stored run gets its model back in this way.

        Parameters
        ----------
        changes : mapping of str to float
            New values of parameters and new starting amounts of species, by id.

        Returns
        -------
        ReactionModel
            The copy.

        Raises
        ------
        ModelError
            If an id is unknown, or a value is not valid.
        """
        return self._with_values("parameter or species", {**self.parameters, **self.sizes}, changes)

    def _with_values(self, kind: str, known: Mapping[str, Any], values: Mapping[str, Any], factor: float = 1.0) -> Self:
        """Copy the model, with each value times `factor` as the start of a symbol. The symbol must be `known`."""
        starts = dict(self.starts)
        changes = dict(self.changes)
        for key, value in values.items():
            if key not in known:
                raise ModelError(f"{self.source}: unknown {kind} {shorten(key)}. {suggest(key, known)}")
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ModelError(f"{self.source}: {key}: should be a finite number, not {shorten(value)}.")
            changes[key] = factor * float(value)
            starts[key] = Expr("div", num(changes[key]), self.sizes.get(key, ONE))
        changed = self._copy_with(starts=starts, changes=changes)
        changed._starting_amounts(changed._starting_values())  # so that a bad start is refused now, and not in a run
        return changed

    def varied(
        self, network: ReactionNetwork, parameters: Mapping[str, Any], shares: Mapping[str, Any], points: int
    ) -> tuple[dict[str, Any], Floats]:
        """Work out a network's constants and start at many points at once, as a sweep needs.

        Parameters
        ----------
        network : ReactionNetwork
            This model's network.
        parameters, shares : mapping of str to ndarray
            The parameters and the starting shares that vary, each with a value for every point.
        points : int
            How many points there are.

        Returns
        -------
        values : dict
            The network's `values`, with an array for each that varies or that follows one that does.
        initial : ndarray of float
            The starting amounts, with shape (species, point).

        Raises
        ------
        ModelError
            If the stoichiometry would differ between the points, which all share one network.
        """
        before = self._starting_values()
        values: dict[str, Any] = {**before, **parameters, _SCALE: network.values[_SCALE]}
        for key in before:  # each comes after those that it depends on
            if key in parameters:
                continue
            if key in shares:
                values[key] = shares[key] * self.population / evaluate(self.sizes[key], name=values)
            else:
                values[key] = evaluate(self.starts[key], name=values, time=0.0)
        for law in self.laws:
            for amount in law.change.values():
                if np.any(evaluate(amount, name=values) != evaluate(amount, name=before)):
                    raise ModelError(
                        f"{self.source}: reaction {law.name}: its stoichiometry cannot be varied. Leave it out."
                    )
        initial = np.empty((len(self.sizes), points))
        for index, (key, size) in enumerate(self.sizes.items()):
            scale = 1 if key in self.changing else values[_SCALE]
            initial[index] = values[key] * evaluate(size, name=values) * scale
        return values, initial

    def _starting_values(self) -> dict[str, float]:
        """Work out every symbol's value at t = 0, each after those that it depends on."""
        depends_on = {key: formula.values("name") for key, formula in self.starts.items()}
        try:
            order = list(graphlib.TopologicalSorter(depends_on).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise ModelError(
                f"{self.source}: starting values are defined in a circle: {' -> '.join(cycle[:12])}."
            ) from None
        for key in [*self.sizes, *order, *self._names_in_events_and_stoichiometry()]:
            if key not in self.starts:
                raise ModelError(f"{self.source}: {key} has no value. Give it one, or an initial assignment.")
        values: dict[str, float] = {}
        for key in order:
            values[key] = float(evaluate(self.starts[key], name=values, time=0.0))
        return values

    def _names_in_events_and_stoichiometry(self) -> list[str]:
        formulas = []
        for event in self.events:
            formulas.append(event.trigger)
            formulas += [value for _, value in event.assignments]
        for law in self.laws:
            formulas += law.change.values()
        return [key for formula in formulas for key in formula.values("name")]

    def _starting_amounts(self, values: Mapping[str, float]) -> Floats:
        """Turn the starting values, some of which are concentrations, into the amounts that make up the state."""
        amounts = np.array([values[key] * evaluate(size, name=values) for key, size in self.sizes.items()])
        for key, amount in zip(self.sizes, amounts, strict=True):
            if not np.isfinite(amount) or (amount < 0 and key not in self.changing):
                raise ModelError(f"{self.source}: {key} starts at {amount:g}. Give it a finite amount, 0 or more.")
        is_whole = np.abs(amounts - np.rint(amounts)) <= _ROUNDING_ERROR * np.abs(amounts)
        return np.where(is_whole, np.rint(amounts), amounts)

    def _net_change(self, law: Law, values: Mapping[str, float]) -> tuple[tuple[int, float], ...]:
        """Work out a reaction's column of the stoichiometry, as pairs of an index and an amount other than 0."""
        change = [(index, float(evaluate(amount, name=values))) for index, amount in law.change.items()]
        if not all(math.isfinite(amount) for _, amount in change):
            raise ModelError(f"{self.source}: reaction {law.name}: has a stoichiometry that is not finite.")
        return tuple((index, amount) for index, amount in change if amount != 0)

    def _network(self, population: int, initial: Floats | None) -> ReactionNetwork:
        values = self._starting_values()
        values[_SCALE] = population / self.population
        amounts = self._starting_amounts(values)
        is_amount = [key not in self.changing for key in self.sizes]  # a parameter in the state is never scaled
        scaling = _Scaling(ONE if population == self.population else name(_SCALE), is_amount)
        if initial is None:
            initial = amounts * values[_SCALE]
        reactions = [
            Reaction(
                name=law.name,
                rate=scaling.of_amount(without_overflow(law.rate)),
                change=self._net_change(law, values),
                where=f"{self.source}: reaction {law.name}",
                reversible=law.reversible,
            )
            for law in self.laws
        ]
        return ReactionNetwork(
            source=self.source,
            species=tuple(self.sizes),
            reactions=tuple(reactions),
            values=values,
            initial=np.where(is_amount, initial, amounts),
            population=population,
            events=tuple(scaling.of_event(event) for event in self.events),
            variables=frozenset(i for i, key in enumerate(self.sizes) if key in self.fixed | self.changing),
            outputs={key: scaling.of_amount(formula) for key, formula in self.outputs.items()},
            people=False,
        )

    def equations(self) -> dict[str, str]:
        """Write out the ODE that follows from the reactions.

        Returns
        -------
        dict of str to str
            For each species, the formula for the rate of change of its amount.
        """
        return describe.equations(self.network())

    def tables(self) -> list[Table]:
        """Write out the species, the parameters, the reactions and the events, as `opioidsim show` prints them.

        Returns
        -------
        list of (headings, rows)
            Four tables, in which every cell is text.
        """
        return describe.tables(self)

    def arrows(self) -> list[Arrow]:
        """List the arrows that `plot_diagram` draws, from each species that a reaction consumes to each that it makes.

        Returns
        -------
        list of Arrow
            Named tuples, each with a `source`, a `target`, and the name of the reaction as its `rate`.
        """
        return describe.arrows(self.network())


class _Scaling:
    """Rewrites formulas for a system that is s times as large. `is_amount` says which entries of the state grow."""

    def __init__(self, scale: Expr, is_amount: list[bool]) -> None:
        self.scale = scale
        self.is_amount = is_amount
        self.at_original_size: dict[Expr, Expr] = {}
        if scale != ONE:
            self.at_original_size = {
                count(i): Expr("div", count(i), scale) for i, grows in enumerate(is_amount) if grows
            }

    def of_number(self, formula: Expr) -> Expr:
        """Turn f(x) into f(x / s), for a condition or a parameter, which does not grow with the system."""
        return formula.replace(self.at_original_size.get)

    def of_amount(self, formula: Expr) -> Expr:
        """Turn f(x) into s * f(x / s), for an amount or a rate, which does."""
        return product(self.of_number(formula), self.scale)

    def of_event(self, event: Event) -> Event:
        assignments = []
        for index, value in event.assignments:
            assignments.append((index, self.of_amount(value) if self.is_amount[index] else self.of_number(value)))
        return dataclasses.replace(event, trigger=self.of_number(event.trigger), assignments=tuple(assignments))
