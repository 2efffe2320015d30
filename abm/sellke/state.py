"""The arrays that hold one replicate of the agent engine. `sellke/__init__.py` explains the terms.

Compiled code cannot work with Python objects, so everything is kept in NumPy arrays, which `World` gathers. Most are
arrays of records, whose fields are listed here. A person occupies a *slot*, which is one row of each array of people,
and on a contact network is also a node. When a person leaves, their slot is used again for a later arrival.

In a model with groups, each group's part of a compartment or of a transition is a compartment or a transition here.
The field `whole` says which declared one it is a part of.
"""

from typing import Literal, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import inline


def _record(**fields: str) -> np.dtype:
    """A record type. "f8" is a 64-bit float, and "i8" is a 64-bit integer, which also serves for true and false.

    "u4" is an integer that cannot be negative. As an index it is faster, since it never counts from the array's end.
    """
    return np.dtype(list(fields.items()), align=True)


def _packed_record(**fields: str) -> np.dtype:
    """A record type with no gaps between its fields, for arrays that have a row for each person."""
    return np.dtype(list(fields.items()))


NOWHERE = -1  # the id and the compartment of an empty slot, and the target of a transition by which people leave
NO_COLUMN = -1

# The model.

# Transitions are sorted by their source, and within one source the shared ones come first. Interventions are last.
TRANSITION = _record(
    number="u4",  # its position in the model's order
    source="u4",
    target="i8",
    replace="i8",  # whether the person dies, and a newcomer takes their slot
    channel="u4",
    personal_factor="u4",  # its place among the distinct personal factors, since the groups often have the same one
    whole="i4",
    whole_source="i4",
    whole_target="i4",
    continues_stay="i8",  # whether it only changes the person's group, or is only counted
)
COMPARTMENT = _record(
    whole="u4",
    first="u4",  # its ways out are the transitions from `first` up to `end`
    first_personal="u4",
    end="u4",
    has_threshold="i8",  # whether it has shared ways out, or a shaped stay, which may end in another group
    stay_column="i8",  # the column of `World.predrawn` for its stays, or NO_COLUMN if they are exponential
    memoryless="i8",  # whether they are exponential, which a model may also say in so many words
    near_column="i8",  # the column of `World.memory` that adds up a person's contacts here, or NO_COLUMN
    # What the personal factors of its ways out depend on.
    varies="i8",  # whether one can change with no transition of the person's, so that it needs an upper bound
    ages="i8",  # whether one changes as the stay goes on
    reads_neighbours="i8",  # whether one depends on the person's contacts
    allows_wide_range="i8",  # whether its upper bounds may hold for a range of states of those contacts
    # What the personal factors of any transition need of its count.
    low="f8",  # their upper bounds hold while it is from `low` to `high`
    high="f8",  # infinite if none of them reads it
)
# A variable is something about a person that a hazard reads, such as entries(A). Each is a column of `World.memory`.
VARIABLE = _record(
    kind="i8",
    subject="i8",  # a whole compartment, a whole transition for TIMES, or a trait's column for ACCUMULATED
    range_column="u4",  # for NEAR, the first of the two columns of `World.memory` that hold its range
    channel="u4",  # for a trait, the channel whose random stream draws it in a coupled run
)
TRAIT, COURSE_TRAIT, ACCUMULATED, ENTRIES, TIME_IN, CAME_FROM, TIMES, SINCE_ENTRY, NEAR = range(9)  # the kinds

# The people.

PERSON = _packed_record(
    id="i8",
    entered="f8",  # the time at which the present stay began
    threshold="f8",  # the clock's reading at which they take a shared way out; on a fixed step, what is left to go
    compartment="i2",
)
# Besides that, a person may have an event for each personal way out of their compartment, and lastly one on the timer.
PERSONAL_EVENT = _record(
    threshold="f8",
    factor_bound="f8",  # the upper bound that the threshold was divided by
)
NOT_SCHEDULED = -1.0  # in place of a threshold

