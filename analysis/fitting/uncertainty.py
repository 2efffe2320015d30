"""Find intervals for the fitted values, and tell which of them the data cannot identify.

There are three measures of doubt, all taken in the unit cube:

- *Standard errors* come from the curvature of the loss at its minimum. They are cheap and rough.
- A *profile* holds one value away from its best, and fits the others again. The interval ends where the loss has risen
  by an allowance that the confidence level sets. This takes the observations' errors to be independent.
- The *parametric bootstrap* simulates new data from the fitted model, and fits each set. The interval is the middle of
  those fits. Stochastic runs carry their chance from one year to the next, so this also suits counts of people.
"""

import functools

import numpy as np
from scipy import stats

from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.harness import cost
from opioidsim.harness.simulate import simulate

from .losses import POISSON
from .problem import FitProblem, Optimum
from .search import Workers

ON_BOUND = 1e-4  # a coordinate this near to 0 or 1 is on its bound
_UNIDENTIFIED = 0.15  # a standard error of about half of 0.29, which is that of knowing only the bounds
_UNIFORM_CURVATURE = 12  # one over the variance of a uniform distribution on 0 to 1
_MOST_PROFILE_STEPS = 40
_MOST_EXACT_EVENTS = 2e9  # a bootstrap with more events is simulated by tau-leaping


def _degrees_of_freedom(problem: FitProblem) -> int:
    return max(len(problem.loss.low) - len(problem.names), 1)


