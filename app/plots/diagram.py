"""The flow diagram of a model: a box for each compartment, and an arrow for the transitions between each pair.

Boxes stand in columns, in the order in which people pass through them. An arrow to the next column is straight, and
one that skips a column arches over the boxes between. Arrivals come in from above, and exits go out below. If the
columns would be too many, or an arrow would join two boxes in one column, the boxes stand on a circle instead.

All coordinates are in inches, so that text, which has a fixed size, always fits its box. The figure is sized last.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from opioidsim.core.errors import LimitError
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.model.base import AbstractModel, Arrow
from opioidsim.core.model.compartmental import Model
from opioidsim.core.validate import joined

from .style import LETTERS_PER_INCH, Plate, compartment_colours, plain

MAX_BOXES = 60
_MOST_COLUMNS = 8
_MOST_RATES = 4  # written on one arrow
_BOX_WIDTH = 1.45
_BOX_HEIGHT = 0.9
_ROW_HEIGHT = 1.95
_LETTER_WIDTH = 0.075
_LEAST_WIDTH = 6.5  # of the figure, so that its title and caption fit
_CLEAR_OF_BOX = _BOX_HEIGHT / 2 + 0.04  # from the centre of a box to where an arrow touches its top or bottom
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}

Link = tuple[str, str]  # a source and a target
Ends = tuple[str | None, str | None]  # the same, with None for the world outside the model


class _Layout(NamedTuple):
    """The centre and the column of each box. On a circle, `columns` is empty."""

    centres: dict[str, np.ndarray]
    columns: dict[str, int]


def plot_diagram(model: AbstractModel) -> Figure:
    """Draw a model's compartments as boxes, and its transitions as arrows that are labelled with their rates.

    A compartment has one box, however many groups the model has. The caption names the groups.

    Parameters
    ----------
    model : Model or ReactionModel
        The model. For a model from SBML, the arrows have the names of its reactions.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    LimitError
        If the model has more than 60 compartments.

    Examples
    --------
    >>> import opioidsim as osim
    >>> figure = osim.plot_diagram(osim.load("spar"))
    >>> print(figure.axes[0].texts[-1].get_text())
    Labels are rates per person per year. Grey arrows are deaths, each replaced by a newcomer in S.
    >>> figure.savefig("spar.svg")
    """
    names = list(model.labels)
    if len(names) > MAX_BOXES:
        raise LimitError(f"{model.source}: a diagram holds up to {MAX_BOXES} compartments, and this has {len(names)}.")
    groups = _group_arrows(model)
    texts = {ends: _rates_text(arrows) for ends, arrows in groups.items()}
    links = [(source, target) for source, target in groups if source and target]
    layout = _lay_out(names, links, _gap_between_boxes(len(names), [texts[link] for link in links]))

    figure = plt.figure(FigureClass=Plate)
    axes: Any = figure.add_axes((0, 0, 1, 1))
    must_show = []  # points that have to lie inside the figure
    margin = np.array([_BOX_WIDTH / 2 + 0.5, _BOX_HEIGHT / 2 + 0.2])
    for name, colour in compartment_colours(names).items():
        centre = layout.centres[name]
        _draw_box(axes, centre, name, model.labels[name], colour)
        must_show += [centre - margin, centre + margin]
    for (source, target), text in texts.items():
        if source is None or target is None:
            centre = layout.centres[source or target or ""]
            grey = all(arrow.replace for arrow in groups[source, target])
            must_show.append(_draw_outside_arrow(axes, centre, text, arriving=source is None, grey=grey))
            continue
        two_way = (target, source) in groups
        if layout.columns and abs(layout.columns[target] - layout.columns[source]) > 1:
            must_show.append(_draw_arch(axes, layout, (source, target), text, two_way=two_way))
        else:
            _draw_straight_arrow(axes, layout, (source, target), text, two_way=two_way)
    _frame(figure, axes, model, must_show)
    return figure


def _group_arrows(model: AbstractModel) -> dict[Ends, list[Arrow]]:
    """Group the transitions that share an arrow. A death is drawn as an exit, even if a newcomer replaces it."""
    groups: dict[Ends, list[Arrow]] = defaultdict(list)
    for arrow in model.arrows():
        if not _is_only_counted(model, arrow):
            is_exit = arrow.replace or arrow.source == arrow.target
            groups[arrow.source, None if is_exit else arrow.target].append(arrow)
    return dict(groups)


def _is_only_counted(model: AbstractModel, arrow: Arrow) -> bool:
    """Say whether a transition moves nobody. The caption names it, since an arrow would look like an exit."""
    return model.unit == "people" and arrow.source == arrow.target and not arrow.replace


def _rates_text(arrows: Sequence[Arrow]) -> str:
    terms = [plain(arrow.rate, 28, 3) for arrow in arrows[:_MOST_RATES]]
    if len(arrows) > _MOST_RATES:
        terms.append("...")
    return "\n+ ".join(terms)


def _gap_between_boxes(boxes: int, link_texts: Sequence[str]) -> float:
    """Leave space for the longest label, and more if the arrows are many."""
    longest = max((len(line) for text in link_texts for line in text.split("\n")), default=4)
    gap = max(1.0, longest * _LETTER_WIDTH + 0.55)
    if len(link_texts) > boxes + 6:
        gap += 1.2
    return gap


def _lay_out(names: list[str], links: Sequence[Link], gap: float) -> _Layout:
    """Put each box one column past every box that is declared before it and leads to it."""
    columns = dict.fromkeys(names, 0)
    for source, target in sorted(links, key=lambda link: names.index(link[0])):
        if names.index(source) < names.index(target):
            columns[target] = max(columns[target], columns[source] + 1)
    if max(columns.values()) >= _MOST_COLUMNS or any(columns[source] == columns[target] for source, target in links):
        return _lay_out_on_circle(names, gap)
    centres = {}
    for name in names:
        stack = [other for other in names if columns[other] == columns[name]]
        rows_above_middle = (len(stack) - 1) / 2 - stack.index(name)
        centres[name] = np.array([columns[name] * (_BOX_WIDTH + gap), _ROW_HEIGHT * rows_above_middle])
    return _Layout(centres, columns)


def _lay_out_on_circle(names: list[str], gap: float) -> _Layout:
    """Go clockwise from the left, on a circle just large enough to keep the gap between neighbours."""
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    radius = (_BOX_WIDTH + gap) / (2 * np.sin(np.pi / len(names)))
    centres = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return _Layout(dict(zip(names, centres, strict=True)), columns={})


def _draw_box(axes: Any, centre: np.ndarray, name: str, label: str, colour: str) -> None:
    x, y = centre
    corner = (x - _BOX_WIDTH / 2, y - _BOX_HEIGHT / 2)
    shape = "round,pad=0,rounding_size=0.1"
    axes.add_patch(FancyBboxPatch(corner, _BOX_WIDTH, _BOX_HEIGHT, shape, fc=to_rgba(colour, 0.14), ec=colour, lw=2))
    label = "" if label == name else plain(label, 22)
    name_height = y + 0.2 if label else y
    axes.text(x, name_height, plain(name, 20), fontsize=13 if len(name) < 10 else 8, weight="bold", **_CENTRED)
    axes.text(x, y - 0.18, label, fontsize=8, **_CENTRED)


def _draw_arrow(axes: Any, points: list[Any], *, grey: bool = False) -> None:
    """Draw a straight arrow between two points, or a cubic Bezier curve with four."""
    segment = Path.CURVE4 if len(points) == 4 else Path.LINETO
    path = Path(np.array(points), [Path.MOVETO, *(segment for _ in points[1:])])
    colour = "#777777" if grey else "#333333"
    axes.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=13, color=colour, linewidth=1.1))


def _draw_label(axes: Any, point: Any, text: str, align: str = "center") -> None:
    """Write on a white ground, which hides any arrow behind. `align` is the side of the text that is at the point."""
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
    axes.text(*point, text, ha="center", va=align, fontsize=8.5, bbox=ground, zorder=4)


def _count_lines(text: str) -> int:
    return text.count("\n") + 1


def _draw_outside_arrow(axes: Any, centre: np.ndarray, text: str, *, arriving: bool, grey: bool) -> np.ndarray:
    """Draw an arrival from above or an exit below, and return the farthest point of its label."""
    outward = np.array([0, 1 if arriving else -1])
    near = centre + _CLEAR_OF_BOX * outward
    far = near + 0.42 * outward
    _draw_arrow(axes, [far, near] if arriving else [near, far], grey=grey)
    _draw_label(axes, far + 0.03 * outward, text, "bottom" if arriving else "top")
    return far + 0.16 * _count_lines(text) * outward


def _draw_arch(axes: Any, layout: _Layout, link: Link, text: str, *, two_way: bool) -> np.ndarray:
    """Draw an arrow over the boxes between its ends, and return the highest point of its label.

    A longer arch is higher and has its feet farther out, so that arches nest. One that goes backward stays outside
    its forward twin.
    """
    source, target = link
    start, end = layout.centres[source], layout.centres[target]
    span = layout.columns[target] - layout.columns[source]
    backward = span < 0
    inset = 0.78 - 0.13 * min(abs(span), 5)
    if backward:
        inset = -(inset - 0.06)
    tail = start + np.array([inset, _CLEAR_OF_BOX])
    head = end + np.array([-inset, _CLEAR_OF_BOX])

    first, last = sorted([layout.columns[source], layout.columns[target]])
    between = [centre[1] for name, centre in layout.centres.items() if first < layout.columns[name] < last]
    peak = max(start[1], end[1], *between) + _BOX_HEIGHT / 2 + 0.62 * (abs(span) - 1)
    if backward and two_way:
        peak += 0.3
    # The middle of a cubic Bezier curve is at (tail + 3 control + 3 control + head) / 8, and that must be the peak.
    control_height = (8 * peak - tail[1] - head[1]) / 6
    near_tail = [0.85 * tail[0] + 0.15 * head[0], control_height]
    near_head = [0.15 * tail[0] + 0.85 * head[0], control_height]
    _draw_arrow(axes, [tail, near_tail, near_head, head])
    _draw_label(axes, [(tail[0] + head[0]) / 2, peak], text)
    return np.array([tail[0], peak + 0.1 * _count_lines(text)])


def _rim(centre: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Find where a line from the centre of a box comes clear of it."""
    return centre + direction / np.max(np.abs(direction) / [_BOX_WIDTH / 2 + 0.06, _BOX_HEIGHT / 2 + 0.06])


