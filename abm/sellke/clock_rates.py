"""Generate the function that gives the rate of each channel's clock, which the event loop calls after every event.

A clock runs at the sum of the shared factors of its transitions, or at the sum of their upper bounds if they vary in
time. For two transitions out of one compartment, `gamma` and `beta * A`, the function looks like this:

    def clock_rates(state, row, t, factors, rates):
        ...
        factors[0] = c0
        factors[1] = v0
        v1 = c0 + v0
        rates[0] = v1
        ...

It returns whether all those numbers are finite and not negative. Written out like this, it is far faster than a loop.
"""

from collections.abc import Sequence

from numba import types

from opioidsim.core.compile.cache import load_kernel
from opioidsim.core.compile.codegen import Writer, counts_in, indent, unpack, weighted_sum
from opioidsim.core.compile.numba_tools import FLOATS
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.rates.structure import Formulas

_TEMPLATE = """\
@exported(SIGNATURE)
def clock_rates(state, row, t, factors, rates):
    {body}
"""


def compile_clock_rates(formulas: Formulas, shared_factors: Sequence[Expr], channels: Sequence[int]) -> int:
    """Compile that function for transitions with these shared factors and these channels, and return its address."""
    writer = Writer(formulas)
    by_channel: dict[int, list[str]] = {}
    for j, (factor, channel) in enumerate(zip(shared_factors, channels, strict=True)):
        bound = writer.upper_bound(factor)
        writer.add(f"factors[{j}] = {bound}")
        by_channel.setdefault(channel, []).append(bound)
    rates = []
    for channel, bounds in by_channel.items():
        rates.append(weighted_sum(writer, [1.0] * len(bounds), bounds))
        writer.add(f"rates[{channel}] = {rates[-1]}")
    writer.add(f"valid = {weighted_sum(writer, [1.0] * len(rates), rates)} < np.inf")
    for bound in dict.fromkeys(bound for bounds in by_channel.values() for bound in bounds):
        writer.add(f"valid &= {bound} >= 0")
    loads = [*unpack("x", "state", counts_in(shared_factors)), *unpack("c", "row", range(formulas.width))]
    source = _TEMPLATE.format(body=indent([*loads, *writer.take(), "return valid"], 1))
    signature = types.int64(FLOATS, FLOATS, types.float64, FLOATS, FLOATS)
    return int(load_kernel(source, SIGNATURE=signature).clock_rates.address)
