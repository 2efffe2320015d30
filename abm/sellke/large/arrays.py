"""The arrays that a large model needs besides those of `World`, and the rule for which models are large."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from opioidsim.core.expressions.tree import nodes
from opioidsim.core.model.compartmental import Model
from opioidsim.core.rates.graph import make_graph

if TYPE_CHECKING:
    from opioidsim.abm.hazards import Rules

_SMALL_WITH_GROUPS = 120  # transitions, which take about a second to compile
# Without groups, a model is small up to these sizes. The two ways draw different numbers, so seeds rely on them.
_MOST_COMPARTMENTS, _MOST_TRANSITIONS = 200, 1_000

# A node of the graph in `core/rates/graph.py`. Its arguments are `arguments[first:end]`.
NODE = np.dtype(
    [
        *((field, "u4") for field in ("operation", "first", "end")),
        ("column", "u4"),  # for a count, its species, and for a coefficient or a forcing, its place in the row
        *((field, "f8") for field in ("value", "low", "high")),
        ("visit", "i8"),  # the last evaluation that worked out its `value`
    ]
)
FACTOR = np.dtype([("bound_node", "u4"), ("value_node", "u4"), ("low", "f8")])  # they differ if it has a forcing
COUNT_RANGE = np.dtype([("low", "f8"), ("high", "f8"), ("use", "i8")])
UNREAD, READ, READ_EXACTLY = range(3)  # what the shared factors need of a count
RACE = np.dtype([("time", "f8"), ("channel", "i8")])


class Large(NamedTuple):
    """Those arrays, for one replicate. Kernels get it by reference, or get None for a small model."""

    nodes: np.ndarray  # NODE records, each after its arguments
    arguments: np.ndarray
    stack: np.ndarray  # working space: rows of a node, and the place of its next argument
    factors: np.ndarray  # a FACTOR record for each transition
    ranges: np.ndarray  # a COUNT_RANGE record for each species and the outside

    read_at: np.ndarray  # for each channel, the time at which its clock had the reading that it shows
    is_awake: np.ndarray  # for each channel, whether its place in the tree is out of date
    awake: np.ndarray  # a stack of those channels
    tree: np.ndarray  # RACE records: entry k is the sooner of 2k and 2k + 1, and the second half are the channels


def contact_terms(model: Model) -> int:
    """Count the terms of the sums that a model's mixing makes, for one compartment."""
    strata = len(model.expansion.strata)
    return sum(sum(map(len, rows.values())) * strata // len(rows) for rows in model.expansion.mixing.values())


def is_large(model: Model) -> bool:
    """Say whether a model is run as a large one. Interventions do not count, so scenarios are run alike."""
    expansion = model.expansion
    transitions = len(expansion.moves) - sum(len(entry.reactions) for entry in expansion.interventions)
    if model.groups and transitions + contact_terms(model) / 2 > _SMALL_WITH_GROUPS:
        return True
    return len(expansion.species) > _MOST_COMPARTMENTS or transitions > _MOST_TRANSITIONS


def make_large(rules: Rules) -> Large:
    """Make the arrays as they are before a replicate begins. Each replicate takes a copy."""
    formulas, shared = rules.formulas, rules.shared_factors
    graph = make_graph([*shared, *formulas.all_in_time(shared)])
    table = np.zeros(len(graph), NODE)
    table["operation"], table["first"], table["end"] = graph.operations, graph.starts[:-1], graph.starts[1:]
    table["value"] = graph.values
    for leaves in (graph.nodes_of("count"), graph.nodes_of("coef")):
        table["column"][leaves] = graph.values[leaves]
    forcings = graph.nodes_of("forcing")
    table["column"][forcings] = [formulas.low_column(int(k)) for k in graph.values[forcings]]

    factors = np.zeros(len(shared), FACTOR)
    factors["bound_node"], factors["value_node"] = graph.roots.reshape(2, -1)
    ranges = np.zeros(rules.outside + 1, COUNT_RANGE)
    ranges["use"][table["column"][graph.nodes_of("count")]] = READ
    # A shaped stay cannot be thinned, so the hazards that set its pace must always have their true values.
    shaped = [species for name in rules.model.agents.stay for species in rules.species_of(name)]
    paces = nodes(hazard for species in shaped for hazard in rules.shared_ways_out(species))
    ranges["use"][[node.value for node in paces if node.op == "count"]] = READ_EXACTLY

    channels = len(rules.channel_names)
    tree = np.zeros(2 * channels, RACE)
    tree["time"] = np.inf
    tree["channel"][channels:] = np.arange(channels)
    return Large(
        nodes=table,
        arguments=graph.arguments.astype(np.uint32),
        stack=np.zeros((graph.levels.max(initial=0) + 1, 2), np.uint32),
        factors=factors,
        ranges=ranges,
        read_at=np.zeros(channels),
        is_awake=np.zeros(channels, bool),
        awake=np.zeros(channels, np.uint32),
        tree=tree,
    )
