"""What every figure shares: the colours of engines and compartments, the grid of panels, and the labels of axes.

Engines take their colours from the palette of Okabe and Ito, and compartments from Paul Tol's muted one. Both were
made for colour-blind readers. Any text that comes from a user, such as the name of a model or of an engine, must pass
through `plain` on its way into a figure, since Matplotlib reads whatever stands between dollar signs as mathematics.
"""

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from opioidsim.core.data.calendar import Calendar
from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import require_people
from opioidsim.core.textfiles import printable

# These engines look the same in every figure. Any other takes the next spare colour and marker: see `engine_styles`.
ENGINE_COLOURS = {"ode": "#000000", "ssa": "#0072B2", "tau": "#E69F00", "agents": "#009E73"}
_ENGINE_MARKERS = {"ode": "", "ssa": "o", "tau": "s", "agents": "^"}
# Okabe and Ito have only two more colours that show well on white, so two dark ones of Tol's follow them. There is
# one more marker than colours, so twenty engines go by before a pair comes round again.
_SPARE_COLOURS = ("#D55E00", "#56B4E9", "#882255", "#332288")
_SPARE_MARKERS = ("D", "v", "P", "X", "*")

METHOD_COLOURS = ENGINE_COLOURS | {"exact": "#000000", "splitting": "#D55E00", "branching": "#CC79A7"}
PALETTE = ("#332288", "#44AA99", "#CC6677", "#999933", "#AA4499", "#117733", "#882255", "#88CCEE", "#DDCC77")

MAX_PANELS = 24
_MOST_MONTH_TICKS = 4
_SHORTEST_CALENDAR = 0.2  # in years. A shorter axis would have only one tick
LETTERS_PER_INCH = 11  # in the font of a figure's title


class EngineStyle(NamedTuple):
    """How one engine is drawn. `label` is its name, made safe for a legend."""

    colour: str
    marker: str
    label: str


def engine_styles(names: Iterable[str]) -> dict[str, EngineStyle]:
    """Give each engine in a figure a colour, a marker and a label.

    An engine with no fixed colour, such as a textbook engine or a user's, takes the next spare one. Call this once
    for a figure, with all of its engines, so that every panel agrees.
    """
    spares = zip(itertools.cycle(_SPARE_COLOURS), itertools.cycle(_SPARE_MARKERS))
    styles = {}
    for name in dict.fromkeys(names):
        if name in ENGINE_COLOURS:
            colour, marker = ENGINE_COLOURS[name], _ENGINE_MARKERS[name]
        else:
            colour, marker = next(spares)
        styles[name] = EngineStyle(colour, marker, legend_label(name))
    return styles


def compartment_colours(names: Iterable[str]) -> dict[str, str]:
    """Give the colours of the palette to these names in turn, and start again when they run out."""
    return dict(zip(names, itertools.cycle(PALETTE)))


class Plate(Figure):
    """A figure that a notebook shows only once.

    A notebook shows the figure that a cell returns, and then every figure that is still open. This kind closes
    itself as it is first shown.
    """

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """Make a figure of this size in inches, and return it with its axes by row and column."""
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, FigureClass=Plate, **options)


def _columns_for(count: int) -> int:
    """Choose a width for a grid of panels that leaves few gaps in its last row."""
    if count <= 3:
        return count
    if count == 4:
        return 2
    return 3 if count in (5, 6, 9) else 4


def panels(count: int, title: str, columns: int | None = None) -> tuple[Figure, list[Any]]:
    """Make a titled figure with a grid of `count` panels, and return it with their axes, row by row."""
    columns = columns or _columns_for(count)
    rows = math.ceil(count / columns)
    width = max(4.2 * columns, 7.0)
    figure, grid = subplots(rows, columns, (width, 2.9 * rows + 0.9))
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        tidy(axes)
    figure.suptitle(plain(title, int(width * LETTERS_PER_INCH)), fontsize=12)
    return figure, list(grid.flat[:count])


def tidy(axes: Any) -> None:
    """Take away the top and right edges of a panel, and put a faint grid behind it."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E8E8E8", linewidth=0.7)
    axes.set_axisbelow(True)


def legend_below(figure: Figure, axes: Any, columns: int = 6) -> None:
    """Put the legend of one panel under the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = min(len(labels), columns)
        # An entry takes about half an inch for its line, and a fourteenth of an inch for each letter.
        widths = sorted((0.5 + len(label) / 14 for label in labels), reverse=True)
        while columns > 1 and sum(widths[:columns]) > figure.get_figwidth():
            columns -= 1
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def plain(text: str, width: int = 40, lines: int = 2) -> str:
    """Wrap a user's text to at most so many lines, and keep it from being read as mathematics."""
    wrapped = textwrap.wrap(printable(text), width, max_lines=lines, placeholder=" ...")
    return "\n".join(wrapped).replace("$", r"\$")


def legend_label(name: str) -> str:
    """Make a user's name safe for a legend, from which Matplotlib drops any label that starts with an underscore."""
    label = plain(name, 24)
    return f" {label}" if label.startswith("_") else label


def titled(model: AbstractModel, compartment: str) -> str:
    """Return a compartment's name with its label, as in "A: Addicted", or the name alone if it has no label."""
    whole = compartment if compartment in model.labels else split_name(compartment)[0]
    label = model.labels.get(whole, whole)
    return plain(compartment if label == whole else f"{compartment}: {label}", 36)


