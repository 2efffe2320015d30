"""Check the settings that every run shares."""

import os
from typing import Any

import numpy as np

from ..core.base import BaseModel, positive_number, whole_number
from ..core.catalogue import load
from ..core.errors import SettingsError, shorten, suggest
from ..core.evaluate import Floats

ENGINES = ("ode", "ssa", "tau", "agents")
DEFAULT_POINTS = 101
MAX_POINTS = 1_000_000
MAX_REPLICATES = 100_000_000
MAX_WORKERS = 1_024

ModelLike = BaseModel | str | os.PathLike[str]


def as_model(model: ModelLike) -> BaseModel:
    return model if isinstance(model, BaseModel) else load(model)


def choice(label: str, value: Any, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in known:
        raise SettingsError(f"unknown {label} {shorten(value)}. {suggest(value, known)}")
    return value.strip().lower()


def resolve_workers(workers: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, MAX_WORKERS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def output_grid(model: BaseModel, until: Any, times: Any, points: Any) -> tuple[Floats, float]:
    """The output times, and the horizon."""
    horizon = None if until is None else positive_number("until", until)
    if times is None:
        count = DEFAULT_POINTS if points is None else whole_number("points", points, MAX_POINTS)
        if count < 2:
            raise SettingsError("points must be 2 or more: the start and the end.")
        horizon = horizon or model.until
        return np.linspace(0.0, horizon, count), horizon
    if points is not None:
        raise SettingsError("Give times or points, not both.")
    try:
        grid = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        raise SettingsError(f"times must be a list of numbers, not {shorten(times)}.") from None
    if grid.ndim != 1 or not 0 < grid.size <= MAX_POINTS:
        raise SettingsError(f"times must be a flat list of 1 to {MAX_POINTS:,} numbers.")
    if not np.isfinite(grid).all() or grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise SettingsError(f"times must be finite, 0 or more, and increasing, not {shorten(times)}.")
    if horizon is not None and grid[-1] > horizon:
        raise SettingsError(f"times go to {grid[-1]:g}, past until = {horizon:g}. Raise until or leave it out.")
    return grid, horizon or float(grid[-1]) or model.until
