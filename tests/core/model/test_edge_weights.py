"""Edge weights are read from graphs, lists and files, and a doubtful one is never guessed at."""

import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import opioidsim as osim
from opioidsim.core.data.edge_list import graph_table, read_edges

PATH = {"kind": "edges", "nodes": 4, "edges": [(0, 1), (1, 2), (2, 3)]}
WEIGHTED_PATH = PATH | {"weights": [0.5, 0.0, 2.0]}
TRIPLES = [("a", "b", 0.5), ("b", "c", 0), ("c", "d", 2)]
SPREAD = osim.Model(
    compartments={"S": "rest", "A": {"count": 1}}, transitions={"spread": {"from": "S", "to": "A", "rate": "A"}}
)


def read(folder, text, **options):
    (folder / "edges.csv").write_text(text, encoding="utf-8", newline="")
    return read_edges(folder / "edges.csv", **options)


def listed(**keys):
    return SPREAD.with_agents(network={"kind": "edges", "nodes": 3, "transitions": ["spread"], **keys}).agents.network


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.5\n1 2 0\n2 3 2\n",
        "a b 0,5\nb c 0\nc d 2\n",
        "a,b,.5\nb,a,5e-1\nb,c,0\nc,c\nc,d,2\nd\n",
        "a,b,weight\na,b,0.5\nb,c,0\nc,d,2\n",
        "\ufeffTies, by weight\r\nVon;Nach;Weight\r\na;b;0,5\r\nb;c;0\r\nc;d;2,0\r\n;;\r\n",
        'from,to,Weight (hours)\na,b,"0,5"\nb,c,0\nc,d,2\n',
        "Source,Target,Type,Id,Label,Weight\n0,1,Undirected,0,,0.5\n1,2,Undirected,1,x,0\n2,3,Undirected,2,,2\n",
        "weight\tsource\ttarget\n0.5\ta\tb\n0\tb\tc\n2\tc\td\n",
        ",giver,taker,weight\n0,a,b,0.5\n1,b,c,0\n2,c,d,2\n",
        "id,source,target,weight\n7,0,1,0.5\n8,1,2,0\n9,2,3,2\n",
        "# source target year weight\n0 1 2020 0.5\n1 2 2021 0\n2 3 2020 2\n",
        "0 1 {'weight': 0.5}\n1 2 {'kind': 'kin', 'weight': 0}\n2 3 {'weight': np.float64(2.0), 'n': 1}\n",
        "0,1,{'weight': 0.5, 'n': 1}\n1,2,{'weight': 0}\n2,3,{'weight': 2}\n",
    ],
)
def test_weights_as_people_save_them(tmp_path, text):
    assert read(tmp_path, text) == WEIGHTED_PATH
    assert read(tmp_path, text, weighted=False) == PATH


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a;b;1.234,5\nb;c;1.000\n", [1234.5, 1000]),
        ("a;b;1,234\nb;c;5\n", [1.234, 5]),
        ('a,b,"1,234.5"\nb,c,"1,000"\n', [1234.5, 1000]),
        ("a;b;1\u00a0234,5\nb;c;5\n", [1234.5, 5]),
    ],
)
def test_the_whole_column_decides_what_a_comma_means(tmp_path, text, weights):
    assert read(tmp_path, text)["weights"] == weights


@pytest.mark.parametrize(
    "text",
    [
        "a,b,kin\nb,c,friend\nc,d\n",
        "a,b,m\nb,c,m\nc,d,w\n",
        "0,1,2020-01-05\n1,2,2020-02-01\n2,3,2021-01-01\n",
        "source,target,date\n0,1,20200105\n1,2,20200201\n2,3,-1\n",
        "Giver,Taker,Year\na,b,2020\nb,c,2021\nc,d,2020\n",
        "# from to time\n0 1 1082040961\n1 2 1082155839\n2 3 1082414391\n",
        "0 1 {'kind': 'kin'}\n1 2 {}\n2 3 {}\n",
    ],
)
def test_a_column_of_something_else_is_ignored_with_a_warning(tmp_path, text):
    with pytest.warns(osim.OpioidsimWarning, match="only the first two columns are read"):
        assert read(tmp_path, text) == PATH


@pytest.mark.parametrize(
    ("last_line", "problem"),
    [
        ("c,d,-1", "the weight '-1'"),
        ("c,d,nan", "the weight 'nan'"),
        ("c,d,inf", "the weight 'inf'"),
        ("c,d,1e308", "the weight '1e308'"),
        ("c,d,two", "the weight 'two'"),
        ("c,d", "no weight"),
        ("c,d,NA", "no weight"),
        ("c,d,0,5", "4 cells"),
        ('c,d,"1,234"', "the weight '1,234', whose comma may mark decimals or thousands"),
    ],
)
@pytest.mark.parametrize("top", ["# by hand", "from,to,weight"])
def test_a_bad_weight_is_refused_with_both_lines_and_can_be_ignored(tmp_path, top, last_line, problem):
    (tmp_path / "edges.csv").write_text(f"{top}\na,b,1\n\nb,c,2\n{last_line}\n")
    text = 'extends = "spar-illicit"\n[agents.network]\nfile = "edges.csv"\ntransitions = ["black_market"]\n'
    (tmp_path / "town.toml").write_text(text)
    expected = rf"edges.csv: line 5: has {problem}.*set weighted = false.*\(at line 3 of .*town.toml\)$"
    with pytest.raises(osim.ModelError, match=expected):
        osim.load(tmp_path / "town.toml")
    (tmp_path / "town.toml").write_text(text + "weighted = false")
    network = osim.load(tmp_path / "town.toml").agents.network
    assert (list(network.edges), network.weights) == (PATH["edges"], None)


