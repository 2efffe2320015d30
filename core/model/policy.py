"""Policies, which are changes to a baseline model, and the outcomes by which they are judged.

`scenario_models` turns each policy into a model. `usual_outcomes` finds the transitions to count when the user names
none: those that make a new case of addiction, and those that are deaths by overdose. `analysis/scenarios/` runs the
models and compares those counts.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from opioidsim.core.errors import ModelError, SettingsError, shorten
from opioidsim.core.expressions.tree import IDENTIFIER
from opioidsim.core.lowering.origins import Origins
from opioidsim.core.lowering.parts import parts_of, split_name
from opioidsim.core.lowering.wholes import briefly

from .base import AbstractModel
from .catalogue import load
from .compartmental import Model
from .toml_file import locate, override_entry
from .varied_inputs import INITIAL

# A table of changes to the baseline, or a whole model, or the name or path of one.
Policy = Mapping[str, Any] | AbstractModel | str | os.PathLike[str]

BASELINE = "baseline"
CASES = "cases"
DEATHS = "overdose_deaths"
MAX_SCENARIOS = 100
_SECTIONS = ("groups", "mixing", "compartments", "parameters", "transitions", "interventions", "outputs")

# Wordings that mention overdose but mean something else, such as "death other than by overdose" or "nonfatal overdose".
_NOT_A_FATAL_OVERDOSE = re.compile(
    r"\b(non|not|no|without|other than|except|excl\w*|unrelated|besides|apart from)\b[^;]{0,25}overdose"
    r"|nonoverdose|notoverdose|overdoses?\W+(excluded|unrelated|aside)|non\W?fatal|not fatal|surviv|reversed"
)


def changed(model: AbstractModel, changes: Mapping[str, Any]) -> AbstractModel:
    """Apply a table of changes, such as {"zeta": "2 * zeta", "initial_A": 0.01}.

    In its own formula, a parameter means its old value. A starting share is named as `initial_A`, or simply as `A`.
    Either may be one group's, as in "gamma[young]". A key such as "interventions" holds entries for that table.
    """
    compartment_named = {spelling: key for key in model.labels for spelling in (key, INITIAL + key)}
    sections, parameters, shares = {}, {}, {}
    for key, value in changes.items():
        whole = key if key in compartment_named else split_name(str(key))[0]
        if whole in model.parameters:
            parameters[key] = value
        elif key in _SECTIONS and isinstance(value, Mapping):
            sections[key] = value
        elif whole in compartment_named:
            shares[compartment_named[whole] + key.strip().removeprefix(whole)] = value
        else:
            parameters[key] = value
    if sections:
        model = _with_sections(model, sections)
    for key, value in list(parameters.items()):
        whole, groups = split_name(str(key))
        if groups and isinstance(value, str) and whole in IDENTIFIER.findall(value):
            parameters.setdefault(whole, whole)  # the other groups then follow the old value too, if a study sweeps it
    if parameters:
        model = model.with_relative(parameters)
    if shares:
        model = model.with_initial(shares)
    return model


def _with_sections(model: AbstractModel, sections: Mapping[str, Mapping[str, Any]]) -> Model:
    """Add, change or drop entries, as a file that extends the model would. None drops one, and so does false."""
    if not isinstance(model, Model):
        raise ModelError(f"{model.source}: is a reaction network, so it has no {next(iter(sections))} to change.")
    tables = model.to_dict()
    weighed = {split_name(name)[0] for output in model.outputs.values() for name in output.per_event}
    for section, changes in sections.items():
        entries = tables.setdefault(section, {})
        for key, entry in changes.items():
            if entry is None or entry is False:
                # An output needs an intervention's name, so that stays, and moves nobody.
                entry = {"share": 0} if section == "interventions" and key in weighed else False
            elif isinstance(entry, Mapping) and not {"from", "source"}.isdisjoint(entry):
                entries.pop(key, None)  # it is declared afresh
            with Origins(model.source).errors_at(section, key):
                override_entry(entries, section, key, dict(entry) if isinstance(entry, Mapping) else entry)
    return model.redeclared(tables)


def scenario_models(baseline: AbstractModel, policies: Any, folder: Path = Path()) -> dict[str, AbstractModel]:
    """Return the baseline, and then a model for each named policy. A policy's file is looked for in `folder`."""
    if not isinstance(policies, Mapping):
        raise SettingsError(f'Name each policy, as in {{"treatment": {{"zeta": 0.5}}}}, not {shorten(policies)}.')
    if len(policies) > MAX_SCENARIOS:
        raise SettingsError(f"{len(policies):,} scenarios are past the limit of {MAX_SCENARIOS}. Use a sweep's grid.")
    models = {BASELINE: baseline}
    for name, policy in policies.items():
        if not isinstance(name, str) or not name.strip():
            raise SettingsError(f"A scenario's name must be some text, not {shorten(name)}.")
        if name == BASELINE and policy != {}:
            raise SettingsError(f"{BASELINE!r} stands for the model as it is. Give this policy another name.")
        try:
            models[name] = _model_under(policy, baseline, folder)
        except ModelError as error:
            raise ModelError(f"scenario {shorten(name)}: {error}") from None
    return models


