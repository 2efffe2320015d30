"""Estimate a rare first passage to zero by splitting, with weighted ensembles (Huber and Kim 1996).

Plain runs cannot measure a probability of 1e-9, since none of them gets there. A weighted ensemble follows many
*copies* of the process, whose weights add up to 1. It splits the copies that come near zero and merges the others, in
a way that changes no expectation. The weight that reaches zero is then an unbiased estimate of the probability.

`gillespie/weighted_ensemble.py` runs one ensemble. This module decides how many to run, and how large, in three rounds:

1. *Scouts* find the order of magnitude of the probability. That sets the *floor*, the weight below which copies are
   too light to be worth splitting.
2. A *pilot* measures the variance between ensembles. It falls as 1 / copies, which gives the copies that are needed.
3. The *main round* has ensembles of that size. Their mean is the estimate, and their scatter gives its interval.

Only the main round is reported, since an estimate that had chosen its own sample size would be biased. Work is
counted in nominal seconds and never by a clock, so the result depends on the seed and not on the machine.
"""

import math
from dataclasses import dataclass

import numpy as np

from opioidsim.analysis.estimates import Estimate, positive_mean
from opioidsim.core.errors import LimitError, ModelError, SettingsError
from opioidsim.core.parallel import Progress, run_batches
from opioidsim.core.seeds import replicate_seed
from opioidsim.core.typing import Floats
from opioidsim.core.validate import fraction, positive_number
from opioidsim.gillespie.engine import SCALAR_EVENT, lane_event_seconds
from opioidsim.gillespie.first_passage import FirstPassageSampler
from opioidsim.gillespie.simd.layout import CLOCK
from opioidsim.gillespie.weighted_ensemble import EVENTS, WALKER_STEPS, WeightedEnsemble
from opioidsim.harness import cost
from opioidsim.harness.execution.progress import reporting

from .question import Answer, Question, survival_table

CURVE_POINTS = 501
FEWEST_ENSEMBLES, MOST_ENSEMBLES = 16, 10_000  # with fewer, the scatter is too poorly known for an interval
FEWEST_COPIES, MOST_COPIES = 256, 500_000
MOST_TRANSITIONS = 1_000  # copies are stopped and restarted too often for the methods of `gillespie/large/`
_FLOORS = (1e-12, 1e-30, 1e-80, 1e-250)  # the scouts try these in turn
_SCOUTS, _FEWEST_PILOTS, _MOST_PILOTS = 2, 4, 16  # numbers of ensembles
_MOST_TRIAL_COPIES = 1_024  # in a scout or a pilot
_STUDENT_T = 2.04  # for a 95% interval from the default 32 ensembles
_WALKER_STEP_SECONDS = 5e-8  # the nominal cost of binning and resampling one copy
_WATCHING_OVERHEAD = 1.5  # an event in a SIMD lane takes this many times as long when zero is watched for

# The part of the progress bar that each round fills.
_SCOUT_PROGRESS, _PILOT_PROGRESS, _MAIN_PROGRESS = (0.0, 0.02), (0.02, 0.15), (0.15, 1.0)


@dataclass(frozen=True)
class EnsembleResult:
    """What one ensemble found, and its cost. `reached` is the weight that has got to zero by each time."""

    reached: Floats
    share_at_zero: float
    seconds: float


