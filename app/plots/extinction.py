"""The figures of extinction: survival curves, and the distributions that the master equation gives.

The survival curve S(t) is the probability that addiction has not yet died out by the time t. Its complement 1 - S(t)
is drawn beside it on a logarithmic axis, since a rare extinction cannot be seen on a linear one.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from opioidsim.analysis.extinction.branching import Branching
from opioidsim.analysis.extinction.result import Extinction
from opioidsim.analysis.master_equation.distribution import Distribution
from opioidsim.core.errors import OpioidsimError
from opioidsim.core.lowering.parts import by_whole, split_name

from .style import (
    METHOD_COLOURS,
    choose_panels,
    compartment_colours,
    label_histogram,
    legend_below,
    panels,
    spaced_indices,
    time_axis,
)

_MOST_STEPS = 2_000  # points drawn of one curve
_DECADES = 6  # how far the logarithmic axis reaches below the largest probability
_NEARLY_ZERO = 1e-300  # stands for zero on a logarithmic axis
_MOST_BARS = 80  # more would be too thin to see, and are drawn as one filled shape


def branching_theory(result: Extinction) -> Branching | None:
    """Return the branching process, if there is one and the first cases are few enough for it to apply."""
    with contextlib.suppress(OpioidsimError):
        if result.absorbing and result.branching.few:
            return result.branching
    return None


def plot_extinction(result: Extinction, *others: Extinction) -> Figure:
    """Plot the survival curve, and beside it the probability of extinction so far on a logarithmic axis.

    Each curve has its interval. The branching process is drawn too, where it applies. `Extinction.plot` calls this.

    Parameters
    ----------
    result : Extinction
        What `extinction` returned.
    *others : Extinction
        Answers to the same question by other methods, to draw with it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    AttributeError
        If an argument is not an `Extinction`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.extinction("spar-illicit", population=500, until=30, replicates=200, seed=1, workers=1)
    >>> figure = osim.plot_extinction(result)
    >>> [text.get_text() for text in figure.legends[0].texts]
    ['ssa', 'censored', 'branching (large N)']
    """
    results = (result, *others)
    title = f"{result.model.name} at N = {result.population:,}: {result.event}"
    if not result.absorbing:
        title += ", which can be refilled"
    figure, (left, right) = panels(2, title)
    figure.set_size_inches(10, 4.4)
    smallest_drawn = 1.0
    for answer in results:
        smallest_drawn = min(smallest_drawn, _draw_survival(left, right, answer))
    if any(map(_is_censored, results)):
        left.plot([], [], "|", color="grey", markersize=11, mew=2, label="censored")  # only for the legend
    process = branching_theory(result)
    if process is not None:
        _draw_branching(left, right, process, result.until)
    left.set(ylabel="Runs not yet extinct" if result.absorbing else "Runs not yet at zero", ylim=(-0.02, 1.02))
    left.yaxis.set_major_formatter(PercentFormatter(1.0))
    right.set_ylim(*_probability_limits(results, smallest_drawn))
    right.set(ylabel="Probability so far, with its interval", yscale="log")
    for axes in (left, right):
        axes.set_xlim(0, result.until)
        time_axis(axes, result.model)
    legend_below(figure, left)
    return figure


def _is_censored(result: Extinction) -> bool:
    """Say whether some sampled runs were still going at the horizon, so that their times are not known."""
    return result.times is not None and result.probability < 1


def _draw_survival(left: Any, right: Any, result: Extinction) -> float:
    """Draw one method's curves in both panels, and return the smallest positive probability among them."""
    table = result.survival.iloc[spaced_indices(len(result.survival), _MOST_STEPS)]
    sampled = result.times is not None  # the curve then falls by a step at each run's extinction
    colour = METHOD_COLOURS[result.method]
    line = {"color": colour, "drawstyle": "steps-post" if sampled else "default", "linewidth": 1.6}
    band = {"color": colour, "alpha": 0.18, "linewidth": 0, "step": "post" if sampled else None}
    left.plot(table["time"], table["survival"], label=result.method, **line)
    left.fill_between(table["time"], 1 - table["high"], 1 - table["low"], **band)
    if _is_censored(result):
        left.plot(result.until, 1 - result.probability, "|", color=colour, markersize=13, mew=2, clip_on=False)
    positive = table[table["probability"] > 0]
    right.plot(positive["time"], positive["probability"], **line)
    right.fill_between(table["time"], table["low"].clip(_NEARLY_ZERO), table["high"].clip(_NEARLY_ZERO), **band)
    return np.min(positive["probability"].to_numpy(), initial=1.0)


def _draw_branching(left: Any, right: Any, process: Branching, until: float) -> None:
    times = np.linspace(0, until, 101)
    probabilities = np.asarray(process.probability_by(times))
    line = {"color": METHOD_COLOURS["branching"], "linestyle": "--", "linewidth": 1.6}
    left.plot(times, 1 - probabilities, label="branching (large N)", **line)
    right.plot(times[probabilities > 0], probabilities[probabilities > 0], **line)


def _probability_limits(results: Sequence[Extinction], smallest_drawn: float) -> tuple[float, float]:
    """Choose limits for the logarithmic axis that show every interval, even if no run died out."""
    highest = max(1e-250, *(result.interval[1] for result in results))
    largest_estimate = max(result.probability for result in results) or highest
    bottom = max(smallest_drawn / 2, largest_estimate / 10**_DECADES)
    return min(bottom, highest / 30), min(3 * highest, 1.5)


def plot_distribution(distribution: Distribution, compartments: str | Sequence[str] | None = None) -> Figure:
    """Plot the probability of each count, with a panel for each compartment. `Distribution.plot` calls this.

    Parameters
    ----------
    distribution : Distribution
        A distribution from the master equation.
    compartments : str or sequence of str, optional
        The compartments to plot, or parts such as "A[young]". By default it is every total, up to 24.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    OpioidsimError
        If a compartment is unknown, or the list of them is empty.

    Examples
    --------
    >>> import opioidsim as osim
    >>> distribution = osim.master_equation("spar-illicit", population=15).distribution(5)
    >>> figure = osim.plot_distribution(distribution, "A")
    >>> round(float(sum(bar.get_height() for bar in figure.axes[0].patches)), 2)
    1.0
    """
    names, remark = choose_panels(compartments, list(by_whole(distribution.counts)))
    marginals = [distribution.marginal(name) for name in names]
    colours = compartment_colours(by_whole(distribution.counts))
    figure, grid = panels(len(names), distribution.describe() + remark)
    for axes, name, marginal in zip(grid, names, marginals, strict=True):
        visible = marginal.index[marginal > 1e-4 * marginal.max()]  # the tails beyond these are under a pixel high
        probabilities = marginal.loc[visible[0] : visible[-1]]
        colour = colours.get(name) or colours[split_name(name)[0]]
        if len(probabilities) <= _MOST_BARS:
            axes.bar(probabilities.index, probabilities, color=colour)
        else:
            axes.fill_between(probabilities.index, probabilities, step="mid", color=colour, linewidth=0)
        axes.set_ylim(0, None)
        label_histogram(axes, distribution.model, name, "Probability")
    return figure
