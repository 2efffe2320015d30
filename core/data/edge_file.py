"""Work out how a file of edges is laid out: its delimiter, its title and headings, and which columns hold what.

Such files come from spreadsheets and from other programs, and each writes them differently. This module cuts
one into rows and finds its columns. `edge_list.py` then makes a contact network of those.
"""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from opioidsim.core.errors import ModelError
from opioidsim.core.textfiles import read_text

MAX_FILE_BYTES = 20_000_000
_LINES_TO_SAMPLE = 1_000  # enough to tell the delimiter from
_MAX_ROWS_ABOVE_NUMBERS = 2  # a title and a row of headings
_ROWS_TO_SEARCH_FOR_HEADINGS = 6
NO_VALUE = ("", "na", "n/a", "#n/a", "null", "none", "-", "?")
_HEADING = re.compile(r"(source|target|from|to|ego|alter|head|tail|(node|person|id|contact)[ _]?\w{0,2})", re.I)
_WEIGHT_HEADING = re.compile(r"((edge|tie|link|contact)[ _.]?)?(weights?|strength)\s*([(\[].*)?|wt?", re.I)
# NetworkX writes an edge's attributes after it, as in "0 1 {'weight': 2}" or "0 1 {}".
_ATTRIBUTES = re.compile(r"""[\s,;]"?(\{(?:['"].*)?\})"?$""")


class Row(NamedTuple):
    """A line of a file: its number, its `cells`, those of them that are `filled`, and any NetworkX `attributes`."""

    line: int
    cells: list[str]
    filled: list[str]
    attributes: str

    def cell(self, column: int) -> str:
        """Return the text in a column, which is empty if the row is too short."""
        return self.cells[column] if column < len(self.cells) else ""


def read_table(path: Path) -> tuple[list[str], list[Row], str]:
    """Return a file's headings, which may be none, its rows of people, and its delimiter."""
    rows, delimiter, commented_headings = _read_rows(path)
    headings, rows = _without_row_numbers(rows) or _split_off_headings(rows)
    return headings or commented_headings, rows, delimiter


def _read_rows(path: Path) -> tuple[list[Row], str, list[str]]:
    """Return a file's rows without comments or empty ones, its delimiter, and any headings in a comment at the top."""
    # A Mac may store an accent apart from its letter. Both forms look the same, and are one name.
    text = unicodedata.normalize("NFC", read_text(path, MAX_FILE_BYTES, legacy="cp1252"))
    lines: list[str] = []
    numbers, attributes = [], []
    comment = ""
    for number, whole_line in enumerate(text.split("\n"), start=1):
        line = whole_line.strip()
        if line.startswith("#") and not lines:
            comment = line.lstrip("# ")
        # Excel may write "sep=;" first, and text that was copied from Markdown comes with its fences.
        if line and not line.startswith(("#", "sep=", "```")):
            found = _ATTRIBUTES.search(line) if "{" in line else None
            lines.append(line[: found.start()] if found else line)
            numbers.append(number)
            attributes.append(found[1] if found else "")
    delimiter = _guess_delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            if any(cells):
                position = reader.line_num - 1
                rows.append(Row(numbers[position], cells, [cell for cell in cells if cell], attributes[position]))
    except csv.Error as error:
        raise ModelError(f"{path}: is not a list of edges ({error}). Write two names to a line.") from None
    words = [word.strip() for word in comment.split(None if delimiter == " " else delimiter)]
    return rows, delimiter, words if _starts_with_usual_headings(words) else []


def _guess_delimiter(lines: list[str]) -> str:
    """Choose whichever of tab, semicolon and comma is on the most lines, outside quotes and braces, or else a space."""
    # The third pattern is a line such as "Kim Lee 0,5", whose comma is a decimal mark.
    sample = [re.sub(r'"[^"]*"|\{.*\}|^([^\s,;]+ +){2}\d+,\d+$', "", line) for line in lines[:_LINES_TO_SAMPLE]]
    lines_with = {mark: sum(mark in line for line in sample) for mark in "\t;,"}
    commonest = max(lines_with, key=lambda mark: lines_with[mark])
    return commonest if lines_with[commonest] > 0 else " "


def _starts_with_usual_headings(cells: list[str]) -> bool:
    return len(cells) > 1 and all(_HEADING.fullmatch(cell) for cell in cells[:2])


