"""The walk through time that the samplers share: from stop to stop, and from one time segment to the next.

**Thinning.** If propensities change with time, the wait for the next event is not exponential. So
`core/rates/time_segments.py` cuts time into segments, and finds an upper bound on each propensity that holds
throughout a segment. The direct method, run on these bounds, gives *candidate* events. A candidate at time t is
transition j with probability a_j(t) / (sum of the bounds), and otherwise changes nothing. The result is exact.
Where no rate varies, the bounds are the propensities themselves, and every candidate is an event.

**Stops.** A sampler runs until its next candidate would fall at or after a *stop*, of which there are two kinds.

- At an *output*, the counts are recorded. The pending candidate is kept, so an exact path does not depend on the
  times at which it is observed.
- At a *restart*, which is the end of a segment or the time of an intervention, the bounds change. The clock moves to
  the stop, and the pending candidate is discarded with its `DRAWS_PER_CANDIDATE` draws. They cannot be used again,
  because the first is now known to give a long wait. Drawing afresh is exact, since the exponential distribution has
  no memory.

The functions here are plain Python. The NumPy sampler calls them as they are, and the others compile them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.typing import Floats, Ints

from .status import FINISHED

DRAWS_PER_CANDIDATE = 2  # one for the waiting time, and one to choose the transition
RESTART = -1


class Stops(NamedTuple):
    """The stops of a run, in order of time."""

    times: Floats
    segments: Ints  # the time segment that leads up to each stop
    outputs: Ints  # which output time each stop is, or RESTART


def make_stops(
    edges: Floats, output_times: Floats, jump_times: Floats | Sequence[float] = (), start: float = 0.0
) -> Stops:
    """Merge the edges of the time segments and the times of interventions with the output times, from `start` on.

    Where a restart and an output coincide, the restart comes first. So the last stop is always an output.
    """
    inner_edges = edges[1:-1]
    is_past = (inner_edges <= start) & (start > 0)
    edges_ahead = inner_edges[~is_past & (inner_edges <= output_times[-1])]
    restart_times = np.concatenate([edges_ahead, np.setdiff1d(jump_times, edges_ahead)])
    times = np.concatenate([restart_times, output_times])
    outputs = np.concatenate([np.full(len(restart_times), RESTART), np.arange(len(output_times))])
    by_time = np.argsort(times, kind="stable")
    is_edge = by_time < len(edges_ahead)
    earlier_edges = np.count_nonzero(is_past) + np.cumsum(is_edge) - is_edge
    return Stops(times[by_time], earlier_edges, outputs[by_time])


def make_walk(
    advance: Callable[[Any, int, float], int],
    restart: Callable[[Any, int, float], int],
    record: Callable[[Any, int], None],
) -> Callable[[Any, Stops], int]:
    """Build the loop over stops from the three things that a sampler must be able to do.

    - `advance(sampler, segment, time)` simulates every event before `time`.
    - `restart(sampler, segment, time)` discards the pending candidate, makes any interventions that are due, and goes
      on in `segment` from `time`.
    - `record(sampler, output)` stores the counts and flows as output number `output`.

    The first two return a status, and so does the loop.
    """

    def walk(sampler: Any, stops: Stops) -> int:
        for stop in range(len(stops.times)):
            time, segment = stops.times[stop], stops.segments[stop]
            status = advance(sampler, segment, time)
            if status != FINISHED:
                return status
            if stops.outputs[stop] == RESTART:
                status = restart(sampler, stops.segments[stop + 1], time)
                if status != FINISHED:
                    return status
            else:
                record(sampler, stops.outputs[stop])
        return FINISHED

    return walk


def segments_between(edges: Floats, start: float, end: float) -> range:
    """The time segments that a run passes through from `start` to `end`, for samplers that have no output times."""
    last_segment = len(edges) - 2  # unlike the others, it includes the time at which it ends
    first = min(int(np.searchsorted(edges, start, side="right")) - 1, last_segment)
    last = min(int(np.searchsorted(edges, end, side="right")) - 1, last_segment)
    return range(first, last + 1)
