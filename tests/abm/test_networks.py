import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import assert_law, assert_mean, chain, simulate

import opioidsim as osim


def sis(people, beta, **network):
    agents = {"network": {"transitions": ["spread"], **network}} if network else {}
    return chain(("spread", "S", "I", f"{beta} * I"), ("recover", "I", "S", 1), agents=agents, S=people - 2, I=2)


def plain_law(people, beta, time):
    infected = np.arange(people + 1)
    up, down = beta * infected * (people - infected) / people, 1.0 * infected
    return stats.rv_discrete(
        values=(infected, expm(time * (np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)))[2])
    )


@pytest.mark.slow
def test_a_complete_network_gives_the_plain_process():
    law = plain_law(12, 2, 2)
    assert_law(simulate(sis(12, 2, kind="complete"), "agents", times=[2], replicates=1_500)["I"][:, 0], law)
    listed = sis(12, 2 * 11 / 12).with_network(nx.complete_graph(12), transitions=["spread"])  # 11 neighbours, not 12
    assert_law(simulate(listed, "agents", times=[2], replicates=1_500)["I"][:, 0], law)


def law_on_a_graph(graph, first, hazard, time):
    """The number of cases in SIS, by the master equation over every subset of the nodes."""
    nodes = len(graph)
    states = list(itertools.product([0, 1], repeat=nodes))
    generator = np.zeros((2**nodes, 2**nodes))
    for (row, state), node in itertools.product(enumerate(states), graph):
        weights = {other: edge.get("weight", 1) for other, edge in graph[node].items()}
        share = sum(weight * state[other] for other, weight in weights.items()) / (sum(weights.values()) or 1)
        generator[row, row ^ (2 ** (nodes - 1) >> node)] = 1 if state[node] else hazard(share)
    start = np.array([first(state) for state in states], float)
    chances = start / start.sum() @ expm(time * (generator - np.diag(generator.sum(axis=1))))
    return stats.rv_discrete(values=(np.arange(nodes + 1), np.bincount(np.sum(states, axis=1), chances)))


def small_graph(weights=(1, 1, 1, 1, 1, 1)):
    graph = nx.empty_graph(7)  # node 6 has no contacts
    edges = [(0, 1), (0, 2), (0, 3), (0, 4), (3, 4), (4, 5)]
    graph.add_weighted_edges_from((*edge, weight) for edge, weight in zip(edges, weights, strict=True))
    return graph


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(1, 1, 1, 1, 1, 1), (0.1, 0, 0.7, 5, 0.3, 1e-3)], ids=["alike", "weighted"])
@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("4 * I", lambda share: 4 * share),
        ("6 * I ** 3", lambda share: 6 * share**3),
        ("3 * (0.2 < I < 0.6)", lambda share: 3 * (0.2 < share < 0.6)),
        ("2 * (1 - I)", lambda share: 2 * (1 - share)),
        ("4 * I / max(I + S, 1e-9)", lambda share: 4 * share),
    ],
)
def test_sis_on_a_small_graph_follows_its_master_equation(rate, hazard, weights):
    graph = small_graph(weights)
    model = chain(("spread", "S", "I", rate), ("recover", "I", "S", 1), S=5, I=2)
    run = simulate(model.with_network(graph, transitions=["spread"]), "agents", times=[1.5], replicates=2_000)
    assert_law(run["I"][:, 0], law_on_a_graph(graph, lambda state: sum(state) == 2, hazard, 1.5))


@pytest.mark.parametrize("options", [{}, {"coupled": True}], ids=["plain", "coupled"])
def test_named_first_cases_on_a_weighted_graph_follow_the_master_equation(options):
    graph = small_graph((0.1, 0, 0.7, 5, 0.3, 1e-3))
    model = sis(7, 4).with_network(graph, transitions=["spread"], first_cases={"I": [4, 6]})
    law = law_on_a_graph(graph, lambda state: state == (0, 0, 0, 0, 1, 0, 1), lambda share: 4 * share, 1)
    assert_law(simulate(model, "agents", times=[1], replicates=600, **options)["I"][:, 0], law)


def test_a_weighted_share_returns_to_exactly_zero():
    """Sums of 0.1, 0.2 and 0.3 would leave a remainder, which this rate would take for a case."""
    star = nx.Graph()
    star.add_weighted_edges_from((0, leaf, 0.1 * leaf) for leaf in range(1, 30))
    moves = [("recover", "I", "R", 1), ("spread", "S", "A", "1e9 * (I != 0) * (t > 50)")]
    model = chain(*moves, S=1, I=29, R=0, A=0)
    model = model.with_network(star, transitions=["spread"], first_cases={"S": "highest-degree"})
    assert not simulate(model, "agents", times=[51], replicates=20)["A"].any()


