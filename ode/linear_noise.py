"""The linear-noise approximation: how a large population scatters about the ODE, and how its mean shifts.

Both are the first terms of van Kampen's expansion in the population size. With the drift f, its Jacobian J and the
stoichiometry S, the covariance C of the counts and the shift b of their mean follow

    dC/dt = J C + C J^T + D,    where the diffusion matrix is D = S diag(flux) S^T,
    db/dt = J b + (1/2) sum over i and k of C_ik d2f / dx_i dx_k.

The shift is zero in a linear model. `analysis/linear_noise.py` presents these results to users.

Thresholds add two rules. A run that is ahead of the ODE meets a threshold early, and spends that much longer under
the new rates, so C is multiplied on both sides by the saltation matrix. And while the path slides along a threshold,
any scatter across it is undone at once.

An intervention multiplies C on both sides by the matrix of `jump_slopes.py`, and adds the variance of its own draw.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import expm, orth, solve_continuous_lyapunov

from opioidsim.core.errors import LimitError, ModelError
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .empty_groups import defined_slopes
from .integrate import Piece, whole_path
from .jump_slopes import carrying_matrix, moved_covariance, moved_shift
from .solver.filippov import choose_regime
from .solver.regime import Regime
from .solver.switching import Switching
from .vector_field import Field

MAX_SPECIES, MAX_REACTIONS = 300, 5_000  # the matrices are dense, and the work grows as the cube of their size
_STEPS = 256  # even steps over the whole run, which are then halved where the flux changes fast
_MOST_HALVINGS = 60
_HALVINGS_AT_OUTPUT = 7
_MOST_FOR_VAN_LOAN = 30  # species


@dataclass(frozen=True)
class Noise:
    """The scatter of stochastic runs at one time, in people.

    `mean` is the ODE's state, and the true mean is `shift` away from it. `jacobian` is that of the drift there, under
    the `regime` that holds.
    """

    mean: Floats
    covariance: Floats
    shift: Floats
    jacobian: Floats
    regime: Regime
    time: float = 0.0

    @property
    def blur(self) -> Floats:
        """By how many people a count may miss the ODE's, since a run only hovers about a threshold that holds it."""
        regime = self.regime
        if not regime.sliding:
            return np.zeros(len(self.mean))
        with np.errstate(all="ignore"):
            below, jumps = regime.sides(self.time, self.mean)
            weights = regime.weights(self.time, self.mean, below, jumps)
            effects = regime.sliding_normals(self.time, self.mean) @ regime.change
            # As in a queue, the run strays further where the push back from one side is weak.
            push = np.abs(np.diag(effects @ jumps)) * np.clip(np.minimum(weights, 1 - weights), 1e-6, 1.0)
            distance = np.abs(effects).max(axis=1) + effects**2 @ np.abs(below + jumps @ weights) / (2 * push)
            distance = np.minimum(distance, 100 * np.abs(effects).max(axis=1))
            return np.abs(regime.change @ regime.correction(self.time, self.mean)) @ np.nan_to_num(distance)


def check_size(network: ReactionNetwork) -> None:
    """Refuse a network that is too large for the linear noise."""
    if len(network.species) > MAX_SPECIES or len(network.reactions) > MAX_REACTIONS:
        raise LimitError(
            f"{network.source}: has {len(network.species):,} compartments and {len(network.reactions):,} transitions, "
            f"counting each group. The linear-noise approximation takes up to {MAX_SPECIES:,} and {MAX_REACTIONS:,}. "
            "Use replicates of ssa or tau, or fewer groups."
        )


def _local(regime: Regime, time: float, state: Floats) -> tuple[Floats, Floats]:
    """Return the Jacobian J and the diffusion matrix D."""
    change = regime.change
    slopes = defined_slopes(regime.switching.network, regime.flux_jacobian(time, state))
    flux = np.abs(regime.flux(time, state))
    if len(state) > _MOST_FOR_VAN_LOAN and not regime.sliding:
        sparse_change = _sparse_change(regime.switching.network)
        return sparse_change @ slopes, sparse_change @ (change * flux).T
    kicks = regime.kicks(time, state)
    return change @ slopes, (kicks * flux) @ kicks.T


