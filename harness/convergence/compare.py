"""`compare`: check its arguments, make the runs that the plan asks for, and hand them on for a verdict."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from opioidsim.core.engine import Engine
from opioidsim.core.errors import OpioidsimWarning, SettingsError, shorten
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.compartmental import Model, require_people
from opioidsim.core.model.schema_base import MAX_POPULATION
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import engine_number, replicate_seed, resolve_seed
from opioidsim.core.validate import choice, positive_number, whole_number
from opioidsim.harness.engine_list import ENGINES
from opioidsim.harness.engines import EngineLike, default_engines, make_engine
from opioidsim.harness.execution import process_pool
from opioidsim.harness.execution.dask_cluster import Cluster, connected
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.settings import MAX_REPLICATES, horizon_of, resolve_workers
from opioidsim.harness.simulate import simulate

from .plan import Plan
from .result import Comparison
from .sample_size import Task, fit_budget, is_slow
from .verdict import Runs, conclude

# Nominal seconds of one core. An engine that is written in Python needs more of them to reach a verdict.
DEFAULT_BUDGET, BUDGET_WITH_A_SLOW_ENGINE = 120.0, 600.0

# Each check's runs have random streams of their own. Changing a number here would change users' results.
_CHECK_NUMBERS = {"path": 0, "equilibrium": 1, "spread": 2, "distribution": 3, "picture": 4}


def compare(
    model: ModelLike,
    *,
    engines: EngineLike | Sequence[EngineLike] | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    until: float | str | None = None,
    population: int | None = None,
    replicates: int | None = None,
    budget: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    substitutes: Mapping[str, ModelLike] | None = None,
    cluster: Any = None,
    progress: bool | Progress | None = None,
) -> Comparison:
    """Test whether stochastic engines converge to the ODE, and agree with each other.

    The harness works out how many people and replicates each check needs, makes those runs, and puts a confidence
    interval on every gap from the ODE. The verdict is "agree" if every interval lies inside the tolerance, "differ" if
    one lies wholly outside it, and "inconclusive" otherwise.

    With groups, it judges each compartment's total. It also judges the larger parts, and the model's outputs, within up
    to five times the tolerance. The path has the model's interventions, and the long run leaves them out.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, a catalogue name, or the path of a model file.
    engines : str, Engine, or a list of them, optional
        The engines to test, by name or as instances of `Engine`. By default they are "ssa", "tau" and "agents".
    tolerance : float or dict, optional
        The relative gap that still counts as agreement, for all engines or by engine's name: 0.01 is 1%. By default
        it is 1% for "ssa" and "tau", 5% for "agents", and 10% for an engine that is written in Python.
    until : float or str, optional
        The end of the path that is checked, as a time or a year. By default it is the model's own horizon.
    population : int, optional
        The largest population to run. By default it is worked out from the tolerance.
    replicates : int, optional
        The number of runs at the largest population. By default it is 64, or more if the tolerance needs more.
    budget : float, optional
        The most work to do, in nominal seconds of one core. If the planned runs exceed it, the most expensive ones
        use a smaller population. By default it is 120, or 600 if one of the engines is written in Python.
    seed : int, optional
        The seed of all the runs. By default one is drawn, and the result keeps it.
    workers : int, optional
        How many cores to use. By default it is all of them. This changes no number.
    substitutes : dict, optional
        For some engines' names, another model to run in place of `model`. Use it to see a planted error detected.
    cluster : str or Dask client, optional
        The address of a Dask scheduler, or a client, on which to make the runs. This changes no number.
    progress : bool or callable, optional
        True or False for a progress bar on standard error, or a function to call with the fraction that is done. By
        default there is a bar if standard error is a terminal.

    Returns
    -------
    Comparison
        The verdict, the reasons for it, and the tables and runs behind it.

    Raises
    ------
    SettingsError
        If an argument is not valid, or no stochastic engine is named.
    ModelError
        If the model is not valid, or one of the engines cannot run it.
    EngineError
        If an engine of your own raises an exception, or returns something other than counts.

    Examples
    --------
    >>> import opioidsim as osim
    >>> osim.compare("spar", engines="ssa", tolerance=0.1, seed=1).verdict
    'agree'

    Here the engine is given a model in which treatment starts at twice the rate, and the harness notices:

    >>> wrong = osim.load("spar").with_parameters(zeta=0.5)
    >>> osim.compare("spar", engines="ssa", tolerance=0.1, substitutes={"ssa": wrong}, seed=1).verdict
    'differ'
    """
    model = as_model(model)
    chosen = _engines(model, engines)
    if budget is None:
        budget = BUDGET_WITH_A_SLOW_ENGINE if any(map(is_slow, chosen.values())) else DEFAULT_BUDGET
    budget, seed, workers = positive_number("budget", budget), resolve_seed(seed), resolve_workers(workers)
    plan = Plan(
        model,
        chosen,
        substitutes=_substitutes(model, chosen, substitutes or {}),
        tolerances=_tolerances(chosen, tolerance),
        until=model.until if until is None else horizon_of(model, until),
        population=None if population is None else whole_number("population", population, MAX_POPULATION),
        replicates=None if replicates is None else whole_number("replicates", replicates, MAX_REPLICATES),
    )
    wanted = plan.tasks()
    with (
        connected(cluster) as remote,
        warnings.catch_warnings(),
        reporting(progress, f"{model.name}: comparing") as report,
    ):
        warnings.filterwarnings("ignore", ".*(rounds to nobody|are rounded)", OpioidsimWarning)  # small N is on purpose
        try:
            runs = _make_runs(plan, fit_budget(wanted, budget), seed, workers, report, remote)
        except BaseException:
            process_pool.stop()
            raise
        return conclude(plan, runs, seed=seed, budget=budget, needed=sum(task.seconds for task in wanted))


def _make_runs(
    plan: Plan, tasks: list[Task], seed: int, workers: int, progress: Progress, cluster: Cluster | None
) -> Runs:
    """Simulate every task, at each population of its ladder."""
    for engine in plan.engines.values():
        seconds = sum(task.seconds for task in tasks if task.engine is engine)
        if engine.parallelism == "processes" and cluster is None and process_pool.worthwhile(seconds, workers):
            process_pool.start(workers, engine.warm_up, plan.model)  # the workers start while other engines run

    runs: Runs = {}
    total_seconds = sum(task.seconds for task in tasks) or 1.0
    done = 0.0
    for task in tasks:
        first_stream = 100 * (10 * engine_number(task.engine.name) + _CHECK_NUMBERS[task.check])
        runs[task.check, task.engine.name] = []
        for rung, (population, replicates) in enumerate(task.runs()):
            share = task.seconds_for(population, replicates) / total_seconds

            def report(fraction: float, done: float = done, share: float = share) -> None:
                progress(done + share * fraction)

            run = simulate(
                plan.model_for(task, population),
                task.engine,
                population=population,
                times=plan.times_for(task),
                replicates=replicates,
                seed=replicate_seed(seed, "compare", first_stream + rung) % 2**63,
                workers=workers,
                cluster=cluster,
                max_events=math.inf,  # the budget is the limit
                progress=report,
            )
            runs[task.check, task.engine.name].append(run)
            done += share
    return runs


def _engines(model: AbstractModel, engines: EngineLike | Sequence[EngineLike] | None) -> dict[str, Engine]:
    """The engines to compare, by name: the listed ones in the order of the list, and then the user's own."""
    if engines is None:
        given = [engine for engine in default_engines() if isinstance(model, Model) or not engine.needs_people]
    elif isinstance(engines, str):
        given = [make_engine(name) for name in engines.split(",")]
    elif isinstance(engines, Iterable):
        given = [make_engine(engine) for engine in engines]
    else:
        given = [make_engine(engines)]
    chosen: dict[str, Engine] = {}
    for engine in given:
        if engine.needs_people:
            require_people(model)
        if chosen.get(engine.name, engine) != engine:
            raise SettingsError(f"Two different engines are called {engine.name}. Give each a name of its own.")
        if engine.stochastic:
            chosen[engine.name] = engine
    if not chosen:
        raise SettingsError("Name at least one of ssa, tau and agents to set against the ODE, or your own engine.")
    order = dict.fromkeys([*ENGINES, *chosen])
    return {name: chosen[name].counts_only() for name in order if name in chosen}


