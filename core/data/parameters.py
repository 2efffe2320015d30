"""Read a parameter from a file: a number or a table over time, for everyone or for each group."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from opioidsim.core.errors import DataError, shorten, suggest

from .columns import group_key
from .labels import refuse_blank_labels, warn_of_stray_labels
from .row_times import read_times, refuse_unread_times, time_columns
from .selection import Selection


def read_parameter(
    selection: Selection, groups: Sequence[Sequence[str]], time_unit: str, origin: object
) -> dict[str, Any]:
    """Give the keys that take the place of a parameter's file: `value`, or `times` and `values`.

    `groups` has the names of the groups of each kind in the parameter's `by`.
    """
    if groups:
        _keep_rows_of_groups(selection, groups)
    times = read_times(selection, time_unit, origin)
    values = selection.numbers(selection.column)
    _check_percentages(selection)
    if times is not None:
        time_headings = time_columns(selection)
        for heading in selection.names:
            if heading not in time_headings:
                warn_of_stray_labels(selection.all_rows, selection.names, time_headings, heading)
    if not groups:
        series = _series(selection, list(range(len(values))), times, values)
        return series if isinstance(series, dict) else {"value": series}
    rows_of = _rows_by_group(selection, groups)
    return {"value": {name: _series(selection, rows, times, values) for name, rows in rows_of.items()}}


def _keep_rows_of_groups(selection: Selection, groups: Sequence[Sequence[str]]) -> None:
    """Drop the rows of groups that the model does not have, and spell the other labels as the model does."""
    table = selection.table
    for heading, names in zip(selection.group_columns, groups, strict=True):
        by_key = {group_key(name): name for name in names}
        exact = set(names)
        labels = dict.fromkeys(table.columns[heading])
        name_of = {label: label if label in exact else by_key.get(group_key(label), "") for label in labels}
        found = set(name_of.values())
        for name in names:
            if name not in found:
                spare = [label for label in labels if label and not name_of[label]]
                hint = suggest(name, spare) if spare else "Add one."
                raise DataError(f"{selection.source}: has no row for the group {shorten(name)}. {hint}")
        selection.names[heading] = {label: name for label, name in name_of.items() if name}
        table.keep([row for row, label in enumerate(table.columns[heading]) if name_of[label] or not label])
        table.columns = table.columns | {heading: [name_of[label] for label in table.columns[heading]]}
    for heading in selection.group_columns:
        refuse_blank_labels(table, heading)


def _rows_by_group(selection: Selection, groups: Sequence[Sequence[str]]) -> dict[str, list[int]]:
    """List the rows of each group, under a key such as "young,north"."""
    rows_of: dict[tuple[str, ...], list[int]] = {}
    labels = [selection.table.columns[heading] for heading in selection.group_columns]
    for row, group in enumerate(zip(*labels, strict=True)):
        rows_of.setdefault(group, []).append(row)
    if len(rows_of) < math.prod(map(len, groups)):
        missing = next(group for group in itertools.product(*groups) if group not in rows_of)
        raise DataError(f"{selection.source}: has no row for the group {shorten(','.join(missing))}. Add one.")
    return {",".join(group): rows_of[group] for group in itertools.product(*groups)}


def _series(selection: Selection, rows: list[int], times: Sequence[Any] | None, values: list[float]) -> Any:
    """Make a table from some rows. One row is a plain number, since a table is held beyond its ends."""
    if len(rows) == 1:
        return values[rows[0]]
    if times is None:
        refuse_unread_times(selection, rows[0], rows[1])
        error = selection.repeated(rows[0], rows[1], "the value")
        raise DataError(f'{error} If the rows are times, name their column with time = "...".')
    rows = _in_order_of_time(selection, rows, times)
    return {"times": [times[row] for row in rows], "values": [values[row] for row in rows]}


def _in_order_of_time(selection: Selection, rows: list[int], times: Sequence[Any]) -> list[int]:
    """Refuse a time that is repeated or out of order. Rows that run backwards throughout are turned round."""
    first_at: dict[Any, int] = {}
    for row in rows:
        first = first_at.setdefault(times[row], row)
        if first != row:
            raise selection.repeated(first, row, f"the time {times[row]}", passed_over=time_columns(selection))
    steps = list(itertools.pairwise(rows))
    backwards = [(earlier, later) for earlier, later in steps if times[later] < times[earlier]]
    if len(backwards) == len(steps):
        return rows[::-1]
    if backwards:
        earlier, later = backwards[0]
        raise DataError(
            f"{selection.source}: {selection.place(later)}: the time {times[later]} comes after {times[earlier]}. "
            "Correct it, or sort the rows by time."
        )
    return rows


def _check_percentages(selection: Selection) -> None:
    """Refuse a scale that would divide by 100 a second time."""
    entry: Mapping[str, Any] = selection.entry
    if entry.get("scale") == 0.01:
        for cell in selection.table.columns[selection.column]:
            if "%" in cell:
                problem = "is already read as so many hundredths. Remove scale = 0.01."
                raise selection.table.error(selection.column, cell, problem)
