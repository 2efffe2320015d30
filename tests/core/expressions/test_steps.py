"""Step functions of time, and the schedules of rates that read them."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opioidsim.core.compile.rate_functions import numpy_rates, rates_source
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.parse import parse
from opioidsim.core.expressions.steps import step_function
from opioidsim.core.expressions.tree import TIME, count, difference, name, num, product, total
from opioidsim.core.rates.structure import separate, separate_constants
from opioidsim.core.rates.time_segments import make_schedule

TIMES = np.arange(10_000) / 1_000
VALUES = np.random.default_rng(1).random(10_000)
STEPPED = step_function(TIMES, VALUES)
SLOPES = np.append(np.diff(VALUES) / np.diff(TIMES), 0)
LINEAR = total(STEPPED, product(step_function(TIMES, SLOPES), difference(TIME, step_function(TIMES, TIMES))))


def rate(text, table):
    return parse(text).replace({name("supply"): table, name("x"): count(0)}.get)


def test_a_value_holds_from_its_time_on():
    table = step_function([1, 2, 4], [5, 6, 3])
    assert evaluate(table, time=np.array([0, 1, 1.9, 2, 4, 99])).tolist() == [5, 5, 5, 6, 3, 3]
    assert evaluate(table.replace({TIME: num(3)}.get)) == 6


def test_equality_and_text_follow_the_numbers():
    copy = pickle.loads(pickle.dumps(STEPPED))
    other = step_function(TIMES, np.append(VALUES[:-1], 2))
    assert (copy, hash(copy), str(copy)) == (STEPPED, hash(STEPPED), str(STEPPED))
    assert other != STEPPED
    assert str(other) != str(STEPPED)


@pytest.mark.parametrize(("times", "values"), [([], []), ([0, 1], [1]), ([1, 1], [1, 2]), ([0], [np.nan])])
def test_bad_rows_are_refused(times, values):
    with pytest.raises(ValueError, match="step function"):
        step_function(times, values)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(-9, 9), min_size=1, max_size=20))
def test_bounds_are_the_extremes_of_the_rows_in_the_span(values):
    firsts, lasts = np.triu_indices(len(values))
    low, high = enclose(step_function(range(len(values)), values), time=(firsts + 0.5, lasts + 0.5))
    spans = [values[first : last + 1] for first, last in zip(firsts, lasts, strict=True)]
    assert low.tolist() == list(map(min, spans))
    assert high.tolist() == list(map(max, spans))


@pytest.mark.parametrize("text", ["supply * x", "x * (supply > 0.5)", "min(supply, 0.5) * x"])
def test_the_breakpoints_of_a_stepped_table_are_its_times(text):
    schedule = make_schedule(separate((rate(text, STEPPED),)), {}, 10.0)
    assert np.array_equal(schedule.edges, np.append(TIMES, 10))


@pytest.mark.parametrize("text", ["supply * x", "supply * (2 + sin(t)) * x"])
def test_short_rows_of_a_linear_table_are_not_halved(text):
    assert len(make_schedule(separate((rate(text, LINEAR),)), {}, 10.0).table) == 10_000


@pytest.mark.parametrize("text", ["x * (supply > 0.5)", "min(supply, 0.5) * x"])
def test_a_linear_table_switches_where_it_crosses(text):
    schedule = make_schedule(separate((rate(text, LINEAR),)), {}, 10.0)
    rows = np.flatnonzero(np.diff(VALUES > 0.5))
    crossings = TIMES[rows] + (0.5 - VALUES[rows]) / SLOPES[rows]
    assert schedule.edges == pytest.approx(np.sort([*TIMES, *crossings, 10]), abs=1e-12)


@pytest.mark.parametrize("split", [separate, separate_constants])
def test_generated_source_does_not_hold_the_numbers(split):
    first, second = (split((rate("supply * x", table),)) for table in (STEPPED, step_function([0, 1], [2, 3])))
    assert rates_source(first, first.exprs) == rates_source(second, second.exprs)


def test_a_table_is_a_constant_factor_of_a_derivative():
    from opioidsim.ode.jacobian import derivatives

    formulas = separate_constants((rate("supply * x * x * t", step_function([0, 1], [2, 3])),))
    slopes = (derivatives(formulas.exprs)[0, 0], derivatives(formulas.exprs, "time")[0, None])
    out = np.empty(2)
    numpy_rates(formulas, slopes)([5.0], [], 2.0, out)
    assert out.tolist() == [3 * 10 * 2, 3 * 25]
