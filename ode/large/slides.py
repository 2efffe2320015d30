"""A regime that slides along many separate thresholds at once, such as the treatment places of every town.

`solver/regime.py` evaluates every flux once for each sliding threshold, which would be quadratic here. But thresholds
are usually *separate*: no reaction reads more than one of those that the path touches. That one is its *owner*. Two
evaluations are then enough, below all the thresholds and above them all, and the flux of reaction j is

    f_j = below_j + w[owner of j] * (above_j - below_j).

The weights w solve the same linear system as for a small model. It is diagonal unless a reaction of one threshold moves
the argument of another.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from opioidsim.core.rates.batches import Indices
from opioidsim.core.rates.thresholds import JUMP
from opioidsim.core.typing import Floats
from opioidsim.ode.solver.regime import WEIGHT_SLACK, Offsets, Regime
from opioidsim.ode.solver.switching import Switching

from .functions import GraphFunctions
from .slopes import spread

NOBODY = -1  # the owner of what reads no threshold


class Neighbourhood:
    """The part of a model that a slide can involve, which is worked out once for a `Switching`.

    `thresholds` lists the switches at which something jumps, and `arguments` gives theirs. `reactions` lists those that
    read a threshold or move its argument, `fluxes` gives theirs, and `change` has their stoichiometry. `readings` has
    two rows: a position in `reactions`, and a threshold that it reads. `nested` marks the switches that lie inside the
    argument of another.
    """

    def __init__(self, switching: Switching) -> None:
        field, size = switching.field, len(switching.network.species)
        switches = switching.switches
        is_jump = np.array([switch.kind == JUMP for switch in switches])
        self.thresholds = np.flatnonzero(is_jump)
        self.arguments = GraphFunctions(field.kinetics.formulas, [switches[k].locked for k in self.thresholds], size)
        self.nested = np.zeros(len(switches), dtype=bool)
        self.nested[_readings(switching.arguments, size)[1]] = True

        readers, read = _readings(switching.fluxes, size)
        readers, read = readers[is_jump[read]], read[is_jump[read]]
        counts = self.arguments.whole_paths.columns
        movers = field.change[np.unique(counts[counts < size])].indices
        self.reactions = np.union1d(readers, movers)
        self.readings = np.array([np.searchsorted(self.reactions, readers), read])
        exprs = [switching.fluxes.exprs[j] for j in self.reactions]
        self.fluxes = GraphFunctions(field.kinetics.formulas, exprs, size)
        self.change = field.change[:, self.reactions]


def _readings(functions: Any, species: int) -> Indices:
    """Return two rows: an expression, and a switch whose level it reads."""
    batches = functions.batches
    levels_read: dict[int, set[int]] = {}  # by place
    if "count" in batches.leaves:
        places, indices = batches.leaves["count"]
        levels_read = {places.start + i: {indices[i] - species} for i in np.flatnonzero(indices >= species).tolist()}
    reads_any = np.zeros(batches.size, dtype=bool)
    reads_any[list(levels_read)] = True
    for _, places, arguments, offsets in batches.batches:
        by_node = arguments.T if offsets is None else np.split(arguments, offsets[1:])
        marked = reads_any[arguments]
        reads_any[places] = marked.any(axis=0) if offsets is None else np.logical_or.reduceat(marked, offsets)
        for i in np.flatnonzero(reads_any[places]).tolist():
            levels_read[places.start + i] = set().union(*(levels_read.get(place, ()) for place in by_node[i].tolist()))
    pairs = [(j, k) for j, root in enumerate(batches.roots.tolist()) for k in levels_read.get(root, ())]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def _adder(targets: Indices, size: int, weights: Floats | None = None) -> Any:
    """Return the sparse matrix that adds up the entries of an array by their `targets`, each times its weight."""
    weights = np.ones(len(targets)) if weights is None else weights
    return sparse.csc_array((weights, targets, np.arange(len(targets) + 1)), shape=(size, len(targets)))


class SeparateSlides(Regime):
    """The regime that slides along the separate thresholds `sliding`.

    `ends` is a regime with two columns of levels: below all those thresholds, and above them all. `switch_owners` has,
    for each switch, the position in `sliding` of the threshold that it flips with, or `NOBODY`.
    """

    def __init__(self, near: Neighbourhood, ends: Regime, sliding: list[int], switch_owners: Indices) -> None:
        self.near = near
        self.ends = ends
        self.sliding = sliding
        self.switch_owners = switch_owners
        self.switching, self.segment, self.row = ends.switching, ends.segment, ends.row
        self.beside, self.exclusive = None, False

        readers, read = near.readings
        self.owners = np.full(len(near.reactions), NOBODY)  # of each reaction in the neighbourhood
        np.maximum.at(self.owners, readers, switch_owners[read])
        self.owned = np.flatnonzero(self.owners != NOBODY)

        # The paths by which the sliding arguments read the counts, and for each the reactions that change its count.
        paths = near.arguments.whole_paths
        position = np.full(len(near.thresholds), NOBODY)
        position[np.searchsorted(near.thresholds, sliding)] = np.arange(len(sliding))
        self._paths = np.flatnonzero(position[paths.rows] != NOBODY)
        self._rows, self._columns = position[paths.rows[self._paths]], paths.columns[self._paths]
        self._by_threshold = _adder(self._rows, len(sliding))
        change = near.change[:, self.owned]
        starts = np.append(change.indptr, change.nnz)  # time has a column too, which no reaction changes
        self._term_paths, entries = spread(starts, self._columns)
        self._term_reactions = self.owned[change.indices[entries]]
        moved, movers = self._rows[self._term_paths], self.owners[self._term_reactions]
        self.is_diagonal = bool((moved == movers).all())
        if self.is_diagonal:
            self._by_entry = _adder(moved, len(sliding), change.data[entries])
        else:
            self._by_entry = _adder(moved * len(sliding) + movers, len(sliding) ** 2, change.data[entries])

    @functools.cached_property
    def levels(self) -> Floats:  # type: ignore[override]
        """The levels with a column for each threshold, as `Regime` has them. Only the analyses need these."""
        is_above = self.switch_owners[:, None] == np.arange(len(self.sliding))
        below, above = self.ends.levels[:, :1], self.ends.levels[:, 1:]
        return np.hstack([below, np.where(is_above, above, below)])

    def movers(self, time: float, state: Floats) -> np.ndarray:
        """Mark the reactions that move the state across a threshold that it slides along."""
        return abs(self.sparse_normals(time, state) @ self.switching.field.change).sum(axis=0) > 0

    def offsets(self, time: float, state: Floats) -> Offsets:
        """Say where the state lies in relation to each switch."""
        return self.ends.offsets(time, state)

    def speeds(self, time: float, state: Floats, drift: Floats) -> Floats:
        """Return how fast each switch's argument moves, while the counts change at the rates `drift`."""
        return self.ends.speeds(time, state, drift)

    def switch_margins(self, times: Floats, states: Floats) -> Floats:
        """Return how far each argument is from leaving its level, below and above the slides, and at each time."""
        return self.ends.switch_margins(times, states)

    def balance(self, time: float | Floats, state: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the jumps of the neighbourhood's fluxes, and the two parts of the arguments' speeds.

        Those speeds are `speed + response @ weights`. If the response `is_diagonal`, only its diagonal is given. Each
        array has the further axes of the state.
        """
        inputs = self.ends.inputs(state)
        fluxes = self.near.fluxes(self.row, time, inputs)
        below, jumps = fluxes[:, 0], fluxes[:, 1] - fluxes[:, 0]
        slopes = self._slopes(time, inputs[:, 0])
        motion = np.concatenate([self.near.change @ below, np.ones((1, *state.shape[1:]))])
        speed = self._by_threshold @ (slopes * motion[self._columns])
        response = self._by_entry @ (slopes[self._term_paths] * jumps[self._term_reactions])
        if not self.is_diagonal:
            response = response.reshape(len(speed), *speed.shape)
        return jumps, speed, response

    def _slopes(self, time: float | Floats, inputs: Floats) -> Floats:
        """Return the product along each path of the sliding arguments."""
        arguments = self.near.arguments
        return arguments.whole_paths.products(arguments.node_values(self.row, time, inputs))[self._paths]

    def sparse_normals(self, time: float, state: Floats) -> Any:
        """Return the normal to each threshold that the path slides along, as a row of a sparse matrix."""
        slopes = self._slopes(time, self.ends.inputs(state)[:, 0])
        shape = len(self.sliding), len(state) + 1
        return sparse.csr_array((slopes, (self._rows, self._columns)), shape=shape)[:, :-1]

    def solve(self, response: Floats, right: Floats) -> Floats:
        """Solve a linear system in the response. The answer is not finite if the rates no longer jump."""
        if self.is_diagonal:
            return right / response
        try:
            solution = np.linalg.solve(np.moveaxis(response, (0, 1), (-2, -1)), right.T[..., None])
            return np.asarray(solution[..., 0].T, dtype=float)
        except np.linalg.LinAlgError:
            return np.full_like(right, np.nan)

    def per_reaction(self, by_threshold: Floats) -> Floats:
        """Give each reaction of the neighbourhood the number of its owner, or 0 if it has none that is finite."""
        finite = np.where(np.isfinite(by_threshold), by_threshold, 0.0)
        return np.append(finite, 0.0)[self.owners]

    def flux(self, time: float, state: Floats) -> Floats:
        """Return the rate at which each reaction fires, mixed from both sides of its threshold."""
        flux = self.switching.fluxes(self.row, time, np.concatenate([state, self.ends.levels[:, 0]]))
        jumps, speed, response = self.balance(time, state)
        flux[self.near.reactions] += jumps * self.per_reaction(self.solve(response, -speed))
        return flux if np.isfinite(flux).all() else self.switching.field.flux(self.segment, time, state)

    def firings(self, time: float, state: Floats, rises: Floats) -> Floats:
        """Return the firings by which the slide raises its arguments by `rises`."""
        jumps, _, response = self.balance(time, state)
        firings = np.zeros(len(self.switching.network.reactions))
        firings[self.near.reactions] = np.nan_to_num(jumps) * self.per_reaction(self.solve(response, rises))
        return firings

    def margins(self, times: Floats, states: Floats) -> Floats:
        """Return a row for each condition under which this regime holds, with a column for each time."""
        margins = self.switch_margins(times, states).reshape(-1, len(times))
        _, speed, response = self.balance(times, np.maximum(states, self.switching.field.least[:, None]))
        weights = self.solve(response, -speed)
        weights[~np.isfinite(weights)] = -1.0
        return np.vstack([margins, weights + WEIGHT_SLACK, 1 + WEIGHT_SLACK - weights])
