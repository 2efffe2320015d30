"""Runs of one model on several engines, set beside the ODE and beside theory.

Each plot takes a list of runs, of which one is the ODE's, and the explorer's three views show one plot each. Two
theories are drawn where they apply. The linear-noise approximation predicts how far runs scatter about the ODE, and
the branching process predicts how often the first few cases die out.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from opioidsim.analysis.estimates import wilson
from opioidsim.analysis.extinction.branching import branching
from opioidsim.analysis.linear_noise import LinearNoise, linear_noise
from opioidsim.core.errors import OpioidsimError, SettingsError
from opioidsim.core.lowering.parts import parts_of
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.selection import Compartments
from opioidsim.core.results.run import Run
from opioidsim.core.results.statistics import mean_interval
from opioidsim.core.validate import joined, names_in
from opioidsim.harness.engine_list import ENGINES
from opioidsim.harness.engines import engine_class
from opioidsim.ode.engine import ODE

from .style import (
    METHOD_COLOURS,
    EngineStyle,
    choose_panels,
    draw_histogram,
    engine_styles,
    legend_below,
    panels,
    percent,
    plain,
    shared_bins,
    time_axis,
    titled,
    whole_ticks,
    with_commas,
)

_MOST_PATHS = 30  # replicates drawn in one panel
_MOST_ROWS = 6
_NOISE_TIMES = 101
# An axis always leaves space for the noise of a town of this size. If it shrank with the noise, runs would not be
# seen to tighten about the ODE as N grows.
_SMALL_TOWN = 500
_ODE_LINE = {"color": "black", "linewidth": 2, "linestyle": "--", "zorder": 5, "label": "ODE"}


def _ode_and_others(runs: Sequence[Run]) -> tuple[Run, list[Run]]:
    """Separate the ODE's run from the others, and check that they can share axes."""
    if isinstance(runs, Sequence) and all(isinstance(run, Run) for run in runs):
        # The name tells it apart. A user's deterministic engine has no seed either, and belongs with the others.
        ode = next((run for run in runs if run.engine == ODE.name), None)
        if ode is not None and all(run.population == ode.population and run.times[-1] == ode.times[-1] for run in runs):
            return ode, [run for run in runs if run is not ode]
    raise SettingsError("Give a list of runs with the same population and horizon, the ODE's among them.")


def _chosen_compartments(run: Run, compartments: Compartments) -> list[str]:
    """Return the compartments asked for, or else the model's affected ones, or else its first."""
    if compartments is None:
        compartments = list(run.model.affected or run.compartments[:1])
    names, _ = choose_panels(names_in("compartments", compartments), run.compartments)
    return names


def _count_of_runs(run: Run) -> str:
    return "1 run" if run.replicates == 1 else f"{run.replicates:,} runs"


def _long_name(engine: str) -> str:
    """Return the label of a listed engine. Of a user's engine, a run keeps only the name."""
    return engine_class(engine).label if engine in ENGINES else engine


def final_totals(run: Run, compartments: Sequence[str]) -> np.ndarray:
    """Count, for each replicate, the people who are in these compartments at the end."""
    return np.sum([run[name][:, -1] for name in compartments], axis=0)


# The explorer draws a figure again as each engine finishes, so both theories are cached.
@functools.lru_cache(maxsize=8)
def _cached_noise(model: AbstractModel, population: int, until: float) -> LinearNoise | None:
    try:
        return linear_noise(model, population=population, until=until, points=_NOISE_TIMES)
    except OpioidsimError:
        return None


@functools.lru_cache(maxsize=8)
def _cached_chance(model: AbstractModel, population: int, until: float, compartments: tuple[str, ...]) -> float | None:
    try:
        process = branching(model, population=population, compartments=compartments)
    except OpioidsimError:
        return None
    return float(process.probability_by(until)) if process.few else None


def noise_of(ode: Run) -> LinearNoise | None:
    """Return the linear noise along a run of the ODE, or None if the approximation does not apply to the model."""
    return _cached_noise(ode.model, ode.population, float(ode.times[-1]))


