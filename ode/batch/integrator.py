"""Solve a chunk of points up to some times, each by the cheapest method that can.

Every point begins as PENDING, and up to three methods get a turn:

1. The compiled explicit method solves most points, and leaves the stiff ones PENDING.
2. The compiled implicit method takes those.
3. The general solver of `ode/integrate.py` takes, one by one, any point that is marked GIVEN_UP.

Of a model that is too large to be `compiled`, every point is given up from the start.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numba import types

from opioidsim.core.compile.cache import load_kernel
from opioidsim.core.compile.codegen import counts_in
from opioidsim.core.compile.numba_tools import FLOATS, aligned, entry_point
from opioidsim.core.errors import LimitError, OpioidsimError, RateError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.rounding import may_cancel
from opioidsim.core.expressions.tree import nodes
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.varied_inputs import Inputs
from opioidsim.core.parallel import CANCEL, DONE
from opioidsim.core.rates.structure import separate
from opioidsim.core.rates.thresholds import JUMP
from opioidsim.core.rates.time_segments import make_schedule
from opioidsim.core.typing import Floats, Ints
from opioidsim.ode.integrate import integrate
from opioidsim.ode.solver.legs import stretches

from .breakpoints import moving_times
from .codegen import LANES, BatchCode
from .interventions import JumpPlan
from .lanes import NO_JUMP, RESTART, Points, Stops, idle_lanes
from .loop import LOOPS, Job, Workspace
from .size import is_compiled
from .sliding import is_flat
from .small_counts import FloorPolicy, floor_policy
from .stability import values_of
from .status import BAD_START, GIVEN_UP, NEGATIVE, PENDING, REFUSED, SOLVED, TOO_LONG, UNDEFINED
from .step_control import Floors, Variant
from .steppers import make_block
from .thresholds import make_watch

_BLOCK = types.int64(FLOATS)  # the signature of the model's two compiled functions
_RESOLUTION = 1e15  # about one over the relative rounding error of a float


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The points that one thread solves together.

    `columns` is inputs by points, and `values` has the network's values, each a number or an array by point.
    `implicit` is filled in with whether a point needed more than the explicit method. `control` carries progress and
    cancellation. With `follows_lead_in`, the paths start where those of an earlier batch ended.
    """

    columns: Floats
    values: Mapping[str, Any]
    points: Points
    implicit: np.ndarray
    control: Floats
    follows_lead_in: bool


