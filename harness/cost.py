"""Estimate the work in a run before starting it, and refuse what is past a limit.

A rough solution of the ODE says how many events and people to expect. Each engine turns that `Workload` into nominal
seconds by constants of its own, so a plan is the same on every machine and under any load.
"""

import math

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import LimitError
from opioidsim.core.expressions.interval_arithmetic import enclose_all
from opioidsim.core.expressions.tree import Expr, cancelled
from opioidsim.core.machine import free_memory
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.rates.shares import SHARE_RANGE, with_shares
from opioidsim.core.typing import Floats
from opioidsim.core.workload import Workload

MAX_OUTPUT_BYTES = 4e9
_SMALL_OUTPUT = 5e7  # not worth a look at the free memory


def estimate(network: ReactionNetwork, until: float, start: float = 0.0) -> Workload:
    """The workload up to `until`. If the ODE breaks down or is hard to follow, its early part stands for the whole."""
    from opioidsim.ode.integrate import rough_path

    path = rough_path(network, np.linspace(start, until, 33), start=start)
    counts, flows = np.abs(path.counts), np.abs(path.flows)
    species, amounts, reactions = network.changes.species, network.changes.amounts, network.changes.reactions
    # An intervention moves its people in one go, so it neither shortens leaps nor calls for single events.
    gradual = ~np.isin(reactions, [j for intervention in network.interventions for j in intervention.reactions])
    species, amounts, reactions = species[gradual], amounts[gradual], reactions[gradual]
    leaving = np.zeros_like(counts[:, 1:])
    np.add.at(leaving, species, np.maximum(-amounts, 0)[:, None] * np.abs(np.diff(flows))[reactions])
    turnover = leaving / np.maximum(np.maximum(counts[:, 1:], counts[:, :-1]), 1.0)
    scarcest = np.full(len(network.reactions), np.inf)
    np.minimum.at(scarcest, reactions, counts.mean(axis=1)[species])
    return Workload(
        flows=flows[:, -1] * path.stretch,
        scarcest=scarcest,
        peak=float(counts.sum(axis=0).max()),
        turnover=float(turnover.max(axis=0).sum()) * path.stretch,
        at_thresholds=path.at_thresholds * path.stretch,
        duration=until - start,
    )


def worst_case(network: ReactionNetwork, until: float) -> Workload | None:
    """An upper bound on the workload that needs no ODE. There is one only where the population cannot grow.

    It is the total of the flows that is a bound, and not each one of them.
    """
    reactions = network.reactions
    if network.events or any(sum(amount for _, amount in reaction.change) > 0 for reaction in reactions):
        return None
    people = network.initial.sum()
    bounds = {
        "count": [(np.float64(0), people)] * len(network.species),
        "name": {key: (np.float64(value), np.float64(value)) for key, value in network.values.items()},
        "time": (np.float64(0), np.float64(until)),
        "share": SHARE_RANGE,
    }

    def highest(exprs: list[Expr]) -> Floats:
        distinct = list(dict.fromkeys(exprs))
        ranges = dict(zip(distinct, enclose_all(with_shares(distinct), **bounds), strict=True))
        return np.array([ranges[expr][1] for expr in exprs], dtype=float)

    # Each person is in one compartment at a time, so at worst everyone is in the one with the highest total hazard.
    sources = np.array([-1 if reaction.source is None else reaction.source for reaction in reactions], dtype=int)
    hazards = np.maximum(highest([reaction.rate for reaction in reactions]), 0.0)
    per_person = (sources >= 0) & np.isfinite(hazards)
    totals = np.bincount(sources[per_person], hazards[per_person], minlength=1)
    propensities = np.empty(len(reactions))
    with np.errstate(over="ignore", invalid="ignore"):
        propensities[per_person] = hazards[per_person] * people * (totals.max() / totals.sum() if totals.any() else 0)
        propensities[~per_person] = highest([cancelled(reactions[j].propensity) for j in np.flatnonzero(~per_person)])
        flows = until * propensities
    return Workload(
        flows=flows,
        scarcest=np.zeros(len(propensities)),
        peak=float(people),
        turnover=math.inf,
        at_thresholds=0.0,
        duration=until,
    )


def check_output(network: ReactionNetwork, replicates: int, points: int) -> None:
    """Refuse a run whose counts and flows would not fit in memory."""
    size = 8.0 * replicates * points * (len(network.species) + len(network.reactions) + len(network.outputs))
    if excess := memory_excess(size):
        raise LimitError(
            f"{replicates:,} replicates at {points:,} times {excess}. Ask for fewer output points or fewer replicates."
        )


def memory_excess(size: float) -> str:
    """Why an output of so many bytes cannot be held, as the end of a sentence. It is empty if it can."""
    if size > MAX_OUTPUT_BYTES:
        return f"would fill {size / 1e9:,.1f} GB, past the limit of {MAX_OUTPUT_BYTES / 1e9:g} GB"
    if size > _SMALL_OUTPUT and size > (free := free_memory()):
        return f"would fill {size / 1e9:,.2f} GB, and {free / 1e9:,.2f} GB is free"
    return ""


def check_work(
    engine: Engine,
    model: AbstractModel,
    network: ReactionNetwork,
    until: float,
    *,
    replicates: int,
    limit: float | None,
    start: float = 0.0,
) -> None:
    """Refuse a run that is more than `limit` events of work, which by default is the engine's own limit."""
    if limit is None:
        limit = engine.max_events
    if limit == math.inf:
        return
    # Most runs are far below the limit, and the worst case shows that without the cost of solving the ODE.
    worst = worst_case(network, until)
    with np.errstate(over="ignore", invalid="ignore"):
        if worst is not None and engine.events_of_work(model, worst, replicates) <= limit:
            return
    cost = engine.events_of_work(model, estimate(network, until, start), replicates)
    if cost > limit:
        raise LimitError(
            f"This run is about {cost:.1e} events of work, past the limit of {limit:.0e}. {engine.cheaper_way()}; "
            "or ask for fewer replicates or a shorter run; or raise max_events (--max-events)."
        )
