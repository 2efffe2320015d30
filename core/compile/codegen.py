"""Write expression trees as lines of Python that run under NumPy and compile under Numba.

Each line does one operation and stores the result in a new variable, so `beta * S * I` becomes

    v0 = c0 * x0
    v1 = v0 * x1

A subexpression that several rates share is therefore computed once. Only indices, operators and numbers reach the
source. Names and labels from a model never do, so a model file cannot make us run its text as code.
"""

from collections.abc import Iterable, Sequence

from opioidsim.core.expressions.evaluate import CHAINED
from opioidsim.core.expressions.steps import Rows
from opioidsim.core.expressions.tree import COMPARISONS, Expr, nodes
from opioidsim.core.rates.structure import Formulas

# The Python for each operation. "* 1.0" turns a truth value into the float 1 or 0.
_FORMS = {
    "add": "{} + {}",
    "mul": "{} * {}",
    "neg": "-{}",
    "div": "{} / {}",
    "pow": "{} ** {}",
    "min": "np.minimum({}, {})",
    "max": "np.maximum({}, {})",
    "and": "(({} != 0) & ({} != 0)) * 1.0",
    "or": "(({} != 0) | ({} != 0)) * 1.0",
    "not": "({} == 0) * 1.0",
    "if": "select({} != 0, {}, {})",
    **{op: f"({{}} {sign} {{}}) * 1.0" for op, sign in COMPARISONS.items()},
    **{op: f"np.{op}({{}})" for op in ("exp", "expm1", "log", "sqrt", "sin", "cos", "abs", "floor")},
}
_NO_FORMULAS = Formulas((), (), ())
_SMALL_POWERS = ("2.0", "3.0", "4.0")  # these are faster as products than as calls of `pow`


