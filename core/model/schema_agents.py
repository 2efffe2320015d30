"""The `[agents]` table of a model file: stays, traits and contacts, which only the agents engine reads.

Each of the three has one key that makes a choice, such as `distribution = "gamma"`, and that choice decides which
other keys it takes. The tables at the top of this module list them.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from opioidsim.core.errors import shorten, suggest

from .schema_base import Entry, Number, Positive, Whole

MAX_TRAITS = 50
BY_DEGREE = ("highest-degree", "lowest-degree")
# Weights and relative lengths are multiplied, added up and divided. Within these limits none of that can overflow.
_SMALLEST, _LARGEST = 1e-100, 1e100
WEIGHT_RULE = "a positive number from 1e-100 to 1e100, or 0"
_MAX_VALUES_SHOWN = 6


class _Keys(NamedTuple):
    """The keys that go with one choice of distribution or of network."""

    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


_STAYS = {
    "exponential": _Keys(),
    "fixed": _Keys(),
    "gamma": _Keys(needed=("shape",)),
    "lognormal": _Keys(needed=("sigma",)),
    "weibull": _Keys(needed=("shape",)),
    "choice": _Keys(needed=("values",), optional=("weights",)),
}
_TRAITS = {
    "constant": _Keys(needed=("value",)),
    "uniform": _Keys(needed=("low", "high")),
    "normal": _Keys(needed=("mean", "sd")),
    "exponential": _Keys(optional=("mean",)),
    "gamma": _Keys(needed=("shape",), optional=("mean",)),
    "lognormal": _Keys(needed=("sigma",), optional=("mean",)),
    "weibull": _Keys(needed=("shape",), optional=("mean",)),
    "beta": _Keys(needed=("a", "b")),
    "bernoulli": _Keys(needed=("p",)),
    "choice": _Keys(needed=("values",), optional=("weights",)),
}
_NETWORKS = {
    "complete": _Keys(needed=("transitions",)),
    "erdos-renyi": _Keys(needed=("transitions", "degree")),
    "watts-strogatz": _Keys(needed=("transitions", "degree"), optional=("rewire",)),
    "barabasi-albert": _Keys(needed=("transitions", "degree")),
    "edges": _Keys(needed=("transitions", "edges", "nodes"), optional=("weights",)),
}
_KEYS_OF_ANY_CHOICE = ("per", "first_cases")


def matching_name(value: Any, known: Collection[str]) -> str | None:
    """Find which of these names a value is, however its case, accents and hyphens were typed."""

    def letters(text: str) -> str:
        return re.sub("[^a-z]", "", unicodedata.normalize("NFKD", text.lower()))

    for name in known:
        if isinstance(value, str) and letters(value) == letters(name):
            return name
    return None


def _one_of(known: Collection[str]) -> Any:
    """Make a validator that accepts one of these names."""

    def check(value: Any) -> str:
        name = matching_name(value, known)
        if name is None:
            raise ValueError(f"is not known. {suggest(value, known)}")
        return name

    return BeforeValidator(check)


def _check_keys(entry: Entry, choosing_key: str, keys_by_choice: Mapping[str, _Keys]) -> None:
    """Check that an entry has every key that its choice needs, and none that its choice does not take."""
    choice = getattr(entry, choosing_key)
    needed, optional = keys_by_choice[choice]
    allowed = needed + optional
    given = [key for key, value in entry if value is not None and key not in (choosing_key, *_KEYS_OF_ANY_CHOICE)]
    for key in given:
        if key not in allowed:
            raise ValueError(f"{choice} has no {key}; it takes {', '.join(allowed) or 'no other key'}")
    for key in needed:
        if key not in given:
            raise ValueError(f"{choice} needs {key}; add it")


def _check_weights(weights: tuple[float, ...] | None, items: tuple[Any, ...] | None, item: str) -> None:
    """Check that any weights go with the `items` one for one, and can be divided by their sum."""
    if weights is None:
        return
    if len(weights) != len(items or ()) or not any(weights):
        raise ValueError(f"needs one weight for each {item}, not all of them 0")
    if math.isinf(sum(weights)):
        raise ValueError("has weights that are too large to add up; divide them all by the largest")


def is_valid_weight(weight: float) -> bool:
    """Say whether a number keeps to `WEIGHT_RULE`. NaN does not, since it fails every comparison."""
    return weight == 0 or _SMALLEST <= weight <= _LARGEST


def _weight(value: float) -> float:
    if not is_valid_weight(value):
        raise ValueError(f"should be {WEIGHT_RULE}")
    return value


def _relative_length(value: float) -> float:
    if not _SMALLEST <= value <= _LARGEST:
        raise ValueError("should be a positive number from 1e-100 to 1e100")
    return value


def _numbers_in_brackets(entry: Entry) -> str:
    """List an entry's numbers, as in " (mean 1, shape 3)". The text is empty if it has none."""
    shown = ", ".join(f"{key} {value:g}" for key, value in entry if isinstance(value, float | int))
    if isinstance(entry, Stay | Trait) and entry.values is not None:
        shown = f"values {_short_list(entry.values)}"
        if entry.weights is not None:
            shown += f"; weights {_short_list(entry.weights)}"
    return f" ({shown})" if shown else ""