def test_a_row_of_totals_is_no_person(tmp_path):
    with pytest.raises(osim.ModelError, match="line 4: has a weight, but not two names"):
        read(tmp_path, "from,to,weight\na,b,1\nb,c,2\nTotal,,3\n")


def test_graphs_and_lists_give_the_same_table():
    graph, multigraph = nx.Graph(), nx.MultiGraph()
    graph.add_weighted_edges_from(TRIPLES)
    multigraph.add_weighted_edges_from(TRIPLES + TRIPLES[:1])
    array = np.array([[0, 1, 0.5], [1, 2, 0], [2, 3, 2]])
    for given_as in (graph, multigraph, multigraph.edges, TRIPLES, graph.edges(data=True), array):
        assert graph_table(given_as) == WEIGHTED_PATH
        assert graph_table(given_as, weighted=False) == PATH


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), 10**400, 1e-320, None, "strong"])
def test_a_graph_with_a_bad_weight_is_refused(weight):
    graph = nx.Graph([(0, 1, {"weight": 2}), (1, 2, {"weight": weight})])
    with pytest.raises(osim.ModelError, match=r"The edge \(1, 2\) has .*pass weighted=False"):
        SPREAD.with_network(graph, transitions=["spread"])
    assert SPREAD.with_network(graph, transitions=["spread"], weighted=False).agents.network.weights is None


def test_equal_weights_are_no_weights_unless_they_are_0():
    assert graph_table([(0, 1, 3), (1, 2, 3), (2, 3, 3)]) == PATH
    assert listed(edges=[[0, 1], [1, 2]], weights=[3, 3]) == listed(edges=[[0, 1], [1, 2]])
    with pytest.raises(osim.ModelError, match="only weights of 0"):
        graph_table([(0, 1, 0), (1, 2, 0)])


def test_a_repeated_edge_gets_the_mean_of_its_weights(tmp_path):
    with pytest.warns(osim.OpioidsimWarning, match="line 4: repeats an earlier edge with another weight"):
        assert read(tmp_path, "a,b,1\nb,c,7\nb,a,1\na,b,4\n")["weights"] == [2, 7]


def test_listed_edges_may_repeat():
    edges = ((0, 1), (1, 0), (2, 1))
    assert listed(edges=edges).edges == edges  # as written, so that the model keeps its fingerprint
    weighted = listed(edges=edges, weights=[2, 2, 5])
    assert (weighted.edges, weighted.weights) == (((0, 1), (2, 1)), (2, 5))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": [1, 2, 3]}, "two different weights; list it once"),
        ({"weights": [1, 2]}, "one weight for each edge"),
        ({"weights": [1, 1, -2]}, "weights.2: should be a positive number"),
        ({"weighted": False}, "it needs file"),
    ],
)
def test_listed_weights_are_checked(keys, message):
    with pytest.raises(osim.ModelError, match=message):
        listed(edges=[[0, 1], [1, 0], [1, 2]], **keys)


ties = st.dictionaries(
    st.tuples(st.integers(0, 6), st.integers(7, 12)), st.floats(1e-6, 1e6) | st.just(0.0), min_size=2
).filter(lambda weight_of: len(set(weight_of.values())) > 1)


@given(ties, st.sampled_from([nx.write_edgelist, nx.write_weighted_edgelist]), st.sampled_from(" ,;\t"))
def test_each_weight_stays_with_its_edge(tmp_path_factory, weight_of, write, delimiter):
    graph = nx.Graph([(*edge, {"weight": weight}) for edge, weight in weight_of.items()])
    path = tmp_path_factory.getbasetemp() / "weighted.txt"
    write(graph, path, delimiter=delimiter)
    for table in (read_edges(path, with_names=True), graph_table(graph, with_names=True)):
        edges = [tuple(sorted(int(table["names"][node]) for node in edge)) for edge in table["edges"]]
        assert dict(zip(edges, table["weights"], strict=True)) == weight_of


def test_weights_survive_saving(tmp_path):
    model = SPREAD.with_network(TRIPLES, transitions=["spread"])
    (tmp_path / "model.toml").write_text(osim.to_toml(model))
    assert osim.load(tmp_path / "model.toml") == pickle.loads(pickle.dumps(model)) == model
    assert model.agents.network.weights == (0.5, 0, 2)
    assert model.agent_features == ["weighted listed network (nodes 4) for spread"]
