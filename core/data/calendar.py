"""Relate a model's time t to the calendar, given the model's `origin`, which is the date of t = 0.

Months differ in length, so time is counted in one of two ways:

- A model in years, quarters or months counts *months*. The first day of every month is then a whole number of months
  from the first day of any other, and 1 July is half way through its year.
- A model in weeks, days or hours counts *days*, so that every date is a whole number of days from any other.

A *decimal year* such as 2017.5 is a year and the part of it that has gone by.

>>> calendar = Calendar.of("2013-07", "month")
>>> calendar.time("2014-03"), calendar.time(2018), calendar.time(6)
(8.0, 54.0, 6.0)
>>> float(calendar.years(54))
2018.0
"""

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from opioidsim.core.errors import ModelError, shorten, warn

_MONTHS_IN = {"year": 12.0, "quarter": 3.0, "month": 1.0}
_HOURS_IN = {"week": 168.0, "day": 24.0, "hour": 1.0}
_SPELLINGS = {
    "year": ("y", "yr", "annual", "yearly"),
    "quarter": ("q", "qtr", "quarterly"),
    "month": ("mo", "mon", "mth", "monthly"),
    "week": ("w", "wk", "weekly"),
    "day": ("d", "daily"),
    "hour": ("h", "hr", "hourly"),
}
_DAYS_IN_YEAR = 365.25  # on average, from 1901 to 2099
FIRST_YEAR, LAST_YEAR = 1900, 2200  # a bare number between these may be a calendar year
_ORIGIN_YEARS = (1000, 3000)
_YEAR_OR_MONTH = re.compile(r"(\d{4})(?:-(\d\d?)|-?[Qq]([1-4]))?")
_WAYS_TO_WRITE = 'as in "2026", "2026-03" or "2026-03-01"'


@dataclass(frozen=True)
class Calendar:
    """The place of a model's time on the calendar. Make one with `Calendar.of`.

    Attributes
    ----------
    known : bool
        Whether the model has an origin. Without one, only numbers are times, and the other attributes mean nothing.
    unit : str
        The unit of time: "year", "quarter", "month", "week", "day" or "hour".
    start_year : float
        The decimal year at t = 0.
    zero : float
        The months or the hours from the start of the calendar to t = 0, whichever this unit counts.
    """

    known: bool = False
    unit: str = "year"
    start_year: float = 0.0
    zero: float = 0.0

    @classmethod
    def of(cls, origin: Any, time_unit: str) -> "Calendar":
        """Make the calendar of a model. `origin` is None, a decimal year, a date, or text such as "2013-07"."""
        if origin is None:
            return cls()
        moment = _read_moment(origin)
        year = moment.year if moment else origin
        if not _is_number(year) or not _ORIGIN_YEARS[0] <= year <= _ORIGIN_YEARS[1]:
            raise ModelError(
                f'origin must be a year or a date, as in 2013, "2013-07" or 2013-07-01, not {shorten(origin)}.'
            )
        unit = standard_unit(time_unit)
        if unit is None:
            raise ModelError(
                f"an origin needs a time_unit of known length, not {shorten(time_unit)}. "
                f"Use one of {', '.join(_SPELLINGS)}, or remove the origin."
            )
        if unit in _MONTHS_IN:
            months = _months_at(moment) if moment else 12 * float(origin)
            return cls(True, unit, months / 12 if moment else float(origin), months)
        hours = _hours_at(moment) if moment else _hours_at_year(origin)
        return cls(True, unit, float(_year_at_hours(hours)), hours)

    @property
    def counts_months(self) -> bool:
        """Whether the unit is a month or longer, which makes every year the same number of units."""
        return self.unit in _MONTHS_IN

    @property
    def years_per_unit(self) -> float:
        """The length of the unit of time in years.

        Where the calendar `counts_months`, the decimal year is exactly `start_year + t * years_per_unit`. Otherwise
        leap years put that line up to 18 hours out, and only `years` and `time_of_year` are exact.
        """
        if self.counts_months:
            return _MONTHS_IN[self.unit] / 12
        return _HOURS_IN[self.unit] / (24 * _DAYS_IN_YEAR)

    def years(self, times: Any) -> Any:
        """Give the decimal year at a time, or an array of them for an array of times."""
        self._need_origin("a calendar year")
        times = np.asarray(times, dtype=float)
        if self.counts_months:
            return self.start_year + times * self.years_per_unit
        return _year_at_hours(self.zero + times * _HOURS_IN[self.unit])

    def time_of_year(self, year: float) -> float:
        """Give the time t at a decimal year. `year < 2018` holds exactly while `t < time_of_year(2018)`."""
        self._need_origin(f"the year {year:g}")
        if self.counts_months:
            return (12 * float(year) - self.zero) / _MONTHS_IN[self.unit]
        return (_hours_at_year(year) - self.zero) / _HOURS_IN[self.unit]

    def looks_like_year(self, number: float) -> bool:
        """Say whether a bare number stands for a calendar year, and not for t.

        It does from 1900 to 2200, or near an origin outside that range. It never does in weeks, days or hours, where
        2026 is an ordinary time.
        """
        if not (self.known and self.counts_months):
            return False
        return min(FIRST_YEAR, self.start_year - 50) <= number <= max(LAST_YEAR, self.start_year + 100)

    def time(self, when: Any) -> float:
        """Turn what a user writes for a time into t: a number, a date, or text such as "2026-03"."""
        return self.times([when])[0]

    def times(self, whens: Iterable[Any]) -> list[float]:
        """Turn a list of times into t. Its bare numbers are calendar years only if all of them look like years."""
        whens = list(whens)
        bare = [when for when in whens if _is_number(when)]
        like_years = [number for number in bare if self.looks_like_year(number)]
        are_years = len(like_years) == len(bare)
        if like_years and not are_years and all(number < 1000 or self.looks_like_year(number) for number in bare):
            warn(
                f"{like_years[0]:g} is read as t = {like_years[0]:g}, since the other times in its list are not years. "
                f'If it is a year, write it in quotes, as in "{int(like_years[0])}".'
            )
        times = []
        for when in whens:
            if not _is_number(when):
                times.append(self._time_of_date(when))
            elif are_years:
                times.append(self.time_of_year(when))
            else:
                times.append(float(when))
        return times

    def _time_of_date(self, when: Any) -> float:
        moment = _read_moment(when)
        if moment is None:
            raise ModelError(f"a time must be a finite number or a date, {_WAYS_TO_WRITE}, not {shorten(when)}.")
        self._need_origin(f"the date {when}")
        if self.counts_months:
            return (_months_at(moment) - self.zero) / _MONTHS_IN[self.unit]
        return (_hours_at(moment) - self.zero) / _HOURS_IN[self.unit]

    def _need_origin(self, what: str) -> None:
        if not self.known:
            raise ModelError(f"{what} needs a calendar. Add the date of t = 0 to the model, as in origin = 2013.")


