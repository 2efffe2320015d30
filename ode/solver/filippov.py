"""Decide what the path does where it meets thresholds: cross each one, turn back, or slide along it.

Each threshold that the path touches gets one of three sides: BELOW, ABOVE or SLIDING. A choice of sides is consistent
if the flow leads away from every threshold that is left, and holds the path on every one that slides (Filippov 1988).
The search starts from the likeliest choice and mends one fault at a time.

The levels on a side are read from the conditions in the model, at a state nudged to that side. So two spellings
of one threshold, such as `T < cap` and `cap - T <= 0`, always flip together.
"""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .regime import SLACK, WEIGHT_SLACK, Regime
from .switching import TRACE, Switching

BELOW, SLIDING, ABOVE = -1, 0, 1
Sides = tuple[int, ...]
TOUCH = 4.0  # an argument within so many slacks of its threshold touches it
NUDGE = 8.0  # the levels on a side are read so many slacks away
ROUNDING = 1e-12  # of the flows that a speed is the balance of
DRIFT = 1e-7  # of its magnitude: how far an argument may stray from a threshold that it slides along
_MOST_TRIES = 300  # choices of sides
_MOST_EXCLUSIVE = 8  # thresholds in an exclusive slide, all of whose 2 ** n corners are evaluated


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
    return meeting.resolve() if meeting.thresholds else plain


def _sliding(sides: Sides) -> list[int]:
    """Return the positions of the thresholds that slide in a choice."""
    return [i for i, side in enumerate(sides) if side == SLIDING]


def _corner(sides: Sides, instead_of_sliding: int) -> Floats:
    """Return a choice as a column, with every sliding threshold put on one side."""
    return np.array([[instead_of_sliding if side == SLIDING else side] for side in sides], float)


def _pushes_back(speeds: Floats) -> bool:
    """Whether crossing each threshold can only slow its argument, and no crossings together undo that.

    `speeds` is by threshold and corner, and the corners count in binary, with the last threshold fastest.
    """
    bits = 2 ** np.arange(len(speeds))[::-1]
    rounding = ROUNDING * np.abs(speeds).max()
    for corner in range(speeds.shape[1]):
        response = speeds[:, corner | bits] - speeds[:, corner & ~bits]
        if (np.diag(response) > rounding).any() or np.linalg.det(-response / np.abs(speeds).max()) < -ROUNDING:
            return False
    return True


