"""The smooth ODE that holds from one switch to the next, which may slide along thresholds.

Between switches, every condition on the state is locked at its level (see `switching.py`), so the solver never meets
a jump. A regime also gives *margins*, which stay positive for as long as those levels are the right ones.

Where the flow pushes into a threshold u = 0 from both sides, the path stays on it. Its flux is then the mixture

    f = f_below + w (f_above - f_below),

with the weight w that keeps du/dt = 0 (Filippov 1988). That weight is the share of the time that a stochastic run
spends above the threshold. The slide ends when w leaves the range from 0 to 1. Several thresholds at once have a
weight each, from one linear system.
"""

import functools
from typing import NamedTuple

import numpy as np

from opioidsim.core.rates.thresholds import LANDMARK
from opioidsim.core.typing import Floats

from .switching import TRACE, Switching

SLACK = 1e-13  # of an argument's magnitude: how far past a switch the path must be, so that rounding flips none
WEIGHT_SLACK = 1e-9  # how far a weight may stray outside the range from 0 to 1


class Normals(NamedTuple):
    """The derivatives of each switch's argument: by each count, which is the normal to its threshold, and by time."""

    by_count: Floats
    by_time: Floats


class Offsets(NamedTuple):
    """For each switch: the value at which it flips next, how far its argument is above that, and its slack."""

    edges: Floats
    offsets: Floats
    slacks: Floats


