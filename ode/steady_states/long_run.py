"""The equilibrium that the path from a model's start reaches.

A model may have several stable equilibria, and one that is unstable may still be reached, if nobody ever enters the
compartment that would upset it. So the path is followed, however slow it is, until it is close to a root that
holds it.
"""

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np

from opioidsim.core.errors import ModelError, OpioidsimError, warn
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import without_idle_reactions
from opioidsim.core.typing import Floats
from opioidsim.ode.integrate import integrate
from opioidsim.ode.solver.lsoda import Solver, solving
from opioidsim.ode.solver.regime import Regime

from .held import check_size
from .lost_contacts import lost_contacts
from .newton import Balance, SlidingBalance, roots
from .stability import Stability, sliding_stability, stability

_FOR_EVER = 1e30  # in units of the model's horizon
_UNBOUNDED = 1e25  # times its first size: a system that has grown so far is taken to grow for ever
_MOST_STEPS = 60_000
_STEPS_BETWEEN_CHECKS = 300  # before the horizon, a path is checked no more often than this
_NEAR_STABLE, _NEAR_NEUTRAL = 1e-3, 1e-9  # how close each count must be to a root of either kind


@dataclass(frozen=True, eq=False)
class Rest:
    """The state at which a path came to rest, and the `regime` that holds there.

    `network` has only the reactions that can fire from the start, and `stability` is judged within that network.
    """

    network: ReactionNetwork
    state: Floats
    stability: Stability
    regime: Regime

    @property
    def thresholds(self) -> tuple[str, ...]:
        """The conditions that hold the state in place."""
        return tuple(map(self.regime.switching.describe, self.regime.sliding))


def follow_to_rest(
    network: ReactionNetwork, horizon: float, most_steps: int = _MOST_STEPS
) -> tuple[Rest | None, list[Floats]]:
    """Follow a network with held rates until it comes to rest.

    Return the rest, or None if there is none within `most_steps`, and some states along the way. The path is checked
    each time that its clock has doubled, by running Newton's method from where it is.
    """
    check_size(network)
    active = without_idle_reactions(dataclasses.replace(network, tallies=()))
    visited = [network.initial]
    with solving(), contextlib.suppress(OpioidsimError):  # a path that blows up comes to no rest
        solver = Solver(active, _FOR_EVER * horizon, 1e-8, horizon=horizon)
        balance = Balance(solver.field)
        next_check, last_checked = 0.0, 0  # a time, and a number of steps
        for taken, step in enumerate(solver.steps()):
            if taken > most_steps:
                return None, visited
            if step.end < next_check or (step.end < horizon and taken < last_checked + _STEPS_BETWEEN_CHECKS):
                continue
            next_check, last_checked = 2 * step.end, taken
            visited.append(solver.counts(step.after))
            earlier_size, size = (np.abs(state).sum() for state in visited[-2:])
            if size > _UNBOUNDED * balance.size:
                return None, visited
            if size > 1.01 * earlier_size:  # it is still growing
                continue
            rest = _rest_near(balance, step.leg.regime, visited[-1], final=False)
            if rest is not None:
                return rest, visited
        return _rest_near(balance, solver.regime, solver.counts(solver.y), final=True), visited
    return None, visited


def _rest_near(balance: Balance, regime: Regime, state: Floats, *, final: bool) -> Rest | None:
    """The root that is sure to hold a path from this state. The `final` state may be a root of any kind."""
    balance = SlidingBalance(regime) if regime.sliding else balance
    found = roots(balance, state[:, None], nearby=True)
    if not found.size or not balance.slow_flows_cancel(found[:, 0]):
        return None
    root, network = found[:, 0], balance.network
    drift = network.stoichiometry @ regime.flux(0.0, state)
    # A count on its way to zero never gets close in relative terms, so it is enough that it is minute and falling.
    fading = (root == 0) & (np.abs(state) < 1e-12 * balance.size) & (drift <= 0)
    gap = np.max(np.abs(state - root) / np.abs(root), where=~fading & (state != root), initial=0.0)
    if gap > _NEAR_STABLE:
        return None
    if regime.levels.size and (regime.margins(np.zeros(1), np.where(fading, state, root)[:, None]) < 0).any():
        return None  # the root lies beyond a switch
    found_stability = sliding_stability(regime, root, network) if regime.sliding else stability(network, root)
    if found_stability.stable or (gap < _NEAR_NEUTRAL and not found_stability.growing) or final:
        return Rest(network, root, found_stability, regime)
    return None


def stable_rest(model: AbstractModel, network: ReactionNetwork, otherwise: str) -> Rest:
    """The stable equilibrium that the start reaches, or an error that ends with the advice `otherwise`.

    `network` has the model's rates as they are held from its horizon on. Up to there, the path follows them in time,
    and meets any interventions. If a group that others have contacts with drains away, a warning or the error says so.
    """
    if network.events:
        raise ModelError(f"{model.source}: has events, so its rates alone do not fix an equilibrium. {otherwise}")
    network.check_start()
    varying = model.network(network.population)
    if varying.varies_with_time or varying.interventions:
        network = dataclasses.replace(network, initial=integrate(varying, np.array([model.until])).counts[:, 0, 0])
    rest, visited = follow_to_rest(network, model.until)
    drained = lost_contacts(model, network, visited[-1] if rest is None else rest.state)
    if rest is None or not rest.stability.stable:
        cause = "its path does not come to rest" if rest is None else "its path ends where a push would not die away"
        advice = f"{drained} {otherwise}".strip()
        raise ModelError(f"{model.source}: reaches no stable equilibrium from its start: {cause}. {advice}")
    if drained:
        warn(drained)
    return rest
