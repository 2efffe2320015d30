"""Work out each row's period, from a table's columns of time.

A table may give a period whole ("2019 Q1"), in parts (a year, and the number of a month), by its start and end, or by
one date that stands for a whole week or month. Where several columns give periods, the shortest that vary are taken.
A *rolling* count, such as deaths in the "12 months ending" with each month, then has its period stretched back.
"""

import itertools
import re
from dataclasses import dataclass

from opioidsim.core.errors import warn

from .layout import Table, names_time
from .numbers import number_text
from .periods import (
    DAY,
    Date,
    Period,
    add_months,
    ambiguous_date,
    bare,
    mmwr_week,
    month_number,
    months_from,
    quarter_of,
    read_period,
)

FISCAL_YEAR = "may be a fiscal year, whose dates differ by place. Give start and end columns."
_FISCAL = re.compile(r"(?:[sf]?fy|fiscal(?: year)?)[ '-]*\d\d.*|\d{4} ?[sf]?fy|(?:19|20)?(\d\d) ?[/-] ?(\d\d)")
_UNKNOWN = re.compile(r".*\b(unknown|not stated|week 99)\b.*|\d{4}/99")
_ROLLING = re.compile(
    r"(\d{1,2})[ _-]*months?[ _-]*(?:period )?(?:end|rolling|moving)"
    r"|(?:rolling|trailing|moving)[ _-]*(\d{1,2})[ _-]*month"
)
_EXCEL_EPOCH = Date(1899, 12, 30)  # a spreadsheet counts days from here
_EXCEL_DAY = re.compile(r"[2-5]\d{4}")  # from 1954 to 2064


@dataclass(frozen=True)
class Timeline:
    """The period of each row, and the columns that it came from.

    `columns` has the periods that each column of time gives alone. `parts_of_year` names the columns that number a
    month, quarter or week within the year. `partial` marks the rows whose period the file calls incomplete.
    """

    periods: list[Period]
    columns: dict[str, list[Period]]
    parts_of_year: list[str]
    partial: list[bool]


def read_timeline(table: Table, *, day_first: bool | None, headings: list[str] | None = None) -> Timeline | None:
    """Find each row's period, or return None if the table has no calendar.

    `headings` names the columns of time. Without it they are searched for, and rows of unknown time are dropped.
    """
    if headings is None:
        headings = [heading for heading in table.columns if names_time(heading)]
        _drop_unknown_times(table, headings)
    columns = {}
    for heading in headings or _first_column_of_periods(table):
        periods = _read_column(table, heading, day_first=day_first)
        if periods:
            columns[heading] = periods
    if not columns:
        return None
    parts = _parts_of_year(table, [heading for heading in headings if heading not in columns], columns)

    periods = _from_start_to_end(table, columns)
    if periods:
        return Timeline(periods, columns, list(parts), [False] * len(periods))

    candidates = {}
    for heading, periods in (columns | parts).items():
        candidates[heading] = _periods_that_dates_stand_for(heading, periods) if _longest(periods) == 1 else periods
    # A column with one date throughout says only when the file was made.
    varying = [periods for periods in candidates.values() if len(set(periods)) > 1]
    shortest = min(varying or candidates.values(), key=_longest)
    labels = [table.columns[heading] for heading, periods in candidates.items() if periods == shortest]
    partial = [any("partial" in text.lower() for text in texts) for texts in zip(*labels, strict=True)]
    return Timeline(_stretch_rolling(table, shortest), columns, list(parts), partial)


def _longest(periods: list[Period]) -> int:
    return max(period.days for period in set(periods))


def _drop_unknown_times(table: Table, headings: list[str]) -> None:
    unknown = set()
    for heading in headings:
        for row, text in enumerate(table.columns[heading]):
            if len(text) > 6 and _UNKNOWN.fullmatch(text.lower()):  # the length passes over years, for speed
                unknown.add(row)
    if 0 < len(unknown) < len(table.lines):
        warn(f"{table.sheet.source}: {len(unknown):,} rows of unknown time are left out.")
        table.keep([row for row in range(len(table.lines)) if row not in unknown])


