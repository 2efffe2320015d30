"""Work out the value or the bounds of a node of the tables from those of its arguments, and so of every node in turn.

The bounds follow the rules of `core/expressions/interval_arithmetic.py`. Those rules pass over whatever is undefined,
such as 0 / 0 or the logarithm of a negative number. So each node also says whether it is *doubtful*, which means that
its bounds do not prove it a finite number.
"""

from typing import Any

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline, kernel
from opioidsim.core.compile.references import by_reference
from opioidsim.core.expressions.interval_arithmetic import i_div, i_mul
from opioidsim.core.rates.graph import CODES
from opioidsim.core.typing import Floats

from .nodes import COEFFICIENT, COUNT, DENSE_SUM, FORCING, NUMBER, PRODUCT, QUOTIENT, SUM, TIME
from .tables import INDEX, Tables

_IF, _LOG, _SQRT, _POWER = CODES["if"], CODES["log"], CODES["sqrt"], CODES["pow"]

Bounds = tuple[float, float, bool]  # low, high, and whether the node is doubtful
RateArguments = tuple[Floats, Floats, float, Floats]  # the counts, the coefficients, the time, and the array to fill in


@inline
def _operands(tables: Tables, node: Any) -> tuple[Any, Any, Any]:
    """The three arguments of a node. If it has fewer, the last is repeated."""
    nodes, arguments, last = tables.nodes, tables.arguments, node.end - 1
    second = node.first + 1 if node.first < last else last
    return nodes[arguments[node.first]], nodes[arguments[second]], nodes[arguments[last]]


@inline
def value_of(tables: Tables, node: Any, counts: Floats, coefficients: Floats, time: float) -> float:
    """The value of a node whose arguments have their values."""
    nodes, arguments, operation = tables.nodes, tables.arguments, node.operation
    if operation == COUNT:
        return counts[INDEX(node.number)]
    if operation == PRODUCT:
        value = node.number
        for k in range(node.first, node.end):
            value *= nodes[arguments[k]].value
        return value
    if (operation == SUM) | (operation == DENSE_SUM):
        value = 0.0
        for k in range(node.first, node.end):
            value += tables.weights[k] * nodes[arguments[k]].value
        return value
    if operation == NUMBER:
        return node.number
    if operation == COEFFICIENT:
        return coefficients[INDEX(node.number)]
    if operation == TIME:
        return time
    a, b, c = _operands(tables, node)
    if operation == QUOTIENT:
        return a.value / b.value
    if operation == FORCING:
        return a.value
    call(tables.other_value, (np.int64(operation), a.value, b.value, c.value, tables.result))
    return tables.result[0]


@inline
def _bounds_of_sum(tables: Tables, node: Any) -> Bounds:
    low = high = 0.0
    doubtful = False
    for k in range(node.first, node.end):
        term, weight = tables.nodes[tables.arguments[k]], tables.weights[k]
        low += weight * (term.low if weight > 0 else term.high)
        high += weight * (term.high if weight > 0 else term.low)
        doubtful |= term.doubtful
    return low, high, doubtful


@inline
def _bounds_of_product(tables: Tables, node: Any) -> Bounds:
    low = high = node.number
    doubtful = False
    for k in range(node.first, node.end):
        factor = tables.nodes[tables.arguments[k]]
        doubtful |= factor.doubtful
        if low >= 0 and factor.low >= 0 and not doubtful:  # the usual case, and much the quickest
            low, high = low * factor.low, high * factor.high
        else:
            low, high = i_mul((low, high), (factor.low, factor.high))
    return low, high, doubtful


@inline
def _bounds_of_other(tables: Tables, node: Any) -> Bounds:
    a, b, c = _operands(tables, node)
    operation = node.operation
    doubtful = a.doubtful | b.doubtful | c.doubtful
    if operation == QUOTIENT:
        low, high = i_div((a.low, a.high), (b.low, b.high))
        return low, high, doubtful | (b.low <= 0 <= b.high)
    call(tables.other_bounds, (np.int64(operation), a.low, a.high, b.low, b.high, c.low, c.high, tables.result))
    if operation == _IF:  # a branch that is surely not taken does no harm
        may_be_true, may_be_false = (a.low != 0) | (a.high != 0), a.low <= 0 <= a.high
        doubtful = a.doubtful | (may_be_true & b.doubtful) | (may_be_false & c.doubtful)
    elif operation == _POWER:
        doubtful |= (a.low < 0) & ((b.low != b.high) | (b.low != np.floor(b.low)))
    elif (operation == _LOG) | (operation == _SQRT):
        doubtful |= a.low < 0
    return tables.result[0], tables.result[1], doubtful


@kernel
def bounds_of(tables: Tables, node: Any, coefficients: Floats) -> Bounds:
    """The bounds of a forcing during the time segment, or of an operation whose arguments have their bounds."""
    operation = node.operation
    if operation == PRODUCT:
        low, high, doubtful = _bounds_of_product(tables, node)
    elif (operation == SUM) | (operation == DENSE_SUM):
        low, high, doubtful = _bounds_of_sum(tables, node)
    elif operation == FORCING:
        column = INDEX(node.number)
        low, high, doubtful = coefficients[column], coefficients[column + 1], False
    else:
        low, high, doubtful = _bounds_of_other(tables, node)
    return low, high, doubtful | (not high - low < np.inf)


@kernel
def _fill_values(tables: Tables, arguments: RateArguments) -> None:
    counts, coefficients, time, out = arguments
    nodes = tables.nodes
    for index in range(len(nodes)):
        nodes[index].value = value_of(tables, nodes[index], counts, coefficients, time)
    for j in range(len(tables.roots)):
        out[j] = nodes[tables.roots[j]].value


@kernel
def bound_all(tables: Tables, lowest: Floats, highest: Floats, coefficients: Floats, frozen: bool) -> None:  # noqa: FBT001
    """Bound every node during the time segment, for counts between `lowest` and `highest`.

    If `frozen`, each forcing is held at its high bound, so that only the counts vary.
    """
    for index in range(len(tables.nodes)):
        node = tables.nodes[index]
        if node.operation == COUNT:
            node.low, node.high = lowest[INDEX(node.number)], highest[INDEX(node.number)]
        elif node.operation == COEFFICIENT:
            node.low = node.high = coefficients[INDEX(node.number)]
        elif (node.operation != NUMBER) & (node.operation != TIME):  # time enters only through the forcings
            node.low, node.high, node.doubtful = bounds_of(tables, node, coefficients)
            if frozen & (node.operation == FORCING):
                node.low = node.high


@inline
def evaluate(address: int, tables: Tables | None, arguments: RateArguments) -> None:
    """Store the value of each of some expressions, from their `tables` if they have any, or else by generated code."""
    if tables is None:  # Numba settles this beforehand, and then compiles none of the rest
        call(address, arguments)
    else:
        _fill_values(by_reference(tables), arguments)


@inline
def bound_from_above(address: int, varies: bool, tables: Tables | None, arguments: RateArguments) -> None:  # noqa: FBT001
    """In the same way, store the most that each expression can be during the time segment, at these counts."""
    if tables is None:
        call(address, arguments)
    elif not varies:  # then each is its own upper bound
        _fill_values(by_reference(tables), arguments)
    else:
        counts, coefficients, _, out = arguments
        bound_all(by_reference(tables), counts, counts, coefficients, np.bool_(False))
        for j in range(len(tables.roots)):
            out[j] = tables.nodes[tables.roots[j]].high
