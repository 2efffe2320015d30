"""The page's controls: what they offer for a model, and the view that their contents ask for.

A form is the dict that the browser sends, with every number still the text that was typed. `offer` makes the first form
for a model, and `read` checks a form and turns it into a `View`. Nothing in a form is trusted until it has been read.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import typer

from opioidsim.app.cli.options import number_or_text, read_whole
from opioidsim.app.plots.style import compartment_colours, engine_styles
from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError, shorten, suggest
from opioidsim.core.lowering.parts import EVERY, by_whole, part_name, split_name
from opioidsim.core.lowering.starts import by_group
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import load
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.schema_base import MAX_POPULATION
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.validate import choice, pick, positive_number, whole_number
from opioidsim.harness.engines import default_engines

from .switches import LABELS, Step, switches

Form = dict[str, Any]
TABS = ("paths", "extinction", "people")
MOST_SHOWN = 4  # compartments


@dataclass(frozen=True)
class View:
    """What a valid form asks for. `model` is `load(reference)` after the `steps`, and `shown` are compartments."""

    reference: str
    steps: tuple[Step, ...]
    model: AbstractModel
    tab: str
    population: int
    until: float
    seed: int
    engines: tuple[str, ...]
    shown: tuple[str, ...]


class _Start(NamedTuple):
    """A compartment's starting value as text, and whether that is a count of people or a share of them."""

    text: str
    is_count: bool


def can_run(engine: Engine, model: AbstractModel) -> bool:
    """Say whether an engine suits a model. One that follows people cannot run a reaction network from SBML."""
    return isinstance(model, Model) or not engine.needs_people


def _as_text(value: Any) -> str:
    """Write a value briefly, but with all its digits if the brief form would change it."""
    if isinstance(value, str):
        return value
    brief = f"{value:g}"
    return brief if float(brief) == value else repr(float(value))


def _parameter_values(model: AbstractModel) -> dict[str, float | str]:
    """Return the numbers and expressions that get a box: one for each group that a parameter names, but no table."""
    if not isinstance(model, Model):
        return dict(model.parameters)  # a model from SBML holds bare numbers
    values = {}
    for name, parameter in model.parameters.items():
        for key, value in _named_by_group(name, parameter.given()).items():
            if not isinstance(value, dict):
                values[key] = value
    return values


