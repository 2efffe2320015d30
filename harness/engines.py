"""The way from an engine's name, or a user's instance, to an `Engine` with the options that were asked for."""

import dataclasses
import pkgutil
from typing import Any

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.validate import choice, joined

from .engine_list import ENGINES

EngineLike = str | Engine


def engine_class(name: str) -> type[Engine]:
    """Import the class of a listed engine. An unknown name raises a `SettingsError` that offers the nearest."""
    with without_garbage_collection():  # importing Numba and Mesa makes a great many objects
        return pkgutil.resolve_name(ENGINES[choice("engine", name, tuple(ENGINES))])


def default_engines() -> list[Engine]:
    """The stochastic engines that `compare` checks, unless it is given others."""
    return [engine_class(name)() for name in ENGINES if engine_class(name).compared_by_default]


def make_engine(engine: EngineLike, /, **options: Any) -> Engine:
    """Return the engine that a name or an instance stands for, with these of its options changed."""
    engine = _as_instance(engine)
    for option in options:
        if option not in engine.options():
            owners = [name for name in ENGINES if option in engine_class(name)().options()]
            whose = f"the {joined(owners)} engine" if len(owners) == 1 else f"the engines {joined(owners)}"
            raise SettingsError(f"{option} is a setting of {whose}, not of {engine.name}. Leave it out.")
    return dataclasses.replace(engine, **options) if options else engine  # type: ignore[type-var]


def with_options_it_has(engine: Engine, /, **options: Any) -> Engine:
    """Change those of the options that the engine has, and pass over the others."""
    return make_engine(engine, **{name: value for name, value in options.items() if name in engine.options()})


def _as_instance(engine: Any) -> Engine:
    if isinstance(engine, str):
        return engine_class(engine)()
    if isinstance(engine, type) and issubclass(engine, Engine):
        raise SettingsError(f"{engine.__name__} is a class. Pass an instance of it: {engine.__name__}().")
    if not isinstance(engine, Engine):
        raise SettingsError(
            f"unknown engine {shorten(engine)}. Give one of the names {', '.join(ENGINES)}, or an instance of a "
            "subclass of osim.Engine."
        )
    name, kind = engine.name, type(engine)
    if not isinstance(name, str) or not name.strip():
        raise SettingsError(f'{kind.__name__}.name must be some text, as in name = "mine", not {shorten(name)}.')
    choice(f"{kind.__name__}.parallelism", engine.parallelism, ("none", "processes", "threads"))
    if name.strip().lower() in ENGINES and kind is not engine_class(name):
        # A stored run holds only the name, so it would be repeated on the wrong engine.
        raise SettingsError(f"{kind.__name__}.name is {name!r}, which is one of our engines. Choose another name.")
    return engine
