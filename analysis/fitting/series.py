"""Read the series that a fit observes: which rows of data, which quantity of the model, and at what times.

A *series* is one column of counts, or some rows of it. The user says what it counts with a *quantity* such as "A",
"overdose" or "0.5 * any(P)". Every quantity comes down to one form, for the period from `start` to `end`:

    scale * (stock @ counts(start) + flow @ (firings(end) - firings(start)))

`stock` has a weight for each compartment, and `flow` has one for each transition. "A" has only a stock, and "overdose"
only a flow. "any(P)" has both: those who are in P at the start, and those who enter it during the period.

The model's outputs come after the transitions in `flow`, since they too add up over a period. Where the data give
moments and not periods, an output is its total so far.
"""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opioidsim.analysis.observations.read import END, HIGH, LOW, PARTIAL, START, column_named, select
from opioidsim.core.data.layout import names_time
from opioidsim.core.errors import DataError, SettingsError, shorten, warn
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import read_terms
from opioidsim.core.typing import Floats

from .times import Calendar, is_numeric, with_periods

_ROUNDING = 1e-9  # times this close together are the same
_MOST_LABELS_LISTED = 60

_SERIES_KEY = re.compile(r"(?P<column>.*?)(?:\[(?P<conditions>.*)\])?")  # as in deaths[drug=Heroin]
_BETWEEN_CONDITIONS = re.compile(r"[,;](?=[^,;=]+=)")  # a comma within a value is followed by no "name="
_NOT_A_LABEL = re.compile(rf"note|code$|population|{LOW}$|{HIGH}$|{PARTIAL}")
_QUANTITY = re.compile(
    r"""
    (?: (?P<factor>[^*]+) \* )? \s*                        # 0.5 *
    (?: (?P<when>any|start|end) \s* \( (?P<inner>.*) \)    # any(A + R)
      | \( (?P<bracketed>.*) \)                            # or (A + R)
      | (?P<bare>.*?)                                      # or A + R
    )
    (?: \s* / \s* (?P<divisor>[\d.e]+) )?                  # / 0.546
    """,
    re.DOTALL | re.VERBOSE,
)


@dataclass(frozen=True)
class Series:
    """One series of observations, in order of time, and the quantity that it observes.

    `scale` is a number, or the name of a free factor. `start` and `end` are in the model's time, and `rows` has the
    dates as the data gave them. `low` and `high` are both the count, unless it is censored. `population` is what each
    count is out of, or NaN if the data do not say.
    """

    label: str
    quantity: str
    stock: Floats
    flow: Floats
    scale: float | str
    start: Floats
    end: Floats
    low: Floats
    high: Floats
    population: Floats
    rows: pd.DataFrame


class _Quantity(NamedTuple):
    """A quantity taken apart. `when` is "any", "start" or "end", if it was written in one of those."""

    scale: float | str
    when: str | None
    stock: Floats
    flow: Floats


def _read_quantity(network: ReactionNetwork, text: Any) -> _Quantity:
    parts = _QUANTITY.fullmatch(text.strip()) if isinstance(text, str) else None
    if parts is None:
        raise SettingsError(f'A quantity is text, as in "overdose", "A", "any(P)" or "0.5 * A", not {shorten(text)}.')
    label, stock, transitions, outputs = read_terms(
        network, parts["inner"] or parts["bracketed"] or parts["bare"] or ""
    )
    flow = np.concatenate([transitions, outputs])
    scale = _read_scale(text, (parts["factor"] or "1").strip(), parts["divisor"])
    when = parts["when"]
    if flow.any() and (stock.any() or when):
        raise SettingsError(
            f"{label} counts events, so it cannot go with compartments or in {when or 'any'}(). Use it alone."
        )
    if when == "any":
        changes = network.changes
        gains = np.bincount(changes.reactions, stock[changes.species] * changes.amounts, len(flow))
        flow = np.maximum(gains, 0.0)  # the transitions that enter the sum from outside it
    return _Quantity(scale, when, stock, flow)


def _read_scale(quantity: str, factor: str, divisor: str | None) -> float | str:
    if factor.isidentifier() and not divisor:
        return factor
    try:
        scale = float(factor) / float(divisor or 1)
    except (ValueError, ZeroDivisionError):
        scale = np.nan
    if not 0 < scale < np.inf:
        raise SettingsError(f"The scale in {shorten(quantity)} must be a number above 0, or the name of a free factor.")
    return scale


def _measured_columns(frame: pd.DataFrame) -> list[str]:
    """Name the columns of numbers that could be fitted, which leaves out times, populations and censored ranges."""
    left_out = {"population", "replicate"}
    for name in frame.columns:
        left_out |= {f"{name}{LOW}", f"{name}{HIGH}"}
    numeric = [str(name) for name, column in frame.items() if is_numeric(column) and column.notna().any()]
    return [name for name in numeric if name not in left_out and not names_time(name)]


