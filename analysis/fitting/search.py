"""Search for the best fit within the bounds, from many starts.

A loss may have several local minima, and least squares finds only the one below its start. So many points of a Latin
hypercube are scored, which is cheap, and the loss is minimised from the best of them. The starts are independent of one
another, so they are shared among worker processes when that pays.
"""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from opioidsim.core.errors import LimitError, SettingsError
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.lowering.wholes import has_entry, typical
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.varied_inputs import Inputs, all_inputs, span_of
from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.core.validate import names_in
from opioidsim.harness.execution import process_pool

from .losses import NEGATIVE_BINOMIAL
from .problem import FitProblem
from .series import Series

MAX_FREE = 100
_CANDIDATES_PER_START = 32
_SCORED_AT_ONCE = 512
_SCORING_SIZE = 5.0  # a negative binomial this wide is lenient, which suits points that are still far from the data


@dataclass(frozen=True)
class Workers:
    """Applies a function to each of some items, in up to `count` processes, and reports the progress."""

    count: int
    progress: Progress

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in order. The first item is timed here, to tell whether the rest are worth processes."""
        began = time.perf_counter()
        first = function(items[0])
        seconds_each = time.perf_counter() - began
        remaining = len(items) - 1
        task = functools.partial(_apply_to_batch, function, items[1:])
        if min(self.count, remaining) > 1 and process_pool.worthwhile(remaining * seconds_each, self.count):
            return [first, *process_pool.run_batches(task, remaining, seconds_each, self.count, self.progress)]
        return [first, *task(range(remaining), self.progress)]


def _apply_to_batch(function: Callable[[Any], Any], items: Sequence[Any], batch: range, progress: Progress) -> list:
    results = []
    for k in batch:
        results.append(function(items[k]))
        progress(len(results) / len(batch))
    return results


def read_bounds(
    model: AbstractModel, free: Any, all_series: list[Series], population: int
) -> dict[str, tuple[float, float]]:
    """Bound each free value: as given, or else by the model's range, or else by a factor of 10 either way."""
    given = dict(free) if isinstance(free, Mapping) else dict.fromkeys(names_in("free", free))
    if len(given) > MAX_FREE:
        raise LimitError(f"A fit takes up to {MAX_FREE} free values, not {len(given):,}.")
    factors = [series.scale for series in all_series if isinstance(series.scale, str)]
    for name in factors:
        if name not in given or name in model.parameters:
            raise SettingsError(f"The scale {name!r} must be a number, or a new name that is free, as in {name}=0.5:2.")
    inputs = [name for name in given if name not in factors]
    full_names = dict(zip(inputs, Inputs(model, inputs, population).names, strict=True))  # A becomes initial_A
    values = all_inputs(model, population)
    bounds = {}
    for given_name, span in given.items():
        name = full_names.get(given_name, given_name)
        value = typical(name, values) or 0.0
        if span is None and not has_entry(name, model.ranges) and value > 0:
            largest = np.inf if split_name(name)[0] in model.parameters else 1.0  # a starting share cannot pass 1
            span = value / 10, min(10 * value, largest)
        bounds[name] = span_of(model, name, span)
    return bounds


def choose_starts(problem: FitProblem, model: AbstractModel, count: int, seed: int, *, guess: bool) -> list[Floats]:
    """Choose the best points of a Latin hypercube. With `guess`, the model's present values come before them all."""
    values = all_inputs(model, problem.population)
    known = [typical(name, values) for name in problem.names]
    present = problem.point_of(np.array([1.0 if value is None else value for value in known]))  # a scale factor is 1
    if not problem.names:
        candidates = present[None]
    else:
        candidates = qmc.LatinHypercube(len(present), seed=seed).random(_CANDIDATES_PER_START * count)
        if guess:
            candidates = np.vstack([present, candidates])

    size = _SCORING_SIZE if problem.loss.kind == NEGATIVE_BINOMIAL else np.inf
    blocks = np.array_split(candidates, 1 + len(candidates) // _SCORED_AT_ONCE)
    with np.errstate(all="ignore"):
        scores = np.concatenate([problem.loss.value(problem.means(block), size) for block in blocks])
    runnable = np.isfinite(scores)
    if not runnable.any():
        raise SettingsError(
            "The model cannot be run anywhere within the bounds: a rate is negative, or the starts pass 1. Change them."
        )
    if guess and runnable[0]:
        scores[0] = -np.inf
    return [candidates[k] for k in np.argsort(scores)[:count] if runnable[k]]
