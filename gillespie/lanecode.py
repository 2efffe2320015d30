"""Write the exact sampler's inner loop for one model's structure.

A block of replicates runs in lockstep, one to a lane. The loop over lanes has no branch and all of its
offsets are constants, which is what lets LLVM turn it into vector instructions.
"""

import functools
import itertools

from ..core.codegen import Writer, counts_in, indent, unpack
from ..core.expr import Expr
from ..core.formulas import Formulas
from .process import Process

LANES = 64
FINISHED, UNFINISHED, FAILED = range(3)

# `lanes` has a row of LANES floats for each of: time, time of failure, each count, each tally.
CLOCK, FAULT, COUNTS = range(3)

_TEMPLATE = """\
@exported(ADVANCE)
def advance(lanes, streams, row, stop, width, rounds):
    {numbers}
    for _ in range(rounds):
        moved = 0
        for i in range(width):
            now = lanes[i]
            {counts}

            # Running sums of the propensities, or of their ceilings where they vary in time.
            {ceilings}

            # The next candidate. A lane that would pass the stop keeps its clock and its generator.
            s = (streams[i], streams[i + {one}], streams[i + {two}], streams[i + {three}])
            t = now + exponential(s) / ceiling
            due = t < stop
            s2 = step(s)
            level = select(due, uniform(s2) * ceiling, np.inf)
            s3 = step(s2)
            streams[i] = select(due, s3[0], s[0])
            streams[i + {one}] = select(due, s3[1], s[1])
            streams[i + {two}] = select(due, s3[2], s[2])
            streams[i + {three}] = select(due, s3[3], s[3])
            lanes[i] = select(due, t, now)
            {actual}

            # k(j): the reaction is among the first j + 1. Tally j counts how often that was so.
            {tallies}

            # Each count changes by the stoichiometry of the first reaction whose k is true.
            {changes}
            moved |= select(sound, np.int64(due), {failed})
        if moved != {unfinished}:
            return min(moved, {failed})
    return {unfinished}
"""


def lane_source(process: Process) -> str:
    """The kernel's source. Parameters are arguments, so it serves every value of them."""
    effects = tuple(map(tuple, process.stoichiometry.tolist()))
    return _source(process.kinetics.formulas, process.propensities, process.safe, effects)


@functools.lru_cache(maxsize=64)
def _source(
    formulas: Formulas,
    exprs: tuple[Expr, ...],
    safe: tuple[bool, ...],
    effects: tuple[tuple[float, ...], ...],
) -> str:
    def slot(row: int) -> str:
        return f"lanes[i + {row * LANES}]"

    writer = Writer(formulas)

    def running(terms: list[str]) -> list[str]:
        return list(itertools.accumulate(terms, lambda a, b: writer.let(f"{a} + {b}")))

    def all_sound(terms: list[str], total: str) -> str:
        doubtful = [f"({term} >= 0)" for term, proved in zip(terms, safe, strict=True) if not proved]
        return " & ".join([f"({total} < np.inf)", *doubtful]) if doubtful else "True"

    terms = [writer.ceiling(expr) for expr in exprs]
    sums = running(terms)
    ceilings = [*writer.take(), f"ceiling = {sums[-1]}", f"sound = {all_sound(terms, 'ceiling')}"]
    actual = []
    if not all(safe):
        ceilings.append("fault = now")
    if any("driver" in expr.leaves for expr in exprs):
        terms = [writer.value(expr) for expr in exprs]
        sums = running(terms)
        actual = ["t = select(due, t, now)", *writer.take()]
        if not all(safe):
            actual += [
                "fault = select(sound, t, now)",
                f"sound &= (not due) | ({all_sound(terms, sums[-1])})",
            ]
    if not all(safe):
        actual += [f"{slot(FAULT)} = select(sound, -1.0, fault)", "level = select(sound, level, np.inf)"]

    tallies = []
    for j, total in enumerate(sums):
        tally = slot(COUNTS + len(effects) + j)
        tallies += [f"k{j} = level < {total}", f"{tally} += select(k{j}, 1.0, 0.0)"]

    for index, amounts in enumerate(effects):
        change = "0.0"
        for j, (amount, later) in reversed(list(enumerate(itertools.pairwise([*amounts, 0.0])))):
            if amount != later:
                change = writer.let(f"select(k{j}, {amount!r}, {change})")
        if any(amounts):
            writer.add(f"{slot(COUNTS + index)} += {change}")

    return _TEMPLATE.format(
        numbers=indent(unpack("c", "row", range(formulas.width)), 1),
        counts=indent((f"x{index} = {slot(COUNTS + index)}" for index in counts_in(exprs)), 3),
        ceilings=indent(ceilings, 3),
        actual=indent(actual, 3),
        tallies=indent(tallies, 3),
        changes=indent(writer.take(), 3),
        one=LANES,
        two=2 * LANES,
        three=3 * LANES,
        unfinished=UNFINISHED,
        failed=FAILED,
    )
