"""Move people on a fixed time step, as many agent models do. It exists to show the bias that this brings.

In a step of length dt, every hazard keeps the value that it had at the start, and nobody makes two transitions. A
person whose hazards add up to h then leaves with probability 1 - exp(-h dt). Arrivals are a Poisson number. All these
transitions take effect at the end of the step, so the results are biased by an amount in proportion to dt. A step
that holds an intervention is cut in two there.

The transitions are chosen here, and then passed as orders to `event_loop.py`, which applies and logs them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.compile.numba_tools import call, entry_point, inline, kernel
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Ints

from .large.arrays import Large
from .large.bounds import evaluate_for_step
from .personal_hazards import NO_WINDOW, evaluate_personal_factors, personal_factor
from .rng import exponential, uniform
from .state import FAILED, SHARED_VALUES, World, outside
from .thresholds import add_up_clock_rates, is_valid_rate

if TYPE_CHECKING:
    from .driver import SellkeDriver

_ROUNDING = 1e-9  # times that differ by this fraction of a step count as equal
_STAYS = -1  # in place of a transition


@inline
def _evaluate_shared_factors(world: World, large: Large | None) -> None:
    state = world.state[0]
    inputs = (world.counts, world.coefficients[state.segment], state.now, world.work[SHARED_VALUES])
    if large is not None:
        evaluate_for_step(world, large)
    elif state.thinned:
        call(state.shared_values, inputs)
    else:  # the upper bounds are then the values
        call(state.clock_rates, (*inputs, world.clock_rates))


@kernel
def _choose_transitions(arrays: World, step: float, orders: np.ndarray, large_arrays: Large | None) -> int:
    """Write an order for each person who leaves their compartment in this step. Return how many do, or FAILED."""
    world = by_reference(arrays)
    state, shared = world.state[0], world.work[SHARED_VALUES]
    _evaluate_shared_factors(world, by_reference(large_arrays))
    if not add_up_clock_rates(world, shared):
        return FAILED
    leaving = 0
    for slot in range(state.slots):
        person = world.people[slot]
        if not 0 <= person.compartment < outside(world):
            continue
        compartment, hazard = world.compartments[person.compartment], world.clock_rates[person.compartment]
        chosen, soonest = _STAYS, step

        # The shared transitions use up the person's threshold, so that stays keep their shape.
        if hazard > 0 and person.threshold <= hazard * step * (1 + _ROUNDING):
            choice = uniform(state) * hazard
            chosen, soonest = compartment.first, person.threshold / hazard
            for j in range(compartment.first, compartment.first_personal - 1):
                choice -= shared[j]
                chosen += choice >= 0  # counts the transitions that the choice has passed
        person.threshold -= hazard * step

        # Each personal transition competes with an exponential waiting time.
        if compartment.first_personal < compartment.end:
            evaluate_personal_factors(world, slot, NO_WINDOW)
            for j in range(compartment.first_personal, compartment.end):
                if not is_valid_rate(state, j, personal_factor(world, j)):
                    return FAILED
                wait = exponential(state) / (shared[j] * personal_factor(world, j))
                if wait < soonest:
                    chosen, soonest = j, wait
        if chosen != _STAYS:
            orders[leaving, 0] = slot
            orders[leaving, 1] = chosen
            leaving += 1
    return leaving


def whole_steps(time: float, step: float) -> int:
    """Count the multiples of a step that have been reached by some time."""
    return math.floor(time / step + _ROUNDING)


def run_fixed_steps(
    driver: SellkeDriver, stop: float, step: float, *, report_each: bool, tick: Callable[[float], None]
) -> Iterator[tuple[int, int]]:
    """Take every whole step that ends by the time `stop`. The other arguments are those of `SellkeDriver.run`."""
    while True:
        multiple, end = driver.steps * step, (driver.steps + 1) * step
        start = max(multiple, driver.cut_at)
        is_cut = start + _ROUNDING * step < driver.jumps.next_time < end - _ROUNDING * step
        if is_cut:
            end = driver.jumps.next_time
        just_before_end = end - _ROUNDING * step
        _record_outputs(driver, just_before_end, stop)
        if just_before_end > stop:
            return
        orders = _orders_of_step(driver, start, end - start if is_cut or start > multiple else step)
        if is_cut:
            driver.cut_at = end
        else:
            driver.steps += 1
        driver.now = min(end, stop)
        if report_each:
            yield from driver.order_one_by_one(driver.one_by_one(orders), report_each=True)
        else:
            yield from driver.order(orders, report_each=False)
        tick(driver.now)


def _record_outputs(driver: SellkeDriver, next_change: float, stop: float) -> None:
    """Store the counts and flows for each output time that comes before the next change, and not after the stop."""
    done = driver.state["outputs_done"]
    due = min(np.searchsorted(driver.times, next_change), np.searchsorted(driver.times, stop, "right"))
    driver.outputs[:, done:due] = driver.counts_and_flows[:, None]
    driver.state["outputs_done"] = max(due, done)


def _orders_of_step(driver: SellkeDriver, start: float, step: float) -> Ints:
    """Choose the transitions of the step that begins at `start`, arrivals included."""
    just_after_start = start + _ROUNDING * step
    while just_after_start >= driver.world.edges[-1]:
        driver.extend_segments()
    world, state = driver.world, driver.state
    state["now"] = start
    state["segment"] = np.searchsorted(world.edges, just_after_start, "right") - 1

    orders = np.empty((state["slots"], 2), np.int64)
    choose = entry_point(_choose_transitions, (world, step, orders, driver.large))
    leaving = choose(world, step, orders, driver.large)
    if leaving == FAILED:
        raise driver.rate_error()

    the_outside = world.compartments[-1]
    ways_in = np.arange(the_outside["first"], the_outside["end"])
    arrivals = np.repeat(ways_in, driver.rng.poisson(world.work[SHARED_VALUES, ways_in] * step))
    arrival_orders = np.column_stack([np.full_like(arrivals, driver.outside_slot), arrivals])
    return np.vstack([orders[:leaving], arrival_orders])
