"""The random numbers of the event loop.

A plain run draws everything from the Mesa model's generator, in the order in which events happen. One changed event
then shifts every later draw, so two scenarios with the same seed soon have nothing in common.

A coupled run uses common random numbers instead. Each person has a SplitMix64 random stream for each channel, and
keeps the unused part of each threshold from one stay to the next. So the same person, exposed for as long in another
scenario, has the same event, whatever has happened to anyone else. A newcomer who replaces them continues their
streams. The functions named `personal_...` do whichever of the two the run calls for.
"""

import math
from typing import Any

import numpy as np

from opioidsim.core.compile.numba_tools import call, inline

from .state import INPUTS, NOT_SCHEDULED, World

_U = np.uint64
GOLDEN_GAMMA = _U(0x9E3779B97F4A7C15)  # SplitMix64 adds this to its state for each draw


@inline
def uniform(state: Any) -> float:
    """The next draw in [0, 1) of the Mesa model's generator, made from the top 53 of 64 random bits."""
    return ((call(state.next_random_bits, (state.rng_state,)) >> 11) & (2**53 - 1)) * 2.0**-53


@inline
def exponential(state: Any) -> float:
    """The next exponential draw, with mean 1, of the Mesa model's generator."""
    return -math.log(1.0 - uniform(state))


@inline
def scramble(bits: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), which turns a counter into random bits."""
    bits = (bits ^ (bits >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> _U(27))) * _U(0x94D049BB133111EB)
    return bits ^ (bits >> _U(31))


@inline
def _next_bits(world: World, slot: int, channel: int) -> Any:
    stream = world.channels[channel].stream
    world.streams[slot, stream] += GOLDEN_GAMMA
    return scramble(world.streams[slot, stream])


@inline
def personal_uniform(world: World, slot: int, channel: int) -> float:
    """A draw in [0, 1) for a person."""
    if not world.state[0].coupled:
        return uniform(world.state[0])
    return np.int64(_next_bits(world, slot, channel) >> _U(11)) * 2.0**-53


@inline
def personal_threshold(world: World, slot: int, channel: int) -> float:
    """An exponential threshold with mean 1, or in a coupled run what is left of the one that the person holds."""
    stream = world.channels[channel].stream
    if world.state[0].coupled and world.threshold_left[slot, stream] >= 0:
        return world.threshold_left[slot, stream]
    return -math.log(1.0 - personal_uniform(world, slot, channel))


@inline
def personal_value(world: World, slot: int, channel: int, column: int) -> float:
    """A draw of the trait or the stay that has this column in `World.predrawn`."""
    state = world.state[0]
    if not state.coupled:
        state.predrawn_read = 1
        return world.predrawn[state.predrawn_used, column]
    call(state.draw_value, (world.distributions[column], _next_bits(world, slot, channel), world.work[INPUTS]))
    return world.work[INPUTS, 0]


@inline
def seed_newcomer(world: World, slot: int, channel: int, earlier_arrivals: float) -> None:
    """Start the streams of someone who arrives. The nth to come by a transition has the same ones in any scenario."""
    seed = scramble(world.stream_keys[world.channels[channel].stream] + GOLDEN_GAMMA * _U(earlier_arrivals))
    for stream in range(len(world.stream_keys)):
        world.streams[slot, stream] = scramble(seed ^ world.stream_keys[stream])
        world.threshold_left[slot, stream] = NOT_SCHEDULED
