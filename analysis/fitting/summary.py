"""Turn the optimum of a fit into what the user reads: a model, two tables, and some warnings."""

import numpy as np
import pandas as pd

from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .losses import POISSON
from .problem import FitProblem, Optimum
from .uncertainty import ON_BOUND

_LONGEST_NAME = 90  # so that the name with "-fit" added is still valid


def fitted_model(problem: FitProblem, best: Optimum, origin: pd.Timestamp | None) -> AbstractModel:
    """Make a model that stands alone, with the fitted values, and with the population and horizon of the data."""
    model = problem.model_at(best.point)
    if not isinstance(model, Model):
        return model
    observed = joined([f"{series.label} as {series.quantity}" for series in problem.all_series])
    description = f"Fitted to {observed}, with {joined(problem.names) or 'nothing'} free."
    if origin is not None:
        description += f" t = 0 is {origin:%Y-%m-%d}."
    name = model.name.removesuffix("-fit")[:_LONGEST_NAME]
    changes = {
        "name": f"{name}-fit",
        "title": f"{name}, fitted",
        "description": description,
        "population": problem.population,
        "until": problem.horizon or model.until,
    }
    return model.redeclared(model.to_dict() | changes)


def parameter_table(problem: FitProblem, best: Optimum, intervals: Floats, unidentified: np.ndarray) -> pd.DataFrame:
    """Make a row for each free value. `intervals` is still in the unit cube."""
    columns = {
        "value": problem.values_at(best.point),
        "low": problem.values_at(intervals[:, 0]),
        "high": problem.values_at(intervals[:, 1]),
        "lower": problem.bounds[:, 0],
        "upper": problem.bounds[:, 1],
        "identified": ~unidentified,
        "on_bound": np.minimum(best.point, 1 - best.point) < ON_BOUND,
    }
    return pd.DataFrame(columns, pd.Index(problem.names, name="parameter"))


def observation_table(problem: FitProblem, best: Optimum) -> pd.DataFrame:
    """Make a row for each observation. A residual is positive where the data lie above the model."""
    loss, means = problem.loss, problem.means_at(best.point)
    parts = [
        series.rows.assign(series=series.label, quantity=series.quantity, start=series.start, end=series.end)
        for series in problem.all_series
    ]
    table = pd.concat(parts, ignore_index=True)
    table.insert(0, "series", table.pop("series"))
    if loss.is_likelihood:
        # The loss has model less data, and no sign at all for a censored count, which takes that of its range's middle.
        signs = np.where(loss.censored, np.sign((loss.low + loss.high) / 2 - means), -1.0)
        residuals = signs * loss.residuals(means, best.size)
    else:
        residuals = -loss.gaps(means) * loss.population
    observed = np.where(loss.low == loss.high, loss.low, np.nan)
    return table.assign(
        observed=observed, low=loss.low, high=loss.high, population=loss.population, fitted=means, residual=residuals
    )


def reasons_for_doubt(
    problem: FitProblem, optima: list[Optimum], parameters: pd.DataFrame, observations: pd.DataFrame
) -> list[str]:
    """List the warnings that a fit calls for. `optima` has each start's result, with the best first."""
    notes = []
    unidentified = list(parameters.index[~parameters["identified"]])
    if unidentified:
        notes.append(
            f"The data cannot identify {joined(unidentified)}: very different values fit about as well. Fix some of "
            "them, or add data."
        )
    for name, row in parameters[parameters["on_bound"]].iterrows():
        side = "lower" if row["value"] - row["lower"] < row["upper"] - row["value"] else "upper"
        notes.append(f"{name} ends on its {side} bound, {row[side]:g}, so the bound set it rather than the data.")

    as_good = 0.05 if problem.loss.is_likelihood else 0.01 * optima[0].value  # a loss this near counts as the same
    if len(optima) > 1 and optima[1].value > optima[0].value + as_good:
        notes.append("Only one start reached the best fit, so a better one may exist. Raise starts (--starts).")

    if problem.loss.kind == POISSON:
        # For Poisson counts, the deviance for each degree of freedom is near 1, with variance 2 / freedom.
        freedom = max(len(observations) - len(parameters), 1)
        dispersion = (observations["residual"] ** 2).sum() / freedom
        if dispersion > 1.2 + 4 * (2 / freedom) ** 0.5:
            notes.append(
                f"The counts scatter {dispersion:.1f} times as much as Poisson counts would. Use the negative-binomial "
                "loss, or free more."
            )
    return notes
