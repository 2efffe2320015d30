"""Carry a user's function into a copy of a Mesa model, so that it acts on the copy.

Python never copies a function. A reporter such as `lambda _: self.counts["A"]` would therefore go on reading the
original model, and a scheduled function would change it. So the copy gets a function with the same code, in which every
name for the model, or for a part of it, means the copy's.

`pickle` also refuses a lambda or a local function, and a `DataCollector` is full of them. Each is packed apart by
cloudpickle, with a numbered gap for each part of the model. The parts themselves go in the model's pickle.
"""

import contextlib
import copy
import dis
import io
import pickle
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import cloudpickle
import mesa


def belongs_to(model: mesa.Model, thing: Any) -> bool:
    """Whether a thing is the model, one of its agents, a method of either, or a collection that the model holds."""
    if isinstance(thing, MethodType):
        thing = thing.__self__
    if isinstance(thing, list | dict | set):
        return any(thing is attribute for attribute in vars(model).values())
    return thing is model or (isinstance(thing, mesa.Agent) and thing.model is model)


def portable(function: Any, model: mesa.Model) -> Any:
    """Return a stand-in that turns into the right function when it is copied or unpickled, if one is needed."""
    if not isinstance(function, FunctionType):
        return function
    has_no_public_name = "<" in function.__qualname__  # as in <lambda> and <locals>
    return _StandIn(function, model) if has_no_public_name or _uses(function, model, set()) else function


class _StandIn:
    def __init__(self, function: FunctionType, model: mesa.Model) -> None:
        self.function, self.model = function, model

    def __deepcopy__(self, memo: dict[int, Any]) -> FunctionType:
        return _redirected(self.function, self.model, lambda part: copy.deepcopy(part, memo), {})

    def __reduce__(self) -> tuple[Any, ...]:
        packed = io.BytesIO()
        packer = _Packer(packed, self.model)
        # A new function cannot be found by its name, so cloudpickle packs what it uses too.
        packer.dump(_redirected(self.function, self.model, lambda part: part, {}))
        return _unpack, (packed.getvalue(), packer.parts)


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, model: mesa.Model) -> None:
        super().__init__(file)
        self.model = model
        self.parts: list[Any] = []

    def persistent_id(self, thing: Any) -> int | None:
        if not belongs_to(self.model, thing):
            return None
        self.parts.append(thing)
        return len(self.parts) - 1


class _Unpacker(pickle.Unpickler):
    parts: list[Any]

    def persistent_load(self, number: int) -> Any:
        return self.parts[number]


def _unpack(packed: bytes, parts: list[Any]) -> FunctionType:
    unpacker = _Unpacker(io.BytesIO(packed))
    unpacker.parts = parts
    return unpacker.load()


def _global_names(code: CodeType) -> set[str]:
    inner = [_global_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}.union(*inner)


def _outer_values(function: FunctionType) -> dict[tuple[str, Any], Any]:
    """Return what a function takes from outside: its global and enclosed variables, and its default arguments."""
    values: dict[tuple[str, Any], Any] = {}
    for name in sorted(_global_names(function.__code__) & function.__globals__.keys()):
        value = function.__globals__[name]
        if not isinstance(value, FunctionType) or value.__module__ == function.__module__:  # not into libraries
            values["global", name] = value
    for position, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            values["enclosed", position] = cell.cell_contents
    values |= {("default", position): value for position, value in enumerate(function.__defaults__ or ())}
    return values | {("keyword", name): value for name, value in (function.__kwdefaults__ or {}).items()}


def _uses(thing: Any, model: mesa.Model, seen: set[FunctionType]) -> bool:
    """Whether a thing is a part of the model, or a function that names one, perhaps by way of other functions."""
    if not isinstance(thing, FunctionType):
        return belongs_to(model, thing)
    if thing in seen:
        return False
    seen.add(thing)
    return any(_uses(value, model, seen) for value in _outer_values(thing).values())


def _redirected(thing: Any, model: mesa.Model, twin_of: Callable[[Any], Any], done: dict[Any, FunctionType]) -> Any:
    """Return a function that has a twin in place of each part of the model. All else is shared with the original."""
    if not _uses(thing, model, set()):
        return thing
    if not isinstance(thing, FunctionType):
        return twin_of(thing)
    if thing in done:  # a function that schedules itself again names itself
        return done[thing]

    changing = {place: value for place, value in _outer_values(thing).items() if _uses(value, model, set())}
    cells = [CellType() if ("enclosed", i) in changing else cell for i, cell in enumerate(thing.__closure__ or ())]
    has_new_globals = any(kind == "global" for kind, _ in changing)
    namespace = dict(thing.__globals__) if has_new_globals else thing.__globals__
    result = done[thing] = FunctionType(thing.__code__, namespace, thing.__name__, None, tuple(cells))
    defaults, keywords = list(thing.__defaults__ or ()), dict(thing.__kwdefaults__ or {})
    tables: dict[str, Any] = {"global": namespace, "default": defaults, "keyword": keywords}
    for (kind, key), value in changing.items():
        if kind == "enclosed":
            cells[key].cell_contents = _redirected(value, model, twin_of, done)
        else:
            tables[kind][key] = _redirected(value, model, twin_of, done)
    result.__defaults__, result.__kwdefaults__ = tuple(defaults), keywords
    return result
