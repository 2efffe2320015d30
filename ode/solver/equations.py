"""The system of equations that LSODA is given.

The unknowns y are the counts x, followed by the cumulative flow of each reaction:

    dx/dt = stoichiometry @ flux,    d(flows)/dt = flux.

Solving for the flows with the counts makes the two agree, up to rounding.
"""

import functools
import math

import numpy as np

from opioidsim.core.typing import Floats
from opioidsim.ode.steady_states.empty_compartments import growth_rate
from opioidsim.ode.vector_field import Field

from .regime import Regime


class Equations:
    """The right-hand side and its Jacobian under `regime`, which the solver replaces at each switch.

    An exception must not be raised through LSODA's compiled code. So the first time and state at which a rate is
    undefined are kept in `undefined_at`, and the solver looks there after each step.
    """

    def __init__(self, field: Field, regime: Regime) -> None:
        self.field = field
        self.network = field.network
        self.regime = regime
        self.size = len(self.network.species)
        self.exact_sums = False  # whether to add up the fluxes without rounding, which is slower
        self.undefined_at: tuple[float, Floats] | None = None

    @functools.cached_property
    def effect(self) -> Floats:
        """What one firing of each reaction adds to each unknown."""
        return np.vstack([self.network.stoichiometry, np.eye(len(self.network.reactions))])

    def motion(self, flux: Floats) -> Floats:
        """Return what these firings add to the unknowns."""
        return self.effect @ flux

    def exact_motion_of_counts(self, flux: Floats) -> Floats:
        """Return what they add to the counts, with no rounding along the way."""
        return np.array([math.fsum(terms) for terms in (self.network.stoichiometry * flux).tolist()])

    def motion_onto(self, time: float, state: Floats, offsets: Floats) -> Floats:
        """Return the change of the unknowns by which the slide raises its arguments by `offsets`."""
        return self.effect @ self.regime.correction(time, state) @ offsets

    def growth_rate(self, time: float, state: Floats, seeded: np.ndarray) -> float:
        """Return the rate at which a trace of people in the empty `seeded` species would multiply."""
        return growth_rate(self.network, time, state, seeded)

    def counts(self, y: Floats) -> Floats:
        """Return the counts among the unknowns. A number of people that error has made negative reads as zero."""
        return np.maximum(y[: self.size], self.field.least)

    def drift(self, time: float, y: Floats) -> Floats:
        """Return dy/dt."""
        state = self.counts(y)
        flux = self.regime.flux(time, state)
        change = self.motion(flux)
        if not np.isfinite(change).all():  # a trial step may have taken an amount under a root to just below zero
            flux = self.regime.flux(time, np.where(self.network.counted, state.clip(0.0), state))
            change = self.motion(flux)
            if not np.isfinite(change).all():
                if self.undefined_at is None:
                    self.undefined_at = (time, state)
                return np.zeros_like(change)
        if self.exact_sums:
            change[: self.size] = self.exact_motion_of_counts(flux)
        if self.regime.sliding:
            change[self.regime.pinned] = 0.0
        return change

    def jacobian(self, time: float, y: Floats, floors: Floats | None, elapsed: float) -> Floats:
        """Return the derivative of dy/dt by y.

        With `floors`, the effect of one count on another is dropped if it is too small to show in the `elapsed` time.
        As a pivot in LSODA's linear solves, the effect of a minute count on a large one would pass the large count's
        rounding errors on to the minute one, or put people where there are none.
        """
        state = self.counts(y)
        slopes = self.effect @ self.regime.flux_jacobian(time, state)
        slopes[self.regime.pinned] = 0.0
        if floors is not None:
            negligible = np.abs(slopes * state) * elapsed <= 1e-14 * (np.abs(y) + floors)[:, None]
            negligible[range(self.size), range(self.size)] = False
            slopes[negligible] = 0.0
        matrix = np.zeros((len(y), len(y)))  # no rate depends on the flows, so their columns stay zero
        matrix[:, : self.size] = slopes
        return matrix

    def fastest_relaxation(self, time: float, y: Floats) -> float:
        """Return the highest rate at which a count responds to a change in itself, which measures stiffness."""
        slopes = self.network.stoichiometry @ self.regime.flux_jacobian(time, self.counts(y))
        return float(np.abs(np.diag(slopes)).max())

    def onto_thresholds(self, time: float, y: Floats) -> Floats:
        """Move y exactly onto any thresholds that it slides along, by firings that the flows record too."""
        regime = self.regime
        if not regime.sliding:
            return y
        before = self.counts(y)
        offsets = regime.offsets(time, y[: self.size]).offsets[regime.sliding]
        moved = y - self.motion_onto(time, before, offsets)
        for index in regime.pinned:
            if before[index] == 0 or abs(moved[index]) <= 1e-6 * abs(before[index]):
                moved[index] = 0.0  # the count is held at zero, and what is left of it is rounding
        return moved
