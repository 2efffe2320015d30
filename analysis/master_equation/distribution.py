"""`Distribution`, the result in which the master equation gives a probability for every state.

The states are stored as parallel arrays, one for each compartment. Marginals and moments are weighted sums over them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opioidsim.core.lowering.parts import total_of
from opioidsim.core.lowering.wholes import with_totals
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Shown):
    """A probability for every state, from `MasterEquation.distribution` or `MasterEquation.quasi_stationary`.

    Attributes
    ----------
    model : Model or ReactionModel
        The model that was solved.
    population : int
        The population size N.
    counts : dict of ndarray
        `counts["A"][x]` is the number of people in A in state x. With groups, the keys are parts such as "A[young]".
    probabilities : ndarray
        `probabilities[x]` is the probability of state x.
    error : float
        A bound on the probability that truncation has lost. For a quasi-stationary distribution, it is the
        probability of the states on the edge of the truncation.
    time : float or None
        The time, or None for a quasi-stationary distribution.
    decay_rate : float or None
        For a quasi-stationary distribution, the hazard of reaching zero from it, per unit of time.

    Examples
    --------
    >>> import opioidsim as osim
    >>> later = osim.master_equation("spar-illicit", population=20).distribution(5)
    >>> print(f"{later.mean['A']:.2f} people on average, and none with probability {later.marginal('A')[0]:.3f}")
    2.00 people on average, and none with probability 0.065
    """

    model: AbstractModel
    population: int
    counts: dict[str, Floats]
    probabilities: Floats
    error: float
    time: float | None = None
    decay_rate: float | None = None

    def __repr__(self) -> str:
        return f"<Distribution of {self.describe()}: {len(self.probabilities):,} states, error {self.error:.1g}>"

    def describe(self) -> str:
        """Name the model, the population and the time.

        Returns
        -------
        str
            One line, such as a plot's title.
        """
        when = "quasi-stationary" if self.time is None else f"at {self.model.time_text(self.time)}"
        return f"{self.model.name} at N = {self.population:,}, {when}"

    def marginal(self, compartments: str | Sequence[str]) -> pd.Series:
        """Give the probability of each count of one compartment, or of the total of several.

        Parameters
        ----------
        compartments : str or sequence of str
            The compartment, or those to add up. With groups, each is a total such as "A" or a part such as "A[young]".

        Returns
        -------
        pandas.Series
            The probabilities, indexed by the count.

        Raises
        ------
        UnknownNameError
            If the model has no such compartment.
        """
        names = [compartments] if isinstance(compartments, str) else list(compartments)
        people = np.rint(sum(total_of(self.counts, key, "compartment") for key in names)).astype(np.int64)
        by_total = np.bincount(people - people.min(), self.probabilities)
        return pd.Series(by_total, pd.RangeIndex(people.min(), people.max() + 1, name=" + ".join(names)))

    def _totals_and_parts(self) -> dict[str, Floats]:
        return with_totals(self.counts)

    @property
    def mean(self) -> pd.Series:
        """The mean count of each compartment, and then of each of its groups."""
        counts = self._totals_and_parts()
        return pd.Series({key: np.average(row, weights=self.probabilities) for key, row in counts.items()})

    @property
    def variance(self) -> pd.Series:
        """The variance of each compartment's count, and then of each of its groups', in people squared."""
        counts = self._totals_and_parts()
        squares = {key: (counts[key] - mean) ** 2 for key, mean in self.mean.items()}
        return pd.Series({key: np.average(row, weights=self.probabilities) for key, row in squares.items()})

    def to_frame(self) -> pd.DataFrame:
        """List the states in a table.

        Returns
        -------
        pandas.DataFrame
            A row for each state, with a column for each compartment and then `probability`.
        """
        frame = pd.DataFrame(
            {key: row if (row % 1).any() else row.astype(np.int64) for key, row in self.counts.items()}
        )
        frame.insert(len(self.counts), "probability", self.probabilities, allow_duplicates=True)
        return frame

    def plot(self, compartments: str | Sequence[str] | None = None) -> Figure:
        """Draw the probability of each count, in a panel for each compartment.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments to draw, if not all of them.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return draw("plot_distribution", self, compartments)
