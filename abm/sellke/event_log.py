"""Collect what the event loop logs, for everyone or for a random sample of people, and hand it over as a `Log`.

To sample, each person's number is hashed to a random *priority*, and the log keeps the k people with the lowest. They
are a uniform sample of all who have lived so far, although nobody knows in advance how many that will be. As newcomers
arrive, the priority that is needed can only fall. So whoever is in the sample at the end has been followed throughout.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opioidsim.abm.hazards import Rules
from opioidsim.core.results.log import Log, Resumed, SampledPeople
from opioidsim.core.results.stays import index_type
from opioidsim.core.typing import Floats, Ints

from .rng import GOLDEN_GAMMA, scramble
from .starting_state import blocks
from .state import COURSE_TRAIT, LOG_ENTRY, NOWHERE, World

# The early events may be the busiest, so a large array grows by no more than a factor at once.
_MOST_GROWTH = 16
_SMALL_ARRAY = 2**25  # rows


class _GrowingArray:
    """An array to which rows can be added. Space is reserved ahead, so that they are seldom copied."""

    def __init__(self, rows: np.ndarray) -> None:
        self._array = rows
        self._length = len(rows)

    def __getstate__(self) -> dict[str, object]:
        return {"_array": self.rows, "_length": self._length}

    @property
    def rows(self) -> np.ndarray:
        return self._array[: self._length]

    def add(self, rows: np.ndarray, expected_growth: float = 1.0) -> None:
        """Add rows. `expected_growth` is the factor by which the array is likely to grow after that."""
        length = self._length + len(rows)
        if length > len(self._array):
            reserved = min(length * expected_growth, max(length * _MOST_GROWTH, _SMALL_ARRAY))
            reserved = max(reserved, 1.5 * self._length)
            larger = np.empty((int(reserved), *self._array.shape[1:]), self._array.dtype)
            larger[: self._length] = self.rows
            self._array = larger
        self._array[self._length : length] = rows
        self._length = length


class _Effects:
    """What a log needs to know of the model: the transitions in the model's order, and which traits are per course."""

    def __init__(self, rules: Rules) -> None:
        transitions = rules.transition_table[np.argsort(rules.transition_table["number"])]
        self.targets = transitions["target"]
        self.begins_stay = transitions["continues_stay"] == 0
        self.brings_newcomer = (transitions["replace"] != 0) | (transitions["source"] == rules.outside)
        self.is_per_course = rules.variables["kind"][: len(rules.model.agents.traits)] == COURSE_TRAIT

    def traits(self, world: World, slots: slice | Ints) -> Floats:
        """The traits of the people in some slots, with NaN for those of a course that they are not in."""
        has_value = ~self.is_per_course | world.in_course[:, world.people["compartment"][slots]].T
        return np.where(has_value, world.memory[slots, : len(self.is_per_course)], np.nan)

    def course_traits(self, world: World, slot: int) -> Floats:
        """Those of one person's traits that are drawn per course."""
        return self.traits(world, slice(slot, slot + 1))[0, self.is_per_course]


class _Starters(NamedTuple):
    """The people with whom a log begins, at some `time`. `traits` gives the rows that it is asked for."""

    time: float
    compartments: np.ndarray
    traits: Callable[[slice | Ints], Floats]


