"""Model files: reading, extending, copying with changes, and refusing damage in one line."""

import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PUBLISHED, ROOT, simulate

import opioidsim as osim

FIXTURE = ROOT / "tests/fixtures/format-1.toml"


def write(folder, text, name="town.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def test_format_1_opens_whole_and_runs():
    model = osim.load(FIXTURE)
    assert (model.name, model.time_unit, model.population, model.until, model.affected) == (
        "town",
        "month",
        4,
        12,
        ("A",),
    )
    assert model.compartments["P"].drug == "codeine" and model.parameters["beta"].range == (0.1, 1)
    assert model.agents.stay["P"].shape == 3 and model.agents.network.edges == ((0, 1), (1, 2), (2, 3))
    assert model.network().rates(6.0, np.array([2.0, 1, 1])) == pytest.approx([0.05, 3, 0.075, 0.007, 0.01])
    assert [series[0, 0] for series in simulate(model, "agents").counts.values()] == [2, 1, 1]


def test_python_builds_the_same_model_as_a_file(tmp_path):
    text = '[compartments]\nS = "rest"\nA = { count = 5 }\n[parameters]\nbeta = 0.3\n'
    text += '[transitions]\nspread = { from = "S", to = "A", rate = "beta * A" }'
    built = osim.Model(
        name="town",
        compartments={"S": "rest", "A": osim.Compartment(count=5)},
        parameters={"beta": osim.Parameter(value=0.3)},
        transitions={"spread": osim.Transition(source="S", target="A", rate="beta * A")},
    )
    assert built == osim.load(write(tmp_path, text))
    assert built.equations()["A"] == "beta * A * S"


@pytest.mark.parametrize("name", osim.models())
def test_catalogue_entries_are_described_and_survive_a_round_trip(name):
    model = osim.load(name)
    assert model.title and model.citation and all(c.label for c in model.compartments.values())
    assert len(model.constants.keys() - model.ranges.keys()) <= 2
    assert osim.Model.from_dict(model.to_dict()) == model
    assert model.declaration.illustration == (name not in PUBLISHED or name == "spar-illicit")


def test_extends_overrides_single_entries(tmp_path):
    (tmp_path / "sub").mkdir()
    write(tmp_path, 'extends = "spar"\n[parameters]\nzeta = 0.5\n[transitions]\nblack_market = false', "base.toml")
    text = 'extends = "../base.toml"\n[compartments]\nA = { count = 3 }\n[transitions]\ntreat = { rate = "2 * zeta" }'
    model = osim.load(write(tmp_path / "sub", text))
    assert model.parameters["zeta"].value == 0.5 and model.parameters["zeta"].range == (0.2, 2)
    assert model.transitions["treat"] == osim.Transition(source="A", target="R", rate="2 * zeta")
    assert "black_market" not in model.transitions and model.name == "town"
    assert model.compartments["A"] == osim.Compartment(count=3, label="With addiction")


def test_extends_merges_the_agents_table(tmp_path):
    text = 'extends = "four-opioids-fixed"\n[agents]\nstay.P1 = false\n'
    text += 'stay.P2 = { distribution = "Log-Normal", sigma = 1 }'
    stays = osim.load(write(tmp_path, text)).agents.stay
    assert {key: stay.distribution for key, stay in stays.items()} == {"P2": "lognormal", "P3": "fixed", "P4": "fixed"}


def test_changes_make_copies():
    model = osim.load("spar")
    changed = model.with_parameters({"zeta": 0.5}, delta=0.2).with_initial(A=0.01).with_counts({"R": 7})
    assert changed.network(1000).initial.tolist() == [933, 50, 10, 7]
    assert (changed.parameters["delta"].value, model.parameters["delta"].value) == (0.2, 0.1)
    with pytest.raises(AttributeError, match="immutable"):
        model.until = 5
    with pytest.raises(osim.ModelError, match="unknown parameter 'zetta'. Did you mean 'zeta'"):
        model.with_parameters(zetta=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "town.toml").write_bytes(FIXTURE.read_text().replace("\n", ending).encode(encoding))
    assert osim.load(tmp_path / "town.toml") == osim.load(FIXTURE)


def test_a_newer_format_and_a_huge_file_are_refused(tmp_path):
    with pytest.raises(osim.ModelError, match="Upgrade opioidsim"):
        osim.load(write(tmp_path, "format = 2"))
    with pytest.raises(osim.ModelError, match="size limit of 20 MB"):
        osim.load(write(tmp_path, "#" * 20_000_001))


def key_paths(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from key_paths(value, (*path, key))


junk = st.recursive(
    st.sampled_from(
        [True, False, -1, 0, 2, 0.5, 1e400, float("nan"), 10**400, "", "rest", "S", "A", "t", "gamma", "1/0", "x y"]
    ),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["rate", "to", "value", "x"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@given(
    st.lists(
        st.tuples(st.sampled_from(list(key_paths(tomllib.loads(FIXTURE.read_text())))), junk), min_size=1, max_size=1
    )
)
def test_a_damaged_entry_is_accepted_or_refused_in_one_line(damage):
    tables = tomllib.loads(FIXTURE.read_text())
    for path, value in damage:
        inner = tables
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = value
    try:
        assert osim.Model.from_dict(tables).network().initial.min() >= 0
    except osim.ModelError as error:
        assert "\n" not in str(error) and len(str(error)) < 400


@given(st.lists(st.floats(0, 1), min_size=1, max_size=6), st.integers(1, 10**10))
def test_shares_become_whole_people_that_add_up(weights, population):
    shares = {f"X{i}": weight / len(weights) for i, weight in enumerate(weights)}
    network = osim.Model(compartments={"S": "rest", **shares}).network(population)
    people = network.whole_initial(quiet=True)
    assert people.sum() == population and not (people % 1).any() and people.min() >= 0
    assert np.abs(people[1:] - population * np.array(list(shares.values()))).max() < 1


def test_a_name_in_place_of_a_model_is_told_to_load_it():
    with pytest.raises(osim.ModelError, match="not 'spar'. Open a name or a path with load"):
        osim.to_toml("spar")