def chance_of_zero(ode: Run, compartments: Sequence[str]) -> float | None:
    """Return the branching process's probability of extinction by the end, or None if that theory does not apply."""
    return _cached_chance(ode.model, ode.population, float(ode.times[-1]), tuple(compartments))


def plot_engines(runs: Sequence[Run], compartments: Compartments = None) -> Figure:
    """Plot single replicates over the ODE, with a column for each engine and a row for each compartment.

    The grey band is where the linear-noise approximation expects 95% of runs to lie. Values are shares of N.

    Parameters
    ----------
    runs : sequence of Run
        Runs of one model with the same population and horizon. One must be the ODE's, and the others may be on any
        engine, your own included. The first 30 replicates of each are drawn.
    compartments : str or sequence of str, optional
        Up to six compartments. By default they are the model's affected ones, or else its first.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If no run is the ODE's, or the runs differ in population or horizon.
    OpioidsimError
        If a compartment is unknown.

    Examples
    --------
    >>> import opioidsim as osim
    >>> runs = [osim.simulate("spar"), osim.simulate("spar", "ssa", replicates=20, seed=1)]
    >>> figure = osim.plot_engines(runs, "A")
    >>> figure.axes[0].get_title()
    'Gillespie (ssa): 20 runs'
    """
    ode, others = _ode_and_others(runs)
    names = _chosen_compartments(ode, compartments)[:_MOST_ROWS]
    columns = others or [ode]
    styles = engine_styles(run.engine for run in columns)
    figure, grid = panels(len(names) * len(columns), f"{ode.model.name}: N = {ode.population:,}", columns=len(columns))
    figure.set_size_inches(max(9, 2.9 * len(columns)), max(4.9, 1.7 * len(names) + 0.9))
    for row, name in zip(np.reshape(grid, (len(names), -1)), names, strict=True):
        limits = _share_limits(ode, columns, name)
        for axes, run in zip(row, columns, strict=True):
            if run is not ode:
                _draw_replicates(axes, run, name, styles[run.engine].colour)
            _draw_ode_and_noise(axes, ode, name)
            axes.set(xlim=(0, ode.times[-1]), ylim=limits)
            time_axis(axes, ode.model)
            axes.yaxis.set_major_formatter(percent())
        label = titled(ode.model, name) if len(names) < 3 else plain(name, 14)
        row[0].set_ylabel(f"{label}\n(share of N)")
    for axes, run in zip(grid, others, strict=False):  # the top row
        title = plain(f"{_long_name(run.engine)}: {_count_of_runs(run)}", 30, 3)
        axes.set_title(title, color=styles[run.engine].colour, weight="bold", size=11)
    for axes in grid:
        axes.label_outer()
    legend_below(figure, grid[0])
    return figure


def _drawn_shares(run: Run, compartment: str) -> np.ndarray:
    return run[compartment][:_MOST_PATHS] / run.population


def _share_limits(ode: Run, runs: Sequence[Run], compartment: str) -> tuple[float, float]:
    """Choose vertical limits for a row, which hold every path and the noise of a small town."""
    path = ode[compartment][0] / ode.population
    peak = min(abs(path).max(), 1.0)
    binomial_sd = (max(peak * (1 - peak), 1e-6) / _SMALL_TOWN) ** 0.5
    drawn = [_drawn_shares(run, compartment) for run in runs]
    low = min(path.min() - 2.5 * binomial_sd, *map(np.min, drawn))
    high = max(path.max() + 2.5 * binomial_sd, *map(np.max, drawn))
    floor = min(path.min(), 0)  # an axis goes below zero only if the ODE does
    return max(low, floor) - 0.02 * (high - low), high


def _draw_replicates(axes: Any, run: Run, compartment: str, colour: str) -> None:
    shares = _drawn_shares(run, compartment)
    opacity = max(0.45, 1 / len(shares) ** 0.25)  # many lines are drawn fainter
    axes.plot(run.times, shares.T, color=colour, linewidth=0.9, alpha=opacity)


def _draw_ode_and_noise(axes: Any, ode: Run, compartment: str) -> None:
    axes.plot(ode.times, ode[compartment][0] / ode.population, **_ODE_LINE)
    noise = noise_of(ode)
    if noise is not None and parts_of(compartment, noise.parts.compartments):
        low, high = (edge[compartment] / ode.population for edge in noise.of(compartment).band())
        axes.fill_between(noise.times, low, high, color="#DADADA", lw=0, label="95% of runs, by the linear noise")


