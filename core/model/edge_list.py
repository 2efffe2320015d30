"""Read a contact network that the user supplies: an edge list in a file, a list of edges, or a NetworkX graph.

Each becomes the same `agents.network` table, of the kind "edges", in which the people are numbered from 0:

    {"kind": "edges", "nodes": 3, "edges": [(0, 1), (1, 2)], "weights": [0.5, 2.0]}

The table has `weights` only if they differ. The model keeps it, so it does not need the file or the graph again.
Files come from spreadsheets and from other programs, so the reader works out by itself the delimiter, the decimal
mark, and which rows are a title or headings.
"""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from opioidsim.core.errors import ModelError, shorten, warn
from opioidsim.core.textfiles import read_text

from .schema_agents import WEIGHT_RULE, is_valid_weight

MAX_FILE_BYTES = 20_000_000
_LINES_TO_SAMPLE = 1_000  # enough to tell the delimiter from
_MAX_ROWS_ABOVE_NUMBERS = 2  # a title and a row of headings
_ROWS_TO_SEARCH_FOR_HEADINGS = 6
_MAX_LISTED = 3  # of the lookalike names in one warning
_UNWEIGHTED = "Every contact counts the same."
_NO_VALUE = ("", "na", "n/a", "#n/a", "null", "none", "-", "?")
_HEADING = re.compile(r"(source|target|from|to|ego|alter|head|tail|(node|person|id|contact)[ _]?\w{0,2})", re.I)
_WEIGHT_HEADING = re.compile(r"((edge|tie|link|contact)[ _.]?)?(weights?|strength)\s*([(\[].*)?|wt?", re.I)
# NetworkX writes an edge's attributes after it, as in "0 1 {'weight': 2}" or "0 1 {}".
_ATTRIBUTES = re.compile(r"""[\s,;]"?(\{(?:['"].*)?\})"?$""")
_WEIGHT_ATTRIBUTE = re.compile(r"""['"]weight['"]+: *(?:np\.\w+\()?['"]*([^,})'"]*)""")
_WITH_DECIMAL_POINT = re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?")  # 1,234.5
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?")  # 1.234,5

# The two ends of an edge, and its weight as it was given, which is None if it has none.
_Edge = tuple[Hashable, Hashable, Any]


class _Source(NamedTuple):
    """How messages name a file or a graph, the edge at a position in its list, and the option to ignore its weights."""

    name: str
    place: Callable[[int], str]
    ignore: str


class _Row(NamedTuple):
    """A line of a file: its number, its `cells`, those of them that are `filled`, and any NetworkX `attributes`."""

    line: int
    cells: list[str]
    filled: list[str]
    attributes: str

    def cell(self, column: int) -> str:
        """Return the text in a column, which is empty if the row is too short."""
        return self.cells[column] if column < len(self.cells) else ""


def graph_table(graph: Any, *, weighted: bool = True, with_names: bool = False) -> dict[str, Any]:
    """Make the `agents.network` table for a NetworkX graph, or for a list of pairs or of triples with weights.

    `with_names` adds the key "names", which lists the people in the order of their numbers.
    """
    if hasattr(graph, "is_directed"):  # a NetworkX graph, recognised with no need to import NetworkX
        if graph.is_directed():
            raise ModelError("Contacts go both ways, but this graph is directed. Pass graph.to_undirected().")
        # Without `iter`, the list would ask for the length first, and NetworkX would go through the edges twice.
        names, edges = list(graph.nodes), list(iter(graph.edges(data="weight", default=None)))
    else:
        try:
            # A multigraph's `edges` are triples too, but end in a key. Calling them gives the weights.
            listed = graph(data="weight") if type(graph).__name__ == "MultiEdgeView" else graph
            edges = [_as_edge(item) for item in listed]
            names = list(dict.fromkeys(node for edge in edges for node in edge[:2]))
        except (TypeError, ValueError):
            raise ModelError(
                f"A network is a NetworkX graph or a list of pairs, or of triples that end in a weight, not "
                f"{shorten(graph)}."
            ) from None
    edges = [edge for edge in edges if edge[0] != edge[1]]
    source = _Source("The network", lambda i: f"The edge {shorten(edges[i][:2])}", "pass weighted=False")
    table = _network_table(names, edges, _checked_weights(edges, source) if weighted else None, source)
    return table | {"names": names} if with_names else table


