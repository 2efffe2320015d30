"""The groups of a model, and the strata that they make.

A *kind* of group, such as age, divides the people into *groups*, such as young and old. Several kinds cross. A
*stratum* is one group of every kind, such as ("young", "north"), and its share of the people at the start is the
product of those groups' shares. A model with no groups has one stratum, the empty tuple.

A *selection* picks a group of some kinds, such as {"age": "young"}. It covers every stratum that agrees with it.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from opioidsim.core.errors import ModelError, shorten, suggest

from .parts import EVERY, split_tags

Stratum = tuple[str, ...]
Selection = Mapping[str, str]

_ROUNDING_ERROR = 1e-14  # what is left when a size in people is turned into a share, and back


class Groups:
    """The `[groups]` table. `shares` has each group's share of the people, by kind, however the table gave it."""

    def __init__(self, declared: Mapping[str, Mapping[str, float]]) -> None:
        self.shares: dict[str, dict[str, float]] = {}
        for kind, sizes in declared.items():
            whole = math.fsum(sizes.values())
            self.shares[kind] = {group: size / whole for group, size in sizes.items()}
        self.kinds = tuple(declared)
        self.kind_of = {group: kind for kind, sizes in declared.items() for group in sizes}

    @functools.cached_property
    def strata(self) -> list[Stratum]:
        """Every stratum. The last kind changes fastest."""
        return self.covered({})

    @functools.cached_property
    def position(self) -> dict[Stratum, int]:
        """The place of each stratum in `strata`."""
        return {stratum: place for place, stratum in enumerate(self.strata)}

    def select(self, tags: Iterable[str]) -> dict[str, str]:
        """Turn the names of some groups into a selection, or raise ModelError."""
        selection: dict[str, str] = {}
        for tag in tags:
            if not self.kinds:
                raise ModelError(f"names the group {shorten(tag)}, but the model has no groups. Add a [groups] table.")
            if tag not in self.kind_of:
                raise ModelError(f"unknown group {shorten(tag)}. {suggest(tag, self.kind_of)}")
            kind = self.kind_of[tag]
            if selection.setdefault(kind, tag) != tag:
                raise ModelError(
                    f"names both {selection[kind]} and {tag}, and nobody is in two groups by {kind}. Keep one."
                )
        return selection

    def check_kind(self, kind: str) -> None:
        """Refuse a kind of group that the model does not have."""
        if not self.kinds:
            raise ModelError(f"the model has no groups by {shorten(kind)}. Declare them in a [groups] table.")
        if kind not in self.kinds:
            raise ModelError(f"unknown kind of group {shorten(kind)}. {suggest(kind, self.kinds)}")

    def tags(self, selection: Selection) -> tuple[str, ...]:
        """List the groups of a selection, in the order of their kinds."""
        return tuple(selection[kind] for kind in self.kinds if kind in selection)

    def covered(self, selection: Selection) -> list[Stratum]:
        """List the strata that a selection covers."""
        choices = [[selection[kind]] if kind in selection else list(self.shares[kind]) for kind in self.kinds]
        return list(itertools.product(*choices))

    def count_covered(self, selection: Selection) -> int:
        """Count the strata that a selection covers, without listing them."""
        return math.prod(len(self.shares[kind]) for kind in self.kinds if kind not in selection)

    def share_within(self, stratum: Stratum, selection: Selection) -> float:
        """Work out a stratum's share, at the start, of the people whom a selection covers."""
        pairs = zip(self.kinds, stratum, strict=True)
        return math.prod(self.shares[kind][group] for kind, group in pairs if kind not in selection)

    def sizes(self, population: int) -> list[float]:
        """Work out the people in each stratum at the start. They need not be whole."""
        if not self.kinds:
            return [population]
        sizes = [population * self.share_within(stratum, {}) for stratum in self.strata]
        return [float(round(size)) if abs(size - round(size)) < _ROUNDING_ERROR * size else size for size in sizes]

    def moved(self, stratum: Stratum, selection: Selection) -> Stratum:
        """Find the stratum of a person who joins the selected groups, and stays in their groups of other kinds."""
        if not selection:
            return stratum
        return tuple(selection.get(kind, group) for kind, group in zip(self.kinds, stratum, strict=True))

    def only(self, kinds: Iterable[str]) -> "Groups":
        """Keep only some kinds, in their present order."""
        kept = set(kinds)
        return Groups({kind: shares for kind, shares in self.shares.items() if kind in kept})

    def narrowed(self, stratum: Stratum, kinds: Sequence[str]) -> Stratum:
        """Keep a stratum's groups of only these kinds."""
        return tuple(group for kind, group in zip(self.kinds, stratum, strict=True) if kind in kinds)

    def keys_by_stratum(self, keys: Iterable[str]) -> dict[Stratum, str]:
        """Find which key of a table by group, such as "young", "young,north" or "*", applies to each stratum.

        Where several keys cover a stratum, it is the one that names all the groups of the others. A stratum that no key
        covers is left out.
        """
        selections = {key: self.select(split_tags(key)) for key in keys}
        chosen: dict[Stratum, str] = {}
        for key in sorted(selections, key=lambda key: -len(selections[key])):  # the narrowest come first
            for stratum in self.covered(selections[key]):
                narrower = chosen.setdefault(stratum, key)
                if narrower != key and not selections[key].items() < selections[narrower].items():
                    raise ModelError(_overlap(narrower, key, self.tags(selections[key] | selections[narrower])))
        return chosen

    def without_entries(self, table: Mapping[str, Any], selection: Selection) -> dict[str, Any]:
        """Copy a table by group, without the keys that lie wholly within a selection."""
        return {
            key: value for key, value in table.items() if not selection.items() <= self.select(split_tags(key)).items()
        }

    def with_entry(self, table: Mapping[str, Any], selection: Selection, value: Any) -> dict[str, Any]:
        """Copy a table by group, so that it gives this value to all of a selection, and is the same elsewhere."""
        changed = self.without_entries(table, selection)
        for key in list(changed):
            other = self.select(split_tags(key))
            if all(other.get(kind, group) == group for kind, group in selection.items()):  # the two overlap
                changed[self.key({**other, **selection})] = value
        changed[self.key(selection)] = value
        return changed

    def key(self, selection: Selection) -> str:
        """Write a selection as a key of a table by group."""
        return ",".join(self.tags(selection)) or EVERY


def _overlap(first: str, second: str, both: Stratum) -> str:
    if set(split_tags(first)) == set(split_tags(second)):
        return f"{first!r} and {second!r} are the same people. Keep one."
    key = ",".join(both)
    return f'some people are in both {first!r} and {second!r}. Say what holds for them, with a key "{key}".'
