"""Read a contact network that the user supplies: an edge list in a file, a list of edges, or a NetworkX graph.

Each becomes the same `agents.network` table, of the kind "edges", in which the people are numbered from 0:

    {"kind": "edges", "nodes": 3, "edges": [(0, 1), (1, 2)], "weights": [0.5, 2.0]}

The table has `weights` only if they differ. The model keeps it, so it does not need the file or the graph again.
`edge_file` works out how a file is laid out.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from opioidsim.core.errors import ModelError, shorten, warn
from opioidsim.core.model.schema_agents import WEIGHT_RULE, is_valid_weight

from .edge_file import (
    NO_VALUE,
    Row,
    as_number,
    find_name_columns,
    find_weight_column,
    is_number,
    read_table,
)

_MAX_LISTED = 3  # of the lookalike names in one warning
_UNWEIGHTED = "Every contact counts the same."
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
    headings, rows, delimiter = read_table(path)
    name_columns = find_name_columns(headings)
    people: list[str] = []
    pairs, edge_rows = [], []
    has_pair = False
    weight_column = find_weight_column(headings) if weighted else None
    for row in rows:
        ends = row.filled[:2] if name_columns is None else [row.cell(i) for i in name_columns if row.cell(i)]
        if len(ends) < 2 and weight_column is not None and as_number(row.cell(weight_column).replace(",", "")):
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


def _weight_texts(rows: list[Row], headings: list[str], delimiter: str, source: _Source) -> list[str | None]:
    """Find the text of each row's weight, with a point for its decimal mark. Warn of columns that are not read."""
    column = find_weight_column(headings)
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
        if any(is_long) and any(map(is_number, texts)):
            warn(f"{source.name} the third column is read as weights, and later ones are not read. Add headings.")
    texts = _with_decimal_points(texts, delimiter, source)
    if has_further_columns and all(as_number(text) is None for text in texts):
        read = "first two columns" if find_name_columns(headings) in (None, [0, 1]) else "two columns of names"
        warn(
            f"{source.name} only the {read} are read. {_UNWEIGHTED} For weights, put numbers in a column "
            f"that is headed weight. To do without, {source.ignore}."
        )
        return [None] * len(rows)
    return [None if text.lower() in NO_VALUE else text for text in texts]


def _refuse_extra_cells(rows: list[Row], has_extra: list[bool], source: _Source) -> None:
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


def _checked_weights(edges: list[_Edge], source: _Source) -> list[float] | None:
    """Return the weight of each edge, or None if no edge has a number for one."""
    numbers = [None if given is None else as_number(given) for _, _, given in edges]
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
            plain_form = plain_form.removesuffix(".0")  # pandas writes whole numbers so in a column that has a gap
            spellings.setdefault(plain_form, []).append(node)
    groups = [names for names in spellings.values() if len(names) > 1]
    if not groups:
        return
    listed = "; ".join(" and ".join(map(shorten, names[:_MAX_LISTED])) for names in groups[:_MAX_LISTED])
    if len(groups) > _MAX_LISTED:
        listed += f"; and {len(groups) - _MAX_LISTED} more"
    warn(
        "Some names in the network differ only in case, spacing, Unicode form or a final .0, and are taken as "
        f"different people: {listed}. If they are one person, spell them the same."
    )
