"""Choose and list the states on which a master equation is solved.

The kept states are the whole counts within a *box*: a range for each compartment. Not every point of the box is a
state, since conservation laws tie the counts together. In a closed population with S + P + A + R = N, three counts are
*free*, and the fourth follows from them. So states are listed by their free counts alone.

The first box holds every state, if they are few. Otherwise it covers what the linear-noise approximation expects, and
`solve_on_growing_box` widens it wherever too much probability leaks out.
"""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import linprog

from opioidsim.core.errors import LimitError, OpioidsimError, SettingsError, shorten
from opioidsim.core.expressions.tree import ONE, Expr
from opioidsim.core.lowering.parts import require_parts, widest_first
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import possible_reactions
from opioidsim.core.typing import Floats
from opioidsim.ode.integrate import integrate
from opioidsim.ode.linear_noise import noise_along

MAX_STATES = 2_000_000
MAX_NUMBERS = 60_000_000  # states times compartments and transitions
MAX_SPECIES, MAX_REACTIONS = 200, 1_000  # past these, even choosing a box would take minutes
INSTEAD = 'Use method "ssa", or "splitting" for a rare event; or a smaller population'
_WHOLE_SPACE = 20_000  # so few states are not worth truncating
_DEVIATIONS = 6.0  # the first box reaches this many standard deviations from the mean
_MARGIN = 8.0  # and this many people further, since a small count has a longer tail than a normal one
_GROWTH, _LEAST_GROWTH = 0.25, 4  # a side that leaks is pushed out by this share of the width, or by so many people
_MOST_WIDENINGS = 12

T = TypeVar("T")
Limits = Mapping[str, int | tuple[int, int]] | None