def list_series(frame: pd.DataFrame) -> str:
    """Say, for an error message, which columns could be fitted and which labels tell their series apart."""
    measured = _measured_columns(frame)
    sentences = [f"Columns of numbers: {', '.join(measured) or 'none'}."]
    for name in frame.columns:
        if name in measured or names_time(str(name)) or _NOT_A_LABEL.search(str(name)) or frame[name].nunique() < 2:
            continue
        labels = list(frame[name].astype(str).unique())
        if len(labels) > _MOST_LABELS_LISTED:
            labels[_MOST_LABELS_LISTED:] = [f"and {len(labels) - _MOST_LABELS_LISTED:,} more"]
        sentences.append(f"{name}: {'; '.join(labels)}.")
    return " ".join(sentences)


def pick_rows(frame: pd.DataFrame, key: str) -> tuple[pd.DataFrame, str]:
    """Find the rows and the column for a key such as `deaths` or `deaths[drug=Heroin]`."""
    column, where = key, {}
    parts = _SERIES_KEY.fullmatch(key.strip())
    # A column's real name may have brackets too, as a group's has in "A[young]".
    if parts and key not in frame and "=" in (parts["conditions"] or "="):
        column = parts["column"]
        if parts["conditions"]:
            for condition in _BETWEEN_CONDITIONS.split(parts["conditions"]):
                name, _, value = condition.partition("=")
                where[name] = value
    rows = select(frame, where)
    column = column_named(rows, column)
    if not is_numeric(rows[column]):
        raise DataError(f"{column} does not hold numbers. {list_series(rows)}")
    return rows, column


def _without_overlap(start: Floats, end: Floats) -> np.ndarray:
    """Choose periods that do not overlap, from the latest back, and return a mask of them."""
    chosen = np.zeros(len(start), dtype=bool)
    earliest_start = np.inf
    for row in np.lexsort((-start, -end)):
        if end[row] <= earliest_start + _ROUNDING:
            chosen[row] = True
            earliest_start = start[row]
    return chosen


def _leave_out(key: str, kept: np.ndarray, unusable: np.ndarray, reason: str) -> np.ndarray:
    """Take some rows out of the mask `kept`, with a warning."""
    count = int((kept & unusable).sum())
    if count:
        warn(f"{key}: {count:,} of its periods {reason}, and are left out.")
    return kept & ~unusable


def make_series(
    network: ReactionNetwork, calendar: Calendar, key: str, rows: pd.DataFrame, column: str, quantity: Any
) -> Series:
    """Make one series from its rows, without those that are empty, incomplete, too early or overlapping."""
    scale, when, stock, flow = _read_quantity(network, quantity)
    start, end, moment = calendar.times(rows)
    if pd.MultiIndex.from_arrays([start, end]).has_duplicates:
        if "day" in rows and not pd.MultiIndex.from_arrays([start, end, rows["day"]]).has_duplicates:
            raise DataError(f"{key} has its days in a column of their own. Write whole dates, as in 2019-01-31.")
        raise DataError(
            f"{key} holds several series, with more than one row for a period. Pick one with where (--where "
            f"column=value). {list_series(rows)}"
        )
    counts = rows[column].to_numpy(float)
    low = np.where(np.isnan(counts), rows.get(f"{column}{LOW}", np.nan), counts)
    high = np.where(np.isnan(counts), rows.get(f"{column}{HIGH}", np.nan), counts)
    kept = np.isfinite(low + high + start + end)
    if (low[kept] < 0).any():
        raise DataError(f"{key} has a negative count, {np.nanmin(low):g}. Correct it, or leave the cell empty.")
    if PARTIAL in rows:
        kept = _leave_out(key, kept, rows[PARTIAL].astype(str).str.lower().eq("true").to_numpy(), "are not complete")
    kept = _leave_out(key, kept, start < -_ROUNDING, "begin before the origin")

    is_total_so_far = not flow[: len(network.reactions)].any() and (end == start)[kept].all()
    if flow.any() and not is_total_so_far:
        if (end <= start)[kept].any():
            raise DataError(
                f"{key}: {quantity} is counted over periods, but the data give moments. Give start and end columns."
            )
        apart = _without_overlap(start[kept], end[kept])
        if not apart.all():
            warn(f"{key}: its periods overlap, and so repeat the same events. The fit takes {apart.sum()} that do not.")
            kept[kept] = apart
    else:  # people are counted at one moment
        start = end = {"start": start, "end": end}.get(when or "", moment)
    if not kept.any():
        raise DataError(f"{key} has no values to fit.")

    order = np.flatnonzero(kept)[np.argsort(start[kept], kind="stable")]
    return Series(
        label=key,
        quantity=quantity.strip(),
        stock=stock,
        flow=flow,
        scale=scale,
        start=start.clip(0)[order],
        end=end[order],
        low=low[order],
        high=high[order],
        population=_populations(rows)[order],
        rows=rows.iloc[order][[name for name in (START, END) if name in rows]],
    )


