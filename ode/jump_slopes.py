"""What an intervention does to a small disturbance of the path, for sensitivities and for the linear noise.

A jump takes the counts from x to x + V m(x). The vector m has the people whom each of its reactions moves, and V has
those reactions' columns of the stoichiometry. So a disturbance of x is multiplied by the matrix M = I + V dm/dx.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import null_space

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

from .solver.interventions import Intervened


def carrying_matrix(made: Intervened, effect: Floats) -> Floats:
    """Return M. `effect` is the stoichiometry, and may have further rows for what is counted along with the state."""
    matrix = np.eye(len(effect))
    matrix[:, made.jump.sources] += effect[:, made.jump.reactions] @ made.slopes
    return matrix


def moved_with(made: Intervened, network: ReactionNetwork, values: Mapping[str, Floats], cases: int) -> Floats:
    """Return m, by reaction and case, had the constants had these `values`, which are close to the network's own."""
    (entry,) = (entry for entry in network.interventions if entry.reactions[0] == made.jump.reactions[0])
    shares = np.zeros((len(made.present), cases))
    if entry.count is None:
        for row, share in zip(shares, entry.shares, strict=True):
            row[:] = evaluate(share, name=values, time=made.jump.time)
    elif made.takes_everyone:
        shares[:] = 1.0
    elif made.present.any():
        shares[:] = evaluate(entry.count, name=values, time=made.jump.time) / made.present.sum()
    return shares * made.present[:, None]


def moved_covariance(made: Intervened) -> Floats:
    """Return the covariance of m for a given x: binomial for shares, and multivariate hypergeometric for a count."""
    shares, people = made.shares, made.present.sum()
    if made.jump.shares.size:
        return np.diag(made.present * shares * (1 - shares))
    if made.takes_everyone or people <= 1:
        return np.zeros((len(shares), len(shares)))
    count, parts = made.jump.count, made.present / people
    return count * (people - count) / (people - 1) * (np.diag(parts) - np.outer(parts, parts))


def moved_shift(made: Intervened, covariance: Floats) -> Floats:
    """Return what scatter in x adds to the mean of m. Only a count's m, c x / sum(x), is curved."""
    if not made.jump.count or made.takes_everyone:
        return np.zeros(len(made.present))
    with_total = covariance[np.ix_(made.jump.sources, made.jump.sources)].sum(axis=1)
    people = made.present.sum()
    return made.jump.count * (made.present * with_total.sum() / people - with_total) / people**2


def refuse_lasting_interventions(model: AbstractModel, held: ReactionNetwork, otherwise: str) -> None:
    """Refuse an analysis of the equilibrium if an intervention changes a total that the transitions conserve.

    The equilibrium then remembers how many people were moved, which its own equations do not say.
    """
    network = model.network(held.population)
    if not network.interventions:
        return
    conserved = null_space(held.stoichiometry.T).T
    for entry in network.interventions:
        changes = conserved @ network.stoichiometry[:, entry.reactions]
        if entry.times[0] <= model.until and (np.abs(changes) > 1e-9).any():
            raise ModelError(
                f"{model.source}: the intervention {entry.name!r} moves people where no transition does, so the "
                f"equilibrium depends on the path to it. {otherwise}"
            )