def _short_list(values: tuple[float, ...]) -> str:
    shown = ", ".join(f"{value:.10g}" for value in values[:_MAX_VALUES_SHOWN])
    return shown if len(values) <= _MAX_VALUES_SHOWN else f"{shown}, ..."


def _first_cases(value: Any) -> Any:
    """Accept a rule that goes by degree, or a list of node numbers. Names have become numbers before this."""
    rule = matching_name(value, BY_DEGREE)
    if rule is not None:
        return rule
    if isinstance(value, str) or not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise ValueError('should be "highest-degree", "lowest-degree", or a list of people in square brackets')
    people = tuple(value)
    if not people:
        raise ValueError("names nobody. Add a person, or leave the compartment out.")
    if any(isinstance(person, bool) or not isinstance(person, numbers.Integral) for person in people):
        raise ValueError(
            "has names, but people have those only in a network from a file or a graph. "
            'Use "highest-degree" or "lowest-degree", or node numbers if you list the edges.'
        )
    return tuple(map(int, people))


def person_named_twice(first_cases: Mapping[str, str | Iterable[Hashable]]) -> str | None:
    """Describe the mistake if someone is among the first cases twice, and otherwise return None."""
    compartment_of: dict[Hashable, str] = {}
    for compartment, people in first_cases.items():
        if isinstance(people, str):
            continue
        for person in people:
            if person in compartment_of:
                earlier = compartment_of[person]
                places = f"twice in {earlier}" if earlier == compartment else f"in both {earlier} and {compartment}"
                return f"has {shorten(person)} {places}, but a person starts in one place; name them once"
            compartment_of[person] = compartment
    return None


