"""Make the jumps that are due at a restart, in one replicate of a compiled sampler."""

from typing import Any

from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.typing import Floats
from opioidsim.gillespie.rng import keyed_bits

from .draws import CHOSEN, UNDECIDED, binomial, hypergeometric
from .table import BY_SHARE, NOWHERE, Jumps


@inline
def _first_from(times: Floats, time: float) -> int:
    """Find, by bisection, the first of the sorted `times` that is not before `time`."""
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def run_jumps(
    jumps: Jumps | None, time: float, seed_bits: Any, state: tuple[Floats, Any, Floats], scratch: Floats
) -> None:
    """Make every jump at `time`. The `state` is one replicate's counts, its flows, and the sums of its outputs."""
    if jumps is None:  # Numba settles this test on an argument beforehand, and then compiles none of the rest
        return
    counts, flows, sums = state
    for jump in range(_first_from(jumps.times, time), len(jumps.times)):
        if jumps.times[jump] > time:
            return
        first, end = jumps.starts[jump], jumps.starts[jump + 1]
        for entry in range(first, end):
            people = counts[jumps.sources[entry]]
            if jumps.counts[jump] == BY_SHARE:
                key = keyed_bits(seed_bits ^ jumps.name_keys[entry], 0)
                scratch[CHOSEN, entry - first] = binomial(key, people, jumps.shares[entry])
            else:
                scratch[UNDECIDED, entry - first] = people
        if jumps.counts[jump] != BY_SHARE:
            hypergeometric(seed_bits, jumps.name_keys[first:end], jumps.counts[jump], scratch)

        for entry in range(first, end):
            moved, transition = scratch[CHOSEN, entry - first], jumps.transitions[entry]
            counts[jumps.sources[entry]] -= moved
            if jumps.targets[entry] != NOWHERE:
                counts[jumps.targets[entry]] += moved
            flows[transition] += moved
            for output in range(len(sums)):
                sums[output] += moved * jumps.per_firing[transition, output] * jumps.discounted_times[jump, output]
