"""Find the time of each row of a parameter's file, in a form that a model file could hold.

A time on the calendar becomes text, such as "2019" or "2019-03-01", and stands for the start of its period. Any other
stays a number. Neither depends on the model's origin: `Calendar.times` converts them when the model is built.
"""

import contextlib
import datetime
import re

from opioidsim.core.errors import DataError, shorten

from .calendar import FIRST_YEAR, LAST_YEAR, Calendar, standard_unit
from .columns import plain_words
from .layout import Table, names_time
from .numbers import number_text
from .periods import DAY, Period, bare, read_period
from .selection import Selection
from .timeline import Timeline, is_rolling, looks_fiscal, read_timeline, why_not_a_time

_YEAR = re.compile(r"(?:1[89]|2[0-2])\d\d")


def time_columns(selection: Selection) -> list[str]:
    """List the columns that may hold the times: the one that `time` names, or those whose headings say so."""
    if "time" in selection.entry:
        return [selection.heading(selection.entry["time"])]
    others = [name for name in selection.table.columns if name not in (selection.column, *selection.group_columns)]
    named = [name for name in others if names_time(name) or standard_unit(name) or _is_model_time(name)]
    if named:
        return named
    return [name for name in others if all(map(read_period, set(selection.table.columns[name])))][:1]


def read_times(selection: Selection, time_unit: str, origin: object) -> list[str] | list[float] | None:
    """Give each row's time, or None if the file has no times. The model's settings are needed only for checks."""
    if selection.one_period:
        return None
    columns = {heading: selection.table.columns[heading] for heading in time_columns(selection)}
    if len(columns) == 1:
        ((heading, cells),) = columns.items()
        if standard_unit(heading) in (None, "year") and heading != "t" and all(_YEAR.fullmatch(bare(c)) for c in cells):
            return [bare(cell) for cell in cells]
    plain = [heading for heading, cells in columns.items() if _holds_plain_numbers(heading, cells)]
    dates = None if len(plain) == len(columns) else _read_dates(selection, columns)
    if dates is not None:
        return dates
    if "time" not in selection.entry:
        plain = [heading for heading in plain if _is_model_time(heading) or standard_unit(heading)]
    if plain:
        heading = min(plain, key=lambda heading: not _is_model_time(heading))
        if len(plain) > 1 and not _is_model_time(heading):
            raise DataError(
                f"{selection.source}: the columns {' and '.join(map(shorten, plain))} do not make a date. Give a year "
                f'in four digits, or name the one column that holds t, as in time = "{heading}".'
            )
        times = selection.numbers(heading)
        _check_short_years(selection, heading, times, origin)
        _check_unit(selection, heading, times, time_unit, origin)
        return times
    if "time" in selection.entry:
        ((heading, cells),) = columns.items()
        cell = next((cell for cell in cells if not number_text(cell) and not read_period(cell)), cells[0])
        problem = "is not a time. Write a number, or a date such as 2019-01-31."
        raise selection.table.error(heading, cell, why_not_a_time(cell) if looks_fiscal(cell) else problem)
    return None


def refuse_unread_times(selection: Selection, first: int, second: int) -> None:
    """Refuse a column that seems to give two rows different times, in a file where no times could be read."""
    named = [] if selection.one_period else time_columns(selection)
    for heading, cells in selection.table.columns.items():
        for cell in (cells[first], cells[second]):
            is_unread = heading in named and not number_text(cell) and not read_period(cell)
            if cells[first] != cells[second] and (is_unread or looks_fiscal(cell)):
                raise selection.table.error(heading, cell, why_not_a_time(cell))


def _is_model_time(heading: str) -> bool:
    return plain_words(heading).partition(" ")[0] in ("t", "time", "times")


def _holds_plain_numbers(heading: str, cells: list[str]) -> bool:
    """Tell a column of numbers from one of dates in digits, such as 201903 or a spreadsheet's 43525."""
    distinct = set(cells)
    if 2 * sum(number_text(cell) is not None for cell in distinct) <= len(distinct) or "date" in heading:
        return False
    if heading == "t":
        return True
    periods = [read_period(cell, weeks="week" in heading) for cell in distinct]
    # Beside 2013.00, which is a year, 2013.10 is a decimal year and not October.
    return not all(periods) or len({period.days > 31 for period in periods if period}) > 1


