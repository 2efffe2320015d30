import datetime
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import opioidsim as osim
from opioidsim.core.data.calendar import Calendar

DATES = st.dates(datetime.date(1850, 1, 1), datetime.date(2250, 1, 1))


@pytest.mark.parametrize(
    ("origin", "unit", "when", "time"),
    [
        (2013, "year", "2026", 13),
        (2013, "Years", 2026, 13),
        (2013, "yr", 2026.5, 13.5),
        (2013, "year", "2026-07", 13.5),
        (2013, "year", 5, 5),
        (2013, "year", 2006, -7),
        (2013.5, "quarter", "2014-Q2", 3),
        ("2013-07", "months", 2014, 6),
        ("2013-07-01", "month", datetime.date(2014, 2, 15), 7.5),
        (datetime.date(2020, 2, 1), "day", "2020-03", 29),
        (2020, "day", 2026, 2026),
        (2020, "week", "2020-01-15", 2),
        (2020, "hour", "2020-01-02T06:30", 30.5),
        (None, "generation", 2026, 2026),
    ],
)
def test_times_worked_by_hand(origin, unit, when, time):
    calendar = Calendar.of(origin, unit)
    assert calendar.time(when) == time
    assert pickle.loads(pickle.dumps(calendar)) == calendar


@given(DATES, DATES)
def test_days_and_months_are_whole(origin, date):
    assert Calendar.of(origin, "day").time(date) == (date - origin).days
    months = 12 * (date.year - origin.year) + date.month - origin.month
    assert Calendar.of(origin.replace(day=1), "month").time(date.replace(day=1)) == months


@given(DATES, st.integers(1900, 2200), st.sampled_from(["year", "quarter", "month", "week", "day", "hour"]))
def test_the_year_turns_on_the_first_of_january(origin, year, unit):
    calendar = Calendar.of(origin.replace(day=1), unit)
    time = calendar.time(str(year))
    assert calendar.time_of_year(year) == time
    assert calendar.years(time) == pytest.approx(year, abs=1e-10)
    assert calendar.years(time - 1e-4) < year


def test_a_list_is_years_only_as_a_whole():
    calendar = Calendar.of(2013, "year")
    assert calendar.times(np.arange(10_000)) == list(range(10_000))
    assert calendar.times([2006, "2007-07", 2020]) == [-7, -5.5, 7]
    with pytest.warns(osim.OpioidsimWarning, match='as in "2026"'):
        assert calendar.times([5, 2026]) == [5, 2026]


@pytest.mark.parametrize(
    ("origin", "unit", "when", "message"),
    [
        ("soon", "year", 0, "origin must be a year or a date"),
        (True, "year", 0, "origin must be"),
        (13, "year", 0, "origin must be"),
        (2013, "generation", 0, "time_unit of known length"),
        (None, "year", "2026", "as in origin = 2013"),
        (2013, "year", "2026-13", "a time must be"),
        (2013, "year", float("nan"), "a time must be"),
    ],
)
def test_refusals(origin, unit, when, message):
    with pytest.raises(osim.ModelError, match=message):
        Calendar.of(origin, unit).time(when)