def _named_by_group(name: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Name each value of a table by group. One for "all other groups" has no name by which to change it."""
    if list(table) == [EVERY]:
        return {name: table[EVERY]}
    return {part_name(name, [group]): value for group, value in table.items() if group != EVERY}


def _parameter_texts(model: AbstractModel) -> dict[str, str]:
    return {name: _as_text(value) for name, value in _parameter_values(model).items()}


def _starts(model: AbstractModel) -> dict[str, _Start]:
    """Return the starting values that the page can change. A model from SBML has none."""
    if not isinstance(model, Model):
        return {}
    starts = {}
    for name in by_whole(model.settable_starts):
        compartment = model.compartments[name]
        shares = by_group(compartment.initial) if compartment.count is not None else by_group(compartment.initial or 0)
        for key, share in _named_by_group(name, shares).items():
            starts[key] = _Start(_as_text(share), is_count=False)
        for key, count in _named_by_group(name, by_group(compartment.count)).items():
            starts[key] = _Start(str(count), is_count=True)
    return starts


def _parameter_control(model: AbstractModel, name: str, value: float | str) -> dict[str, Any]:
    """Describe a parameter's box. Its slider has the model's range, or else 0 to three times the value."""
    parameter = model.parameters[name if name in model.parameters else split_name(name)[0]]
    span = None
    if not isinstance(value, str) and math.isfinite(value):  # an expression has no slider
        low, high = getattr(parameter, "range", None) or (sorted((0.0, 3 * value)) if value else (0.0, 1.0))
        span = [min(low, value), max(high, value)]
    return {"key": name, "span": span, "about": getattr(parameter, "description", "")}


def legend(model: AbstractModel) -> list[dict[str, str]]:
    """List the compartments with their labels and colours, as the templates take them."""
    colours = compartment_colours(model.labels)
    return [{"key": name, "label": label, "colour": colours[name]} for name, label in model.labels.items()]


def offer(reference: str) -> tuple[dict[str, Any], Form]:
    """Return the layout of the controls for a model, and the form that they hold at first.

    The engines on offer are those that `compare` checks by default. The textbook ones are too slow to follow a slider.
    """
    model = load(reference)
    parameters = _parameter_texts(model)
    starts = _starts(model)
    engines = default_engines()
    styles = engine_styles(engine.name for engine in engines)
    usable = [engine.name for engine in engines if can_run(engine, model)]
    layout = {
        "title": model.title,
        "time_unit": model.time_unit,
        "affected": bool(model.affected),
        "engines": [
            {"key": engine.name, "label": engine.label, "colour": styles[engine.name].colour} for engine in engines
        ],
        "compartments": legend(model),
        "parameters": [_parameter_control(model, name, value) for name, value in _parameter_values(model).items()],
        "starts": [{"key": name, "unit": "people" if start.is_count else "share"} for name, start in starts.items()],
        "switches": [
            {"key": name, "label": LABELS[name], "hint": switch.hint, "usable": switch.step is not None}
            for name, switch in switches(model).items()
        ],
    }
    form = {
        "model": reference,
        "tab": TABS[0],
        "population": f"{model.population:,}",
        "until": _as_text(model.until),
        "seed": "1",
        "engines": [usable[0], usable[-1]],  # two columns, for the engines that are least alike
        "shown": [split_name(model.affected[0])[0] if model.affected else next(iter(model.labels))],
        "switches": [],
        "parameters": list(parameters.values()),
        "starts": [start.text for start in starts.values()],
    }
    return layout, form


def _read_whole(label: str, text: str) -> int:
    with contextlib.suppress(ValueError):
        return int(text)  # this keeps every digit of a long seed, which a float would not
    try:
        return read_whole(text.strip())
    except typer.BadParameter as error:
        raise SettingsError(f"{label}: {error.message}") from None


def _changed_values(originals: Mapping[str, str], texts: Sequence[str]) -> dict[str, float | str]:
    """Read a list of text boxes, and return the values that differ from the model's."""
    if len(texts) != len(originals):
        raise SettingsError("The model file has changed since it was opened. Press Reset.")
    changed = {}
    for (name, original), text in zip(originals.items(), texts, strict=True):
        if not text.strip():
            raise SettingsError(f"{name} is empty. Give it a value, such as the model's {shorten(original)}.")
        if text.strip() != original.strip():
            changed[name] = number_or_text(text.strip())
    return changed


def _steps(model: AbstractModel, form: Form) -> list[Step]:
    """List the calls that turn the loaded model into the one that the form describes."""
    starts = _starts(model)
    parameters = _changed_values(_parameter_texts(model), form["parameters"])
    new_starts = _changed_values({name: start.text for name, start in starts.items()}, form["starts"])
    steps = [
        Step("with_parameters", parameters),
        Step("with_initial", {name: value for name, value in new_starts.items() if not starts[name].is_count}),
        Step("with_counts", {name: value for name, value in new_starts.items() if starts[name].is_count}),
    ]
    for name, switch in switches(model).items():
        if name in form["switches"] and switch.step is not None:
            steps.append(switch.step)
    return [step for step in steps if step.values]


def chosen_model(form: Form, references: Sequence[str]) -> str:
    """Return the model that a form names. It must be one that the server offered, so no page can open other files."""
    reference = form["model"]
    if reference not in references:
        raise SettingsError(f"unknown model {shorten(reference)}. {suggest(reference, references)}")
    return reference


def read(form: Form, references: Sequence[str]) -> View:
    """Check a form, and return the view that it asks for. A mistake raises an error that the page shows."""
    reference = chosen_model(form, references)
    model = load(reference)
    steps = _steps(model, form)
    for step in steps:
        model = step.apply(model)
    for name in form["shown"]:
        pick(model.labels, name, "compartment")  # refuses an unknown name
    if not 0 < len(form["shown"]) <= MOST_SHOWN:
        raise SettingsError(f"Under Show, choose 1 to {MOST_SHOWN} compartments.")
    return View(
        reference=reference,
        steps=tuple(steps),
        model=model,
        tab=choice("view", form["tab"], TABS),
        population=whole_number("The population", _read_whole("The population", form["population"]), MAX_POPULATION),
        until=positive_number("The horizon", model.model_time(number_or_text(form["until"].strip()))),
        seed=resolve_seed(_read_whole("The seed", form["seed"])),
        engines=tuple(engine.name for engine in default_engines() if engine.name in form["engines"]),
        shown=tuple(name for name in model.labels if name in form["shown"]),
    )


def preset(reference: str, changes: Mapping[str, float | str], **settings: float | None) -> Form:
    """Return the first form, with the values and `settings` that the command line gave."""
    layout, form = offer(reference)
    boxes = {}
    for part in ("starts", "parameters"):
        for index, control in enumerate(layout[part]):
            boxes[control["key"]] = (part, index)
    for name, value in changes.items():
        part, index = pick(boxes, name, "parameter or start")
        form[part][index] = _as_text(value)
    for name, setting in settings.items():
        if setting is not None:
            form[name] = f"{setting:,}" if name == "population" else str(setting)
    read(form, [reference])  # so that a mistake is reported on the terminal, before any server starts
    return form
