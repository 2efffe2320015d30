"""The formula for R0, by SymPy.

The steps are those of `r0.py`, in symbols. A `min`, `max` or `if` is replaced by the branch that holds when there are
a few cases. The spectral radius has a short form only in simple cases, so the next-generation matrix is first split
into its irreducible blocks, and R0 is the largest of their radii. The formula is given only if it agrees with the
number that was found numerically.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import COMPARISONS, Expr, nodes
from opioidsim.core.lowering.group_rates import NOBODY
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .empty_compartments import without_cases
from .one_sided import new_people

_MOST_UNKNOWNS, _MOST_TERMS = 6, 400  # past these, the algebra is slow and its result unreadable
_MOST_STRATA = 2  # with more, the same is so
_RULES: dict[str, Any] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "neg": lambda a: -a,
    "div": lambda a, b: a / b,
    "pow": sympy.Pow,
    **{op: getattr(sympy, op) for op in ("exp", "log", "sqrt", "sin", "cos")},
}


def _share_symbol(species: str, network: ReactionNetwork) -> Any:
    """Return the symbol S_0 for a species S, with a further _0 for as long as a parameter has that name."""
    whole, bracket, groups = species.partition("[")
    name = f"{whole}_0"
    while name in network.values or name + bracket + groups in network.values:
        name += "_0"
    return sympy.Symbol(name + bracket + groups)


class _Algebra:
    """Converts expressions to SymPy, with a symbol for each species: its share, or in SBML its amount."""

    def __init__(self, network: ReactionNetwork, watch: Sequence[int], state: Floats) -> None:
        self.network, self.state = network, state
        self.few_cases = state + 1e-9 * state.sum() * new_people(network, state)[:, list(watch)].sum(axis=1)
        self.symbols = [_share_symbol(key, network) for key in network.species]
        self.scale = sympy.Symbol("N") if network.people else sympy.S.One
        self.zeros = {symbol: 0 for symbol, value in zip(self.symbols, state, strict=True) if not value}

    def number(self, expr: Expr) -> float:
        """Evaluate an expression at the state with a few cases, to decide a branch."""
        return float(evaluate(expr, name=self.network.values, count=self.few_cases))

    def convert(self, expr: Expr) -> Any:
        """Return the SymPy form of an expression."""
        op, args = expr.op, expr.args
        if expr == NOBODY:
            return sympy.S.Zero
        if op == "name":
            return sympy.Symbol(expr.value)
        if op == "count":
            return self.symbols[expr.value] * self.scale
        if op == "if":
            return self.convert(args[1] if self.number(args[0]) else args[2])
        if op in ("min", "max"):
            choose = min if op == "min" else max
            return self.convert(choose(args, key=self.number))
        if op == "abs":
            return self.convert(args[0]) * (1 if self.number(args[0]) >= 0 else -1)
        if op in ("num", "step", "floor", "and", "or", "not", *COMPARISONS):
            return sympy.Rational(repr(self.number(expr)))
        return _RULES[op](*map(self.convert, args))

    def drift(self, network: ReactionNetwork, rows: Sequence[int], chosen: Sequence[bool] | np.ndarray) -> Any:
        """Return the rate of change of each species in `rows`, from the `chosen` reactions alone."""
        fluxes = [
            self.convert(reaction.propensity) / self.scale if is_chosen else 0
            for reaction, is_chosen in zip(network.reactions, chosen, strict=True)
        ]
        weights = sympy.Matrix(network.stoichiometry[list(rows)]).applyfunc(lambda x: sympy.Rational(str(float(x))))
        return weights * sympy.Matrix(fluxes)


def _tidy(expression: Any) -> Any:
    """Factor an expression, unless it is so long that this would be slow."""
    return sympy.factor(expression) if sympy.count_ops(expression) <= _MOST_TERMS else expression


def _solve(matrix: Any, right: Any) -> Any:
    """Return inverse(matrix) @ right. Berkowitz's method never divides, so the entries stay polynomials."""
    numerators = (matrix.adjugate(method="berkowitz") * right).applyfunc(sympy.expand)
    return numerators / _tidy(sympy.expand(matrix.det(method="berkowitz")))


def derive(
    network: ReactionNetwork, watch: tuple[int, ...], state: Floats, number: float
) -> tuple[Any, dict[Any, Any]]:
    """The formula that gives this `number`, or None, and what each share in it stands for."""
    if len(watch) > _MOST_UNKNOWNS or _too_entangled(network, watch, state):
        return None, {}
    algebra = _Algebra(network, watch, state)
    matrix = _next_generation_matrix(algebra, watch)
    formula = None if matrix is None else _spectral_radius(matrix)
    if formula is None or not _gives(formula, algebra, number):  # they differ where a rate counts its cases as 1 - S
        return None, {}
    shares = _free_shares(algebra, watch)
    return formula, {symbol: shares[symbol] for symbol in algebra.symbols if formula.has(symbol)}


