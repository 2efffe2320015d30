"""Solve the ODE at many points: compiled, adaptive and on threads, with an implicit solver for stiff points."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numba import types

from ..core.errors import LimitError, OpioidsimError
from ..core.evaluate import Floats, evaluate
from ..core.formulas import separate
from ..core.inputs import Inputs
from ..core.jit import load_kernel
from ..core.jitmath import FLOATS, aligned, entry_point
from ..core.schedule import make_schedule
from ..core.threads import CANCEL, DONE, Progress, run_batches
from . import batchloop as loop
from .batchcode import LANES, BatchCode
from .integrate import integrate, stretches
from .steppers import Block
from .timing import moving_times

REASONS = {
    loop.SOLVED: "ok",
    loop.BAD_START: "impossible start",
    loop.NEGATIVE: "negative rate",
    loop.UNDEFINED: "undefined rate or unlimited growth",
    loop.TOO_LONG: "too many steps",
    loop.UNSETTLED: "no equilibrium reached",
}
_BLOCK = types.int64(FLOATS)
_CHUNK = 16_384
_FOR_EVER = np.array([1e6, 1e7])  # in horizons: a state that is the same at both is an equilibrium


@dataclasses.dataclass(frozen=True)
class Solved:
    """`values` are by species and then flow, point and time, and NaN where `status` is not SOLVED."""

    values: Floats
    status: np.ndarray
    implicit: np.ndarray


class Batch:
    """Compiles for some inputs of a model, then solves any number of points.

    With `times` of `[inf]` it finds where each path settles, and the model's rates must be held.
    """

    def __init__(
        self, inputs: Inputs, times: Floats, rtol: float, flows: Sequence[int] = (), *, strict: bool = False
    ) -> None:
        self.inputs, self.network, self.rtol, self.outputs = inputs, inputs.network, rtol, len(times)
        self.settling = times[-1] == math.inf
        self.times = inputs.model.until * _FOR_EVER if self.settling else times
        self.code = BatchCode(self.network, tuple(flows), strict)
        self.split_negative: str | None = None  # a transition whose negative rate others made up for
        self._rates = tuple(reaction.rate for reaction in self.network.reactions)
        varied = inputs.names if self.network.people else self.network.values  # in SBML, constants follow others
        self._lines, self._shaping = moving_times(self._rates, varied)

    def solve(self, columns: Floats, workers: int, progress: Progress) -> Solved:
        """`columns` are inputs by points."""
        count = columns.shape[1]
        solved = Solved(
            np.empty((len(self.code.effect), count, self.outputs)), np.empty(count, np.int8), np.zeros(count, bool)
        )

        def task(batch: range, control: Floats) -> None:
            part = slice(batch.start, batch.stop)
            with np.errstate(all="ignore"):
                solved.values[:, part], solved.status[part] = self._chunk(
                    columns[:, part], solved.implicit[part], control
                )
            control[DONE] = 1.0

        size = min(_CHUNK, max(-(-count // (4 * workers)), 16 * LANES))
        run_batches(task, [range(k, min(k + size, count)) for k in range(0, count, size)], workers, progress)
        return solved

    def solve_here(self, columns: Floats) -> Floats:
        """The values alone, on this thread, for a caller that solves a few points many times."""
        with np.errstate(all="ignore"):
            return self._chunk(columns, np.zeros(columns.shape[1], bool), np.zeros(2))[0]

    def _chunk(self, columns: Floats, implicit: np.ndarray, control: Floats) -> tuple[Floats, np.ndarray]:
        count, network = columns.shape[1], self.network
        values, initial = self.inputs.at(columns)

        def table(exprs: Sequence[Any], time: float = 0.0) -> Floats:
            rows = np.empty((len(exprs), count))
            for row, expr in zip(rows, exprs, strict=True):
                row[:] = evaluate(expr, name=values, time=time)
            return rows

        status = np.where(np.isnan(initial[0]), loop.BAD_START, loop.STIFF).astype(np.int8)
        for group, rate in self.code.moves:
            if rate.leaves <= {"num", "name"}:
                parts = table([self._rates[j] for j in group])
                status[(parts.sum(axis=0) < 0) & (status == loop.STIFF)] = loop.NEGATIVE
                for j in np.flatnonzero((parts[:, status == loop.STIFF] < 0).any(axis=1)):
                    self.split_negative = network.reactions[group[j]].name
        # Errors count relative to a compartment's size, or to this if it is smaller.
        floors = np.min(initial, axis=0, where=initial > 0, initial=1e-4 * max(network.population, 1))
        start = table(self._lines)
        points = loop.Points(
            table(self.code.coefficients),
            np.ascontiguousarray(initial),
            start / (start - table(self._lines, 1.0)),
            np.maximum(floors, 1e-14 * network.population),
            np.empty((len(self.code.effect), count, len(self.times))),
            status,
        )
        if network.events:
            implicit[:] = True
            self._one_by_one(columns, points, control)
        else:
            for who, own in self._groups(values, count):
                stops = self._stops(own) if not control[CANCEL] else None
                for stiff in (True,) if self.settling else (False, True):
                    left = who[status[who] == loop.STIFF]
                    if stops is not None and left.size:
                        implicit[left] = stiff
                        self._run(stiff, left, points, stops, control)
        return self._finish(points), status

    def _groups(self, values: Mapping[str, Any], count: int) -> list[tuple[np.ndarray, dict[str, float]]]:
        """The points that share a schedule, and values that give it."""
        keys = [key for key in self._shaping if np.ndim(values[key])]
        if not keys:
            return [(np.arange(count), {})]
        shapes, which = np.unique(np.array([values[key] for key in keys]), axis=1, return_inverse=True)
        members = np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(np.bincount(which.ravel()))[:-1])
        return [(who, dict(zip(keys, own, strict=True))) for who, own in zip(members, shapes.T.tolist(), strict=True)]

    def _stops(self, own: dict[str, float]) -> loop.Stops:
        return self._stops_at({**self.network.values, **own}) if own else self._usual_stops

    @functools.cached_property
    def _usual_stops(self) -> loop.Stops:
        return self._stops_at(self.network.values)

    def _stops_at(self, values: Mapping[str, float]) -> loop.Stops:
        spans = np.array(list(stretches(make_schedule(separate(self._rates), values, self.times[-1] or 1.0))))
        ends, longest = spans[:, 2], spans[:, 3]
        times = np.concatenate([ends[:-1], self.times])
        order = np.argsort(times, kind="stable")
        outputs = np.where(order < len(ends) - 1, loop.RESTART, order - len(ends) + 1)
        return loop.Stops(times[order], outputs, longest[np.searchsorted(ends, times[order])])

    @functools.cached_property
    def _derivative(self) -> int:
        return load_kernel(self.code.derivative_source(), BLOCK=_BLOCK).function.address

    @functools.cached_property
    def _jacobian(self) -> int:
        return load_kernel(self.code.jacobian_source(), BLOCK=_BLOCK).function.address

    def _run(self, stiff: bool, who: np.ndarray, points: loop.Points, stops: loop.Stops, control: Floats) -> None:
        size = len(self.code.effect)
        square = size * stiff
        block = Block(
            derivative=self._derivative,
            jacobian=self._jacobian if stiff else 0,
            out=self.code.out,
            rows=aligned((self.code.out + size + 2 + square**2, LANES)),
            state=aligned((size, LANES)),
            stages=aligned((8, size * LANES)),
            error=aligned((size * LANES,)),
            matrix=aligned((square, square, LANES)),
            clocks=aligned((4, LANES)),
        )
        arguments = block, aligned((6, LANES)), np.full((4, LANES), -1), who, points, stops, self.rtol, control
        entry_point(loop.SOLVERS[stiff], arguments)(*arguments)

    def _one_by_one(self, columns: Floats, points: loop.Points, control: Floats) -> None:
        """For a model with events, which only SciPy's solver locates."""
        for k in np.flatnonzero(points.status == loop.STIFF):
            if control[CANCEL]:
                return
            try:
                with warnings.catch_warnings(action="ignore"):
                    network = self.inputs.model_at(columns[:, k]).network(self.network.population)
                    paths = integrate(network, self.times, rtol=self.rtol / 10)
            except OpioidsimError as error:
                points.status[k] = loop.TOO_LONG if isinstance(error, LimitError) else loop.UNDEFINED
            else:
                points.results[:, k] = np.vstack([paths.counts[:, 0], paths.flows[list(self.code.flows), 0]])
                points.status[k], control[DONE] = loop.SOLVED, k / len(points.status)

    def _finish(self, points: loop.Points) -> Floats:
        results, counted = points.results, np.flatnonzero(self.network.counted)
        results[counted] = np.maximum(results[counted], 0.0)
        if self.settling:
            least = self.rtol * points.floors
            moving = (np.abs(results[:, :, 1] - results[:, :, 0]) > 10 * (self.rtol * results[:, :, 1] + least)).any(0)
            points.status[(moving & (points.status == loop.SOLVED)) | (points.status == loop.TOO_LONG)] = loop.UNSETTLED
            results = np.where(np.abs(results) < least[:, None], 0.0, results)[:, :, 1:]
        results[:, points.status != loop.SOLVED] = np.nan
        return results
