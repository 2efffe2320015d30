"""Solve a network's ODE, in one of three ways.

- `integrate` gives the counts and the flows at some output times. This is what `simulate` uses.
- `rough_path` does so cheaply and inexactly, for estimates of how much work a stochastic run will be.
- `whole_path` gives a path that can be read at any time, for the analyses that follow it.

Each is a loop over the steps of a `Solver` (see `solver/lsoda.py`). The solver chooses its steps by their errors
alone, and the outputs are interpolated within them. Each makes the network's interventions, and begins with the
network's initial counts at the time `start`, which is 0 unless an earlier run is being resumed.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opioidsim.core.errors import OpioidsimError, warn
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.results.paths import Paths
from opioidsim.core.typing import Floats

from .outputs import RunningTotals
from .solver.legs import Leg, Step
from .solver.lsoda import Solver, solving

RELATIVE_TOLERANCE = 1e-10
_LOST_IN_THE_WHOLE = 1e-20  # of the largest amount: one that is negative by less is taken for rounding
_ROUGH_TOLERANCE = 1e-3
_ROUGH_STEPS, _ROUGH_SWITCHES = 5_000, 12  # the effort after which a rough solution stops
_ROUGH_SWITCHING = 10  # a step of a large model, or with switches to watch, costs as much as so many others


def integrate(
    network: ReactionNetwork,
    times: Floats,
    *,
    rtol: float = RELATIVE_TOLERANCE,
    check: bool = True,
    warn: Callable[[str], None] = warn,
    start: float = 0.0,
) -> Paths:
    """Return the counts, the cumulative flows and the model's outputs at `times`, as one replicate.

    Without `check`, negative rates and amounts pass without an error or a warning.
    """
    with solving():
        solver = Solver(network, _end(times, start), rtol, start=start)
        outputs = _Outputs(solver, times)
        totals = RunningTotals(network.weights, times) if network.tallies else None
        signs = _Signs(solver, warn, active=check)
        for step in solver.steps():
            if totals is not None:
                totals.add(step)
            if outputs.record(step):
                break
            signs.check(step)
        if check and solver.averaged is not None:
            since, threshold = solver.averaged
            warn(
                f"{network.source}: {threshold} acts only through a stage before it, so the ODE overshoots "
                f"it ever less and ever more often. From t = {since:.4g}, that last ripple is left out."
            )
        paths = outputs.paths(signs.peaks, rtol)
    return paths if totals is None else replace(paths, outputs=totals.totals(paths.flows[:, 0])[:, None])


def _end(times: Floats, start: float) -> float:
    """Return the time up to which to solve. The solver needs some span, even if only the start is wanted."""
    return times[-1] if times[-1] > start else start + 1.0


@dataclass(frozen=True)
class RoughPath:
    """A cheap solution. `counts` and `flows` have a row per name and a column per time.

    They go only as far as the solver got, and the whole run is `stretch` times as long as that. `at_thresholds` is the
    number of events that moved a count while it slid along a threshold.
    """

    counts: Floats
    flows: Floats
    stretch: float
    at_thresholds: float


def rough_path(network: ReactionNetwork, times: Floats, *, start: float = 0.0) -> RoughPath:
    """Solve cheaply, for estimates of work. It gives up after a fixed effort, so that nobody waits for it."""
    size = len(network.species)
    at_thresholds = 0.0
    stretch = 1.0
    with solving():
        solver = Solver(network, _end(times, start), _ROUGH_TOLERANCE, rough=True, start=start)
        outputs = _Outputs(solver, times)
        try:
            for taken, step in enumerate(solver.steps()):
                at_thresholds += _events_at_thresholds(step, size)
                if outputs.record(step):
                    break
                effort = taken * (_ROUGH_SWITCHING if solver.switching.switches or solver.field.is_large else 1)
                if effort > _ROUGH_STEPS or solver.switch_log.total > _ROUGH_SWITCHES:
                    stretch = (times[-1] - start) / max(step.end - start, 1e-3 * (times[-1] - start))
                    break
        except OpioidsimError:
            # The engine reports the cause, if its path gets that far. So only the time well before it counts.
            values = np.column_stack([outputs.start, outputs.start, outputs.values[:, : outputs.filled // 2]])
            return RoughPath(values[:size], values[size:], 1.0, 0.0)
        paths = outputs.paths(np.abs(network.initial), _ROUGH_TOLERANCE)
    return RoughPath(paths.counts[:, 0], paths.flows[:, 0], stretch, float(at_thresholds))


def _events_at_thresholds(step: Step, species: int) -> float:
    """Return how often, in one step, reactions fired that move the state across a threshold that it slides along."""
    regime = step.leg.regime
    if not regime.sliding:
        return 0.0
    firings = np.abs(step.after - step.before)[species:]
    return firings[regime.movers(step.start, step.before[:species])].sum()


class _Outputs:
    """Collects the unknowns at the output times. An output that falls on an event shows the state after it."""

    def __init__(self, solver: Solver, times: Floats) -> None:
        self.solver = solver
        self.times = times
        self.start = solver.y
        self.values = np.empty((len(solver.y), len(times)))
        self.filled = 0  # how many of the outputs are in

    def record(self, step: Step) -> bool:
        """Fill in the outputs from the start of this step to just before its end. Returns whether all are in."""
        if self.times[self.filled] < step.end:
            upto = int(np.searchsorted(self.times, step.end, side="left"))
            self.values[:, self.filled : upto] = step.interpolant()(self.times[self.filled : upto] - step.leg.origin)
            if self.times[self.filled] == step.start:
                self.values[:, self.filled] = step.before
            self.filled = upto
        return self.filled == len(self.times)

    def paths(self, peaks: Floats, rtol: float) -> Paths:
        """Return the outputs. A count that is negative by no more than the error on its peak becomes zero."""
        self.values[:, self.filled :] = self.solver.y[:, None]
        network, counts = self.solver.network, self.values[: self.solver.size]
        noise = np.inf if network.people else 100 * rtol * peaks[:, None]
        counts[(counts < 0) & (counts >= -noise) & network.counted[:, None]] = 0.0
        return Paths(counts[:, None], self.values[self.solver.size :, None])


class _Signs:
    """Watches for a negative rate in a model of people, and for a negative amount in SBML.

    `peaks` has the largest size of each amount so far, against which its error is judged. `suspects` are the reactions
    whose rates cannot be proved to stay at or above zero.
    """

    def __init__(self, solver: Solver, warn: Callable[[str], None], *, active: bool) -> None:
        self.solver = solver
        self.network = solver.network
        self.warn = warn
        self.active = active
        self.peaks = np.abs(self.network.initial)
        self.suspects = np.flatnonzero(np.logical_not(solver.kinetics.safe))
        self.warned = False
        if active:
            if solver.time == 0:
                self.network.check_start()
            solver.kinetics.check_time_only_rates(allow_split=True)

    def check(self, step: Step) -> None:
        """Look at the state after a step, and also before it if the step begins a leg."""
        if not self.network.people:
            self._check_amounts(step)
        elif self.active and self.suspects.size:
            if step.start == step.leg.origin:
                self._check_rates(step.leg, step.start, step.before)
            self._check_rates(step.leg, step.end, step.after)

    def _check_amounts(self, step: Step) -> None:
        """Warn, once, of an amount that is negative by more than the solver's error."""
        state, network = step.after[: self.solver.size], self.network
        np.maximum(self.peaks, np.abs(state), out=self.peaks)
        noise = 100 * self.solver.rtol * self.peaks + _LOST_IN_THE_WHOLE * self.peaks.max()
        negative = np.flatnonzero((state < -noise) & network.counted)
        if not negative.size:
            return
        if not np.isfinite(step.leg.regime.flux(step.end, state)).all():
            raise network.explain(step.end, state, signed=True)
        if self.active and not self.warned:
            self.warned = True
            self.warn(
                f"{network.source}: the amount of {network.species[negative[0]]} is negative by t = {step.end:.6g}. "
                "The ODE goes on, as SBML asks. Stochastic engines stop a reaction that lacks what it uses up, so "
                "they will differ. To avoid it, make the rate vanish with the amount."
            )

    @functools.cached_property
    def _covers(self) -> dict[Any, list[int]]:
        """The reactions that have each effect on the counts and each source, as `network.cover` lists them."""
        covers: dict[Any, list[int]] = {}
        for j, reaction in enumerate(self.network.reactions):
            covers.setdefault((reaction.change, reaction.size), []).append(j)
        return covers

    def _check_rates(self, leg: Leg, time: float, y: Floats) -> None:
        """A negative rate is an error, unless reactions with the same effect make up for it."""
        network, state = self.network, self.solver.counts(y)
        flux = self.solver.field.flux(leg.regime.segment, time, state)
        noise = 1e-9 * np.abs(flux).sum() + 1e-12 * network.population
        for j in self.suspects[flux[self.suspects] < -noise]:
            reaction = network.reactions[j]
            rate = flux[j] / (network.population if reaction.source is None else state[reaction.source])
            if flux[self._covers[reaction.change, reaction.size]].sum() < -noise:
                raise reaction.error(time, rate)
            if not self.warned:
                self.warned = True
                self.warn(
                    f"{reaction.where}: the rate of {reaction.name!r} is {rate:.6g} at t = {time:.6g}. The ODE goes "
                    "on, since the total rate of the transitions with that effect is not negative. Stochastic "
                    "engines refuse this."
                )


