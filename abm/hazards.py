"""A model as each person in it sees it: their ways out of each compartment, what they remember, and the hazards.

`factors.py` splits each hazard into a shared and a personal factor. `sellke/__init__.py` explains how the two are used,
and `sellke/state.py` describes the tables made here.

The tables have a row for each *species* and each *move* of `model.expansion`, so a compartment has one for each group.
What a person remembers is about *wholes*, which are the compartments and the transitions as they were declared.
"""

import functools
from typing import Any, Self

import numpy as np

from opioidsim.core.compile.rate_functions import compile_rates
from opioidsim.core.errors import LimitError, ModelError, RateError
from opioidsim.core.expressions.tree import ONE, Expr, count, nodes, replace_all
from opioidsim.core.lowering.expansion import Move
from opioidsim.core.model.compartmental import Model
from opioidsim.core.rates.kinetics import Kinetics
from opioidsim.core.rates.pulses import check_pulses
from opioidsim.core.rates.structure import separate
from opioidsim.core.rates.time_segments import Schedule, make_schedule
from opioidsim.core.results.stays import effects_of

from .factors import PERSONAL_LEAVES, hazards_of, is_never_negative, split
from .sellke.clock_rates import compile_clock_rates
from .sellke.coupled_distributions import compile_draw_value
from .sellke.large.arrays import Large, is_large, make_large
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

_MOST_PERSONAL_OPERATIONS = 2_000  # in a large model. They are compiled, which takes about 8 ms for each

