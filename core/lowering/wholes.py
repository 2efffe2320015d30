"""Speak of wholes where that is enough, so that the results for a model with many groups stay readable."""

from collections.abc import Collection, Mapping
from typing import Any

from .parts import by_whole, parts_of, split_name, totals


def briefly(chosen: Collection[str], known: Collection[str]) -> list[str]:
    """Shorten a list of names: where it has every known part of a whole, name the whole.

    >>> briefly(["A[young]", "A[old]", "R[old]"], ["A[young]", "A[old]", "R[young]", "R[old]"])
    ['A', 'R[old]']
    """
    all_parts = by_whole(known)
    names = []
    for whole, parts in by_whole(chosen).items():
        names += [whole] if len(parts) == len(all_parts[whole]) else parts
    return names


def has_entry(name: str, table: Collection[str]) -> bool:
    """Say whether a table has an entry for a name's whole, or for any part of that."""
    return name in table or bool(parts_of(split_name(name)[0], table))


def typical(name: str, values: Mapping[str, float]) -> float | None:
    """Give the mean value of the parts that a name stands for, or else that of its whole, or else None.

    >>> typical("mu", {"mu[young]": 1.0, "mu[old]": 3.0}), typical("mu[old]", {"mu": 2.5}), typical("nu", {})
    (2.0, 2.5, None)
    """
    parts = parts_of(name, values) or parts_of(split_name(name)[0], values)
    return sum(values[part] for part in parts) / len(parts) if parts else None


def with_totals(series: Mapping[str, Any]) -> dict[str, Any]:
    """Put the total of each whole in front of the parts."""
    return totals(series) | dict(series)
