"""The paths of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.errors import SettingsError
from ..core.results import Run
from .style import MAX_PANELS, compartment_colours, legend_below, panels, plain, time_label, titled, with_commas

_SAMPLE_PATHS = 3


def draw_band(axes: Any, times: np.ndarray, values: np.ndarray, colour: str, label: str | None = None) -> None:
    """Shade where the middle 95% of the replicates lie."""
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.16, linewidth=0, label=label)


def plot_run(run: Run, compartments: str | Sequence[str] | None = None) -> Figure:
    """A panel per compartment: the mean, a few single replicates, and a band that holds 95% of them."""
    keys = [compartments] if isinstance(compartments, str) else compartments
    title = run.describe()
    if keys is None:
        keys = run.compartments[:MAX_PANELS]
        title += f" (the first {MAX_PANELS} compartments)" * (len(run.compartments) > MAX_PANELS)
    series = [run[key] for key in keys]
    if not series:
        raise SettingsError("Name at least one compartment to plot.")
    colours = compartment_colours(run.compartments)
    figure, grid = panels(len(series), title)
    marker = "o" if len(run.times) < 3 else None
    for axes, key, values in zip(grid, keys, series, strict=True):
        several = len(values) > 1
        if several:
            draw_band(axes, run.times, values, colours[key], "95% of replicates")
            lines = axes.plot(run.times, values[:_SAMPLE_PATHS].T, color=colours[key], linewidth=0.6, alpha=0.55)
            lines[0].set_label("single replicates")
        axes.plot(run.times, values.mean(axis=0), color=colours[key], lw=2, marker=marker, label="mean" * several)
        axes.set(xlabel=time_label(run.model), ylabel=plain(run.model.unit.capitalize()))
        axes.set_title(titled(run.model, key), fontsize=10)
        axes.margins(x=0)
        with_commas(axes.yaxis)
    legend_below(figure, grid[0])
    return figure