# The kind of variable that each of a person's leaves becomes.
_KINDS = {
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

    `compartments` lists the declared names, and `index` numbers them. Each is `strata` species, so species s is a part
    of compartment `s // strata`. `outside` is the number after the last species, and is the source of arrivals.

    `moves` lists the moves as the event loop numbers them: by source, with the personal ones last, and after all those
    the interventions. `position` has that number for each reaction. `remembered` lists what hazards read of a person.

    With `coupled`, every transition is treated as personal, so that it has a separate threshold and random stream. A
    compartment with a shaped stay is different. Its exits must share the threshold that sets the stay, and a move that
    does not end the stay must not use that threshold up, so it is always personal.
    """

    def __init__(self, model: Model, population: int | None, until: float, *, coupled: bool = False) -> None:
        self.model = model
        self.until = until
        self.coupled = coupled
        self.network = model.network(population)
        self._check_network()
        self.compartments = list(model.compartments)
        self.index = {name: i for i, name in enumerate(self.compartments)}
        self.strata = self.network.strata
        self.outside = len(self.network.species)
        self.reaction_names = [reaction.name for reaction in self.network.reactions]
        self.whole_transitions = {name: i for i, name in enumerate(model.declaration.ways_to_move)}
        self.effects = effects_of(model)
        self.is_large = is_large(model)

        shared_factors, personal_factors = self._order_moves()
        self.personal_reads_time = any("time" in factor.leaves for factor in personal_factors)
        self._prepare_formulas(shared_factors, personal_factors)
        if self.is_large:
            self._check_personal_factors(personal_factors)
        self.thinned = any("forcing" in factor.leaves for factor in self.shared_factors)

        self.channel_names = self._name_channels()
        self.stream_names = list(dict.fromkeys(self.channel_names))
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

    def _source(self, move: Move) -> int:
        return self.outside if move.source is None else move.source

    def compartment_of(self, species: int) -> str:
        """The declared compartment that a species is a part of. The outside has no name."""
        return "" if species == self.outside else self.compartments[species // self.strata]

    def species_of(self, compartment: str) -> range:
        """The species that are the parts of a declared compartment."""
        return range(self.index[compartment] * self.strata, (self.index[compartment] + 1) * self.strata)

    @functools.cached_property
    def way_out(self) -> dict[tuple[int, str], int]:
        """The number of each move, by its source and its name. That may be the name of its whole, or its full name."""
        numbered = enumerate(self.moves)
        return {(self._source(move), name): j for j, move in numbered for name in (move.declared, move.name)}

    def _order_moves(self) -> tuple[list[Expr], list[Expr]]:
        """Number the moves for the event loop, and return the shared and the personal factor of each transition."""
        moves = self.model.expansion.moves
        transitions = [move for move in moves if not move.scheduled]  # these come first
        hazards = hazards_of(self.model, transitions)
        factors = {hazard: split(hazard, self.network.values, self.until) for hazard in dict.fromkeys(hazards)}
        is_personal = []
        for move, hazard, continues_stay in zip(transitions, hazards, self.effects.continues, strict=False):
            is_shaped = self.compartment_of(self._source(move)) in self.model.agents.stay
            is_personal.append(factors[hazard][1] != ONE or bool(continues_stay if is_shaped else self.coupled))
        order = sorted(range(len(transitions)), key=lambda j: (self._source(moves[j]), is_personal[j]))
        self.is_personal = [is_personal[j] for j in order]
        self.numbers = np.array([*order, *range(len(transitions), len(moves))], np.int64)
        self.position = np.argsort(self.numbers)
        self.moves = [moves[j] for j in self.numbers]
        return [factors[hazards[j]][0] for j in order], [factors[hazards[j]][1] for j in order]

    def _prepare_formulas(self, shared: list[Expr], personal: list[Expr]) -> None:
        """List what people must remember, and put both kinds of factor in the form that is compiled.

        A compiled function reads only counts, so each variable is passed as one more count after the real ones.
        """
        leaves = [Expr("trait", value=name) for name in self.model.agents.traits]
        leaves += [Expr("accumulated", value=name) for name in self.model.agents.course_traits]
        leaves += [node for node in nodes(personal) if node.op in PERSONAL_LEAVES]
        self.remembered = list(dict.fromkeys(leaves))
        as_count = {leaf: count(self.outside + v) for v, leaf in enumerate(self.remembered)}
        self.formulas = separate((*shared, *replace_all(personal, as_count.get)))
        self.shared_factors = self.formulas.exprs[: len(shared)]
        places: dict[Expr, int] = {}
        self._factor_places = [places.setdefault(factor, len(places)) for factor in self.formulas.exprs[len(shared) :]]
        self.personal_factors = tuple(places)  # the distinct ones

    def _check_personal_factors(self, personal: list[Expr]) -> None:
        """Refuse personal factors that would take long to compile, and to evaluate for each person."""
        operations = sum(max(len(node.args) - 1, 1) for node in set(nodes(self.personal_factors)) if node.args)
        if operations > _MOST_PERSONAL_OPERATIONS:
            name = self.moves[int(np.argmax([factor.size for factor in personal]))].declared
            raise LimitError(
                f"{self.model.origins.where(['transitions', name])}: written out for every group, the parts of the "
                f"rates that differ between people have {operations:,} operations, past the limit of "
                f"{_MOST_PERSONAL_OPERATIONS:,} for agents. Write the agent_rate as a product, with compartments and "
                "parameters by group in factors of their own, as in beta * A * (1 + entries(P))."
            )

    def _name_channels(self) -> list[str]:
        """Name each channel's random stream in a coupled run. Rewording one would change that run's results.

        The parts of one whole share a stream, which a person keeps from group to group. Arrivals are the exception,
        since the outside's occupant waits for all their parts at once.
        """
        names = [*(f"in {self.compartment_of(c)}" for c in range(self.outside)), "outside", "timer"]
        for move, is_personal in zip(self.moves, self.is_personal, strict=False):
            if is_personal:
                names.append(f"by {move.name if move.source is None else move.declared}")
        return names + [f"course {name}" for name in self.model.agents.course_traits]  # these hold only a stream

    def _make_variable_table(self) -> np.ndarray:
        table = np.zeros(len(self.remembered), VARIABLE)
        traits = list(self.model.agents.traits)
        next_range_column = len(table)
        for row, leaf in zip(table, self.remembered, strict=True):
            row["kind"] = _KINDS[leaf.op]
            if leaf.op == "trait" and leaf.value in self.model.agents.course_traits:
                row["kind"] = COURSE_TRAIT
                row["channel"] = self.channel_names.index(f"course {leaf.value}")
            elif leaf.op == "trait":
                row["channel"] = self.channel_names.index("timer")  # the timer has no other use for its stream
            elif leaf.op == "accumulated":
                row["subject"] = traits.index(leaf.value)
            elif leaf.op == "times":
                row["subject"] = self.whole_transitions[leaf.value]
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
            for compartment in self.model.course_compartments(name):
                row[self.species_of(compartment)] = True
        return table

    def _make_transition_table(self) -> np.ndarray:
        table = np.zeros(len(self.moves), TRANSITION)
        table["number"] = self.numbers
        table["source"] = table["channel"] = [self._source(move) for move in self.moves]
        table["target"] = [NOWHERE if move.target is None else move.target for move in self.moves]
        table["replace"] = self.effects.replaces[self.numbers]
        table["continues_stay"] = self.effects.continues[self.numbers]
        table["personal_factor"][: len(self._factor_places)] = self._factor_places
        table["whole"] = [self.whole_transitions[move.declared] for move in self.moves]
        table["whole_source"] = table["source"] // self.strata
        table["whole_target"] = table["target"] // self.strata  # NOWHERE stays as it is
        personal = np.flatnonzero(self.is_personal)
        table["channel"][personal] = self.channel_names.index("timer") + 1 + np.arange(len(personal))
        return table

    def _make_channel_table(self, timer_column: int) -> np.ndarray:
        table = np.zeros(len(self.channel_names), CHANNEL)
        stream_of = {name: stream for stream, name in enumerate(self.stream_names)}
        table["stream"] = [stream_of[name] for name in self.channel_names]
        table["source"] = NOWHERE
        table["source"][: self.outside + 1] = np.arange(self.outside + 1)
        table["steady"] = True
        table["event_column"] = NO_COLUMN
        table["event_column"][self.channel_names.index("timer")] = timer_column
        for j, (transition, factor) in enumerate(zip(self.transition_table, self.shared_factors, strict=False)):
            row = table[transition["channel"]]
            if "count" in factor.leaves or "time" in self.formulas.in_parameters(factor).leaves:
                row["steady"] = False
            if self.is_personal[j]:
                row["source"] = transition["source"]
                row["event_column"] = j - self.compartment_table[transition["source"]]["first_personal"]
        return table

    def _make_compartment_table(self, personal_factors: list[Expr]) -> np.ndarray:
        traits, stays = self.model.agents.traits, list(self.model.agents.stay)
        counts_read = {node.value for node in nodes(personal_factors) if node.op == "count"}
        firsts = np.searchsorted(self.transition_table["source"][: len(personal_factors)], np.arange(self.outside + 2))
        table = np.zeros(self.outside + 1, COMPARTMENT)
        for c, row in enumerate(table):
            name, first, end = self.compartment_of(c), firsts[c], firsts[c + 1]
            read = set(nodes(personal_factors[first:end]))
            row["whole"] = c // self.strata
            row["first"] = first
            row["first_personal"] = end - sum(self.is_personal[first:end])
            row["end"] = end
            row["has_threshold"] = first < row["first_personal"] or name in stays
            row["stay_column"] = len(traits) + stays.index(name) if name in stays else NO_COLUMN
            row["memoryless"] = name not in stays or self.model.agents.stay[name].distribution == "exponential"
            near = Expr("near", value=name)
            row["near_column"] = self.remembered.index(near) if near in self.remembered else NO_COLUMN
            growing = {Expr("since_entry"), Expr("time_in", value=name)}
            growing |= {Expr("accumulated", value=trait) for v, trait in enumerate(traits) if self.in_course[v, c]}
            row["ages"] = not growing.isdisjoint(read)
            row["reads_neighbours"] = any(node.op == "near" for node in read)
            row["varies"] = row["ages"] or any(node.op in ("near", "count", "time") for node in read)
            # A coupled run stays closer to its twin if it rejects no candidates.
            if row["reads_neighbours"] and not row["ages"] and not self.coupled:
                row["allows_wide_range"] = all(
                    is_never_negative(factor, self.network.values, self.until) for factor in personal_factors[first:end]
                )
            row["high"] = 0 if c in counts_read else np.inf  # the driver sets the first range
        return table

    def shared_ways_out(self, species: int) -> tuple[Expr, ...]:
        """The hazards that everyone in a species shares, in separated form. They set the pace of a shaped stay."""
        row = self.compartment_table[species]
        return self.shared_factors[row["first"] : row["first_personal"]]

    def _check_stays(self) -> None:
        """Refuse a shaped stay that the compartment's shared hazards cannot give exactly."""
        for name in self.model.agents.stay:
            hazards = [hazard for species in self.species_of(name) for hazard in self.shared_ways_out(species)]
            where = self.model.origins.where(["agents", "stay", name])
            if not hazards:
                raise ModelError(
                    f"{where}: every way out of {name} is personal, so no common rate sets the mean stay. "
                    "Remove the stay, and shape the agent_rate with since_entry."
                )
            if any("forcing" in hazard.leaves for hazard in hazards):
                raise ModelError(
                    f"{where}: a rate out of {name} changes smoothly with t, and a shaped stay cannot follow that "
                    'exactly. Let the rate change in steps, as with floor(t) or a table with between = "step", or '
                    "remove the stay."
                )

    def schedule(self, start: float, until: float) -> Schedule:
        """Return the time segments from `start` to just past `until`. If no rate varies, the last never ends."""
        schedule = make_schedule(self.formulas, self.network.values, until * (1 + 1e-9), start)
        steps_in_time = any("time" in coefficient.leaves for coefficient in self.formulas.coefficients)
        if not self.formulas.forcings and not steps_in_time:
            schedule.edges[-1] = np.inf
        return schedule

    @functools.cached_property
    def large_arrays(self) -> Large:
        """The further arrays of a large model, as they are before a replicate begins."""
        return make_large(self)

    @functools.cached_property
    def functions(self) -> dict[str, int]:
        """The addresses of the compiled functions that this model needs, by their fields in the STATE record."""
        formulas, agents = self.formulas, self.model.agents
        channels = self.transition_table["channel"][: len(self.shared_factors)].tolist()
        addresses = {}
        if not self.is_large:
            addresses["clock_rates"] = compile_clock_rates(formulas, self.shared_factors, channels)
            if self.thinned:
                addresses["shared_values"] = compile_rates(formulas, self.shared_factors)
        if any(self.is_personal):
            addresses["personal_values"] = compile_rates(formulas, self.personal_factors)
        if self.compartment_table["varies"].any():
            addresses["personal_upper_bounds"] = compile_rates(formulas, self.personal_factors, ranges=True)
        if self.coupled and (agents.stay or agents.traits):
            addresses["draw_value"] = compile_draw_value()
        return addresses

    def error(self, transition: int, time: float, value: float) -> RateError:
        """Build the error for an invalid hazard of `moves[transition]`, in the units of the model's file."""
        reaction = self.network.reactions[self.transition_table[transition]["number"]]
        is_arrival = reaction.source is None
        return reaction.error(time, value / self.network.population if is_arrival else value)

    def no_bound_error(self, transition: int, time: float) -> RateError:
        """Build the error for a personal hazard of `moves[transition]` that cannot be thinned."""
        reaction = self.network.reactions[self.transition_table[transition]["number"]]
        return RateError(
            f"{reaction.where}: the rate of {reaction.name!r} is inf or has no finite upper bound just after "
            f"t = {time:.6g}, and agents need one to sample it exactly. If a divisor can reach 0, add a small number "
            "to it, as in x / (y + 1e-9), or cap the rate with min()."
        )
