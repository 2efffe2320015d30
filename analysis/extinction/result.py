"""`Extinction`, the result of `extinction`, which has the same form whichever method made it.

Everything here is read from the survival table, except where a method left something more precise: the time of each
run from "ssa" and "agents", or the solver itself from "exact".
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opioidsim.analysis.estimates import Estimate, positive_mean, wilson
from opioidsim.analysis.master_equation.names import listed
from opioidsim.analysis.master_equation.solver import MasterEquation
from opioidsim.core.errors import SettingsError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.typing import Floats
from opioidsim.core.validate import positive_number

from .branching import Branching, branching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from opioidsim.analysis.master_equation.distribution import Distribution


@dataclass(frozen=True, eq=False, repr=False)
class Extinction(Shown):
    """When some compartments are first all empty, up to a horizon. `extinction` returns one.

    That is extinction only if zero is `absorbing`. Otherwise `probability` is that of a first visit to zero, and
    `share_at_zero` says how much of the time is spent there.

    Attributes
    ----------
    model : Model or ReactionModel
        The model that was asked about.
    method : str
        The method that gave the answer.
    population : int
        The population size N.
    compartments : tuple of str
        The compartments that must all be empty.
    until : float
        The horizon, in the model's unit of time.
    ways_back : tuple of str
        The transitions, interventions and events that can refill the compartments from zero.
    survival : pandas.DataFrame
        A row for each `time`. `probability` is that of having reached zero by then, `low` and `high` are the ends of
        its interval, and `survival` is one minus it. "ssa" and "agents" add `at_risk`, `events` and `censored`.
        A model with an `origin` adds `year`.
    share_at_zero : Estimate or None
        The mean share of the time up to `until` that is spent at zero. It is None if zero is absorbing.
    seed : int or None
        The seed that repeats the result. It is None for "exact".
    replicates : int or None
        The number of runs, or of ensembles for "splitting". It is None for "exact".
    times : ndarray or None
        From "ssa" and "agents", each run's first time at zero, which is infinite if `until` came first.
    master : MasterEquation or None
        From "exact", the solver, which can answer further questions.
    notes : tuple of str
        The warnings that were given.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.extinction("spar-illicit", population=200, until=20, replicates=1_000, seed=1, workers=1)
    >>> result.event, result.absorbing
    ('extinction of A and R', True)
    >>> round(result.probability, 3), round(result.quantile(0.05), 1)
    (0.092, 13.0)
    """

    model: AbstractModel
    method: str
    population: int
    compartments: tuple[str, ...]
    until: float
    ways_back: tuple[str, ...]
    survival: pd.DataFrame
    share_at_zero: Estimate | None = None
    seed: int | None = None
    replicates: int | None = None
    times: Floats | None = None
    master: MasterEquation | None = None
    notes: tuple[str, ...] = ()

    @property
    def absorbing(self) -> bool:
        """Whether the compartments stay empty once they are."""
        return not self.ways_back

    @property
    def event(self) -> str:
        """What is being timed, in words."""
        return f"{'extinction' if self.absorbing else 'first time at zero'} of {listed(self.compartments)}"

    @property
    def probability(self) -> float:
        """The probability of having reached zero by `until`."""
        return float(self.survival["probability"].iloc[-1])

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `probability`. From the exact method, these are bounds on its error."""
        return float(self.survival["low"].iloc[-1]), float(self.survival["high"].iloc[-1])

    def __repr__(self) -> str:
        low, high = self.interval
        return f"<{self.describe()}: probability {self.probability:.4g} ({low:.4g} to {high:.4g})>"

    def describe(self) -> str:
        """Describe the question, and the settings that repeat this answer.

        Returns
        -------
        str
            One line, such as a plot's title.
        """
        horizon = self.model.time_text(self.until)
        text = f"{self.model.name} by {self.method}: {self.event}, N = {self.population:,}, to {horizon}"
        return text if self.seed is None else f"{text}, {self.replicates:,} replicates, seed {self.seed}"

    def probability_by(self, time: float) -> Estimate:
        """Give the probability of having reached zero by an earlier time.

        Parameters
        ----------
        time : float
            A time from 0 to `until`. With an `origin`, it may be a year or a date.

        Returns
        -------
        Estimate
            The probability, with its interval.

        Raises
        ------
        SettingsError
            If the time is negative, or past `until`.
        """
        time = self.model.model_time(time)
        time = 0.0 if time == 0 else positive_number("time", time)
        if time > self.until:
            raise SettingsError(f"t = {time:g} is past until = {self.until:g}. Run again with a later until.")
        if self.times is not None:
            return wilson(int((self.times <= time).sum()), len(self.times))
        table = self.survival
        before = table[table["time"] <= time].iloc[-1]
        after = table[table["time"] >= time].iloc[0]
        if self.master is not None and before["time"] < time and before["probability"] < 1:
            estimates, _ = self.master.passage(np.array([time]))
            return estimates[0]
        # The curve never falls, so between two rows it lies above the first and below the second.
        value = np.interp(time, table["time"], table["probability"])
        return Estimate(float(value), float(before["low"]), float(after["high"]))

    def quantile(self, level: float) -> float:
        """Find the time by which some share of runs has reached zero.

        Parameters
        ----------
        level : float
            The share, above 0 and at most 1.

        Returns
        -------
        float
            The time, or infinity if it is after `until`.

        Raises
        ------
        SettingsError
            If `level` is out of range.
        """
        if not 0 < level <= 1:
            raise SettingsError(f"level must be above 0 and at most 1, not {level!r}.")
        times, reached = self.survival["time"].to_numpy(), self.survival["probability"].to_numpy()
        if level > reached[-1]:
            return np.inf
        row = int(np.argmax(reached >= level))
        if self.times is not None or row == 0:  # a curve from runs is a staircase, so it is not interpolated
            return float(times[row])
        return float(np.interp(level, reached[row - 1 : row + 1], times[row - 1 : row + 1]))

    @property
    def median_time(self) -> float:
        """The time by which half of all runs have reached zero, or infinity if that is after `until`."""
        return self.quantile(0.5)

    @property
    def mean_time(self) -> float:
        """The mean time to zero, with no horizon.

        The exact method always gives it, and "ssa" and "agents" do if every run reached zero. Otherwise it is NaN.
        """
        return self.mean_time_estimate.value

    @property
    def mean_time_estimate(self) -> Estimate:
        """`mean_time` with its interval."""
        if self.master is not None:
            time, error = self.master.mean_time, self.master.mean_time_error
            return Estimate(time, time * (1 - error), time * (1 + error))
        if self.times is None or not np.isfinite(self.times).all():
            return Estimate(np.nan, np.nan, np.nan)
        return positive_mean(self.times) if self.times.any() else Estimate(0.0, 0.0, 0.0)

    @property
    def quasi_stationary(self) -> Distribution:
        """The distribution in which the runs that survive settle. Only the exact method gives it."""
        if self.master is None:
            raise SettingsError('The quasi-stationary distribution needs method="exact".')
        return self.master.quasi_stationary

    @functools.cached_property
    def branching(self) -> Branching:
        """The answer to the same question in the limit of a large population."""
        return branching(self.model, population=self.population, compartments=self.compartments)

    def plot(self) -> Figure:
        """Draw the survival curve, and the probability on a log scale.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return draw("plot_extinction", self)
