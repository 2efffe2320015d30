"""Hand the people of a finished run over to a new one, for `simulate(..., resume=run)`.

The earlier run's full histories say who everyone is and what they have been through, so the new run begins with those
logs, and `sellke/resumed_state.py` fills its arrays from them. Without such histories only the counts are known. That
is enough for a model in which everyone in a compartment is alike, and any other is refused.
"""

import dataclasses
import functools
import inspect

import numpy as np

from opioidsim.core.errors import SettingsError, warn
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import total
from opioidsim.core.model.compartmental import Model, require_people
from opioidsim.core.problem import Problem
from opioidsim.core.results.log import Log, Resumed
from opioidsim.core.results.stays import NONE, find_stays
from opioidsim.core.seeds import replicate_seed
from opioidsim.core.typing import Floats, Ints

from .hazards import Rules
from .sellke.fixed_step import whole_steps
from .sellke.resumed_state import Resumption


class Handover:
    """The passing of people from the run in a problem's checkpoint to the problem's model."""

    def __init__(self, problem: Problem) -> None:
        assert problem.checkpoint is not None
        self.problem = problem
        self.model = require_people(problem.model)
        self.run = problem.checkpoint.earlier
        self.histories = None if self.run is None else self.run.histories
        if self.histories is not None and any(log.sample is not None for log in self.histories.logs):
            self.histories = None

    def check(self, community: type | None, *, keeps_history: bool) -> None:
        """Refuse a run whose people cannot be taken on, and warn of whatever they would lose."""
        arguments = {} if community is None else inspect.signature(community).parameters
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
        if community is not None and "resume" not in arguments and not takes_any:
            raise SettingsError(
                f"{community.__name__} cannot resume a run. Let its __init__ take **options and pass them on."
            )
        if self._obstacle and self.model.agent_features:
            raise SettingsError(
                f"{self.model.source}: cannot resume this run with agents, since counts alone do not say who is who "
                f"({'; '.join(self.model.agent_features)}). {self._obstacle}"
            )
        if self.run is None or self.histories is None:
            return
        if self._obstacle and keeps_history:
            warn(f"Only the counts are taken on, so the histories start afresh. {self._obstacle}")
        if "community" in self.run.settings and self.model.agents.traits:
            warn(
                f"The run to resume used {self.run.settings['community']}. People go on with the traits in its "
                "histories, which leave out any change that set_trait made later."
            )

    @functools.cached_property
    def _obstacle(self) -> str:
        """Say why the people cannot be taken on, and the fix. The text is empty if they can."""
        if self.histories is None:
            return "Make the earlier run with the agents engine and history=True."
        if _outline(self.histories.model) != _outline(self.model):
            return (
                "Give both models the same traits, the same compartments with a shaped stay, and the same contact "
                "network. The distributions of the traits and the stays may differ."
            )
        for log in self.histories.logs:
            lost = log.transition[self._reactions[log.transition] == NONE]
            if len(lost):
                name = self.histories.model.expansion.moves[lost[0]].declared
                return f"The histories have {name!r}, so keep it with the same from and to. Its rate or share may be 0."
        return ""

    @functools.cached_property
    def _reactions(self) -> Ints:
        """For each reaction of the earlier model, the number of the same one in this model, or `NONE`."""
        assert self.histories is not None
        number = {signature: j for j, signature in enumerate(_signatures(self.model))}
        return np.array([number.get(signature, NONE) for signature in _signatures(self.histories.model)], np.int64)

    @functools.cached_property
    def _earlier_rules(self) -> Rules:
        assert self.run is not None and self.histories is not None
        return Rules(self.histories.model, self.run.population, self.problem.start_time or 1.0)

    @property
    def _last_moved(self) -> float:
        """The time up to which people had their chance to move. On a fixed step, that is the end of the last step."""
        now = self.problem.start_time
        if self.run is None or self.histories is None or not self.run.settings.get("time_step"):
            return now
        step = self.run.settings["time_step"]
        cuts = [time for time in self.histories.model.intervention_times if time <= now]
        return min(max(whole_steps(now, step) * step, self.histories.logs[0].began, *cuts), now)

    def resumption(self, replicate: int) -> Resumption:
        """Make the start of one replicate. If the earlier run has only one, each starts from that."""
        problem = self.problem
        counts_only = Resumption(problem.start_time, problem.start_of(replicate), problem.network.interventions)
        if self._obstacle or self.run is None or self.histories is None:
            return counts_only
        index = replicate if len(self.histories.logs) > 1 else 0
        log, earlier = self.histories.logs[index], self.histories.model
        seed = replicate_seed(self.run.seed or 0, "agents", index) if log.resumed is None else log.resumed.network_seed
        person, exposure = np.zeros(0, np.int64), np.zeros(0)
        if earlier.agents.stay:
            person, exposure = _exposures(log, self._earlier_rules, self._last_moved)
        place = {name: i for i, name in enumerate(self.model.expansion.species)}
        past = dataclasses.replace(
            log,
            start=np.array([place[name] for name in earlier.expansion.species], np.int16)[log.start],
            transition=self._reactions[log.transition],
            resumed=Resumed(self._last_moved, len(log.time), person, exposure, seed),
        )
        return dataclasses.replace(counts_only, past=past, unstepped=problem.start_time - self._last_moved)


