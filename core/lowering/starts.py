"""How many people start in each compartment of a `Model`.

A compartment declares its start in one of three ways: as a share, as a count of people, or as "the rest". `Starts`
checks those declarations, and turns them into counts for a given N. The counts may be fractions, which the ODE uses as
they are. `ReactionNetwork.whole_initial` rounds them for the stochastic engines.

With groups, each stratum is a small population of its own, with its share of N. A share is then a share of that
population, and "rest" is whoever is left in it. A count is split among the strata that it covers, in proportion to
their sizes. Either may be a table by group, and a stratum that no key covers starts with nobody in that compartment.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.typing import Floats

from .groups import Groups, Stratum
from .parts import EVERY, part_name, parts_of, split_tags, widest_first
from .schema import are_people

if TYPE_CHECKING:
    from opioidsim.core.model.reaction_network import ReactionNetwork
    from opioidsim.core.model.schema import Declaration

    from .origins import Origins

DEFAULT_POPULATION = 10_000
_SHARE_TOLERANCE = 1e-9  # shares are typed with a limited number of digits, so their total may miss 1 by this much
_ROUNDING_ERROR = 1e-14  # the share of N that floating point may leave in a compartment that should be empty


@dataclass(frozen=True)
class Start:
    """How one stratum's part of a compartment starts: with a share or "rest", with a count, or with nobody."""

    initial: float | str | None = None
    count: float | None = None


class Starts:
    """The declared start of each compartment, by stratum. Making one refuses starts that no population could fit."""

    def __init__(self, declaration: Declaration, groups: Groups, origins: Origins) -> None:
        self.groups = groups
        self.compartments = list(declaration.compartments)
        self.closed = declaration.closed
        self.by_stratum = {stratum: dict.fromkeys(self.compartments, Start()) for stratum in groups.strata}
        for key, compartment in declaration.compartments.items():
            with origins.errors_at("compartments", key):
                self._fill_in(key, by_group(compartment.initial), by_group(compartment.count))
        for stratum, starts in self.by_stratum.items():
            with origins.errors_at("compartments"), _naming(stratum):
                _check_shares(starts)

    def _fill_in(self, compartment: str, shares: Mapping[str, Any], counts: Mapping[str, int]) -> None:
        both = [key for key in shares if key in counts]
        if both:
            raise ModelError(f"has both initial and count for {both[0]}. Keep one.")
        for stratum, key in self.groups.keys_by_stratum([*shares, *counts]).items():
            if key in shares:
                self.by_stratum[stratum][compartment] = Start(initial=shares[key])
            else:
                share = self.groups.share_within(stratum, self.groups.select(split_tags(key)))
                self.by_stratum[stratum][compartment] = Start(count=counts[key] * share)

    def counts(self, population: int, origins: Origins) -> Floats:
        """Work out the people in each species, or raise ModelError if they do not fit this population."""
        counts = []
        for (stratum, starts), size in zip(self.by_stratum.items(), self.groups.sizes(population), strict=True):
            with origins.errors_at("compartments"), _naming(stratum):
                counts.append(_starting_counts(starts, size, closed=self.closed))
        return np.column_stack(counts).ravel()

    def settable(self) -> list[str]:
        """List the species whose start can be varied alone. In a closed model, another must start with the rest."""
        free = {stratum: not self.closed or Start("rest") in row.values() for stratum, row in self.by_stratum.items()}
        return [
            part_name(key, stratum)
            for key in self.compartments
            for stratum, starts in self.by_stratum.items()
            if free[stratum] and starts[key].initial != "rest"
        ]

    def varied_counts(self, network: ReactionNetwork, shares: Mapping[str, Any], points: int) -> Floats:
        """Work out the starting counts, with shape (species, point), when some shares differ from point to point.

        The compartment that holds the rest makes up the difference. Its count is negative where the shares are too
        large.
        """
        initial = np.repeat(network.initial[:, None], points, axis=1)
        sizes = self.groups.sizes(network.population)
        rests = {}
        for stratum, starts in enumerate(self.by_stratum.values()):
            rest = _index_of_rest(starts)
            if rest is not None:
                rests[stratum] = rest * network.strata + stratum
        position = {key: index for index, key in enumerate(network.species)}
        for key in widest_first(shares):
            for index in (position[part] for part in parts_of(key, position)):
                stratum = index % network.strata
                if stratum in rests:
                    initial[rests[stratum]] += initial[index] - shares[key] * sizes[stratum]
                initial[index] = shares[key] * sizes[stratum]
        for rest in rests.values():
            has_anyone = np.abs(initial[rest]) > _ROUNDING_ERROR * network.population
            initial[rest] *= has_anyone
        return initial