def standard_errors(problem: FitProblem, best: Optimum) -> Floats:
    """Estimate each coordinate's error from the curvature. A flat direction counts as uniform between the bounds."""
    residuals, jacobian = problem.linearised(best.point, best.size, problem.loss)
    variance = 1.0 if problem.loss.is_likelihood else residuals @ residuals / _degrees_of_freedom(problem)
    # Rows of zeros make sure of a direction for each free value, even with fewer observations than those.
    padded = np.vstack([jacobian, np.zeros((len(best.point), len(best.point)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    curvature = np.where(singular > 1e-6 * singular.max(), singular**2 / max(variance, 1e-300), 0.0)
    return np.sqrt((directions**2).T @ (1 / (curvature + _UNIFORM_CURVATURE)))


def unidentified(intervals: Floats, errors: Floats, *, profiled: bool) -> np.ndarray:
    """Mark the values whose interval reaches both bounds, or whose standard error is large.

    A profile is better evidence than the curvature, so a value whose profile reaches neither bound is identified.
    """
    reaches_lower, reaches_upper = intervals[:, 0] < ON_BOUND, intervals[:, 1] > 1 - ON_BOUND
    large_error = errors > _UNIDENTIFIED
    if profiled:
        large_error &= reaches_lower | reaches_upper
    return (reaches_lower & reaches_upper) | large_error


def profile(problem: FitProblem, best: Optimum, errors: Floats, level: float, workers: Workers) -> Floats:
    """Find the profile intervals, with a row of two ends for each free value."""
    find_end = functools.partial(_profile_end, problem, best, _allowance(problem, best, level), errors)
    ends = [(index, direction) for index in range(len(errors)) for direction in (-1, 1)]
    return np.reshape(workers.map(find_end, ends), (-1, 2))


def _allowance(problem: FitProblem, best: Optimum, level: float) -> float:
    """Find how far the loss may rise above its minimum, within an interval at this level."""
    if problem.loss.kind == POISSON:
        return float(stats.chi2.ppf(level, 1) / 2)
    # Where the scatter is itself estimated, the F distribution makes up for a small sample.
    freedom = _degrees_of_freedom(problem)
    relative_rise = stats.f.ppf(level, 1, freedom) / freedom
    if problem.loss.is_likelihood:
        return float(len(problem.loss.low) / 2 * np.log1p(relative_rise))
    return float(best.value * relative_rise)


def _profile_end(problem: FitProblem, best: Optimum, allowance: float, errors: Floats, end: tuple[int, int]) -> float:
    """Find one end of one interval. `end` is the index of the value, and the direction in which to go: -1 or 1.

    The *rise* is the square root of the loss's increase over its allowance. It grows nearly in proportion to the
    distance from the optimum, and is 1 at the end. The search steps out until it passes 1, and then interpolates.
    """
    index, direction = end
    to_bound = 1 - best.point[index] if direction > 0 else best.point[index]
    inner_distance, inner_rise, inner_point = 0.0, 0.0, best.point  # the farthest that is known to be inside
    outer_distance, outer_rise = np.inf, np.inf  # the nearest that is known to be outside
    distance = min(2 * errors[index], 0.1, to_bound)
    for _ in range(_MOST_PROFILE_STEPS):
        start = inner_point.copy()
        start[index] = best.point[index] + direction * distance
        refitted = problem.minimise(start, fixed=index)
        rise = np.sqrt(max(refitted.value - best.value, 0.0) / max(allowance, 1e-300))
        if abs(rise - 1) < 2e-3 or (rise < 1 and distance >= to_bound):
            break
        if rise < 1:
            inner_distance, inner_rise, inner_point = distance, rise, refitted.point
        else:
            outer_distance, outer_rise = distance, rise

        if outer_distance == np.inf:
            # Aim just past the end, but in steps short enough for the other values to follow.
            distance = min(distance * min(1.05 / max(rise, 1e-9), 2.5), distance + 0.15, to_bound)
        elif outer_distance - inner_distance < 1e-3 * outer_distance:
            break
        else:
            part = (1 - inner_rise) / (outer_rise - inner_rise) if np.isfinite(outer_rise) else 0.5
            distance = inner_distance + np.clip(part, 0.1, 0.9) * (outer_distance - inner_distance)
    return float(best.point[index] + direction * distance)


def bootstrap(
    problem: FitProblem, best: Optimum, errors: Floats, level: float, workers: Workers, *, samples: int, seed: int
) -> Floats:
    """Find the bootstrap intervals, with a row of two ends for each free value."""
    rng = np.random.default_rng(seed)
    counts = _simulated_counts(problem, best, samples, seed, rng, workers.progress)
    counts = _with_extra_scatter(problem, best, counts, rng)
    points = workers.map(functools.partial(_refit, problem, best), list(counts))
    intervals = np.quantile(points, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull").T
    if (errors > _UNIDENTIFIED).any():
        # Along a flat direction every refit stays where it began, which would pass for precision. So each interval is
        # made at least as wide as its standard error says.
        half_widths = stats.norm.isf((1 - level) / 2) * errors
        low = np.minimum(intervals[:, 0], best.point - half_widths)
        high = np.maximum(intervals[:, 1], best.point + half_widths)
        intervals = np.column_stack([low, high]).clip(0, 1)
    return intervals


def _simulated_counts(
    problem: FitProblem, best: Optimum, samples: int, seed: int, rng: np.random.Generator, progress: Progress
) -> Floats:
    """Observe stochastic runs of the fitted model as the data were observed, by run and observation."""
    model, population, times = problem.model_at(best.point), problem.population, problem.times
    network = model.network(population)
    events = samples * cost.estimate(network, times[-1] or 1.0).events
    engine = "ssa" if events < _MOST_EXACT_EVENTS else "tau"
    run = simulate(model, engine, population=population, times=times, replicates=samples, seed=seed, progress=progress)
    totals = [*run.flows.values(), *run.outputs.values()]
    flows = np.array([totals[j] for j in problem.flows]).reshape(-1, samples, len(times))
    counts = problem.observe(np.array([run[name] for name in network.species]), flows)
    # A scale below 1 is the probability that each person or event is seen.
    scales = problem.scales(problem.values_at(best.point)[None])
    seen = rng.binomial(np.rint(counts).clip(0).astype(np.int64), np.minimum(scales, 1))
    is_whole = (np.abs(counts - np.rint(counts)) < 1e-6).all(axis=0)  # an output, such as a cost, may not be
    return np.where((scales <= 1) & is_whole, seen, counts * scales)


def _with_extra_scatter(problem: FitProblem, best: Optimum, counts: Floats, rng: np.random.Generator) -> Floats:
    """Multiply by gamma noise of mean 1, in each series that scatters more about the fit than the runs do."""
    loss, means = problem.loss, problem.means_at(best.point)
    observed_variance = (loss.gaps(means) * loss.population) ** 2 * len(means) / _degrees_of_freedom(problem)
    extra_variance = np.where(loss.censored, 0.0, observed_variance - counts.var(axis=0, ddof=1))
    relative_variance = np.bincount(loss.series, extra_variance) / np.bincount(loss.series, means**2 + 1e-300)
    shapes = 1 / np.clip(relative_variance[loss.series], 1e-12, 1e2)
    counts = counts * rng.gamma(shapes, 1 / shapes, counts.shape)
    if loss.is_likelihood:  # it needs whole counts, and rounding at random keeps their mean
        return np.floor(counts + rng.random(counts.shape))
    return counts


def _refit(problem: FitProblem, best: Optimum, counts: Floats) -> Floats:
    """Fit to one set of simulated counts, which are censored wherever real ones would have been."""
    loss, low, high = problem.loss, counts.copy(), counts.copy()
    for k in np.flatnonzero(loss.censored):
        hidden = (loss.series == loss.series[k]) & (counts >= loss.low[k]) & (counts <= loss.high[k])
        low[hidden] = loss.low[k]
        high[hidden] = loss.high[k]
    return problem.minimise(best.point, counts=(low, high)).point
