"""Where the state of a block of replicates is kept.

A block is two arrays, `floats` and `integers`. Each has a column for every lane and a row for every quantity, so that
one quantity of neighbouring lanes lies side by side in memory, where a vector instruction can load it. This module
imports nothing, so that planning a run does not load Numba.
"""

LANES = 64  # the replicates in a block
VECTOR_WIDTH = 8  # the floats in the widest vector register. A block that is not full runs a multiple of this many

# The rows of `floats`.
CLOCK = 0  # the time of the last candidate
FAILED_AT = 1  # the time at which a rate was invalid, and negative in a lane where none was
NEEDS_DRAWS = 2  # 1 if the next two rows are used up, and 0 if they belong to a pending candidate
WAIT_DRAW = 3  # the uniform draw that sets the waiting time
CHOICE_DRAW = 4  # the uniform draw that chooses the transition
COUNTS = 5  # the first of a row for each species

# In a model with outputs, a row for the running sum of each follows the counts. Then come the numbers that those sums
# need, which all lanes share: see `codegen_outputs.py`.

# In `first_passage.py`, three rows follow the counts instead. These are their positions after the last count.
FIRST_ZERO = 0  # the first time at which the watched species were all empty
TIME_AT_ZERO = 1  # the total time for which they have been empty
HALT_AT = 2  # the lane halts once their total is this or less
PASSAGE_ROWS = 3

# The rows of `integers`: first the state of the generator, and then the firings of each transition. Last come the
# *tallies*, which are small counters of recent firings, packed many to an integer.
RNG_ROWS = 4
FIRINGS = RNG_ROWS
TALLY_BITS = 4
TALLIES_PER_ROW = 64 // TALLY_BITS
STEPS_PER_ROUND = 2**TALLY_BITS - 1  # after a round of steps the tallies are emptied, before any can overflow


def tally_rows(transitions: int) -> int:
    """How many rows of `integers` the tallies take."""
    return (transitions + TALLIES_PER_ROW - 1) // TALLIES_PER_ROW


def integer_rows(transitions: int) -> int:
    """How many rows `integers` has."""
    return FIRINGS + transitions + tally_rows(transitions)
