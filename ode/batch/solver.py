"""`Batch`, which solves the ODE at many points, on threads.

This module cuts the points into chunks, works out each point's coefficients and start, and tidies the results. The
solving itself is done by `integrator.py` for given times, and by `settling.py` for the long run.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.core.parallel import DONE, Progress, batches_of, run_batches
from opioidsim.core.rates.pulses import may_have_short_pulse
from opioidsim.core.rates.thresholds import soften_shared_drains
from opioidsim.core.typing import Floats
from opioidsim.ode.solver.small_counts import USUAL_FLOOR, system_size

from .breakpoints import without_ramps
from .codegen import LANES, BatchCode
from .integrator import Chunk, Integrator
from .lanes import Points
from .settling import FOR_EVER, settle
from .status import BAD_START, GIVEN_UP, NEGATIVE, PENDING, REASONS, SOLVED, UNSEEDED

__all__ = ["REASONS", "Batch", "Solved"]

_SMALLEST_CHUNK = 16 * LANES  # lanes stand idle at the end of a chunk, so it should fill them many times
_LARGEST_CHUNK = 16_384
_MOST_AMOUNTS = 10_000_000  # numbers of the interventions, in one chunk
_CHUNKS_PER_WORKER = 4  # so that the threads finish at about the same time


@dataclasses.dataclass(frozen=True)
class Solved:
    """The results of a batch.

    `values` is by row (species, flows, outputs), point and time, and is NaN where a point failed. `status` has
    a key of `REASONS` for each point, and `implicit` says whether it needed more than the explicit method.
    """

    values: Floats
    status: np.ndarray
    implicit: np.ndarray


class Batch:
    """Compiles a model once for some of its inputs, and then solves it at any number of points.

    `flows` lists the reactions whose cumulative flows are wanted, and `tallies` the model's outputs, both by
    their indices in the network. With `strict`, a point fails if any rate is negative, even if others make up for it.

    With `times` of `[inf]` it finds where each path settles, and the model's rates must be held constant in time.
    If they do vary up to the horizon, `lead_in` is the batch that solves that part, and each path goes on from there.
    """

    def __init__(
        self,
        inputs: Inputs,
        times: Floats,
        rtol: float,
        flows: Sequence[int] = (),
        *,
        tallies: Sequence[int] = (),
        strict: bool = False,
        lead_in: "Batch | None" = None,
    ) -> None:
        self.inputs = inputs
        self.network = inputs.network
        self.rtol = rtol
        self.lead_in = lead_in
        self.outputs = len(times)
        self.settling = times[-1] == math.inf
        self.times = inputs.model.until * FOR_EVER if self.settling else times
        self.code = BatchCode(soften_shared_drains(self.network), tuple(flows), strict, tuple(tallies))
        self._rows = self.code.first_tally + len(tallies)
        self._integrator = Integrator(inputs, self.code, self.times, rtol, settling=self.settling)

    @property
    def notes(self) -> set[str]:
        """What the user should be warned of, from all the points so far."""
        return self._integrator.notes

    def solve(self, columns: Floats, workers: int, progress: Progress) -> Solved:
        """Solve at each column of `columns`, which is inputs by points."""
        count = columns.shape[1]
        values = np.empty((self._rows, count, self.outputs))
        status = np.empty(count, np.int8)
        implicit = np.zeros(count, bool)

        def task(chunk: range, control: Floats) -> None:
            part = slice(chunk.start, chunk.stop)
            with np.errstate(all="ignore"):
                values[:, part], status[part] = self._solve_chunk(columns[:, part], implicit[part], control)
            control[DONE] = 1.0

        size = math.ceil(count / (_CHUNKS_PER_WORKER * workers))
        if self._integrator.compiled:
            largest = min(_LARGEST_CHUNK, max(_MOST_AMOUNTS // max(self._integrator.plan.rows, 1), LANES))
            size = min(max(size, _SMALLEST_CHUNK), largest)
        else:
            size = min(size, LANES)
        chunks = batches_of(range(count), size)
        run_batches(task, chunks, workers, progress)
        return Solved(values, status, implicit)

    def solve_here(self, columns: Floats) -> Floats:
        """Return the values alone, on this thread, for a caller that solves a few points many times."""
        with np.errstate(all="ignore"):
            values, _ = self._solve_chunk(columns, np.zeros(columns.shape[1], bool), control=np.zeros(2))
        return values

    def _solve_chunk(self, columns: Floats, implicit: np.ndarray, control: Floats) -> tuple[Floats, np.ndarray]:
        """Return the values and the status of some points, and fill in `implicit`."""
        values, initial = self.inputs.at(columns)
        status = np.where(np.isnan(initial[0]), BAD_START, PENDING).astype(np.int8)
        if self.lead_in is not None:
            ends, lead_in_status = self.lead_in._solve_chunk(columns, implicit, control)
            initial = ends[: len(initial), :, 0]
            status = np.where(lead_in_status == SOLVED, status, lead_in_status)
        if self._integrator.compiled or self.code.strict:  # the general solver checks all but that
            self._check_constant_rates(values, status)
        points = self._make_points(values, initial, status)
        status[(status == PENDING) & self._too_hard(values, points)] = GIVEN_UP

        chunk = Chunk(columns, values, points, implicit, control, follows_lead_in=self.lead_in is not None)
        if self.settling:
            results = settle(self._integrator, chunk)
        else:
            self._integrator.solve(chunk)
            results = points.results
        self._tidy(results, points)
        return results, status

    def _too_hard(self, values: Mapping[str, Any], points: Points) -> Any:
        """Mark the points that the compiled loop is not to try. It runs no events, and could step over a short pulse.

        Nor can it say what is wrong with the numbers of an intervention or an output, as the general solver does.
        """
        if self.network.events or not self._integrator.compiled:
            return True
        too_hard = may_have_short_pulse(self._with_stepped_tables, values, self.times[-1])
        too_hard = too_hard | ~self._integrator.plan.is_valid(points.amounts)
        for tally in self.code.outputs:
            scale, discount = _tabulate([tally.scale, tally.discount], values, len(points.status))
            too_hard |= ~(np.isfinite(scale + discount) & (discount >= 0))
        return too_hard

    @functools.cached_property
    def _with_stepped_tables(self) -> ReactionNetwork:
        reactions = [dataclasses.replace(each, rate=without_ramps(each.rate)) for each in self.network.reactions]
        return dataclasses.replace(self.network, reactions=tuple(reactions))

    def _check_constant_rates(self, values: Mapping[str, Any], status: np.ndarray) -> None:
        """Fail the points at which a constant rate is negative. The compiled loop checks the rates that vary."""
        for group, total_rate in self.code.rate_groups:
            if not total_rate.leaves <= {"num", "name"}:
                continue
            reactions = [self.network.reactions[j] for j in group]
            rates = _tabulate([reaction.rate for reaction in reactions], values, len(status))
            status[(rates.sum(axis=0) < 0) & (status == PENDING)] = NEGATIVE
            for k in np.flatnonzero((rates[:, status == PENDING] < 0).any(axis=1)):
                self.notes.add(
                    f"The rate of {reactions[k].name!r} is negative at some points. The ODE goes on, since the total "
                    "rate of the transitions with that effect is not. Stochastic engines refuse such points."
                )

    def _make_points(self, values: Mapping[str, Any], initial: Floats, status: np.ndarray) -> Points:
        """Lay out what the compiled loop needs to know of each point."""
        count = len(status)
        size, compiled = system_size(self.network), self._integrator.compiled
        # The usual floor is a small share of the system, or the smallest starting count if that is less.
        floors = np.min(initial, axis=0, where=initial > 0, initial=USUAL_FLOOR * size)
        lines_at_0 = _tabulate(self._integrator.break_lines, values, count, time=0.0)
        lines_at_1 = _tabulate(self._integrator.break_lines, values, count, time=1.0)
        return Points(
            coefficients=_tabulate(self.code.coefficients if compiled else (), values, count),
            initial=np.ascontiguousarray(initial),
            breaks=lines_at_0 / (lines_at_0 - lines_at_1),  # where each line crosses zero
            floors=np.maximum(floors, 1e-14 * size),
            results=np.empty((self._rows, count, len(self.times))),
            status=status,
            amounts=self._integrator.plan.amounts(values, count) if compiled else np.empty((0, count)),
        )

    def _tidy(self, results: Floats, points: Points) -> None:
        """Put NaN at the points that failed, and zero for negative counts that are only the solver's error."""
        results[:, (points.status != SOLVED) & (points.status != UNSEEDED)] = np.nan
        for index in np.flatnonzero(self.network.counted):
            counts = results[index]
            noise = np.inf if self.network.people else 10 * self.rtol * points.floors[:, None]
            np.maximum(counts, 0.0, out=counts, where=counts >= -noise)
            if not self.network.people and (counts < 0).any():
                self.notes.add(
                    f"The amount of {self.network.species[index]} is negative at some points. The ODE goes on, as "
                    "SBML asks. Stochastic engines stop a reaction that lacks what it uses up, so they will differ."
                )


def _tabulate(exprs: Sequence[Expr], values: Mapping[str, Any], count: int, time: float = 0.0) -> Floats:
    """Evaluate expressions in the parameters, with a row for each and a column for each of `count` points."""
    rows = np.empty((len(exprs), count))
    for row, expr in zip(rows, exprs, strict=True):
        row[:] = evaluate(expr, name=values, time=time)
    return rows
