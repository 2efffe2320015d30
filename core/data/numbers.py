"""Read numbers in whichever way they are written, and the cells that stand where a number would.

"1,234" is over a thousand in Boston and just over one in Berlin. Such a number is *ambiguous*, and its decimal mark is
settled by other evidence in the file. A cell may also be *missing*, as in "n/a", or *censored*: known only to lie in a
range, as in "<10" or "Suppressed".
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

SUPPRESSED = (0.0, 9.0)  # the CDC hides counts in this range
_MISSING = re.compile(
    r"|-+|\.+|\?|n/?a|#n/a|nan|null|none|missing|unknown|unreliable|not (applicable|available|reported)"
)
_HIDDEN = re.compile(r"suppressed|censored|withheld|\(?s\)?|\*+")
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?")
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED_DIGITS = re.compile(r"[-+]?\d{1,3}([.,]\d{2,3})*[.,]\d{3}")  # groups of two are for lakhs and crores
_OTHER_MARK = {".": ",", ",": "."}
_RATE = re.compile(r"rate|percent|%|share|ratio|proportion|\bper\b|error|interval|prevalence|mean|average")
_COUNT = re.compile(r"death|count\b|counts|cases|people|persons|patients|population|number|total|visits|admissions")


class Value(NamedTuple):
    """A number, or NaN with the range that a censored cell lies in."""

    number: float = np.nan
    low: float = np.nan
    high: float = np.nan


def is_rate(heading: str) -> bool:
    """Tell whether a heading suggests a rate or a share, which may have decimals."""
    return bool(_RATE.search(heading))


def is_count(heading: str) -> bool:
    """Tell whether a heading suggests a count, which is whole."""
    return bool(_COUNT.search(heading)) and not is_rate(heading)


def number_text(cell: str) -> str | None:
    """Return a cell's number as text, without remarks, signs of percent or spaces between thousands; or else None."""
    text = re.sub(r" ?(\([a-z ]*\)|[*†‡%]+)$", "", cell.lower())
    text = re.sub(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))", "", text)
    return text if len(text) < 40 and _NUMBER.fullmatch(text) else None


def non_number(cell: str) -> Value | None:
    """Read a cell that marks a number as missing or censored. Return None for any other text."""
    text = cell.lower().removesuffix(".")
    if _MISSING.fullmatch(text):
        return Value()
    if _HIDDEN.fullmatch(text):
        return Value(np.nan, *SUPPRESSED)
    below = re.fullmatch(r"(<=|≤|<) ?(\d{1,4})", text)
    if below:
        highest = int(below[2]) - 1 if below[1] == "<" else int(below[2])
        return Value(np.nan, 0.0, max(highest, 0))
    between = re.fullmatch(r"(\d) ?(?:-|to) ?(\d{1,2})", text)
    if between and int(between[1]) < int(between[2]):
        return Value(np.nan, float(between[1]), float(between[2]))
    return None


def proven_decimal_marks(numbers: Iterable[str]) -> set[str]:
    """Find the decimal marks that these numbers prove to be in use.

    The last mark of "1,234.5" is decimal. A mark that is repeated, as in "1.234.567", proves that the other one is.
    """
    proven = set()
    for text in numbers:
        marks = re.findall(r"[.,]", text)
        if marks and not AMBIGUOUS.fullmatch(text):
            last = marks[-1]
            proven.add(last if marks.count(last) == 1 else _OTHER_MARK[last])
    return proven


def decimal_mark(heading: str, numbers: list[str], proven_in_file: set[str], delimiter: str) -> str | None:
    """Settle a column's decimal mark, or return None if it stays in doubt.

    The evidence is the column's other numbers, its heading, the rest of the file, and the delimiter: semicolons usually
    go with decimal commas, and commas with decimal points.
    """
    proven = proven_decimal_marks(numbers)
    if len(proven) == 1:
        return proven.pop()
    ambiguous_marks = {match[1] for match in map(AMBIGUOUS.fullmatch, numbers) if match}
    if not ambiguous_marks:
        return "."
    if proven or len(ambiguous_marks) == 2:  # the column contradicts itself
        return None
    mark = ambiguous_marks.pop()
    if is_count(heading):
        # A count is whole, so its mark separates thousands. But an estimated count may really be written as 1.234.
        separates_thousands = mark == "," or delimiter == ";" or proven_in_file == {","}
        return _OTHER_MARK[mark] if separates_thousands else None
    if len(proven_in_file) == 1:
        return min(proven_in_file)
    if is_rate(heading):
        return mark if mark == "." or delimiter != "," else None
    if delimiter == ";":
        return None
    return "." if mark == "." or delimiter == "," or any(text.isdecimal() for text in numbers) else None


def may_be_thousands(numbers: list[str], decimal: str | None, proven_in_file: set[str]) -> bool:
    """Tell whether a mark that is only presumed decimal looks wrong, as it does in 1.200 and 1.350 beside 980."""
    if proven_in_file or proven_decimal_marks(numbers):
        return False
    has_mark = any(match[1] == decimal for match in map(AMBIGUOUS.fullmatch, numbers) if match)
    return has_mark and any(re.fullmatch(r"[1-9]\d\d+", text) for text in numbers)


def to_number(text: str, decimal: str) -> float:
    """Convert a number's text, given the decimal mark. Raise ValueError if a separator of thousands is out of place."""
    thousands = _OTHER_MARK[decimal]
    if text.count(thousands) == 1 and decimal not in text and not AMBIGUOUS.fullmatch(text):
        decimal, thousands = thousands, decimal  # as in "1,5", whose mark can only be decimal
    whole_part, _, fraction = text.partition(decimal)
    if thousands in fraction or (thousands in whole_part and not _GROUPED_DIGITS.fullmatch(whole_part)):
        raise ValueError(text)
    number = float(text.replace(thousands, "").replace(decimal, "."))
    if not np.isfinite(number):
        raise ValueError(text)
    return number
