"""The paths of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.results import Run
from .style import chosen, compartment_colours, legend_below, panels, plain, time_label, titled, with_commas

_SAMPLE_PATHS, _NOISE_TIMES = 3, 401


def draw_band(axes: Any, times: np.ndarray, values: np.ndarray, colour: str, label: str | None = None) -> None:
    """Shade where the middle 95% of the replicates lie."""
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.16, linewidth=0, label=label)


def _draw_noise(axes: Any, noise: Any, key: str) -> None:
    axes.plot(noise.times, noise.mean[key], color="black", linestyle="--", linewidth=1.2, label="ODE")
    for edge, label in zip(noise.band(), ("linear noise, 95%", None), strict=True):
        axes.plot(noise.times, edge[key], color="black", linestyle=":", linewidth=1.3, label=label)


def plot_run(run: Run, compartments: str | Sequence[str] | None = None, *, noise: bool = False) -> Figure:
    """A panel per compartment: the mean, a few single replicates, and a band that holds 95% of them.

    With `noise`, the ODE and the band of the linear-noise approximation are drawn over it.
    """
    keys, remark = chosen(compartments, run.compartments)
    series, predicted = [run[key] for key in keys], None
    if noise:
        from ..analysis.noise import linear_noise

        times = run.times[np.unique(np.linspace(0, len(run.times) - 1, _NOISE_TIMES).round().astype(int))]
        predicted = linear_noise(run.model, population=run.population, times=times)
    colours = compartment_colours(run.compartments)
    figure, grid = panels(len(series), run.describe() + remark)
    marker = "o" if len(run.times) < 3 else None
    for axes, key, values in zip(grid, keys, series, strict=True):
        several = len(values) > 1
        if several:
            draw_band(axes, run.times, values, colours[key], "95% of replicates")
            lines = axes.plot(run.times, values[:_SAMPLE_PATHS].T, color=colours[key], linewidth=0.6, alpha=0.55)
            lines[0].set_label("single replicates")
        axes.plot(run.times, values.mean(axis=0), color=colours[key], lw=2, marker=marker, label="mean" * several)
        if predicted is not None and key in predicted.compartments:
            _draw_noise(axes, predicted, key)
        axes.set(xlabel=time_label(run.model), ylabel=plain(run.model.unit.capitalize()))
        axes.set_title(titled(run.model, key), fontsize=10)
        axes.margins(x=0)
        with_commas(axes.yaxis)
    legend_below(figure, grid[0])
    return figure
