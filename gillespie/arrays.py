"""A process as plain arrays, for the kernels that sample one replicate at a time.

Numba cannot work with a `Process`, so these kernels take two named tuples. A `Mechanism` describes the model and
never changes. A `Replicate` is the state that the kernels change. Only the rates are compiled for each model: a
kernel reaches them by address, with `call(address, (counts, coefficients, time, out))`, where `coefficients` is the
row of numbers for the present time segment. So the kernels themselves are compiled once for all models, and once more
for those that have SBML events, interventions, outputs or, in tau-leaping, thresholds.

For a large model, not even the rates are compiled. The kernels read them from `Tables` (see `large/`).
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.codegen import counts_in
from opioidsim.core.compile.rate_functions import compile_rates
from opioidsim.core.errors import ModelError
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.triggers import bad_assignment, endless_events
from opioidsim.core.typing import Floats, Ints

from .large.tables import Tables, copy_for_thread, make_tables
from .process import Process
from .status import BAD_ASSIGNMENT, BAD_RATE, ENDLESS_EVENTS

# The values in `Mechanism.roles`.
NOT_A_COUNT = 0  # an SBML variable, which may be negative or fractional
UNREAD_COUNT = 1  # a count that no rate or trigger reads, such as a running total
READ_COUNT = 2  # any other count

# The columns of `Mechanism.events`. An event's assignments are those from the first column up to the second.
FIRST_ASSIGNMENT, END_ASSIGNMENT, INITIALLY_TRUE, PERSISTENT, VALUES_FROM_TRIGGER = range(5)

# The rows of `Replicate.event_flags` and of `Replicate.event_values`.
WAS_TRUE, IS_TRUE, PENDING = range(3)
VALUE_NOW, VALUE_AT_TRIGGER = range(2)

_PADDING = 16  # floats, which make two cache lines


class Mechanism(NamedTuple):
    """A model as the kernels see it. Transitions are in sampling order, and an address is 0 where it is unused."""

    # The addresses of the compiled rates.
    upper_bounds: int
    propensities: int
    thinned: bool  # whether the two differ
    tables: Tables | None  # what a large model has in place of both

    # The stoichiometry, as a sparse matrix. Transition j adds `amounts[k]` to species `targets[k]`, for each k from
    # `starts[j]` up to `starts[j + 1]`.
    starts: Ints
    targets: Ints
    amounts: Floats
    roles: Ints  # by species
    whole: bool  # whether counts are whole numbers

    # The entries of `[outputs]`: see `outputs.py`.
    per_firing: Floats | None  # by transition and output, or None if there are no outputs
    discounts: Floats

    # SBML events: see `sbml_events.py`.
    triggers: int  # the address of the function that evaluates each event's trigger
    assignments: int  # the address of the function that evaluates each assignment
    events: Ints  # a row for each event
    assigned: Ints | None  # the species that each assignment sets, event after event, or None if there are no events


class Replicate(NamedTuple):
    """The state of the replicate that a thread is sampling, and its working arrays."""

    clock: Floats  # the time, in an array of length 1 so that a kernel can change it
    counts: Floats
    flows: Floats  # how often each transition has fired
    sums: Floats  # a column for each of the model's outputs
    stream: np.ndarray  # the state of its random stream
    propensities: Floats  # by transition: the propensities or their upper bounds, whichever was evaluated last
    tables: Tables | None  # this thread's copy of `Mechanism.tables`
    event_flags: Floats  # a column for each SBML event
    event_values: Floats  # a column for each assignment


def make_mechanism(process: Process) -> Mechanism:
    """Compile the rates of a process, and lay out the rest of it in arrays."""
    kinetics, network = process.kinetics, process.network
    formulas = kinetics.formulas
    entries = [entry for change in process.changes for entry in change]

    roles = np.full(len(network.species), UNREAD_COUNT, dtype=np.int64)
    roles[counts_in([*process.propensities, *kinetics.triggers])] = READ_COUNT
    roles[~network.counted] = NOT_A_COUNT

    events, assigned = _event_tables(network)
    return Mechanism(
        upper_bounds=0 if process.large else compile_rates(formulas, process.propensities, upper_bounds=True),
        propensities=0 if process.large else compile_rates(formulas, process.propensities),
        thinned=process.thinned,
        tables=make_tables(*process.graph) if process.large else None,
        starts=np.cumsum([0, *map(len, process.changes)], dtype=np.int64),
        targets=np.array([species for species, _ in entries], dtype=np.int64),
        amounts=np.array([amount for _, amount in entries], dtype=float),
        roles=roles,
        whole=network.whole,
        per_firing=process.per_firing,
        discounts=network.weights.discount,
        triggers=compile_rates(formulas, kinetics.triggers) if network.events else 0,
        assignments=compile_rates(formulas, kinetics.assignments) if network.events else 0,
        events=events,
        assigned=assigned if network.events else None,
    )


def _event_tables(network: ReactionNetwork) -> tuple[Ints, Ints]:
    """Return `Mechanism.events` and `Mechanism.assigned`."""
    rows = []
    assigned: list[int] = []
    for event in network.events:
        first = len(assigned)
        assigned += [species for species, _ in event.assignments]
        rows.append((first, len(assigned), event.initially_true, event.persistent, event.values_from_trigger))
    return np.array(rows, dtype=np.int64).reshape(-1, 5), np.array(assigned, dtype=np.int64)


def padded_zeros(length: int) -> Floats:
    """Zeros with unused memory on both sides, since threads that write to one cache line slow each other down."""
    return np.zeros(length + 2 * _PADDING)[_PADDING:-_PADDING]


def make_replicate(mechanism: Mechanism) -> Replicate:
    """Allocate the state for one thread. The driver fills it in at the start of each replicate."""
    transitions = len(mechanism.starts) - 1
    assignments = 0 if mechanism.assigned is None else len(mechanism.assigned)
    return Replicate(
        clock=padded_zeros(1),
        counts=padded_zeros(len(mechanism.roles)),
        flows=padded_zeros(transitions),
        sums=padded_zeros(2 * len(mechanism.discounts)).reshape(2, -1),
        stream=padded_zeros(4).view(np.uint64),
        propensities=padded_zeros(transitions),
        tables=copy_for_thread(mechanism.tables),
        event_flags=np.zeros((3, len(mechanism.events))),
        event_values=np.zeros((2, assignments)),
    )


def error_for_status(process: Process, status: int, replicate: Replicate) -> ModelError:
    """Build the error that a kernel's status stands for, from the state in which the kernel left the replicate."""
    time = float(replicate.clock[0])
    if status == BAD_RATE:
        return process.network.explain(time, replicate.counts)
    if status == ENDLESS_EVENTS:
        return endless_events(process.network, time)
    return bad_assignment(process.network, status - BAD_ASSIGNMENT, time)
