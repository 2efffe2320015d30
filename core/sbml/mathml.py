"""Translate formulas between libSBML's trees and ours.

SBML writes formulas in MathML, which libSBML parses into trees of `ASTNode`. Many of its operators are the same as one
of our operations. The rest are rebuilt from ours, as tan(x) is from sin(x) / cos(x), so the engines need not know them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.parse import check_size
from opioidsim.core.expressions.tree import COMPARISONS, ONE, TIME, ZERO, Expr, name, num, product, total

from .document import libsbml

# libSBML's type of node for each of our operations that has one, and the same table the other way round.
_NODE_TYPES = {
    "add": libsbml.AST_PLUS,
    "mul": libsbml.AST_TIMES,
    "div": libsbml.AST_DIVIDE,
    "pow": libsbml.AST_FUNCTION_POWER,
    "log": libsbml.AST_FUNCTION_LN,
    "exp": libsbml.AST_FUNCTION_EXP,
    "sin": libsbml.AST_FUNCTION_SIN,
    "cos": libsbml.AST_FUNCTION_COS,
    "abs": libsbml.AST_FUNCTION_ABS,
    "floor": libsbml.AST_FUNCTION_FLOOR,
    "min": libsbml.AST_FUNCTION_MIN,
    "max": libsbml.AST_FUNCTION_MAX,
    "and": libsbml.AST_LOGICAL_AND,
    "or": libsbml.AST_LOGICAL_OR,
    "not": libsbml.AST_LOGICAL_NOT,
    "lt": libsbml.AST_RELATIONAL_LT,
    "le": libsbml.AST_RELATIONAL_LEQ,
    "gt": libsbml.AST_RELATIONAL_GT,
    "ge": libsbml.AST_RELATIONAL_GEQ,
    "eq": libsbml.AST_RELATIONAL_EQ,
    "ne": libsbml.AST_RELATIONAL_NEQ,
}
_OPERATIONS = {node_type: op for op, node_type in _NODE_TYPES.items()} | {libsbml.AST_POWER: "pow"}

_LOGICAL = ("and", "or", "not")
_UNDEFINED = Expr("div", ZERO, ZERO)  # NaN. Every number in a tree is finite, since it ends up in source code
_AVOGADRO = 6.02214179e23  # the value that SBML Level 3 fixes

# MathML lets these operations have any number of arguments. This is the value of each when it has none.
_EMPTY_VALUES = {"add": ZERO, "mul": ONE, "and": ONE, "or": ZERO, "min": _UNDEFINED, "max": _UNDEFINED}

_neg = functools.partial(Expr, "neg")
_div = functools.partial(Expr, "div")
_exp = functools.partial(Expr, "exp")
_log = functools.partial(Expr, "log")
_floor = functools.partial(Expr, "floor")
_not = functools.partial(Expr, "not")


def _minus(first: Expr, second: Expr | None = None) -> Expr:
    return _neg(first) if second is None else total(first, _neg(second))


def _ceiling(x: Expr) -> Expr:
    return _neg(_floor(_neg(x)))


def _root(degree: Expr, x: Expr) -> Expr:
    return Expr("sqrt", x) if degree == num(2) else Expr("pow", x, _div(ONE, degree))


def _whole_quotient(dividend: Expr, divisor: Expr) -> Expr:
    """Divide, and round towards zero."""
    ratio = _div(dividend, divisor)
    return Expr("if", Expr("lt", ratio, ZERO), _ceiling(ratio), _floor(ratio))


def _exclusive_or(*conditions: Expr) -> Expr:
    """Test whether an odd number of the conditions hold. `not` turns any number into 0 or 1, for the comparison."""
    result = ZERO
    for condition in conditions:
        result = Expr("ne", _not(result), _not(condition))
    return result


def _piecewise(*args: Expr) -> Expr:
    """Nest `if` for the arguments value, condition, value, condition, ..., which may end with a value for otherwise."""
    remaining = list(args)
    result = remaining.pop() if len(remaining) % 2 == 1 else _UNDEFINED
    while remaining:
        condition = remaining.pop()
        value = remaining.pop()
        result = check_size(Expr("if", condition, value, result))
    return result


# How to build each of the other operators and constants from our operations.
_BUILDERS: dict[int, Callable[..., Expr]] = {
    libsbml.AST_NAME_TIME: lambda: TIME,
    libsbml.AST_NAME_AVOGADRO: lambda: num(_AVOGADRO),
    libsbml.AST_CONSTANT_E: lambda: num(math.e),
    libsbml.AST_CONSTANT_PI: lambda: num(math.pi),
    libsbml.AST_CONSTANT_TRUE: lambda: ONE,
    libsbml.AST_CONSTANT_FALSE: lambda: ZERO,
    libsbml.AST_MINUS: _minus,
    libsbml.AST_FUNCTION_CEILING: _ceiling,
    libsbml.AST_FUNCTION_ROOT: _root,
    libsbml.AST_FUNCTION_LOG: lambda base, x: _div(_log(x), _log(base)),
    libsbml.AST_FUNCTION_TAN: lambda x: _div(Expr("sin", x), Expr("cos", x)),
    libsbml.AST_FUNCTION_SINH: lambda x: _div(_minus(_exp(x), _exp(_neg(x))), num(2)),
    libsbml.AST_FUNCTION_COSH: lambda x: _div(total(_exp(x), _exp(_neg(x))), num(2)),
    # tanh(x) = 1 - 2 / (exp(2 x) + 1), a form that is still right when the exponential overflows.
    libsbml.AST_FUNCTION_TANH: lambda x: _minus(ONE, _div(num(2), total(_exp(product(num(2), x)), ONE))),
    libsbml.AST_FUNCTION_QUOTIENT: _whole_quotient,
    libsbml.AST_FUNCTION_REM: lambda a, b: _minus(a, product(b, _whole_quotient(a, b))),
    libsbml.AST_FUNCTION_PIECEWISE: _piecewise,
    libsbml.AST_LOGICAL_IMPLIES: lambda a, b: Expr("or", _not(a), b),
    libsbml.AST_LOGICAL_XOR: _exclusive_or,
}

# A root with no degree is a square root, and a logarithm with no base is to the base 10.
_DEFAULT_FIRST_ARGUMENTS = {libsbml.AST_FUNCTION_ROOT: num(2), libsbml.AST_FUNCTION_LOG: num(10)}

# A file may call these two by any name, so a message uses the names that the specification gives them.
_UNSUPPORTED_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


def read_math(node: Any, call_function: Callable[[str, list[Expr]], Expr]) -> Expr:
    """Turn one of libSBML's trees into ours. Each identifier becomes a `name` leaf.

    `call_function(name, arguments)` gives the formula for a call of one of the model's function definitions.
    """
    if node is None:
        raise ModelError("has no formula. Add its <math>.")
    node_type = node.getType()
    if node.isNumber():
        return _read_number(node)
    if node_type == libsbml.AST_NAME:
        return name(node.getName())
    if node_type != libsbml.AST_FUNCTION:
        _check_operator(node)
    args = [read_math(child, call_function) for child in _children(node)]
    if node_type == libsbml.AST_FUNCTION:
        return check_size(call_function(node.getName(), args))
    if node_type in _OPERATIONS:
        return check_size(_apply(_OPERATIONS[node_type], args))
    if node_type in _DEFAULT_FIRST_ARGUMENTS and len(args) == 1:
        args.insert(0, _DEFAULT_FIRST_ARGUMENTS[node_type])
    return check_size(_BUILDERS[node_type](*args))


def _read_number(node: Any) -> Expr:
    value = node.getValue()
    if node.getType() == libsbml.AST_REAL_E:
        # libSBML multiplies the mantissa by a power of ten, which can be wrong in the last digit.
        value = float(f"{node.getMantissa():.17f}e{node.getExponent()}")
    if math.isnan(value):
        return _UNDEFINED
    if math.isinf(value):
        return _div(num(math.copysign(1, value)), ZERO)
    return num(value)


def _check_operator(node: Any) -> None:
    node_type = node.getType()
    if node_type not in _OPERATIONS and node_type not in _BUILDERS:
        operator = _UNSUPPORTED_SYMBOLS.get(node_type, node.getName())
        raise ModelError(f"uses {operator}, which is not supported. Restate the formula without it.")
    if not node.hasCorrectNumberArguments():
        raise ModelError(f"gives {node.getName() or node.getOperatorName()} the wrong number of arguments.")


def _children(node: Any) -> list[Any]:
    """List a node's arguments. libSBML nests a long sum or product as ((a + b) + c) + d, and this flattens it."""
    node_type = node.getType()
    later: list[Any] = []
    if node_type in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        while node.getNumChildren() == 2 and node.getChild(0).getType() == node_type:
            later.append(node.getChild(1))
            node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def _apply(op: str, args: list[Expr]) -> Expr:
    """Apply one of our operations to as many arguments as MathML allows it."""
    if op in COMPARISONS:  # a < b < c means a < b and b < c
        return _apply("and", [Expr(op, left, right) for left, right in itertools.pairwise(args)])
    if op in _EMPTY_VALUES and len(args) < 2:
        return args[0] if args else _EMPTY_VALUES[op]
    return Expr(op, *args)


