"""Write a model's derivative and Jacobian for the batch integrator, over a block of points side by side.

Both functions work on one array with a column per point. Its rows are the time, the state, the coefficients,
the derivative, two rows that tell whether a rate is negative, and the Jacobian.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.codegen import Writer, counts_in, indent
from ..core.evaluate import Floats
from ..core.expr import ZERO, Expr, total
from ..core.formulas import separate_constants
from ..core.network import Network

LANES = 32

_TEMPLATE = """\
@exported(BLOCK)
def function(rows):
    for i in range({lanes}):
        {body}
    return 0
"""


@dataclass(frozen=True, eq=False)
class BatchCode:
    """The state is the species, followed by the cumulative flows of the reactions in `flows`.

    With `strict`, as for a stochastic engine, no rate may be negative even if others make up for it.
    """

    network: Network
    flows: tuple[int, ...]
    strict: bool = False

    @functools.cached_property
    def effect(self) -> Floats:
        return np.vstack([self.network.stoichiometry, np.eye(len(self.network.reactions))[list(self.flows)]])

    @functools.cached_property
    def moves(self) -> list[tuple[tuple[int, ...], Expr]]:
        """Reactions with the same effect, and their total rate, which must not be negative."""
        reactions = self.network.reactions
        groups = dict.fromkeys(
            (j,) if self.strict else tuple(self.network.cover(j))
            for j, own in enumerate(reactions)
            if not own.reversible
        )
        return [(group, total(*(reactions[j].rate for j in group))) for group in groups]

    @functools.cached_property
    def _lowered(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        clocked = [rate for _, rate in self.moves if "time" in rate.leaves and "count" not in rate.leaves]
        formulas = separate_constants((*(reaction.propensity for reaction in self.network.reactions), *clocked))
        return formulas.exprs, formulas.coefficients

    @property
    def coefficients(self) -> tuple[Expr, ...]:
        return self._lowered[1]

    @property
    def out(self) -> int:
        """The first row of the derivative."""
        return 1 + len(self.effect) + len(self.coefficients)

    def _source(self, writer: Writer, results: dict[int, str]) -> str:
        exprs, size = self._lowered[0], len(self.effect)
        lines = ["t = rows[i]"]
        for index in counts_in(exprs):
            lines.append(f"x{index} = rows[i + {(1 + index) * LANES}]")
            lines += [f"x{index} = select(x{index} < 0, 0.0, x{index})"] * bool(self.network.counted[index])
        lines += [f"c{k} = rows[i + {(1 + size + k) * LANES}]" for k in range(len(self.coefficients))]
        lines += [*writer.take(), *(f"rows[i + {(self.out + row) * LANES}] = {code}" for row, code in results.items())]
        return _TEMPLATE.format(lanes=LANES, body=indent(lines, 2))

    def derivative_source(self) -> str:
        reactions, exprs, writer = self.network.reactions, self._lowered[0], Writer()
        fluxes = [
            # An empty source has no flow, even where its rate is undefined.
            writer.value(
                Expr("if", Expr("gt", r.size, ZERO), expr, ZERO)
                if r.source is not None and "count" in r.rate.leaves
                else expr
            )
            for r, expr in zip(reactions, exprs, strict=False)
        ]
        results = {row: _sum(writer, amounts, fluxes) for row, amounts in enumerate(self.effect)}
        lowest, watched = "0.0", [group for group, rate in self.moves if "count" in rate.leaves]
        for group in watched:
            own = _sum(writer, [1.0] * len(group), [fluxes[j] for j in group])
            lowest = writer.let(f"select({own} < {lowest}, {own}, {lowest})")
        for rate in exprs[len(reactions) :]:
            lowest = writer.let(f"select({writer.value(rate)} < -1e-12, -np.inf, {lowest})")
        sizes = [writer.let(f"np.abs({fluxes[j]})") for group in watched for j in group]
        checks = {len(self.effect): lowest, len(self.effect) + 1: _sum(writer, [1.0] * len(sizes), sizes)}
        return self._source(writer, results | checks)

    def jacobian_source(self) -> str:
        from .jacobian import derivatives

        writer, size, results = Writer(), len(self.effect), {}
        slopes = {}
        for key, slope in derivatives(self._lowered[0][: len(self.network.reactions)]).items():
            value = writer.value(slope)
            slopes[key] = writer.let(f"select(np.abs({value}) < np.inf, {value}, 0.0)")
        for column in {i for _, i in slopes}:
            reactions = [j for j, i in slopes if i == column]
            for row in np.flatnonzero(self.effect[:, reactions].any(axis=1)).tolist():
                entry = _sum(writer, self.effect[row, reactions], [slopes[j, column] for j in reactions])
                results[size + 2 + row * size + column] = entry
        return self._source(writer, results)


def _sum(writer: Writer, weights: Sequence[float] | Floats, terms: Sequence[str]) -> str:
    result = None
    for weight, term in zip(map(float, weights), terms, strict=True):
        if weight:
            scaled = term if abs(weight) == 1 else f"{abs(weight)!r} * {term}"
            result = writer.let(f"{result or ''} {'-' if weight < 0 else '+'} {scaled}".strip())
    return result or "0.0"
