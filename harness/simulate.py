"""`simulate`, the front door: run a model on one engine.

A call goes through four steps. `engines.make_engine` turns the engine's name and options into an `Engine`. The model
becomes a reaction network at the chosen population. `replicates.Replicator` checks the cost and calls the engine's
`sample`. And the paths that come back are labelled and returned as a `Run`.
"""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.parallel import Progress
from opioidsim.core.problem import Problem
from opioidsim.core.results.checkpoint import Checkpoint
from opioidsim.core.results.run import Run
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.typing import Floats
from opioidsim.core.validate import choice, history_setting, positive_number, whole_number
from opioidsim.gillespie.process import Process
from opioidsim.gillespie.simd.codegen import lane_source

from .cost import check_output
from .engines import EngineLike, make_engine, with_options_it_has
from .execution.dask_cluster import connected
from .execution.progress import reporting
from .replicates import Replicator
from .resume import checkpoint_of, for_replicates, network_from
from .settings import MAX_REPLICATES, output_grid, resolve_workers

if TYPE_CHECKING:
    from opioidsim.abm.community import Community


def simulate(
    model: ModelLike,
    engine: EngineLike = "ode",
    *,
    population: int | None = None,
    until: float | None = None,
    times: ArrayLike | None = None,
    points: int | None = None,
    replicates: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    backend: str = "numba",
    accuracy: float | None = None,
    history: bool | int | None = None,
    time_step: float | None = None,
    community: type[Community] | None = None,
    coupled: bool = False,
    cluster: Any = None,
    max_events: float | None = None,
    progress: bool | Progress | None = None,
    resume: Run | str | os.PathLike[str] | None = None,
) -> Run:
    """Run a model on one engine.

    To change a parameter, change the model: `simulate(model.with_parameters(zeta=0.5))`.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, a catalogue name, or the path of a model file or an SBML file.
    engine : str or Engine, default "ode"
        "ode" for the differential equation, "ssa" for Gillespie's exact method, "tau" for tau-leaping, or "agents"
        for Mesa agents. "textbook-ssa", "textbook-tau" and "textbook-agents" are their plain versions, and an
        instance of your own subclass of `Engine` will do too.
    population : int, optional
        The number of people, N. By default it is the model's own.
    until : float, optional
        The horizon, in the model's unit of time. By default it is the model's own. If the model has an `origin`, this
        and `times` may be years or dates.
    times : array_like, optional
        The increasing times at which to record the state. Give these or `points`, not both.
    points : int, optional
        The number of evenly spaced output times from 0 to `until`. By default there are 101.
    replicates : int, default 1
        The number of independent runs. The ODE always gives one.
    seed : int, optional
        The seed. Replicate i depends on the seed and on i alone. By default one is drawn, and the run keeps it.
    workers : int, optional
        How many cores to use. By default it is all of them. This changes no number.
    backend : {"numba", "numpy"}, default "numba"
        For "ssa" only: "numpy" is a slow reference that gives the same paths.
    accuracy : float, optional
        For "tau": the largest relative change of a count in one leap, from 0.0001 to 0.2, and 0.05 by default. The
        two textbook engines that take steps have it too.
    history : bool or int, optional
        For "agents" only: False keeps just the counts, and not each person's events. A number, such as 10_000, keeps
        the events of a random sample of that many people in each replicate. This changes no count.
    time_step : float, optional
        For "agents" only: move people on this fixed step, which shows the bias that a time step brings. By default
        time is continuous.
    community : subclass of Community, optional
        For "agents" only: your own Mesa model, to run in place of `Community`.
    coupled : bool, default False
        Give each transition, or each person, a random stream of its own. Two models that are run with one seed then
        use common random numbers, so their difference has less noise.
    cluster : str or Dask client, optional
        The address of a Dask scheduler, or a client, on which to run. This changes no number.
    max_events : float, optional
        The most work to accept, in events. By default it is the engine's own limit.
    progress : bool or callable, optional
        True or False for a progress bar on standard error, or a function to call with the fraction that is done. By
        default a long run shows the bar if standard error is a terminal.
    resume : Run or path, optional
        A run, or the folder of a saved one. Each of its replicates is taken on from where it ended, on the same clock,
        with new random numbers. The model and the engine may differ from that run's, but not the compartments.

    Returns
    -------
    Run
        The counts and flows. `run["A"]` is the people in compartment A, with shape (replicate, time).

    Raises
    ------
    SettingsError
        If an argument is not valid, or belongs to another engine.
    ModelError
        If the model is not valid, the engine cannot run it, or a rate turns negative or infinite.
    LimitError
        If the run would take more work than `max_events`, or more memory than there is.
    EngineError
        If an engine of your own raises an exception, or returns something other than counts.

    Examples
    --------
    >>> import opioidsim as osim
    >>> ode = osim.simulate("spar", population=10_000, until=10)
    >>> round(float(ode["A"][0, -1]), 1)
    72.1
    >>> run = osim.simulate("spar", "ssa", population=10_000, until=10, replicates=200, seed=1)
    >>> run["A"].shape
    (200, 101)
    >>> round(float(run["A"][:, -1].mean()), 1)
    71.6
    """
    model = as_model(model)
    options = {"accuracy": accuracy, "time_step": time_step, "community": community}
    engine = _configured(make_engine(engine), options, history=history, backend=backend, coupled=coupled)
    checkpoint = None
    if resume is not None:
        checkpoint, population = checkpoint_of(resume, model, engine, population)
    grid = output_grid(model, until, times, points, checkpoint.time if checkpoint else 0.0)
    return run_on_grid(
        model,
        engine,
        grid,
        checkpoint,
        population=population,
        replicates=replicates,
        seed=seed,
        workers=workers,
        cluster=cluster,
        max_events=max_events,
        progress=progress,
    )


