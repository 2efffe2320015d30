"""Exact derivatives of propensities, by SymPy.

An expression tree is turned into SymPy's form, differentiated, and turned back. No text is parsed on the way.
SymPy is trusted with sums, products and quotients. Every other operation is *opaque* to it, and has its rule in
`_SLOPES`, because SymPy would otherwise rewrite it into a form that overflows or takes other branches.
"""

import functools
from collections.abc import Callable
from typing import Any

import sympy

from opioidsim.core.expressions.evaluate import CHAINED
from opioidsim.core.expressions.rounding import without_overflow
from opioidsim.core.expressions.tree import Expr, num, quotient, total


class _Opaque(sympy.Function):
    """An operation that SymPy must not rewrite, so that its derivative takes the same branches as it does."""

    def _eval_derivative(self, symbol: Any) -> Any:
        slopes = [arg.diff(symbol) for arg in self.args]
        rule = _SLOPES.get(type(self).__name__)
        if rule is None or all(slope == 0 for slope in slopes):  # comparisons, floor and tables are flat
            return sympy.S.Zero
        return rule(*self.args, *slopes)


@functools.cache
def _opaque(op: str) -> Any:
    """Return the SymPy function that stands for an operation."""
    return type(op, (_Opaque,), {})


# Each rule takes the arguments and then their derivatives.
_SLOPES: dict[str, Callable[..., Any]] = {
    "if": lambda test, a, b, _, da, db: _opaque("if")(test, da, db),
    "min": lambda a, b, da, db: _opaque("if")(_opaque("le")(a, b), da, db),
    "max": lambda a, b, da, db: _opaque("if")(_opaque("ge")(a, b), da, db),
    "abs": lambda a, da: _opaque("if")(_opaque("ge")(a, 0), da, -da),
    "pow": lambda a, b, da, db: b * _opaque("pow")(a, b - 1) * da + _opaque("pow")(a, b) * _opaque("log")(a) * db,
    "div": lambda a, b, da, db: _opaque("div")(da - _opaque("div")(a, b) * db, b),
    "exp": lambda a, da: _opaque("exp")(a) * da,
    "expm1": lambda a, da: _opaque("exp")(a) * da,
    "log": lambda a, da: da / a,
    "sqrt": lambda a, da: da / (2 * _opaque("sqrt")(a)),
    "sin": lambda a, da: _opaque("cos")(a) * da,
    "cos": lambda a, da: -_opaque("sin")(a) * da,
}
_NATIVE: dict[str, Callable[..., Any]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "neg": lambda a: -a,
    "div": lambda a, b: a / b,
}


class _Rows(sympy.Symbol):
    """The symbol for the numbers of a step function, which remembers their leaf."""

    leaf: Expr


def _to_sympy(expr: Expr) -> Any:
    """Convert a tree. A leaf becomes a symbol with a name such as "count 3"."""
    if expr.op == "num":
        return sympy.Rational(expr.value)
    if expr.op == "rows":
        symbol = _Rows(expr.value.digest)
        symbol.leaf = expr
        return symbol
    if not expr.args:
        return sympy.Symbol(f"{expr.op} {expr.value}")
    args = [_to_sympy(arg) for arg in expr.args]
    # SymPy's quotient rule squares the divisor, which overflows if that holds a large exponential.
    may_overflow = expr.op == "div" and any(node.op == "exp" for node in expr.args[1].walk())
    if expr.op in _NATIVE and not may_overflow:
        return _NATIVE[expr.op](*args)
    return functools.reduce(_opaque(expr.op), args) if expr.op in CHAINED else _opaque(expr.op)(*args)


def _from_sympy(node: Any) -> Expr:
    """Convert back to a tree, with negative powers gathered into one divisor."""
    if isinstance(node, _Rows):
        return node.leaf
    if node.is_Symbol:
        op, index = node.name.split()
        return Expr(op, value=None if op == "time" else int(index))
    if not node.args:
        return num(float(node) if node.is_finite else 0.0)  # a literal 1/0 is reported as a rate, not here
    if node.is_Add:
        return total(*map(_from_sympy, node.args))
    if node.is_Mul or node.is_Pow:
        above: list[Expr] = []
        below: list[Expr] = []
        for factor in sympy.Mul.make_args(node):
            base, power = factor.args if factor.is_Pow else (factor, 1)
            term = _from_sympy(base) if abs(power) == 1 else Expr("pow", _from_sympy(base), num(abs(power)))
            if power > 0:
                above.append(term)
            else:
                below.append(term)
        return quotient(above, below)
    return Expr(type(node).__name__, *map(_from_sympy, node.args))


@functools.lru_cache(maxsize=64)
def derivatives(exprs: tuple[Expr, ...], leaf: str = "count") -> dict[tuple[int, int], Expr]:
    """Differentiate some expressions by every leaf of one kind: "count", "coef" or "time".

    The derivative of expression j by leaf i is at the key (j, i), unless it is plainly zero.
    """
    found = {}
    for j, expr in enumerate(exprs):
        symbolic = _to_sympy(without_overflow(expr, for_slopes=True))
        for i in expr.values(leaf):
            slope = symbolic.diff(_to_sympy(Expr(leaf, value=i)))
            if slope != 0:
                found[j, i] = _from_sympy(slope)
    return found
