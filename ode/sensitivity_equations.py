"""The derivatives of an output by the inputs: by forward sensitivities, and by the adjoint.

Let dx/dt = f(x, p), with the Jacobian J = df/dx, and let the output be y = w . x(T). There are two ways to dy/dp:

    forward:  dS/dt = J S + df/dp,  from S(0) = dx(0)/dp.   Then dy/dp = w . S(T).
    adjoint:  dL/dt = -J^T L,       back from L(T) = w.     Then dy/dp = L(0) . dx(0)/dp + integral of L . df/dp.

The forward way gives every time at once, and has a column of S for each input. The adjoint gives one time, and has
one vector L however many inputs there are. They share the path and the model's slopes, and nothing else.

If an input moves a breakpoint, as `start` does in `t < start`, then S jumps there, by the difference of f across the
breakpoint times the speed at which it moves. At an intervention, S becomes M S + B, where M is the matrix of
`jump_slopes.py`, and B is what the inputs do to the number of people who are moved. L becomes M^T L.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import null_space, orth

from opioidsim.core.errors import LimitError, ModelError
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import Terms
from opioidsim.core.rates.structure import Formulas, separate
from opioidsim.core.rates.thresholds import soften_shared_drains
from opioidsim.core.rates.time_segments import make_schedule
from opioidsim.core.typing import Floats

from .accumulator import NUDGE, Accumulator, central_difference
from .derivatives import Slopes
from .empty_groups import defined_slopes
from .integrate import Piece, whole_path
from .jump_slopes import carrying_matrix, moved_with
from .solver.interventions import Intervened
from .solver.lsoda import LSODA_LOCK
from .solver.short_stretches import MANY_STRETCHES

_RTOL = 1e-9
_MOST_CALLS = 200_000  # of the right-hand side, for one piece of the path
_JUMPS = ("lt", "le", "gt", "ge", "eq", "ne", "floor")  # the operations that can make a rate jump


@dataclass(frozen=True)
class Directions:
    """What the inputs change: input k moves the values by `values[:, k]`, and the start by `initial[:, k]`."""

    values: Floats
    initial: Floats


def at_rest(
    network: ReactionNetwork, state: Floats, weights: Floats, directions: Directions, *, adjoint: bool
) -> Floats:
    """Return the derivative of `weights @ state` by each input, at an isolated equilibrium.

    There J dx/dp = -df/dp, within the conservation laws, which is one linear system.
    """
    slopes, change = Slopes(network), network.stoichiometry
    basis = orth(change) if change.any() else np.zeros((len(state), 0))
    laws = null_space(basis.T).T
    with np.errstate(all="ignore"):
        by_state = defined_slopes(network, slopes.by_state(0.0, state, slopes.row))
        system = np.vstack([basis.T @ change @ by_state, laws])
        pushes = -basis.T @ change @ slopes.by_value(0.0, state, slopes.row) @ directions.values
    right = np.vstack([pushes, laws @ directions.initial])
    return np.linalg.solve(system.T, weights) @ right if adjoint else weights @ np.linalg.solve(system, right)


@dataclass
class _Piece:
    """A part of the path with no breakpoint inside. `path` gives the counts and then the flows at any time in it.

    At its start, S is multiplied by `carry` if there are interventions, and then `jump` is added to it. `sizes` are the
    least that the counts and the running total are in it, against which errors are judged. No step is longer than
    `longest`.
    """

    start: float
    end: float
    longest: float
    path: Callable[[float], Floats]
    jump: Floats
    sizes: Floats
    carry: Floats | None = None

    def inside(self, time: float) -> float:
        """Keep a time just inside the piece, so that a rate which jumps at either end is read on the right side."""
        margin = min(1e-13 * self.end, (self.end - self.start) / 2)
        return min(max(time, self.start + margin), self.end - margin)


def _cuts(piece: Piece, species: int) -> list[float]:
    """Return a piece's ends, and the times at which a count has grown too much for a tolerance set by its old size."""
    cuts = [piece.edges[0]]
    sizes = np.abs(piece(cuts[0])[:species])
    for time in piece.edges[1:-1]:
        now = np.abs(piece(time)[:species])
        if ((now > 1e4 * sizes) & (sizes > 0)).any():
            cuts.append(time)
            sizes = now
    return [*cuts, piece.edges[-1]]


