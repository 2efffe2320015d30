"""The expressions of a large model as a function, which reads them as data in place of running generated source."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.batches import Batches, Indices, batches_of
from opioidsim.core.typing import Floats
from opioidsim.ode.vector_field import Functions

from .slopes import Paths


class GraphFunctions(Functions):
    """`Functions` that are evaluated in batches, and differentiated by the chain rule.

    `by_count` gives the same dense array as for a small model. The solver uses the sparse `paths` instead.
    """

    @functools.cached_property
    def batches(self) -> Batches:
        """The graph of the expressions, with their forcings written out."""
        return batches_of(self.formulas.all_in_time(self.exprs))

    @functools.cached_property
    def paths(self) -> Paths:
        """The paths of the derivatives, which stop at long sums."""
        return Paths(self.batches, self.species, auxiliary=True)

    @functools.cached_property
    def whole_paths(self) -> Paths:
        """The paths of the derivatives, each all the way to a count or to time."""
        return Paths(self.batches, self.species, auxiliary=False)

    def node_values(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the value at every place of the graph."""
        return self.batches.values({"coef": row, "time": time, "count": state}, state.shape[1:])

    def __call__(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the value of each expression."""
        return self.node_values(row, time, state).take(self.batches.roots, axis=0)

    def _dense(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        paths = self.whole_paths
        matrix = np.zeros((*paths.shape, *state.shape[1:]))
        np.add.at(matrix, (paths.rows, paths.columns), paths.products(self.node_values(row, time, state)))
        return matrix

    def by_count(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the derivatives by expression and species, as a dense array."""
        return self._dense(row, time, state)[:, :-1]

    def by_time(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the derivative of each expression by time."""
        if "time" not in self.batches.leaves:
            return np.zeros((len(self.exprs), *state.shape[1:]))
        return self._dense(row, time, state)[:, -1]

    def along(self, row: Floats, time: float, state: Floats, drift: Floats) -> Floats:
        """Return how fast each expression changes with time, while the counts change at the rates `drift`."""
        paths = self.paths
        products = paths.products(self.node_values(row, time, state))
        motion = np.concatenate([drift, np.zeros(paths.sums), [1.0]])
        for _ in range(paths.sums + 1):  # each turn settles one more depth of sums within sums
            speeds = np.bincount(paths.rows, products * motion[paths.columns], minlength=paths.shape[0])
            if np.array_equal(speeds[len(self.exprs) :], motion[self.species : -1], equal_nan=True):
                break
            motion[self.species : -1] = speeds[len(self.exprs) :]
        return speeds[: len(self.exprs)].astype(float)

    def gradients(self, row: Floats, time: float, state: Floats, chosen: Indices | Sequence[int]) -> Any:
        """Return the derivatives of some of the expressions by the counts, as the rows of a sparse matrix."""
        paths = self.paths
        matrix = paths.matrix(paths.products(self.node_values(row, time, state)))
        rows = matrix[np.asarray(chosen, dtype=np.int64)]
        by_count = rows[:, : self.species]
        while paths.sums and (through_sums := rows[:, self.species : -1]).nnz:
            rows = through_sums @ matrix[len(self.exprs) :]
            by_count = by_count + rows[:, : self.species]
        by_count.eliminate_zeros()
        return by_count


def sparse_stoichiometry(network: ReactionNetwork) -> Any:
    """Return the stoichiometry as a sparse matrix, of species by reactions."""
    starts, species, amounts = network.changes
    return sparse.csc_array((amounts, species, starts), shape=(len(network.species), len(network.reactions))).tocsr()