def _model_under(policy: Any, baseline: AbstractModel, folder: Path) -> AbstractModel:
    """Make the model for one policy, and check that it can be run beside the baseline."""
    model: AbstractModel
    if isinstance(policy, str | os.PathLike):
        model = load(locate(os.fspath(policy), folder))
    elif isinstance(policy, Mapping):
        model = changed(baseline, policy)
    elif isinstance(policy, AbstractModel):
        model = policy
    else:
        raise ModelError(f"should be a table of changes, a model or a file, not {shorten(policy)}.")
    if model.time_unit != baseline.time_unit:
        raise ModelError(f"its time unit is {model.time_unit!r}. Use the baseline's, {baseline.time_unit!r}.")
    if model.calendar.known and baseline.calendar.known and model.calendar.start_year != baseline.calendar.start_year:
        raise ModelError("its origin is not the baseline's, so their runs would cover other years. Use the same one.")
    model.network().check_start()
    return model


def usual_outcomes(model: AbstractModel) -> dict[str, list[str]]:
    """Find the transitions that make a new case, and those that are deaths by overdose.

    A new case is a person who enters the affected compartments from outside them. A model has no key that marks an
    overdose, so that goes by a transition's name and label. A person who only changes group, or stays where they are,
    is neither. An outcome that has no transition is left out. Where only some parts of one count, those are named.
    """
    if not isinstance(model, Model):
        return {}
    expansion, entries = model.expansion, model.declaration.ways_to_move
    parts = {part for name in model.affected for part in parts_of(name, expansion.species)}
    affected = {index for index, name in enumerate(expansion.species) if name in parts}

    def compartment(species: int | None) -> int | None:
        return None if species is None else species // len(expansion.strata)

    moves = [move for move in expansion.moves if move.replace or compartment(move.source) != compartment(move.target)]
    sources = {compartment(move.source) for move in moves}
    overdoses = {key for key, entry in entries.items() if _is_fatal_overdose(f"{key}; {entry.label}")}
    found: dict[str, list[str]] = {CASES: [], DEATHS: []}
    for move in moves:
        was_affected = move.source in affected and not move.replace  # a replacement is a new person
        if move.target in affected and not was_affected:
            found[CASES].append(move.name)
        # A death replaces the person, takes them out of the model, or takes them to a compartment that nobody leaves.
        is_death = move.replace or move.target is None or compartment(move.target) not in sources
        if is_death and move.declared in overdoses:
            found[DEATHS].append(move.name)
    known = [move.name for move in expansion.moves]
    return {outcome: briefly(keys, known) if model.has_parts else keys for outcome, keys in found.items() if keys}


def _is_fatal_overdose(wording: str) -> bool:
    wording = wording.replace("_", " ").lower()
    return "overdose" in wording and not _NOT_A_FATAL_OVERDOSE.search(wording)


def guessed_deaths(models: Iterable[AbstractModel]) -> str:
    """Word a note of what is counted as overdose deaths, if a label alone decided any of it. Otherwise return ""."""
    for model in models:
        if not isinstance(model, Model) or DEATHS in model.outputs:
            continue
        entries = model.declaration.ways_to_move
        counted = usual_outcomes(model).get(DEATHS, [])
        for key in counted:
            if "overdose" not in key.lower():
                return (
                    f"{DEATHS} counts {', '.join(map(repr, counted))}, since the label of {key!r} is "
                    f"{shorten(entries[key if key in entries else split_name(key)[0]].label)}. To choose for "
                    "yourself, put overdose in the names of just those transitions, or name the outcomes."
                )
    return ""
