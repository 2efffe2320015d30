"""Decide what the path of a large model does at the thresholds that it touches, for all of them at once.

The rules are those of `solver/filippov.py`. If the thresholds are separate (see `slides.py`), the speeds of their
arguments are linear in the weights, and a weight of 0 or 1 stands for leaving a threshold below or above. One look at
the rates then serves every choice of sides, and all the faults of a choice are mended together.

Thresholds that are not separate go to the general search, which holds dense matrices and so has limits.
"""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from opioidsim.core.errors import LimitError
from opioidsim.core.rates.batches import Indices
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined
from opioidsim.ode.solver import filippov
from opioidsim.ode.solver.filippov import ABOVE, BELOW, DRIFT, NUDGE, ROUNDING, SLIDING, TOUCH
from opioidsim.ode.solver.regime import SLACK, WEIGHT_SLACK, Regime
from opioidsim.ode.solver.switching import TRACE, Switching

from .slides import NOBODY, Neighbourhood, SeparateSlides

MAX_COUPLED = 30  # thresholds that are touched at once, if they are not separate
MAX_DENSE = 20_000_000  # species times reactions, for the same
_MOST_TRIES = 50
_INDEPENDENT = 1e-7  # the least part of a normal that must lie outside the span of the others

_neighbourhood = functools.lru_cache(maxsize=2)(Neighbourhood)


def choose_regime(
    switching: Switching,
    segment: int,
    time: float,
    state: Floats,
    crossed: Collection[int] = (),
    slid: Collection[int] = (),
) -> Regime:
    """Return the regime that holds from here on. The path has just `crossed` some switches, and `slid` along others."""
    row = switching.field.kinetics.schedule.table[segment]
    plain = Regime(switching, segment, switching.levels(row, time, state[:, None]))
    if not switching.jumps.any():
        return plain
    meeting = _Meeting(plain, time, state, crossed, slid)
    if not meeting.thresholds.size:
        return plain
    regime = meeting.resolve()
    if regime is not None:
        return regime
    network = switching.network
    if len(meeting.thresholds) > MAX_COUPLED or len(network.species) * len(network.reactions) > MAX_DENSE:
        names = joined([switching.describe(k) for k in meeting.coupled[:4]])
        raise LimitError(
            f"{network.source}: at t = {time:.6g} the ODE is held at thresholds that act together, such as {names}. "
            f"It can follow those only among {MAX_COUPLED} thresholds, and with up to {MAX_DENSE:,} compartments times "
            "transitions. Smooth them, as in min(1, max(0, 1000 * (cap - T))), or use a stochastic engine."
        )
    return filippov.choose_regime(switching, segment, time, state, crossed, slid)


def _dual_basis(directions: Any) -> tuple[Indices, Any]:
    """Choose independent rows of a sparse matrix, earlier ones first. Return them, and their pseudo-inverse.

    Rows that share no column are independent, so only the clusters of those that do need any linear algebra.
    """
    _, labels = connected_components(sparse.csr_matrix(abs(directions) @ abs(directions).T), directed=False)
    is_alone = np.bincount(labels)[labels] == 1
    kept = [np.flatnonzero(is_alone)]
    alone = directions[kept[0]]
    inverses = [sparse.diags_array(1 / (alone * alone).sum(axis=1)) @ alone]
    for label in np.unique(labels[~is_alone]):
        members = np.flatnonzero(labels == label)
        block = directions[members]
        columns = np.unique(block.indices)
        rows = block[:, columns].toarray()
        chosen, rest = [], rows.copy()
        for i in range(len(rows)):  # by Gram and Schmidt
            length = np.linalg.norm(rest[i])
            if length > _INDEPENDENT:
                chosen.append(i)
                rest -= np.outer(rest @ rest[i], rest[i] / length**2)
        inverse = sparse.csr_array(np.linalg.pinv(rows[chosen]).T)
        kept.append(members[chosen])
        shape = len(chosen), directions.shape[1]
        inverses.append(sparse.csr_array((inverse.data, columns[inverse.indices], inverse.indptr), shape=shape))
    return np.concatenate(kept), sparse.vstack(inverses).T