class Writer:
    """Collects the lines of a function, and writes each distinct subexpression once.

    In those lines, count i is the variable `x{i}`, entry k of the time segment's row of numbers is `c{k}`, and time
    is `t`. The step function whose rows have the number k in `tables` is called as `step{k}`, which only plain
    Python can do. With `ranges`, `x{i}` is a pair (low, high) and not a number.

    The methods `value`, `interval` and `upper_bound` each add the lines that they need, and return the name of the
    variable that holds the result. `take` then hands over the lines.
    """

    def __init__(self, formulas: Formulas = _NO_FORMULAS, *, ranges: bool = False) -> None:
        self.formulas = formulas
        self.ranges = ranges
        self.tables: dict[Rows, int] = {}
        self._lines: list[str] = []
        self._variable_of_code: dict[str, str] = {}
        self._values: dict[Expr, str] = {}  # of wide nodes, so that a shared sum is walked once
        self._intervals: dict[Expr, str] = {}

    def take(self) -> list[str]:
        """Return the lines that were written since the last call."""
        lines = self._lines
        self._lines = []
        return lines

    def add(self, line: str) -> None:
        """Write a line as it is."""
        self._lines.append(line)

    def let(self, code: str) -> str:
        """Return a variable that holds `code`. The assignment is written only the first time."""
        if code not in self._variable_of_code:
            variable = f"v{len(self._variable_of_code)}"
            self._variable_of_code[code] = variable
            self.add(f"{variable} = {code}")
        return self._variable_of_code[code]

    def value(self, expr: Expr) -> str:
        """Return a variable or a number that holds the expression's value at time `t`."""
        match expr.op:
            case "num":
                return f"({expr.value!r})" if expr.value < 0 else repr(expr.value)
            case "time":
                return "t"
            case "count":
                return f"x{expr.value}"
            case "coef":
                return f"c{expr.value}"
            case "forcing":
                return self.value(self.formulas.forcings[expr.value])
            case "step":
                time, rows = expr.args
                return self.let(f"step{self.tables.setdefault(rows.value, len(self.tables))}({self.value(time)})")
        if expr.is_wide:
            if expr not in self._values:
                self._values[expr] = self._apply(expr.op, _FORMS[expr.op], [self.value(arg) for arg in expr.args])
            return self._values[expr]
        args = [self.value(arg) for arg in expr.args]
        if expr.op == "pow" and args[1] in _SMALL_POWERS:
            return self._product([args[0]] * int(expr.args[1].value))
        return self._apply(expr.op, _FORMS[expr.op], args)

    def interval(self, expr: Expr) -> str:
        """Return a variable that holds the expression's bounds (low, high) over the time segment."""
        if not self._varies(expr):
            value = self.value(expr)
            return self.let(f"({value}, {value})")
        if expr.op == "count":
            return f"x{expr.value}"
        if expr.op == "forcing":
            low, high = self._forcing_bounds(expr)
            return self.let(f"({low}, {high})")
        # `i_add`, `i_mul` and so on are the rules of interval arithmetic, which `numba_tools.NAMESPACE` supplies.
        operands = 2 if expr.op in CHAINED else len(expr.args)
        form = f"i_{expr.op}({', '.join(['{}'] * operands)})"
        if expr not in self._intervals:
            self._intervals[expr] = self._apply(expr.op, form, [self.interval(arg) for arg in expr.args])
        return self._intervals[expr]

    def upper_bound(self, expr: Expr) -> str:
        """Return a variable that holds the most that the expression can be during the time segment."""
        if not self._varies(expr):
            return self.value(expr)
        if expr.op == "mul":
            *others, last = expr.args
            if last.op == "forcing" and not any(map(self._varies, others)):
                # The usual case is a fixed number times a forcing, which needs no interval arithmetic.
                fixed = self._product([self.value(factor) for factor in others])
                low, high = self._forcing_bounds(last)
                return self.let(f"{fixed} * select({fixed} < 0, {low}, {high})")
        return self.let(f"{self.interval(expr)}[1]")

    def _varies(self, expr: Expr) -> bool:
        """Whether the expression has a range of values in the segment, and not just one."""
        return "forcing" in expr.leaves or (self.ranges and "count" in expr.leaves)

    def _forcing_bounds(self, forcing: Expr) -> tuple[str, str]:
        """The variables that hold a forcing's low and high bound."""
        column = self.formulas.low_column(forcing.value)
        return f"c{column}", f"c{column + 1}"

    def _product(self, factors: Sequence[str]) -> str:
        return self._apply("mul", _FORMS["mul"], factors)

    def _apply(self, op: str, form: str, args: Sequence[str]) -> str:
        """Fill in `form`. An operation with any number of operands, such as a sum, takes them two at a time."""
        if op not in CHAINED:
            return self.let(form.format(*args))
        result = args[0]
        for arg in args[1:]:
            result = self.let(form.format(result, arg))
        return result


def weighted_sum(writer: Writer, weights: Iterable[float], terms: Iterable[str]) -> str:
    """Return a variable that holds the sum of the terms, each times its weight."""
    result = None
    for weight, term in zip(map(float, weights), terms, strict=True):
        if weight == 0:
            continue
        sign = "-" if weight < 0 else "+"
        scaled = term if abs(weight) == 1 else f"{abs(weight)!r} * {term}"
        result = writer.let(f"{sign} {scaled}" if result is None else f"{result} {sign} {scaled}")
    return "0.0" if result is None else result


def unpack(prefix: str, array: str, indices: Iterable[int]) -> list[str]:
    """Write lines such as `c3 = row[3]`, which copy entries of an array into variables."""
    return [f"{prefix}{i} = {array}[{i}]" for i in indices]


def counts_in(exprs: Iterable[Expr]) -> list[int]:
    """List the indices of the counts that any of these expressions reads."""
    return sorted({node.value for node in nodes(exprs) if node.op == "count"})


def indent(lines: Iterable[str], levels: int) -> str:
    """Join lines for a slot in a template that is already indented by `levels`. An empty block becomes `pass`."""
    block = ("\n" + "    " * levels).join(lines)
    return block if block else "pass"
