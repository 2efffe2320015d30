"""What happened to each person, as tables that are made from the agents engine's log of events.

The engine records only a `Log`: where everyone began, and then who made which transition when. `Histories` derives
stays, prescriptions and people from it when they are first asked for. The work on arrays is in `stays`. If the log
follows a sample of people, each table has just the rows that the whole log would give for them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opioidsim.core.errors import SettingsError, UnknownNameError
from opioidsim.core.lowering.parts import require_parts
from opioidsim.core.typing import Floats, Ints
from opioidsim.core.validate import pick

from .history_columns import ONGOING, Labels, add_traits
from .kaplan_meier import kaplan_meier
from .log import Log, SampledPeople
from .sampling import sample_size, scale_up
from .stays import (
    NONE,
    Effects,
    Prescriptions,
    Stays,
    effects_of,
    find_prescriptions,
    find_stays,
    first_known,
    newcomers,
    rank_in_block,
    starts_a_block,
)

if TYPE_CHECKING:
    from opioidsim.core.model.compartmental import Model

__all__ = ["ONGOING", "Histories", "Log", "SampledPeople"]


class Histories:
    """What happened to each person in a run of the agents engine. Get it as `run.histories`.

    The four tables are `events`, `stays`, `prescriptions` and `people`. Each is built when it is first asked for.
    People are numbered from 0 within each replicate, and all times are in the model's unit of time. A run that
    kept a sample has rows only for the people in it, under the numbers that they have in the whole population.

    The tables hold declared names. If the model has groups, each table also has a column for each kind of group, with
    the person's group just before the event, or at the start of the stay, the prescription or their time in the run.
    `events` also has the group after the event, as in `to_age` beside `age`.

    Parameters
    ----------
    model : Model
        The model that was run.
    logs : sequence of Log
        The log of events of each replicate.
    end : float
        The time up to which they ran.

    Examples
    --------
    >>> import opioidsim as osim
    >>> histories = osim.simulate("spar", "agents", population=2_000, seed=1, workers=1).histories
    >>> for stay in histories.stays_of(0).itertuples():
    ...     print(f"{stay.compartment} from t = {stay.start:.2f}: {stay.outcome}")
    S from t = 0.00: prescribe
    P from t = 3.46: finish
    S from t = 3.49: ongoing
    """

    def __init__(self, model: Model, logs: Sequence[Log], end: float) -> None:
        self.model, self.logs, self.end = model, logs, end
        self.index = {name: i for i, name in enumerate(model.compartments)}

    @property
    def sample_size(self) -> int | None:
        """How many people of each replicate have a history, if they are a random sample. Otherwise it is None."""
        return sample_size(self.logs)

    @functools.cached_property
    def events(self) -> pd.DataFrame:
        """A row per event, in order, with `replicate`, `time`, `person`, `transition`, `from`, `to` and `replaced_by`.

        If the person dies and is replaced, `replaced_by` is the newcomer, and `to` is where the newcomer starts.
        An intervention has a row for each person whom it moves. With groups, a column such as `to_age` has the group
        that goes with `to`: the person's after the event, or the newcomer's. It is missing where `to` is.
        """
        effects = self._effects
        transition = np.concatenate([log.transition for log in self.logs])
        newcomer = np.concatenate([newcomers(log, effects) for log in self.logs], dtype=np.int64)
        columns = {
            "replicate": np.repeat(np.arange(len(self.logs)), [len(log.time) for log in self.logs]),
            "time": np.concatenate([log.time for log in self.logs]),
            "person": np.concatenate([log.person for log in self.logs], dtype=np.int64),
            "transition": self._labels.transitions(transition),
            "from": self._labels.compartments(effects.sources[transition]),
            "to": self._labels.compartments(effects.targets[transition]),
            "replaced_by": pd.arrays.IntegerArray(newcomer, mask=~effects.replaces[transition]),
            **self._labels.groups(self._labels.places[transition]),
        }
        _add_groups_after(columns, self._labels, effects.targets[transition])
        return pd.DataFrame(columns, copy=False)

    @functools.cached_property
    def stays(self) -> pd.DataFrame:
        """A row per stay, with `replicate`, `person`, `compartment`, `start`, `end`, `outcome` and `began_before`.

        `outcome` is the transition that ended the stay. One that is still going has "ongoing", and NaN as its `end`.
        `began_before` marks a stay that was under way at time 0. Each trait that is drawn per course has a column too,
        with NaN for a stay outside a course.
        """
        stays = self._stay_arrays
        columns = {
            "replicate": stays.replicate,
            "person": stays.person,
            "compartment": self._labels.compartments(stays.compartment),
            "start": stays.start,
            "end": stays.end,
            "outcome": self._labels.outcomes(stays.exit),
            "began_before": stays.initial,
            **self._labels.groups(stays.compartment),
        }
        add_traits(columns, self._course_values)
        return pd.DataFrame(columns)

    @functools.cached_property
    def prescriptions(self) -> pd.DataFrame:
        """A row per prescription: an unbroken time in `prescribed` compartments that have the same drug.

        The columns are those of `stays`, with `number` and `drug` in place of `compartment`. `number` counts a
        person's prescriptions from 1. A trait that is drawn per course, such as a dose, has the first value that it
        took during the prescription, or NaN if it took none.
        """
        stays = self._stay_arrays
        drug_names, drug, first, last = self._prescription_arrays
        columns = {
            "replicate": stays.replicate[first],
            "person": stays.person[first],
            "number": 1 + rank_in_block(stays.owner[first]),
            "drug": pd.Categorical.from_codes(drug, drug_names),
            "start": stays.start[first],
            "end": stays.end[last],
            "outcome": self._labels.outcomes(stays.exit[last]),
            "began_before": stays.initial[first],
            **self._labels.groups(stays.compartment[first]),
        }
        add_traits(columns, {name: first_known(values, first, last) for name, values in self._course_values.items()})
        return pd.DataFrame(columns, copy=False)

    @functools.cached_property
    def people(self) -> pd.DataFrame:
        """A row per person, including those who died or left.

        The columns are `replicate`, `person`, the times `entered` and `left`, `first_compartment`, `last_compartment`,
        `outcome` (how they died or left, or "ongoing"), their number of `prescriptions`, and each lifelong trait as
        first drawn.
        """
        stays = self._stay_arrays
        first, last = stays.first_rows, stays.last_rows
        columns = {
            "replicate": stays.replicate[first],
            "person": stays.person[first],
            "entered": stays.start[first],
            "left": stays.end[last],
            "first_compartment": self._labels.compartments(stays.compartment[first]),
            "last_compartment": self._labels.compartments(stays.compartment[last]),
            "outcome": self._labels.outcomes(stays.exit[last]),
            "prescriptions": np.bincount(stays.owner[self._prescription_arrays.first_rows], minlength=len(first)),
            **self._labels.groups(stays.compartment[first]),
        }
        traits = np.concatenate([log.traits for log in self.logs])
        add_traits(columns, dict(zip(self.model.agents.lifelong_traits, traits.T, strict=True)))
        return pd.DataFrame(columns, copy=False)

    def events_of(self, person: int, replicate: int = 0) -> pd.DataFrame:
        """Select one person's events.

        Parameters
        ----------
        person : int
            The person's number, as in the table `people`.
        replicate : int, default 0
            The replicate that they belong to.

        Returns
        -------
        DataFrame
            Their rows of `events`.

        Raises
        ------
        OpioidsimError
            If there is no such person, or they are not in the sample. This holds for the other methods that take a
            person too.
        """
        return self._select_person(self._by_person, person, replicate)

    def stays_of(self, person: int, replicate: int = 0) -> pd.DataFrame:
        """Select one person's rows of `stays`. The arguments are those of `events_of`."""
        return self.stays.iloc[self._stay_rows(person, replicate)]

    def prescriptions_of(self, person: int, replicate: int = 0) -> pd.DataFrame:
        """Select one person's rows of `prescriptions`. The arguments are those of `events_of`."""
        return self._select_person(self.prescriptions, person, replicate)

    def course_values_of(self, person: int, replicate: int = 0) -> dict[str, Floats]:
        """Give each per-course trait's value in each of a person's stays. The arguments are those of `events_of`."""
        rows = self._stay_rows(person, replicate)
        return {name: values[rows] for name, values in self._course_values.items()}

    def stay_lengths(self, person: int, compartment: str, replicate: int = 0) -> Floats:
        """Measure each of a person's stays in a compartment.

        Parameters
        ----------
        person : int
            The person's number, as in the table `people`.
        compartment : str
            The compartment's name.
        replicate : int, default 0
            The replicate that the person belongs to.

        Returns
        -------
        ndarray
            The lengths, in order. A stay that is still going counts up to the end of the run.
        """
        stays, rows = self._stay_arrays, self._stay_rows(person, replicate)
        inside = stays.compartment[rows] // self._labels.strata == pick(self.index, compartment, "compartment")
        lengths = np.fmin(stays.end[rows], self.end) - stays.start[rows]
        return lengths[inside]

    def named(self, compartments: str | Sequence[str] | None) -> list[str]:
        """List the compartments that a question is about. None stands for the model's `affected` ones."""
        chosen = self.model.affected if compartments is None else compartments
        names = [chosen] if isinstance(chosen, str) else list(chosen)
        if not names:
            raise SettingsError("Name the compartments, or list them under affected in the model.")
        return names

    def distinct(self, compartments: str | Sequence[str], start: float = 0.0, end: float | None = None) -> Ints:
        """Count the people who were in these compartments at any time in a period, as `Run.distinct` describes."""
        start = self.model.model_time(start) if start else start
        end = self.end if end is None else self.model.model_time(end)
        if not 0 <= start <= end <= self.end:
            raise SettingsError(f"The period must run forward within 0 and {self.end:g}, not from {start} to {end}.")
        stays = self._spells
        ended_before = stays.end <= start  # this is False for NaN, the end of a stay that is still going
        rows = np.flatnonzero(self._is_in(compartments) & (stays.start <= end) & ~ended_before)
        one_per_person = rows[starts_a_block(stays.owner[rows])]
        return scale_up(np.bincount(stays.replicate[one_per_person], minlength=len(self.logs)), self.logs)

    def prescriptions_before(self, compartments: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Count the prescriptions before each person's first entry, as `Run.prescriptions_before` describes."""
        stays = self._spells
        first_rows, entry_rows = stays.first_rows, self._first_entry_rows(compartments)
        entered_later = entry_rows > first_rows  # someone who began there has no known first entry
        first_rows, entry_rows = first_rows[entered_later], entry_rows[entered_later]
        prescription_rows = self._spells_that_begin_prescriptions
        in_between = np.searchsorted(prescription_rows, entry_rows) - np.searchsorted(prescription_rows, first_rows)
        columns = {
            "replicate": stays.replicate[entry_rows],
            "person": stays.person[entry_rows],
            "time": stays.start[entry_rows],
            "transition": self._labels.outcomes(stays.exit[entry_rows - 1]),
            "prescriptions": in_between,
        }
        return pd.DataFrame(columns)

    def time_to(self, compartments: str | Sequence[str] | None = None, *, since: str = "entry") -> pd.DataFrame:
        """Estimate the Kaplan-Meier curve of the time to a first entry, as `Run.time_to` describes."""
        pick(dict.fromkeys(("entry", "prescription")), since, "origin")  # this refuses any other value
        stays = self._spells
        entry_rows, last_rows = self._first_entry_rows(compartments), stays.last_rows
        origin_rows = self._first_new_prescription_rows() if since == "prescription" else stays.first_rows

        has_origin = origin_rows <= last_rows
        entered = entry_rows != NONE
        followed = has_origin & (~entered | (entry_rows > origin_rows))
        last_seen = np.fmin(stays.end[last_rows], self.end)
        stop = np.where(entered, stays.start[entry_rows], last_seen)
        return kaplan_meier(stop[followed] - stays.start[origin_rows[followed]], entered[followed])

    def stays_in(self, compartment: str) -> pd.DataFrame:
        """Select the rows of `stays` for a compartment, or those that began in a part of one, such as "P[young]"."""
        return self.stays[np.isin(self._stay_arrays.compartment, self._species(compartment))]

    @functools.cached_property
    def _effects(self) -> Effects:
        return effects_of(self.model)

    @functools.cached_property
    def _labels(self) -> Labels:
        return Labels(self.model)

    @functools.cached_property
    def _spells(self) -> Stays:
        """The stays, cut at each change of group."""
        effects = self._effects.for_spells()
        if np.array_equal(effects.continues, self._effects.continues):
            return self._stay_arrays
        return find_stays(self.logs, effects)

    @functools.cached_property
    def _spells_that_begin_prescriptions(self) -> Ints:
        if self._spells is self._stay_arrays:
            return self._prescription_arrays.first_rows
        return find_prescriptions(self._spells, self.model).first_rows

    @property
    def _course_values(self) -> dict[str, Floats]:
        """For each trait that is drawn per course, its value in each stay."""
        values = self._stay_arrays.course_traits
        if values is None:
            return {}
        return dict(zip(self.model.agents.course_traits, values.T, strict=True))

    @functools.cached_property
    def _stay_arrays(self) -> Stays:
        return find_stays(self.logs, self._effects)

    @functools.cached_property
    def _prescription_arrays(self) -> Prescriptions:
        return find_prescriptions(self._stay_arrays, self.model)

    @functools.cached_property
    def _by_person(self) -> pd.DataFrame:
        """The events, sorted by replicate and person."""
        return self.events.take(np.lexsort((self.events["person"], self.events["replicate"])))

    def _stay_rows(self, person: int, replicate: int) -> slice:
        """The rows of one person's stays. Everyone has at least one, so this also checks that the person exists."""
        rows = _rows_of(self._stay_arrays.replicate, self._stay_arrays.person, replicate, person)
        if rows.start == rows.stop:
            raise UnknownNameError(self._why_no_history(person, replicate))
        return rows

    def _why_no_history(self, person: int, replicate: int) -> str:
        sample = self.logs[int(replicate)].sample if replicate in range(len(self.logs)) else None
        if sample is not None and 0 <= person < sample.everyone:
            return (
                f"Person {person} of replicate {replicate} is not in the sample of {len(sample.person):,} whose "
                "histories were kept. The people table lists those who are. To keep everyone's, use history=True."
            )
        return f"Replicate {replicate} has no person {person}. The people table lists them."

    def _select_person(self, table: pd.DataFrame, person: int, replicate: int) -> pd.DataFrame:
        """One person's rows, which may be none, of a table that is sorted by replicate and person."""
        self._stay_rows(person, replicate)
        return table.iloc[_rows_of(table["replicate"], table["person"], replicate, person)]

    def _species(self, compartments: str | Sequence[str] | None) -> list[int]:
        """The species that some compartments, or parts of them, stand for."""
        index = {name: i for i, name in enumerate(self.model.expansion.species)}
        return [index[part] for name in self.named(compartments) for part in require_parts(name, index, "compartment")]

    def _is_in(self, compartments: str | Sequence[str] | None) -> np.ndarray:
        """Mark the spells in these compartments."""
        return np.isin(self._spells.compartment, self._species(compartments))

    def _first_entry_rows(self, compartments: str | Sequence[str] | None) -> Ints:
        """For each person, the row of their first spell in these compartments, or `NONE`."""
        owner = self._spells.owner
        rows = np.flatnonzero(self._is_in(compartments))
        rows = rows[starts_a_block(owner[rows])]
        entry_rows = np.full(len(self._spells.first_rows), NONE)
        entry_rows[owner[rows]] = rows
        return entry_rows

    def _first_new_prescription_rows(self) -> Ints:
        """For each person, the spell of their first prescription to start in the run, or a row past their last."""
        spells, rows = self._spells, self._spells_that_begin_prescriptions
        rows = rows[~spells.initial[rows]]
        rows_then_end = np.append(rows, len(spells.person))
        return rows_then_end[np.searchsorted(rows, spells.first_rows)]


def _add_groups_after(columns: dict[str, Any], labels: Labels, targets: np.ndarray) -> None:
    """Add the groups of the events' targets, as in `to_age`. A name that is taken gets another `to_` in front of it."""
    for kind, groups in labels.groups(targets).items():
        name = f"to_{kind}"
        while name in columns:
            name = f"to_{name}"
        groups[targets == NONE] = np.nan
        columns[name] = groups


def _rows_of(replicates: ArrayLike, people: ArrayLike, replicate: int, person: int) -> slice:
    """Find one person in two columns that are sorted by replicate and then by person."""
    replicate_start, replicate_end = np.searchsorted(np.asarray(replicates), [replicate, replicate + 1])
    start, end = np.searchsorted(np.asarray(people)[replicate_start:replicate_end], [person, person + 1])
    return slice(replicate_start + start, replicate_start + end)
