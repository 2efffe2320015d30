"""Write a `Model` as SBML Level 3 Version 2.

    a compartment                   becomes a species, whose amount is its number of people
    a parameter that is a number    becomes a constant parameter, and so does N
    a parameter that is a formula   becomes a parameter with an assignment rule
    a transition                    becomes a reaction, whose kinetic law is the propensity, rate * people in the source
    a table                         becomes a parameter whose rule is piecewise in time
    an intervention, an output      become events, and a parameter with a rate rule; see `policy`

With groups, each part such as A[young] is a species or a reaction of its own, with an id such as A_young.

In our formulas a compartment's name is its share of N, and in SBML it is an amount, so each A is written as A / N.
SBML wants every species to be in one of its own compartments, so all are put in a single one of size 1.
"""

import collections
import re
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from opioidsim.core.errors import ModelError, shorten, warn
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import POPULATION, TIME, ZERO, Expr, name, num, product
from opioidsim.core.lowering.expansion import Move
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.lowering.reactions import Reaction
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.name_resolution import read_formula
from opioidsim.core.textfiles import printable

from . import policy
from .document import libsbml
from .mathml import write_math, write_trigger
from .terms import Terms

_MOST_LISTED = 5  # in one warning
# SBML's only unit of time is the second, and any other is defined from it. A year is 365.25 days, or 12 months.
_SECONDS_IN = {
    "second": 1,
    "minute": 60,
    "hour": 3_600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,
    "year": 31_557_600,
}


def to_sbml(model: AbstractModel, *, population: int | None = None) -> str:
    """Write a model as the text of an SBML file, which other simulators can run.

    The file has the same ODE and the same random process of counts. Each compartment becomes a species, whose amount
    is in people, and each transition becomes a reaction. SBML has no individual people, so whatever only the agents
    engine sees is left out, with an `OpioidsimWarning`. This function needs the `sbml` extra.

    Groups are written out, and tables become piecewise formulas. Interventions become events, and outputs become rate
    rules, both as on the ODE. A warning names any of them that a stochastic simulator would treat differently.

    Parameters
    ----------
    model : Model
        The model to write. Open a name or a path with `load` first.
    population : int, optional
        The population size N, which sets the starting amounts. By default it is the model's `population`.

    Returns
    -------
    str
        The text, in SBML Level 3 Version 2. Save it as UTF-8.

    Raises
    ------
    ModelError
        If `model` is not a `Model`, a rate is not valid at the start, its tables or interventions are too long, or
        libSBML is not installed.
    SettingsError
        If `population` is not a whole number from 1 to 10**12.

    Examples
    --------
    >>> import opioidsim as osim
    >>> from pathlib import Path
    >>> text = osim.to_sbml(osim.load("spar"), population=20_000)
    >>> text.count("<species "), text.count("<reaction ")
    (4, 13)
    >>> _ = Path("spar.xml").write_text(text, encoding="utf-8")
    >>> osim.load("spar.xml").population
    20000
    """
    if not isinstance(model, AbstractModel):
        raise ModelError(f"to_sbml takes a Model, not {shorten(model)}. Open a name or a path with load first.")
    if not isinstance(model, Model):
        raise ModelError(f"{model.source}: only a model file, or a Model, can be written as SBML.")
    model.network(population).check_start()
    if model.agent_features:
        warn(f"SBML has no people, so it leaves out what only agents see: {'; '.join(model.agent_features)}.")
    differences = policy.differences_in_chance(model.network(population))
    if differences:
        if len(differences) > _MOST_LISTED:
            differences[_MOST_LISTED:] = [f"and {len(differences) - _MOST_LISTED:,} more"]
        warn(f"The SBML file has the model's ODE, but not all of its randomness: {'; '.join(differences)}.")
    return _Writer(model, population).write()


