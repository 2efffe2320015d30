"""A model as each person in it sees it: their ways out of each compartment, what they remember, and the hazards.

A transition's hazard is its `agent_rate` if it has one, and otherwise its `rate`. `Rules` splits each hazard into

    hazard = shared factor * personal factor

where the shared factor reads only time and the counts. For example, `risk * beta * A` has the shared factor `beta * A`
and the personal factor `risk`. When A changes, only the shared factor need be evaluated again, once for everybody.
`sellke/__init__.py` explains how the two factors are used, and `sellke/state.py` describes the tables made here.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from opioidsim.core.compile.rate_functions import compile_rates
from opioidsim.core.errors import ModelError, RateError
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.rounding import with_exact_ties
from opioidsim.core.expressions.tree import ONE, POPULATION, TIME, Expr, count, factors, num, product, quotient
from opioidsim.core.model.compartmental import Model
from opioidsim.core.rates.kinetics import MAX_COUNT, Kinetics
from opioidsim.core.rates.pulses import check_pulses
from opioidsim.core.rates.structure import separate
from opioidsim.core.rates.time_segments import Schedule, make_schedule

from .sellke.clock_rates import compile_clock_rates
from .sellke.coupled_distributions import compile_draw_value
from .sellke.state import (
    ACCUMULATED,
    CAME_FROM,
    CHANNEL,
    COMPARTMENT,
    COURSE_TRAIT,
    ENTRIES,
    NEAR,
    NO_COLUMN,
    NOWHERE,
    SINCE_ENTRY,
    TIME_IN,
    TIMES,
    TRAIT,
    TRANSITION,
    VARIABLE,
)

# The leaves of an expression that belong to a person, and the kind of variable that each becomes.
_PERSONAL_LEAVES = {
    "trait": TRAIT,
    "accumulated": ACCUMULATED,
    "times": TIMES,
    "entries": ENTRIES,
    "time_in": TIME_IN,
    "came_from": CAME_FROM,
    "since_entry": SINCE_ENTRY,
    "near": NEAR,
}


class Rules:
    """The tables and compiled hazards that depend only on the model and the population size. Replicates share them.

    `compartments` and `transitions` list the names in the model's order, and `index` numbers the compartments.
    `outside` is the next number, which is the source of arrivals. `order` lists the transitions as the event loop
    numbers them: by source, with the personal ones last. `remembered` lists what the hazards read of a person.

    With `coupled`, every transition is treated as personal, so that it has a separate threshold and random stream.
    The exception is the ways out of a compartment with a shaped stay, which must share the threshold that sets it.
    """

    def __init__(self, model: Model, population: int | None, until: float, *, coupled: bool = False) -> None:
        self.model = model
        self.until = until
        self.coupled = coupled
        self.network = model.network(population)
        self._check_network()
        self.compartments = list(model.compartments)
        self.transitions = list(model.transitions)
        self.index = {name: i for i, name in enumerate(self.compartments)}
        self.outside = len(self.compartments)

        shared, personal, self.is_personal = {}, {}, {}
        for name, transition in model.transitions.items():
            shared[name], personal[name] = self._split(self._hazard(name))
            self.is_personal[name] = personal[name] != ONE or (coupled and transition.source not in model.agents.stay)
        self.order = sorted(self.transitions, key=lambda name: (self._source(name), self.is_personal[name]))
        personal_factors = [personal[name] for name in self.order]
        self.personal_reads_time = any("time" in factor.leaves for factor in personal_factors)
        self._prepare_formulas([shared[name] for name in self.order], personal_factors)
        self.thinned = any("forcing" in factor.leaves for factor in self.shared_factors)

        # These names seed the random streams of a coupled run, so rewording one would change its results.
        self.channel_names = [*(f"in {name}" for name in self.compartments), "outside", "timer"]
        self.channel_names += [f"by {name}" for name in self.order if self.is_personal[name]]
        self.channel_names += [f"course {name}" for name in model.agents.course_traits]  # these hold only a stream
        self.variables = self._make_variable_table()
        self.memory_columns = len(self.variables) + 2 * int((self.variables["kind"] == NEAR).sum())
        self.in_course = self._make_course_table()
        self.transition_table = self._make_transition_table()
        self.compartment_table = self._make_compartment_table(personal_factors)
        self._check_stays()
        most_personal = int((self.compartment_table["end"] - self.compartment_table["first_personal"]).max())
        self.event_columns = most_personal + int(self.compartment_table["ages"].any())  # then the timer needs one
        self.channel_table = self._make_channel_table(timer_column=most_personal)
        self.first_schedule = self.schedule(0.0, until)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Rules never change, so copies of a community can share them."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The addresses of compiled functions hold only in this process, so a pickle leaves them out."""
        return {name: value for name, value in vars(self).items() if name != "functions"}

    def _check_network(self) -> None:
        """Refuse a model whose start or whose rates no simulation of events could follow."""
        self.network.check_start()
        kinetics = Kinetics(self.network, self.until)
        kinetics.check_time_only_rates()
        check_pulses(self.network, kinetics.schedule, event_by_event=True)

    def _source(self, transition: str) -> int:
        source = self.model.transitions[transition].source
        return self.index[source] if source else self.outside

    def _hazard(self, transition: str) -> Expr:
        """The rate at which one person makes a transition, or for arrivals the rate of them all."""
        model, contacts = self.model, self.model.agents.network
        hazard = model.names.agent_rates.get(transition, model.names.rates[transition])
        if model.held_at is not None:
            hazard = hazard.replace({TIME: num(model.held_at)}.get)
        hazard = with_exact_ties(hazard)
        if contacts and contacts.kind != "complete" and transition in contacts.transitions:
            # A compartment's share of the population becomes its share of the person's neighbours.
            near = {Expr("div", count(i), POPULATION): Expr("near", value=name) for name, i in self.index.items()}
            hazard = hazard.replace(near.get)
        return hazard if model.transitions[transition].source else product(hazard, POPULATION)

    def _is_never_negative(self, factor: Expr) -> bool:
        """Whether interval arithmetic proves that, for any counts and contacts, and any past that is not negative."""
        not_negative = (np.float64(0), np.float64(MAX_COUNT))
        bounds: dict[str, Any] = {
            op: dict.fromkeys(factor.values(op), not_negative) for op in ("count", *_PERSONAL_LEAVES)
        }
        bounds["since_entry"] = not_negative
        bounds["near"] = dict.fromkeys(self.compartments, (np.float64(0), np.float64(1)))
        bounds["name"] = {name: (np.float64(value), np.float64(value)) for name, value in self.network.values.items()}
        bounds["time"] = (np.float64(0), np.float64(self.until))
        return bool(enclose(factor, **bounds)[0] >= 0)

    def _split(self, hazard: Expr) -> tuple[Expr, Expr]:
        """Return the shared factor of a hazard, and its personal factor.

        A factor is shared only if it is proved never to be negative, since a channel's clock cannot run backwards.
        """
        if hazard.leaves.isdisjoint(_PERSONAL_LEAVES):
            return hazard, ONE

        def partition(terms: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
            shared, personal = [], []
            for term in terms:
                if term.leaves.isdisjoint(_PERSONAL_LEAVES) and self._is_never_negative(term):
                    shared.append(term)
                else:
                    personal.append(term)
            return shared, personal

        numerator, denominator = factors(hazard)
        shared_above, personal_above = partition(numerator)
        shared_below, personal_below = partition(denominator)
        return quotient(shared_above, shared_below), quotient(personal_above, personal_below)

    def _prepare_formulas(self, shared: list[Expr], personal: list[Expr]) -> None:
        """List what people must remember, and put both kinds of factor in the form that is compiled.

        A compiled function reads only counts, so each variable is passed as one more count after the real ones.
        """
        leaves = [Expr("trait", value=name) for name in self.model.agents.traits]
        leaves += [Expr("accumulated", value=name) for name in self.model.agents.course_traits]
        for factor in personal:
            leaves += [node for node in factor.walk() if node.op in _PERSONAL_LEAVES]
        self.remembered = list(dict.fromkeys(leaves))
        as_count = {leaf: count(self.outside + v) for v, leaf in enumerate(self.remembered)}
        self.formulas = separate((*shared, *(factor.replace(as_count.get) for factor in personal)))
        self.shared_factors = self.formulas.exprs[: len(shared)]
        self.personal_factors = self.formulas.exprs[len(shared) :]

    def _make_variable_table(self) -> np.ndarray:
        table = np.zeros(len(self.remembered), VARIABLE)
        traits = list(self.model.agents.traits)
        next_range_column = len(table)
        for row, leaf in zip(table, self.remembered, strict=True):
            row["kind"] = _PERSONAL_LEAVES[leaf.op]
            if leaf.op == "trait" and leaf.value in self.model.agents.course_traits:
                row["kind"] = COURSE_TRAIT
                row["channel"] = self.channel_names.index(f"course {leaf.value}")
            elif leaf.op == "trait":
                row["channel"] = self.channel_names.index("timer")  # the timer has no other use for its stream
            elif leaf.op == "accumulated":
                row["subject"] = traits.index(leaf.value)
            elif leaf.op == "times":
                row["subject"] = self.order.index(leaf.value)
            elif leaf.op != "since_entry":
                row["subject"] = self.index[leaf.value]
            if leaf.op == "near":
                row["range_column"] = next_range_column
                next_range_column += 2
        return table

    def _make_course_table(self) -> np.ndarray:
        """The last column stands for the outside, and also for NOWHERE, which as an index is -1."""
        table = np.zeros((len(self.model.agents.traits), self.outside + 1), bool)
        for row, name in zip(table, self.model.agents.traits, strict=True):
            if name in self.model.agents.course_traits:
                row[[self.index[compartment] for compartment in self.model.course_compartments(name)]] = True
        return table

    def _make_channel_table(self, timer_column: int) -> np.ndarray:
        table = np.zeros(len(self.channel_names), CHANNEL)
        table["source"] = NOWHERE
        table["steady"] = True
        table["event_column"] = NO_COLUMN
        table["event_column"][self.channel_names.index("timer")] = timer_column
        for j, transition in enumerate(self.transition_table):
            row = table[transition["channel"]]
            row["source"] = transition["source"]
            row["steady"] &= self.formulas.in_parameters(self.shared_factors[j]).leaves.isdisjoint(("count", "time"))
            if self.is_personal[self.order[j]]:
                first_personal = self.compartment_table[transition["source"]]["first_personal"]
                row["event_column"] = j - first_personal
        return table

    def _make_transition_table(self) -> np.ndarray:
        table = np.zeros(len(self.order), TRANSITION)
        for row, name in zip(table, self.order, strict=True):
            transition = self.model.transitions[name]
            row["number"] = self.transitions.index(name)
            row["source"] = self._source(name)
            row["target"] = self.index[transition.target] if transition.target else NOWHERE
            row["replace"] = transition.replace
            row["channel"] = self.channel_names.index(f"by {name}") if self.is_personal[name] else row["source"]
        return table

    def _make_compartment_table(self, personal_factors: list[Expr]) -> np.ndarray:
        traits, stays = self.model.agents.traits, list(self.model.agents.stay)
        counts_read = {c for factor in personal_factors for c in factor.values("count")}
        table = np.zeros(self.outside + 1, COMPARTMENT)
        for c, name in enumerate([*self.compartments, ""]):  # the outside has no name
            first, end = np.searchsorted(self.transition_table["source"], [c, c + 1])
            nodes = {node for factor in personal_factors[first:end] for node in factor.walk()}
            row = table[c]
            row["first"] = first
            row["first_personal"] = end - sum(self.is_personal[way_out] for way_out in self.order[first:end])
            row["end"] = end
            row["stay_column"] = len(traits) + stays.index(name) if name in stays else NO_COLUMN
            row["memoryless"] = name not in stays or self.model.agents.stay[name].distribution == "exponential"
            near = Expr("near", value=name)
            row["near_column"] = self.remembered.index(near) if near in self.remembered else NO_COLUMN
            growing = {Expr("since_entry"), Expr("time_in", value=name)}
            growing |= {Expr("accumulated", value=trait) for v, trait in enumerate(traits) if self.in_course[v, c]}
            row["ages"] = not growing.isdisjoint(nodes)
            row["reads_neighbours"] = any(node.op == "near" for node in nodes)
            row["varies"] = row["ages"] or any(node.op in ("near", "count", "time") for node in nodes)
            # A coupled run stays closer to its twin if it rejects no candidates.
            if row["reads_neighbours"] and not row["ages"] and not self.coupled:
                row["allows_wide_range"] = all(map(self._is_never_negative, personal_factors[first:end]))
            row["high"] = 0 if c in counts_read else np.inf  # the driver sets the first range
        return table

    def _check_stays(self) -> None:
        """Refuse a shaped stay that the compartment's shared hazards cannot give exactly."""
        for name, c in self.index.items():
            if name not in self.model.agents.stay:
                continue
            row = self.compartment_table[c]
            hazards = self.shared_factors[row["first"] : row["first_personal"]]
            where = self.model.origins.where(["agents", "stay", name])
            if not hazards:
                raise ModelError(
                    f"{where}: every way out of {name} is personal, so no common rate sets the mean stay. "
                    "Remove the stay, and shape the agent_rate with since_entry."
                )
            if any("forcing" in hazard.leaves for hazard in hazards):
                raise ModelError(
                    f"{where}: a rate out of {name} changes smoothly with t, and a shaped stay cannot follow that "
                    "exactly. Let the rate change in steps, as with floor(t), or remove the stay."
                )

    def schedule(self, start: float, until: float) -> Schedule:
        """Return the time segments from `start` to just past `until`. If no rate varies, the last never ends."""
        schedule = make_schedule(self.formulas, self.network.values, until * (1 + 1e-9), start)
        steps_in_time = any("time" in coefficient.leaves for coefficient in self.formulas.coefficients)
        if not self.formulas.forcings and not steps_in_time:
            schedule.edges[-1] = np.inf
        return schedule

    @functools.cached_property
    def functions(self) -> dict[str, int]:
        """The addresses of the compiled functions that this model needs, by their fields in the STATE record."""
        formulas, agents = self.formulas, self.model.agents
        channels = self.transition_table["channel"].tolist()
        addresses = {"clock_rates": compile_clock_rates(formulas, self.shared_factors, channels)}
        if self.thinned:
            addresses["shared_values"] = compile_rates(formulas, self.shared_factors)
        if any(self.is_personal.values()):
            addresses["personal_values"] = compile_rates(formulas, self.personal_factors)
        if self.compartment_table["varies"].any():
            addresses["personal_upper_bounds"] = compile_rates(formulas, self.personal_factors, ranges=True)
        if self.coupled and (agents.stay or agents.traits):
            addresses["draw_value"] = compile_draw_value()
        return addresses

    def error(self, transition: int, time: float, value: float) -> RateError:
        """Build the error for an invalid hazard of transition `order[transition]`, in the units of the model's file."""
        reaction = self.network.reactions[self.transition_table[transition]["number"]]
        is_arrival = reaction.source is None
        return reaction.error(time, value / self.network.population if is_arrival else value)

    def no_bound_error(self, transition: int, time: float) -> RateError:
        """Build the error for a personal hazard of transition `order[transition]` that cannot be thinned."""
        reaction = self.network.reactions[self.transition_table[transition]["number"]]
        return RateError(
            f"{reaction.where}: the rate of {reaction.name!r} is inf or has no finite upper bound just after "
            f"t = {time:.6g}, and agents need one to sample it exactly. If a divisor can reach 0, add a small number "
            "to it, as in x / (y + 1e-9), or cap the rate with min()."
        )