def _outline(model: Model) -> tuple:
    """What a log's meaning depends on, among the features of agents."""
    traits = [(name, model.course_compartments(name)) for name in model.agents.traits]
    contacts = model.agents.network
    graph = None if contacts is None else (contacts.kind, contacts.degree, contacts.rewire, contacts.nodes)
    return traits, set(model.agents.stay), graph


def _signatures(model: Model) -> list[tuple]:
    """Describe each reaction by what does not depend on how the model numbers things."""
    name_of: dict[int | None, str] = dict(enumerate(model.expansion.species))
    moves = model.expansion.moves
    return [(move.name, name_of.get(move.source), name_of.get(move.target), move.replace) for move in moves]


def _exposures(log: Log, rules: Rules, end: float) -> tuple[Ints, Floats]:
    """List the people who are in a shaped stay at the end of a log, and the integrated hazard of that stay so far."""
    stays = find_stays([log], rules.effects)
    shaped = [species for name in rules.model.agents.stay for species in rules.species_of(name)]
    rows = np.flatnonzero((stays.exit == NONE) & np.isin(stays.compartment, shaped))
    entered = np.full(len(log.traits), np.inf)
    entered[stays.person[rows]] = stays.start[rows]

    exposure = np.zeros(len(log.traits))
    known_until = log.began
    if log.resumed is not None:  # the rates before then were another model's
        known_until, later = log.resumed.time, slice(log.resumed.events, None)
        exposure[log.resumed.person] = log.resumed.exposure
        exposure[log.person[later][~rules.effects.continues[log.transition[later]]]] = 0.0  # that stay has ended

    spells = find_stays([log], rules.effects.for_spells()) if rules.strata > 1 else stays
    in_that_stay = np.flatnonzero(spells.start >= entered[spells.person])
    for species in shaped:
        spell = in_that_stay[spells.compartment[in_that_stay] == species]
        if len(spell):
            times, clock = _clock(log, rules, species, known_until, end)
            gain = np.interp(np.fmin(spells.end[spell], end), times, clock) - np.interp(
                spells.start[spell], times, clock
            )
            np.add.at(exposure, spells.person[spell], gain)
    return stays.person[rows], exposure[stays.person[rows]]


def _clock(log: Log, rules: Rules, species: int, start: float, end: float) -> tuple[Floats, Floats]:
    """Integrate a species' shared hazard from `start` to `end`. Return the times at which it changes, and its integral.

    The hazard out of a shaped stay changes only in steps: at the edges of the time segments, and when a count does.
    """
    hazard, schedule = total(*rules.shared_ways_out(species)), rules.first_schedule
    counts_read = hazard.values("count")
    changes = np.isin(rules.effects.sources, counts_read) | np.isin(rules.effects.targets, counts_read)
    events = np.flatnonzero(changes[log.transition])
    times = np.unique(np.clip(np.concatenate([[start, end], schedule.edges, log.time[events]]), start, end))
    segments = np.searchsorted(schedule.edges, times[:-1], "right") - 1
    events_before = np.searchsorted(log.time[events], times[:-1], "right")
    counts = {}
    for c in counts_read:
        change = (rules.effects.targets == c).astype(float) - (rules.effects.sources == c)
        counts[c] = np.append((log.start == c).sum(), change[log.transition[events]]).cumsum()[events_before]
    rates = evaluate(hazard, count=counts, coef={k: schedule.table[segments, k] for k in hazard.values("coef")})
    rates = np.where(np.isfinite(rates) & (rates > 0), rates, 0.0)  # a rate may be invalid while nobody is there
    return times, np.append(0.0, np.cumsum(rates * np.diff(times)))
