"""Edge lists are read as people save them, and nothing in them is dropped in silence."""

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import opioidsim as osim
from opioidsim.core.data.edge_list import read_edges

PATH_OF_FOUR = {"kind": "edges", "nodes": 4, "edges": [(0, 1), (1, 2), (2, 3)]}


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 2\n2 3\n",
        "source,target\r\n0,1\r\n1,2\r\n\r\n2,3",
        "\ufeffContacts in 2020\nFrom;To\n10;11\n11;12\n12;13\n;\n",
        "# made by hand\na\tb\nb\ta\nb\tc\nc\td\nd\td\n",
        'Person A,Person B\n"Lee, A",Kim\n Kim , Roe\nRoe,"Ng"\n',
        "Contacts\nSpring survey\n\nsource,target\na,b\nb,c\nc,d\n",
        "0 1 {}\n1 2 {}\n2 3 {}\n",
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, text):
    (tmp_path / "edges.csv").write_text(text, encoding="utf-8", newline="")
    assert read_edges(tmp_path / "edges.csv") == PATH_OF_FOUR


def test_a_model_file_holds_its_edge_list_and_takes_its_size(tmp_path):
    nx.write_edgelist(nx.cycle_graph(30), tmp_path / "ring.txt")
    (tmp_path / "town.toml").write_text(
        'extends = "spar-illicit"\n[agents]\nnetwork = { file = "ring.txt", transitions = ["black_market"] }'
    )
    model = osim.load(tmp_path / "town.toml")
    assert model.population == len(model.agents.network.edges) == 30
    with pytest.raises(osim.ModelError, match="has 30 nodes, but the population is 31"):
        osim.simulate(model, "agents", population=31)


@pytest.mark.filterwarnings("ignore::opioidsim.OpioidsimWarning")
@given(st.lists(st.sampled_from([*'01ab,; \t"\n#\0.-{}', "weight", "to", "{'weight': 2}"]), max_size=40).map("".join))
def test_any_text_gives_a_simple_graph_or_an_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "edges.txt"
    path.write_text(text)
    try:
        table = read_edges(path)
    except osim.ModelError as error:
        assert "edges.txt" in str(error)
    else:
        assert all(0 <= a < b < table["nodes"] for a, b in table["edges"])
        if "weights" in table:
            assert len(table["weights"]) == len(table["edges"]) and 0 <= min(table["weights"]) < max(table["weights"])


def test_an_accent_stored_apart_is_the_same_name(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\nAl,Zo\u00eb\nZoe\u0308,Bo\nBo,Cy\n", encoding="utf-8")
    assert read_edges(tmp_path / "edges.csv") == PATH_OF_FOUR


def test_names_that_differ_only_in_case_are_named(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\nAl,Kim\nkim,Bo\n", encoding="utf-8")
    with pytest.warns(osim.OpioidsimWarning, match="'Kim' and 'kim'"):
        read_edges(tmp_path / "edges.csv")


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        (",source,target\n0,a,b\n1,b,c\n2,c,d\n", None),  # pandas
        (",caller,callee\n0,a,b\n4,b,c\n7,c,d\n", None),  # pandas, after a filter
        (",source,target\n0,7,8\n1,8,9\n2,9,5\n", None),
        ("\tsource\ttarget\n0\ta\tb\n1\tb\tc\n2\tc\td\n", None),
        ('"","from","to"\n"1","a","b"\n"2","b","c"\n"3","c","d"\n', None),  # R's write.csv
        ('"from" "to" "weight"\n"1" "a" "b" 2\n"2" "b" "c" 3\n"3" "c" "d" 1\n', [2, 3, 1]),  # R's write.table
        ("source,target\n0,1,2\n1,2,3\n2,3,1\n", [2, 3, 1]),  # here it is the weights that lack a heading
    ],
)
def test_row_numbers_are_no_people(tmp_path, text, weights):
    (tmp_path / "edges.csv").write_text(text)
    table = read_edges(tmp_path / "edges.csv")
    assert (table["nodes"], table["edges"], table.get("weights")) == (4, [(0, 1), (1, 2), (2, 3)], weights)


def test_source_and_target_are_found_in_any_column(tmp_path):
    (tmp_path / "edges.csv").write_text("id,source,target\n10,1,2\n11,2,3\n")
    with pytest.warns(osim.OpioidsimWarning, match="only the two columns of names"):
        assert read_edges(tmp_path / "edges.csv")["edges"] == [(0, 1), (1, 2)]


def test_a_whole_number_that_is_also_written_as_a_float_is_named(tmp_path):
    (tmp_path / "edges.csv").write_text("1,2.0\n2,3.0\n")
    with pytest.warns(osim.OpioidsimWarning, match="'2.0' and '2'"):
        read_edges(tmp_path / "edges.csv")
