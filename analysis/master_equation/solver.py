"""Answer questions from the master equation, on a state space that grows until its truncation does not matter.

This is the finite state projection of Munsky and Khammash (2006). Only the states within a box are kept, and the
probability that leaks out of it is counted. That leak bounds the error of every probability inside. Each question is
answered by the same loop, `solve_on_growing_box`: solve, see which sides leak too much, push those out, solve again.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opioidsim.analysis.estimates import Estimate
from opioidsim.core.errors import LimitError, ModelError, OpioidsimError, warn
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.selection import Compartments, watched
from opioidsim.core.parallel import Progress
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined, positive_number
from opioidsim.gillespie.process import Process
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.settings import horizon_of
from opioidsim.ode.integrate import integrate

from .distribution import Distribution
from .generator import CLOCK, HIT, LEAKS, Chain
from .interventions import check_counts, check_passage
from .names import names_of
from .quasi_stationary import Lifetime, check_fill
from .state_space import Box, Limits, check_size, first_box, solve_on_growing_box
from .uniformisation import MAX_WORK, TAIL, check_work, propagate

TOLERANCE = 1e-6  # of a distribution's total
RELATIVE_TOLERANCE = 1e-4  # of a probability of reaching zero, or of a mean time
_LOSS_WORTH_A_WARNING = 1e-3
_WORST_MEAN_TIME_ERROR = 0.05  # a mean time with a larger relative error is not given at all


@dataclass(frozen=True)
class Solution:
    """The master equation solved on one box.

    `tallies` has a row for each output time, and `final` holds the states' probabilities at the last of them.
    `step_error` is the error from time steps and from cutting series short, which is all but that of truncation.
    """

    chain: Chain
    tallies: Floats
    final: Floats
    step_error: float

    @property
    def errors(self) -> Floats:
        """The most probability that can be missing, at each time."""
        return self.tallies[:, LEAKS:].sum(axis=1) + self.step_error


class MasterEquation:
    """Solve the count process exactly instead of sampling it, for a small population.

    `master_equation` is another name for this class. Nothing is solved until you ask for something. Where there are
    too many states, the range of each count is cut off where that loses almost nothing, and each answer says how
    large its error may be.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    population : int, optional
        The population size N. By default it is the model's.
    compartments : str or sequence of str, optional
        The compartments whose emptying is asked about, which is called reaching zero. By default they are the
        model's `affected`.
    limits : mapping, optional
        The range of some counts, as in `{"A": 50, "P": (10, 90)}`. A single number is the upper end, and with
        groups it holds for each part. By default each range is widened until its truncation does not matter.
    until : float, optional
        The horizon of `share_at_zero`. For `mean_time` and `quasi_stationary`, rates that vary are held from this time
        on, and no later intervention happens. It may be a year. By default it is the model's `until`.
    max_events : float, optional
        The most work to allow in one solution, in multiplications of about a nanosecond. The default is 1e11.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction that is done. By default a bar is
        shown for long work in a terminal.

    Raises
    ------
    ModelError
        If the model has events, or reactions that change a count by a fraction.
    SettingsError
        If a setting is out of range.

    Examples
    --------
    >>> import opioidsim as osim
    >>> town = osim.master_equation("spar-illicit", population=20)
    >>> print(f"{town.distribution(10).marginal(['A', 'R'])[0]:.3f}")  # no cases are left at t = 10
    0.038
    >>> round(town.mean_time, 1)
    8499.7
    """

    def __init__(
        self,
        model: ModelLike,
        *,
        population: int | None = None,
        compartments: Compartments = None,
        limits: Limits = None,
        until: float | None = None,
        max_events: float | None = None,
        progress: bool | Progress | None = None,
    ) -> None:
        self.model = model = as_model(model)
        self.network = network = model.network(population)
        if network.events or not network.whole:
            cause = "events" if network.events else "a stoichiometry that is not whole"
            raise ModelError(f'{model.source}: has {cause}, which the master equation does not take. Use method "ssa".')
        check_size(network)
        check_counts(network)
        network.check_start()
        self.population = network.population
        self.until = horizon_of(model, until) if until else model.until
        self._compartments = compartments
        self._limits = limits
        self._progress = progress
        self._max_work = max_events if max_events == math.inf else positive_number("max_events", max_events or MAX_WORK)
        self._start = network.whole_initial()
        # Work that later questions can use again: the last box for each horizon and watch, and the last factors.
        self._boxes: dict[tuple[float, tuple[int, ...]], Box] = {}
        self._last: tuple[Lifetime, Floats, float] | None = None
        if compartments is not None:
            watched(model, network, compartments)  # so that a wrong name is refused at once

    def __repr__(self) -> str:
        return f"<Master equation of {self.model.name} at N = {self.population:,}>"

    @property
    def _watch(self) -> tuple[int, ...]:
        return watched(self.model, self.network, self._compartments)

    def _process(self, until: float) -> Process:
        return Process(self.network, np.array([until]), until or self.until, quiet=True)

    def _solve_on_box(
        self, box: Box, times: Floats, stop: Sequence[int], timed: Sequence[int], *, reflect: bool = False
    ) -> Solution:
        """Solve on one box. The process ends when `stop` are all empty, and the clock runs while `timed` are.

        If rates change smoothly with time, the steps are halved until the answer settles or the work runs out.
        """
        process, states = self._process(times[-1]), box.states()
        needs_steps = process.thinned
        # With steps there are at least two solutions, of which the second is twice the work of the first.
        check_work(process, states, times, 1, self._max_work / (3 if needs_steps else 1))
        chain = Chain(process, box, states, stop)
        clock_rates = np.where(chain.states[list(timed)].any(axis=0), 0.0, 1.0)
        with reporting(self._progress, f"{self.model.name}: {chain.size:,} states") as report:
            # Output times also end steps, so the first, coarse solution does without them.
            first_times = times[-1:] if needs_steps else times
            steps, change = 1, 0.0
            tallies, final = propagate(chain, first_times, clock_rates, steps, report, reflect=reflect)
            while needs_steps:
                coarse_tallies, coarse_final = tallies, final
                steps *= 2
                tallies, final = propagate(chain, times, clock_rates, steps, report, reflect=reflect)
                if len(stop):
                    change = abs(tallies[-1, HIT] - coarse_tallies[-1, HIT])
                    acceptable = RELATIVE_TOLERANCE * tallies[-1, HIT] / 10
                else:
                    change = np.abs(final - coarse_final).sum()
                    acceptable = TOLERANCE
                if change <= acceptable:
                    break
                try:
                    check_work(process, states, times, 2 * steps, self._max_work)
                except LimitError:
                    break
        most_series = 2 * (steps * len(process.stop_times) + len(times))  # each may lose TAIL
        return Solution(chain, tallies, final, change + TAIL * most_series)

    def _solve(self, times: Floats, *, stop: bool, timed: bool = False) -> Solution:
        """Solve on a box that is wide enough. With `stop` the process ends at zero, and `timed` counts time there."""
        watch = self._watch if stop or timed else ()
        if stop:
            check_passage(self.network, watch, self._start, times[-1])

        def attempt(box: Box) -> tuple[Solution, Floats, float]:
            solution = self._solve_on_box(box, times, watch if stop else (), watch)
            tallies = solution.tallies[-1]
            if stop:
                acceptable = max(RELATIVE_TOLERANCE * tallies[HIT], TAIL)
            elif timed:
                acceptable = max(RELATIVE_TOLERANCE * (tallies[CLOCK] / times[-1]), TAIL)
            else:
                acceptable = TOLERANCE
            return solution, tallies[LEAKS:].reshape(-1, 2), acceptable

        key = times[-1], watch
        box = self._boxes.get(key) or first_box(self.network, self._start, times[-1], watch, self._limits)
        solution = solve_on_growing_box(attempt, box)
        self._boxes[key] = solution.chain.box
        return solution

    def passage(self, times: Floats) -> tuple[list[Estimate], str]:
        """Find the probability of having reached zero by each time.

        Parameters
        ----------
        times : ndarray
            Increasing times, in the model's unit of time.

        Returns
        -------
        estimates : list of Estimate
            The probability by each time, with bounds on it.
        truncation : str
            The ranges of counts that were kept, in words.

        Raises
        ------
        LimitError
            If there are too many states, or the work would be past `max_events`.
        """
        if self.starts_at_zero:
            return [Estimate(1.0, 1.0, 1.0)] * len(times), ""
        solution = self._solve(times, stop=True)
        estimates = [
            Estimate(reached, max(reached - solution.step_error, 0.0), reached + missing)
            for reached, missing in zip(solution.tallies[:, HIT].tolist(), solution.errors.tolist(), strict=True)
        ]
        return estimates, solution.chain.box.describe()

    def share_at_zero(self) -> Estimate:
        """Find the mean share of the time up to `until` during which the compartments are empty.

        Returns
        -------
        Estimate
            The share, with bounds on it.

        Raises
        ------
        LimitError
            If there are too many states, or the work would be past `max_events`.
        """
        solution = self._solve(np.array([self.until]), stop=False, timed=True)
        share = float(solution.tallies[-1, CLOCK] / self.until)
        return Estimate(share, max(share - solution.step_error, 0.0), min(share + float(solution.errors[-1]), 1.0))

    def _distribution(self, states: Floats, probabilities: Floats, error: float, **fields: float) -> Distribution:
        counts = dict(zip(self.network.species, states, strict=True))
        return Distribution(self.model, self.population, counts, probabilities, float(error), **fields)

    def distribution(self, at: float) -> Distribution:
        """Find the probability of every state at one time.

        Parameters
        ----------
        at : float
            The time, in the model's unit of time. With an `origin`, it may be a year or a date.

        Returns
        -------
        Distribution
            The states and their probabilities.

        Raises
        ------
        SettingsError
            If the time is negative, or the `limits` do not hold the starting counts.
        LimitError
            If there are too many states, or the work would be past `max_events`.
        """
        at = self.model.model_time(at)
        if at == 0 and not self.network.jumps(0.0):
            return self._distribution(self._start[:, None], np.ones(1), 0.0, time=0.0)
        solution = self._solve(np.array([0.0 if at == 0 else positive_number("at", at)]), stop=False)
        if solution.errors[-1] > _LOSS_WORTH_A_WARNING:
            warn(f"Truncation loses {solution.errors[-1]:.2g} of the probability. Widen the limits, or use ssa.")
        return self._distribution(solution.chain.states, solution.final, solution.errors[-1], time=float(at))

    def _factored(self, box: Box) -> tuple[Lifetime, Floats, float]:
        """Factor the chain with its rates held, and say where that part of the process begins.

        Rates that vary and interventions are followed up to `until` first. The second result is the probabilities of
        the states then, and the third is the mean time that has passed by then without reaching zero.
        """
        if self._last is not None and self._last[0].chain.box is box:
            return self._last
        process, states = self._process(self.until), box.states()
        check_fill(states)
        if self.network.varies_with_time or process.jumps is not None:
            early = self._solve_on_box(box, np.array([self.until]), self._watch, (), reflect=True)
            chain, start, time_before = early.chain, early.final, float(early.tallies[-1, CLOCK])
        else:
            chain, time_before = Chain(process, box, states, self._watch), 0.0
            start = np.zeros(chain.size)
            start[0] = 1.0
        rates = chain.rates(process.kinetics.schedule.segment(self.until), self.until)
        self._last = Lifetime(chain, rates, self._likely_bulk()), start, time_before
        return self._last

    def _likely_bulk(self) -> Floats:
        """Guess where the process lingers: where the ODE is after a long time, or at the start if that fails."""
        try:
            at_rest = self.model.at_rest(self.until).network(self.population)
            return integrate(at_rest, np.array([100 * self.until]), rtol=1e-6).counts[:, 0, 0]
        except OpioidsimError:
            return self._start

    @functools.cached_property
    def _mean(self) -> tuple[Box, bool, float, float]:
        """The box that was wide enough, whether zero is certain, the mean time to it, and its relative error."""

        def attempt(box: Box) -> tuple[tuple[Box, bool, float, float], Floats, float]:
            lifetime, start, time_before = self._factored(box)
            certain = not (lifetime.stuck.any() and start.any())
            if not certain and self.network.interventions and not start[lifetime.stuck].any():
                raise ModelError(f'{self.model.source}: interventions leave the mean time unknown. Use "ssa".')
            if not certain:
                # A side is wholly to blame if it blocks a way out of a state from which zero is out of reach.
                time_after, errors = np.inf, np.sign(lifetime.by_side(lifetime.blocked * lifetime.stuck))
            elif not start.any():  # every run has reached zero before the rates are held
                time_after, errors = 0.0, np.zeros(box.sides.shape)
            else:
                shares, time_after = lifetime.occupation(start)
                errors = lifetime.errors(shares)
            return (box, certain, time_before + time_after, float(errors.sum())), errors, RELATIVE_TOLERANCE

        if self.network.jumps(self.until):  # the box must be wide enough for wherever they lead
            box = self._solve(np.array([self.until]), stop=True).chain.box
        else:
            box = first_box(self.network, self._start, self.until, self._watch, self._limits)
        box, certain, time, error = solve_on_growing_box(attempt, box)
        if error > _WORST_MEAN_TIME_ERROR:
            raise LimitError(
                f"The mean time to zero still grows with the truncation ({box.describe()}), and may be "
                "infinite. Widen any limits, or use branching for the chance of ever dying out."
            )
        return box, certain, time, error

    @property
    def starts_at_zero(self) -> bool:
        """Whether the compartments are already empty at the start."""
        check_passage(self.network, self._watch, self._start, 0.0)
        return not self._start[list(self._watch)].any()

    @property
    def mean_time(self) -> float:
        """The mean time until the compartments are first empty. It is infinite if that may never happen."""
        if self.starts_at_zero:
            return 0.0
        _, certain, time, _ = self._mean
        if certain and time > 1e290:
            raise LimitError("The mean time to zero is finite, but above 1e290. Use a smaller population.")
        return time

    @property
    def mean_time_error(self) -> float:
        """What truncation may change in `mean_time`, relative to it. It is 0 if nothing was truncated."""
        if self.starts_at_zero:
            return 0.0
        _, _, _, error = self._mean
        return error

    @functools.cached_property
    def quasi_stationary(self) -> Distribution:
        """The distribution in which the runs that have not yet reached zero settle."""
        names = joined(names_of(self.network, self._watch))
        if self.starts_at_zero:
            raise ModelError(f"Nobody starts in {names}, so no run survives. Give a count.")
        wide_box, _, _, _ = self._mean
        if self._factored(wide_box)[0].stuck.any():
            raise ModelError(f"{names} may never empty, so there is no quasi-stationary law. Use distribution().")

        def attempt(box: Box) -> tuple[Distribution, Floats, float]:
            lifetime, start, _ = self._factored(box)
            shares, decay_rate = lifetime.quasi_stationary(start if start.any() else np.ones(len(start)))
            errors = lifetime.by_side(shares * (lifetime.blocked > 0))
            distribution = self._distribution(lifetime.chain.states, shares, errors.sum(), decay_rate=decay_rate)
            return distribution, errors, TOLERANCE

        return solve_on_growing_box(attempt, wide_box)


master_equation = MasterEquation
