"""Read a file's cells as clean text, from CSV and its relatives or from an xlsx workbook.

Both kinds become a `Sheet` of numbered rows, so that the modules after this one need not know which it was. No cell is
given a meaning here. The limits on size keep a wrong or damaged file from using up the memory.
"""

import collections
import contextlib
import csv
import datetime
import functools
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from opioidsim.core.errors import DataError, ModelError, shorten, suggest, warn
from opioidsim.core.textfiles import read_text

MAX_BYTES, MAX_UNPACKED_BYTES, MAX_ROWS, MAX_COLUMNS = 20_000_000, 50_000_000, 250_000, 1_000
_DELIMITERS = "\t;|,"
_SAMPLED_LINES = 200  # from which the delimiter is chosen
_ZIP_SIGNATURE, _OLD_EXCEL_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # an xlsx file is a zip archive


class Row(NamedTuple):
    """The cells of one row, up to the last that is filled, and its line in the file."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """The rows of a file or a worksheet that are not empty. `source` names it, and a worksheet has no `delimiter`."""

    source: str
    rows: list[Row]
    delimiter: str = ""

    def error(self, line: int, column: str, text: str, problem: str) -> DataError:
        """Make an error that points to one cell."""
        place = f"{'line' if self.delimiter else 'row'} {line}, column {shorten(column, 40)}"
        return DataError(f"{self.source}: {place}: {shorten(text)} {problem}")


def clean(text: str) -> str:
    """Remove stray spaces, invisible characters, and the marks by which a spreadsheet keeps a cell as text."""
    if not (text.isascii() and text.isprintable()):
        text = "".join(
            letter for letter in unicodedata.normalize("NFC", text) if letter.isprintable() or letter.isspace()
        )
        # Full-width digits and long dashes become plain ones, but only if that leaves nothing else outside ASCII.
        plain = re.sub("[\u2212\u2013\u2014]", "-", unicodedata.normalize("NFKC", text))
        if plain.isascii():
            text = plain
    text = " ".join(text.split())
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text.removeprefix("'")


def _rows(source: str, numbered: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    """Clean the cells of numbered lines, and keep the lines that have any."""
    rows: list[Row] = []
    clean_once = functools.cache(clean)  # most cells repeat others
    for count, (line, raw_cells) in enumerate(numbered):
        cells = [clean_once(text) for text in raw_cells]
        while cells and not cells[-1]:
            cells.pop()
        if count >= 4 * MAX_ROWS or len(rows) >= MAX_ROWS or len(cells) > MAX_COLUMNS:
            raise _too_large(source)
        if cells:
            rows.append(Row(line, cells))
    return rows


def _too_large(source: str) -> DataError:
    return DataError(
        f"{source}: is past the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Export only the places "
        "and years that you need."
    )


def _delimiter(lines: list[str]) -> str:
    """Choose the delimiter that cuts the most lines into the same number of cells. " " means columns lined up."""

    def lines_alike(delimiter: str) -> int:
        widths = collections.Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
        return max((count for width, count in widths.items() if width), default=0)

    best = max(_DELIMITERS, key=lines_alike)
    if 2 * lines_alike(best) < len(lines) and any("  " in line.strip() for line in lines):
        return " "
    return best


def _decode(path: Path, encoding: str | None) -> str:
    """Read a file as Unicode if it is, and otherwise in the given encoding or that of Western Windows."""
    with contextlib.suppress(ModelError):
        return read_text(path, MAX_BYTES)
    try:
        text = read_text(path, MAX_BYTES, legacy=encoding or "cp1252")
    except ModelError as error:
        raise DataError(str(error).replace("Save it as UTF-8.", "Save it as UTF-8, or name its --encoding.")) from None
    if not encoding:
        warn(f"{path}: is not Unicode, so it is read as cp1252. If its names look wrong, give its encoding.")
    return text


def _read_text(path: Path, encoding: str | None) -> Sheet:
    text = _decode(path, encoding)
    if "\0" in text[:1_000]:
        raise DataError(f"{path}: is not a table of text. Save it as CSV or xlsx.")
    if text.count("\n") > 4 * MAX_ROWS:
        raise _too_large(str(path))
    lines, delimiter = _lines_and_delimiter(text)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = _rows(str(path), ((reader.line_num, cells) for cells in reader))
    except csv.Error as error:
        raise DataError(
            f"{path}: line {reader.line_num} cannot be read ({error}). Look for an unclosed quote."
        ) from None
    if rows:
        _check_last_quote(path, lines, rows)
    return Sheet(str(path), rows, delimiter)


def _lines_and_delimiter(text: str) -> tuple[list[str], str]:
    """Split a text into lines, and find their delimiter. A line to ignore is emptied, to keep the lines' numbers."""
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]  # Markdown's fences
    declared = re.fullmatch(r'"?sep=(.)"?[\t;|, ]*', lines[0], re.I)  # Excel's way to name the delimiter
    if declared:
        lines[0] = ""
        delimiter = declared[1]
    else:
        filled = filter(str.strip, lines)
        above_footer = itertools.takewhile(lambda line: line.strip('"\t;, ') != "---", filled)
        delimiter = _delimiter(list(itertools.islice(above_footer, _SAMPLED_LINES)))
    if delimiter == " ":
        return [re.sub(r" {2,}", "\t", line.strip()) for line in lines], "\t"
    return lines, delimiter


