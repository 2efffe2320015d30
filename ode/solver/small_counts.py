"""Keep very small counts accurate, so that one which falls by many orders of magnitude comes back on time.

A solver holds the error of a count x under rtol * (|x| + floor). With a fixed floor, a count far below it is only
noise, and an epidemic that regrows from there does so at the wrong time, or never. So each count has a separate
floor, far below its size, which is lowered as the count falls.

Floating point sets two limits. A count under about 1e-270 is taken as zero. And a count that is fed by a difference,
as in the rate b * (1 - S), is known no better than that difference. A count past either limit is *lost*. That does
no harm while it stays negligible, and the run is refused if it would have grown back.
"""

import math

import numpy as np

from opioidsim.core.errors import LimitError
from opioidsim.core.expressions.rounding import magnitude, may_cancel, with_expm1
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import feedback
from opioidsim.core.rates.thresholds import draining
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .equations import Equations
from .regime import Regime

SMALLEST = 1e-270  # a tolerance still fits below it, before floats end at 1e-308
CLOSE_BEHIND = 1e20 * SMALLEST  # when one count underflows, those under this are emptied with it
USUAL_FLOOR = 1e-4  # of the whole system: the highest floor, and the fixed one where small counts are not followed
NEGLIGIBLE = 1e-30  # of the whole system: the lowest floor of a count that cannot come to matter
_HEADROOM = 1e-8  # a new floor, as a share of the count
_ROUNDING = 1e-16  # the relative error of one operation on floats
_NOISE_EVERY = 32  # steps between two looks at the rounding error
_STAGES = 4  # how many compartments downstream a rounding error is followed
_MOST_NAMES = 6  # in a message
_BLURRED = 1e-6  # the share of a count that rounding may make up, before the count is lost


def system_size(network: ReactionNetwork) -> float:
    """Return the size beside which a count is judged small. In SBML, all amounts together may be far under 1."""
    if network.people:
        return float(network.population)
    total = float(np.abs(network.initial).sum())
    return total if total else 1.0


