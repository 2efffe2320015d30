"""A case's rates as Python functions. The text is read by Python's own parser, and never by the package's.

It is read in one of two ways. `Exact` takes every condition as written, in fractions or with 60 digits. `Smoothed`
turns each threshold on the state into a steep ramp, so that an ordinary solver can follow the path. As the ramps
narrow, that path tends to Filippov's.
"""

import ast
import cmath
import math
from fractions import Fraction

import mpmath

MP = mpmath.mp.clone()
MP.dps = 60


def _call(name, *args):
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


def _later(node):
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


class _AsCalls(ast.NodeTransformer):
    """Writes parameters out, and turns whatever has more than one reading into a call."""

    def __init__(self, case):
        self.case, self.parameters = case, {"k": case.speed, **case.parameters}

    def read(self, text):
        return self.visit(ast.parse(str(text), mode="eval").body)

    def on_state(self, node):
        return any(isinstance(part, ast.Name) and part.id in self.case.names for part in ast.walk(node))

    def visit_Name(self, node):
        return self.read(self.parameters[node.id]) if node.id in self.parameters else node

    def visit_Constant(self, node):
        return _call("number", ast.Constant(repr(node.value)))

    def visit_Call(self, node):
        args = list(map(self.visit, node.args))
        on_state = node.func.id == "floor" and self.on_state(args[0])
        return _call("stairs" if on_state else node.func.id, *args)

    def visit_BinOp(self, node):
        node = self.generic_visit(node)
        if isinstance(node.op, ast.Mod):
            steps = _call("stairs" if self.on_state(node) else "floor", ast.BinOp(node.left, ast.Div(), node.right))
            return ast.BinOp(node.left, ast.Sub(), ast.BinOp(node.right, ast.Mult(), steps))
        if isinstance(node.op, ast.Div) and isinstance(node.right, ast.Name) and node.right.id in self.case.names:
            return _call("per_person", node.left, node.right)
        return node

    def visit_Compare(self, node):
        node = self.generic_visit(node)
        sides, tests = [node.left, *node.comparators], []
        if isinstance(node.left, ast.BinOp) and isinstance(node.left.op, ast.Sub) and len(sides) == 2:
            sides = [node.left.left, ast.BinOp(node.left.right, ast.Add(), sides[1])]  # one ramp for every spelling
        for op, a, b in zip(node.ops, sides, sides[1:], strict=False):
            drained = isinstance(a, ast.Name) and a.id in self.case.drained
            kind = "threshold" if self.on_state(a) or self.on_state(b) else "compare"
            tests.append(_call(kind, ast.Constant(type(op).__name__), a, b, ast.Constant(drained)))
        return tests[0] if len(tests) == 1 else _call("both", *tests)

    def visit_BoolOp(self, node):
        return _call("both" if isinstance(node.op, ast.And) else "either", *map(self.visit, node.values))

    def visit_UnaryOp(self, node):
        node = self.generic_visit(node)
        return ast.BinOp(ast.Constant(1), ast.Sub(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_IfExp(self, node):
        node = self.generic_visit(node)
        return _call("choose", node.test, _later(node.body), _later(node.orelse))


_SIGNS = {"Lt": (-1,), "LtE": (-1, 0), "Gt": (1,), "GtE": (0, 1), "Eq": (0,), "NotEq": (-1, 1)}


def _compare(op, a, b, drained=False):
    gap = (a - b).real
    return int(int(gap > 0) - int(gap < 0) in _SIGNS[op])


def _choose(weight, yes, no):
    if weight in (0, 1):
        return yes() if weight else no()
    return weight * yes() + (1 - weight) * no()


class Reading:
    """`hazards(s, shares)` gives each transition's rate per unit of scaled time. An empty source has none."""

    def __init__(self, case, population, words):
        self.case, self.sources = case, [move[0] for move in case.moves.values()]
        self.words = {"compare": _compare, "choose": _choose, "both": lambda a, b: a * b, **words}
        self.words |= {"either": lambda a, b: a + b - a * b, "N": words["number"](str(population))}
        self.speed, reader = words["number"](repr(case.speed)), _AsCalls(case)
        arguments = ast.arguments([], [ast.arg(name) for name in ("s", *case.names)], None, [], [], None, [])
        lambdas = [ast.Lambda(arguments, reader.read(move[2])) for move in case.moves.values()]
        trees = [ast.fix_missing_locations(ast.Expression(own)) for own in lambdas]
        self.functions = [eval(compile(tree, "rate", "eval"), self.words) for tree in trees]

    def fluxes(self, s, shares):
        """In shares of N for each unit of scaled time."""
        found = []
        for source, function in zip(self.sources, self.functions, strict=True):
            people = 1 if source is None else shares[self.case.names.index(source)]
            found.append(people * function(s, *shares) / self.speed if people != 0 else 0 * people)
        return found


def _precise(value):
    return MP.mpf(value.numerator) / value.denominator if isinstance(value, Fraction) else MP.mpf(value)


class Exact(Reading):
    """For whole people it works in fractions, so that 3/5 equals 0.6. For derivatives it works with 60 digits."""

    def __init__(self, case, population, *, fractions):
        def function(name):
            exact = getattr(MP, name)
            if not fractions:
                return exact
            limit = 2_000 if name == "exp" else math.inf  # which keeps the fractions short
            return lambda x: Fraction(MP.nstr(exact(_precise(max(min(x, limit), -limit))), 25))

        floor = math.floor if fractions else MP.floor
        words = {name: function(name) for name in ("exp", "log", "sqrt", "sin", "cos")}
        words |= {"number": Fraction if fractions else MP.mpf, "floor": floor, "stairs": floor}
        words |= {"threshold": _compare, "per_person": lambda a, b: a / b if b else math.inf}
        super().__init__(case, population, words)


class Smoothed(Reading):
    """It takes complex shares too, for derivatives by the complex step. `nearness` grows without bound at a corner."""

    def __init__(self, case, population, width):
        self.width, self.nearness = width, 0.0

        def function(name):
            return lambda x: getattr(cmath if isinstance(x, complex) else math, name)(x)

        words = {name: function(name) for name in ("sqrt", "sin", "cos")}
        words |= {"number": float, "floor": math.floor, "stairs": self.stairs, "threshold": self.threshold}
        words |= {"per_person": lambda a, b: a / (b + width / 10), "exp": self.exp, "log": function("log")}
        words |= {"abs": lambda x: self.extreme(max, x, -x), "min": lambda *x: self.extreme(min, *x)}
        super().__init__(case, population, words | {"max": lambda *x: self.extreme(max, *x)})

    def note(self, gap):
        self.nearness += math.log(gap.real**2 + 1e-10)

    def exp(self, x):
        """Past 600, every sigmoid here is 0 or 1 to the last digit. Tiny values keep their digits in 1 - exp(x)."""
        if abs(x) < 1e-5:
            return _NearOne(x + x * x / 2 + x**3 / 6)
        self.nearness += math.log1p(abs(x))
        return (cmath if isinstance(x, complex) else math).exp(x if x.real < 600 else 600.0)

    def extreme(self, which, *values):
        if all(value != 0 for value in values):
            self.note((values[0] - values[1]) / (abs(values[0]) + abs(values[1]) + 0.1))
        return which(values, key=lambda value: (value.real, value.imag))

    def ramp(self, gap):
        self.note(gap)
        z = gap / self.width
        return 0 if z.real <= -1 else 1 if z.real >= 1 else 0.5 + 0.75 * z - 0.25 * z**3

    def threshold(self, op, a, b, drained):
        if b == 0 and drained:  # the chance that a queue is not empty
            above = a / (a + self.width / 10)
        elif (a - b).real == 0 or (b == 0 and (op in ("Eq", "NotEq") or self.is_share(a))):
            return _compare(op, a.real + a.imag * (a.real == 0), b)
        else:
            above = self.ramp((a - b) / (abs(a.real) + abs(b.real) if b != 0 else 1.0))
        return above if 1 in _SIGNS[op] else 1 - above

    def is_share(self, value):
        return any(value is share for share in self.shares)

    def stairs(self, x):
        nearest = round(x.real)
        if not nearest or x.real == nearest:
            return max(math.floor(x.real), 0)
        return nearest - 1 + self.ramp((x - nearest) / (x.real + nearest))

    def fluxes(self, s, shares):
        self.shares, self.nearness = shares, 0.0
        return super().fluxes(s, shares)


class _NearOne:
    """1 + excess, for a tiny excess."""

    def __init__(self, excess):
        self.excess = excess

    def __rsub__(self, other):
        return (other - 1) - self.excess

    def __radd__(self, other):
        return other + 1 + self.excess

    def __rmul__(self, other):
        return other * (1 + self.excess)

    def __truediv__(self, other):
        return (1 + self.excess) / other
