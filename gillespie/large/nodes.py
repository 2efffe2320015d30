"""Simplify the graph of a model's rates, for one run.

The graph of `core/rates/graph.py` follows the formulas as they were written. Three changes make it quicker to use:

- A coefficient that stays the same throughout the run becomes a plain number.
- Such a number becomes the *weight* of a term in a sum, or the *factor* of a product, and needs no node of its own.
- A long sum becomes a tree of short ones, so that a change to one term is followed in a few additions. Each partial
  sum is worked out afresh from its terms, so rounding errors cannot build up.

A tree does not help where the same terms enter many long sums, as they do with a dense mixing matrix. Those stay whole,
and are called *dense sums*.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from opioidsim.core.expressions.evaluate import CHAINED
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.rates.graph import CODES, OPERATION_NAMES, make_graph
from opioidsim.core.rates.kinetics import Kinetics

NUMBER, COUNT, COEFFICIENT, FORCING, TIME = (CODES[leaf] for leaf in ("num", "count", "coef", "forcing", "time"))
SUM, PRODUCT, QUOTIENT = CODES["add"], CODES["mul"], CODES["div"]
DENSE_SUM = len(CODES)

_SHORT_SUM = 8  # terms
_FEW_SUMS = 4  # a long sum is dense if its typical term is in more long sums than this


class Node(NamedTuple):
    """One operation on earlier nodes, or a leaf.

    `number` is the value of a NUMBER, the factor of a PRODUCT, the species of a COUNT, or the column in a time
    segment's row of a COEFFICIENT or of a FORCING's low bound. A FORCING has one argument, its formula in time.
    """

    operation: int
    arguments: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()  # of a sum's terms
    number: float = 0.0


def make_nodes(kinetics: Kinetics, exprs: Sequence[Expr]) -> tuple[list[Node], list[int]]:
    """Return the nodes of some separated expressions, each after its arguments, and the root of each expression."""
    simplifier = _Simplifier(kinetics, exprs)
    roots = [simplifier.node(root) for root in simplifier.roots[: len(exprs)]]
    return _with_short_sums(list(simplifier.nodes), roots)


class _Simplifier:
    """Turns nodes of the graph as written, which are called `written` here, into `Node`s."""

    def __init__(self, kinetics: Kinetics, exprs: Sequence[Expr]) -> None:
        self.formulas = kinetics.formulas
        graph = make_graph((*exprs, *self.formulas.forcings))
        self.roots: list[int] = graph.roots.tolist()
        self.nodes: dict[Node, int] = {}  # with the index of each
        self._forcing_roots = self.roots[len(exprs) :]
        self._operations: list[int] = graph.operations.tolist()
        self._values: list[float] = graph.values.tolist()
        self._starts: list[int] = graph.starts.tolist()
        self._arguments: list[int] = graph.arguments.tolist()
        self._simplified: dict[int, int] = {}

        table = kinetics.schedule.table
        is_steady, first_row = (table == table[0]).all(axis=0).tolist(), table[0].tolist()
        self._constants = {written: self._values[written] for written in graph.nodes_of("num").tolist()}
        for written in graph.nodes_of("coef").tolist():
            column = int(self._values[written])
            if is_steady[column]:
                self._constants[written] = first_row[column]

    def node(self, written: int) -> int:
        """Return the index of the `Node` that stands for a node as written."""
        if written not in self._simplified:
            self._simplified[written] = self._index(self._simplify(written))
        return self._simplified[written]

    def _index(self, node: Node) -> int:
        return self.nodes.setdefault(node, len(self.nodes))

    def _arguments_of(self, written: int) -> list[int]:
        return self._arguments[self._starts[written] : self._starts[written + 1]]

    def _simplify(self, written: int) -> Node:
        if written in self._constants:
            return Node(NUMBER, number=self._constants[written])
        operation, value, arguments = self._operations[written], self._values[written], self._arguments_of(written)
        if operation == FORCING:
            formula = self.node(self._forcing_roots[int(value)])
            return Node(FORCING, (formula,), number=self.formulas.low_column(int(value)))
        if operation == SUM:
            return self._sum(arguments)
        if operation == CODES["neg"]:
            return self._sum([written])
        if operation == PRODUCT:
            factor = self._constants[arguments.pop(0)] if arguments[0] in self._constants else 1.0
            return Node(PRODUCT, tuple(map(self.node, arguments)), number=factor)
        operands = list(map(self.node, arguments))
        while OPERATION_NAMES[operation] in CHAINED and len(operands) > 2:  # min(a, b, c) is min(min(a, b), c)
            operands[:2] = [self._index(Node(operation, tuple(operands[:2])))]
        return Node(operation, tuple(operands), number=value)

    def _sum(self, written_terms: list[int]) -> Node:
        is_long = len(written_terms) > _SHORT_SUM
        weights, terms = zip(*[self._weighted(written, in_long_sum=is_long) for written in written_terms], strict=True)
        return Node(SUM, terms, weights)

    def _weighted(self, written: int, *, in_long_sum: bool) -> tuple[float, int]:
        """Split a term into its weight and the node that the weight multiplies."""
        operation, arguments = self._operations[written], self._arguments_of(written)
        if operation == CODES["neg"]:
            weight, term = self._weighted(arguments[0], in_long_sum=in_long_sum)
            return -weight, term
        if operation == PRODUCT and len(arguments) == 2 and arguments[0] in self._constants:
            return self._constants[arguments[0]], self.node(arguments[1])
        if operation == QUOTIENT and in_long_sum:  # (w * A) / N is w * (A / N), and other sums may share A / N
            weight, numerator = self._weighted(arguments[0], in_long_sum=True)
            return weight, self._index(Node(QUOTIENT, (numerator, self.node(arguments[1]))))
        return 1.0, self.node(written)


def _is_long_sum(node: Node) -> bool:
    return node.operation == SUM and len(node.arguments) > _SHORT_SUM


def _with_short_sums(nodes: list[Node], roots: list[int]) -> tuple[list[Node], list[int]]:
    """Make each long sum a tree of short sums, or else mark it as dense."""
    long_sums_with = collections.Counter(term for node in nodes if _is_long_sum(node) for term in node.arguments)
    if not long_sums_with:
        return nodes, roots
    result: list[Node] = []
    new_index: list[int] = []
    for node in nodes:
        operation, weights = node.operation, node.weights
        terms = tuple([new_index[argument] for argument in node.arguments])
        if _is_long_sum(node) and sum(long_sums_with[term] for term in node.arguments) > _FEW_SUMS * len(terms):
            operation = DENSE_SUM
        while operation == SUM and len(terms) > _SHORT_SUM:
            first_part = len(result)
            for start in range(0, len(terms), _SHORT_SUM):
                result.append(Node(SUM, terms[start : start + _SHORT_SUM], weights[start : start + _SHORT_SUM]))
            terms = tuple(range(first_part, len(result)))
            weights = (1.0,) * len(terms)
        new_index.append(len(result))
        result.append(Node(operation, terms, weights, node.number))
    return result, [new_index[root] for root in roots]
