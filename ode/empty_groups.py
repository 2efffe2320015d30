"""The slopes of a rate by the counts of a group that is empty.

With mixing, a rate reads the share A_j / (N_j + 1e-100), so that an empty group adds nothing. The slope of that share
is then 1e100, where the true one is undefined. So large a number would swamp all the others in a linear solve or a
matrix exponential. It is read as 0, as every undefined slope is.
"""

import math

import numpy as np

from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.typing import Floats

_STEEPEST = 1e60


def steepest_slope(network: ReactionNetwork) -> float:
    """Return the size from which a slope of this network's rates counts as undefined."""
    return _STEEPEST if network.strata > 1 else math.inf


def defined_slopes(network: ReactionNetwork, slopes: Floats) -> Floats:
    """Put 0 in place of the slopes by the counts of an empty group."""
    return np.where(np.abs(slopes) > steepest_slope(network), 0.0, slopes)
