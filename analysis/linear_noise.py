"""Predict how far a finite population strays from the ODE, by the linear-noise approximation.

In a large population, the counts are nearly normal about the ODE's solution. Their covariance C follows

    dC/dt = J C + C J' + D

where J is the ODE's Jacobian, and D is the sum over the transitions of a_j v_j v_j', with a_j the propensity and v_j
the change in the counts. At a stable equilibrium the left side is zero, and the covariance at a lag s is exp(J s) C.
Means and variances both grow in proportion to N, so the relative spread falls as 1 / sqrt(N).

`ode/linear_noise.py` solves these equations. This module checks the settings, and `noise_result.py` labels the
result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from opioidsim.core.errors import LimitError, ModelError, SettingsError, warn
from opioidsim.core.lowering.parts import by_whole
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.schema_base import MAX_POPULATION
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.rates.thresholds import LANDMARK
from opioidsim.core.typing import Floats
from opioidsim.core.validate import positive_number
from opioidsim.harness.settings import output_grid
from opioidsim.ode.jump_slopes import refuse_lasting_interventions
from opioidsim.ode.linear_noise import Noise, check_size, noise_along, noise_at_rest
from opioidsim.ode.steady_states.long_run import stable_rest

from .noise_result import MAX_TIMES, LinearNoise, normal_deviations

FEW_PEOPLE = 10  # a count with a smaller mean is far from normal
_MOST_NUMBERS = 100_000_000  # in the covariance matrices of all the times
_STEPS = 1_024  # along a path


def _warn_of_near_switch(noise: Noise, population: int) -> None:
    """Warn if a threshold lies within two standard deviations of the mean.

    The approximation gives every run the rates that hold on the ODE's side of each threshold.
    """
    regime = noise.regime
    if not regime.levels.size:
        return
    with np.errstate(all="ignore"):
        offsets = regime.offsets(noise.time, noise.mean).offsets
        normals = regime.normals(noise.time, noise.mean).by_count
        # The standard deviation across each threshold. It is nil where the counts that it reads cannot vary.
        deviations = np.sqrt(np.einsum("ki,ij,kj->k", normals, noise.covariance, normals))
        near = (np.abs(offsets) < 2 * deviations) & (deviations > 1e-3 * np.abs(normals).max(axis=1))
    for k in np.flatnonzero(near).tolist():
        if regime.switching.switches[k].kind != LANDMARK:
            warn(
                f"At N = {population:,}, many runs end on the other side of {regime.switching.describe(k)} from the "
                "ODE, so this noise is rough. Check it with ssa."
            )
            return


def _warn_of_small_groups(model: AbstractModel, network: ReactionNetwork, means: Floats) -> None:
    """Warn if a group that mixes ends with a handful of people, since its shares then scatter far too widely."""
    if network.strata == 1 or not model.declaration.mixing:  # type: ignore[attr-defined]
        return
    sizes = means.reshape(-1, network.strata).sum(axis=0)
    if ((sizes > 0) & (sizes < FEW_PEOPLE)).any():
        warn(
            f"At N = {network.population:,}, a group that mixes with others ends with fewer than {FEW_PEOPLE} people, "
            "so this noise is rough. Check it with ssa."
        )


def _in_totals(noise: LinearNoise, network: ReactionNetwork) -> LinearNoise:
    return noise.of(list(by_whole(network.species))) if network.strata > 1 else noise


def linear_noise(
    model: ModelLike,
    *,
    population: int | None = None,
    until: float | str | None = None,
    times: ArrayLike | None = None,
    points: int | None = None,
) -> LinearNoise:
    """Predict the noise in the counts without sampling, at the stable equilibrium or along the ODE's path.

    Give `until`, `times` or `points` for the noise along the path. With none of them, it is the noise at the
    equilibrium that the ODE reaches from the model's start, with rates that vary held from the model's horizon on.

    The approximation needs counts well above zero. For a compartment with a handful of people, use `simulate` or
    `master_equation`.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    population : int, optional
        The population size N. By default it is the model's.
    until : float, optional
        The end of the path, in the model's unit of time, or as a year if it has an origin.
    times : array_like, optional
        Increasing output times along the path.
    points : int, optional
        The number of evenly spaced output times, in place of `times`.

    Returns
    -------
    LinearNoise
        The means and covariances of the counts.

    Raises
    ------
    ModelError
        If the model has events, or if the equilibrium is asked for and the ODE reaches no stable one.
    SettingsError
        If a setting is out of range.
    LimitError
        If there are more than 10,000 output times, or more than 300 compartments, counting each group.

    Examples
    --------
    >>> import opioidsim as osim
    >>> print(f"{osim.linear_noise('spar', population=10_000).variance['A']:.1f}")
    124.6
    >>> path = osim.linear_noise("spar", population=10_000, times=[1, 5, 10])
    >>> path.sd["A"].round(1).tolist()
    [3.7, 5.7, 7.0]
    """
    model = as_model(model)
    along_path = until is not None or times is not None or points is not None
    grid, _ = output_grid(model, until, times, points)
    if len(grid) > MAX_TIMES:
        raise LimitError(f"The linear noise takes up to {MAX_TIMES:,} times, not {len(grid):,}. Ask for fewer.")
    network = (model if along_path else model.at_rest()).network(population)
    if network.events:
        raise ModelError(f"{model.source}: has events, which the linear-noise approximation cannot follow. Use ssa.")
    check_size(network)
    most_times = _MOST_NUMBERS // len(network.species) ** 2
    if network.strata > 1 and len(grid) > most_times:
        raise LimitError(f"The linear noise of so many groups takes up to {most_times:,} times. Ask for fewer.")
    Kinetics(network, grid[-1] or 1.0).check_stochastic()
    if along_path:
        path = noise_along(network, grid, _STEPS, shifts=False, precise=True)
        means = np.array([noise.mean for noise in path])
        matrix = np.array([noise.covariance for noise in path])
        _warn_of_near_switch(path[-1], network.population)
        _warn_of_small_groups(model, network, means[-1])
        parts = LinearNoise(model, network.population, network.species, grid, means, matrix, path[-1].jacobian)
        return _in_totals(parts, network)
    refuse_lasting_interventions(model, network, "Give until, for the noise along the path.")
    reached = stable_rest(model, network, "So it has no stationary noise. Give until, for the noise along the path.")
    state = reached.state
    rest = noise_at_rest(reached.network, state)
    _warn_of_near_switch(rest, network.population)
    # A compartment that nobody is in has no variance, whatever the rounding says.
    matrix = rest.covariance * np.outer(state > 0, state > 0)
    _warn_of_small_groups(model, network, state)
    parts = LinearNoise(model, network.population, network.species, None, state, matrix, rest.jacobian)
    return _in_totals(parts, network)


def smallest_population(
    model: ModelLike,
    compartment: str,
    spread: float,
    *,
    level: float | None = None,
    until: float | None = None,
    times: ArrayLike | None = None,
) -> int:
    """Find the least population at which a compartment's standard deviation is at most `spread` times its mean.

    This tells you from what size on the ODE alone describes a community well. It uses `linear_noise`: at equilibrium,
    or with `until` or `times` at every output time along the path.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    compartment : str
        The compartment, one group's part of it such as "A[young]", or a sum such as "A + R".
    spread : float
        The largest spread to allow, as a share of the mean: 0.1 is 10%.
    level : float, optional
        If given, this share of runs must lie within `spread` of the mean, in place of one standard deviation.
    until : float, optional
        The end of the path, in the model's unit of time.
    times : array_like, optional
        Increasing times along the path.

    Returns
    -------
    int
        The population size N.

    Raises
    ------
    SettingsError
        If a setting is out of range, the compartment is always empty, or no population is large enough.
    ModelError
        If `linear_noise` cannot take the model.

    Examples
    --------
    >>> import opioidsim as osim
    >>> osim.smallest_population("spar", "A", 0.1)
    8086
    """
    model = as_model(model)

    def noise_at(population: int) -> LinearNoise:
        return linear_noise(model, population=population, until=until, times=times)

    return least_population(model, noise_at, compartment, spread, level)


def least_population(
    model: AbstractModel, noise_at: Callable[[int], LinearNoise], compartment: str, spread: float, level: float | None
) -> int:
    """Do as `smallest_population`, with a function from N to the noise, which several compartments may share."""
    target = positive_number("spread", spread) / (1.0 if level is None else normal_deviations(level))
    least_mean: dict[int, float] = {}  # for each population that was tried

    @functools.cache
    def excess(population: int) -> float:
        """Find the factor by which N would have to grow, if the spread fell as 1 / sqrt(N)."""
        noise = noise_at(population).of([compartment])
        mean, sd = noise.mean.to_numpy().ravel(), noise.sd.to_numpy().ravel()
        occupied = mean > 0
        if not occupied.any():
            when, hint = ("at equilibrium", ", or give until") if noise.times is None else ("throughout", "")
            raise SettingsError(
                f"{compartment} is empty {when}, so it has no relative spread. Choose another compartment{hint}."
            )
        least_mean[population] = float(mean[occupied].min())
        return float(((sd[occupied] / mean[occupied]).max() / target) ** 2)

    # The square-root rule holds for a model in shares alone, which a second size confirms. Starting counts, or N in a
    # rate, break the rule and call for a search.
    needed = model.population * excess(model.population)
    if math.isclose(2 * model.population * excess(2 * model.population), needed, rel_tol=1e-5):
        least = max(math.ceil(min(needed, 2 * MAX_POPULATION)), 1)
    else:
        least = _search_population(excess, model.population)
    if least > MAX_POPULATION:
        raise SettingsError(
            f"No population up to {MAX_POPULATION:.0e} keeps {compartment} within {spread:g}. Allow a wider spread, "
            "or start it with a share, since the noise of a few first cases does not shrink as N grows."
        )
    nearest_tried = min(least_mean, key=lambda population: abs(population - least))
    people = least_mean[nearest_tried] * least / nearest_tried
    if people < FEW_PEOPLE:
        warn(f"At N = {least:,}, {compartment} holds about {people:.2g} people, so this is rough. Check it with ssa.")
    return least


def _search_population(excess: Callable[[int], float], start: int) -> int:
    """Find the least N with an excess of at most 1, where the excess falls as N grows."""

    def log_excess(population: float) -> float:
        try:
            return math.log(max(excess(round(population)), 1e-300))
        except ModelError:  # too few people for the starting counts
            return 1.0

    # Bracket the answer between a population that is too small and one that is large enough.
    low = high = start
    while log_excess(high) > 0:
        if high == MAX_POPULATION:
            return high + 1
        low, high = high, min(100 * high, MAX_POPULATION)
    while log_excess(low) <= 0:
        if low == 1:
            return 1
        low, high = max(low // 8, 1), low
    # On logarithmic axes the excess is nearly a straight line, so its root is found in a few steps.
    root = optimize.brentq(lambda log_n: log_excess(math.exp(log_n)), math.log(low), math.log(high), xtol=0.5 / high)
    least = max(round(math.exp(root)) - 1, 1)
    while log_excess(least) > 0:
        least += 1 + least // 10**7  # for a huge N, one more person is lost in rounding
    return least
