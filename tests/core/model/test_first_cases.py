"""First cases are chosen by name or by degree, and their compartment must start with enough people."""

import json

import networkx as nx
import numpy as np
import pytest

import opioidsim as osim

MODEL = """\
[compartments]
S = "rest"
A = { count = 2 }
R = 0.25
Z = 0
[transitions]
spread = { from = "S", to = "A", rate = "A" }
"""
TOWN = osim.Model(
    compartments={"S": "rest", "A": {"count": 2}}, transitions={"spread": {"from": "S", "to": "A", "rate": "A"}}
)
FROM_FILE = 'file = "edges.csv"'
RANDOM = 'kind = "erdos-renyi"\ndegree = 3'
LISTED = 'kind = "edges"\nnodes = 4\nedges = [[0, 1]]'


def load(folder, first_cases, network=FROM_FILE):
    (folder / "edges.csv").write_text("source,target\nLee,Kim\nKim,7\n7,Zo\u00eb\n", encoding="utf-8")
    text = f'{MODEL}[agents.network]\nfirst_cases = {first_cases}\ntransitions = ["spread"]\n{network}'
    (folder / "town.toml").write_text(text, encoding="utf-8")
    return osim.load(folder / "town.toml")


@pytest.mark.parametrize(
    ("written", "network", "expected"),
    [
        ('{ A = ["Kim", "Lee"] }', FROM_FILE, {"A": (1, 0)}),
        ('{ A = [7], R = "Zoe\u0308" }', FROM_FILE, {"A": (2,), "R": (3,)}),
        ('{ A = "Highest degree", S = ["7"] }', FROM_FILE, {"A": "highest-degree", "S": (2,)}),
        ('{ A = "lowest-degree", R = "highest_degree" }', RANDOM, {"A": "lowest-degree", "R": "highest-degree"}),
        ("{ A = [3] }", LISTED, {"A": (3,)}),
    ],
)
def test_names_become_node_numbers_and_survive_saving(tmp_path, written, network, expected):
    model = load(tmp_path, written, network)
    assert model.agents.network.first_cases == expected
    (tmp_path / "saved.toml").write_text(osim.to_toml(model), encoding="utf-8")
    (tmp_path / "child.toml").write_text('extends = "town.toml"\nname = "town"')
    assert osim.load(tmp_path / "saved.toml") == osim.load(tmp_path / "child.toml") == model
    assert osim.Model.from_dict(json.loads(json.dumps(model.to_dict()))) == model


@pytest.mark.parametrize(
    ("written", "network", "message"),
    [
        ('{ A = ["kim"] }', FROM_FILE, "first_cases.A: nobody in the network is called 'kim'. Did you mean 'Kim'"),
        ("{ A = [1] }", FROM_FILE, "nobody in the network is called 1. Choose from: Lee, Kim, 7"),
        ('{ A = "highest" }', FROM_FILE, "Did you mean 'highest-degree'"),
        ('{ A = ["Kim", "Lee", 7] }', FROM_FILE, r"names 3 people, but A starts with only 2. Write A = \{ count = 3 "),
        ('{ R = ["Kim", "Lee"] }', FROM_FILE, "R starts with only 1"),
        ('{ A = [7], R = ["7"] }', FROM_FILE, "'7' in both A and R"),
        ('{ A = ["Kim", "Kim"] }', FROM_FILE, "'Kim' twice in A"),
        ('{ a = ["Kim"] }', FROM_FILE, "unknown compartment 'a'. Did you mean 'A'"),
        ("{ A = [] }", FROM_FILE, "names nobody"),
        ('["Kim"]', FROM_FILE, "should be a table"),
        ('{ Z = "highest-degree" }', RANDOM, r"Z starts with nobody.*with_counts\(Z=1\)"),
        ('{ A = ["Kim"] }', RANDOM, 'Use "highest-degree" or "lowest-degree"'),
        ('{ A = "hubs" }', RANDOM, 'should be "highest-degree", "lowest-degree", or a list'),
        ("{ A = [1] }", RANDOM, 'use "highest-degree" or "lowest-degree"'),
        ("{ A = [4] }", LISTED, "has no node 4"),
        ("{ A = [1], R = [1] }", LISTED, "1 in both A and R"),
    ],
)
def test_a_bad_choice_is_refused_with_the_fix(tmp_path, written, network, message):
    with pytest.raises(osim.ModelError, match=rf"{message}.*\(at line [89]\)$"):
        load(tmp_path, written, network)


@pytest.mark.parametrize(
    ("graph", "people", "nodes"),
    [
        (nx.grid_2d_graph(2, 3), [(1, 0), (0, 1)], (3, 1)),
        (nx.grid_2d_graph(2, 3), (1, 2), (5,)),
        (nx.path_graph([5, 0, 9]), np.array([9, 5]), (2, 0)),
        (nx.path_graph([5, 0, 9]), 0, (1,)),
        (nx.path_graph("cab"), {"b", "c"}, (0, 2)),
        ([("x", "highest-degree")], ["highest-degree"], (1,)),
    ],
)
def test_any_node_of_a_graph_can_be_named(graph, people, nodes):
    model = TOWN.with_network(graph, transitions=["spread"], first_cases={"A": people})
    assert model.agents.network.first_cases == {"A": nodes}


def test_a_copy_is_checked_again_and_described():
    model = TOWN.with_network(nx.path_graph(5), transitions=["spread"], first_cases={"A": [4, 2], "S": "lowest-degree"})
    assert model.agent_features[1:] == ["first cases in A (nodes 4, 2)", "first cases in S (lowest-degree)"]
    with pytest.raises(osim.ModelError, match=r"A starts with only 1.*with_counts\(A=2\)"):
        model.with_counts(A=1)
    with pytest.raises(osim.ModelError, match="called '4'. Write each person as the graph has them, as in 0"):
        TOWN.with_network(nx.path_graph(5), transitions=["spread"], first_cases={"A": ["4"]})