class FullLog:
    """Everyone's events."""

    def __init__(self, effects: _Effects, starters: _Starters, resumed: Resumed | None) -> None:
        self._effects = effects
        self._began, self._resumed = starters.time, resumed
        self._start = starters.compartments.copy()
        traits = starters.traits(slice(0, len(self._start)))
        # The smallest types that serve, to take little memory.
        types = {"time": np.float64, "person": np.int32, "transition": index_type(len(effects.targets))}
        self._columns = {field: _GrowingArray(np.zeros(0, kind)) for field, kind in types.items()}
        self._traits = _GrowingArray(traits[:, ~self._effects.is_per_course])
        self._course_traits = _GrowingArray(traits[:, self._effects.is_per_course])

    def add(self, entries: np.ndarray, traits: Floats, expected_growth: float) -> None:
        """Add LOG_ENTRY records, each with the traits of whoever begins a stay by it."""
        is_per_course = self._effects.is_per_course
        people = self._columns["person"].rows
        if entries["person"].max() > np.iinfo(people.dtype).max:
            self._columns["person"] = _GrowingArray(people.astype(np.int64))
        for field, column in self._columns.items():
            column.add(entries[field], expected_growth)
        if not is_per_course.all():
            self._traits.add(traits[self._effects.brings_newcomer[entries["transition"]]][:, ~is_per_course])
        if is_per_course.any():
            self._course_traits.add(traits[:, is_per_course], expected_growth)

    def amend(self, world: World, slot: int, now: float) -> None:
        """Log the present per-course traits of someone whose stay has just begun, in place of those that were drawn."""
        person, everyone = world.people["id"][slot], world.state[0]["next_id"]
        time, people, transition = (column.rows for column in self._columns.values())
        first = int(np.searchsorted(time, now))
        brings_newcomer = self._effects.brings_newcomer[transition[first:]]
        newcomers = everyone - np.cumsum(brings_newcomer[::-1])[::-1]
        is_theirs = np.where(brings_newcomer, newcomers, people[first:]) == person
        events = np.flatnonzero(is_theirs & self._effects.begins_stay[transition[first:]])
        row = len(self._start) + first + events[-1] if len(events) else person  # or they began so, at t = 0
        self._course_traits.rows[row] = self._effects.course_traits(world, slot)

    def log(self, everyone: int) -> Log:
        """Return everything that has happened so far, to so many people in all."""
        is_per_course = self._effects.is_per_course
        time, person, transition = (column.rows for column in self._columns.values())
        traits = np.zeros((everyone, 0)) if is_per_course.all() else self._traits.rows
        course_traits = self._course_traits.rows if is_per_course.any() else None
        return Log(self._start, time, person, transition, traits, course_traits, None, self._began, self._resumed)