class _Meeting:
    """The thresholds that the path touches at one moment, with none that repeats the others.

    `plain` is the regime with the levels that the state itself gives. `thresholds` lists the switches to be decided,
    and a choice of `Sides` has an entry for each of them.
    """

    def __init__(
        self, plain: Regime, time: float, state: Floats, crossed: Collection[int], slid: Collection[int]
    ) -> None:
        self.plain = plain
        self.time = time
        self.state = state
        self.switching = plain.switching
        self.least = self.switching.field.least
        _, self.offsets, self.slacks = plain.offsets(time, state)
        self.normals, self.by_time = plain.normals(time, state)
        self.touching = np.abs(self.offsets) <= TOUCH * self.slacks
        self.touching &= np.isfinite(self.offsets)
        self.touching[list(crossed)] = np.isfinite(self.offsets[list(crossed)])

        # An argument that sits exactly on its threshold, and does not move, is read as the model states it.
        speeds = self.normals @ plain.change @ plain.flux(time, np.maximum(state, self.least)) + self.by_time
        self.resting = (self.offsets == 0) & (speeds == 0)
        self.resting[[*crossed, *slid]] = False

        # A count is nudged in proportion to its size, and only if some reaction can change it.
        sizes = (np.abs(state) + TRACE) * plain.change.any(axis=1)
        self.thresholds, directions = self._independent_thresholds(sizes, slid)
        if self.thresholds:
            scales = np.abs(self.normals[self.thresholds] * sizes).max(axis=1)
            # Column i is the change of the counts that raises argument i by 1, and leaves the others as they are.
            self.unit_steps = sizes[:, None] * np.linalg.pinv(directions) / scales
            self.nudges = NUDGE * (self.slacks[self.thresholds] + np.abs(self.offsets[self.thresholds]))
            self.nudges += NUDGE * SLACK * scales
        self.guess = tuple(self._likeliest_side(k, slid) for k in self.thresholds)

    def _independent_thresholds(self, sizes: Floats, slid: Collection[int]) -> tuple[list[int], Floats]:
        """Return touched thresholds with independent normals, sliding ones first, and those normals."""
        candidates = np.flatnonzero(self.touching & self.switching.jumps & ~self.resting).tolist()
        thresholds = []
        directions = np.empty((0, len(sizes)))
        for k in sorted(candidates, key=lambda k: k not in slid):
            direction = self.normals[k] * sizes
            if direction.any():
                extended = np.vstack([directions, direction / np.abs(direction).max()])
                if np.linalg.matrix_rank(extended, tol=1e-9) == len(extended):
                    thresholds.append(k)
                    directions = extended
        return thresholds, directions

    def _likeliest_side(self, switch: int, slid: Collection[int]) -> int:
        """Guess that a slide goes on, and that otherwise the path stays on the side that it has reached."""
        if switch in slid:
            return SLIDING
        return BELOW if self.offsets[switch] < 0 else ABOVE

    def resolve(self) -> Regime:
        """Return the first consistent regime. Mended choices are tried first, and then all the rest in turn."""
        waiting = [self.guess]
        tried: set[Sides] = set()
        every_choice = itertools.product((BELOW, ABOVE, SLIDING), repeat=len(self.thresholds))
        while len(tried) < _MOST_TRIES:
            sides = waiting.pop() if waiting else next(every_choice, None)
            if sides is None:
                break
            if sides in tried:
                continue
            tried.add(sides)
            regime = self._regime(sides)
            changes = self._faults(sides, regime)
            consistent = self._exclusive(sides) if changes else regime
            if consistent is not None:
                self._allow_for_nudges(consistent)
                return consistent
            for i, side in reversed(changes):  # the best goes last, since it is popped first
                waiting.append((*sides[:i], side, *sides[i + 1 :]))
        names = joined([self.switching.describe(k) for k in self.thresholds[:6]])
        raise ModelError(
            f"{self.switching.network.source}: at t = {self.time:.6g} the ODE is held at {names} at once, and one rate "
            "depends on more than one of these thresholds, so its path is not determined. Smooth one of them, as in "
            "min(1, max(0, 1000 * (cap - T))), or use a stochastic engine."
        )

    def _at_corners(self, corners: Floats, sliding: Sequence[int] = (), *, exclusive: bool = False) -> Regime:
        """The regime of these corners. A corner is a column that says BELOW or ABOVE for each threshold."""
        shifts = corners * self.nudges[:, None] - self.offsets[self.thresholds, None]
        states = np.maximum(self.state[:, None] + self.unit_steps @ shifts, self.least[:, None])
        levels = self.switching.levels(self.plain.row, self.time, states)
        levels[self.resting] = self.plain.levels[self.resting]
        switches = tuple(self.thresholds[i] for i in sliding)
        return Regime(self.switching, self.plain.segment, levels, switches, states, exclusive=exclusive)

    def _regime(self, sides: Sides) -> Regime:
        """Return the regime of a choice, with the columns that `Regime` describes."""
        sliding = _sliding(sides)
        corners = np.tile(_corner(sides, BELOW), 1 + len(sliding))
        corners[sliding, range(1, 1 + len(sliding))] = ABOVE
        return self._at_corners(corners, sliding)

    def _exclusive(self, sides: Sides) -> Regime | None:
        """A consistent slide on m thresholds whose corners have just m + 1 different fluxes, if this is one.

        An overflow ward is such a case: people go to the first ward, or to the second, or to neither. The m conditions
        of the slide then fix the share of the time in each.
        """
        sliding = _sliding(sides)
        if not 2 <= len(sliding) <= _MOST_EXCLUSIVE:
            return None
        options = [[BELOW, ABOVE] if side == SLIDING else [side] for side in sides]
        corners = np.array(list(itertools.product(*options)), float).T
        state = np.maximum(self.state, self.least)
        every = self._at_corners(corners)
        fluxes = self.switching.fluxes(every.row, self.time, every.inputs(state))
        different = np.sort(np.unique(fluxes, axis=1, return_index=True)[1])  # the first corner with each flux
        effects = self.normals[self.thresholds] @ every.change
        if len(different) != len(sliding) + 1 or not _pushes_back(effects[sliding] @ fluxes):
            return None
        regime = self._at_corners(corners[:, different], sliding, exclusive=True)
        below, jumps = regime.sides(self.time, state)
        weights = regime.weights(self.time, state, below, jumps)
        inside = (weights >= -WEIGHT_SLACK / 2).all() and weights.sum() <= 1 + WEIGHT_SLACK / 2
        return regime if inside and not self._left_wrongly(sides, below + jumps @ weights) else None

    def _left_wrongly(self, sides: Sides, flux: Floats) -> list[int]:
        """The thresholds that this choice leaves, although the flux leads back to them."""
        effects = self.normals[self.thresholds] @ self.plain.change
        speeds = effects @ flux + self.by_time[self.thresholds]
        noise = ROUNDING * np.abs(effects) @ np.abs(flux)
        return [i for i, side in enumerate(sides) if side * speeds[i] < -noise[i]]

    def _faults(self, sides: Sides, regime: Regime) -> list[tuple[int, int]]:
        """Changes of side that might mend this choice, best first. There are none if it is consistent."""
        state = np.maximum(self.state, self.least)
        below, jumps = regime.sides(self.time, state)
        effects = self.normals[self.thresholds] @ regime.change
        sliding = _sliding(sides)
        weights = regime.weights(self.time, state, below, jumps) if sliding else np.zeros(0)
        if sliding:
            response = effects[sliding] @ jumps
            attracts = (np.diag(response) <= 0).all() and np.linalg.slogdet(-response)[0] > 0
            if not (attracts and np.isfinite(weights).all() and self._adds_up(sides, below, jumps)):
                return [(i, side) for i in sliding for side in (ABOVE, BELOW)]

        changes = []
        for i, weight in zip(sliding, weights, strict=True):
            if not -WEIGHT_SLACK / 2 <= weight <= 1 + WEIGHT_SLACK / 2:
                changes.append((i, BELOW if weight < 0 else ABOVE))
        for i in self._left_wrongly(sides, below + jumps @ weights):
            changes += [(i, SLIDING), (i, -sides[i])]
        return changes

    def _adds_up(self, sides: Sides, below: Floats, jumps: Floats) -> bool:
        """Whether being above all the sliding thresholds changes the flux by the sum of what each one does.

        If not, the flux depends on how often a run is above two of them together, which the weights do not tell.
        """
        if jumps.shape[1] < 2:
            return True
        above = self._at_corners(_corner(sides, ABOVE))
        flux = above.sides(self.time, np.maximum(self.state, self.least))[0]
        gaps = np.abs(flux - below - jumps.sum(axis=1))
        return bool((gaps <= 1e-9 * (np.abs(below) + np.abs(jumps).sum(axis=1))).all())

    def _allow_for_nudges(self, regime: Regime) -> None:
        """The true state may lie a little outside the levels that were read beside it."""
        margins = regime.switch_margins(np.array([self.time]), self.state[:, None])[:, :, 0]
        regime.allowance = 2 * np.maximum(self.slacks[:, None] - margins, 0.0)
        regime.allowance[~np.isfinite(regime.allowance)] = 0.0
        # A switch whose level differs between the columns lies along the slide, and may drift with it.
        held = (regime.levels != regime.levels[:, :1]).any(axis=1) & self.touching
        regime.allowance[held] += DRIFT / SLACK * self.slacks[held, None]
