"""The Python side of one replicate: it holds the arrays of `state.py`, runs the event loop, and collects the log.

The compiled loop cannot allocate memory, raise an error or call a user's code. It returns a status instead, and
`SellkeDriver` does what is needed and calls it again.
"""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from opioidsim.abm.contact_network import NO_NETWORK, ContactNetwork
from opioidsim.abm.distributions import trait_values, unit_mean
from opioidsim.abm.hazards import Rules
from opioidsim.core.compile.numba_tools import entry_point
from opioidsim.core.errors import RateError
from opioidsim.core.expressions.tree import Expr
from opioidsim.core.results.histories import Log
from opioidsim.core.seeds import name_key
from opioidsim.core.typing import Floats, Ints

from .bucket_queue import empty_queue, make_queue
from .event_log import start_log
from .event_loop import advance
from .fixed_step import run_fixed_steps, whole_steps
from .jumps import UpcomingJumps, orders_of_jump
from .large.arrays import Large
from .output_sums import OutputSums
from .resumed_state import Resumption, with_their_past
from .starting_state import draw_exponential_thresholds, empty_world, lengthened, populated, seed_streams, with_slots
from .state import BAD_RATE, FIRED, NO_COLUMN, NOT_SCHEDULED, OUT_OF_SEGMENTS, REACHED, RESCHEDULE, World
from .thresholds import queue_is_full

_PREDRAWN_ROWS = 2**10  # rows of traits and stays that are drawn at a time; a seed's numbers depend on it
_PREDRAWN_ROWS_FOR_COURSES = 2**13  # every course takes a row, and not just every newcomer
_SPARE_ROWS = 256  # an array that grows gets so many more, so that a small one does not grow again at once
_NO_ORDERS = np.zeros((0, 2), np.int64)

# Orders, from the last to the first, each with the id and the compartment that its person had when it was chosen.
Waiting = list[tuple[list[int], tuple[int, int]]]


