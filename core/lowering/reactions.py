"""The two kinds of change in a reaction network: a reaction, which fires at random, and an SBML event."""

import math
from dataclasses import dataclass

from opioidsim.core.errors import RateError
from opioidsim.core.expressions.tree import ONE, Expr, product


@dataclass(frozen=True)
class Reaction:
    """One way in which the counts can change. Its propensity is `rate * size`.

    For a transition, `rate` is the hazard for one person and `size` is the number of people exposed to it: the count
    of the source, or N for an arrival. For an SBML reaction, `rate` is the whole kinetic law and `size` is 1.

    `change` pairs the index of each species that changes with how much it changes. `where` names the file and the
    entry, to start an error message with. `reversible` is set if SBML marks the rate as a net rate of two directions.
    """

    name: str
    rate: Expr
    change: tuple[tuple[int, float], ...]
    size: Expr = ONE
    where: str = ""
    reversible: bool = False

    @property
    def propensity(self) -> Expr:
        """The formula for the expected number of firings per unit of time."""
        return product(self.rate, self.size)

    @property
    def source(self) -> int | None:
        """The index of the compartment that people leave, or None for an arrival or an SBML reaction."""
        return self.size.value if self.size.op == "count" else None

    @property
    def needs(self) -> dict[int, float]:
        """The least count of each species, by index, with which one firing is possible."""
        consumed = {index: -amount for index, amount in self.change if amount < 0}
        if self.source is None:
            return consumed
        # A transition that ends where it began changes no count, but it still needs a person.
        return {self.source: 1.0, **consumed}

    def error(self, time: float, value: float) -> RateError:
        """Make the error that says that this reaction's rate had an invalid `value` at this `time`."""
        fix = "check its parameters, or bound it, as in max(0, ...)"
        if math.isnan(value):
            fix = "look for 0 / 0, a root or logarithm of a negative number, or a power that overflows"
        error = RateError(
            f"{self.where}: the rate of {self.name!r} is {value:.6g} at t = {time:.6g}. A rate must be finite "
            f"and not negative: {fix}."
        )
        error.value = float(value)
        return error


@dataclass(frozen=True)
class Event:
    """An SBML event, which sets species at the moment when its `trigger` turns from false to true.

    `assignments` pairs the index of each species that it sets with the formula for the new value. The three flags are
    SBML's. With `initially_true`, a trigger that is true at t = 0 does not fire then. The other two matter when several
    events are due at once. A `persistent` event fires even if an earlier one has made its trigger false again. With
    `values_from_trigger`, its new values are worked out from the state before any of them fired.
    """

    name: str
    trigger: Expr
    assignments: tuple[tuple[int, Expr], ...]
    initially_true: bool = True
    persistent: bool = True
    values_from_trigger: bool = True
