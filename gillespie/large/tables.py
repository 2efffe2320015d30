"""Lay out the nodes of `nodes.py` in arrays that a kernel can read.

The kernels add, multiply and divide by themselves. For any other operation, such as `exp` or `<`, they call one of two
small generated functions, which hold just the operations that the model uses. So a model does not wait for the
compiling of rules that it never needs.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from opioidsim.core.compile.cache import load_kernel
from opioidsim.core.compile.codegen import Writer, indent
from opioidsim.core.compile.numba_tools import FLOATS
from opioidsim.core.expressions.tree import Expr, count
from opioidsim.core.rates.graph import OPERATION_NAMES
from opioidsim.core.typing import Floats

from .nodes import DENSE_SUM, NUMBER, PRODUCT, QUOTIENT, SUM, Node

INDEX = np.uint32  # an unsigned index spares Numba its test for a negative one

# All that is known of a node lies together in memory, with the most used first, since an event mostly waits for memory.
NODE = np.dtype(
    [
        ("value", np.float64),
        ("low", np.float64),  # the node's bounds
        ("high", np.float64),
        ("number", np.float64),  # as in `Node`
        ("first", INDEX),  # its arguments are `arguments[first:end]`
        ("end", INDEX),
        ("operation", np.uint8),
        ("doubtful", np.bool_),  # whether it may be infinite or undefined somewhere within the bounds of its leaves
        # Only the exact methods use the rest: see `dependencies.py` and `bounds.py`.
        ("queued", np.bool_),  # whether it waits for new bounds
        ("whole", np.bool_),  # whether it is a count that is always a whole number
        ("level", INDEX),  # 0 if it is tracked, and otherwise more than the level of any argument
        ("sum_low", np.float64),  # the bounds of a dense sum, before they are widened
        ("sum_high", np.float64),
        ("first_reader", INDEX),  # the bounded nodes that read it are `readers[first_reader:end_reader]`
        ("end_reader", INDEX),
        ("transition", np.int32),  # the first transition whose propensity it is, or NO_TRANSITION
        ("reach", INDEX),  # about how many propensities need new bounds when it has
        ("step", np.float64),  # how far an event has lately moved it
        ("spread", np.float32),  # how wide its fluctuation interval is made
        ("next_argument", INDEX),  # where a search down the graph goes on
        ("visit", np.int64),  # the last search that came here
    ],
    align=True,
)

_SOURCE = """\
@exported(VALUE)
def value(operation, x0, x1, x2, out):
    {values}
    return 0


@exported(BOUNDS)
def bounds(operation, low0, high0, low1, high1, low2, high2, out):
    x0, x1, x2 = (low0, high0), (low1, high1), (low2, high2)
    {bounds}
    return 0
"""
_VALUE_SIGNATURE = types.int64(types.int64, *[types.float64] * 3, FLOATS)
_BOUNDS_SIGNATURE = types.int64(types.int64, *[types.float64] * 6, FLOATS)


class Tables(NamedTuple):
    """The graph of some expressions. Kernels write in `nodes` and `result`, so each thread needs its copy of those."""

    nodes: Any  # records of the type `NODE`
    arguments: np.ndarray
    weights: Floats  # of each argument, if it is a term of a sum
    roots: np.ndarray  # the node of each expression
    other_value: int  # the addresses of the generated functions, or 0 if no node needs them
    other_bounds: int
    result: Floats  # where they leave a value, or a low and a high bound


def make_tables(nodes: Sequence[Node], roots: Sequence[int]) -> Tables:
    """Lay out nodes in arrays, and compile the less common operations among them."""
    records = np.zeros(len(nodes), NODE)
    starts, arguments = flattened([node.arguments for node in nodes])
    records["first"], records["end"] = starts[:-1], starts[1:]
    records["operation"] = [node.operation for node in nodes]
    records["number"] = [node.number for node in nodes]
    is_number = records["operation"] == NUMBER
    for field in ("value", "low", "high"):
        records[field][is_number] = records["number"][is_number]
    records["doubtful"] = ~np.isfinite(records["value"])

    weights = itertools.chain.from_iterable(node.weights or (1.0,) * len(node.arguments) for node in nodes)
    other_value, other_bounds = _compile_other_operations(nodes)
    return Tables(
        nodes=records,
        arguments=arguments,
        weights=np.fromiter(weights, float),
        roots=np.array(roots, INDEX),
        other_value=other_value,
        other_bounds=other_bounds,
        result=np.zeros(2),
    )


def copy_for_thread(tables: Tables | None) -> Tables | None:
    """Copy what the kernels change, and share the rest."""
    if tables is None:
        return None
    return tables._replace(nodes=tables.nodes.copy(), result=tables.result.copy())


def flattened(rows: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Return `starts` and `entries`, such that row i is `entries[starts[i]:starts[i + 1]]`."""
    starts = np.cumsum([0, *map(len, rows)]).astype(INDEX)
    return starts, np.fromiter(itertools.chain.from_iterable(rows), INDEX)


def _compile_other_operations(nodes: Iterable[Node]) -> tuple[int, int]:
    """Return the addresses of the two generated functions."""
    operand_counts = {
        node.operation: len(node.arguments)
        for node in nodes
        if node.operation >= SUM and node.operation not in (SUM, PRODUCT, QUOTIENT, DENSE_SUM)
    }
    if not operand_counts:
        return 0, 0
    value_lines, bound_lines = [], []
    for operation, operands in sorted(operand_counts.items()):
        expr = Expr(OPERATION_NAMES[operation], *map(count, range(operands)))
        values, bounds = Writer(), Writer(ranges=True)
        values.add(f"out[0] = {values.value(expr)}")
        bounds.add(f"out[0], out[1] = {bounds.interval(expr)}")
        value_lines += [f"if operation == {operation}:", *["    " + line for line in values.take()]]
        bound_lines += [f"if operation == {operation}:", *["    " + line for line in bounds.take()]]
    source = _SOURCE.format(values=indent(value_lines, 1), bounds=indent(bound_lines, 1))
    module = load_kernel(source, VALUE=_VALUE_SIGNATURE, BOUNDS=_BOUNDS_SIGNATURE)
    return int(module.value.address), int(module.bounds.address)
