"""What all the tables of a model file share: the kinds of value, and short errors for bad ones.

The tables are Pydantic classes. Pydantic reports every problem at once, in its own terms. `describe` picks one of
them, and words it as a sentence that names the entry and the fix. Study files use the same machinery.
"""

import datetime
import numbers
import re
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from opioidsim.core.errors import ModelError, shorten, suggest

MAX_POPULATION = 10**12
_KEYS_OF_FILES_ONLY = {
    "extends": "unknown key 'extends' outside a model file. In Python, load that model and use its with_ methods.",
    "file": "should be the path of an edge list, in quotes, in a model file. In Python, use with_network.",
    "weighted": "says how to read an edge list, so it needs file. Leave it out.",
}


def finite_number(value: Any) -> Any:
    """Refuse text, booleans, infinity and NaN, all of which Pydantic would otherwise take as numbers."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("should be a number, without quotes")
    if isinstance(value, np.generic):  # before the comparison, which would overflow a float32
        value = float(value) if isinstance(value, np.floating) else value.item()
    if not abs(value) < 1e308:  # type: ignore[operator]
        raise ValueError("should be a finite number")
    return value


def number_or_text(value: Any) -> Any:
    """Check a value that is a number or the text of a formula."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError("should be a number, or an expression in quotes")
    return value if isinstance(value, str) else float(finite_number(value))


def moment(value: Any) -> float | str:
    """Check a time, which is a number or a date. A date is kept as text, which any kind of file can hold."""
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    if isinstance(value, str) and re.match(r"\s*\d{4}(?![\d.])", value):
        return value
    return float(finite_number(value))


def as_list(value: Any) -> Any:
    """Turn an array, a range or a column of a table into a list, and leave anything else for Pydantic to refuse."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else value


Number = Annotated[float, BeforeValidator(finite_number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(finite_number), Field(ge=0, le=MAX_POPULATION)]
Formula = Annotated[float | str, BeforeValidator(number_or_text)]
Moment = Annotated[float | str, BeforeValidator(moment)]


class Entry(BaseModel):
    """An immutable table of a model file. It refuses unknown keys, and raises ModelError for any bad value."""

    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise describe(error, type(self), lambda path: ".".join([type(self).__name__, *path])) from None

    # Pydantic would otherwise call this __init__ for each nested table too, and an error would lose its outer path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Unpickle a table. A key that is newer than the pickle gets its default."""
        saved = state["__dict__"]
        values = {
            key: saved[key] if key in saved else field.get_default(call_default_factory=True)
            for key, field in type(self).model_fields.items()
        }
        super().__setstate__(state | {"__dict__": values})


def _table_in(annotation: Any) -> type[BaseModel] | None:
    """Find the class of table inside an annotation such as `dict[str, Transition]` or `Contacts | None`."""
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return annotation if issubclass(annotation, BaseModel) else None
    for part in typing.get_args(annotation):
        table = _table_in(part)
        if table is not None:
            return table
    return None


def _keys_at(table: type[BaseModel], path: list[str]) -> list[str]:
    """List the keys that are accepted at a path such as ["transitions", "treat"], starting from `table`."""
    steps = iter(path)
    for step in steps:
        annotation = table.model_fields[step].annotation
        if typing.get_origin(annotation) is dict:
            next(steps, None)  # the next step is a name that the user chose, and not a field
        table = _table_in(annotation) or table
    keys = [field.alias or key for key, field in table.model_fields.items()]
    if "compartments" in keys:  # the top of a file also takes `extends`, which is gone by the time Pydantic sees it
        keys.append("extends")
    if "edges" in keys:  # and so are the keys that say how to read a network from a file
        keys += ["file", "weighted"]
    return keys


def describe(error: ValidationError, table: type[BaseModel], where: Callable[[list[str]], str]) -> ModelError:
    """Make a one-line error from the first problem that Pydantic found in a `table`.

    `where` turns the path of keys to the problem into the start of the message, such as "town.toml: parameters.mu".
    """
    path, text = first_problem(error, table)
    return ModelError(f"{where(path)}: {text}")


def first_problem(error: ValidationError, table: type[BaseModel]) -> tuple[list[str], str]:
    """Return the path of keys to the first problem that Pydantic found in a `table`, and a sentence about it."""
    problems = error.errors()
    # An unknown key comes first, since a misspelt key is also reported as a missing one.
    unknown_keys = [problem for problem in problems if problem["type"] == "extra_forbidden"]
    problem = unknown_keys[0] if unknown_keys else problems[0]
    path = [str(step) for step in problem["loc"]]
    if not unknown_keys:
        return path, _bad_value_text(problem)
    known = _keys_at(table, path[:-1])
    if path[-1] in known:
        return path, _KEYS_OF_FILES_ONLY.get(path[-1], f"unknown key {shorten(path[-1])} here. Leave it out.")
    return path, f"unknown key {shorten(path[-1])}. {suggest(path[-1], known)}"


def _bad_value_text(problem: Mapping[str, Any]) -> str:
    """Say what is wrong with a value, in the terms of a TOML file."""
    kind, value = problem["type"], problem["input"]
    if kind == "missing":
        return "is missing. Add it."
    if kind in ("model_type", "dict_type"):
        return f"should be a table, such as {{ key = value }}, not {shorten(value)}."
    if kind == "tuple_type":
        return f"should be a list in square brackets, not {shorten(value)}."
    if kind == "too_long":
        return f"has more entries than the limit of {problem['ctx']['max_length']:,}."
    if kind == "too_short":
        return "is empty. Add at least one entry."
    text = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if text.endswith((".", "?")):  # a finished sentence, such as "is not known. Did you mean 'gamma'?"
        return f"{shorten(value)} {text}"
    if isinstance(value, Mapping):  # the problem is with a whole table, which is too long to quote
        return f"{text}."
    return f"{text}, not {shorten(value)}."