def _check_last_quote(path: Path, lines: list[str], rows: list[Row]) -> None:
    """Refuse a quote that is never closed, which would silently make the rest of the file one cell of the last row."""
    after_previous_row = rows[-2].line if len(rows) > 1 else 0
    first = next((k for k in range(after_previous_row, len(lines)) if lines[k].strip()), 0)
    odd_quotes = "\n".join(lines[first:]).count('"') % 2 == 1
    if odd_quotes and any(line.strip() for line in lines[first + 1 :]):
        raise DataError(f"{path}: line {first + 1} opens a quote that is never closed. Close it.")


def _cell_text(value: Any) -> str:
    """Write a worksheet's cell as text."""
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if not isinstance(value, float):
        return str(value)
    if value % 1 == 0:
        return str(int(value))
    # With an exponent, the point in 1.234 cannot be taken for a separator of thousands.
    return repr(value) if "e" in repr(value) else f"{value!r}e0"


def _read_workbook(path: Path, sheet: str | None) -> list[Sheet]:
    """Read the worksheet with this name, or all of them."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if path.stat().st_size > MAX_BYTES or unpacked > MAX_UNPACKED_BYTES:
            raise DataError(
                f"{path}: is past the size limit of {MAX_BYTES / 1e6:g} MB, or {MAX_UNPACKED_BYTES / 1e6:g} MB "
                "unpacked. Export only the places and years that you need."
            )
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles that it drops
            pages = {
                page.title: page for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            }
            titles = [title for title in pages if sheet is None or title.strip().lower() == sheet.strip().lower()]
            if not titles:
                raise DataError(f"{path}: has no sheet {shorten(sheet)}. {suggest(str(sheet), pages)}")
            sheets = []
            for title in titles:
                pages[title].reset_dimensions()  # some programs state them wrongly
                source = f"{path}, sheet {shorten(title)}"
                cells = (map(_cell_text, row) for row in pages[title].iter_rows(values_only=True))
                sheets.append(Sheet(source, _rows(source, enumerate(cells, 1))))
            return sheets
    except DataError:
        raise
    except Exception as error:  # a damaged workbook raises many kinds
        raise DataError(f"{path}: is not a readable xlsx workbook ({shorten(str(error))}). Save it again.") from None


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    """Read a file of either kind. Its first bytes decide which, since CDC WONDER's ".xls" files are really text."""
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if signature == _OLD_EXCEL_SIGNATURE:
        raise DataError(f"{path}: is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return _read_workbook(path, sheet) if signature == _ZIP_SIGNATURE else [_read_text(path, encoding)]
