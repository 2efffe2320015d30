"""Figures made from the histories of agents, which no other engine can draw.

The counts say how many people are in each compartment. A history also says who they are and how long they stayed.
A stay or a wait that is still going on when the run ends is censored: its length is known only to exceed some time.
The survival curves here are Kaplan-Meier estimates, which allow for that.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import require_parts, split_name
from opioidsim.core.results.histories import ONGOING, Histories
from opioidsim.core.results.history_columns import group_columns
from opioidsim.core.results.kaplan_meier import kaplan_meier
from opioidsim.core.results.run import Run
from opioidsim.core.typing import Floats
from opioidsim.core.validate import pick

from .style import (
    ENGINE_COLOURS,
    compartment_colours,
    legend_below,
    panels,
    plain,
    subplots,
    tidy,
    time_axis,
    time_label,
    titled,
)

MAX_PEOPLE = 100
_USUAL_PEOPLE = 15
_USUAL_CASES = 10  # of those, how many are chosen because they entered an affected compartment
_TALLEST_DOSE = 0.55  # as a share of the distance between two rows
_DIGIT_WIDTH = 0.008  # of a dose's label, as a share of the time axis
_COURSE_BAR = {"linewidth": 1.2, "zorder": 3, "clip_on": False}  # so that a brief one shows, even on the axis
_AGENTS_COLOUR = ENGINE_COLOURS["agents"]


def _people_worth_showing(histories: Histories, replicate: int) -> list[int]:
    """Choose the first people who entered an affected compartment, and then the first with any transition."""
    events = histories.events[histories.events["replicate"] == replicate]
    affected = [split_name(name)[0] for name in histories.model.affected]
    is_new_case = events["to"].isin(affected) & ~events["from"].isin(affected)
    candidates = pd.concat([events["person"][is_new_case].head(_USUAL_CASES), events["person"].head(1_000)])
    if candidates.empty:
        people = histories.people
        if people.empty:
            raise SettingsError("Nobody lived in this run, so there is no timeline to draw.")
        return people["person"][people["replicate"] == replicate].head(1).tolist() or [0]
    return sorted(candidates.unique()[:_USUAL_PEOPLE].tolist())


def plot_timeline(
    histories: Histories, people: int | Sequence[int] | None = None, replicate: int = 0, trait: str | None = None
) -> Figure:
    """Plot a row for each person, coloured by the compartment that they are in. `Run.plot_timeline` calls this.

    A triangle marks the start of each prescription, and a cross marks a death or a departure. A tick marks a change
    of group, or a transition that is only counted. If the model draws a trait for each course, such as a dose, the
    height of a course's bar shows it, and its value is written above.

    Parameters
    ----------
    histories : Histories
        The `histories` of a run on the agents engine, or of a `Community`.
    people : int or sequence of int, optional
        The numbers of up to 100 people. By default 15 are chosen, most of whom entered an affected compartment.
    replicate : int, default 0
        The replicate in which they live.
    trait : str, optional
        The per-course trait to show. By default it is the model's first.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If there are no people, or more than 100.
    OpioidsimError
        If a person, the replicate or the trait does not exist.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "agents", population=5_000, until=2, seed=1, workers=1)
    >>> figure = osim.plot_timeline(run.histories, [3, 4, 5])
    >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
    ['3', '4', '5']
    """
    shown = _people_worth_showing(histories, replicate) if people is None else np.atleast_1d(people).tolist()
    if not 0 < len(shown) <= MAX_PEOPLE:
        raise SettingsError(f"A timeline shows 1 to {MAX_PEOPLE} people, not {len(shown):,}.")
    stays_by_row = [histories.stays_of(person, replicate) for person in shown]
    model = histories.model
    colours = compartment_colours(model.compartments)
    if trait is None and model.agents.course_traits:
        trait = model.agents.course_traits[0]
    doses_by_row = [_doses(histories, person, replicate, trait) for person in shown]
    top_dose = np.nanmax(np.concatenate([[0.0], *doses_by_row]))
    # With doses, a row is taller, and the triangles move below its line to leave space for the bars.
    row_inches, marker, marker_offset = (0.3, "v", -0.38) if trait is None else (0.55, "^", 0.14)

    meanings = {marker: "prescription starts", "x": "dies or leaves"}
    figure, ((axes,),) = subplots(1, 1, (10, 1.9 + row_inches * len(shown)))
    for row, (person, stays, doses) in enumerate(zip(shown, stays_by_row, doses_by_row, strict=True)):
        stays = stays.fillna({"end": histories.end})
        in_course = ~np.isnan(doses)
        _draw_stays(axes, row, stays[~in_course], histories, 0.5 if trait is None else 0.2)
        _draw_courses(axes, row, stays[in_course], histories, doses[in_course], top_dose)
        starts = histories.prescriptions_of(person, replicate).query("not began_before")["start"]
        axes.plot(starts, np.full(len(starts), row + marker_offset), marker, color="black", markersize=3.5)
        events = histories.events_of(person, replicate)
        within_stay = events["time"][(events["from"] == events["to"]) & events["replaced_by"].isna()]
        if len(within_stay):
            axes.plot(within_stay, np.full(len(within_stay), row), "|", color="black", markersize=7, zorder=4)
            meanings["|"] = "changes group, or a counted event" if model.groups else "counted event"
        if stays["outcome"].iloc[-1] != ONGOING:
            axes.plot(stays["end"].iloc[-1], row, "x", color="black", markersize=7, clip_on=False)
    tidy(axes)
    axes.grid(False, axis="y")
    began = histories.logs[0].began
    axes.set(ylabel="Person", ylim=(len(shown) - 0.4, -0.8))
    axes.set_xlim(began, histories.end if histories.end > began else began + 1)
    time_axis(axes, model)
    axes.set_yticks(range(len(shown)), [_row_label(histories, stays) for stays in stays_by_row])
    axes.set_title(plain(f"{model.name}: people in replicate {replicate}", 90), fontsize=12)
    if trait is not None and top_dose > 0:
        _draw_dose_scale(axes, trait, top_dose)

    handles: list[Any] = [Patch(color=colour) for colour in colours.values()]
    labels = [titled(model, name) for name in colours]
    for symbol, meaning in meanings.items():
        handles.append(Line2D([], [], color="black", marker=symbol, linestyle="", markersize=5))
        labels.append(meaning)
    columns = 4 if len(labels) > 6 else 3
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _row_label(histories: Histories, stays: pd.DataFrame) -> str:
    """A person's number, with the groups in which they began."""
    first = stays.iloc[0]
    groups = ", ".join(first[column] for column in group_columns(histories.model).values())
    return plain(f"{first['person']} ({groups})", 40, 1) if groups else str(first["person"])


