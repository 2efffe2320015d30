"""Store the agents' logs of events as tables that anyone can read, and rebuild the logs from those.

A log is not stored as it is. Its events are in the table `history`, and where people began is in `people`, with their
lifelong traits. That is all of format 1. Format 2 adds two things, and is written only for a run that needs one:

- For a model with per-course traits, the table `stays`, which has their value in each stay.
- For the histories of a sample, the entry `everyone` in the manifest's layout, with the number of people who lived in
  each replicate. It is null for a replicate whose log is not a sample.

Format 3 is that of models with groups and of resumed runs. The tables have a column for each kind of group, which
tells the part of a compartment or a transition from its declared name. A resumed run's layout has `began` if its logs
begin after time 0, and `resumed` with each replicate's `Resumed`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from opioidsim.core.model.compartmental import Model
from opioidsim.core.results.histories import Histories
from opioidsim.core.results.history_columns import Labels
from opioidsim.core.results.log import Log, Resumed, SampledPeople
from opioidsim.core.results.stays import NONE, Effects, course_rows, effects_of
from opioidsim.core.typing import Floats


def stored_tables(model: Model) -> list[str]:
    """Name the tables that hold the histories of this model. Each is an attribute of `Run`."""
    names = ["history", "people", "prescriptions"]
    if model.agents.course_traits:
        names.append("stays")
    return names


def layout_of(histories: Histories) -> dict[str, Any]:
    """Give what the manifest must say, beyond the tables, for the logs to be rebuilt."""
    first = histories.logs[0]
    layout: dict[str, Any] = {"starters": len(first.start) if first.sample is None else int(first.sample.starters)}
    if any(log.sample is not None for log in histories.logs):
        layout["everyone"] = [None if log.sample is None else int(log.sample.everyone) for log in histories.logs]
    if first.began:
        layout["began"] = first.began
    if first.resumed is not None:
        effects = effects_of(histories.model)
        layout["resumed"] = [_resumed_layout(log, effects) for log in histories.logs]
    return layout


def _resumed_layout(log: Log, effects: Effects) -> dict[str, Any]:
    """Write a log's `resumed` as JSON, without the people whose stay has ended since."""
    resumed = log.resumed
    assert resumed is not None
    ends_a_stay = ~effects.continues[log.transition[resumed.events :]]
    still_there = ~np.isin(resumed.person, log.person[resumed.events :][ends_a_stay])
    arrays = {"person": resumed.person[still_there].tolist(), "exposure": resumed.exposure[still_there].tolist()}
    return vars(resumed) | arrays | {"network_seed": str(resumed.network_seed)}  # too long for some readers of JSON


def _read_resumed(entry: Mapping[str, Any] | None) -> Resumed | None:
    if entry is None:
        return None
    person, exposure = np.array(entry["person"], np.int64), np.array(entry["exposure"], float)
    return Resumed(entry["time"], entry["events"], person, exposure, int(entry["network_seed"]))


def format_needed(histories: Histories | None) -> int:
    """Give the oldest format of a stored run that can hold these histories."""
    if histories is not None and (histories.model.agents.course_traits or "everyone" in layout_of(histories)):
        return 2
    return 1


def checked_arrays(histories: Histories) -> list[np.ndarray]:
    """List the arrays that a run's checksum covers. They are the same for the logs that `read_logs` rebuilds."""
    effects = effects_of(histories.model)
    arrays = []
    for log in histories.logs:
        arrays += [log.start, log.time, log.person, log.transition, log.traits]
        if log.course_traits is not None:
            values = log.course_traits[course_rows(log, effects)]
            missing = np.isnan(values)  # the bits of a NaN differ between processors
            arrays += [missing, values[~missing]]
        if (sample := log.sample) is not None:
            arrays += [sample.person, sample.entered, sample.newcomer, np.array([sample.starters, sample.everyone])]
    return arrays


def read_logs(
    model: Model, tables: Mapping[str, pd.DataFrame], layout: Mapping[str, Any], replicates: int
) -> list[Log]:
    """Rebuild each replicate's log from the stored tables, and from what `layout_of` gave."""
    events, people = tables["history"], tables["people"]
    times, persons = events["time"].to_numpy(), events["person"].to_numpy()
    labels = Labels(model)
    transitions = labels.reactions_in(events)
    first_compartments = labels.species_in(people, "first_compartment").astype(np.int16)
    traits = _last_columns(people, len(model.agents.lifelong_traits))

    starters = layout["starters"]
    logs = []
    for event_rows, people_rows, everyone, resumed in zip(
        _slices(events, replicates),
        _slices(people, replicates),
        layout.get("everyone", [None] * replicates),
        layout.get("resumed", [None] * replicates),
        strict=True,
    ):
        start, sample = first_compartments[people_rows], None
        if everyone is None:
            start = start[:starters]
        else:
            sample = _read_sample(events.iloc[event_rows], people.iloc[people_rows], starters, everyone)
        log = Log(
            start=start,
            time=times[event_rows],
            person=persons[event_rows],
            transition=transitions[event_rows],
            traits=traits[people_rows],
            sample=sample,
            began=layout.get("began", 0.0),
            resumed=_read_resumed(resumed),
        )
        logs.append(log)
    if "stays" in tables:
        return _with_course_traits(logs, model, tables["stays"])
    return logs


def _read_sample(events: pd.DataFrame, people: pd.DataFrame, starters: int, everyone: int) -> SampledPeople:
    """Rebuild a replicate's sample. An event from no compartment is an inflow, whose person is the newcomer."""
    replacement = events["replaced_by"].to_numpy(np.int64, na_value=NONE)
    newcomer = np.where(events["from"].isna(), events["person"], replacement)
    return SampledPeople(people["person"].to_numpy(), people["entered"].to_numpy(), newcomer, starters, everyone)


def _with_course_traits(logs: list[Log], model: Model, stays: pd.DataFrame) -> list[Log]:
    """Put each stay's per-course traits back in the row of the log at which that stay begins."""
    effects = effects_of(model)
    values = _last_columns(stays, len(model.agents.course_traits))
    completed = []
    for log, stay_rows in zip(logs, _slices(stays, len(logs)), strict=True):
        course_traits = np.full((len(log.start) + len(log.time), values.shape[1]), np.nan)
        course_traits[course_rows(log, effects)] = values[stay_rows]
        completed.append(dataclasses.replace(log, course_traits=course_traits))
    return completed


def _last_columns(table: pd.DataFrame, count: int) -> Floats:
    """The traits of a table. They are found by position, since a column may not have its trait's name."""
    return table.iloc[:, table.shape[1] - count :].to_numpy(float)


def _slices(table: pd.DataFrame, replicates: int) -> list[slice]:
    """The rows of each replicate, in a table that is sorted by replicate."""
    bounds = table["replicate"].searchsorted(np.arange(replicates + 1))
    return [slice(bounds[replicate], bounds[replicate + 1]) for replicate in range(replicates)]