def plot_means(runs: Sequence[Run], compartments: Compartments = None) -> Figure:
    """Plot each engine's mean over time, with the 95% confidence interval of that mean, beside the ODE.

    Parameters
    ----------
    runs : sequence of Run
        Runs of one model with the same population and horizon. One must be the ODE's, and the others may be on any
        engine, your own included.
    compartments : str or sequence of str, optional
        The compartments to add up. By default they are the model's affected ones, or else its first.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If no run is the ODE's, or the runs differ in population or horizon.
    OpioidsimError
        If a compartment is unknown.

    Examples
    --------
    >>> import opioidsim as osim
    >>> runs = [osim.simulate("spar"), osim.simulate("spar", "ssa", replicates=20, seed=1)]
    >>> figure = osim.plot_means(runs, ["A", "R"])
    >>> [text.get_text() for text in figure.legends[0].texts]
    ['ODE', 'ssa (20 runs)']
    """
    ode, others = _ode_and_others(runs)
    names = _chosen_compartments(ode, compartments)
    styles = engine_styles(run.engine for run in others)
    figure, (axes,) = panels(1, f"Mean of many runs at N = {ode.population:,}")
    figure.set_size_inches(5.2, 3.2)
    axes.plot(ode.times, sum(ode[name][0] for name in names), **_ODE_LINE)
    for run in others:
        totals = np.sum([run[name] for name in names], axis=0)
        style = styles[run.engine]
        label = f"{style.label} ({_count_of_runs(run)})"
        axes.plot(run.times, totals.mean(axis=0), color=style.colour, linewidth=2, label=label)
        axes.fill_between(run.times, *mean_interval(totals), color=style.colour, alpha=0.2, linewidth=0)
    time_axis(axes, ode.model)
    axes.set_ylabel(plain(f"{ode.model.unit.capitalize()} in {joined(names)}", 24))
    axes.margins(x=0)
    with_commas(axes.yaxis)
    legend_below(figure, axes, _legend_columns(styles, usual=3, if_long=2))
    return figure


def _legend_columns(styles: Mapping[str, EngineStyle], *, usual: int, if_long: int) -> int:
    """Use fewer columns if an engine has a long name, so that the legend stays inside the figure."""
    has_long_name = any(len(style.label) > 8 for style in styles.values())
    return if_long if has_long_name else usual


def plot_outcomes(runs: Sequence[Run], compartments: Compartments = None) -> Figure:
    """Plot a histogram of where each engine's replicates end, beside the normal curve of the linear noise.

    If any replicate ends at zero, or the model starts with only a few cases, a second panel compares the share of
    replicates at zero with the probability of extinction that the branching process gives.

    Parameters
    ----------
    runs : sequence of Run
        Runs of one model with the same population and horizon. One must be the ODE's, and the others may be on any
        engine, your own included.
    compartments : str or sequence of str, optional
        The compartments to add up. By default they are the model's affected ones, or else its first.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If no run is the ODE's, or the runs differ in population or horizon.
    OpioidsimError
        If a compartment is unknown.

    Examples
    --------
    >>> import opioidsim as osim
    >>> runs = [osim.simulate("spar-illicit"), osim.simulate("spar-illicit", "ssa", replicates=100, seed=1)]
    >>> figure = osim.plot_outcomes(runs)
    >>> [axes.get_title() for axes in figure.axes]
    ['Where the runs end', 'Runs at zero, with 95% intervals']
    """
    ode, others = _ode_and_others(runs)
    names = _chosen_compartments(ode, compartments)
    styles = engine_styles(run.engine for run in others)
    chance = chance_of_zero(ode, names)
    finals = [final_totals(run, names) for run in others]
    shows_zeros = chance is not None or any((totals == 0).any() for totals in finals)
    title = f"{ode.model.name}: N = {ode.population:,}, at {ode.model.time_text(ode.times[-1])}"
    figure, grid = panels(2 if shows_zeros else 1, title)
    figure.set_size_inches(9, 4.9)

    axes = grid[0]
    centre = float(final_totals(ode, names)[0])
    predicted_sd = _final_sd(noise_of(ode), names)
    edges = _outcome_bins(finals, centre, predicted_sd)
    for run, totals in zip(others, finals, strict=True):
        style = styles[run.engine]
        draw_histogram(axes, totals, edges, style.colour, 0.22, f"{style.label} ({_count_of_runs(run)})")
    if predicted_sd > 0:
        _draw_normal_curve(axes, edges, centre, predicted_sd, chance)
    axes.axvline(centre, **_ODE_LINE)
    axes.set(xlabel=plain(f"{ode.model.unit.capitalize()} in {joined(names)}"), ylabel="Share of runs", ylim=(0, None))
    axes.set_title("Where the runs end", size=11)
    whole_ticks(axes.xaxis, 5)
    with_commas(axes.xaxis)
    axes.yaxis.set_major_formatter(percent())

    if shows_zeros:
        axes.get_gridspec().set_width_ratios([5, 3])
        bars = []
        for run, totals in zip(others, finals, strict=True):
            share, low, high = wilson(int((totals == 0).sum()), len(totals))
            bars.append(_Bar(styles[run.engine].label, styles[run.engine].colour, share, low, high))
        if chance is not None:
            bars.append(_Bar("theory:\nbranching", METHOD_COLOURS["branching"], chance, chance, chance))
        _draw_zeros(grid[1], bars)
    legend_below(figure, axes, _legend_columns(styles, usual=5, if_long=3))
    return figure


