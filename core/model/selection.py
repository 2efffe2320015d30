"""Turn the names of compartments and outputs that a caller gives to an analysis into positions in the network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import by_whole, parts_of, require_parts, split_sum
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


class Terms(NamedTuple):
    """A sum such as "A + R", as a weight of 1 or 0 for each species, each reaction and each entry of `[outputs]`."""

    label: str
    compartments: Floats
    transitions: Floats
    outputs: Floats

    def keys(self, network: ReactionNetwork) -> list[str]:
        """List the results that add up to it, under the names that a sweep gives them."""
        names = [*network.species]
        names += [f"flow_{reaction.name}" for reaction in network.reactions]
        names += [f"output_{tally.name}" for tally in network.tallies]
        return [names[k] for k in np.flatnonzero(np.concatenate([self.compartments, self.transitions, self.outputs]))]


def read_terms(network: ReactionNetwork, output: str | Sequence[str]) -> Terms:
    """Read a sum of the counts of compartments, the firings of transitions, and the totals of the model's outputs.

    A name that several of them share means the compartment, or failing that the transition. Put `flow_` before it for
    the transition, and `output_` for the output.
    """
    # The weights are laid out in one array, in the order of `Terms`.
    compartments = {key: i for i, key in enumerate(network.species)}
    transitions = {reaction.name: len(compartments) + j for j, reaction in enumerate(network.reactions)}
    first_output = len(compartments) + len(network.reactions)
    outputs = {tally.name: first_output + k for k, tally in enumerate(network.tallies)}
    positions = outputs | transitions | compartments
    flow_positions = {f"flow_{key}": position for key, position in transitions.items()}
    output_positions = {f"output_{key}": position for key, position in outputs.items()}

    terms = []
    for text in names_in("output", output):
        terms += [text.strip()] if text in positions else split_sum(text)  # a name may itself hold a +
    if not terms:
        terms = [""]  # an empty list is refused as an empty name is, with the choices

    weights = np.zeros(first_output + len(outputs))
    for term in terms:
        for known in (output_positions, compartments, transitions, flow_positions, outputs):
            if parts := parts_of(term, known):
                weights[[known[part] for part in parts]] = 1.0
                break
        else:
            kind = "compartment, transition or output" if outputs else "compartment or transition"
            require_parts(term, positions, kind)
    return Terms(" + ".join(terms), *np.split(weights, [len(compartments), first_output]))


def read_output(network: ReactionNetwork, output: str | Sequence[str]) -> tuple[str, Floats, Floats]:
    """Do as `read_terms`, for a caller that can use only compartments and transitions."""
    label, compartments, transitions, outputs = read_terms(network, output)
    if outputs.any():
        raise SettingsError(
            f"{network.tallies[int(outputs.argmax())].name} is one of the model's [outputs], which cannot be used "
            "here. Name a compartment or a transition."
        )
    return label, compartments, transitions