# The queue, which `bucket_queue.py` explains.

CHANNEL = _record(
    clock="f8",
    next_threshold="f8",  # the smallest in its queue if the due list has events, and otherwise no more than that
    size="i8",  # the number of events that are scheduled on it
    horizon="f8",  # those with a larger threshold are left out of its queue
    stored="i8",  # the number in its queue, which includes cancelled ones
    due="u4",  # how many of those are in the due list
    due_target="i8",  # about how long the due list should be
    due_until="i8",  # the largest key that belongs in the due list
    base="i8",  # the key from which the buckets are counted
    first_bucket="u4",  # no earlier bucket holds an event
    stream="u4",  # its column of `World.streams` and `World.threshold_left`
    steady="i8",  # whether its clock's rate never changes, so that a threshold tells a time
    source="i8",  # the compartment of the people who wait on it, or NOWHERE for the timer
    event_column="i8",  # their column of `World.personal_events`, or NO_COLUMN if it is a shared channel
)
SCHEDULED_EVENT = _packed_record(threshold="f8", slot="u4")
BUCKET = _record(count="u4", chunk="u4")  # `chunk` is the latest of its chunks, and the only one that may not be full

# The log.

LOG_ENTRY = _record(time="f8", person="i8", transition="i8")

# The single numbers.

STATE = _record(
    # Settings, which never change.
    until="f8",  # the length of the run, which is also the longest window for an upper bound
    traits="i8",  # how many there are
    thinned="i8",  # whether a shared factor varies within a time segment
    personal="i8",  # whether people differ in anything but their compartment and the length of their stay
    personal_reads_time="i8",  # whether a personal factor depends on t
    fixed_step="i8",
    coupled="i8",
    # The addresses of compiled functions, and of the state of the Mesa model's generator. They hold in one process.
    shared_values="i8",
    clock_rates="i8",
    personal_values="i8",
    personal_upper_bounds="i8",
    draw_value="i8",
    next_random_bits="i8",
    rng_state="i8",
    # How far the run has come.
    now="f8",
    segment="u4",  # the present time segment
    outputs_done="u4",
    orders_done="i8",
    next_id="i8",
    # What the event loop has yet to do.
    work_left="i8",  # how much it may do before Python gets a turn
    unscanned="i8",  # in so many slots, it must still look for events that a horizon has come to include
    scanned_channel="i8",  # the channel of that horizon
    old_horizon="f8",  # and where it was before
    stale_below="i8",  # the slots below this one are all stale
    bounds_expired="i8",  # whether everyone's upper bounds must be renewed
    unreported="i8",  # whether a transition has happened of which the caller has not heard
    # Only for a large model: see `large/`.
    rates_expired="i8",  # whether the bounds on the shared factors must be renewed
    awake="u4",  # how many channels are
    visit="i8",  # how often a single shared factor has been worked out
    # How many rows of each array are in use.
    slots="i8",
    vacant="u4",
    stale="u4",
    logged="u4",
    predrawn_used="u4",
    predrawn_read="i8",  # whether the present transition has read the next row
    chunks_used="i8",  # how many have ever been used
    free_chunk="i8",  # the first of those that are free again
    queue_space="i8",  # how many more events the chunks are sure to hold
    # What the last event was, or which rate was invalid.
    last_slot="i8",
    last_transition="i8",
    invalid_rate="f8",
    lacks_bound="i8",  # whether it was only its upper bound that was not finite
)

# The rows of `World.work`. The first two are by transition, and the last is the input of a compiled function.
SHARED_BOUNDS, SHARED_VALUES, PERSONAL_FACTORS, INPUTS = range(4)

# An *order* is a row (slot, transition) that Python asks the event loop to carry out. In place of a transition, this
# asks only that the person's events be rescheduled.
RESCHEDULE = -1
# In place of the transition that an event leads to.
REJECTED = -1  # the event fired, but no transition happens
FAILED = -2  # a rate is invalid

