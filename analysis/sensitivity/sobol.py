"""Sobol indices, by SALib's estimators on Saltelli's design (Sobol 2001; Saltelli and others 2010).

For an output Y and independent inputs X_1, ..., X_k, the two indices of input i are

    first = Var(E[Y | X_i]) / Var(Y)                        what it explains alone
    total = E[Var(Y | all inputs but X_i)] / Var(Y)         what it explains, with all its interactions

Each sample of the design is two independent points A and B, and for each input the point A with that one input taken
from B. The change in Y between those points shows what the input does. Second-order indices also need B with each input
taken from A. On a stochastic engine, the seed is treated as one more input, which is called "(chance)".
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from opioidsim.core.errors import SettingsError, warn
from opioidsim.core.model.catalogue import ModelLike
from opioidsim.core.parallel import DONE, Progress, run_batches
from opioidsim.core.typing import Floats
from opioidsim.core.validate import whole_number
from opioidsim.harness.engines import EngineLike
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.sweeps.sweepers import point_seeds

from .sampling import SampledModel, Vary

CHANCE = "(chance)"
MAX_SAMPLES = 2**24
_FEWEST_SAMPLES = 16
_DEFAULT_SAMPLES, _DEFAULT_STOCHASTIC_SAMPLES = 8_192, 256

# The bootstrap, which gives the intervals, takes at least so many samples, and about so many draws in all.
_BOOTSTRAP_SAMPLES, _BOOTSTRAP_DRAWS = 2_048, 5e6
_FEWEST_RESAMPLES, _MOST_RESAMPLES = 20, 100


def saltelli(base: Floats, *, second_order: bool) -> Floats:
    """Make Saltelli's design, as inputs by points. Each row of `base` is a sample's point A, followed by its B.

    These are the points of SALib's sampler, in its order, but they can be made a block at a time and without a loop.
    """
    inputs = base.shape[1] // 2
    # A column for each point of a sample, with 0 for the inputs that it takes from A and 1 for those from B.
    only_a, only_b, one_from_b = np.zeros(inputs, int), np.ones(inputs, int), np.eye(inputs, dtype=np.int64)
    if second_order:
        from_b = np.column_stack([only_a, one_from_b, 1 - one_from_b, only_b])
    else:
        from_b = np.column_stack([only_a, one_from_b, only_b])
    return np.array([base[:, k + inputs * from_b[k]].ravel() for k in range(inputs)])


def _samples_needed(values: Floats) -> int:
    """Count the samples that fix an output's variance to about a tenth, which is 100 times its kurtosis."""
    at_a_and_b = values[:, [0, -1]]
    squares = (at_a_and_b - at_a_and_b.mean()) ** 2
    if not squares.any():
        return 100 * len(values)
    return int(100 * np.mean(squares**2) / squares.mean() ** 2)