def _doses(histories: Histories, person: int, replicate: int, trait: str | None) -> Floats:
    """The value of a per-course trait in each of a person's stays. It is NaN outside a course, or with no trait."""
    if trait is None:
        return np.full(len(histories.stays_of(person, replicate)), np.nan)
    return pick(histories.course_values_of(person, replicate), trait, "per-course trait")


def _draw_stays(axes: Any, row: int, stays: pd.DataFrame, histories: Histories, height: float) -> None:
    """Draw one person's stays as bars along a row."""
    colours = compartment_colours(histories.model.compartments)
    # In a closed population, people spend most of their time in the first compartment, so it is drawn thin.
    thin = next(iter(colours)) if histories.model.closed else None
    for stay in stays.itertuples():
        thickness = height / 5 if stay.compartment == thin else height
        colour = colours[stay.compartment]
        axes.barh(row, stay.end - stay.start, thickness, left=stay.start, color=colour, edgecolor=colour, linewidth=0.6)


def _draw_courses(
    axes: Any, row: int, stays: pd.DataFrame, histories: Histories, doses: Floats, top_dose: float
) -> None:
    """Draw the stays of one person's courses as bars that rise with the dose, and label those whose labels fit."""
    colours = compartment_colours(histories.model.compartments)
    free_from = -np.inf  # the time from which no label is in the way
    for stay, dose in zip(stays.itertuples(), doses, strict=True):
        height = _TALLEST_DOSE * dose / top_dose if dose > 0 else 0.0
        length, colour = stay.end - stay.start, colours[stay.compartment]
        # The axis of people points down, so a bar that rises has a negative height.
        axes.bar(stay.start, -height, length, row, align="edge", color=colour, edgecolor=colour, **_COURSE_BAR)
        label = _dose_label(dose)
        half_width = _DIGIT_WIDTH * histories.end * len(label) / 2
        middle = max(stay.start + length / 2, 1.2 * half_width)  # clear of the axis
        if middle - half_width >= free_from:
            axes.text(middle, row - max(height, 0.1) - 0.02, label, fontsize=7, ha="center", va="bottom")
            free_from = middle + half_width


