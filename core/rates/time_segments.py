"""Cut time into segments, each with fixed coefficients and proven bounds on every forcing.

An exact stochastic engine handles a rate that changes with time by *thinning*: it proposes events at an upper bound on
the rate, and accepts each with probability rate / bound. That needs bounds that are certain, and tight enough that few
proposals are wasted. An ODE solver needs to know where a rate jumps, so that it can stop there. `make_schedule` serves
both, in two steps:

1. It finds the *breakpoints*, where a switch such as `t < 5` flips, or a `min`, `max` or `abs` changes sides.
   Those of a table are read from its rows.
2. It halves the segments between them until every forcing is smooth and nearly level in each.

Both steps bound the expressions by interval arithmetic. They never rely on samples alone, so no pulse is too short to
be seen.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from opioidsim.core.errors import LimitError
from opioidsim.core.expressions.evaluate import evaluate, evaluate_all
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.rounding import with_growth_once
from opioidsim.core.expressions.tree import TIME, ZERO, Expr, nodes
from opioidsim.core.typing import Floats

from .structure import Formulas, is_time_switch

MAX_SEGMENTS = 200_000
MAX_NUMBERS = 100_000_000  # in the rows of all segments together, which is 0.8 GB
_MAX_UNDECIDED_SPANS = MAX_SEGMENTS // 4
_SAME_TIME_TICKS = 4  # breakpoints that are only so many floats apart differ by rounding alone
_MIN_SEGMENT_TICKS = 64  # a segment that spans only so many floats is not halved again
_MAX_SWING = 1 / 8  # the part of its whole range that any term may cross in one segment
_ROUNDING_NOISE = 1e-13  # a term whose relative change is less than this is level
_SIMPSON_ERROR = 1e-7  # the relative error of Simpson's rule that a segment may leave
_NEAR_OVERFLOW = 1e250
_COLUMNS_AT_ONCE = 256  # which bounds the memory for their values
_SHORT_ROW = 1 / 256  # the part of the run below which a table's row is not halved only because it is steep
_NO_NEW_PEAKS = ("add", "neg", "mul", "min", "max", "abs", "if")  # operations with no peak that their operands hide
_TOO_MANY_SEGMENTS = (
    f"The rates change too often: following them takes more than {MAX_SEGMENTS:,} time segments. "
    "Shorten the run, give the tables fewer rows, or replace the fastest oscillation by its average."
)


@dataclass(frozen=True)
class Schedule:
    """The time segments of a run.

    Segment i runs from `edges[i]` to `edges[i + 1]`. `table[i]` is its row of numbers, as `Formulas` lays it out.
    `breakpoints` are those edges at which a rate may jump or bend. At the other edges, only the bounds change.
    """

    edges: Floats
    table: Floats
    breakpoints: Floats

    def segment(self, time: float) -> int:
        """Return the index of the segment that holds `time`. A segment holds its start, and the last also its end."""
        return min(int(np.searchsorted(self.edges, time, side="right")) - 1, len(self.table) - 1)


def make_schedule(formulas: Formulas, values: Mapping[str, float], until: float, start: float = 0.0) -> Schedule:
    """Cut the time from `start` to `until` into segments, for these `values` of the parameters."""
    breakpoints = _breakpoints(formulas, values, start, until)
    edges = np.concatenate([[start], breakpoints, [until]])
    midpoints = (edges[:-1] + edges[1:]) / 2
    _check_size(formulas, len(midpoints))
    table = np.zeros((len(midpoints), max(formulas.width, 1)))  # a kernel needs a row to point to, even if unused
    _fill_coefficients(table, formulas, values, midpoints)
    if formulas.forcings:
        with np.errstate(all="ignore"):
            edges, table = _refine(formulas, edges, table)
    return Schedule(edges, table, breakpoints)


def _check_size(formulas: Formulas, segments: int) -> None:
    """Refuse a schedule that would be too large to hold."""
    if segments > MAX_SEGMENTS:
        raise LimitError(_TOO_MANY_SEGMENTS)
    if segments * formulas.width > MAX_NUMBERS:
        raise LimitError(
            f"The rates change too often for a model of this size: {segments:,} time segments, with "
            f"{formulas.width:,} numbers in each, are past the limit of {MAX_NUMBERS:,} numbers. Shorten the run, "
            "give the tables fewer rows, or let fewer parameters differ between groups."
        )


def _fill_coefficients(table: Floats, formulas: Formulas, values: Mapping[str, float], times: Floats) -> None:
    """Write into each row of `table` the coefficients at one of the `times`."""
    for first in range(0, len(formulas.coefficients), _COLUMNS_AT_ONCE):
        coefficients = formulas.coefficients[first : first + _COLUMNS_AT_ONCE]
        for k, column in enumerate(evaluate_all(coefficients, name=values, time=times), start=first):
            table[:, k] = column


def with_instants(schedule: Schedule, formulas: Formulas, values: Mapping[str, float], columns: list[int]) -> Schedule:
    """Add a segment for the very instant of a breakpoint, wherever a coefficient in `columns` is different there.

    A segment's numbers are those of its inside. That serves rates, but a trigger such as `time > 5` is still false at
    t = 5, so an output there must not show its event.
    """
    instants = np.append(schedule.edges[0], schedule.breakpoints)
    segments = np.searchsorted(schedule.edges, instants)
    rows_inside = schedule.table[segments]
    rows_at_instant = rows_inside.copy()
    _fill_coefficients(rows_at_instant, formulas, values, instants)
    differs = (np.nan_to_num(rows_at_instant[:, columns]) != np.nan_to_num(rows_inside[:, columns])).any(axis=1)
    just_after = np.maximum(np.nextafter(instants[differs], np.inf), 1e-300)  # the float after 0 is subnormal
    return Schedule(
        edges=np.insert(schedule.edges, segments[differs] + 1, just_after),
        table=np.insert(schedule.table, segments[differs], rows_at_instant[differs], axis=0),
        breakpoints=np.union1d(schedule.breakpoints, just_after),
    )


def _breakpoints(formulas: Formulas, values: Mapping[str, float], start: float, until: float) -> Floats:
    """The times strictly inside the run at which some switch changes, in order."""
    jumps = [np.empty(0)]
    for switch in _time_switches(formulas):
        if _is_table(switch):
            rows = switch.args[1].value.jumps
            jumps.append(rows[rows.searchsorted(start) : rows.searchsorted(until)])
        elif "time" in switch.replace(lambda node: ZERO if _is_table(node) else None).leaves:
            jumps.append(np.array(_jump_times(switch, values, start, until)))
        # Any other switch, such as `supply > 0.5`, can change only where one of its tables does.
    times = np.unique(np.concatenate(jumps))
    times = times[(times > start) & (times < until - _SAME_TIME_TICKS * np.spacing(until))]
    return times[np.diff(times, prepend=start) > _SAME_TIME_TICKS * np.spacing(times)]


def _is_table(expr: Expr) -> bool:
    return expr.op == "step" and expr.args[0] == TIME


def _spans_between_rows(switch: Expr, start: float, until: float) -> tuple[Floats, Floats]:
    """The starts and ends of the spans in which every table of a switch stays in one row."""
    jumps = [node.args[1].value.jumps for node in switch.walk() if _is_table(node)]
    times = np.unique(np.concatenate([np.empty(0), *jumps]))
    times = times[(times > start) & (times < until)]
    return np.append(start, times), np.append(np.nextafter(times, -np.inf), until)


def _time_switches(formulas: Formulas) -> list[Expr]:
    """The distinct step functions of time in the rates, with the comparisons that `abs`, `min` and `max` imply."""
    candidates = []
    for expr in (*formulas.coefficients, *map(formulas.in_parameters, formulas.forcings)):
        if "time" not in expr.leaves:
            continue
        for node in expr.walk():
            if node.op == "abs":
                candidates.append(Expr("lt", node.args[0], ZERO))
            elif node.op in ("min", "max"):
                for position, arg in enumerate(node.args):
                    candidates += [Expr("lt", arg, earlier) for earlier in node.args[:position]]
            else:
                candidates.append(node)
    return list(dict.fromkeys(filter(is_time_switch, candidates)))


def _jump_times(switch: Expr, values: Mapping[str, float], start: float, until: float) -> list[float]:
    """Find where a switch changes. The spans in which it may do so are split, until each is two neighbouring floats."""
    parameter_ranges = {name: (np.float64(values[name]), np.float64(values[name])) for name in switch.values("name")}
    starts, ends = _spans_between_rows(switch, start, until)
    jumps: list[float] = []
    while starts.size:
        least, most = enclose(switch, name=parameter_ranges, time=(starts, ends))
        undecided = np.broadcast_to(least < most, starts.shape)
        if undecided.sum() > _MAX_UNDECIDED_SPANS:
            # Bounds never settle where two curves touch without crossing, so go by the values at the ends.
            undecided = evaluate(switch, name=values, time=starts) != evaluate(switch, name=values, time=ends)
            if undecided.sum() > _MAX_UNDECIDED_SPANS:
                raise LimitError(_TOO_MANY_SEGMENTS)
        starts, ends = starts[undecided], ends[undecided]

        found = ends - starts <= np.maximum(np.spacing(starts), 1e-30 * until)  # near 0, floats are needlessly dense
        for neighbours in zip(starts[found].tolist(), ends[found].tolist(), strict=True):
            jumps.append(min(neighbours, key=lambda time: len(repr(time))))  # prefer 5.0 to 4.999999999999999
        if len(jumps) > MAX_SEGMENTS:
            raise LimitError(_TOO_MANY_SEGMENTS)

        parts = 64 if starts.size < 64 else 4  # on small arrays, NumPy's cost is in the number of rounds
        cuts = np.linspace(starts[~found], ends[~found], parts + 1, axis=1)
        starts, ends = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        has_length = starts < ends
        starts, ends = starts[has_length], ends[has_length]
    return jumps


def _refine(formulas: Formulas, edges: Floats, table: Floats) -> tuple[Floats, Floats]:
    """Halve segments until every forcing is smooth and nearly level in each, and fill in the forcings' bounds."""
    # The terms inside a forcing are watched as well, since a narrow peak may show in them first.
    terms = {node for node in nodes(formulas.forcings) if "time" in node.leaves}
    low_columns = {forcing: formulas.low_column(k) for k, forcing in enumerate(formulas.forcings)}
    # On the long plateau of a steep sigmoid, an overflowing exponential would give wide bounds, which would call for
    # thousands of segments. The terms are then bounded in a form that avoids it.
    steep = any(np.max(_bounds(term, edges, table)[1]) > _NEAR_OVERFLOW for term in terms if term.op == "exp")
    # A linear table may cross its whole range in every row. Halving thousands of short rows would gain nothing.
    tables = {k for k, coefficient in enumerate(formulas.coefficients) if "step" in coefficient.operations}
    from_tables = {term for term in terms if _has_no_new_peaks(term) and not tables.isdisjoint(term.values("coef"))}
    while True:
        starts, ends = edges[:-1], edges[1:]
        is_long = ends - starts > _SHORT_ROW * (edges[-1] - edges[0])
        split = np.zeros(len(starts), dtype=bool)
        for term in terms:
            least, most = _bounds(with_growth_once(term) if steep else term, edges, table)
            bounded = np.isfinite(most - least)
            if bounded.any():
                whole_range = most[bounded].max() - least[bounded].min()
                swings = bounded & (most - least > _MAX_SWING * whole_range + _ROUNDING_NOISE * np.abs(most))
                split |= swings & is_long if term in from_tables else swings
            if term in low_columns:
                column = low_columns[term]
                table[:, column], table[:, column + 1] = least, most
                split |= _is_rough(term, edges, table, bounded)
        split &= ends - starts > np.maximum(_MIN_SEGMENT_TICKS * np.spacing(ends), 1e-18 * edges[-1])
        if not split.any():
            return edges, table
        _check_size(formulas, len(starts) + int(split.sum()))
        edges = np.sort(np.concatenate([edges, (starts + ends)[split] / 2]))
        table = np.repeat(table, np.where(split, 2, 1), axis=0)


