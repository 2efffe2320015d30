"""The Jacobian of a large model, kept in sparse factors, and the linear systems that an implicit method solves with it.

The Jacobian J of the counts x is dense if rates share a long sum, or if the path slides along a threshold of many
counts. It is never formed. Instead there are auxiliary unknowns e, which follow from the counts: the long sums (see
`slopes.py`), and the weights of the slides. With z = (dx, de),

    d(flux) = F z,    C z = 0,    J dx = S F z

where S is the stoichiometry, and F and C are sparse. So (s I - J) dx = r is the sparse system

    s dx - S F z = r
               C z = 0

No rate depends on a cumulative flow q, so the flows stay out of that system. Afterwards, s dq = r_q + F z.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opioidsim.core.typing import Floats

Solve = Callable[[Any], Any]
_RADIUS_ITERATIONS, _GROWTH_ITERATIONS = 12, 60


def _factorise(matrix: Any) -> Solve:
    """Return the function that solves a sparse system. For a singular one it gives NaN, and the step is rejected."""
    try:
        # The pivots stay on the diagonal. Any other would fill the factors from a dense row, and would pass the
        # rounding errors of a large count on to a minute one.
        return splu(sparse.csc_array(matrix), diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:
        return lambda right: np.full_like(right, np.nan)


class Linearisation:
    """The Jacobian at one state. `change` is S, `slopes` is F, and `constraints` is C."""

    def __init__(self, change: Any, slopes: Any, constraints: Any) -> None:
        self.size, self.extras = change.shape[0], constraints.shape[0]
        self.slopes = slopes
        self.constraints = constraints
        self.effects = change @ slopes

    def solver(self, shift: complex) -> Solve:
        """Factorise `shift` * I - J, and return the function that solves with it, for all the unknowns."""
        diagonal = shift * sparse.eye_array(self.size, self.size + self.extras)
        solve_counts = _factorise(sparse.vstack([diagonal - self.effects, self.constraints]))

        def solve(right: Any) -> Any:
            solution = solve_counts(np.append(right[: self.size], np.zeros(self.extras)))
            flows = (right[self.size :] + self.slopes @ solution) / shift
            return np.concatenate([solution[: self.size], flows])

        return solve

    @functools.cached_property
    def _extras_from(self) -> Solve:
        """The function that gives de for some dx."""
        if not self.extras:
            return lambda _: np.zeros(0)
        solve, by_count = _factorise(self.constraints[:, self.size :]), self.constraints[:, : self.size]
        return lambda disturbance: solve(-(by_count @ disturbance))

    def times(self, disturbance: Floats) -> Floats:
        """Return J times a disturbance of the counts."""
        return self.effects @ np.append(disturbance, self._extras_from(disturbance))

    def spectral_radius(self) -> float:
        """Estimate the size of the largest eigenvalue of J by the power method. It is the fastest rate of response."""
        disturbance = np.sin(np.arange(1, self.size + 1) ** 2.0)  # any vector with no pattern
        factors = []
        for _ in range(_RADIUS_ITERATIONS):
            disturbance = self.times(disturbance)
            factors.append(np.abs(disturbance).max())
            if not 0 < factors[-1] < np.inf:
                return float(np.abs(self.effects.diagonal()).max())
            disturbance /= factors[-1]
        return float(np.exp(np.log(factors[-4:]).mean()))

    def growth_rate(self, empty: np.ndarray, seeded: np.ndarray, placed: Callable[[Floats], Floats]) -> float:
        """Bound from above the rate at which a trace of people in the `seeded` species would multiply.

        Those of the `empty` species that they would fill count with them, and `placed` gives the disturbance of all the
        counts that a trace makes. Among empty species, J is negative only on its diagonal. So for any positive x, the
        largest of (J x) / x is a bound (Collatz and Wielandt), and the power method narrows it.
        """
        filled = seeded.copy()
        while (fed := empty & ~filled & (self.times(placed(filled.astype(float))) > 0)).any():
            filled |= fed
        shift = 1.5 * np.abs(self.effects.diagonal()[filled]).max() + 1e-300
        trace, bound = filled.astype(float), np.inf
        for _ in range(_GROWTH_ITERATIONS):
            growth = self.times(placed(trace))[filled]
            bound = min(bound, (growth / trace[filled]).max())
            larger = shift * trace[filled] + growth
            trace[filled] = np.maximum(larger / larger.max(), 1e-100)
        return float(bound)
