"""The backward equation of the branching process, which `branching.py` explains, and two ways to solve it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.shares import with_shares
from opioidsim.core.typing import Floats
from opioidsim.ode.integrate import integrate
from opioidsim.ode.steady_states.disease_free import slopes_per_case
from opioidsim.ode.steady_states.one_sided import has_corners
from opioidsim.ode.vector_field import Field

_NEWTON_STEPS = 200
_BACKGROUND_POINTS = 1_001
_STIFF_EVENTS = 30  # with more expected events than this in one interval, an explicit solver would be slow


def _is_smooth(network: ReactionNetwork) -> bool:
    """Whether no rate has a corner. A share of a group has none, since `branching` refuses a group that is empty."""
    rates = with_shares(reaction.rate for reaction in network.reactions)
    reactions = (
        dataclasses.replace(reaction, rate=rate) for reaction, rate in zip(network.reactions, rates, strict=True)
    )
    return not has_corners(dataclasses.replace(network, reactions=tuple(reactions)))


class Lineages:
    """The rates and offspring of one case of each type, and the backward equation that they give.

    One case can set off two kinds of reaction by itself. `keeps` marks, by type and reaction, those that add cases and
    use none up, so that the case is among its own offspring. `uses_up` marks those that take just that one case.
    Reaction j adds `numbers[j, m]` cases of the type `children[j, m]`, for each m.
    """

    def __init__(self, network: ReactionNetwork, watch: tuple[int, ...], until: float) -> None:
        self.network = network
        self.field = Field(network, until)
        self.watch = list(watch)
        self.smooth = _is_smooth(network)
        changes = network.stoichiometry[self.watch]
        gains, used = np.maximum(changes, 0.0), np.maximum(-changes, 0.0)
        self.keeps = np.broadcast_to(gains.any(axis=0) & ~used.any(axis=0), changes.shape)
        self.uses_up = (used == 1) & (used.sum(axis=0) == 1)
        most_types = np.count_nonzero(gains, axis=0).max(initial=0)
        self.children = np.argsort(-gains.T, axis=1)[:, :most_types]
        self.numbers = np.take_along_axis(gains.T, self.children, axis=1)

    def rates(self, segment: int, time: float, background: Floats) -> Floats:
        """Find r_ij, by type and reaction: the rate at which one case sets each reaction off."""
        if self.smooth:  # the ordinary derivatives then equal the one-sided ones, and are much faster
            with np.errstate(all="ignore"):
                slopes = self.field.flux_jacobian(segment, time, background)[:, self.watch]
        else:
            # A rate may jump at the edge of a time segment, so it is read just inside.
            start, end = self.field.kinetics.schedule.edges[segment : segment + 2]
            inside = float(np.clip(time, start + 1e-9 * (end - start), end - 1e-9 * (end - start)))
            slopes = slopes_per_case(self.network, self.watch, background, inside)
        return np.maximum(slopes.T, 0.0) * (self.keeps | self.uses_up)

    def drift(self, rates: Floats, ended: Floats) -> Floats:
        """Evaluate the right-hand side of the backward equation. The last axis of `ended` holds the q_i."""
        added_ended = np.prod(ended[..., self.children] ** self.numbers, axis=-1)
        keeping, using_up = rates * self.keeps, rates * self.uses_up
        return ended * ((added_ended - 1) @ keeping.T - using_up.sum(axis=1)) + added_ended @ using_up.T

    def jacobian(self, rates: Floats, ended: Floats) -> Floats:
        """Differentiate `drift` with respect to each q_k."""
        by_child = ended[self.children]
        slopes = np.zeros(rates.T.shape)  # of the probability that all whom a reaction adds have ended, by each q_k
        for m, one_child in enumerate(np.eye(self.children.shape[1])):
            others_ended = np.prod(by_child ** np.maximum(self.numbers - one_child, 0), axis=1)
            slopes[np.arange(len(slopes)), self.children[:, m]] = self.numbers[:, m] * others_ended
        keeping, using_up = rates * self.keeps, rates * self.uses_up
        through_parent = keeping @ np.prod(by_child**self.numbers, axis=1) - rates.sum(axis=1)
        return (ended[:, None] * keeping + using_up) @ slopes + np.diag(through_parent)

    def ever_ended(self, rates: Floats) -> Floats:
        """Find the least root of `drift`. It is convex, so Newton's method climbs from zero to that root."""
        ended = np.zeros(len(rates))
        for _ in range(_NEWTON_STEPS):
            step = np.linalg.lstsq(-self.jacobian(rates, ended), self.drift(rates, ended), rcond=None)[0]
            ended = np.clip(ended + step, 0.0, 1.0)
            if np.abs(step).max() < 1e-15:
                break
        return np.where(ended > 1 - 1e-7, 1.0, ended)  # a double root at 1 is found to only half the digits

    def ended_by(self, times: Floats) -> Floats:
        """Solve for q_i(0), by horizon and type, with each of `times` as the horizon T."""
        schedule = self.field.kinetics.schedule
        # The background changes fastest at first, so that is where its points are densest.
        knots = schedule.edges[-1] * np.linspace(0, 1, _BACKGROUND_POINTS) ** 2
        knots = np.unique(np.concatenate([knots, schedule.edges]))
        with np.errstate(all="ignore"):
            background = PchipInterpolator(knots, integrate(self.network, knots, rtol=1e-8).counts[:, 0].T)
        # One backward sweep serves every horizon: each joins it, with q = 0, when the sweep gets there.
        ended = np.zeros((len(times), len(self.watch)))
        stops = np.unique(np.concatenate([times, schedule.edges[schedule.edges < times[-1]]]))
        for k in reversed(range(1, len(stops))):
            joined_sweep = times >= stops[k]
            ended[joined_sweep] = self._step_back(ended[joined_sweep], stops[k - 1], stops[k], background)
        return ended

    def _step_back(self, ended: Floats, start: float, end: float, background: Callable[[float], Floats]) -> Floats:
        """Take the probabilities from time `end` back to `start`, within one time segment."""
        segment, types = self.field.kinetics.schedule.segment(start), len(self.watch)

        def derivative(time: float, flat: Floats) -> Floats:
            return -self.drift(self.rates(segment, time, background(time)), flat.reshape(-1, types)).ravel()

        options: dict[str, Any] = {"first_step": end - start}
        if self.rates(segment, start, background(start)).sum(axis=1).max() * (end - start) > _STIFF_EVENTS:
            options = {"method": "LSODA", "lband": types - 1, "uband": types - 1}  # horizons do not interact
        solved = solve_ivp(derivative, (end, start), ended.ravel(), rtol=1e-7, atol=1e-11, **options)
        return np.clip(solved.y[:, -1], 0.0, 1.0).reshape(-1, types)
