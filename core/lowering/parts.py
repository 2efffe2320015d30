"""Names with groups in brackets, and the parts that they stand for.

In a model with groups, the compartment A is run as several *parts*, such as "A[young,north]" and "A[old,north]". A name
stands for every part that has all of its tags. So "A[north]" is those two, and "A", with no tags, is all of them.

This needs only the names, so it serves counts, flows and parameters alike.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from opioidsim.core.errors import UnknownNameError, shorten, suggest

EVERY = "*"  # in place of a compartment it means each of them, and in place of a group, all of them


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """Split a name into what stands before its brackets, and the tags within them.

    >>> split_name("A[young, north]"), split_name("A")
    (('A', ('young', 'north')), ('A', ()))
    """
    whole, bracket, rest = name.partition("[")
    if not bracket or not rest.rstrip().endswith("]"):
        return name, ()
    return whole.strip(), split_tags(rest.rstrip()[:-1])


def split_tags(text: str) -> tuple[str, ...]:
    """Split a list of tags, such as "young, north". A star picks no group, so it is no tag."""
    tags = (tag.strip() for tag in text.split(","))
    return tuple(tag for tag in tags if tag != EVERY)


def part_name(whole: str, tags: Iterable[str]) -> str:
    """Write the name of a part. With no tags, it is the whole."""
    joined = ",".join(tags)
    return f"{whole}[{joined}]" if joined else whole


def split_list(text: str) -> list[str]:
    """Split a list of names at the commas that are outside brackets.

    >>> split_list("S, A[young,north]")
    ['S', 'A[young,north]']
    """
    names: list[str] = []
    for piece in text.split(","):
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += f",{piece}"
        else:
            names.append(piece)
    return [name.strip() for name in names]


def split_sum(text: str) -> list[str]:
    """Split a sum of names at the plus signs that are outside brackets.

    >>> split_sum("A[65+] + R")
    ['A[65+]', 'R']
    """
    return [term.strip() for term in re.split(r"\+(?![^\[]*\])", text)]


def parts_of(name: Any, names: Collection[str]) -> list[str]:
    """List those of `names` that a name stands for. The list is empty if there are none.

    >>> parts_of("A[old]", ["S[old,north]", "A[young,north]", "A[old,north]", "A[old,south]"])
    ['A[old,north]', 'A[old,south]']
    """
    if not isinstance(name, str):
        return []
    if name in names:
        return [name]
    whole, tags = split_name(name)
    wanted = set(tags)
    return [part for part in names if part.startswith(f"{whole}[") and wanted.issubset(split_name(part)[1])]


def require_parts(name: Any, names: Collection[str], kind: str) -> list[str]:
    """Do as `parts_of`, but raise an `UnknownNameError`, which offers the nearest of this `kind`, if there are none."""
    parts = parts_of(name, names)
    if parts:
        return parts
    choices = list(by_whole(names))
    if isinstance(name, str) and "[" in name:
        choices = parts_of(name.partition("[")[0], names) or choices
    raise UnknownNameError(f"unknown {kind} {shorten(name)}. {suggest(name, choices)}")


def widest_first(names: Iterable[Any]) -> list[Any]:
    """Sort names so that, when each is given a value in turn, "gamma[young]" overrides "gamma" and not the reverse."""
    return sorted(names, key=lambda name: len(split_name(str(name))[1]))


def by_whole(names: Iterable[str]) -> dict[str, list[str]]:
    """Gather parts under the name of their whole, in order of appearance."""
    gathered: dict[str, list[str]] = {}
    for name in names:
        gathered.setdefault(split_name(name)[0], []).append(name)
    return gathered


def total_of(series: Mapping[str, Any], name: Any, kind: str) -> Any:
    """Add up the entries of `series` that a name stands for. A single entry is returned as it is, and not copied."""
    first, *others = (series[part] for part in require_parts(name, series, kind))
    return sum(others, first)


def totals(series: Mapping[str, Any]) -> dict[str, Any]:
    """Add up the parts of each whole."""
    gathered = by_whole(series)
    return {whole: sum((series[part] for part in parts[1:]), series[parts[0]]) for whole, parts in gathered.items()}
