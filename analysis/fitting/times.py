"""Turn the dates of a fit's data into the model's time.

A model with an `origin` has its own calendar, to which its tables and interventions are tied, and the data follow it.
For any other model, t = 0 is the `origin` that the fit is given, or else the start of the data.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from opioidsim.analysis.observations.read import END, START, add_periods
from opioidsim.core.data.layout import names_time
from opioidsim.core.data.periods import read_period
from opioidsim.core.data.timeline import FISCAL_YEAR, looks_fiscal
from opioidsim.core.errors import DataError, SettingsError, shorten
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.typing import Floats

_DAYS_IN_MONTH = 30.436875  # on average, in the Gregorian calendar
_MONTHS_IN = {"year": 12.0, "quarter": 3.0, "month": 1.0, "week": 7 / _DAYS_IN_MONTH, "day": 1 / _DAYS_IN_MONTH}


def months(dates: pd.Series) -> Floats:
    """Count the months since year 0. Unlike days, they make every quarter exactly a quarter of a year."""
    return (12 * dates.dt.year + dates.dt.month - 1 + (dates.dt.day - 1) / dates.dt.days_in_month).to_numpy(float)


class Calendar:
    """Turns dates into the model's time, in which `origin` is t = 0. Data with no dates have no origin."""

    def __init__(self, frame: pd.DataFrame, model: AbstractModel, origin: Any) -> None:
        self.model = model
        self.origin: pd.Timestamp | None = None
        if START not in frame:
            return
        self.months_per_unit = _MONTHS_IN.get(model.time_unit.lower().removesuffix("s"), 0.0)
        if not self.months_per_unit and not model.calendar.known:
            raise SettingsError(f"The data have dates, so the model needs a time_unit of {', '.join(_MONTHS_IN)}.")
        self.origin = _origin_of(model) if model.calendar.known else frame[START].min()
        if origin is None:
            return
        period = read_period(str(origin))
        if period is None:
            raise SettingsError(f"origin must be a year or a date, as in 2013 or 2013-07-01, not {shorten(origin)}.")
        if model.calendar.known and pd.Timestamp(period.start) != self.origin:
            raise SettingsError(
                f"The model's origin is {self.origin:%Y-%m-%d}, not {origin}. Leave origin out, or change the model's."
            )
        self.origin = pd.Timestamp(period.start)

    def _times_of(self, dates: pd.Series) -> Floats:
        if self.model.calendar.known:
            return np.array([np.nan if pd.isna(date) else self.model.calendar.time(date) for date in dates])
        return (months(dates) - months(pd.Series([self.origin]))[0]) / self.months_per_unit

    def _years_as_times(self, numbers: Floats) -> Floats:
        """Convert numbers that are all calendar years, if the model has an origin."""
        times, known = numbers.copy(), np.isfinite(numbers)
        times[known] = self.model.model_times(numbers[known].tolist())
        return times

    def times(self, rows: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
        """Give each row's start, its end, and its moment, which is its date if it has one and else its middle."""
        if self.origin is None:
            start, end = map(self._years_as_times, _times_without_dates(rows))
            return start, end, (start + end) / 2
        start = self._times_of(rows[START])
        end = self._times_of(rows[END] + pd.Timedelta(days=1))  # the last day is included
        has_times = self.model.calendar.known and "time" in rows and is_numeric(rows["time"])
        if has_times and np.allclose(rows["time"], start):  # a run's table, whose years are moments and not periods
            return start, start, start
        for name, column in rows.items():
            if column.dtype.kind == "M" and name not in (START, END):  # dates that the file itself gave
                if (column == rows[START]).all():
                    return start, end, start
                if (column == rows[END]).all():
                    return start, end, end
        return start, end, (start + end) / 2


def _times_without_dates(rows: pd.DataFrame) -> tuple[Floats, Floats]:
    """Read the start and end of each row from columns that are already in the model's time."""
    columns = {str(name).lower(): name for name in rows.columns}
    for first, last in (("start", "end"), ("time", "time"), ("t", "t")):
        if first in columns and last in columns:
            start, end = rows[columns[first]], rows[columns[last]]
            if is_numeric(start) and is_numeric(end):
                return start.to_numpy(float), end.to_numpy(float)
            break
    for name, column in rows.items():
        first_cell = str(column.iloc[0]) if len(column) else ""
        if looks_fiscal(first_cell) and (names_time(str(name)) or "fy" in first_cell.lower()):
            raise DataError(f"The data's column {shorten(name)}: {shorten(first_cell)} {FISCAL_YEAR}")
    raise DataError("The data have no times. Give a year, month or date column, or time, or start and end.")


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column holds numbers."""
    return column.dtype.kind in "iuf"


def with_periods(frame: pd.DataFrame, series: Iterable[pd.DataFrame] = ()) -> pd.DataFrame:
    """Give dates to a table that has years, months or dates, as `read_observations` would have.

    A column of whole years settles the periods, unless one of the `series`, each given as its rows, repeats a year.
    """
    columns = {str(name).lower(): name for name in frame.columns}
    if START in frame or any(is_numeric(frame[columns[name]]) for name in ("time", "t", "start") if name in columns):
        return frame
    years = frame[columns["year"]] if "year" in columns else None
    if years is None or not is_numeric(years):
        return add_periods(frame)
    if not (years.between(1700, 2200) & (years % 1 == 0)).all():
        return frame
    if any(rows[columns["year"]].duplicated().any() for rows in series):
        with contextlib.suppress(DataError):  # the other columns are not times after all
            dated = add_periods(frame)
            if START in dated and dated[START].nunique() > years.nunique():
                return dated
    first_days = pd.to_datetime(years.astype(int).astype(str), format="%Y")
    return frame.assign(**{START: first_days, END: first_days + pd.offsets.YearEnd()})


def _origin_of(model: AbstractModel) -> pd.Timestamp:
    """Find the date of t = 0 on a model's calendar."""
    year, fraction = divmod(model.calendar.start_year, 1)
    month, fraction = divmod(round(12 * fraction, 9), 1) if model.calendar.counts_months else (0, fraction)
    first = pd.Timestamp(int(year), int(month) + 1, 1)
    length = first + pd.DateOffset(months=1 if model.calendar.counts_months else 12) - first
    return (first + fraction * length).round("min")
