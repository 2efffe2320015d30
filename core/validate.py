"""Check the numbers, names and times that a caller passes, and say what is wrong with a bad one.

Each check returns the value in a standard form, or raises a `SettingsError`. Its `label` is the name by which the user
knows the argument, and appears in the message.
"""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .errors import SettingsError, UnknownNameError, shorten, suggest
from .typing import Floats

MAX_POINTS = 1_000_000  # output times


def whole_number(label: str, value: Any, most: float = math.inf) -> int:
    """Check a setting that counts something. `1e6` is a whole number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or value % 1 != 0 or value < 1:
        raise SettingsError(f"{label} must be a whole number, 1 or more, not {shorten(value)}.")
    whole = int(value)
    if whole > most:
        raise SettingsError(f"{label} is past the limit of {most:,}. Use a smaller one.")
    return whole


def history_setting(value: Any) -> bool | int:
    """Check whose histories to keep: everyone's (True), nobody's (False), or those of a sample of this many people.

    A sample of 0 is returned as False. In Python `True == 1`, so tell a sample of one person from everyone with `is`.
    """
    if isinstance(value, bool | np.bool_):
        return bool(value)
    is_number = isinstance(value, numbers.Real)
    if not is_number or not 0 <= value < math.inf or value % 1 != 0:
        raise SettingsError(
            f"history must be True, False or a whole number of people, not {shorten(value)}. "
            "For the histories of a random sample, give its size, as in history=10_000."
        )
    if value == 0:
        return False
    return int(value)


def positive_number(label: str, value: Any) -> float:
    """Check a setting that measures something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise SettingsError(f"{label} must be a finite number above 0, not {shorten(value)}.")
    return float(value)


def fraction(label: str, value: Any) -> float:
    """Check a setting that lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise SettingsError(f"{label} must be a fraction above 0 and below 1, not {shorten(value)}.")
    return float(value)


def names_in(label: str, value: object) -> list[str]:
    """Check a setting that is one name or several."""
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, Collection) and all(isinstance(key, str) for key in names)):
        raise SettingsError(f"{label} must be a name or a list of names, not {shorten(value)}.")
    return list(names)


def joined(names: Sequence[str]) -> str:
    """Join names for a message, as in "A", "A and R" or "A, H and R"."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def choice(label: str, value: Any, known: tuple[str, ...]) -> str:
    """Check a setting that is one of the `known` names, in any case of letters."""
    if not isinstance(value, str) or value.strip().lower() not in known:
        raise SettingsError(f"unknown {label} {shorten(value)}. {suggest(value, known)}")
    return value.strip().lower()


def output_times(label: str, times: Any) -> Floats:
    """Check one time or an increasing list of them, and return an array."""
    try:
        grid = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        raise SettingsError(f"{label} must be a list of numbers, not {shorten(times)}.") from None
    if grid.ndim != 1 or not 0 < grid.size <= MAX_POINTS:
        raise SettingsError(f"{label} must be a flat list of 1 to {MAX_POINTS:,} numbers.")
    if not np.isfinite(grid).all() or grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise SettingsError(f"{label} must be finite, 0 or more, and increasing, not {shorten(times)}.")
    return grid


def pick(table: Mapping[str, Any], key: str, kind: str) -> Any:
    """Return `table[key]`. An unknown key raises an `UnknownNameError` that offers the nearest of this `kind`."""
    if key not in table:
        raise UnknownNameError(f"unknown {kind} {shorten(key)}. {suggest(key, table)}")
    return table[key]
