"""Evaluate a graph of rates with NumPy, a batch of like nodes at a time.

A model of 500 towns has thousands of products such as `coef * count`. None of them needs another's value, so one call
of NumPy can work them all out. `Batches` sorts the nodes of a `Graph` by level and operation, and each run of like
nodes is a batch. The number of batches depends on the variety of the rates, and hardly on how many there are.

The values of all nodes are kept in one array, in that sorted order. A node's index in it is called its *place*.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opioidsim.core.expressions.evaluate import CHAINED, OPERATIONS
from opioidsim.core.expressions.interval_arithmetic import RULES
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.typing import Floats

from .graph import CODES, LEAVES, OPERATION_NAMES, make_graph

Indices = NDArray[np.int64]
_LONG_SUM = 9  # sums of so many terms or more share a batch, whatever their lengths


class Batch(NamedTuple):
    """The nodes at `places`, which all have the operation `op`.

    `arguments[k]` has the place of the k-th argument of each node. In a batch of long sums, `arguments` instead lists
    the terms of one sum after another, and `offsets` says where each sum begins.
    """

    op: str
    places: slice
    arguments: Indices
    offsets: Indices | None


class Batches:
    """Some separated expressions, laid out for NumPy.

    `leaves` gives, for each kind of leaf, the places of those leaves and the index that each one reads. `roots` has
    the place of each expression, and `size` is the number of places.
    """

    def __init__(self, exprs: tuple[Expr, ...]) -> None:
        self.graph = graph = make_graph(exprs)
        self.size = len(graph)
        lengths = np.diff(graph.starts)
        widths = np.where(graph.operations == CODES["add"], np.minimum(lengths, _LONG_SUM), lengths)
        order = np.lexsort((widths, graph.operations, graph.levels))
        place_of = np.argsort(order)
        self.roots: Indices = place_of[graph.roots]
        self.numbers = np.zeros(0)
        self.leaves: dict[str, tuple[slice, Indices]] = {}
        self.batches: list[Batch] = []

        keys = np.array([graph.levels, graph.operations, widths])[:, order]
        firsts = np.flatnonzero(np.diff(keys, axis=1, prepend=-1).any(axis=0)).tolist()
        for first, end in itertools.pairwise([*firsts, self.size]):
            places, nodes = slice(first, end), order[first:end]
            op, width = OPERATION_NAMES[graph.operations[nodes[0]]], widths[nodes[0]]
            if op == "num":  # these come first
                self.numbers = graph.values[nodes]
            elif op in LEAVES:
                self.leaves[op] = places, graph.values[nodes].astype(np.int64)
            elif op == "add" and width == _LONG_SUM:
                terms = np.concatenate([graph.arguments_of(node) for node in nodes])
                self.batches.append(Batch(op, places, place_of[terms], np.cumsum(lengths[nodes]) - lengths[nodes]))
            else:
                arguments = graph.arguments[graph.starts[nodes] + np.arange(width)[:, None]]
                self.batches.append(Batch(op, places, place_of[arguments], None))

    def values(self, leaves: Mapping[str, Any], shape: tuple[int, ...] = ()) -> Floats:
        """Return the value at every place. Callers silence NumPy's warnings.

        `leaves` has the "time", and an array for each other kind of leaf. To evaluate many states at once, the counts
        and the time may have further axes of this `shape`.
        """
        values = self._with_leaves(leaves, shape)
        for op, places, arguments, offsets in self.batches:
            operands = values.take(arguments, axis=0)
            if offsets is not None:
                values[places] = np.add.reduceat(operands, offsets, axis=0)
            elif op in CHAINED:
                values[places] = functools.reduce(OPERATIONS[op], operands)
            else:
                values[places] = OPERATIONS[op](*operands)
        return values

    def bounds(self, lows: Mapping[str, Any], highs: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """Bound each expression by interval arithmetic, while its leaves stay between `lows` and `highs`."""
        ends = np.array([self._with_leaves(lows, ()), self._with_leaves(highs, ())])
        with np.errstate(all="ignore"):
            for op, places, arguments, offsets in self.batches:
                if offsets is not None:
                    ends[:, places] = np.add.reduceat(ends[:, arguments], offsets, axis=1)
                    continue
                operands = [(ends[0, argument], ends[1, argument]) for argument in arguments]
                ends[:, places] = functools.reduce(RULES[op], operands) if op in CHAINED else RULES[op](*operands)
        return ends[0, self.roots], ends[1, self.roots]

    def _with_leaves(self, leaves: Mapping[str, Any], shape: tuple[int, ...]) -> Floats:
        """Make the array of values, with those of the leaves filled in."""
        values = np.empty((self.size, *shape))
        values[: len(self.numbers)].T[...] = self.numbers
        for kind, (places, indices) in self.leaves.items():
            if kind == "time":
                values[places] = leaves[kind]
            else:
                values[places].T[...] = leaves[kind].take(indices, axis=0).T  # transposed, so that it broadcasts
        return values


@functools.lru_cache(maxsize=16)
def batches_of(exprs: tuple[Expr, ...]) -> Batches:
    """Return the batches of some separated expressions. They serve every value of the parameters."""
    return Batches(exprs)
