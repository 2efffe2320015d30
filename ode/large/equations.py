"""The system of equations of a large model, with no dense matrix. The unknowns are those of `solver/equations.py`."""

from typing import Any

import numpy as np
from scipy import sparse

from opioidsim.core.typing import Floats
from opioidsim.ode.solver.equations import Equations
from opioidsim.ode.solver.regime import Regime

from .linearisation import Linearisation
from .slides import SeparateSlides

_COARSE_BITS = 36  # sums of up to 2 ** 17 numbers with so many bits are exact
_TRACE = 1e-100  # people, at which the slopes in an empty compartment are taken


class LargeEquations(Equations):
    """The right-hand side under `regime`, and its Jacobian as a `Linearisation`."""

    def motion(self, flux: Floats) -> Floats:
        """Return what these firings add to the unknowns."""
        return np.concatenate([self.field.change @ flux, flux])

    def exact_motion_of_counts(self, flux: Floats) -> Floats:
        """Add up the fluxes' leading bits, which takes no rounding, and then what little is left of them."""
        unit = 2.0 ** max(np.frexp(np.abs(flux).max())[1] - _COARSE_BITS, -1000)
        coarse = np.rint(flux / unit) * unit
        return self.field.change @ coarse + self.field.change @ (flux - coarse)

    def motion_onto(self, time: float, state: Floats, offsets: Floats) -> Floats:
        """Return the change of the unknowns by which the slide raises its arguments by `offsets`."""
        if isinstance(self.regime, SeparateSlides):
            return self.motion(self.regime.firings(time, state, offsets))
        return self.motion(self.regime.correction(time, state) @ offsets)

    def fastest_relaxation(self, time: float, y: Floats) -> float:
        """Return the highest rate at which the counts respond to a disturbance, which measures stiffness."""
        return self.linearisation(time, y).spectral_radius()

    def growth_rate(self, time: float, state: Floats, seeded: np.ndarray) -> float:
        """Bound the rate at which a trace of people in the empty `seeded` species would multiply."""
        empty = seeded | ((state == 0) & self.network.counted)
        pool_of = np.zeros(self.size, dtype=int)  # 0 stands for every pool that is open
        for number, pool in enumerate(self.network.closed_pools, start=1):
            pool_of[pool] = number
        shares = np.nan_to_num(state / np.bincount(pool_of, state)[pool_of]) * (pool_of > 0)

        def placed(trace: Floats) -> Floats:
            """In a closed pool, the people of the trace come from its other compartments."""
            return trace - shares * np.bincount(pool_of, trace)[pool_of]

        return self.linearisation(time, np.where(empty, _TRACE, state)).growth_rate(empty, seeded, placed)

    def linearisation(self, time: float, y: Floats) -> Linearisation:
        """Return the Jacobian. It leaves out how a curved threshold turns, since Newton's method needs no more."""
        regime, state = self.regime, self.counts(y)
        fluxes: Any = regime.switching.fluxes
        paths, reactions = fluxes.paths, len(self.network.reactions)
        if regime.sliding:
            products, jumps, normals = _in_a_slide(regime, time, state)
        else:
            products = paths.products(fluxes.node_values(regime.row, time, regime.inputs(state)[:, 0]))
        matrix = paths.matrix(products)[:, :-1]
        slopes = matrix[:reactions]
        constraints = matrix[reactions:] - sparse.eye_array(paths.sums, matrix.shape[1], k=self.size)
        change = self.field.change
        if regime.sliding:
            # Each weight is one more unknown, and its equation is that the speed of its argument stays 0.
            slopes = sparse.hstack([slopes, jumps], format="csr")
            padding = sparse.csr_array((paths.sums, len(regime.sliding)))
            constraints = sparse.vstack([sparse.hstack([constraints, padding]), normals @ change @ slopes])
            is_free = np.ones(self.size)
            is_free[regime.pinned] = 0.0
            change = sparse.diags_array(is_free) @ change
        return Linearisation(change, slopes, sparse.csr_array(constraints))


def _in_a_slide(regime: Regime, time: float, state: Floats) -> tuple[Floats, Any, Any]:
    """Return the products of the fluxes' paths, mixed from all sides, and the sparse jumps and normals."""
    fluxes: Any = regime.switching.fluxes
    paths = fluxes.paths
    if isinstance(regime, SeparateSlides):
        below, above = paths.products(fluxes.node_values(regime.row, time, regime.ends.inputs(state))).T
        near_jumps, speed, response = regime.balance(time, state)
        weights = np.zeros(paths.shape[0])
        weights[regime.near.reactions] = regime.per_reaction(regime.solve(response, -speed))
        owned = regime.owned
        entries = np.nan_to_num(near_jumps[owned]), (regime.near.reactions[owned], regime.owners[owned])
        jumps = sparse.csr_array(entries, shape=(len(fluxes.exprs), len(regime.sliding)))
        return below + (above - below) * weights[paths.rows], jumps, regime.sparse_normals(time, state)

    products = paths.products(fluxes.node_values(regime.row, time, regime.inputs(state)))
    below, jumps = regime.sides(time, state)
    weights = np.nan_to_num(regime.weights(time, state, below, jumps), posinf=0.0, neginf=0.0)
    mixed = products[:, 0] + (products[:, 1:] - products[:, :1]) @ weights
    return mixed, sparse.csr_array(np.nan_to_num(jumps)), sparse.csr_array(regime.sliding_normals(time, state))
