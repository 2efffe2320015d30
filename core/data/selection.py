"""Open the data file that an entry of a model names, and pick out the rows and the column that it asks for.

The entry is a table such as `{ file = "dispensing.csv", column = "rate", where = { state = "Ohio" } }`. Unlike
observations, a model's numbers may have no gaps, so a cell such as "Suppressed" is refused here.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import DataError, shorten, suggest

from .columns import number_texts, plain_words, read_cell
from .labels import labels_matching, refuse_blank_labels
from .layout import CODE, Table, find_table, mostly_numbers, names_time
from .numbers import decimal_mark, is_rate, may_be_thousands, number_text, proven_decimal_marks
from .sheets import Sheet
from .side_by_side import stack_periods

_SAMPLED_ROWS = 200  # of the other columns, for evidence of the decimal mark


class Selection:
    """The rows of a file that an entry's `where` keeps, and the `column` that holds its numbers.

    `kinds` are the kinds of group that label the rows, and `group_columns` has the heading for each. `one_period` is
    true if the entry's column is one of several periods side by side, so that time plays no part. `all_rows` is the
    table before any rows were picked, and `names` has the labels that were kept, by column, with the name of each.
    """

    def __init__(self, sheets: list[Sheet], entry: Mapping[str, Any], kinds: Sequence[str] = ()) -> None:
        self.entry = entry
        self.whole = _only_table(sheets, entry.get("column"))
        self.source = self.whole.sheet.source
        wanted = None if "column" not in entry else str(entry["column"])
        self.table = stack_periods(self.whole, wanted) or dataclasses.replace(self.whole)
        self.one_period = self._keep_period(wanted)
        self.group_columns = [self._group_column(kind, is_alone=len(kinds) == 1) for kind in kinds]
        self.all_rows = dataclasses.replace(self.table)
        self.names: dict[str, dict[str, str]] = {}
        for name, values in entry.get("where", {}).items():
            self._keep_matching(self.heading(name), values)
        for heading, kept in self.names.items():
            if "" not in kept:
                refuse_blank_labels(self.table, heading)
        self.column = "value" if self.table.file_headings and self._is_stacked(wanted) else self._number_column(wanted)

    def heading(self, name: str) -> str:
        """Find a column by its name, whatever its case and punctuation, and with or without a remark in brackets."""
        headings = self.table.columns
        if name.lower() in headings:
            return name.lower()
        for simplify in (plain_words, lambda heading: plain_words(re.sub(r"\(.*?\)|\[.*?\]", "", heading))):
            same = [heading for heading in headings if simplify(heading) == plain_words(name)]
            if len(same) == 1:
                return same[0]
        with_words = [heading for heading in headings if f" {plain_words(name)} " in f" {plain_words(heading)} "]
        raise DataError(f"{self.source}: has no column {shorten(name)}. {suggest(name, with_words or headings)}")

    def numbers(self, heading: str) -> list[float]:
        """Read a column in which every cell must be a number. A cell such as "12%" is 0.12."""
        cells = self.table.columns[heading]
        decimal = self.entry.get("decimal") or self._decimal_mark(heading)
        by_text = {}
        for cell in dict.fromkeys(cells):
            value = read_cell(self.table, heading, cell, decimal)
            if value is None:
                raise self.table.error(heading, cell, "is not a number. Correct it.")
            if np.isnan(value.number):
                problem = "is a gap, and a model needs a number. Fill in an estimate, or leave the row out."
                raise self.table.error(heading, cell, problem)
            by_text[cell] = value.number / 100 if "%" in cell else value.number
        percentages = [cell for cell in by_text if "%" in cell]
        plain = [cell for cell, number in by_text.items() if number and "%" not in cell]
        if percentages and plain:
            problem = f"has no % sign, and {shorten(percentages[0])} has one. Write it in every cell, or in none."
            raise self.table.error(heading, plain[0], problem)
        return [by_text[cell] for cell in cells]

    def place(self, row: int) -> str:
        """Name a row for a message, as in "line 12"."""
        return f"{'line' if self.table.sheet.delimiter else 'row'} {self.table.lines[row]}"

    def repeated(self, first: int, second: int, what: str, passed_over: Sequence[str] = ()) -> DataError:
        """Make the error for two rows that give the same thing, with a `where` that would tell them apart."""
        differing = [
            heading
            for heading, cells in self.table.columns.items()
            if cells[first] != cells[second]
            and heading not in (self.column, *passed_over)
            and (names_time(heading) or CODE.search(heading) or not mostly_numbers(cells))
        ]
        fix = "Remove one of them."
        if differing:
            key = differing[0] if re.fullmatch(r"[a-z0-9_]+", differing[0]) else f'"{differing[0]}"'
            fix = f'Choose between them, as in where = {{ {key} = "{self.table.columns[differing[0]][first]}" }}.'
        return DataError(f"{self.source}: {self.place(first)} and {self.place(second)} both give {what}. {fix}")

    def _keep_period(self, wanted: str | None) -> bool:
        """Keep one period of a table that had several side by side, if `wanted` is its heading."""
        headings = self.table.file_headings or []
        same = {heading for heading in set(headings) if wanted and plain_words(heading) == plain_words(wanted)}
        if same:
            self.table.keep([row for row, heading in enumerate(headings) if heading in same])
        return bool(same)

    def _is_stacked(self, wanted: str | None) -> bool:
        """Say whether the numbers are those that stood side by side. Bare periods leave their quantity unnamed."""
        if wanted is None or self.one_period or self.whole.file_headings is None or wanted.lower() == "value":
            return True
        raise DataError(
            f"{self.source}: has no column {shorten(wanted)}, but one for each period. Leave column out to read them "
            "all, or name one period."
        )

    def _group_column(self, kind: str, *, is_alone: bool) -> str:
        """Find the column named after a kind of group. Failing that, the file's only column of labels will do."""
        columns = self.table.columns
        same = [heading for heading in columns if plain_words(heading) == plain_words(kind)]
        with_word = re.compile(rf"\b{re.escape(plain_words(kind))}s?\b")
        labels = [heading for heading, cells in columns.items() if not mostly_numbers(cells)]
        containing = [heading for heading in labels if with_word.search(plain_words(heading))]
        containing = [heading for heading in containing if not CODE.search(heading)] or containing
        picked = {plain_words(name) for name in self.entry.get("where", {})}
        others = [heading for heading in labels if not names_time(heading) and plain_words(heading) not in picked]
        for candidates in (same, containing, others if is_alone else []):
            if len(candidates) == 1:
                return candidates[0]
        raise DataError(
            f"{self.source}: has no column {shorten(kind)} to say which group each row is for. Give the column and "
            f"the kind of group one name. {suggest(kind, columns)}"
        )

    def _keep_matching(self, heading: str, values: Any) -> None:
        """Keep the rows that have a value in this column, or one of a list of values.

        Rows that are blank there stay too, to be refused if no other condition leaves them out.
        """
        cells = self.table.columns[heading]
        labels = list(dict.fromkeys(cells))
        kept: dict[str, str] = {}
        for value in values if isinstance(values, list | tuple | set | range) else [values]:
            if isinstance(value, int | float) and mostly_numbers(labels):  # so that 1 finds "01" and "1.0"
                matching = {label for label in labels if _equals(label, value)}
            else:
                matching = labels_matching(self.source, heading, labels, value)
            if not matching:
                raise DataError(
                    f"{self.source}: no row has {heading} = {shorten(value)}. {suggest(str(value), labels)}"
                )
            kept |= dict.fromkeys(matching, min(matching))
        if not kept:
            raise DataError(f"{self.source}: where has an empty list for {heading}, so it keeps no row. Give a value.")
        self.names[heading] = kept
        self.table.keep([row for row, cell in enumerate(cells) if cell in kept or not cell])

    def _number_column(self, wanted: str | None) -> str:
        """Find the column that the entry names, or else the only one that could be meant."""
        if wanted is not None:
            return self.heading(wanted)
        taken = {"t", *self.group_columns, *map(self.heading, self.entry.get("where", {}))}
        if "time" in self.entry:
            taken.add(self.heading(self.entry["time"]))
        candidates = [
            heading
            for heading, cells in self.table.columns.items()
            if heading not in taken
            and (is_rate(heading) or not names_time(heading))
            and not CODE.search(heading)
            and mostly_numbers(cells)
        ]
        if len(candidates) == 1:
            return candidates[0]
        choices = candidates or list(self.table.columns)
        raise DataError(
            f'{self.source}: say which column holds the numbers, as in column = "{choices[-1]}". {suggest("", choices)}'
        )

    def _decimal_mark(self, heading: str) -> str | None:
        """Settle a column's decimal mark. The rows that were not kept are evidence too."""
        texts = number_texts(self.whole.columns.get(heading, self.table.columns[heading]))
        others = [cell for cells in self.whole.columns.values() for cell in cells[:_SAMPLED_ROWS]]
        not_dates = [text for text in number_texts(others) if not re.fullmatch(r"\d\d?\.\d\d?\.\d+", text)]
        proven, delimiter = proven_decimal_marks(not_dates), self.table.sheet.delimiter
        mark = decimal_mark(heading, texts, proven, delimiter)
        # Semicolons usually go with decimal commas, so a decimal point among them needs proof.
        lacks_proof = delimiter == ";" and mark == "." and not proven and not proven_decimal_marks(texts)
        has_points = any("." in text for text in texts)
        return None if (lacks_proof and has_points) or may_be_thousands(texts, mark, proven) else mark


def _equals(label: str, number: float) -> bool:
    try:
        return float(number_text(label) or "nan") == number
    except ValueError:
        return False


def _only_table(sheets: list[Sheet], column: Any) -> Table:
    """Find the one sheet that has a table, or else the one whose table has the column."""
    tables, errors = [], []
    for sheet in sheets:
        try:
            tables.append(find_table(sheet, ["t"] if column is None else ["t", str(column)], merged_cells=True))
        except DataError as error:  # perhaps a sheet of notes
            errors.append(error)
    if not tables:
        raise errors[0]
    with_column = [table for table in tables if plain_words(str(column)) in map(plain_words, table.columns)]
    candidates = with_column or tables
    if len(candidates) > 1:
        raise several_sheets([table.sheet for table in candidates])
    return candidates[0]


def several_sheets(sheets: list[Sheet]) -> DataError:
    """Make the error for a workbook in which more than one sheet could be meant."""
    file = sheets[0].source.rpartition(", sheet ")[0]
    names = [sheet.source.rpartition(", sheet ")[2] for sheet in sheets]
    return DataError(f"{file}: has tables on the sheets {', '.join(names)}. Pick one, as in sheet = {names[0]}.")
