"""Find the first moment within a solver's step at which some margin turns negative.

A *margin* is a function of time that stays positive for as long as the solver's equations hold (see `regime.py`).
Looking only at the ends of the step would miss a path that enters a narrow band and leaves it again. So the step
is cut into parts, and a part is cut up again if a margin there is negative, or small beside its curvature.
"""

from collections.abc import Callable, Iterator

import numpy as np

from opioidsim.core.typing import Floats

Margins = Callable[[Floats], Floats]  # from times to a row of values for each margin
_PARTS = 32
_DEEPEST = 13  # 32 ** 13 parts are finer than a float
_MOST_LOOKS = 300  # at parts in which a margin only might dip under zero
_MOST_NARROWINGS = 100
_WINDOW = 2.0**-12  # of a bracket: how far from a straight line's root the true one is expected
_SHARES = np.linspace(0.0, 1.0, _PARTS + 1)
# For each part, which second difference is centred on its start, and which on its end.
_BEFORE = np.clip(np.arange(_PARTS) - 1, 0, _PARTS - 2)
_AFTER = np.clip(np.arange(_PARTS), 0, _PARTS - 2)


def first_exit(margins: Margins, start: float, end: float) -> float | None:
    """The earliest time after `start` with a negative margin, or None if there is none up to `end`."""
    return _search(margins, start, end, 1, iter(range(_MOST_LOOKS)), thrifty=False)


def first_exit_thriftily(margins: Margins, start: float, end: float) -> float | None:
    """The same time, for a large model, whose margins cost in proportion to the number of times that they are read."""
    return _search(margins, start, end, 1, iter(range(_MOST_LOOKS)), thrifty=True)


def _search(
    margins: Margins, start: float, end: float, depth: int, looks: Iterator[int], *, thrifty: bool
) -> float | None:
    """Search one interval. `looks` is a budget that all depths share: each doubtful part uses up one of its items."""
    times = start + (end - start) * _SHARES
    times[-1] = end
    values = margins(times)
    bends = np.abs(values[:, :-2] - 2 * values[:, 1:-1] + values[:, 2:])
    if not (np.fmin.reduce(values, axis=1) < np.fmax.reduce(bends, axis=1, initial=0.0)).any():
        return None  # the usual case: every margin is well clear of zero
    negative = np.asarray((values[:, 1:] < 0).any(axis=0))
    bend_beside = np.maximum(bends[:, _BEFORE], bends[:, _AFTER])
    near_zero = np.minimum(values[:, :-1], values[:, 1:]) < bend_beside
    may_dip = near_zero.any(axis=0)
    for part in np.flatnonzero(negative | may_dip):
        low, high = float(times[part]), float(times[part + 1])
        divisible = depth < _DEEPEST and high - low > np.spacing(high)
        at_ends = values[:, part : part + 2]
        crosses = (at_ends[:, 0] >= 0) & (at_ends[:, 1] < 0)
        if thrifty and depth > 1 and negative[part] and crosses[near_zero[:, part]].all() and crosses.any():
            return _close_in(margins, low, high, at_ends)  # the part is short, and every margin in doubt does cross
        if divisible and (negative[part] or next(looks, None) is not None):
            found = _search(margins, low, high, depth + 1, looks, thrifty=thrifty)
            if found is not None:
                return found
        if negative[part]:
            return high
    return None


def _close_in(margins: Margins, low: float, high: float, at_ends: Floats) -> float:
    """Narrow a bracket at whose `high` end alone some margin is negative, by the secant method with two times a turn.

    They lie on either side of where straight lines cross zero. If that misses, the next two cut the bracket in three.
    """
    trust_lines = True
    for _ in range(_MOST_NARROWINGS):
        if high - low <= np.spacing(high):
            break
        before, after = at_ends[at_ends[:, 1] < 0].T
        root = np.nan_to_num(before / (before - after)).min()
        shares = np.clip([root - _WINDOW, root + _WINDOW], 0, 1) if trust_lines else np.array([1 / 3, 2 / 3])
        times = np.array([low, *(low + (high - low) * shares), high])
        values = np.column_stack([at_ends[:, 0], margins(times[1:3]), at_ends[:, 1]])
        first = 1 + int((values[:, 1:] < 0).any(axis=0).argmax())
        trust_lines = first == 2 or not trust_lines
        low, high, at_ends = float(times[first - 1]), float(times[first]), values[:, first - 1 : first + 1]
    return high
