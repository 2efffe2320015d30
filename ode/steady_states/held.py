"""Prepare a model for a question about the long run: hold its rates, and settle what its interventions leave behind.

An intervention happens only so many times. Where transitions can take people back, its effect wears off, and the
equilibria are those of the model without it. But it may move people out of a closed population, or between two pools
that no transition links. Then it changes a conserved total for good, and the totals are taken from the ODE's path just
after the last intervention, up to the time at which the rates are held.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from opioidsim.core.errors import LimitError
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.validate import joined
from opioidsim.ode.integrate import integrate

MAX_COMPARTMENTS = 600  # the matrices here are dense, so the work grows as the cube of this


class Held(NamedTuple):
    """A `model` whose rates are held, its `network`, and a `note` of what became of any interventions."""

    model: AbstractModel
    network: ReactionNetwork
    note: str


def check_size(network: ReactionNetwork, most: int = MAX_COMPARTMENTS, what: str = "equilibria and R0") -> None:
    """Refuse a model that is too large for dense linear algebra."""
    if len(network.species) > most:
        raise LimitError(
            f"{network.source}: has {len(network.species):,} compartments, counting each group's, which is past the "
            f"limit of {most:,} for {what}. Use fewer groups, or run the ODE for a long time."
        )


def lasting_interventions(model: AbstractModel, until: float, population: int | None = None) -> list[str]:
    """Name the interventions up to the time `until` that change a total which the transitions conserve."""
    if not model.intervention_times:
        return []
    network, held = model.network(population), model.held(until).network(population)
    # Each transition moves one person, so the conserved totals are those of the pools that nobody enters or leaves.
    open_species = {reaction.change[0][0] for reaction in held.reactions if len(reaction.change) == 1}
    closed_pool_of = {index: pool[0] for pool in held.pools if open_species.isdisjoint(pool) for index in pool}
    names = []
    for intervention in network.interventions:
        changes = [network.reactions[j].change for j in intervention.reactions if intervention.times[0] <= until]
        for change in filter(None, changes):
            pools = [closed_pool_of.get(index) for index, _ in change]
            if pools[0] != (pools[1] if len(pools) > 1 else None):
                names.append(intervention.name)
                break
    return names


def hold(model: AbstractModel, at: float | None = None, population: int | None = None) -> Held:
    """Hold a model's rates at the time `at`, or at its horizon, with the totals that its interventions leave."""
    held = model.at_rest() if at is None else model.held(at)
    network = dataclasses.replace(held.network(population), tallies=())
    check_size(network)
    if not model.intervention_times or held.held_at is None:
        return Held(held, network, "")
    running = model.network(population)
    lasting = lasting_interventions(model, held.held_at, population)
    others = [intervention.name for intervention in running.interventions if intervention.name not in lasting]
    notes = []
    if lasting:
        last = max(time for time in model.intervention_times if time <= held.held_at)
        after = integrate(running, np.array([last])).counts[:, 0, 0]
        network = dataclasses.replace(network, initial=np.maximum(after, 0.0))
        notes.append(
            f"The totals that the transitions conserve are those after {joined(lasting)}, at {model.time_text(last)}."
        )
    if others:
        notes.append(left_out(others))
    return Held(held, network, " ".join(notes))


def left_out(interventions: list[str]) -> str:
    """Word the note that some interventions play no part in a result."""
    if len(interventions) == 1:
        return f"The intervention {interventions[0]} is left out, since it does not go on for ever."
    return f"The interventions {joined(interventions)} are left out, since they do not go on for ever."
