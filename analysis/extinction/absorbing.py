"""Decide whether zero is absorbing, which means that once there are no cases, there never are any again.

Where addiction spreads only from people who have it, as in `spar-illicit`, zero is absorbing, and reaching it is
extinction. Where it also starts from prescriptions, as in `spar`, zero is only visited for a while. A transition or
an event that can add a case while there are none is a *way back*, and so is such an intervention. With groups, the
watched compartments may be those of one town, which other towns can then refill.

`core/rates/reachability.py` finds the ways back, from the rates' expressions. This module drops those that a
conservation law rules out, and says what follows from the rest: `extinction` adds a note, and `branching` refuses.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from opioidsim.analysis.master_equation.names import as_wholes, listed, names_of
from opioidsim.analysis.master_equation.state_space import intervention_rates
from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.tree import count, num, replace_all
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import ways_back
from opioidsim.ode.steady_states.empty_compartments import upstream_stages


def ways_back_from_zero(
    model: AbstractModel, network: ReactionNetwork, watch: Sequence[int], *, follows_people: bool = False
) -> tuple[str, ...]:
    """Name whatever can refill the watched compartments. With nothing, zero is absorbing.

    A method that follows people uses the rates that the model gives for agents, so the answer may differ for it.
    """
    scheduled = intervention_rates(network)
    if follows_people and isinstance(model, Model) and model.agent_features:
        never_negative = [name for name, trait in model.agents.traits.items() if not trait.can_be_negative]
        agent_rates = {move.name: move.agent_rate for move in model.expansion.moves if move.agent_rate is not None}
        ways = ways_back(network, watch, agent_rates | scheduled, never_negative)
    else:
        ways = ways_back(network, watch, scheduled)
        if ways and network.whole and not network.events:
            despite_conservation = set(_ways_back_despite_conservation(network, watch))
            ways = tuple(way for way in ways if way in despite_conservation)
    return as_wholes(ways, [reaction.name for reaction in network.reactions])


def _ways_back_despite_conservation(network: ReactionNetwork, watch: Sequence[int]) -> tuple[str, ...]:
    """Find the ways back again, knowing that some counts can have only one value while there are no cases.

    `ways_back` lets each count be anything, so a spread such as b * max(0, 1 - S) looks as if it could be above zero.
    But if S is the only compartment of a closed pool that is not watched, then with no cases it holds the whole pool.
    """
    start = network.whole_initial(quiet=True)
    known_counts = {}
    for pool in network.closed_pools:
        others = [index for index in pool if index not in watch]
        if len(others) == 1:
            known_counts[count(others[0])] = num(start[pool].sum())
    at_zero = replace_all([reaction.rate for reaction in network.reactions], known_counts.get)
    rates = {reaction.name: rate for reaction, rate in zip(network.reactions, at_zero, strict=True)}
    # These rates hold only at zero, so they must not decide which compartments could be filled before it.
    all_filled = dataclasses.replace(network, initial=np.where(network.counted, 1.0, network.initial))
    return ways_back(all_filled, watch, rates | intervention_rates(network))


def not_absorbing_note(ways: tuple[str, ...], compartments: tuple[str, ...]) -> str:
    """Tell the user that a result is about a first visit to zero, and not about extinction."""
    return (
        f"Zero is not absorbing: {listed(ways)} can bring {listed(compartments)} back. So this is the first time at "
        "zero, not a lasting end."
    )


def require_absorbing(model: AbstractModel, network: ReactionNetwork, watch: tuple[int, ...]) -> None:
    """Refuse a model in which cases can come back from zero, and say what to change."""
    ways = ways_back_from_zero(model, network, watch)
    if not ways:
        return
    stages = names_of(network, upstream_stages(network, watch))
    if stages:
        fix = f"People in {listed(stages)} are on their way to being cases, so name those compartments as well."
    else:
        fix = "Set those rates to 0, or name the compartments that they come from as well."
    names = names_of(network, watch)
    raise ModelError(
        f"{model.source}: {listed(ways)} can refill {listed(names)} from zero, so cases never die out for good. {fix}"
    )