@dataclasses.dataclass(frozen=True)
class Box:
    """A range of counts for each compartment i, from `sides[i, 0]` to `sides[i, 1]`.

    A side may be pushed out as far as the same entry of `outer`. `changes` is the stoichiometry of the reactions that
    can fire. The `free` compartments fix the others: a state is `start + slopes @ (the change in the free counts)`.
    """

    network: ReactionNetwork
    start: Floats
    changes: Floats
    sides: Floats
    outer: Floats
    free: list[int] = dataclasses.field(init=False)
    slopes: Floats = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # The narrowest compartments are tried first, which leaves the fewest combinations to list.
        free: list[int] = []
        if self.changes.size:
            for index in np.argsort(self.widths, kind="stable").tolist():
                if np.linalg.matrix_rank(self.changes.take([*free, index], axis=0)) > len(free):
                    free.append(index)
        slopes = (self.changes @ np.linalg.pinv(self.changes.take(free, axis=0))).round(10)
        vars(self).update(free=free, slopes=slopes)  # the dataclass is frozen

    @property
    def widths(self) -> Floats:
        """The number of counts in each compartment's range."""
        return self.sides[:, 1] - self.sides[:, 0] + 1

    @property
    def count(self) -> float:
        """An upper bound on the number of states, found without listing them."""
        count = math.prod(self.widths[self.free].tolist())
        if not self.free:
            return count
        # A compartment that loses whatever the free ones gain shares a total with them. The ways of dealing out the
        # spare people of that total are then a binomial coefficient.
        for index in np.flatnonzero((self.slopes == -1).all(axis=1)).tolist():
            spare = (self.start - self.sides[:, 0])[[index, *self.free]].sum()
            count = min(count, math.prod((spare + k) / k for k in range(1, len(self.free) + 1)))
        return count

    def describe(self) -> str:
        """Give the first few ranges in words, as in "P from 0 to 60, A from 0 to 40"."""
        names = self.network.species
        ranges = [f"{names[i]} from {self.sides[i, 0]:,.0f} to {self.sides[i, 1]:,.0f}" for i in sorted(self.free)]
        if len(ranges) > 6:
            ranges[6:] = ["..."]
        return ", ".join(ranges)

    def widened(self, errors: Floats, acceptable: float) -> "Box | None":
        """Push out each side that causes more than its share of the acceptable error, or return None if none helps."""
        movable = (self.sides != self.outer) & (errors > 0)
        if errors[movable].sum() <= acceptable:
            return None
        outwards = np.ceil(np.maximum(_GROWTH * self.widths, _LEAST_GROWTH))[:, None] * [-1, 1]
        sides = np.where(movable & (errors > acceptable / movable.sum()), self.sides + outwards, self.sides)
        return dataclasses.replace(self, sides=np.clip(sides, self.outer[:, :1], self.outer[:, 1:]))

    def states(self) -> Floats:
        """List the states, as compartments by states. Too many are refused before any is listed."""
        most = min(MAX_STATES, MAX_NUMBERS // sum(self.network.stoichiometry.shape))
        if not self.count <= most:
            count = f"{self.count:,.0f}" if self.count < 1e15 else f"{min(self.count, 1e308):.1e}"
            raise LimitError(
                f"The master equation needs {count} states ({self.describe()}), past the limit of {most:,}. "
                f"{INSTEAD}; or tighter limits (--limit)."
            )
        states = self.start[:, None].copy()
        for k in range(len(self.free)):
            states = self._vary_free_count(states, k)
        # A slope may be a fraction, as when two of one kind make one of another. Only whole changes are states.
        whole = np.rint(states - self.start[:, None]) + self.start[:, None]
        return whole[:, (np.abs(whole - states) < 1e-3).all(axis=0)]

    def _vary_free_count(self, states: Floats, k: int) -> Floats:
        """Replace each state by one for every value of the k-th free count that can still end within the box."""
        # What the free counts after this one can add to each compartment, at the least and at the most.
        later = (self.sides - self.start[:, None])[self.free[k + 1 :]] * self.slopes[:, k + 1 :, None]
        low = self.sides[:, :1] - later.max(axis=2).sum(axis=1)[:, None]
        high = self.sides[:, 1:] - later.min(axis=2).sum(axis=1)[:, None]
        # Each compartment that this count changes allows a range of changes, and all of those ranges must hold.
        slope = self.slopes[:, k : k + 1]
        affected = slope[:, 0] != 0
        to_low = (low - states)[affected] / slope[affected]
        to_high = (high - states)[affected] / slope[affected]
        first = np.ceil(np.minimum(to_low, to_high).max(axis=0) - 1e-6)
        last = np.floor(np.maximum(to_low, to_high).min(axis=0) + 1e-6)
        lengths = np.maximum(last - first + 1, 0).astype(np.int64)
        # This joins the runs first, first + 1, ..., last of all the states, without a loop.
        changes = np.arange(lengths.sum()) + np.repeat(first - np.cumsum(lengths) + lengths, lengths)
        return np.repeat(states, lengths, axis=1) + slope * changes


def solve_on_growing_box(solve: Callable[[Box], tuple[T, Floats, float]], box: Box) -> T:
    """Widen the box until the error is small enough, or the work runs out.

    `solve` returns an answer, the error that each side of the box causes, and the total error that is acceptable.
    """
    answer, errors, acceptable = solve(box)
    with contextlib.suppress(LimitError):  # the last answer still stands, since it states its error
        for _ in range(_MOST_WIDENINGS):
            wider = box.widened(errors, acceptable)
            if wider is None:
                break
            box = wider
            answer, errors, acceptable = solve(box)
    return answer


def check_size(network: ReactionNetwork) -> None:
    """Refuse at once a model that is far too large for its states to be listed."""
    species, reactions = len(network.species), len(network.reactions)
    if species > MAX_SPECIES or reactions > MAX_REACTIONS:
        raise LimitError(
            f"{network.source}: has {species:,} compartments and {reactions:,} transitions, counting each group, and "
            f'the master equation takes at most {MAX_SPECIES} and {MAX_REACTIONS:,}. Use method "ssa", or fewer groups.'
        )


def intervention_rates(network: ReactionNetwork) -> dict[str, Expr]:
    """Give a rate of 1 to each move that an intervention can make, so that `possible_reactions` sees it."""
    rates: dict[str, Expr] = {}
    for jump in network.jumps():
        amounts = jump.shares if len(jump.shares) else np.full(len(jump.reactions), np.rint(jump.count))
        rates |= {network.reactions[j].name: ONE for j in jump.reactions[amounts > 0]}
    return rates


def first_box(network: ReactionNetwork, start: Floats, horizon: float, watch: Sequence[int], limits: Limits) -> Box:
    """Choose the box to try first: every state if they are few, and otherwise those expected up to the horizon.

    The watched compartments always reach down to zero, and the user's `limits` stay as they are.
    """
    from_start = dataclasses.replace(network, initial=start)
    changes = network.stoichiometry[:, possible_reactions(from_start, rates=intervention_rates(network))]
    constant = ~changes.any(axis=1)
    outer = np.column_stack([np.where(constant, start, 0.0), _largest_counts(changes, start)])
    limited = _read_limits(network, start, watch, limits)
    for index, (low, high) in limited.items():
        outer[index] = max(low, outer[index, 0]), min(high, outer[index, 1])
    whole_space = Box(network, start, changes, outer, outer)
    if whole_space.count <= _WHOLE_SPACE:
        return whole_space

    sides = np.clip(_expected_ranges(from_start, horizon), outer[:, :1], outer[:, 1:])
    sides[list(watch), 0] = outer[list(watch), 0]
    sides[list(limited)] = outer[list(limited)]
    # The free counts already confine the others, so cutting those off as well would only add leaks.
    dependent = np.setdiff1d(np.arange(len(start)), Box(network, start, changes, sides, outer).free)
    dependent = dependent[np.isfinite(outer[dependent, 1])]
    sides[dependent] = outer[dependent]
    return Box(network, start, changes, sides, outer)


def _expected_ranges(network: ReactionNetwork, horizon: float) -> Floats:
    """Find the lowest and highest count of each compartment that the linear noise expects up to the horizon."""
    ranges = network.initial[:, None] + [-_MARGIN, _MARGIN]
    with contextlib.suppress(OpioidsimError, OverflowError, ValueError):  # a path that blows up says nothing
        steps = 64  # a rough path is enough, since the box is widened afterwards
        path = noise_along(network, np.linspace(0, horizon, steps + 1), steps, shifts=False)
        means = np.array([noise.mean for noise in path])
        sd = np.sqrt(np.abs([np.diag(noise.covariance) for noise in path]))
        ranges[:, 0] = np.fmin(ranges[:, 0], (means - _DEVIATIONS * sd).min(axis=0))
        ranges[:, 1] = np.fmax(ranges[:, 1], (means + _DEVIATIONS * sd).max(axis=0) + _MARGIN)
    if network.jumps(horizon):
        counts = _counts_around_interventions(network, horizon)
        reach = _DEVIATIONS * np.sqrt(np.ptp(counts, axis=1)) + _MARGIN  # a binomial varies less than a Poisson number
        ranges[:, 0] = np.fmin(ranges[:, 0], counts.min(axis=1) - reach)
        ranges[:, 1] = np.fmax(ranges[:, 1], counts.max(axis=1) + reach)
    return np.rint(ranges)


def _counts_around_interventions(network: ReactionNetwork, horizon: float) -> Floats:
    """Find the ODE's counts at the start, and just before and after each intervention, with a column for each."""
    times = np.array([jump.time for jump in network.jumps(horizon)])
    with contextlib.suppress(OpioidsimError):
        path = integrate(network, np.union1d(times * (1 - 1e-9), times), rtol=1e-6, check=False)
        return np.column_stack([network.initial, path.counts[:, 0]])
    return network.initial[:, None]


def _largest_counts(changes: Floats, start: Floats) -> Floats:
    """Find the largest count of each compartment that any firings could bring about, which may be infinite.

    This is a linear program: choose how often each reaction fires, so that no count ends below zero.
    """
    largest = start.copy()
    scale = max(np.abs(start).max(), 1.0)  # the solver's tolerances suit numbers near 1
    for index in np.flatnonzero(changes.any(axis=1)):
        best = linprog(-changes[index], A_ub=-changes, b_ub=np.abs(start) / scale)
        largest[index] = np.floor(start[index] - best.fun * scale * (1 + 1e-9) + 1e-6) if best.status == 0 else np.inf
    return largest


def _read_limits(
    network: ReactionNetwork, start: Floats, watch: Sequence[int], limits: Any
) -> dict[int, tuple[float, float]]:
    """Check the user's limits, and return the lowest and highest count by the index of the compartment."""
    if limits is not None and not isinstance(limits, Mapping):
        raise SettingsError(f'limits must be a mapping, as in {{"A": 50}}, not {shorten(limits)}.')
    ranges = {}
    given = limits or {}
    by_part = {
        part: given[key] for key in widest_first(given) for part in require_parts(key, network.species, "compartment")
    }
    for key, limit in by_part.items():
        index = network.species.index(key)
        ends: Any = tuple(limit) if isinstance(limit, tuple | list) else (0, limit)
        if len(ends) != 2 or not all(isinstance(end, numbers.Real) and end % 1 == 0 for end in ends):
            raise SettingsError(f"The limit of {key} must be a whole number, or a pair of them, not {shorten(limit)}.")
        if not ends[0] <= start[index] <= ends[1]:
            raise SettingsError(f"{key} starts at {start[index]:,.0f}, outside its limit of {limit}. Widen the limit.")
        if index in watch and ends[0] > 0:
            raise SettingsError(f"The limit of {key} must reach down to 0, since the question is when it gets there.")
        ranges[index] = float(ends[0]), float(ends[1])
    return ranges
