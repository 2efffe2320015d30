"""Turn the indices in a log into the columns of the history tables, and turn those columns back.

A log numbers the species and the reactions of the network, such as "A[young]" and "treat[young]". A table has the
declared names, "A" and "treat", and a column for each kind of group, which here is `age` with the value "young".
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opioidsim.core.typing import Floats, Ints

from .stays import NONE, index_type

if TYPE_CHECKING:
    from opioidsim.core.model.compartmental import Model

ONGOING = "ongoing"  # the outcome of something that had not ended when the run did
_FIXED_COLUMNS = (
    *("replicate", "person", "time", "transition", "from", "to", "replaced_by"),
    *("compartment", "start", "end", "outcome", "began_before", "number", "drug"),
    *("entered", "left", "first_compartment", "last_compartment", "prescriptions"),
)


def group_columns(model: Model) -> dict[str, str]:
    """Name the column of each kind of group. One whose name is taken, such as `drug`, gets `group_` in front of it."""
    columns: dict[str, str] = {}
    for kind in model.groups:
        name = kind
        while name in _FIXED_COLUMNS or name in columns.values():
            name = f"group_{name}"
        columns[kind] = name
    return columns


def add_traits(columns: dict[str, Any], traits: dict[str, Floats]) -> None:
    """Add a column for each trait. One whose name is taken, such as `start`, gets `trait_` in front of it."""
    for name, values in traits.items():
        while name in columns:
            name = f"trait_{name}"
        columns[name] = values


class Labels:
    """The names of one model's species and reactions.

    `strata` is the number of species in each compartment. `places` has for each reaction the species whose groups its
    events are listed under: its source, or for an arrival its target.
    """

    def __init__(self, model: Model) -> None:
        moves = model.expansion.moves
        self.strata = len(model.expansion.strata)
        self.places = np.array([move.target if move.source is None else move.source for move in moves], np.int16)
        self._has_parts = model.has_parts
        self._compartments = list(model.compartments)
        self._transitions = list(model.declaration.ways_to_move)
        number = {name: i for i, name in enumerate(self._transitions)}
        self._wholes: np.ndarray = np.array([number[move.declared] for move in moves], index_type(len(number)))
        self._groups = dict(zip(group_columns(model).values(), map(list, model.groups.values()), strict=True))

    def compartments(self, species: np.ndarray) -> pd.Categorical:
        """The declared compartments of some species. `NONE` gives a missing value."""
        return pd.Categorical.from_codes(species // self.strata, self._compartments)

    def transitions(self, reactions: np.ndarray) -> pd.Categorical:
        """The declared transitions or interventions of some reactions."""
        return pd.Categorical.from_codes(self._wholes[reactions], self._transitions)

    def outcomes(self, reactions: np.ndarray) -> pd.Categorical:
        """Do as `transitions`, with "ongoing" for `NONE`, which as an index is the last."""
        names = list(dict.fromkeys([*self._transitions, ONGOING]))
        wholes = np.append(self._wholes, names.index(ONGOING)).astype(self._wholes.dtype)
        return pd.Categorical.from_codes(wholes[reactions], names)

    def groups(self, species: np.ndarray) -> dict[str, pd.Categorical]:
        """A column for each kind of group, with the groups of some species."""
        columns = {}
        stride = self.strata
        for column, groups in self._groups.items():
            stride //= len(groups)  # the last kind changes fastest
            columns[column] = pd.Categorical.from_codes(species // stride % len(groups), groups)
        return columns

    def species_in(self, table: pd.DataFrame, column: str) -> Ints:
        """Read the species from a column of compartments and the table's groups. A missing one is negative."""
        species = _codes(table[column], self._compartments)
        for group_column, groups in self._groups.items():
            species = species * len(groups) + _codes(table[group_column], groups)
        return species

    def reactions_in(self, events: pd.DataFrame) -> Ints:
        """Read the reactions from a table of events. A transition has at most one for each place."""
        wholes = _codes(events["transition"], self._transitions)
        if not self._has_parts:
            return wholes
        sources = self.species_in(events, "from")
        places = np.where(sources > NONE, sources, self.species_in(events, "to"))
        species = len(self._compartments) * self.strata
        keys = self._wholes.astype(np.int64) * species + self.places
        order = np.argsort(keys)
        return order[np.searchsorted(keys, wholes * species + places, sorter=order)]


def _codes(column: pd.Series, names: Iterable[str]) -> Ints:
    """Replace each name in a column by its index in `names`."""
    return np.asarray(column.astype("category").cat.set_categories(list(names)).cat.codes, np.int64)