def _draw_straight_arrow(axes: Any, layout: _Layout, link: Link, text: str, *, two_way: bool) -> None:
    """Draw an arrow between neighbours. If people go both ways, each of the two arrows keeps to its left."""
    start, end = (layout.centres[name] for name in link)
    forward = (end - start) / np.linalg.norm(end - start)
    leftward = np.array([-forward[1], forward[0]])
    horizontal = abs(forward[1]) < 1e-9
    if layout.columns:
        to_side = np.array([np.sign(forward[0]) * (_BOX_WIDTH / 2 + 0.05), 0.07 * (end[1] - start[1])])
        tail, head = start + to_side, end - to_side
    else:
        tail, head = _rim(start, forward), _rim(end, -forward)
    if two_way:
        shift = leftward * (0.12 if horizontal else 0.06)
        tail, head = tail + shift, head + shift
    _draw_arrow(axes, [tail, head])

    middle = (tail + head) / 2
    if horizontal and two_way and leftward[1] < 0:  # the lower arrow of the two
        _draw_label(axes, middle - [0, 0.07], text, "top")
    elif horizontal:
        _draw_label(axes, middle + np.array([0, 0.07]), text, "bottom")
    elif two_way:  # each label is nearer its arrow's head, so that the two do not collide
        _draw_label(axes, tail + 0.66 * (head - tail) + 0.05 * leftward, text)
    else:
        _draw_label(axes, middle, text)