def write_math(expr: Expr, ids: Mapping[str, str]) -> Any:
    """Turn one of our trees into a libSBML tree whose value is a number. `ids` gives the SBML id of each name.

    SBML keeps numbers and truth values apart, and we do not. So a condition that is used as a number is written as
    "1 if it holds, else 0", and `_write_condition` writes a number that is used as a condition as "is not 0".
    """
    op = expr.op
    if op in COMPARISONS or op in _LOGICAL:
        return _node(libsbml.AST_FUNCTION_PIECEWISE, _number_node(1), _write_condition(expr, ids), _number_node(0))
    if op == "num":
        return _number_node(expr.value)
    if op == "name":
        return _named_node(libsbml.AST_NAME, ids[expr.value])
    if op == "time":
        return _named_node(libsbml.AST_NAME_TIME, "time")
    if op == "step":
        rows = expr.args[1].value
        return _write_steps(rows.jumps.tolist(), [rows.values[0], *rows.at(rows.jumps)])
    if op == "if":
        condition, yes, no = expr.args
        pieces = write_math(yes, ids), _write_condition(condition, ids), write_math(no, ids)
        return _node(libsbml.AST_FUNCTION_PIECEWISE, *pieces)
    args = [write_math(arg, ids) for arg in expr.args]
    if op == "sqrt":
        return _node(_NODE_TYPES["pow"], *args, _number_node(0.5))
    if op == "neg":
        return _node(libsbml.AST_MINUS, *args)
    return _node(_NODE_TYPES[op], *args)


