"""Partial rank correlation coefficients on a Latin hypercube (Marino, Hogue, Ray and Kirschner 2008).

A *Latin hypercube* of n points cuts each input's range into n equal parts, and uses each part once. The inputs and the
output are then replaced by their ranks, which turns any steady rise or fall into a straight line. The coefficient r of
an input is the correlation between its ranks and the output's, after the other inputs have been regressed out of both.

With k inputs there are f = n - k - 1 degrees of freedom. The p-value is from t = r sqrt(f / (1 - r^2)), and the
interval is from Fisher's transformation: atanh(r) is nearly normal, with variance 1 / (f - 1).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from opioidsim.core.errors import SettingsError
from opioidsim.core.model.catalogue import ModelLike
from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.core.validate import whole_number
from opioidsim.harness.engines import EngineLike
from opioidsim.harness.sweeps.sweepers import point_seeds

from .sampling import SampledModel, Vary

MAX_NUMBERS = 50_000_000  # samples times inputs


def _partial_correlations(input_ranks: Floats, output: Floats) -> Floats:
    """Find every input's coefficient from one regression of the output's ranks on those of all the inputs.

    Its square is the variance that this input alone explains, as a share of what the other inputs leave unexplained.
    """
    correlations = np.corrcoef(input_ranks, stats.rankdata(output))
    with_output = correlations[:-1, -1]
    inverse = np.linalg.inv(correlations[:-1, :-1])
    slopes = inverse @ with_output
    explained_alone = slopes**2 / np.diag(inverse)
    unexplained = max(1 - slopes @ with_output, 1e-14)  # above 0, so that a perfect fit still has an interval
    return np.sign(slopes) * np.sqrt(explained_alone / (explained_alone + unexplained))


def _table(names: list[str], coefficients: Floats, samples: int) -> pd.DataFrame:
    """Tabulate the coefficients, with their 95% intervals and p-values."""
    freedom = samples - len(names) - 1
    student_t = coefficients * np.sqrt(freedom / (1 - coefficients**2))
    half_width = stats.norm.isf(0.025) / (freedom - 1) ** 0.5
    columns = {
        "prcc": coefficients,
        "low": np.tanh(np.arctanh(coefficients) - half_width),
        "high": np.tanh(np.arctanh(coefficients) + half_width),
        "p_value": 2 * stats.t.sf(np.abs(student_t), freedom),
    }
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def prcc(
    model: ModelLike,
    output: str | Sequence[str],
    *,
    until: float | str | None = None,
    samples: int = 2_000,
    vary: Vary = None,
    within: float | None = None,
    initial: bool = False,
    engine: EngineLike = "ode",
    population: int | None = None,
    replicates: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | Progress | None = None,
) -> pd.DataFrame:
    """Measure how steadily an output rises or falls with each input, by partial rank correlation.

    A coefficient near 1 or -1 means that the output almost always rises, or falls, as that input grows. The method
    sees only effects that go one way: for others, use `sobol`. The inputs are uniform and independent.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    output : str or sequence of str
        A compartment, a transition's events so far, one of the model's outputs, or a sum such as "A + R". With groups,
        it may be a part such as "A[young]". A list gives a table for each.
    until : float or "equilibrium", optional
        The time of the output, in the model's unit of time or as a year. By default it is the model's `until`. Only
        the engine "ode" goes to equilibrium.
    samples : int, default 2,000
        The number of points in the Latin hypercube. It must be at least 10 more than twice the number of inputs.
    vary : mapping, sequence of str or str, optional
        The parameters and starting shares to vary. A mapping gives their ranges, as in `{"zeta": (0.2, 2)}`. By
        default they are the parameters that have a range in the model, or with `within` all that are not 0.
    within : float, optional
        A range for each input that `vary` gives none, as a share of its value: 0.5 is from half to one and a half
        times the value. By default the model's ranges are used.
    initial : bool, default False
        Whether to vary the starting shares as well.
    engine : str or Engine, default "ode"
        The name of an engine, or an instance of a subclass of `Engine`. An output that counts a transition needs an
        engine that reports its flows.
    population : int, optional
        The population size N. By default it is the model's.
    replicates : int, default 1
        On a stochastic engine, the number of runs at each point. The output is their mean.
    seed : int, optional
        The seed of the random numbers. By default one is drawn, and the result records it.
    workers : int, optional
        How many cores to use. By default all are used. The result does not depend on it.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction that is done. By default a bar is
        shown for long work in a terminal.

    Returns
    -------
    pandas.DataFrame
        A row for each input, with `prcc`, its 95% interval from `low` to `high`, and a `p_value` that is not corrected
        for the number of inputs. For a list of outputs, the index has the output as its first level. `attrs` holds the
        `seed`, the `ranges`, the number of `solves`, and the number of samples `left_out` because the model failed.

    Raises
    ------
    SettingsError
        If an input has no range, a setting is out of range, the model fails in more than 5% of the samples, or the
        output needs flows that the engine does not report.
    UnknownNameError
        If the model has no such input or output.
    LimitError
        If there would be too many points.

    Examples
    --------
    >>> import opioidsim as osim
    >>> table = osim.prcc("spar", "A", vary=["gamma", "zeta", "mu"], within=0.5, samples=200, seed=1, workers=1)
    >>> table["prcc"].round(2).to_dict()
    {'gamma': 0.99, 'zeta': -0.98, 'mu': -0.19}
    """
    sampled = SampledModel(
        model,
        output,
        until=until,
        vary=vary,
        within=within,
        initial=initial,
        engine=engine,
        population=population,
        replicates=replicates,
        seed=seed,
        workers=workers,
    )
    names = sampled.names
    samples = whole_number("samples", samples, MAX_NUMBERS // len(names))
    if samples < 2 * len(names) + 10:
        raise SettingsError(f"samples must be {2 * len(names) + 10} or more, for {len(names)} inputs.")
    hypercube = stats.qmc.LatinHypercube(len(names), seed=sampled.seed).random(samples).T

    def make_points(block: range) -> tuple[Floats, np.ndarray | None]:
        seeds = point_seeds(sampled.seed, block.start, len(block)) if sampled.stochastic else None
        return hypercube[:, block.start : block.stop].copy(), seeds

    values, kept = sampled.evaluate(samples, 1, make_points, progress=progress)
    constant = sampled.constant_outputs(values)
    input_ranks = stats.rankdata(hypercube[:, kept], axis=1)
    tables = {}
    for label, by_sample in values.items():
        if label in constant:
            coefficients = np.full(len(names), np.nan)
        else:
            coefficients = _partial_correlations(input_ranks, by_sample[:, 0])
        tables[label] = _table(names, coefficients, len(by_sample))
    return sampled.result(tables, kept, 1)
