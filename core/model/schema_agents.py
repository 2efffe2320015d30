"""The `[agents]` table of a model file: stays, traits and contacts, which only the agents engine reads.

Each of the three has one key that makes a choice, such as `distribution = "gamma"`, and that choice decides which
other keys it takes. The tables at the top of this module list them.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from opioidsim.core.errors import suggest

from .schema_base import Entry, Number, Positive, Whole

MAX_TRAITS = 50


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


def _one_of(known: Collection[str]) -> Any:
    """Make a validator that accepts one of these names, however its case, accents and hyphens were typed."""

    def letters(text: str) -> str:
        return re.sub("[^a-z]", "", unicodedata.normalize("NFKD", text.lower()))

    def check(value: Any) -> str:
        for name in known:
            if isinstance(value, str) and letters(value) == letters(name):
                return name
        raise ValueError(f"is not known. {suggest(value, known)}")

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


def _numbers_in_brackets(entry: Entry) -> str:
    """List an entry's numbers, as in " (mean 1, shape 3)". The text is empty if it has none."""
    shown = ", ".join(f"{key} {value:g}" for key, value in entry if isinstance(value, float | int))
    return f" ({shown})" if shown else ""


Probability = Annotated[Number, Field(ge=0, le=1)]
Shape = Annotated[Number, Field(ge=0.05, le=1e6)]  # of a gamma or a Weibull distribution
Sigma = Annotated[Number, Field(ge=0, le=5)]  # the standard deviation of the logarithm of a lognormal


class Stay(Entry):
    """The distribution of the time that a person spends in a compartment. Its mean is still set by the rates."""

    distribution: Annotated[str, _one_of(_STAYS)]
    shape: Shape | None = None
    sigma: Sigma | None = None
    values: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    weights: tuple[Annotated[Number, Field(ge=0)], ...] | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        _check_keys(self, "distribution", _STAYS)
        return self


class Trait(Entry):
    """A number that each person draws once, and that an `agent_rate` may use by name."""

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
        if self.weights is not None and (len(self.weights) != len(self.values or ()) or not any(self.weights)):
            raise ValueError("needs one weight for each value, not all of them 0")
        return self


class Contacts(Entry):
    """A contact network, with one person on each node.

    In the rates of the `transitions` that it names, a compartment stands for its share of a person's neighbours, and
    not of the whole population. `degree` is the mean number of neighbours, and `rewire` is the probability with which
    the Watts-Strogatz model rewires an edge. The kind "edges" lists its `edges`, between `nodes` numbered from 0.
    """

    kind: Annotated[str, _one_of(_NETWORKS)]
    transitions: Annotated[tuple[str, ...], Field(min_length=1)]
    degree: Positive | None = None
    rewire: Probability | None = None
    nodes: Annotated[Whole, Field(ge=1)] | None = None
    edges: tuple[tuple[int, int], ...] | None = None
    weights: tuple[Annotated[Number, Field(ge=0)], ...] | None = None
    first_cases: dict[str, Literal["highest-degree", "lowest-degree"] | tuple[int, ...]] | None = None

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        _check_keys(self, "kind", _NETWORKS)
        if self.kind in ("watts-strogatz", "barabasi-albert") and (self.degree or 0) % 2:
            raise ValueError(f"{self.kind} needs an even whole number for degree")
        if self.edges is not None and self.nodes is not None:
            for first, second in self.edges:
                if first == second or not (0 <= first < self.nodes and 0 <= second < self.nodes):
                    raise ValueError("each edge should join two different nodes, numbered from 0 to nodes - 1")
        return self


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
            phrases.append(f"{trait.distribution} trait {name}{_numbers_in_brackets(trait)}")
        network = self.network
        if network is not None:
            kind = "listed" if network.kind == "edges" else network.kind
            phrases.append(f"{kind} network{_numbers_in_brackets(network)} for {', '.join(network.transitions)}")
        return phrases
