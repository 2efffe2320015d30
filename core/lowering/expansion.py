"""Write out a model in full: a species for each compartment in each stratum, and a move for each way to change one.

A transition happens within every stratum that its source covers. The person keeps their groups, apart from any that the
target names. So with groups by age,

    treat = { from = "A", to = "R" }                  gives treat[young] and treat[old], and
    grow = { from = "*[young]", to = "*[old]" }       gives grow[S,young], grow[A,young] and so on.

Arrivals are shared among the strata that their target covers, in proportion to those strata's sizes at the start.
Interventions are written out in the same way, and come after the transitions. A model with no groups and no star comes
out just as it was declared.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from opioidsim.core.errors import ModelError, shorten, suggest
from opioidsim.core.expressions.tree import POPULATION, ZERO, Expr, count, num, product
from opioidsim.core.lowering.reactions import Reaction

from .group_rates import GroupRates
from .groups import Stratum
from .interventions import Scheduled
from .mixing import read_mixing
from .outputs import Tally
from .parts import EVERY, by_whole, part_name, parts_of, split_name

if TYPE_CHECKING:
    from opioidsim.core.model.name_resolution import Names
    from opioidsim.core.model.schema import Declaration, Transition
    from opioidsim.core.model.schema_policy import Intervention, Output

    from .origins import Origins


class Move(NamedTuple):
    """A transition or an intervention, for the people of one compartment in one stratum.

    `declared` is the name of the entry that it came from. `source` and `target` are indices of species, or None for
    outside the model. The rates are in the counts of species. A `scheduled` move is an intervention's, with the rate 0.
    """

    name: str
    declared: str
    source: int | None
    target: int | None
    stratum: Stratum  # that of the source, or of the target for an arrival
    rate: Expr = ZERO
    agent_rate: Expr | None = None
    replace: bool = False
    scheduled: bool = False


class Expansion:
    """A model written out in full. Making one raises ModelError for anything that cannot be.

    `species` goes compartment by compartment, so species i is in compartment `i // len(strata)`, and in the stratum
    `strata[i % len(strata)]`. Reaction j of the model's network is `moves[j]`.
    """

    def __init__(self, declaration: Declaration, names: Names, origins: Origins) -> None:
        self.groups = names.groups
        self.strata = self.groups.strata
        self.compartments = list(declaration.compartments)
        self.species = tuple(part_name(key, stratum) for key in self.compartments for stratum in self.strata)
        self.mixing = read_mixing(declaration.mixing, names, origins)
        self._rates = GroupRates(names, self.compartments, self.mixing)
        self.moves: list[Move] = []
        reactions = []
        for key, transition in declaration.transitions.items():
            with origins.errors_at("transitions", key):
                moves = list(self._transition_moves(key, transition, names))
            where = origins.where(["transitions", key], blame=names.parameters_of(key) if origins.inherited else ())
            self.moves += moves
            reactions += [_reaction(move, where) for move in moves]
        self.interventions = tuple(
            self._schedule(key, entry, names, origins) for key, entry in declaration.interventions.items()
        )
        for scheduled in self.interventions:
            reactions += [_reaction(self.moves[j], scheduled.where) for j in scheduled.reactions]
        self.reactions = tuple(reactions)
        self.tallies = tuple(self._tally(key, entry, names, origins) for key, entry in declaration.outputs.items())

    def _moves(self, key: str, source: str | None, target: str | None) -> Iterator[Move]:
        """Yield the moves of an entry that goes from `source` to `target`, with no rates yet."""
        index, groups = self._rates.index, self.groups
        if not groups.kinds and source != EVERY:
            yield Move(key, key, index.get(source or ""), index.get(target or ""), ())
            return
        target_key, target_tags = split_name(target or "")
        joined = groups.select(target_tags)
        if source is None:
            for stratum in groups.covered(joined):
                yield Move(part_name(key, stratum), key, None, self._rates.species(index[target_key], stratum), stratum)
            return
        source_key, source_tags = split_name(source)
        strata = groups.covered(groups.select(source_tags))
        for compartment in self.compartments if source_key == EVERY else [source_key]:
            destination = index.get(compartment if target_key == EVERY else target_key)
            for stratum in strata:
                name = part_name(key, (compartment, *stratum) if source_key == EVERY else stratum)
                end = None if destination is None else self._rates.species(destination, groups.moved(stratum, joined))
                yield Move(name, key, self._rates.species(index[compartment], stratum), end, stratum)

    def _transition_moves(self, key: str, transition: Transition, names: Names) -> Iterator[Move]:
        agent_rate = names.agent_rates.get(key)
        for move in self._moves(key, transition.source, transition.target):
            rate = self._rates.at(names.rates[key], move.stratum)
            if move.source is None and move.stratum:
                named = self.groups.select(split_name(transition.target or "")[1])
                rate = product(rate, num(self.groups.share_within(move.stratum, named)))
            personal = None if agent_rate is None else self._rates.at(agent_rate, move.stratum)
            yield move._replace(rate=rate, agent_rate=personal, replace=transition.replace)

    def _schedule(self, key: str, entry: Intervention, names: Names, origins: Origins) -> Scheduled:
        """Add an intervention's moves, and say when they happen."""
        path = ("interventions", key)
        moves = [move._replace(scheduled=True) for move in self._moves(key, entry.source, entry.target)]
        reactions = tuple(range(len(self.moves), len(self.moves) + len(moves)))
        self.moves += moves
        with origins.errors_at(*path, "at"):
            times = names.times_of(entry.at)
            if times[0] < 0:
                first = f"{entry.at[0]:.10g}" if isinstance(entry.at[0], float) else entry.at[0]
                raise ModelError(f"{first} is before the run starts. Leave it out.")
        field = "count" if entry.share is None else "share"
        with origins.errors_at(*path, field):
            formula = names.formula_of(getattr(entry, field))
            amounts = tuple(self._without_counts(formula, move.stratum) for move in moves)
            if field == "count" and len(set(amounts)) > 1:
                raise ModelError(
                    "is the number who move from all groups together, so it cannot differ by group. "
                    "Write an intervention for each group, or give a share."
                )
        return Scheduled(
            name=key,
            times=tuple(times.tolist()),
            reactions=reactions,
            sources=tuple(move.source for move in moves if move.source is not None),
            shares=amounts if field == "share" else (),
            count=amounts[0] if field == "count" else None,
            where=origins.where(path),
        )

    def _without_counts(self, formula: Expr, stratum: Stratum) -> Expr:
        written_out = self._rates.at(formula, stratum)
        if "count" in written_out.leaves:
            raise ModelError("cannot depend on a compartment. Use only numbers and parameters that do not.")
        return written_out

    def _constant(self, formula: Expr, stratum: Stratum) -> Expr:
        written_out = self._without_counts(formula, stratum)
        if "time" in written_out.leaves:
            raise ModelError("cannot change with time. Use a number, or a parameter that is the same all along.")
        return written_out

    def _tally(self, key: str, entry: Output, names: Names, origins: Origins) -> Tally:
        """Find the reactions and the species that an output weighs."""
        strata_of = {
            "per_event": {move.name: move.stratum for move in self.moves},
            "per_time": dict(zip(self.species, self.strata * len(self.compartments), strict=True)),
        }
        weights: dict[str, list[tuple[int, Expr]]] = {}
        for field, stratum_of in strata_of.items():
            position = {name: index for index, name in enumerate(stratum_of)}
            weights[field] = []
            for name, weight in getattr(entry, field).items():
                with origins.errors_at("outputs", key, field, name):
                    formula = names.formula_of(weight)
                    for part in self._parts(name, stratum_of, field):
                        weights[field].append((position[part], self._constant(formula, stratum_of[part])))
        with origins.errors_at("outputs", key, "discount"):
            discount = names.constant_formula(entry.discount)
        where = origins.where(["outputs", key])
        return Tally(key, tuple(weights["per_event"]), tuple(weights["per_time"]), discount, where)

    def _parts(self, name: str, known: dict[str, Stratum], field: str) -> list[str]:
        parts = parts_of(name, known)
        if field == "per_time" and split_name(name)[0] == EVERY:
            tags = split_name(name)[1]
            parts = [part for key in self.compartments for part in parts_of(part_name(key, tags), known)]
        if parts:
            return parts
        whole, tags = split_name(name)
        self.groups.select(tag for tag in tags if tag not in self.compartments)
        kind = "transition or intervention" if field == "per_event" else "compartment"
        raise ModelError(f"unknown {kind} {shorten(name)}. {suggest(name, parts_of(whole, known) or by_whole(known))}")


def _reaction(move: Move, where: str) -> Reaction:
    """Make a move's reaction. N is a name in its formulas, so it serves at every population size."""
    change = []
    if move.source != move.target:  # a move that ends where it began changes no count
        if move.source is not None:
            change.append((move.source, -1.0))
        if move.target is not None:
            change.append((move.target, 1.0))
    exposed = POPULATION if move.source is None else count(move.source)
    return Reaction(move.name, move.rate, tuple(change), size=exposed, where=where)
