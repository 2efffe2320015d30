"""Run interventions and resume runs on an engine that knows of neither.

`Engine.replicate` simulates from some counts at t = 0, with nothing to interrupt it. So a path is made of *legs*, from
one intervention to the next. Each leg is a call of `replicate` on a network whose clock has been shifted to start at
0, and between two legs the people whom the intervention moves are drawn here. The textbook engines and users' engines
run in this way. The compiled engines have code of their own for this, and share none of it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .errors import LimitError
from .expressions.tree import TIME, name, total
from .lowering.interventions import Jump
from .model.reaction_network import ReactionNetwork
from .results.paths import Paths
from .typing import Floats, Ints

# It simulates one leg: from a network, its starting counts and some output times, to one replicate's paths.
Leg = Callable[[ReactionNetwork, Ints, Floats], Paths]

_LEG_START = "(start)"  # the name of a constant. No parameter's name has round brackets
_MOST_TO_DRAW_FROM = 10**9  # NumPy's limit for the hypergeometric distribution


def path_in_legs(
    leg: Leg, network: ReactionNetwork, start: tuple[float, Floats], times: Floats, rng: np.random.Generator
) -> Paths:
    """Simulate one replicate from `start`, which is a time and the counts then, with all the interventions due."""
    now, counts = start[0], start[1].astype(np.int64)
    jumps = network.jumps(times[-1])
    if not jumps and now == 0:
        return leg(network, counts, times)

    paths = Paths.empty(len(network.species), len(network.reactions), 1, len(times))
    flows = np.zeros(len(network.reactions))
    has_flows = whole = True
    for jump in [*jumps, None]:
        end = times[-1] if jump is None else jump.time
        if end > now:
            inside = (times >= now) & (times < end)
            part = leg(_starting_at(network, now), counts.copy(), np.append(times[inside], end) - now)
            has_flows, whole = has_flows and len(part.flows) == len(flows), whole and part.whole
            paths.counts[:, :, inside] = part.counts[:, :, :-1]
            counts = part.counts[:, 0, -1].astype(np.int64 if part.whole else float)
            if has_flows:
                paths.flows[:, :, inside] = flows[:, None, None] + part.flows[:, :, :-1]
                flows += part.flows[:, 0, -1]
            now = end
        if jump is not None:
            moved = _draw_movers(jump, counts, rng)
            counts = counts + network.stoichiometry[:, jump.reactions] @ moved
            flows[jump.reactions] += moved
    paths.counts[:, 0, -1], paths.flows[:, 0, -1] = counts, flows
    return Paths(paths.counts, paths.flows if has_flows else paths.flows[:0], whole)


def _starting_at(network: ReactionNetwork, time: float) -> ReactionNetwork:
    """Copy a network, with its clock shifted so that t = 0 is this time."""
    if time == 0 or not network.varies_with_time:
        return network
    shift = {TIME: total(TIME, name(_LEG_START))}
    reactions = tuple(
        dataclasses.replace(reaction, rate=reaction.rate.replace(shift.get)) for reaction in network.reactions
    )
    shifted = dataclasses.replace(network, reactions=reactions, values={**network.values, _LEG_START: time})
    return shifted.with_integer_changes()


def _draw_movers(jump: Jump, counts: np.ndarray, rng: np.random.Generator) -> Ints:
    """Draw how many people each of a jump's reactions moves."""
    people = np.floor(counts[jump.sources]).astype(np.int64)
    if len(jump.shares):
        return rng.binomial(people, jump.shares)
    wanted = min(round(jump.count), int(people.sum()))
    if len(people) == 1:
        return np.array([wanted])
    if people.sum() >= _MOST_TO_DRAW_FROM:
        raise LimitError(f"This engine cannot draw the people of {jump.name} from a billion or more. Use ssa or tau.")
    return rng.multivariate_hypergeometric(people, wanted)
