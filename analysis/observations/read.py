"""Read a file of observations into a tidy frame, and pick rows and columns out of such a frame.

The modules of `core/data` find the table and its periods. Here each column is given its type, which is numbers,
times or labels, and the columns that a fit needs are added: the first and last day of each period, and the range of
each censored count.
"""

import collections
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opioidsim.core.data.columns import label_meant, number_texts, read_cell
from opioidsim.core.data.layout import CODE, Table, find_table, mostly_numbers, names_time
from opioidsim.core.data.numbers import (
    Value,
    decimal_mark,
    is_count,
    is_rate,
    may_be_thousands,
    number_text,
    proven_decimal_marks,
)
from opioidsim.core.data.periods import DAY, Period
from opioidsim.core.data.sheets import Sheet, clean, read_sheets
from opioidsim.core.data.timeline import Timeline, read_timeline
from opioidsim.core.errors import DataError, shorten, suggest, warn

# The names of the columns that are added, and the endings of those that hold a censored count's range.
START, END, PARTIAL = "period_start", "period_end", "partial"
LOW, HIGH = "_min", "_max"

SHIPPED = Path(__file__).parent
_SUPPRESSION_NOTE = re.compile(r"(?=.*suppress).*?(\d+) ?(?:-|and|to) ?(\d+)\b", re.I)  # "1-9 are suppressed"


def _holds_numbers(heading: str, cells: list[str], timeline: Timeline | None) -> bool:
    """Tell whether a column is to be read as numbers."""
    if CODE.search(heading) or (timeline and heading in timeline.columns):
        return False
    distinct = set(cells)
    numbers_part_of_year = timeline is not None and heading in timeline.parts_of_year
    if numbers_part_of_year and not all(map(number_text, distinct)):
        return False
    if is_count(heading):
        return mostly_numbers(cells) or any(map(number_text, distinct))
    has_leading_zeros = any(re.fullmatch(r"0\d+", text) for text in distinct)  # as a code has, and a month may
    return mostly_numbers(cells) and (numbers_part_of_year or not has_leading_zeros)


def _read_cell(table: Table, heading: str, cell: str, decimal: str | None) -> Value:
    """Read one cell of a column of numbers. `decimal` is None if the column's decimal mark is in doubt."""
    value = read_cell(table, heading, cell, decimal)
    if value is None:
        raise table.error(heading, cell, "is not a number. Correct it, leave it empty, or write a range such as <10.")
    return value


def _read_numbers(table: Table, heading: str, decimal: str | None) -> np.ndarray:
    """Read a column as rows of three: the number, and the low and high ends of a censored cell."""
    cells = table.columns[heading]
    by_text = {cell: _read_cell(table, heading, cell, decimal) for cell in dict.fromkeys(cells)}
    values = np.array([by_text[cell] for cell in cells])
    # An empty cell is censored if a note in its row says which counts are suppressed.
    empty_rows = np.flatnonzero(np.isnan(values[:, :2]).all(axis=1))
    for other_heading, notes in table.columns.items():
        if re.search("note|comment|flag", other_heading):
            matches = {note: _SUPPRESSION_NOTE.match(note[:300]) for note in set(notes)}
            for row in empty_rows:
                match = matches[notes[row]]
                if match:
                    values[row, 1:] = sorted(map(float, match.groups()))
    return values


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() and not (values % 1).any() else values


def _read_labels(cells: list[str]) -> list[str]:
    """Give labels that differ only in case their commonest spelling."""
    spellings: dict[str, str] = {}
    for text, _ in collections.Counter(cells).most_common():
        spellings.setdefault(text.casefold(), text)
    return [spellings[text.casefold()] for text in cells]


def _read_times(heading: str, cells: list[str], periods: list[Period]) -> Any:
    """Turn a column of days into dates, and one of years into integers. Any other stays as labels."""
    lengths = {period.days for period in set(periods)}
    if lengths == {1}:
        return pd.to_datetime([period.start for period in periods])
    if lengths <= {365, 366} and not CODE.search(heading):
        return [period.start.year for period in periods]
    return _read_labels(cells)


