"""Build the generator of the count process on a finite set of states, as a sparse matrix.

A *jump* is a change of the counts. Reactions that make the same change are merged into one jump, whose rate is the sum
of their propensities. Entry (y, x) of the generator is the rate of the jump from state x to state y.

After the real states come a few *tallies*: extra entries of the probability vector, which only ever gain.

- `HIT` gathers the probability of having reached zero, if the process is stopped there.
- `CLOCK` gathers the expected time spent in some chosen states.
- From `LEAKS` on, there are two for each compartment. They gather the probability of having left the box of kept
  states through its lower or its upper side, so their sum bounds the error of truncation.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.tree import ZERO, Expr, count, num
from opioidsim.core.rates.structure import separate
from opioidsim.core.rates.thresholds import LANDMARK, find_switches
from opioidsim.core.rates.time_segments import make_schedule
from opioidsim.core.typing import Floats
from opioidsim.gillespie.process import Process

from .state_space import Box, intervention_rates

HIT, CLOCK, LEAKS = range(3)
_MOST_CROSSINGS = 500
_HASH_ATTEMPTS = 100


class Chain:
    """A continuous-time Markov chain on those states of a box that can be reached from the start.

    `states` is compartments by states, and the start comes first. There are `size` of them, followed by `tallies`
    tallies. Jump m leads from state x to `targets[m, x]`. A state in which the compartments `stop` are all empty is
    replaced by the tally `HIT`.
    """

    def __init__(self, process: Process, box: Box, states: Floats, stop: Sequence[int] = ()) -> None:
        self.process = process
        self.box = box
        self.tallies = LEAKS + box.sides.size
        changes = process.stoichiometry.T
        self._reactions = [j for j, change in enumerate(changes) if change.any()]
        jumps, self._move_of = np.unique(changes[self._reactions], axis=0, return_inverse=True)  # each one's jump

        listed = states.shape[1]
        targets = _find_targets(box, states, jumps)
        if len(stop):
            at_zero = np.append(~states[list(stop)].any(axis=0), np.zeros(self.tallies, dtype=bool))
            targets[at_zero[targets]] = listed + HIT
        # A jump that can never happen is made to lead back to its state, so that it reaches nothing new.
        targets = np.where(self._possible(states, len(jumps)), targets, np.arange(listed, dtype=targets.dtype))

        start = int(np.argmax((states == box.start[:, None]).all(axis=0)))
        reached = breadth_first_order(graph(targets, self.tallies), start, return_predecessors=False)
        kept = np.append(start, np.sort(reached[(reached < listed) & (reached != start)]))
        # The kept states are numbered afresh, and the tallies shift down to follow them.
        new_index = np.arange(listed + self.tallies, dtype=np.int32) + np.int32(len(kept) - listed)
        new_index[kept] = np.arange(len(kept))
        self.states = states[:, kept]
        self.targets = new_index[targets[:, kept]]
        self.size = len(kept)

    def _possible(self, states: Floats, jump_count: int) -> np.ndarray:
        """Mark, by jump and state, the rates that may be other than zero at some time, and interventions' moves."""
        process = self.process
        scheduled = intervention_rates(process.network)
        coefficient_ranges, forcing_ranges = process.kinetics.ranges
        counts = [(row, row) for row in states]
        possible = np.zeros((jump_count, states.shape[1]), dtype=bool)
        for j, jump in zip(self._reactions, self._move_of.ravel(), strict=True):
            propensity = process.propensities[j]
            low, high = enclose(propensity, coef=coefficient_ranges, forcing=forcing_ranges, count=counts)
            possible[jump] |= (low != 0) | (high != 0)
            reaction = process.network.reactions[process.order[j]]
            if reaction.name in scheduled:
                possible[jump] |= states[reaction.source] > 0
        return possible

    def targets_of(self, reaction: int, *, reflect: bool) -> np.ndarray:
        """Find where a reaction of the model leads from each state. With `reflect`, it cannot leave the box."""
        transition = self.process.order.tolist().index(reaction)
        targets = self.targets[self._move_of.ravel()[self._reactions.index(transition)]]
        return np.where(reflect & (targets >= self.size + LEAKS), np.arange(self.size), targets)

    @functools.cached_property
    def crossings(self) -> Floats:
        """The times at which a moving threshold passes one of the states, so that its rates jump or bend there.

        None are listed if there could be very many. Each then matters little, and shorter steps serve better.
        """
        network = self.process.network
        conditions: list[Expr] = []
        for switch in find_switches(tuple(reaction.rate for reaction in network.reactions), len(self.states))[0]:
            if switch.kind == LANDMARK or "time" not in switch.argument.leaves:
                continue
            compartments_read = switch.argument.values("count")
            combinations = np.unique(self.states[compartments_read], axis=1).T
            if len(conditions) + len(combinations) > _MOST_CROSSINGS:
                return np.zeros(0)
            for counts in combinations:
                numbers = {count(i): num(n) for i, n in zip(compartments_read, counts, strict=True)}
                argument = switch.argument.replace(numbers.get)  # now a function of time alone
                conditions.append(Expr("floor", argument) if switch.staircase else Expr("lt", argument, ZERO))
        horizon = self.process.kinetics.schedule.edges[-1]
        return make_schedule(separate(tuple(conditions)), network.values, horizon).breakpoints

    def rates(self, segment: int, time: float) -> Floats:
        """Evaluate the rates, by jump and state. A bad rate is reported at the bad state nearest to the start."""
        process = self.process
        propensities = process.kinetics.values(process.propensities, segment, time, self.states)
        invalid = ~((propensities >= 0) & (propensities < np.inf)).all(axis=0)
        if invalid.any():
            nearest = np.argmin(np.abs(self.states[:, invalid] - self.states[:, :1]).sum(axis=0))
            raise process.network.explain(time, self.states[:, invalid][:, nearest])
        rates = np.zeros(self.targets.shape)
        for j, jump in zip(self._reactions, self._move_of.ravel(), strict=True):
            rates[jump] += propensities[j]
        return rates

    @property
    def leaving(self) -> np.ndarray:
        """A mask, by jump and state, of the jumps that leave the box."""
        return self.targets >= self.size + LEAKS

    def off_diagonal(self, rates: Floats, clock_rates: Floats) -> sparse.csc_array:
        """Make the generator without its diagonal. `clock_rates` says how fast each state adds to `CLOCK`."""
        rows = np.vstack([self.targets, np.full(self.size, self.size + CLOCK, dtype=np.int32)])
        return _from_columns(np.vstack([rates, clock_rates]), rows, self.tallies)