def _has_no_new_peaks(term: Expr) -> bool:
    """Whether a term can have a narrow peak only where one of its operands has."""
    return term.op in _NO_NEW_PEAKS or (term.op == "div" and "time" not in term.args[1].leaves)


def _bounds(term: Expr, edges: Floats, table: Floats) -> tuple[Floats, Floats]:
    """The least and the most that a term can be in each segment."""
    return enclose(
        term, coef={k: (table[:, k], table[:, k]) for k in term.values("coef")}, time=(edges[:-1], edges[1:])
    )


def _is_rough(forcing: Expr, edges: Floats, table: Floats, bounded: np.ndarray) -> np.ndarray:
    """Mark the segments where Simpson's rule is not yet accurate, or where finite values still lack a finite bound."""
    samples = evaluate(forcing, coef=table.T, time=np.linspace(edges[:-1], edges[1:], 5))
    defined = np.isfinite(samples)
    widths, duration = np.diff(edges), edges[-1] - edges[0]
    whole_area = np.sum(np.abs(samples[2]) * widths, where=defined[2])  # by the midpoint rule
    # Simpson's rule on the whole segment, less the same rule on its two halves, is this fourth difference.
    error = np.abs(np.array([1, -4, 6, -4, 1]) @ samples) * widths / 12
    # Each segment is allowed its share of the error, but at least a thousandth, or a cusp would be halved for ever.
    inaccurate = error > _SIMPSON_ERROR * whole_area * np.maximum(widths / duration, 1e-3)
    return inaccurate | (~bounded & defined.any(axis=0))
