"""Read the names and sizes of groups from a file, and the matrix of their mixing."""

import math
import re
from collections.abc import Sequence

from opioidsim.core.errors import DataError, shorten, suggest, warn

from .columns import group_key, group_name, number_texts
from .layout import is_note, is_total
from .numbers import decimal_mark, number_text, to_number
from .selection import Selection, several_sheets
from .sheets import Row, Sheet

Matrix = dict[str, dict[str, float]]
_Cell = tuple[int, str, str, str]  # its line, the groups of its row and its column, and its text
_ROW_TOLERANCE = 1e-6  # as for a matrix in the model file, but a message from here can name the data's line
_EVERYONE = re.compile(
    r"(?!.*\b(others?|else|remaining)\b)"
    r"(.*\b(all|both|totals?|overall|combined|everyone|whole|entire|(state|nation|county|city)[ -]?wide)\b.*)",
    re.I,
)
_ROUNDING = 0.01  # how far a total may be from the sum of rounded sizes, as a share of it
_MOST_WORDS_IN_NAME = 3  # a longer text that stands alone below a table is a note


def read_groups(selection: Selection) -> dict[str, float]:
    """Give each group's share or size, in the order of the file."""
    table, heading = selection.table, selection.group_columns[0]
    _check_no_row_lost(selection)
    sizes: dict[str, float] = {}
    first_row: dict[str, int] = {}
    for row, (label, size) in enumerate(zip(table.columns[heading], selection.numbers(selection.column), strict=True)):
        name = group_name(label)
        if not name:
            raise table.error(heading, label, "is not a name. Give the group one, or leave the row out.")
        first = first_row.setdefault(group_key(name), row)
        if first != row:
            raise selection.repeated(first, row, f"the group {shorten(name)}", passed_over=[heading])
        if size < 0:
            raise table.error(selection.column, table.columns[selection.column][row], "is below 0. Correct it.")
        sizes[name] = int(size) if size.is_integer() else size
    return _without_sum(selection, sizes)


def _without_sum(selection: Selection, sizes: dict[str, float]) -> dict[str, float]:
    """Drop a row such as "All towns" that adds up the others. Warn if only its name or only its size suggests that."""
    total = math.fsum(sizes.values())
    are_shares = math.isclose(total, 1) or math.isclose(total, 100)
    for row, (name, size) in enumerate(sizes.items()):
        others = total - size
        if not others:
            continue
        says_everyone = bool(_EVERYONE.fullmatch(name))
        if says_everyone and math.isclose(size, others, rel_tol=_ROUNDING):
            return {other: sizes[other] for other in sizes if other != name}
        where = f"{selection.source}: {selection.place(row)}: {shorten(name)}"
        if says_everyone and size > others:
            warn(f"{where} is read as a group. If it includes the others, remove the row, and if not, rename it.")
        elif row in (0, len(sizes) - 1) and len(sizes) > 2 and math.isclose(size, others) and not are_shares:
            warn(
                f"{where} is as large as all the other groups together, and is read as one more. If it is their sum, "
                "name it Total. If it is not, move it between two other rows."
            )
    return sizes


def _check_no_row_lost(selection: Selection) -> None:
    """Refuse a group whose size is blank. Its row has no number, so the table was found without it."""
    whole = selection.whole
    lines = set(whole.lines)
    first, last = min(lines), max(lines)
    kept_labels = [set(selection.table.columns[selection.heading(name)]) for name in selection.entry.get("where", {})]
    for row in whole.sheet.rows:
        if not first - 1 <= row.line <= last + 1 or row.line in lines or is_note(row):
            continue
        is_header = any(cell.lower() in whole.columns or number_text(cell) for cell in row.cells)
        is_remark = any(map(is_total, row.cells)) or len(row.cells[-1].split()) > _MOST_WORDS_IN_NAME
        if not (is_header or is_remark) and all(labels.intersection(row.cells) for labels in kept_labels):
            problem = "has no size. Give it one, or leave the row out."
            raise whole.sheet.error(row.line, selection.group_columns[0], row.cells[-1], problem)


def read_mixing(sheets: list[Sheet], names: Sequence[str], decimal: str | None) -> Matrix:
    """Read the share of each group's contacts that are in each other group, leaving out those that are 0.

    The file is a square matrix, with or without headings. Or it is a list, with two groups and a share in each row.
    """
    with_tables = [sheet for sheet in sheets if sum(len(number_texts(row.cells)) for row in sheet.rows) >= len(names)]
    if len(with_tables) > 1:
        raise several_sheets(with_tables)
    sheet = (with_tables or sheets)[0]
    reader = _MatrixReader(sheet, names)
    cells = reader.listed_cells() or reader.square_cells()
    texts = number_texts(text for *_, text in cells)
    decimal = decimal or decimal_mark("share", texts, set(), sheet.delimiter) or "."
    shares: dict[str, float] = {}  # by their text, since most repeat
    matrix: Matrix = {name: {} for name in names}
    line_of: dict[str, int] = {}
    for line, source, target, text in cells:
        if text not in shares:
            shares[text] = _read_share(sheet, (line, source, target, text), decimal)
        if target in matrix[source]:
            raise sheet.error(line, target, source, "is given a second time. Remove one of the two.")
        matrix[source][target] = shares[text]
        line_of.setdefault(source, line)
    for name, row in matrix.items():
        if not row:
            raise DataError(f"{sheet.source}: has no row for the group {shorten(name)}. Add one.")
        total = math.fsum(row.values())
        if abs(total - 1) > _ROW_TOLERANCE:
            raise DataError(
                f"{sheet.source}: line {line_of[name]}: the shares of {shorten(name)} add up to {total:.7g}, not 1. "
                "A row says where one group's contacts are, so divide each of its shares by that total."
            )
    return {name: {target: row[target] for target in names if row.get(target)} for name, row in matrix.items()}


