"""Check what an engine's `replicate` does, and point its author to the line at fault.

A student's first engine will raise exceptions and return arrays of the wrong shape. Without these checks, the
traceback would end somewhere inside the harness, far from the mistake.
"""

from __future__ import annotations

import contextlib
import dis
import inspect
import linecache
import traceback
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import EngineError, RateError, shorten, warn
from .model.reaction_network import ReactionNetwork
from .results.paths import Paths
from .typing import Floats

if TYPE_CHECKING:
    from .engine import Engine


@contextlib.contextmanager
def pointing_at_the_line(engine: Engine) -> Iterator[None]:
    """Turn an exception from `engine.replicate` into an `EngineError` that quotes the line where it happened."""
    try:
        yield
    except (EngineError, RateError, MemoryError):  # these are not the fault of any one line
        raise
    except Exception as error:
        code = _code_of(engine)
        module = getattr(type(engine).replicate, "__module__", None)
        # Find the deepest line in the author's own module. Below it are only the libraries that this line called.
        # Each cell of a notebook is a file to itself, but all of them are one module.
        places = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_code.co_filename == code.co_filename or frame.f_globals.get("__name__") == module
        ]
        filename, line = places[-1] if places else (code.co_filename, code.co_firstlineno)
        problem = f"raised {type(error).__name__}: {error}"
        if not places and isinstance(error, TypeError):
            problem += ". Its arguments must be (self, network, start, times, rng)"
        raise _fault(engine, line, problem, filename) from error


def checked_paths(engine: Engine, returned: Any, network: ReactionNetwork, times: Floats) -> Paths:
    """Turn what `engine.replicate` returned into the `Paths` of one replicate, or say what is wrong with it."""
    if returned is None:
        problem = "returned nothing. End it with `return`, and the counts at each time"
        raise _fault(engine, _code_of(engine).co_firstlineno, problem)
    firings = np.zeros((len(times), 0))
    if _is_pair_of_tables(returned):
        transitions = [reaction.name for reaction in network.reactions]
        returned, firings = returned[0], _checked_table(engine, returned[1], times, transitions, "transition")
    counts = _checked_table(engine, returned, times, network.species, "compartment")
    whole = not (counts % 1).any() and not (firings % 1).any()
    return Paths(counts.T[:, None, :], firings.T[:, None, :], whole)


def warn_of_a_wrong_start(engine: Engine, paths: Paths, start: Floats, times: Floats) -> None:
    """Warn if the counts at t = 0 are not the start. Two common mistakes show there, and would otherwise pass."""
    first = paths.counts[:, 0, 0]
    if times[0] == 0 and not np.allclose(first, start):
        warn(
            f"{type(engine).__name__}.replicate gives {first.tolist()} at t = 0, but the start is {start.tolist()}. "
            "Return people and not shares, and record counts.copy() if the array changes afterwards."
        )


def _is_pair_of_tables(returned: Any) -> bool:
    """Tell `(counts, firings)` from a tuple that holds the counts at two times."""
    if not isinstance(returned, tuple) or len(returned) != 2:
        return False
    try:
        return np.ndim(returned[0]) == 2
    except ValueError:  # rows of different lengths
        return True


def _checked_table(engine: Engine, returned: Any, times: Floats, names: Sequence[str], kind: str) -> Floats:
    """Check a table that has a row for each time, and a column for each of `names`."""
    expected = (len(times), len(names))
    wanted = f"It must return an array of shape {expected}: a row for each of `times`, and a column for each {kind}"
    try:
        table = np.array(returned, dtype=float)
    except (TypeError, ValueError):
        problem = f"returned {shorten(returned)}, which is not a table of numbers. {wanted}"
        raise _fault(engine, _line_of_return(engine), problem) from None
    if table.shape != expected:
        problem = f"returned an array of shape {table.shape}. {wanted}"
        if table.shape == expected[::-1]:
            problem += ". Transpose it with .T"
        raise _fault(engine, _line_of_return(engine), problem)
    impossible = ~(np.isfinite(table) & (table >= 0))
    if impossible.any():
        row, column = np.argwhere(impossible)[0]
        problem = (
            f"returned {table[row, column]:g} for the {kind} {names[column]} at t = {times[row]:g}. "
            "A count must be finite and not negative"
        )
        raise _fault(engine, _line_of_return(engine), problem)
    return table


def _code_of(engine: Engine) -> CodeType:
    """The compiled code of the engine's `replicate`, beneath any decorators. It knows its file and its lines."""
    function = inspect.unwrap(type(engine).replicate)
    return getattr(function, "__code__", pointing_at_the_line.__code__)


def _line_of_return(engine: Engine) -> int:
    """The line of the `return` statement in `replicate`, or the line of its `def` if it has several."""
    code = _code_of(engine)
    lines = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname.startswith("RETURN_") and instruction.positions and instruction.positions.lineno:
            lines.add(instruction.positions.lineno)
    return lines.pop() if len(lines) == 1 else code.co_firstlineno


def _fault(engine: Engine, line: int, problem: str, filename: str | None = None) -> EngineError:
    """An error in the form of a traceback's entry, which editors and notebooks turn into a link."""
    filename = filename or _code_of(engine).co_filename
    message = f'{type(engine).__name__}.replicate {problem.rstrip(". ")}.\n  File "{filename}", line {line}'
    source = linecache.getline(filename, line).strip()
    if source:
        message += f"\n    {source}"
    return EngineError(message)
