"""Map a model's outputs over a grid of two inputs.

This is a `sweep` whose points form a regular grid, so that each output can be read as a table or drawn as contours.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.lowering.parts import total_of
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.varied_inputs import Inputs, span_of
from opioidsim.core.results.display import Shown, draw
from opioidsim.core.validate import names_in, whole_number
from opioidsim.harness.settings import horizon_of
from opioidsim.harness.sweeps.in_memory import sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIDE = 2_000
_LEADING_COLUMNS = 4  # a sweep's table begins with the point, the replicate and the two inputs


@dataclass(frozen=True, eq=False, repr=False)
class ParameterMap(Shown):
    """A model's outputs over a grid of two inputs. `parameter_map` returns one.

    `result["A"]` is a `pandas.DataFrame` of the people in A, with a row for each value of `y` and a column for each
    value of `x`. From a stochastic engine, it is the mean over the replicates. The key may also be a group's part,
    as in "A[young]", or the name of one of the model's outputs.

    Attributes
    ----------
    model : Model or ReactionModel
        The model.
    population : int
        The population size N.
    until : float
        The time of the outputs, which is infinite at equilibrium.
    x, y : pandas.Index
        The values of the first and of the second input, each under the input's name.
    frame : pandas.DataFrame
        The whole sweep, with a row for each point and replicate.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.parameter_map("spar", {"epsilon": (1, 5), "zeta": (0.2, 2)}, points=3, workers=1)
    >>> result.x.tolist(), result["A"].shape
    ([1.0, 3.0, 5.0], (3, 3))
    >>> figure = result.plot("A")
    """

    model: AbstractModel
    population: int
    until: float
    x: pd.Index
    y: pd.Index
    frame: pd.DataFrame

    def __repr__(self) -> str:
        return f"<Map of {self.describe()}: {len(self.x)} values of {self.x.name} by {len(self.y)} of {self.y.name}>"

    def describe(self) -> str:
        """Name the model and the time.

        Returns
        -------
        str
            One line, such as a plot's title.
        """
        return f"{self.model.name} at {'equilibrium' if self.until == np.inf else self.model.time_text(self.until)}"

    def __getitem__(self, key: str) -> pd.DataFrame:
        columns = self.frame.iloc[:, _LEADING_COLUMNS:]
        outputs = {name: column for name, column in columns.items() if column.dtype == float}
        if key not in outputs and f"output_{key}" in outputs:
            key = f"output_{key}"
        values = total_of(outputs, key, "compartment").to_numpy()
        return pd.DataFrame(values.reshape(len(self.y), len(self.x), -1).mean(axis=2), self.y, self.x)

    def plot(self, compartments: str | Sequence[str] | None = None) -> Figure:
        """Draw contours of each compartment's share of the population.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments to draw, if not all of them.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return draw("plot_map", self, compartments)


def parameter_map(
    model: ModelLike,
    axes: Mapping[str, Any] | Sequence[str],
    *,
    points: int = 61,
    until: float | str | None = None,
    population: int | None = None,
    **options: Any,
) -> ParameterMap:
    """Run a model over an even grid of two inputs.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    axes : mapping or sequence of str
        Two parameters or starting shares, with the horizontal axis first. A mapping gives each a range, as in
        `{"epsilon": (0.8, 8), "zeta": None}`. An input with no range takes the one in the model.
    points : int, default 61
        The number of values along each axis, from 2 to 2,000.
    until : float or "equilibrium", optional
        The time of the outputs, in the model's unit of time or as a year. By default it is the model's `until`.
    population : int, optional
        The population size N. By default it is the model's.
    **options
        Further arguments of `sweep`, such as `engine`, `replicates`, `seed` and `workers`, but not `times`.

    Returns
    -------
    ParameterMap
        Each compartment's count at every point of the grid.

    Raises
    ------
    SettingsError
        If there are not exactly two inputs, one has no range, or a setting is out of range.
    UnknownNameError
        If the model has no such input.

    Examples
    --------
    >>> import opioidsim as osim
    >>> result = osim.parameter_map("spar", {"epsilon": (1, 5), "zeta": (0.2, 2)}, points=3, workers=1)
    >>> result["A"].round().to_numpy().tolist()  # zeta grows downwards, and epsilon to the right
    [[131.0, 77.0, 64.0], [62.0, 34.0, 27.0], [40.0, 22.0, 17.0]]
    """
    model = as_model(model)
    given = dict(axes) if isinstance(axes, Mapping) else dict.fromkeys(names_in("axes", axes))
    if len(given) != 2 or "times" in options:
        raise SettingsError(f'A map is at one time, over two inputs, as in ["epsilon", "zeta"], not {shorten(axes)}.')
    side = whole_number("points", points, MAX_SIDE)
    if side < 2:
        raise SettingsError("points must be 2 or more.")
    inputs = Inputs(model, given, population)
    x, y = (
        pd.Index(np.linspace(*span_of(model, name, span), side), name=name)
        for name, span in zip(inputs.names, given.values(), strict=True)
    )
    grid = {x.name: np.tile(x, side), y.name: np.repeat(y, side)}
    frame = sweep(model, grid, until=until, population=population, **options)
    end = np.inf if until in ("equilibrium", np.inf) else horizon_of(model, until or model.until)
    return ParameterMap(model, inputs.network.population, end, x, y, frame)
