"""The vector field of a network: fluxes and their derivatives, in people."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.evaluate import Floats
from ..core.expr import ZERO, Expr
from ..core.kinetics import Kinetics
from ..core.network import Network
from ..core.ratecode import numpy_rates


class Field:
    """States are arrays by species, with any further axes. Callers silence NumPy's warnings."""

    def __init__(self, network: Network, until: float) -> None:
        self.network = network
        self.kinetics = kinetics = Kinetics(network, until)
        exprs = [
            expr if safe or reaction.source is None else Expr("if", Expr("gt", reaction.size, ZERO), expr, ZERO)
            for expr, safe, reaction in zip(kinetics.exprs, kinetics.safe, network.reactions, strict=True)
        ]
        self._flux = numpy_rates(kinetics.formulas, tuple(exprs))

    def flux(self, cell: int, time: float, state: Floats) -> Floats:
        """The rate at which each reaction fires. An empty source has no flow."""
        out = np.empty((len(self.network.reactions), *state.shape[1:]))
        self._flux(state, self.kinetics.schedule.table[cell], np.float64(time), out)
        return out

    @functools.cached_property
    def _slopes(self) -> tuple[Callable[..., Any], list[int], list[int]]:
        from .jacobian import derivatives  # SymPy is slow to import, and a run that is not stiff needs none

        found = derivatives(self.kinetics.exprs)
        function = numpy_rates(self.kinetics.formulas, tuple(found.values()))
        return function, [j for j, _ in found], [i for _, i in found]

    def flux_jacobian(self, cell: int, time: float, state: Floats) -> Floats:
        """Reactions by species. A slope that is undefined, as at the edge of a square root, reads as 0."""
        function, rows, columns = self._slopes
        values = np.empty((len(rows), *state.shape[1:]))
        function(state, self.kinetics.schedule.table[cell], np.float64(time), values)
        matrix = np.zeros((len(self.network.reactions), *state.shape))
        matrix[rows, columns] = np.where(np.isfinite(values), values, 0.0)
        return matrix
