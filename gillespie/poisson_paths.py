"""A Poisson process Y_k of rate 1 for each transition k, fixed by the replicate's seed and the transition's name.

In the terms of Anderson (2007), transition k has an *internal time* T_k, which is the integral of its propensity a_k
so far. It fires whenever T_k reaches a point of Y_k, and P_k is the first point that it has not yet passed. Two
scenarios that share the paths Y_k use common random numbers, so the difference between them has little noise.

No path is stored. The random numbers of the nth point are a hash of the path's key and of n, which is the point's
*rank*. They are used in one of two ways.

- Exact steps go from point to point, and each gap is exponential.
- A leap must skip millions of points, so there the points are the nodes of a binary tree, made on demand. Given two
  points whose ranks differ by 2m, the one halfway between them in rank lies at a Beta(m, m) fraction of the gap.
  Any point can so be found in a few dozen bisections, and is the same whatever leaps lead to it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.compile.numba_tools import inline, kernel
from opioidsim.core.seeds import name_key
from opioidsim.core.typing import Floats

from .arrays import padded_zeros
from .rng import keyed_bits, keyed_uniform, log

# The rows of `PoissonPaths.clocks`, which has a column for each transition.
INTERNAL_TIME = 0  # T_k
PROPENSITY = 1  # a_k or its upper bound, which is the rate at which T_k grows
LAST_RANK = 2  # how many points have been passed
LAST_POINT = 3  # the internal time of the last of them (kept only for a tree)
NEXT_POINT = 4  # P_k
STACK_TOP = 5  # where the next point is in `PoissonPaths.ahead`
SAVED_INTERNAL_TIME = 6  # this row and the next hold the state before a leap, in case it is rejected
SAVED_LAST_POINT = 7
_CLOCK_ROWS = 8

_RANK, _TIME = range(2)  # the last axis of `PoissonPaths.ahead`

# Each point has three uniform draws: two for its position, and one that accepts or rejects it in thinning.
_POSITION_DRAW, _ANGLE_DRAW, THINNING_DRAW = range(3)

_U = np.uint64
_DRAWS_PER_POINT = _U(3)
_ROOT = 2.0**62  # the rank, and the internal time, of the farthest point of a tree. No run gets near it
_STACK_SIZE = 64  # more than the depth of the tree
_BEFORE_ALL_POINTS = -1.0


class PoissonPaths(NamedTuple):
    """How far each transition has come along its Poisson path."""

    as_tree: bool
    name_keys: np.ndarray  # a hash of each transition's name
    keys: np.ndarray  # the same, mixed with the replicate's seed
    updated_at: Floats  # of length 1: the real time up to which the internal times have been advanced
    clocks: Floats
    ahead: Floats  # for each transition, a stack of the known points ahead of it, with the nearest on top


def make_poisson_paths(names: Sequence[str], *, as_tree: bool) -> PoissonPaths:
    """Allocate the paths of the transitions with these names. `seed_paths` then starts each replicate."""
    name_keys = np.array([name_key(name) for name in names], np.uint64)
    return PoissonPaths(
        as_tree=as_tree,
        name_keys=name_keys,
        keys=name_keys.copy(),
        updated_at=padded_zeros(1),
        clocks=np.zeros((_CLOCK_ROWS, len(names))),
        ahead=np.zeros((len(names), _STACK_SIZE, 2)),
    )


@kernel
def seed_paths(paths: PoissonPaths, seed_bits: Any) -> None:
    """Start the replicate that these 64 random bits identify, with every internal time at zero."""
    paths.updated_at[0] = 0.0
    for k in range(len(paths.keys)):
        paths.keys[k] = keyed_bits(seed_bits ^ paths.name_keys[k], 0)
        paths.clocks[INTERNAL_TIME, k] = 0.0
        paths.clocks[PROPENSITY, k] = 0.0
        rewind(paths, k, _BEFORE_ALL_POINTS)


@inline
def point_uniform(paths: PoissonPaths, k: int, rank: float, draw: int) -> float:
    """One of the three uniform draws in (0, 1] that belong to a point of path k."""
    return keyed_uniform(paths.keys[k], _DRAWS_PER_POINT * _U(rank) + _U(draw))


@inline
def _symmetric_beta(paths: PoissonPaths, k: int, rank: float, shape: float) -> float:
    """The Beta(shape, shape) variate that belongs to a point, by the formula of Ulrich (1984)."""
    radius = math.sqrt(-math.expm1(log(point_uniform(paths, k, rank, _POSITION_DRAW)) / (shape - 0.5)))
    return 0.5 + 0.5 * radius * math.cos(math.pi * point_uniform(paths, k, rank, _ANGLE_DRAW))


@kernel
def pass_points_until(paths: PoissonPaths, k: int, internal_time: float) -> float:
    """Pass every point of tree k up to an internal time, and return how many those were."""
    clocks, ahead = paths.clocks, paths.ahead[k]
    top = int(clocks[STACK_TOP, k])
    rank, last_point = clocks[LAST_RANK, k], clocks[LAST_POINT, k]
    while True:
        half_gap = (ahead[top, _RANK] - rank) / 2
        if top > 0 and ahead[top, _TIME] <= internal_time:
            # The nearest known point is passed, and with it all the unknown ones before it.
            rank, last_point = ahead[top, _RANK], ahead[top, _TIME]
            top -= 1
        elif half_gap >= 1 and half_gap > rank * 2.0**-52:
            # Unknown points lie before it, and a float can still tell their ranks apart. Make the middle one.
            fraction = _symmetric_beta(paths, k, rank + half_gap, half_gap)
            ahead[top + 1, _RANK] = rank + half_gap
            ahead[top + 1, _TIME] = last_point + fraction * (ahead[top, _TIME] - last_point)
            top += 1
        else:
            break
    passed = rank - clocks[LAST_RANK, k]
    clocks[LAST_RANK, k] = rank
    clocks[LAST_POINT, k] = last_point
    clocks[NEXT_POINT, k] = ahead[top, _TIME]
    clocks[STACK_TOP, k] = top
    return passed


@inline
def pass_next_point(paths: PoissonPaths, k: int) -> None:
    """Pass the point P_k, and find the one after it."""
    clocks = paths.clocks
    if paths.as_tree:
        top = int(clocks[STACK_TOP, k])
        clocks[LAST_RANK, k] = paths.ahead[k, top, _RANK]
        clocks[LAST_POINT, k] = paths.ahead[k, top, _TIME]
        clocks[STACK_TOP, k] = max(top - 1, 0)
        pass_points_until(paths, k, _BEFORE_ALL_POINTS)  # passes no more, but bisects down to the next point
    else:
        clocks[LAST_RANK, k] += 1
        clocks[NEXT_POINT, k] -= log(point_uniform(paths, k, clocks[LAST_RANK, k], _POSITION_DRAW))


@inline
def rewind(paths: PoissonPaths, k: int, internal_time: float) -> None:
    """Go back to where the points up to an internal time, and no others, have been passed.

    A path that is not a tree can only go back to its start.
    """
    clocks = paths.clocks
    clocks[LAST_RANK, k] = clocks[LAST_POINT, k] = clocks[STACK_TOP, k] = 0.0
    paths.ahead[k, 0, _RANK] = paths.ahead[k, 0, _TIME] = _ROOT
    if paths.as_tree:
        pass_points_until(paths, k, internal_time)
    else:
        clocks[NEXT_POINT, k] = -log(point_uniform(paths, k, 0.0, _POSITION_DRAW))
