"""Check the names that a declaration introduces or refers to, outside its formulas, and check its size.

The size is worked out by arithmetic. So a model whose crossed groups would pass the limits is refused at once, before
anything is written out.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.tree import IDENTIFIER
from opioidsim.core.model.schema import MAX_COMPARTMENTS, MAX_TRANSITIONS, Declaration, Transition
from opioidsim.core.model.schema_policy import Intervention

from .groups import Groups
from .origins import MAX_NAME_LENGTH, Origins
from .parts import EVERY, split_name

RESERVED = ("t", "N", "not", "since_entry")


@dataclass
class NameChecks:
    """The checks on one declaration. Each raises ModelError."""

    declaration: Declaration
    groups: Groups
    origins: Origins

    def check_all(self) -> None:
        """Check every name, and then the size."""
        spec = self.declaration
        section_of: dict[str, str] = {}
        self._check_identifiers(("compartments",), spec.compartments, section_of)
        self._check_identifiers(("parameters",), spec.parameters, section_of)
        self._check_labels()
        self._check_identifiers(("agents", "traits"), spec.agents.traits, section_of)
        self._check_groups()
        for section in ("transitions", "interventions"):
            for key, entry in getattr(spec, section).items():
                self._check_ends((section, key), entry)
        with self.origins.errors_at("affected"):
            for compartment in spec.affected:
                self._check_part(compartment)
        self._check_agents()
        self._check_size()

    def _check_identifiers(self, path: tuple[str, ...], keys: Iterable[str], section_of: dict[str, str]) -> None:
        """Check that formulas can use the names in one section, and add them to the names seen so far."""
        for key in keys:
            if not IDENTIFIER.fullmatch(key) or len(key) > MAX_NAME_LENGTH:
                raise self.origins.error(
                    [*path, key], "a name has only letters, digits and _, and starts with no digit."
                )
            if key in RESERVED:
                raise self.origins.error([*path, key], f"{key!r} is reserved. Choose another name.")
            if key in section_of:
                message = f"{key!r} is also among the {section_of[key]}. Rename one of them."
                raise self.origins.error([*path, key], message)
            section_of[key] = path[-1]

    def _check_labels(self) -> None:
        """Check the names of transitions, interventions and outputs, which may be any short text."""
        spec, has_parts = self.declaration, self.declaration.has_parts
        for section, one in (("transitions", "a"), ("interventions", "an"), ("outputs", "an")):
            for key in getattr(spec, section):
                if not key.strip() or not key.isprintable() or len(key) > MAX_NAME_LENGTH:
                    message = f"{one} {section.removesuffix('s')} needs a short name on one line. Rename it."
                    raise self.origins.error([section, key], message)
                if has_parts and ("[" in key or "]" in key or key != key.strip()):
                    message = "square brackets hold the groups of its parts. Rename it without them or outer spaces."
                    raise self.origins.error([section, key], message)
                if section == "interventions" and key in spec.transitions:
                    raise self.origins.error([section, key], f"{key!r} is also a transition. Rename one of them.")

    def _check_groups(self) -> None:
        """Check that each word within square brackets can mean only one thing."""
        spec = self.declaration
        meanings = dict.fromkeys(spec.groups, "a kind of group")
        if any(split_name(entry.source or "")[0] == EVERY for entry in spec.ways_to_move.values()):
            meanings |= dict.fromkeys(spec.compartments, "a compartment, which a * stands for")
        for kind, sizes in spec.groups.items():
            if not IDENTIFIER.fullmatch(kind) or len(kind) > MAX_NAME_LENGTH:
                message = "a name has only letters, digits and _, and starts with no digit."
                raise self.origins.error(["groups", kind], message)
            for group in sizes:
                if group in meanings:
                    message = f"{group!r} is also {meanings[group]}. Rename one of them, as in {kind}_{group}."
                    raise self.origins.error(["groups", kind, group], message)
                meanings[group] = f"a group by {kind}"

    def _check_ends(self, path: tuple[str, str], entry: Transition | Intervention) -> None:
        for key, end in (("from", entry.source), ("to", entry.target)):
            if end is None or end in self.declaration.compartments:
                continue
            with self.origins.errors_at(*path, key):
                compartment, tags = split_name(end)
                if compartment != EVERY:
                    self._check_part(end)
                elif entry.source is None:
                    raise ModelError("* is the compartment that a person came from, and an arrival has none. Name one.")
                self.groups.select(tags)

    def _check_part(self, name: str) -> None:
        """Check the name of a compartment, which may have groups in brackets."""
        compartment, tags = split_name(name)
        self._check_compartment(compartment)
        self.groups.select(tags)

    def _check_compartment(self, key: str) -> None:
        known = self.declaration.compartments
        if key not in known:
            raise ModelError(f"unknown compartment {shorten(key)}. {_no_groups_here(key, known)}")

    def _check_transition(self, key: str, known: Iterable[str]) -> None:
        if key not in known:
            raise ModelError(f"unknown transition {shorten(key)}. {_no_groups_here(key, known)}")

    def _check_agents(self) -> None:
        spec, agents = self.declaration, self.declaration.agents
        courses = spec.courses if agents.traits else {}
        for key, trait in agents.traits.items():
            if trait.per is not None and trait.per not in courses:
                message = f"unknown compartment or drug {shorten(trait.per)}. {_no_groups_here(trait.per, courses)}"
                raise self.origins.error(["agents", "traits", key, "per"], message)
        if agents.stay:
            self._check_stays()
        if agents.network is None:
            return
        with self.origins.errors_at("agents", "network", "transitions"):
            for key in agents.network.transitions:
                self._check_transition(key, spec.transitions)
        for key in agents.network.first_cases or {}:
            with self.origins.errors_at("agents", "network", "first_cases", key):
                self._check_compartment(key)
        if spec.mixing:
            message = "says who meets whom, and so does [mixing]. Keep one of them."
            raise self.origins.error(["agents", "network"], message)

    def _check_stays(self) -> None:
        left = self.declaration.with_exits
        for key in self.declaration.agents.stay:
            with self.origins.errors_at("agents", "stay", key):
                self._check_compartment(key)
                if key not in left:
                    raise ModelError(f"no transition leaves {key}, so a stay there has no mean to keep. Add one.")

    def check_history(self, function: str, key: str) -> None:
        """Check the argument of a function that reads a person's history, such as entries(P)."""
        spec = self.declaration
        if function == "accumulated":
            self._check_course_trait(key)
        elif function != "times":
            self._check_compartment(key)
        elif key in spec.compartments and key not in spec.ways_to_move:
            raise ModelError(f"times takes a transition. For the compartment, write entries({key}).")
        else:
            self._check_transition(key, spec.ways_to_move)

    def _check_course_trait(self, key: str) -> None:
        """Check the argument of `accumulated`."""
        agents = self.declaration.agents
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

    def _check_size(self) -> None:
        spec, groups = self.declaration, self.groups
        crossed = " x ".join(f"{len(sizes):,} by {kind}" for kind, sizes in spec.groups.items())
        compartments = len(spec.compartments) * groups.count_covered({})
        if compartments > MAX_COMPARTMENTS:
            raise self.origins.error(
                ["groups"],
                f"these groups ({crossed}) make {compartments:,} compartments, past the limit of "
                f"{MAX_COMPARTMENTS:,}. Merge some groups, or leave out a kind.",
            )
        moves = 0
        for entry in spec.ways_to_move.values():
            compartment, tags = split_name(entry.source or entry.target or "")
            strata = groups.count_covered(groups.select(tags))
            moves += strata * (len(spec.compartments) if compartment == EVERY else 1)
        if moves > MAX_TRANSITIONS:
            raise self.origins.error(
                ["groups" if spec.groups else "transitions"],
                f"written out for each group and compartment, the model has {moves:,} transitions and interventions, "
                f"past the limit of {MAX_TRANSITIONS:,}. Merge some groups, or some transitions.",
            )


def _no_groups_here(key: str, known: Iterable[str]) -> str:
    """Suggest what was meant by an unknown name, in a place that holds for a person in any group."""
    whole, tags = split_name(key)
    if tags and whole in known:
        return f"This follows a person through all groups, so write just {whole}."
    return suggest(key, known)
