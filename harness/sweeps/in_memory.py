"""Run a model at many points of its parameters and starting values, on any engine, and return one table.

The points are run by a `Sweeper`. This module checks the user's table of points, shares the points out if there is a
cluster, and lays out the results.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opioidsim.core.errors import SettingsError, shorten, warn
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.typing import Floats
from opioidsim.harness.engines import EngineLike
from opioidsim.harness.execution.dask_cluster import Cluster, connected
from opioidsim.harness.execution.progress import reporting

from .sweepers import Outcomes, Sweeper, describe_failures, make_sweeper, point_seeds

_LABEL_COLUMNS = 4  # about so many columns are neither inputs nor results


def sweep(
    model: ModelLike,
    points: Any,
    engine: EngineLike = "ode",
    *,
    population: int | None = None,
    until: float | str | None = None,
    times: ArrayLike | None = None,
    replicates: int = 1,
    flows: bool | str | Sequence[str] = False,
    groups: bool = True,
    rtol: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
    progress: bool | Progress | None = None,
) -> pd.DataFrame:
    """Run a model at many values of its parameters or starting shares, and tabulate where each run ends.

    For the ODE this is far faster than a loop over `simulate`, since the points are solved side by side in compiled
    code. A point that fails does not stop the rest: it gets NaN, with the reason as its `status`, and there is one
    warning at the end. For results that are too large for memory, or work that may be interrupted, use `run_sweep`.

    Parameters
    ----------
    model : Model, str or path
        A model, the name of one in the catalogue, or the path of a model file.
    points : DataFrame, or anything that makes one
        A column per input and a row per point, as in `{"zeta": [0.2, 0.5], "initial_A": [0.01, 0.02]}`, which is two
        points. An input is a parameter, or `initial_X` for the starting share of compartment X. Either may be one
        group's, as in "gamma[young]".
    engine : str or Engine, default "ode"
        The name of an engine, such as "ode", "ssa", "tau" or "agents", or an instance of a subclass of `Engine`.
    population : int, optional
        The number of people. By default it is the model's.
    until : float or "equilibrium", optional
        The end of each run, in the model's unit of time or as a year. By default it is the model's horizon. For the
        ODE, "equilibrium" gives the state at which it settles.
    times : array_like, optional
        Increasing times, each of which gets a row. By default there is only the end.
    replicates : int, default 1
        The runs at each point, for a stochastic engine.
    flows : bool, str or sequence of str, default False
        The transitions whose events so far are wanted, as columns `flow_NAME`. True stands for all of them.
    groups : bool, default True
        Whether each group's parts, such as `A[young]`, follow the totals.
    rtol : float, optional
        The relative tolerance of the ODE's solver, from 1e-12 to 0.01. By default it is 1e-6.
    seed : int, optional
        The seed, for a stochastic engine. By default one is drawn, and kept in the frame's `attrs["seed"]`.
    workers : int, optional
        The number of cores to use. By default it is all of them. It changes no number.
    cluster : str or distributed.Client, optional
        A Dask scheduler's address, or a client, on which to run the points.
    progress : bool or callable, optional
        Whether to show a bar on standard error, or a function that is called with the fraction done. By default a
        long sweep shows a bar on a terminal.

    Returns
    -------
    DataFrame
        A row per `point` and `replicate`, and per `time` (with its `year`, if the model has an origin) if `times` is
        given. The other columns are the inputs, the people in each compartment, any flows, each of the model's outputs
        as `output_NAME`, and the `status`, which is normally "ok". For the ODE, `implicit` marks the points that needed
        the stiff solver. For other engines, `seed` is the one with which `simulate` repeats the point.

    Raises
    ------
    SettingsError
        If `points` is not a table of finite numbers, or another argument is not valid.
    OpioidsimError
        If the model has no input or transition by one of the names.
    LimitError
        If the results would not fit in memory.
    ClusterError
        If the cluster cannot be used.

    Examples
    --------
    The faster people enter treatment, the fewer have an addiction after ten years:

    >>> import opioidsim as osim
    >>> table = osim.sweep("spar", {"zeta": [0.25, 0.5, 1.0]}, until=10, workers=1)
    >>> for row in table.itertuples():
    ...     print(f"zeta = {row.zeta}: A = {row.A:.1f}, {row.status}")
    zeta = 0.25: A = 72.1, ok
    zeta = 0.5: A = 54.8, ok
    zeta = 1.0: A = 36.5, ok

    A stochastic engine gives a row for each replicate:

    >>> table = osim.sweep("spar", {"zeta": [0.25, 1.0]}, "ssa", replicates=3, seed=1, workers=1)
    >>> table[["point", "replicate", "A"]].astype(int).to_numpy().tolist()
    [[0, 0, 70], [0, 1, 78], [0, 2, 63], [1, 0, 38], [1, 1, 49], [1, 2, 28]]
    """
    model = as_model(model)
    names, columns = _read_points(points)
    count = columns.shape[1]
    make = functools.partial(
        make_sweeper,
        model,
        names,
        engine,
        population=population,
        until=until,
        times=times,
        replicates=replicates,
        flows=flows,
        rtol=rtol,
    )
    sweeper = make(workers=workers)
    rows_per_point = sweeper.replicates * len(sweeper.times)
    sweeper.check_size(count, rows_per_point * (len(names) + len(sweeper.columns()) + _LABEL_COLUMNS))
    seed = resolve_seed(seed)
    seeds = point_seeds(seed, 0, count) if sweeper.seeded else None

    with connected(cluster) as remote, reporting(progress, f"{model.name}: {count:,} points") as report:
        if remote is None:
            outcomes = sweeper.run(columns, seeds, report)
        else:
            outcomes = _run_on_cluster(remote, sweeper, make, columns, seeds, report)
    failures = describe_failures(outcomes.status)
    if failures:
        warn(f"{failures}. They have NaN, and a reason under status.")

    frame = _tabulate(sweeper, columns, seeds, outcomes, with_time=times is not None, groups=groups)
    frame.attrs = {} if seeds is None else {"seed": seed}
    return frame


def _read_points(points: Any) -> tuple[list[Any], Floats]:
    """Check the user's table. Return the names of its inputs, and their values with the shape (input, point)."""
    try:
        frame = pd.DataFrame(points)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if frame.empty:
        raise SettingsError(
            'points must be a table with a column per parameter and a row per point, as in {"zeta": [0.2, 0.5]}.'
        )
    columns = np.empty((len(frame.columns), len(frame)))
    for position, (name, given) in enumerate(frame.items()):
        columns[position] = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        invalid = ~np.isfinite(columns[position])
        if invalid.any():
            row = int(np.argmax(invalid))
            raise SettingsError(f"points: {name} in row {row} is {shorten(given.tolist()[row])}. Give a finite number.")
    return list(frame.columns), columns


