"""How many people start in each compartment of a `Model`.

A compartment declares its start in one of three ways: as a share of the population N, as a count of people, or as
"the rest". The functions here check those declarations, and turn them into counts for a given N. The counts may be
fractions, which the ODE uses as they are. `ReactionNetwork.whole_initial` rounds them for the stochastic engines.

On a contact network, `first_cases` may also say who those people are. The count still says how many.
"""

import math
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.lowering.group_starts import Start
from opioidsim.core.lowering.parts import parts_of, widest_first
from opioidsim.core.typing import Floats

from .name_resolution import Origins
from .reaction_network import ReactionNetwork
from .schema import Compartment
from .schema_agents import BY_DEGREE, Contacts, matching_name, person_named_twice

_FIRST_CASES = ("agents", "network", "first_cases")  # the path of that table in a model file
_SHARE_TOLERANCE = 1e-9  # shares are typed with a limited number of digits, so their total may miss 1 by this much
_ROUNDING_ERROR = 1e-14  # the share of N that floating point may leave in a compartment that should be empty


def check_shares(compartments: Mapping[str, Compartment | Start]) -> None:
    """Refuse starts that could not fit a population of any size."""
    rests = [key for key, compartment in compartments.items() if compartment.initial == "rest"]
    if len(rests) > 1:
        raise ModelError(f'{" and ".join(rests)} each start with "rest". Give it to only one.')
    shares = _declared_shares(compartments)
    total = math.fsum(shares.values())
    if total > 1 + _SHARE_TOLERANCE:
        listed = ", ".join(f"{key} = {share:g}" for key, share in shares.items() if share)
        raise ModelError(f"the starting shares add up to {total:g} ({listed}). Lower them to a total of 1 or less.")


def starting_counts(compartments: Mapping[str, Compartment | Start], population: float, *, closed: bool) -> Floats:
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


def varied_counts(
    starts: Sequence[Mapping[str, Start]],
    sizes: Sequence[float],
    network: ReactionNetwork,
    shares: Mapping[str, Any],
    points: int,
) -> Floats:
    """Work out the starting counts, with shape (species, point), when some shares differ from point to point.

    `starts` and `sizes` have each stratum's declared start and its people. The compartment that holds the rest of a
    stratum makes up the difference. Its count is negative where the shares are too large.
    """
    initial = np.repeat(network.initial[:, None], points, axis=1)
    rests = {}
    for stratum, start in enumerate(starts):
        rest = _index_of_rest(start)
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


def number_first_cases(first_cases: Any, names: Sequence[Hashable], origins: Origins) -> Any:
    """Replace the names in a `first_cases` table by node numbers, which are their positions in `names`."""
    if not isinstance(first_cases, Mapping):
        return first_cases  # the schema refuses it
    number = {name: node for node, name in enumerate(names)}
    chosen: dict[str, str | list[Hashable]] = {}
    for key, given in first_cases.items():
        with origins.errors_at(*_FIRST_CASES, str(key)):
            chosen[key] = matching_name(given, BY_DEGREE) or _find_people(given, number)
    mistake = person_named_twice(chosen)
    if mistake is not None:
        raise origins.error(_FIRST_CASES, f"{mistake}.")
    return {key: who if isinstance(who, str) else [number[name] for name in who] for key, who in chosen.items()}


def _find_people(given: Any, number: Mapping[Hashable, int]) -> list[Hashable]:
    """Find a list of people, or a single person, among the names of a network."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable) or _is_among(given, number):
        return [_find_person(given, number, others=BY_DEGREE)]
    people = [_find_person(name, number) for name in given]
    if isinstance(given, set | frozenset):  # its order may change from one process to the next
        people.sort(key=lambda name: number[name])
    return people


def _find_person(name: Any, number: Mapping[Hashable, int], others: Sequence[str] = ()) -> Hashable:
    """Find a name as the network has it. In a file every name is text, so 7 finds "7". `others` may be suggested."""
    for spelling in (name, unicodedata.normalize("NFC", str(name)).strip()):
        if not isinstance(spelling, bool) and _is_among(spelling, number):
            return spelling
    if any(isinstance(known, str) for known in number) or (others and isinstance(name, str) and not name.isdecimal()):
        hint = suggest(str(name), [*others, *map(str, number)])
    else:
        hint = f"Write each person as the graph has them, as in {shorten(next(iter(number), 0))}."
    raise ModelError(f"nobody in the network is called {shorten(name)}. {hint}")


def _is_among(name: Any, number: Mapping[Hashable, int]) -> bool:
    try:
        return name in number
    except TypeError:  # a list or a table, which cannot be a name
        return False


def check_first_cases(contacts: Contacts, people: Mapping[str, float], origins: Origins) -> None:
    """Refuse first cases that outnumber their compartment. `people` has each starting count that is known."""
    for key, chosen in (contacts.first_cases or {}).items():
        needed = 1 if isinstance(chosen, str) else len(chosen)
        if key in people and people[key] < needed:
            problem = f"names {needed:,} people, but {key} starts with only {people[key]:,.0f}"
            if people[key] == 0:
                problem = f"{key} starts with nobody, so it has no first cases to choose"
            fix = f"Write {key} = {{ count = {needed} }} under [compartments], or use with_counts({key}={needed})."
            raise origins.error([*_FIRST_CASES, key], f"{problem}. {fix}")


def always_empty(compartments: Mapping[str, Compartment | Start]) -> list[str]:
    """List the compartments that start with nobody, whatever the population is."""
    return [key for key, compartment in compartments.items() if not (compartment.initial or compartment.count)]


def _declared_shares(compartments: Mapping[str, Compartment | Start]) -> dict[str, float]:
    """Find the share of each compartment whose start is declared as one."""
    return {key: entry.initial for key, entry in compartments.items() if isinstance(entry.initial, float)}


def _index_of_rest(compartments: Mapping[str, Compartment | Start]) -> int | None:
    for index, compartment in enumerate(compartments.values()):
        if compartment.initial == "rest":
            return index
    return None
