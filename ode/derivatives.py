"""A network's fluxes with their exact derivatives, by the state and by the parameters.

`vector_field.py` folds the parameters into numbers before it makes its functions, which is right for solving.
Elasticities and continuation also need the derivative by each parameter, so here each stays an input.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opioidsim.core.compile.rate_functions import numpy_rates
from opioidsim.core.expressions.evaluate import evaluate_all
from opioidsim.core.expressions.rounding import with_expm1
from opioidsim.core.expressions.tree import ZERO, Expr, count, nodes, replace_all
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.structure import Formulas
from opioidsim.core.typing import Floats

from .large.functions import GraphFunctions
from .vector_field import is_large


class Slopes:
    """The fluxes and their derivatives, as functions of the time, the state in people, and a `row` of values.

    `keys` names the network's values in the order of a row, and `self.row` holds them as the network has them.
    Callers silence NumPy's warnings. A slope that is undefined, as that of a square root is at 0, reads as 0.
    """

    def __init__(self, network: ReactionNetwork) -> None:
        self.network = network
        self.keys = list(network.values)
        self.row = np.array(list(network.values.values()), dtype=float)
        slots = {Expr("name", value=key): Expr("coef", value=k) for k, key in enumerate(self.keys)}
        self._exprs = replace_all((with_expm1(reaction.propensity) for reaction in network.reactions), slots.get)
        self._formulas = Formulas((), tuple(slots), ())
        # An empty source has no flow, even where its rate is undefined.
        guarded = [
            Expr("if", Expr("ne", reaction.size, ZERO), expr, ZERO) if reaction.source is not None else expr
            for reaction, expr in zip(network.reactions, self._exprs, strict=True)
        ]
        self._large = _AsGraph(network, guarded) if is_large(network) else None
        self._guarded = tuple(guarded)

    @functools.cached_property
    def _flux(self) -> Callable[..., Any]:
        return numpy_rates(self._formulas, self._guarded)

    def flux(self, time: float, state: Floats, row: Floats) -> Floats:
        """Return the rate at which each reaction fires."""
        if self._large is not None:
            return self._large.flux(time, state, row)
        out = np.empty(len(self._exprs))
        self._flux(state, row, np.float64(time), out)
        return out

    def _matrix(self, leaf: str, columns: Sequence[Any]) -> Callable[[float, Floats, Floats], Floats]:
        """Make the function that gives the derivative of each flux by each leaf of one kind."""
        if self._large is not None:
            return _AsGraph(self.network, self._exprs).matrix(leaf)
        from .jacobian import derivatives  # SymPy is slow to import

        found = derivatives(self._exprs, leaf)
        function = numpy_rates(self._formulas, tuple(found.values()))
        where = tuple(np.array(list(found), int).reshape(-1, 2).T)  # the rows, and then the columns

        def matrix(time: float, state: Floats, row: Floats) -> Floats:
            values = np.empty(len(found))
            out = np.zeros((len(self._exprs), len(columns)))
            function(state, row, np.float64(time), values)
            out[where] = np.where(np.isfinite(values), values, 0.0)
            return out

        return matrix

    @functools.cached_property
    def by_state(self) -> Callable[[float, Floats, Floats], Floats]:
        """The function for the derivatives by the counts, as reactions by species."""
        return self._matrix("count", self.network.species)

    @functools.cached_property
    def by_value(self) -> Callable[[float, Floats, Floats], Floats]:
        """The function for the derivatives by the network's values, as reactions by values."""
        return self._matrix("coef", self.keys)


class _AsGraph:
    """The same functions for a large model, by the chain rule on its graph, and with no SymPy.

    A graph is differentiated by its counts, so the values follow the state as further counts. Its coefficients are the
    model's step functions.
    """

    def __init__(self, network: ReactionNetwork, exprs: Sequence[Expr]) -> None:
        self.species = len(network.species)
        self.inputs = self.species + len(network.values)
        self.steps = list(dict.fromkeys(node for node in nodes(exprs) if node.op == "step"))
        leaves = {step: Expr("coef", value=k) for k, step in enumerate(self.steps)}
        leaves |= {Expr("coef", value=k): count(self.species + k) for k in range(len(network.values))}
        self.exprs = replace_all(exprs, leaves.get)
        self._flux = GraphFunctions(Formulas((), (), ()), self.exprs, self.species)

    def _arguments(self, time: float, state: Floats, row: Floats) -> tuple[Floats, float, Floats]:
        return np.array(evaluate_all(self.steps, time=time)), time, np.concatenate([state, row])

    def flux(self, time: float, state: Floats, row: Floats) -> Floats:
        """Return the value of each expression."""
        return self._flux(*self._arguments(time, state, row))

    def matrix(self, leaf: str) -> Callable[[float, Floats, Floats], Floats]:
        """Make the function for the derivatives by each "count", or by each "coef", which is a value."""
        functions = GraphFunctions(Formulas((), (), ()), self.exprs, self.inputs)
        columns = slice(self.species) if leaf == "count" else slice(self.species, None)
        everything = np.arange(len(self.exprs))

        def matrix(time: float, state: Floats, row: Floats) -> Floats:
            return functions.gradients(*self._arguments(time, state, row), everything)[:, columns].toarray()

        return matrix