def time_units(model: AbstractModel) -> str:
    """Return the model's unit of time in the plural, as in "years"."""
    unit = model.time_unit
    if unit.isalpha() and not unit.endswith("s"):
        return f"{unit}s"
    return unit


def time_label(model: AbstractModel) -> str:
    """Return the label of a time axis, with the model's unit if it states one."""
    return plain(f"Time ({time_units(model)})" if model.time_unit else "Time")


class _YearLocator(Locator):
    """Puts the ticks of a time axis at round calendar years, or at round months if it spans only a few of them."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar

    def __call__(self) -> list[float]:
        first, last = np.sort(self.calendar.years(self.axis.get_view_interval()))  # type: ignore[union-attr]
        months = next((step for step in (1, 2, 3, 6) if 12 * (last - first) / step <= _MOST_MONTH_TICKS), None)
        if months is None:
            years = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(first, last)
            return [self.calendar.time_of_year(year) for year in years if year >= 1]
        ticks = range(months * math.floor(12 * first / months), math.ceil(12 * last) + 1, months)
        return [self.calendar.time(f"{month // 12}-{month % 12 + 1}") for month in ticks]

    def label(self, time: float, _: int) -> str:
        """Write a tick as a year, or as a year and a month."""
        first, last = self.calendar.years(self.axis.get_view_interval())  # type: ignore[union-attr]
        year, month = divmod(round(12 * float(self.calendar.years(time))), 12)
        return f"{year}-{month + 1:02d}" if 2 * abs(last - first) <= _MOST_MONTH_TICKS else str(year)


def time_axis(axes: Any, model: AbstractModel) -> None:
    """Label the horizontal axis as time. With an origin it shows calendar years, although the data stay in t."""
    calendar = model.calendar
    first, last = axes.get_xlim()
    if not calendar.known:
        axes.set_xlabel(time_label(model))
        return
    if (last - first) * calendar.years_per_unit < _SHORTEST_CALENDAR:
        origin = str(require_people(model).declaration.origin).removesuffix(".0")
        axes.set_xlabel(plain(f"Time ({time_units(model)} since {origin})"))
        return
    locator = _YearLocator(calendar)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(FuncFormatter(locator.label))
    axes.set_xlabel("Year")


def label_path(axes: Any, model: AbstractModel, compartment: str, unit: str = "") -> None:
    """Title and label a panel that shows one compartment over time."""
    time_axis(axes, model)
    axes.set_ylabel(plain(unit or model.unit.capitalize()))
    axes.set_title(titled(model, compartment), fontsize=10)
    axes.margins(x=0)
    with_commas(axes.yaxis)


def label_histogram(axes: Any, model: AbstractModel, compartment: str, ylabel: str) -> None:
    """Title and label a panel that shows the distribution of one compartment's count."""
    axes.set(xlabel=plain(model.unit.capitalize()), ylabel=ylabel)
    axes.set_title(titled(model, compartment), fontsize=10)
    whole_ticks(axes.xaxis)


def whole_ticks(axis: Any, most: int = 6) -> None:
    """Put the ticks of an axis at whole numbers, since it counts people."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def with_commas(axis: Any) -> None:
    """Write the ticks of an axis with commas between the thousands."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def percent() -> FuncFormatter:
    """Return a formatter that writes shares as percentages, with only the digits that they need."""
    return FuncFormatter(lambda share, _: f"{100 * share:,.6g}%")


def choose_panels(compartments: str | Sequence[str] | None, known: Sequence[str]) -> tuple[list[str], str]:
    """Return the compartments to plot, and a remark for the title if there were too many to plot them all."""
    if compartments is None:
        remark = f" (the first {MAX_PANELS} compartments)" if len(known) > MAX_PANELS else ""
        return list(known[:MAX_PANELS]), remark
    if not len(compartments):
        raise SettingsError("Name at least one compartment to plot.")
    if isinstance(compartments, str):
        return [compartments], ""
    return list(compartments), ""


def spaced_indices(length: int, most: int) -> np.ndarray:
    """Pick at most so many indices, evenly spread from the first to the last, to thin out a long series."""
    return np.unique(np.linspace(0, length - 1, most).round().astype(int))


def count_bins(values: Any, most: int = 40) -> Any:
    """Return the edges of at most so many bins for a histogram.

    Bins for whole numbers have a whole width. Otherwise some would hold one more possible value than their
    neighbours, and the histogram would look like a comb.
    """
    low, high = float(values.min()), float(values.max())
    has_fractions = (values % 1).any()
    if has_fractions and low < high:
        return np.linspace(low, high, most + 1)
    width = math.ceil((high - low + 1) / most)
    return low - 0.5 + width * np.arange((high - low) // width + 2)


def shared_bins(samples: Sequence[np.ndarray], covered: np.ndarray, most: int = 40) -> Any:
    """Return bins that reach over the `covered` values, for the samples of several engines.

    If any engine counts whole people, the bins have a whole width, even though another engine moves fractions.
    """
    if any((sample % 1 == 0).all() for sample in samples):
        covered = np.round(covered)
    return count_bins(covered, most)


def draw_histogram(axes: Any, values: Any, edges: Any, colour: str, alpha: float, label: str | None = None) -> None:
    """Draw the share of the values in each bin, as an outline with a see-through fill, so that several can overlap."""
    shares = np.histogram(values, edges)[0] / len(values)
    axes.stairs(shares, edges, fill=True, color=colour, alpha=alpha)
    axes.stairs(shares, edges, color=colour, linewidth=1.5, label=label)
