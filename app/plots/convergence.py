"""The three figures of a `Comparison`, which show whether the stochastic engines converge to the ODE.

- "paths" shows each engine's mean and band over time, at one population.
- "convergence" shows the gap to the ODE, and the spread of single runs, as the population N grows. The spread should
  fall as 1 / sqrt(N), which is a line of slope -1/2 on logarithmic axes.
- "distributions" shows each engine's histogram at a small N, where the engines should agree with each other even
  though they are far from the ODE.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from opioidsim.core.validate import choice
from opioidsim.harness.convergence.result import Comparison

from .run import draw_band
from .style import (
    MAX_PANELS,
    EngineStyle,
    Plate,
    engine_styles,
    label_histogram,
    label_path,
    legend_below,
    panels,
    percent,
    plain,
    shared_bins,
    subplots,
    tidy,
    titled,
)

_LADDER_PANELS = 8
_SMALLEST_GAP = 1e-7  # a logarithmic axis cannot show a gap of zero
_MARKER_SPACING = 14  # in output times


def plot_comparison(comparison: Comparison, kind: str = "paths") -> Figure:
    """Draw one of the three figures of a comparison. This is what `Comparison.plot` calls.

    An engine has the same colour in all three.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returned, for any engines.
    kind : {"paths", "convergence", "distributions"}, default "paths"
        "paths" shows each engine's mean and band over the ODE. "convergence" shows the gap to the ODE, and the spread
        of single runs, as the population grows. "distributions" shows each engine's histogram at a small population.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved. If the comparison has no data for it, it holds a sentence that
        says why.

    Raises
    ------
    SettingsError
        If `kind` is none of the three.

    Examples
    --------
    >>> import opioidsim as osim
    >>> comparison = osim.compare("spar", engines="ssa", until=1, budget=0.5, seed=1, workers=1)
    >>> figure = osim.plot_comparison(comparison, "convergence")
    >>> [text.get_text() for text in figure.legends[0].texts]
    ['ssa', 'tolerance', 'slope -1/2']
    """
    return FIGURES[choice("figure", kind, tuple(FIGURES))](comparison)


def _styles(comparison: Comparison) -> dict[str, EngineStyle]:
    """Style every engine that was compared, even one that a figure lacks, so that the three figures agree."""
    return engine_styles([*comparison.tolerances, *comparison.paths])


def _message_figure(message: str) -> Figure:
    figure = plt.figure(figsize=(7, 1.2), FigureClass=Plate)
    figure.text(0.5, 0.5, message, ha="center", va="center")
    return figure


def _plot_paths(comparison: Comparison) -> Figure:
    """Draw a panel for each compartment, with the ODE and each engine's mean and band."""
    model, runs = comparison.model, comparison.paths
    styles = _styles(comparison)
    last = list(runs.values())[-1]
    names = last.compartments[:MAX_PANELS]
    title = f"{model.name} at N = {last.population:,}: means, and bands that hold 95% of runs"
    figure, grid = panels(len(names), title)
    for axes, name in zip(grid, names, strict=True):
        for position, (engine, run) in enumerate(runs.items()):
            colour, marker, label = styles[engine]
            counts = run[name] * (last.population / run.population)
            if run.seed is None:  # the ODE
                axes.plot(run.times, counts[0], color=colour, linestyle="--", linewidth=1.6, zorder=5, label=label)
                continue
            draw_band(axes, run.times, counts, colour)
            # Means that agree lie on top of each other, so each engine puts its markers at different times.
            markers = {"marker": marker, "markevery": (4 * position, _MARKER_SPACING), "markersize": 4}
            axes.plot(run.times, counts.mean(axis=0), color=colour, linewidth=1.3, label=label, **markers)
        label_path(axes, model, name)
    legend_below(figure, grid[0], 5)
    return figure