def _first_column_of_periods(table: Table) -> list[str]:
    """Find a column of time by its cells, for headings in another language. The list holds its heading, or nothing."""
    for heading, cells in table.columns.items():
        if all(map(read_period, set(cells))):
            return [heading]
    return []


def _read_column(table: Table, heading: str, *, day_first: bool | None) -> list[Period] | None:
    """Read a column's periods, or return None if it mostly holds something else."""
    cells, weeks = table.columns[heading], "week" in heading
    distinct = list(dict.fromkeys(cells))
    if "date" in heading and all(map(_EXCEL_DAY.fullmatch, distinct)):
        days = [_EXCEL_EPOCH + int(text) * DAY for text in cells]
        return [Period(day, day + DAY) for day in days]
    readable = [
        text
        for text in distinct
        if read_period(text, day_first=False, weeks=weeks) or read_period(text, day_first=True)
    ]
    if 2 * len(readable) < len(distinct):
        return None
    if day_first is None:
        day_first = _day_comes_first(table, heading)
    by_text = {}
    for text in distinct:
        if _may_be_fiscal_year(heading, text):
            raise table.error(heading, text, FISCAL_YEAR)
        period = read_period(text, day_first=bool(day_first), weeks=weeks)
        if period is None:
            raise table.error(heading, text, why_not_a_time(text))
        by_text[text] = period
    return [by_text[text] for text in cells]


def looks_fiscal(text: str) -> bool:
    """Tell whether a label is written as fiscal years are, such as FY2015 or 2015-16."""
    match = _FISCAL.fullmatch(bare(text))
    return match is not None and (match[1] is None or int(match[2]) == (int(match[1]) + 1) % 100)


def why_not_a_time(text: str) -> str:
    """Say what is wrong with a label that cannot be read as a period, and how to mend it."""
    if looks_fiscal(text):
        return FISCAL_YEAR
    return "is not a year, quarter, month or date. Write it as 2019, 2019 Q1, 2019-01 or 2019-01-31."


def _may_be_fiscal_year(heading: str, text: str) -> bool:
    """Tell whether a label such as 2010-11, in a column of years, may mean two years and not November."""
    if not re.search(r"\byear\b", heading) or "month" in heading:
        return False
    match = re.fullmatch(r"\d\d(\d\d)[/-](\d\d)", text)
    return match is not None and int(match[2]) == int(match[1]) + 1


def _day_comes_first(table: Table, heading: str) -> bool:
    """Work out which number is the day in dates such as 01/02/2024, from the dates or from a column of months."""
    cells = table.columns[heading]
    dates = {}
    for text in dict.fromkeys(cells):
        numbers = ambiguous_date(text)
        if numbers:
            dates[text] = numbers
    order_matters = [text for text, (first, second, _) in dates.items() if first != second]
    if not order_matters:
        return False
    month_positions = [k for k in (0, 1) if all(numbers[k] <= 12 for numbers in dates.values())]
    for other_heading, other_cells in table.columns.items():
        if other_heading != heading and "month" in other_heading and len(month_positions) == 2:
            pairs = [
                (dates[text], month_number(month))
                for text, month in zip(cells, other_cells, strict=True)
                if text in dates
            ]
            agreeing = [k for k in month_positions if all(numbers[k] == month for numbers, month in pairs)]
            if agreeing:
                month_positions = agreeing
    if len(month_positions) != 1:
        problem = "may have the day or the month first. Say which: --day-first or --month-first."
        raise table.error(heading, order_matters[0], problem)
    return month_positions == [1]


def _parts_of_year(table: Table, headings: list[str], columns: dict[str, list[Period]]) -> dict[str, list[Period]]:
    """Read those of the `headings` that number months, quarters or weeks within the first column of whole years."""
    year_columns = [periods for periods in columns.values() if {period.days for period in set(periods)} <= {365, 366}]
    if not year_columns:
        return {}
    years = [period.start.year for period in year_columns[0]]
    parts = {}
    for heading in headings:
        rows = list(zip(years, table.columns[heading], strict=True))
        by_row = {(year, text): _part_of_year(heading, year, text) for year, text in dict.fromkeys(rows)}
        readable = {row: period for row, period in by_row.items() if period is not None}
        surely_a_part = heading in ("month", "quarter", "week") and any(table.columns[heading])
        if 2 * len(readable) < len(by_row) and not surely_a_part:
            continue
        for year, text in by_row:
            if (year, text) not in readable:
                raise table.error(heading, text, "is not a month, quarter or week of the year. Give its number.")
        parts[heading] = [readable[row] for row in rows]
    return parts


