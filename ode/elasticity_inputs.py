"""The inputs of an elasticity, and the direction in which each one moves a network's constants and its start.

A parameter that is a formula or a table has no one number to vary. It is given a factor of 1, and that is varied.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.expressions.tree import IDENTIFIER
from opioidsim.core.lowering.parts import by_whole, part_name, split_name
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.varied_inputs import Inputs, all_inputs

from .sensitivity_equations import Directions

_NUDGE = 1e-4  # the relative change of an input, by which the values that follow from it are differentiated


class Scaled(NamedTuple):
    """A `model` with factors. `names` has the parameter that each new one belongs to, or None if it is not an input."""

    model: AbstractModel
    names: dict[str, str | None]


def with_factors(model: AbstractModel) -> Scaled:
    """Put a factor of 1 on each parameter that is not a plain number, or is not one in every group."""
    if not isinstance(model, Model):
        return Scaled(model, {})
    tables = model.to_dict()
    parameters = tables.get("parameters", {})
    taken = [*model.parameters, *model.compartments, *model.agents.traits]
    stem = "factor_"
    while any(name.startswith(stem) for name in taken):
        stem += "_"

    names: dict[str, str | None] = {}
    in_mixing = _read_by(tables.get("mixing", {}), parameters)  # with a factor, a row would no longer add up to 1
    for k, key in enumerate(key for key in model.parameters if not _is_plain(model, key) and key not in in_mixing):
        entry, factor, original = parameters[key], f"{stem}{k}", f"{stem}{k}_times"
        names[factor] = key
        parameters[factor] = {"by": entry["by"], "value": {"*": 1.0}} if "by" in entry else {"value": 1.0}
        if isinstance(entry.get("value"), str):
            entry["value"] = f"{factor} * ({entry['value']})"
        else:
            parameters[key], parameters[original] = {"value": f"{factor} * {original}"}, entry
            names[original] = None
    return Scaled(model.redeclared(tables) if names else model, names)


def _is_plain(model: Model, key: str) -> bool:
    """Say whether a parameter is a number, or a number for each group."""
    value = model.parameters[key].value
    if isinstance(value, Mapping):
        return all(isinstance(part, int | float) for part in value.values())
    return key in model.constants


def _read_by(entry: Any, parameters: Mapping[str, Any]) -> set[str]:
    """Find the parameters that the formulas in an entry read, directly or through others."""
    if isinstance(entry, str):
        read = {word for word in IDENTIFIER.findall(entry) if word in parameters}
        return read.union(*(_read_by(parameters[word].get("value"), parameters) for word in read))
    parts = entry.values() if isinstance(entry, Mapping) else entry if isinstance(entry, list | tuple) else ()
    return set().union(*(_read_by(part, parameters) for part in parts))


def input_directions(scaled: Scaled, network: ReactionNetwork, *, groups: bool) -> tuple[list[str], Directions]:
    """Name the inputs, and say how the network's values and its start change with the logarithm of each.

    Without `groups`, all the parts of a parameter or of a start change together.
    """
    base = all_inputs(scaled.model, network.population)
    together = {key: [key] for key in base} if groups or network.strata == 1 else by_whole(base)
    up_and_down = np.array([1, -1])
    labels, values, starts = [], [], []
    for key, parts in together.items():  # each is nudged by itself, since in SBML a start may follow from a parameter
        whole, tags = split_name(key) if network.strata > 1 else (key, ())
        name = scaled.names.get(whole, whole)
        if name is None:
            continue
        nudged = np.outer([base[part] for part in parts], 1 + _NUDGE * up_and_down)
        nudged_values, nudged_starts = Inputs(scaled.model, parts, network.population).unchecked_at(nudged)
        labels.append(part_name(name, tags))
        values.append([np.broadcast_to(nudged_values[constant], 2) for constant in network.values])
        starts.append(nudged_starts)
    if not labels:
        return [], Directions(np.empty((len(network.values), 0)), np.empty((len(network.species), 0)))
    return labels, Directions(
        values=(np.array(values) @ up_and_down).T / (2 * _NUDGE),
        initial=(np.array(starts) @ up_and_down).T / (2 * _NUDGE),
    )
