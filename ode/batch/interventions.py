"""Make a model's interventions inside the batch loop.

All the points make the same jumps at the same times, and each time is a stop. What differs from point to point is the
numbers: a share or a count, and what one event adds to each output. Those are worked out beforehand, into the rows of
`Points.amounts`, and `Jumps` says which row serves which purpose. So nothing is compiled for an intervention.

A *move* is one reaction of one jump. `ode/solver/interventions.py` has the same rule for the general solver.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import kernel
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import ZERO, Expr, num, product
from opioidsim.core.lowering.interventions import Scheduled
from opioidsim.core.typing import Floats, Ints

from .codegen import LANES, BatchCode
from .steppers import Block


class Jumps(NamedTuple):
    """The jumps of a batch, in the order in which they happen. Jump k makes the moves from `first[k]` to `last[k]`.

    `by_count[k]` is 1 if it has a count. Move m takes people from the species `sources[m]`. `sizes[m]` is the row of
    amounts with its share or its jump's count, and `effects[m, r]` the row with what one person adds to the state's r.
    """

    first: Ints
    last: Ints
    by_count: Ints
    sources: Ints
    sizes: Ints
    effects: Ints


class JumpPlan:
    """The `jumps` up to a time, their `times`, and the formulas for the `rows` rows of amounts that they refer to."""

    def __init__(self, code: BatchCode, until: float) -> None:
        self.rows = 0
        self._blocks: dict[tuple[Expr, tuple[float, ...]], int] = {}  # the first row of a formula at some times
        self._limits: list[tuple[Ints, float]] = []  # rows of shares or counts, and the most that they may be
        times: list[float] = []
        spans: list[tuple[int, int, int]] = []
        moves = [np.empty((0, 2 + len(code.effect)), np.int64)]
        made = 0
        for entry in code.network.interventions:
            due = tuple(time for time in entry.times if time <= until)
            moves.append(self._moves(code, entry, due))
            for time in due:
                times.append(time)
                spans.append((made, made + len(entry.reactions), entry.count is not None))
                made += len(entry.reactions)
        order = np.argsort(times, kind="stable")  # a tie keeps the declared order
        self.times = np.array(times)[order]
        first, last, by_count = np.array(spans, np.int64).reshape(-1, 3)[order].T.copy()
        table = np.concatenate(moves)
        self.jumps = Jumps(first, last, by_count, table[:, 0].copy(), table[:, 1].copy(), table[:, 2:].copy())

    def _moves(self, code: BatchCode, entry: Scheduled, times: tuple[float, ...]) -> Ints:
        """Return a row for each move of an intervention, time by time: its source, its size, and its effects."""
        moves = np.empty((len(times), len(entry.reactions), 2 + len(code.effect)), np.int64)
        for m, reaction in enumerate(entry.reactions):
            effects = [num(amount) for amount in code.effect[: code.first_tally, reaction]]
            effects += [product(tally.per_event.get(reaction, ZERO), tally.discounting) for tally in code.outputs]
            moves[:, m, 0] = entry.sources[m]
            moves[:, m, 1] = self._rows_of(entry.shares[m] if entry.count is None else entry.count, times)
            for r, effect in enumerate(effects):
                moves[:, m, 2 + r] = self._rows_of(effect, times)
        self._limits.append((np.unique(moves[:, :, 1]), 1.0 if entry.count is None else np.finfo(float).max))
        return moves.reshape(-1, moves.shape[2])

    def _rows_of(self, formula: Expr, times: tuple[float, ...]) -> Ints:
        """Return the row of a formula at each of these times. One that does not change with time has only one."""
        if "time" not in formula.leaves:
            times = (0.0,)
        if (formula, times) not in self._blocks:
            self._blocks[formula, times] = self.rows
            self.rows += len(times)
        return self._blocks[formula, times] + np.arange(len(times))

    def amounts(self, values: Mapping[str, Any], count: int) -> Floats:
        """Work out the amounts, with a column for each of `count` points."""
        amounts = np.empty((self.rows, count))
        for (formula, times), row in self._blocks.items():
            amounts[row : row + len(times)] = evaluate(formula, name=values, time=np.array(times)[:, None])
        return amounts

    def is_valid(self, amounts: Floats) -> np.ndarray:
        """Mark the points at which every share is from 0 to 1, and every count is finite and not negative."""
        valid = np.ones(amounts.shape[1], bool)
        for rows, most in self._limits:
            valid &= ((amounts[rows] >= 0) & (amounts[rows] <= most)).all(axis=0)
        return valid


@kernel
def make_jump(block: Block, i: int, jumps: Jumps, k: int, amounts: Floats, point: int) -> None:
    """Make jump k in lane i, which is solving this point."""
    first, moves = jumps.first[k], jumps.last[k] - jumps.first[k]
    moved = block.error  # which is free between two steps
    present = 0.0
    for m in range(moves):
        source = jumps.sources[first + m]
        block.state[source, i] = max(block.state[source, i], 0.0)
        present += block.state[source, i]
    for m in range(moves):
        share = amounts[jumps.sizes[first + m], point]
        if jumps.by_count[k]:
            share = share / present if share < present else 1.0
        moved[m * LANES + i] = share * block.state[jumps.sources[first + m], i]
    for m in range(moves):
        for r in range(len(block.state)):
            block.state[r, i] += amounts[jumps.effects[first + m, r], point] * moved[m * LANES + i]
