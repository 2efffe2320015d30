"""Put a `ReactionModel` into text: its equations, its tables and the arrows of its diagram.

This is what `core/model/describe.py` does for a `Model`. Here the text is made from the reaction network, so rules
and function definitions have been written out, and a species' name stands for its amount.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from opioidsim.core.expressions.tree import Expr, count, name, num, product, total
from opioidsim.core.lowering.reactions import Reaction
from opioidsim.core.model.base import Arrow, Table
from opioidsim.core.model.reaction_network import ReactionNetwork

if TYPE_CHECKING:
    from opioidsim.core.model.reaction_model import ReactionModel


def equations(network: ReactionNetwork) -> dict[str, str]:
    """Write the rate of change of each species' amount."""
    terms: dict[str, list[Expr]] = {key: [] for key in network.species}
    for reaction in network.reactions:
        for index, amount in reaction.change:
            flow = product(num(abs(amount)), _with_names(reaction.rate, network.species))
            terms[network.species[index]].append(flow if amount > 0 else Expr("neg", flow))
    return {key: str(total(*flows)) for key, flows in terms.items()}


def tables(model: ReactionModel) -> list[Table]:
    """Make the tables of species, of parameters, of reactions and of events."""
    network = model.network()
    keys = network.species

    species = []
    for key, amount in zip(keys, network.initial, strict=True):
        species.append([key, f"{amount:.10g}", "boundary" if key in model.fixed else ""])
    for key, formula in model.outputs.items():
        species.append([key, f"= {_with_names(formula, keys)}", "rule"])

    parameters = [[key, f"{value:.10g}"] for key, value in model.parameters.items()]

    reactions = []
    for reaction in network.reactions:
        consumed, produced = _sides(reaction, keys)
        net_change = f"{_side_text(consumed)} -> {_side_text(produced)}"
        reactions.append([reaction.name, net_change, str(_with_names(reaction.rate, keys))])

    events = []
    for event in model.events:
        assignments = [f"{keys[index]} = {_with_names(value, keys)}" for index, value in event.assignments]
        events.append([event.name, str(_with_names(event.trigger, keys)), ", ".join(assignments)])

    return [
        (["species", "amount", "kind"], species),
        (["parameter", "value"], parameters),
        (["reaction", "net change", "rate"], reactions),
        (["event", "when", "sets"], events),
    ]


def arrows(network: ReactionNetwork) -> list[Arrow]:
    """Make an arrow from each species that a reaction consumes to each that it produces, labelled with its name."""
    found = []
    for reaction in network.reactions:
        if not reaction.change:
            continue
        consumed, produced = _sides(reaction, network.species)
        # A side with no species has one end, outside the model.
        sources: Sequence[str | None] = list(consumed) if consumed else [None]
        targets: Sequence[str | None] = list(produced) if produced else [None]
        found += [Arrow(source, target, reaction.name) for source in sources for target in targets]
    return found


def _with_names(expr: Expr, species: Sequence[str]) -> Expr:
    """Put the name of each species in place of its count."""
    return expr.replace({count(index): name(key) for index, key in enumerate(species)}.get)


def _sides(reaction: Reaction, species: Sequence[str]) -> tuple[dict[str, float], dict[str, float]]:
    """Find how much of each species a reaction consumes, and how much of each it produces."""
    consumed = {species[index]: -amount for index, amount in reaction.change if amount < 0}
    produced = {species[index]: amount for index, amount in reaction.change if amount > 0}
    return consumed, produced


def _side_text(amounts: dict[str, float]) -> str:
    """Write one side of a reaction, as in "2 X + Y"."""
    if not amounts:
        return "nothing"
    return " + ".join(key if amount == 1 else f"{amount:g} {key}" for key, amount in amounts.items())
