"""Fit a model's ODE to observations.

`fit` reads the data into series, sets up the loss, minimises it from many starts, finds an interval for each fitted
value, and gathers the result. Each of those steps has a module beside this one.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from opioidsim.analysis.observations.read import read_observations, select
from opioidsim.core.errors import DataError, LimitError, SettingsError, warn
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.validate import choice, fraction, whole_number
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.settings import resolve_workers

from . import summary, uncertainty
from .losses import LARGEST_SIZE, LOSSES, NEGATIVE_BINOMIAL, RELATIVE, SQUARES, Loss
from .problem import FitProblem, Optimum
from .result import Fit
from .search import Workers, choose_starts, read_bounds
from .series import read_series, with_populations

MAX_OBSERVATIONS, MAX_STARTS, MAX_SAMPLES = 20_000, 10_000, 10_000
_LOSS_ALIASES = {"nb": NEGATIVE_BINOMIAL, "least-squares": SQUARES}


def fit(
    model: ModelLike,
    data: pd.DataFrame | str | os.PathLike[str],
    observe: Mapping[str, str] | str | None = None,
    free: Mapping[str, tuple[float, float] | None] | Sequence[str] = (),
    *,
    loss: str = "negative-binomial",
    where: Mapping[str, Any] | None = None,
    population: int | None = None,
    origin: int | str | None = None,
    starts: int = 16,
    guess: bool = True,
    intervals: str | None = "auto",
    level: float = 0.95,
    samples: int = 200,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | Progress | None = None,
) -> Fit:
    """Fit some of a model's parameters and starting shares to observed counts.

    The fit is of the ODE, and gives a model that every engine can run. A warning says if the data cannot identify a
    value, or if one ends on its bound.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    data : pandas.DataFrame, str or path
        The observations, or a file for `read_observations`. They need dates, or the model's time in a column `time`
        or in the columns `start` and `end`.
    observe : mapping or str
        What each series counts. A key is a column, or some of its rows as in "deaths[drug=Heroin]". A value is the
        people in a compartment at a time ("A"), a transition's events during the period ("overdose"), or everyone who
        was in a compartment at any time in it ("any(P)"). It may be one group's part ("overdose[young]"), or one of the
        model's outputs. Sums and a scale are allowed, as in "0.5 * (A + R)", and the scale may be a new name that is
        free. If the data have one column of counts, give the value alone. If this is left out, the error lists the
        series.
    free : mapping or sequence of str, default ()
        The parameters and starting shares to fit. A mapping gives their bounds, as in `{"initial_A": (1e-4, 0.05)}`.
        One with no bounds takes its range in the model, or else a factor of 10 either way. With nothing free, the
        model is only scored. With groups, "gamma[young]" is one group's value, and "gamma" is one value for them all.
    loss : {"negative-binomial", "poisson", "squares", "relative"}, default "negative-binomial"
        What to minimise. The first two are likelihoods, which need whole counts.
    where : mapping, optional
        The rows to use, as in `{"county": "Essex"}`.
    population : int, optional
        The number of people that the counts are out of. By default it is the data's column `population`. Data without
        dates may leave out both, and then use the model's.
    origin : int or str, optional
        The year or date at which t = 0. By default it is the model's origin, or else the start of the data.
    starts : int, default 16
        The number of starting points from which the loss is minimised.
    guess : bool, default True
        Whether the model's present values are one of the starts.
    intervals : {"auto", "profile", "bootstrap"} or None, default "auto"
        How to find the interval of each fitted value. "auto" is the profile for a likelihood of events alone, and the
        bootstrap for anything else. None finds no intervals.
    level : float, default 0.95
        The confidence level of the intervals.
    samples : int, default 200
        The number of simulated data sets in the bootstrap.
    seed : int, optional
        The seed of the random numbers. By default one is drawn, and the result records it.
    workers : int, optional
        How many cores to use. By default all are used. The result does not depend on it.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction that is done. By default a bar is
        shown for long work in a terminal.

    Returns
    -------
    Fit
        The fitted model, its values with their intervals, and each observation beside its prediction.

    Raises
    ------
    DataError
        If the data cannot be read, or do not suit `observe` or the loss.
    SettingsError
        If a setting is out of range, or the model cannot be run anywhere within the bounds.
    UnknownNameError
        If the model has no such parameter, compartment or transition.
    LimitError
        If there are more than 100 free values or 20,000 observations.

    Examples
    --------
    >>> import opioidsim as osim
    >>> import pandas as pd
    >>> data = pd.DataFrame({"year": [2015, 2016, 2017, 2018], "deaths": [14, 15, 19, 22], "population": 200_000})
    >>> data.to_csv("deaths.csv", index=False)
    >>> result = osim.fit("spar", "deaths.csv", "overdose", {"gamma": (1e-3, 1)}, loss="poisson", seed=1, workers=1)
    >>> row = result.parameters.loc["gamma"]
    >>> print(f"gamma is {row['value']:.3f}, from {row['low']:.3f} to {row['high']:.3f}")
    gamma is 0.189, from 0.130 to 0.263
    """
    model, seed, workers = as_model(model), resolve_seed(seed), resolve_workers(workers)
    loss = choice("loss", _LOSS_ALIASES.get(str(loss).lower(), loss), LOSSES)
    method = choice("intervals", intervals or "none", ("auto", "profile", "bootstrap", "none"))
    starts, level = whole_number("starts", starts, MAX_STARTS), fraction("level", level)
    fewest_samples = 2 / (1 - level) - 1  # with fewer, an end of the interval would lie beyond the last sample
    if whole_number("samples", samples, MAX_SAMPLES) < fewest_samples:
        raise SettingsError(f"samples must be {fewest_samples:.0f} or more, for intervals at this level.")
    if method == "profile" and loss == RELATIVE:
        raise SettingsError('The relative loss is no likelihood, so it has no profile. Use intervals="bootstrap".')

    frame = select(data if isinstance(data, pd.DataFrame) else read_observations(data), where)
    network = model.network(population)
    all_series, origin_date = read_series(frame, observe, model, population, origin)
    all_series, population = with_populations(
        all_series,
        given=None if population is None else network.population,
        fallback=model.population if origin_date is None else None,  # real data are not out of the model's N
    )
    problem = FitProblem(model, population, all_series, read_bounds(model, free, all_series, population), loss)
    _check_counts(problem.loss)
    if method == "auto":
        method = _default_interval_method(problem)

    with reporting(progress, f"{model.name}: fitting") as report:
        start_points = choose_starts(problem, model, starts, seed, guess=guess)
        optima = sorted(Workers(workers, report).map(problem.minimise, start_points), key=lambda optimum: optimum.value)
    best = optima[0]

    ends, errors = np.full((len(problem.names), 2), np.nan), np.zeros(0)
    if problem.names:
        errors = uncertainty.standard_errors(problem, best)
        with reporting(progress, f"{model.name}: intervals") as report:
            pool = Workers(workers, report)
            if method == "profile":
                ends = uncertainty.profile(problem, best, errors, level, pool)
            elif method == "bootstrap":
                ends = uncertainty.bootstrap(problem, best, errors, level, pool, samples=samples, seed=seed)
    unidentified = uncertainty.unidentified(ends, errors, profiled=method == "profile")

    parameters = summary.parameter_table(problem, best, ends, unidentified)
    table = summary.observation_table(problem, best)
    notes = summary.reasons_for_doubt(problem, optima, parameters, table)
    for note in notes:
        warn(note)
    return Fit(
        model=summary.fitted_model(problem, best, origin_date),
        population=population,
        loss=loss,
        objective=best.value,
        sum_of_squares=float((problem.loss.gaps(table["fitted"].to_numpy()) ** 2).sum()),
        parameters=parameters,
        table=table,
        optima=np.array([optimum.value for optimum in optima]),
        origin=origin_date,
        seed=seed,
        intervals=None if method == "none" else method,
        level=level,
        size=_reported_size(loss, best),
        notes=tuple(notes),
    )


def _check_counts(loss: Loss) -> None:
    """Refuse observations that are too many, or that this loss cannot measure against."""
    if len(loss.low) > MAX_OBSERVATIONS:
        raise LimitError(
            f"A fit takes up to {MAX_OBSERVATIONS:,} observations, not {len(loss.low):,}. Use longer periods."
        )
    fractions = loss.low[loss.low % 1 > 0]
    if loss.is_likelihood and fractions.size:
        raise DataError(f"The {loss.kind} loss needs whole counts, not {fractions[0]:g}. Use the squares loss.")
    if loss.kind == RELATIVE and not np.bincount(loss.series, loss.high).all():
        raise DataError('A series that is 0 throughout has no relative error. Use loss "squares".')


def _default_interval_method(problem: FitProblem) -> str:
    """Choose the profile only where errors are independent. Counts of people carry theirs from year to year."""
    counts_people = any(series.stock.any() or (series.start == series.end).any() for series in problem.all_series)
    return "profile" if problem.loss.is_likelihood and not counts_people else "bootstrap"


def _reported_size(loss: str, best: Optimum) -> float | None:
    """Give the negative binomial's size, or infinity if it ran to the top of its range, as for Poisson counts."""
    if loss != NEGATIVE_BINOMIAL:
        return None
    return best.size if best.size < LARGEST_SIZE / 2 else np.inf
