"""Follow one branch of equilibria as a parameter changes, by pseudo-arclength continuation.

Stepping in the parameter p fails at a fold, where the branch turns back. So the state x and p are taken together as
a *position* z = (x, p), and steps are measured along the branch itself. Each step has two parts:

    predict:  guess = z + length * tangent
    correct:  solve F(z) = 0 and tangent . (z - guess) = 0, by Newton's method

F is the drift together with the conservation laws. Between two points, a fold shows as a change of sign in the last
entry of the tangent, and other bifurcations as a change in the number of eigenvalues with a positive real part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.core.typing import Floats
from opioidsim.ode.derivatives import Slopes

from .one_sided import has_corners, jacobians

LONGEST, _SHORTEST = 0.01, 1e-8  # the lengths of a step, in scaled units
_MOST_STEPS = 4_000
_MOST_CORRECTIONS = 10
_BISECTIONS = 32
_TURN = 0.995  # the least cosine between two successive tangents
_NOISE = 1e-9  # a scaled count this small is taken for zero
ESCAPE = 30.0  # a branch this many times larger than every equilibrium found is heading for infinity


@dataclass(frozen=True)
class Point:
    """An equilibrium on a branch, with the branch's unit `tangent` there, and the `eigenvalues` of the Jacobian.

    `position` is the scaled state and then the scaled parameter, which runs from 0 to 1 over the range.
    """

    position: Floats
    tangent: Floats
    eigenvalues: np.ndarray

    @property
    def unstable(self) -> int:
        """The number of eigenvalues with a positive real part."""
        return int((self.eigenvalues.real > 0).sum())

    @property
    def critical(self) -> Any:
        """The eigenvalue that is nearest to the imaginary axis."""
        return self.eigenvalues[np.argmin(np.abs(self.eigenvalues.real))]

    def turned_round(self) -> "Point":
        """Return the same point, heading the other way along its branch."""
        return Point(self.position, -self.tangent, self.eigenvalues)


class Tracer:
    """Follows branches as the one parameter of `inputs` runs from `low` to `high`.

    Each species is measured against its entry in `scales`, in people, so that a small one counts as much as a large
    one. `basis` spans the changes that reactions can make, and `conserved` projects onto those that they cannot.
    """

    def __init__(self, inputs: Inputs, network: ReactionNetwork, low: float, high: float, scales: Floats) -> None:
        self.inputs = inputs
        self.network = network  # that of the inputs, with rates that do not read any empty group
        self.low = low
        self.span = high - low
        self.scales = scales
        self.slopes = Slopes(network)
        change = network.stoichiometry / scales[:, None]
        self.basis = orth(change) if change.any() else np.zeros((len(scales), 0))
        self.change = self.basis.T @ change
        self.conserved = np.eye(len(scales)) - self.basis @ self.basis.T
        self.cornered = has_corners(network, groups_may_be_empty=False)

    def value(self, position: Floats) -> float:
        """Return the parameter's value at a position."""
        return float(self.low + self.span * position[-1])

    def _local(self, position: Floats) -> tuple[Floats, Floats, Floats]:
        """The equations and their derivatives by the position, conservation laws included, and the ODE's Jacobian."""
        # The parameter may set several values and the start. Central differences say how fast each of those moves.
        values, initial = self.inputs.unchecked_at(self.value(position) + self.span * np.array([[0, 1e-6, -1e-6]]))
        rows = np.array([np.broadcast_to(values[key], 3) for key in self.slopes.keys])
        state = position[:-1] * self.scales
        at = (0.0, state, rows[:, 0])
        initial = initial / self.scales[:, None]
        by_state = self.change @ self.slopes.by_state(*at) * self.scales
        by_value = self.change @ self.slopes.by_value(*at) @ (rows[:, 1] - rows[:, 2]) / 2e-6
        residual = self.basis @ self.change @ self.slopes.flux(*at) + self.conserved @ (position[:-1] - initial[:, 0])
        along = self.basis @ by_value - self.conserved @ (initial[:, 1] - initial[:, 2]) / 2e-6
        matrix = np.column_stack([self.basis @ by_state + self.conserved, along])
        if self.cornered and not position[:-1].all():  # stability on the boundary goes by one-sided slopes
            here = dict(zip(self.slopes.keys, rows[:, 0], strict=True))
            _, (jacobian,) = jacobians(self.network, state[:, None], here)
            by_state = self.basis.T @ (jacobian * self.scales / self.scales[:, None])
        return residual, matrix, by_state @ self.basis

    def _unfed(self, position: Floats) -> np.ndarray:
        """The empty species, if nothing flows into any of them, here or at nearby values. Otherwise none."""
        network = self.network
        empty = (position[:-1] == 0) & network.counted
        if not empty.any():
            return empty
        values, initial = self.inputs.unchecked_at(self.value(position) + self.span * np.array([[0, 1e-6]]))
        rows = np.array([np.broadcast_to(values[key], 2) for key in self.slopes.keys])
        fluxes = np.array([self.slopes.flux(0.0, position[:-1] * self.scales, row) for row in rows.T])
        fed = fluxes[:, network.stoichiometry[empty].any(axis=0)].any() or np.diff(initial[empty]).any()
        return np.zeros_like(empty) if fed else empty

    def correct(self, guess: Floats, normal: Floats, toward: Floats) -> Point | None:
        """Find the equilibrium on the plane through `guess` with this `normal`. Return None if Newton's method fails.

        Of the two ways along the branch, the tangent takes the one that points `toward` the given direction.
        """
        position = guess.copy()
        unfed = self._unfed(guess)
        for _ in range(_MOST_CORRECTIONS):
            residual, matrix, jacobian = self._local(position)
            try:
                step = np.linalg.solve(np.vstack([matrix, normal]), np.append(residual, normal @ (position - guess)))
                position -= step
                if np.abs(step).max() < 1e-10:
                    tangent = np.linalg.solve(np.vstack([matrix, toward]), np.eye(len(position))[-1])
                    # An empty species stays exactly empty, which keeps a boundary branch on its boundary.
                    for vector in (position, tangent):
                        vector[:-1][unfed] = 0.0
                        vector[:-1][(guess[:-1] == 0) & (np.abs(vector[:-1]) < _NOISE * np.abs(vector).max())] = 0.0
                    return Point(position, tangent / np.linalg.norm(tangent), np.linalg.eigvals(jacobian))
            except np.linalg.LinAlgError:
                break
        return None

    def start(self, state: Floats, fraction: float) -> Point | None:
        """Return the point at a known equilibrium, a `fraction` of the way through the range, heading upward."""
        upward = np.eye(len(state) + 1)[-1]
        return self.correct(np.append(state / self.scales, fraction), upward, upward)

    def step(self, point: Point, length: float) -> Point | None:
        """Take one step along the branch. Return None if it fails or turns too sharply, as onto another branch."""
        found = self.correct(point.position + length * point.tangent, point.tangent, point.tangent)
        return found if found is not None and found.tangent @ point.tangent > _TURN else None

    def follow(self, first: Point) -> tuple[list[Point], str]:
        """The points after this one, and why they end: "range", "boundary", "infinity", "loop" or "lost"."""
        points = [first]
        length = LONGEST / 4
        counted = np.append(self.network.counted, False)
        for _ in range(_MOST_STEPS):
            last = points[-1]
            found = self.step(last, length)
            if found is None or found.position[counted].min(initial=0.0) < -_NOISE:
                length /= 2
                if length < _SHORTEST:
                    running_out = (last.position < 1e-4) & (last.tangent < -1e-6) & counted
                    return points[1:], "boundary" if running_out.any() else "lost"
                continue
            if not 0 <= found.position[-1] <= 1:
                edge = self._at_end_of_range(last, found)
                if edge is not None:
                    points.append(edge)
                return points[1:], "range"
            points.append(found)
            size = np.abs(found.position).max()
            if size > ESCAPE:
                return points[1:], "infinity"
            is_back = np.linalg.norm(found.position - first.position) < length and found.tangent @ first.tangent > 0.9
            if is_back and len(points) > 8:  # the first few points are near the start only because they just left it
                return [*points[1:], first], "loop"
            length = min(1.6 * length, LONGEST * max(size, 1.0))
        return points[1:], "lost"

    def _at_end_of_range(self, inside: Point, outside: Point) -> Point | None:
        """Return the point between these two at which the range ends, unless the first is already there."""
        step = outside.position - inside.position
        share = (np.clip(outside.position[-1], 0, 1) - inside.position[-1]) / step[-1]
        if not share > 1e-9:
            return None
        along_parameter = np.eye(len(step))[-1]
        return self.correct(inside.position + share * step, along_parameter, inside.tangent)

    def locate(self, before: Point, after: Point) -> tuple[str, Point] | None:
        """Find the fold, Hopf point or crossing of branches between two neighbouring points, if there is one."""
        turns_back = before.tangent[-1] * after.tangent[-1] < 0
        changes_stability = before.unstable != after.unstable
        if turns_back:
            _, _, best = self._bisect(before, after, lambda point: point.tangent[-1] * before.tangent[-1] > 0)
            return "fold" if changes_stability else "branch point", best
        if not changes_stability:
            return None
        first, last, best = self._bisect(before, after, lambda point: point.unstable == before.unstable)
        early, late = first.critical.real, last.critical.real
        if early * late < 0:  # interpolate the last of the way, where the bisection may have had to stop
            position = first.position + early / (early - late) * (last.position - first.position)
            best = Point(position, best.tangent, best.eigenvalues)
        oscillates = abs(best.critical.imag) > 1e3 * abs(best.critical.real)
        return "hopf" if oscillates else "branch point", best

    def _bisect(self, before: Point, after: Point, is_before: Callable[[Point], bool]) -> tuple[Point, Point, Point]:
        """Close in on where `is_before` turns false. Return the nearest point on each side, and the latest found."""
        low, high = 0.0, float(before.tangent @ (after.position - before.position))
        first, last, latest = before, after, after
        for _ in range(_BISECTIONS):
            middle = self.step(before, (low + high) / 2)
            if middle is None:  # right on a crossing, the equations are singular
                middle = self.step(before, 0.49 * low + 0.51 * high)
            if middle is None:
                break
            latest = middle
            reached = float(before.tangent @ (middle.position - before.position))
            if is_before(middle):
                low, first = reached, middle
            else:
                high, last = reached, middle
        return first, last, latest