class SampledLog:
    """The events of a random sample of `size` people. Choosing them takes nothing from the generator."""

    def __init__(self, effects: _Effects, starters: _Starters, size: int, rng: np.random.Generator) -> None:
        self._effects = effects
        self._began = starters.time
        self._size = size
        self._seed = copy.deepcopy(rng).integers(2**64, dtype=np.uint64)
        self._highest_priority = np.iinfo(np.uint64).max
        self._starters = self._everyone = len(starters.compartments)
        traits = ("traits", "f8", (len(self._effects.is_per_course),))
        self._people = _GrowingArray(np.zeros(0, [("person", "i8"), ("entered", "f8"), ("start", "i2"), traits]))
        self._events = _GrowingArray(np.zeros(0, [("entry", LOG_ENTRY), ("newcomer", "i8"), traits]))
        for block in blocks(self._starters):
            slots = block.start + np.flatnonzero(self._is_followed(np.arange(block.start, block.stop)))
            entered = np.full(len(slots), starters.time)
            self._add_people(slots, entered, starters.compartments[slots], starters.traits(slots))

    def _priority(self, people: Ints) -> np.ndarray:
        return scramble.py_func(self._seed + GOLDEN_GAMMA * people.astype(np.uint64))

    def _is_followed(self, people: Ints) -> np.ndarray:
        return self._priority(people) <= self._highest_priority

    def _add_people(self, people: Ints, entered: Floats, compartments: np.ndarray, traits: Floats) -> None:
        rows = np.zeros(len(people), self._people.rows.dtype)
        rows["person"], rows["entered"], rows["start"], rows["traits"] = people, entered, compartments, traits
        self._people.add(rows)
        if len(self._people.rows) > 2 * self._size:
            self._prune()

    def _prune(self) -> None:
        """Forget all but the people with the lowest priorities."""
        people, events = self._people.rows, self._events.rows
        if len(people) > self._size:
            self._highest_priority = np.partition(self._priority(people["person"]), self._size - 1)[self._size - 1]
            self._people = _GrowingArray(people[self._is_followed(people["person"])])
            self._events = _GrowingArray(events[self._is_followed(events["entry"]["person"])])

    def add(self, entries: np.ndarray, traits: Floats, expected_growth: float) -> None:
        """Add those of some LOG_ENTRY records that concern the sample. The arguments are those of `FullLog.add`."""
        bringing = np.flatnonzero(self._effects.brings_newcomer[entries["transition"]])
        newcomers = np.full(len(entries), NOWHERE)
        newcomers[bringing] = self._everyone + np.arange(len(bringing))
        self._everyone += len(bringing)

        kept = np.flatnonzero(self._is_followed(entries["person"]))
        events = np.zeros(len(kept), self._events.rows.dtype)
        events["entry"], events["newcomer"], events["traits"] = entries[kept], newcomers[kept], traits[kept]
        self._events.add(events)

        joining = bringing[self._is_followed(newcomers[bringing])]
        compartments = self._effects.targets[entries["transition"][joining]]
        self._add_people(newcomers[joining], entries["time"][joining], compartments, traits[joining])

    def amend(self, world: World, slot: int, now: float) -> None:
        """Do as `FullLog.amend` does, if the person is in the sample."""
        person, people, events = world.people["id"][slot], self._people.rows, self._events.rows
        if not self._is_followed(np.array([person]))[0]:
            return
        events = events[np.searchsorted(events["entry"]["time"], now) :]
        is_theirs = (events["entry"]["person"] == person) & (events["newcomer"] == NOWHERE)
        moves = np.flatnonzero(is_theirs & self._effects.begins_stay[events["entry"]["transition"]])
        row = events[moves[-1]] if len(moves) else people[np.searchsorted(people["person"], person)]
        row["traits"][self._effects.is_per_course] = self._effects.course_traits(world, slot)

    def log(self, everyone: int) -> Log:
        """Return what has happened so far to the sample, out of so many people in all."""
        self._prune()
        people, events, is_per_course = self._people.rows, self._events.rows, self._effects.is_per_course
        entries = events["entry"]
        course_traits = np.concatenate([people["traits"], events["traits"]])[:, is_per_course]
        return Log(
            start=people["start"],
            time=entries["time"],
            person=entries["person"],
            transition=entries["transition"],
            traits=people["traits"][:, ~is_per_course],
            course_traits=course_traits if is_per_course.any() else None,
            sample=SampledPeople(people["person"], people["entered"], events["newcomer"], self._starters, everyone),
            began=self._began,
        )


def start_log(
    rules: Rules, world: World, rng: np.random.Generator, *, history: bool | int, past: Log | None
) -> FullLog | SampledLog:
    """Begin the log of a world that has not yet run. If its people have a `past`, the log begins with all of that."""
    effects = _Effects(rules)
    if past is None:
        now, size = world.state[0]["now"], world.state[0]["next_id"]
        starters = _Starters(float(now), world.people["compartment"][:size], lambda rows: effects.traits(world, rows))
    else:
        entries, traits = _as_logged(past, effects)
        starters = _Starters(past.began, past.start, traits.__getitem__)
    log: FullLog | SampledLog
    if history is True:
        log = FullLog(effects, starters, None if past is None else past.resumed)
    else:
        log = SampledLog(effects, starters, history, rng)
    if past is not None and len(entries):
        log.add(entries, traits[len(past.start) :], 1.0)
    return log


def _as_logged(past: Log, effects: _Effects) -> tuple[np.ndarray, Floats]:
    """Turn a full log back into LOG_ENTRY records, and a row of traits for each starter and then each event."""
    entries = np.zeros(len(past.time), LOG_ENTRY)
    entries["time"], entries["person"], entries["transition"] = past.time, past.person, past.transition
    traits = np.full((len(past.start) + len(entries), len(effects.is_per_course)), np.nan)
    is_new_person = np.append(np.ones(len(past.start), bool), effects.brings_newcomer[past.transition])
    traits[np.ix_(is_new_person, ~effects.is_per_course)] = past.traits
    if past.course_traits is not None:
        traits[:, effects.is_per_course] = past.course_traits
    return entries, traits
