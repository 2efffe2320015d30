"""Decide how many people and replicates each check needs, and fit them into the budget.

The linear-noise approximation predicts that one run of N people has the relative variance v / N and the relative bias
b / N. The mean of n runs then has the standard error sqrt(v / (n N)). For `MARGIN` of those to fit inside the
tolerance, the runs must hold

    n N >= v (MARGIN / tolerance)^2

people in all, and N itself must be large enough for the bias to be a small part of the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opioidsim.core.engine import Engine

from .equivalence_tests import FEWEST_REPLICATES, SLOPE_TOLERANCE
from .ode_predictions import Target

REPLICATES = 64
MARGIN = 6.5  # standard errors within the tolerance: the interval takes about 3.7, and chance the rest
BIAS_SHARE = 1 / 8  # of the tolerance, left to the expected finite-size bias

# A ladder has so many populations. Going down it, each has a fifth of the people and half as many runs again.
RUNGS, RUNG_FACTOR, RUNG_REPLICATES = 4, 5.0, 1.5
SMALLEST_RUNG = 40
SMALLEST_TOP, USUAL_TOP, LARGEST_TOP = 1_000, 5_000, 10**11
_LADDER_BIAS = 500  # the top of a ladder is this many times b, so that its lower rungs still have little bias
_LEAPING_TOP, _LEAPING_FACTOR = 1e6, 16


def is_slow(engine: Engine) -> bool:
    """Whether an engine takes microseconds for an event, as Python does. Its runs are kept as small as will do."""
    return engine.seconds_per_event > 1e-6


@dataclass(frozen=True)
class Task:
    """One engine's runs for one check. With several `rungs`, the population is the top of a ladder.

    The last two fields say what may be lowered to fit the budget.
    """

    check: str
    engine: Engine
    target: Target
    population: int
    replicates: int
    rungs: int = 1
    population_may_fall: bool = True
    replicates_may_fall: bool = True

    def runs(self) -> list[tuple[int, int]]:
        """List each run's population and replicates, smallest population first."""
        if self.replicates == 0:
            return []
        # A short ladder has its rungs closer together, and one that is too short to show anything has only its top.
        factor = min(RUNG_FACTOR, (self.population / SMALLEST_RUNG) ** (1 / max(self.rungs - 1, 1)))
        steps = range(self.rungs if factor > 1.5 else 1)
        more = RUNG_REPLICATES if self.engine.cost_grows_with_population else 1.0  # lower rungs are then cheap
        return [(round(self.population / factor**k), round(self.replicates * more**k)) for k in reversed(steps)]

    def seconds_for(self, population: int, replicates: int) -> float:
        """The nominal cost of one of the runs."""
        return replicates * self.engine.seconds(self.target.model, self.target.work.scaled(population))

    @property
    def seconds(self) -> float:
        """The nominal cost of all the runs."""
        return sum(self.seconds_for(*run) for run in self.runs())


def _rounded(value: float, way: Callable[[float], int] = math.ceil) -> int:
    """Round to two significant figures, upwards unless told otherwise."""
    unit = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return way(value / unit) * unit


def size_task(
    check: str,
    engine: Engine,
    target: Target,
    *,
    tolerance: float,
    population: int | None,
    replicates: int | None,
    rungs: int,
) -> Task:
    """Size the runs that should settle a comparison of means. What the user has fixed stays fixed."""
    people_in_all = target.variance * (MARGIN / tolerance) ** 2
    bias = target.largest_bias
    size = max(
        people_in_all / REPLICATES,
        bias * (1 / (BIAS_SHARE * tolerance)),
        bias * _LADDER_BIAS if rungs > 1 else 0,
        SMALLEST_TOP if is_slow(engine) else USUAL_TOP,
    )
    if not engine.cost_grows_with_population:  # people are free, and such an engine leaps only where counts are large
        size = max(_LEAPING_FACTOR * size, _LEAPING_TOP)
    size = population or _rounded(min(size, LARGEST_TOP))
    return Task(
        check,
        engine,
        target,
        population=size,
        replicates=replicates or max(REPLICATES, math.ceil(min(people_in_all / size, 1e6))),
        rungs=rungs,
        population_may_fall=population is None and engine.cost_grows_with_population,
        replicates_may_fall=replicates is None,
    )


def with_runs_for_spread(task: Task) -> Task:
    """A ladder of paths, with enough replicates to settle the exponent of its spread.

    A long run gives many nearly independent values, but a path may give only one. The logarithm of a standard
    deviation from n values has the variance 1 / 2n, and the exponent is the slope through those of the rungs.
    """
    rungs = [run for run in task.runs() if task.target.is_linear_at(run[0])]
    if len(rungs) < 2 or not task.replicates_may_fall:
        return task
    sizes, weights = np.log([size for size, _ in rungs]), 2.0 * np.array([count for _, count in rungs])
    information = weights @ (sizes - np.average(sizes, weights=weights)) ** 2
    factor = (MARGIN / SLOPE_TOLERANCE) ** 2 / information
    return replace(task, replicates=math.ceil(task.replicates * max(factor, 1.0)))


def _largest(fits: Callable[[int], bool], low: int, high: int) -> int:
    """Find by bisection the largest number from `low` to `high` that fits, or `low` if none does."""
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if fits(middle) else (low, middle - 1)
    return low


def _shrink(task: Task, seconds: float) -> Task:
    """Lower the population, then the replicates, and drop a task that still does not fit."""
    if task.seconds > seconds and task.population_may_fall:
        size = _largest(lambda n: replace(task, population=n).seconds <= seconds, SMALLEST_TOP, task.population)
        task = replace(task, population=_rounded(size, math.floor))
    if task.seconds > seconds:
        count = 0
        if task.replicates_may_fall:
            count = _largest(lambda n: replace(task, replicates=n).seconds <= seconds, 0, task.replicates)
        task = replace(task, replicates=count if count >= FEWEST_REPLICATES else 0)
    return task


def fit_budget(tasks: Sequence[Task], budget: float) -> list[Task]:
    """Shrink the most expensive tasks until all fit the budget together.

    Going from the cheapest task up, each may spend an equal share of what is left. So a cheap task is made in full,
    and what it does not spend goes to the others.
    """
    fitted = list(tasks)
    cheapest_first = sorted(range(len(tasks)), key=lambda index: tasks[index].seconds)
    for done, index in enumerate(cheapest_first):
        fitted[index] = _shrink(tasks[index], budget / (len(tasks) - done))
        budget -= fitted[index].seconds
    return fitted