def by_group(start: object) -> dict:
    """Write a compartment's `initial` or `count` as a table by group, whether it is one or not."""
    if start is None:
        return {}
    return dict(start) if isinstance(start, Mapping) else {EVERY: start}


def default_population(declaration: Declaration) -> int:
    """Choose the N of a run that asks for no other."""
    contacts = declaration.agents.network
    if contacts is not None and contacts.nodes is not None:
        return contacts.nodes
    if declaration.population is not None:
        return declaration.population
    for sizes in declaration.groups.values():
        if are_people(sizes):
            return round(sum(sizes.values()))
    compartments = declaration.compartments.values()
    counted_people = sum(sum(by_group(compartment.count).values()) for compartment in compartments)
    has_shares = any(compartment.initial for compartment in compartments)
    return DEFAULT_POPULATION if has_shares or counted_people == 0 else counted_people


@contextlib.contextmanager
def _naming(stratum: Stratum) -> Iterator[None]:
    """Name a stratum at the start of any ModelError in the block."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"in the group {','.join(stratum)}, {error}" if stratum else str(error)) from None


def _check_shares(compartments: Mapping[str, Start]) -> None:
    """Refuse starts that could not fit a population of any size."""
    rests = [key for key, compartment in compartments.items() if compartment.initial == "rest"]
    if len(rests) > 1:
        raise ModelError(f'{" and ".join(rests)} each start with "rest". Give it to only one.')
    shares = _declared_shares(compartments)
    total = math.fsum(shares.values())
    if total > 1 + _SHARE_TOLERANCE:
        listed = ", ".join(f"{key} = {share:g}" for key, share in shares.items() if share)
        raise ModelError(f"the starting shares add up to {total:g} ({listed}). Lower them to a total of 1 or less.")


def _starting_counts(compartments: Mapping[str, Start], population: float, *, closed: bool) -> Floats:
    """Work out the people in each compartment. A `closed` model must start with exactly `population` of them."""
    shares = _declared_shares(compartments)
    people = np.zeros(len(compartments))
    for index, (key, compartment) in enumerate(compartments.items()):
        if key in shares:
            people[index] = shares[key] * population
        elif compartment.count is not None:
            people[index] = compartment.count

    unplaced = population - math.fsum(people)
    tolerance = _SHARE_TOLERANCE * population if shares or isinstance(population, float) else 0
    rest = _index_of_rest(compartments)
    if unplaced < -tolerance:
        raise ModelError(
            f"they start with {people.sum():,.10g} people, more than the population of "
            f"{population:,.15g}. Raise the population or lower the starting values."
        )
    if rest is None and closed and unplaced > tolerance:
        raise ModelError(
            f"they start with {people.sum():,.10g} people of a closed population of {population:,.15g}. "
            'Give one of them initial = "rest".'
        )
    if rest is not None and unplaced > 0:
        people[rest] = unplaced
    elif abs(unplaced) <= tolerance:
        people[np.argmax(people)] += unplaced  # the largest compartment absorbs the error, so that the total is N
    return people


def _declared_shares(compartments: Mapping[str, Start]) -> dict[str, float]:
    """Find the share of each compartment whose start is declared as one."""
    return {key: entry.initial for key, entry in compartments.items() if isinstance(entry.initial, float)}


def _index_of_rest(compartments: Mapping[str, Start]) -> int | None:
    for index, compartment in enumerate(compartments.values()):
        if compartment.initial == "rest":
            return index
    return None
