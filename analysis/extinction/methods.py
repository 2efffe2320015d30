"""Find whether and when some compartments empty, by the method that the user names.

Let T be the first time at which the watched compartments are all empty: a *first-passage time*. Every method estimates
the curve P(T <= t) for t up to a horizon. Each is one function from a `Question` to an `Answer`, and has one row in
`METHODS`. `extinction` checks the settings, calls that function, and adds the notes that all methods share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from opioidsim.analysis.master_equation.names import listed
from opioidsim.analysis.master_equation.solver import MasterEquation
from opioidsim.analysis.master_equation.state_space import Limits
from opioidsim.core.errors import SettingsError, warn
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.selection import Compartments, watched
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import resolve_seed
from opioidsim.core.validate import choice, joined, positive_number, whole_number
from opioidsim.harness.settings import horizon_of, resolve_workers

from .absorbing import not_absorbing_note, ways_back_from_zero
from .monte_carlo import by_agents, by_ssa
from .question import Answer, Question, survival_table
from .result import Extinction

MAX_REPLICATES = 10_000_000
_EXACT_CURVE_POINTS = 201


def by_master_equation(question: Question, *, limits: Limits = None, max_events: float | None = None) -> Answer:
    """The method "exact": solve the master equation, with the process stopped at zero."""
    master = MasterEquation(
        question.model,
        population=question.network.population,
        compartments=question.compartments,
        limits=limits,
        until=question.until,
        max_events=max_events,
        progress=question.progress,
    )
    times = np.linspace(0, question.until, _EXACT_CURVE_POINTS)
    jump_times = np.array([jump.time for jump in question.network.jumps(question.until)])
    times = np.union1d(times, [*np.nextafter(jump_times, 0), *jump_times])  # the curve steps at each intervention
    estimates, truncation = master.passage(times)
    value, low, high = estimates[-1]
    notes = []
    if high - low > max(0.01 * value, 1e-25):  # a narrower interval than that is only the solver's cut-off
        notes.append(f'Truncation ({truncation}) leaves the interval wide. Widen any limits, or use method "ssa".')
    return Answer(
        survival=survival_table(times, estimates),
        share_at_zero=None if question.absorbing else master.share_at_zero(),
        master=master,
        notes=tuple(notes),
    )


def by_splitting(question: Question, **options: float) -> Answer:
    """The method "splitting": see `splitting.py`, which is imported only now because it needs Numba."""
    from .splitting import estimate_by_splitting

    return estimate_by_splitting(question, **options)


@dataclass(frozen=True)
class Method:
    """One way to answer a `Question`.

    `solve` takes the question, and as keywords those of its `options` that the user gave. A method that
    `follows_people` sees the features of a model that only agents have.
    """

    solve: Callable[..., Answer]
    default_replicates: int
    options: tuple[str, ...]
    follows_people: bool = False


METHODS = {
    "ssa": Method(by_ssa, default_replicates=10_000, options=("max_events",)),
    "exact": Method(by_master_equation, default_replicates=1, options=("limits", "max_events")),
    "splitting": Method(by_splitting, default_replicates=32, options=("precision", "budget")),
    "agents": Method(by_agents, default_replicates=500, options=("max_events",), follows_people=True),
}


def methods_that_take(option: str) -> tuple[str, ...]:
    """Name the methods that have this option."""
    return tuple(name for name, method in METHODS.items() if option in method.options)


def extinction(
    model: ModelLike,
    *,
    population: int | None = None,
    until: float | None = None,
    method: str = "ssa",
    compartments: Compartments = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    limits: Limits = None,
    precision: float | None = None,
    budget: float | None = None,
    max_events: float | None = None,
    progress: bool | Progress | None = None,
) -> Extinction:
    """Find the probability that some compartments are all empty at some time up to `until`.

    If something can refill the compartments, as prescriptions do in `spar`, the result is about the first time at
    zero and not about a lasting end. Its `absorbing` is then false, and a warning says so.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        The model, the name of a built-in one, or the path of a model file.
    population : int, optional
        The population size N. By default it is the model's.
    until : float, optional
        The horizon, in the model's unit of time. With an `origin`, it may be a year or a date. By default it is the
        model's `until`.
    method : {"ssa", "agents", "exact", "splitting"}, default "ssa"
        "ssa" and "agents" count the runs of that engine which reach zero. "exact" solves the master equation, which
        suits small populations. "splitting" follows weighted copies of the process, which suits rare events, and is
        the only one that does not run interventions.
    compartments : str or sequence of str, optional
        The compartments that must all be empty. By default they are the model's `affected`. With groups, each is a
        total such as "A" or a part such as "A[village]".
    replicates : int, optional
        The number of runs: by default 10,000 for "ssa" and 500 for "agents". For "splitting" it is the number of
        independent ensembles, from 16 to 10,000 and by default 32. "exact" makes no runs.
    seed : int, optional
        The seed of the random numbers. By default one is drawn, and the result records it.
    workers : int, optional
        How many cores to use. By default all are used. The result does not depend on it.
    limits : mapping, optional
        For "exact" only: the range of some counts, as in `{"A": 50, "P": (10, 90)}`. A single number is the upper end.
        By default each range is widened until its truncation does not matter.
    precision : float, optional
        For "splitting" only: the half-width of the interval to aim for, relative to the estimate. The default is 0.1.
    budget : float, optional
        For "splitting" only: the most work to spend, in nominal seconds of one core. The default is 60.
    max_events : float, optional
        For the other methods: the most work to allow, in events. By default it is the limit of the engine or solver.
    progress : bool or callable, optional
        Whether to show a progress bar, or a function to call with the fraction that is done. By default a bar is
        shown for long work in a terminal.

    Returns
    -------
    Extinction
        The probability with its interval, the survival curve, and the times to zero.

    Raises
    ------
    SettingsError
        If a setting is out of range or belongs to another method, or if no compartment is named.
    ModelError
        If the model is invalid, or has something that the method cannot follow.
    LimitError
        If the work would be past `max_events` or `budget`, or the master equation would have too many states.

    Examples
    --------
    >>> import opioidsim as osim
    >>> sampled = osim.extinction("spar-illicit", population=20, until=10, seed=1, workers=1)
    >>> print(f"{sampled.probability:.3f}, from {sampled.interval[0]:.3f} to {sampled.interval[1]:.3f}")
    0.039, from 0.036 to 0.043
    >>> round(osim.extinction("spar-illicit", population=20, until=10, method="exact").probability, 3)
    0.038
    """
    model = as_model(model)
    method = choice("method", method, tuple(METHODS))
    chosen = METHODS[method]
    options = _given_options(method, limits=limits, precision=precision, budget=budget, max_events=max_events)
    horizon = model.until if until is None else horizon_of(model, until)
    model.check_horizon(horizon)
    if replicates is None:
        replicates = chosen.default_replicates
    network = model.network(population)
    network.check_start()
    watch = watched(model, network, compartments)
    ways_back = ways_back_from_zero(model, network, watch, follows_people=chosen.follows_people)
    question = Question(
        model=model,
        network=network,
        watch=watch,
        until=horizon,
        absorbing=not ways_back,
        replicates=whole_number("replicates", replicates, MAX_REPLICATES),
        seed=resolve_seed(seed),
        workers=resolve_workers(workers),
        progress=progress,
    )

    answer = chosen.solve(question, **options)

    notes = (*_shared_notes(question, chosen, answer, ways_back), *answer.notes)
    for note in notes:
        warn(note)
    if model.calendar.known:
        answer.survival.insert(1, "year", model.calendar.years(answer.survival["time"]))
    return Extinction(
        model=model,
        method=method,
        population=network.population,
        compartments=question.compartments,
        until=horizon,
        ways_back=ways_back,
        survival=answer.survival,
        share_at_zero=None if question.absorbing else answer.share_at_zero,
        seed=answer.seed,
        replicates=answer.replicates,
        times=answer.times,
        master=answer.master,
        notes=notes,
    )


def _given_options(method: str, **options: Any) -> dict[str, Any]:
    """Keep the options that the user gave, and refuse any that belongs to another method."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if option not in METHODS[method].options:
            raise SettingsError(
                f"{option} is a setting of {joined(methods_that_take(option))}, not of {method}. Leave it out."
            )
    if "max_events" in given and given["max_events"] != math.inf:
        given["max_events"] = positive_number("max_events", given["max_events"])
    return given


def _shared_notes(question: Question, method: Method, answer: Answer, ways_back: tuple[str, ...]) -> list[str]:
    """List what the user should know before trusting the answer, whichever method gave it."""
    notes = []
    if ways_back:
        notes.append(not_absorbing_note(ways_back, question.compartments))
    if (
        answer.survival["probability"].iloc[0] == 1
        and question.network.whole_initial(quiet=True)[list(question.watch)].any()
    ):
        notes.append(f"An intervention at t = 0 empties {listed(question.compartments)} in every run.")
    elif answer.survival["probability"].iloc[0] == 1:
        names = listed(question.compartments)
        notes.append(f"Nobody starts in {names}. Use a larger population, or give a count (--count).")
    elif answer.times is not None and not np.isfinite(answer.times).any():
        rare_method = "exact" if question.network.interventions else "splitting"
        notes.append(
            f'No run reached zero, so only the upper end of the interval is known. Try method "{rare_method}".'
        )
    if question.model.agent_features and not method.follows_people:
        notes.append(f'Only method "agents" sees: {"; ".join(question.model.agent_features)}.')
    return notes
