"""Turn the names of compartments and outputs that a caller gives to an analysis into positions in the network."""

import re
from collections.abc import Sequence

import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import by_whole, parts_of, require_parts
from opioidsim.core.typing import Floats
from opioidsim.core.validate import names_in

from .base import AbstractModel
from .reaction_network import ReactionNetwork

# One name, several names, or None for the model's `affected` compartments.
Compartments = str | Sequence[str] | None


def watched(model: AbstractModel, network: ReactionNetwork, compartments: Compartments) -> tuple[int, ...]:
    """Find the indices of these compartments, in increasing order. By default they are the model's `affected`."""
    index = {key: i for i, key in enumerate(network.species) if network.counted[i]}
    chosen = model.affected if compartments is None else names_in("compartments", compartments)
    if not chosen:
        other_way = ", or list them under affected in the model" if network.people else ""
        raise SettingsError(
            f"{model.source}: no compartment is named. Give compartments (--compartments), from "
            f"{', '.join(list(by_whole(index))[:20])}{other_way}."
        )
    return tuple(sorted({index[part] for key in chosen for part in require_parts(key, index, "compartment")}))


def read_output(network: ReactionNetwork, output: str | Sequence[str]) -> tuple[str, Floats, Floats]:
    """Read an output such as "A + R": a sum of the counts of compartments and of the firings of transitions.

    Return its label, a weight for each compartment, and a weight for each transition. A weight is 1 or 0. Where a
    transition has the same name as a compartment, the name means the compartment, and `flow_` before it the transition.
    """
    # The weights are laid out in one array, with the compartments first.
    compartments = {key: i for i, key in enumerate(network.species)}
    transitions = {reaction.name: len(compartments) + j for j, reaction in enumerate(network.reactions)}
    positions = transitions | compartments
    flow_positions = {f"flow_{key}": position for key, position in transitions.items()}

    terms = []
    for text in names_in("output", output):
        parts = [text] if text in positions else re.split(r"\+(?![^\[]*\])", text)  # a name may itself hold a +
        terms += [part.strip() for part in parts]
    if not terms:
        terms = [""]  # an empty list is refused as an empty name is, with the choices

    weights = np.zeros(len(compartments) + len(transitions))
    for term in terms:
        for known in (compartments, transitions, flow_positions):
            if parts_of(term, known):
                weights[[known[part] for part in parts_of(term, known)]] = 1.0
                break
        else:
            require_parts(term, positions, "compartment or transition")
    return " + ".join(terms), weights[: len(compartments)], weights[len(compartments) :]
