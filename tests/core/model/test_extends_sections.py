"""Groups, mixing, tables, interventions and outputs in model files: extending them, writing them, and their lines."""

import pytest

import opioidsim as osim

PARENT = """
origin = 2013
until = 2025
population = 5_000

[groups]
age = { young = 0.3, old = 0.7 }

[mixing]
age = [[0.8, 0.2], [0.1, 0.9]]

[compartments]
S = "rest"
A = { initial = { young = 0.01, old = 0.004 } }

[parameters]
gamma = { by = "age", value = { young = 1.2, old = 0.5 }, scale = 0.01, range = [0, 1] }
alpha = { times = [2013, 2014-07-01, "2016-03"], values = [0.2, 0.18, 0.15], between = "linear" }
supply = { file = "data/supply.csv", column = "rate", where = { state = "Ohio" }, scale = 0.01 }

[transitions]
addict = { from = "S", to = "A", rate = "gamma * alpha * supply * A" }
grow = { from = "*[young]", to = "*[old]", rate = 0.05 }

[interventions]
campaign = { at = [5, 6], from = "A", to = "S", share = 0.3 }

[outputs]
cost = { per_time = { A = 100 }, discount = 0.03 }
"""
SUPPLY = "state,year,rate\nOhio,2013,90\nOhio,2014,80\nUtah,2013,70\nUtah,2014,60\nIowa,2013,Suppressed\n"


@pytest.fixture
def child(tmp_path):
    """Load a file that extends the parent from another folder."""
    (tmp_path / "base/data").mkdir(parents=True)
    (tmp_path / "base/parent.toml").write_text(PARENT)
    (tmp_path / "base/data/supply.csv").write_text(SUPPLY)
    (tmp_path / "towns.csv").write_text("town,people\ncity,900\nmill,100\n")

    def load(text):
        (tmp_path / "child.toml").write_text(f'extends = "base/parent.toml"\n{text}')
        return osim.load(tmp_path / "child.toml")

    return load


def test_a_written_model_stands_alone(child, tmp_path):
    model = child('[groups]\ntown = { file = "towns.csv" }')
    text = osim.to_toml(model)
    (tmp_path / "alone.toml").write_text(text)
    assert "csv" not in text and osim.load(tmp_path / "alone.toml") == model


def test_a_child_reads_other_rows_of_an_inherited_file(child):
    assert child("").parameters["supply"].values == (90, 80)
    supply = child('[parameters]\nsupply = { where = { state = "Utah" } }').parameters["supply"]
    assert (supply.values, supply.scale) == ((70, 60), 0.01)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("gamma = 0.5", {"value": 0.5, "range": (0, 1)}),
        ("gamma = { times = [0, 1], values = [1, 2] }", {"times": (0, 1), "values": (1, 2), "range": (0, 1)}),
        ("gamma = { value = { '*' = 2 } }", {"value": {"*": 2}, "by": ("age",), "range": (0, 1)}),
        ("alpha = 0.1", {"value": 0.1}),
        ("supply = 0.7", {"value": 0.7}),
        (
            "alpha = { values = [1, 2, 3] }",
            {"times": (2013, "2014-07-01", "2016-03"), "values": (1, 2, 3), "between": "linear"},
        ),
    ],
)
def test_a_new_value_replaces_the_old_however_that_was_given(child, line, expected):
    assert child(f"[parameters]\n{line}").to_dict()["parameters"][line.split()[0]] == expected


def test_entries_are_changed_added_and_dropped(child):
    model = child(
        "[mixing]\nage = false\n[parameters]\nprice = 3\n[interventions]\ncampaign = { count = 20 }\n"
        '[outputs]\ncost = { discount = 0 }\ncases = { per_event = { addict = "price" } }'
    )
    campaign, cost = model.interventions["campaign"], model.outputs["cost"]
    assert (campaign.at, campaign.share, campaign.count) == ((5, 6), None, 20)
    assert (cost.per_time, cost.discount, list(model.outputs)) == ({"A": 100}, 0, ["cost", "cases"])
    assert "mixing" not in model.to_dict()


@pytest.mark.parametrize(
    ("text", "population"),
    [
        ("[groups]\nage = { young = 0.5, old = 0.5 }", 5_000),
        ("[groups]\nage = { young = 100, old = 200 }", 300),
        ('[groups]\ntown = { file = "towns.csv" }', 1_000),
        ('population = 700\n[groups]\ntown = { file = "towns.csv" }', 700),
    ],
)
def test_sizes_in_people_replace_an_inherited_population(child, text, population):
    assert child(text).population == population


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mixing]\nage = [\n[0.5, 0.5],\n[0.5, 0.6]]", r"adds up to 1.1.*\(at line 5\)"),
        ("[groups]\nage = { young = 0.5, old = 0.6 }", r"add up to 1.1.*\(at line 3\)"),
        ("[groups]\nsex = false", r"is not in the model that is extended.*\(at line 3\)"),
        ("[parameters]\ngamma = { times = [1, 0], values = [1, 2] }", r"must increase.*\(at line 3\)"),
        ("[parameters]\ngamma = { value = { yuong = 1 } }", r"unknown group 'yuong'.*\(at line 3\)"),
        ("[parameters]\n\ngamma = -1", r"the rate of 'addict\[young\]'.*\(at line 4\)"),
        ('[interventions]\ncampaign = { share = "1 + 1" }', r"its share is 2.*\(at line 3\)"),
        ("[outputs]\ncost = { per_time = { B = 1 } }", r"unknown compartment 'B'.*\(at line 3\)"),
        ('[outputs]\ncost = { discount = "0 - 1" }', r"its discount is -1.*\(at line 3\)"),
        (
            '[parameters]\nsupply = { where = { state = "Iowa" } }',
            r"supply.csv: line 6, .* is a gap.*\(at line 3 of .*child.toml\)",
        ),
    ],
)
def test_an_error_names_its_line(child, text, message):
    with pytest.raises(osim.ModelError, match=message):
        child(text)
