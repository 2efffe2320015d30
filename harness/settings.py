"""Check the settings that every kind of run shares: the output times, and the number of workers."""

from typing import Any

import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.machine import usable_cores
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.typing import Floats
from opioidsim.core.validate import MAX_POINTS, output_times, positive_number, whole_number

DEFAULT_POINTS = 101
MAX_REPLICATES = 100_000_000
MAX_WORKERS = 1_024
_SAME_TIME = 1e-12  # the relative gap that rounding may put between two times


def resolve_workers(workers: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, MAX_WORKERS)
    return usable_cores()


def output_grid(model: AbstractModel, until: Any, times: Any, points: Any, start: float = 0.0) -> tuple[Floats, float]:
    """Work out the output times and the horizon, from whichever of `until`, `times` and `points` were given.

    If the model has an origin, `until` and `times` may be years or dates. A run that is resumed has a later `start`.
    """
    horizon = None if until is None else horizon_of(model, until)
    if times is None:
        count = DEFAULT_POINTS if points is None else whole_number("points", points, MAX_POINTS)
        if count < 2:
            raise SettingsError("points must be 2 or more: the start and the end.")
        if horizon is None:
            horizon = model.until
        if horizon <= start:
            raise SettingsError(f"The run to resume ended at t = {start:g}. Give an until that is later than that.")
        model.check_horizon(horizon)
        return _meeting_interventions(np.linspace(start, horizon, count), model, horizon)

    if points is not None:
        raise SettingsError("Give times or points, not both.")
    grid = output_times("times", model.model_times(times))
    if grid[0] < start:
        raise SettingsError(f"The run to resume ended at t = {start:g}, so times cannot begin at {grid[0]:g}.")
    if horizon is None:
        horizon = float(grid[-1]) if grid[-1] > 0 else model.until  # the rates need a span of time, even for t = 0
    elif grid[-1] > horizon:
        raise SettingsError(f"times go to {grid[-1]:g}, past until = {horizon:g}. Raise until or leave it out.")
    model.check_horizon(grid[-1])
    return _meeting_interventions(grid, model, horizon)


def horizon_of(model: AbstractModel, until: Any) -> float:
    """Check a horizon, which may be a year or a date if the model has an origin, and return it as a time t."""
    time = model.model_time(until)
    if model.calendar.known and isinstance(time, float) and time <= 0 and time != until:
        raise SettingsError(f"until = {until} is not after the model's origin, where the run starts. Give a later one.")
    return positive_number("until", time)


def _meeting_interventions(grid: Floats, model: AbstractModel, horizon: float) -> tuple[Floats, float]:
    """Move an output that only rounding puts before an intervention onto it, so that it shows the state afterwards."""
    moments = model.intervention_times
    if moments:
        following = np.array(moments)[np.minimum(np.searchsorted(moments, grid), len(moments) - 1)]
        moved = np.where((grid < following) & (following - grid <= _SAME_TIME * following), following, grid)
        if (np.diff(moved) > 0).all():
            grid = moved
    return grid, max(horizon, float(grid[-1]))
