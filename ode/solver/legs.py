"""The three sizes of piece into which the solver cuts a path.

- A `Stretch` runs between two breakpoints in time, or interventions. These are known before solving begins.
- A `Leg` runs from one start of LSODA to the next. A stretch has several if the path meets thresholds or events, or
  if a count becomes very small.
- A `Step` is one step of LSODA.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.rates.time_segments import Schedule
from opioidsim.core.typing import Floats

from .interventions import Intervened
from .regime import Regime

_LIKE_WIDTHS = 4.5  # the time segments of one stretch differ in width by at most this factor


class Stretch(NamedTuple):
    """Successive time segments, from `first_segment` on, with like widths and no breakpoint between them."""

    first_segment: int
    start: float
    end: float
    longest_step: float


def stretches(schedule: Schedule) -> Iterator[Stretch]:
    """Join a schedule's time segments into stretches.

    Segments are narrow where a rate changes fast. So steps that are about as short cannot jump over a narrow peak.
    """
    edges, widths = schedule.edges, np.diff(schedule.edges)
    is_breakpoint = np.isin(edges, schedule.breakpoints)
    first = 0
    narrowest = widest = widths[0]
    for segment in range(1, len(widths)):
        width = widths[segment]
        if is_breakpoint[segment] or max(widest, width) > _LIKE_WIDTHS * min(narrowest, width):
            yield Stretch(first, edges[first], edges[segment], 2 * narrowest)
            first = segment
            narrowest = widest = width
        narrowest, widest = min(narrowest, width), max(widest, width)
    yield Stretch(first, edges[first], edges[-1], 2 * narrowest)


def cut_stretches(whole: Iterable[Stretch], start: float, cuts: list[float]) -> Iterator[Stretch]:
    """Leave out the time before `start`, and cut the stretches at these times, which are in order."""
    for stretch in whole:
        if stretch.end <= start:
            continue
        begin = max(stretch.start, start)
        inside = cuts[bisect.bisect_right(cuts, begin) : bisect.bisect_left(cuts, stretch.end)]
        for first, last in itertools.pairwise([begin, *inside, stretch.end]):
            yield Stretch(stretch.first_segment, first, last, stretch.longest_step)


@dataclass(frozen=True, eq=False)
class Leg:
    """The steps from one start of LSODA to the next, with one `regime` and one set of `floors` for the errors.

    LSODA's clock counts from `origin`, which keeps short times exact. No step is longer than `longest`. `crossed` lists
    the switches whose crossing began the leg, and `intervened` the jumps that were made just before it.
    """

    origin: float
    regime: Regime
    longest: float
    floors: Floats
    crossed: list[int]
    intervened: tuple[Intervened, ...] = ()


@dataclass(eq=False, slots=True)
class Step:
    """The unknowns go from `before` at time `start` to `after` at time `end`.

    `interpolant` makes the path between, on the leg's clock. It must be called before the next step is taken.
    """

    leg: Leg
    start: float
    end: float
    before: Floats
    after: Floats
    interpolant: Callable[[], Any]
