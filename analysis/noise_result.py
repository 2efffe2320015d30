"""What `linear_noise` returns: the means and covariances of the counts, as tables, bands and autocorrelations."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special

from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.lowering.parts import require_parts, split_sum
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.typing import Floats
from opioidsim.core.validate import fraction, names_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TIMES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class LinearNoise(Shown):
    """The means and covariances of the counts, by the linear-noise approximation. `linear_noise` returns one.

    At equilibrium, `mean`, `variance`, `sd` and `spread` are each a `pandas.Series` by compartment, so that
    `variance["A"]` is a number. Along a path, each is a `pandas.DataFrame` with a row for each time.

    In a model with groups, these are of each compartment's total. `of` and `parts` give those of the groups.

    Attributes
    ----------
    model : Model or ReactionModel
        The model.
    population : int
        The population size N.
    compartments : tuple of str
        The compartments, in the order of the arrays.
    times : ndarray or None
        The output times along a path, or None at equilibrium.
    means : ndarray
        The mean counts, in people. Along a path, time is the first axis.
    matrix : ndarray
        The covariance matrix, in people squared. Along a path, time is the first axis.
    jacobian : ndarray
        The ODE's Jacobian, at the equilibrium or at the last time. It is by the compartments of `parts`.
    summed : LinearNoise or None
        The noise of the parts that these compartments are sums of, if they are. Read it as `parts`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> noise = osim.linear_noise("spar", population=10_000)
    >>> low, high = noise.band(0.95)
    >>> print(f"{noise.mean['A']:.0f} people, and 95% of runs have {low['A']:.0f} to {high['A']:.0f}")
    124 people, and 95% of runs have 102 to 146
    """

    model: AbstractModel
    population: int
    compartments: tuple[str, ...]
    times: Floats | None
    means: Floats
    matrix: Floats
    jacobian: Floats
    summed: LinearNoise | None = None

    def __repr__(self) -> str:
        return f"<Linear noise of {self.describe()}>"

    def describe(self) -> str:
        """Name the model, the population and the horizon.

        Returns
        -------
        str
            One line, such as a plot's title.
        """
        where = "at equilibrium" if self.times is None else f"to {self.model.time_text(self.times[-1])}"
        return f"{self.model.name}: N = {self.population:,}, {where}"

    @property
    def parts(self) -> LinearNoise:
        """The noise of every group's part of every compartment, such as "A[young]"."""
        return self if self.summed is None else self.summed

    def of(self, compartments: str | Sequence[str]) -> LinearNoise:
        """Give the noise of some totals, parts or sums. The variance of a sum is the sum of all the covariances in it.

        Parameters
        ----------
        compartments : str or sequence of str
            Names such as "A", "A[young]" or "A + R".

        Returns
        -------
        LinearNoise
            The same noise, with these names as its `compartments`.

        Raises
        ------
        OpioidsimError
            If a name is unknown, or there is none.

        Examples
        --------
        >>> import opioidsim as osim
        >>> print(f"{osim.linear_noise('spar', population=10_000).of('A + R').mean['A + R']:.0f}")
        155
        """
        names = tuple(dict.fromkeys(names_in("compartments", compartments)))
        if not names:
            raise SettingsError("Name at least one compartment.")
        weights, parts = self._weights(names), self.parts
        means, matrix = parts.means @ weights.T, weights @ parts.matrix @ weights.T
        return dataclasses.replace(parts, compartments=names, means=means, matrix=matrix, summed=parts)

    def _weights(self, names: Sequence[str]) -> Floats:
        """Return a row for each name, with a 1 for each of the `parts` that it stands for."""
        index = {part: i for i, part in enumerate(self.parts.compartments)}
        weights = np.zeros((len(names), len(index)))
        for row, name in zip(weights, names, strict=True):
            for term in [name] if name in index else split_sum(name):
                row[[index[part] for part in require_parts(term, index, "compartment")]] = 1.0
        return weights

    def _labelled(self, values: Floats) -> Any:
        if self.times is None:
            return pd.Series(values, pd.Index(self.compartments, name="compartment"))
        return pd.DataFrame(values, pd.Index(self.times, name="time"), list(self.compartments))

    @property
    def mean(self) -> Any:
        """The mean count of each compartment, which is the value that the ODE gives."""
        return self._labelled(self.means)

    @property
    def variance(self) -> Any:
        """The variance of each count, in people squared."""
        return self._labelled(np.maximum(np.diagonal(self.matrix, axis1=-2, axis2=-1), 0.0))

    @property
    def sd(self) -> Any:
        """The standard deviation of each count, in people."""
        return self.variance**0.5

    @property
    def spread(self) -> Any:
        """The standard deviation as a share of the mean."""
        return self.sd / self.mean

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariances, as a table of compartments. Along a path, `covariance.loc[t]` is that table at time t."""
        names = list(self.compartments)
        if self.times is None:
            return pd.DataFrame(self.matrix, names, names)
        rows = pd.MultiIndex.from_product([self.times, names], names=["time", "compartment"])
        return pd.DataFrame(self.matrix.reshape(-1, len(names)), rows, names)

    def band(self, level: float = 0.95) -> tuple[Any, Any]:
        """Give the range of counts that holds some share of runs.

        Parameters
        ----------
        level : float, default 0.95
            The share of runs, between 0 and 1.

        Returns
        -------
        low, high : pandas.Series or pandas.DataFrame
            The ends of the range in people, in the same form as `mean`. The low end is never negative.

        Raises
        ------
        SettingsError
            If `level` is out of range.
        """
        half_width = normal_deviations(level) * self.sd
        return (self.mean - half_width).clip(lower=0.0), self.mean + half_width

    def autocorrelation(self, lags: ArrayLike) -> pd.DataFrame:
        """Give each count's correlation with itself some time later, at equilibrium.

        Parameters
        ----------
        lags : array_like
            The differences in time, in the model's unit of time.

        Returns
        -------
        pandas.DataFrame
            A row for each lag, and a column for each compartment.

        Raises
        ------
        SettingsError
            If this is the noise along a path, or the lags are not up to 10,000 finite numbers.
        """
        if self.times is not None:
            raise SettingsError("Autocorrelation belongs to the equilibrium. Call linear_noise without until or times.")
        try:
            lag_values = np.array(lags, dtype=float).ravel()
        except (TypeError, ValueError):
            lag_values = np.array([np.nan])
        if not np.isfinite(lag_values).all() or len(lag_values) > MAX_TIMES:
            raise SettingsError(f"lags must be up to {MAX_TIMES:,} finite numbers, not {shorten(lags)}.")
        weights = self._weights(self.compartments)
        with_parts = self.parts.matrix @ weights.T
        lagged = [np.diag(weights @ linalg.expm(self.jacobian * abs(lag)) @ with_parts) for lag in lag_values]
        return (
            pd.DataFrame(lagged, pd.Index(lag_values, name="lag"), list(self.compartments)) / self.variance.to_numpy()
        )

    def to_frame(self) -> pd.DataFrame:
        """List the noise in a table.

        Returns
        -------
        pandas.DataFrame
            A row for each compartment, and along a path for each time, with `mean`, `sd`, `spread`, and the 95% band
            from `low` to `high`. If the model has an origin, a path has a column `year` too.
        """
        low, high = self.band()
        columns = {"mean": self.mean, "sd": self.sd, "spread": self.spread, "low": low, "high": high}
        if self.times is not None:
            columns = {key: table.rename_axis(columns="compartment").unstack() for key, table in columns.items()}
        frame = pd.DataFrame(columns).reset_index()
        if self.times is not None and self.model.calendar.known:
            frame.insert(2, "year", self.model.calendar.years(frame["time"]))
        return frame

    def plot(self, compartments: str | Sequence[str] | None = None) -> Figure:
        """Draw the 95% band along a path, or the autocorrelation at equilibrium.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments to draw, if not all of them. A part such as "A[young]", or a sum, may stand for one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return draw("plot_noise", self, compartments)


def normal_deviations(level: float) -> float:
    """Count the standard deviations, either side of the mean, that hold this share of a normal distribution."""
    return float(special.ndtri((1 + fraction("level", level)) / 2))
