"""Resolve the names in a declaration, and say which file, entry and line is at fault when one is wrong.

The author of a model writes rates in terms of names. The engines need them in terms of counts, time and constants.
`Names` makes these replacements in every rate:

- A compartment's name becomes its share of the population, count / N.
- A parameter that is a formula becomes that formula, with its own names resolved in turn.
- A parameter that is a number stays a name, so that a sweep can vary it with nothing rebuilt or compiled again.
- In an `agent_rate`, `since_entry` and the names of traits become leaves that stand for facts about one person.

So with `contact = "beta * A"`, the rate "2 * contact" becomes 2 * (beta * (count of A / N)).
"""

import contextlib
import graphlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.parse import check_size, parse
from opioidsim.core.expressions.rounding import without_overflow
from opioidsim.core.expressions.tree import HISTORY_FUNCTIONS, IDENTIFIER, POPULATION, Expr, count, num

from .schema import Declaration, Transition
from .toml_lines import FileTexts

RESERVED = ("t", "N", "not", "since_entry")
_MAX_NAME_LENGTH = 100


@dataclass(frozen=True)
class Origins:
    """Where the entries of a model came from, so that an error can name the right file.

    `file` is the one that was opened. `inherited` has the entries that it took over through `extends`: it maps a path
    such as ("parameters", "zeta") to the file that last set that entry.

    `files` has their text while they are being loaded, so that an error can name its line. A finished model does not
    keep it, since a mistake in a changed copy of that model is on no line of any file.
    """

    file: str
    inherited: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    files: FileTexts | None = None

    def where(self, path: Sequence[str], blame: Iterable[str] = ()) -> str:
        """Name the file and the entry at a path of keys, as in "town.toml: transitions.treat.rate".

        For an inherited entry, this names the file that it came from. The exception is when the opened file sets one
        of the parameters in `blame`, which are those that the entry uses. That change is then the likelier cause.
        """
        entry = ".".join(_printable_key(key) for key in path)
        parent_file = self.inherited.get(tuple(path[:2]))
        if parent_file is not None and all(("parameters", key) in self.inherited for key in blame):
            return f"{parent_file} (extended by {self.file}): {entry}"
        return f"{self.file}: {entry}" if entry else self.file

    def line_note(self, path: Sequence[str]) -> str:
        """Write the end of a message about an entry, such as " (at line 12)". It is empty if there is no line."""
        return "" if self.files is None else self.files.line_note(path, self.file)

    def error(self, path: Sequence[str], message: str) -> ModelError:
        """Make the error for an entry, with its file and its path before the message, and its line after it."""
        return ModelError(f"{self.where(path)}: {message}{self.line_note(path)}")

    @contextlib.contextmanager
    def errors_at(self, *path: str) -> Iterator[None]:
        """Turn any ModelError in the block into an error for the entry at this path."""
        try:
            yield
        except ModelError as error:
            raise self.error(path, str(error)) from None

    def without_lines(self) -> "Origins":
        """Copy these origins without the text of the files."""
        return Origins(self.file, self.inherited)


def _printable_key(key: str) -> str:
    return key if key.isprintable() and len(key) < _MAX_NAME_LENGTH else shorten(key)


def read_formula(formula: float | str) -> Expr:
    """Make the tree for a value of a model file, which is a number or the text of a formula."""
    return parse(formula) if isinstance(formula, str) else num(formula)