@dataclass(frozen=True, eq=False)
class Piece:
    """The path over one leg of the solver. `edges` are the ends of its steps, and each step has an interpolant."""

    leg: Leg
    edges: Floats
    interpolants: list[Any]

    def __call__(self, time: float) -> Floats:
        """Return the counts and then the flows at a time."""
        step = int(np.searchsorted(self.edges, time)) - 1
        step = min(max(step, 0), len(self.interpolants) - 1)  # a time at either end belongs to the step beside it
        return self.interpolants[step](np.float64(time - self.leg.origin))

    def jumps_from(self, before: "Piece") -> list[int]:
        """Return the thresholds that were crossed at the start of this piece, if the flux jumps there."""
        switching, time = self.leg.regime.switching, float(self.edges[0])
        crossed = [k for k in self.leg.crossed if switching.jumps[k]]
        if not crossed:
            return []
        state = np.maximum(self(time)[: len(switching.field.least)], switching.field.least)
        earlier, later = before.leg.regime.flux(time, state), self.leg.regime.flux(time, state)
        return crossed if (np.abs(later - earlier) > 1e-9 * np.abs(earlier).sum()).any() else []


def whole_path(network: ReactionNetwork, until: float, rtol: float, *, start: float = 0.0) -> list[Piece]:
    """Return the path up to `until` as smooth pieces.

    A piece begins after the interventions in its `leg.intervened`. If there are any at `until`, the last has no length.
    """
    edges: dict[Leg, list[float]] = {}
    interpolants: dict[Leg, list[Any]] = {}
    with solving():
        solver = Solver(network, until, rtol, start=start)
        signs = _Signs(solver, warn, active=True)
        for step in solver.steps():
            edges.setdefault(step.leg, [step.start]).append(step.end)
            interpolants.setdefault(step.leg, []).append(step.interpolant())
            signs.check(step)
    return [Piece(leg, np.array(edges[leg]), interpolants[leg]) for leg in edges]
