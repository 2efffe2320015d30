"""Read one label of time, such as "2019", "2019 Q1", "Jan 2019", "2019-W05" or "31.1.2019", as a period of days.

Each way of writing a time is a regular expression. They are tried in order, and the first that matches decides.
"""

import calendar
import datetime
import functools
import re
from typing import NamedTuple

Date = datetime.date
DAY = datetime.timedelta(days=1)
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_YEAR = r"((?:19|20)\d\d)"
_ISO_DATE = re.compile(rf"{_YEAR}-\d\d-\d\d")


class Period(NamedTuple):
    """The days from `start` up to `end`, which is the first day after the period."""

    start: Date
    end: Date

    @property
    def days(self) -> int:
        """The length of the period."""
        return (self.end - self.start).days


def add_months(date: Date, months: int) -> Date:
    """Go so many months on, to the same day of the month, or to the last day of a shorter month."""
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return Date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


def months_from(year: int, month: int, count: int) -> Period:
    """Make the period of so many whole months, from the first day of this one."""
    return Period(Date(year, month, 1), add_months(Date(year, month, 1), count))


def quarter_of(year: int, quarter: int) -> Period:
    """Make the period of a quarter, numbered from 1 to 4."""
    return months_from(year, 3 * quarter - 2, 3)


def mmwr_week(year: int, week: int) -> Period:
    """Make the period of one of the CDC's weeks. They run from Sunday, and the first holds January 4."""
    january_4 = Date(year, 1, 4)
    first_sunday = january_4 - january_4.isoweekday() % 7 * DAY
    start = first_sunday + 7 * (week - 1) * DAY
    return Period(start, start + 7 * DAY)


def bare(text: str) -> str:
    """Strip a label of its case, of remarks such as "(provisional)", of footnote marks, and of the ".0" in "2019.0"."""
    return re.sub(r"\(.*?\)|[*†‡]|(?<=\d)[.,]0+$", "", text.lower()).strip(" .")


def month_number(text: str) -> int | None:
    """Read a month from its number, or from three or more letters of its name. Return None for other text."""
    text = bare(text)
    if re.fullmatch(r"\d{1,2}", text):
        return int(text) if 1 <= int(text) <= 12 else None
    for number, name in enumerate(_MONTHS, 1):
        if len(text) >= 3 and name.startswith(text):
            return number
    return None


def _month(text: str) -> int:
    """Read a month, or raise ValueError as an impossible date does."""
    number = month_number(text)
    if number is None:
        raise ValueError(text)
    return number


def _full_year(digits: str) -> int:
    """Read a year. Two digits stand for 1969 to 2068, as they do for `strptime`."""
    year = int(digits)
    if len(digits) == 4:
        return year
    return year + 2000 if year < 69 else year + 1900


def _one_day(year: int, month: int, day: int) -> Period:
    return Period(Date(year, month, day), Date(year, month, day) + DAY)


def ambiguous_date(text: str) -> tuple[int, int, int] | None:
    """Return the three numbers of a date such as 01/02/2024, in which either of the first two may be the day."""
    match = re.fullmatch(r"(\d{1,2})[/-](\d{1,2})[/-](\d{4}|\d\d)(?:[ t]\d{1,2}:.*)?", bare(text))
    return (int(match[1]), int(match[2]), _full_year(match[3])) if match else None


@functools.lru_cache(maxsize=100_000)
def read_period(text: str, *, day_first: bool = False, weeks: bool = False) -> Period | None:
    """Read a label of time, or return None if it is not one.

    With `day_first`, 01/02/2024 is in February. With `weeks`, 2021/05 is a week and not a month.
    """
    if len(text) >= 80:  # no label is so long, and the patterns would be slow on it
        return None
    try:
        if _ISO_DATE.fullmatch(text):  # a long table has thousands of these, so they skip the other patterns
            return _one_day(int(text[:4]), int(text[5:7]), int(text[8:]))
        return _read_label(bare(text), day_first=day_first, weeks=weeks)
    except (ValueError, OverflowError):  # such as February 30
        return None