def _too_entangled(network: ReactionNetwork, watch: tuple[int, ...], state: Floats) -> bool:
    """Say whether groups would make the formula too long: there are many, or cases with stages mix or move."""
    if network.strata == 1:
        return False
    cases = set(watch)
    moves = [[index for index, _ in reaction.change if index in cases] for reaction in network.reactions]
    change_group = any(len({index % network.strata for index in move}) > 1 for move in moves)
    mixes = NOBODY in nodes(reaction.rate for reaction in network.reactions)
    if network.strata > _MOST_STRATA or (mixes and np.count_nonzero(state) > network.strata):
        return True  # mixing divides by each group's size, which is short only if it is a single share
    return len(watch) > (2 if change_group or mixes else 4)


def _next_generation_matrix(algebra: _Algebra, watch: tuple[int, ...]) -> Any:
    """Return F V^-1 in symbols, or None if it is undefined or would take too long."""
    network = algebra.network
    makes_cases = network.stoichiometry[list(watch)].sum(axis=0) > 0
    cases = [algebra.symbols[index] for index in watch]
    births = algebra.drift(network, watch, makes_cases).jacobian(cases).subs(algebra.zeros)  # F
    others = algebra.drift(network, watch, ~makes_cases).jacobian(cases).subs(algebra.zeros)  # -V
    if sympy.count_ops(others) * 3 ** len(watch) > 50 * _MOST_TERMS or (births + others).has(sympy.nan, sympy.zoo):
        return None
    return _solve(-others.T, births.T).T.applyfunc(_tidy)


def _spectral_radius(matrix: Any) -> Any:
    """Return the largest eigenvalue, or None if some block has neither rank one nor at most two rows."""
    linked = np.array([[entry != 0 for entry in row] for row in matrix.tolist()])
    blocks, labels = connected_components(linked, connection="strong")
    radii = []
    for label in range(blocks):
        members = np.flatnonzero(labels == label).tolist()
        block = matrix.extract(members, members)
        if _has_rank_one(block):
            radii.append(_tidy(block.trace()))
        elif len(members) == 2:  # the larger root of the characteristic quadratic
            gap, cross = _tidy(block[0, 0] - block[1, 1]), _tidy(block[0, 1] * block[1, 0])
            radii.append((_tidy(block.trace()) + sympy.sqrt(gap**2 + 4 * cross)) / 2)
        elif len(members) > 2:
            return None
    if len(radii) > 1:
        return sympy.Max(*radii, evaluate=False)
    return radii[0] if radii else sympy.S.Zero


def _has_rank_one(block: Any) -> bool:
    """Say whether the first entry is not zero, and every 2 by 2 minor that includes it is."""
    if block[0, 0] == 0:
        return False
    others = itertools.product(range(1, block.rows), repeat=2)
    return not any(sympy.simplify(block.extract([0, row], [0, column]).det()) for row, column in others)


def _gives(formula: Any, algebra: _Algebra, number: float) -> bool:
    """Say whether the formula, with the model's numbers put in, comes to this number."""
    network = algebra.network
    values = {sympy.Symbol(key): value for key, value in network.values.items()}
    values |= dict(zip(algebra.symbols, algebra.state / (network.population if network.people else 1), strict=True))
    value = formula.xreplace({key: sympy.Float(given, 50) for key, given in values.items()}).evalf(50)
    return bool(value.is_real and abs(value - number) <= 1e-6 * number)


def _free_shares(algebra: _Algebra, watch: tuple[int, ...]) -> dict[Any, Any]:
    """The free state in closed form where that is a small linear system with one solution, and else in numbers."""
    network, state = without_cases(algebra.network, watch), algebra.state
    scale = network.population if network.people else 1
    numbers = {symbol: sympy.Float(value / scale, 8) for symbol, value in zip(algebra.symbols, state, strict=True)}
    occupied = np.flatnonzero(state).tolist()
    if len(occupied) > _MOST_UNKNOWNS or not network.reactions or not occupied:
        return numbers
    unknowns = [algebra.symbols[index] for index in occupied]
    equations = list(algebra.drift(network, occupied, [True] * len(network.reactions)).subs(algebra.zeros))
    if network.people and not network.stoichiometry.sum(axis=0).any():
        equations.append(sum(unknowns) - sympy.nsimplify(round(state.sum() / scale, 12), rational=True))
    if not all(
        equation.is_polynomial(*unknowns) and sympy.Poly(equation, *unknowns).total_degree() <= 1
        for equation in equations
    ):
        return numbers
    for solution in sympy.linsolve(equations, unknowns):
        if not solution.has(*unknowns):
            return numbers | dict(zip(unknowns, map(_tidy, solution), strict=True))
    return numbers
