"""Compare named policies with a baseline, to see what each one averts.

Each scenario is simulated with the same number of replicates, and replicate i of a policy is *paired* with replicate i
of the baseline. What the policy averts is the mean difference within the pairs, whose variance is

    Var(X - Y) = Var(X) + Var(Y) - 2 Cov(X, Y)

So the two runs of a pair use *common random numbers*: each transition, or each person, draws from the same random
stream in both. The runs then differ mostly through the policy, and far fewer pairs are needed. An engine does this
through its option `coupled`. On an engine without that option, the two runs share only their seed. They start alike,
but fall out of step once they use their random numbers differently.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opioidsim.core.errors import OpioidsimError, SettingsError, shorten, warn
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.policy import BASELINE, DEATHS, Policy, guessed_deaths, scenario_models, usual_outcomes
from opioidsim.core.model.selection import read_output
from opioidsim.core.parallel import Progress
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.results.run import Run
from opioidsim.core.results.statistics import mean_interval
from opioidsim.core.seeds import name_key, resolve_seed
from opioidsim.core.validate import names_in, pick, whole_number
from opioidsim.harness.cost import check_output
from opioidsim.harness.engines import EngineLike, make_engine, with_options_it_has
from opioidsim.harness.execution.dask_cluster import connected
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.settings import MAX_REPLICATES, output_grid
from opioidsim.harness.simulate import simulate

from .estimates import wilson

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_POINTS = 41
_FEW_DIFFERENCES = 20  # if fewer pairs differ, the mean difference is too far from normal for Student's interval
_ODE_ERROR = 1e-8  # a smaller relative difference between two solutions of the ODE is only the solver's error


@dataclass(frozen=True, repr=False, eq=False)
class Scenarios(Shown):
    """The runs of a baseline and of some policies, and what each policy averts. `scenarios` returns one.

    Attributes
    ----------
    runs : mapping of str to Run
        The run of each scenario, with "baseline" first.
    values : mapping
        `values[outcome][scenario]` is that outcome in people or events, with shape (replicate, time).
    coupled : bool
        Whether the runs of a pair used common random numbers. It is false for a stochastic engine that has no option
        `coupled`, even if the two runs share their seed.
    seed : int or None
        The seed that repeats the result. It is None for an engine that is not stochastic.
    counted : mapping
        `counted[outcome]` names the compartments and transitions that the outcome adds up.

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
        return "\n".join([self.describe(), str(shown), *self.definitions()])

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
        negligible = _ODE_ERROR * max(abs(baseline[0]), 1.0) if self.seed is None else 0.0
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
        - 95% of single pairs have a difference from `run_low` to `run_high`.
        - `benefit` is the share of pairs in which the policy does better, with its 95% interval from `benefit_low` to
          `benefit_high`. `harm` is the share in which it does worse.
        - `variance_saved` is how many times as many independent runs would be needed for an interval as narrow.
        """
        index = pd.MultiIndex.from_product([self.policies, list(self.values)], names=["scenario", "outcome"])
        return pd.DataFrame([self._row(*pair) for pair in index], index)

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


# By outcome and then by scenario, the terms to add up: compartments, and transitions written as `flow_NAME`.
# They may differ between scenarios, since a policy can be another model altogether.
Terms = dict[str, dict[str, list[str]]]


def _usual_terms(models: Mapping[str, AbstractModel]) -> Terms:
    """Find the terms of the default outcomes, which are new cases and overdose deaths."""
    usual = {scenario: usual_outcomes(model) for scenario, model in models.items()}
    terms: Terms = {}
    for outcomes in usual.values():
        for outcome in outcomes:
            terms[outcome] = {
                scenario: [f"flow_{transition}" for transition in usual[scenario].get(outcome, ())]
                for scenario in models
            }
    if not terms:
        raise SettingsError(
            f"{models[BASELINE].source}: has no affected compartments and no overdose transition, so there are "
            'no cases or deaths to count. Name the outcomes (--outcome), as in "A + R".'
        )
    return terms


def _named_terms(models: Mapping[str, AbstractModel], outcomes: Any) -> Terms:
    """Find the terms of the outcomes that the user named, among which the default ones may be."""
    named = outcomes if isinstance(outcomes, Mapping) else {key: key for key in names_in("outcomes", outcomes)}
    if not named:
        raise SettingsError("Name at least one outcome.")
    terms: Terms = {outcome: {} for outcome in named}
    for scenario, model in models.items():
        network, usual = model.network(), usual_outcomes(model)
        keys = [*network.species, *(f"flow_{reaction.name}" for reaction in network.reactions)]
        for outcome, definition in named.items():
            if isinstance(definition, str) and definition not in keys:
                definition = usual.get(definition, definition)
            _, compartment_weights, flow_weights = read_output(network, definition)
            weights = np.concatenate([compartment_weights, flow_weights])
            terms[outcome][scenario] = [key for key, weight in zip(keys, weights, strict=True) if weight]
    return terms


def _add_up(run: Run, keys: Sequence[str]) -> np.ndarray:
    """Add up some terms of a run, by replicate and time."""
    total = np.zeros((run.replicates, len(run.times)), np.int64)
    for key in keys:
        total = total + (run[key] if key in run else run.flow(key.removeprefix("flow_")))
    return total


def _counted_names(by_scenario: Mapping[str, list[str]]) -> list[str]:
    """Name, once each, everything that an outcome counts in any scenario."""
    names = [key.removeprefix("flow_") for keys in by_scenario.values() for key in keys]
    return list(dict.fromkeys(names))


def _warn_of_unseen_changes(models: Mapping[str, AbstractModel], engine: str) -> None:
    """Warn of a scenario that changes something which an engine of counts does not read."""
    baseline = models[BASELINE]
    for scenario, model in models.items():
        if not isinstance(model, Model) or not isinstance(baseline, Model):
            continue
        read = {key for rate in model.names.rates.values() for key in rate.values("name")}
        read_by_agents = {key for rate in model.names.agent_rates.values() for key in rate.values("name")}
        unseen = [key for key in read_by_agents - read if model.constants.get(key) != baseline.constants.get(key)]
        if model.agents != baseline.agents:
            unseen.append("[agents]")
        if model.names.rates == baseline.names.rates and model.names.agent_rates != baseline.names.agent_rates:
            unseen.append("an agent_rate")
        if unseen:
            warn(
                f"{shorten(scenario)} changes {', '.join(sorted(unseen))}, which only agents see, and the engine is "
                f"{engine}. Use the engine agents (--engine agents)."
            )


def _warn_of_few_differences(result: Scenarios) -> None:
    for scenario, outcome in result.table.index:
        averted = result.averted(scenario, outcome)[:, -1]
        differing = np.count_nonzero(averted)
        if differing == len(averted) < _FEW_DIFFERENCES:
            warn(f"There are only {differing} pairs of runs, so an interval may be too narrow. Use more replicates.")
        elif differing < _FEW_DIFFERENCES:
            warn(
                f"Under {shorten(scenario)}, {outcome} differ in only {differing} of {len(averted):,} pairs of runs, "
                "so that interval may be too narrow. Use more replicates or people."
            )


def scenarios(
    model: ModelLike,
    policies: Mapping[str, Policy],
    engine: EngineLike = "ssa",
    *,
    outcomes: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    population: int | None = None,
    until: float | None = None,
    points: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    coupled: bool = True,
    workers: int | None = None,
    cluster: Any = None,
    max_events: float | None = None,
    progress: bool | Progress | None = None,
) -> Scenarios:
    """Simulate some policies and a baseline, and estimate what each policy averts.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The baseline: a model, the name of a built-in one, or the path of a model file.
    policies : mapping
        Each policy under its name. A policy is a mapping of parameters and starting shares to new values or
        expressions, as in `{"zeta": "2 * zeta"}`. It may also be another model, or a model's file.
    engine : str or Engine, default "ssa"
        The name of an engine, or an instance of a subclass of `Engine`. An outcome that counts transitions, as the
        default ones do, needs an engine that reports its flows.
    outcomes : str, sequence of str or mapping, optional
        Compartments, transitions or sums of them, as in "A + R". A mapping gives each a name. By default they are
        `cases`, the new entries to the model's `affected`, and `overdose_deaths`.
    population : int, optional
        The population size N. By default it is the model's.
    until : float, optional
        The horizon, in the model's unit of time. By default it is the model's `until`.
    points : int, optional
        The number of evenly spaced output times. The default is 41.
    replicates : int, optional
        The number of runs of each scenario. By default it is the engine's `default_pairs`, which is 1,000 for "ssa"
        and "tau", and 100 for "agents".
    seed : int, optional
        The seed of the random numbers. By default one is drawn, and the result records it.
    coupled : bool, default True
        Whether replicate i of every scenario uses common random numbers, which narrows the intervals. On an engine
        with no option `coupled`, they share only their seed. If false, the scenarios are independent.
    workers : int, optional
        How many cores to use. By default all are used. The result does not depend on it.
    cluster : str or distributed.Client, optional
        A Dask scheduler's address, or a client, on which to make the runs.
    max_events : float, optional
        The most work to allow for one scenario, in events. By default it is the engine's limit.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction that is done. By default a bar is
        shown for long work in a terminal.

    Returns
    -------
    Scenarios
        The runs, and a `table` of what each policy averts.

    Raises
    ------
    SettingsError
        If there is no policy or no outcome, or a setting is out of range.
    ModelError
        If a policy makes an invalid model, or the engine cannot run one.
    UnknownNameError
        If a name is not in the model, or an outcome needs flows that the engine does not report.
    LimitError
        If the runs would take too much work or memory.

    Examples
    --------
    >>> import opioidsim as osim
    >>> policies = {"treatment": {"zeta": "2 * zeta"}}
    >>> result = osim.scenarios("spar", policies, outcomes="overdose", population=5_000, seed=1, workers=1)
    >>> row = result.table.loc["treatment", "overdose"]
    >>> print(f"{row['averted']:.2f} of {row['baseline']:.2f} deaths averted ({row['low']:.2f} to {row['high']:.2f})")
    0.27 of 1.33 deaths averted (0.24 to 0.30)
    """
    model, seed = as_model(model), resolve_seed(seed)
    engine = with_options_it_has(make_engine(engine), coupled=bool(coupled)).counts_only()
    models = scenario_models(model, policies)
    if len(models) < 2:
        raise SettingsError('Name at least one policy (--scenario), as in "treatment: zeta = 2 * zeta".')
    terms = _usual_terms(models) if outcomes is None else _named_terms(models, outcomes)
    network = model.network(population)
    times, horizon = output_grid(model, until, None, _DEFAULT_POINTS if points is None else points)
    pairs = engine.default_pairs if replicates is None else whole_number("replicates", replicates, MAX_REPLICATES)
    check_output(network, len(models) * (pairs if engine.stochastic else 1), len(times))

    runs: dict[str, Run] = {}
    values: dict[str, dict[str, np.ndarray]] = {outcome: {} for outcome in terms}
    with connected(cluster) as remote, reporting(progress, f"{model.name}: {len(models)} scenarios") as report:
        for scenario, scenario_model in models.items():
            try:
                runs[scenario] = simulate(
                    scenario_model,
                    engine,
                    population=network.population,
                    until=horizon,
                    points=len(times),
                    replicates=pairs,
                    seed=seed if coupled or scenario == BASELINE else seed ^ name_key(scenario),
                    workers=workers,
                    cluster=remote,
                    max_events=max_events,
                    progress=lambda done: report((len(runs) + done) / len(models)),
                )
            except OpioidsimError as error:
                if scenario == BASELINE:
                    raise
                raise type(error)(f"scenario {shorten(scenario)}: {error}") from None
            # Adding up now, and not at the end, refuses an engine without flows after its first run.
            for outcome in terms:
                values[outcome][scenario] = _add_up(runs[scenario], terms[outcome][scenario])

    cannot_couple = engine.stochastic and "coupled" not in engine.options()
    counted = {outcome: _counted_names(by_scenario) for outcome, by_scenario in terms.items()}
    result = Scenarios(runs, values, bool(coupled) and not cannot_couple, runs[BASELINE].seed, counted)
    if DEATHS in terms and not isinstance(outcomes, Mapping):
        note = guessed_deaths(models.values())
        if note:
            warn(note)
    if not engine.needs_people:
        _warn_of_unseen_changes(models, engine.name)
    if engine.stochastic:
        _warn_of_few_differences(result)
    return result
