"""Read one label of time: a year, a quarter, a month, a week or a date."""

import calendar
import contextlib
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


class Period(NamedTuple):
    """`end` is the first day after it."""

    start: Date
    end: Date


def add_months(date: Date, months: int) -> Date:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return Date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))


def months_from(year: int, month: int, count: int) -> Period:
    return Period(Date(year, month, 1), add_months(Date(year, month, 1), count))


def mmwr_week(year: int, week: int) -> Period:
    """The CDC's weeks run from Sunday, and the first holds January 4."""
    start = Date(year, 1, 4) - Date(year, 1, 4).isoweekday() % 7 * DAY + 7 * (week - 1) * DAY
    return Period(start, start + 7 * DAY)


def bare(text: str) -> str:
    """Without case, remarks such as "(provisional)", and footnote marks."""
    return re.sub(r"\(.*?\)|[*†‡]|(?<=\d)[.,]0+$", "", text.lower()).strip(" .")


def month_number(text: str) -> int | None:
    text = bare(text)
    if re.fullmatch(r"\d{1,2}", text):
        return int(text) if 1 <= int(text) <= 12 else None
    return next((k for k, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text)), None)


def _full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def _day(year: int, month: int | None, day: int) -> Period:
    return Period(Date(year, month or 0, day), Date(year, month or 0, day) + DAY)


def day_and_month(text: str) -> tuple[int, int, int] | None:
    """The three numbers of a date such as 01/02/2024, whose order is open to doubt."""
    found = re.fullmatch(r"(\d{1,2})[/-](\d{1,2})[/-](\d{4}|\d\d)(?:[ t]\d{1,2}:.*)?", bare(text))
    return (int(found[1]), int(found[2]), _full_year(found[3])) if found else None


@functools.lru_cache(maxsize=100_000)
def read_period(text: str, *, day_first: bool = False, weeks: bool = False) -> Period | None:
    """With `weeks`, 2021/05 is a week and not a month."""
    with contextlib.suppress(ValueError, OverflowError):  # such as February 30
        return _read_period(bare(text), day_first, weeks) if len(text) < 80 else None
    return None


def _read_period(text: str, day_first: bool, weeks: bool) -> Period | None:
    def match(pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, text)

    if found := match(_YEAR):
        return months_from(int(found[1]), 1, 12)
    if found := match(rf"{_YEAR} ?(?:-|to) ?{_YEAR}"):
        return months_from(int(found[1]), 1, 12 * (int(found[2]) - int(found[1]) + 1)) if found[1] < found[2] else None
    if found := match(rf"{_YEAR}[ /_-]*q(?:uarter|tr)? ?([1-4])"):
        return months_from(int(found[1]), 3 * int(found[2]) - 2, 3)
    if found := match(r"q(?:uarter|tr)? ?([1-4])[ ,/_'-]+(\d{4}|\d\d)"):
        return months_from(_full_year(found[2]), 3 * int(found[1]) - 2, 3)
    if found := match(rf"{_YEAR}-?w(\d\d)"):
        start = Date.fromisocalendar(int(found[1]), int(found[2]), 1)
        return Period(start, start + 7 * DAY)
    if found := match(r".*\bending (.*)"):
        last = _read_period(found[1], day_first, False)
        return Period(last.end - 7 * DAY, last.end) if last and "week" in text else None
    if found := match(rf"{_YEAR}[/.m-]?(\d\d)|{_YEAR}[/m-](\d)"):
        year, number = int(found[1] or found[3]), int(found[2] or found[4])
        return (mmwr_week(year, number) if 1 <= number <= 53 else None) if weeks else months_from(year, number, 1)
    if found := match(rf"(\d{{1,2}})[/.-]{_YEAR}"):
        return months_from(int(found[2]), int(found[1]), 1)
    if found := match(rf"{_YEAR}[/.-](\d{{1,2}})[/.-](\d{{1,2}})(?:[ t]\d{{1,2}}:.*)?") or match(
        rf"{_YEAR}(\d\d)(\d\d)"
    ):
        return _day(*map(int, found.groups()))
    if found := match(r"(\d{1,2})\. ?(\d{1,2})\. ?(\d{4}|\d\d)"):
        return _day(_full_year(found[3]), int(found[2]), int(found[1]))
    if numbers := day_and_month(text):
        return _day(numbers[2], numbers[day_first], numbers[not day_first])
    if found := match(r"([a-z]{3,9})[ .,/-]*(\d{4}|\d\d)"):
        return months_from(_full_year(found[2]), month_number(found[1]) or 0, 1)
    if found := match(rf"{_YEAR}[ ,/-]*([a-z]{{3,9}})"):
        return months_from(int(found[1]), month_number(found[2]) or 0, 1)
    if found := match(rf"(?:[a-z]+,? )?([a-z]{{3,9}})\.? (\d{{1,2}})(?:st|nd|rd|th)?,? {_YEAR}"):
        return _day(int(found[3]), month_number(found[1]), int(found[2]))
    if found := match(r"(\d{1,2})(?:st|nd|rd|th)?[ .-]+([a-z]{3,9})[ .,-]+(\d{4}|\d\d)"):
        return _day(_full_year(found[3]), month_number(found[2]), int(found[1]))
    return None
