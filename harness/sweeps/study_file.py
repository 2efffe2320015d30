"""Read and check a study: a model, a design of points, and the engines, populations and scenarios to run them on.

A study is a TOML file, or the same tables in Python. For example:

    model = "spar"
    engines = ["ode", "ssa"]
    replicates = 20

    [grid]
    sigma = [0.3, 0.9]

    [scenarios]
    treatment = { zeta = "2 * zeta" }

`read_study` first expands the shorthands, then has Pydantic check the keys and types against `_Declaration`, and
then loads the models and fills in the defaults. The result is a `StudyFile`.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from opioidsim.core.errors import ModelError, OpioidsimError, SettingsError, shorten
from opioidsim.core.lowering.wholes import has_entry
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import load
from opioidsim.core.model.policy import BASELINE, changed, scenario_models
from opioidsim.core.model.schema_base import Entry, Number, Positive, Whole, describe
from opioidsim.core.model.toml_file import locate, read_toml
from opioidsim.core.model.varied_inputs import Inputs, span_of
from opioidsim.core.store.atomic import PathLike, as_path
from opioidsim.core.store.manifest import model_record
from opioidsim.core.validate import choice
from opioidsim.harness.engine_list import ENGINES
from opioidsim.harness.engines import engine_class
from opioidsim.harness.settings import MAX_REPLICATES, horizon_of

from .grid import MAX_SAMPLE, METHODS, Axis, Design, Span

FORMAT = 1
MAX_STEPS = 1_000_000
_PLURAL_OF = {"engine": "engines", "population": "populations"}


def _listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _axis(entry: Any) -> Any:
    """Let a list of values stand for the table { values = [...] }."""
    return entry if isinstance(entry, Mapping) else {"values": _listed(entry)}


def _span(entry: Any) -> Any:
    """Let [low, high] stand for a table with those ends, and "range" for one without, which takes the model's."""
    if isinstance(entry, list | tuple) and len(entry) == 2:
        return {"from": entry[0], "to": entry[1]}
    if entry != "range" and not isinstance(entry, Mapping):
        raise ValueError('should be [low, high], { from = low, to = high, log = true } or "range"')
    return {} if entry == "range" else entry


class _Span(Entry):
    """An entry of `sample.vary`."""

    low: Number | None = Field(None, alias="from")
    high: Number | None = Field(None, alias="to")
    log: bool = False


class _Axis(_Span):
    """An entry of `[grid]`: either `values`, or a span with `steps`."""

    steps: Annotated[Whole, Field(ge=2, le=MAX_STEPS)] | None = None
    values: Annotated[tuple[Number, ...], Field(min_length=1)] | None = None


class _Sample(Entry):
    """The table `[sample]`."""

    method: str = "sobol"
    size: Annotated[Whole, Field(ge=1, le=MAX_SAMPLE)]
    vary: Annotated[dict[str, Annotated[_Span, BeforeValidator(_span)]], Field(min_length=1)]


_Count = Annotated[Whole, Field(ge=1, le=MAX_REPLICATES)]


class _Declaration(Entry):
    """A study as it is written."""

    format: Literal[1] = 1
    title: str = ""
    model: Any
    set: dict[str, Any] = Field(default_factory=dict)
    engines: Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)] = ("ode",)
    populations: Annotated[tuple[Annotated[Whole, Field(ge=1)], ...], BeforeValidator(_listed)] = ()
    until: Positive | None = None
    times: Annotated[tuple[Number, ...], BeforeValidator(_listed)] | None = None
    replicates: dict[str, _Count] = Field(default_factory=dict)
    flows: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    seed: Annotated[int, Field(ge=0, strict=True)] | None = None
    coupled: bool | None = None
    grid: dict[str, Annotated[_Axis, BeforeValidator(_axis)]] = Field(default_factory=dict)
    sample: _Sample | None = None
    scenarios: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class StudyFile:
    """A study with its models loaded and its defaults filled in.

    `source` names it in messages. `models` has a model for each scenario, the baseline among them. `replicates` has a
    number for each engine, and so also lists the engines. `until` is a time, or "equilibrium". With `coupled`, the
    scenarios use common random numbers.
    """

    source: str
    models: Mapping[str, AbstractModel]
    design: Design
    populations: tuple[int, ...]
    replicates: Mapping[str, int]
    until: float | str
    times: tuple[float, ...] | None
    flows: tuple[str, ...]
    coupled: bool
    seed: int | None

    def record(self) -> dict[str, Any]:
        """Describe all that decides the numbers, other than the seed. Two studies are the same if their records are."""
        return {
            "engines and replicates": dict(self.replicates),
            "populations": self.populations,
            "until": self.until,
            "times": self.times,
            "flows": self.flows,
            "coupled": self.coupled,
            **self.design.record(),
            "model": model_record(self.models[BASELINE]),
            "scenarios": {key: model_record(model) for key, model in self.models.items() if key != BASELINE},
        }


