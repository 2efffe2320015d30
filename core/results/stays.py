"""Turn logs of events into arrays of stays, from which `Histories` makes its tables.

A *stay* is the time that one person spends in one compartment, from an entry to the next exit. A run can have millions
of them, so they are handled as whole NumPy arrays. The arrays are sorted by replicate, then person, then time. Each
person's stays are therefore one block of consecutive rows, and most questions come down to finding where blocks begin.

A change of group does not end a stay, and nor does a transition that is only counted. Questions about one group, such
as who was in "A[young]", are answered from *spells*, which are the stays cut at each change of group.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from opioidsim.core.typing import Floats, Ints

if TYPE_CHECKING:
    from opioidsim.core.model.compartmental import Model

    from .log import Log

NONE = -1  # in place of the index of a compartment, transition, person, drug or row


class Effects(NamedTuple):
    """What each reaction does: the species that it joins, and whether it replaces a person or continues a stay."""

    sources: np.ndarray
    targets: np.ndarray
    replaces: np.ndarray
    continues: np.ndarray

    def for_spells(self) -> Effects:
        """The same effects, except that a change of group ends one spell and begins another."""
        return self._replace(continues=self.continues & (self.sources == self.targets))


@dataclass(frozen=True, eq=False)
class Stays:
    """Arrays with an entry for each stay.

    `compartment` is the species in which the stay began, and `exit` is the reaction that ended it. One that is still
    going has the exit `NONE`, and NaN as its `end`.
    `initial` marks the stays that were under way when the run began. `course_traits` has a column for each trait that
    is drawn per course, and is None if there are none.
    """

    replicate: Ints
    person: Ints
    compartment: np.ndarray
    start: Floats
    end: Floats
    exit: np.ndarray
    initial: np.ndarray
    course_traits: Floats | None = None

    @functools.cached_property
    def is_first(self) -> np.ndarray:
        """Whether each stay is its person's first."""
        return starts_a_block(self.person) | starts_a_block(self.replicate)

    @property
    def first_rows(self) -> Ints:
        """The row of each person's first stay."""
        return np.flatnonzero(self.is_first)

    @property
    def last_rows(self) -> Ints:
        """The row of each person's last stay, which is the row before the next person's first."""
        return np.flatnonzero(np.roll(self.is_first, -1))

    @property
    def owner(self) -> Ints:
        """For each stay, the index of its person among the people of all replicates."""
        return np.cumsum(self.is_first) - 1


class Prescriptions(NamedTuple):
    """For each prescription, its drug as an index into `drug_names`, and the rows of its first and last stay."""

    drug_names: list[str]
    drug: Ints
    first_rows: Ints
    last_rows: Ints


