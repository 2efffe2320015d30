"""Work out the values and the bounds of a large model's shared factors, by walking the graph of their formulas.

`core/rates/graph.py` describes that graph. An operation with many arguments, such as a sum, takes them two at a time.
"""

import numpy as np

from opioidsim.abm.sellke.state import World
from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.expressions import interval_arithmetic as intervals
from opioidsim.core.expressions.interval_arithmetic import Interval
from opioidsim.core.rates.graph import CODES

from .arrays import Large


def _codes(names: str) -> list[int]:
    return [CODES[name] for name in names.split()]


_NUM, _COUNT, _COEF, _FORCING, _TIME = _codes("num count coef forcing time")
_NEG, _EXP, _EXPM1, _LOG, _SQRT, _SIN, _COS, _ABS, _FLOOR = _codes("neg exp expm1 log sqrt sin cos abs floor")
_ADD, _MUL, _DIV, _POW, _MIN, _MAX, _IF = _codes("add mul div pow min max if")
_LT, _LE, _GT, _GE, _EQ, _NE, _AND, _OR, _NOT = _codes("lt le gt ge eq ne and or not")


@kernel
def _of_one(operation: int, a: float) -> float:
    if operation == _NEG:
        return -a
    if operation == _EXP:
        return np.exp(a)
    if operation == _EXPM1:
        return np.expm1(a)
    if operation == _LOG:
        return np.log(a)
    if operation == _SQRT:
        return np.sqrt(a)
    if operation == _SIN:
        return np.sin(a)
    if operation == _COS:
        return np.cos(a)
    if operation == _ABS:
        return np.abs(a)
    if operation == _FLOOR:
        return np.floor(a)
    return (a == 0) * 1.0 if operation == _NOT else a


@kernel
def _of_two(operation: int, a: float, b: float) -> float:
    if operation == _DIV:
        return a / b
    if operation == _POW:
        return a**b
    if operation == _MIN:
        return np.minimum(a, b)
    if operation == _MAX:
        return np.maximum(a, b)
    if operation == _LT:
        return (a < b) * 1.0
    if operation == _LE:
        return (a <= b) * 1.0
    if operation == _GT:
        return (a > b) * 1.0
    if operation == _GE:
        return (a >= b) * 1.0
    if operation == _EQ:
        return (a == b) * 1.0
    if operation == _NE:
        return (a != b) * 1.0
    return (a != 0 and b != 0) * 1.0 if operation == _AND else (a != 0 or b != 0) * 1.0


@kernel
def _bounds_of_one(operation: int, a: Interval) -> Interval:
    if operation == _NEG:
        return intervals.i_neg(a)
    if operation == _EXP:
        return intervals.i_exp(a)
    if operation == _EXPM1:
        return np.expm1(a[0]), np.expm1(a[1])
    if operation == _LOG:
        return intervals.i_log(a)
    if operation == _SQRT:
        return intervals.i_sqrt(a)
    if operation == _SIN:
        return intervals.i_sin(a)
    if operation == _COS:
        return intervals.i_cos(a)
    if operation == _ABS:
        return intervals.i_abs(a)
    if operation == _FLOOR:
        return intervals.i_floor(a)
    return intervals.i_not(a) if operation == _NOT else a


@kernel
def _bounds_of_two(operation: int, a: Interval, b: Interval) -> Interval:
    if operation == _MUL:
        return intervals.i_mul(a, b)
    if operation == _DIV:
        return intervals.i_div(a, b)
    if operation == _POW:
        return intervals.i_pow(a, b)
    if operation == _MIN:
        return intervals.i_min(a, b)
    if operation == _MAX:
        return intervals.i_max(a, b)
    if operation == _LT:
        return intervals.i_lt(a, b)
    if operation == _LE:
        return intervals.i_le(a, b)
    if operation == _GT:
        return intervals.i_gt(a, b)
    if operation == _GE:
        return intervals.i_ge(a, b)
    if operation == _EQ:
        return intervals.i_eq(a, b)
    if operation == _NE:
        return intervals.i_ne(a, b)
    return intervals.i_and(a, b) if operation == _AND else intervals.i_or(a, b)


@inline
def _set_value(world: World, large: Large, index: int) -> None:
    """Work out a node's present value from those of its arguments. A number already has its value."""
    state, nodes, node = world.state[0], large.nodes, large.nodes[index]
    operation = node.operation
    if node.first == node.end:
        if operation == _COUNT:
            node.value = world.counts[node.column]
        elif operation == _COEF:
            node.value = world.coefficients[state.segment, node.column]
        elif operation == _TIME:
            node.value = state.now
        return
    value = nodes[large.arguments[node.first]].value
    if operation == _IF:
        value = nodes[large.arguments[node.first + (1 if value != 0 else 2)]].value
    elif node.first + 1 == node.end:
        value = _of_one(operation, value)
    else:
        for place in range(node.first + 1, node.end):
            other = nodes[large.arguments[place]].value
            if operation == _ADD:  # the two commonest operations are spared a call
                value += other
            else:
                value = value * other if operation == _MUL else _of_two(operation, value, other)
    node.value = value


@inline
def _bounds_at(large: Large, place: int) -> Interval:
    node = large.nodes[large.arguments[place]]
    return node.low, node.high


@kernel
def evaluate_all(world: World, large: Large) -> None:
    """Give every node its present value."""
    for index in range(len(large.nodes)):
        _set_value(world, large, index)


@kernel
def bound_all(world: World, large: Large) -> None:
    """Give every node bounds, which hold during the time segment for as long as the counts stay in their ranges."""
    row = world.coefficients[world.state[0].segment]
    for index in range(len(large.nodes)):
        node = large.nodes[index]
        operation = node.operation
        if operation == _COUNT:
            bounds = large.ranges[node.column].low, large.ranges[node.column].high
        elif operation == _FORCING:
            bounds = row[node.column], row[node.column + 1]
        elif node.first == node.end:
            bounds = node.value, node.value
        elif operation == _IF:
            condition = _bounds_at(large, node.first + 0)
            bounds = intervals.i_if(condition, _bounds_at(large, node.first + 1), _bounds_at(large, node.first + 2))
        else:
            bounds = _bounds_at(large, node.first + 0)
            if node.first + 1 == node.end:
                bounds = _bounds_of_one(operation, bounds)
            for place in range(node.first + 1, node.end):
                other = _bounds_at(large, place)
                if operation == _ADD:
                    bounds = intervals.i_add(bounds, other)
                elif operation == _MUL and min(bounds[0], other[0]) > 0:  # the usual case, which needs no comparing
                    bounds = bounds[0] * other[0], bounds[1] * other[1]
                else:
                    bounds = _bounds_of_two(operation, bounds, other)
        node.low, node.high = bounds


@kernel
def present_factor(world: World, large: Large, j: int) -> float:
    """Work out the present shared factor of transition j, by a depth-first walk of just the nodes that it needs."""
    state, stack = world.state[0], large.stack
    state.visit += 1
    root = large.factors[j].value_node
    top = 0
    stack[0, 0], stack[0, 1] = root, large.nodes[root].first
    while top >= 0:
        index, place = stack[top, 0], stack[top, 1]
        if place == large.nodes[index].end:
            _set_value(world, large, index)
            large.nodes[index].visit = state.visit
            top -= 1
            continue
        stack[top, 1] += 1
        argument = large.arguments[place]
        if large.nodes[argument].visit != state.visit:
            top += 1
            stack[top, 0], stack[top, 1] = argument, large.nodes[argument].first
    return large.nodes[root].value
