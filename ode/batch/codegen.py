"""Write a model's derivative and Jacobian as source for Numba, for a block of points side by side.

Both functions work on one array with a column per lane. Its rows are, in order:

    the time
    the state: the counts, and then any cumulative flows and totals of outputs
    the coefficients: the parts of the rates that depend on the parameters alone
    the present value of each table, which the loop sets at each stop
    rows for the switches, if the model has any (see `sliding.py`)
    the derivative
    two checks: the most negative flux, and the total size of the fluxes
    the Jacobian, row after row

Only these two functions are compiled for each model. The loop that calls them is compiled once for all.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opioidsim.core.compile.codegen import Writer, counts_in, indent, weighted_sum
from opioidsim.core.expressions.rounding import with_expm1
from opioidsim.core.expressions.tree import ZERO, Expr, nodes, replace_all, total
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.structure import separate_constants
from opioidsim.core.rates.thresholds import Switch, draining, find_switches
from opioidsim.core.typing import Floats
from opioidsim.ode.empty_groups import steepest_slope

from .outputs import ScaledTally
from .sliding import ABOVE, BELOW, Rows, SlidingWriter, lay_out

LANES = 32
CHECK_ROWS = 2

_TEMPLATE = """\
@exported(BLOCK)
def function(rows):
    for i in range({lanes}):
        {body}
    return 0
