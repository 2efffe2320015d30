"""Step along the ODE's path with SciPy's LSODA.

LSODA assumes smooth rates and fixed tolerances. So it is started afresh, on a new *leg*, wherever either changes: at
a breakpoint in time, at an intervention, at a switch of the state (see `regime.py`), at an SBML event, and when a count
has become very small (see `small_counts.py`). It is also started afresh if it fails or crawls (see `retries.py`).
Between the rows of a long table, a Runge-Kutta method stands in for it (see `short_stretches.py`). In outline:

    for each stretch between breakpoints:
        make the interventions that are due
        until the end of the stretch:
            start LSODA, with the present regime and floors
            take steps, until one of them passes the end of the regime or needs new floors
            if the regime ended, cut that step short there, and choose the next regime

Begin with `Solver.steps` and `Solver._leg`. For a large model, `ode/large/` stands in for LSODA and for dense matrices.
"""

import contextlib
import itertools
import threading
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.integrate import OdeSolver, Radau

from opioidsim.core.errors import LimitError
from opioidsim.core.lowering.interventions import Jump
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.triggers import settle
from opioidsim.core.typing import Floats
from opioidsim.ode.large import meeting
from opioidsim.ode.large.equations import LargeEquations
from opioidsim.ode.large.stepper import Habits, LargeStepper
from opioidsim.ode.vector_field import Field

from .chatter import Pace, SwitchLog, check_pace
from .crossing import first_exit, first_exit_thriftily
from .equations import Equations
from .filippov import choose_regime
from .interventions import Intervened, intervene
from .legs import Leg, Step, cut_stretches, stretches
from .regime import Regime
from .retries import LOOK_FOR_STIFFNESS, MOST_RADAU_STEPS, Retries, barely_moves, cautious_step, limited_by_stability
from .short_stretches import MANY_STRETCHES, Ladder
from .small_counts import NEGLIGIBLE, USUAL_FLOOR, SmallCounts
from .switching import TRACE, Switching

MAX_STEPS = 200_000  # in one stretch between breakpoints
_OVERFLOWING = 1e290
_MANY_TURNOVERS = 1e4  # after everyone has moved so often, the rounding of flows that cancel would itself be a flow

LSODA_LOCK = threading.Lock()  # before SciPy 1.17, it keeps its state in globals


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """Hold LSODA's lock and silence numerical warnings, while a `Solver` takes its steps."""
    with LSODA_LOCK, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # the failure that follows gets a clearer message from us
        yield