def _populations(rows: pd.DataFrame) -> Floats:
    """Read what each row's count is out of, with NaN where the data do not say."""
    if "population" not in rows or not is_numeric(rows["population"]):
        return np.full(len(rows), np.nan)
    people = rows["population"].to_numpy(float)
    return np.where(people > 0, people, np.nan)


def read_series(
    frame: pd.DataFrame, observe: Any, model: AbstractModel, population: int | None, origin: Any
) -> tuple[list[Series], pd.Timestamp | None]:
    """Make every series that `observe` names, and return them with the date at which t = 0."""
    network = model.network(population)
    if isinstance(observe, str):
        count_columns = [name for name in _measured_columns(frame) if "rate" not in name]
        if len(count_columns) == 1:
            observe = {count_columns[0]: observe}
    if not isinstance(observe, Mapping) or not observe:
        raise DataError(
            'Say what each series counts, as in observe={"deaths": "overdose"} (--observe deaths=overdose). '
            + list_series(frame)
        )
    quantities = {str(key): quantity for key, quantity in observe.items()}
    frame = with_periods(frame, (pick_rows(frame, key)[0] for key in quantities))
    picked = {key: pick_rows(frame, key) for key in quantities}
    calendar = Calendar(pd.concat([rows for rows, _ in picked.values()]), model, origin)
    all_series = [
        make_series(network, calendar, key, rows, column, quantities[key]) for key, (rows, column) in picked.items()
    ]
    if network.strata > 1 and population is None:
        all_series = _out_of_everyone(all_series, network, calendar, frame)
    return all_series, calendar.origin


def _share_covered(series: Series, network: ReactionNetwork) -> float:
    """Find the share of the people, at the start, who are in the groups that a series observes."""
    if series.flow[len(network.reactions) :].any():
        return 1.0
    species = np.flatnonzero(series.stock).tolist()
    if not species:
        reactions = [network.reactions[j] for j in np.flatnonzero(series.flow)]
        species = [each.change[0][0] if each.source is None else each.source for each in reactions]
    sizes = network.initial.reshape(-1, network.strata).sum(axis=0)
    return float(sizes[np.unique(np.array(species) % network.strata)].sum() / sizes.sum()) or 1.0


def _out_of_everyone(
    all_series: list[Series], network: ReactionNetwork, calendar: Calendar, frame: pd.DataFrame
) -> list[Series]:
    """Scale up the population of a series that observes some groups, if the data give just those groups' people.

    They do if the rows of one period have different populations, as in a table with a row for each year and age.
    """
    shares = [_share_covered(series, network) for series in all_series]
    people = pd.Series(_populations(frame))
    if min(shares) == 1 or people.isna().all():
        return all_series
    if people.groupby(calendar.times(frame)[0]).nunique().max() > 1:
        pairs = zip(all_series, shares, strict=True)
        return [dataclasses.replace(series, population=series.population / share) for series, share in pairs]
    if len(all_series) == 1:
        warn(
            f"The data's population is taken as that of all groups, and not just of those in {all_series[0].quantity}. "
            "If it is not, give the whole as population (--population)."
        )
    return all_series


def with_populations(all_series: list[Series], *, given: int | None, fallback: int | None) -> tuple[list[Series], int]:
    """Give every count a population, and choose the model's N.

    A `given` population holds throughout. Otherwise N is the data's latest, and a count that has none takes it from
    its neighbours in time. `fallback` is for data that have none at all.
    """
    times = np.concatenate([series.start for series in all_series])
    people = np.concatenate([series.population for series in all_series])
    known = np.isfinite(people)
    if given is not None or not known.any():
        population = fallback if given is None else given
        if population is None:
            raise DataError(
                "The data have no population column. Say how many people they are out of: population (--population)."
            )
        filled = [np.full(len(series.low), float(population)) for series in all_series]
    else:
        order = np.argsort(times[known], kind="stable")
        times, people = times[known][order], people[known][order]
        population = max(round(people[-1]), 1)
        filled = [
            np.where(np.isnan(series.population), np.interp(series.start, times, people), series.population)
            for series in all_series
        ]
    pairs = zip(all_series, filled, strict=True)
    return [dataclasses.replace(series, population=populations) for series, populations in pairs], population
