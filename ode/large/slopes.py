"""Exact derivatives of a graph of rates, as a sparse matrix, by the chain rule.

Each edge of the graph, from a node to one of its arguments, has a *partial*: the derivative of the node by that
argument. The derivative of a rate by a count is the sum, over every path from the one to the other, of the product of
the partials along the path. The paths are listed once. After that, the derivatives at any state take a few calls of
NumPy.

A sum of 500 counts that 500 rates share would make 250,000 paths. So a path may instead stop at a long sum u, which
then has a row of its own:

    d(rates) = F_x dx + F_u du,    du = G_x dx + G_u du

That takes 1,000 entries. These u are called *auxiliary* unknowns.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from opioidsim.core.rates.batches import Batch, Batches, Indices
from opioidsim.core.typing import Floats

# The partials of each operation, from its value and its arguments. Any other is flat, or is in `_partials`.
_RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "neg": lambda value, a: (np.full_like(a, -1.0),),
    "div": lambda value, a, b: (1 / b, -value / b),
    "pow": lambda value, a, b: (b * a ** (b - 1), value * np.log(a)),
    "exp": lambda value, a: (value,),
    "expm1": lambda value, a: (np.exp(a),),
    "log": lambda value, a: (1 / a,),
    "sqrt": lambda value, a: (0.5 / value,),
    "sin": lambda value, a: (np.cos(a),),
    "cos": lambda value, a: (-np.sin(a),),
    "abs": lambda value, a: (np.where(a >= 0, 1.0, -1.0),),
    "if": lambda value, test, a, b: (test != 0, test == 0),  # the condition has no edge
}
_SLOPED = frozenset([*_RULES, "add", "mul", "min", "max"])


def _edges(batch: Batch) -> tuple[Indices, Indices]:
    """Return the node and the argument of each edge of a batch."""
    nodes = np.arange(batch.places.start, batch.places.stop)
    if batch.offsets is not None:
        return np.repeat(nodes, np.diff(batch.offsets, append=len(batch.arguments))), batch.arguments
    arguments = batch.arguments[1:] if batch.op == "if" else batch.arguments
    return np.tile(nodes, len(arguments)), arguments.ravel()


def _partials(batch: Batch, values: Floats) -> list[Any]:
    """Return the partials of a batch, as arrays that follow one another in the order of its edges."""
    if batch.op == "add":
        return [np.ones((batch.arguments.size, *values.shape[1:]))]
    operands, value = list(values.take(batch.arguments, axis=0)), values[batch.places]
    if batch.op == "mul":
        one = np.ones_like(value)
        return [functools.reduce(np.multiply, operands[:k] + operands[k + 1 :], one) for k in range(len(operands))]
    if batch.op in ("min", "max"):
        ties = np.equal(operands, value)
        return list(ties & (ties.cumsum(axis=0) == 1))  # the first argument that has the value
    return list(_RULES[batch.op](value, *operands))


def spread(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """List the entries of some rows of a sparse matrix, whose row i has the entries `starts[i]:starts[i + 1]`.

    For each entry, return the position of its row in `chosen`, and its own index.
    """
    lengths = starts[chosen + 1] - starts[chosen]
    positions = np.repeat(np.arange(len(chosen)), lengths)
    return positions, np.arange(len(positions)) + (starts[chosen] - np.cumsum(lengths) + lengths)[positions]


class Paths:
    """The paths from some expressions to the counts and to time. With `auxiliary`, they stop at long sums.

    Path p adds to the entry (`rows[p]`, `columns[p]`) of the matrix of derivatives. Its rows are the expressions and
    then the `sums` auxiliary unknowns. Its columns are the `species` counts, those unknowns, and last of all time. Any
    inputs after the species are held fixed.
    """

    def __init__(self, batches: Batches, species: int, *, auxiliary: bool) -> None:
        self._batches = [batch for batch in batches.batches if batch.op in _SLOPED]
        column_of = np.full(batches.size, -1)  # of the places at which a path stops
        if "count" in batches.leaves:
            places, indices = batches.leaves["count"]
            column_of[places] = np.where(indices < species, indices, -1)
        time_place = batches.leaves["time"][0] if "time" in batches.leaves else slice(0)
        column_of[time_place] = 0  # for now, since its column is not yet known

        varies = column_of >= 0
        is_long_sum = np.zeros(batches.size, dtype=bool)
        edges = [np.empty((2, 0), dtype=np.int64)]
        for batch in self._batches:
            nodes, arguments = _edges(batch)
            varies[nodes[varies[arguments]]] = True
            is_long_sum[batch.places] = auxiliary and batch.offsets is not None
            edges.append(np.array([nodes, arguments]))
        sums = np.flatnonzero(is_long_sum & varies)
        column_of[sums] = species + np.arange(len(sums))
        column_of[time_place] = species + len(sums)
        self.sums = len(sums)
        self.shape = len(batches.roots) + self.sums, species + self.sums + 1
        self._follow(np.concatenate([batches.roots, sums]), column_of, np.hstack(edges), varies)

    def _follow(self, firsts: Indices, column_of: Indices, edges: Indices, varies: np.ndarray) -> None:
        """List the paths from the places `firsts`, by making all of them one edge longer in each round."""
        nodes, arguments = edges
        useful = np.flatnonzero(varies[arguments])
        by_node = useful[np.argsort(nodes[useful], kind="stable")]
        starts = np.searchsorted(nodes[by_node], np.arange(len(varies) + 1))

        rows, ends = np.arange(len(firsts)), firsts
        stopped = column_of[ends] >= 0
        stopped[len(firsts) - self.sums :] = False  # an auxiliary unknown's own row looks inside it
        self._bare = int(stopped.sum())  # the paths with no edge
        found = [(rows[stopped], column_of[ends[stopped]])]
        self._rounds: list[tuple[Indices, Indices, Indices]] = []
        while not stopped.all():
            going = np.flatnonzero(~stopped)
            positions, entries = spread(starts, ends[going])
            shorter, last_edges = going[positions], by_node[entries]
            rows, ends = rows[shorter], arguments[last_edges]
            stopped = column_of[ends] >= 0
            self._rounds.append((shorter, last_edges, np.flatnonzero(stopped)))
            found.append((rows[stopped], column_of[ends[stopped]]))
        self.rows, self.columns = np.hstack(found)

    def products(self, values: Floats) -> Floats:
        """Return each path's product of partials, from the value at every place. One that is undefined reads as 0."""
        further_axes = values.shape[1:]
        partials = [partial for batch in self._batches for partial in _partials(batch, values)]
        by_edge = np.concatenate([np.empty((0, *further_axes)), *partials])
        so_far = np.ones((self.shape[0], *further_axes))
        found = [so_far[: self._bare]]
        for shorter, last_edges, stopped in self._rounds:
            so_far = so_far.take(shorter, axis=0) * by_edge.take(last_edges, axis=0)
            found.append(so_far.take(stopped, axis=0))
        products = np.concatenate(found)
        return np.where(np.isfinite(products), products, 0.0)

    def matrix(self, products: Floats) -> Any:
        """Add up the products of the paths, for one state, as a sparse matrix."""
        return sparse.csr_array((products, (self.rows, self.columns)), shape=self.shape)
