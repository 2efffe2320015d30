"""Contact networks, which say who is a neighbour of whom.

On a network, the transitions that the model names read a compartment's share of a person's contacts, in place of its
share of the population. If the edges have weights, each contact counts by its weight. NetworkX makes the random graphs.
The compiled event loop reads a network as flat arrays, and a Mesa space is made from those only if a user asks for it.
Node i is the person in slot i.
"""

import inspect
import itertools
import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from mesa.discrete_space import Network

from opioidsim.core.errors import ModelError
from opioidsim.core.model.compartmental import Model
from opioidsim.core.typing import Floats, Ints

LARGEST_COMPLETE = 300  # a larger complete network is not laid out: it is simply the whole population
_DEFAULT_REWIRE = 0.1  # the probability that an edge of a Watts-Strogatz ring is moved
_EXACT_BITS = 52  # a float adds whole numbers without rounding while their sum has no more bits than this


@dataclass(frozen=True, eq=False)
class ContactNetwork:
    """A network as arrays. Node i has the neighbours `neighbours[starts[i] : starts[i + 1]]`.

    `weights` has the weight of each of those edges, and is empty if they are all alike. `influences` has the same
    weights on the scale of the neighbour, who adds up the influences of their contacts in each compartment. A share is
    such a sum divided by `total_influence`, the sum over all that person's contacts.
    """

    starts: Ints
    neighbours: np.ndarray
    weights: Floats
    influences: Floats
    total_influence: Floats

    @property
    def degrees(self) -> Ints:
        """The number of contacts of each node."""
        return np.diff(self.starts)

    def neighbours_of(self, node: int) -> list[int]:
        """List a node's neighbours."""
        return self.neighbours[self.starts[node] : self.starts[node + 1]].tolist()

    def sum_over_contacts(self, is_counted: np.ndarray) -> Floats:
        """For each node, add up the influences of those of its contacts that are marked in `is_counted`."""
        from_counted = np.repeat(is_counted, self.degrees)
        influences = self.influences[from_counted] if len(self.influences) else None
        return np.bincount(self.neighbours[from_counted], influences, len(is_counted)).astype(float)

    def graph(self) -> nx.Graph:
        """Make the same network as a NetworkX graph."""
        graph = nx.empty_graph(len(self.degrees))
        nodes = np.repeat(np.arange(len(self.degrees)), self.degrees)
        once = nodes < self.neighbours
        ends = nodes[once].tolist(), self.neighbours[once].tolist()
        if len(self.weights):
            graph.add_weighted_edges_from(zip(*ends, self.weights[once].tolist(), strict=True))
        else:
            graph.add_edges_from(zip(*ends, strict=True))
        return graph


NO_NETWORK = ContactNetwork(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0), np.zeros(0))


def count_edges(model: Model, population: int) -> float:
    """Return about how many edges the network will have, and refuse one that does not fit the population."""
    contacts = model.agents.network
    if contacts is None or (contacts.kind == "complete" and population > LARGEST_COMPLETE):
        return 0.0
    where = model.origins.where(["agents", "network"])
    if contacts.nodes not in (None, population):
        raise ModelError(
            f"{where}: has {contacts.nodes:,} nodes, but the population is {population:,}. Leave the population out."
        )
    if (contacts.degree or 0) > population - 1:
        raise ModelError(f"{where}: a degree of {contacts.degree:g} needs more people than {population:,}.")
    if contacts.edges is not None:
        return len(contacts.edges)
    return population * (contacts.degree or population) / 2


