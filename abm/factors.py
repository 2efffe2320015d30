"""Write each transition's hazard as one person sees it, and split it into a shared and a personal factor.

A transition's hazard is its `agent_rate` if it has one, and otherwise its `rate`. It is split into

    hazard = shared factor * personal factor

where the shared factor reads only time and the counts. For example, `risk * beta * A` has the shared factor `beta * A`
and the personal factor `risk`. When A changes, only the shared factor need be evaluated again, once for everybody.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.interval_arithmetic import enclose
from opioidsim.core.expressions.rounding import with_exact_ties
from opioidsim.core.expressions.tree import (
    HISTORY_FUNCTIONS,
    ONE,
    POPULATION,
    TIME,
    Expr,
    count,
    factors,
    num,
    product,
    quotient,
    replace_all,
    total,
)
from opioidsim.core.lowering.expansion import Move
from opioidsim.core.model.compartmental import Model
from opioidsim.core.rates.kinetics import MAX_COUNT

# The leaves of an expression that belong to a person. "near" is a compartment's share of their contacts.
PERSONAL_LEAVES = ("trait", "since_entry", "near", *HISTORY_FUNCTIONS)


def hazards_of(model: Model, moves: Sequence[Move]) -> list[Expr]:
    """For each move, give the rate at which one person makes it, or for arrivals the rate of them all."""
    rates: Sequence[Expr] = [move.rate if move.agent_rate is None else move.agent_rate for move in moves]
    if model.held_at is not None:
        rates = replace_all(rates, {TIME: num(model.held_at)}.get)
    contacts = model.agents.network
    on_network = contacts.transitions if contacts and contacts.kind != "complete" else ()
    among_contacts = _shares_among_contacts(model) if on_network else {}
    hazards = []
    for move, rate in zip(moves, rates, strict=True):
        hazard = with_exact_ties(rate)
        if move.declared in on_network:
            hazard = hazard.replace(among_contacts.get)
            if model.groups and "count" in hazard.leaves:
                raise ModelError(
                    f"{model.origins.where(['transitions', move.declared])}: is on the contact network, where a "
                    "person's contacts are counted by compartment and not by group. Write a bare name such as A in "
                    "its rate, with no group in brackets."
                )
        hazards.append(product(hazard, POPULATION) if move.source is None else hazard)
    return hazards


def _shares_among_contacts(model: Model) -> dict[Expr, Expr]:
    """Pair each compartment's share of the population with its share of a person's neighbours."""
    strata = len(model.expansion.strata)
    shares = {}
    for index, name in enumerate(model.compartments):
        people = total(*map(count, range(index * strata, (index + 1) * strata)))
        shares[Expr("div", people, POPULATION)] = Expr("near", value=name)
    return shares


def rows_that_reschedule(model: Model, until: float) -> int:
    """Count the rows of tables, up to a time, if a personal factor reads time. Everyone is then rescheduled at each."""
    moves = model.expansion.moves
    agent_rates = {move.agent_rate for move in moves if move.agent_rate is not None}
    terms = [term for rate in agent_rates for side in factors(rate) for term in side]
    if not any("time" in term.leaves and not term.leaves.isdisjoint(PERSONAL_LEAVES) for term in terms):
        return 0
    tables = {table for rate in {*agent_rates, *(move.rate for move in moves)} for table in rate.values("rows")}
    times = np.unique(np.concatenate([np.zeros(0), *(table.jumps for table in tables)]))
    return int(((times > 0) & (times < until)).sum())


def is_never_negative(factor: Expr, values: Mapping[str, float], until: float) -> bool:
    """Whether interval arithmetic proves that, for any counts and contacts, and any past that is not negative."""
    not_negative = (np.float64(0), np.float64(MAX_COUNT))
    bounds: dict[str, Any] = {op: dict.fromkeys(factor.values(op), not_negative) for op in ("count", *PERSONAL_LEAVES)}
    bounds["since_entry"] = not_negative
    bounds["near"] = dict.fromkeys(factor.values("near"), (np.float64(0), np.float64(1)))
    bounds["name"] = {name: (np.float64(values[name]), np.float64(values[name])) for name in factor.values("name")}
    # A linear table is bounded row by row. Otherwise one row's slope would be paired with another row's value.
    rows = np.unique(np.concatenate([np.zeros(0), *(table.times for table in factor.values("rows"))]))
    rows = rows[(rows > 0) & (rows < until)]
    bounds["time"] = (np.append(0.0, rows), np.append(np.nextafter(rows, 0), until))
    return bool(np.all(enclose(factor, **bounds)[0] >= 0))


def split(hazard: Expr, values: Mapping[str, float], until: float) -> tuple[Expr, Expr]:
    """Return the shared factor of a hazard, and its personal factor.

    A factor is shared only if it is proved never to be negative, since a channel's clock cannot run backwards.
    """
    if hazard.leaves.isdisjoint(PERSONAL_LEAVES):
        return hazard, ONE

    def partition(terms: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        shared, personal = [], []
        for term in terms:
            if term.leaves.isdisjoint(PERSONAL_LEAVES) and is_never_negative(term, values, until):
                shared.append(term)
            else:
                personal.append(term)
        return shared, personal

    numerator, denominator = factors(hazard)
    shared_above, personal_above = partition(numerator)
    shared_below, personal_below = partition(denominator)
    return quotient(shared_above, shared_below), quotient(personal_above, personal_below)
