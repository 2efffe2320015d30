"""A community's one clock, which orders its transitions, its steps and the events that a user has scheduled.

Transitions happen at any time, and the driver runs through them in *legs*. A leg ends where Python has something to
do: at the end of a step, or at a scheduled event. The driver's path does not depend on where it is paused.

A step covers the time from t to t + interval, and the clock moves inside `Community.step`. So code that a subclass puts
before `super().step()` runs at t, and code after it runs at t + interval. Mesa's step takes no time, and it is the
second part that corresponds to it. Events at t + interval therefore wait until that part is done, unless Mesa would
put them first.

Three steps of 0.1 end at 0.30000000000000004, so times that differ only by rounding count as the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import mesa

from opioidsim.core.errors import SettingsError
from opioidsim.core.typing import Floats

from .scheduled import ScheduledEvents

if TYPE_CHECKING:
    from .community import Community

_ROUNDING = 1e-11  # times that differ by this share of their size are the same


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_ROUNDING)


def _reached(time: float, goal: float) -> bool:
    return time >= goal or _same(time, goal)


def _next_multiple(time: float, spacing: float) -> float:
    """Return the first multiple of `spacing` after `time`. It is a product, so rounding does not add up."""
    return (math.floor(time / spacing * (1 + _ROUNDING)) + 1) * spacing


class ModelTime(float):
    """A time t that the harness has already worked out, so that it is never read as a calendar year again."""


def _tell_nobody(now: float) -> None:
    pass


class Clock:
    """Moves one community through time. The present time itself is the driver's `now`."""

    def __init__(self, community: Community) -> None:
        self.community = community
        self.events = ScheduledEvents(community)
        self._report_time: Callable[[float], None] = _tell_nobody
        self._step_limit = math.inf  # no step may pass this time
        self._step_goal = math.inf  # a step ends here, give or take rounding, if that is sooner than usual
        self._step_end: float | None = None  # of the step that is under way

    def __getstate__(self) -> dict[str, Any]:
        # A copy is not inside whatever call the original is in.
        at_rest = {"_report_time": _tell_nobody, "_step_limit": math.inf, "_step_goal": math.inf, "_step_end": None}
        return vars(self) | at_rest

    @property
    def now(self) -> float:
        """The present time."""
        return self.community.arrays.now

    # Steps.

    def take_step(self, step: Callable[[], None]) -> None:
        """Call the community's `step`, which may be a user's, in its place among the scheduled events."""
        self._fire_due_events()
        self.community.steps += 1
        step()
        self.events.queue_next_step()
        self._fire_due_events()
        self._stop_if_finished()

    def cover_interval(self) -> None:
        """Advance to the end of a step."""
        community = self.community
        end = self.now + community.interval
        multiple = _next_multiple(self.now, community.interval)
        if abs(end - multiple) < 1e-9 * community.interval or _same(end, multiple):
            end = multiple
        if self.now < self._step_goal < end:
            end = self._step_goal
        if _same(end, community.until):
            end = community.until
        if _same(end, community.arrays.jumps.next_time):  # so that the intervention is not left for the next step
            end = max(end, community.arrays.jumps.next_time)
        if _reached(end, self._step_limit):
            end = max(self._step_limit, self.now)
        self._step_end = end
        try:
            community.advance(end)
        finally:
            self._step_end = None

    def step_within(self, limit: float, goal: float = math.inf) -> None:
        """Take one step, which ends early if it would pass a time."""
        outer = self._step_limit, self._step_goal
        self._step_limit, self._step_goal = limit, goal
        try:
            self.community.step()
        finally:
            self._step_limit, self._step_goal = outer

    def _step_forward(self, limit: float, goal: float = math.inf) -> None:
        """Take a step on the way to some time, which a step that stands still would never reach."""
        before = self.now
        self.step_within(limit, goal)
        if self.now == before:
            name = type(self.community).__name__
            raise SettingsError(f"{name}.step did not advance time. Call super().step() in it.")

    def run_until(self, end: float) -> None:
        """Reach a time, and end a step at each multiple of the interval on the way."""
        while self.events.steps_are_on:
            multiple = _next_multiple(self.now, self.community.interval)
            if not _reached(end, multiple):
                break
            self._step_forward(end, multiple)
        self.community.advance(max(end, self.now))

    def run_through(self, times: Floats, tick: Callable[[float], None], *, in_steps: bool) -> None:
        """Reach the last of some output times, and have the driver record each."""
        self.community.arrays.record(times)
        self._report_time = tick
        end = float(times[-1])
        while in_steps and not _reached(self.now, end):
            self._step_forward(end)
        self.community.advance(max(end, self.now))

    # Transitions and scheduled events.

    def advance(self, until: float) -> None:
        """Go through the transitions and the scheduled events up to a time."""
        ends_step = until == self._step_end
        while True:
            due = self.events.next_time()
            if not _same(due, until):
                stop = min(due, until)
            elif ends_step and until != self.community.until and due <= self._step_limit:
                stop = until = due  # the event has the time that the user wrote, and the step a rounded one
            else:
                stop = until
            self._run_leg(max(stop, self.now))
            if self.now >= until:
                break
            self._fire_due_events()
        self._stop_if_finished()
        self._fire_due_events(before_step=ends_step)

    def _run_leg(self, stop: float) -> None:
        """Run the driver up to a time, or less far if a hook may have scheduled an event before that."""
        community = self.community
        arrays, registry = community.arrays, community._registry
        if registry.has_hooks and arrays.time_step:  # the transitions of one fixed step must not be parted
            step_end = _next_multiple(self.now, arrays.time_step)
            if not _reached(step_end, stop):
                stop = step_end
        if stop > self.now and hasattr(mesa.Model, "notify"):
            # Mesa 3.5 tells the observers of `time` before anything has happened, and its recorders rely on that.
            mesa.Model.notify(community, "time", "changed", old=self.now, new=stop)
        try:
            for slot, number in arrays.run(stop, report_each=registry.has_hooks, tick=self._report_time):
                registry.call_hooks(slot, arrays.rules.moves[number].declared)
                if not arrays.time_step and self.events.next_time() < stop:
                    break
        finally:  # so that the objects are right after Ctrl-C too
            if not registry.has_hooks:
                registry.catch_up()

    def _fire_due_events(self, *, before_step: bool = False) -> None:
        """Fire the events of the present time, or only those of them that Mesa puts before a step."""
        arrays = self.community.arrays
        while _reached(self.now, self.events.next_time()):
            if before_step and not self.events.first_precedes_step():
                return
            transitions_before = arrays.world.flows.sum()
            self.events.fire_first()
            if arrays.world.flows.sum() != transitions_before:
                arrays.record_again()

    def _stop_if_finished(self) -> None:
        if _reached(self.now, self.community.until):
            self.community.running = False