def lay_out(model: Model, population: int, rng: random.Random) -> ContactNetwork | None:
    """Return the model's network, or None if people mix freely. A random network is drawn anew."""
    contacts = model.agents.network
    edge_count = count_edges(model, population)
    if contacts is None or (contacts.kind == "complete" and not edge_count):
        return None
    degree = contacts.degree or 0
    match contacts.kind:
        case "complete":
            edges = nx.complete_graph(population).edges
        case "erdos-renyi":
            edges = nx.fast_gnp_random_graph(population, degree / (population - 1), seed=rng).edges
        case "watts-strogatz":
            rewire = _DEFAULT_REWIRE if contacts.rewire is None else contacts.rewire
            edges = nx.watts_strogatz_graph(population, int(degree), rewire, seed=rng).edges
        case "barabasi-albert":
            edges = nx.barabasi_albert_graph(population, int(degree) // 2, seed=rng).edges
        case _:
            edges = contacts.edges
    return _from_edges(population, edges, contacts.weights)


def _from_edges(nodes: int, edges: Collection[tuple[int, int]], weights: Collection[float] | None) -> ContactNetwork:
    """Make the arrays for a list of edges. One that is listed twice counts once."""
    first, second = np.fromiter(itertools.chain.from_iterable(edges), np.int64, 2 * len(edges)).reshape(-1, 2).T
    both_ways = np.concatenate([first * nodes + second, second * nodes + first])
    order = np.argsort(both_ways)
    order = order[np.diff(both_ways[order], prepend=-1) != 0]
    owners, neighbours = np.divmod(both_ways[order], nodes)
    starts = np.append(0, np.cumsum(np.bincount(owners, minlength=nodes)))
    if weights is None:
        edge_weights = influences = np.zeros(0)
        total_influence = np.diff(starts).astype(float)
    else:
        edge_weights = np.tile(np.array(weights, float), 2)[order]
        influences = _as_whole_numbers(edge_weights, neighbours, nodes)
        total_influence = np.bincount(neighbours, influences, nodes).astype(float)
    return ContactNetwork(starts, neighbours.astype(np.uint32), edge_weights, influences, total_influence)


def _as_whole_numbers(weights: Floats, nodes_influenced: Ints, nodes: int) -> Floats:
    """Scale the weights that each node receives by a power of 2, and round them up to whole numbers of many digits.

    Sums of them are then exact, however often contacts are added and taken off. Otherwise rounding would leave a share
    that is slightly above or below 0 after the last case among someone's contacts has recovered.
    """
    largest = np.zeros(nodes)
    np.maximum.at(largest, nodes_influenced, weights)
    up_to_one = np.ldexp(weights, -np.frexp(largest)[1][nodes_influenced])  # so that no sum can overflow
    bits_of_total = np.frexp(np.bincount(nodes_influenced, up_to_one, nodes))[1]
    return np.ceil(np.ldexp(up_to_one, _EXACT_BITS - bits_of_total[nodes_influenced]))


def place_people(
    network: ContactNetwork, counts: Ints, first_cases: Mapping[int, str | tuple[int, ...]], rng: np.random.Generator
) -> Ints:
    """Return the compartment that each node starts in, given how many people start in each.

    `first_cases` says for some compartments which nodes start there, or "highest-degree" or "lowest-degree". Named
    nodes are placed first, and then those chosen by degree, with ties broken at random. The rest are placed at random.
    """
    unplaced = -1
    compartments = np.full(len(network.degrees), unplaced)
    to_place = counts.copy()
    for compartment, choice in sorted(first_cases.items(), key=lambda item: isinstance(item[1], str)):
        if isinstance(choice, str):
            candidates = rng.permutation(np.flatnonzero(compartments == unplaced))
            rank = network.degrees[candidates] * (-1 if choice == "highest-degree" else 1)
            chosen = candidates[np.argsort(rank, kind="stable")[: to_place[compartment]]]
        else:
            chosen = np.array(choice, np.int64)
        compartments[chosen] = compartment
        to_place[compartment] -= len(chosen)
    compartments[compartments == unplaced] = rng.permutation(np.repeat(np.arange(len(counts)), to_place))
    return compartments


def make_space(network: ContactNetwork, rng: random.Random) -> Network:
    """Make a Mesa space with a cell for each node."""
    # Newer Mesa would lay the graph out by springs, which takes far longer than the simulation.
    options: dict[str, Any] = {}
    if "layout" in inspect.signature(Network).parameters:
        options["layout"] = nx.circular_layout
    return Network(network.graph(), random=rng, **options)
