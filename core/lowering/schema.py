"""Check the shape of the values that hold groups and tables, before any name in them is looked up.

`core/model/schema.py` hands these functions to Pydantic. Each returns its value in one standard form, or raises a
ValueError whose text follows the name of the entry in the error message.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from opioidsim.core.errors import shorten
from opioidsim.core.model.schema_base import as_list, finite_number, moment, number_or_text

from .parts import EVERY, split_tags

MAX_TABLE_ROWS = 100_000
BETWEEN = ("step", "linear")
_SHARE_TOLERANCE = 1e-6  # shares are typed with a limited number of digits, so their total may miss 1 by this much
_MAX_GROUP_NAME = 100


def group_sizes(given: Any) -> dict[str, float]:
    """Check the groups of one kind: a table of their shares or of their sizes in people, or a list of their names."""
    if not isinstance(given, Mapping):
        names = as_list(given)
        if not isinstance(names, list):
            raise ValueError("should be a table of shares, such as { young = 0.3, old = 0.7 }, or a list of names")
        given = {name: 1 / len(names) for name in map(str, names)}
        if len(given) < len(names):
            raise ValueError("should name each group once")
    sizes = {_group_name(name): _entry_of(name, size, _size) for name, size in given.items()}
    if len(sizes) < len(given):
        raise ValueError("names a group twice; give each once")
    if not sizes:
        raise ValueError("is empty; add at least one group")
    whole = math.fsum(sizes.values())
    if abs(whole - 1) > _SHARE_TOLERANCE and not are_people(sizes):
        raise ValueError(
            f"has shares that add up to {whole:.7g}; make them add up to 1, or give each group's size in whole people"
        )
    return sizes


def are_people(sizes: Mapping[str, float]) -> bool:
    """Say whether the groups of one kind are given as numbers of people, and not as shares."""
    return sum(sizes.values()) > 1 and all(size % 1 == 0 for size in sizes.values())


def _group_name(given: Any) -> str:
    name = str(given).strip()
    if not name or not name.isprintable() or len(name) > _MAX_GROUP_NAME or any(mark in name for mark in "[],*"):
        raise ValueError(f"has a group called {shorten(name)}; give it a short name without any of [ ] , *")
    return name


def _size(size: Any) -> float:
    if finite_number(size) < 0:
        raise ValueError("should be 0 or more")
    return float(size)


def _entry_of(key: Any, value: Any, check: Callable[[Any], Any]) -> Any:
    """Check one value of a table, and name its key if it is refused."""
    try:
        return check(value)
    except ValueError as error:
        shown = "" if isinstance(value, Mapping) else f", not {shorten(value)}"
        raise ValueError(f"for {key}, it {error}{shown}") from None


def mixing_rows(given: Any) -> Any:
    """Check a mixing matrix: a list or a table of rows, each of which is a list or a table of shares."""
    if hasattr(given, "to_dict") and hasattr(given, "columns"):  # a pandas table, with the groups along its edges
        given = given.to_dict("index")
    return _each(given, lambda row: _each(row, number_or_text))


def _each(entries: Any, check: Callable[[Any], Any]) -> Any:
    if isinstance(entries, Mapping):
        return {str(key).strip(): check(entry) for key, entry in entries.items()}
    if not isinstance(as_list(entries), list):
        raise ValueError("should be a list of rows, such as [[0.8, 0.2], [0.1, 0.9]]")
    return [check(entry) for entry in entries]


def one_or_by_group(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make a check for a value that serves every group, or for a table that has such a value for each group.

    Tables may be nested, so { young = { north = 1 } } comes out as { "young,north" = 1 }.
    """

    def check_all(given: Any) -> Any:
        if given is None:
            return None
        if not isinstance(given, Mapping):
            return check(given)
        if not given:
            raise ValueError("is an empty table; give a value, or one for each group")
        return {key: _entry_of(key, value, check) for key, value in _flattened(given, ())}

    return check_all


def _flattened(table: Mapping[Any, Any], outer: tuple[str, ...]) -> list[tuple[str, Any]]:
    entries = []
    for key, value in table.items():
        tags = (*outer, *split_tags(str(key)))
        if isinstance(value, Mapping) and value and not is_time_table(value):
            entries += _flattened(value, tags)
        else:
            entries.append((",".join(tags) or EVERY, value))
    return entries


def is_time_table(value: Mapping[Any, Any]) -> bool:
    """Tell a table of times and values from a table by group."""
    return any(isinstance(as_list(value.get(key)), list) for key in ("times", "values"))


def value_or_time_table(value: Any) -> Any:
    """Check a parameter's value for one group: a number, a formula, or a table of times and values."""
    if not isinstance(value, Mapping):
        return number_or_text(value)
    unknown = [key for key in value if key not in ("times", "values", "between")]
    if unknown:
        raise ValueError(f"has the unknown key {shorten(unknown[0])}; a table has times, values and between")
    table: dict[str, Any] = {}
    for key, check in (("times", moment), ("values", finite_number)):
        rows = as_list(value.get(key))
        if not isinstance(rows, list):
            raise ValueError(f"needs a list of {key}")
        table[key] = [_entry_of(f"row {row} of {key}", item, check) for row, item in enumerate(rows, start=1)]
    table["values"] = [float(number) for number in table["values"]]
    check_lengths(table["times"], table["values"])
    if value.get("between", "step") not in BETWEEN:
        raise ValueError('needs between = "step" or between = "linear"')
    return {**value, **table}


def check_lengths(times: Any, values: Any) -> None:
    """Refuse a table whose columns do not match."""
    if len(times) != len(values):
        raise ValueError(f"has {len(times):,} times and {len(values):,} values; give one value for each time")
    if not 0 < len(times) <= MAX_TABLE_ROWS:
        raise ValueError(f"has {len(times):,} rows; give from 1 to the limit of {MAX_TABLE_ROWS:,}")
