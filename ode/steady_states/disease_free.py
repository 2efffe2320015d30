"""The addiction-free state, which epidemiology calls the disease-free equilibrium, and what a few cases do there.

It is the state at which everyone else rests while the watched compartments are empty. R0 and the branching process
both start from it. It exists only if nothing makes cases when there are none, so a model in which prescriptions
alone lead to addiction has no such state.
"""

from collections.abc import Sequence

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.lowering.wholes import briefly
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined
from opioidsim.ode.vector_field import Field

from .averaged_rates import averaged
from .empty_compartments import Invasion, not_additive, upstream_stages, without_cases
from .equilibria import find_equilibria
from .groups import in_empty_groups, names_of
from .long_run import follow_to_rest
from .one_sided import new_people, slopes_along


def _resting(network: ReactionNetwork, watch: Sequence[int], horizon: float) -> tuple[Floats, list[str]]:
    """Return the state that the others reach from their start, and the transitions that make cases there."""
    others = without_cases(network, watch)
    others.check_start()
    rest = None
    if not others.events:
        rest, _ = follow_to_rest(others, horizon)
    if rest is not None:
        state = rest.state
    else:
        # A weakly damped path may not have arrived yet, but with one equilibrium, and that stable, there is no doubt.
        found = find_equilibria(others, horizon)
        if len(found) != 1 or not found[0].stable:
            names = joined(names_of(network, watch))
            raise ModelError(
                f"{network.source}: with nobody in {names}, the others never come to rest. Check their rates."
            )
        state = network.population * np.array(list(found[0].shares.values()))
    with np.errstate(all="ignore"):
        gains = network.stoichiometry[list(watch)].sum(axis=0) * Field(network, 1.0).flux(0, 0.0, state)
    return state, [reaction.name for reaction, gain in zip(network.reactions, gains, strict=True) if gain > 0]


def free_state(network: ReactionNetwork, watch: Sequence[int], horizon: float) -> Floats:
    """Return the addiction-free state that the others reach from their start, in people. The rates must be held."""
    state, ways_in = _resting(network, watch, horizon)
    if ways_in:
        raise _no_free_state(network, watch, ways_in)
    return state


def _no_free_state(network: ReactionNetwork, watch: Sequence[int], ways_in: list[str]) -> ModelError:
    ways_in = briefly(ways_in, [reaction.name for reaction in network.reactions])
    brings, their_rates = ("brings", "its rate") if len(ways_in) == 1 else ("bring", "their rates")
    return ModelError(
        f"{network.source}: has no addiction-free state, and so no R0: {joined(ways_in)} {brings} people into "
        f"{joined(names_of(network, watch))} when nobody is there. Set {their_rates} to 0, or "
        "choose other compartments."
    )


def with_stages(network: ReactionNetwork, watch: Sequence[int], horizon: float) -> tuple[tuple[int, ...], Floats]:
    """The watched species with every stage on the way from one case to the next, and the state without any of them.

    A stage is a compartment that is empty in that state, which cases fill and which leads to cases: a latent stage
    before addiction, or a treatment from which people relapse. The species of a group that stays empty are left out.
    """
    state, ways_in = _resting(network, watch, horizon)
    if ways_in:
        stages = upstream_stages(network, watch)
        if not stages:
            raise _no_free_state(network, watch, ways_in)
        watch = [*watch, *stages]
        state = free_state(network, watch, horizon)
    watch = sorted(set(watch) - in_empty_groups(network, state))
    invasion = Invasion(averaged(network, state), 0.0, state, _mask(watch, state) & (state == 0))
    feeds = invasion.feeds()
    on_the_way = invasion.filled(feeds) & invasion.filled(feeds.T)  # downstream of the cases, and upstream of them
    return tuple(np.flatnonzero(invasion.empty)[on_the_way].tolist()), state


def _mask(watch: Sequence[int], state: Floats) -> np.ndarray:
    return np.isin(np.arange(len(state)), watch)


def slopes_per_case(network: ReactionNetwork, watch: Sequence[int], state: Floats, time: float = 0.0) -> Floats:
    """Return the rate at which one case sets off each reaction that changes the cases, with a column per species."""
    slopes = slopes_along(network, time, state, new_people(network, state)[:, list(watch)])
    slopes[~network.stoichiometry[list(watch)].any(axis=0)] = 0.0
    names = joined(names_of(network, watch))
    for reaction, reaction_slopes in zip(network.reactions, slopes, strict=True):
        if not np.isfinite(reaction_slopes).all():
            raise ModelError(
                f"{reaction.where}: near zero, the flow of {reaction.name!r} is not in proportion to {names}, but "
                "jumps or rises like a root. So a single case has no finite rate, and neither R0 nor a branching "
                "process is defined. Use extinction, which needs neither."
            )
    return slopes


def check_additive(network: ReactionNetwork, watch: Sequence[int], state: Floats) -> None:
    """Refuse rates such as min(A, H), under which cases do not act independently."""
    names = not_additive(network, state, _mask(watch, state))
    if names:
        raise ModelError(
            f"{network.source}: near zero, the flow of {joined(names)} is no sum of what each case brings, so neither "
            "R0 nor a branching process is defined. Use extinction, which needs neither."
        )