class Solver:
    """One integration, from the network's initial counts at the time `start`, to `until`.

    `time` and `y` are where it has got to, and `y` holds the counts and then the cumulative flows. If it gave up
    following a path that chatters, `averaged` says from when, and at which threshold.

    A `rough` solver has a fixed absolute tolerance, and so does not follow very small counts. `horizon` is the time
    scale of the model, for a caller whose `until` is far beyond that.
    """

    @without_garbage_collection()  # a large model makes a great many objects here
    def __init__(
        self,
        network: ReactionNetwork,
        until: float,
        rtol: float,
        *,
        rough: bool = False,
        horizon: float = 0.0,
        start: float = 0.0,
    ) -> None:
        self.network = network
        self.rtol = rtol
        self.size = len(network.species)
        self.field = Field(network, until)
        self.kinetics = self.field.kinetics
        self.switching = self._as_stated = Switching(self.field)
        large = self.field.is_large
        self.equations = (LargeEquations if large else Equations)(
            self.field, Regime(self.switching, 0, np.zeros((0, 1)))
        )
        self._choose_regime = meeting.choose_regime if large else choose_regime
        self._habits = Habits()
        self.small = None if rough else SmallCounts(self.equations, rtol, horizon or until)

        self._due: dict[float, list[Jump]] = {}  # the jumps that are still to be made, by time
        for jump in network.jumps(until):
            if jump.time >= start:
                self._due.setdefault(jump.time, []).append(jump)
        self._stretches = list(cut_stretches(stretches(self.kinetics.schedule), start, list(self._due)))
        has_tables = any(coefficient.values("rows") for coefficient in self.kinetics.formulas.coefficients)
        self._ladder = Ladder(many=(has_tables or bool(self._due)) and len(self._stretches) > MANY_STRETCHES)

        self.time = start
        self.y = np.concatenate([network.initial, np.zeros(len(network.reactions))])
        self.switch_log = SwitchLog()
        self.averaged: tuple[float, str] | None = None
        self._triggered = np.array([event.initially_true for event in network.events], dtype=bool)
        self._crossed: list[int] = []  # the switches whose crossing ended the last leg
        self._intervened: list[Intervened] = []  # since the last step
        self._floors: Floats | None = None  # those of the last leg, if it ended with no call for new ones
        self._retries = Retries()
        self._radau_next = False
        self._steps = 0

    @property
    def regime(self) -> Regime:
        """The smooth ODE that holds at present."""
        return self.equations.regime

    def counts(self, y: Floats) -> Floats:
        """Return the counts among the unknowns `y`."""
        return self.equations.counts(y)

    def steps(self) -> Iterator[Step]:
        """Yield every step up to `until`. Take them within `solving()`.

        After an intervention at `until` itself, there is one more step, which takes no time.
        """
        for stretch in self._stretches:
            self.time = stretch.start
            self._steps = 0
            self._retries = Retries()
            self.switch_log.begin_stretch()
            self._ladder.begin_stretch()
            self._switch(stretch.first_segment, self._as_stated)
            while self.time < stretch.end:
                yield from self._leg(stretch.end, stretch.longest_step)
        if self.time in self._due:
            self._switch(self.regime.segment, self._as_stated)
            yield from self._leg(self.time, np.inf)

    def _leg(self, end: float, longest: float, *, may_retake: bool = True) -> Iterator[Step]:
        """Start LSODA, and step until `end` or until it has to start again."""
        leg = self._begin_leg(longest)
        first, last = self.time - leg.origin, end - leg.origin  # on the leg's clock, which the stepper uses
        if last - first <= max(1e-13 * last, 1e-200):  # too short for LSODA
            yield from self._euler_step(leg, last - first, end)
            return
        stepper = self._start_stepper(leg, first, last)
        for taken in itertools.count(1):
            before, previous = self.y, stepper.t
            _try_step(stepper)  # this is the step itself: all that follows checks whether to keep it
            if self._explicit_step_failed(stepper):
                return
            if stepper.status == "failed" and self.equations.undefined_at is None and self._retries.try_again():
                return
            self._check_step(stepper, leg)

            # The step counts only up to the moment at which its regime ends, if it does.
            exit_at = self._find_exit(stepper, leg, previous)
            reached = stepper.t if exit_at is None else exit_at
            after = stepper.y if exit_at is None else stepper.dense_output()(exit_at)
            time = end if reached >= last else min(leg.origin + reached, end)
            if exit_at is not None and may_retake and self._stepped_over_peak(stepper, leg, previous, exit_at):
                yield from self._leg(time, longest, may_retake=False)
                return
            yield Step(leg, self.time, time, before, after, stepper.dense_output)
            self.time, self.y, self._intervened = time, after.copy(), []

            needs_new_floors = self._follow_small_counts(leg, before, reached - previous)
            if exit_at is not None:
                self._cross(end)
                return
            if self._crawls(leg, before, reached - previous, end):
                self._radau_next = True
                self.y[: self.size] = self.counts(self.y)
                return
            radau_is_done = isinstance(stepper, Radau) and taken == MOST_RADAU_STEPS
            if needs_new_floors or radau_is_done:
                return
            if stepper.status != "running":
                self._floors = leg.floors
                return
            if self._ladder.is_too_slow():
                self._ladder.climb()
                return

    def _explicit_step_failed(self, stepper: OdeSolver) -> bool:
        """If a Runge-Kutta step went wrong, leave it to the next method. Its trials stray far on stiff equations."""
        if not self._ladder.explicit:
            return False
        if stepper.status != "failed" and self.equations.undefined_at is None:
            return False
        self.equations.undefined_at = None
        self._ladder.climb()
        return True

    def _begin_leg(self, longest: float) -> Leg:
        """Choose the floors, and so the absolute tolerances, for a new start."""
        crossed, self._crossed = self._crossed, []
        floors, self._floors = self._floors, None
        intervened = tuple(self._intervened)
        if self.small is None:
            floors = np.full(len(self.y), USUAL_FLOOR * max(self.network.population, 1))
            return Leg(0.0, self.regime, longest, floors, crossed, intervened)
        if floors is not None and self._ladder.explicit and not intervened:  # new ones would cost as much as the row
            return Leg(self.time, self.regime, longest, floors, crossed)
        if self.small.blurred.any():
            self._retries.blurred_starts += 1
        initial, flows = self.network.initial, self.y[self.size :]
        throughput = np.abs(initial) + abs(self.field.change) @ np.abs(flows)
        barely_fed = (throughput < NEGLIGIBLE * self.small.size) & (initial == 0)
        loose = barely_fed & self._retries.struggling
        floors = np.full(len(self.y), USUAL_FLOOR * self.small.size)
        floors[: self.size] = self.small.reset(self.regime, self.time, self.counts(self.y), loose)
        return Leg(self.time, self.regime, longest, floors, crossed, intervened)

    def _euler_step(self, leg: Leg, span: float, end: float) -> Iterator[Step]:
        """Cover a span that is hardly longer than the rounding of the clock."""
        before = self.y
        after = before + span * self.equations.drift(self.time, before)

        def constant_path(times: Floats) -> Floats:
            return np.multiply.outer(before, np.ones_like(times))

        yield Step(leg, self.time, end, before, after, lambda: constant_path)
        self.time, self.y, self._intervened = end, after, []

    def _start_stepper(self, leg: Leg, first: float, last: float) -> OdeSolver:
        """Set up the ladder's method, or Radau if the last leg crawled, between two times on the leg's clock."""

        def drift(elapsed: float, y: Floats) -> Floats:
            return self.equations.drift(leg.origin + elapsed, y)

        tolerances = {"rtol": self.rtol, "atol": self.rtol * leg.floors, "max_step": leg.longest}
        if self._ladder.explicit and not self._radau_next:
            return self._ladder.method(drift, first, self.y, last, first_step=last - first, **tolerances)
        if isinstance(self.equations, LargeEquations):
            return LargeStepper(self.equations, leg, (first, last), self.y, self.rtol, self._habits)
        method = Radau if self._radau_next else self._ladder.method
        first_step = None
        if self._radau_next or self._retries.failures:
            first_step = cautious_step(last - first, self.equations.fastest_relaxation(self.time, self.y))
        self._radau_next = False
        floors = None if self.small is None else leg.floors
        return method(
            drift,
            first,
            self.y,
            last,
            jac=lambda elapsed, y: self.equations.jacobian(leg.origin + elapsed, y, floors, elapsed),
            first_step=first_step,
            **tolerances,
        )

    def _check_step(self, stepper: OdeSolver, leg: Leg) -> None:
        """Count a step, and raise an error that names the cause if it went wrong."""
        self._steps += 1
        time = leg.origin + stepper.t
        signed = not self.network.people
        if self.equations.undefined_at is not None:
            raise self.network.explain(*self.equations.undefined_at, signed=signed)
        if stepper.status == "failed" or not np.abs(stepper.y).max() < _OVERFLOWING:  # "not" catches a NaN too
            raise self.network.explain(time, self.counts(stepper.y), signed=signed)
        if self.small is not None and self._steps % 8 == 0:  # a look at every step would be slow
            largest_flow = np.abs(stepper.y[self.size :]).max(initial=0.0)
            self.equations.exact_sums = largest_flow > _MANY_TURNOVERS * self.small.size
        if self._steps > MAX_STEPS:
            raise LimitError(
                f"{self.network.source}: the ODE took {MAX_STEPS:,} steps and reached only t = {time:.6g}. "
                "Shorten the run, or slow its fastest oscillation."
            )

    def _follow_small_counts(self, leg: Leg, before: Floats, step: float) -> bool:
        """Say whether the last step took a count so low that the floors must be set again."""
        if self.small is None:
            return False
        return self.small.follow(leg.regime, self.time, step, before[: self.size], self.y[: self.size])

    def _crawls(self, leg: Leg, before: Floats, step: float, end: float) -> bool:
        """Now and then, say whether LSODA has failed to notice that the equations are stiff."""
        if self._steps % LOOK_FOR_STIFFNESS or self.field.is_large:  # a large model's stepper looks for itself
            return False
        change = np.abs(self.y - before) / (np.abs(self.y) + leg.floors)
        if not barely_moves(change[: self.size], step, end - self.time):
            return False
        return limited_by_stability(step, self.equations.fastest_relaxation(self.time, self.y))

    def _find_exit(self, stepper: OdeSolver, leg: Leg, previous: float) -> float | None:
        """Return the first moment of the last step at which the regime ends or an event's trigger changes, if any."""
        if not self.switching.switches:
            return None
        path, regime = stepper.dense_output(), self.regime

        def margins(moments: Floats) -> Floats:
            times, states = leg.origin + moments, path(moments)[: self.size]
            rows = regime.margins(times, states)
            if not self.network.events:
                return rows
            # A trigger changes with its switches, whose slack keeps rounding from flipping it. That leaves one whose
            # switch was already given its new level while the state still lay on it.
            stated = self.kinetics.values(self.kinetics.triggers, regime.segment, times, states) != 0
            locked = self.switching.triggers(regime.row, times, regime.inputs(states)[:, 0]) != 0
            changed = (stated == locked) & (stated != self._triggered[:, None])
            return np.vstack([rows, np.where(changed, -1.0, 1.0)])

        search = first_exit_thriftily if self.field.is_large else first_exit
        return search(margins, previous, stepper.t)

    def _stepped_over_peak(self, stepper: OdeSolver, leg: Leg, previous: float, exit_at: float) -> bool:
        """Say whether the rates at an exit are far from what the step assumed, as at the top of a narrow peak."""
        path, span = stepper.dense_output(), stepper.t - previous
        assumed = (path(exit_at + 1e-4 * span) - path(exit_at - 1e-4 * span)) / (2e-4 * span)
        actual = self.equations.drift(leg.origin + exit_at, path(exit_at))
        allowed = 1e-3 * np.abs(assumed) + 1e3 * self.rtol * (np.abs(stepper.y) + leg.floors) / span
        return bool((np.abs(actual - assumed) > allowed).any()) and leg.origin + exit_at > self.time

    def _cross(self, end: float) -> None:
        """Go on from the end of a regime into the next."""
        ended = self.regime
        self._crossed, edges = self._switches_just_crossed()
        event_fired = self._switch(ended.segment, self.switching)
        if self._crossed and not event_fired:
            switch = self._crossed[0]
            pace = self.switch_log.note_crossing(switch, edges[switch], self.time, end)
            if pace is not None and switch not in self.regime.sliding:
                self._end_chatter(switch, pace)
        # When the slide that stood in for chatter ends, the model's thresholds apply again as they are written.
        if any(k in ended.sliding and k not in self.regime.sliding for k in self.switching.anticipated):
            self._switch(ended.segment, self._as_stated)
        self.switch_log.count(self.time, self.switching, self._crossed)

    def _switches_just_crossed(self) -> tuple[list[int], Floats]:
        """Return the switches that ended the regime, and for every switch the value at which it flips."""
        state, regime = self.y[: self.size], self.regime
        margins = regime.switch_margins(np.array([self.time]), state[:, None])[:, :, 0]
        edges, offsets, slacks = regime.offsets(self.time, state)
        speeds = regime.speeds(self.time, state, self.equations.drift(self.time, self.y)[: self.size])
        flipped = (margins < slacks[:, None] / 2).any(axis=1)
        # An argument that changes sign through a pole, as 1 / x does, is nowhere near its threshold.
        through_pole = offsets * speeds < 0
        return np.flatnonzero(flipped & ~through_pole).tolist(), edges

    def _end_chatter(self, switch: int, pace: Pace) -> None:
        """Put a path that chatters onto the slide that it converges on. Failing that, refuse it if it is too fast."""
        anticipating = None
        if pace.converging:
            state = self.counts(self.y)
            anticipating = self.switching.anticipating(self._crossed, pace.period, self.regime, self.time, state)
        if anticipating is None:
            check_pace(pace, self.switching, switch, self.time)
            return
        if self.averaged is None:
            self.averaged = (self.time, self.switching.describe(switch))
        self._crossed = []
        self._switch(self.regime.segment, anticipating)

    def _switch(self, segment: int, switching: Switching) -> bool:
        """Run the interventions and events that are due, and choose the next regime. Return whether an event ran."""
        self.switching = switching
        self.y = self.equations.onto_thresholds(self.time, self.y.copy())
        for jump in self._due.pop(self.time, ()):
            self._intervened.append(intervene(self.network, jump, self.y))
            self._crossed = []  # the state may no longer be on those thresholds
        event_fired = self._run_events(segment)
        if not switching.switches:
            self.equations.regime = Regime(switching, segment, self.regime.levels)
            return event_fired
        state = self.y[: self.size]
        state[:] = self.counts(state)
        if self.small is not None:  # a count that underflowed is still above zero, as far as `A > 0` is concerned
            state = np.where(self.small.underflowed & (state == 0), TRACE**2, state)
        slid = self.regime.sliding
        self.equations.regime = self._choose_regime(switching, segment, self.time, state, self._crossed, slid)
        self.y = self.equations.onto_thresholds(self.time, self.y)
        return event_fired

    def _run_events(self, segment: int) -> bool:
        """Let the SBML events whose triggers have become true change the counts. Return whether any did."""
        if not self.network.events:
            return False
        state = self.y[: self.size]
        before = state.copy()
        at_crossing = self._triggers_at_crossing()
        fired = settle(self.kinetics, segment, self.time, state, self._triggered, counting=False, first=at_crossing)
        if (state != before).any():  # the state is no longer on the thresholds that it crossed
            self._crossed = []
        return fired

    def _triggers_at_crossing(self) -> np.ndarray | None:
        """Return the triggers at the very moment of a crossing, which is the only one at which X == 5 is true."""
        crossed = [k for k in self._crossed if not self.switching.staircase[k]]
        if not crossed:
            return None
        levels = self.regime.levels[:, 0].copy()
        levels[crossed] = 0.0
        return self.switching.triggers(self.regime.row, self.time, np.append(self.y[: self.size], levels)) != 0


def _try_step(stepper: OdeSolver) -> None:
    """Take one step. If that fails, the stepper's status says so."""
    try:
        stepper.step()
    except ValueError:  # Radau's way to say that its step has shrunk to nothing
        if not isinstance(stepper, Radau):
            raise
        stepper.status = "failed"
