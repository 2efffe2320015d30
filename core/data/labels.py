"""Decide which labels of a model's data file are meant, and notice a row that was left out for a slip in its label."""

import difflib
import re
from collections.abc import Mapping, Sequence

from opioidsim.core.errors import DataError, shorten, suggest, warn

from .columns import plain_words, without_marks
from .layout import Table
from .sheets import clean

_WORD_NUMBER_OR_SIGN = re.compile(r"[^\W\d_]+|\d+(?:\.\d+)?|[+<>=≤≥%]|^-")
_STATE = re.compile(r", [A-Z]{2}$")  # as in "Essex County, MA"
_ALIKE = 0.75  # the share of their letters that two spellings have in common, as "Avno" and "Avon" do
_MOST_EXAMPLES = 8


def _essence(label: str) -> str:
    """Reduce a label to its letters, its numbers, and the signs that tell "<25" from "25+"."""
    pieces = _WORD_NUMBER_OR_SIGN.findall(re.sub(r"\[\w\]$", "", clean(label)).casefold())
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(pieces)) or label


def _has_words(label: str, words: str) -> bool:
    return f" {plain_words(words)} " in f" {plain_words(label)} "


def labels_matching(source: str, heading: str, labels: Sequence[str], wanted: object) -> set[str]:
    """Find the labels that differ from `wanted` only in case, spacing, punctuation or a footnote's mark.

    Where most labels end in a state, that may be left out. Other words may not, since "Non-Hispanic" is not "Hispanic".
    """
    text = str(wanted)
    essence = _essence(text)
    matching = {label for label in labels if _essence(label) == essence}
    with_state = [label for label in labels if _STATE.search(without_marks(label))]
    if not matching and 2 * len(with_state) > len(labels):
        matching = {label for label in with_state if _essence(_STATE.sub("", without_marks(label))) == essence}
        if len(set(map(_essence, matching))) > 1:
            examples = "; ".join(sorted(matching)[:_MOST_EXAMPLES])
            raise DataError(f"{source}: {heading} = {shorten(wanted)} fits several: {examples}. Give all of one.")
    if matching:
        return matching
    longer = [label for label in labels if _has_words(label, text)][:_MOST_EXAMPLES]
    hint = f"Did you mean {' or '.join(map(shorten, longer))}?" if longer else suggest(text, filter(None, labels))
    raise DataError(f"{source}: no row has {heading} = {shorten(wanted)}. {hint}")


def refuse_blank_labels(table: Table, heading: str) -> None:
    """Refuse a row that cannot be kept or left out, since it does not say what it is for."""
    if "" in table.columns[heading]:
        problem = (
            "is blank, so it is not clear what the row is for. Write the label in every row, or leave this one out."
        )
        raise table.error(heading, "", problem)


def warn_of_stray_labels(
    table: Table, names: Mapping[str, Mapping[str, str]], time_headings: Sequence[str], heading: str
) -> None:
    """Warn of a label under `heading` that is left out, although its rows just fill the gaps of one that is kept.

    `table` has all the rows. `names` has each column that picks rows, with the name that each kept label stands for.
    """
    others = [other for other in names if other != heading]
    kept: dict[str, set[tuple[str, ...]]] = {}  # the times of each name, along with the row's other labels
    left_out: dict[str, set[tuple[str, ...]]] = {}
    line_of: dict[str, int] = {}
    for row, label in enumerate(table.columns[heading]):
        other_names = [names[other].get(table.columns[other][row]) for other in others]
        if None in other_names:
            continue
        when = (*(table.columns[time][row] for time in time_headings), *map(str, other_names))
        if label in names[heading]:
            kept.setdefault(names[heading][label], set()).add(when)
        else:
            left_out.setdefault(label, set()).add(when)
            line_of.setdefault(label, table.lines[row])
    times_kept = set().union(*kept.values())
    all_times = times_kept.union(*left_out.values())
    with_gaps = {name: times for name, times in kept.items() if len(times) < len(all_times)}
    for label, times in left_out.items():
        lacking = [name for name, its_times in with_gaps.items() if times.isdisjoint(its_times)]
        if not lacking:
            continue
        likeness, nearest = max((_likeness(label, name), name) for name in lacking)
        if likeness >= _ALIKE or times <= times_kept:
            problem = (
                f"is left out, and {shorten(nearest)} has no row for that time. Did you mean {shorten(nearest)}? "
                "If so, correct the label, and if not, remove the row."
            )
            warn(str(table.sheet.error(line_of[label], heading, label, problem)))
            return


def _likeness(label: str, name: str) -> float:
    """Say how alike two labels are, from 0 to 1."""
    share = difflib.SequenceMatcher(None, _essence(label[:100]), _essence(name[:100])).ratio()
    return max(share, _ALIKE) if _has_words(label, name) or _has_words(name, label) else share
