"""The vector field of a network: its fluxes and their derivatives by the counts, as NumPy functions.

The flux of a reaction is how often it fires per unit of time, and dx/dt = stoichiometry @ flux. The numbers in the
rates are kept apart from their form, in a table with a *row* for each time segment (see `core/rates/kinetics.py`).
So one generated function serves every segment, and every set of parameter values.

A large model has no generated function. Its expressions are evaluated in batches, by `large/functions.py`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.rate_functions import numpy_rates
from opioidsim.core.expressions.rounding import with_expm1
from opioidsim.core.expressions.tree import ZERO, Expr
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.rates.structure import Formulas
from opioidsim.core.rates.thresholds import soften_shared_drains
from opioidsim.core.typing import Floats

# A model that is past any of these is large. With groups, that starts about where the sparse solver becomes quicker.
# A model without them keeps the dense solver for longer, so that its stored runs repeat to the last digit.
MOST_SMALL_SPECIES, MOST_SMALL_REACTIONS, MOST_SMALL_GROUPED_REACTIONS = 200, 1_000, 100


def is_large(network: ReactionNetwork) -> bool:
    """Say whether a network is solved with sparse matrices, and with no generated source."""
    species, reactions = len(network.species), len(network.reactions)
    if network.strata > 1 and reactions > MOST_SMALL_GROUPED_REACTIONS:
        return True
    return species > MOST_SMALL_SPECIES or reactions > MOST_SMALL_REACTIONS


class _Sparse(NamedTuple):
    """The entries of a matrix of derivatives that are not plainly zero, and where each one goes."""

    entries: "Functions"
    rows: list[int]
    columns: list[int]


class Functions:
    """Some expressions as one NumPy function, with their exact derivatives.

    Each method takes a time segment's row of numbers, the time and the state. The state's first axis is the species.
    It may have further axes, to evaluate many states at once, and the result then has them too.
    """

    def __init__(self, formulas: Formulas, exprs: Sequence[Expr], species: int) -> None:
        self.formulas = formulas
        self.exprs = tuple(exprs)
        self.species = species

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        return numpy_rates(self.formulas, self.exprs)

    def __call__(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the value of each expression."""
        out = np.empty((len(self.exprs), *state.shape[1:]))
        self._function(state, row, time if isinstance(time, np.ndarray) else np.float64(time), out)
        return out

    def _derivatives(self, leaf: str) -> _Sparse:
        """Differentiate by each "count", or by "time". Any inputs after the species are held fixed."""
        from .jacobian import derivatives  # SymPy is slow to import, and a run that is not stiff needs none

        exprs = self.exprs if leaf == "count" else self.formulas.all_in_time(self.exprs)
        slopes, rows, columns = [], [], []
        for (row, index), slope in derivatives(exprs, leaf).items():
            column = index if leaf == "count" else 0
            if column < self.species:
                slopes.append(slope)
                rows.append(row)
                columns.append(column)
        return _Sparse(Functions(self.formulas, slopes, self.species), rows, columns)

    @functools.cached_property
    def _by_count(self) -> _Sparse:
        return self._derivatives("count")

    @functools.cached_property
    def _by_time(self) -> _Sparse:
        return self._derivatives("time")

    def by_count(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the derivatives by expression and species. One that is undefined, as sqrt's is at 0, reads as 0."""
        slopes, rows, columns = self._by_count
        values = slopes(row, time, state)
        matrix = np.zeros((len(self.exprs), self.species, *state.shape[1:]))
        matrix[rows, columns] = np.where(np.isfinite(values), values, 0.0)
        return matrix

    def by_time(self, row: Floats, time: float | Floats, state: Floats) -> Floats:
        """Return the derivative of each expression by time, in the same way."""
        slopes, rows, _ = self._by_time
        values = slopes(row, time, state)
        vector = np.zeros((len(self.exprs), *state.shape[1:]))
        vector[rows] = np.where(np.isfinite(values), values, 0.0)
        return vector

    def along(self, row: Floats, time: float, state: Floats, drift: Floats) -> Floats:
        """Return how fast each expression changes with time, while the counts change at the rates `drift`."""
        return self.by_count(row, time, state) @ drift + self.by_time(row, time, state)


class Field:
    """The fluxes of a network up to the time `until`, in people per unit of time.

    A state is an array by species, with any further axes. `least` is the lowest value that each count can have.
    An undefined rate gives NaN, and callers silence NumPy's warnings of that.
    """

    def __init__(self, network: ReactionNetwork, until: float) -> None:
        self.network = network = soften_shared_drains(network)
        self.is_large = is_large(network)
        self.kinetics = kinetics = Kinetics(network, until)
        self.exprs = tuple(map(with_expm1, kinetics.exprs))  # exp(x) - 1 loses its digits for a small x
        self._flux = self.functions([self.unless_empty(j, expr) for j, expr in enumerate(self.exprs)])
        # People are never fewer than none. In SBML, the equations say what an amount does, even below zero.
        self.least = np.where(network.counted & network.people, 0.0, -np.inf)

    @functools.cached_property
    def change(self) -> Any:
        """The stoichiometry, which for a large network is a sparse matrix."""
        if self.is_large:
            from .large.functions import sparse_stoichiometry

            return sparse_stoichiometry(self.network)
        return self.network.stoichiometry

    @functools.cached_property
    def gains(self) -> Any:
        """The part of `change` that is above zero."""
        return (abs(self.change) + self.change) / 2

    @functools.cached_property
    def losses(self) -> Any:
        """The size of the part of `change` that is below zero."""
        return self.gains - self.change

    def outflows(self, flux: Floats) -> Floats:
        """Return the rate at which these fluxes take from each count."""
        if self.is_large:
            return self.losses @ np.maximum(flux, 0.0) + self.gains @ np.maximum(-flux, 0.0)
        return np.maximum(-self.change * flux, 0.0).sum(axis=1)

    def functions(self, exprs: Sequence[Expr]) -> Functions:
        """Make other expressions in this network's counts and numbers into a function."""
        if self.is_large:
            from .large.functions import GraphFunctions  # it imports this module

            return GraphFunctions(self.kinetics.formulas, exprs, len(self.network.species))
        return Functions(self.kinetics.formulas, exprs, len(self.network.species))

    def unless_empty(self, index: int, flux: Expr) -> Expr:
        """Guard a flux so that an empty source has no flow, even where its rate is undefined."""
        reaction = self.network.reactions[index]
        if self.kinetics.safe[index] or reaction.source is None:
            return flux
        return Expr("if", Expr("gt", reaction.size, ZERO), flux, ZERO)

    def flux(self, segment: int, time: float, state: Floats) -> Floats:
        """The rate at which each reaction fires."""
        return self._flux(self.kinetics.schedule.table[segment], time, state)

    @functools.cached_property
    def _unguarded(self) -> Functions:
        return self.functions(self.exprs)

    def flux_jacobian(self, segment: int, time: float, state: Floats) -> Floats:
        """Return the derivative of each flux by each count, as reactions by species."""
        return self._unguarded.by_count(self.kinetics.schedule.table[segment], time, state)