def _read_dates(selection: Selection, columns: dict[str, list[str]]) -> list[str] | None:
    """Read the start of each row's period, from these columns alone."""
    table = selection.table
    if "time" not in selection.entry and is_rolling(table):
        raise DataError(
            f"{selection.source}: has rolling totals, whose periods overlap. Name the column of dates from which each "
            f'value is to hold, as in time = "{list(columns)[-1]}".'
        )
    only_times = Table(table.sheet, columns, table.lines)
    timeline = read_timeline(only_times, day_first=selection.entry.get("day_first"), headings=list(columns))
    if timeline is None:
        return None
    exact_dates = _column_of_exact_dates(timeline)
    _refuse_hours(only_times)
    if exact_dates is None:
        return [day.isoformat() for day in _first_days(only_times, timeline)]
    if any(":" in cell for cell in columns[exact_dates]):  # with the time of day
        with contextlib.suppress(ValueError):
            moments = [datetime.datetime.fromisoformat(cell).replace(tzinfo=None) for cell in columns[exact_dates]]
            return [moment.isoformat().removesuffix("T00:00:00") for moment in moments]
    return [period.start.isoformat() for period in timeline.columns[exact_dates]]


def _first_days(table: Table, timeline: Timeline) -> list[datetime.date]:
    """Give the first day of each period, or the day within it that a column of numbered days names."""
    for heading, cells in table.columns.items():
        words = plain_words(heading).split()
        numbers_days = "day" in words and "week" not in words and any(cell[:1].isdecimal() for cell in cells)
        if numbers_days and heading not in timeline.columns and any(period.days > 1 for period in timeline.periods):
            return [_day_in(table, heading, *pair) for pair in zip(cells, timeline.periods, strict=True)]
    return [period.start for period in timeline.periods]


def _day_in(table: Table, heading: str, cell: str, period: Period) -> datetime.date:
    """Read a day of the month, or a day of the year if the heading says so."""
    if not (28 <= period.days <= 31 or (period.days in (365, 366) and "year" in heading)):
        raise table.error(heading, cell, "is a day without a month. Add a column of months, or write whole dates.")
    match = re.fullmatch(r"(\d{1,3})(?:st|nd|rd|th)?", bare(cell))
    if match is None or not 1 <= int(match[1]) <= period.days:
        raise table.error(heading, cell, f"is not a day from 1 to {period.days}. Correct it.")
    return period.start + (int(match[1]) - 1) * DAY


def _refuse_hours(table: Table) -> None:
    """Refuse hours in a column of their own, which would be dropped from the dates beside them."""
    for heading, cells in table.columns.items():
        is_clock = all(re.fullmatch(r"\d\d?:\d\d.*", cell) for cell in cells)
        if (plain_words(heading) == "hour" or is_clock) and len(set(cells)) > 1:
            problem = "is a time of day, apart from its date. Write both in one column, as in 2019-01-31 06:00."
            raise table.error(heading, cells[0], problem)


def _column_of_exact_dates(timeline: Timeline) -> str | None:
    """Find a column of single days, unless they end their periods. A value starts on such a day, and not before."""
    for heading, periods in timeline.columns.items():
        distinct = set(periods)
        varies = len(distinct) > 1 or len(timeline.columns) == 1
        if varies and "end" not in heading and all(period.days == 1 for period in distinct):
            return heading
    return None


def _check_short_years(selection: Selection, heading: str, times: list[float], origin: object) -> None:
    """Refuse years such as 15 and 16 in a model with a calendar. Years that count from 0 or 1 are the model's time."""
    if origin is None or standard_unit(heading) != "year" or "time" in selection.entry:
        return
    cells = selection.table.columns[heading]
    are_short = all(time.is_integer() and 0 <= time < 100 for time in times)
    if are_short and len(set(times)) > 1 and (min(times) > 1 or all(len(cell) == 2 for cell in cells)):
        problem = (
            "may be a year without its century, or a time since the origin. Write the years in four digits, or add "
            f'time = "{heading}" to take the numbers as t.'
        )
        raise selection.table.error(heading, cells[0], problem)


def _check_unit(selection: Selection, heading: str, times: list[float], time_unit: str, origin: object) -> None:
    """Refuse numbers that would be taken for the model's time, although their heading says that they are not."""
    units = [unit for unit in map(standard_unit, plain_words(heading).split()) if unit]
    if not units:
        return
    if units[0] == "year" and all(FIRST_YEAR <= time <= LAST_YEAR for time in times):
        if not Calendar.of(origin, time_unit).looks_like_year(times[0]):
            raise DataError(
                f"{selection.source}: column {shorten(heading)} has years with decimals, which need a model with an "
                "origin, and a time_unit of a month or more. Give it those, or write dates."
            )
    elif units[0] != standard_unit(time_unit) and "time" not in selection.entry:
        raise DataError(
            f"{selection.source}: column {shorten(heading)} counts {units[0]}s, and the model's time_unit is "
            f'{shorten(time_unit)}. Write dates, or add time = "{heading}" to take the numbers as t.'
        )