@pytest.mark.parametrize(
    ("choice", "always", "by_chance"),
    [("highest-degree", [0, 4], []), ("lowest-degree", [6], [1, 2, 5]), ([5], [5], [0, 1, 2, 3, 4, 6])],
)
def test_first_cases_are_those_chosen_and_ties_fall_at_random(choice, always, by_chance):
    model = sis(7, 1).with_network(small_graph(), transitions=["spread"], first_cases={"I": choice})
    people = simulate(model, "agents", until=1e-9, replicates=200).people
    is_case = (people["first_compartment"] == "I").to_numpy().reshape(200, 7)
    chances = np.zeros(7)
    chances[always], chances[by_chance] = 1, 1 / max(len(by_chance), 1)
    assert_mean(is_case, chances, variance=chances * (1 - chances))


def test_first_cases_by_degree_on_a_random_network():
    town = osim.Community(sis(500, 1, kind="barabasi-albert", degree=4, first_cases={"I": "highest-degree"}), rng=1)
    degrees = {key: [len(person.neighbours) for person in town.people(key)] for key in "SI"}
    assert min(degrees["I"]) >= max(degrees["S"])


def test_a_hazard_that_some_contacts_make_negative_is_refused():
    model = chain(("spread", "S", "I", "0.6 - I"), S=3, I=0).with_network(nx.complete_graph(3), transitions=["spread"])
    with pytest.raises(osim.RateError, match="'spread' is -0.4"):
        simulate(model, "agents", until=1_000)


def test_only_the_named_transitions_see_neighbours():
    moves = [("near", "S", "I", "5 * I"), ("far", "S", "I", "5 * I")]
    run = simulate(chain(*moves, S=18, I=2).with_network(nx.empty_graph(20), transitions=["near"]), "agents")
    assert (run.flow("near")[0, -1], run.flow("far")[0, -1]) == (0, 18)


@pytest.mark.parametrize(
    ("kind", "extra", "spread"),
    [("erdos-renyi", {}, (5, 7)), ("watts-strogatz", {"rewire": 0}, (0, 0)), ("barabasi-albert", {}, (20, 200))],
)
def test_random_networks_have_their_degrees(kind, extra, spread):
    town = osim.Community(sis(2_000, 2, kind=kind, degree=6, **extra), rng=1)
    degrees = np.array([len(person.neighbours) for person in town.agents])
    assert_mean([degrees.sum() / 2], 6_000, variance=6_000)
    assert spread[0] <= degrees.var() <= spread[1]
    assert all(cell.agents == [person] for person, cell in zip(town.agents, town.space.all_cells, strict=True))


def test_a_newcomer_takes_the_node_and_the_contacts_of_someone_who_dies():
    town = osim.Community(osim.load("spar-illicit-network").with_parameters(mu=0.5, mu_star=0.6), population=60, rng=1)
    before = {person.cell.coordinate: person for person in town.agents}
    contacts = {node: {other.cell.coordinate for other in person.neighbours} for node, person in before.items()}
    town.advance(2)
    assert {
        person.cell.coordinate: {other.cell.coordinate for other in person.neighbours} for person in town.agents
    } == contacts
    gone = [person for person in before.values() if not person.present]
    assert len(gone) > 20 and all(person.cell is None for person in gone)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sis(9, 1, kind="erdos", degree=2), "Did you mean 'erdos-renyi'"),
        (lambda: sis(9, 1, kind="watts-strogatz", degree=3), "even whole number"),
        (lambda: sis(9, 1, kind="complete", transitions=["sprad"]), "Did you mean 'spread'"),
        (lambda: sis(9, 1, kind="complete", transitions=["recover"]), "no use for neighbours"),
        (lambda: simulate(sis(9, 1, kind="erdos-renyi", degree=20), "agents"), "needs more people"),
        (lambda: sis(9, 1).with_network(nx.DiGraph([(0, 1)]), transitions=["spread"]), "to_undirected"),
        (lambda: osim.load("vicodin-sic").with_network([(0, 1)], transitions=["relapse"]), "closed population"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(osim.ModelError, match=message):
        build()
