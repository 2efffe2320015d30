"""The result of `scenarios`: the runs, and tables of what each policy averts and at what cost."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opioidsim.analysis.estimates import wilson
from opioidsim.core.errors import SettingsError
from opioidsim.core.model.policy import BASELINE
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.results.run import Run
from opioidsim.core.results.statistics import mean_interval
from opioidsim.core.validate import pick

from .cost_effectiveness import cost_per_death, in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ODE_ERROR = 1e-8  # a smaller relative difference between two solutions of the ODE is only the solver's error


@dataclass(frozen=True, repr=False, eq=False)
class Scenarios(Shown):
    """The runs of a baseline and of some policies, and what each policy averts. `scenarios` returns one.

    Attributes
    ----------
    runs : mapping of str to Run
        The run of each scenario, with "baseline" first.
    values : mapping
        `values[outcome][scenario]` is that outcome in people, events or an output's unit, with shape (replicate, time).
    coupled : bool
        Whether the runs of a pair used common random numbers. It is false for a stochastic engine that has no option
        `coupled`, even if the two runs share their seed.
    seed : int or None
        The seed that repeats the result. It is None for an engine that is not stochastic.
    counted : mapping
        `counted[outcome]` names the compartments, transitions and outputs that the outcome adds up.
    cost, deaths : str or None
        The two outcomes that `cost_per_death_averted` is worked out from. They are None if there is no such pair.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.scenarios("spar", {"treatment": {"zeta": "2 * zeta"}}, "ode", population=100_000)
    >>> result.policies, result.counted["cases"]
    (['treatment'], ['addict', 'black_market', 'diverted_pills'])
    >>> print(f"{result.averted('treatment', 'overdose_deaths')[0, -1]:.1f} deaths averted")
    5.4 deaths averted
    """

    runs: Mapping[str, Run]
    values: Mapping[str, Mapping[str, np.ndarray]]
    coupled: bool
    seed: int | None
    counted: Mapping[str, Sequence[str]] = field(default_factory=dict)
    cost: str | None = None
    deaths: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle, which lacks `counted` if release 0.1 wrote it."""
        vars(self).update({"counted": {}} | state)

    @property
    def baseline(self) -> Run:
        """The run of the model with no policy."""
        return self.runs[BASELINE]

    @property
    def policies(self) -> list[str]:
        """The names of the scenarios other than the baseline."""
        return list(self.runs)[1:]

    def describe(self) -> str:
        """Give the settings of the runs, and say how they are paired.

        Returns
        -------
        str
            One line, such as a plot's title.
        """
        settings = self.baseline.describe()
        if self.seed is None:
            return settings
        if self.coupled:
            return f"{settings}; common random numbers"
        if all(run.seed == self.seed for run in self.runs.values()):
            return f"{settings}; pairs share only their seed"
        return f"{settings}; independent runs"

    def definitions(self) -> list[str]:
        """Say what the outcomes count.

        Returns
        -------
        list of str
            A sentence for each outcome whose name does not already say it.
        """
        sums = {outcome: " + ".join(keys) for outcome, keys in self.counted.items()}
        return [f"{outcome} counts {terms}." for outcome, terms in sums.items() if terms != outcome]

    def __repr__(self) -> str:
        shown = self.table[["baseline", "policy", "averted", "low", "high", "benefit"]]
        return "\n".join([self.describe(), str(shown), *self.definitions(), *self.cost_sentences()])

    def averted(self, scenario: str, outcome: str) -> np.ndarray:
        """Give what a policy averts in each pair of runs, at each time.

        Parameters
        ----------
        scenario : str
            The name of the policy.
        outcome : str
            The name of the outcome.

        Returns
        -------
        ndarray
            The baseline's outcome less the policy's, with shape (replicate, time).

        Raises
        ------
        UnknownNameError
            If there is no such scenario or outcome.
        """
        values = pick(self.values, outcome, "outcome")
        return values[BASELINE] - pick(values, scenario, "scenario")

    def _row(self, scenario: str, outcome: str) -> dict[str, float]:
        """Make one row of `table`."""
        baseline = self.values[outcome][BASELINE][:, -1].astype(float)
        policy = self.values[outcome][scenario][:, -1].astype(float)
        averted, pairs = baseline - policy, len(baseline)
        negligible = self._negligible(outcome)
        benefit = wilson(int((averted > negligible).sum()), pairs)
        low, high = mean_interval(averted)
        run_low, run_high = np.quantile(averted, [0.025, 0.975])
        with np.errstate(all="ignore"):
            variance_saved = (baseline.var() + policy.var()) / averted.var()
        row = {
            "baseline": baseline.mean(),
            "policy": policy.mean(),
            "averted": averted.mean(),
            "low": low,
            "high": high,
            "share": averted.mean() / baseline.mean() if baseline.mean() else np.nan,
            "run_low": run_low,
            "run_high": run_high,
            "benefit": benefit.value,
            "benefit_low": benefit.low,
            "benefit_high": benefit.high,
            "harm": np.mean(averted < -negligible),
            "variance_saved": variance_saved,
        }
        if pairs == 1:  # one pair says nothing about scatter
            row |= dict.fromkeys(("run_low", "run_high", "benefit_low", "benefit_high", "variance_saved"), np.nan)
        return {key: float(value) for key, value in row.items()}

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """The summary at the last time, with a row for each scenario and outcome.

        - `baseline` and `policy` are the outcome's two means.
        - `averted` is their difference, with its 95% interval from `low` to `high`. `share` is that over `baseline`.
          So a policy that adds to a cost averts a negative amount of it.
        - 95% of single pairs have a difference from `run_low` to `run_high`.
        - `benefit` is the share of pairs in which the policy does better, with its 95% interval from `benefit_low` to
          `benefit_high`. `harm` is the share in which it does worse.
        - `variance_saved` is how many times as many independent runs would be needed for an interval as narrow.
        """
        index = pd.MultiIndex.from_product([self.policies, list(self.values)], names=["scenario", "outcome"])
        return pd.DataFrame([self._row(*pair) for pair in index], index)

    @functools.cached_property
    def cost_per_death_averted(self) -> pd.DataFrame:
        """The extra cost of each policy for each death that it averts, at the last time, with a row for each policy.

        - `value` is `extra_cost` over `deaths_averted`, and its 95% interval, by Fieller's method, runs from `low` to
          `high`. It is negative if the policy saves money, and NaN if it averts no deaths.
        - `cost_low` and `cost_high`, and `deaths_low` and `deaths_high`, are the 95% intervals of those two means. If
          the second holds 0, the ratio's interval has no ends, and `low` and `high` are infinite.
        - `verdict` says in a few words which of these cases it is.

        It raises a `SettingsError` if the result has no `cost` and `deaths`.
        """
        if self.cost is None or self.deaths is None:
            raise SettingsError(
                "A cost for each death averted needs two outcomes. Give the model outputs called cost and deaths, or "
                'name others, as in cost="spending", deaths="overdose" (--cost and --deaths).'
            )
        rows = []
        for policy in self.policies:
            extra_cost = -self._differences(policy, self.cost)
            rows.append(cost_per_death(extra_cost, self._differences(policy, self.deaths), exact=self.seed is None))
        return pd.DataFrame(rows, pd.Index(self.policies, name="scenario"))

    def _differences(self, scenario: str, outcome: str) -> np.ndarray:
        """What is averted by the end in each pair, with the error of the ODE's solver taken as nothing."""
        averted = self.averted(scenario, outcome)[:, -1].astype(float)
        return np.where(np.abs(averted) > self._negligible(outcome), averted, 0.0)

    def _negligible(self, outcome: str) -> float:
        return _ODE_ERROR * max(abs(self.values[outcome][BASELINE][0, -1]), 1.0) if self.seed is None else 0.0

    def cost_sentences(self) -> list[str]:
        """Put `cost_per_death_averted` into words.

        Returns
        -------
        list of str
            A sentence for each policy, or none if the result has no `cost`.
        """
        if self.cost is None:
            return []
        return [f"{policy}: {in_words(row)}" for policy, row in self.cost_per_death_averted.iterrows()]

    def to_frame(self) -> pd.DataFrame:
        """List every pair of runs, at the last time.

        Returns
        -------
        pandas.DataFrame
            A row for each `scenario`, `outcome` and `replicate`, with `baseline`, `policy` and `averted`.
        """
        tables = {}
        for scenario in self.policies:
            for outcome, values in self.values.items():
                columns = {"baseline": values[BASELINE][:, -1], "policy": values[scenario][:, -1]}
                tables[scenario, outcome] = pd.DataFrame(columns)
        frame = pd.concat(tables, names=["scenario", "outcome", "replicate"]).reset_index()
        return frame.assign(averted=frame["baseline"] - frame["policy"])

    def plot(self) -> Figure:
        """Draw what is averted over time for each outcome, and how that varies between pairs of runs.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return draw("plot_scenarios", self)
