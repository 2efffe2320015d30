"""The result of a run, which is the same for every engine.

An engine returns `Paths`, which are bare arrays. `simulate` gives them their names, adds the model and the settings,
and hands the user a `Run`. Most methods of `Run` pass the work on to `statistics`, `histories`, `store/` or a plot.
They import those when they are called, so that a run does not wait for pandas or Matplotlib unless it needs them.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from opioidsim.core.errors import SettingsError, UnknownNameError, shorten
from opioidsim.core.lowering.parts import by_whole, parts_of, total_of, totals
from opioidsim.core.lowering.wholes import with_totals
from opioidsim.core.typing import Floats
from opioidsim.core.validate import pick

from .about_people import AboutPeople
from .display import draw

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from opioidsim.core.model.base import AbstractModel

    from .checkpoint import Checkpoint
    from .histories import Histories


def no_flows(engine: str) -> str:
    """Write the message for whoever asks about the transitions of an engine that reports only counts."""
    return (
        f"The engine {engine} reports counts but no flows, so its transitions cannot be counted. "
        "Ask for compartments, or let its replicate return the pair (counts, firings)."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Run(AboutPeople):
    """The result of `simulate`: the people in each compartment, and the events so far, at each output time.

    `run["A"]` is the number of people in compartment A, as an array with the shape (replicate, time). An unknown name
    raises a `KeyError` that offers the nearest. If the model has groups, that is their total, and `run["A[young]"]` is
    one group's part. The ODE has one replicate. A run of the agents engine also has tables about individual people,
    from `history` on. On any other run, those raise a `SettingsError`.

    Attributes
    ----------
    model : Model or ReactionModel
        The model that was run.
    engine : str
        The name of the engine.
    population : int
        The population size N at the start.
    seed : int or None
        The seed that repeats this run. It is None for a deterministic engine.
    times : ndarray
        The output times, in the model's unit of time.
    counts : mapping of str to ndarray
        For each compartment, its people, with the shape (replicate, time). With groups, it has the parts.
    flows : mapping of str to ndarray
        For each transition, how often it has happened since time 0, with the same shape.
    settings : mapping
        The other settings that are needed to repeat the run, such as the options of the engine.
    histories : Histories or None
        What happened to each person, if the engine kept that.
    outputs : mapping of str to ndarray
        For each of the model's outputs, its total since time 0, with the shape (replicate, time).
    checkpoint : Checkpoint or None
        Where the run began, if it resumed another.

    Examples
    --------
    >>> import opioidsim as osim
    >>> run = osim.simulate("spar", "ssa", population=10_000, until=10, replicates=20, seed=1, workers=1)
    >>> run
    <Run of spar by ssa: N = 10,000, to t = 10, 20 replicates, seed 1>
    >>> run["A"].shape
    (20, 101)
    >>> print(run["A"][:5, -1].tolist())  # people with addiction after ten years, in five replicates
    [68, 75, 57, 77, 72]
    >>> print(f"{run.summary().loc['A', 'mean']:.1f}")
    69.1
    >>> print(f"{run.flow('overdose')[:, -1].mean():.1f}")  # overdose deaths in those years
    2.3
    """

    model: AbstractModel
    engine: str
    population: int
    seed: int | None
    times: Floats
    counts: Mapping[str, np.ndarray]
    flows: Mapping[str, np.ndarray]
    settings: Mapping[str, Any] = field(default_factory=dict)
    histories: Histories | None = None
    outputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    checkpoint: Checkpoint | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle a run, which may be older than `outputs`."""
        vars(self).update({"outputs": {}, **state})

    def __getitem__(self, compartment: str) -> np.ndarray:
        if compartment not in self and compartment in self.outputs:
            raise UnknownNameError(f"{compartment!r} is an output, not a compartment. Use run.output({compartment!r}).")
        return total_of(self.counts, compartment, "compartment")

    def __contains__(self, compartment: object) -> bool:
        return bool(parts_of(compartment, self.counts))

    def __repr__(self) -> str:
        return f"<Run of {self.describe()}>"

    @property
    def compartments(self) -> list[str]:
        """The names of the compartments, in the model's order. With groups, `counts` has the names of their parts."""
        return list(by_whole(self.counts) if self.model.has_parts else self.counts)

    @property
    def years(self) -> Floats:
        """The output times as calendar years, with their fractions. The model must have an `origin`."""
        return self.model.calendar.years(self.times)

    def series(self, *, flows: bool = False, groups: bool = False) -> dict[str, np.ndarray]:
        """Gather the total of each compartment or transition over the groups.

        Parameters
        ----------
        flows : bool, default False
            Whether to give the transitions' events so far, in place of the compartments.
        groups : bool, default False
            Whether to add each group's part after the totals.

        Returns
        -------
        dict of str to ndarray
            An array with the shape (replicate, time) for each name.
        """
        parts = self.flows if flows else self.counts
        if not self.model.has_parts:
            return dict(parts)
        return with_totals(parts) if groups else totals(parts)

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(next(iter(self.counts.values())))

    def describe(self) -> str:
        """Describe the run in one line.

        Returns
        -------
        str
            The model, engine, population and horizon, and for a stochastic run the replicates and the seed. If the
            histories are those of a sample, it says so.
        """
        span = f"to {self.model.time_text(self.times[-1])}"
        if self.checkpoint is not None:
            span = f"resumed from {self.model.time_text(self.checkpoint.time)} {span}"
        text = f"{self.model.name} by {self.engine}: N = {self.population:,}, {span}"
        if self.seed is None:
            return text
        noun = "replicate" if self.replicates == 1 else "replicates"
        text = f"{text}, {self.replicates:,} {noun}, seed {self.seed}"
        if self.histories is not None and self.histories.sample_size is not None:
            text += f", histories of a sample of {self.histories.sample_size:,}"
        return text

    def flow(self, transition: str) -> np.ndarray:
        """Count how often a transition has happened since time 0.

        Parameters
        ----------
        transition : str
            The name of a transition or an intervention. With groups, it may be a part, such as "treat[young]".

        Returns
        -------
        ndarray
            The cumulative count, with the shape (replicate, time). `numpy.diff` gives the events in each interval.

        Raises
        ------
        OpioidsimError
            If there is no such transition, or the engine reports no flows. It is a `KeyError` too.
        """
        if not self.flows and self.model.network().reactions:
            raise UnknownNameError(no_flows(self.engine))
        return total_of(self.flows, transition, "transition")

    def output(self, name: str) -> np.ndarray:
        """Give the running total of one of the model's `[outputs]`, such as deaths or discounted costs.

        It is added up event by event, so it does not depend on the output times.

        Parameters
        ----------
        name : str
            The output's name.

        Returns
        -------
        ndarray of float
            The total since time 0, with the shape (replicate, time).

        Raises
        ------
        OpioidsimError
            If there is no such output, or the engine cannot work it out. It is a `KeyError` too.
        """
        declared = getattr(self.model, "outputs", {}) if self.model.unit == "people" else {}
        if name in declared and name not in self.outputs:
            raise UnknownNameError(
                f"The engine {self.engine} does not report when each event happens, which the output {name!r} needs. "
                "Use ode, ssa, tau or agents."
            )
        if not declared:
            raise UnknownNameError(f"unknown output {shorten(name)}. The model has none: add an [outputs] table to it.")
        return pick({**dict.fromkeys(declared), **self.outputs}, name, "output")

    def to_frame(self, *, flows: bool = False, groups: bool = True) -> pd.DataFrame:
        """Put the whole run into one table.

        Parameters
        ----------
        flows : bool, default False
            Whether to add a column `flow_NAME` for each transition.
        groups : bool, default True
            Whether each group's parts follow the totals.

        Returns
        -------
        DataFrame
            A row per replicate and time, with the columns `replicate`, `time`, and one for each compartment. A model
            with an `origin` has a column `year` too, and each output has a column `output_NAME`.
        """
        import pandas as pd

        columns = [
            ("replicate", np.repeat(np.arange(self.replicates), len(self.times))),
            ("time", np.tile(self.times, self.replicates)),
        ]
        if self.model.calendar.known:
            columns.append(("year", np.tile(self.years, self.replicates)))
        columns += self.series(groups=groups).items()
        if flows:
            columns += [(f"flow_{name}", values) for name, values in self.series(flows=True, groups=groups).items()]
        columns += [(f"output_{name}", values) for name, values in self.outputs.items()]
        # The columns are numbered first and named afterwards, since a compartment may itself be called "time".
        frame = pd.DataFrame({position: values.ravel() for position, (_, values) in enumerate(columns)})
        return frame.set_axis([name for name, _ in columns], axis=1)

    def to_xarray(self) -> Any:
        """Convert the run for xarray, which can also write it as netCDF.

        Returns
        -------
        xarray.Dataset
            A variable for each compartment and each `flow_NAME`, with the dimensions `replicate` and `time`.

        Raises
        ------
        SettingsError
            If xarray is not installed. It comes with `pip install "opioidsim[xarray]"`.
        """
        from opioidsim.core.store.dataset import to_dataset

        return to_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Store the run in a folder, as Parquet tables with a JSON manifest. `open_run` reads it back.

        Parameters
        ----------
        path : str or path
            The folder, which is made if need be. A run that is already there is replaced.

        Returns
        -------
        Path
            The folder.

        Raises
        ------
        StorageError
            If the folder cannot be written, or if saving would overwrite anything but a run.
        """
        from opioidsim.core.store.runs import save_run

        return save_run(self, path)

    def summary(
        self, *, at: float | None = None, flows: bool = False, outputs: bool = False, groups: bool = False
    ) -> pd.DataFrame:
        """Summarise the replicates at one time.

        Parameters
        ----------
        at : float, optional
            One of the output times, which may be a year if the model has an `origin`. By default it is the last.
        flows : bool, default False
            Whether to summarise the transitions' events so far, in place of the compartments.
        outputs : bool, default False
            Whether to summarise the model's outputs, in place of the compartments.
        groups : bool, default False
            Whether each group's parts follow the totals.

        Returns
        -------
        DataFrame
            A row per compartment or transition. The columns are `mean`, its standard error `se`, the standard
            deviation `sd`, and the quantiles `2.5%`, `median` and `97.5%`.

        Raises
        ------
        SettingsError
            If `at` is not an output time.
        """
        import pandas as pd

        column = -1 if at is None else self._column_at(self.model.model_time(at))
        table = self.outputs if outputs else self.series(flows=flows, groups=groups)
        kind = "output" if outputs else "transition" if flows else "compartment"
        values = np.array([series[:, column] for series in table.values()], float).reshape(-1, self.replicates)
        if self.replicates > 1:
            spread = values.std(axis=1, ddof=1)
        else:  # a deterministic run has no spread, and one random replicate cannot show how much it has
            spread = np.full(len(table), 0.0 if self.seed is None else np.nan)
        columns = {"mean": values.mean(axis=1), "se": spread / np.sqrt(self.replicates), "sd": spread}
        for label, level in (("2.5%", 0.025), ("median", 0.5), ("97.5%", 0.975)):
            columns[label] = np.quantile(values, level, axis=1)
        return pd.DataFrame(columns, index=pd.Index(list(table), name=kind))

    def _column_at(self, time: float) -> int:
        """The index of an output time, allowing for rounding."""
        nearest = int(np.argmin(np.abs(self.times - time)))
        if not np.isclose(self.times[nearest], time, rtol=1e-9, atol=0):
            raise SettingsError(f"t = {time:g} is not an output time. The nearest is {self.times[nearest]:g}.")
        return nearest

    def quantiles(self, levels: float | Sequence[float] = (0.025, 0.5, 0.975), *, groups: bool = False) -> pd.DataFrame:
        """Estimate quantiles over the replicates, and how well each is known.

        Parameters
        ----------
        levels : float or sequence of float, default (0.025, 0.5, 0.975)
            The quantiles that are wanted.
        groups : bool, default False
            Whether each group's parts follow the totals.

        Returns
        -------
        DataFrame
            A row per `compartment`, `time` and `level`. `value` is the quantile, and `low` and `high` are a 95%
            confidence interval for it. An end of that interval is NaN if there are too few replicates to place it.

        Raises
        ------
        SettingsError
            If a level is not between 0 and 1.
        """
        from .statistics import quantiles

        return self._with_years(quantiles(self.series(groups=groups), self.times, levels))

    def intervals(self, level: float = 0.95, *, groups: bool = False) -> pd.DataFrame:
        """Give the mean with its confidence interval, and the range of single replicates.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of both intervals.
        groups : bool, default False
            Whether each group's parts follow the totals.

        Returns
        -------
        DataFrame
            A row per `compartment` and `time`. `mean_low` and `mean_high` are Student's confidence interval for the
            `mean`. The share `level` of the replicates lies between `low` and `high`.

        Raises
        ------
        SettingsError
            If `level` is not between 0 and 1.
        """
        from .statistics import intervals

        return self._with_years(intervals(self.series(groups=groups), self.times, level))

    def _with_years(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.model.calendar.known:
            table.insert(2, "year", self.model.calendar.years(table["time"]))
        return table

    def plot(
        self, compartments: str | Sequence[str] | None = None, *, noise: bool = False, groups: bool | str = False
    ) -> Figure:
        """Plot the mean over time, with a band that holds 95% of the replicates.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments to show. By default all are shown.
        noise : bool, default False
            Whether to add the band that the linear-noise approximation predicts.
        groups : bool or str, default False
            Whether to draw each group in place of the total, or the kind of group to do so for, such as "age".

        Returns
        -------
        matplotlib.figure.Figure
            A panel per compartment.
        """
        return draw("plot_run", self, compartments, noise=noise, groups=groups)
