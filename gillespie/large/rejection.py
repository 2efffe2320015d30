"""The rejection-based stochastic simulation algorithm, an exact method whose events cost little in a large model.

Each propensity a_j has a lower and an upper bound, which hold for as long as the counts stay near their present values
(see `bounds.py`). Let B be the sum of the upper bounds. One step is:

1. Wait for an exponential time with rate B.
2. Choose a point uniformly between 0 and B. It falls in the share of some transition j, at a height u above its start.
3. If u is below a_j, fire j. Otherwise do nothing. Mostly u is below the lower bound, and a_j is then not needed.

This is thinning, as in `../stops.py`. Candidates for j come at the rate of its upper bound, and are accepted with the
chance a_j / bound, so j fires at exactly the rate a_j, however loose the bounds are.

Step 2 uses a *sum tree*, in which entry i is the sum of the entries 2i and 2i + 1, and the last half are the upper
bounds. To choose a transition, or to change a bound, takes one walk between the root and a leaf.

V. H. Thanh, C. Priami and R. Zunino (2014). Efficient rejection-based simulation of biochemical reactions with
stochastic noise and delays. J. Chem. Phys. 141, 134116.
"""

from typing import Any

import numpy as np

from opioidsim.core.compile.intrinsics import branchless_select, prefetch
from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Floats

from ..arrays import Mechanism, Replicate
from ..direct import fire
from ..rng import RngState, exponential, load, next_state, store, uniform
from ..sbml_events import run_sbml_events
from ..status import BAD_RATE, FINISHED, PAUSED
from .bounds import ACCEPTED, INVALID, Bounds, catch_up, follow_event, needs_renewing, renew_next, thin
from .tables import Tables

_U = np.uint64


@inline
def _set_leaf(tree: Floats, transition: int, upper_bound: float) -> None:
    """Change a leaf and the sums above it. Each is added up afresh, so rounding errors cannot build up."""
    entry, total = _U(len(tree) // 2 + transition), upper_bound
    while entry > _U(1):
        tree[entry] = total
        total += tree[entry ^ _U(1)]
        entry >>= _U(1)
    tree[1] = total


@inline
def _choose(tree: Floats, rng_state: RngState) -> tuple[Any, float]:
    """Return the transition and the height of the candidate whose two draws come next in the random stream."""
    point = uniform(next_state(rng_state)) * tree[1]
    entry, first_leaf = _U(1), _U(len(tree) // 2)
    while entry < first_leaf:
        prefetch(tree, np.int64(entry << _U(3)))  # the eight entries that are three levels further down
        left = tree[entry + entry]
        goes_right = point >= left  # the processor cannot predict this, so there must be no jump on it
        point = branchless_select(goes_right, point - left, point)
        entry += entry + _U(goes_right)
    return entry - first_leaf, point


@kernel
def _renew_tree(tables: Tables, bounds: Bounds, replicate: Replicate, coefficients: Floats) -> bool:
    """Put each new upper bound in the tree, and return whether all rates are valid."""
    while True:
        transition = renew_next(tables, bounds, replicate, coefficients)
        if transition < 0:
            return (transition != INVALID) & (bounds.tree[1] < np.inf)
        _set_leaf(bounds.tree, transition, bounds.transitions[transition].upper)


@kernel
def rejection_steps(
    mechanism: Mechanism, replicate: Replicate, coefficients: Floats, stop: float, bounds: Bounds
) -> int:
    """Take candidates before the time `stop`, and return a status. It pauses and uses draws as `direct_steps` does."""
    tables, tree, tally = by_reference(replicate.tables), bounds.tree, bounds.tally[0]
    catch_up(tables, bounds, replicate, coefficients)
    rng_state = load(replicate.stream)
    upcoming = _choose(tree, rng_state)
    while True:
        if needs_renewing(bounds):
            if not _renew_tree(tables, bounds, replicate, coefficients):
                return BAD_RATE
            upcoming = _choose(tree, rng_state)
        t = replicate.clock[0] + exponential(rng_state) / tree[1]
        if not t < stop:  # written so as to catch 0 / 0 too
            status = FINISHED
            break
        if tally.candidates == bounds.most_candidates:
            status, tally.candidates = PAUSED, 0
            break
        tally.candidates += 1
        replicate.clock[0] = t
        number, height = upcoming
        rng_state = next_state(next_state(rng_state))
        # The tree seldom changes, so the processor can walk it for the next candidate while it deals with this one.
        upcoming = _choose(tree, rng_state)
        prefetch(bounds.transitions, np.int64(upcoming[0]))
        prefetch(mechanism.starts, np.int64(upcoming[0]))
        prefetch(replicate.flows, np.int64(upcoming[0]))
        if number >= _U(len(bounds.transitions)):  # rounding can lead to a leaf that is not in use
            continue

        transition = bounds.transitions[number]
        prefetch(bounds.affected, np.int64(transition.first_affected))
        prefetch(mechanism.targets, mechanism.starts[number])
        prefetch(mechanism.amounts, mechanism.starts[number])
        verdict = thin(tables, bounds, replicate, coefficients, transition, height)
        if verdict == INVALID:
            return BAD_RATE
        if verdict == ACCEPTED:
            fire(mechanism, replicate, np.int64(number), t)
            follow_event(tables, bounds, replicate, coefficients, transition)
            if len(mechanism.events):
                event_status = run_sbml_events(mechanism, replicate, coefficients, t)
                if event_status != FINISHED:
                    return event_status
                catch_up(tables, bounds, replicate, coefficients)
    store(replicate.stream, rng_state)
    return status
