"""Read the cells of one column: as numbers, or as labels among which a user picks."""

import re
from collections.abc import Iterable
from typing import Any

from opioidsim.core.errors import DataError, shorten, warn

from .layout import Table
from .numbers import AMBIGUOUS, Value, non_number, number_text, to_number
from .sheets import clean

_MOST_EXAMPLES = 8


def number_texts(cells: Iterable[str]) -> list[str]:
    """List the distinct numbers among some cells, as text."""
    return [text for text in map(number_text, dict.fromkeys(cells)) if text]


def read_cell(table: Table, heading: str, cell: str, decimal: str | None) -> Value | None:
    """Read one cell of a column of numbers, or return None if it holds other text.

    `decimal` is None if the column's decimal mark is in doubt.
    """
    text = number_text(cell)
    if text and decimal is None and AMBIGUOUS.fullmatch(text):
        problem = "may be thousands or have decimals. Say which mark is decimal: --decimal . or --decimal ,"
        raise table.error(heading, cell, problem)
    try:
        return non_number(cell) if text is None else Value(to_number(text, decimal or "."))
    except ValueError:
        return None


def label_meant(heading: str, labels: Iterable[str], wanted: Any) -> str:
    """Find the label that a user means, and return it in lower case, as `str.casefold` gives it.

    If no label is equal, the one label that has those words will do, so that "Essex" finds "Essex County, MA". If
    there is none, the user's own text comes back, which matches no row. A word before them gets a warning, since it
    may change the meaning, as in "West Virginia". This is for observations: a model's files use `labels_matching`.
    """
    text = clean(str(wanted)).casefold()
    spellings = {label.casefold(): label for label in labels}
    if not text or text in spellings:
        return text
    as_whole_words = re.compile(rf"(?<!\w){re.escape(text)}(?!\w)")
    containing = [label for label in spellings if as_whole_words.search(label)]
    if len(containing) > 1:
        examples = "; ".join(spellings[label] for label in containing[:_MOST_EXAMPLES])
        raise DataError(f"{heading} = {shorten(wanted)} fits several: {examples}. Give more of it.")
    if containing and re.search(rf"\w[ -]{re.escape(text)}(?!\w)", containing[0]):
        warn(
            f"No row has {heading} = {shorten(wanted)}, so {shorten(spellings[containing[0]])} is read. If you mean "
            "that, give all of it."
        )
    return containing[0] if containing else text


def plain_words(text: str) -> str:
    """Reduce a heading to its words in lower case, so that "Crude Rate" and "crude_rate" are the same."""
    return " ".join(re.findall(r"[^\W_]+|%", text.casefold()))


def group_name(label: str) -> str:
    """Make the name of a group from a label, without the marks that have a meaning in `A[young,north]` or `*[old]`."""
    return " ".join(re.sub(r"[\[\],*]", " ", label).split())


def without_marks(label: str) -> str:
    """Drop a footnote's mark or a stray full stop, so that a row for "Ohio*" counts as one for "Ohio"."""
    return label.rstrip(" .*†‡") or label


def group_key(label: str) -> str:
    """Reduce a label or a group's name to what must agree for the two to be the same group."""
    return group_name(without_marks(clean(label)).replace("_", " ")).casefold()
