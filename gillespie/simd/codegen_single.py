"""Write the inner loop of the direct method for a replicate that runs alone.

With no other lanes to keep the processor busy, branches are faster than `select`. The loop keeps the layout of
`layout.py` and works in lane 0, except that the two rows of draws serve as a buffer, so that the logarithms are still
computed by vector instructions. With the propensities written into the loop, it takes about two thirds of the time of
`../direct.py` on the model spar. The draws and the arithmetic are the same, and so is the path.
"""

from opioidsim.core.compile.codegen import Writer, indent, unpack
from opioidsim.gillespie.process import Process

from .codegen import layout_constants, propensity_code
from .codegen_outputs import NO_WEIGHT, output_code
from .layout import LANES, RNG_ROWS

MOST_TRANSITIONS = 60  # a longer chain of branches compiles slowly, and gains little

_TEMPLATE = """\
{constants}
BUFFERED = TALLIES  # this loop needs no tallies, so their place holds the number of candidates in the buffer


@exported(ADVANCE)
def advance(floats, integers, coefficients, stop, width, rounds):
    {coefficients}
    # A restart sets NEEDS_DRAWS, which here drops the pending candidate from the buffer.
    buffered = max(np.int64(integers[BUFFERED]) - np.int64(floats[NEEDS_DRAWS]), 0)
    now = floats[CLOCK]
    status = PAUSED
    for _ in range({lanes} * rounds):
        if buffered == 0:
            rng_state = ({rng_state})
            for i in range({lanes} - 1, -1, -1):  # the buffer is used from its end
                after_one = next_state(rng_state)
                floats[i + WAIT_DRAW] = 1.0 - uniform(rng_state)
                floats[i + CHOICE_DRAW] = uniform(after_one)
                rng_state = next_state(after_one)
            {rng_state} = rng_state
            for i in range({lanes}):
                floats[i + WAIT_DRAW] = -log(floats[i + WAIT_DRAW])
            buffered = {lanes}
        {counts}
        {bounds}
        t = now + floats[buffered + WAIT_DRAW - 1] / total_bound
        due = t < stop
        choice = floats[buffered + CHOICE_DRAW - 1] * total_bound
        {at_candidate}
        if not (valid and due):
            floats[FAILED_AT] = t
            status = select(valid, FINISHED, BAD_RATE)
            break
        now = t
        buffered -= 1
        {fire}
    floats[CLOCK] = now
    floats[NEEDS_DRAWS] = 0.0
    integers[BUFFERED] = buffered
    return status
"""


def single_source(process: Process) -> str:
    """Return the source of the loop. It takes the same arguments as that of `codegen.py`, with a width of 1."""
    formulas, species = process.kinetics.formulas, len(process.initial)
    code = propensity_code(Writer(formulas), process.propensities, process.safe)
    outputs = output_code(process)
    fire = list(outputs.at_event)
    for j, changes in enumerate(process.stoichiometry.T.tolist()):
        fire.append(f"if choice < {code.running_sums[j]}:")
        fire.append(f"    integers[FIRINGS + {j * LANES}] += U(1)")
        fire += [f"    floats[COUNT_{i}] += {change!r}" for i, change in enumerate(changes) if change]
        for k, weights in enumerate(outputs.weights):
            if weights[j] != NO_WEIGHT:
                fire.append(f"    floats[SUM_{k}] += {weights[j]} * {outputs.discounted_times[k]}")
        fire.append("    continue")
    return _TEMPLATE.format(
        constants=indent([*layout_constants(species, len(process.propensities)), *outputs.constants], 0),
        coefficients=indent([*unpack("c", "coefficients", range(formulas.width)), *outputs.numbers], 1),
        rng_state=", ".join(f"integers[RNG_{k}]" for k in range(RNG_ROWS)),
        counts=indent([f"x{i} = floats[COUNT_{i}]" for i in range(species)], 2),
        bounds=indent(code.bounds, 2),
        at_candidate=indent(code.at_candidate, 2),
        fire=indent(fire, 2),
        lanes=LANES,
    )
