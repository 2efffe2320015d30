"""Turn an SBML model into a `ReactionModel`, whose state is the amount of each species.

In SBML, everything that a formula can name is a *symbol* with an id: a species, a parameter, a compartment (for its
size), a reaction (for its rate), or a reactant or product (for its stoichiometry). The reader takes three steps:

1. Declare every symbol, with a formula for its value at t = 0. Initial assignments replace some of these formulas,
   and assignment rules give others a formula that holds at all times.
2. Choose the state. It is the species that no rule sets, and the parameters that events set.
3. Expand the kinetic laws, the events and the rules, until they name only the state, the time and constants.

In a formula, a species' id usually means its concentration. Expanding replaces it with amount / size of compartment.
A kinetic law already gives an amount per unit of time, so it serves as the propensity just as it is.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from opioidsim.core.errors import ModelError, suggest
from opioidsim.core.expressions.parse import check_size
from opioidsim.core.expressions.tree import ONE, TIME, Expr, count, name, num, product, total
from opioidsim.core.lowering.reactions import Event
from opioidsim.core.model.reaction_model import Law, ReactionModel

from .document import open_document, read_document
from .mathml import read_math

_MAX_NESTING = 60  # of rules within rules, or of calls within function definitions

# Each reactant and product of a reaction: the id of the species, and a formula for its signed stoichiometry.
_Participants = list[tuple[str, Expr]]


def read_sbml(path: Path, text: str | None = None, usual_name: str | None = None) -> ReactionModel:
    """Read the SBML file at `path`, or `text` in its place, as when a stored run holds the text.

    A model that has no id is called `usual_name`, or else after its file.
    """
    if text is None:
        text = read_document(path)
    document = open_document(path, text)  # libSBML frees the model with its document, so this must outlive the reading
    model = _Reader(document.getModel(), path).read(text, usual_name or path.stem)
    model.network().check_start()
    return model


class _Reader:
    """Reads one of libSBML's models. `read` goes through the three steps, whose methods follow it in order."""

    def __init__(self, model: Any, path: Path) -> None:
        self.model = model
        self.path = path
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.starts: dict[str, Expr | None] = {}  # every symbol, with its value at t = 0 if the file gives one
        self.rules: dict[str, Expr] = {}  # what some symbols equal at all times
        self.state_index: dict[str, int] = {}  # the position of each symbol that is in the state
        self._expanded_rules: dict[str, Expr] = {}
        self._function_bodies: dict[str, Expr] = {}
        self._being_expanded: list[str] = []

    def read(self, text: str, usual_name: str) -> ReactionModel:
        reactions = list(self.model.getListOfReactions())
        self._declare_symbols()
        participants = [self._declare_reaction(reaction) for reaction in reactions]
        self._read_assignments()

        changing = self._parameters_set_by_events()
        state = [key for key in dict.fromkeys([*self.species, *changing]) if key not in self.rules]
        if not state:
            raise ModelError(f"{self.path}: rules set every species, so there is nothing to simulate.")
        self.state_index = {key: i for i, key in enumerate(state)}

        for compartment in self.model.getListOfCompartments():
            with self._errors_at(f"compartment {compartment.getId()}"):
                self._expand_constant(name(compartment.getId()), "a compartment size")
        laws = tuple(map(self._read_law, reactions, participants))
        outputs = self._read_outputs()
        events = tuple(self._read_event(event, number) for number, event in enumerate(self.model.getListOfEvents(), 1))
        return ReactionModel(
            name=self.model.getId() or usual_name,
            document=text,
            title=self.model.getName(),
            source=str(self.path),
            time_unit=self.model.getTimeUnits(),
            names={key: self._label(key) for key in [*state, *outputs]},
            starts={key: value for key, value in (self.starts | self.rules).items() if value is not None},
            ruled=frozenset(self.rules),
            sizes={key: self._size(key) for key in state},
            fixed=frozenset(key for key in state if key in self.species and self._is_fixed(key)),
            changing=frozenset(changing),
            laws=laws,
            events=events,
            outputs=outputs,
        )

    # Step 1: declare the symbols.

    def _declare(self, key: str, start: Expr | None) -> None:
        if key in self.starts:
            raise ModelError(f"{self.path}: {key!r} is declared twice. Give each entry its own id.")
        self.starts[key] = start

    def _declare_symbols(self) -> None:
        for compartment in self.model.getListOfCompartments():
            self._declare(compartment.getId(), num(compartment.getSize() if compartment.isSetSize() else 1.0))
        for parameter in self.model.getListOfParameters():
            self._declare(parameter.getId(), _value_of(parameter))
        for key, species in self.species.items():
            # The file may give an amount or a concentration, whichever of the two the id stands for.
            start = None
            if species.isSetInitialAmount():
                start = Expr("div", num(species.getInitialAmount()), self._size(key))
            elif species.isSetInitialConcentration():
                start = num(species.getInitialConcentration())
                if self._size(key) == ONE:
                    start = product(start, name(species.getCompartment()))
            self._declare(key, start)

    def _declare_reaction(self, reaction: Any) -> _Participants:
        """Declare a reaction's id, which stands for its rate, and its local parameters, as `reaction.name`."""
        key, law = reaction.getId(), reaction.getKineticLaw()
        local_parameters = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        full_names = {}
        for parameter in local_parameters:
            full_name = f"{key}.{parameter.getId()}"
            full_names[name(parameter.getId())] = name(full_name)
            self._declare(full_name, _value_of(parameter))
        self._declare(key, None)
        participants = []
        with self._errors_at(f"reaction {key}"):
            self.rules[key] = self._formula_of(law).replace(full_names.get)
            for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for reference in side:
                    amount = self._declare_stoichiometry(reference)
                    participants.append((reference.getSpecies(), product(num(sign), amount)))
        return participants

    def _declare_stoichiometry(self, reference: Any) -> Expr:
        """Read how much of a reactant or a product takes part. It is 1 if the file does not say."""
        if reference.isSetStoichiometryMath():  # Level 2 gives a formula in place
            return self._formula_of(reference.getStoichiometryMath())
        given = reference.getStoichiometry()
        amount = None if math.isnan(given) else num(given)
        if reference.getLevel() > 2 and reference.getId():  # Level 3 makes it a symbol, which an assignment may set
            self._declare(reference.getId(), amount)
            return name(reference.getId())
        return ONE if amount is None else amount

    def _read_assignments(self) -> None:
        """Read the initial assignments into `starts`, and the assignment rules into `rules`."""
        assigned = set(self.rules)

        def read_once(kind: str, key: str, element: Any) -> Expr:
            with self._errors_at(f"{kind} for {key}"):
                self._check_declared(key)
                if key in assigned:
                    raise ModelError("is assigned twice. Keep one assignment.")
                assigned.add(key)
                return self._formula_of(element)

        for assignment in self.model.getListOfInitialAssignments():
            self.starts[assignment.getSymbol()] = read_once("initial assignment", assignment.getSymbol(), assignment)
        for rule in self.model.getListOfRules():
            self.rules[rule.getVariable()] = read_once("assignment rule", rule.getVariable(), rule)

    def _formula_of(self, element: Any) -> Expr:
        """Read the <math> of an element, with every call of a function definition written out."""
        return read_math(element.getMath(), self._call_function)

    def _call_function(self, key: str, args: list[Expr]) -> Expr:
        function = self.model.getFunctionDefinition(key)
        if function is None or function.getNumArguments() != len(args):
            raise ModelError(f"no function definition named {key!r} takes {len(args)} arguments.")
        if key not in self._function_bodies:
            with self._expanding(key):
                self._function_bodies[key] = read_math(function.getBody(), self._call_function)
        arguments = {name(function.getArgument(i).getName()): arg for i, arg in enumerate(args)}
        return self._function_bodies[key].replace(arguments.get)

    # Step 2: choose the state.

    def _parameters_set_by_events(self) -> list[str]:
        keys = []
        for event in self.model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                if self.model.getParameter(assignment.getVariable()) is not None:
                    keys.append(assignment.getVariable())
        return keys

    # Step 3: expand the formulas.

    def _expand(self, formula: Expr) -> Expr:
        """Rewrite a formula in terms of the state, the time and constants."""
        return check_size(formula.replace(self._meaning))

    def _meaning(self, node: Expr) -> Expr | None:
        """Find what replaces a name in an expanded formula. Return None for a constant, and for what is no name."""
        if node.op != "name":
            return None
        key = node.value
        self._check_declared(key)
        if key in self.state_index:
            amount, size = count(self.state_index[key]), self._size(key)
            return amount if size == ONE else Expr("div", amount, self._expand(size))
        if key in self.rules and key not in self._expanded_rules:
            with self._expanding(key):
                self._expanded_rules[key] = self._expand(self.rules[key])
        return self._expanded_rules.get(key)

    def _expand_constant(self, formula: Expr, what: str) -> Expr:
        """Expand a formula that must not depend on the state or the time. An error calls it `what`."""
        expanded = self._expand(formula)
        if not expanded.leaves <= {"num", "name"}:
            raise ModelError(f"{what} that changes during the run is not supported. Make it constant.")
        return expanded

    def _read_law(self, reaction: Any, participants: _Participants) -> Law:
        """Expand a reaction's rate, and add up its net change to each species."""
        key = reaction.getId()
        net_change: dict[int, Expr] = {}
        with self._errors_at(f"reaction {key}"):
            for species, stoichiometry in participants:
                if species not in self.species:
                    raise ModelError(f"unknown species {species!r}. {suggest(species, self.species)}")
                if self._is_fixed(species):
                    continue
                if species in self.rules:
                    raise ModelError(f"changes {species}, which a rule sets. Make it a boundary species.")
                index = self.state_index[species]
                amount = self._expand_constant(stoichiometry, "a stoichiometry")
                net_change[index] = total(net_change[index], amount) if index in net_change else amount
            return Law(key, self._expand(name(key)), net_change, reaction.getReversible())

    def _read_outputs(self) -> dict[str, Expr]:
        """Expand the amount of each species that a rule sets."""
        outputs = {}
        for key in self.species:
            if key in self.rules:
                with self._errors_at(f"assignment rule for {key}"):
                    outputs[key] = self._expand(product(name(key), self._size(key)))
        return outputs

    def _read_event(self, event: Any, number: int) -> Event:
        label = event.getId() or str(number)
        trigger = event.getTrigger()
        with self._errors_at(f"event {label}"):
            condition = _without_equality_of_time(self._expand(self._formula_of(trigger)))
            _check_trigger(condition)
            assignments = tuple(map(self._read_event_assignment, event.getListOfEventAssignments()))
        has_flags = event.getLevel() > 2  # Level 2 has no such flags, and behaves as if both were true
        return Event(
            name=label,
            trigger=condition,
            assignments=assignments,
            initially_true=trigger.getInitialValue() if has_flags else True,
            persistent=trigger.getPersistent() if has_flags else True,
            values_from_trigger=event.getUseValuesFromTriggerTime(),
        )

    def _read_event_assignment(self, assignment: Any) -> tuple[int, Expr]:
        """Find which entry of the state an event sets, and the formula for its new amount."""
        key = assignment.getVariable()
        if key not in self.state_index:
            target = f"the size of compartment {key}" if self.model.getCompartment(key) else key
            raise ModelError(
                f"sets {target}, which is not supported. An event may set a species or a parameter that no rule sets."
            )
        return self.state_index[key], self._expand(product(self._formula_of(assignment), self._size(key)))

    # What all three steps use.

    def _size(self, key: str) -> Expr:
        """Find what a formula divides a species' amount by. It is 1 unless the id stands for a concentration."""
        species = self.species.get(key)
        if species is None or species.getHasOnlySubstanceUnits():
            return ONE
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment and compartment.getSpatialDimensionsAsDouble() == 0:  # a point has no size
            return ONE
        return name(species.getCompartment())

    def _is_fixed(self, key: str) -> bool:
        """Say whether reactions leave a species as it is, even when it takes part in them."""
        return bool(self.species[key].getBoundaryCondition() or self.species[key].getConstant())

    def _label(self, key: str) -> str:
        element = self.species[key] if key in self.species else self.model.getParameter(key)
        return element.getName() or key

    def _check_declared(self, key: str) -> None:
        if key not in self.starts:
            raise ModelError(f"unknown name {key!r}. {suggest(key, self.starts)}")

    @contextlib.contextmanager
    def _errors_at(self, element: str) -> Iterator[None]:
        """Start the message of any ModelError in the block with the file and this element."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.path}: {element}: {error}") from None

    @contextlib.contextmanager
    def _expanding(self, key: str) -> Iterator[None]:
        """Note that the block writes out a rule or a function, so that one that leads back to itself is refused."""
        if key in self._being_expanded or len(self._being_expanded) > _MAX_NESTING:
            chain = " -> ".join([*self._being_expanded[-10:], key])
            raise ModelError(f"is defined in a circle, or too deeply: {chain}.")
        self._being_expanded.append(key)
        yield
        self._being_expanded.pop()


def _value_of(parameter: Any) -> Expr | None:
    return num(parameter.getValue()) if parameter.isSetValue() else None


def _without_equality_of_time(trigger: Expr) -> Expr:
    """Rewrite the trigger `time == 2` as `time >= 2`, which turns true at the same moment and cannot be missed."""
    if trigger.op != "eq" or TIME not in trigger.args or not trigger.leaves <= {"time", "num", "name"}:
        return trigger
    left, right = trigger.args
    moment = right if left == TIME else left
    return Expr("ge", TIME, moment)


def _check_trigger(trigger: Expr) -> None:
    """Refuse a trigger that could turn true unseen.

    The engines look at a trigger when the state changes, and at times that they work out before the run. So each of
    its tests must be about the state alone, or be an inequality in the time and constants alone.
    """
    is_exclusive_or = trigger.op == "ne" and trigger.args[0].op == "not"  # as `mathml` builds it
    if trigger.op in ("and", "or", "not") or is_exclusive_or:
        for part in trigger.args:
            _check_trigger(part)
        return
    is_inequality = trigger.op in ("lt", "le", "gt", "ge")
    if "time" in trigger.leaves and ("count" in trigger.leaves or not is_inequality):
        raise ModelError(
            "a trigger that sets time against a changing quantity, or tests it for equality, is not supported. "
            "Compare time with a constant by >= or <, and join tests of the state to it with and or or."
        )