def _period_columns(timeline: Timeline) -> dict[str, Any]:
    """Make the columns that give each row's first and last day, and say whether it is incomplete."""
    columns: dict[str, Any] = {
        START: pd.to_datetime([period.start for period in timeline.periods]),
        END: pd.to_datetime([period.end - DAY for period in timeline.periods]),
    }
    if any(timeline.partial):
        columns[PARTIAL] = timeline.partial
    return columns


def add_periods(frame: pd.DataFrame) -> pd.DataFrame:
    """Read the periods of a user's own frame, as they would be read from a file. Without any, it stays as it is."""
    names = {str(name).lower(): name for name in frame.columns}
    headings = [heading for heading in names if names_time(heading)]
    if frame.empty or not headings or len(names) < len(frame.columns):
        return frame
    cells = {heading: [clean(str(cell)) for cell in frame[name]] for heading, name in names.items()}
    table = Table(Sheet("The data", []), cells, list(range(1, len(frame) + 1)))
    timeline = read_timeline(table, day_first=None, headings=headings)
    if timeline is None:
        return frame
    dated = frame.assign(**_period_columns(timeline))
    for heading, periods in timeline.columns.items():
        if all(period.days == 1 for period in periods):
            dated[names[heading]] = _read_times(heading, cells[heading], periods)
    return dated


def _to_frame(table: Table, timeline: Timeline | None, decimal: str | None) -> pd.DataFrame:
    """Give each column its type, and add the periods and the censored ranges after them."""
    numbers = {
        heading: number_texts(cells)
        for heading, cells in table.columns.items()
        if _holds_numbers(heading, cells, timeline)
    }
    proven_in_file = proven_decimal_marks(text for texts in numbers.values() for text in texts)
    columns: dict[str, Any] = {}
    added = _period_columns(timeline) if timeline else {}
    for heading, cells in table.columns.items():
        if heading in numbers:
            mark = decimal or decimal_mark(heading, numbers[heading], proven_in_file, table.sheet.delimiter)
            if not decimal and may_be_thousands(numbers[heading], mark, proven_in_file):
                warn(
                    f"{table.sheet.source}: column {shorten(heading)} is read with {mark!r} as its decimal mark, which "
                    "may separate thousands. Say which mark is decimal: --decimal . or --decimal ,"
                )
            values, low, high = _read_numbers(table, heading, mark).T
            columns[heading] = _whole_if_possible(values)
            # A hidden rate or population does not lie in the range of a hidden count.
            if np.isfinite(low).any() and not is_rate(heading) and heading != "population":
                added[heading + LOW] = low
                added[heading + HIGH] = high
        elif timeline and heading in timeline.columns:
            columns[heading] = _read_times(heading, cells, timeline.columns[heading])
        else:
            columns[heading] = _read_labels(cells)
    return pd.DataFrame(columns | added)


def _rows_matching(column: pd.Series, wanted: Any) -> pd.Series:
    """Mark the rows that have a number, or the label that a user means."""
    if column.dtype.kind in "iuf":
        return column == pd.to_numeric(clean(str(wanted)), errors="coerce")
    labels = column.astype(str)
    return labels.str.casefold() == label_meant(str(column.name), labels.dropna().unique(), wanted)


def column_named(frame: pd.DataFrame, name: str) -> str:
    """Find the column with this name, whatever its case, and whether it has spaces or underscores."""
    columns = {str(column).lower().replace("_", " "): column for column in frame.columns}
    column = columns.get(clean(str(name)).lower().replace("_", " "))
    if column is None:
        raise DataError(f"The data have no column {shorten(name)}. {suggest(name, map(str, frame.columns))}")
    return column


def _warn_of_merged_cells(column: pd.Series, chosen: np.ndarray) -> None:
    """Warn if a label stands on one row only, with blank cells below it, as it does when cells were merged."""
    blank = (column.isna() | column.eq("")).to_numpy(bool)
    if column[chosen].is_unique and (chosen[:-1] & blank[1:] & ~chosen[1:]).any():
        warn(
            f"{column.name} is blank in rows below {shorten(str(column[chosen].iloc[0]))}, and they are left out. If "
            "they belong to it, write the label in every row."
        )