def _final_sd(noise: LinearNoise | None, compartments: Sequence[str]) -> float:
    """Return the predicted standard deviation of a sum of compartments at the end, or 0 if there is no prediction."""
    if noise is None or not all(parts_of(name, noise.parts.compartments) for name in compartments):
        return 0.0
    variance = noise.of(compartments).matrix[-1].sum()  # the variance of a sum is the sum of all the covariances
    return max(variance, 0.0) ** 0.5


def _outcome_bins(finals: Sequence[np.ndarray], centre: float, predicted_sd: float) -> np.ndarray:
    """Choose bins that cover every replicate and the normal curve. More replicates can fill more bins."""
    fewest_replicates = min(map(len, finals), default=300)
    bins = int(np.clip(3 * fewest_replicates**0.5, 20, 50))
    curve = np.round([centre, centre + min(3 * predicted_sd, centre)])
    return shared_bins(finals, np.concatenate([*finals, curve]), bins)


def _draw_normal_curve(axes: Any, edges: np.ndarray, centre: float, sd: float, chance: float | None) -> None:
    """Draw the share of runs that the linear noise expects in each bin. It describes only runs that do not die out."""
    shares = np.diff(special.ndtr((edges - centre) / sd))
    label = "theory: linear noise"
    if chance is not None:
        shares *= 1 - chance
        label += ", for the rest"
    axes.plot((edges[1:] + edges[:-1]) / 2, shares, color=METHOD_COLOURS["branching"], linewidth=2.5, label=label)


class _Bar(NamedTuple):
    """A share of runs, with its 95% interval."""

    label: str
    colour: str
    share: float
    low: float
    high: float


def _draw_zeros(axes: Any, bars: Sequence[_Bar]) -> None:
    for position, bar in enumerate(bars):
        axes.bar(position, bar.share, 0.65, color=bar.colour)
        axes.vlines(position, bar.low, bar.high, color="black")
        axes.annotate(f"{bar.share:.1%}", (position, bar.high), (0, 4), textcoords="offset points", ha="center")
    labels = [bar.label for bar in bars]
    longest_line = max(len(line) for label in labels for line in label.splitlines())
    if longest_line * len(labels) > 36:  # side by side, they would run into each other
        axes.set_xticks(range(len(bars)), labels, rotation=35, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(range(len(bars)), labels)
    axes.set_ylim(0, max(1.15 * max(bar.high for bar in bars), 0.05))
    axes.set_title("Runs at zero, with 95% intervals", size=11)
    axes.grid(False, axis="x")
    axes.yaxis.set_major_formatter(percent())