def _from_columns(values: Floats, rows: np.ndarray, tallies: int) -> sparse.csc_array:
    """Make a square matrix with `values[:, x]` at `rows[:, x]` of column x, and empty columns for the tallies."""
    per_column, size = rows.shape
    column_starts = (per_column * np.minimum(np.arange(size + tallies + 1), size)).astype(np.int32)
    return sparse.csc_array((values.T.ravel(), rows.T.ravel(), column_starts), shape=(size + tallies, size + tallies))


def graph(targets: np.ndarray, tallies: int) -> sparse.csr_array:
    """Make the adjacency matrix that has an edge from each state to each of its targets."""
    return _from_columns(np.ones(targets.shape), targets, tallies).T


def _find_targets(box: Box, states: Floats, jumps: Floats) -> np.ndarray:
    """Find, by jump and state, the index of the state or of the leak that the jump leads to.

    States are looked up by a key, which is a sum of their counts times random weights, modulo 2 ** 64. Unlike a place
    in a grid, that key fits in one integer for any number of compartments. It is linear, so a jump adds the same
    amount to the key of every state.
    """
    listed = states.shape[1]
    for seed in range(_HASH_ATTEMPTS):
        weights = np.random.default_rng(seed).integers(2**63, size=len(states))
        keys = weights @ (states - box.start[:, None]).astype(np.int64)
        order = np.argsort(keys)
        sorted_keys = keys[order]
        if np.diff(sorted_keys).all():  # no two states share a key
            break
    targets = np.empty((len(jumps), listed), dtype=np.int32)
    for target, jump, key_change in zip(targets, jumps, jumps.astype(np.int64) @ weights, strict=True):
        target[order] = order[np.minimum(np.searchsorted(sorted_keys, sorted_keys + key_change), listed - 1)]
        for compartment in np.flatnonzero(jump):
            change = jump[compartment]
            side = 1 if change > 0 else 0
            outside = (states[compartment] + change - box.sides[compartment, side]) * change > 0
            target[outside] = listed + LEAKS + 2 * compartment + side
    return targets