def _tabulate(
    sweeper: Sweeper, columns: Floats, seeds: np.ndarray | None, outcomes: Outcomes, *, with_time: bool, groups: bool
) -> pd.DataFrame:
    """Lay out the results with a row per point, replicate and time."""
    count, replicates, times = columns.shape[1], sweeper.replicates, sweeper.times
    rows_per_point = replicates * len(times)

    def for_each_row(by_point: Any) -> Any:
        return by_point if rows_per_point == 1 else by_point.repeat(rows_per_point)  # a large sweep is not copied

    table: list[tuple[str, Any]] = [
        ("point", for_each_row(np.arange(count))),
        ("replicate", np.tile(np.arange(replicates).repeat(len(times)), count)),
    ]
    if with_time:
        table.append(("time", np.tile(times, count * replicates)))
        calendar = sweeper.inputs.model.calendar
        if calendar.known and "year" not in sweeper.inputs.names:
            table.append(("year", np.tile(calendar.years(times), count * replicates)))
    table += [(name, for_each_row(column)) for name, column in zip(sweeper.inputs.names, columns, strict=True)]
    table += [(name, outcomes.total(keys).ravel()) for name, keys in sweeper.columns(groups=groups).items()]
    table.append(("status", for_each_row(outcomes.status)))
    if seeds is None:
        table.append(("implicit", for_each_row(outcomes.implicit)))
    else:
        table.append(("seed", for_each_row(seeds)))

    # The columns are numbered first and named afterwards, since a compartment may itself be called "status".
    frame = pd.DataFrame({position: values for position, (_, values) in enumerate(table)}, copy=False)
    frame.columns = [name for name, _ in table]
    return frame


class _Task(NamedTuple):
    """Some of the points, for one worker of a cluster."""

    points: range
    columns: Floats
    seeds: np.ndarray | None


def _run_on_cluster(
    cluster: Cluster,
    sweeper: Sweeper,
    make: Callable[..., Sweeper],
    columns: Floats,
    seeds: np.ndarray | None,
    progress: Progress,
) -> Outcomes:
    """Give what `sweeper.run` would, with the points shared among a cluster's workers."""
    bytes_per_point = 8 * len(sweeper.keys) * sweeper.replicates * sweeper.times.size
    batches = cluster.batches(columns.shape[1], sweeper.seconds_per_point(), bytes_per_point)
    tasks = (_Task(batch, columns[:, batch], None if seeds is None else seeds[batch]) for batch in batches)
    finished: dict[range, Outcomes] = {}
    notes: list[str] = []
    results = cluster.stream(functools.partial(_run_task, make), tasks, lambda: progress(len(finished) / len(batches)))
    for task, (outcomes, task_notes) in results:
        finished[task.points] = outcomes
        notes += task_notes
    if notes:
        warn(min(notes))  # one warning is enough, and this choice does not depend on which task finished first

    parts = [finished[batch] for batch in batches]
    return Outcomes(
        values={name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values},
        status=pd.api.types.union_categoricals([part.status for part in parts], sort_categories=seeds is not None),
        implicit=np.concatenate([part.implicit for part in parts]) if seeds is None else None,
    )


def _run_task(make: Callable[..., Sweeper], task: _Task, progress: Progress) -> tuple[Outcomes, list[str]]:
    """Run on a worker, and return its warnings too. It makes a new sweeper, since compiled code cannot be sent."""
    sweeper = make(workers=1)
    notes: list[str] = []
    sweeper.warn = notes.append
    return sweeper.run(task.columns, task.seeds, progress), notes
