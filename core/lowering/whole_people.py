"""Round a starting state to whole people, for the engines that cannot move a fraction of one."""

import math

import numpy as np

from opioidsim.core.typing import Floats


def largest_remainders(exact: Floats) -> Floats:
    """Round counts so that their total is kept.

    Every count is rounded down, and the people who are left over go, one each, to the counts that lost most.
    """
    rounded = np.floor(exact)
    remainders = exact - rounded
    left_over = round(math.fsum(remainders))
    largest_first = np.argsort(-remainders, kind="stable")
    rounded[largest_first[:left_over]] += 1
    return rounded


def round_in_strata(exact: Floats, totals: Floats) -> Floats:
    """Round counts with the shape (compartment, stratum) to whole people, so that each compartment has its total.

    To round each count alone would lose a single first case who is spread over fifty towns. So every count is rounded
    down, and each compartment's people who are left over go to the strata that have lost most so far. The largest
    compartments come last, and make up the sizes of the strata.
    """
    rounded = np.floor(exact)
    lost = np.zeros(exact.shape[1])
    for compartment in np.argsort(totals, kind="stable"):
        remainders = exact[compartment] - rounded[compartment]
        lost += remainders
        left_over = round(totals[compartment] - rounded[compartment].sum())
        chosen = np.argsort(np.where(remainders > 0, -lost, np.inf), kind="stable")[:left_over]
        rounded[compartment, chosen] += 1
        lost[chosen] -= 1
    return rounded
