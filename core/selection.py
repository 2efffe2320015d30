"""Check what a question names: its compartments, outputs, times and choices."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .base import BaseModel
from .errors import SettingsError, shorten, suggest
from .evaluate import Floats
from .network import Network
from .results import pick

MAX_POINTS = 1_000_000
Compartments = str | Sequence[str] | None


def names_in(label: str, value: object) -> list[str]:
    """Check a setting that is one name or several."""
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, Collection) and all(isinstance(key, str) for key in names)):
        raise SettingsError(f"{label} must be a name or a list of names, not {shorten(value)}.")
    return list(names)


def watched(model: BaseModel, network: Network, compartments: Compartments) -> tuple[int, ...]:
    """The indices of these compartments, by default the model's `affected`."""
    index = {key: i for i, key in enumerate(network.species) if network.counted[i]}
    chosen = model.affected if compartments is None else names_in("compartments", compartments)
    if not chosen:
        raise SettingsError(
            f"{model.source}: no compartment is named. Give compartments (--compartments), from "
            f"{', '.join(list(index)[:20])}{', or list them under affected in the model' * network.people}."
        )
    return tuple(sorted({pick(index, key, "compartment") for key in chosen}))


def joined(names: Sequence[str]) -> str:
    """As in "A", "A and R" or "A, H and R"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def choice(label: str, value: Any, known: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in known:
        raise SettingsError(f"unknown {label} {shorten(value)}. {suggest(value, known)}")
    return value.strip().lower()


def output_times(label: str, times: Any) -> Floats:
    """Check one time, or a list of them."""
    try:
        grid = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        raise SettingsError(f"{label} must be a list of numbers, not {shorten(times)}.") from None
    if grid.ndim != 1 or not 0 < grid.size <= MAX_POINTS:
        raise SettingsError(f"{label} must be a flat list of 1 to {MAX_POINTS:,} numbers.")
    if not np.isfinite(grid).all() or grid[0] < 0 or (np.diff(grid) <= 0).any():
        raise SettingsError(f"{label} must be finite, 0 or more, and increasing, not {shorten(times)}.")
    return grid


def read_output(network: Network, output: str | Sequence[str]) -> tuple[str, Floats, Floats]:
    """A sum of compartments and of transitions' events, as in "A + R": its label, and its weights on each kind."""
    size, moves = len(network.species), [reaction.name for reaction in network.reactions]
    index = {key: size + j for j, key in enumerate(moves)} | {key: i for i, key in enumerate(network.species)}
    flows = {f"flow_{key}": size + j for j, key in enumerate(moves)}
    parts = [
        part.strip() for text in names_in("output", output) for part in ([text] if text in index else text.split("+"))
    ]
    weights = np.zeros(size + len(moves))
    for part in parts or [""]:
        weights[
            flows[part] if part in flows and part not in index else pick(index, part, "compartment or transition")
        ] = 1.0
    return " + ".join(parts), weights[:size], weights[size:]
