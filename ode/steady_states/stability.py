"""The eigenvalues of an equilibrium, and whether it is stable.

A small disturbance d follows dd/dt = J d, where J is the Jacobian of the drift. It dies away if every eigenvalue of J
has a negative real part. The Jacobian is taken within the conservation laws, which would otherwise each add an
eigenvalue of zero. Its derivatives are one-sided, into positive counts (see `one_sided.py`).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.thresholds import has_switches
from opioidsim.core.typing import Floats
from opioidsim.ode.solver.regime import Regime

from .averaged_rates import averaged
from .empty_compartments import growth_rate
from .groups import without_empty_groups
from .one_sided import STEEP, finite, slopes_along

_NEUTRAL = 1e-10  # an eigenvalue this small, next to the largest, is lost in the rounding of ordinary floats
_MOST_PRECISE = 12  # the largest matrix whose eigenvalues are then worked out with more digits


class Stability(NamedTuple):
    """An equilibrium is `isolated` if no eigenvalue is zero, and `growing` if one has a positive real part."""

    eigenvalues: np.ndarray
    stable: bool
    isolated: bool
    growing: bool


def stability(network: ReactionNetwork, state: Floats) -> Stability:
    """Judge an equilibrium that no threshold holds in place."""
    network = without_empty_groups(network, state)
    free, directions = _free_directions(network, state)
    change = network.stoichiometry[free]
    found = _judge(change, finite(slopes_along(network, 0.0, state, directions)))
    if found.stable and has_switches(network):  # on a kink, the other side may differ
        signs = np.where(state[free] > 0, -1.0, 1.0)
        other = _judge(change, finite(slopes_along(network, 0.0, state, directions * signs)) * signs)
        return found if other.stable or not other.growing else other
    return found


def sliding_stability(regime: Regime, state: Floats, network: ReactionNetwork) -> Stability:
    """Judge an equilibrium that thresholds hold in place. They undo at once any disturbance across them.

    `network` may have more reactions than the regime, which only people in the empty compartments would set off.
    """
    change = regime.change
    basis = orth(regime.kicks(0.0, state), rcond=1e-10)
    eigenvalues = np.linalg.eigvals(basis.T @ change @ regime.flux_jacobian(0.0, state) @ basis)
    empty = state == 0
    empty[regime.pinned] = False
    network = without_empty_groups(network, state)
    invasion = growth_rate(averaged(network, state), 0.0, state, empty) if empty.any() else 0.0
    if invasion > 1.001 * eigenvalues.real.max(initial=0.0):  # the regime's slopes are not one-sided, and missed it
        eigenvalues = np.append(eigenvalues, invasion)
    return _verdict(eigenvalues, _NEUTRAL * np.abs(eigenvalues).max(initial=0.0))


def _free_directions(network: ReactionNetwork, state: Floats) -> tuple[list[int], Floats]:
    """Choose counts that fix all the others by the conservation laws, smallest first.

    Return them, and for each one the change of the whole state when it rises by 1. The empty counts are among them, so
    that each can be disturbed upwards only.
    """
    change = network.stoichiometry
    free: list[int] = []
    spanned = np.zeros((0, change.shape[1]))  # an orthonormal basis of their rows, by Gram-Schmidt
    for index in np.argsort(np.abs(state), kind="stable").tolist():
        new = change[index] - spanned.T @ (spanned @ change[index])
        if np.linalg.norm(new) > 1e-9 * np.linalg.norm(change[index]):
            free.append(index)
            spanned = np.vstack([spanned, new / np.linalg.norm(new)])
    if not free:
        return free, np.zeros((len(state), 0))
    return free, np.round(change @ np.linalg.pinv(change[free]), 12).astype(float)


def _judge(change: Floats, slopes: Floats) -> Stability:
    """Judge the Jacobian `change @ slopes`, with more digits if ordinary floats cannot tell an eigenvalue from zero."""
    jacobian = change @ slopes
    eigenvalues = np.linalg.eigvals(jacobian)
    zero = _NEUTRAL * np.abs(eigenvalues).max(initial=0.0)
    sizes = np.abs(slopes[slopes != 0])
    plainly_singular = not (jacobian.any(axis=0).all() and jacobian.any(axis=1).all())
    if (np.abs(eigenvalues) > zero).all() or plainly_singular or sizes.max() < 1e4 * sizes.min():
        return _verdict(eigenvalues, zero)
    if len(jacobian) > _MOST_PRECISE:
        return _verdict(eigenvalues, zero)
    # Rates of very different sizes. With more digits, only the rounding of the slopes is left in doubt.
    # Shaking them by about that much shows how far each eigenvalue can be trusted.
    eigenvalues = _precise_eigenvalues(change, slopes)
    shaken = _precise_eigenvalues(change, slopes * (1 + 1e-12 * np.random.default_rng(0).normal(size=slopes.shape)))
    doubt = np.abs(eigenvalues[:, None] - shaken).min(axis=1)
    return _verdict(eigenvalues, np.maximum(10 * doubt, 1e-40 * sizes.min()))


def _precise_eigenvalues(change: Floats, slopes: Floats) -> np.ndarray:
    """Work out the eigenvalues with 70 more digits than the slopes span."""
    import mpmath

    context = mpmath.mp.clone()
    context.dps = 70 + int(np.log10(np.abs(slopes).max()) - np.log10(np.abs(slopes[slopes != 0]).min()))
    jacobian = context.matrix(change.tolist()) * context.matrix(slopes.tolist())
    values = np.array([complex(value) for value in context.eig(jacobian)[0]])
    real = np.abs(values.imag) <= 1e-20 * np.abs(values)
    return values.real if real.all() else np.where(real, values.real, values)


def _verdict(eigenvalues: np.ndarray, zero: float | Floats) -> Stability:
    """Judge by the eigenvalues, taking any within `zero` as zero. One from an infinite slope is shown as infinite."""
    stable = (eigenvalues.real < -zero).all()
    growing = (eigenvalues.real > zero).any()
    isolated = (np.abs(eigenvalues) > zero).all()
    shown = np.where(np.abs(eigenvalues) > 1e-30 * STEEP, np.copysign(np.inf, eigenvalues.real), eigenvalues)
    return Stability(np.sort(shown), bool(stable), bool(isolated), bool(growing))