# Kernels that call the code for people who differ take an argument of this type, which is None for a plain model.
# Numba settles `personal is None` before it compiles, so a plain model neither compiles that code nor tests for it.
Personal = Literal[True] | None
Continuing = Literal[True] | None  # likewise, whether any transition continues a stay

# Why the event loop returned.
REACHED = 0  # it has reached the stop, or carried out every order
PAUSED = 1  # Python must have a turn, to empty the log, grow an array or notice Ctrl-C
FIRED = 2  # a transition has happened, and the caller asked to hear of each
BAD_RATE = 3  # a hazard is negative, infinite or undefined
OUT_OF_SEGMENTS = 4  # time has passed the last time segment that was prepared
GO_ON = 5  # a part of the loop has found no reason to return


class World(NamedTuple):
    """All the arrays of one replicate, in groups. Kernels get it by reference: see `core/compile/references.py`."""

    state: np.ndarray  # one STATE record
    work: np.ndarray  # working rows

    # Tables, which describe the model.
    transitions: np.ndarray  # TRANSITION records
    compartments: np.ndarray  # COMPARTMENT records, with the outside last
    variables: np.ndarray  # VARIABLE records, with the traits first
    counts_read: np.ndarray  # the compartments whose counts some personal factor reads
    in_course: np.ndarray  # by trait and compartment: whether the compartment is part of that trait's courses
    edges: np.ndarray  # the times at which the time segments begin and end
    coefficients: np.ndarray  # for each time segment, the numbers in the rates

    # The contact network: see `contact_network.ContactNetwork`. Without one, these are empty.
    neighbour_starts: np.ndarray
    neighbours: np.ndarray
    influences: np.ndarray
    total_influence: np.ndarray

    # People.
    people: np.ndarray  # a PERSON record for each slot
    memory: np.ndarray  # by slot: each variable, and then the ranges of those that are NEAR
    personal_events: np.ndarray  # a row of PERSONAL_EVENT records for each slot
    vacant: np.ndarray  # a stack of the empty slots
    stale: np.ndarray  # a stack of the slots whose personal events must be rescheduled
    counts: np.ndarray  # by compartment, with a 1 for the outside
    flows: np.ndarray  # how often each transition has fired, in the model's order

    # The queue of scheduled events.
    channels: np.ndarray  # CHANNEL records: the compartments, the outside, the timer, then the personal transitions
    clock_rates: np.ndarray  # for each channel, how fast its clock runs
    due: np.ndarray  # for each channel, a sorted row of SCHEDULED_EVENT records
    buckets: np.ndarray  # for each channel, a row of BUCKET records
    chunks: np.ndarray  # short rows of SCHEDULED_EVENT records, which all the buckets draw on
    next_chunk: np.ndarray  # for each chunk, the next one of the same bucket, or the next free one
    unsorted: np.ndarray  # working space for SCHEDULED_EVENT records
    bins: np.ndarray  # working space for sorting them

    # The log, which the driver empties when it is full.
    log: np.ndarray  # LOG_ENTRY records
    logged_traits: np.ndarray  # for each entry, the traits of whoever begins a stay by it

    # Random streams. A plain run uses the first array, and a coupled run the other four: see `rng.py`.
    predrawn: np.ndarray  # rows of draws: one of each trait, then one of each stay that is not exponential
    distributions: np.ndarray  # the distribution of each of those columns
    streams: np.ndarray  # by slot and stream: the state of a random stream
    threshold_left: np.ndarray  # by slot and stream: the unused part of a threshold, or NOT_SCHEDULED
    stream_keys: np.ndarray  # by stream: the seed for the streams of arrivals


@inline
def outside(world: World) -> int:
    """The index of the outside, which is also the number of real compartments."""
    return len(world.counts) - 1


@inline
def timer_channel(world: World) -> int:
    """The index of the channel whose clock is plain time."""
    return len(world.counts)


@inline
def as_index(number: int) -> int:
    """Tell the compiler that a number is not negative, so that it need not allow for counting from an array's end."""
    return number & 0xFFFF_FFFF
