"""Say when a group that others have contacts with has drained away, since the ODE's path then differs from the result.

With mixing, a rate reads the share A_j / N_j of each group j, and an empty group adds nothing. So once everyone has
left a group, the contacts that others had with it are lost. That is what happens among whole people, and at an
equilibrium. But on the ODE's path the group only shrinks towards zero. Its share stays defined, and still counts.
"""

import itertools
from typing import TYPE_CHECKING, cast

import numpy as np

from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import nodes
from opioidsim.core.lowering.group_rates import NOBODY
from opioidsim.core.lowering.parts import part_name
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .groups import in_empty_groups

if TYPE_CHECKING:
    from opioidsim.core.model.compartmental import Model

DRAINED = "In the long run nobody is left in the"  # how every such note begins
_TRACE = 1e-12  # a group with no more than this share of N is empty
_MOST_NAMED = 5


def lost_contacts(model: AbstractModel, network: ReactionNetwork, state: Floats) -> str:
    """Word the note for a state in people, or return "" if nobody there has contacts with a group that has drained.

    `network` is the model's, with its rates held. A group that never had anyone in it needs no note, because the ODE's
    path agrees. If several kinds mix, each combination of their groups counts as a group.
    """
    if network.strata == 1:
        return ""
    model = cast("Model", model)  # no other kind of model has groups
    strata, groups = model.expansion.strata, model.expansion.groups
    empty = state.reshape(-1, network.strata).sum(axis=0) <= _TRACE * network.population
    if not empty.any() or not _reads_contacts(network):
        return ""
    kinds = [kind for kind in groups.kinds if kind in model.expansion.mixing]
    names = list(itertools.product(*(model.groups[kind] for kind in kinds)))
    belongs = np.array([[groups.narrowed(stratum, kinds) == name for stratum in strata] for name in names])
    occupied = belongs @ ~empty
    drained = ~occupied & (belongs @ _once_occupied(model, network, empty))
    contacts: np.ndarray = np.ones((1, 1))
    for kind in kinds:  # the shares of several kinds multiply
        contacts = np.kron(contacts, _matrix(model, network, kind))
    lost = contacts * np.outer(occupied, drained)
    if not lost.any():
        return ""

    gone = [names[j] for j in np.flatnonzero(lost.any(axis=0))]
    labels = [",".join(name) for name in gone]
    if len(labels) > _MOST_NAMED:
        labels[_MOST_NAMED - 1 :] = [f"{len(labels) - _MOST_NAMED + 1} more"]
    shares = lost.sum(axis=1)
    loss = f"{','.join(names[int(shares.argmax())])} loses {100 * shares.max():.3g}% of its contacts"
    if np.count_nonzero(shares) > 1:
        loss += ", and no group loses more"
    largest = int(network.initial.reshape(-1, network.strata).sum(axis=1).argmax())
    way_in = part_name(model.expansion.compartments[largest], gone[0])
    return (
        f"{DRAINED} {'group' if len(gone) == 1 else 'groups'} {joined(labels)}. An empty group adds nothing to the "
        f"mixing, so {loss}. The ODE's path differs from this result wherever a group drains at a rate, since the "
        f"group never quite reaches zero and so still counts. Give {'the' if len(gone) == 1 else 'each such'} group "
        f"an inflow, such as newcomers to {way_in}."
    )


def _reads_contacts(network: ReactionNetwork) -> bool:
    """Say whether any rate reads a share among contacts, and so divides by the size of a group."""
    return any(NOBODY in node.args for node in nodes(reaction.rate for reaction in network.reactions))


def _once_occupied(model: "Model", network: ReactionNetwork, empty: np.ndarray) -> np.ndarray:
    """Mark the strata with people at the start, and those that people pass through and can no longer enter."""
    running = model._copy_with(held_at=None).network(network.population)
    start = running.initial.copy()
    at_start = start.reshape(-1, network.strata).any(axis=0)
    for j in (j for intervention in running.interventions for j in intervention.reactions):
        start[[index for index, amount in running.reactions[j].change if amount > 0]] = 1.0
    never_entered = in_empty_groups(running, start)
    shut = in_empty_groups(network, np.resize(~empty, len(start)))
    return np.asarray(at_start | np.isin(np.arange(network.strata), list(shut - never_entered)))


def _matrix(model: "Model", network: ReactionNetwork, kind: str) -> Floats:
    """Return the mixing of one kind of group, in numbers."""
    rows, groups = model.expansion.mixing[kind], model.groups[kind]
    shares = [{other: evaluate(share, name=network.values) for other, share in rows[key].items()} for key in groups]
    return np.array([[row.get(other, 0.0) for other in groups] for row in shares], float)
