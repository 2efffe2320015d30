"""Estimate the time to zero from plain runs: the methods "ssa" and "agents".

Each run gives two numbers: its first time at zero, which is infinite if the horizon comes first, and the time that it
spends there. The estimate of P(T <= t) is the share of runs that have reached zero by t, with Wilson's interval. A run
that the horizon cuts short is *censored*. All are censored at the same time, so this share is also one minus the
Kaplan-Meier estimate of survival.
"""

import functools
from collections.abc import Callable

import numpy as np

from opioidsim.analysis.estimates import Estimate, positive_mean, wilson
from opioidsim.core.errors import LimitError
from opioidsim.core.problem import Problem
from opioidsim.core.results.histories import Log
from opioidsim.core.typing import Floats
from opioidsim.gillespie.engine import SSA
from opioidsim.gillespie.process import Process
from opioidsim.harness.cost import check_work
from opioidsim.harness.execution.progress import reporting
from opioidsim.harness.replicates import Replicator

from .question import Answer, Question, survival_table

_TRIAL_RUNS, _MOST_TRIAL_EVENTS = 64, 2e8  # the size of the trial that shows whether runs soon die out
_ENOUGH_ARRIVALS = 30  # with so many runs that were at zero, the mean of their times there is near normal


def by_ssa(question: Question, *, max_events: float | None = None) -> Answer:
    """The method "ssa": sample the count process exactly, and note the moment at which each run reaches zero."""
    with reporting(question.progress, f"{question.model.name}: ssa") as report:
        process = question.process()
        _check_ssa_work(question, process, max_events)
        first_passages, _ = _sampler_for(process, question.watch)
        first_times, times_at_zero = first_passages(
            question.seed,
            question.replicates,
            halt=question.absorbing,
            workers=question.workers,
            progress=report,
        )
    return _summarise(question, first_times, times_at_zero)


def _sampler_for(process: Process, watch: tuple[int, ...]) -> tuple[Callable[..., Floats], Callable[..., bool]]:
    """Compile the sampler that suits the model's size, and return its `first_passages` and its `soon_ends`."""
    # Numba is slow to import.
    from opioidsim.gillespie.first_passage import FirstPassageSampler, first_passages
    from opioidsim.gillespie.large.passage import LargePassageSampler

    if process.large and not process.network.events:
        large = LargePassageSampler(process, watch)
        return large.first_passages, large.soon_ends
    sampler = FirstPassageSampler(process, watch)
    return functools.partial(first_passages, sampler), sampler.soon_ends


def _check_ssa_work(question: Question, process: Process, max_events: float | None) -> None:
    """Refuse runs that would be past the limit of work, unless a trial shows that they soon die out.

    The work is estimated from the ODE, which goes on to the horizon. A run ends as soon as it is absorbed at zero.
    """
    replicates = question.replicates
    try:
        check_work(SSA(), question.model, process.network, question.until, replicates=replicates, limit=max_events)
    except LimitError:
        allowed = max_events or SSA().max_events
        trial_events = min(_TRIAL_RUNS * allowed / replicates, _MOST_TRIAL_EVENTS)
        if question.absorbing:
            _, soon_ends = _sampler_for(process, question.watch)
            if soon_ends(question.seed, trial_events):
                return
        raise LimitError(
            f"{replicates:,} runs of this size are past the limit of {allowed:.0e} events. Ask for fewer "
            "replicates, a shorter run or a smaller population; use branching, which takes any population; "
            "or raise max_events (--max-events)."
        ) from None


def by_agents(question: Question, *, max_events: float | None = None) -> Answer:
    """The method "agents": run communities of people, and read the times at zero from each one's event log."""
    from opioidsim.abm.engine import Agents  # Mesa is slow to import

    network, until = question.network, question.until
    changes = network.changes
    is_watched = np.isin(changes.species, question.watch)
    change_in_cases = np.bincount(changes.reactions, changes.amounts * is_watched, len(network.reactions)).astype(float)
    read_log = functools.partial(_times_from_log, question.watch, change_in_cases, until)
    engine = Agents(summarise_log=read_log)
    problem = Problem(model=question.model, network=network, times=np.array([until]), until=until)
    replicator = Replicator(engine, problem, question.seed, max_events)
    with reporting(question.progress, f"{question.model.name}: agents") as report:
        sample = replicator.sample(range(question.replicates), report, question.workers)
    first_times, times_at_zero = np.array(sample.logs).T
    return _summarise(question, first_times, times_at_zero)


def _times_from_log(watch: tuple[int, ...], change_in_cases: Floats, until: float, log: Log) -> tuple[float, float]:
    """Replay one community's events, to find its first time at zero and the time that it spends there."""
    starting_cases = np.isin(log.start, watch).sum()
    cases = starting_cases + np.concatenate([[0], np.cumsum(change_in_cases[log.transition])])
    edges = np.concatenate([[0.0], log.time, [until]])  # there are cases[k] cases from edges[k] to edges[k + 1]
    # An intervention logs many events at one time, and only the state after the last of them counts.
    at_zero = (cases == 0) & np.append(np.diff(edges)[:-1] > 0, True)
    return edges[:-1][at_zero].min(initial=np.inf), np.diff(edges)[at_zero].sum()


def _summarise(question: Question, first_times: Floats, times_at_zero: Floats) -> Answer:
    """Turn each run's two numbers into a survival table, with a row for each arrival, and a share of time at zero."""
    runs, until = len(first_times), question.until
    arrivals = np.sort(first_times[np.isfinite(first_times)])
    row_times = np.unique(np.concatenate([[0.0], arrivals, [until]]))
    arrived_so_far = np.searchsorted(arrivals, row_times, side="right")
    arrived_now = np.diff(arrived_so_far, prepend=0)
    table = survival_table(
        row_times,
        [wilson(count, runs) for count in arrived_so_far.tolist()],
        at_risk=runs - arrived_so_far + arrived_now,
        events=arrived_now,
        censored=np.where(row_times == until, runs - len(arrivals), 0),
    )
    share = positive_mean(times_at_zero / until)
    if len(arrivals) < _ENOUGH_ARRIVALS:
        # Student's interval cannot be trusted, but the share is at most the probability of getting there at all.
        share = Estimate(share.value, 0.0, float(table["high"].iloc[-1]))
    return Answer(
        survival=table,
        share_at_zero=share._replace(high=min(share.high, 1.0)),
        seed=question.seed,
        replicates=question.replicates,
        times=first_times,
    )
