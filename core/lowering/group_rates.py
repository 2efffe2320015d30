"""Write a rate as it holds for the people of one stratum.

`Names` resolves each formula once, as if there were no groups: the bare name A becomes `count / N`, and anything that
depends on the group becomes a leaf of the kind "grouped". `GroupRates.at` then replaces both.

- With no mixing, a bare A is the sum of its parts over N. So identical groups give the model without them.
- With mixing, it is the share among the person's contacts: the sum over groups j of M[i][j] * A_j / N_j, where N_j is
  the present size of group j.
- `A[young]` is that part over N. In place of a group, the name of its kind, as in `A[age]`, means the person's group.
- A parameter `by` group is its value for the person's group, and `gamma[young]` is its value for that group.

Each sum is built once, and every rate that uses it holds the same object. So a model's memory grows with the number of
its transitions, and not with their square.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.tree import POPULATION, Expr, count, num, product, total

from .groups import Stratum
from .mixing import Matrix, without_common_row
from .parts import EVERY, split_name

if TYPE_CHECKING:
    from opioidsim.core.model.name_resolution import Names

MAX_CONTACT_TERMS = 500_000
_VARY_BY_GROUP = frozenset(["count", "grouped"])
# This is added to a group's size, so that an empty group has the share 0. A test for 0 would be a threshold.
NOBODY = num(1e-100)


class GroupRates:
    """Writes the resolved formulas of one model for any of its strata."""

    def __init__(self, names: Names, compartments: list[str], mixing: Mapping[str, Matrix]) -> None:
        self.names = names
        self.groups = names.groups
        self.index = {key: i for i, key in enumerate(compartments)}
        self.common_rows: dict[str, dict[str, Expr]] = {}
        self.mixing: dict[str, Matrix] = {}
        for kind, matrix in mixing.items():
            self.common_rows[kind], self.mixing[kind] = without_common_row(matrix)
        self.mixed = [kind for kind in self.groups.kinds if kind in mixing]
        self._terms_for_each_compartment = self._count_contact_terms()
        self._mixed_compartments: set[int] = set()
        self._sums: dict[tuple[int, Stratum], Expr] = {}
        self._sizes: dict[Stratum, Expr] = {}
        self._contact_shares: dict[tuple[int, Stratum, int], Expr] = {}
        self._same_for_all: dict[Expr, Expr] = {}

    def at(self, formula: Expr, stratum: Stratum) -> Expr:
        """Write a resolved formula for the people of one stratum."""

        def meaning(node: Expr) -> Expr | None:
            if node.leaves.isdisjoint(_VARY_BY_GROUP):
                return node
            if node.op == "grouped":
                return self._grouped(node.value, stratum)
            if node.op == "div" and node.args[0].op == "count":
                return self._bare(node.args[0].value, stratum)
            return None

        if not stratum:
            return formula
        if self.mixed or "grouped" in formula.leaves:
            return formula.replace(meaning)
        if formula not in self._same_for_all:
            self._same_for_all[formula] = formula.replace(meaning)
        return self._same_for_all[formula]

    def species(self, compartment: int, stratum: Stratum) -> int:
        """Return the index of one stratum's part of a compartment."""
        return compartment * len(self.groups.strata) + self.groups.position[stratum]

    def _bare(self, compartment: int, stratum: Stratum) -> Expr:
        if not self.mixed:
            return Expr("div", self._sum(compartment, ()), POPULATION)
        self._mixed_compartments.add(compartment)
        if len(self._mixed_compartments) * self._terms_for_each_compartment > MAX_CONTACT_TERMS:
            raise ModelError(
                f"with the mixing written out, the rates have more than the limit of {MAX_CONTACT_TERMS:,} contact "
                "terms. Use fewer groups, or set the smallest shares of the mixing to 0."
            )
        return self._among_contacts(compartment, self.groups.narrowed(stratum, self.mixed), 0)

    def _count_contact_terms(self) -> int:
        mixed_strata = self.groups.only(self.mixed).count_covered({})
        return sum(sum(map(len, matrix.values())) * mixed_strata // len(matrix) for matrix in self.mixing.values())

    def _among_contacts(self, compartment: int, groups: Stratum, done: int) -> Expr:
        """Average a compartment's share over a person's contacts, one kind of group after another.

        `groups` has a group of each kind that mixes. The first `done` are a contact's, and the rest are the person's.
        A star in place of the next group asks for only the contacts that all groups of that kind have alike.
        """
        key = (compartment, groups, done)
        if key in self._contact_shares:
            return self._contact_shares[key]
        if done == len(groups):
            share = Expr("div", self._sum(compartment, groups), self._size(groups))
        else:
            kind = self.mixed[done]
            if groups[done] == EVERY:
                share = total(*self._weighted(self.common_rows[kind], compartment, groups, done))
            else:
                terms = self._weighted(self.mixing[kind][groups[done]], compartment, groups, done)
                if self.common_rows[kind]:
                    terms.append(self._among_contacts(compartment, _with_group(groups, done, EVERY), done))
                share = total(*terms)
        self._contact_shares[key] = share
        return share

    def _weighted(self, row: Mapping[str, Expr], compartment: int, groups: Stratum, done: int) -> list[Expr]:
        """Write a term for each group in one row of the mixing."""
        return [
            product(weight, self._among_contacts(compartment, _with_group(groups, done, other), done + 1))
            for other, weight in row.items()
        ]

    def _counts(self, compartment: int, tags: Stratum) -> list[Expr]:
        return [count(self.species(compartment, stratum)) for stratum in self.groups.covered(self.groups.select(tags))]

    def _sum(self, compartment: int, tags: Stratum) -> Expr:
        """The people of a compartment who are in these groups."""
        if (compartment, tags) not in self._sums:
            self._sums[compartment, tags] = total(*self._counts(compartment, tags))
        return self._sums[compartment, tags]

    def _size(self, tags: Stratum) -> Expr:
        """The people of all compartments who are in these groups."""
        if tags not in self._sizes:
            people = [part for compartment in self.index.values() for part in self._counts(compartment, tags)]
            self._sizes[tags] = total(*people, NOBODY)
        return self._sizes[tags]

    def _grouped(self, text: str, stratum: Stratum) -> Expr:
        """Write a name with groups in brackets, or a parameter by group."""
        key, tags = split_name(text)
        persons_group = dict(zip(self.groups.kinds, stratum, strict=True))
        selection = self.groups.select(persons_group.get(tag, tag) for tag in tags)
        if key in self.index:
            return Expr("div", self._sum(self.index[key], self.groups.tags(selection)), POPULATION)
        stratum = self.groups.moved(stratum, selection)
        return self.at(self.names.parameter_in(key, stratum), stratum)


def _with_group(groups: Stratum, place: int, group: str) -> Stratum:
    return (*groups[:place], group, *groups[place + 1 :])