class Tangents:
    """The sensitivities along the path up to `until`.

    The state here is the counts and then one running total, of the flows and the model's outputs among the `terms`.
    The output is `weights @ state`.
    """

    def __init__(self, network: ReactionNetwork, terms: Terms, directions: Directions, until: float) -> None:
        self.network = network
        self.weights = np.append(terms.compartments, 1.0)
        self.directions = directions
        self.slopes = Slopes(soften_shared_drains(network))
        self._plain_effect = np.vstack([network.stoichiometry, terms.transitions])
        nudges = NUDGE * np.hstack([directions.values, -directions.values])
        self._nudged = dict(zip(self.slopes.keys, self.slopes.row[:, None] + nudges, strict=True))
        tallies = [network.tallies[k] for k in np.flatnonzero(terms.outputs)]
        self.total = Accumulator(network, terms.transitions, tallies, self._nudged, directions.values.shape[1])
        self.first = np.vstack([directions.initial, np.zeros(directions.initial.shape[1])])  # S at t = 0
        self.scale = np.min(network.initial, where=network.initial > 0, initial=1e-4 * network.population)

        formulas = separate(tuple(reaction.rate for reaction in network.reactions))
        breakpoints = make_schedule(formulas, network.values, until).breakpoints
        shifts = dict(zip(breakpoints, self._shifts(formulas, breakpoints, until), strict=True))
        self.pieces: list[_Piece] = []
        before = None
        for solved in whole_path(network, until, _RTOL / 100):
            self._refuse_thresholds(before, solved)
            intervened = solved.leg.intervened
            for piece in self._cut_up(solved):
                for made in intervened:
                    self._intervene(piece, made)
                intervened = ()
                speeds = shifts.pop(piece.start, None)
                if speeds is not None and speeds.any():
                    piece.jump += self._jump(self.pieces[-1], piece, speeds)
                if piece.end > piece.start or piece.carry is not None:
                    self.pieces.append(piece)
            before = solved
        has_tables = any(coefficient.values("rows") for coefficient in formulas.coefficients)
        self._many_pieces = (has_tables or bool(network.interventions)) and len(self.pieces) > MANY_STRETCHES

    def _effect(self, time: float) -> Floats:
        """Return the change in the state when each reaction fires."""
        if not self.total.has_outputs:
            return self._plain_effect
        return np.vstack([self.network.stoichiometry, self.total.weights(time)[1]])

    def _intervene(self, piece: _Piece, made: Intervened) -> None:
        """Add one more intervention to what happens at the start of a piece."""
        effect, reactions = self._effect(piece.start), made.jump.reactions
        carry = carrying_matrix(made, effect)
        moved_slopes = central_difference(moved_with(made, self.network, self._nudged, 2 * self.first.shape[1]))
        piece.carry = carry if piece.carry is None else carry @ piece.carry
        piece.jump = carry @ piece.jump + effect[:, reactions] @ moved_slopes
        piece.jump[-1] += (made.shares * made.present) @ self.total.weight_slopes(piece.start)[1][reactions]

    def _cut_up(self, solved: Piece) -> Iterator[_Piece]:
        """Cut a piece of the solver's path into parts, in each of which one set of tolerances will do."""
        size = len(self.network.species)

        def observed(time: float) -> Floats:
            unknowns = solved(time)
            return np.append(unknowns[:size], self.total.size(time, unknowns))

        for start, end in itertools.pairwise(_cuts(solved, size)):
            ends = np.abs([observed(start), observed(end)])
            least = np.where(ends.any(axis=0), np.min(ends, axis=0, where=ends > 0, initial=np.inf), self.scale)
            sizes = np.maximum(least, np.append(solved.leg.floors[:size], 0))
            yield _Piece(start, end, solved.leg.longest, solved, np.zeros_like(self.first), sizes)

    def _jump(self, before: _Piece, piece: _Piece, shifts: Floats) -> Floats:
        """Return the jump of S at the breakpoint between two pieces, which the inputs move at the speeds `shifts`."""

        def gap_at(state: Floats) -> Floats:
            return self._drift(before, piece.start, state) - self._drift(piece, piece.start, state)

        gap, rounding = gap_at(piece.path(piece.start)), 1e-10 * piece.sizes
        if piece.carry is not None:
            # The breakpoint may move to either side of the intervention. If that matters, there is no derivative.
            if_earlier = piece.carry @ gap_at(before.path(piece.start))
            if (np.abs(if_earlier - gap) > 1e-7 * np.abs(gap) + rounding).any():
                return np.where(shifts != 0, np.nan, np.zeros_like(piece.jump))
        return np.where((np.abs(gap) > rounding)[:, None], np.outer(gap, shifts), 0.0)

    def _shifts(self, formulas: Formulas, breakpoints: Floats, until: float) -> Floats:
        """Return how fast each input moves each breakpoint, or NaN where a nudge makes a breakpoint come or go."""

        def breakpoints_at(row: Floats) -> Floats:
            return make_schedule(formulas, dict(zip(self.slopes.keys, row, strict=True)), until).breakpoints

        shifts = np.zeros((len(breakpoints), self.first.shape[1]))
        timed: set[str] = set()  # the values that some condition on time reads
        for expr in (*formulas.coefficients, *formulas.forcings):
            for node in expr.walk():
                if node.op in _JUMPS and "time" in node.leaves:
                    timed.update(node.values("name"))
        rows = [k for k, key in enumerate(self.slopes.keys) if key in timed]
        for k in np.flatnonzero(self.directions.values[rows].any(axis=0)):
            up = breakpoints_at(self.slopes.row + NUDGE * self.directions.values[:, k])
            down = breakpoints_at(self.slopes.row - NUDGE * self.directions.values[:, k])
            shifts[:, k] = (up - down) / (2 * NUDGE) if len(up) == len(down) == len(breakpoints) else np.nan
        return shifts

    def _refuse_thresholds(self, before: Piece | None, piece: Piece) -> None:
        """Refuse a path on which a rate jumps with the state, since these equations leave that jump out."""
        regime = piece.leg.regime
        jumps = regime.sliding
        if not jumps and before is not None:
            with np.errstate(all="ignore"):
                jumps = piece.jumps_from(before)
        if jumps:
            raise ModelError(
                f"{self.network.source}: the rate jumps when the path crosses a threshold, "
                f"{regime.switching.describe(jumps[0])}, which elasticities cannot follow. Smooth the jump, or use "
                "sobol or prcc."
            )

    def _state(self, state: Floats) -> Floats:
        """Return the counts alone, with no negative number of people."""
        counts = state[: len(self.network.species)]
        return np.where(self.network.counted & self.network.people, np.maximum(counts, 0.0), counts)

    def _drift(self, piece: _Piece, time: float, state: Floats) -> Floats:
        """Return the part of the drift that comes from the fluxes, which is all of it that can jump."""
        with np.errstate(all="ignore"):
            return self._effect(time) @ self.slopes.flux(piece.inside(time), self._state(state), self.slopes.row)

    def _local(self, piece: _Piece, time: float) -> tuple[Floats, Floats]:
        """Return the drift's derivatives by the counts, J, and by each input, df/dp."""
        at = piece.inside(time), self._state(piece.path(time)), self.slopes.row
        effect, flux_by_state = self._effect(time), self.slopes.by_state(*at)
        if self.network.strata > 1:
            flux_by_state = defined_slopes(self.network, flux_by_state)
        by_state, by_input = effect @ flux_by_state, effect @ self.slopes.by_value(*at) @ self.directions.values
        if self.total.has_outputs:
            per_time_slopes, per_event_slopes = self.total.weight_slopes(time)
            by_state[-1] += self.total.weights(time)[0]
            by_input[-1] += at[1] @ per_time_slopes + self.slopes.flux(*at) @ per_event_slopes
        return by_state, by_input

    def _solve(
        self,
        piece: _Piece,
        slope: Callable[..., Floats],
        span: tuple[float, float],
        start: Floats,
        **more: Any,
    ) -> Floats:
        """Solve dy/dt = slope(piece, t, y) over a span within one piece, in either direction, and return the last y."""
        length = abs(span[1] - span[0])
        if not length:
            return start
        method = "LSODA" if length > 1e-11 * piece.end else "RK23"  # too short a span for LSODA
        if self._many_pieces and length * self._fastest_rate(piece) < 0.3:  # see `solver/short_stretches.py`
            method, more = "RK45", {"atol": more["atol"], "first_step": length}
        options = {"rtol": _RTOL, "max_step": piece.longest, **more}
        calls = itertools.count()

        def counted_slope(elapsed: float, y: Floats) -> Floats:
            # An error must not be raised through LSODA. With no slope left, it soon reaches the end.
            return slope(piece, span[0] + elapsed, y) if next(calls) < _MOST_CALLS else np.zeros_like(y)

        with LSODA_LOCK, np.errstate(all="ignore"):
            solved = solve_ivp(
                counted_slope,
                (0.0, span[1] - span[0]),  # a clock that starts at zero can resolve a kink right at the start
                start,
                method,
                **options,
            )
        if next(calls) > _MOST_CALLS:
            raise LimitError(
                f"{self.network.source}: the sensitivities change too fast to follow between t = {min(span):g} and "
                f"{max(span):g}. Use an earlier time, or use sobol or prcc."
            )
        if not solved.success or not np.isfinite(solved.y[:, -1]).all():
            raise ModelError(
                f"{self.network.source}: the sensitivities blow up near t = {span[0] + solved.t[-1]:g}. "
                "Use an earlier time."
            )
        return solved.y[:, -1]

    def _fastest_rate(self, piece: _Piece) -> float:
        """Return the highest rate at which a count responds to a change in itself, in the middle of a piece."""
        with np.errstate(all="ignore"):
            return float(np.abs(np.diag(self._local(piece, (piece.start + piece.end) / 2)[0])).max())

    def _spans(self, times: Floats) -> Iterator[tuple[_Piece, float, float]]:
        """Yield the pieces, cut at the output times."""
        for piece in self.pieces:
            inside = times[(times > piece.start) & (times < piece.end)]
            for start, end in itertools.pairwise([piece.start, *inside, piece.end]):
                yield piece, start, end

    def _undefined(self, times: Floats, found: Floats) -> Floats:
        """Put NaN for an input from the time at which it makes a breakpoint come or go."""
        for piece in self.pieces:
            undefined = np.isnan(piece.jump).any(axis=0)
            if undefined.any():
                found[np.ix_(times > piece.start if piece.carry is None else times >= piece.start, undefined)] = np.nan
        return found

    def forward(self, times: Floats) -> Floats:
        """Return the output's derivatives by time and input, from the forward equations."""
        size = len(self.weights)

        def slope(piece: _Piece, time: float, flat: Floats) -> Floats:
            by_state, by_input = self._local(piece, time)
            return (flat.reshape(-1, size)[:, :-1] @ by_state.T + by_input.T).ravel()

        tangents = self.first.T  # a row for each input, so that the flattened system has a banded Jacobian
        found = np.tile(self.weights @ self.first, (len(times), 1))
        for piece, start, end in self._spans(times):
            if start == piece.start and piece.carry is not None:
                tangents = tangents @ piece.carry.T + np.nan_to_num(piece.jump.T)
                found[times == start] = tangents @ self.weights  # an output shows the state after an intervention
            elif start == piece.start:
                tangents = tangents + np.nan_to_num(piece.jump.T)
            atol = np.tile(_RTOL * piece.sizes / 100, len(tangents))
            flat = self._solve(piece, slope, (start, end), tangents.ravel(), atol=atol, lband=size - 1, uband=size - 1)
            tangents = flat.reshape(-1, size)
            found[times == end] = tangents @ self.weights
        return self._undefined(times, found)

    def _earliest(self, piece: _Piece, time: float) -> float:
        """Return how far back in a piece the adjoint goes, which is to its start unless a group is empty there.

        The first few people in a group decide its shares, so L grows as the logarithm of the time since it was empty.
        The last moment of that adds nothing to the result, and is left out.
        """
        strata = self.network.strata
        if strata == 1 or self._state(piece.path(piece.start)).reshape(-1, strata).any(axis=0).all():
            return piece.start
        return piece.start + 1e-8 * (min(piece.end, time) - piece.start)

    def adjoint(self, time: float, value: float) -> Floats:
        """Return the output's derivative by each input at one time, at which its value is `value`, from the adjoint."""
        # The unknowns are L and then the integral for each input, which is divided by `scale` to be of like size.
        size = len(self.weights)
        relative = max(abs(value) / self.scale, 1e-250) if value else 1.0
        atol = _RTOL * np.repeat([1e-4 * min(relative, 1.0), 1e-2 * relative], [size, self.first.shape[1]])

        def slope(piece: _Piece, t: float, unknowns: Floats) -> Floats:
            by_state, by_input = self._local(piece, t)
            return -np.concatenate([unknowns[:size] @ by_state, [0.0], unknowns[:size] @ by_input / self.scale])

        unknowns = np.concatenate([self.weights, np.zeros(self.first.shape[1])])
        for piece in reversed(self.pieces):
            if piece.start < time or (piece.start == time and piece.carry is not None):
                span = (min(piece.end, time), self._earliest(piece, time))
                unknowns = self._solve(piece, slope, span, unknowns, atol=atol)
                unknowns[size:] += unknowns[:size] @ np.nan_to_num(piece.jump) / self.scale
                if piece.carry is not None:
                    unknowns[:size] = unknowns[:size] @ piece.carry
        found = unknowns[size:] * self.scale + unknowns[:size] @ self.first
        return self._undefined(np.array([time]), found[None])[0]
