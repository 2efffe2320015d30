"""The paths of one run: for each compartment, the mean over the replicates and the band in which most of them lie.

A panel can also show a sum of compartments, or how often some transitions fire in each unit of time. `plotted_series`
works out the numbers for any of these, and `plot_run` draws them.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from opioidsim.core.errors import SettingsError, shorten, suggest
from opioidsim.core.lowering.parts import part_name, parts_of, split_name, split_sum
from opioidsim.core.model.selection import read_output
from opioidsim.core.results.run import Run
from opioidsim.core.results.statistics import intervals

from .style import (
    PALETTE,
    choose_panels,
    compartment_colours,
    label_path,
    legend_below,
    legend_label,
    panels,
    spaced_indices,
    time_units,
)

_SAMPLE_PATHS = 3  # single replicates drawn in each panel
_MOST_BANDS = 4  # the bands of more groups than this would hide each other
_NOISE_TIMES = 401  # enough for a smooth curve, however many output times the run has


class Series(NamedTuple):
    """What one panel shows. `values` has shape (replicate, time), and `unit` labels the vertical axis."""

    times: np.ndarray
    values: np.ndarray
    unit: str


def plotted_series(run: Run, quantity: str) -> Series:
    """Work out the values of a compartment, a transition, or a sum of either kind such as "A + R"."""
    unit = run.model.unit.capitalize()
    if quantity in run:
        return Series(run.times, run[quantity], unit)
    output = quantity.removeprefix("output_")
    if output in run.outputs and not parts_of(quantity, run.flows):
        return Series(run.times, run.output(output), "Total so far")
    network = run.model.network(run.population)
    label, compartment_weights, transition_weights = read_output(network, quantity)
    if not transition_weights.any():
        counts = [run[network.species[i]] for i in np.flatnonzero(compartment_weights)]
        return Series(run.times, np.sum(counts, axis=0), unit)
    steps = np.diff(run.times)
    evenly_spaced = len(steps) > 0 and np.ptp(steps) <= 1e-9 * steps[0]
    if compartment_weights.any() or not evenly_spaced:
        raise SettingsError(f"To plot {label}, keep transitions apart from compartments, and use evenly spaced times.")
    firings = [run.flow(network.reactions[j].name) for j in np.flatnonzero(transition_weights)]
    return _recent_events(run, np.sum(firings, axis=0))


def _recent_events(run: Run, firings: np.ndarray) -> Series:
    """Turn running totals into the events of the last unit of time, or of the nearest whole number of output steps."""
    step = run.times[1] - run.times[0]
    lag = int(np.clip(round(1 / step), 1, len(run.times) - 1))
    if np.isclose(lag * step, 1):
        window = run.model.time_unit or "unit of time"
    else:
        window = f"{lag * step:.3g} {time_units(run.model)}"
    return Series(run.times[lag:], firings[:, lag:] - firings[:, :-lag], f"Events in the last {window}")


def plotted_intervals(run: Run, quantities: Sequence[str]) -> pd.DataFrame:
    """Tabulate the means and 95% intervals that a plot of these quantities shows."""
    tables = []
    for quantity in quantities:
        series = plotted_series(run, quantity)
        tables.append(intervals({quantity: series.values}, series.times, 0.95))
    return pd.concat(tables, ignore_index=True).rename(columns={"compartment": "quantity"})


def draw_band(axes: Any, times: np.ndarray, values: np.ndarray, colour: str, label: str | None = None) -> None:
    """Shade where the middle 95% of the replicates lie."""
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.16, linewidth=0, label=label)


def _draw_series(axes: Any, series: Series, colour: str, marker: str | None) -> None:
    """Draw the mean. If there are several replicates, draw their band and the first few of them too."""
    mean_label = None
    if len(series.values) > 1:
        draw_band(axes, series.times, series.values, colour, "95% of replicates")
        lines = axes.plot(series.times, series.values[:_SAMPLE_PATHS].T, color=colour, linewidth=0.6, alpha=0.55)
        lines[0].set_label("single replicates")
        mean_label = "mean"
    axes.plot(series.times, series.values.mean(axis=0), color=colour, linewidth=2, marker=marker, label=mean_label)


def _draw_noise(axes: Any, noise: Any, compartment: str) -> None:
    """Draw the ODE, and the edges of the band that the linear-noise approximation predicts."""
    low, high = noise.band()
    axes.plot(noise.times, noise.mean[compartment], color="black", linestyle="--", linewidth=1.2, label="ODE")
    axes.plot(noise.times, low[compartment], color="black", linestyle=":", linewidth=1.3, label="linear noise, 95%")
    axes.plot(noise.times, high[compartment], color="black", linestyle=":", linewidth=1.3)


def _groups_to_draw(run: Run, kind: str | None) -> list[tuple[str, ...]]:
    """List the groups of one kind, or else every combination of groups, in the model's order."""
    kinds = getattr(run.model, "groups", {})
    if not kinds:
        raise SettingsError(f"{run.model.source}: has no groups to plot. Leave out groups.")
    if kind is None:
        return list(itertools.product(*kinds.values()))
    if kind not in kinds:
        raise SettingsError(f"unknown kind of group {shorten(kind)}. {suggest(kind, kinds)}")
    return [(group,) for group in kinds[kind]]