def _without_row_numbers(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """Return the headings and the rows of a table whose first column only numbers them, as pandas and R write it.

    Such a column has an empty heading, or none at all. The result is None for any other file.
    """
    if len(rows) < 2:
        return None
    headings, below = rows[0].cells, rows[1:]
    numbers = [row.cells[0] for row in below]
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return None
    if not headings[0]:
        headings = headings[1:]
    elif not _starts_with_usual_headings(headings):
        return None
    elif find_weight_column(headings) is None and all(is_number(row.cells[-1]) for row in below):
        return None  # the column with no heading may as well be the last, with weights
    elif [int(number) - int(numbers[0]) for number in numbers] != list(range(len(numbers))):
        return None
    if len(headings) < 2 or any(len(row.cells) != len(headings) + 1 for row in below):
        return None
    return headings, [row._replace(cells=row.cells[1:], filled=row.filled[1:]) for row in below]


def _split_off_headings(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the headings, if there are any, and the rows of people below them. A title above them is dropped."""
    top = rows[:_ROWS_TO_SEARCH_FOR_HEADINGS]
    for position, row in reversed(list(enumerate(top))):  # from the last, since a title may speak of weights too
        column, below = find_weight_column(row.cells), rows[position + 1 :]
        if column is not None and any(is_number(later.cell(column)) for later in below):
            return row.cells, below

    for position, row in enumerate(top):
        if _headed_ends(row.cells) not in (None, [0, 1]) and _are_no_people([row], rows[position + 1 :]):
            return row.cells, rows[position + 1 :]

    # Where people are numbered, a row or two of text above the numbers is not part of the list.
    is_numbered = [all(cell.isdecimal() for cell in row.filled[:2]) for row in rows]
    if any(is_numbered):
        first = is_numbered.index(True)
        if all(is_numbered[first:]):
            if not 0 < first <= _MAX_ROWS_ABOVE_NUMBERS:
                return [], rows
            above = rows[first - 1].filled
            is_title = len(above) != len(rows[first].filled) and not _starts_with_usual_headings(above)
            return [] if is_title else rows[first - 1].cells, rows[first:]

    # Where people are named, look for the usual headings, or else for a word at the top of a column of numbers.
    for position, row in enumerate(top):
        below = rows[position + 1 :]
        if _starts_with_usual_headings(row.filled) or _heads_numbers(row, below):
            return (row.cells, below) if _are_no_people(rows[: position + 1], below) else ([], rows)
    return [], rows


def _are_no_people(top: list[Row], below: list[Row]) -> bool:
    """Say whether rows may be a title or headings. A text that comes again further down is a person after all."""
    texts = {cell for row in top for cell in row.filled[:2]}
    return all(texts.isdisjoint(row.filled) for row in below)


def _heads_numbers(row: Row, below: list[Row]) -> bool:
    """Say whether a row has a word in its third column, and the rows below it have only numbers there."""
    word = row.cell(2)
    if not word[:1].isalpha() or word.lower() in NO_VALUE or is_number(word):
        return False
    column = [later.cell(2) for later in below if later.cell(2)]
    return bool(column) and all(map(is_number, column))


def as_number(weight: Any) -> float | None:
    """Return a weight as a float, or None if it is no number."""
    try:
        return float(weight)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def is_number(text: str) -> bool:
    """Say whether a cell holds a number, with either decimal mark."""
    return as_number(text.replace(",", "")) is not None


def find_weight_column(headings: list[str]) -> int | None:
    """Find the column that is headed as weights. It may come before the names only if they have the usual headings."""
    for column, heading in enumerate(headings):
        others = [other for other in headings if other and other != heading]
        if _WEIGHT_HEADING.fullmatch(heading) and (column > 1 or _starts_with_usual_headings(others)):
            return column
    return None


def _headed_ends(headings: list[str]) -> list[int] | None:
    """Find the columns that are headed source and target, or from and to, wherever they are."""
    lower_case = [heading.lower() for heading in headings]
    for ends in (("source", "target"), ("from", "to")):
        if set(ends) <= set(lower_case):
            return sorted(map(lower_case.index, ends))
    return None


def find_name_columns(headings: list[str]) -> list[int] | None:
    """Find the two columns of names. None stands for the first two cells of each row."""
    weights, ends = find_weight_column(headings), _headed_ends(headings)
    if weights is None:
        return None if ends == [0, 1] else ends
    if ends is not None:
        return ends
    # A column with no heading holds the row numbers of pandas or R.
    return [column for column, heading in enumerate(headings) if heading and column != weights][:2]