def standard_unit(time_unit: str) -> str | None:
    """Give the standard name of a unit of time, such as "year" for "Yrs", or None if its length is not known."""
    word = time_unit.strip().lower().removesuffix(".").removesuffix("s")
    for unit, spellings in _SPELLINGS.items():
        if word == unit or word in spellings:
            return unit
    return None


def _is_number(value: Any) -> bool:
    """Say whether a value is a finite number. It is compared, since a huge integer cannot be converted to a float."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return False
    return bool(-1e30 < value < 1e30)


def _read_moment(when: Any) -> datetime.datetime | None:
    """Read a date or ISO text as its first moment, by the clock on the wall. Return None for anything else."""
    if isinstance(when, datetime.date | np.datetime64):
        when = str(when)
    if not isinstance(when, str):
        return None
    try:
        if match := _YEAR_OR_MONTH.fullmatch(when.strip()):
            year, month, quarter = match.groups()
            return datetime.datetime(int(year), 3 * int(quarter) - 2 if quarter else int(month or 1), 1)
        return datetime.datetime.fromisoformat(when.strip()).replace(tzinfo=None)
    except ValueError:
        return None


def _hours_at(moment: datetime.datetime) -> float:
    """Count the hours since the start of year 1."""
    return (moment - datetime.datetime.min) / datetime.timedelta(hours=1)


def _months_at(moment: datetime.datetime) -> float:
    """Count the months since year 0. A day is its share of its own month."""
    first = datetime.datetime(moment.year, moment.month, 1)
    days = 31 if moment.month == 12 else (first.replace(month=moment.month + 1) - first).days
    return 12 * moment.year + moment.month - 1 + (moment - first) / datetime.timedelta(days=days)


def _hours_before(year: Any) -> Any:
    """Count the hours from the start of year 1 to the start of a whole year, by the Gregorian rule for leap years."""
    past = year - 1
    return 24.0 * (365 * past + past // 4 - past // 100 + past // 400)


def _hours_at_year(year: float) -> float:
    whole = math.floor(year)
    return float(_hours_before(whole) + (year - whole) * (_hours_before(whole + 1) - _hours_before(whole)))


def _year_at_hours(hours: Any) -> Any:
    year = np.floor(hours / (24 * 365.2425)) + 1  # at most one year out
    year = year - (hours < _hours_before(year)) + (hours >= _hours_before(year + 1))
    return year + (hours - _hours_before(year)) / (_hours_before(year + 1) - _hours_before(year))