def _read_label(text: str, *, day_first: bool, weeks: bool) -> Period | None:
    if match := re.fullmatch(r".*\bending (.*)", text):  # week ending 2019-01-05
        last_day = _read_label(match[1], day_first=day_first, weeks=False)
        return Period(last_day.end - 7 * DAY, last_day.end) if last_day and "week" in text else None
    period = _years_or_quarter(text)
    if period is None:
        period = _month_or_week(text, weeks=weeks)
    if period is None:
        period = _date(text, day_first=day_first)
    return period


def _years_or_quarter(text: str) -> Period | None:
    if re.fullmatch(_YEAR, text):  # 2019
        return months_from(int(text), 1, 12)
    if match := re.fullmatch(rf"{_YEAR} ?(?:-|to) ?{_YEAR}", text):  # 2017-2019
        first, last = int(match[1]), int(match[2])
        return months_from(first, 1, 12 * (last - first + 1)) if first < last else None
    if match := re.fullmatch(rf"{_YEAR}[ /_-]*q(?:uarter|tr)? ?([1-4])", text):  # 2019 Q1
        return quarter_of(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"q(?:uarter|tr)? ?([1-4])[ ,/_'-]+(\d{4}|\d\d)", text):  # Q1 2019
        return quarter_of(_full_year(match[2]), int(match[1]))
    return None


def _month_or_week(text: str, *, weeks: bool) -> Period | None:
    if match := re.fullmatch(rf"{_YEAR}-?w(\d\d)", text):  # 2019-W05, which is an ISO week and runs from Monday
        start = Date.fromisocalendar(int(match[1]), int(match[2]), 1)
        return Period(start, start + 7 * DAY)
    if match := re.fullmatch(rf"{_YEAR}[/.m-]?(\d\d)|{_YEAR}[/m-](\d)", text):  # 2019-01, 201901 or 2019M1
        year, number = int(match[1] or match[3]), int(match[2] or match[4])
        if not weeks:
            return months_from(year, number, 1)
        return mmwr_week(year, number) if 1 <= number <= 53 else None
    if match := re.fullmatch(rf"(\d{{1,2}})[/.-]{_YEAR}", text):  # 01/2019
        return months_from(int(match[2]), int(match[1]), 1)
    if match := re.fullmatch(r"([a-z]{3,9})[ .,/-]*(\d{4}|\d\d)", text):  # Jan 2019 or Jan-19
        return months_from(_full_year(match[2]), _month(match[1]), 1)
    if match := re.fullmatch(rf"{_YEAR}[ ,/-]*([a-z]{{3,9}})", text):  # 2019 Jan
        return months_from(int(match[1]), _month(match[2]), 1)
    return None


def _date(text: str, *, day_first: bool) -> Period | None:
    if match := re.fullmatch(rf"{_YEAR}[/.-](\d{{1,2}})[/.-](\d{{1,2}})(?:[ t]\d{{1,2}}:.*)?", text):  # 2019-01-31
        return _one_day(*map(int, match.groups()))
    if match := re.fullmatch(rf"{_YEAR}(\d\d)(\d\d)", text):  # 20190131
        return _one_day(*map(int, match.groups()))
    if match := re.fullmatch(r"(\d{1,2})\. ?(\d{1,2})\. ?(\d{4}|\d\d)", text):  # 31.1.2019, always with the day first
        return _one_day(_full_year(match[3]), int(match[2]), int(match[1]))
    if numbers := ambiguous_date(text):  # 01/02/2019
        first, second, year = numbers
        return _one_day(year, second, first) if day_first else _one_day(year, first, second)
    # Thursday, January 31st, 2019
    if match := re.fullmatch(rf"(?:[a-z]+,? )?([a-z]{{3,9}})\.? (\d{{1,2}})(?:st|nd|rd|th)?,? {_YEAR}", text):
        return _one_day(int(match[3]), _month(match[1]), int(match[2]))
    if match := re.fullmatch(r"(\d{1,2})(?:st|nd|rd|th)?[ .-]+([a-z]{3,9})[ .,-]+(\d{4}|\d\d)", text):  # 31-Jan-19
        return _one_day(_full_year(match[3]), _month(match[2]), int(match[1]))
    return None
