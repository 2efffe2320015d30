"""Write the inner loop of the direct method for one model, as Python source that Numba compiles.

LLVM turns a loop over lanes into vector instructions only if it has no branch and its offsets are constants. So the
source spells out every propensity, and uses `select(condition, a, b)`, which computes both values and keeps one, in
place of `if`. The generator has a separate loop, since a processor overlaps the turns of two short loops better than
those of a long one.

Without branches, choosing a transition costs one `select` for each transition and each thing that it changes. To make
those things few, everything that a transition does is packed into a few 64-bit *effects*. They hold four bits for
each transition, which tally its firings, and two bits for each count that only ever changes by one amount, up or down.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from opioidsim.core.compile.codegen import Writer, counts_in, indent, unpack
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.rates.structure import Formulas
from opioidsim.gillespie.process import Process
from opioidsim.gillespie.status import BAD_RATE, FINISHED, PAUSED

from .codegen_outputs import NO_WEIGHT, OutputCode, output_code
from .layout import (
    CHOICE_DRAW,
    CLOCK,
    COUNTS,
    FAILED_AT,
    FIRINGS,
    FIRST_ZERO,
    HALT_AT,
    LANES,
    NEEDS_DRAWS,
    RNG_ROWS,
    STEPS_PER_ROUND,
    TALLIES_PER_ROW,
    TALLY_BITS,
    TIME_AT_ZERO,
    WAIT_DRAW,
    integer_rows,
    tally_rows,
)

Stoichiometry = tuple[tuple[float, ...], ...]  # by species, and then by transition

# As the top two bits of a float whose other bits are zero, these read as 2.0 and -2.0. So decoding needs no branch.
_UP, _DOWN = 0b01, 0b11
_TOP_TWO_BITS = "U(0xC000000000000000)"

_TEMPLATE = """\
# Gillespie's direct method, for up to {lanes} replicates side by side. Each replicate is one SIMD lane.
# select(condition, a, b) is an `if` without a branch, and U(n) is n as an unsigned 64-bit integer.
# x0, x1, ... are the counts, c0, c1, ... the numbers in the rates, and v0, v1, ... intermediate values.
# The state of lane i is at these offsets, plus i, in the arrays `floats` and `integers`.
{constants}