def _write_steps(jumps: list[float], values: list[float]) -> Any:
    """Write a step function of time, which has one more value than it has jumps.

    Each test halves the rows that are left, so that a simulator finds its row among 10,000 with 14 comparisons.
    """
    if not jumps:
        return _number_node(values[0])
    half = len(jumps) // 2
    is_earlier = _node(_NODE_TYPES["lt"], _named_node(libsbml.AST_NAME_TIME, "time"), _number_node(jumps[half]))
    earlier, later = _write_steps(jumps[:half], values[: half + 1]), _write_steps(jumps[half + 1 :], values[half + 1 :])
    return _node(libsbml.AST_FUNCTION_PIECEWISE, earlier, is_earlier, later)


def write_trigger(time: float) -> Any:
    """Write the condition that a time has come."""
    return _write_condition(Expr("ge", TIME, num(time)), {})


def _write_condition(expr: Expr, ids: Mapping[str, str]) -> Any:
    """Turn one of our trees into a libSBML tree whose value is true or false."""
    if expr.op in _LOGICAL:
        return _node(_NODE_TYPES[expr.op], *(_write_condition(arg, ids) for arg in expr.args))
    if expr.op in COMPARISONS:
        return _node(_NODE_TYPES[expr.op], *(write_math(arg, ids) for arg in expr.args))
    return _node(_NODE_TYPES["ne"], write_math(expr, ids), _number_node(0))


def _node(node_type: int, *children: Any) -> Any:
    node = libsbml.ASTNode(node_type)
    for child in children:
        node.addChild(child)
    return node


def _number_node(value: float) -> Any:
    node = libsbml.ASTNode(libsbml.AST_REAL)
    node.setValue(float(value))
    return node


def _named_node(node_type: int, identifier: str) -> Any:
    node = libsbml.ASTNode(node_type)
    node.setName(identifier)
    return node
