"""Speak of wholes where that is enough, so that the results for a model with many groups stay readable."""

from collections.abc import Collection, Mapping
from typing import Any

from .parts import by_whole, totals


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


def with_totals(series: Mapping[str, Any]) -> dict[str, Any]:
    """Put the total of each whole in front of the parts."""
    return totals(series) | dict(series)
