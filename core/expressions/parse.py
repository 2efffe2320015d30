"""Turn the text of a formula into an expression tree. Nothing that a user wrote is ever executed.

Formulas have the grammar of Python's arithmetic, so Python's own parser does the hard part. There are three steps:

1. `_mask` swaps every name and number for a placeholder. So "lambda * 2" becomes "_0 * _1", and a name that Python
   reserves is a name like any other. Characters that arithmetic has no use for are refused here.
2. `ast.parse` builds Python's syntax tree of the masked text.
3. `_convert` turns that into an `Expr`, and refuses any syntax that it does not list.

The parser does not know what a name stands for. `core/model/name_resolution.py` settles that afterwards.
"""

import ast
import functools
import math
import re

from opioidsim.core.errors import ModelError, shorten, suggest

from .tree import HISTORY_FUNCTIONS, TIME, Expr, name, num, product, total

# Trees are walked by recursion and compiled line by line, so their size is limited.
MAX_CHARACTERS = 2_000
MAX_NODES = 5_000
MAX_DEPTH = 60

_ONE_ARGUMENT_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "abs", "floor")
_MATHEMATICAL_FUNCTIONS = ("min", "max", *_ONE_ARGUMENT_FUNCTIONS)
FUNCTIONS = (*_MATHEMATICAL_FUNCTIONS, *HISTORY_FUNCTIONS)

_TOKEN = re.compile(
    r"""
    \s*
    (?: (?P<number> (?: [0-9][0-9_]* \.? [0-9_]* | \.[0-9][0-9_]* ) (?: [eE][-+]?[0-9]+ )? )  # 10_000, .5 or 1e-3
      | (?P<word>   [^\W\d] \w* (?: \s* \[ [^\[\]]* \] )? )      # no digit first, and perhaps groups, as in A[young]
      | (?P<sign>   \*\* | <= | >= | == | != | [-+*/%<>(),] )
      | (?P<quoted> '[^']*' | "[^"]*" )                          # only for the name of a transition, in times
      | (?P<other>  \S )
    )
    """,
    re.VERBOSE,
)
_COMPARISON_OF = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_GENERAL_HINT = "Use numbers, names, + - * / ** %, comparisons, 'a if c else b' and " + " ".join(
    _MATHEMATICAL_FUNCTIONS
)
_QUOTE_HINT = "Put a name that is no single word in quotes, as in times('first use')"
_ARGUMENT_OF = {
    "accumulated": "trait, as in accumulated(dose)",
    "times": f"transition, as in times(relapse). {_QUOTE_HINT}",
}
_GROUP_HINT = "Square brackets follow a name and hold groups, as in A[young]. For arithmetic, use round ones"
_HINTS = {
    "[": _GROUP_HINT,
    "]": _GROUP_HINT,
    "^": "Write ** for a power",
    "=": "Write == to compare",
    "\N{MINUS SIGN}": "Write a plain minus sign",
}


def check_size(expr: Expr) -> Expr:
    """Return the tree, or raise ModelError if it is too large to walk or compile."""
    if expr.size > MAX_NODES or expr.depth > MAX_DEPTH:
        raise ModelError(
            f"the expression is past the size limit of {MAX_NODES:,} terms and {MAX_DEPTH} levels, "
            "with the names it uses written out. Simplify it."
        )
    return expr


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expr:
    """Read a formula, or raise ModelError with a hint of how to mend it.

    >>> parse("lambda * S")
    Expr('lambda * S')
    """
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"the expression has {len(text):,} characters, past the size limit of {MAX_CHARACTERS:,}. "
            "Move parts of it into parameters."
        )
    masked, leaves = _mask(text)
    try:
        return check_size(_convert(ast.parse(masked, mode="eval").body, leaves))
    except (RecursionError, MemoryError):
        raise ModelError(f"the expression is past the size limit of {MAX_DEPTH} levels. Simplify it.") from None
    except SyntaxError:
        hint = _GENERAL_HINT
        if re.search(r"\d,\d", text):
            hint = "Write decimals with a point"
        elif re.search(r"\btimes\s*\(\s*\w+\s+\w", text):
            hint = _QUOTE_HINT
        raise ModelError(f"cannot read {shorten(text)} as an expression. {hint}.") from None


