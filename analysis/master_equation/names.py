"""Name the parts of a model with groups briefly, for results and messages."""

from collections.abc import Collection, Iterable

from opioidsim.core.lowering.parts import by_whole
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.validate import joined

_MOST_LISTED = 8


def as_wholes(chosen: Iterable[str], names: Collection[str]) -> tuple[str, ...]:
    """Where every part of a whole among `names` is chosen, name the whole in their place.

    >>> as_wholes(["A[young]", "A[old]", "R[old]"], ["A[young]", "A[old]", "R[young]", "R[old]"])
    ('A', 'R[old]')
    """
    every_part = by_whole(names)
    short: list[str] = []
    for whole, parts in by_whole(chosen).items():
        short += [whole] if parts == every_part.get(whole) else parts
    return tuple(short)


def names_of(network: ReactionNetwork, species: Iterable[int]) -> tuple[str, ...]:
    """Name the species with these indices, by their compartments where that says the same."""
    return as_wholes([network.species[i] for i in species], network.species)


def listed(names: tuple[str, ...]) -> str:
    """Join names for a sentence. Of the many parts that groups can make, only the first few are spelled out."""
    if len(names) > _MOST_LISTED and any("[" in name for name in names):
        return joined([*names[: _MOST_LISTED // 2], f"{len(names) - _MOST_LISTED // 2:,} more"])
    return joined(names)
