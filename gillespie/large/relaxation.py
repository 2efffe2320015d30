"""Bound the fastest rate of relaxation of a large model, which limits a leap, without forming its Jacobian.

`../leap_size.py` bounds the eigenvalues of the Jacobian J by the largest ratio of (|J| v)_i to v_i, for a positive
vector v. The Jacobian of a large model would take far longer to fill in than a leap takes. But let each count x_i range
over a tiny interval of width e * v_i. Interval arithmetic then gives propensity j a width of at least

    e * (sum over i of |derivative of a_j by x_i| * v_i)

and those widths, added up by the sizes of the changes that the transitions make, are at least e * |J| v. So one pass
over the graph of the rates takes the place of a product with the matrix.
"""

import math

import numpy as np

from opioidsim.core.compile.numba_tools import inline
from opioidsim.core.compile.references import by_reference
from opioidsim.core.typing import Floats

from ..arrays import Mechanism, Replicate
from .evaluation import bound_all

_NUDGE = 1e-6  # this is e
_POWER_ITERATIONS = 3
_KEEP_POSITIVE = 0.1  # so much of the last vector is added to the next, so that no interval is lost in rounding


@inline
def fastest_relaxation(
    mechanism: Mechanism,
    replicate: Replicate,
    coefficients: Floats,
    is_critical: Floats,
    vector: Floats,
    scratch: Floats,
) -> float:
    """Return the bound, for the transitions that are not critical.

    `vector` is the first v: the count of each species that those transitions change and some rate reads, or else 0.
    """
    tables, counts = by_reference(replicate.tables), replicate.counts
    bound = np.inf
    for _ in range(_POWER_ITERATIONS):
        for i in range(len(counts)):
            scratch[i] = counts[i] - _NUDGE * vector[i]
        bound_all(tables, scratch, counts, coefficients, np.bool_(True))

        product = scratch
        for i in range(len(counts)):
            product[i] = 0.0
        for j in range(len(is_critical)):
            propensity = tables.nodes[tables.roots[j]]
            slope = (propensity.high - propensity.low) / _NUDGE
            if (slope < np.inf) & (is_critical[j] == 0):
                for k in range(mechanism.starts[j], mechanism.starts[j + 1]):
                    product[mechanism.targets[k]] += math.fabs(mechanism.amounts[k]) * slope

        ratio = 0.0
        for i in range(len(counts)):
            if (vector[i] > 0) & (product[i] > ratio * vector[i]):
                ratio = product[i] / vector[i]
        bound = min(bound, ratio)
        if ratio == 0:
            break
        for i in range(len(counts)):
            if vector[i] > 0:
                vector[i] = product[i] / ratio + _KEEP_POSITIVE * vector[i]
    return bound
