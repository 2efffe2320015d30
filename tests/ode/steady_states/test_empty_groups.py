"""The long run with a group that is always empty, or that drains away under mixing."""

import warnings

import pytest

import opioidsim as osim
from opioidsim.app.cli.analyze import analyze
from opioidsim.core.model.toml_file import to_toml

pytestmark = pytest.mark.filterwarnings("error::opioidsim.OpioidsimWarning")

WITH_EMPTY = {"a": {"x": 0.1, "y": 0.9, "z": 0}}
GROW = {"grow": {"from": "*[y]", "to": "*[o]", "rate": 0.05}}
NOTE = r"left in the group y\..* o loses 30% of its contacts\. The ODE's path differs.* newcomers to S\[y\]\."


def sis(transitions=GROW, parameters=None, **entries):
    """With the young gone, the old keep 0.7 of their contacts, so R0 is 0.7 * 0.8 / 0.2."""
    entries = {"groups": {"age": {"y": 0.3, "o": 0.7}}, "mixing": {"age": [[0.8, 0.2], [0.3, 0.7]]}} | entries
    return osim.Model(
        compartments={"S": "rest", "A": 0.01},
        parameters={"beta": 0.8, "zeta": 0.2, **(parameters or {})},
        transitions={
            "spread": {"from": "S", "to": "A", "rate": "beta * A"},
            "recover": {"from": "A", "to": "S", "rate": "zeta"},
            **transitions,
        },
        affected=["A"],
        **entries,
    )


def noted(analysis, *arguments, match=NOTE):
    """Run an analysis that must warn just once, and return its result and the warning's words."""
    with pytest.warns(osim.OpioidsimWarning, match=match) as caught:
        result = analysis(*arguments)
    (warning,) = caught
    return result, str(warning.message)


@pytest.mark.parametrize("groups", [WITH_EMPTY, WITH_EMPTY | {"b": ["u", "v"]}])
@pytest.mark.parametrize("name", ["spar", "spar-illicit"])
def test_an_empty_group_adds_no_equilibrium(name, groups):
    found, plain = osim.equilibria(osim.load(name).with_entries(groups=groups)), osim.equilibria(name)
    assert [each.shares["A"] for each in found] == pytest.approx([each.shares["A"] for each in plain])
    assert [(each.stable, each.shares["S[z]"], each.note) for each in found] == [(e.stable, 0, "") for e in plain]


@pytest.mark.slow
@pytest.mark.parametrize("groups", [WITH_EMPTY, WITH_EMPTY | {"b": ["u", "v"]}])
def test_an_empty_group_changes_neither_r0_nor_the_branches(groups):
    model = sis({}, groups=groups, mixing={})
    assert osim.r0(model) == pytest.approx(4)
    diagram = osim.continuation(model, "beta", (0.1, 1))
    assert diagram.count == 2 and diagram.points["beta"].tolist() == pytest.approx([0.2], rel=1e-5)
    assert not diagram.branches.filter(like="[z").to_numpy().max()


def test_a_drained_group_is_noted():
    number, words = noted(osim.r0, sis())
    assert number == pytest.approx(2.8) and number.note == words
    found, _ = noted(osim.equilibria, sis())
    assert found[0].shares["A"] == pytest.approx(1 - 1 / 2.8) and [each.note for each in found] == [words, words]
    assert osim.simulate(sis(), "ode", until=200, population=1_000)["A"][0, -1] == pytest.approx(750, rel=1e-4)


@pytest.mark.slow
def test_continuation_notes_a_drained_group_once():
    diagram, words = noted(osim.continuation, sis(), "beta", (0.1, 1))
    assert diagram.note == words and words.endswith("S[y].")
    model = sis(parameters={"away": 0.3}, mixing={"age": [[0.8, 0.2], ["away", "1 - away"]]})
    noted(osim.continuation, model, "away", (0.1, 0.5), match=r"loses 10%.* holds at away = 0\.1,")


@pytest.mark.parametrize(
    "model",
    [
        lambda: sis(mixing={}),
        lambda: sis(mixing={"age": [[0.8, 0.2], [0, 1]]}),
        lambda: sis(groups={"age": {"y": 0, "o": 1}}),
        lambda: sis(GROW | {"die": {"from": "*[o]", "to": "S[y]", "rate": 0.02, "replace": True}}),
    ],
    ids=["no mixing", "no contacts with it", "always empty", "an inflow"],
)
def test_no_note_where_the_path_agrees(model):
    assert osim.r0(model()).note == osim.equilibria(model())[0].note == ""


def test_a_group_that_people_only_pass_through_is_noted():
    moves = {"one": {"from": "*[y]", "to": "*[m]", "rate": 0.1}, "two": {"from": "*[m]", "to": "*[o]", "rate": 0.05}}
    model = sis(moves, groups={"age": {"y": 1, "m": 0, "o": 0}}, mixing={"age": [[0.1, 0.3, 0.6]] * 3})
    number, _ = noted(osim.r0, model, match="groups y and m.* o loses 40%")
    assert number == pytest.approx(2.4)


def test_a_group_whose_inflow_stops_is_noted():
    moves = GROW | {"born": {"to": "S[y]", "rate": "0.1 if t < 2 else 0"}}
    noted(osim.r0, sis(moves, groups={"age": {"y": 0, "o": 1}}))


def test_with_two_kinds_that_mix_the_shares_multiply():
    model = sis(
        {"grow": {"from": "*[y,u]", "to": "*[o]", "rate": 0.05}},
        groups={"age": ["y", "o"], "b": ["u", "v"]},
        mixing={"age": [[0.5, 0.5], [0.3, 0.7]], "b": [[0.9, 0.1], [0.2, 0.8]]},
    )
    noted(osim.r0, model, match=r"group y,u\..* o,u loses 27% of its contacts, and no group loses more.* S\[y,u\]")


@pytest.mark.slow
def test_elasticities_at_equilibrium_name_a_drained_group():
    model = osim.load("spar").with_entries(
        groups={"age": {"y": 0.3, "o": 0.7}}, mixing={"age": [[0.8, 0.2], [0.3, 0.7]]}, transitions=GROW
    )
    # Whether a path with such minute counts is seen to rest depends on rounding. The cause is named either way.
    with pytest.raises((osim.OpioidsimWarning, osim.ModelError), match=NOTE):
        osim.elasticities(model, "A")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"continued": ["beta=0.1:1"]}, {"mapped": ["beta=0.6:1", "zeta=0.1:0.2"]}])
def test_the_command_prints_the_note_once(options, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(osim.parameter_map.__kwdefaults__, "points", 2)
    (tmp_path / "model.toml").write_text(to_toml(sis()))
    with warnings.catch_warnings(action="error", category=osim.OpioidsimWarning):
        analyze(str(tmp_path / "model.toml"), out=tmp_path / "out", workers=1, **options)
    assert " ".join(capsys.readouterr().out.split()).count("o loses 30% of its contacts") == 1
