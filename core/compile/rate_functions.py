"""Generate the function that gives all of a model's rates, for engines that are the same for every model.

For a model with the two propensities `beta * S * I / N` and `gamma * I`, the function looks like this:

    def rates(state, row, t, out):
        x0 = state[0]
        x1 = state[1]
        c0 = row[0]
        c1 = row[1]
        v0 = c0 * x0
        v1 = v0 * x1
        out[0] = v1
        v2 = c1 * x1
        out[1] = v2
        return 0

`state` holds the counts, and `row` the coefficients of the present time segment, here `beta / N` and `gamma`. No
parameter's value is in the source, so one compiled function serves every value.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from opioidsim.core.expressions.evaluate import select
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.rates.structure import Formulas

from .cache import load_kernel
from .codegen import Writer, counts_in, indent, unpack

_FUNCTION_TEMPLATE = """\
def rates(state, row, t, out):
    {body}
    return 0
"""


@functools.lru_cache(maxsize=256)
def rates_source(
    formulas: Formulas, exprs: tuple[Expr, ...], *, upper_bounds: bool = False, ranges: bool = False
) -> str:
    """Write the source of a function that stores each expression's value at time `t` in `out`.

    With `upper_bounds`, it stores the most that each can be during the time segment. With `ranges`, `state` holds a
    low and a high bound for each count, and the upper bounds hold for all counts in between.
    """
    return _write_rates(Writer(formulas, ranges=ranges), exprs, upper_bounds=upper_bounds)


def _write_rates(writer: Writer, exprs: tuple[Expr, ...], *, upper_bounds: bool = False) -> str:
    formulas, ranges = writer.formulas, writer.ranges
    for j, expr in enumerate(exprs):
        result = writer.upper_bound(expr) if upper_bounds or ranges else writer.value(expr)
        writer.add(f"out[{j}] = {result}")
    if ranges:
        load_counts = [f"x{i} = (state[{2 * i}], state[{2 * i + 1}])" for i in counts_in(exprs)]
    else:
        load_counts = unpack("x", "state", counts_in(exprs))
    load_row = unpack("c", "row", range(formulas.width))
    return _FUNCTION_TEMPLATE.format(body=indent([*load_counts, *load_row, *writer.take()], 1))


def compile_rates(
    formulas: Formulas, exprs: Sequence[Expr], *, upper_bounds: bool = False, ranges: bool = False
) -> int:
    """Compile the function of `rates_source`, and return its address, which a kernel passes to `call`."""
    # Without a forcing, a rate is constant within a segment, so it is its own upper bound.
    has_forcing = any("forcing" in expr.leaves for expr in exprs)
    source = rates_source(formulas, tuple(exprs), upper_bounds=upper_bounds and has_forcing, ranges=ranges)
    return int(load_kernel("@exported(RATES)\n" + source).rates.address)


@functools.lru_cache(maxsize=256)
def python_rates(formulas: Formulas, exprs: tuple[Expr, ...], select: Callable[..., Any]) -> Callable[..., Any]:
    """Define the function of `rates_source` in plain Python, with `select(condition, yes, no)` for its choices."""
    writer = Writer(formulas)
    source = _write_rates(writer, exprs)
    namespace: dict[str, Any] = {"np": np, "select": select}
    namespace.update({f"step{k}": rows.at for rows, k in writer.tables.items()})
    exec(source, namespace)  # safe, since the source holds no text from a model: see `codegen`
    return namespace["rates"]


def numpy_rates(formulas: Formulas, exprs: tuple[Expr, ...]) -> Callable[..., Any]:
    """Define that function for NumPy arrays, so that `state` and `out` may have further axes."""
    return python_rates(formulas, exprs, select)
