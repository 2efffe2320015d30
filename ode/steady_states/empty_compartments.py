"""What happens around compartments that are empty: what could fill them, and what a few people there would do.

R0, the search for equilibria, the stability checks and the solver all ask such questions. The first half of this
module answers from the structure of the network, and the second from one-sided slopes (see `one_sided.py`).

A *case* is a person in one of the watched compartments, such as those for addiction.
"""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.reachability import possible_reactions, reach
from opioidsim.core.typing import Floats

from .groups import without_species
from .one_sided import finite, new_people, slopes_along


def must_be_empty_too(network: ReactionNetwork, species: Collection[int], *, net_gain: bool) -> set[int] | None:
    """Widen a set of empty species upstream until no reaction can refill it. Return None if that cannot be done.

    With `net_gain`, a reaction refills the set only if it raises the set's total. Otherwise it is enough that it
    raises one member.
    """
    empty = set(species)
    everywhere = dataclasses.replace(network, initial=np.where(network.counted, 1.0, network.initial))
    while True:
        changes = network.stoichiometry[sorted(empty)]
        refills = np.asarray(changes.sum(axis=0) > 0 if net_gain else (changes > 0).any(axis=0))
        ways_in = [network.reactions[j] for j in possible_reactions(everywhere, empty) if refills[j]]
        if not ways_in:
            return empty
        if any(reaction.needs.keys() <= empty for reaction in ways_in):
            return None  # it fires with nobody upstream, as births do
        for reaction in ways_in:
            empty.update(reaction.needs)


def upstream_stages(network: ReactionNetwork, watch: Sequence[int]) -> list[int]:
    """Return the species whose people go on to be cases by themselves, and that only cases can fill.

    There are none if following them upstream takes in the people at risk, as it does where prescriptions make cases.
    """
    empty = must_be_empty_too(network, watch, net_gain=True)
    if empty is None:
        return []
    has_way_in = (network.stoichiometry[sorted(empty)].sum(axis=0) > 0).any()
    return sorted(empty - set(watch)) if has_way_in else []


def start_without(network: ReactionNetwork, species: Collection[int]) -> Floats:
    """Return the start with these species emptied, and the rest of each closed pool scaled up to keep its total.

    If that leaves nobody in a pool, its people are put where new cases come from. Each group keeps its size too.
    """
    start = network.initial.copy()
    start[list(species)] = 0.0
    for pool in network.closed_pools:
        by_stratum: dict[int, list[int]] = {}
        for index in pool:
            by_stratum.setdefault(index % network.strata, []).append(index)
        for members in [*by_stratum.values(), pool] if len(by_stratum) > 1 else [pool]:
            if not start[members].any():
                start[_at_risk(network, species, members)] = 1.0
            if start[members].any():
                start[members] *= network.initial[members].sum() / start[members].sum()
    return start


def _at_risk(network: ReactionNetwork, watch: Collection[int], pool: Sequence[int]) -> list[int]:
    """Return the species of a pool from which new cases come."""
    change = network.stoichiometry
    makes_cases = change[list(watch)].sum(axis=0) > 0
    drawn_on = np.asarray((change[:, makes_cases] < 0).any(axis=1))
    return [index for index in pool if drawn_on[index] and index not in watch]


def without_cases(network: ReactionNetwork, watch: Sequence[int]) -> ReactionNetwork:
    """Return the network with nobody in the watched species, and no reaction that would change that."""
    return dataclasses.replace(without_species(network, watch), initial=start_without(network, watch))


class Invasion:
    """What a trace of people would set off in the compartments that are empty at a state.

    `seeded` is a mask of the empty species in which people are put. `empty` marks those and all the other empty
    compartments, since people may move on to them. Every other array here has a column for each of the latter:
    `directions` for adding one person there, and `slopes` for the rate at which that person sets off each reaction.
    """

    def __init__(self, network: ReactionNetwork, time: float, state: Floats, seeded: np.ndarray) -> None:
        self.empty = seeded | ((state == 0) & network.counted)
        self.seeded = seeded[self.empty]
        self.change = network.stoichiometry[self.empty]
        self.directions = new_people(network, state)[:, self.empty]
        self.slopes = slopes_along(network, time, state, self.directions)

    def jacobian(self) -> Floats:
        """Return the matrix J of the linear equations dx/dt = J x that the empty compartments follow at first."""
        return self.change @ finite(self.slopes)

    def feeds(self) -> np.ndarray:
        """Return a matrix that says at [a, b] whether a person in a sets off some reaction that adds to b."""
        return ((self.change > 0) @ (self.slopes > 0)).T

    def filled(self, feeds: np.ndarray) -> np.ndarray:
        """Mark the seeded compartments, and those that they would fill through any chain of these links."""
        return np.asarray(reach(feeds)[self.seeded].any(axis=0))


def growth_rate(network: ReactionNetwork, time: float, state: Floats, seeded: np.ndarray) -> float:
    """Return the rate at which a trace of people in the empty `seeded` species would multiply. Under 0, it fades.

    Any other empty species that they would fill, such as a latent stage, counts with them.
    """
    invasion = Invasion(network, time, state, seeded)
    jacobian = invasion.jacobian()
    filled = invasion.filled(jacobian.T > 0)  # net gains only, since a gain that is undone at once grows nothing
    return float(np.linalg.eigvals(jacobian[np.ix_(filled, filled)]).real.max())


def not_additive(network: ReactionNetwork, state: Floats, cases: np.ndarray) -> list[str]:
    """Name the reactions that change the empty species `cases`, and whose slope is no sum of what each person brings.

    The rate min(A, H) is an example: a person in A alone brings nothing, nor does one in H, yet both together do.
    Any other empty species that cases would fill is tried too, since a rate may read the ratio of the two.
    """
    invasion = Invasion(network, 0.0, state, cases)
    filled = invasion.filled(invasion.feeds())
    size = filled.sum()
    if size < 2:
        return []
    # The mixtures of people to try: one that is nearly even, and one for each compartment in which it dominates.
    nearly_even = 1 + np.arange(size) / size
    mixtures = np.column_stack([nearly_even, nearly_even[:, None] + 1e4 * np.eye(size)])
    together = slopes_along(network, 0.0, state, invasion.directions[:, filled] @ mixtures)
    alone = invasion.slopes[:, filled]
    with np.errstate(all="ignore"):
        differs = np.abs(together - alone @ mixtures) > 1e-9 * (np.abs(together) + np.abs(alone) @ mixtures)
    changes_cases = network.stoichiometry[cases].any(axis=0)
    return [network.reactions[j].name for j in np.flatnonzero(differs.any(axis=1) & changes_cases)]