class EnsembleRunner:
    """Runs rounds of ensembles, each ensemble on a new random stream, and adds up the nominal `seconds` spent."""

    def __init__(self, question: Question, progress: Progress) -> None:
        self.question = question
        self.progress = progress
        self.sampler = FirstPassageSampler(question.process(), question.watch)
        self.ensemble = WeightedEnsemble(self.sampler)
        self.ensembles_run = 0
        self.seconds = 0.0
        if self.sampler.in_lanes:
            self.event_seconds = _WATCHING_OVERHEAD * lane_event_seconds(len(self.sampler.process.order))
        else:
            self.event_seconds = SCALAR_EVENT

    def run_round(self, ensembles: int, copies: int, floor: float, span: tuple[float, float]) -> list[EnsembleResult]:
        """Run so many ensembles on the worker threads. `span` is the part of the progress bar that they fill."""
        by_number: dict[int, EnsembleResult] = {}

        def run_one(batch: range, control: Floats) -> None:
            by_number[batch.start] = self._run_ensemble(batch.start, copies, floor, control)

        def report(done: float) -> None:
            self.progress(span[0] + done * (span[1] - span[0]))

        numbers = range(self.ensembles_run, self.ensembles_run + ensembles)
        run_batches(run_one, [range(number, number + 1) for number in numbers], self.question.workers, report)
        results = [by_number[number] for number in numbers]
        self.ensembles_run += ensembles
        self.seconds += sum(result.seconds for result in results)
        return results

    def _run_ensemble(self, number: int, copies: int, floor: float, control: Floats) -> EnsembleResult:
        sampler, until = self.sampler, self.question.until
        rng = np.random.default_rng(replicate_seed(self.question.seed, "splitting", number))
        arrivals, work = self.ensemble.run(rng, copies, floor, control)
        seconds = work[EVENTS] * self.event_seconds + work[WALKER_STEPS] * _WALKER_STEP_SECONDS
        weights, arrival_times = arrivals[:, -1], arrivals[:, sampler.first_zero]
        curve_rows = np.searchsorted(np.linspace(0, until, CURVE_POINTS), arrival_times)
        reached = np.cumsum(np.bincount(curve_rows, weights, CURVE_POINTS), dtype=float)
        share_at_zero = 0.0
        if not self.question.absorbing and reached[-1] > 0:
            # Follow a sample of the arrivals from their arrival to the horizon, to see how long they stay at zero.
            states = arrivals[rng.choice(len(weights), copies // 4, p=weights / weights.sum())]
            rng_states = rng.integers(2**64, size=(len(states), 4), dtype=np.uint64)
            states[:, CLOCK] = states[:, sampler.first_zero]
            states[:, sampler.time_at_zero] = 0.0
            stop_at_zero = False
            events = sampler.advance(states, rng_states, 0.0, until, halt=stop_at_zero, control=control)
            seconds += events * self.event_seconds
            share_at_zero = reached[-1] * states[:, sampler.time_at_zero].mean() / until
        return EnsembleResult(reached, share_at_zero, seconds)


def estimate_by_splitting(question: Question, *, precision: float = 0.1, budget: float = 60) -> Answer:
    """Run the three rounds, aiming at a relative half-width of `precision` within `budget` nominal seconds."""
    jumps = question.network.jumps(question.until)
    if jumps:  # copies are split between events, so none would be steered towards a rare outcome of one large draw
        raise ModelError(
            f"{question.network.source}: has the intervention {jumps[0].name}, which splitting cannot follow. "
            'Use method "ssa", or "exact" for a small population.'
        )
    if len(question.network.reactions) > MOST_TRANSITIONS:
        raise LimitError(
            f"{question.network.source}: has {len(question.network.reactions):,} transitions, counting each group, and "
            f'splitting takes at most {MOST_TRANSITIONS:,}. Use method "ssa", or fewer groups.'
        )
    ensembles = question.replicates
    if not FEWEST_ENSEMBLES <= ensembles <= MOST_ENSEMBLES:
        raise SettingsError(
            f"For splitting, replicates counts whole ensembles: give {FEWEST_ENSEMBLES} to {MOST_ENSEMBLES:,}, or "
            "leave it out and set precision."
        )
    precision, budget = fraction("precision", precision), positive_number("budget", budget)

    with reporting(question.progress, f"{question.model.name}: splitting") as report:
        runner = EnsembleRunner(question, report)
        trial_copies = _trial_copies(runner, budget)
        results = _scout(runner, trial_copies, budget)
        scouted = _probabilities(results).mean()
        budget_needed = 0.0
        if scouted > 0:
            pilots = min(_MOST_PILOTS, max(int(budget / 4 / results[0].seconds), _FEWEST_PILOTS))
            results = runner.run_round(pilots, trial_copies, _floor_for(scouted), _PILOT_PROGRESS)
            piloted = _probabilities(results).mean() or scouted
            copies_needed = _copies_needed(_probabilities(results) / piloted, trial_copies, precision, ensembles)

            seconds_per_copy = np.mean([result.seconds for result in results]) / trial_copies
            budget_needed = runner.seconds + copies_needed * ensembles * seconds_per_copy
            affordable = (budget - runner.seconds) / ensembles / seconds_per_copy
            copies = int(max(min(copies_needed, affordable, MOST_COPIES), FEWEST_COPIES))
            results = runner.run_round(ensembles, copies, _floor_for(piloted), _MAIN_PROGRESS)

    estimates = [positive_mean(at_time) for at_time in np.array([result.reached for result in results]).T]
    table = survival_table(np.linspace(0, question.until, CURVE_POINTS), estimates)
    # The probability only grows with time, so an upper end for a later time also holds for an earlier one.
    table["high"] = table["high"][::-1].cummin()
    share = positive_mean(np.array([result.share_at_zero for result in results]))
    return Answer(
        survival=table,
        share_at_zero=share._replace(high=min(share.high, 1.0)),
        seed=question.seed,
        replicates=len(results),
        notes=_notes(estimates[-1], precision, budget, budget_needed),
    )


def _trial_copies(runner: EnsembleRunner, budget: float) -> int:
    """Size the scouts and pilots so that the pilots take a quarter of the budget, or refuse too small a budget."""
    question = runner.question
    seconds_per_path = runner.event_seconds * cost.estimate(runner.sampler.process.network, question.until).events
    least = (_SCOUTS + _MOST_PILOTS + question.replicates) * FEWEST_COPIES * seconds_per_path
    if least > budget:
        raise LimitError(
            f"Splitting needs a budget of at least {least:,.0f} here, not {budget:g}. Raise budget (--budget), "
            "or use a smaller population or a shorter run."
        )
    return int(np.clip(budget / 4 / _MOST_PILOTS / max(seconds_per_path, 1e-9), FEWEST_COPIES, _MOST_TRIAL_COPIES))


def _scout(runner: EnsembleRunner, copies: int, budget: float) -> list[EnsembleResult]:
    """Lower the floor until the probability is found above it, or a quarter of the budget is spent."""
    for floor in _FLOORS:
        results = runner.run_round(_SCOUTS, copies, floor, _SCOUT_PROGRESS)
        if _probabilities(results).mean() > floor or runner.seconds > budget / 4:
            break
    return results


def _probabilities(results: list[EnsembleResult]) -> Floats:
    """List each ensemble's estimate of the probability of reaching zero by the horizon."""
    return np.array([result.reached[-1] for result in results])


def _floor_for(probability: float) -> float:
    """Choose a floor of a tenth of the probability, since lighter copies add little to the estimate."""
    return max(probability / 10, _FLOORS[-1])


def _copies_needed(relative_estimates: Floats, trial_copies: int, precision: float, ensembles: int) -> int:
    """Solve t * sqrt(variance * trial_copies / copies / ensembles) = precision for the copies."""
    variance = 2 * relative_estimates.var(ddof=1)  # doubled, since a small skewed sample tends to understate it
    return max(math.ceil(variance * trial_copies * (_STUDENT_T / precision) ** 2 / ensembles), trial_copies)


def _notes(estimate: Estimate, precision: float, budget: float, budget_needed: float) -> tuple[str, ...]:
    """Say so if there is no estimate, or if its interval is much wider than was asked for."""
    value, low, high = estimate
    if not value:
        return ("No copy reached zero, so splitting has no estimate. Zero may be out of reach by this time.",)
    # The width is itself random, so a miss is reported only past a margin, which is wider if the budget was enough.
    if budget_needed > budget:
        margin, reason = 1.2, f"needs a budget of about {budget_needed:,.0f}"
    else:
        margin, reason = 1.6, "the pilot misjudged. Ask for less"
    if high / value - 1 <= margin * precision:
        return ()
    note = f"The interval is wider than the precision of {precision:.0%}, which {reason}."
    if high > 2 * low:
        note += " The ensembles disagree so much that even the interval is in doubt."
    return (note,)
