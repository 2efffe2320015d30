"""What each policy averts, which is the baseline's outcome minus the policy's in each pair of runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from opioidsim.analysis.scenarios import Scenarios
from opioidsim.core.results.run import Run
from opioidsim.core.results.statistics import mean_interval

from .style import (
    compartment_colours,
    count_bins,
    draw_histogram,
    legend_below,
    panels,
    plain,
    time_axis,
    whole_ticks,
    with_commas,
)

_MOST_OUTCOMES = 6
_LONG_NUMBER = 1e5  # from here on, an axis has space for fewer ticks


def plot_scenarios(result: Scenarios) -> Figure:
    """Plot what each policy averts over time, with a row for each outcome. `Scenarios.plot` calls this.

    If there are several pairs of runs, each mean has its 95% interval, and a histogram beside it shows what the single
    pairs have averted by the end. If the result has a cost, a last panel sets each policy's extra cost against the
    deaths that it averts.

    Parameters
    ----------
    result : Scenarios
        What `scenarios` returned, on any engine. Its first six outcomes are drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    AttributeError
        If `result` is not a `Scenarios`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.scenarios("spar", {"more treatment": {"zeta": 0.5}}, "ode")
    >>> figure = osim.plot_scenarios(result)
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['Cases averted', 'Overdose deaths averted']
    """
    outcomes = list(result.values)[:_MOST_OUTCOMES]
    baseline = result.baseline
    colours = compartment_colours(result.policies)
    has_histograms = baseline.replicates > 1
    count = (2 if has_histograms else 1) * len(outcomes) + (0 if result.cost is None else 1)
    figure, grid = panels(count, result.describe(), columns=2 if has_histograms else None)
    end = baseline.model.time_text(baseline.times[-1])
    unused_panels = iter(grid)
    for outcome in outcomes:
        label = _averted_label(outcome)
        averted = {policy: result.averted(policy, outcome) for policy in result.policies}
        _draw_over_time(next(unused_panels), baseline, averted, colours, label)
        if has_histograms:
            _draw_at_the_end(next(unused_panels), averted, colours, f"{label} by {end}")
    if result.cost is not None:
        _draw_cost_plane(next(unused_panels), result, colours)
    if has_histograms:
        grid[0].fill_between([], [], color="#555555", alpha=0.25, linewidth=0, label="95% interval of the mean")
    legend_below(figure, grid[0], 4)
    return figure


def _draw_over_time(
    axes: Any, baseline: Run, averted: Mapping[str, np.ndarray], colours: Mapping[str, str], label: str
) -> None:
    for policy, values in averted.items():
        name = " " + plain(policy, 30, 1)  # without the space, a legend would drop a name that starts with "_"
        axes.plot(baseline.times, values.mean(axis=0), color=colours[policy], linewidth=2, label=name)
        if baseline.replicates > 1:
            axes.fill_between(baseline.times, *mean_interval(values), color=colours[policy], alpha=0.25, linewidth=0)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.margins(x=0)
    time_axis(axes, baseline.model)
    axes.set_ylabel(label)
    with_commas(axes.yaxis)


def _draw_at_the_end(axes: Any, averted: Mapping[str, np.ndarray], colours: Mapping[str, str], label: str) -> None:
    edges = count_bins(np.concatenate([values[:, -1] for values in averted.values()]))
    for policy, values in averted.items():
        draw_histogram(axes, values[:, -1], edges, colours[policy], 0.25)
    axes.set(xlabel=label, ylabel="Pairs of runs")
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    if np.ptp(edges) >= 1:
        whole_ticks(axes.xaxis, 6 if np.abs(edges).max() < _LONG_NUMBER else 3)
    with_commas(axes.xaxis)


def _draw_cost_plane(axes: Any, result: Scenarios, colours: Mapping[str, str]) -> None:
    """Draw the cost-effectiveness plane. The slope of the line to a policy is its cost for each death averted."""
    for policy, row in result.cost_per_death_averted.iterrows():
        deaths, cost, colour = row["deaths_averted"], row["extra_cost"], colours[policy]
        axes.plot([0, deaths], [0, cost], color=colour, linewidth=1, linestyle=":", marker="o", markevery=[1])
        axes.plot([row["deaths_low"], row["deaths_high"]], [cost, cost], color=colour)
        axes.plot([deaths, deaths], [row["cost_low"], row["cost_high"]], color=colour)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel=_averted_label(str(result.deaths)), ylabel=plain(f"Extra {result.cost}".replace("_", " ")))
    with_commas(axes.yaxis)


def _averted_label(outcome: str) -> str:
    label = plain(f"{outcome.replace('_', ' ')} averted")
    return label[0].upper() + label[1:]  # str.capitalize would put the names of compartments in lower case
