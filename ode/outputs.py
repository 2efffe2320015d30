"""Add up a model's `[outputs]` along the ODE's path.

An output has the weights w for each event and p for each unit of person-time, and the discount rate r. With the counts
x and the cumulative flows F, integration by parts gives its total as

    exp(-r T) w . F(T)  +  integral up to T of exp(-r t) (r w . F(t) + p . x(t)) dt.

The events of an intervention are a jump in F, so they need no term of their own. Within a step of the solver, x and F
are polynomials, which Gauss-Legendre quadrature integrates to rounding. So the total is as accurate as the path, on any
output grid, and asking for it changes none of the solver's steps.
"""

import numpy as np

from opioidsim.core.lowering.outputs import Weights
from opioidsim.core.typing import Floats

from .solver.legs import Step

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact up to degree 15, and LSODA's is at most 12
_SHARES, _SHARE_WEIGHTS = (_NODES + 1) / 2, _NODE_WEIGHTS / 2  # the same rule on the span from 0 to 1
_FADING = np.arange(1.0, 50.0)  # after so many times 1 / r, the discount has left nothing of a step's start


class RunningTotals:
    """The integral in each output's total, at the output `times` that the steps have passed so far."""

    def __init__(self, weights: Weights, times: Floats) -> None:
        self.weights = weights
        self.times = times
        self._per_unknown = np.hstack([weights.per_time, weights.discount[:, None] * weights.per_event])
        self._has_integral = bool(self._per_unknown.any())
        self._rates = np.unique(weights.discount[weights.discount > 0])
        self._gains = np.zeros((len(times) + 1, len(weights.discount)))  # row k is gained just before times[k]

    def add(self, step: Step) -> None:
        """Integrate over one step, in panels that end at the output times."""
        if not self._has_integral:
            return
        edges = self._panel_edges(step)
        widths = edges[1:] - edges[:-1]
        moments = (edges[:-1, None] + widths[:, None] * _SHARES).ravel()
        integrand = self._per_unknown @ step.interpolant()(moments - step.leg.origin)
        integrand *= np.exp(-self.weights.discount[:, None] * moments)
        areas = integrand.reshape(len(integrand), len(widths), -1) @ _SHARE_WEIGHTS * widths
        np.add.at(self._gains, self.times.searchsorted(edges[1:]), areas.T)

    def _panel_edges(self, step: Step) -> Floats:
        """Cut a step at the output times, and wherever a discount would otherwise fall too far in one panel."""
        first, last = self.times.searchsorted((step.start, step.end))
        edges = np.concatenate([[step.start], self.times[first:last], [step.end]])
        if self._rates.size and self._rates[-1] * (step.end - step.start) > 1:
            cuts = step.start + np.outer(1 / self._rates, _FADING).ravel()
            edges = np.union1d(edges, cuts[cuts < step.end])
        return edges

    def totals(self, flows: Floats) -> Floats:
        """Return the totals by output and time, given the cumulative flows by reaction and time."""
        discounts = np.exp(-np.outer(self.weights.discount, self.times))
        return discounts * (self.weights.per_event @ flows) + self._gains[:-1].cumsum(axis=0).T
