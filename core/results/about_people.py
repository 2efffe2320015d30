"""What a `Run` can say of individual people, if the agents engine kept their histories.

Each method here passes its work on to `histories` or to a plot.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from opioidsim.core.errors import SettingsError

from .display import Shown, draw

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .histories import Histories


class AboutPeople(Shown):
    """The part of `Run` that reads its `histories`."""

    histories: Histories | None

    @property
    def kept(self) -> Histories:
        """The `histories`. If the run has none, this raises a `SettingsError` that says how to get them."""
        if self.histories is None:
            raise SettingsError("This run kept no histories. Use the agents engine, with history=True.")
        return self.histories

    @property
    def history(self) -> pd.DataFrame:
        """For agents, a table with a row per event: its `time`, `person`, `transition`, `from` and `to`."""
        return self.kept.events

    @property
    def prescriptions(self) -> pd.DataFrame:
        """For agents, a table with a row per prescription: its `person`, `drug`, `start`, `end` and `outcome`."""
        return self.kept.prescriptions

    @property
    def people(self) -> pd.DataFrame:
        """For agents, a table with a row per person, including those who died or left, with their lifelong traits."""
        return self.kept.people

    @property
    def stays(self) -> pd.DataFrame:
        """For agents, a table with a row per stay: its `person`, `compartment`, `start`, `end` and `outcome`."""
        return self.kept.stays

    def distinct(self, compartments: str | Sequence[str], start: float = 0.0, end: float | None = None) -> np.ndarray:
        """For agents, count the different people who were in some compartments at any time in a period.

        This is what a survey about the past year counts. Someone who enters twice counts once. If the run kept the
        histories of a sample, the count is scaled up to an estimate, and a warning gives its standard error.

        Parameters
        ----------
        compartments : str or sequence of str
            The compartments.
        start : float, default 0
            The start of the period, in the model's unit of time.
        end : float, optional
            Its end. By default it is the end of the run.

        Returns
        -------
        ndarray
            The number of people in each replicate.

        Raises
        ------
        SettingsError
            If the run kept no histories, or the period does not lie within it.
        """
        return self.kept.distinct(compartments, start, end)

    def prescriptions_before(self, compartments: str | Sequence[str] | None = None) -> pd.DataFrame:
        """For agents, count the prescriptions that each person had before first entering some compartments.

        Someone who began in those compartments has no known first entry, and is left out.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments. By default they are the model's `affected` ones.

        Returns
        -------
        DataFrame
            A row per `replicate` and `person` who entered, with the `time`, the `transition` that brought them, and
            their number of earlier `prescriptions`.

        Raises
        ------
        SettingsError
            If the run kept no histories.
        """
        return self.kept.prescriptions_before(compartments)

    def time_to(self, compartments: str | Sequence[str] | None = None, *, since: str = "entry") -> pd.DataFrame:
        """For agents, estimate the Kaplan-Meier curve of the time until a person first enters some compartments.

        The people of all replicates are pooled. Dying, leaving and the end of the run censor a person. Those who are in
        the compartments from the outset are left out.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments. By default they are the model's `affected` ones.
        since : {"entry", "prescription"}, default "entry"
            Whether time counts from a person's entry into the run, or from their first prescription to start in it.

        Returns
        -------
        DataFrame
            A row per `time` at which someone enters, and for the start and the end. `survival` is the chance of not yet
            having entered, with the 95% interval `low` to `high`. `at_risk`, `events` and `censored` count people.

        Raises
        ------
        SettingsError
            If the run kept no histories.
        """
        return self.kept.time_to(compartments, since=since)

    def plot_time_to(self, compartments: str | Sequence[str] | None = None, *, since: str = "entry") -> Figure:
        """For agents, plot the curve that `time_to` estimates.

        Parameters
        ----------
        compartments : str or sequence of str, optional
            The compartments. By default they are the model's `affected` ones.
        since : {"entry", "prescription"}, default "entry"
            Whether time counts from a person's entry into the run, or from their first prescription to start in it.

        Returns
        -------
        matplotlib.figure.Figure
            The curve, with its confidence band.

        Raises
        ------
        SettingsError
            If the run kept no histories.
        """
        return draw("plot_time_to", self.kept, compartments, since)

    def plot_timeline(
        self, people: int | Sequence[int] | None = None, *, replicate: int = 0, trait: str | None = None
    ) -> Figure:
        """For agents, plot where some people were over time.

        Parameters
        ----------
        people : int or sequence of int, optional
            The numbers of the people to show, as in the table `people`. By default some are chosen for you.
        replicate : int, default 0
            The replicate that they belong to.
        trait : str, optional
            The per-course trait, such as a dose, to show by the height of the bars. By default it is the first.

        Returns
        -------
        matplotlib.figure.Figure
            A row per person, coloured by compartment.

        Raises
        ------
        SettingsError
            If the run kept no histories, or there are too many people for one figure.
        """
        return draw("plot_timeline", self.kept, people, replicate, trait)