"""


class _Lowered(NamedTuple):
    """Expressions in the counts, the time and some numbered coefficients, and what each coefficient stands for.

    The numbers go on from the `coefficients` to the `tables`. `slots` has the coefficient for each number of an output.
    """

    exprs: tuple[Expr, ...]
    coefficients: tuple[Expr, ...]
    tables: tuple[Expr, ...]
    slots: dict[Expr, Expr]


@dataclass(frozen=True, eq=False)
class BatchCode:
    """The source for one network, whose state is its species and then the cumulative flows of the reactions in `flows`.

    The totals of the outputs in `tallies` come last. The growth of each is treated as the flux of one more reaction.

    With `strict`, as for a stochastic engine, no rate may be negative even if others make up for it.
    """

    network: ReactionNetwork
    flows: tuple[int, ...]
    strict: bool = False
    tallies: tuple[int, ...] = ()

    @property
    def first_tally(self) -> int:
        """The row of the state at which the outputs begin."""
        return len(self.network.species) + len(self.flows)

    @functools.cached_property
    def outputs(self) -> list[ScaledTally]:
        """The outputs that are wanted."""
        return [ScaledTally(self.network.tallies[k]) for k in self.tallies]

    @functools.cached_property
    def effect(self) -> Floats:
        """The change in each row of the state when each reaction fires."""
        reactions = len(self.network.reactions)
        change = np.pad(self.network.stoichiometry, ((0, 0), (0, len(self.tallies))))
        return np.vstack([change, np.eye(change.shape[1])[[*self.flows, *range(reactions, change.shape[1])]]])

    @functools.cached_property
    def rate_groups(self) -> list[tuple[tuple[int, ...], Expr]]:
        """The groups of reactions that have the same effect, each with its total rate, which must not be negative."""
        reactions = self.network.reactions
        groups = dict.fromkeys(
            (j,) if self.strict else tuple(self.network.cover(j))
            for j, reaction in enumerate(reactions)
            if self.network.people or (self.strict and not reaction.reversible)  # in SBML, the ODE runs any sign
        )
        return [(group, total(*(reactions[j].rate for j in group))) for group in groups]

    @functools.cached_property
    def _lowered(self) -> _Lowered:
        """The propensities and then the total rates that depend on time alone, with their constants taken out."""
        in_time_only = [rate for _, rate in self.rate_groups if "time" in rate.leaves and "count" not in rate.leaves]
        formulas = separate_constants((*(reaction.propensity for reaction in self.network.reactions), *in_time_only))
        constants = tuple(dict.fromkeys(constant for tally in self.outputs for constant in tally.constants))
        tables = tuple(dict.fromkeys(node for node in nodes(formulas.exprs) if node.op == "step"))
        numbered = enumerate((*constants, *tables), len(formulas.coefficients))
        slots = {formula: Expr("coef", value=k) for k, formula in numbered}
        exprs = replace_all(formulas.exprs, {table: slots[table] for table in tables}.get)
        return _Lowered(tuple(map(with_expm1, exprs)), (*formulas.coefficients, *constants), tables, slots)

    def _with_gains(self, fluxes: Sequence[Expr]) -> tuple[Expr, ...]:
        """Add to the fluxes of the reactions how fast each output grows."""
        return (*fluxes, *(tally.gain(fluxes, self._lowered.slots) for tally in self.outputs))

    @property
    def tables(self) -> tuple[Expr, ...]:
        """The step functions of time in the rates."""
        return self._lowered.tables

    @property
    def coefficients(self) -> tuple[Expr, ...]:
        """The expressions in the parameters that are worked out once for each point."""
        return self._lowered.coefficients

    @functools.cached_property
    def switches(self) -> tuple[Switch, ...]:
        """The places where a propensity jumps or bends with the state."""
        reactions = self.network.reactions
        guards = [Expr("gt", reactions[j].size, ZERO) for j in draining(self.network)]
        return find_switches((*self._lowered.exprs[: len(reactions)], *guards), len(self.network.species))[0]

    @functools.cached_property
    def rows(self) -> Rows:
        """Where the rows for the switches are."""
        first = 1 + len(self.effect) + len(self.coefficients) + len(self.tables)
        return lay_out(first, len(self.switches), len(self.network.species)) if self.switches else Rows(end=first)

    @property
    def out(self) -> int:
        """The first row of the derivative."""
        return self.rows.end

    @property
    def _clipped(self) -> np.ndarray:
        """The counts that read as zero when rounding has made them negative. In SBML, an amount may be negative."""
        return self.network.counted & self.network.people

    def _source(self, writer: Writer, results: dict[int, str]) -> str:
        """Wrap the writer's lines in a function that reads the inputs, and stores `results` by row."""
        exprs, size = self._with_gains(self._lowered.exprs), len(self.effect)
        lines = ["t = rows[i]"]
        for index in counts_in(exprs):
            lines.append(f"x{index} = {_entry(1 + index)}")
            if self._clipped[index]:
                lines.append(f"x{index} = select(x{index} < 0, 0.0, x{index})")
        lines += [f"c{k} = {_entry(1 + size + k)}" for k in range(len(self.coefficients) + len(self.tables))]
        lines += [*writer.take(), *(f"{_entry(row)} = {code}" for row, code in results.items())]
        return _TEMPLATE.format(lanes=LANES, body=indent(lines, 2))

    def _fluxes(self, writer: Writer) -> tuple[list[str], SlidingWriter | None]:
        """Return the code of each flux and, if the model has switches, the writer that mixed their two sides."""
        exprs = []
        for reaction, expr in zip(self.network.reactions, self._lowered.exprs, strict=False):
            may_be_undefined = reaction.source is not None and "count" in reaction.rate.leaves
            # An empty source has no flow, even where its rate is undefined.
            exprs.append(Expr("if", Expr("gt", reaction.size, ZERO), expr, ZERO) if may_be_undefined else expr)
        if not self.switches:
            return [writer.value(expr) for expr in self._with_gains(exprs)], None
        sliding = SlidingWriter(writer, self.switches, self.rows, self.effect, clipped=self._clipped, entry=_entry)
        return sliding.mix(self._with_gains(exprs)), sliding

    def derivative_source(self) -> str:
        """Write the function that fills in the derivative, the two checks, and the watched values of any switches."""
        writer = Writer()
        fluxes, sliding = self._fluxes(writer)
        results = [weighted_sum(writer, amounts, fluxes) for amounts in self.effect]
        lowest = "0.0"
        watched = [group for group, rate in self.rate_groups if "count" in rate.leaves]
        for group, side in itertools.product(watched, sliding.sides if sliding else [fluxes]):
            group_flux = weighted_sum(writer, [1.0] * len(group), [side[j] for j in group])
            lowest = writer.let(f"select({group_flux} < {lowest}, {group_flux}, {lowest})")
        for rate in self._lowered.exprs[len(self.network.reactions) :]:
            lowest = writer.let(f"select({writer.value(rate)} < -1e-12, -np.inf, {lowest})")
        sizes = [writer.let(f"np.abs({fluxes[j]})") for group in watched for j in group]
        results += [lowest, weighted_sum(writer, [1.0] * len(sizes), sizes)]
        by_row = dict(enumerate(results, self.out))
        if sliding is not None:
            by_row |= sliding.watched()
        return self._source(writer, by_row)

    def jacobian_source(self) -> str:
        """Write the function that fills in the Jacobian. A slope that is undefined reads as 0."""
        from opioidsim.ode.jacobian import derivatives

        writer, size = Writer(), len(self.effect)
        sliding = self._fluxes(writer)[1] if self.switches else None

        steepest = repr(steepest_slope(self.network)).replace("inf", "np.inf")

        def finite(value: str) -> str:
            return writer.let(f"select(np.abs({value}) < {steepest}, {value}, 0.0)")

        slopes, entries = {}, {}
        for key, slope in derivatives(self._with_gains(self._lowered.exprs[: len(self.network.reactions)])).items():
            if sliding is None:
                slopes[key] = finite(writer.value(slope))
            else:
                slopes[key] = sliding.mixed(
                    finite(sliding.on_side(slope, BELOW)), finite(sliding.on_side(slope, ABOVE))
                )
        for column in {i for _, i in slopes}:
            reactions = [j for j, i in slopes if i == column]
            for row in np.flatnonzero(self.effect[:, reactions].any(axis=1)).tolist():
                terms = [slopes[j, column] for j in reactions]
                entries[row, column] = weighted_sum(writer, self.effect[row, reactions], terms)
        if sliding is not None:
            entries = sliding.with_weights_response(entries)
        first = self.out + size + CHECK_ROWS
        return self._source(writer, {first + row * size + column: code for (row, column), code in entries.items()})


def _entry(row: int) -> str:
    """The code for a lane's entry in a row."""
    return f"rows[i + {row * LANES}]"