def _read_share(sheet: Sheet, cell: _Cell, decimal: str) -> float:
    line, _, target, text = cell
    try:
        share = to_number(number_text(text) or "", decimal)
    except ValueError:
        raise sheet.error(line, target, text, "is not a number. Give a share, or 0 for no contact.") from None
    if share < 0:
        raise sheet.error(line, target, text, "is below 0. Correct it.")
    return share / 100 if "%" in text else share


class _MatrixReader:
    """Finds the cells of a matrix among the rows of a sheet, and the two groups that each cell is for."""

    def __init__(self, sheet: Sheet, names: Sequence[str]) -> None:
        self.sheet = sheet
        self.names = list(names)
        self.name_of = {group_key(name): name for name in names}
        rows = [row for row in sheet.rows if not is_note(row)]
        if all(len(row.cells) == 1 for row in rows):  # single spaces part the numbers, as NumPy writes them
            rows = [Row(row.line, row.cells[0].split()) for row in rows]
        # A title or a remark fills one cell.
        self.rows = [row for row in rows if sum(map(bool, row.cells)) > 1 or len(names) == 1]

    def listed_cells(self) -> list[_Cell]:
        """Read rows such as "city,village,0.1", under any header. The list is empty if the file is not like that."""
        body = [row for row in self.rows if len(row.cells) == 3 and not self._is_header_of_list(row)]
        pairs = [row for row in body if self._is_group(row.cells[0]) and self._is_group(row.cells[1])]
        if 2 * len(pairs) <= len(self.rows) or len(pairs) < len(self.names):
            return []
        return [(line, self._group(line, one), self._group(line, other), text) for line, (one, other, text) in body]

    def _is_header_of_list(self, row: Row) -> bool:
        return row is self.rows[0] and not number_text(row.cells[2])

    def square_cells(self) -> list[_Cell]:
        """Read a square. If only its rows or only its columns have headings, the others are in the same order."""
        size = len(self.names)
        columns, body, has_total = self._split_off_header()
        body = [row for row in body if not is_total(row.cells[0])]
        if has_total:
            body = [Row(row.line, row.cells[:-1]) for row in body]
        has_labels = any(self._is_label(row) for row in body)
        sources = [self._group(row.line, row.cells[0]) for row in body] if has_labels else columns or self.names
        if not has_labels and len(body) != size:
            raise DataError(
                f"{self.sheet.source}: has {len(body):,} rows of numbers, and there are {size:,} groups. "
                "Give a row and a column for each group."
            )
        targets = columns or (sources if len(sources) == size else self.names)
        cells = []
        for source, row in zip(sources, body, strict=True):
            texts = row.cells[1:] if has_labels else row.cells
            if len(texts) != size:
                raise DataError(
                    f"{self.sheet.source}: line {row.line} has {len(texts):,} shares, and there are {size:,} groups. "
                    "Give one for each group, with 0 for no contact."
                )
            cells += [(row.line, source, target, text) for target, text in zip(targets, texts, strict=True)]
        return cells

    def _split_off_header(self) -> tuple[list[str], list[Row], bool]:
        """Give the groups that head the columns, if any do; the rows below; and whether the last column is a total."""
        size = len(self.names)
        start = next((k for k, row in enumerate(self.rows) if self._has_shares(row)), len(self.rows))
        if start == 0:
            return [], self.rows, False
        line, headings = self.rows[start - 1]
        has_total = is_total(headings[-1]) and not self._is_group(headings[-1])
        if has_total:
            headings = headings[:-1]
        # The corner above the rows' headings may say anything, such as "from/to".
        if not self._is_group(headings[0]) and (len(headings) > size or not headings[0]):
            headings = headings[1:]
        columns = [self._group(line, heading) for heading in headings]
        for name in self.names:
            if columns.count(name) != 1:
                raise DataError(
                    f"{self.sheet.source}: line {line} has {columns.count(name)} columns for the group "
                    f"{shorten(name)}. Give it one."
                )
        return columns, self.rows[start:], has_total

    def _has_shares(self, row: Row) -> bool:
        """Tell a row of the matrix from its header, which has numbers only if the groups are named by them."""
        last = row.cells[-len(self.names) :]
        return any(map(number_text, row.cells)) and {group_key(cell) for cell in last} != set(self.name_of)

    def _is_label(self, row: Row) -> bool:
        first = row.cells[0]
        return self._is_group(first) and (len(row.cells) > len(self.names) or not number_text(first))

    def _is_group(self, label: str) -> bool:
        return group_key(label) in self.name_of

    def _group(self, line: int, label: str) -> str:
        if not self._is_group(label):
            raise DataError(
                f"{self.sheet.source}: line {line}: unknown group {shorten(label)}. {suggest(label, self.names)}"
            )
        return self.name_of[group_key(label)]
