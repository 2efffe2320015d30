"""Resolve the names in a declaration.

The author of a model writes rates in terms of names. The engines need them in terms of counts, time and constants.
`Names` makes these replacements in every rate:

- A compartment's name becomes its share of the population, count / N.
- A parameter that is a formula becomes that formula, with its own names resolved in turn.
- A parameter that is a number stays a name, so that a sweep can vary it with nothing rebuilt or compiled again.
- A parameter that is a table becomes a formula in time, and so does `year` if the model has an origin.
- A parameter by group, and a name with groups such as `A[young]`, become leaves of the kind "grouped".
  `core/lowering/group_rates.py` writes them out for each group.
- In an `agent_rate`, `since_entry` and the names of traits become leaves that stand for facts about one person.

So with `contact = "beta * A"`, the rate "2 * contact" becomes 2 * (beta * (count of A / N)).
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.data.calendar import Calendar
from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.parse import check_size, parse
from opioidsim.core.expressions.rounding import without_overflow
from opioidsim.core.expressions.tree import HISTORY_FUNCTIONS, POPULATION, Expr, count, name, num
from opioidsim.core.lowering import time_formulas
from opioidsim.core.lowering.declared_names import NameChecks
from opioidsim.core.lowering.groups import Groups, Stratum
from opioidsim.core.lowering.origins import Origins
from opioidsim.core.lowering.parts import part_name, split_name, split_tags
from opioidsim.core.typing import Floats

from .schema import MAX_PARAMETERS, Declaration, Parameter

YEAR = "year"


def read_formula(formula: float | str) -> Expr:
    """Make the tree for a value of a model file, which is a number or the text of a formula."""
    return parse(formula) if isinstance(formula, str) else num(formula)


class Names:
    """Every rate of a declaration, in terms of counts, time, N and constant parameters.

    Making one checks every name in the declaration, and raises ModelError for the first that is wrong. `constants`
    holds the parameters that are numbers, with a name such as "gamma[young]" for each group's. `rates` and
    `agent_rates` hold the resolved formulas, by transition. In them, a count has the index of a declared compartment.
    """

    # A model that was pickled before these existed has no groups and no calendar.
    groups = Groups({})
    calendar = Calendar()
    _by_group: Mapping[str, tuple[tuple[str, ...], dict[Stratum, Expr]]] = {}

    def __init__(self, declaration: Declaration, origins: Origins) -> None:
        self._spec = declaration
        self._origins = origins
        self.groups = Groups(declaration.groups)
        with origins.errors_at("origin"):
            self.calendar = Calendar.of(declaration.origin, declaration.time_unit)
        NameChecks(declaration, self.groups, origins).check_all()
        self.constants: dict[str, float] = {}
        # What replaces the name of each compartment, and of each parameter that is not a plain number.
        self._meanings = {key: Expr("div", count(i), POPULATION) for i, key in enumerate(declaration.compartments)}
        if self.calendar.known and not self._is_declared(YEAR):
            self._meanings[YEAR] = time_formulas.year_formula(self.calendar)
        # For each parameter, the others that it uses, directly or not.
        self._uses: dict[str, set[str]] = {}
        self._by_group = {}
        self._resolve_parameters()
        self.rates: dict[str, Expr] = {}
        self.agent_rates: dict[str, Expr] = {}
        self._resolve_transitions()
        self._check_contacts()
        self._origins = origins.without_lines()

    def _is_declared(self, key: str) -> bool:
        return key in self._spec.parameters or key in self._spec.compartments or key in self._spec.agents.traits

    def parameters_of(self, transition: str) -> set[str]:
        """Find the parameters that a transition's rates use, directly or through other parameters."""
        entry = self._spec.transitions[transition]
        return self._parameters_in([entry.rate, entry.agent_rate])

    @property
    def used_parameters(self) -> set[str]:
        """The parameters that a rate, the mixing, an intervention or an output uses."""
        formulas: list[Any] = []
        for transition in self._spec.transitions.values():
            formulas += [transition.rate, transition.agent_rate]
        for intervention in self._spec.interventions.values():
            formulas += [intervention.share, intervention.count]
        for output in self._spec.outputs.values():
            formulas += [*output.per_event.values(), *output.per_time.values(), output.discount]
        for rows in self._spec.mixing.values():
            for row in _entries(rows):
                formulas += _entries(row)
        return self._parameters_in(formulas)

    def _parameters_in(self, formulas: Sequence[Any]) -> set[str]:
        used = set()
        for key in self._named_parameters(formulas):
            used |= {key, *self._uses[key]}
        return used

    def _named_parameters(self, formulas: Sequence[Any]) -> list[str]:
        """List the parameters that some values name. Any value that is not the text of a formula names none."""
        texts = dict.fromkeys(formula for formula in formulas if isinstance(formula, str))
        keys = (split_name(key)[0] for text in texts for key in parse(text).values("name"))
        return [key for key in dict.fromkeys(keys) if key in self._spec.parameters]

    def formula_of(self, value: float | str) -> Expr:
        """Resolve a value of the model file, which is a number or the text of a formula."""
        return without_overflow(self._resolve(read_formula(value)))

    def constant_formula(self, value: float | str) -> Expr:
        """Do as `formula_of`, for a value that must be the same at all times, in all groups and at every N."""
        formula = self.formula_of(value)
        if not formula.leaves <= {"num", "name"} or "N" in formula.values("name"):
            raise ModelError(
                f"{shorten(value)} must be one number throughout. Use only parameters that do not depend on the "
                "time, a group, a compartment or N."
            )
        return formula

    def parameter_in(self, key: str, stratum: Stratum) -> Expr:
        """Return a parameter's resolved formula for the people of one stratum."""
        if key not in self._by_group:
            return self._meanings.get(key, name(key))
        kinds, formulas = self._by_group[key]
        return formulas[self.groups.narrowed(stratum, kinds)]

    def times_of(self, given: Sequence[float | str]) -> Floats:
        """Turn the times of a table or of an intervention into t, or raise ModelError."""
        times = time_formulas.increasing_times(given, self.calendar)
        run_ends_earlier = isinstance(self._spec.until, float) and self._spec.until < times[0] / 2
        if not self.calendar.known and run_ends_earlier and time_formulas.all_look_like_years(times):
            raise ModelError(
                f"{times[0]:g} looks like a calendar year, but t counts from 0, and the run ends at "
                f"t = {self._spec.until:g}. Add the year of t = 0 to the model, as in origin = {times[0]:.0f}."
            )
        return times

    def _check_contacts(self) -> None:
        contacts = self._spec.agents.network
        rates = self.rates | self.agent_rates
        solitary = [key for key in contacts.transitions if "count" not in rates[key].leaves] if contacts else []
        if solitary:
            message = f"the rate of {solitary[0]!r} names no compartment, so it has no use for neighbours."
            raise self._origins.error(["agents", "network", "transitions"], message)

    def _resolve_parameters(self) -> None:
        """Resolve the parameters, each after all those that it uses."""
        given = {key: parameter.given() for key, parameter in self._spec.parameters.items()}
        uses_directly = {}
        for key, values in given.items():
            with self._origins.errors_at("parameters", key):
                uses_directly[key] = self._named_parameters(list(values.values()))
        try:
            order = list(graphlib.TopologicalSorter(uses_directly).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]  # reversed, so that each parameter uses the next
            with self._origins.errors_at("parameters", cycle[0]):
                raise ModelError(f"is defined in a circle: {' -> '.join(cycle[:12])}. Give one a number.") from None
        for key in order:
            self._uses[key] = set(uses_directly[key])
            for other in uses_directly[key]:
                self._uses[key] |= self._uses[other]
            with self._origins.errors_at("parameters", key):
                self._resolve_parameter(key, self._spec.parameters[key], given[key])
        position = {key: place for place, key in enumerate(given)}
        self.constants = dict(sorted(self.constants.items(), key=lambda item: position[split_name(item[0])[0]]))

    def _resolve_parameter(self, key: str, parameter: Parameter, values: Mapping[str, Any]) -> None:
        """Resolve one parameter, whose `values` are keyed by the groups that they hold for."""
        for kind in parameter.by:
            self.groups.check_kind(kind)
        named_kinds = {kind for group in values for kind in self.groups.select(split_tags(group))}
        if parameter.by and not named_kinds <= set(parameter.by):
            other = min(named_kinds - set(parameter.by))
            raise ModelError(f"has values by {other}, which its by does not list. Add it there, or leave by out.")
        if not parameter.by and not named_kinds:
            formula = self._resolve_value(key, *values.values())
            if key not in self.constants:
                self._meanings[key] = formula
            return
        groups = self.groups.only(parameter.by or named_kinds)
        if len(self.constants) + groups.count_covered({}) > MAX_PARAMETERS:
            raise ModelError(f"by group, the parameters are past the limit of {MAX_PARAMETERS:,}. Use fewer groups.")
        group_of = groups.keys_by_stratum(values)
        shared = {group: self._resolve_value(key, value) for group, value in values.items() if not _is_number(value)}
        formulas = {}
        for stratum in groups.strata:
            if stratum not in group_of:
                raise ModelError(f'has no value for {",".join(stratum)}. Add one, or a key "*" for all other groups.')
            group = group_of[stratum]
            formulas[stratum] = shared.get(group) or self._resolve_value(part_name(key, stratum), values[group])
        self._by_group[key] = (groups.kinds, formulas)  # type: ignore[index]
        self._meanings[key] = Expr("grouped", value=key)

    def _resolve_value(self, key: str, value: Any) -> Expr:
        """Resolve a number, which becomes the constant `key`, or a formula, or a table of times and values."""
        if _is_number(value):
            self.constants[key] = value
            return name(key)
        if isinstance(value, str):
            return self._resolve(parse(value))
        return time_formulas.table_formula(self.times_of(value["times"]), np.array(value["values"]), value["between"])

    def _resolve_transitions(self) -> None:
        resolved: dict[float | str, Expr] = {}  # a large model has the same rate many times over
        for key, transition in self._spec.transitions.items():
            if transition.rate not in resolved:
                with self._origins.errors_at("transitions", key, "rate"):
                    resolved[transition.rate] = self.formula_of(transition.rate)
            self.rates[key] = resolved[transition.rate]
            if transition.agent_rate is not None:
                with self._origins.errors_at("transitions", key, "agent_rate"):
                    agent_rate = self._resolve(read_formula(transition.agent_rate), personal=True)
                    self.agent_rates[key] = without_overflow(agent_rate)

    def _resolve(self, formula: Expr, *, personal: bool = False) -> Expr:
        """Replace the names in a formula. Only a `personal` one, an agent_rate, may use facts about one person."""
        personal_names = ["since_entry", *self._spec.agents.traits]

        def meaning(node: Expr) -> Expr | None:
            if node.op in HISTORY_FUNCTIONS or (node.op == "name" and node.value in personal_names):
                if not personal:
                    raise ModelError(f"{node} is known only to agents. Use it in an agent_rate.")
                return self._personal_leaf(node)
            if node.op != "name" or node == POPULATION:
                return None
            if node.value in self._meanings:
                return self._meanings[node.value]
            if "[" in node.value:
                return self._name_with_groups(node.value)
            if node.value not in self.constants:
                raise self._unknown_name(node.value, personal_names if personal else [])
            return None

        resolved = formula.replace(meaning)
        if self.calendar.known:
            resolved = time_formulas.with_years_as_times(resolved, self.calendar)
        return check_size(resolved)

    def _unknown_name(self, key: str, others: Sequence[str]) -> ModelError:
        if key == YEAR:
            return ModelError("year needs a calendar. Add the year of t = 0 to the model, as in origin = 2013.")
        known = [*self._spec.parameters, *self._spec.compartments, "t", "N", *others]
        return ModelError(f"unknown name {shorten(key)}. {suggest(key, known)}")

    def _name_with_groups(self, text: str) -> Expr:
        """Check a name such as A[young] or gamma[young]. In place of a group, its kind means the person's own."""
        key, tags = split_name(text)
        if key == "N":
            raise ModelError("N is the whole population. For a group's share of it, add up that group's compartments.")
        if key not in self._spec.compartments and key not in self._spec.parameters:
            raise self._unknown_name(key, [])
        selection = self.groups.select(tag for tag in tags if tag not in self.groups.kinds)
        twice = [tag for tag in tags if tag in selection]
        if twice:
            raise ModelError(f"{text} names both {twice[0]} and one of its groups. Keep one.")
        if not self.groups.kinds:  # it can only be A[*]
            return self._meanings.get(key, name(key))
        return Expr("grouped", value=text)

    def _personal_leaf(self, node: Expr) -> Expr:
        """Make the leaf for a fact about one person: a part of their history, or a trait."""
        if node.op == "name":
            return Expr("since_entry") if node.value == "since_entry" else Expr("trait", value=node.value)
        NameChecks(self._spec, self.groups, self._origins).check_history(node.op, node.value)
        return node


def _is_number(value: Any) -> bool:
    return isinstance(value, float)


def _entries(collection: Any) -> list[Any]:
    """List what a list or a table holds."""
    return list(collection.values() if isinstance(collection, Mapping) else collection)