def select(frame: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
    """Keep the rows that have the value which `where` gives for each column, or one of a list of values."""
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f'where must be a mapping, as in {{"county": "Essex"}}, not {shorten(where)}.')
    for name, wanted in (where or {}).items():
        column = frame[column_named(frame, name)]
        values = wanted if isinstance(wanted, list | tuple | set | range) else [wanted]
        chosen = np.zeros(len(frame), dtype=bool)
        for value in values:
            matching = _rows_matching(column, value)
            if not matching.any() and not isinstance(wanted, range):  # a range of years may run past the data
                raise DataError(
                    f"No row has {column.name} = {shorten(value)}. {suggest(str(value), column.astype(str).unique())}"
                )
            chosen |= matching.to_numpy()
        _warn_of_merged_cells(column, chosen)
        frame = frame[chosen]
    return frame.reset_index(drop=True)


def _only_table(file: Path, sheets: list[Sheet], *, day_first: bool | None) -> tuple[Table, Timeline | None]:
    """Find the one sheet that has a table. If several have, those whose table has no times are passed over."""
    tables, errors = [], []
    for sheet in sheets:
        try:
            table = find_table(sheet)
        except DataError as error:  # perhaps a sheet of notes
            errors.append(error)
        else:
            tables.append((table, read_timeline(table, day_first=day_first)))
    if not tables:
        raise errors[0]
    with_times = [(table, timeline) for table, timeline in tables if timeline]
    candidates = with_times or tables
    if len(candidates) > 1:
        names = ", ".join(table.sheet.source.rpartition(", sheet ")[2] for table, _ in candidates)
        raise DataError(f"{file}: has tables on the sheets {names}. Pick one with --sheet.")
    return candidates[0]


def read_observations(
    path: str | os.PathLike[str],
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a file of observed counts, as it was downloaded or saved, into a tidy table.

    The file may be CSV, other delimited text such as a CDC WONDER export, or an xlsx workbook. Titles, totals and notes
    are left out. `sheet`, `decimal`, `day_first` and `encoding` are needed only where a message asks for them.

    Parameters
    ----------
    path : str or path
        The file. "tennessee" is a data set that comes with the package.
    where : mapping, optional
        The rows to keep, as in `{"county": "Essex", "year": range(2010, 2020)}`. Case does not matter, and some whole
        words of a label are enough if only one label has them. By default all rows are kept.
    sheet : str, optional
        The sheet of a workbook. By default it is the only one that has a table.
    decimal : {".", ","}, optional
        The decimal mark. By default it is worked out from the file.
    day_first : bool, optional
        Whether 01/02/2024 is the first of February. By default it is worked out from the file.
    encoding : str, optional
        The encoding of a text file that is not Unicode. By default such a file is read as cp1252, with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each row of data, under the file's headings in lower case. `period_start` and `period_end` are added,
        as each period's first and last day. A censored count is NaN, with its range in two more columns such as
        `deaths_min` and `deaths_max`. Periods across the top of a table become the columns `period` and `value`.

    Raises
    ------
    DataError
        If the file cannot be read, has no table, or has a cell that is invalid or can be read in two ways; or if
        `where` matches no row. The message says where.

    Examples
    --------
    >>> import opioidsim as osim
    >>> from pathlib import Path
    >>> _ = Path("deaths.csv").write_text("Opioid deaths\nYear,Deaths\n2018,Suppressed\n2019,14\nTotal,20\n")
    >>> data = osim.read_observations("deaths.csv")
    >>> list(data.columns)
    ['year', 'deaths', 'period_start', 'period_end', 'deaths_min', 'deaths_max']
    >>> data["deaths"].tolist(), data["deaths_max"].tolist()
    ([nan, 14.0], [9.0, nan])
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_observations takes a path, not {shorten(path)}.")
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {shorten(decimal)}.')
    file = Path(path).expanduser()
    if str(path).lower() == "tennessee" and not file.is_file():
        file = SHIPPED / "tennessee.csv"
    table, timeline = _only_table(file, read_sheets(file, sheet, encoding), day_first=day_first)
    return select(_to_frame(table, timeline, decimal), where)
