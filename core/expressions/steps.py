"""Step functions of time, from which a model's tables are made.

A step function is one small node, however many rows it has:

    step(time, rows)

Its first argument is the time: `TIME`, or a number once time is held fixed. Its second is a leaf of the kind "rows",
whose `value` is a `Rows`. The numbers sit in a leaf so that they survive any rewriting of the tree. That leaf counts as
a number among a tree's `leaves`, so a step function has the leaves {"time", "num"}, just as `t < 5` has.

This is what the rest of the package does with the node:

- `evaluate.fold` calls the rule for "step" with the value of the time and with the `Rows` itself. The derivative of a
  step function is 0.
- `rates.structure.separate` takes it for a switch in time, so it ends up inside a coefficient. Its times become
  breakpoints of the schedule, and compiled code never sees it.
- Its text holds a digest of its numbers, so two step functions print alike only if they are equal.

>>> from opioidsim.core.expressions.evaluate import evaluate
>>> evaluate(step_function([0, 1, 2], [5, 6, 4]), time=np.array([-1, 0.5, 1, 9])).tolist()
[5.0, 5.0, 6.0, 4.0]
"""

import functools
import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.typing import Floats

from .tree import TIME, Expr


class Rows:
    """The numbers of a step function: it is `values[k]` from `times[k]` on, and `values[0]` before the first time."""

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times: Floats = np.array(times, dtype="<f8")
        self.values: Floats = np.array(values, dtype="<f8")
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise ValueError("a step function needs at least one time, and one value for each time")
        if not (np.isfinite(self.times).all() and np.isfinite(self.values).all()):
            raise ValueError("the times and values of a step function must be finite")
        if (np.diff(self.times) <= 0).any():
            raise ValueError("the times of a step function must increase")
        self.times.flags.writeable = self.values.flags.writeable = False
        self.digest = hashlib.sha256(self.times.tobytes() + self.values.tobytes()).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and self.digest == other.digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.times, self.values)

    def __repr__(self) -> str:
        return f"{len(self.times)}, {self.digest}"

    @functools.cached_property
    def jumps(self) -> Floats:
        """The times at which the value changes."""
        return self.times[1:][self.values[1:] != self.values[:-1]]

    def at(self, time: Any) -> Any:
        """Return the value at a time, or at each of an array of times."""
        return self.values[self._row(time)]

    def between(self, start: Any, end: Any) -> tuple[Any, Any]:
        """Return the least and the greatest value from `start` to `end`, both included. They may be arrays."""
        first, last = np.broadcast_arrays(self._row(start), self._row(end))
        if (first >= last).all():
            return self.values[first], self.values[first]
        # Any run of rows is covered by two runs whose length is a power of two, one from each of its ends.
        level = np.log2(np.maximum(last - first, 0) + 1).astype(int)
        second = np.maximum(last + 1 - 2**level, first)
        least, most = self._extremes
        return np.minimum(least[level, first], least[level, second]), np.maximum(
            most[level, first], most[level, second]
        )

    def _row(self, time: Any) -> Any:
        return self.times[1:].searchsorted(time, side="right")

    @functools.cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        """Two sparse tables, whose entries [level, k] are the least and the greatest of 2 ** level values from k on."""
        levels = len(self.values).bit_length()
        least, most = np.tile(self.values, (levels, 1)), np.tile(self.values, (levels, 1))
        for level in range(1, levels):
            half = 2 ** (level - 1)
            least[level, :-half] = np.minimum(least[level - 1, :-half], least[level - 1, half:])
            most[level, :-half] = np.maximum(most[level - 1, :-half], most[level - 1, half:])
        return least, most


def step_function(times: ArrayLike, values: ArrayLike) -> Expr:
    """Make the function of time that is `values[k]` from `times[k]` on, and `values[0]` before the first time."""
    return Expr("step", TIME, Expr("rows", value=Rows(times, values)))