def _as_edge(item: Any) -> _Edge:
    """Read a pair, or a triple that ends in a weight or in a dict of attributes."""
    first, second, *rest = item
    if len(rest) > 1 or (rest and isinstance(item, str)):
        raise ValueError
    weight = rest[0] if rest else None
    return first, second, weight.get("weight") if isinstance(weight, Mapping) else weight


def read_edges(path: Path, *, weighted: bool = True, with_names: bool = False) -> dict[str, Any]:
    """Make the table for a file with two names and perhaps a weight on each line, as `graph_table` does for a graph.

    A line with one name is a person with no contacts.
    """
    rows, delimiter, commented_headings = _read_rows(path)
    headings, rows = _split_off_headings(rows)
    headings = headings or commented_headings
    name_columns = _name_columns(headings)
    people: list[str] = []
    pairs, edge_rows = [], []
    has_pair = False
    weight_column = _weight_column(headings) if weighted else None
    for row in rows:
        ends = row.filled[:2] if name_columns is None else [row.cell(i) for i in name_columns if row.cell(i)]
        if len(ends) < 2 and weight_column is not None and _as_number(row.cell(weight_column).replace(",", "")):
            raise ModelError(
                f"{path}: line {row.line}: has a weight, but not two names. Add the other name, or remove the line if "
                "it is a total."
            )
        people += ends
        has_pair = has_pair or len(ends) == 2
        if len(ends) == 2 and ends[0] != ends[1]:
            pairs.append(ends)
            edge_rows.append(row)
    if not has_pair:
        raise ModelError(f"{path}: has no edges. Write two names to a line, with a comma or a space between.")

    source = _Source(f"{path}:", lambda i: f"{path}: line {edge_rows[i].line}:", "set weighted = false")
    texts = _weight_texts(edge_rows, headings, delimiter, source) if weighted else [None] * len(pairs)
    edges: list[_Edge] = [(first, second, text) for (first, second), text in zip(pairs, texts, strict=True)]
    names = list(dict.fromkeys(people))
    table = _network_table(names, edges, _checked_weights(edges, source), source)
    return table | {"names": names} if with_names else table


def _read_rows(path: Path) -> tuple[list[_Row], str, list[str]]:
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
                rows.append(_Row(numbers[position], cells, [cell for cell in cells if cell], attributes[position]))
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


