"""The functions that a user has scheduled with Mesa's `schedule_event` and `schedule_recurring`.

Mesa has kept these in a queue on each model since version 3.5. With an older Mesa nothing is ever scheduled. Mesa
orders the queue by time, then by priority, and then by which event was scheduled first. It treats a model's `step` as
one more event, which has high priority and is scheduled as the previous step ends.
"""

import itertools
import math
from typing import Any

import mesa


class ScheduledEvents:
    """A view of one model's queue, in which the step has a place but is not an event. `clock.py` takes the steps."""

    def __init__(self, model: mesa.Model) -> None:
        self._queue = getattr(model, "_event_list", None)
        self._steps = getattr(model, "_default_schedule", None)
        self._step_number = 0  # where the next step stands among events of equal time and priority
        if self._queue is not None:
            self._queue.clear()  # Mesa has scheduled a step for t = 1
        self.queue_next_step()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"next_number": self._take_number()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Mesa numbers events from 0 in each process, but those scheduled from now on must follow those that came along.
        next_number = state.pop("next_number")
        vars(self).update(state)
        if self._queue is not None:
            mesa.time.Event._ids = itertools.count(max(next_number, self._take_number()))

    def _take_number(self) -> int:
        return 0 if self._queue is None else next(mesa.time.Event._ids)

    @property
    def steps_are_on(self) -> bool:
        """False if one of Mesa's simulators has turned the regular steps off."""
        return self._steps is None or self._steps.is_active

    def queue_next_step(self) -> None:
        """Give the next step its place, behind the events that have been scheduled so far."""
        self._step_number = self._take_number()

    def _first(self) -> Any:
        if self._queue is None:
            return None
        try:
            event = self._queue.pop_event()  # Mesa's way to peek reads the whole queue
        except IndexError:
            return None
        self._queue.add_event(event)
        return event

    def next_time(self) -> float:
        """Return the time of the first event, or infinity if there is none."""
        event = self._first()
        return math.inf if event is None else float(event.time)

    def first_precedes_step(self) -> bool:
        """Whether the first event would come before a step at the same time."""
        event = self._first()
        return (event.priority, event.unique_id) < (mesa.time.Priority.HIGH, self._step_number)

    def fire_first(self) -> None:
        """Take the first event off the queue, and call its function."""
        assert self._queue is not None
        self._queue.pop_event().execute()