def _name_among(name: str, known: Collection[str]) -> str:
    """The name of one of these engines. Ours may be written in any case, and a user's is taken as it stands."""
    return name if name in known else choice("engine", name, tuple(known))


def _tolerances(engines: dict[str, Engine], tolerance: float | Mapping[str, float] | None) -> dict[str, float]:
    """The relative tolerance of each engine, from one number for all, a number for some, or their defaults."""
    tolerances = {name: engine.default_tolerance for name, engine in engines.items()}
    given: Mapping[str, Any] = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(engines, tolerance)
    for name, value in given.items():
        if value is None:
            continue
        name = _name_among(name, [*engines, *ENGINES])
        if not 1e-6 <= positive_number("tolerance", value) < 1:
            raise SettingsError(
                f"tolerance is a fraction from 0.000001 up to 1, as in 0.01 for 1%, not {shorten(value)}."
            )
        if name in engines:
            tolerances[name] = float(value)
    return tolerances


def _substitutes(
    model: AbstractModel, engines: dict[str, Engine], substitutes: Mapping[str, ModelLike]
) -> dict[str, AbstractModel]:
    """Load the model that each of some engines runs in place of `model`."""
    loaded = {_name_among(name, engines): as_model(other) for name, other in substitutes.items()}
    for name, other in loaded.items():
        if other.network().species != model.network().species:
            raise SettingsError(
                f"The substitute for {name} needs the same compartments as {model.name}, in the same order."
            )
    return loaded