def _split_off_headings(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Return the headings, if there are any, and the rows of people below them. A title above them is dropped."""
    top = rows[:_ROWS_TO_SEARCH_FOR_HEADINGS]
    for position, row in reversed(list(enumerate(top))):  # from the last, since a title may speak of weights too
        column, below = _weight_column(row.cells), rows[position + 1 :]
        if column is not None and any(_is_number(later.cell(column)) for later in below):
            return row.cells, below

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


def _are_no_people(top: list[_Row], below: list[_Row]) -> bool:
    """Say whether rows may be a title or headings. A text that comes again further down is a person after all."""
    texts = {cell for row in top for cell in row.filled[:2]}
    return all(texts.isdisjoint(row.filled) for row in below)


def _heads_numbers(row: _Row, below: list[_Row]) -> bool:
    """Say whether a row has a word in its third column, and the rows below it have only numbers there."""
    word = row.cell(2)
    if not word[:1].isalpha() or word.lower() in _NO_VALUE or _is_number(word):
        return False
    column = [later.cell(2) for later in below if later.cell(2)]
    return bool(column) and all(map(_is_number, column))


def _is_number(text: str) -> bool:
    """Say whether a cell holds a number, with either decimal mark."""
    return _as_number(text.replace(",", "")) is not None


def _weight_column(headings: list[str]) -> int | None:
    """Find the column that is headed as weights. It may come before the names only if they have the usual headings."""
    for column, heading in enumerate(headings):
        others = [other for other in headings if other and other != heading]
        if _WEIGHT_HEADING.fullmatch(heading) and (column > 1 or _starts_with_usual_headings(others)):
            return column
    return None


def _name_columns(headings: list[str]) -> list[int] | None:
    """Find the two columns of names beside a column of weights. None stands for the first two cells of each row."""
    weights = _weight_column(headings)
    if weights is None:
        return None
    lower_case = [heading.lower() for heading in headings]
    for ends in (("source", "target"), ("from", "to")):
        if set(ends) <= set(lower_case):
            return sorted(map(lower_case.index, ends))
    # A column with no heading holds the row numbers of pandas or R.
    return [column for column, heading in enumerate(headings) if heading and column != weights][:2]


def _weight_texts(rows: list[_Row], headings: list[str], delimiter: str, source: _Source) -> list[str | None]:
    """Find the text of each row's weight, with a point for its decimal mark. Warn of columns that are not read."""
    column = _weight_column(headings)
    other_headings = [heading for heading in headings if heading][2:]
    has_further_columns = any(len(row.filled) > 2 or row.attributes not in ("", "{}") for row in rows)
    if column is not None:
        texts = [row.cell(column) for row in rows]
        _refuse_extra_cells(rows, [any(row.cells[len(headings) :]) for row in rows], source)
    elif any(row.attributes for row in rows):
        texts = [found[1] if (found := _WEIGHT_ATTRIBUTE.search(row.attributes)) else "" for row in rows]
    elif other_headings:
        texts = [""] * len(rows)
    else:
        texts = [row.filled[2] if len(row.filled) > 2 else "" for row in rows]
        is_long = [len(row.filled) > 3 for row in rows]
        if delimiter == "," and not all(is_long):  # as in Kim,Lee,0,5 among rows of three cells
            _refuse_extra_cells(
                rows, [len(row.filled) == 4 and "".join(row.filled[2:]).isdecimal() for row in rows], source
            )
        if any(is_long) and any(map(_is_number, texts)):
            warn(f"{source.name} the third column is read as weights, and later ones are not read. Add headings.")
    texts = _with_decimal_points(texts, delimiter, source)
    if has_further_columns and all(_as_number(text) is None for text in texts):
        warn(
            f"{source.name} only the first two columns are read. {_UNWEIGHTED} For weights, put numbers in a column "
            f"that is headed weight. To do without, {source.ignore}."
        )
        return [None] * len(rows)
    return [None if text.lower() in _NO_VALUE else text for text in texts]


def _refuse_extra_cells(rows: list[_Row], has_extra: list[bool], source: _Source) -> None:
    """Refuse a row that is too long, since it is unclear which of its cells is the weight."""
    if any(has_extra):
        position = has_extra.index(True)
        raise ModelError(
            f"{source.place(position)} has {len(rows[position].filled)} cells, which is more than the file has "
            f"columns. Write decimals with a point, and put quotes around a name of several parts, or {source.ignore}."
        )


def _with_decimal_points(texts: list[str], delimiter: str, source: _Source) -> list[str]:
    """Rewrite a column of numbers as Python writes them. The whole column decides what a comma means."""
    texts = [re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", text).replace("\N{MINUS SIGN}", "-") for text in texts]
    numbers = [text for text in texts if _WITH_DECIMAL_POINT.fullmatch(text) or _WITH_DECIMAL_COMMA.fullmatch(text)]
    with_comma = [text for text in numbers if "," in text]
    if not with_comma:
        return texts
    may_be_point = all(map(_WITH_DECIMAL_POINT.fullmatch, numbers))
    may_be_comma = all(map(_WITH_DECIMAL_COMMA.fullmatch, numbers))
    if may_be_comma and (delimiter == ";" or not may_be_point):
        return [text.replace(".", "").replace(",", ".") for text in texts]
    if may_be_point and not may_be_comma:
        return [text.replace(",", "") for text in texts]
    raise ModelError(
        f"{source.place(texts.index(with_comma[0]))} has the weight {shorten(with_comma[0])}, whose comma may mark "
        f"decimals or thousands. Write every weight with a point for decimals and no other mark, or {source.ignore}."
    )


def _as_number(weight: Any) -> float | None:
    """Return a weight as a float, or None if it is no number."""
    try:
        return float(weight)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def _checked_weights(edges: list[_Edge], source: _Source) -> list[float] | None:
    """Return the weight of each edge, or None if no edge has a number for one."""
    numbers = [None if given is None else _as_number(given) for _, _, given in edges]
    if all(number is None for number in numbers):
        if any(given is not None for _, _, given in edges):
            warn(f"{source.name} has weights that are not numbers, and they are not read. {_UNWEIGHTED}")
        return None
    otherwise = f"or {source.ignore} to ignore the weights."
    weights = []
    for position, number in enumerate(numbers):
        if number is None or not is_valid_weight(number):
            given = edges[position][2]
            problem = "no weight, though other edges have one" if given is None else f"the weight {shorten(given)}"
            raise ModelError(f"{source.place(position)} has {problem}. Give it {WEIGHT_RULE}, {otherwise}")
        weights.append(number)
    if not any(weights):
        raise ModelError(f"{source.name} has only weights of 0, so no contact would count. Raise some, {otherwise}")
    return weights


def _network_table(
    names: Iterable[Hashable], edges: list[_Edge], weights: list[float] | None, source: _Source
) -> dict[str, Any]:
    """Number the people in the order of their `names`. A repeated edge counts once."""
    number = {name: i for i, name in enumerate(names)}
    _warn_of_lookalikes(number)
    ends = [(number[first], number[second]) for first, second, _ in edges]
    pairs = [(first, second) if first < second else (second, first) for first, second in ends]
    table: dict[str, Any] = {"kind": "edges", "nodes": len(number), "edges": sorted(set(pairs))}
    if weights is not None:
        weight_of = _weight_of_each_pair(pairs, weights, source)
        if len(set(weight_of.values())) > 1:
            table["weights"] = [weight_of[pair] for pair in table["edges"]]
    return table


def _weight_of_each_pair(
    pairs: list[tuple[int, int]], weights: list[float], source: _Source
) -> dict[tuple[int, int], float]:
    """Give a repeated edge the mean of its weights, as when two people each rate the tie between them."""
    weight_of: dict[tuple[int, int], float] = {}
    repeated: dict[tuple[int, int], list[float]] = {}
    differing = []
    for position, (pair, weight) in enumerate(zip(pairs, weights, strict=True)):
        if pair not in weight_of:
            weight_of[pair] = weight
            continue
        repeated.setdefault(pair, [weight_of[pair]]).append(weight)
        if weight != weight_of[pair]:
            differing.append(position)
    for pair in {pairs[position] for position in differing}:
        weight_of[pair] = math.fsum(repeated[pair]) / len(repeated[pair])
    if differing:
        warn(
            f"{source.place(differing[0])} repeats an earlier edge with another weight. Each such edge counts once, "
            "with the mean of its weights. If they should add up, list it once with their sum."
        )
    return weight_of


def _warn_of_lookalikes(nodes: Iterable[Hashable]) -> None:
    """Warn of names such as "Kim" and "kim", which are likely one person."""
    spellings: dict[str, list[str]] = {}
    for node in nodes:
        if isinstance(node, str):
            plain_form = " ".join(unicodedata.normalize("NFKC", node).casefold().split())
            spellings.setdefault(plain_form, []).append(node)
    groups = [names for names in spellings.values() if len(names) > 1]
    if not groups:
        return
    listed = "; ".join(" and ".join(map(shorten, names[:_MAX_LISTED])) for names in groups[:_MAX_LISTED])
    if len(groups) > _MAX_LISTED:
        listed += f"; and {len(groups) - _MAX_LISTED} more"
    warn(
        "Some names in the network differ only in case, spacing or Unicode form, and are taken as different "
        f"people: {listed}. If they are one person, spell them the same."
    )
