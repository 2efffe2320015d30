"""Stack the columns of a table whose headings each hold a year, such as "rate_2016" or "X2017.Prescribing.Rate".

Such a file is often several tables pasted side by side, each with its own copy of the labels, which R names "State",
"State.1" and so on. The tables need not list their rows in one order, so each number takes the nearest labels to its
left. `layout.py` has already stacked a table whose headings are periods and nothing else.
"""

import re

from opioidsim.core.errors import DataError, shorten, suggest

from .columns import plain_words
from .layout import Table, mostly_numbers

_YEAR_IN_HEADING = re.compile(r"(?:\bx)?(?<!\d)((?:19|20)\d\d)(?!\d)")  # R puts an X before a leading digit
_COPY_NUMBER = re.compile(r"\.+\d+$")


def stack_periods(table: Table, wanted: str | None) -> Table | None:
    """Give a table with a `period` and a `value` in each row, or None if `wanted` is not spread over years."""
    dated = {}
    for heading, cells in table.columns.items():
        years = _YEAR_IN_HEADING.findall(heading)
        if len(years) == 1 and mostly_numbers(cells):
            dated[heading] = years[0]
    undated = [plain_words(heading) for heading in table.columns if heading not in dated]
    if table.file_headings or len(set(dated.values())) < 2 or plain_words(wanted or "") in undated:
        return None
    chosen = _columns_of_quantity(table, list(dated), wanted)

    # The first copy of each label serves until another takes its place.
    labels: dict[str, list[str]] = {}
    for heading, cells in table.columns.items():
        if heading not in dated:
            labels.setdefault(_COPY_NUMBER.sub("", heading), cells)
    stacked: dict[str, list[str]] = {name: [] for name in (*labels, "period", "value")}
    lines, headings = [], []
    for heading, cells in table.columns.items():
        if heading not in dated:
            labels[_COPY_NUMBER.sub("", heading)] = cells
        elif heading in chosen:
            for name, column in (labels | {"period": [dated[heading]] * len(cells), "value": cells}).items():
                stacked[name] += column
            lines += table.lines
            headings += [heading] * len(cells)
    return Table(table.sheet, stacked, lines, headings)


def _columns_of_quantity(table: Table, headings: list[str], wanted: str | None) -> list[str]:
    """Choose among headings with years by their other words. A bare year goes with the rest, if they are all alike."""
    words = plain_words(wanted or "")
    exact = [heading for heading in headings if plain_words(heading) == words]
    if exact:
        return exact
    quantity_of = {heading: plain_words(_YEAR_IN_HEADING.sub(" ", heading)) for heading in headings}
    quantities = [quantity for quantity in dict.fromkeys(quantity_of.values()) if quantity]
    if wanted is None and len(quantities) <= 1:
        return headings
    meant = [words] if words in quantities else [name for name in quantities if f" {words} " in f" {name} "]
    if len(meant) != 1:
        problem = "say which column holds the numbers" if wanted is None else f"has no column {shorten(wanted)}"
        raise DataError(f"{table.sheet.source}: {problem}. {suggest(words, quantities or headings)}")
    return [heading for heading in headings if quantity_of[heading] == meant[0] or len(quantities) == 1]