def _series_by_group(run: Run, quantity: str, groups: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], Series]:
    """Work out a quantity for each group that has a part in it. An output is kept only as a total, so it has none."""
    found = {}
    terms = [split_name(term) for term in split_sum(quantity)]
    for group in groups:
        names = [part_name(whole, (*tags, *group)) for whole, tags in terms]
        names = [name for name in names if name in run or parts_of(name, run.flows)]
        if names:
            found[group] = plotted_series(run, " + ".join(names))
    return found


def _group_colours(run: Run, groups: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """Give the palette's colours to the groups, or to the largest of them if there are more groups than colours."""
    sizes = {group: sum(run[part_name(key, group)][0, 0] for key in run.compartments) for group in groups}
    largest = sorted(groups, key=lambda group: -sizes[group])[: len(PALETTE)]
    return dict(zip((group for group in groups if group in largest), PALETTE, strict=False))


def _draw_groups(axes: Any, by_group: Mapping[tuple[str, ...], Series], colours: Mapping[tuple[str, ...], str]) -> None:
    """Draw each group's mean, with its band if they are few. Those with no colour are thin and grey."""
    others = [series for group, series in by_group.items() if group not in colours]
    for group, series in by_group.items():
        if group in colours:
            label = legend_label(", ".join(group))
            axes.plot(series.times, series.values.mean(axis=0), color=colours[group], linewidth=1.8, label=label)
            if len(series.values) > 1 and len(by_group) <= _MOST_BANDS:
                draw_band(axes, series.times, series.values, colours[group])
    if others:
        means = np.transpose([series.values.mean(axis=0) for series in others])
        lines = axes.plot(others[0].times, means, color="#BBBBBB", linewidth=0.6, zorder=1)
        lines[0].set_label(f"{len(others):,} more")


def plot_run(
    run: Run, compartments: str | Sequence[str] | None = None, *, noise: bool = False, groups: bool | str = False
) -> Figure:
    """Plot a run over time, with a panel for each compartment. This is what `Run.plot` calls.

    A panel shows the mean, a few single replicates, and a band that holds 95% of the replicates.

    Parameters
    ----------
    run : Run
        A run on any engine.
    compartments : str or sequence of str, optional
        What to plot. By default it is every compartment, up to 24. A sum such as `"A + R"` may stand for a
        compartment. So may a transition, which is plotted as its events in the last unit of time. So may one
        group's part, such as `"A[young]"`, or one of the model's outputs.
    noise : bool, default False
        Whether to draw the ODE and the 95% band of the linear-noise approximation over the run.
    groups : bool or str, default False
        Whether to draw a line for each group in place of the total, or the kind of group to do so for, such as "age".

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If a sum mixes compartments with transitions, or a transition is asked for on unevenly spaced times.
    OpioidsimError
        If a name is unknown, or a transition is asked of an engine that reports no flows.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "ssa", population=10_000, replicates=20, seed=1)
    >>> figure = osim.plot_run(run, ["A", "overdose"])
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['People', 'Events in the last year']
    """
    quantities, remark = choose_panels(compartments, run.compartments)
    all_series = [plotted_series(run, quantity) for quantity in quantities]
    shown_groups = _groups_to_draw(run, groups if isinstance(groups, str) else None) if groups else []
    group_colours = _group_colours(run, shown_groups)
    predicted = None
    if noise:
        if groups or run.checkpoint is not None:
            fix = 'Name the parts to plot, as in "A[young]".' if groups else "It follows a run from t = 0."
            raise SettingsError(
                f"The linear noise cannot be drawn over {'groups' if groups else 'a resumed run'}. {fix}"
            )
        from opioidsim.analysis.linear_noise import linear_noise

        times = run.times[spaced_indices(len(run.times), _NOISE_TIMES)]
        predicted = linear_noise(run.model, population=run.population, times=times)
    colours = compartment_colours(run.compartments)
    marker = "o" if len(run.times) < 3 else None  # a line through so few points would hide how few they are
    figure, grid = panels(len(quantities), run.describe() + remark)
    by_group_panels = []
    for axes, quantity, series in zip(grid, quantities, all_series, strict=True):
        by_group = _series_by_group(run, quantity, shown_groups)
        if by_group:
            _draw_groups(axes, by_group, group_colours)
            by_group_panels.append(axes)
        else:
            _draw_series(axes, series, colours.get(split_name(quantity)[0], "#555555"), marker)
        if predicted is not None and parts_of(quantity, run.model.network(run.population).species):
            _draw_noise(axes, predicted.of(quantity), quantity)
        label_path(axes, run.model, quantity, series.unit)
    legend_below(figure, max(by_group_panels or grid, key=lambda axes: len(axes.get_legend_handles_labels()[0])))
    return figure
