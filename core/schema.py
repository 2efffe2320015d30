"""The entries of a model, as a file or a Python program states them, and short errors for bad ones."""

import numbers
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from .errors import ModelError, shorten, suggest

FORMAT = 1
MAX_POPULATION = 10**12
MAX_COMPARTMENTS = 200
MAX_TRANSITIONS = 1_000
MAX_PARAMETERS = 2_000


def _number(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("should be a number, without quotes")
    if not -1e308 < float(min(max(value, -1e308), 1e308)) < 1e308:
        raise ValueError("should be a finite number")
    return value.item() if isinstance(value, np.generic) else value


def _formula(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError("should be a number, or an expression in quotes")
    return value if isinstance(value, str) else float(_number(value))


def _share(value: Any) -> Any:
    if isinstance(value, str):
        if value.strip().lower() != "rest":
            raise ValueError('should be a share between 0 and 1, or "rest"')
        return "rest"
    if not 0 <= _number(value) <= 1:
        raise ValueError("should be a share between 0 and 1 (for whole people, use count)")
    return float(value)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_number), Field(ge=0, le=MAX_POPULATION)]
Formula = Annotated[float | str, BeforeValidator(_formula)]


class Entry(BaseModel):
    """An immutable table of a model file."""

    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise describe(error, type(self), lambda path: ".".join([type(self).__name__, *path])) from None

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # nested tables keep their path


class Compartment(Entry):
    """A class of people. Give `initial`, a share of N or "rest", or `count`, in whole people.

    A stay in a `prescribed` compartment is a prescription. Compartments that name the same `drug` are one
    course of prescribing.
    """

    initial: Annotated[float | Literal["rest"], BeforeValidator(_share)] | None = None
    count: Whole | None = None
    label: str = ""
    prescribed: bool = False
    drug: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.initial is not None and self.count is not None:
            raise ValueError("has both initial and count; keep one")
        if self.drug and not self.prescribed:
            raise ValueError("names a drug, so it needs prescribed = true")
        return self


class Parameter(Entry):
    """A number, or an expression in `t` and other parameters. `range` is its plausible span."""

    value: Formula
    range: tuple[Number, Number] | None = None
    description: str = ""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("has its range backwards; write [low, high]")
        return self


class Transition(Entry):
    """A move at a hazard of `rate` per person. In Python, `source` and `target` stand for from and to.

    Without a source, people arrive at `rate * N`. Without a target, they leave. With `replace`, the person
    dies and a new one enters the target.
    """

    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    agent_rate: Formula | None = None
    replace: bool = False
    label: str = ""

    @model_validator(mode="after")
    def _moves_someone(self) -> Self:
        if self.source is None and self.target is None:
            raise ValueError("needs from, to or both")
        if self.replace and None in (self.source, self.target):
            raise ValueError("has replace = true, so it needs both from and to")
        if self.source == self.target and not self.replace:
            raise ValueError("leads back to its own compartment; change to, or add replace = true")
        if self.source is None and self.agent_rate is not None:
            raise ValueError("is an arrival, which has no person yet; remove its agent_rate")
        return self


def as_table(section: str, entry: Any) -> Any:
    """Expand the short forms `alpha = 0.1` and `S = "rest"`."""
    key = {"parameters": "value", "compartments": "initial"}.get(section)
    return entry if key is None or isinstance(entry, Mapping | Entry) else {key: entry}


class Declaration(Entry):
    """A whole model, after `extends` has been resolved."""

    format: Literal[1] = 1
    name: str = "model"
    title: str = ""
    description: str = ""
    citation: str = ""
    illustration: bool = False
    time_unit: str = "year"
    population: Annotated[Whole, Field(ge=1)] | None = None
    until: Positive = 10.0
    affected: tuple[str, ...] = ()
    compartments: Annotated[
        dict[str, Annotated[Compartment, BeforeValidator(lambda entry: as_table("compartments", entry))]],
        Field(min_length=1, max_length=MAX_COMPARTMENTS),
    ]
    parameters: dict[
        str, Annotated[Parameter, BeforeValidator(lambda entry: as_table("parameters", entry))]
    ] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    transitions: dict[str, Transition] = Field(default_factory=dict, max_length=MAX_TRANSITIONS)


def _keys_at(table: type[BaseModel], path: list[str]) -> list[str]:
    """The keys that the table at `path` accepts."""

    def inner(annotation: Any) -> type[BaseModel] | None:
        if typing.get_origin(annotation) is None and isinstance(annotation, type):
            return annotation if issubclass(annotation, BaseModel) else None
        return next(filter(None, map(inner, typing.get_args(annotation))), None)

    steps = iter(path)
    for step in steps:
        annotation = table.model_fields[step].annotation
        if typing.get_origin(annotation) is dict:
            next(steps, None)  # the entry's own name
        table = inner(annotation) or table
    keys = [field.alias or key for key, field in table.model_fields.items()]
    return [*keys, "extends"] if table is Declaration else keys


def describe(error: ValidationError, table: type[BaseModel], where: Callable[[list[str]], str]) -> ModelError:
    """The first problem in one sentence. A stray key comes first, since it often explains a missing one."""
    problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    path, kind = [str(step) for step in problem["loc"]], problem["type"]
    text = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if kind == "extra_forbidden":
        text = f"unknown key {shorten(path[-1])}. {suggest(path[-1], _keys_at(table, path[:-1]))}"
    elif kind == "missing":
        text = "is missing. Add it."
    elif kind in ("model_type", "dict_type"):
        text = f"should be a table, such as {{ key = value }}, not {shorten(problem['input'])}."
    elif kind == "tuple_type":
        text = f"should be a list in square brackets, not {shorten(problem['input'])}."
    elif kind == "too_long":
        text = f"has more entries than the limit of {problem['ctx']['max_length']:,}."
    elif kind == "too_short":
        text = "is empty. Add at least one entry."
    elif isinstance(problem["input"], Mapping):
        text += "."
    else:
        text += f", not {shorten(problem['input'])}."
    return ModelError(f"{where(path)}: {text}")
