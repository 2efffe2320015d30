"""Refuse a pulse in a rate that is too short for floating point to time.

A *tick* is the gap between one float and the next, which near t = 5 is about 1e-15. A pulse of a few hundred ticks has
another length than the one written, and one of less than a tick never happens. An engine that takes one event at a
time also needs several ticks between two events.

A short pulse matters only if it is high, so the test is on the rate times the tick. That is the chance that one person
makes the transition within a tick, and so the error that comes from mistiming the pulse by one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opioidsim.core.errors import LimitError
from opioidsim.core.expressions.interval_arithmetic import enclose_all
from opioidsim.core.expressions.tree import COMPARISONS, Expr, nodes
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .shares import SHARE_RANGE, with_shares
from .time_segments import Schedule

_MAX_CHANCE_PER_TICK = 1e-5  # for one person
_MAX_EVENTS_PER_TICK = 0.05  # for the whole population, in an engine that takes one event at a time
_MAX_PEOPLE_ONE_BY_ONE = 1e9  # no larger population can be simulated in that way
_PULSE_CONTRAST = 1e3  # a pulse is at least so many times as high as the rate around it
_NARROW_SEGMENT_TICKS = 1e4
_SWEEP_MARGIN = 1e-4  # a sweep's quick test errs by this factor towards looking closer


def check_pulses(network: ReactionNetwork, schedule: Schedule, *, event_by_event: bool = False) -> None:
    """Raise a `LimitError` if a rate has such a pulse. An engine that times every event passes `event_by_event`."""
    max_chance = _MAX_CHANCE_PER_TICK
    if event_by_event:
        max_chance = min(max_chance, _MAX_EVENTS_PER_TICK / min(network.population, _MAX_PEOPLE_ONE_BY_ONE))
    times, ticks = _suspect_times(schedule)
    min_length = ticks / max_chance  # of a pulse that can be timed well enough
    window = (np.maximum(times - min_length, 0.0), times + min_length)
    before, after = np.maximum(times - 2 * min_length, 0.0), times + 2 * min_length

    # Each distinct rate is looked at once, and closely only if it can be high enough at some time in the run.
    rates = list(dict.fromkeys(reaction.rate for reaction in network.reactions if "time" in reaction.rate.leaves))
    whole_run = (np.float64(0), window[1].max())
    peaks = _highest_rates(network, rates, network.values, whole_run)
    suspects = {rate for rate, peak in zip(rates, peaks, strict=True) if not peak * ticks.max() <= max_chance}
    for reaction in network.reactions:
        if not suspects:
            break
        if reaction.rate not in suspects:
            continue
        suspects.remove(reaction.rate)
        peak = _highest_rate(network, reaction.rate, network.values, window)
        too_high = peak * ticks > max_chance
        if not too_high.any():
            continue
        # A rate that stays high is only fast. A pulse is one that is far lower on both sides.
        rate_before = _highest_rate(network, reaction.rate, network.values, (before, before))
        rate_after = _highest_rate(network, reaction.rate, network.values, (after, after))
        rate_around = np.maximum(np.where(before > 0, rate_before, 0.0), rate_after)
        too_short = too_high & (peak > _PULSE_CONTRAST * rate_around) & np.isfinite(peak)
        if too_short.any():
            first = np.argmax(too_short)
            raise LimitError(
                f"{reaction.where}: the rate of {reaction.name!r} has a pulse at t = {times[first]:.6g} that is "
                f"too short for the clock to time. Make it last at least {10 * min_length[first]:.0e}, with a rate "
                "that is lower in proportion."
            )


def may_have_short_pulse(network: ReactionNetwork, values: Mapping[str, Any], until: float) -> Any:
    """Mark the points of a sweep that need `check_pulses`: those where a rate that switches in time gets very high.

    `values` has each parameter as a number, or as an array with an entry for each point.
    """
    suspect = np.False_
    for reaction in network.reactions:
        if any(node.op in (*COMPARISONS, "step") and "time" in node.leaves for node in reaction.rate.walk()):
            peak = _highest_rate(network, reaction.rate, values, (np.float64(0), np.float64(until)))
            too_high = peak * np.spacing(until) > _SWEEP_MARGIN * _MAX_CHANCE_PER_TICK
            suspect = suspect | (np.isfinite(peak) & too_high)
    return suspect


def _suspect_times(schedule: Schedule) -> tuple[Floats, Floats]:
    """Where a pulse could be, and the tick there: at the start, at a breakpoint, or in a very narrow segment."""
    edges = schedule.edges
    ticks = np.maximum(np.spacing(edges), 1e-20 * edges[-1])  # floats are far denser near 0 than any engine's steps
    starts_narrow_segment = np.append(np.diff(edges) < _NARROW_SEGMENT_TICKS * ticks[1:], False)
    suspect = np.isin(edges, schedule.breakpoints) | starts_narrow_segment
    suspect[0] = True
    return edges[suspect], ticks[suspect]


def _highest_rate(network: ReactionNetwork, rate: Expr, values: Mapping[str, Any], span: tuple[Any, Any]) -> Any:
    """An upper bound on a rate, for each person or unit of amount, over a span of time and in any state."""
    return _highest_rates(network, [rate], values, span)[0]


def _highest_rates(
    network: ReactionNetwork, rates: list[Expr], values: Mapping[str, Any], span: tuple[Any, Any]
) -> list[Any]:
    """That bound for each of several rates."""
    everyone = np.abs(network.initial).sum()
    if everyone == 0:
        everyone = np.float64(network.population)
    bounded = with_shares(rates)
    parameter_ranges = {}
    for name in {node.value for node in nodes(bounded) if node.op == "name"}:
        value = np.asarray(values[name], float)
        parameter_ranges[name] = (value, value)
    count_ranges = [(np.float64(0), everyone)] * len(network.species)
    bounds = enclose_all(bounded, name=parameter_ranges, count=count_ranges, time=span, share=SHARE_RANGE)
    # The rate of a transition is already per person, but that of an SBML reaction is for the whole amount.
    return [highest / (1.0 if network.people else everyone) for _, highest in bounds]
