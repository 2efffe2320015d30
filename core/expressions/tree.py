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

In a large model, one sum over hundreds of groups may be part of thousands of rates, as the same object. To walk it anew
for each would take quadratic time. So the work on a *wide* node, a large sum or any with many arguments, is done only
once: by the functions that take many trees together, such as `nodes` and `replace_all`, and by `remembered` ones.
"""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
HISTORY_FUNCTIONS = ("entries", "time_in", "came_from", "accumulated", "times")
IDENTIFIER = re.compile(r"[^\W\d]\w*")  # letters of any alphabet, digits and _, with no digit first
WIDE = 5  # arguments
_LARGE_SUM = 16  # nodes

Result = TypeVar("Result")
_NONE: frozenset[str] = frozenset()


@functools.cache
def _union(first: frozenset[str], second: frozenset[str]) -> frozenset[str]:
    """Join two sets of kinds. Few of them differ, so the nodes share them."""
    return first | second


@functools.cache
def _only(op: str) -> frozenset[str]:
    return frozenset(["num" if op == "rows" else op])


class Expr:
    """A node of a tree: the operation `op` on the nodes `args`, or a leaf of the kind `op` that holds a `value`.

    A node also knows four things about its tree: its `size` in nodes, its `depth` in levels, its `operations`, and the
    kinds of its `leaves`. So `"time" in rate.leaves` asks, with no search, whether a rate changes with time.

    Trees with the same structure are equal and can be keys of a dict. Never change a node once it is made.
    """

    __slots__ = (
        "_equals",
        "_hash",
        "_results",
        "args",
        "depth",
        "is_wide",
        "leaves",
        "op",
        "operations",
        "size",
        "value",
    )

    def __init__(self, op: str, *args: Expr, value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        size, depth, code = 1, 0, hash((op, value))
        leaves, operations = (_NONE, _only(op)) if args else (_only(op), _NONE)
        for arg in args:
            size += arg.size
            code = hash((code, arg._hash))
            leaves = _union(leaves, arg.leaves)
            if arg.args:
                operations = _union(operations, arg.operations)
            if arg.depth > depth:  # a call of `max` would slow the loading of a large model
                depth = arg.depth
        self.size: int = size
        self.depth: int = 1 + depth
        self.leaves: frozenset[str] = leaves
        self.operations: frozenset[str] = operations
        self.is_wide: bool = len(args) >= WIDE or (size >= _LARGE_SUM and op == "add")
        self._hash: int = code
        self._equals: object = None  # a token that wide nodes share, once they have been found equal
        self._results: dict[Any, Any] | None = None  # see `remembered`

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Expr) or self._hash != other._hash:
            return False
        if self._equals is not None and self._equals is other._equals:
            return True
        equal = (self.op, self.value, self.args) == (other.op, other.value, other.args)
        if equal and self.is_wide:
            self._equals = other._equals = self._equals or other._equals or object()
        return equal

    def __reduce__(self) -> tuple[Any, ...]:
        """Build the node anew when it is unpickled, since the hash of a string differs between processes."""
        return _rebuild, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"Expr({str(self)!r})"

    def __str__(self) -> str:
        text, _ = _text_and_precedence(self)
        return text

    def walk(self) -> Iterator[Expr]:
        """Yield this node, and then every node below it. A wide node that occurs again is left out."""
        return nodes([self])

    def values(self, op: str) -> list[Any]:
        """List the distinct values of one kind of leaf, in order of appearance."""
        return list(_values(self, op))

    def replace(self, swap: Callable[[Expr], Expr | None]) -> Expr:
        """Rewrite the tree from the top down.

        `swap` returns a node's replacement, or None to keep the node and look inside it. A dict's `get` method does
        just that, so `rate.replace({TIME: num(5)}.get)` is the rate at t = 5.
        """
        return _replace(self, swap, {})

    def with_args(self, args: Iterable[Expr]) -> Expr:
        """Make the same operation on other arguments. If they are the same, this is the node itself."""
        args = tuple(args)
        unchanged = len(args) == len(self.args) and all(map(operator.is_, args, self.args))
        return self if unchanged else Expr(self.op, *args)


def nodes(exprs: Iterable[Expr]) -> Iterator[Expr]:
    """Yield the nodes of several trees, each before its arguments. A wide node is entered only the first time."""
    entered: set[Expr] = set()
    waiting = list(exprs)[::-1]
    while waiting:
        node = waiting.pop()
        if node.is_wide:
            if node in entered:
                continue
            entered.add(node)
        yield node
        waiting += node.args[::-1]


def replace_all(exprs: Iterable[Expr], swap: Callable[[Expr], Expr | None]) -> tuple[Expr, ...]:
    """Rewrite several trees as `Expr.replace` does. A wide node that they share is still shared afterwards."""
    done: dict[Expr, Expr] = {}
    return tuple([_replace(expr, swap, done) for expr in exprs])


def _replace(expr: Expr, swap: Callable[[Expr], Expr | None], done: dict[Expr, Expr]) -> Expr:
    if expr.is_wide and expr in done:
        return done[expr]
    result = swap(expr)
    if result is None:
        result = expr.with_args([_replace(arg, swap, done) for arg in expr.args]) if expr.args else expr
    if expr.is_wide:
        done[expr] = result
    return result


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Decorate a function of a node, and of any hashable arguments after it, so that a wide node keeps its result."""

    @functools.wraps(function)
    def remembering(expr: Expr, *others: Any) -> Result:
        if not expr.is_wide:
            return function(expr, *others)
        if expr._results is None:
            expr._results = {}
        key = (function, *others)
        if key not in expr._results:
            expr._results[key] = function(expr, *others)
        return expr._results[key]

    return remembering


@remembered
def _values(expr: Expr, op: str) -> dict[Any, None]:
    """The values of one kind of leaf, as the keys of a dict, which keeps their order."""
    found = {expr.value: None} if expr.op == op else {}
    for arg in expr.args:
        if arg.op == op and not arg.args:
            found[arg.value] = None
        elif arg.args and (op in arg.leaves or (op == "rows" and "step" in arg.operations)):
            found.update(_values(arg, op))
    return found


def _rebuild(op: str, args: tuple[Expr, ...], value: Any) -> Expr:
    """Make a node from its pickled parts. Pickles name this function, so it must keep its name."""
    return Expr(op, *args, value=value)


def num(value: float) -> Expr:
    """Make the leaf for a number."""
    return Expr("num", value=float(value))


def name(text: str) -> Expr:
    """Make the leaf for a name."""
    return Expr("name", value=text)


@functools.lru_cache(maxsize=8_192, typed=True)
def count(index: int) -> Expr:
    """Make the leaf for the number of people in the compartment with this index."""
    return Expr("count", value=index)


TIME = Expr("time")
POPULATION = name("N")
ZERO = num(0)
ONE = num(1)


def product(*terms: Expr) -> Expr:
    """Multiply the terms, leaving out any that is 1. The product of no terms is 1."""
    kept = [term for term in terms if term.op != "num" or term.value != 1]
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