class Regime:
    """The levels of all the switches, and the thresholds in `sliding` that the path slides along.

    `levels` has a row per switch. With nothing sliding it has one column, which is simply the level of each switch.
    Otherwise column 0 is below every sliding threshold, and column 1 + i is above threshold i and below the rest.
    `beside` has the state from which each column's levels were read.

    In an `exclusive` slide, the columns are instead the different forms that the rates take where the thresholds meet.
    A stochastic run is in one of them at a time, so the weights add up to at most 1.
    """

    def __init__(
        self,
        switching: Switching,
        segment: int,
        levels: Floats,
        sliding: tuple[int, ...] = (),
        beside: Floats | None = None,
        *,
        exclusive: bool = False,
    ) -> None:
        self.switching = switching
        self.segment = segment
        self.levels = levels
        self.sliding = list(sliding)
        self.beside = beside
        self.exclusive = exclusive
        self.row = switching.field.kinetics.schedule.table[segment]
        self.allowance = np.zeros_like(levels)  # how far past its level each switch may be, beyond the slack

    @property
    def change(self) -> Floats:
        """The stoichiometry as a dense array, which a large model's solver does without."""
        return self.switching.network.stoichiometry

    @functools.cached_property
    def pinned(self) -> list[int]:
        """The counts that the slide holds constant."""
        return [index for index in map(self.switching.only_count, self.sliding) if index is not None]

    def inputs(self, state: Floats) -> Floats:
        """Stack the counts on the levels, as the locked functions take them, for each column and each state."""
        inputs = np.empty((len(state) + len(self.levels), self.levels.shape[1], *state.shape[1:]))
        inputs[: len(state)] = state[:, None]
        inputs[len(state) :] = self.levels if state.ndim == 1 else self.levels[:, :, None]
        return inputs

    def normals(self, time: float | Floats, state: Floats) -> Normals:
        """Differentiate each switch's argument."""
        inputs = np.concatenate([state, self.levels[:, 0]]) if state.ndim == 1 else self.inputs(state)[:, 0]
        arguments = self.switching.arguments
        return Normals(arguments.by_count(self.row, time, inputs), arguments.by_time(self.row, time, inputs))

    def speeds(self, time: float, state: Floats, drift: Floats) -> Floats:
        """Return how fast each switch's argument moves, while the counts change at the rates `drift`."""
        return self.switching.arguments.along(self.row, time, np.concatenate([state, self.levels[:, 0]]), drift)

    def movers(self, time: float, state: Floats) -> np.ndarray:
        """Mark the reactions that move the state across a threshold that it slides along."""
        return np.asarray((self.sliding_normals(time, state) @ self.change).any(axis=0))

    def sliding_normals(self, time: float, state: Floats) -> Floats:
        """Return the normal to each threshold that the path slides along, as a row."""
        return self.normals(time, state).by_count[self.sliding]

    def sides(self, time: float | Floats, state: Floats) -> tuple[Floats, Floats]:
        """Return the flux below all the sliding thresholds, and a column for what being above each one adds to it."""
        fluxes = self.switching.fluxes(self.row, time, self.inputs(state))
        return fluxes[:, 0], fluxes[:, 1:] - fluxes[:, :1]

    def weights(self, time: float | Floats, state: Floats, below: Floats, jumps: Floats) -> Floats:
        """Solve for the weights at which no sliding argument changes. `below` and `jumps` come from `sides`."""
        by_count, by_time = (part[self.sliding] for part in self.normals(time, state))
        # The arguments move at speed + response @ weights. Indices: k and l are thresholds, i counts, j reactions.
        effects = np.einsum("ki...,ij->kj...", by_count, self.change)
        response = np.einsum("kj...,jl...->...kl", effects, jumps)
        speed = np.einsum("kj...,j...->...k", effects, below) + by_time.T
        try:
            return np.linalg.solve(response, -speed[..., None])[..., 0].T
        except np.linalg.LinAlgError:  # the rates no longer jump, so there is nothing to slide on
            return np.full_like(speed.T, np.nan)

    def flux(self, time: float, state: Floats) -> Floats:
        """Return the rate at which each reaction fires, mixed from both sides of any sliding threshold."""
        if not self.levels.size:
            return self.switching.field.flux(self.segment, time, state)
        if self.sliding:
            below, jumps = self.sides(time, state)
            flux = below + jumps @ np.nan_to_num(self.weights(time, state, below, jumps), posinf=0.0, neginf=0.0)
        else:
            flux = self.switching.fluxes(self.row, time, np.concatenate([state, self.levels[:, 0]]))
        # A locked branch, such as sqrt(cap - T), may be undefined where a trial step has passed its switch.
        return flux if np.isfinite(flux).all() else self.switching.field.flux(self.segment, time, state)

    def flux_jacobian(self, time: float, state: Floats) -> Floats:
        """Return the fluxes' derivatives, as reactions by species. In a slide, they include how the weights respond."""
        if not self.levels.size:
            return self.switching.field.flux_jacobian(self.segment, time, state)
        slopes = self.switching.fluxes.by_count(self.row, time, self.inputs(state))
        if not self.sliding:
            return slopes[:, :, 0]
        below, jumps = self.sides(time, state)
        weights = np.nan_to_num(self.weights(time, state, below, jumps), posinf=0.0, neginf=0.0)
        mixed = slopes[:, :, 0] + (slopes[:, :, 1:] - slopes[:, :, :1]) @ weights
        # A curved or moving threshold turns as the path goes along it.
        drift = self.change @ (below + jumps @ weights)
        normals = self.sliding_normals(time, state)
        step = 1e-7 * min(np.abs(state).sum() / max(np.abs(drift).sum(), TRACE), max(time, 1.0))
        turning = (self.sliding_normals(time + step, state + step * drift) - normals) / max(step, TRACE)
        return mixed - self.correction(time, state) @ (normals @ self.change @ mixed + turning)

    def correction(self, time: float, state: Floats) -> Floats:
        """Return the firings by which the slide raises each of its arguments by 1, as reactions by thresholds."""
        _, jumps = self.sides(time, state)
        normals = self.sliding_normals(time, state)
        response = np.nan_to_num(normals @ self.change @ jumps)
        scales = np.maximum(np.abs(response).max(axis=1, initial=0.0), 1e-300)
        return np.nan_to_num(jumps) @ np.linalg.pinv(response / scales[:, None], rcond=1e-30) / scales

    def projection(self, time: float, state: Floats) -> Floats:
        """Return the matrix that leaves of a small disturbance only what the slide does not undo at once."""
        if not self.sliding:
            return np.eye(len(state))
        normals = self.sliding_normals(time, state)
        matrix = np.eye(len(state)) - self.change @ self.correction(time, state) @ normals
        return np.where(np.abs(matrix) < 1e-12, 0.0, matrix)

    def kicks(self, time: float, state: Floats) -> Floats:
        """Return the stoichiometry as the slide leaves it, having undone each firing's part across the thresholds."""
        kicks = self.projection(time, state) @ self.change
        return np.where(np.abs(kicks) < 1e-12, 0.0, kicks) if self.sliding else self.change

    def offsets(self, time: float, state: Floats) -> Offsets:
        """Say where the state lies in relation to each switch."""
        inputs = np.concatenate([state, self.levels[:, 0]])
        arguments = self.switching.arguments(self.row, time, inputs)
        edges = np.where(self.switching.staircase, np.rint(arguments), 0.0)
        return Offsets(edges, arguments - edges, SLACK * self.switching.magnitudes(self.row, time, inputs))

    def touched(self, time: float, state: Floats) -> list[int]:
        """The switches that the state slides along or lies on, other than where some counts are simply zero."""
        if not self.levels.size:
            return []
        _, offsets, slacks = self.offsets(time, state)
        reads_occupied = self.normals(time, state).by_count[:, state != 0].any(axis=1)
        lies_on = (np.abs(offsets) < 1e4 * slacks) & reads_occupied
        switches = self.switching.switches
        return [k for k, switch in enumerate(switches) if k in self.sliding or (lies_on[k] and switch.kind != LANDMARK)]

    def switch_margins(self, times: Floats, states: Floats) -> Floats:
        """Return how far each argument is from leaving its level, by switch, column of `levels` and time."""
        inputs, levels = self.inputs(states), self.levels[:, :, None]
        arguments = self.switching.arguments(self.row, times, inputs)
        on_staircase = np.minimum(arguments - levels, levels + 1 - arguments)
        on_side = np.where(levels == 0, -np.abs(arguments), levels * arguments)
        margins = np.where(self.switching.staircase[:, None, None], on_staircase, on_side)
        margins += SLACK * self.switching.magnitudes(self.row, times, inputs) + self.allowance[:, :, None]
        # An undefined argument ends no regime, but one that becomes defined again does.
        margins[np.isnan(margins)] = np.inf
        return np.where(np.isnan(levels) & ~np.isnan(arguments), -1.0, margins)

    def margins(self, times: Floats, states: Floats) -> Floats:
        """Return a row for each condition under which this regime holds, with a column for each time.

        The regime ends when any turns negative: an argument leaves its level, or a weight leaves the range from 0 to 1.
        """
        margins = self.switch_margins(times, states).reshape(-1, len(times))
        if not self.sliding:
            return margins
        states = np.maximum(states, self.switching.field.least[:, None])
        weights = np.nan_to_num(self.weights(times, states, *self.sides(times, states)), nan=-1.0)
        spent = weights.sum(axis=0) if self.exclusive else weights
        return np.vstack([margins, weights + WEIGHT_SLACK, 1 + WEIGHT_SLACK - spent])