Weight = Annotated[Number, AfterValidator(_weight)]
FirstCases = Annotated[Literal["highest-degree", "lowest-degree"] | tuple[int, ...], BeforeValidator(_first_cases)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Shape = Annotated[Number, Field(ge=0.05, le=1e6)]  # of a gamma or a Weibull distribution
Sigma = Annotated[Number, Field(ge=0, le=5)]  # the standard deviation of the logarithm of a lognormal


class Stay(Entry):
    """The distribution of the time that a person spends in a compartment. Its mean is still set by the rates.

    So the `values` of a "choice" are relative lengths, and only their ratios matter.
    """

    distribution: Annotated[str, _one_of(_STAYS)]
    shape: Shape | None = None
    sigma: Sigma | None = None
    values: Annotated[tuple[Annotated[Number, AfterValidator(_relative_length)], ...], Field(min_length=1)] | None = (
        None
    )
    weights: tuple[Weight, ...] | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        _check_keys(self, "distribution", _STAYS)
        _check_weights(self.weights, self.values, "value")
        return self


class Trait(Entry):
    """A number that each person draws, and that an `agent_rate` may use by name.

    It is drawn once for life, unless `per` names a compartment or a drug. Then it is drawn anew for each course, which
    is an unbroken time in that compartment or on that drug, and it is 0 between courses.
    """

    distribution: Annotated[str, _one_of(_TRAITS)]
    value: Number | None = None
    mean: Number | None = None
    sd: Annotated[Number, Field(ge=0)] | None = None
    shape: Shape | None = None
    sigma: Sigma | None = None
    low: Number | None = None
    high: Number | None = None
    a: Positive | None = None
    b: Positive | None = None
    p: Probability | None = None
    values: Annotated[tuple[Number, ...], Field(min_length=1)] | None = None
    weights: tuple[Annotated[Number, Field(ge=0)], ...] | None = None
    per: str | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        _check_keys(self, "distribution", _TRAITS)
        if self.low is not None and self.high is not None and not 0 <= self.high - self.low < 1e308:
            raise ValueError("needs low to be no more than high")
        _check_weights(self.weights, self.values, "value")
        return self

    @property
    def can_be_negative(self) -> bool:
        """Whether a draw may be below 0. Apart from the normal, that takes a negative number among the keys."""
        given = (self.value, self.mean, self.low, *(self.values or ()))
        return bool(self.sd) or any(number is not None and number < 0 for number in given)


class Contacts(Entry):
    """A contact network, with one person on each node.

    In the rates of the `transitions` that it names, a compartment stands for its share of a person's neighbours, and
    not of the whole population. `degree` is the mean number of neighbours, and `rewire` is the probability with which
    the Watts-Strogatz model rewires an edge. The kind "edges" lists its `edges`, between `nodes` numbered from 0.

    `weights` has one number for each edge, and is None if they are all equal. With weights, no edge is listed twice.
    Without them one may be, and it then counts once. `first_cases` says who starts in some compartments: the people
    with the most or the fewest contacts, or those on the nodes that it lists.
    """

    kind: Annotated[str, _one_of(_NETWORKS)]
    transitions: Annotated[tuple[str, ...], Field(min_length=1)]
    degree: Positive | None = None
    rewire: Probability | None = None
    nodes: Annotated[Whole, Field(ge=1)] | None = None
    edges: tuple[tuple[int, int], ...] | None = None
    weights: tuple[Weight, ...] | None = None
    first_cases: dict[str, FirstCases] | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        _check_keys(self, "kind", _NETWORKS)
        if self.kind in ("watts-strogatz", "barabasi-albert") and (self.degree or 0) % 2:
            raise ValueError(f"{self.kind} needs an even whole number for degree")
        if self.edges is not None and self.nodes is not None:
            for first, second in self.edges:
                if first == second or not (0 <= first < self.nodes and 0 <= second < self.nodes):
                    raise ValueError("each edge should join two different nodes, numbered from 0 to nodes - 1")
        _check_weights(self.weights, self.edges, "edge")
        self._merge_repeated_edges()
        self._check_first_cases()
        return self

    def _merge_repeated_edges(self) -> None:
        """Keep each weighted edge once, and drop weights that are all the same."""
        if self.edges is None or self.weights is None:
            return
        weight_of: dict[tuple[int, int], float] = {}
        for (first, second), weight in zip(self.edges, self.weights, strict=True):
            edge = (second, first) if (second, first) in weight_of else (first, second)
            if weight_of.setdefault(edge, weight) != weight:
                raise ValueError(f"gives the edge [{first}, {second}] two different weights; list it once")
        weights = tuple(weight_of.values())
        vars(self).update(edges=tuple(weight_of), weights=weights if len(set(weights)) > 1 else None)

    def _check_first_cases(self) -> None:
        """Check the nodes that `first_cases` lists. Its compartments and their counts are checked by the model."""
        first_cases = self.first_cases or {}
        listed = [node for people in first_cases.values() if not isinstance(people, str) for node in people]
        if listed and self.nodes is None:
            raise ValueError(
                f"has first_cases that list people, but in a {self.kind} network nobody has a place of their own; "
                'use "highest-degree" or "lowest-degree"'
            )
        for node in listed:
            if not 0 <= node < (self.nodes or 0):
                raise ValueError(f"has no node {shorten(node)} for its first_cases; number them from 0 to nodes - 1")
        mistake = person_named_twice(first_cases)
        if mistake is not None:
            raise ValueError(f"first_cases {mistake}")

    def describe(self) -> list[str]:
        """Describe the network in a short phrase, and then each compartment's first cases."""
        kind = "listed" if self.kind == "edges" else self.kind
        if self.weights is not None:
            kind = f"weighted {kind}"
        phrases = [f"{kind} network{_numbers_in_brackets(self)} for {', '.join(self.transitions)}"]
        for compartment, people in (self.first_cases or {}).items():
            chosen = people if isinstance(people, str) else f"nodes {_short_list(people)}"
            phrases.append(f"first cases in {compartment} ({chosen})")
        return phrases


def _stay_table(entry: Any) -> Any:
    """Expand the short form `stay.P = "fixed"`."""
    return {"distribution": entry} if isinstance(entry, str) else entry


def _trait_table(entry: Any) -> Any:
    """Expand the short form `traits.risk = 1`, which gives everyone the same value."""
    return entry if isinstance(entry, Mapping | Entry) else {"distribution": "constant", "value": entry}


class Agents(Entry):
    """The whole `[agents]` table: stays by compartment, traits by name, and the contact network."""

    stay: dict[str, Annotated[Stay, BeforeValidator(_stay_table)]] = Field(default_factory=dict)
    traits: dict[str, Annotated[Trait, BeforeValidator(_trait_table)]] = Field(
        default_factory=dict, max_length=MAX_TRAITS
    )
    network: Contacts | None = None

    @property
    def lifelong_traits(self) -> list[str]:
        """The names of the traits that a person draws once."""
        return [name for name, trait in self.traits.items() if trait.per is None]

    @property
    def course_traits(self) -> list[str]:
        """The names of the traits that are drawn anew for each course."""
        return [name for name, trait in self.traits.items() if trait.per is not None]

    def describe(self) -> list[str]:
        """Describe each entry in a short phrase, such as "gamma stay in P (shape 3)"."""
        phrases = []
        for compartment, stay in self.stay.items():
            phrases.append(f"{stay.distribution} stay in {compartment}{_numbers_in_brackets(stay)}")
        for name, trait in self.traits.items():
            per_course = "" if trait.per is None else f" per course of {trait.per}"
            phrases.append(f"{trait.distribution} trait {name}{_numbers_in_brackets(trait)}{per_course}")
        if self.network is not None:
            phrases += self.network.describe()
        return phrases
