"""The loss as a function of the free values, and its minimisation from one start.

Free values differ in size by many powers of ten, which would mislead an optimiser. So each is mapped onto 0 to 1
between its bounds, and the search works on *points* of that unit cube. The map is logarithmic where the bounds are
positive and at least a factor of 10 apart, and linear elsewhere.

The optimiser is SciPy's bounded least squares. Its Jacobian comes from central differences, whose points are all solved
in one batch by the compiled integrator of `ode/batch/`.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.core.typing import Floats

from .losses import Loss
from .series import Series

_RTOL = 1e-9  # of the ODE solver, which must be far finer than the differences that are taken
_DIFFERENCE_STEP = 2e-6  # in the unit cube
_JUST_BEFORE = 1e-9  # how far before an intervention a period ends, relative to its time
_MOST_EVALUATIONS = 400  # in one run of least squares
_MOST_ROUNDS = 12  # of fitting the negative binomial's size and the free values in turn


class Optimum(NamedTuple):
    """A local minimum: the loss, the unit-cube point, and the negative binomial's size, or else infinity."""

    value: float
    point: Floats
    size: float


def _around_interventions(ends: Floats, moments: Sequence[float]) -> Floats:
    """Adjust the starts and the ends of observations, in two rows, where they meet an intervention.

    A count at that time is of the state after it. But a period holds its first moment and not its last, so that a
    campaign on 1 January belongs to the new year. Such a period starts or ends just before the intervention.
    """
    adjusted, is_period = ends.copy(), ends[1] > ends[0]
    for moment in moments:
        meets = np.abs(ends - moment) <= 1e-11 * max(moment, 1.0)
        adjusted[meets] = moment
        adjusted[meets & is_period] = moment * (1 - _JUST_BEFORE)
    return adjusted


