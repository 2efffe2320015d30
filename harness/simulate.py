"""Run a model on the engine that the user names."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.base import positive_number, whole_number
from ..core.catalogue import ModelLike, as_model
from ..core.errors import LimitError, SettingsError
from ..core.evaluate import evaluate
from ..core.kinetics import MAX_COUNT
from ..core.network import Network
from ..core.results import Paths, Run
from ..core.seeds import resolve_seed
from ..core.selection import choice
from ..core.threads import Progress
from ..gillespie import engine as counting
from ..gillespie.lanecode import lane_source
from ..gillespie.process import Process
from . import workload
from .progress import reporting
from .settings import ENGINES, MAX_REPLICATES, output_grid, resolve_workers

if TYPE_CHECKING:
    from ..abm.community import Community

DEFAULT_ACCURACY = 0.05


def simulate(
    model: ModelLike,
    engine: str = "ode",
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
    history: bool | None = None,
    time_step: float | None = None,
    community: type[Community] | None = None,
    max_events: float | None = None,
    progress: bool | Progress | None = None,
) -> Run:
    """Run a model as "ode", "ssa" (exact), "tau" (tau-leaping) or "agents".

    >>> run = simulate("spar", "ssa", population=10_000, until=10, replicates=200, seed=1)
    >>> run["A"].shape
    (200, 101)

    The output is at `times`, or at `points` even times up to `until`. The ODE gives one replicate. To
    change a parameter, change the model: `simulate(model.with_parameters(zeta=0.5))`, not `zeta=0.5` here.

    For one engine each: `backend="numpy"` is the reference for `ssa`; `accuracy` bounds the relative change
    in one leap of `tau`; `agents` takes `history=False` to keep only counts, `time_step` to move on a fixed
    step, and `community`, a subclass of `Community`.

    `progress` is a function of the fraction done, or True or False for a bar on standard error. By default
    a long run shows the bar if standard error is a terminal.
    """
    model, engine = as_model(model), choice("engine", engine, ENGINES)
    backend = choice("backend", backend, ("numba", "numpy"))
    own: dict[str, dict[str, Any]] = {
        "tau": {"accuracy": accuracy},
        "agents": {"time_step": time_step, "community": community},
    }
    own["agents"]["history"] = history or None
    for owner, options in own.items():
        for key in (key for key, value in options.items() if value is not None and engine != owner):
            raise SettingsError(f"{key} is a setting of the {owner} engine, not of {engine}. Leave it out.")
    if backend == "numpy" and engine not in ("ssa", "ode"):
        raise SettingsError(f"The numpy back end is the reference for ssa, and does not run {engine}. Use numba.")
    grid, horizon = output_grid(model, until, times, points)
    replicates = whole_number("replicates", replicates, MAX_REPLICATES)
    seed, workers = resolve_seed(seed), resolve_workers(workers)
    leap = DEFAULT_ACCURACY if accuracy is None else positive_number("accuracy", accuracy)
    if not 1e-4 <= leap <= 0.2:
        raise SettingsError(f"accuracy must be between 0.0001 and 0.2, not {leap:g}.")
    limit = max_events if max_events in (None, math.inf) else positive_number("max_events", max_events)
    network = model.network(population)
    workload.check_output(network, 1 if engine == "ode" else replicates, len(grid))
    settings: dict[str, Any] = {"until": horizon}

    if engine == "ode":
        from ..ode.integrate import integrate

        counts, flows = _named(network, grid, integrate(network, grid), whole=False)
        return Run(model, engine, network.population, None, grid, counts, flows, settings)

    network.check_start()
    histories = None
    if engine == "agents":
        from .agents import run_agents

        settings |= {"history": history is not False, "time_step": time_step}
        with reporting(progress, f"{model.name}: agents") as report:
            paths, histories = run_agents(
                model, network, grid, seed, replicates, workers, limit, report, community, **settings
            )
    else:
        process = Process(network, grid, horizon)
        workload.check_events(network, "numpy" if backend == "numpy" else engine, grid[-1], replicates, limit, leap)
        settings |= {"accuracy": leap} if engine == "tau" else {"backend": backend}
        with reporting(progress, f"{model.name}: {engine}") as report:
            if engine == "tau":
                paths = counting.leaping(process, seed, replicates, workers, report, leap)
            elif backend == "numba":
                paths = counting.exact(process, seed, replicates, workers, report)
            else:
                paths = counting.reference(process, seed, replicates, report)
    counts, flows = _named(network, grid, paths, whole=True)
    return Run(model, engine, network.population, seed, grid, counts, flows, settings, histories)


def _named(network: Network, times: np.ndarray, paths: Paths, *, whole: bool) -> tuple[dict, dict]:
    """Counts and flows by name, as integers where they are whole."""

    def integers(values: np.ndarray, key: str) -> np.ndarray:
        if not values.max() <= MAX_COUNT:
            raise LimitError(
                f"{network.source}: {key!r} passes {MAX_COUNT:.0e}, the most that is counted exactly. "
                "Shorten the run, or use the ode engine."
            )
        view = values.view(np.int64)
        view[...] = values  # in place, so that the results are never held twice
        return view

    counts = dict(zip(network.species, paths.counts, strict=True))
    for key, expr in network.outputs.items():
        value = evaluate(expr, name=network.values, count=paths.counts, time=times)
        counts[key] = np.broadcast_to(value, (*paths.counts.shape[1:],)).astype(float)
    flows = {reaction.name: values for reaction, values in zip(network.reactions, paths.flows, strict=True)}
    if whole:
        flows = {key: integers(values, key) for key, values in flows.items()}
        for key, counted in zip(network.species, network.counted & network.whole, strict=True):
            counts[key] = integers(counts[key], key) if counted else counts[key]
    return counts, flows


def kernel_source(model: ModelLike) -> str:
    """The source of the vectorised loop that `ssa` compiles for this model."""
    model = as_model(model)
    process = Process(model.network(), np.array([0.0, model.until]), model.until)
    if not process.propensities:
        raise SettingsError(f"{model.source}: has no transitions, so there is no loop to compile.")
    return lane_source(process)
