"""`scenarios`: run a baseline and each policy in pairs, and add up the outcomes of every run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import OpioidsimError, SettingsError, shorten, warn
from opioidsim.core.expressions.tree import Expr, nodes
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.policy import BASELINE, Policy, guessed_deaths, scenario_models
from opioidsim.core.parallel import Progress
from opioidsim.core.results.run import Run
from opioidsim.core.seeds import name_key, resolve_seed
from opioidsim.core.validate import whole_number
from opioidsim.harness.cost import check_output
from opioidsim.harness.engines import EngineLike, make_engine, with_options_it_has
from opioidsim.harness.execution.dask_cluster import connected
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.settings import MAX_REPLICATES, output_grid
from opioidsim.harness.simulate import simulate

from .outcomes import Outcomes
from .result import Scenarios

_DEFAULT_POINTS = 41
_FEW_DIFFERENCES = 20  # if fewer pairs differ, the mean difference is too far from normal for Student's interval


def _parameters_in(rates: Sequence[Expr | None]) -> set[str]:
    return {node.value for node in nodes(filter(None, rates)) if node.op == "name"}


def _warn_of_unseen_changes(models: Mapping[str, AbstractModel], engine: str) -> None:
    """Warn of a scenario that changes something which an engine of counts does not read."""
    baseline = models[BASELINE]
    for scenario, model in models.items():
        if not isinstance(model, Model) or not isinstance(baseline, Model):
            continue
        read = _parameters_in([move.rate for move in model.expansion.moves])
        read_by_agents = _parameters_in([move.agent_rate for move in model.expansion.moves])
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
    cost: str | None = None,
    deaths: str | None = None,
    population: int | None = None,
    until: float | str | None = None,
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
        expressions, as in `{"zeta": "2 * zeta"}`. A name may be one group's, as in "gamma[young]". Under a key such
        as "interventions", it may hold entries to add, change or drop, as a file that extends the model would. A policy
        may also be another model, or a model's file.
    engine : str or Engine, default "ssa"
        The name of an engine, or an instance of a subclass of `Engine`. An outcome that counts transitions, as the
        default ones do, needs an engine that reports its flows.
    outcomes : str, sequence of str or mapping, optional
        Compartments, transitions, outputs or sums of them, as in "A + R". A mapping gives each a name. By default they
        are `cases`, the new entries to the model's `affected`, `overdose_deaths`, and each of the model's outputs.
    cost, deaths : str, optional
        The outcomes from which to work out the cost for each death averted. By default they are the one called `cost`,
        and the one called `overdose_deaths` or `deaths`, if there are such.
    population : int, optional
        The population size N. By default it is the model's.
    until : float or str, optional
        The horizon, in the model's unit of time or as a year. By default it is the model's `until`.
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
        The runs, a `table` of what each policy averts, and its `cost_per_death_averted`.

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
    chosen = Outcomes(models, outcomes, cost, deaths)
    network = model.network(population)
    times, horizon = output_grid(model, until, None, _DEFAULT_POINTS if points is None else points)
    pairs = engine.default_pairs if replicates is None else whole_number("replicates", replicates, MAX_REPLICATES)
    check_output(network, len(models) * (pairs if engine.stochastic else 1), len(times))

    runs: dict[str, Run] = {}
    values: dict[str, dict[str, np.ndarray]] = {}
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
            for outcome, total in chosen.add_up(scenario, runs[scenario]).items():
                values.setdefault(outcome, {})[scenario] = total

    cannot_couple = engine.stochastic and "coupled" not in engine.options()
    result = Scenarios(
        runs,
        {outcome: values[outcome] for outcome in chosen.terms},
        coupled=bool(coupled) and not cannot_couple,
        seed=runs[BASELINE].seed,
        counted=chosen.counted(),
        cost=chosen.cost,
        deaths=chosen.deaths,
    )
    if chosen.guesses_deaths:
        note = guessed_deaths(models.values())
        if note:
            warn(note)
    if not engine.needs_people:
        _warn_of_unseen_changes(models, engine.name)
    if engine.stochastic:
        _warn_of_few_differences(result)
    return result
