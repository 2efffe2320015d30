"""Who the first cases of a `Model` are, on a contact network.

A compartment's start says how many people are in it, which `core/lowering/starts.py` works out. `first_cases` may also
say who they are, by name or by their number of contacts. The functions here find those people, and check that they fit.
"""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from opioidsim.core.errors import ModelError, shorten, suggest

from .name_resolution import Origins
from .schema import Compartment
from .schema_agents import BY_DEGREE, Contacts, matching_name, person_named_twice

_FIRST_CASES = ("agents", "network", "first_cases")  # the path of that table in a model file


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


def always_empty(compartments: Mapping[str, Compartment]) -> list[str]:
    """List the compartments that start with nobody, whatever the population is."""
    return [key for key, compartment in compartments.items() if not (compartment.initial or compartment.count)]