def _frame(figure: Figure, axes: Any, model: AbstractModel, must_show: Sequence[np.ndarray]) -> None:
    """Size the figure to hold these points, with the title above them and the caption below."""
    caption = "\n".join(plain(text, 110, 3) for text in (_caption(model), _undrawn(model)) if text)
    extra = 0.14 * max(_count_lines(caption) - 2, 0)
    left, bottom = np.min(must_show, axis=0) - [0, 0.55 + extra]
    right, top = np.max(must_show, axis=0) + np.array([0, 0.6])
    padding = max(_LEAST_WIDTH - (right - left), 0) / 2
    width = right - left + 2 * padding
    figure.set_size_inches(width, top - bottom)
    axes.set(xlim=(left - padding, right + padding), ylim=(bottom, top))
    axes.set_axis_off()
    heading = f"{model.name}: {model.title}" if model.title else model.name
    middle = (left + right) / 2
    axes.text(middle, top - 0.3, plain(heading, int(LETTERS_PER_INCH * width), 1), fontsize=12, **_CENTRED)
    axes.text(middle, bottom + 0.25 + extra / 2, caption, fontsize=8, color="#555555", **_CENTRED)


def _caption(model: AbstractModel) -> str:
    if model.unit != "people":
        return "Labels are the names of reactions."
    caption = f"Labels are rates per person per {model.time_unit}."
    newcomers_enter = " or ".join(dict.fromkeys(arrow.target or "" for arrow in model.arrows() if arrow.replace))
    if newcomers_enter:
        caption += f" Grey arrows are deaths, each replaced by a newcomer in {newcomers_enter}."
    return caption


def _undrawn(model: AbstractModel) -> str:
    """Say what the boxes and arrows leave out: the groups, and the transitions that stay within a box."""
    if not isinstance(model, Model):
        return ""
    sentences = []
    if model.groups:
        kinds = [f"{kind} ({len(groups):,} groups)" for kind, groups in model.groups.items()]
        sentences.append(f"Each box is split by {joined(kinds)}.")
    between_groups: list[str] = []
    only_counted: list[str] = []
    for key, transition in model.transitions.items():
        if not transition.replace and all(source == target for source, target in model.declaration.ends(transition)):
            changes_group = bool(split_name(transition.target or "")[1])
            (between_groups if changes_group else only_counted).append(key)
    if only_counted:
        sentences.append(f"Counted, with nobody moving: {', '.join(only_counted)}.")
    if between_groups:
        sentences.append(f"Moves between groups: {', '.join(between_groups)}.")
    return " ".join(sentences)
