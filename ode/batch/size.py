"""Which models the batch solver compiles. This module does not import Numba, so that an estimate of cost can ask.

The generated source has a line for every operation in the rates, and the time to compile it grows faster than that. So
a larger model is given to the general solver, point by point.
"""

from opioidsim.core.expressions.tree import nodes
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.ode.vector_field import is_large

MOST_OPERATIONS = 2_000  # in a model with groups, which a few lines can make large. These take about 20 s to compile.


def is_compiled(network: ReactionNetwork) -> bool:
    """Say whether the batch solver compiles this network."""
    if is_large(network):
        return False
    if network.strata == 1:
        return True
    operations = {node for node in nodes(reaction.propensity for reaction in network.reactions) if node.args}
    return sum(len(node.args) - 1 for node in operations) <= MOST_OPERATIONS