class Integrator:
    """The compiled functions of one model, and the rules for which method takes which point.

    When it is `settling`, `times` lie far in the future and the caller is `settling.py`. Long steps are then the aim,
    so the explicit method is skipped. `notes` collects what the user should be warned of.
    """

    def __init__(self, inputs: Inputs, code: BatchCode, times: Floats, rtol: float, *, settling: bool) -> None:
        self.inputs = inputs
        self.network = inputs.network
        self.code = code
        self.times = times
        self.rtol = rtol
        self.settling = settling
        self.notes: set[str] = set()
        self.rates = tuple(reaction.rate for reaction in self.network.reactions)
        self.compiled = is_compiled(self.network)
        self.break_lines, self._shaping = moving_times(self.rates if self.compiled else (), self._varied())

    def _varied(self) -> Collection[str]:
        """The network's values that may differ from point to point."""
        if not self.network.people:  # in SBML, constants follow others
            return self.network.values
        wholes = {split_name(name)[0] for name in self.inputs.names}  # "gamma" sets "gamma[young]" too
        return {key for key in self.network.values if split_name(key)[0] in wholes}

    @functools.cached_property
    def plan(self) -> JumpPlan:
        """The model's interventions, laid out for the compiled loop."""
        return JumpPlan(self.code, self.times[-1])

    @functools.cached_property
    def policy(self) -> FloorPolicy:
        """How far down each count of this model should be followed."""
        return floor_policy(self.network, len(self.code.flows) + len(self.code.tallies), settling=self.settling)

    def solve(self, chunk: Chunk, policy: FloorPolicy | None = None) -> None:
        """Fill in the results and the status of the points that are PENDING or GIVEN_UP."""
        if self.compiled:
            self._solve_compiled(chunk, self.policy if policy is None else policy)
            self._scale_outputs(chunk)
            self._give_up_doubtful_points(chunk)
        chunk.implicit[chunk.points.status == GIVEN_UP] = True
        if self.network.events or not self.settling:  # otherwise `settling.py` has a better way with those given up
            self._solve_one_by_one(chunk)

    def fastest_turnover(self, chunk: Chunk, chosen: Ints) -> Floats:
        """For each chosen point, return the largest flux over the size of the system, at the start or any output."""
        fastest = np.zeros(len(chosen))
        if not chosen.size:
            return fastest
        points = chunk.points
        starts = points.initial[:, chosen, None]
        solved = (points.status[chosen] == SOLVED)[:, None]
        outputs = np.where(solved, points.results[: len(starts), chosen], starts)
        states = np.concatenate([starts, outputs], axis=2)
        values = values_of(chunk.values, chosen[:, None])
        times = np.append(0.0, self.times)
        for reaction in self.network.reactions:
            flux = evaluate(reaction.propensity, name=values, count=states, time=times) / np.abs(states).sum(axis=0)
            fastest = np.fmax(fastest, np.fmax.reduce(np.abs(flux), axis=1))
        return fastest

    def network_at(self, chunk: Chunk, point: int) -> ReactionNetwork:
        """Build the network of one point, for the general solver."""
        if not self.compiled and self.network.people:  # a large model takes long to expand again
            values = {key: float(value) for key, value in values_of(chunk.values, np.array(point)).items()}
            return dataclasses.replace(self.network, values=values, initial=chunk.points.initial[:, point].copy())
        network = self.inputs.model_at(chunk.columns[:, point]).network(self.network.population)
        if chunk.follows_lead_in:
            return dataclasses.replace(network, initial=chunk.points.initial[:, point].copy())
        return network

    def _solve_compiled(self, chunk: Chunk, policy: FloorPolicy) -> None:
        """Run the explicit loop on the pending points, and then the implicit loop on those that it leaves."""
        status = chunk.points.status
        methods = (True,) if self.settling else (False, True)
        for members, shaping_values in self._groups(chunk):
            if chunk.control[CANCEL] or not (status[members] == PENDING).any():
                continue
            stops = self._stops_at({**self.network.values, **shaping_values}) if shaping_values else self._usual_stops
            for stiff in methods:
                queue = members[status[members] == PENDING]
                if queue.size:
                    chunk.implicit[queue] = stiff
                    self._run_loop(Job(queue, chunk.points, stops, self.rtol), policy, chunk.control, stiff=stiff)

    def _scale_outputs(self, chunk: Chunk) -> None:
        """Turn the compiled loop's totals into the outputs' own units."""
        for row, tally in enumerate(self.code.outputs, self.code.first_tally):
            chunk.points.results[row] *= np.reshape(evaluate(tally.scale, name=chunk.values), (-1, 1))

    def _run_loop(self, job: Job, policy: FloorPolicy, control: Floats, *, stiff: bool) -> None:
        """Make the arrays that the compiled loop needs, and run it."""
        size = len(self.code.effect)
        block = make_block(size, self.code.out, self._derivative, self._jacobian if stiff else None)
        floors = Floors(aligned((size, LANES)), *policy)
        watch = make_watch(self.code.rows, *self._switch_tables, LANES)
        arguments = (block, Workspace(idle_lanes(), floors, watch), job, control)
        loop = LOOPS[Variant(stiff, watching=bool(self.code.switches))]
        entry_point(loop, arguments, long_loops=True)(*arguments)

    def _give_up_doubtful_points(self, chunk: Chunk) -> None:
        """Mark as GIVEN_UP the points on which the compiled loop's answer, or its failure, cannot be trusted."""
        status = chunk.points.status
        if self._delicate:
            status[status == UNDEFINED] = GIVEN_UP
        if self.settling:
            return
        if self._delicate:
            status[status == TOO_LONG] = GIVEN_UP
        # Where people go to and fro very often, rounding in the compiled implicit method exceeds its tolerance.
        stiff_points = np.flatnonzero(chunk.implicit & (status != BAD_START) & (status != NEGATIVE))
        turnovers = self.fastest_turnover(chunk, stiff_points) * self.times[-1]
        status[stiff_points[turnovers > _RESOLUTION * self.rtol]] = GIVEN_UP

    def _solve_one_by_one(self, chunk: Chunk) -> None:
        """Give each point that is GIVEN_UP to the general solver, and turn its errors into statuses."""
        points = chunk.points
        for point in np.flatnonzero(points.status == GIVEN_UP).tolist():
            if chunk.control[CANCEL]:
                return
            notes: list[str] = []
            try:
                network = self.network_at(chunk, point)
                paths = integrate(network, self.times, rtol=max(self.rtol / 100, 1e-12), warn=notes.append)
            except RateError as error:
                points.status[point] = NEGATIVE if error.value < 0 else UNDEFINED
            except OpioidsimError as error:
                points.status[point] = TOO_LONG if self.settling and isinstance(error, LimitError) else REFUSED
                notes.append(str(error))
            else:
                rows = [paths.counts[:, 0], paths.flows[list(self.code.flows), 0]]
                if paths.outputs is not None:
                    rows.append(paths.outputs[list(self.code.tallies), 0])
                points.results[:, point] = np.vstack(rows)
                points.status[point] = SOLVED
                chunk.control[DONE] = point / len(points.status)
            if notes and not self.notes:  # one example is enough
                self.notes.add(f"At some points: {notes[-1]}")

    def _groups(self, chunk: Chunk) -> list[tuple[Ints, dict[str, float]]]:
        """Group the points that share their stops. Each comes with its values of the parameters that shape time."""
        keys = [key for key in self._shaping if np.ndim(chunk.values[key])]
        if not keys:
            return [(np.arange(len(chunk.points.status)), {})]
        distinct, group_of = np.unique(np.array([chunk.values[key] for key in keys]), axis=1, return_inverse=True)
        group_of = group_of.ravel()
        by_group = np.split(np.argsort(group_of, kind="stable"), np.cumsum(np.bincount(group_of))[:-1])
        values = [dict(zip(keys, column, strict=True)) for column in distinct.T.tolist()]
        return list(zip(by_group, values, strict=True))

    @functools.cached_property
    def _usual_stops(self) -> Stops:
        return self._stops_at(self.network.values)

    def _stops_at(self, values: Mapping[str, float]) -> Stops:
        """Merge the output times with the times at which, for these values, the solver has to restart."""
        found = list(stretches(make_schedule(separate(self.rates), values, self.times[-1] or 1.0)))
        ends = np.array([stretch.end for stretch in found])
        longest = np.array([stretch.longest_step for stretch in found])
        restarts = np.concatenate([self.plan.times, ends[:-1]])
        times = np.concatenate([restarts, self.times])  # so at one time, the jumps come before the output
        order = np.argsort(times, kind="stable")
        outputs = np.where(order < len(restarts), RESTART, order - len(restarts))
        times = times[order]
        middles = (np.append(0.0, times[:-1]) + times) / 2
        tables = np.empty((len(times), len(self.code.tables)))
        for k, table in enumerate(self.code.tables):
            tables[:, k] = evaluate(table, time=middles)
        return Stops(
            times,
            outputs,
            longest[np.searchsorted(ends, times)],
            tables,
            jump_at=np.where(order < len(self.plan.times), order, NO_JUMP),
            jumps=self.plan.jumps,
            counts_afresh=bool(self.code.tables or self.plan.times.size),
        )

    @functools.cached_property
    def _derivative(self) -> int:
        """The address of the compiled derivative."""
        return load_kernel(self.code.derivative_source(), BLOCK=_BLOCK).function.address

    @functools.cached_property
    def _jacobian(self) -> int:
        """The address of the compiled Jacobian, which is made only once some point turns out stiff."""
        return load_kernel(self.code.jacobian_source(), BLOCK=_BLOCK).function.address

    @functools.cached_property
    def _delicate(self) -> bool:
        """Whether the compiled loop may fail on a valid point, which the general solver should then try."""
        if self.network.interventions or self.network.strata > 1:  # a count, or a whole group, may fill from nothing
            return True
        # A root may empty a count.
        has_roots = any(node.op in ("sqrt", "pow") and "count" in node.leaves for node in nodes(self.rates))
        return bool(self.code.switches) or not self.network.people or has_roots or any(map(may_cancel, self.rates))

    @functools.cached_property
    def _switch_tables(self) -> tuple[Ints, Ints]:
        """The arrays `kinds` and `moved` of a `thresholds.Watch`."""
        switches = self.code.switches
        kinds = np.array([(switch.kind == JUMP, switch.staircase, is_flat(switch)) for switch in switches], np.int64)
        moved = counts_in(switch.argument for switch in switches if switch.kind == JUMP)
        return kinds.reshape(-1, 3), np.array(moved, np.int64)
