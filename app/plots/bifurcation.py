"""How a model's state depends on its parameters: a bifurcation diagram over one, and a map over two.

A bifurcation diagram follows each branch of equilibria as a parameter varies, and marks the special points at which
branches turn, meet or change their stability.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from opioidsim.core.lowering.parts import by_whole, require_parts, split_name

from .style import choose_panels, compartment_colours, panels, percent, plain, titled

if TYPE_CHECKING:
    from opioidsim.analysis.sensitivity.parameter_map import ParameterMap
    from opioidsim.ode.steady_states.continuation import Continuation

_MARKERS = {"fold": "o", "branch point": "s", "hopf": "D", "boundary": "v", "infinity": "^", "lost": "X"}
_CONTOUR_LEVELS = 12

# The tables of a continuation are read by position, since a compartment may have the same name as another column.
# The first column is the number of a branch, or the kind of a special point.
_BRANCH = _KIND = 0
_PARAMETER = 1
_FIRST_COMPARTMENT = 2
_STABLE = -1


def plot_continuation(
    result: Continuation, compartments: str | Sequence[str] | None = None, *, axes: Any = None
) -> Figure:
    """Plot a bifurcation diagram, with a panel for each compartment. `Continuation.plot` calls this.

    Stable equilibria are solid lines, and unstable ones are dashed. Markers show folds and other special points.

    Parameters
    ----------
    result : Continuation
        What `continuation` returned.
    compartments : str or sequence of str, optional
        The compartments to plot. By default they are the model's affected ones, or else all of them, up to 24.
    axes : matplotlib.axes.Axes, optional
        A panel of your own to draw in. It takes only the first compartment.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, or the one that holds `axes`.

    Raises
    ------
    OpioidsimError
        If a compartment is unknown, or the list of them is empty.

    Examples
    --------
    >>> import opioidsim as osim
    >>> figure = osim.plot_continuation(osim.continuation("spar-illicit", "beta_A", (0.02, 0.06)), "A")
    >>> [text.get_text() for text in figure.legends[0].texts]
    ['stable', 'unstable', 'branch point']
    """
    model = result.model
    all_names = list(result.branches.columns[_FIRST_COMPARTMENT:_STABLE])
    if compartments is None and model.affected:
        compartments = model.affected
    names, remark = choose_panels(compartments, list(by_whole(all_names)))
    column_of = {name: column for column, name in enumerate(all_names, _FIRST_COMPARTMENT)}
    columns = [[column_of[part] for part in require_parts(name, column_of, "compartment")] for name in names]
    if axes is None:
        figure, grid = panels(len(names), f"{model.name}: equilibria as {result.parameter} varies{remark}")
        figure.set_figheight(figure.get_figheight() + 0.6)
    else:
        figure, grid = axes.figure, [axes]
    colours = compartment_colours(by_whole(all_names))
    for panel, name, parts in zip(grid, names, columns, strict=False):
        for _, branch in result.branches.groupby(result.branches.iloc[:, _BRANCH]):
            _draw_branch(panel, branch, parts, colours[split_name(name)[0]])
        for point in result.points.to_numpy():
            marker = _MARKERS[point[_KIND]]
            share = point[parts].sum()
            panel.plot(point[_PARAMETER], share, marker, color="black", markerfacecolor="white", markersize=7)
        panel.set(xlabel=plain(result.parameter), ylabel="Share of N at equilibrium", xlim=result.span)
        panel.set_title(titled(model, name), fontsize=10)
        panel.yaxis.set_major_formatter(percent())
    handles = {"stable": Line2D([], [], color="grey", lw=2), "unstable": Line2D([], [], color="grey", lw=2, ls="--")}
    for kind in result.points.iloc[:, _KIND]:
        handles[kind] = Line2D([], [], color="black", marker=_MARKERS[kind], markerfacecolor="white", linestyle="")
    if axes is None:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=min(len(handles), 5), frameon=False)
    else:
        axes.legend(handles.values(), handles, frameon=False, fontsize=9)
    return figure


def _draw_branch(axes: Any, branch: pd.DataFrame, columns: list[int], colour: str) -> None:
    """Draw a branch in pieces, with a new piece wherever its stability changes."""
    stable = branch.iloc[:, _STABLE].to_numpy()
    changes = np.flatnonzero(np.diff(stable)) + 1
    for rows in np.split(np.arange(len(branch)), changes):
        piece = branch.iloc[max(rows[0] - 1, 0) : rows[-1] + 1]  # it starts a row early, to join the piece before
        line = "-" if stable[rows[0]] else "--"
        axes.plot(piece.iloc[:, _PARAMETER], piece.iloc[:, columns].sum(axis=1), line, color=colour, linewidth=2)


def plot_map(result: ParameterMap, compartments: str | Sequence[str] | None = None, *, axes: Any = None) -> Figure:
    """Plot contours of each compartment's share of N over two inputs. `ParameterMap.plot` calls this.

    Points at which the model could not be solved are grey.

    Parameters
    ----------
    result : ParameterMap
        What `parameter_map` returned.
    compartments : str or sequence of str, optional
        The compartments to plot. By default it is all of them, up to 24.
    axes : matplotlib.axes.Axes, optional
        A panel of your own to draw in. It takes only the first compartment.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, or the one that holds `axes`.

    Raises
    ------
    OpioidsimError
        If a compartment is unknown, or the list of them is empty.

    Examples
    --------
    >>> import opioidsim as osim
    >>> figure = osim.plot_map(osim.parameter_map("spar", ["epsilon", "zeta"], points=5, workers=1), "A")
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('epsilon', 'zeta')
    """
    names, remark = choose_panels(compartments, list(by_whole(result.model.network(result.population).species)))
    outputs = {name for name in names if name.startswith("output_") or f"output_{name}" in result.frame}
    outputs -= set(result.model.labels)  # an output is drawn in its own unit
    all_shares = [result[name].to_numpy() / (1 if name in outputs else result.population) for name in names]
    if axes is None:
        figure, grid = panels(len(names), f"{result.describe()}{'' if outputs else ': shares of N'}{remark}")
    else:
        figure, grid = axes.figure, [axes]
    for panel, name, shares in zip(grid, names, all_shares, strict=False):
        panel.grid(False)
        panel.set_facecolor("#BBBBBB")  # it shows through where a point failed
        panel.set(xlabel=plain(result.x.name), ylabel=plain(result.y.name))
        panel.set(xlim=result.x[[0, -1]], ylim=result.y[[0, -1]])
        panel.set_title(titled(result.model, name), fontsize=10)
        if np.isfinite(shares).any():
            contours = panel.contourf(result.x, result.y, shares, _contour_levels(shares), cmap="viridis")
            figure.colorbar(contours, format="{x:,.6g}" if name in outputs else percent())
    return figure


def _contour_levels(shares: np.ndarray) -> int | list[float]:
    """Return how many levels to draw. A flat map gets a single band, so that its rounding errors are not drawn."""
    low, high = np.nanmin(shares), np.nanmax(shares)
    if high - low > 1e-6 * abs(high):
        return _CONTOUR_LEVELS
    return [low - 1e-3 * abs(low) - 1e-9, high + 1e-3 * abs(high) + 1e-9]