def _plot_convergence(comparison: Comparison) -> Figure:
    """Draw a column for each compartment, with the gap above and the spread below, against N on logarithmic axes."""
    ladder = comparison.ladder
    ladder = ladder[ladder["spread"] > 0]
    if ladder.empty:
        return _message_figure("There are no runs that vary, so there is no ladder of N to show.")
    styles = _styles(comparison)
    names = list(dict.fromkeys(ladder["compartment"]))[:_LADDER_PANELS]
    figure, grid = subplots(2, len(names), (max(2.9 * len(names), 8), 6.4), sharex=True, sharey="row")
    for (above, below), name in zip(grid.T, names, strict=True):
        rows = ladder[ladder["compartment"] == name]
        for position, (engine, rungs) in enumerate(rows.groupby("engine", sort=False)):
            _draw_rungs(above, below, rungs, styles[engine])
            # Two engines often have the same tolerance. The dots of one then fall between those of the other.
            dots = (0 if position % 2 else 1.5, (1, 2))
            above.axhline(comparison.tolerances[engine], color=styles[engine].colour, linestyle=dots)
        _draw_expected_slope(below, rows)
        above.set_title(titled(comparison.model, name).replace(": ", ":\n", 1), fontsize=10)
        below.set_xlabel("Population N")
        for axes in (above, below):
            tidy(axes)
            axes.set(xscale="log", yscale="log")
            axes.yaxis.set_major_formatter(percent())
            axes.yaxis.set_minor_formatter(NullFormatter())

    first_above, first_below = grid[:, 0]
    heights = [*ladder["gap"].abs().clip(lower=_SMALLEST_GAP).dropna(), *comparison.tolerances.values()]
    first_above.set_ylim(min(heights) / 3, max(heights) * 5)
    first_above.plot([], [], color="grey", linestyle=":", label="tolerance")  # these two are only for the legend
    first_above.plot([], [], color="black", linestyle="--", linewidth=1, label="slope -1/2")
    first_above.set_ylabel("Gap to the ODE, with its interval")
    first_below.set_ylabel("Spread of one run (SD / ODE)")
    subject = "the state at the end" if comparison.ladder_of_paths else "the long-run mean"
    figure.suptitle(plain(f"{comparison.model.name}: {subject}, as the population grows", 90), fontsize=12)
    legend_below(figure, first_above, 5)
    return figure


def _draw_rungs(above: Any, below: Any, rungs: pd.DataFrame, style: EngineStyle) -> None:
    """Draw one engine's gap, with its interval, and its spread, at each population that it ran."""
    line = {"color": style.colour, "marker": style.marker, "markersize": 4.5, "linewidth": 1}
    above.plot(rungs["population"], rungs["gap"].abs().clip(lower=_SMALLEST_GAP), label=style.label, **line)
    # This is the interval of the gap's absolute value. If it holds zero, its bar runs off the bottom of the panel.
    nearest = np.maximum(rungs["low"], -rungs["high"]).clip(lower=1e-12)
    farthest = np.maximum(rungs["high"], -rungs["low"]).clip(upper=1e3)
    above.vlines(rungs["population"], nearest, farthest, color=style.colour, alpha=0.3, linewidth=3)
    below.plot(rungs["population"], rungs["spread"], **line)


def _draw_expected_slope(axes: Any, rows: pd.DataFrame) -> None:
    """Draw a line that falls as 1 / sqrt(N), a little above the data so that it hides none of them."""
    ends = np.array([rows["population"].min(), rows["population"].max()], dtype=float)
    last_spread = rows.loc[rows["population"].idxmax(), "spread"]
    axes.plot(ends, 2.5 * last_spread * np.sqrt(ends[1] / ends), color="black", linestyle="--", linewidth=1)


def _plot_distributions(comparison: Comparison) -> Figure:
    """Draw a panel for each compartment, with the engines' bars side by side in each bin."""
    if not comparison.samples:
        return _message_figure("Distributions are compared between two engines or more, when the budget allows.")
    model = comparison.model
    styles = _styles(comparison)
    first = next(iter(comparison.samples.values()))
    names = first.compartments[:MAX_PANELS]
    title = f"{model.name} at N = {first.population:,} and {model.time_text(first.times[-1])}, by engine"
    figure, grid = panels(len(names), title)
    for axes, name in zip(grid, names, strict=True):
        finals = {engine: run[name][:, -1] for engine, run in comparison.samples.items()}
        pooled = np.concatenate(list(finals.values()))
        ends = np.quantile(pooled, [0.0005, 0.9995], method="nearest")  # without the rarest outliers
        edges = shared_bins(list(finals.values()), ends)
        bin_width = edges[1] - edges[0]
        bar_width = 0.86 * bin_width / len(finals)  # which leaves 7% of the bin empty on each side
        for position, (engine, counts) in enumerate(finals.items()):
            shares = np.histogram(counts, edges)[0] / len(counts)
            left = edges[:-1] + 0.07 * bin_width + position * bar_width
            axes.bar(left, shares, bar_width, align="edge", color=styles[engine].colour, label=styles[engine].label)
        label_histogram(axes, model, name, "Share of runs")
    legend_below(figure, grid[0], 5)
    return figure


FIGURES = {"paths": _plot_paths, "convergence": _plot_convergence, "distributions": _plot_distributions}
