"""Work out the formulas by which SBML says what a model's interventions and outputs do.

An intervention is an *event* at each of its times, which assigns new amounts to species. An output is a parameter with
a *rate rule*, which gives its derivative:

    d output / dt = exp(-discount * t) * (sum of w_j * rate of reaction j  +  sum of p_i * amount of species i)

Both are exactly what our ODE does. SBML has no way to say that each person moves by chance, or that a total grows at
each random event, so `differences_in_chance` lists where a stochastic simulator would read the file otherwise.
"""

from typing import NamedTuple

from opioidsim.core.errors import ModelError
from opioidsim.core.expressions.tree import TIME, ZERO, Expr, name, num, product, total
from opioidsim.core.lowering.interventions import Scheduled
from opioidsim.core.lowering.outputs import Tally
from opioidsim.core.model.reaction_network import ReactionNetwork

from .terms import Terms

MAX_MOVES = 100_000  # of all interventions together, at all their times


class Event(NamedTuple):
    """An intervention at one time. `assignments` has the new value of each species and output, from the old ones."""

    name: str
    time: float
    assignments: dict[str, Expr]


def output_key(output: str) -> str:
    """Give the name by which formulas know an output. A parameter may have the same name as the output itself."""
    return f"output {output}"


def reaction_key(reaction: str) -> str:
    """Give the name by which formulas know the rate of a reaction."""
    return f"reaction {reaction}"


def output_derivative(tally: Tally, terms: Terms, transitions: int) -> Expr:
    """Write the rate at which an output grows. The first so many reactions are `transitions`, which have rates."""
    network = terms.network
    gains = [
        product(terms.in_names(weight), name(reaction_key(network.reactions[j].name)))
        for j, weight in tally.per_event
        if j < transitions
    ]
    gains += [product(terms.in_names(weight), name(network.species[i])) for i, weight in tally.per_time]
    return _discounted(total(*gains), tally, terms, TIME)


def _discounted(amount: Expr, tally: Tally, terms: Terms, time: Expr) -> Expr:
    if tally.discount == ZERO:
        return amount
    return product(Expr("exp", Expr("neg", product(terms.in_names(tally.discount), time))), amount)


def list_events(terms: Terms) -> list[Event]:
    """List the events in the order in which they happen."""
    network = terms.network
    if sum(len(entry.times) * len(entry.reactions) for entry in network.interventions) > MAX_MOVES:
        raise ModelError(
            f"{network.source}: its interventions are past the limit of {MAX_MOVES:,} moves for SBML, counting each "
            "group at each time. Give them fewer times."
        )
    events = []
    for intervention in network.interventions:
        sources = [name(network.species[i]) for i in intervention.sources]
        everyone = terms.named(total(*sources)) if intervention.count is not None and len(sources) > 1 else None
        for time in intervention.times:
            moved = dict(zip(intervention.reactions, _people_moved(intervention, time, everyone, terms), strict=True))
            events.append(Event(intervention.name, time, _assignments(moved, time, terms)))
    return sorted(events, key=lambda event: event.time)  # the sort is stable, so a tie keeps the declared order


def _people_moved(intervention: Scheduled, time: float, everyone: Expr | None, terms: Terms) -> list[Expr]:
    """Write how many people each of an intervention's reactions moves. `everyone` is the sum of several sources."""

    def then(formula: Expr) -> Expr:
        return terms.in_names(formula.replace({TIME: num(time)}.get))

    sources = [name(terms.network.species[i]) for i in intervention.sources]
    if intervention.count is None:
        return [product(then(share), source) for share, source in zip(intervention.shares, sources, strict=True)]
    wanted = then(intervention.count)
    if everyone is None:
        return [Expr("min", wanted, source) for source in sources]
    share = Expr("if", Expr("gt", everyone, wanted), Expr("div", wanted, everyone), num(1))
    return [product(share, source) for source in sources]


def _assignments(moved: dict[int, Expr], time: float, terms: Terms) -> dict[str, Expr]:
    network = terms.network
    changes: dict[str, list[Expr]] = {}
    for j, people in moved.items():
        for i, amount in network.reactions[j].change:
            changes.setdefault(network.species[i], []).append(people if amount > 0 else Expr("neg", people))
    for tally in network.tallies:
        gains = [product(terms.in_names(weight), moved[j]) for j, weight in tally.per_event if j in moved]
        if gains:
            changes[output_key(tally.name)] = [_discounted(total(*gains), tally, terms, num(time))]
    return {key: total(name(key), *amounts) for key, amounts in changes.items()}


def differences_in_chance(network: ReactionNetwork) -> list[str]:
    """Say what a stochastic simulator would do with the file that our stochastic engines do not."""
    differences = {}
    for jump in network.jumps():
        by_chance = len(jump.shares) > 0 or len(jump.sources) > 1
        if by_chance or jump.count % 1 != 0:
            how = "its mean number of people" if by_chance else "a fraction of a person"
            differences[jump.name] = f"the intervention {jump.name} moves exactly {how}"
    adding = [f"the output {tally.name} adds up rates, and not events" for tally in network.tallies if tally.per_event]
    return [*differences.values(), *adding]
