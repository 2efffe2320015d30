"""Many rates as one graph in flat arrays, so that a kernel can read a model as data and need not be compiled for it.

The rates of a large model have much in common. One sum of counts, or one town's share of people with a disorder, may
enter thousands of them. `make_graph` keeps each distinct part once, which turns the trees into a directed acyclic
graph. The rates `coef[0] * (S + A)` and `S + A` become

    node   operation   arguments   value   level
    0      coef                    0       0
    1      count                   0       0
    2      count                   1       0
    3      add         1, 2                1
    4      mul         0, 3                2

with the roots 4 and 3. A node always comes after its arguments, so one pass from first to last evaluates every rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opioidsim.core.expressions.tree import Expr
from opioidsim.core.typing import Floats

# Past so many transitions, the count engines read a model's rates from its graph, and compile nothing for it. Up to
# here, the direct method for many replicates side by side is faster. A change to this number changes seeded results.
MOST_COMPILED_TRANSITIONS = 170

LEAVES = ("num", "count", "coef", "forcing", "time")
# A node's operation is stored as its place in this tuple. The leaves come first.
OPERATION_NAMES = (
    *LEAVES,
    *("add", "mul", "neg", "div", "pow", "min", "max", "exp", "expm1", "log", "sqrt", "sin", "cos", "abs", "floor"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "if"),
)
CODES = {name: code for code, name in enumerate(OPERATION_NAMES)}


@dataclass(frozen=True, eq=False)
class Graph:
    """The distinct nodes of some expressions, each after its arguments.

    Attributes
    ----------
    operations : array of int
        The code of each node's operation, or of its kind of leaf. See `CODES`.
    starts, arguments : array of int
        The arguments of node i are the nodes `arguments[starts[i]:starts[i + 1]]`, in the order written.
    values : array of float
        The number of a `num`, or the index of a `count`, `coef` or `forcing`. It is 0 for any other node.
    levels : array of int
        0 for a leaf, and otherwise 1 more than the highest level among the node's arguments.
    roots : array of int
        The node of each expression. Equal expressions have the same node.
    """

    operations: NDArray[np.int64]
    starts: NDArray[np.int64]
    arguments: NDArray[np.int64]
    values: Floats
    levels: NDArray[np.int64]
    roots: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.operations)

    def arguments_of(self, node: int) -> NDArray[np.int64]:
        """Return the arguments of one node."""
        return self.arguments[self.starts[node] : self.starts[node + 1]]

    def nodes_of(self, operation: str) -> NDArray[np.int64]:
        """Return every node of one operation or kind of leaf, such as "count", in order."""
        return np.flatnonzero(self.operations == CODES[operation])


def is_large(transitions: int) -> bool:
    """Say whether a model with so many transitions is sampled by the methods of `gillespie/large/`."""
    return transitions > MOST_COMPILED_TRANSITIONS


def make_graph(exprs: Sequence[Expr]) -> Graph:
    """Merge separated expressions into one graph, in time proportional to the number of their Python objects.

    >>> from opioidsim.core.expressions.tree import count, num, product, total
    >>> graph = make_graph([product(num(2), total(count(0), count(1))), total(count(0), count(1))])
    >>> len(graph), graph.roots.tolist(), graph.arguments_of(4).tolist()
    (5, [4, 3], [0, 3])
    """
    operations: list[int] = []
    starts = [0]
    arguments: list[int] = []
    values: list[float] = []
    levels: list[int] = []
    # An object that was met before is not entered again. Equal trees that are different objects are found by the
    # numbers of their arguments, since to compare the trees themselves would walk the whole of both.
    node_of_object: dict[int, int] = {}
    node_of_content: dict[tuple[str, float, tuple[int, ...]], int] = {}

    def add(expr: Expr) -> int:
        node = node_of_object.get(id(expr))
        if node is not None:
            return node
        own_arguments = tuple([add(argument) for argument in expr.args])
        value = 0.0 if expr.value is None else expr.value
        node = node_of_content.setdefault((expr.op, value, own_arguments), len(operations))
        if node == len(operations):
            operations.append(CODES[expr.op])
            arguments.extend(own_arguments)
            starts.append(len(arguments))
            values.append(value)
            levels.append(expr.depth - 1)
        node_of_object[id(expr)] = node
        return node

    roots = [add(expr) for expr in exprs]
    return Graph(
        operations=np.array(operations, dtype=np.int64),
        starts=np.array(starts, dtype=np.int64),
        arguments=np.array(arguments, dtype=np.int64),
        values=np.array(values, dtype=float),
        levels=np.array(levels, dtype=np.int64),
        roots=np.array(roots, dtype=np.int64),
    )
