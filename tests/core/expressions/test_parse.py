"""A formula means what it means in Python, prints back, has true bounds, and is never run as code."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from opioidsim import ModelError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.parse import parse

FUNCTIONS = {key: getattr(math, key) for key in ("exp", "log", "sqrt", "sin", "cos", "floor")}
FORMS = [
    *(f"({{0}} {sign} {{1}})" for sign in ("+", "-", "*", "/", "%", "<", "<=", ">", ">=", "==", "!=")),
    *(f"{key}({{0}})" for key in (*FUNCTIONS, "abs")),
    "({0} - {1} - {2})",
    "({0} / {1} * {2})",
    "(-{0} ** 2)",
    "({0} ** 3)",
    "(abs({0}) ** -0.5)",
    "({0} if {1} else {2})",
    "({0} < {1} <= {2})",
    "({0} > 1 and not {1} > 1 or {2} > 1)",
    "min({0}, {1}, {2})",
    "max({0}, {1})",
]
formulas = st.recursive(
    st.sampled_from(["a", "b", "t", "0.0", "1.0", "2.5", "1e-2"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner, inner),
    max_leaves=12,
)
numbers = st.integers(-40, 40).map(lambda k: k / 8)


@settings(max_examples=300)
@given(formulas, numbers, numbers, numbers)
def test_an_expression_means_what_it_means_in_python(text, a, b, t):
    assume("%" not in text)  # rounding near a multiple differs, so it has its own test
    try:
        expected = float(eval(text, {**FUNCTIONS, "a": a, "b": b, "t": t}))
    except (ArithmeticError, ValueError):
        assume(False)
    assert evaluate(parse(text), name={"a": a, "b": b}, time=t) == pytest.approx(expected, rel=1e-9, abs=1e-12)


@given(numbers, numbers.filter(bool))
def test_remainder(a, b):
    assert evaluate(parse("a % b"), name={"a": a, "b": b}) == a % b


@given(formulas, numbers, numbers)
def test_printed_text_reads_back_with_the_same_value(text, a, t):
    first, second = (evaluate(expr, name={"a": a, "b": 0.3}, time=t) for expr in (parse(text), parse(str(parse(text)))))
    assert second == pytest.approx(first, rel=1e-9, abs=1e-12, nan_ok=True)


@settings(max_examples=300)
@given(formulas, numbers, numbers, st.floats(0, 3))
def test_bounds_hold_every_value(text, a, low, width):
    expr, times = parse(text), np.linspace(low, low + width, 33)
    values = {node: evaluate(node, name={"a": a, "b": 0.3}, time=times) for node in expr.walk()}
    assume(all(np.isfinite(value).all() for value in values.values()))
    points = {"a": (np.float64(a),) * 2, "b": (np.float64(0.3),) * 2}
    least, most = enclose(expr, name=points, time=(times[0], times[-1]))
    slack = 1e-12 * (1 + np.abs(values[expr]))
    assert not (values[expr] < least - slack).any() and not (values[expr] > most + slack).any()


@settings(max_examples=400)
@given(st.text("ab1.e()+-*/<=,_ \n\\'[]:ifnotlse\0é", max_size=30) | st.text(max_size=20))
def test_any_text_is_parsed_or_refused_plainly(text):
    try:
        assert parse(text).size >= 1
    except ModelError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("word", ["lambda", "gamma", "beta", "S", "E", "I", "pi", "class", "None", "exp", "β"])
def test_any_identifier_is_a_name(word):
    assert evaluate(parse(f"2 * {word} + exp(0)"), name={word: 3.0}) == 7


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').system('x')",
        "a.b",
        "(a + b)[0]",
        "(lambda: 1)()",
        "open(a)",
        "[a for a in b]",
        "a; b",
        "f'{a}'",
        "(a := 1)",
        "exp(*a)",
    ],
)
def test_code_is_refused(code):
    with pytest.raises(ModelError):
        parse(code)


@pytest.mark.parametrize(
    "text", ["1+" * 5000 + "1", "-" * 1500 + "1", "exp(" * 100 + "1" + ")" * 100, "2**" * 600 + "2"]
)
def test_size_limit(text):
    with pytest.raises(ModelError, match="size limit"):
        parse(text)
