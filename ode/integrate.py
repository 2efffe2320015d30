"""Integrate a network with SciPy's LSODA, restarting at every breakpoint and event."""

import threading
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.integrate import LSODA

from ..core.errors import LimitError, warn
from ..core.evaluate import Floats
from ..core.events import settle
from ..core.network import Network
from ..core.results import Paths
from ..core.schedule import Schedule
from .field import Field

MAX_STEPS = 200_000  # in one stretch between breakpoints
RELATIVE_TOLERANCE = 1e-10
LSODA_LOCK = threading.Lock()  # before SciPy 1.17, it keeps its state in globals


def integrate(network: Network, times: Floats, *, rtol: float = RELATIVE_TOLERANCE, check: bool = True) -> Paths:
    """People and cumulative flows at `times`, as one replicate. Without `check`, negative rates pass."""
    with LSODA_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # the failure that follows has our own message
        return _Solution(network, times, rtol, check).solve()


def stretches(schedule: Schedule) -> Iterator[tuple[int, float, float, float]]:
    """Runs of cells with no breakpoint inside and like widths: first cell, start, end and longest step.

    Steps no longer than the cells around them cannot jump over a narrow peak.
    """
    edges, widths = schedule.edges, np.diff(schedule.edges)
    breaks = np.isin(edges, schedule.breakpoints)
    first, least, most = 0, widths[0], widths[0]
    for cell in range(1, len(widths)):
        if breaks[cell] or max(most, widths[cell]) > 4.5 * min(least, widths[cell]):
            yield first, edges[first], edges[cell], 2 * least
            first, least, most = cell, widths[cell], widths[cell]
        least, most = min(least, widths[cell]), max(most, widths[cell])
    yield first, edges[first], edges[-1], 2 * least


class _Solution:
    """One integration. The unknowns are the species, followed by the cumulative flows."""

    def __init__(self, network: Network, times: Floats, rtol: float, check: bool) -> None:
        self.network, self.times, self.rtol = network, times, rtol
        self.field = Field(network, times[-1] or 1.0)
        self.kinetics = self.field.kinetics
        self.size = len(network.species)
        self.effect = np.vstack([network.stoichiometry, np.eye(len(network.reactions))])
        self.floor = np.where(network.counted, 0.0, -np.inf)
        self.values = np.empty((len(self.effect), len(times)))
        self.filled = self.cell = 0
        self.was = np.array([event.initially_true for event in network.events], dtype=bool)
        self.trouble: tuple[float, Floats] | None = None
        self.suspects = [
            j for j, safe in enumerate(self.kinetics.safe) if check and not (safe or network.reactions[j].reversible)
        ]
        self.warned = False
        if check:
            network.check_start()
            self.kinetics.check_clock_rates(allow_split=True)

    def state(self, y: Floats) -> Floats:
        return np.maximum(y[: self.size], self.floor)

    def derivative(self, t: float, y: Floats) -> Floats:
        change = self.effect @ self.field.flux(self.cell, t, self.state(y))
        if np.isfinite(change).all():
            return change
        self.trouble = self.trouble or (t, self.state(y))  # raised after the step, not through the solver
        return np.zeros_like(change)

    def jacobian(self, t: float, y: Floats) -> Floats:
        matrix = np.zeros((len(y), len(y)))
        matrix[:, : self.size] = self.effect @ self.field.flux_jacobian(self.cell, t, self.state(y))
        return matrix

    def solve(self) -> Paths:
        y = np.concatenate([self.network.initial, np.zeros(len(self.network.reactions))])
        for self.cell, t, end, longest in stretches(self.kinetics.schedule):  # noqa: B020
            self.steps = 0
            while t < end and self.filled < len(self.times):
                if self.network.events:
                    y = y.copy()
                    settle(self.kinetics, self.cell, t, y[: self.size], self.was, whole=False)
                self.record_at(t, y)
                t, y = self.advance(t, y, end, longest)
        self.record_at(np.inf, y)
        counts = np.maximum(self.values[: self.size], self.floor[:, None])
        return Paths(counts[:, None], self.values[self.size :, None])

    def record_at(self, t: float, y: Floats) -> None:
        upto = int(np.searchsorted(self.times, t, side="right"))
        self.values[:, self.filled : upto] = y[:, None]
        self.filled = max(upto, self.filled)

    def advance(self, t: float, y: Floats, end: float, longest: float) -> tuple[float, Floats]:
        """Integrate to `end`, or to the first change of a trigger, recording the outputs before it."""
        self.check_signs(t, y)
        if end - t <= 1e-13 * end:  # too short for the solver
            self.record_at(np.nextafter(end, 0), y)
            return end, y + (end - t) * self.derivative(t, y)
        atol = self.rtol * 1e-4 * max(self.network.population, 1)
        solver = LSODA(self.derivative, t, y, end, rtol=self.rtol, atol=atol, jac=self.jacobian, max_step=longest)
        while solver.status == "running":
            before = solver.t
            solver.step()
            self.steps += 1
            if self.trouble or solver.status == "failed" or not np.abs(solver.y).max() < 1e290:
                raise self.network.explain(*(self.trouble or (solver.t, self.state(solver.y))))
            if self.steps > MAX_STEPS:
                raise LimitError(
                    f"{self.network.source}: the ODE took {MAX_STEPS:,} steps and reached only t = {solver.t:.6g}. "
                    "Shorten the run, or smooth any rate that jumps when a compartment crosses a threshold."
                )
            t, y = solver.t, solver.y
            if fired := self.triggered(t, y):
                t, y = self.locate(before, solver)
            self.check_signs(t, y)
            upto = int(np.searchsorted(self.times, t, side="left"))
            if upto > self.filled:
                self.values[:, self.filled : upto] = solver.dense_output()(self.times[self.filled : upto])
                self.filled = upto
            if fired:
                break
        return t, y

    def triggered(self, t: float, y: Floats) -> bool:
        if not self.network.events:
            return False
        true = self.kinetics.values(self.kinetics.triggers, self.cell, t, y[: self.size]) != 0
        return bool((true != self.was).any())

    def locate(self, low: float, solver: LSODA) -> tuple[float, Floats]:
        """The first moment of the last step at which a trigger has changed."""
        path, high, y = solver.dense_output(), solver.t, solver.y
        while high - low > 1e-14 * high:
            middle = (low + high) / 2
            if self.triggered(middle, path(middle)):
                high, y = middle, path(middle)
            else:
                low = middle
        return high, y

    def check_signs(self, t: float, y: Floats) -> None:
        """A negative rate is an error, unless reactions with the same effect make up for it."""
        if not self.suspects:
            return
        state = self.state(y)
        flux = self.field.flux(self.cell, t, state)
        noise = 1e-9 * np.abs(flux).sum() + 1e-12 * self.network.population
        for j in (j for j in self.suspects if flux[j] < -noise):
            reaction = self.network.reactions[j]
            rate = flux[j] / (1.0 if reaction.size.op == "num" else self.exposed(j, state))
            if flux[self.network.cover(j)].sum() < -noise:
                raise reaction.error(t, rate)
            if not self.warned:
                self.warned = True
                warn(
                    f"{reaction.where}: the rate of {reaction.name!r} is {rate:.6g} at t = {t:.6g}. The ODE goes "
                    "on, since the total rate of that move is not negative. Stochastic engines refuse this."
                )

    def exposed(self, j: int, state: Floats) -> float:
        source = self.network.reactions[j].source
        return float(self.network.population if source is None else state[source])