def _part_of_year(heading: str, year: int, text: str) -> Period | None:
    """Read one cell as a month, a week or a quarter of this year, whichever its heading says."""
    if "month" in heading:
        month = month_number(text)
        return months_from(year, month, 1) if month else None
    match = re.fullmatch(r"(?:q|quarter|qtr|w|week)? ?(\d{1,2})", bare(text))
    if match is None:
        return None
    number = int(match[1])
    if "week" in heading:
        return mmwr_week(year, number) if 1 <= number <= 53 else None
    if re.search("quarter|qtr|period", heading) and 1 <= number <= 4:
        return quarter_of(year, number)
    return None


def _from_start_to_end(table: Table, columns: dict[str, list[Period]]) -> list[Period] | None:
    """Join a column of starts with a column of ends, or return None if the table does not have both."""
    starts = [heading for heading in columns if re.search("start|begin", heading)]
    ends = [heading for heading in columns if re.search(r"(?<![a-z])end", heading)]
    if not starts or not ends:
        return None
    periods = [
        Period(first.start, last.end) for first, last in zip(columns[starts[-1]], columns[ends[-1]], strict=True)
    ]
    for period, text in zip(periods, table.columns[ends[-1]], strict=True):
        if period.days <= 0:
            raise table.error(ends[-1], text, "is before the period starts. Correct it.")
    return periods


def _periods_that_dates_stand_for(heading: str, days: list[Period]) -> list[Period]:
    """Widen regularly spaced dates into the weeks, months, quarters or years that they begin or end."""
    heading_says_end = "end" in heading
    dates = sorted({day.start for day in days})
    if len(dates) > 1 or "month" in heading:
        if all(date.day == 1 for date in dates):
            months = _months_between(dates)
            if heading_says_end:
                return [Period(add_months(day.start, -months), day.start) for day in days]
            return [Period(day.start, add_months(day.start, months)) for day in days]
        next_days = [date + DAY for date in dates]
        if all(date.day == 1 for date in next_days):  # each is the last day of a month
            months = _months_between(next_days)
            return [Period(add_months(day.end, -months), day.end) for day in days]
    gaps = {(later - earlier).days for earlier, later in itertools.pairwise(dates)}
    if gaps and min(gaps) == 7 and all(gap % 7 == 0 for gap in gaps):
        if heading_says_end:
            return [Period(day.end - 7 * DAY, day.end) for day in days]
        return [Period(day.start, day.start + 7 * DAY) for day in days]
    return days


def _months_between(dates: list[Date]) -> int:
    """Find the least step between first days of months, if it is a year, a half or a quarter. Otherwise return 1."""
    steps = [
        12 * (later.year - earlier.year) + later.month - earlier.month for earlier, later in itertools.pairwise(dates)
    ]
    least = min(steps, default=1)
    return least if least in (12, 6, 3) else 1


def _rolling_months(text: str) -> int:
    """Read the number from words such as "12 months ending", or return 0 if there are none."""
    match = _ROLLING.search(text.lower())
    return int(match[1] or match[2]) if match else 0


def is_rolling(table: Table) -> bool:
    """Tell whether a heading, or a cell of the first row, says that the numbers are rolling totals."""
    return any(_rolling_months(heading) or _rolling_months(cells[0]) for heading, cells in table.columns.items())


def _stretch_rolling(table: Table, periods: list[Period]) -> list[Period]:
    """Stretch each period back over so many months, if a heading or a cell of its row says that the count rolls."""
    months_by_row = [max(map(_rolling_months, table.columns))] * len(periods)
    for cells in table.columns.values():
        by_text = {text: _rolling_months(text) for text in set(cells) if not number_text(text)}
        if any(by_text.values()):
            months_by_row = [by_text.get(text) or months for text, months in zip(cells, months_by_row, strict=True)]
    return [
        Period(add_months(period.end, -months), period.end) if months else period
        for period, months in zip(periods, months_by_row, strict=True)
    ]