class FitProblem:
    """A model, its free values and some series of observations, as a loss to minimise over the unit cube.

    `names` lists the free values: the model's inputs first, and then any free scale factors. The observations of all
    the series are joined end to end. `times` has every time at which one of them starts or ends, and `flows` has the
    indices of the transitions that they count, followed by those of the outputs, which are numbered after them.
    """

    def __init__(
        self,
        model: AbstractModel,
        population: int,
        all_series: Sequence[Series],
        bounds: Mapping[str, tuple[float, float]],
        loss_kind: str,
    ) -> None:
        self.all_series = all_series
        factors = [name for name in bounds if any(series.scale == name for series in all_series)]
        self.inputs = Inputs(model, [name for name in bounds if name not in factors], population)
        self.population = self.inputs.network.population
        self.names = [*self.inputs.names, *factors]
        self.bounds = np.array([bounds[name] for name in self.names]).reshape(-1, 2)
        self._on_log_scale = (self.bounds[:, 0] > 0) & (self.bounds[:, 1] >= 10 * self.bounds[:, 0])
        self._scaled_lower = self._scaled(self.bounds[:, 0])
        self._scaled_width = self._scaled(self.bounds[:, 1]) - self._scaled_lower

        def end_to_end(field: str) -> Floats:
            return np.concatenate([getattr(series, field) for series in all_series])

        series_of = np.repeat(np.arange(len(all_series)), [len(series.low) for series in all_series])
        self.loss = Loss(loss_kind, end_to_end("low"), end_to_end("high"), end_to_end("population"), series_of)
        # Rounding makes the end of one period the very same time as the start of the next.
        ends = np.round([end_to_end("start"), end_to_end("end")], 12)
        self.horizon = float(ends.max())
        self.times, indices = np.unique(_around_interventions(ends, model.intervention_times), return_inverse=True)
        self._start_index, self._end_index = indices.reshape(2, -1)
        self.flows = np.flatnonzero(np.any([series.flow for series in all_series], axis=0))
        self._stock_weights = np.array([series.stock for series in all_series])[series_of]
        self._flow_weights = np.array([series.flow[self.flows] for series in all_series])[series_of]
        # These count from the very start, so that they hold an intervention at t = 0.
        self._from_nothing = (ends[0] == ends[1]) | ((ends[0] == 0) & ~self._stock_weights.any(axis=1))

    def __getstate__(self) -> dict[str, Any]:
        # The integrator holds the addresses of compiled code, so a worker process makes a new one.
        return {key: value for key, value in vars(self).items() if key != "_batch"}

    @functools.cached_property
    def _batch(self) -> Any:
        from opioidsim.ode.batch.solver import Batch  # Numba is slow to import

        reactions = len(self.inputs.network.reactions)
        flows, tallies = self.flows[self.flows < reactions], self.flows[self.flows >= reactions] - reactions
        return Batch(self.inputs, self.times, _RTOL, flows.tolist(), tallies=tallies.tolist(), strict=True)

    def _scaled(self, values: Floats) -> Floats:
        """Take the logarithm of the values that are on a log scale. The guard is for the others, which may be 0."""
        return np.where(self._on_log_scale, np.log(np.abs(values) + 1e-320), values)

    def values_at(self, points: Floats) -> Floats:
        """Map unit-cube points to free values."""
        scaled = self._scaled_lower + points * self._scaled_width
        values = np.where(self._on_log_scale, np.exp(np.minimum(scaled, 700)), scaled)  # exp(710) would overflow
        return np.clip(values, *self.bounds.T)

    def point_of(self, values: Floats) -> Floats:
        """Map free values to the nearest point of the unit cube."""
        return (self._scaled(np.clip(values, *self.bounds.T)) - self._scaled_lower) / self._scaled_width

    def model_at(self, point: Floats) -> AbstractModel:
        """Make the model that has the free values of one point."""
        return self.inputs.model_at(self.values_at(point)[: len(self.inputs.names)])

    def observe(self, counts: Floats, flows: Floats) -> Floats:
        """Form the observed quantities, by path and observation, from counts and flows by name, path and time."""
        stocks = np.einsum("ks,spk->pk", self._stock_weights, counts[:, :, self._start_index])
        during_period = flows[:, :, self._end_index] - np.where(self._from_nothing, 0, flows[:, :, self._start_index])
        return stocks + np.einsum("kf,fpk->pk", self._flow_weights, during_period)

    def scales(self, values: Floats) -> Floats:
        """Find, by point and observation, the series' scale factor times its population over the model's."""
        factors = []
        for series in self.all_series:
            if isinstance(series.scale, str):
                factors.append(values[:, self.names.index(series.scale)])
            else:
                factors.append(np.full(len(values), series.scale))
        return np.array(factors).T[:, self.loss.series] * self.loss.population / self.population

    def means(self, points: Floats) -> Floats:
        """Predict the mean counts, by point and observation. They are NaN where the model cannot be run."""
        values, compartments = self.values_at(points), len(self.inputs.network.species)
        solved = self._batch.solve_here(values.T[: len(self.inputs.names)])
        return self.observe(solved[:compartments], solved[compartments:]) * self.scales(values)

    def means_at(self, point: Floats) -> Floats:
        """Predict the mean count of each observation, at one point."""
        return self.means(point[None])[0]

    def linearised(self, point: Floats, size: float, loss: Loss) -> tuple[Floats, Floats]:
        """Find the residuals and their Jacobian, by central differences.

        A difference is one-sided at a face of the cube, and where the model cannot be run on the other side.
        """
        steps = _DIFFERENCE_STEP * np.eye(len(point))
        points = np.clip(np.vstack([point, point + steps, point - steps]), 0.0, 1.0)
        up, down = slice(1, 1 + len(point)), slice(1 + len(point), None)
        with np.errstate(all="ignore"):
            residuals = loss.residuals(self.means(points), size)
            failed = ~np.isfinite(residuals).all(axis=1)
            residuals[failed] = residuals[0]
            points[failed] = point
            jacobian = (residuals[up] - residuals[down]).T / np.diag(points[up] - points[down])
            return residuals[0], np.nan_to_num(jacobian)

    def minimise(self, start: Floats, fixed: int | None = None, counts: tuple[Floats, Floats] | None = None) -> Optimum:
        """Find the local minimum from a start.

        A profile keeps the coordinate `fixed` as it is. A bootstrap gives other `counts`, low and high, for the data.
        """
        loss = self.loss if counts is None else dataclasses.replace(self.loss, low=counts[0], high=counts[1])
        point = start.copy()
        varied = np.arange(len(start)) != fixed
        best = Optimum(np.inf, point, np.inf)
        # The negative binomial's size and the point are fitted in turn. With no size to fit, one descent is enough.
        for _ in range(_MOST_ROUNDS):
            means = self.means_at(point)
            if not np.isfinite(means).all():
                break
            size = loss.best_size(means)
            previous_value = best.value
            best = Optimum(float(loss.value(means, size)), point.copy(), size)
            has_descended = previous_value < np.inf
            if not varied.any() or previous_value - best.value < 1e-6 or (size == np.inf and has_descended):
                break
            point[varied] = self._least_squares(point, varied, size, loss)
        return best

    def _least_squares(self, start: Floats, varied: np.ndarray, size: float, loss: Loss) -> Floats:
        """Minimise over the `varied` coordinates at one size, and return their new values."""
        point = start.copy()
        # Residuals are measured against those at the start, so that the tolerances suit data of any magnitude.
        unit = float(np.linalg.norm(self.linearised(start, size, loss)[0])) or 1.0

        # SciPy asks for the residuals and the Jacobian in two calls, and one batch gives both. The cache needs a key
        # that can be hashed, so the coordinates are passed as bytes.
        @functools.lru_cache(maxsize=2)
        def residuals_and_jacobian(coordinates: bytes) -> tuple[Floats, Floats]:
            point[varied] = np.frombuffer(coordinates)
            residuals, jacobian = self.linearised(point, size, loss)
            return residuals / unit, jacobian[:, varied] / unit

        def residuals(coordinates: Floats) -> Floats:
            return residuals_and_jacobian(coordinates.tobytes())[0]

        def jacobian(coordinates: Floats) -> Floats:
            return residuals_and_jacobian(coordinates.tobytes())[1]

        inside = np.clip(start[varied], 1e-9, 1 - 1e-9)  # the method must start strictly within its bounds
        if not np.isfinite(residuals(inside)).all():
            return start[varied]
        tolerances = {"ftol": 1e-8, "xtol": 1e-9, "gtol": 1e-14}
        with np.errstate(all="ignore"):
            return least_squares(residuals, inside, jacobian, bounds=(0, 1), max_nfev=_MOST_EVALUATIONS, **tolerances).x