def read_study(study: PathLike | Mapping[str, Any], overrides: Mapping[str, Any]) -> StudyFile:
    """Read a study from a file or from a mapping. `overrides` replaces its keys, and adds to its `set`."""
    if isinstance(study, Mapping):
        tables, source, folder = dict(study), "study", Path()
    else:
        path = as_path(study)
        tables, source, folder = read_toml(path, FORMAT), str(path), path.parent
    if "model" not in tables and ("compartments" in tables or "extends" in tables):
        raise ModelError(f'{source}: is a model file, not a study. A study names it, as in model = "{source}".')

    for singular, plural in _PLURAL_OF.items():
        if singular in tables and plural not in tables:
            tables[plural] = tables.pop(singular)
    tables |= {key: value for key, value in overrides.items() if value is not None and key != "set"}
    to_equilibrium = tables.get("until") == "equilibrium"
    if to_equilibrium:
        del tables["until"]  # the declaration takes only a number
    if not isinstance(tables.get("replicates", {}), Mapping):
        tables["replicates"] = dict.fromkeys(ENGINES, tables["replicates"])  # one number serves every engine

    try:
        declaration = _Declaration.model_validate(_without_dates(tables, folder))
        model = changed(_load_model(declaration.model, folder), {**declaration.set, **(overrides.get("set") or {})})
        return _resolve(declaration, model, source, folder, to_equilibrium=to_equilibrium)
    except ValidationError as error:
        raise describe(error, _Declaration, lambda path: f"{source}: {'.'.join(path)}") from None
    except OpioidsimError as error:
        raise type(error)(f"{source}: {error}") from None


def _without_dates(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Turn any dates under `until` and `times` into the model's time, if it has an origin."""
    for key in ("until", "times"):
        given = _listed(tables.get(key, ()))
        if "model" in tables and any(isinstance(when, str | datetime.date) for when in given):
            times = _load_model(tables["model"], folder).model_times(given)
            tables = tables | {key: times if isinstance(tables[key], list | tuple) else times[0]}
    return tables


def _load_model(given: Any, folder: Path) -> AbstractModel:
    """The model that a study names. A path is taken from the study's folder."""
    if isinstance(given, AbstractModel):
        return given
    if not isinstance(given, str | Path):
        raise SettingsError(f"model: should be a catalogue name or a path in quotes, not {shorten(given)}.")
    return load(locate(str(given), folder))


def _resolve(
    declaration: _Declaration, model: AbstractModel, source: str, folder: Path, *, to_equilibrium: bool
) -> StudyFile:
    """Check the declaration against the model, and fill in the defaults."""
    engines = [engine_class(engine).name for engine in declaration.engines]
    for key, listed in (("engines", engines), ("populations", declaration.populations)):
        if len(set(listed)) < len(listed):
            raise SettingsError(f"{key}: has an entry twice. Keep one.")
    replicates = _replicates_by_engine(engines, declaration.replicates)
    models = scenario_models(model, declaration.scenarios, folder)
    has_scenarios = len(models) > 1

    times = None if declaration.times is None else tuple(model.model_times(declaration.times))
    until: float | str
    if to_equilibrium:
        until = "equilibrium"
    elif declaration.until is not None:
        until = horizon_of(model, declaration.until)
    elif times and times[-1] != 0:
        until = times[-1]
    else:
        until = model.until

    return StudyFile(
        source=source,
        models=models,
        design=_design(model, declaration),
        populations=declaration.populations or (model.population,),
        replicates=replicates,
        until=until,
        times=times,
        flows=declaration.flows,
        coupled=has_scenarios if declaration.coupled is None else declaration.coupled,
        seed=declaration.seed,
    )


def _replicates_by_engine(engines: list[str], declared: Mapping[str, int]) -> dict[str, int]:
    asked = {choice("engine", name, tuple(ENGINES)): count for name, count in declared.items()}
    replicates = {}
    for name in engines:
        engine = engine_class(name)
        replicates[name] = asked.get(name, engine.default_replicates) if engine.stochastic else 1
    return replicates


def _design(model: AbstractModel, declaration: _Declaration) -> Design:
    grid, sample = declaration.grid, declaration.sample
    varied = {} if sample is None else sample.vary
    names = Inputs(model, [*grid, *varied]).names  # these are checked, and in their standard spelling
    grid_names, sample_names = names[: len(grid)], names[len(grid) :]

    axes = tuple(_make_axis(model, key, name, grid[key]) for key, name in zip(grid, grid_names, strict=True))
    if sample is None:
        return Design(axes, spans=(), method="", size=1)
    spans = tuple(_make_span(model, name, varied[key]) for key, name in zip(varied, sample_names, strict=True))
    return Design(axes, spans, choice("sample.method", sample.method, METHODS), sample.size)


def _make_axis(model: AbstractModel, key: str, name: str, entry: _Axis) -> Axis:
    """The axis for the input `name`, which the study's grid spells as `key`."""
    if entry.values is not None and entry.model_fields_set == {"values"}:
        return Axis(name, entry.values, span=None, steps=0)
    if entry.values is None and entry.steps is not None:
        return Axis(name, values=None, span=_make_span(model, name, entry), steps=entry.steps)
    raise SettingsError(f"grid.{key}: give a list of values, or {{ from = low, to = high, steps = n }}.")


def _make_span(model: AbstractModel, name: str, entry: _Span) -> Span:
    """The span that an entry gives, or else the range that the model states for this input."""
    given = None if entry.low is None and entry.high is None else (entry.low, entry.high)
    if given is None and not has_entry(name, model.ranges):
        raise SettingsError(f"{name} has no range in the model. Give it one here, with from and to.")
    low, high = span_of(model, name, given)
    if entry.log and low <= 0:
        raise SettingsError(f"{name} has log = true, so its range must lie above 0.")
    return Span(name, low, high, entry.log)
