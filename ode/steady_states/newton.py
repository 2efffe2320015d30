"""Newton's method for equilibria, from many starts at once.

The equations are F(x) = 0, where F stacks the drift on the conservation laws L:

    stoichiometry @ flux(x) = 0,    L @ (x - start) = 0.

Each law makes one equation of the drift redundant, so there are more equations than unknowns. A step therefore uses
the pseudo-inverse of the Jacobian: x becomes x - pinv(dF/dx) @ F(x).
"""

import numpy as np
from scipy.linalg import lstsq, null_space

from opioidsim.core.typing import Floats
from opioidsim.ode.solver.regime import Regime
from opioidsim.ode.solver.small_counts import system_size
from opioidsim.ode.vector_field import Field

_MOST_STEPS = 120
_CONVERGED = 1e-12  # what may be left of an equation, as a share of the terms that should cancel in it
_DIVERGED = 1e6  # times the size of the system
MANY_SPECIES = 48  # past this, the work of a step is mostly linear algebra


class Balance:
    """The equations of an equilibrium. States are columns, and `laws` has a row for each conserved total."""

    def __init__(self, field: Field) -> None:
        self.field, self.network = field, field.network
        network, change = self.network, self.network.stoichiometry
        self.size = system_size(network)
        self.laws = null_space(change.T).T if change.any() else np.eye(len(change))

    def fluxes(self, states: Floats) -> Floats:
        """Return the fluxes, by reaction and state."""
        return self.field.flux(0, 0.0, states)

    def flux_slopes(self, states: Floats) -> Floats:
        """Return their derivatives, by reaction, species and state."""
        return self.field.flux_jacobian(0, 0.0, states)

    def residuals(self, states: Floats) -> tuple[Floats, Floats]:
        """Each equation's value, and the size of the terms that should cancel in it."""
        change, flux = self.network.stoichiometry, self.fluxes(states)
        totals = np.maximum(np.abs(states).sum(axis=0), self.size)
        return (
            np.vstack([change @ flux, self.laws @ (states - self.network.initial[:, None])]),
            np.vstack([np.abs(change) @ np.abs(flux), np.tile(totals, (len(self.laws), 1))]),
        )

    def slow_flows_cancel(self, state: Floats) -> bool:
        """Whether the slow flows balance too, which the rounding of far faster ones can hide.

        They are summed over each total that the faster flows conserve.
        """
        change, flux = self.network.stoichiometry, self.fluxes(state[:, None])[:, 0]
        sizes = np.unique(np.abs(flux[(flux != 0) & change.any(axis=0)]))
        slowest_first = sizes[sizes < 1e-4 * sizes.max(initial=0.0)]
        last_of_decade = np.diff(np.log10(slowest_first) // 1, append=np.inf) > 0
        for limit in slowest_first[last_of_decade]:
            slow = np.abs(flux) <= limit
            effects = null_space(change[:, ~slow].T).T @ change[:, slow]
            effects[np.abs(effects) < 1e-12] = 0.0
            if (np.abs(effects @ flux[slow]) > 1e-7 * np.abs(effects) @ np.abs(flux[slow])).any():
                return False
        return True

    def matrices(self, states: Floats) -> Floats:
        """Return the Jacobians of the equations, by state, equation and species."""
        slopes = np.tensordot(self.network.stoichiometry, self.flux_slopes(states), axes=1).transpose(2, 0, 1)
        strata = self.network.strata
        if strata > 1:
            # With mixing, the slope of a rate by a count of an empty group is huge, and would hide all its others.
            stratum = np.arange(len(states)) % strata
            sizes = states.reshape(-1, strata, states.shape[1]).sum(axis=0)
            is_empty = sizes[stratum].T == 0  # by state and species
            slopes[is_empty[:, None, :] & (stratum[:, None] != stratum)] = 0.0
        return np.concatenate([slopes, np.broadcast_to(self.laws, (len(slopes), *self.laws.shape))], axis=1)


class SlidingBalance(Balance):
    """The equations for one state that also has to stay on the thresholds that it slides along."""

    def __init__(self, regime: Regime) -> None:
        super().__init__(regime.switching.field)
        self.regime = regime

    def fluxes(self, states: Floats) -> Floats:
        """Return the fluxes, mixed from both sides of the thresholds."""
        return self.regime.flux(0.0, states[:, 0])[:, None]

    def flux_slopes(self, states: Floats) -> Floats:
        """Return their derivatives, which include how the mixture responds."""
        slopes = self.regime.flux_jacobian(0.0, states[:, 0])
        return slopes[:, :, None]

    def residuals(self, states: Floats) -> tuple[Floats, Floats]:
        """Add an equation for each threshold: that the state's offset from it is zero."""
        values, sizes = super().residuals(states)
        values[self.regime.pinned] = 0.0
        _, offsets, slacks = (part[self.regime.sliding, None] for part in self.regime.offsets(0.0, states[:, 0]))
        return np.vstack([values, offsets]), np.vstack([sizes, 1e12 * slacks])  # converged within one slack

    def matrices(self, states: Floats) -> Floats:
        """Add each threshold's normal as a row."""
        matrices = super().matrices(states)
        matrices[:, self.regime.pinned] = 0.0  # what is left there is rounding
        normals = self.regime.sliding_normals(0.0, states[:, 0])
        return np.concatenate([matrices, normals[None]], axis=1)


def roots(balance: Balance, starts: Floats, *, nearby: bool = False) -> Floats:
    """The roots that are reached from the columns of `starts`, in the order of their starts. No count goes negative.

    A search for `nearby` roots gives up once a count has moved by a tenth, unless that count is minute.
    """
    states = starts.copy()
    converged = np.zeros(starts.shape[1], dtype=bool)
    active = np.arange(starts.shape[1])  # the starts that have neither converged nor been given up
    largest = _DIVERGED * max(balance.size, starts.max(initial=0.0))
    for _ in range(_MOST_STEPS):
        current = states[:, active]
        residual, scale = balance.residuals(current)
        valid = np.isfinite(residual).all(axis=0) & (current.max(axis=0) < largest)
        if nearby:
            valid &= (np.abs(current - starts[:, active]) < 0.1 * np.abs(current) + 1e-9 * balance.size).all(axis=0)
        converged[active] = valid & (np.abs(residual) <= _CONVERGED * scale).all(axis=0)
        going = valid & ~converged[active]
        active = active[going]
        if not active.size:
            break
        states[:, active] = _newton_step(balance, current[:, going], residual[:, going])
    return states[:, converged]


def _least_squares(matrices: Floats, rights: Floats) -> Floats:
    """Return pinv(matrix) @ right for each system. For a large one, QR gives it several times as fast as the SVD."""
    if matrices.shape[2] <= MANY_SPECIES:
        return np.linalg.pinv(matrices, rcond=1e-14) @ rights
    systems = zip(matrices, rights, strict=True)
    return np.array([lstsq(*system, cond=1e-13, lapack_driver="gelsy", check_finite=False)[0] for system in systems])


def _newton_step(balance: Balance, states: Floats, residual: Floats) -> Floats:
    """Return the states after one step, which is cut short for any count that it would make negative."""
    system = balance.matrices(states)
    weight = np.abs(system).max(axis=2, keepdims=True)  # rows are levelled, so slow processes count as much as fast
    weight[weight == 0] = 1.0
    steps = _least_squares(system / weight, residual.T[:, :, None] / weight)
    aim = states - steps[:, :, 0].T
    is_count = balance.network.counted[:, None]  # the other species are variables of an SBML model, of either sign
    stepped = np.where(is_count, np.maximum(aim, states / 20), aim)
    # A minute count that is heading for zero is put there, and stays there unless something feeds it.
    vanishing = np.where(states > 0, aim < 0.6 * states, residual[: len(states)] <= 0)
    minute = np.abs(stepped) < 1e-14 * balance.size
    return np.where(is_count & minute & vanishing, 0.0, stepped)