def _indices(names: list[str], values: Floats, seed: int, *, second_order: bool) -> pd.DataFrame:
    """Tabulate the indices of one output, which is given by sample and point, with their 95% intervals.

    The bootstrap is the slow part, so it takes only as many samples as the output's tails call for. Its intervals are
    then narrowed to those of all the samples, by the square-root rule.
    """
    from SALib.analyze.sobol import analyze  # SALib is slow to import

    problem = {"num_vars": len(names), "names": names}
    used = min(max(_BOOTSTRAP_SAMPLES, _samples_needed(values)), len(values))
    resamples = int(np.clip(_BOOTSTRAP_DRAWS // used, _FEWEST_RESAMPLES, _MOST_RESAMPLES))
    salib_seed = seed + 1  # SALib takes 0 for no seed
    bootstrapped = analyze(problem, values[:used].ravel(), second_order, resamples, seed=salib_seed)
    estimated = bootstrapped
    if used < len(values):
        estimated = analyze(problem, values.ravel(), second_order, 2, seed=salib_seed)  # its intervals are not used

    def columns(kind: str, salib_key: str, entries: Any = slice(None)) -> dict[str, Floats]:
        value = estimated[salib_key][entries]
        half_width = bootstrapped[f"{salib_key}_conf"][entries] * (used / len(values)) ** 0.5
        return {kind: value, f"{kind}_low": value - half_width, f"{kind}_high": value + half_width}

    table = pd.DataFrame(columns("first", "S1") | columns("total", "ST"), names)
    if second_order:
        pairs = [f"{a} * {b}" for a, b in itertools.combinations(names, 2)]
        table = pd.concat([table, pd.DataFrame(columns("second", "S2", np.triu_indices(len(names), 1)), pairs)])
    return table.rename_axis("parameter")


def _warn_of_heavy_tails(label: str, values: Floats) -> None:
    """Warn if an output needs five times the samples that it has. With under a thousand, the kurtosis is too rough."""
    if len(values) > 1_000 and _samples_needed(values) > 5 * len(values):
        warn(f"The variance of {label} rests on a handful of points, so its indices are noise. Narrow the ranges.")


def sobol(
    model: ModelLike,
    output: str | Sequence[str],
    *,
    until: float | str | None = None,
    samples: int | None = None,
    vary: Vary = None,
    within: float | None = None,
    initial: bool = False,
    second_order: bool = False,
    engine: EngineLike = "ode",
    population: int | None = None,
    replicates: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | Progress | None = None,
) -> pd.DataFrame:
    """Find the share of an output's variance that each input explains, as Sobol indices.

    `first` is the share that an input explains alone, and `total` includes its interactions with the others. The
    inputs are uniform and independent. On a stochastic engine, a further row "(chance)" shows what chance explains.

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
    samples : int, optional
        The number of samples, which is at least 16 and is best a power of two. With k inputs, each sample is k + 2
        points, or 2k + 2 with `second_order`. The default is 8,192, or 256 on a stochastic engine.
    vary : mapping, sequence of str or str, optional
        The parameters and starting shares to vary. A mapping gives their ranges, as in `{"zeta": (0.2, 2)}`. By
        default they are the parameters that have a range in the model, or with `within` all that are not 0.
    within : float, optional
        A range for each input that `vary` gives none, as a share of its value: 0.5 is from half to one and a half
        times the value. By default the model's ranges are used.
    initial : bool, default False
        Whether to vary the starting shares as well.
    second_order : bool, default False
        Whether to add a row for each pair of inputs, with the share that their interaction explains as `second`.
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
        A row for each input, with `first` and `total`. Each has a 95% interval, as in `first_low` and `first_high`.
        For a list of outputs, the index has the output as its first level. `attrs` holds the `seed`, the `ranges`,
        the number of `solves`, and the number of samples `left_out` because the model failed.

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
    >>> table = osim.sobol("spar", "A", vary=["gamma", "zeta"], within=0.5, samples=1_024, seed=1, workers=1)
    >>> table["total"].round(1).to_dict()
    {'gamma': 0.6, 'zeta': 0.4}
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
    if samples is None:
        samples = _DEFAULT_STOCHASTIC_SAMPLES if sampled.stochastic else _DEFAULT_SAMPLES
    samples = whole_number("samples", samples, MAX_SAMPLES)
    if samples < _FEWEST_SAMPLES:
        raise SettingsError(f"samples must be {_FEWEST_SAMPLES} or more, and is best a power of two.")
    names = [*sampled.names, CHANCE] if sampled.stochastic else sampled.names
    points_per_sample = 2 * len(names) + 2 if second_order else len(names) + 2
    sequence = qmc.Sobol(2 * len(names), seed=sampled.seed)

    def make_points(block: range) -> tuple[Floats, np.ndarray | None]:
        with warnings.catch_warnings(action="ignore"):  # SciPy warns if a block is not a power of two
            base = sequence.random(len(block))
        if not sampled.stochastic:
            return saltelli(base, second_order=second_order), None
        # The last input of A and of B is a seed. It is small enough for a float to hold it exactly.
        base[:, [len(names) - 1, -1]] = point_seeds(sampled.seed, 2 * block.start, 2 * len(block)).reshape(-1, 2)
        points = saltelli(base, second_order=second_order)
        return points[:-1], points[-1].astype(np.int64)

    values, kept = sampled.evaluate(samples, points_per_sample, make_points, progress=progress)
    constant = sampled.constant_outputs(values)
    labels = list(values)
    for label in labels:
        if label not in constant:
            _warn_of_heavy_tails(label, values[label])

    tables = {label: pd.DataFrame() for label in labels}  # in this order, whichever thread ends first

    def analyse_output(batch: range, control: Floats) -> None:
        label = labels[batch.start]
        if label in constant:
            # SALib cannot take a constant, so any numbers stand in for it, only to get the table's rows and columns.
            stand_in = np.random.default_rng(0).random((_FEWEST_SAMPLES, points_per_sample))
            tables[label] = _indices(names, stand_in, sampled.seed, second_order=second_order) * np.nan
        else:
            tables[label] = _indices(names, values[label], sampled.seed, second_order=second_order)
        control[DONE] = 1

    # A user's function has already been told that the work is done, so it is not started again from 0.
    with reporting(None if callable(progress) else progress, f"{sampled.model.name}: indices") as report:
        run_batches(analyse_output, [range(k, k + 1) for k in range(len(labels))], sampled.workers, report)
    return sampled.result(tables, kept, points_per_sample)
