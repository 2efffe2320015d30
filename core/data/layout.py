"""Find the table in a sheet: its header and its rows of data, without titles, totals and notes.

The header is a row of words, about as wide as most rows, that comes just above the first row with numbers. A *wide*
table instead has a period for each column, as in "county, 2018, 2019, 2020". It is reshaped into the *long* form, with
one period and one value in each row.
"""

import collections
import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass

from opioidsim.core.errors import DataError, shorten, warn

from .numbers import is_rate, non_number, number_text
from .periods import read_period
from .sheets import MAX_ROWS, Row, Sheet

CODE = re.compile(r"(?<![a-z])(code|fips|id|zip|geoid)$")  # the heading of digits that are a label, not a number
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?( for .*| \(.*\))?:?|sum|all years", re.I)
_TIME = re.compile(r"year|month|quarter|qtr|week|date|period|\bday\b|\btime\b|\bstart\b|\bend\b")
_NOT_TIME = re.compile(r"as of|\bages?\b|updated|weekday|released|\bper\b|deaths$")
_NOTE = re.compile(r"(notes?|sources?)\b|\*", re.I)
_LABELLED_NOTE = re.compile(r"(notes?|sources?|exported|generated|updated)\b[^,]*:", re.I)
_AGE_GROUP = re.compile(r"\d+ ?(-\d+|\+)")  # as in 25-34 or 85+
_HEADER_WITHIN = 200  # rows from the top


def names_time(heading: str) -> bool:
    """Tell whether a heading is that of a column of time, such as "Year" but not "Age in years"."""
    words = heading.lower().replace("_", " ")
    return bool(_TIME.search(words)) and not _NOT_TIME.search(words)


@dataclass
class Table:
    """Columns of text under their headings.

    For error messages, `lines` has each row's line in the file. If the table was wide, `file_headings` has the heading
    under which each row's value stood.
    """

    sheet: Sheet
    columns: dict[str, list[str]]
    lines: list[int]
    file_headings: list[str] | None = None

    def error(self, column: str, text: str, problem: str) -> DataError:
        """Make an error that points to the first cell of a column that holds this text."""
        row = self.columns[column].index(text)
        heading = self.file_headings[row] if self.file_headings else column
        return self.sheet.error(self.lines[row], heading, text, problem)

    def keep(self, rows: list[int]) -> None:
        """Drop every row but these."""
        self.columns = {heading: [cells[row] for row in rows] for heading, cells in self.columns.items()}
        self.lines = [self.lines[row] for row in rows]
        if self.file_headings:
            self.file_headings = [self.file_headings[row] for row in rows]


def find_table(sheet: Sheet, expected: Collection[str] = (), *, merged_cells: bool = False) -> Table:
    """Find the one table of a sheet, and return it in the long form. `expected` has headings that mark its header.

    With `merged_cells`, a label that is written only on the first of its rows is given to the others too.
    """
    rows = _above_the_footer(sheet)
    header_index, body_index = _find_header(sheet, rows, {heading.lower() for heading in expected})
    header = rows[header_index]
    body = _data_rows(sheet, rows[body_index:], header)
    body = _without_totals(_with_labels_filled_down(body, header) if merged_cells else body)
    if not body:
        raise DataError(f"{sheet.source}: has a header but no rows of data.")
    columns: dict[str, list[str]] = {}
    for k, heading in enumerate(header.cells):
        name = heading.lower() or f"column {k + 1}"
        if name in columns:
            raise DataError(f"{sheet.source}: line {header.line} has two columns named {shorten(name)}. Rename one.")
        cells = [row.cells[k] for row in body]
        if any(cells) or (heading and name != "notes"):  # CDC WONDER adds an empty column of notes
            columns[name] = cells
    table = Table(sheet, columns, [row.line for row in body])
    return _wide_to_long(table) if _has_periods_across(header) else table


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _has_data(row: Row) -> bool:
    cells = _filled(row)[::-1]  # numbers tend to come last, and are quicker to recognise than dates
    return any(number_text(cell) or read_period(cell) or cell.lower() == "suppressed" for cell in cells)