def _sparse_change(network: ReactionNetwork) -> sparse.csc_array:
    starts, species, amounts = network.changes
    return sparse.csc_array((amounts, species, starts), shape=(len(network.species), len(network.reactions)))


def _curvature(regime: Regime, time: float, state: Floats, covariance: Floats) -> Floats:
    """Return the mean extra drift that scatter brings, from second differences along the covariance's axes."""
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0.0, neginf=0.0))
    steps = axes * np.sqrt(np.maximum(variances, 0.0))
    steps[regime.pinned] = 0.0
    percents = np.abs(steps) / np.maximum(np.abs(state), 1e-300)[:, None] * 100
    shrink = min(1.0, 1 / np.nanmax(percents, initial=1e-9))  # so that no count is moved by more than one percent
    points = state[:, None] + shrink * np.hstack([steps, -steps, np.zeros((len(state), 1))])
    if regime.levels.size:
        flux = np.column_stack([regime.flux(time, point) for point in points.T])
    else:
        flux = regime.flux(time, points)
    bend = (flux[:, :-1] - flux[:, -1:]).sum(axis=1)
    bend[~(np.abs(bend) > 1e-14 * len(state) * np.abs(flux[:, -1]))] = 0.0  # rounding, not curvature
    return regime.change @ bend / (2 * shrink**2) if shrink > 1e-100 else np.zeros(len(state))


def _propagate(jacobian: Floats, diffusion: Floats, span: float) -> tuple[Floats, Floats, Floats]:
    """Over a span with constant matrices: exp(J t), its integral, and the covariance gained.

    They are found on a short step and then doubled, which stiffness does not harm.
    """
    doublings = int(np.ceil(np.log2(max(np.abs(jacobian).sum(axis=0).max() * span, 1.0))))
    if len(jacobian) > _MOST_FOR_VAN_LOAN:
        growth, area, gained = _by_series(jacobian, diffusion, span / 2**doublings)
    else:
        scale = max(np.abs(diffusion).max() * span, 1.0)
        growth, area, gained = _by_van_loan(jacobian, diffusion, span / 2**doublings, scale)
    for _ in range(doublings):
        gained = gained + growth @ gained @ growth.T
        area = area + growth @ area
        growth = growth @ growth
    return growth, area, gained


def _by_van_loan(jacobian: Floats, diffusion: Floats, step: float, scale: float) -> tuple[Floats, Floats, Floats]:
    """Read all three from the exponential of Van Loan's block matrix, in which D is divided by `scale`."""
    size = len(jacobian)
    block = np.zeros((3 * size, 3 * size))
    block[:size] = np.hstack([jacobian, diffusion / scale, np.eye(size)])
    block[size : 2 * size, size : 2 * size] = -jacobian.T
    block = expm(block * step)
    growth, area = block[:size, :size], block[:size, 2 * size :]
    return growth, area, scale * block[:size, size : 2 * size] @ growth.T


