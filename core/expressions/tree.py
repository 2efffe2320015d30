"""Expression trees: the one form in which rates travel from a model to every engine.

A node is either an operation on other nodes, or a leaf. The text "beta * A + 1" is the tree

    add(mul(name "beta", name "A"), num 1)

The operations are the keys of `evaluate.OPERATIONS`. There is no subtraction: a - b is add(a, neg(b)). Every value
is a float. A comparison gives 1 or 0, and any value other than 0 counts as true.

These are the kinds of leaf, each with what its `value` holds:

    num          a number
    name         the name of a parameter, or "N". Until names are resolved, it may also be a compartment's.
    time         nothing. It is the time t.
    count        the index of a compartment. It is the number of people there.
    since_entry  nothing. It is the time since a person entered their present compartment.
    trait        the name of one of a person's traits
    entries, time_in, came_from    the name of a compartment. They read a person's history.
    accumulated  the name of a trait that is drawn for each course. It is the trait's integral over the time so far.
    times        the name of a transition, which may be any text. It is how often that has happened to a person.
    rows         the numbers of a step function (see `steps`). Among a tree's `leaves`, it counts as a num.
    coef, forcing                  an index. `core/rates/structure.py` puts them in place of the parts of a rate
                                   that are constant, and of those that depend on time alone.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
HISTORY_FUNCTIONS = ("entries", "time_in", "came_from", "accumulated", "times")
IDENTIFIER = re.compile(r"[^\W\d]\w*")  # letters of any alphabet, digits and _, with no digit first


class Expr:
    """A node of a tree: the operation `op` on the nodes `args`, or a leaf of the kind `op` that holds a `value`.

    A node also knows three things about the tree below it: its `size` in nodes, its `depth` in levels, and the kinds
    of its `leaves`. So `"time" in rate.leaves` asks, with no search, whether a rate changes with time.

    Trees with the same structure are equal and can be keys of a dict. Never change a node once it is made.
    """

    __slots__ = ("_hash", "args", "depth", "leaves", "op", "size", "value")

    def __init__(self, op: str, *args: Expr, value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.size: int = 1 + sum(arg.size for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        kind = "num" if op == "rows" else op
        self.leaves: frozenset[str] = frozenset().union(*(arg.leaves for arg in args)) if args else frozenset([kind])
        self._hash = hash((op, args, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Expr) or self._hash != other._hash:
            return False
        return (self.op, self.value, self.args) == (other.op, other.value, other.args)

    def __reduce__(self) -> tuple[Any, ...]:
        """Build the node anew when it is unpickled, since the hash of a string differs between processes."""
        return _rebuild, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"Expr({str(self)!r})"

    def __str__(self) -> str:
        text, _ = _text_and_precedence(self)
        return text

    def walk(self) -> Iterator[Expr]:
        """Yield this node, and then every node below it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def values(self, op: str) -> list[Any]:
        """List the distinct values of one kind of leaf, in order of appearance."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == op))

    def replace(self, swap: Callable[[Expr], Expr | None]) -> Expr:
        """Rewrite the tree from the top down.

        `swap` returns a node's replacement, or None to keep the node and look inside it. A dict's `get` method does
        just that, so `rate.replace({TIME: num(5)}.get)` is the rate at t = 5.
        """
        replacement = swap(self)
        if replacement is not None:
            return replacement
        if not self.args:
            return self
        return Expr(self.op, *(arg.replace(swap) for arg in self.args))


def _rebuild(op: str, args: tuple[Expr, ...], value: Any) -> Expr:
    """Make a node from its pickled parts. Pickles name this function, so it must keep its name."""
    return Expr(op, *args, value=value)


def num(value: float) -> Expr:
    """Make the leaf for a number."""
    return Expr("num", value=float(value))


def name(text: str) -> Expr:
    """Make the leaf for a name."""
    return Expr("name", value=text)


def count(index: int) -> Expr:
    """Make the leaf for the number of people in the compartment with this index."""
    return Expr("count", value=index)


TIME = Expr("time")
POPULATION = name("N")
ZERO = num(0)
ONE = num(1)


def product(*terms: Expr) -> Expr:
    """Multiply the terms, leaving out any that is 1. The product of no terms is 1."""
    kept = [term for term in terms if term != ONE]
    if not kept:
        return ONE
    return kept[0] if len(kept) == 1 else Expr("mul", *kept)


def total(*terms: Expr) -> Expr:
    """Add the terms. The sum of no terms is 0."""
    if not terms:
        return ZERO
    return terms[0] if len(terms) == 1 else Expr("add", *terms)


def difference(first: Expr, second: Expr) -> Expr:
    """Subtract the second expression from the first."""
    return first if second == ZERO else Expr("add", first, Expr("neg", second))


def quotient(above: list[Expr], below: list[Expr]) -> Expr:
    """Make the fraction with these factors above and below its line. This undoes `factors`."""
    return Expr("div", product(*above), product(*below)) if below else product(*above)


def factors(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """Split an expression into the factors of its numerator and those of its denominator.

    So a / (b / c) gives [a, c] and [b]. Anything that is no product or quotient is its own single factor.
    """
    if expr.op not in ("mul", "div"):
        return [expr], []
    above: list[Expr] = []
    below: list[Expr] = []
    for position, arg in enumerate(expr.args):
        arg_above, arg_below = factors(arg)
        if expr.op == "div" and position == 1:  # to divide by a fraction is to multiply by its inverse
            arg_above, arg_below = arg_below, arg_above
        above += arg_above
        below += arg_below
    return above, below


def cancelled(expr: Expr) -> Expr:
    """Cancel the factors that stand both above and below the line, so that c / A * A becomes c."""
    above, below = factors(expr)
    for factor in list(below):
        if factor in above:
            above.remove(factor)
            below.remove(factor)
    return quotient(above, below)


# Python's order of precedence, from the operator that binds most loosely to what never needs brackets.
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)


def _operand(expr: Expr, needed: int) -> str:
    """Write an operand, in brackets if it binds more loosely than its place needs."""
    text, precedence = _text_and_precedence(expr)
    return text if precedence >= needed else f"({text})"


def _text_and_precedence(expr: Expr) -> tuple[str, int]:
    """Write the expression as a model file would, and say how tightly its outermost operator binds."""
    op, args = expr.op, expr.args
    if not args:
        is_negative = op == "num" and expr.value < 0
        return _leaf_text(expr), _SIGN if is_negative else _ATOM
    if op == "add":
        return _sum_text(args), _SUM
    if op in ("mul", "div"):
        sign = " * " if op == "mul" else " / "
        later = [_operand(arg, _SIGN) for arg in args[1:]]
        return sign.join([_operand(args[0], _PRODUCT), *later]), _PRODUCT
    if op == "neg":
        return "-" + _operand(args[0], _SIGN), _SIGN
    if op == "pow":
        return f"{_operand(args[0], _ATOM)} ** {_operand(args[1], _SIGN)}", _POWER
    if op in COMPARISONS:
        return f"{_operand(args[0], _SUM)} {COMPARISONS[op]} {_operand(args[1], _SUM)}", _COMPARE
    if op == "not":
        return "not " + _operand(args[0], _NOT), _NOT
    if op in ("and", "or"):
        precedence = _AND if op == "and" else _OR
        return f" {op} ".join(_operand(arg, precedence + 1) for arg in args), precedence
    if op == "if":
        condition, yes, no = args
        return f"{_operand(yes, _OR)} if {_operand(condition, _OR)} else {_operand(no, _IF)}", _IF
    return f"{op}({', '.join(map(str, args))})", _ATOM


def _leaf_text(leaf: Expr) -> str:
    if leaf.op == "num":
        return repr(leaf.value).removesuffix(".0")
    if leaf.op in ("name", "trait"):
        return leaf.value
    if leaf.op == "time":
        return "t"
    if leaf.op == "since_entry":
        return "since_entry"
    if leaf.op == "times" and not IDENTIFIER.fullmatch(leaf.value):
        return f'times("{leaf.value}")' if "'" in leaf.value else f"times('{leaf.value}')"
    return f"{leaf.op}({leaf.value})"


def _sum_text(terms: tuple[Expr, ...]) -> str:
    """Write a sum, with a - b in place of a + -b."""
    text = _operand(terms[0], _SUM)
    for term in terms[1:]:
        if term.op == "neg":
            text += " - " + _operand(term.args[0], _PRODUCT)
        else:
            text += " + " + _operand(term, _PRODUCT)
    return text
