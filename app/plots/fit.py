"""A fitted model beside its data, with the residuals under each series."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from opioidsim.analysis.fitting.result import Fit
from opioidsim.analysis.fitting.times import months

from .style import LETTERS_PER_INCH, METHOD_COLOURS, plain, subplots, tidy, time_axis, with_commas

_MOST_SERIES = 12
_MOST_COLUMNS = 4
_LIKELIHOODS = ("poisson", "negative-binomial")  # the losses whose residuals are deviance residuals


def plot_fit(fit: Fit) -> Figure:
    """Plot each series of observations with the fitted model's values, above its residuals. `Fit.plot` calls this.

    A censored count, which the data give only as a range, is drawn as a grey bar.

    Parameters
    ----------
    fit : Fit
        What `fit` returned. Its first 12 series are drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    AttributeError
        If `fit` is not a `Fit`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> data = osim.simulate("spar", "ssa", points=11, seed=1).to_frame()
    >>> figure = osim.plot_fit(osim.fit("spar", data, {"A": "A"}, seed=1))
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['Count', 'Deviance residual']
    """
    groups = list(fit.table.groupby("series", sort=False))[:_MOST_SERIES]
    columns = min(len(groups), _MOST_COLUMNS)
    rows = math.ceil(len(groups) / columns)
    width = max(4.2 * columns, 7.5)
    figure, grid = subplots(2 * rows, columns, (width, 5 * rows + 0.5), height_ratios=[2.4, 1] * rows)
    pairs = list(zip(grid[0::2].flat, grid[1::2].flat, strict=True))  # each panel of counts, and the one below it
    legend: dict[str, Any] = {}
    for (above, below), (name, series) in zip(pairs, groups, strict=False):
        _draw_series(above, below, fit, str(name), series)
        handles, labels = above.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    for above, below in pairs[len(groups) :]:
        above.remove()
        below.remove()
    figure.suptitle(plain(fit.describe(), int(width * LETTERS_PER_INCH)), fontsize=12)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _midpoints(fit: Fit, series: pd.DataFrame) -> np.ndarray:
    """Return the middle of each period, as a calendar year if the data have dates, and otherwise in model time."""
    if fit.origin is None:
        return ((series["start"] + series["end"]) / 2).to_numpy()
    return (months(series["period_start"]) + months(series["period_end"])) / (2 * 12)


def _draw_series(above: Any, below: Any, fit: Fit, name: str, series: pd.DataFrame) -> None:
    times = _midpoints(fit, series)
    censored = series["observed"].isna().to_numpy()
    colour = METHOD_COLOURS["ssa"]

    above.plot(times, series["fitted"], color=colour, linewidth=2, marker=".", markersize=4, label="fitted ODE")
    above.plot(times, series["observed"], "o", color="black", markersize=4, label="observed")
    if censored.any():
        ranges = series[censored]
        above.vlines(times[censored], ranges["low"], ranges["high"], "grey", linewidth=4, label="censored")
    above.set_title(f"{plain(name, 44, 1)}\n{plain('as ' + series['quantity'].iloc[0], 44, 1)}", fontsize=10)
    above.set_ylabel("Count")

    below.axhline(0, color=colour, linewidth=1)
    below.scatter(times, series["residual"], s=16, c=np.where(censored, "grey", "black"), zorder=3)
    below.sharex(above)
    below.set_ylabel("Deviance residual" if fit.loss in _LIKELIHOODS else "Observed - fitted")
    if fit.origin is None:
        time_axis(below, fit.model)
    else:
        below.set_xlabel("Year")
        below.xaxis.set_major_locator(MaxNLocator(6, integer=np.ptp(times) > 1.5))
        below.xaxis.set_major_formatter(FuncFormatter(lambda year, _: f"{year:.6g}"))
    for axes in (above, below):
        tidy(axes)
        with_commas(axes.yaxis)