def _draw_dose_scale(axes: Any, trait: str, top_dose: float) -> None:
    """Put a scale for the height of the bars at the right of the first row."""
    scale = axes.secondary_yaxis("right")
    scale.set_yticks([0, -_TALLEST_DOSE], ["0", _dose_label(top_dose)], fontsize=8)
    scale.spines["right"].set_bounds(-_TALLEST_DOSE, 0)
    scale.set_ylabel(plain(f"Bar height: {trait}", 24, 1), loc="top", fontsize=9)


def _dose_label(dose: float) -> str:
    return f"{dose:.3g}" if abs(dose) < 100 else f"{dose:.0f}"


def plot_time_to(histories: Histories, compartments: str | Sequence[str] | None = None, since: str = "entry") -> Figure:
    """Plot the share of people who have not yet entered some compartments. `Run.plot_time_to` calls this.

    The curve is the Kaplan-Meier estimate, and the band is its 95% interval.

    Parameters
    ----------
    histories : Histories
        The `histories` of a run on the agents engine, or of a `Community`.
    compartments : str or sequence of str, optional
        Entering any of these ends a person's wait. By default they are the model's affected ones.
    since : {"entry", "prescription"}, default "entry"
        Whether a person's clock starts when they enter the run, or at their first prescription.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    OpioidsimError
        If a compartment is unknown, or `since` is neither of the two.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "agents", population=5_000, until=2, seed=1, workers=1)
    >>> figure = osim.plot_time_to(run.histories, "A", since="prescription")
    >>> figure.axes[0].get_xlabel()
    'Time (years) since first prescription'
    """
    curve = histories.time_to(compartments, since=since)
    names = " or ".join(histories.named(compartments))
    figure, ((axes,),) = subplots(1, 1, (7.5, 4.4))
    band = {"step": "post", "color": _AGENTS_COLOUR, "alpha": 0.2, "linewidth": 0}
    axes.fill_between(curve["time"], curve["low"], curve["high"], label="95% interval", **band)
    axes.step(curve["time"], curve["survival"], where="post", color=_AGENTS_COLOUR, label="Kaplan-Meier estimate")
    origin = "first prescription" if since == "prescription" else "entering the run"
    axes.set(xlabel=f"{time_label(histories.model)} since {origin}", ylabel=plain(f"Share not yet in {names}"))
    title = f"{histories.model.name}: time to {names}, for {curve['at_risk'].iloc[0]:,} people"
    axes.set_title(plain(title, 70), fontsize=12)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.margins(x=0)
    axes.legend(frameon=False)
    tidy(axes)
    return figure


def plot_stays(run: Run, compartment: str) -> Figure:
    """Plot how long stays in a compartment last, beside the exponential distribution that an ODE assumes.

    Only stays that began during the run count. The exponential curve has the same mean as they do.

    Parameters
    ----------
    run : Run
        A run on the agents engine that kept its histories.
    compartment : str
        The compartment whose stays are measured. With a part, such as "P[young]", only those that began there count.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is neither shown nor saved.

    Raises
    ------
    SettingsError
        If the run kept no histories.
    OpioidsimError
        If the compartment is unknown.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "agents", population=5_000, until=2, seed=1, workers=1)
    >>> figure = osim.plot_stays(run, "P")
    >>> [text.get_text() for text in figure.legends[0].texts]
    ['exponential, as in the ODE', 'agents']
    """
    require_parts(compartment, run.counts, "compartment")  # refuses an unknown name
    stays = run.kept.stays_in(compartment).query("not began_before")
    ended = stays["end"].notna().to_numpy()
    lengths = (stays["end"].fillna(run.kept.end) - stays["start"]).to_numpy()
    figure, (axes,) = panels(1, f"Length of {len(stays):,} stays in {compartment}")
    figure.set_size_inches(5.2, 3.2)
    if ended.any():
        curve = kaplan_meier(lengths, ended)
        mean = lengths.sum() / ended.sum()  # the maximum-likelihood mean of an exponential, with censoring
        times = np.linspace(0, min(3 * mean, run.kept.end), 301)
        if curve["survival"].iloc[-1] != 0:  # the curve is then unknown beyond the longest stay
            times = times[times <= lengths.max()]
        still_there = np.append(1.0, curve["survival"])[np.searchsorted(curve["time"], times, "right")]
        axes.plot(times, np.exp(-times / mean), "--", color="black", lw=2, zorder=5, label="exponential, as in the ODE")
        axes.plot(times, still_there, color=_AGENTS_COLOUR, linewidth=2, label="agents")
    axes.set(xlabel=f"{time_label(run.model)} since entry", ylabel=plain(f"Still in {compartment}", 24))
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.margins(x=0)
    legend_below(figure, axes)
    return figure