@exported(ADVANCE)
def advance(floats, integers, coefficients, stop, width, rounds):
    # The numbers in the rates, for the present time segment.
    {coefficients}
    for _ in range(rounds):
        for _ in range({steps_per_round}):  # as many steps as a tally of {tally_bits} bits can count
            # Take two uniform draws from the random stream of each lane that has used its last two.
            for i in range(width):
                needs_draws = floats[i + NEEDS_DRAWS] != 0
                rng_state = ({rng_state})
                after_one = next_state(rng_state)
                after_two = next_state(after_one)
                {store_rng_state}
                floats[i + WAIT_DRAW] = select(needs_draws, 1.0 - uniform(rng_state), floats[i + WAIT_DRAW])
                floats[i + CHOICE_DRAW] = select(needs_draws, uniform(after_one), floats[i + CHOICE_DRAW])
            status = FINISHED
            for i in range(width):
                now = floats[i + CLOCK]
                {counts}

                # The propensities and their running sums. One that varies in time is replaced by an upper bound.
                {bounds}

                # The waiting time is exponential. A lane that would pass the stop keeps its clock and its draws.
                t = now - log(floats[i + WAIT_DRAW]) / total_bound
                due = {due}
                t = select(due, t, now)
                choice = floats[i + CHOICE_DRAW] * total_bound
                {at_candidate}floats[i + CLOCK] = t
                floats[i + NEEDS_DRAWS] = select(due, 1.0, 0.0)

                # Fire the first transition whose running sum passes the choice.
                {fire}
                status |= select(valid, np.int64(due), BAD_RATE)  # a lane that moved makes it PAUSED
            if status != PAUSED:
                break

        # Add the tallies to the firings of each transition, and empty them.
        for j in range({transitions}):
            firings = FIRINGS + {lanes} * j
            tallies = TALLIES + {lanes} * (j // {tallies_per_row})
            shift = U({tally_bits} * (j % {tallies_per_row}))
            for i in range(width):
                integers[i + firings] += (integers[i + tallies] >> shift) & U({steps_per_round})
        for i in range(TALLIES, {end_of_tallies}):
            integers[i] = 0
        if status != PAUSED:
            return min(status, BAD_RATE)
    return PAUSED
"""


class PropensityCode(NamedTuple):
    """The generated lines that evaluate the propensities."""

    bounds: list[str]  # these set `total_bound` and `valid`
    at_candidate: list[str]  # these follow once the candidate's time `t` and `due` are known
    running_sums: list[str]  # the variables that then hold the running sums


def lane_source(process: Process, watch: tuple[int, ...] = ()) -> str:
    """Return the source of the loop. The parameters are its arguments, so it serves every value of them.

    With `watch`, the loop also notes when those species are all empty, for `first_passage.py`, and keeps no outputs.
    """
    stoichiometry = tuple(map(tuple, process.stoichiometry.tolist()))
    outputs = OutputCode() if watch else output_code(process)
    return _source(process.kinetics.formulas, process.propensities, process.safe, stoichiometry, watch, outputs)


@functools.lru_cache(maxsize=64)
def _source(
    formulas: Formulas,
    propensities: tuple[Expr, ...],
    safe: tuple[bool, ...],
    stoichiometry: Stoichiometry,
    watch: tuple[int, ...],
    outputs: OutputCode,
) -> str:
    writer = Writer(formulas)
    species, transitions = len(stoichiometry), len(propensities)
    constants = [*layout_constants(species, transitions), *outputs.constants]
    bounds, at_candidate, running_sums = propensity_code(writer, propensities, safe)
    if not all(safe):
        at_candidate += ["floats[i + FAILED_AT] = select(valid, -1.0, t)", "due &= valid"]
    due = "t < stop"
    if watch:
        for name, row in (("FIRST_ZERO", FIRST_ZERO), ("TIME_AT_ZERO", TIME_AT_ZERO), ("HALT_AT", HALT_AT)):
            constants.append(f"{name} = {(COUNTS + species + row) * LANES}")
        bounds.append(f"cases = {' + '.join(map(_count, watch))}")
        due = "(t < stop) & (cases > floats[i + HALT_AT])"
        first_zero = "floats[i + FIRST_ZERO]"
        at_candidate.append(f"{first_zero} = select((cases == 0) & (now < {first_zero}), now, {first_zero})")
        at_candidate.append("floats[i + TIME_AT_ZERO] += select(cases == 0, t - now, 0.0)")

    rng_state = [f"integers[i + RNG_{k}]" for k in range(RNG_ROWS)]
    stores = [f"{entry} = select(needs_draws, after_two[{k}], rng_state[{k}])" for k, entry in enumerate(rng_state)]
    return _TEMPLATE.format(
        constants=indent(constants, 0),
        coefficients=indent([*unpack("c", "coefficients", range(formulas.width)), *outputs.numbers], 1),
        rng_state=", ".join(rng_state),
        store_rng_state=indent(stores, 4),
        counts=indent([f"x{index} = {_count(index)}" for index in counts_in(propensities)], 4),
        bounds=indent(bounds, 4),
        due=due,
        at_candidate=indent([*at_candidate, ""], 4) if at_candidate else "",
        fire=indent(
            _firing_code(writer, running_sums, stoichiometry) + _summing_code(writer, running_sums, outputs), 4
        ),
        transitions=transitions,
        lanes=LANES,
        steps_per_round=STEPS_PER_ROUND,
        tally_bits=TALLY_BITS,
        tallies_per_row=TALLIES_PER_ROW,
        end_of_tallies=integer_rows(transitions) * LANES,
    )


def layout_constants(species: int, transitions: int) -> list[str]:
    """Return lines that name the offset of each row of `layout.py`, and the statuses. To Numba they are constants."""
    rows = {
        "CLOCK": CLOCK,
        "FAILED_AT": FAILED_AT,
        "NEEDS_DRAWS": NEEDS_DRAWS,
        "WAIT_DRAW": WAIT_DRAW,
        "CHOICE_DRAW": CHOICE_DRAW,
    }
    rows |= {f"COUNT_{index}": COUNTS + index for index in range(species)}
    rows |= {f"RNG_{k}": k for k in range(RNG_ROWS)}
    rows |= {"FIRINGS": FIRINGS, "TALLIES": FIRINGS + transitions}
    lines = [f"{name} = {row * LANES}" for name, row in rows.items()]
    return [*lines, f"FINISHED, PAUSED, BAD_RATE = {FINISHED}, {PAUSED}, {BAD_RATE}  # what the loop returns"]


def _count(species: int) -> str:
    return f"floats[i + COUNT_{species}]"


def propensity_code(writer: Writer, propensities: Sequence[Expr], safe: Sequence[bool]) -> PropensityCode:
    """Write the lines that evaluate the propensities, and that check those which are not proved `safe`."""
    transitions = range(len(propensities))
    forced = [j for j in transitions if "forcing" in propensities[j].leaves]  # these come last
    values = [f"propensity_{j}" for j in transitions]
    running_sums = [f"running_sum_{j}" for j in transitions]
    upper_bounds = [f"upper_bound_{j}" if j in forced else values[j] for j in transitions]
    bound_sums = [f"bound_sum_{j}" if j in forced else running_sums[j] for j in transitions]

    def add_up(sums: list[str], terms: list[str], which: Sequence[int]) -> None:
        for j in which:
            writer.add(f"{sums[j]} = {sums[j - 1]} + {terms[j]}" if j > 0 else f"{sums[j]} = {terms[j]}")

    def all_valid(terms: list[str], total: str) -> str:
        tests = [f"({terms[j]} >= 0)" for j in transitions if not safe[j]]
        return " & ".join([f"({total} < np.inf)", *tests]) if tests else "True"

    for j in transitions:
        writer.add(f"{upper_bounds[j]} = {writer.upper_bound(propensities[j])}")
    add_up(bound_sums, upper_bounds, transitions)
    writer.add(f"total_bound = {bound_sums[-1]}")
    writer.add(f"valid = {all_valid(upper_bounds, 'total_bound')}")
    bounds = writer.take()

    if not all(safe):
        writer.add("t = select(valid, t, now)")
    if forced:
        writer.add("# Thinning: the true propensities at time t. A choice above their total fires nothing.")
        for j in forced:
            writer.add(f"{values[j]} = {writer.value(propensities[j])}")
        add_up(running_sums, values, forced)
        if not all(safe):
            writer.add(f"valid &= (not due) | ({all_valid(values, running_sums[-1])})")
    return PropensityCode(bounds, writer.take(), running_sums)


def _select_by_transition(writer: Writer, running_sums: list[str], options: Sequence[str], nothing: str) -> str:
    """Return a variable that holds `options[j]` in a lane that fires transition j, and `nothing` in any other."""
    value = following = nothing
    for j in reversed(range(len(options))):
        if options[j] != following:  # neighbours with the same option share one comparison
            value = writer.let(f"select(choice < {running_sums[j]}, {options[j]}, {value})")
        following = options[j]
    return writer.let(f"select(due, {value}, {nothing})")


class _Field(NamedTuple):
    """Where the two bits of a count lie in the effects, and the amount by which that count goes up or down."""

    effect: int
    position: int
    size: float


def _pack_effects(stoichiometry: Stoichiometry, transitions: int) -> tuple[list[list[int]], dict[int, _Field]]:
    """Return the effects, each as a value for every transition, and the field of each species that has one."""
    effects = [[0] * transitions for _ in range(tally_rows(transitions))]
    for j in range(transitions):
        effect, tally = divmod(j, TALLIES_PER_ROW)
        effects[effect][j] = 1 << (TALLY_BITS * tally)

    fields = {}
    next_bit = TALLY_BITS * transitions
    for species, changes in enumerate(stoichiometry):
        sizes = {abs(change) for change in changes if change}
        if len(sizes) != 1:
            continue
        effect, position = divmod(next_bit, 64)
        if effect == len(effects):
            effects.append([0] * transitions)
        for j, change in enumerate(changes):
            if change:
                effects[effect][j] |= (_UP if change > 0 else _DOWN) << position
        fields[species] = _Field(effect, position, sizes.pop())
        next_bit += 2
    return effects, fields


def _firing_code(writer: Writer, running_sums: list[str], stoichiometry: Stoichiometry) -> list[str]:
    """Write the lines that tally the chosen transition and change the counts."""
    transitions = len(running_sums)
    effects, fields = _pack_effects(stoichiometry, transitions)
    for species, changes in enumerate(stoichiometry):
        if any(changes) and species not in fields:  # it changes by several amounts, so two bits cannot say which
            options = [repr(change + 0.0) for change in changes]  # adding 0.0 turns -0.0 into 0.0
            writer.add(f"{_count(species)} += {_select_by_transition(writer, running_sums, options, '0.0')}")

    writer.add(
        f"# Each constant is a transition's effect: a 1 in its tally of {TALLY_BITS} bits, and 2 bits per count."
    )
    chosen = []
    for values in effects:
        chosen.append(_select_by_transition(writer, running_sums, [f"U({value:#x})" for value in values], "U(0x0)"))
    for row in range(tally_rows(transitions)):
        writer.add(f"integers[i + TALLIES + {row * LANES}] += {chosen[row]}")

    writer.add("# Shifted to the top of a float, a count's 2 bits read as 2, 0 or -2. fma(a, b, c) is a * b + c.")
    for species, field in fields.items():
        direction = f"as_float(({chosen[field.effect]} << U({62 - field.position})) & {_TOP_TWO_BITS})"
        writer.add(f"{_count(species)} = fma({direction}, {field.size / 2!r}, {_count(species)})")
    return writer.take()


def _summing_code(writer: Writer, running_sums: list[str], outputs: OutputCode) -> list[str]:
    """Write the lines that add the chosen transition's term to the sum of each output."""
    for k, (weights, discounted_time) in enumerate(zip(outputs.weights, outputs.discounted_times, strict=True)):
        weight = _select_by_transition(writer, running_sums, weights, NO_WEIGHT)
        writer.add(f"floats[i + SUM_{k}] += {weight} * {discounted_time}")
    return [*outputs.at_event, *writer.take()]