class SmallCounts:
    """The floors of one integration, and the counts that it has lost.

    The solver calls `reset` at the start of each leg, and `follow` after each step. A lost count is `underflowed` if it
    fell under SMALLEST, and `blurred` if rounding error makes up too much of it.
    """

    def __init__(self, equations: Equations, rtol: float, horizon: float) -> None:
        self.equations = equations
        self.field = field = equations.field
        self.network = network = field.network
        self.rtol = rtol
        self.horizon = horizon
        self.size = system_size(network)
        self._matters, self.multiplies = feedback(network)
        self._drains = draining(network)
        self._drained_by = field.losses[:, self._drains]
        starts = np.abs(network.initial)
        far_smaller = (starts > 0) & (starts < 1e-6 * self.size)  # such a count is judged beside its start
        self._negligible = np.maximum(NEGLIGIBLE * np.where(far_smaller, starts, self.size), SMALLEST * _HEADROOM)
        self.floors, self.lowest = np.zeros((2, len(network.species)))
        exprs = field.kinetics.formulas.all_in_time(field.exprs)
        cancels = any(may_cancel(with_expm1(reaction.rate)) for reaction in network.reactions)
        self._magnitudes = field.functions(list(map(magnitude, exprs))) if cancels else None
        self.underflowed, self.blurred = np.zeros((2, len(network.species)), dtype=bool)
        self._was_positive = network.initial > 0
        self._lost_at = 0.0  # the last time at which no count was lost
        self._growth = 0.0  # the rate at which the lost counts would now multiply
        self._regrowth = 0.0  # the logarithm of the factor by which they would have grown
        self._steps = 0

    def _wanted(self, regime: Regime, time: float, state: Floats) -> Floats:
        """The floors that suit this state."""
        flux = np.nan_to_num(regime.flux(time, state), posinf=0.0, neginf=0.0)
        change, sizes = self.field.change, np.abs(state)
        outflows = self.field.outflows(flux)
        lifetimes = np.where(sizes > 0, np.minimum(sizes / outflows, self.horizon), self.horizon)
        # A floor is far below its count, and below what that count gains or loses in a very short moment.
        moment = _HEADROOM * lifetimes.min()
        floors = np.maximum(_HEADROOM * sizes, moment * np.abs(change @ flux))
        # An empty count that nothing feeds yet may be a step or two behind the smallest that is fed.
        floors[floors == 0] = _HEADROOM * np.min(floors, where=floors > 0, initial=_HEADROOM * self.size)
        # A count that is drained at a fixed pace is known no better than the clock times that pace.
        drained = self._drained_by @ flux[self._drains]
        floors = np.maximum(floors, _ROUNDING * time * drained / self.rtol)
        if self._magnitudes is not None:
            blur = self._blur(regime, time, state, flux, np.where(sizes > 0, lifetimes, 1e4 * moment))
            self.blurred = (blur > _BLURRED * sizes) & self._was_positive
            floors = np.maximum(floors, 10 * blur / self.rtol)
        return np.maximum(np.fmin(floors, USUAL_FLOOR * self.size), self.lowest)

    def _blur(self, regime: Regime, time: float, state: Floats, flux: Floats, spans: Floats) -> Floats:
        """Estimate the error that each count gathers, over its span of time, from differences in the rates."""
        assert self._magnitudes is not None
        sizes = np.abs(state)
        gross = self._magnitudes(regime.row, time, state)  # the fluxes as they would be if nothing cancelled
        # People leave in proportion to their number, so only inflows blur a count. In SBML, outflows do too.
        blurring = self.field.gains if self.network.people else abs(self.field.change)
        noise = _ROUNDING * blurring @ np.nan_to_num(gross - np.abs(flux), posinf=0.0).clip(0.0)
        blur = noise * spans
        for _ in range(_STAGES):  # a blurred count passes its blur on to those that it feeds
            passed = np.where(blur > _BLURRED * sizes, blur, 0.0)
            if not passed.any():
                break
            effect = np.nan_to_num(np.abs(regime.flux(time, sizes + passed) - regime.flux(time, sizes)), posinf=0.0)
            blur = np.where(passed > 0, blur, np.maximum(blur, blurring @ effect * spans))
        return blur

    def reset(self, regime: Regime, time: float, state: Floats, loose: np.ndarray) -> Floats:
        """The floors for a new start of the solver. The `loose` counts are not followed below what is negligible."""
        self.lowest = np.where(self._matters & ~loose, SMALLEST * _HEADROOM, self._negligible)
        self.floors = self._wanted(regime, time, state)
        return self.floors

    def follow(self, regime: Regime, time: float, span: float, before: Floats, state: Floats) -> bool:
        """Look at a step from `before` to `state`, and say whether the solver must start again with new floors."""
        self._steps += 1
        noise_is_due = self._magnitudes is not None and (self._steps % _NOISE_EVERY == 0 or bool(self.blurred.any()))
        if not noise_is_due and (np.abs(state) > 10 * self.floors + SMALLEST).all():
            self._lost_at, self._regrowth = time, 0.0
            return False
        restart = self._underflow(before, state)
        counts = np.maximum(state, self.field.least)
        restart |= self._outdated(regime, time, before, counts, noisy=noise_is_due)
        self._check_lost(time, span, counts)
        return restart

    def _outdated(self, regime: Regime, time: float, before: Floats, state: Floats, *, noisy: bool) -> bool:
        """Whether a count has sunk to its floor or, if `noisy`, rounding has risen above it."""
        sizes = np.abs(state)
        self._was_positive |= before > 0
        sinking = (sizes < 10 * self.floors) & (sizes < np.abs(before)) & (self.floors > self.lowest)
        if not (noisy or sinking.any()):
            return False
        wanted = self._wanted(regime, time, state)
        too_loose = sinking & ((wanted < self.floors / 100) | (wanted == self.lowest))
        return bool(too_loose.any() or (noisy and (wanted > 2 * (sizes + self.floors)).any()))

    def _underflow(self, before: Floats, state: Floats) -> bool:
        """Empty the counts that are about to underflow, in place, and say whether there were any."""
        if not ((np.abs(state) < SMALLEST) & (before >= SMALLEST) & (state != 0)).any():
            return False
        gone = (np.abs(state) < CLOSE_BEHIND) & (state != 0)  # those close behind would only refill the first
        self.underflowed |= gone
        state[gone] = 0.0
        return True

    def _check_lost(self, time: float, span: float, state: Floats) -> None:
        """Follow the growth that the lost counts would have had over a step, and refuse if it comes to matter."""
        self.underflowed &= np.abs(state) < 1e40 * SMALLEST  # or else something else has refilled them
        lost = (self.underflowed | self.blurred) & self.multiplies
        if not lost.any():
            self._lost_at, self._regrowth = time, 0.0
            return
        if span > 1e-4 * self.horizon or self._steps % _NOISE_EVERY == 0:  # over short steps, the last rate serves
            self._growth = self.equations.growth_rate(time - span / 2, np.where(lost, 0.0, state), lost)
        self._regrowth += span * self._growth
        blurred = (lost & ~self.underflowed).any()
        if blurred:  # rounding goes on adding errors, so an earlier decline is no credit
            self._regrowth = max(self._regrowth, 0.0)
        harmless_growth = 10 if blurred else 1e150  # a count that underflowed is still negligible after the latter
        if self._regrowth > math.log(harmless_growth):
            named = [self.network.species[i] for i in np.flatnonzero(lost)]
            names = joined(named if len(named) <= _MOST_NAMES else [*named[: _MOST_NAMES - 1], "others"])
            if blurred:
                cause = "below the rounding error of a difference in the rate that feeds it"
                fix = "Write that rate in the small counts themselves, as in A + R for 1 - S"
            else:
                cause = f"under {SMALLEST:g}, the least that the ODE can hold"
                fix = "Shorten the decline, add a small inflow"
            raise LimitError(
                f"{self.network.source}: by t = {self._lost_at:.6g}, {names} fell {cause}, and would now grow "
                f"back. {fix}, or use a stochastic engine, in which it dies out."
            )
