"""A model's `[outputs]` in the batch loop, where each is one more row of the state:

    d(total)/dt = exp(-r t) (w . flux + p . x)

The weights w and p and the discount rate r are coefficients, so they may differ from point to point. The weights are
divided by the largest of them. The row is then of the size of a count, whatever its unit, and the same error test suits
it. The results are multiplied back.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from opioidsim.core.expressions.tree import ONE, TIME, ZERO, Expr, count, num, product, total
from opioidsim.core.lowering.outputs import Tally


class ScaledTally:
    """An output whose weights, by reaction and by species, are in units of `scale`. All are formulas in constants."""

    def __init__(self, tally: Tally) -> None:
        per_event, per_time = _added_up(tally.per_event), _added_up(tally.per_time)
        weights = dict.fromkeys([*per_event.values(), *per_time.values()])
        self.scale = Expr("max", num(1e-300), ZERO, *(Expr("abs", weight) for weight in weights))
        self.per_event = {j: Expr("div", weight, self.scale) for j, weight in per_event.items()}
        self.per_time = {i: Expr("div", weight, self.scale) for i, weight in per_time.items()}
        self.discount = tally.discount

    @property
    def constants(self) -> list[Expr]:
        """The formulas that the compiled code reads as coefficients."""
        return [*self.per_event.values(), *self.per_time.values(), self.discount]

    @property
    def discounting(self) -> Expr:
        """The factor exp(-r t)."""
        return self._factor(self.discount)

    def _factor(self, rate: Expr) -> Expr:
        return ONE if self.discount == ZERO else Expr("exp", Expr("neg", product(rate, TIME)))

    def gain(self, fluxes: Sequence[Expr], slots: Mapping[Expr, Expr]) -> Expr:
        """Write how fast the total grows. `slots` has the coefficient that stands for each of the `constants`."""
        terms = [product(slots[weight], fluxes[j]) for j, weight in self.per_event.items()]
        terms += [product(slots[weight], count(i)) for i, weight in self.per_time.items()]
        return product(self._factor(slots[self.discount]), total(*terms))


def _added_up(pairs: Iterable[tuple[int, Expr]]) -> dict[int, Expr]:
    """Add up the weights of an index that comes more than once."""
    weights: dict[int, list[Expr]] = defaultdict(list)
    for index, weight in pairs:
        weights[index].append(weight)
    return {index: total(*terms) for index, terms in weights.items()}