class _Writer:
    """Builds libSBML's document for one model."""

    def __init__(self, model: Model, population: int | None) -> None:
        self.model = model
        self.network = model.network(population)
        self.terms = Terms(model, self.network)
        self.species = set(self.network.species)
        # Without groups, tables or a calendar, each formula is written as its author wrote it.
        self.as_declared = not (model.has_parts or model.calendar.known) and all(
            isinstance(parameter.value, float | str) and parameter.scale == 1 for parameter in model.parameters.values()
        )
        self.taken_ids = {"time"}
        # The id of everything that a formula can name. These choose first, so that they keep their names if they can.
        parameters = model.parameters if self.as_declared else model.constants
        self.ids = {key: self._new_id(key) for key in ("N", *self.network.species, *parameters)}
        self.document = libsbml.SBMLDocument(3, 2)
        self.sbml = self.document.createModel()
        self._risky_sources: dict[Expr, frozenset[int]] = {}

    def write(self) -> str:
        model, network = self.model, self.network
        self._add_species()
        self._add_parameter("N", float(network.population), "Population")
        values = {key: entry.value for key, entry in model.parameters.items()} if self.as_declared else model.constants
        for key, value in values.items():
            self._add_parameter(key, self._in_amounts(value) if isinstance(value, str) else value, self._meaning(key))

        moves = [move for move in model.expansion.moves if not move.scheduled]
        laws = [self._law(move, reaction) for move, reaction in zip(moves, network.reactions, strict=False)]
        derivatives = [policy.output_derivative(tally, self.terms, len(moves)) for tally in network.tallies]
        events = policy.list_events(self.terms)
        self.ids |= {key: self._new_id(key) for key in self.terms.rules}  # only now are all the terms known
        for key, formula in self.terms.rules.items():
            self._add_parameter(key, formula, self._meaning(key))
        for move, law in zip(moves, laws, strict=True):
            self._add_reaction(move, law)
        for tally, derivative in zip(network.tallies, derivatives, strict=True):
            self._add_output(tally.name, derivative)
        self._add_events(events)
        self._add_description()
        self._add_units()
        return str(libsbml.writeSBMLToString(self.document))

    def _new_id(self, key: str) -> str:
        """Make an id from a name. SBML's ids are ASCII, start with no digit, and must differ across all kinds."""
        identifier = re.sub(r"[^A-Za-z0-9_]", "_", key.removesuffix("]"))
        if not key or key[0].isdecimal():
            identifier = "_" + identifier
        if identifier in self.taken_ids and key.endswith("]"):  # hundreds of groups may have names in another script
            identifier += f"_{len(self.taken_ids)}"
        while identifier in self.taken_ids:
            identifier += "_"
        self.taken_ids.add(identifier)
        return identifier

    def _in_amounts(self, formula: float | str) -> Expr:
        """Rewrite a declared formula so that a compartment's name means its people. If the model is held, so is t."""

        def meaning(node: Expr) -> Expr | None:
            if node == TIME and self.model.held_at is not None:
                return num(self.model.held_at)
            if node.op != "name":
                return None
            key = split_name(node.value)[0]  # with no groups, A[*] is A
            return Expr("div", name(key), POPULATION) if key in self.species else name(key)

        return read_formula(formula).replace(meaning)

    def _meaning(self, key: str) -> str:
        """Describe a parameter. A term that the model does not name has no description."""
        parameter = self.model.parameters.get(split_name(key)[0])
        return "" if parameter is None else _label_of(key, parameter.description)

    def _add_species(self) -> None:
        container = self.sbml.createCompartment()
        container.setId(self._new_id("population"))
        container.setSize(1)
        container.setSpatialDimensions(3)
        container.setConstant(True)
        labels = self.model.labels
        for key, amount in zip(self.network.species, self.network.initial, strict=True):
            species = self.sbml.createSpecies()
            species.setId(self.ids[key])
            species.setName(printable(_label_of(key, labels[split_name(key)[0]])))
            species.setCompartment(container.getId())
            species.setInitialAmount(float(amount))
            species.setHasOnlySubstanceUnits(True)  # in a formula, its id means an amount and not a concentration
            species.setBoundaryCondition(False)
            species.setConstant(False)

    def _add_parameter(self, key: str, value: float | Expr, description: str) -> None:
        parameter = self.sbml.createParameter()
        parameter.setId(self.ids[key])
        parameter.setName(printable(description))
        parameter.setConstant(not isinstance(value, Expr))
        if isinstance(value, Expr):
            rule = self.sbml.createAssignmentRule()
            rule.setVariable(self.ids[key])
            rule.setMath(write_math(value, self.ids))
        else:
            parameter.setValue(value)

    def _law(self, move: Move, reaction: Reaction) -> Expr:
        """Write a reaction's propensity."""
        if self.as_declared:
            rate = self._in_amounts(self.model.transitions[move.declared].rate)
        else:
            rate = self.terms.in_names(reaction.rate)
        exposed = POPULATION if move.source is None else name(self.network.species[move.source])
        if move.source in self._divides_by_empty(reaction.rate):
            # For us an empty source has no flow, whatever its rate. Other simulators would get NaN unless told so.
            return Expr("if", Expr("gt", exposed, ZERO), product(rate, exposed), ZERO)
        return product(rate, exposed)

    def _divides_by_empty(self, formula: Expr) -> frozenset[int]:
        """Find the species in any divisor of a formula that is 0 when the compartments are empty."""
        if "count" not in formula.leaves:
            return frozenset()
        if formula not in self._risky_sources:
            found = frozenset().union(*map(self._divides_by_empty, formula.args))
            if formula.op == "div" and "count" in formula.args[1].leaves:
                nobody = np.zeros(len(self.species))
                if evaluate(formula.args[1], name=self.network.values, count=nobody, time=0.0) == 0:
                    found |= set(formula.args[1].values("count"))
            self._risky_sources[formula] = found
        return self._risky_sources[formula]

    def _add_reaction(self, move: Move, law: Expr) -> None:
        element = self.sbml.createReaction()
        element.setId(self.ids.setdefault(policy.reaction_key(move.name), self._new_id(move.name)))
        element.setName(printable(_label_of(move.name, self.model.transitions[move.declared].label or move.declared)))
        element.setReversible(False)
        source, target = (None if end is None else self.network.species[end] for end in (move.source, move.target))
        if source is not None:
            self._refer_to(element.createReactant(), source)
        if target is not None:
            self._refer_to(element.createProduct(), target)
        # SBML requires any other species that the law reads to be listed as a modifier.
        for key in law.values("name"):
            if key in self.species and key not in (source, target):
                element.createModifier().setSpecies(self.ids[key])
        element.createKineticLaw().setMath(write_math(law, self.ids))

    def _refer_to(self, reference: Any, species: str) -> None:
        """Make a reactant or a product stand for one person of a species."""
        reference.setSpecies(self.ids[species])
        reference.setStoichiometry(1)
        reference.setConstant(True)

    def _add_output(self, output: str, derivative: Expr) -> None:
        parameter = self.sbml.createParameter()
        parameter.setId(self.ids.setdefault(policy.output_key(output), self._new_id(output)))
        parameter.setName(printable(output))
        parameter.setConstant(False)
        parameter.setValue(0)
        rule = self.sbml.createRateRule()
        rule.setVariable(parameter.getId())
        rule.setMath(write_math(derivative, self.ids))

    def _add_events(self, events: list[policy.Event]) -> None:
        """Add events, which are in order. Those at one time get priorities, so that each sees what the last did."""
        at_once = collections.Counter(event.time for event in events)
        for place, event in enumerate(events):
            element = self.sbml.createEvent()
            element.setId(self._new_id(f"{event.name}_{place + 1}"))
            element.setName(printable(event.name))
            element.setUseValuesFromTriggerTime(at_once[event.time] == 1)
            trigger = element.createTrigger()
            trigger.setInitialValue(False)  # so that an event at t = 0 happens
            trigger.setPersistent(True)
            trigger.setMath(write_trigger(event.time))
            if at_once[event.time] > 1:
                element.createPriority().setMath(write_math(num(len(events) - place), self.ids))
            for key, formula in event.assignments.items():
                assignment = element.createEventAssignment()
                assignment.setVariable(self.ids[key])
                assignment.setMath(write_math(formula, self.ids))

    def _add_description(self) -> None:
        model = self.model
        self.sbml.setId(self._new_id(model.name))
        self.sbml.setName(printable(model.title or model.name))
        paragraphs = [f"<p>{escape(printable(text))}</p>" for text in (model.description, model.citation) if text]
        if paragraphs:
            self.sbml.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{"".join(paragraphs)}</body>')

    def _add_units(self) -> None:
        """Declare that amounts are single items, and declare the unit of time if it is one that we know."""
        self.sbml.setSubstanceUnits("item")
        self.sbml.setExtentUnits("item")
        time_unit = self.model.time_unit
        if time_unit not in _SECONDS_IN:
            return
        self.sbml.setTimeUnits(time_unit)
        if time_unit != "second":
            definition = self.sbml.createUnitDefinition()
            definition.setId(time_unit)
            unit = definition.createUnit()
            unit.setKind(libsbml.UNIT_KIND_SECOND)
            unit.setExponent(1)
            unit.setScale(0)
            unit.setMultiplier(_SECONDS_IN[time_unit])


def _label_of(part: str, label: str) -> str:
    """Add the groups of a part such as "A[young]" to the label of its whole. With no label, the part's name serves."""
    tags = split_name(part)[1]
    if not tags or label == part:
        return label
    return f"{label} ({', '.join(tags)})" if label else part
