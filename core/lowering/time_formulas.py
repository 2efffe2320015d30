"""Write a table of times and values, and the word `year`, as formulas in the time t.

A stepped table is a step function. A linear one is a straight line whose height, slope and start are step functions:

    value(t) = values[k] + slopes[k] * (t - times[k]),    for times[k] <= t < times[k + 1]

Before the first time and after the last, the slope is 0. Every engine stops at the jumps of a step function, so none of
them can pass over a row.
"""

from collections.abc import Sequence

import numpy as np

from opioidsim.core.data.calendar import FIRST_YEAR, LAST_YEAR, Calendar
from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.steps import step_function
from opioidsim.core.expressions.tree import COMPARISONS, TIME, Expr, difference, num, product, total
from opioidsim.core.typing import Floats


def increasing_times(given: Sequence[float | str], calendar: Calendar) -> Floats:
    """Turn the times of a table or of an intervention into t, or raise ModelError if they are out of order."""
    times = np.array(calendar.times(given))
    out_of_order = np.flatnonzero(np.diff(times) <= 0)
    if out_of_order.size:
        row = int(out_of_order[0]) + 1
        earlier, later = (f"{when:.10g}" if isinstance(when, float) else when for when in given[row - 1 : row + 1])
        raise ModelError(
            f"the times must increase, but number {row + 1:,} is {later}, after {earlier}. "
            "Sort them, and give each once."
        )
    return times


def all_look_like_years(times: Floats) -> bool:
    """Say whether some times, in a model with no calendar, were more likely meant as years."""
    return bool(times[0] > FIRST_YEAR and times[-1] < LAST_YEAR)


def table_formula(times: Floats, values: Floats, between: str) -> Expr:
    """Write a table, whose times increase, as a formula. `between` is "step" or "linear"."""
    if (values == values[0]).all():
        return num(values[0])
    if between == "step":
        return step_function(times, values)
    slopes = np.diff(values) / np.diff(times)
    # A step function holds its first value before its first time, so a level row goes in front of the table.
    starts = np.concatenate([[times[0] - max(1.0, abs(times[0]))], times])
    height = step_function(starts, np.concatenate([values[:1], values]))
    slope = step_function(starts, np.concatenate([[0.0], slopes, [0.0]]))
    start = step_function(starts, starts)
    return total(height, product(slope, difference(TIME, start)))


def year_formula(calendar: Calendar) -> Expr:
    """Write the calendar year, with its fraction, as a formula."""
    return total(num(calendar.start_year), product(num(calendar.years_per_unit), TIME))


def with_years_as_times(formula: Expr, calendar: Calendar) -> Expr:
    """Rewrite a test such as `year < 2018` as `t < 5`.

    The two are the same but for rounding. 2013 + t reaches 2018 a little before t reaches 5, and the switch would then
    just miss a table's row or an intervention of that year.
    """
    year = year_formula(calendar)

    def as_time(side: Expr) -> Expr:
        if side == year:
            return TIME
        if side.op == "num":
            return num(calendar.time_of_year(side.value))
        return Expr("div", difference(side, num(calendar.start_year)), num(calendar.years_per_unit))

    def rewrite(node: Expr) -> Expr | None:
        if "time" not in node.leaves:
            return node
        if node.op in COMPARISONS and year in node.args:
            return Expr(node.op, *map(as_time, node.args))
        return None

    return formula.replace(rewrite)