def _mask(text: str) -> tuple[str, dict[str, Expr]]:
    """Swap each name and number for a placeholder. Return the new text, and the leaf for each placeholder."""
    pieces: list[str] = []
    leaves: dict[str, Expr] = {}
    after_operand = False
    for match in _TOKEN.finditer(text.rstrip()):
        kind, token = match.lastgroup, match.group().strip()
        # A transition may have any name, even t or not. One that is no single word is written in quotes.
        names_transition = kind in ("word", "quoted") and _follows_times(pieces, leaves)
        if names_transition:
            token = token[1:-1] if kind == "quoted" else token
        elif kind in ("other", "quoted"):
            token = token[0]
            in_times = re.search(r"\btimes\s*\([^()]*$", text[: match.start()])
            hint = _QUOTE_HINT if in_times else _HINTS.get(token, _GENERAL_HINT)
            raise ModelError(f"{token!r} is not allowed in {shorten(text)}. {hint}.")
        # Four of the keywords can only follow an operand. Anywhere else, they are free to be names.
        is_keyword = token == "not" or (after_operand and token in ("if", "else", "and", "or"))
        if kind == "sign" or (is_keyword and not names_transition):
            pieces.append(token)
            after_operand = token == ")"
            continue
        placeholder = f"_{len(leaves)}"
        if kind == "number":
            leaves[placeholder] = _number(token)
        else:
            leaves[placeholder] = TIME if token == "t" and not names_transition else name(token)
        pieces.append(placeholder)
        after_operand = True
    return " ".join(pieces), leaves


def _follows_times(pieces: list[str], leaves: dict[str, Expr]) -> bool:
    """Say whether the masked text so far ends in "times (", so that the name of a transition comes next."""
    return len(pieces) > 1 and pieces[-1] == "(" and leaves.get(pieces[-2]) == name("times")


def _number(token: str) -> Expr:
    value = float(token.replace("_", ""))
    if not math.isfinite(value):
        raise ModelError(f"the number {shorten(token)} is too large. Keep it under 1e308.")
    return num(value)


def _convert(node: ast.expr, leaves: dict[str, Expr]) -> Expr:
    """Turn a node of Python's syntax tree into ours. Raise SyntaxError for any kind of node that is not listed."""

    def convert(child: ast.expr) -> Expr:
        return _convert(child, leaves)

    match node:
        case ast.Name(id=placeholder):
            return leaves[placeholder]
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _convert_sum(node, leaves)
        case ast.BinOp(left=left, op=operator, right=right):
            return _binary_operation(operator, convert(left), convert(right))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return convert(operand)
        case ast.UnaryOp(op=ast.USub() | ast.Not() as operator, operand=operand):
            return Expr("neg" if isinstance(operator, ast.USub) else "not", convert(operand))
        case ast.BoolOp(op=operator, values=operands):
            return Expr("and" if isinstance(operator, ast.And) else "or", *map(convert, operands))
        case ast.Compare(left=first, ops=operators, comparators=others):
            # As in Python, a < b <= c means a < b and b <= c.
            sides = [convert(side) for side in (first, *others)]
            tests = [Expr(_COMPARISON_OF[type(op)], sides[i], sides[i + 1]) for i, op in enumerate(operators)]
            return Expr("and", *tests) if len(tests) > 1 else tests[0]
        case ast.IfExp(test=condition, body=yes, orelse=no):
            return Expr("if", convert(condition), convert(yes), convert(no))
        case ast.Call(func=ast.Name(id=placeholder), args=args, keywords=[]) if leaves[placeholder].op == "name":
            return _call(leaves[placeholder].value, [convert(arg) for arg in args])
    raise SyntaxError


def _convert_sum(node: ast.expr, leaves: dict[str, Expr]) -> Expr:
    """Make one flat sum of a + b - c, which Python nests as (a + b) - c. So a long sum is not a deep tree."""
    later_terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        term = _convert(node.right, leaves)
        later_terms.append(Expr("neg", term) if isinstance(node.op, ast.Sub) else term)
        node = node.left
    return total(_convert(node, leaves), *reversed(later_terms))


def _binary_operation(operator: ast.operator, left: Expr, right: Expr) -> Expr:
    """Build a product, a quotient, a power or a remainder."""
    match operator:
        case ast.Mult():
            earlier_factors = left.args if left.op == "mul" else (left,)  # a * b * c is one flat product
            return Expr("mul", *earlier_factors, right)
        case ast.Div():
            return Expr("div", left, right)
        case ast.Pow():
            return Expr("pow", left, right)
        case ast.Mod():
            # a % b is a - b * floor(a / b). That names each side twice, so nested remainders grow fast.
            whole_multiple = product(right, Expr("floor", Expr("div", left, right)))
            return check_size(total(left, Expr("neg", whole_multiple)))
    raise SyntaxError


def _call(function: str, args: list[Expr]) -> Expr:
    """Build the call of a function, after checking its name and its arguments."""
    if function not in FUNCTIONS:
        raise ModelError(f"{shorten(function)} is not a function. {suggest(function, FUNCTIONS)}")
    if function in HISTORY_FUNCTIONS:
        if len(args) != 1 or args[0].op != "name":
            argument = _ARGUMENT_OF.get(function, f"compartment, as in {function}(P)")
            raise ModelError(f"{function} takes the name of one {argument}.")
        return Expr(function, value=args[0].value)
    if function in _ONE_ARGUMENT_FUNCTIONS:
        if len(args) != 1:
            raise ModelError(f"{function} takes one value, not {len(args)}.")
    elif len(args) < 2:
        raise ModelError(f"{function} takes two or more values, as in {function}(a, b).")
    return Expr(function, *args)