class SellkeDriver:
    """One replicate, as arrays.

    `world` holds the arrays, and is replaced whenever one of them grows. `state` is its record of single numbers.
    `now` is the time that has been reached. With a `time_step`, `steps` counts the multiples of it that have passed,
    and `cut_at` is the latest time at which a step was cut short. `jumps` are the interventions still to come.
    `outputs` holds the counts, and below them the flows, at each of `times`. `history` is True or False, or the size
    of the sample of people to follow. `large` has the further arrays of a large model, or is None. A driver can be
    copied and pickled, and the copy goes on as it would.
    """

    def __init__(
        self,
        rules: Rules,
        rng: np.random.Generator,
        network: ContactNetwork | None,
        *,
        history: bool | int,
        time_step: float | None,
        resume: Resumption | None = None,
    ) -> None:
        self.rules = rules
        self.rng = rng
        self.network = network
        self.history = history
        self.time_step = time_step
        if resume is None:
            resume = Resumption(0.0, rules.network.whole_initial(quiet=True), rules.network.interventions)
        self.now = resume.time
        self.cut_at = resume.time - resume.unstepped
        self.steps = whole_steps(self.cut_at, time_step) if time_step else 0
        self.jumps = UpcomingJumps(resume.interventions, rules.network.values)
        self._rest_of_jump: Waiting | None = None
        self._coupled_seed = int(rng.integers(2**63)) if rules.coupled else None
        self._output_sums = None
        if rules.network.tallies:
            self._output_sums = OutputSums(rules.network.weights, resume.time, resume.counts)
        self.record(np.zeros(0))

        contacts = network or NO_NETWORK
        self.world = empty_world(rules, contacts, resume.time, resume.counts, fixed_step=time_step is not None)
        self.state = self.world.state[0]
        self.large = None
        if rules.is_large:
            self.large = Large(*(array.copy() for array in rules.large_arrays))
            self.large.read_at[:] = self.now
        self._link()
        self._predraw()
        if resume.past is None:
            self.world = populated(self.world, rules, contacts, rng, self._rng_for)
        else:
            self.world = with_their_past(self.world, rules, contacts, resume.past, rng, self._rng_for)
        self.outside_slot = int(self.state["slots"]) - 1
        self._log = start_log(rules, self.world, rng, history=history, past=resume.past) if history else None

        self._queue_capacity = 0
        events_each = 1 + rules.event_columns  # a person's shared event, and their personal ones
        self._rebuild_queue(0 if time_step else len(self.world.people) * events_each)
        self._mark_everyone_stale()

    def _link(self) -> None:
        """Compile what the model needs, and tell the event loop where that code and the generator are in memory."""
        generator = self.rng.bit_generator.ctypes
        addresses = {
            "next_random_bits": ctypes.cast(generator.next_uint64, ctypes.c_void_p).value,
            "rng_state": generator.state_address,
            **self.rules.functions,
        }
        for field, address in addresses.items():
            self.state[field] = address
        personal, continuing = self.state["personal"], self.rules.effects.continues.any()
        self._variant = (True if personal else None, True if continuing else None, self.large)
        examples = (self.world, _NO_ORDERS, 0.0, self.times, self.outputs, False, *self._variant)
        self._event_loop = entry_point(advance, examples)

    def _mark_everyone_stale(self) -> None:
        """Have the event loop schedule everyone's personal events before it goes on."""
        if self.rules.event_columns:
            self.state["stale_below"] = self.state["slots"]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is a view or machine code, and the chunks of the queue that have never been used."""
        kept = {name: value for name, value in vars(self).items() if name not in ("state", "_event_loop", "_variant")}
        return kept | {"world": self.world._replace(chunks=self.world.chunks[: self.state["chunks_used"]])}

    def __setstate__(self, kept: dict[str, Any]) -> None:
        vars(self).update(kept)
        # An array from a pickle may be read-only, and the event loop is compiled for arrays that it can write.
        world = World(*(np.require(array, requirements=["C", "W"]) for array in self.world))
        self.world = world._replace(chunks=lengthened(world.chunks, len(world.next_chunk)))
        self.state = self.world.state[0]
        if self.large is not None:
            self.large = Large(*(np.require(array, requirements=["C", "W"]) for array in self.large))
        self._link()

    # Random numbers.

    def _rng_for(self, purpose: str) -> np.random.Generator:
        """In a coupled run each purpose has a separate generator, so that a change to one leaves the rest alone."""
        if self._coupled_seed is None:
            return self.rng
        return np.random.default_rng([self._coupled_seed, name_key(purpose)])

    def _predraw(self) -> None:
        """Draw traits and stays ahead of need, since the event loop cannot call NumPy's samplers."""
        agents = self.rules.model.agents
        rows = _PREDRAWN_ROWS_FOR_COURSES if agents.course_traits else _PREDRAWN_ROWS
        columns = [trait_values(trait, self.rng, rows) for trait in agents.traits.values()]
        columns += [unit_mean(stay, self.rng, rows) for stay in agents.stay.values()]
        self.world = self.world._replace(predrawn=np.column_stack(columns) if columns else np.zeros((1, 0)))
        self.state["predrawn_used"] = 0

    def reseed(self, rng: np.random.Generator) -> None:
        """Take a new generator, and draw again all that was drawn ahead of time.

        An exponential threshold has no memory, so a new one changes nothing about the process. A shaped stay that is
        under way keeps its end.
        """
        nothing_to_do = np.array([[self.outside_slot, RESCHEDULE]], np.int64)
        list(self.order(nothing_to_do, report_each=False))  # an order brings the clocks up to the present
        if self.large is not None:  # apart from those of a large model
            self.world.channels["clock"] += self.world.clock_rates * (self.now - self.large.read_at)
            self.large.read_at[:] = self.now
        self.rng = rng
        self._link()
        # If this is the seed that the run began with, its first draws must not go to the same people again.
        draw_exponential_thresholds(self.world, np.random.default_rng(rng.integers(2**63, size=2)))
        self._predraw()
        if self.rules.coupled:
            self._coupled_seed = int(rng.integers(2**63))
            seed_streams(self.world, self.rules, self.state["slots"] - 1, self._rng_for)
        self.world.personal_events["threshold"] = NOT_SCHEDULED
        self.world.channels["size"][self.world.channels["event_column"] != NO_COLUMN] = 0
        self._mark_everyone_stale()
        self._rebuild_queue(self._queue_capacity)

    # One person.

    def id_in(self, slot: int) -> int:
        """The id of the person in a slot, or NOWHERE."""
        return self.world.people.item(slot)[0]  # the id is the first field, and `item` is the fastest way to it

    def traits_of(self, slot: int) -> dict[str, float]:
        """A person's traits. One that is drawn per course is 0 outside a course."""
        names = self.rules.model.agents.traits
        return dict(zip(names, self.world.memory[slot, : len(names)].tolist(), strict=True))

    def _column(self, leaf: str, trait: str) -> int:
        return self.rules.remembered.index(Expr(leaf, value=trait))

    def accumulated(self, slot: int, trait: str) -> float:
        """The integral so far of a trait that is drawn per course."""
        memory, stay = self.world.memory[slot], self.now - self.world.people["entered"][slot]
        return float(memory[self._column("accumulated", trait)] + memory[self._column("trait", trait)] * stay)

    def set_trait(self, slot: int, trait: str, value: float) -> None:
        """Change a trait from now on. The person must then be rescheduled, by an order."""
        memory, column = self.world.memory[slot], self._column("trait", trait)
        old_value, memory[column] = memory[column], value
        if trait not in self.rules.model.agents.course_traits:
            return
        stay = self.now - self.world.people["entered"][slot]
        # The event loop takes the value as holding since the stay began, so make up for that.
        memory[self._column("accumulated", trait)] += (old_value - value) * stay
        if stay == 0 and self._log is not None:  # the value that was drawn never applied, so the log gets this one
            self._empty_log()
            self._log.amend(self.world, slot, self.now)

    # Outputs.

    def record(self, times: Floats) -> None:
        """Set the output times. This must be done before time advances."""
        self.times = times
        self.outputs = np.zeros((self.rules.outside + len(self.rules.moves), len(times)))
        if self._output_sums is not None:
            self._output_sums.record(times)

    @property
    def counts_and_flows(self) -> Floats:
        """The present state, as a column of `outputs`."""
        return np.append(self.world.counts[:-1], self.world.flows)

    def record_again(self, rounding: float = 1e-12) -> None:
        """If the present is an output time, up to rounding, make its outputs show what has happened since."""
        recorded = self.times[: self.state["outputs_done"]]
        self.outputs[:, np.flatnonzero(recorded >= self.now * (1 - rounding))] = self.counts_and_flows[:, None]

    def tallies(self, *, present: bool = False) -> Floats:
        """The totals of the model's `[outputs]`, with a column for each output time, or one for the `present`."""
        sums = self._output_sums
        if sums is None:
            return np.zeros((0, 1 if present else len(self.times)))
        self._empty_log()
        if present:
            return sums.totals(self.counts_and_flows[:, None], sums.so_far[:, None], np.array([self.now]))
        return sums.totals(self.outputs, sums.at_times, self.times)

    def log(self) -> Log:
        """Return everything that has happened so far. It needs `history`."""
        assert self._log is not None
        self._empty_log()
        return self._log.log(int(self.state["next_id"]))

    # Running.

    def run(self, stop: float, *, report_each: bool, tick: Callable[[float], None]) -> Iterator[tuple[int, int]]:
        """Go on until the time `stop`, calling `tick` with the time now and then.

        With `report_each`, yield the slot and the transition after each event. Nothing runs until this is iterated.
        """
        yield from self._finish_jump(report_each=report_each)
        while self.jumps.next_time <= stop:
            yield from self._run_between_jumps(max(self.jumps.next_time, self.now), report_each=report_each, tick=tick)
            orders = orders_of_jump(self.jumps.take(), self.world, self.rules, self.rng)
            if report_each:
                self._rest_of_jump = self.one_by_one(orders)
                yield from self._finish_jump(report_each=True)
            else:
                yield from self.order(orders, report_each=False)
                self.record_again(rounding=0)
        yield from self._run_between_jumps(stop, report_each=report_each, tick=tick)

    def _finish_jump(self, *, report_each: bool) -> Iterator[tuple[int, int]]:
        """Move the rest of an intervention's people. A user's hook may have paused the run, or copied it, midway."""
        if self._rest_of_jump is not None:
            yield from self.order_one_by_one(self._rest_of_jump, report_each=report_each)
            self._rest_of_jump = None
            self.record_again(rounding=0)

    def _run_between_jumps(
        self, stop: float, *, report_each: bool, tick: Callable[[float], None]
    ) -> Iterator[tuple[int, int]]:
        if self.time_step:
            yield from run_fixed_steps(self, stop, self.time_step, report_each=report_each, tick=tick)
        else:
            yield from self._run_event_loop(_NO_ORDERS, stop, report_each=report_each, tick=tick)
        self.now = stop

    def order(self, orders: Ints, *, report_each: bool) -> Iterator[tuple[int, int]]:
        """Carry out rows of (slot, transition) at the present time, and yield as `run` does."""
        if len(orders):
            yield from self._run_event_loop(orders, self.now, report_each=report_each, tick=lambda now: None)

    def one_by_one(self, orders: Ints) -> Waiting:
        """Turn orders into a list for `order_one_by_one`, which remembers whom each was meant for."""
        when_chosen = self.world.people[orders[:, 0]][["id", "compartment"]].tolist()
        return list(zip(orders.tolist(), when_chosen, strict=True))[::-1]

    def order_one_by_one(self, waiting: Waiting, *, report_each: bool) -> Iterator[tuple[int, int]]:
        """Take orders off a list and carry them out, while a user's `on_transition` runs between them.

        That code may move someone whose turn has not yet come, and their order then no longer applies.
        """
        while waiting:
            order, id_and_compartment = waiting.pop()
            person = self.world.people[order[0]]
            if (person["id"], person["compartment"]) == id_and_compartment:
                yield from self.order(np.array([order], np.int64), report_each=report_each)

    def _run_event_loop(
        self, orders: Ints, stop: float, *, report_each: bool, tick: Callable[[float], None]
    ) -> Iterator[tuple[int, int]]:
        state = self.state
        orders_done = 0
        while True:
            state["orders_done"] = orders_done  # during a yield, a user's code may have given other orders
            status = self._event_loop(self.world, orders, stop, self.times, self.outputs, report_each, *self._variant)
            orders_done = state["orders_done"]
            self.now = max(self.now, float(state["now"]))
            if state["logged"] == len(self.world.log):
                self._empty_log()
            self._replenish()
            if status == BAD_RATE:
                raise self.rate_error()
            if status == REACHED:
                return
            if status == FIRED:
                yield int(state["last_slot"]), int(state["last_transition"])
            elif status == OUT_OF_SEGMENTS:
                self.extend_segments()
            tick(self.now)

    def rate_error(self) -> RateError:
        """Build the error for the invalid rate that a kernel has just noted."""
        if self.state["lacks_bound"]:
            self.state["lacks_bound"] = False
            return self.rules.no_bound_error(self.state["last_transition"], self.state["now"])
        return self.rules.error(self.state["last_transition"], self.state["now"], self.state["invalid_rate"])

    def extend_segments(self) -> None:
        """Prepare further time segments, for a community that runs past `until`. The present one becomes the first."""
        world = self.world
        more = self.rules.schedule(world.edges[-1], world.edges[-1] + self.rules.until)
        coefficients = np.vstack([world.coefficients[-1:], more.table])
        self.world = world._replace(coefficients=coefficients, edges=np.append(world.edges[-2], more.edges))
        self.state["segment"] = 0

    def _empty_log(self) -> None:
        """Add what the event loop has logged to the outputs, and copy it out if histories are kept."""
        logged = self.state["logged"]
        if self._output_sums is not None:
            self._output_sums.add(self.world.log[:logged], self.outputs[:, : self.state["outputs_done"]])
        if self._log is not None and logged:
            # Events are guessed to go on at the same pace, with a little to spare.
            expected_growth = 1.1 * self.rules.until / self.now if 0 < self.now < self.rules.until else 1.0
            self._log.add(self.world.log[:logged], self.world.logged_traits[:logged], expected_growth)
        self.state["logged"] = 0

    def _replenish(self) -> None:
        """Give the event loop more of whatever it has run out of: traits and stays, slots, or space in the queue."""
        state, world = self.state, self.world
        if state["slots"] == len(world.people) and not state["vacant"]:
            # Growing by a factor keeps the total copying small.
            self.world = with_slots(world, len(world.people) * 5 // 4 + _SPARE_ROWS)
        if state["predrawn_used"] == len(world.predrawn):
            self._predraw()
        if queue_is_full.py_func(state["queue_space"], self.rules.event_columns):
            scheduled = int(world.channels["size"].sum())
            del world  # so that the old queue is freed before a larger one is made
            # Leave space for so many new events that rebuilding, which visits everyone, takes little time for each.
            self._rebuild_queue(max(self._queue_capacity, 2 * scheduled, scheduled + int(state["slots"]) // 4))

    def _rebuild_queue(self, capacity: int) -> None:
        """Empty the queue, and have the event loop put the scheduled events back. That drops the cancelled ones."""
        spare, large = _SPARE_ROWS + self.rules.event_columns, self.rules.is_large
        if capacity > self._queue_capacity or not len(self.world.due):
            self.world = self.world._replace(**make_queue(0, 0))
            self.world = self.world._replace(**make_queue(len(self.world.channels), capacity + spare, large=large))
            self._queue_capacity = capacity
        empty_queue(self.world, self._queue_capacity + spare, large=large)