def effects_of(model: Model) -> Effects:
    """Tabulate what a model's reactions do. An inflow has the source `NONE`, and an outflow that target."""
    moves, strata = model.expansion.moves, len(model.expansion.strata)
    sources = np.array([NONE if move.source is None else move.source for move in moves], np.int16)
    targets = np.array([NONE if move.target is None else move.target for move in moves], np.int16)
    replaces = np.array([move.replace for move in moves], bool)
    return Effects(sources, targets, replaces, continues=(sources // strata == targets // strata) & ~replaces)


def index_type(count: int) -> type:
    """Choose the smallest type of integer that can number so many reactions."""
    return np.int16 if count < np.iinfo(np.int16).max else np.int32


def starts_a_block(indices: np.ndarray) -> np.ndarray:
    """Mark each entry that differs from the one before it. The first is marked unless it is `NONE`."""
    return np.diff(indices, prepend=NONE) != 0


def rank_in_block(ordered: np.ndarray) -> Ints:
    """For each entry of a sorted array, count the equal entries before it. So [4, 4, 7] gives [0, 1, 0]."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def first_known(values: Floats, first_rows: Ints, last_rows: Ints) -> Floats:
    """For each range of rows, with both ends included, give its first value that is not NaN, or else NaN."""
    known_rows = np.append(np.flatnonzero(~np.isnan(values)), len(values))
    rows = known_rows[np.searchsorted(known_rows, first_rows)]
    return np.where(rows <= last_rows, np.append(values, np.nan)[rows], np.nan)


def newcomers(log: Log, effects: Effects) -> Ints:
    """For each event, give the number of the person whom it brings into the population, or `NONE`."""
    if log.sample is not None:  # the other arrivals are not in the log, so they cannot be counted
        return log.sample.newcomer
    brings_someone = (effects.replaces | (effects.sources == NONE))[log.transition]
    last_starter = len(log.start) - 1
    return np.where(brings_someone, last_starter + np.cumsum(brings_someone), NONE)


def entries(log: Log, effects: Effects) -> tuple[Ints, np.ndarray]:
    """Find who begins each stay: first for the entries of `log.start`, and then for the events that begin one.

    The second array marks those events.
    """
    is_entry = ((effects.targets != NONE) & ~effects.continues)[log.transition]
    newcomer = newcomers(log, effects)
    if log.sample is None:
        entrant = np.where(newcomer == NONE, log.person, newcomer)[is_entry]
        return np.append(np.arange(len(log.start)), entrant), is_entry
    is_entry &= newcomer == NONE  # a newcomer is either outside the sample, or has their first stay in `start`
    return np.concatenate([log.sample.person, log.person[is_entry]], dtype=np.int64), is_entry


def course_rows(log: Log, effects: Effects) -> Ints:
    """For each of a replicate's stays, sorted by person and time, give its row of `log.course_traits`."""
    person, is_entry = entries(log, effects)
    return _log_rows(log, is_entry)[np.argsort(person, kind="stable")]


def _log_rows(log: Log, is_entry: np.ndarray) -> Ints:
    """The row of `log.course_traits` for each stay, in the order of `entries`."""
    return np.append(np.arange(len(log.start)), len(log.start) + np.flatnonzero(is_entry))


def find_stays(logs: Sequence[Log], effects: Effects) -> Stays:
    """Find the stays of all replicates."""
    parts = [_stays_in(log, effects) for log in logs]
    replicate = np.repeat(np.arange(len(parts)), [len(part["person"]) for part in parts])
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Stays(replicate=replicate, **columns)


def _stays_in(log: Log, effects: Effects) -> dict[str, np.ndarray]:
    """Find one replicate's stays, by pairing each person's entries with their exits."""
    person, is_entry = entries(log, effects)
    entered = np.full(len(log.start), log.began) if log.sample is None else log.sample.entered
    order = np.argsort(person, kind="stable")  # a stable sort keeps each person's stays in order of time
    stays = {
        "person": person[order],
        "compartment": np.append(log.start, effects.targets[log.transition[is_entry]])[order],
        "start": np.append(entered, log.time[is_entry])[order],
        "end": np.full(len(order), np.nan),
        "exit": np.full(len(order), NONE, index_type(len(effects.targets))),
        "initial": order < len(log.start),
    }
    if log.sample is not None:
        stays["initial"] &= stays["person"] < log.sample.starters
    if log.course_traits is not None:
        stays["course_traits"] = log.course_traits[_log_rows(log, is_entry)[order]]

    # A person's k-th exit ends their k-th stay.
    is_exit = ((effects.sources != NONE) & ~effects.continues)[log.transition]
    exit_events = np.flatnonzero(is_exit)[np.argsort(log.person[is_exit], kind="stable")]
    leaver = log.person[exit_events]
    rows = np.searchsorted(stays["person"], leaver) + rank_in_block(leaver)
    stays["end"][rows] = log.time[exit_events]
    stays["exit"][rows] = log.transition[exit_events]
    return stays


def find_prescriptions(stays: Stays, model: Model) -> Prescriptions:
    """Find the prescriptions. Each is an unbroken series of one person's stays in compartments with the same drug."""
    drugs, names = model.declaration.drugs, list(model.compartments)
    drug_of_compartment = np.full(len(names), NONE)
    for index, compartments in enumerate(drugs.values()):
        drug_of_compartment[[names.index(name) for name in compartments]] = index

    drug = np.repeat(drug_of_compartment, len(model.expansion.strata))[stays.compartment]
    starts_series = stays.is_first | starts_a_block(drug)
    ends_series = np.roll(starts_series, -1)
    first_rows = np.flatnonzero(starts_series & (drug != NONE))
    last_rows = np.flatnonzero(ends_series & (drug != NONE))
    return Prescriptions(list(drugs), drug[first_rows], first_rows, last_rows)