def _above_the_footer(sheet: Sheet) -> list[Row]:
    """Cut off the notes that CDC WONDER puts below a row of "---", and warn if they say that rows are hidden."""
    end = len(sheet.rows)
    for k in range(2, len(sheet.rows)):
        if _filled(sheet.rows[k]) == ["---"]:
            end = k
            break
    if any(row.cells[0].lower() == "show suppressed: false" for row in sheet.rows[end:]):
        warn(
            f"{sheet.source}: leaves out its suppressed rows, which biases a fit upwards. Export it with Show "
            "Suppressed."
        )
    return sheet.rows[:end]


def _has_periods_across(row: Row) -> bool:
    """Tell whether a row could head a wide table: it has periods of one length, in order, and no other numbers."""
    periods = []
    for cell in _filled(row):
        period = read_period(cell)
        if period:
            periods.append(period)
        elif number_text(cell):
            return False
    in_order = periods in (sorted(set(periods)), sorted(set(periods), reverse=True))
    rough_lengths = {period.days // 20 for period in periods}  # so that all months are alike
    return len(periods) >= 2 and in_order and len(rough_lengths) == 1


def _find_header(sheet: Sheet, rows: list[Row], expected: set[str]) -> tuple[int, int]:
    """Return the index of the header, and that of the first row after it that may be data."""
    widths = [len(_filled(row)) for row in rows[:_HEADER_WITHIN]]
    commonest = collections.Counter(width for width in widths if width > 1).most_common(1)
    usual_width = commonest[0][0] if commonest else 2
    candidates: list[int] = []  # the rows of words that have been passed
    for k, width in enumerate(widths):
        row = rows[k]
        if width < max(2, 0.6 * usual_width) or _filled(row)[0].endswith(":"):  # a title, or "Source: ..."
            continue
        naming_time = [index for index in candidates if any(map(names_time, rows[index].cells))]
        # Counts such as 1990 and 2005 look like years. Under a heading of time that is as wide, they are data.
        under_a_header = bool(naming_time) and len(rows[naming_time[-1]].cells) == len(row.cells)
        if candidates and len(rows[candidates[-1]].cells) == len(row.cells):
            headings = [cell.lower() for cell in rows[candidates[-1]].cells]
            under_a_header |= any(headings.count(heading) == 1 for heading in expected)
        if _has_periods_across(row) and not under_a_header:
            return k, k + 1
        if not _has_data(row):
            candidates.append(k)
        elif candidates and max(len(rows[index].cells) for index in candidates) >= usual_width - 1:
            # The data begin here. Take the fullest candidate, and of equals the last, preferring one that names a time.
            header = max(reversed(naming_time or candidates), key=lambda index: widths[index])
            return header, candidates[-1] + 1
    if candidates:
        return candidates[-1], candidates[-1] + 1
    raise DataError(f"{sheet.source}: has no table with a header. Name the columns in a first row, as in year,deaths.")


def is_total(cell: str) -> bool:
    """Tell whether a label is that of a sum of other rows or columns."""
    return bool(_TOTAL.fullmatch(cell))


def is_note(row: Row) -> bool:
    """Tell whether a row is plainly no part of a table: a comment, a ruled line, or a remark such as "Source: ..."."""
    filled = _filled(row)
    is_ruled_line = not any(cell.strip("-:=") for cell in filled)
    return is_ruled_line or filled[0].startswith(("#", "*")) or bool(_LABELLED_NOTE.match(filled[0]))


def _is_not_data(row: Row, header: Row) -> bool:
    """Tell whether a row is a note, a comment, a ruled line or a repeat of the header."""
    filled = _filled(row)
    first = filled[0]
    if len(filled) == 1 and not read_period(first) and not number_text(first):
        return True
    if first.startswith("#") or _LABELLED_NOTE.match(first):
        return True
    if [cell.lower() for cell in row.cells] == [cell.lower() for cell in header.cells]:
        return True
    if _has_data(row):
        return False
    is_ruled_line = not any(cell.strip("-:") for cell in filled)
    return len(filled) < len(header.cells) or is_ruled_line or bool(_NOTE.match(first))


def _data_rows(sheet: Sheet, rows: list[Row], header: Row) -> list[Row]:
    """Keep the rows of data, each padded to the width of the header."""
    width = len(header.cells)
    body = []
    for row in rows:
        if _is_not_data(row, header):
            continue
        if len(row.cells) > width:
            problem = "lies beyond the last heading. Give it one, or put quotes around numbers that hold a comma."
            raise sheet.error(row.line, f"#{len(row.cells)}", row.cells[-1], problem)
        body.append(Row(row.line, row.cells + [""] * (width - len(row.cells))))
    return body


def _with_labels_filled_down(body: list[Row], header: Row) -> list[Row]:
    """Repeat each label in the blank cells below it, in the columns that were plainly saved from merged cells.

    Those are the first columns. Each label is written once under the labels to its left, and a row without one still
    has a label or a time further right. A blank anywhere else may mean something else, such as "all", and is kept.
    """
    if all(row.cells[0] for row in body):
        return body
    columns = [list(cells) for cells in zip(*(row.cells for row in body), strict=True)]
    headings = [heading.lower() for heading in header.cells]
    labelling = [k for k, cells in enumerate(columns) if any(cells) and _labels_rows(headings[k], cells)]
    for k, cells in enumerate(columns):
        if not any(cells):
            continue
        blank = [row for row, cell in zip(body, cells, strict=True) if not cell]
        written = [tuple(column[row] for column in columns[: k + 1]) for row, cell in enumerate(cells) if cell]
        is_label = k in labelling and (not mostly_numbers(cells) or CODE.search(headings[k]) or read_period(cells[0]))
        is_indented = all(not any(row.cells[:k]) and any(row.cells[j] for j in labelling if j > k) for row in blank)
        if not (blank and cells[0] and is_label and is_indented and len(set(written)) == len(written)):
            break
        columns[k] = list(itertools.accumulate(cells, lambda above, cell: cell or above))
    return [Row(row.line, list(cells)) for row, cells in zip(body, zip(*columns, strict=True), strict=True)]


def _labels_rows(heading: str, cells: list[str]) -> bool:
    """Tell a column of labels, codes or times from one of values."""
    is_time = heading == "t" or (names_time(heading) and not is_rate(heading))
    return is_time or bool(CODE.search(heading)) or not mostly_numbers(cells)


def _without_totals(body: list[Row]) -> list[Row]:
    """Drop the rows that add up others. A column that says "Total" throughout is only a label."""
    total_rows: set[int] = set()
    for column in zip(*(row.cells for row in body), strict=True):
        distinct = set(column)
        total_words = {text for text in distinct if _TOTAL.fullmatch(text)}
        if total_words and total_words != distinct:
            total_rows.update(k for k, text in enumerate(column) if text in total_words)
    return [row for k, row in enumerate(body) if k not in total_rows]


def _wide_to_long(table: Table) -> Table:
    """Turn a table with periods across into one with a `period` and a `value` in each row."""
    periods = [heading for heading in table.columns if read_period(heading)]
    if len(periods) * len(table.lines) > 4 * MAX_ROWS:
        raise DataError(f"{table.sheet.source}: is past the limit of {4 * MAX_ROWS:,} values. Export fewer rows.")
    columns = {}
    for heading, cells in table.columns.items():
        if heading not in periods and not _TOTAL.fullmatch(heading):
            name = f"{heading} label" if heading in ("period", "value") else heading
            columns[name] = [cell for cell in cells for _ in periods]
    columns["period"] = periods * len(table.lines)
    columns["value"] = [table.columns[period][row] for row in range(len(table.lines)) for period in periods]
    return Table(table.sheet, columns, [line for line in table.lines for _ in periods], columns["period"])


def mostly_numbers(cells: list[str]) -> bool:
    """Tell whether a column holds numbers: at least half of its distinct texts, leaving aside missing or censored ones.

    A column of those alone holds numbers if any is spelt out, as in "Suppressed". A column of age groups does not.
    """
    distinct = set(cells)
    stated = [text for text in distinct if non_number(text) is None]
    if not stated:
        return any(text[:1].isalpha() or text[:1] in ("<", "*") for text in distinct)
    if any(_AGE_GROUP.fullmatch(text) for text in stated):
        return False
    return 2 * sum(number_text(text) is not None for text in stated) >= len(stated)