def _by_series(jacobian: Floats, diffusion: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """Add up their Taylor series. With many species this is far quicker, since the block is three times as wide."""
    power, gain = np.eye(len(jacobian)), diffusion * step  # the latest terms
    growth, area, gained = power, power * step, gain
    for order in range(1, 25):
        power = jacobian @ power * (step / order)
        half = jacobian @ gain * (step / (order + 1))
        gain = half + half.T
        growth, area, gained = growth + power, area + power * (step / (order + 1)), gained + gain
        if np.abs(power).max() < 1e-11 and np.abs(gain).max() <= 1e-11 * np.abs(gained).max():
            break
    return growth, area, gained


def _saltation(before: Piece, piece: Piece, state: Floats, *, strict: bool) -> Floats:
    """Return the matrix that carries a small disturbance across the start of a piece.

    With `strict`, a crossing that has no such matrix is refused.
    """
    old, new = before.leg.regime, piece.leg.regime
    time = float(piece.edges[0])
    matrix = np.eye(len(state))
    crossed = piece.jumps_from(before)
    if crossed:
        normals, by_time = old.normals(time, state)
        earlier, later = old.change @ old.flux(time, state), new.change @ new.flux(time, state)
        directions = normals[crossed] / np.abs(normals[crossed]).max(axis=1, keepdims=True)
        if strict and np.linalg.matrix_rank(np.nan_to_num(directions), tol=1e-9) > max(len(new.sliding), 1):
            raise _cannot_follow(new, crossed[0], "is crossed at the same moment as another threshold")
        speed = normals[crossed[0]] @ earlier + by_time[crossed[0]]
        matrix += np.nan_to_num(np.outer(later - earlier, normals[crossed[0]]) / speed, posinf=0.0, neginf=0.0)
    return new.projection(time, state) @ matrix


def _cannot_follow(regime: Regime, switch: int, cause: str) -> ModelError:
    return ModelError(
        f"{regime.switching.network.source}: {regime.switching.describe(switch)} {cause}, so the scatter is not that "
        "of the linear-noise approximation. Use ssa."
    )


def _spans(piece: Piece, start: float, end: float, tolerance: float, depth: int = 0) -> Iterator[tuple[float, float]]:
    """Cut a span in halves, until the flux at the middle of each part accounts for the flows over it."""
    regime = piece.leg.regime
    middle = (start + end) / 2
    size = len(regime.change)
    first, last = piece(start)[size:], piece(end)[size:]
    flux = regime.flux(middle, _counts(piece, middle))
    allowed = tolerance * np.abs(last - first) + 1e-7 * (np.abs(last) + piece.leg.floors[size:])
    changes_fast = (np.abs(flux * (end - start) - (last - first)) > allowed).any()
    if changes_fast and depth < _MOST_HALVINGS and start < middle < end:
        yield from _spans(piece, start, middle, tolerance, depth + 1)
        yield from _spans(piece, middle, end, tolerance, depth + 1)
    else:
        yield start, end


def noise_along(
    network: ReactionNetwork, times: Floats, steps: int = _STEPS, *, shifts: bool = True, precise: bool = False
) -> list[Noise]:
    """The noise at each of `times`, from a start with none, by the exponential midpoint rule.

    Without `shifts`, those stay at zero, which saves time. A result that is not `precise` serves to size other work:
    it is good to a few percent, and refuses no threshold.
    """
    check_size(network)
    path = whole_path(network, times[-1] or 1.0, 1e-9 if precise else 1e-8)
    schedule = path[0].leg.regime.switching.field.kinetics.schedule
    grid = np.unique(np.concatenate([np.linspace(0, times[-1], steps + 1), times, schedule.edges]))
    moments = _Moments(len(network.species), times, shifts=shifts, precise=precise)
    if times[0] == 0:
        moments.record(network.initial, np.zeros_like(moments.covariance), path[0].leg.regime, 0.0)
    with np.errstate(all="ignore"):
        for before, piece in itertools.pairwise([path[0], *path]):
            if piece.edges[0] > times[-1]:
                break
            moments.enter(before, piece)
            moments.follow(piece, grid)
    return moments.found


class _Moments:
    """The covariance and the shift as they are carried along a path. `found` has them at the `times` passed so far."""

    def __init__(self, size: int, times: Floats, *, shifts: bool, precise: bool) -> None:
        self.times = times
        self.shifts = shifts
        self.precise = precise
        self.covariance = np.zeros((size, size))
        self.shift = np.zeros(size)
        self.found: list[Noise] = []
        self._halvings = 0  # of the last span before the next output

    def record(self, mean: Floats, jacobian: Floats, regime: Regime, time: float) -> None:
        """Keep the present values as an output."""
        self.found.append(Noise(mean, self.covariance, self.shift, jacobian, regime, time))
        self._halvings = 0

    def enter(self, before: Piece, piece: Piece) -> None:
        """Carry both across any interventions and any threshold at the start of a piece."""
        regime, start = piece.leg.regime, piece.edges[0]
        for made in piece.leg.intervened:
            carried, kicks = carrying_matrix(made, regime.change), regime.change[:, made.jump.reactions]
            if self.shifts:
                self.shift = carried @ self.shift + kicks @ moved_shift(made, self.covariance)
            self.covariance = carried @ self.covariance @ carried.T + kicks @ moved_covariance(made) @ kicks.T
        if self.precise and regime.switching.anticipated:
            raise _cannot_follow(regime, min(regime.switching.anticipated), "acts only through a stage before it")
        if regime.levels.size:
            carried = _saltation(before, piece, _counts(piece, start), strict=self.precise)
            self.covariance = carried @ self.covariance @ carried.T
            self.shift = carried @ self.shift
        if piece.leg.intervened and self.found and self.found[-1].time == start:  # that output shows the state after
            self.found.pop()
            state = _counts(piece, start)
            self.record(state, _local(regime, start, state)[0], regime, start)

    def follow(self, piece: Piece, grid: Floats) -> None:
        """Carry both along a piece, in spans over which J and D are taken as constant."""
        regime = piece.leg.regime
        start, end = piece.edges[[0, -1]]
        spans: list[tuple[float, float]] = []
        for first, last in itertools.pairwise(np.unique([start, *grid[(grid > start) & (grid < end)], end])):
            spans += _spans(piece, first, last, tolerance=1e-5 if self.precise else 0.05)

        while spans and len(self.found) < len(self.times):
            first, last = spans.pop(0)
            middle = (first + last) / 2
            is_output = last == self.times[len(self.found)]
            state = _counts(piece, middle)
            jacobian, diffusion = _local(regime, middle, state)
            # A fast count forgets all but the last span, and so would lag by half of it. That span is made short.
            lags = np.abs(np.diag(jacobian)).max() * (last - first) > 0.1
            if self.precise and is_output and lags and self._halvings < _HALVINGS_AT_OUTPUT and first < middle < last:
                spans = [(first, middle), (middle, last), *spans]
                self._halvings += 1
                continue
            growth, area, gained = _propagate(jacobian, diffusion, last - first)
            earlier = self.covariance
            self.covariance = growth @ earlier @ growth.T + gained
            if self.shifts:
                extra_drift = _curvature(regime, middle, state, (earlier + self.covariance) / 2)
                self.shift = growth @ self.shift + area @ extra_drift
            if is_output:
                self.record(_counts(piece, last), jacobian, regime, last)


def _counts(piece: Piece, time: float) -> Floats:
    least = piece.leg.regime.switching.field.least
    return np.maximum(piece(time)[: len(least)], least)


def noise_at_rest(network: ReactionNetwork, state: Floats) -> Noise:
    """Return the stationary noise about a stable equilibrium, for rates that do not vary in time.

    The covariance solves the Lyapunov equation J C + C J^T + D = 0, within the directions in which there is scatter.
    """
    check_size(network)
    with np.errstate(all="ignore"):
        regime = choose_regime(Switching(Field(network, 1.0)), 0, 0.0, state)
        flux = regime.flux(0.0, state)
        touched = regime.touched(0.0, state)
        if touched:
            if (np.abs(regime.change @ flux) > 1e-6 * np.abs(regime.change) @ np.abs(flux)).any():
                raise _cannot_follow(regime, touched[0], "acts only through a stage before it")
            if not regime.sliding and flux.any():
                raise _cannot_follow(regime, touched[0], "switches right at the equilibrium")
        jacobian, diffusion = _local(regime, 0.0, state)
        # Only the reactions that fire there make scatter, and a count that is empty stays so.
        kicks = regime.kicks(0.0, state)[:, flux != 0]
        basis = orth(kicks, rcond=1e-10) if kicks.any() else np.zeros((len(state), 0))
        if not basis.size:
            return Noise(state, np.zeros_like(jacobian), np.zeros(len(state)), jacobian, regime)
        reduced = basis.T @ jacobian @ basis
        covariance = basis @ solve_continuous_lyapunov(reduced, -basis.T @ diffusion @ basis) @ basis.T
        shift = -basis @ np.linalg.solve(reduced, basis.T @ _curvature(regime, 0.0, state, covariance))
    return Noise(state, covariance, shift, jacobian, regime)