class Names:
    """Every rate of a declaration, in terms of counts, time, N and constant parameters.

    Making one checks every name in the declaration, and raises ModelError for the first that is wrong. `constants`
    holds the parameters that are numbers. `rates` and `agent_rates` hold the resolved formulas, by transition.
    """

    def __init__(self, declaration: Declaration, origins: Origins) -> None:
        self._spec = declaration
        self._origins = origins
        self._check_declared_names()
        self._check_courses()
        self.constants = {
            key: parameter.value
            for key, parameter in declaration.parameters.items()
            if not isinstance(parameter.value, str)
        }
        # What replaces the name of each compartment, and of each parameter that is a formula.
        self._meanings = {key: Expr("div", count(i), POPULATION) for i, key in enumerate(declaration.compartments)}
        # For each parameter, the others that it uses, directly or not.
        self._uses: dict[str, set[str]] = {}
        self._resolve_parameters()
        self.rates: dict[str, Expr] = {}
        self.agent_rates: dict[str, Expr] = {}
        for key, transition in declaration.transitions.items():
            self._resolve_transition(key, transition)
        with self._origins.errors_at("affected"):
            for compartment in declaration.affected:
                self._check_compartment(compartment)
        self._check_stays()
        self._check_contacts()
        self._origins = origins.without_lines()

    def parameters_of(self, transition: str) -> set[str]:
        """Find the parameters that a transition's rates use, directly or through other parameters."""
        entry = self._spec.transitions[transition]
        formulas = [entry.rate] if entry.agent_rate is None else [entry.rate, entry.agent_rate]
        used = set()
        for formula in formulas:
            for key in read_formula(formula).values("name"):
                if key in self._spec.parameters:
                    used |= {key, *self._uses[key]}
        return used

    def _check_declared_names(self) -> None:
        """Check the names that the model introduces. A transition's may be any short text, which `times` can quote."""
        section_of: dict[str, str] = {}
        self._check_identifiers(("compartments",), self._spec.compartments, section_of)
        self._check_identifiers(("parameters",), self._spec.parameters, section_of)
        for key in self._spec.transitions:
            with self._origins.errors_at("transitions", key):
                if not key.strip() or not key.isprintable() or len(key) > _MAX_NAME_LENGTH:
                    raise ModelError("a transition needs a short name on one line. Rename it.")
        self._check_identifiers(("agents", "traits"), self._spec.agents.traits, section_of)

    def _check_identifiers(self, path: tuple[str, ...], keys: Iterable[str], section_of: dict[str, str]) -> None:
        """Check that formulas can use the names in one section, and add them to the names seen so far."""
        for key in keys:
            with self._origins.errors_at(*path, key):
                if not IDENTIFIER.fullmatch(key) or len(key) > _MAX_NAME_LENGTH:
                    raise ModelError("a name has only letters, digits and _, and starts with no digit.")
                if key in RESERVED:
                    raise ModelError(f"{key!r} is reserved. Choose another name.")
                if key in section_of:
                    raise ModelError(f"{key!r} is also among the {section_of[key]}. Rename one of them.")
            section_of[key] = path[-1]

    def _check_compartment(self, key: str) -> None:
        if key not in self._spec.compartments:
            raise ModelError(f"unknown compartment {shorten(key)}. {suggest(key, self._spec.compartments)}")

    def _check_courses(self) -> None:
        courses = self._spec.courses
        for key, trait in self._spec.agents.traits.items():
            if trait.per is not None and trait.per not in courses:
                message = f"unknown compartment or drug {shorten(trait.per)}. {suggest(trait.per, courses)}"
                raise self._origins.error(["agents", "traits", key, "per"], message)

    def _check_transition(self, key: str) -> None:
        if key not in self._spec.transitions:
            raise ModelError(f"unknown transition {shorten(key)}. {suggest(key, self._spec.transitions)}")

    def _check_course_trait(self, key: str) -> None:
        """Check the argument of `accumulated`."""
        agents = self._spec.agents
        if key in agents.lifelong_traits:
            raise ModelError(
                f"accumulated({key}) adds up a trait over its courses, but {key} is drawn once for life. Give it a "
                f"per that names a compartment or a drug, or multiply {key} by time_in of a compartment."
            )
        if key not in agents.traits:
            fix = suggest(key, agents.course_traits)
            if not agents.course_traits:
                fix = "Declare it under [agents], with a per that names a compartment or a drug."
            raise ModelError(f"unknown trait {shorten(key)}. {fix}")

    def _check_stays(self) -> None:
        sources = {transition.source for transition in self._spec.transitions.values()}
        for key in self._spec.agents.stay:
            with self._origins.errors_at("agents", "stay", key):
                self._check_compartment(key)
                if key not in sources:
                    raise ModelError(f"no transition leaves {key}, so a stay there has no mean to keep. Add one.")

    def _check_contacts(self) -> None:
        contacts = self._spec.agents.network
        if contacts is None:
            return
        with self._origins.errors_at("agents", "network", "transitions"):
            for key in contacts.transitions:
                self._check_transition(key)
                if "count" not in self.agent_rates.get(key, self.rates[key]).leaves:
                    raise ModelError(f"the rate of {key!r} names no compartment, so it has no use for neighbours.")
        for key in contacts.first_cases or {}:
            with self._origins.errors_at("agents", "network", "first_cases", key):
                self._check_compartment(key)

    def _resolve_parameters(self) -> None:
        """Resolve the parameters that are formulas, each after all those that it uses."""
        formulas = {}
        for key, parameter in self._spec.parameters.items():
            with self._origins.errors_at("parameters", key):
                formulas[key] = read_formula(parameter.value)
        uses_directly = {}
        for key, formula in formulas.items():
            uses_directly[key] = [other for other in formula.values("name") if other in formulas]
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
            if key not in self.constants:
                with self._origins.errors_at("parameters", key):
                    self._meanings[key] = self._resolve(formulas[key])

    def _resolve_transition(self, key: str, transition: Transition) -> None:
        for end, compartment in (("from", transition.source), ("to", transition.target)):
            if compartment is not None:
                with self._origins.errors_at("transitions", key, end):
                    self._check_compartment(compartment)
        with self._origins.errors_at("transitions", key, "rate"):
            self.rates[key] = without_overflow(self._resolve(read_formula(transition.rate)))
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
            if node.op != "name" or node == POPULATION or node.value in self.constants:
                return None
            if node.value not in self._meanings:
                known = [*self._spec.parameters, *self._spec.compartments, "t", "N"]
                if personal:
                    known += personal_names
                raise ModelError(f"unknown name {shorten(node.value)}. {suggest(node.value, known)}")
            return self._meanings[node.value]

        return check_size(formula.replace(meaning))

    def _personal_leaf(self, node: Expr) -> Expr:
        """Make the leaf for a fact about one person: a part of their history, or a trait."""
        if node.op == "name":
            return Expr("since_entry") if node.value == "since_entry" else Expr("trait", value=node.value)
        if node.op == "accumulated":
            self._check_course_trait(node.value)
        elif node.op == "times":
            if node.value in self._spec.compartments and node.value not in self._spec.transitions:
                raise ModelError(f"times takes a transition. For the compartment, write entries({node.value}).")
            self._check_transition(node.value)
        else:
            self._check_compartment(node.value)
        return node