class _Meeting:
    """The independent `thresholds` that the path touches at one moment. `coupled` lists any that are not separate."""

    def __init__(
        self, plain: Regime, time: float, state: Floats, crossed: Collection[int], slid: Collection[int]
    ) -> None:
        self.plain = plain
        self.time = time
        self.state = state
        self.switching = switching = plain.switching
        self.counts = np.maximum(state, switching.field.least)
        _, self.offsets, self.slacks = plain.offsets(time, state)
        self.slid = np.isin(np.arange(len(self.offsets)), list(slid))
        just_crossed = np.isin(np.arange(len(self.offsets)), list(crossed))
        self.touching = ((np.abs(self.offsets) <= TOUCH * self.slacks) | just_crossed) & np.isfinite(self.offsets)
        self.thresholds = self.coupled = np.zeros(0, dtype=np.int64)
        if not (self.touching & switching.jumps).any():
            return

        # An argument that sits exactly on its threshold, and does not move, is read as the model states it.
        change = switching.field.change
        self.flux = plain.flux(time, self.counts)
        speeds = plain.speeds(time, state, change @ self.flux)
        self.resting = (self.offsets == 0) & (speeds == 0) & ~just_crossed & ~self.slid
        self.touched = np.flatnonzero(self.touching & ~self.resting)
        arguments: Any = switching.arguments
        self.normals = arguments.gradients(plain.row, time, plain.inputs(state)[:, 0], self.touched)

        # A count is nudged in proportion to its size, and only if some reaction can change it.
        sizes = sparse.diags_array((np.abs(state) + TRACE) * (np.diff(change.indptr) > 0))
        scaled = self.normals @ sizes
        self.touched_scales = abs(scaled).max(axis=1).toarray().ravel() if self.touched.size else np.zeros(0)
        candidates = np.flatnonzero(switching.jumps[self.touched] & (self.touched_scales > 0))
        if not candidates.size:
            return
        candidates = candidates[np.argsort(~self.slid[self.touched[candidates]], kind="stable")]
        kept, inverse = _dual_basis(sparse.diags_array(1 / self.touched_scales[candidates]) @ scaled[candidates])
        self.thresholds = self.coupled = self.touched[candidates[kept]]
        self.scales = self.touched_scales[candidates[kept]]
        # Column i is the change of the counts that raises argument i by its scale, and leaves the others as they are.
        self.steps = sizes @ inverse
        self.nudges = NUDGE * (self.slacks + np.abs(self.offsets))[self.thresholds] + NUDGE * SLACK * self.scales

    def resolve(self) -> Regime | None:
        """Return a consistent regime, or None if the thresholds are not separate or none is found."""
        near = _neighbourhood(self.switching)
        moved, movers = self._moved_switches()
        owners = self._owners(near, moved, movers)
        if owners is None:
            return None
        everything = np.full(len(self.thresholds), SLIDING)
        sides = self._sides(SeparateSlides(near, self._ends(everything, owners), self.thresholds.tolist(), owners))
        if sides is None:
            return None

        slides = sides == SLIDING
        owners = np.append(np.where(slides, np.cumsum(slides) - 1, NOBODY), NOBODY)[owners]
        ends = self._ends(sides, owners)
        if not slides.any():
            ends = Regime(self.switching, ends.segment, ends.levels[:, :1])
        # The true state may lie a little outside the levels that were read beside it, and may drift along a slide.
        margins = ends.switch_margins(np.array([self.time]), self.state[:, None])[:, :, 0]
        ends.allowance = np.nan_to_num(2 * np.maximum(self.slacks[:, None] - margins, 0.0), posinf=0.0)
        held = np.unique(moved[slides[movers]])
        ends.allowance[held] += DRIFT / SLACK * self.slacks[held, None]
        return SeparateSlides(near, ends, self.thresholds[slides].tolist(), owners) if slides.any() else ends

    def _moved_switches(self) -> tuple[Indices, Indices]:
        """Pair each touched switch with the position of each threshold whose nudge moves it too."""
        effects = sparse.coo_array(self.normals @ self.steps)
        is_real = np.abs(effects.data) > _INDEPENDENT * self.touched_scales[effects.row]
        return self.touched[effects.row[is_real]], effects.col[is_real]

    def _owners(self, near: Neighbourhood, moved: Indices, movers: Indices) -> Indices | None:
        """Find the threshold that each switch flips with. Return None if the thresholds are not separate."""
        jumps = np.isin(moved, near.thresholds)  # a rate is the same on both sides of any other switch
        moved, movers = moved[jumps], movers[jumps]
        owners = np.full(len(self.offsets), NOBODY)
        owners[moved] = movers
        readers, read = near.readings[:, owners[near.readings[1]] != NOBODY]
        reaction_owners = np.full(len(near.reactions), NOBODY)
        reaction_owners[readers] = owners[read]
        conflicted = readers[reaction_owners[readers] != owners[read]]
        coupled = np.union1d(moved[(owners[moved] != movers) | near.nested[moved]], read[np.isin(readers, conflicted)])
        if coupled.size:
            self.coupled = coupled
            return None
        return owners

    def _ends(self, sides: Indices, owners: Indices) -> Regime:
        """Read the levels at two states on these sides: below every sliding threshold, and above every one."""
        corners = np.where(sides[:, None] == SLIDING, [BELOW, ABOVE], sides[:, None])
        shifts = (corners * self.nudges[:, None] - self.offsets[self.thresholds, None]) / self.scales[:, None]
        states = np.maximum(self.state[:, None] + self.steps @ shifts, self.switching.field.least[:, None])
        levels = self.switching.levels(self.plain.row, self.time, states)
        levels[self.resting] = self.plain.levels[self.resting]
        levels[owners == NOBODY, 1] = levels[owners == NOBODY, 0]
        return Regime(self.switching, self.plain.segment, levels)

    def _sides(self, everything: SeparateSlides) -> Indices | None:
        """Choose the side of each threshold, from a regime that slides along all of them."""
        jumps, speed, response = everything.balance(self.time, self.counts)
        diagonal = response if everything.is_diagonal else np.diag(response)
        gross = np.abs(self.flux[everything.near.reactions]) + np.abs(jumps)
        effects = everything.sparse_normals(self.time, self.counts) @ everything.near.change
        noise = ROUNDING * (abs(effects) @ gross)
        attracts = diagonal < 0
        sides = np.where(self.offsets[self.thresholds] < 0, BELOW, ABOVE)
        sides[self.slid[self.thresholds] & attracts] = SLIDING

        for _ in range(_MOST_TRIES + 2 * len(sides)):
            slides, weights = sides == SLIDING, (sides == ABOVE).astype(float)
            if everything.is_diagonal:
                weights[slides] = -speed[slides] / response[slides]
                speeds = speed + response * weights
            else:
                block = response[np.ix_(slides, slides)]
                if not np.linalg.slogdet(-block)[0] > 0:
                    return None
                weights[slides] = np.linalg.solve(block, -(speed + response @ weights)[slides])
                speeds = speed + response @ weights
            mended = np.where(sides * speeds < -noise, np.where(attracts, SLIDING, -sides), sides)
            mended[weights < -WEIGHT_SLACK / 2] = BELOW
            mended[weights > 1 + WEIGHT_SLACK / 2] = ABOVE
            if np.array_equal(mended, sides):
                return sides
            sides = mended
        return None