def run_on_grid(
    model: AbstractModel,
    engine: Engine,
    grid: tuple[Floats, float],
    checkpoint: Checkpoint | None,
    *,
    population: int | None,
    replicates: int,
    seed: int | None,
    workers: int | None,
    cluster: Any,
    max_events: float | None,
    progress: bool | Progress | None,
) -> Run:
    """Do the rest of `simulate`, given the engine and the start. `grid` is the output times and the horizon."""
    times, until = grid
    replicates = whole_number("replicates", replicates, MAX_REPLICATES)
    seed, workers = resolve_seed(seed), resolve_workers(workers)
    limit = max_events if max_events in (None, math.inf) else positive_number("max_events", max_events)
    if not engine.stochastic:  # there is one path, and it is quickly found
        replicates, cluster, limit, progress = 1, None, math.inf, False
    network = model.network(population)
    if checkpoint is not None:
        check_output(network, replicates, len(times))
        checkpoint = for_replicates(checkpoint, network, engine, replicates)
        network, replicates = network_from(checkpoint, network), checkpoint.counts.shape[1]
    check_output(network, replicates, len(times))

    quiet = checkpoint is not None  # its counts are whole already, and nobody is lost to rounding
    problem = Problem(model=model, network=network, times=times, until=until, quiet=quiet, checkpoint=checkpoint)
    replicator = Replicator(engine, problem, seed, limit)
    with connected(cluster) as remote, reporting(progress, f"{model.name}: {engine.name}") as report:
        return replicator.run(replicates, workers, report, remote)


def _configured(
    engine: Engine, options: dict[str, Any], *, history: bool | int | None, backend: str, coupled: bool
) -> Engine:
    """Give an engine those arguments of `simulate` that are its options, and refuse those that it does not have."""
    if history is not None:
        history = history_setting(history)
    if history:
        options["history"] = history
    elif history is False:  # an engine that keeps no histories has nothing to turn off
        engine = with_options_it_has(engine, history=False)
    backend = choice("backend", backend, ("numba", "numpy"))
    if engine.stochastic and backend != "numba":
        if "backend" not in engine.options():
            raise SettingsError(
                f"The numpy back end is the reference for ssa, and does not run {engine.name}. Use numba."
            )
        options["backend"] = backend
    if engine.stochastic and coupled:
        options["coupled"] = True
    return make_engine(engine, **{name: value for name, value in options.items() if value is not None})


def kernel_source(model: ModelLike) -> str:
    """Show the inner loop that the engine "ssa" generates and compiles for a model.

    It is Gillespie's direct method, written out for this model's transitions and run for many replicates side by side.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, a catalogue name, or the path of a file.

    Returns
    -------
    str
        Python source, as Numba receives it.

    Raises
    ------
    SettingsError
        If the model has no transitions.
    ModelError
        If the model is not valid, or its rates define no random process.

    Examples
    --------
    >>> import opioidsim as osim
    >>> source = osim.kernel_source("spar")
    >>> print(source[source.index("# Fire the first") :].splitlines()[0])
    # Fire the first transition whose running sum passes the choice.
    """
    model = as_model(model)
    process = Process(model.network(), np.array([0.0, model.until]), model.until)
    if not process.propensities:
        raise SettingsError(f"{model.source}: has no transitions, so there is no loop to compile.")
    return lane_source(process)
