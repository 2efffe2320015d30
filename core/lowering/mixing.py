"""The `[mixing]` table: where the people of each group have their contacts.

For one kind of group, M[i][j] is the share of the contacts of a person in group i that are with group j. So each row
adds up to 1. A share may be a formula in constants, such as "1 - travel", which lets a sweep vary the mixing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import ZERO, Expr, num

if TYPE_CHECKING:
    from opioidsim.core.model.name_resolution import Names

    from .origins import Origins

# For each group, the groups that it has contacts with, and the share of each.
Matrix = dict[str, dict[str, Expr]]

_ROW_TOLERANCE = 1e-6  # shares are typed with a limited number of digits, so a row may miss 1 by this much
_MANY_GROUPS = 20
_number = functools.lru_cache(maxsize=1_024)(num)  # a large matrix has the same few shares many times over
_NUDGE = 0.0123  # how far a parameter is moved, to see whether a row's total depends on it


def read_mixing(declared: Mapping[str, Any], names: Names, origins: Origins) -> dict[str, Matrix]:
    """Check the matrix of each kind of group, and leave out its zeros."""
    matrices = {}
    for kind, rows in declared.items():
        with origins.errors_at("mixing", kind):
            names.groups.check_kind(kind)
            groups = names.groups.shares[kind]
            rows_by_key = _by_key(rows, groups, "row")
            missing = set(groups) - {group for group, _ in rows_by_key.values()}
            if missing:
                raise ModelError(f"has no row for {next(group for group in groups if group in missing)}. Add one.")
        matrix: Matrix = {}
        for key, (group, row) in rows_by_key.items():
            with origins.errors_at("mixing", kind, key):
                matrix[group] = _read_row(group, row, groups, names)
        matrices[kind] = matrix
    return matrices


def without_common_row(matrix: Matrix) -> tuple[dict[str, Expr], Matrix]:
    """Split a large matrix into the contacts that every group has alike, and what is left of each row.

    A common way to link many towns is to give each some contacts everywhere, and the rest at home. That matrix has no
    zeros, but each row is the same row plus one share. The common row is added up once for all towns, so the work is
    in proportion to the towns, and not to their square. A matrix that would not gain from this is left whole.
    """
    rows = list(matrix.values())
    if len(rows) < _MANY_GROUPS:
        return {}, matrix
    common = {}
    for other in rows[0]:
        column = [row.get(other, ZERO) for row in rows]
        if all(entry.op == "num" for entry in column):
            share = min(column, key=lambda entry: entry.value)
            if share != ZERO and column.count(share) > len(rows) / 2:
                common[other] = share
    left = {}
    for group, row in matrix.items():
        left[group] = {
            other: num(share.value - common[other].value) if other in common else share
            for other, share in row.items()
            if share != common.get(other)
        }
    return common, left


def _by_key(entries: Any, groups: Collection[str], what: str) -> dict[str, tuple[str, Any]]:
    """Pair each entry of a list, or of a table by group, with its group. The keys are those of the model file."""
    if isinstance(entries, Mapping):
        for group in entries:
            if group not in groups:
                raise ModelError(f"unknown group {shorten(group)}. {suggest(group, groups)}")
        return {group: (group, entry) for group, entry in entries.items()}
    if len(entries) != len(groups):
        raise ModelError(f"needs a {what} for each of its {len(groups):,} groups, but has {len(entries):,}.")
    return {str(place): pair for place, pair in enumerate(zip(groups, entries, strict=True))}


def _read_row(group: str, row: Any, groups: Collection[str], names: Names) -> dict[str, Expr]:
    shares = {}
    for other, share in _by_key(row, groups, "share").values():
        formula = names.constant_formula(share) if isinstance(share, str) else _number(share)
        if formula != ZERO:
            shares[other] = formula
    numbers = _in_numbers(shares, names.constants)
    for other, number in numbers.items():
        if not 0 <= number < math.inf:
            raise ModelError(f"gives {group} the share {number:g} of contacts with {other}. Make it 0 or more.")
    row_total = math.fsum(numbers.values())
    if abs(row_total - 1) > _ROW_TOLERANCE:
        raise ModelError(
            f"the row of {group} adds up to {row_total:.7g}, not 1. A row says where one group's contacts are, so "
            "divide each of its shares by that total."
        )
    # A sweep or a fit changes parameters with no further check, so the total must not depend on any of them.
    for key in dict.fromkeys(key for share in shares.values() for key in share.values("name")):
        nudged = {**names.constants, key: names.constants[key] + _NUDGE}
        if abs(sum(_in_numbers(shares, nudged).values()) - 1) > _ROW_TOLERANCE:
            raise ModelError(
                f"the row of {group} would not add up to 1 with another value of {key}. "
                f'Write one share as what the others leave, as in "1 - {key}".'
            )
    return shares


def _in_numbers(shares: Mapping[str, Expr], values: Mapping[str, float]) -> dict[str, float]:
    return {
        other: share.value if share.op == "num" else float(evaluate(share, name=values))
        for other, share in shares.items()
    }
