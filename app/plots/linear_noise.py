"""The figures of the linear-noise approximation: its band along a path, and its autocorrelation at equilibrium."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from opioidsim.analysis.linear_noise import LinearNoise
from opioidsim.core.lowering.parts import by_whole, split_name

from .style import choose_panels, compartment_colours, label_path, legend_below, panels, time_label, titled

_RELAXATION_TIMES = 4  # after so many, a correlation has fallen to about 2%


def usual_lags(noise: LinearNoise) -> np.ndarray:
    """Return lags from 0 to a few of the slowest relaxation times. They are dense at first, where fast modes decay."""
    decay_rates = -np.linalg.eigvals(noise.jacobian).real
    slowest = 1.0
    if decay_rates.max() > 0:
        # A conserved total has a rate of zero, up to rounding, and does not count.
        slowest = decay_rates[decay_rates > 1e-9 * decay_rates.max()].min()
    return _RELAXATION_TIMES / slowest * np.linspace(0, 1, 201) ** 3


def plot_noise(noise: LinearNoise, compartments: str | Sequence[str] | None = None) -> Figure:
    """Plot the linear-noise approximation. This is what `LinearNoise.plot` calls.

    Along a path, each compartment has a panel with the ODE and the band that should hold 95% of runs. At an
    equilibrium, one panel shows how each compartment's correlation with its own past fades with the lag.

    Parameters
    ----------
    noise : LinearNoise
        What `linear_noise` returned.
    compartments : str or sequence of str, optional
        The compartments to plot. By default it is all of them, up to 24. A part such as `"A[young]"`, or a sum such as
        `"A + R"`, may stand for one.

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
    >>> figure = osim.plot_noise(osim.linear_noise("spar"), "A")
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('Lag (years)', 'Correlation with itself')
    """
    names, remark = choose_panels(compartments, noise.compartments)
    by_compartment = compartment_colours(list(by_whole(noise.parts.compartments)))
    noise = noise.of(names)
    colours = {name: by_compartment.get(split_name(name)[0], "#555555") for name in names}
    if noise.times is None and len(set(colours.values())) < len(colours):  # they share one panel
        colours = compartment_colours(names)
    if noise.times is None:
        return _plot_autocorrelation(noise, names, colours, remark)
    figure, grid = panels(len(names), f"Linear noise in {noise.describe()}{remark}")
    low, high = noise.band()
    band = {"alpha": 0.16, "linewidth": 0, "label": "95% of runs, as predicted"}
    for axes, name in zip(grid, names, strict=True):
        axes.plot(noise.times, noise.mean[name], color=colours[name], linewidth=2, label="ODE")
        axes.fill_between(noise.times, low[name], high[name], color=colours[name], **band)
        label_path(axes, noise.model, name)
    legend_below(figure, grid[0])
    return figure


def _plot_autocorrelation(noise: LinearNoise, names: Sequence[str], colours: dict[str, str], remark: str) -> Figure:
    figure, (axes,) = panels(1, f"Autocorrelation in {noise.describe()}{remark}")
    table = noise.autocorrelation(usual_lags(noise))
    for name in names:
        if noise.variance[name] > 0:  # a count that never varies has no correlation
            axes.plot(table.index, table[name], color=colours[name], linewidth=2, label=titled(noise.model, name))
    axes.set(xlabel=time_label(noise.model).replace("Time", "Lag", 1), ylabel="Correlation with itself")
    axes.margins(x=0)
    if axes.lines:
        axes.legend(frameon=False, fontsize=9, ncols=1 + len(names) // 7)
    return figure
