"""Add up a model's `[outputs]` from the events that the event loop logs, whether or not histories are kept.

Besides the counts and the flows, an output needs only one sum over events: see `core/lowering/outputs.py`. Several
events can share a time, so an output time is matched with that sum by the number of events so far, which its flows
add up to.
"""

import numpy as np

from opioidsim.core.lowering.outputs import Weights, discounted_time
from opioidsim.core.typing import Floats


class OutputSums:
    """The sum over events for each output, for a run that begins at some time with some counts."""

    def __init__(self, weights: Weights, start_time: float, start_counts: Floats) -> None:
        self._weights = weights
        self._start = (start_time, start_counts[:, None].copy())
        self._species = len(start_counts)
        self._events = 0
        self.so_far = np.zeros(len(weights.discount))
        self.at_times = np.zeros((len(self.so_far), 0))

    def record(self, times: Floats) -> None:
        """Make space for the sums at some output times."""
        self.at_times = np.zeros((len(self.so_far), len(times)))

    def add(self, entries: np.ndarray, recorded: Floats) -> None:
        """Add LOG_ENTRY records. `recorded` has the counts and flows at each output time that has passed."""
        events_then = recorded[self._species :].sum(axis=0).astype(np.int64)
        recent = np.flatnonzero(events_then >= self._events)
        for row, rate in enumerate(self._weights.discount):
            terms = self._weights.per_firing[row, entries["transition"]] * discounted_time(rate, entries["time"])
            sums = np.append(self.so_far[row], terms).cumsum()
            self.at_times[row, recent] = sums[events_then[recent] - self._events]
            self.so_far[row] = sums[-1]
        self._events += len(entries)

    def totals(self, counts_and_flows: Floats, sums: Floats, times: Floats) -> Floats:
        """Work out the outputs. The arguments and the result have a column for each of `times`."""
        counts, flows = np.split(counts_and_flows[:, None], [self._species])
        return self._weights.totals(counts, flows, sums[:, None], times, self._start)[:, 0]
