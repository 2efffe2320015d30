"""A network's rates, made ready for a run.

`Kinetics` separates the rates from their numbers (see `structure`), cuts the run into time segments (see
`time_segments`), and checks what can be checked beforehand. The compiled engines and the ODE all start from it.
"""

import collections
import functools
from collections.abc import Sequence

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.evaluate import evaluate, evaluate_all
from opioidsim.core.expressions.interval_arithmetic import Interval, enclose_all
from opioidsim.core.expressions.tree import Expr, factors, remembered
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .batches import batches_of
from .propensities import with_guards
from .pulses import check_pulses
from .structure import Formulas, separate
from .time_segments import make_schedule, with_instants

MAX_COUNT = 2.0**53  # kernels hold counts as floats, which are exact up to here
# Where in each segment a rate is tried. The ends are avoided, since a switch there may belong to the neighbour.
_CHECKED_FRACTIONS = np.linspace(1e-7, 1 - 1e-7, 9)


class Kinetics:
    """The propensities of a network in separated form, with their numbers from time 0 to `until`.

    Attributes
    ----------
    formulas : Formulas
        All of the expressions below, with the coefficients and forcings that they share.
    schedule : Schedule
        The time segments, and the row of numbers for each.
    exprs : tuple of Expr
        The propensity of each reaction.
    triggers : tuple of Expr
        The condition of each SBML event.
    assignments : tuple of Expr
        The values that the events assign, one event after another.
    """

    @without_garbage_collection()
    def __init__(self, network: ReactionNetwork, until: float) -> None:
        self.network = network
        propensities = [reaction.propensity for reaction in network.reactions]
        triggers = [event.trigger for event in network.events]
        assignments = [value for event in network.events for _, value in event.assignments]
        self.formulas: Formulas = separate((*propensities, *triggers, *assignments))

        first_trigger = len(propensities)
        first_assignment = first_trigger + len(triggers)
        self.exprs = self.formulas.exprs[:first_trigger]
        self.triggers = self.formulas.exprs[first_trigger:first_assignment]
        self.assignments = self.formulas.exprs[first_assignment:]

        # An event at the very end must show in the last output, so its segment has to exist.
        end = until * (1 + 1e-9) if network.events else until
        self.schedule = make_schedule(self.formulas, network.values, end)
        trigger_columns = [k for trigger in self.triggers for k in trigger.values("coef")]
        if trigger_columns:
            self.schedule = with_instants(self.schedule, self.formulas, network.values, trigger_columns)

    @functools.cached_property
    def ranges(self) -> tuple[list[Interval], list[Interval]]:
        """The bounds over the whole run of each column of the schedule, coefficients first, and of each forcing."""
        lowest, highest = self.schedule.table.min(axis=0), self.schedule.table.max(axis=0)
        low_columns = [self.formulas.low_column(k) for k in range(len(self.formulas.forcings))]
        forcing_ranges = [(lowest[column], highest[column + 1]) for column in low_columns]
        return list(zip(lowest, highest, strict=True)), forcing_ranges

    @functools.cached_property
    @without_garbage_collection()
    def safe(self) -> tuple[bool, ...]:
        """Which propensities are proved finite and not negative in every state. An engine need not check those."""
        formulas, table = self.formulas, self.schedule.table
        lowest, highest = table.min(axis=0), table.max(axis=0)
        forcing_columns = formulas.low_column(0) + 2 * np.arange(len(formulas.forcings))
        least_counts = np.where(self.network.counted, 0.0, -MAX_COUNT)
        low, high = batches_of(self.exprs).bounds(
            {"coef": lowest, "forcing": lowest[forcing_columns], "count": least_counts},
            {"coef": highest, "forcing": highest[forcing_columns + 1], "count": np.full_like(least_counts, MAX_COUNT)},
        )
        bounded = ((low >= 0) & (high < np.inf)).tolist()

        # Bounds do not show where a rate is NaN.
        not_finite = ~(np.isfinite(lowest) & np.isfinite(highest))[: len(formulas.coefficients)]
        bad_coefficients = frozenset(np.flatnonzero(not_finite).tolist())
        undefined = [_may_be_undefined(expr, bad_coefficients) for expr in formulas.all_in_time(self.exprs)]
        return tuple(
            is_bounded and not is_undefined for is_bounded, is_undefined in zip(bounded, undefined, strict=True)
        )

    @functools.cached_property
    def guarded(self) -> tuple[Expr, ...]:
        """The propensities, made zero wherever the reaction lacks the people or molecules to fire."""
        whole_counts = self.network.whole
        guarded = []
        for expr, safe, reaction in zip(self.exprs, self.safe, self.network.reactions, strict=True):
            # A finite product such as `k * A` is zero of itself when A is, which saves a test at every event.
            vanishes_with = factors(expr)[0] if safe and whole_counts else []
            guarded.append(with_guards(expr, reaction, vanishes_with))
        return tuple(guarded)

    def values(self, exprs: Sequence[Expr], segment: int, time: float | Floats, state: Floats) -> Floats:
        """Evaluate separated expressions. `state` has the shape (species,) or (species, replicates)."""
        row = self.schedule.table[segment]
        forcings = evaluate_all(self.formulas.forcings, coef=row, time=time)
        values = np.empty((len(exprs), *state.shape[1:]))
        for j, value in enumerate(evaluate_all(exprs, coef=row, forcing=forcings, count=state)):
            values[j] = value
        return values

    def upper_bounds(self, exprs: Sequence[Expr], segment: int, state: Floats) -> Floats:
        """Return the most that each expression can be at any time in the segment, while the state stays as it is."""
        row = self.schedule.table[segment]
        forcing_ranges = row[self.formulas.low_column(0) : self.formulas.width].reshape(-1, 2)
        coef_ranges: list[Interval] = [(value, value) for value in row]
        count_ranges = [(value, value) for value in state]
        bounds = np.empty((len(exprs), *state.shape[1:]))
        varying = [expr for expr in exprs if "forcing" in expr.leaves]
        ranges = iter(enclose_all(varying, coef=coef_ranges, forcing=forcing_ranges, count=count_ranges))
        fixed = iter(evaluate_all([expr for expr in exprs if "forcing" not in expr.leaves], coef=row, count=state))
        for j, expr in enumerate(exprs):
            bounds[j] = next(ranges)[1] if "forcing" in expr.leaves else next(fixed)
        return bounds

    def check_stochastic(self) -> None:
        """Refuse rates that define no random process."""
        self.check_time_only_rates()
        for reaction, safe in zip(self.network.reactions, self.safe, strict=True):
            if reaction.reversible and not safe and "neg" in reaction.rate.operations:
                raise ModelError(
                    f"{reaction.where}: is reversible, and its law is a net rate, which does not fix the noise. "
                    "Split it into a forward and a backward reaction, or use the ode engine."
                )

    def check_time_only_rates(self, *, allow_split: bool = False) -> None:
        """Refuse, before any work, a rate that depends on time alone and turns negative or infinite within the run.

        The ODE passes `allow_split`, since it needs only net flows. A rate may then be negative in an SBML model, or
        if it is one part of a split rate such as `mu_star - mu`, where another transition has the same effect.
        """
        network, edges = self.network, self.schedule.edges
        inside_segments = edges[:-1, None] + np.diff(edges)[:, None] * _CHECKED_FRACTIONS
        times = np.concatenate([edges[:1], inside_segments.ravel()])
        may_split = network.reactions if allow_split and not all(self.safe) else ()
        effects = collections.Counter((reaction.change, reaction.size) for reaction in may_split)
        checked = set()
        for j, reaction in enumerate(network.reactions):
            if self.safe[j] or "count" in reaction.rate.leaves:
                continue
            may_be_negative = allow_split and (not network.people or effects[reaction.change, reaction.size] > 1)
            if (reaction.rate, may_be_negative) in checked:
                continue
            checked.add((reaction.rate, may_be_negative))
            rates = np.broadcast_to(evaluate(reaction.rate, name=network.values, time=times), times.shape)
            invalid = ~np.isfinite(rates)
            if not may_be_negative:
                invalid |= rates < 0
            if invalid.any():
                first = np.argmax(invalid)
                raise reaction.error(times[first], rates[first])
            # A pole, as in 1 / (t - 5), may lie between the times that were tried. It shows in the upper bounds.
            for k in self.exprs[j].values("forcing"):
                unbounded = ~np.isfinite(self.schedule.table[:, self.formulas.low_column(k) + 1])
                if unbounded.any():
                    raise reaction.error(edges[np.argmax(unbounded)], np.inf)
        check_pulses(network, self.schedule)


@remembered
def _may_be_undefined(expr: Expr, bad_coefficients: frozenset[int]) -> bool:
    """Whether an expression has a logarithm, a root, a fractional power, or a coefficient that is not finite."""
    if not bad_coefficients and expr.operations.isdisjoint(("log", "sqrt", "pow")):
        return False
    if expr.op == "coef":
        return expr.value in bad_coefficients
    is_fractional_power = expr.op == "pow" and (expr.args[1].op != "num" or expr.args[1].value % 1 != 0)
    if is_fractional_power or expr.op in ("log", "sqrt"):
        return True
    return any(_may_be_undefined(arg, bad_coefficients) for arg in expr.args)
