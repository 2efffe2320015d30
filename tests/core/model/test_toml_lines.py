"""An error in a model file ends with the line of the entry at fault."""

import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import opioidsim as osim
from opioidsim.core.model.toml_lines import key_lines

# The text looks like the entries further down, to mislead a search that does not follow the grammar.
TOP = '''\
extends = "spar"  # [agents]
description = """
[agents.traits.dose]
per = \\""" # ""\\
""""
citation = \'\'\'C:\\
traits.dose = 1\'\'\'
'''


def error_of(folder, text, encoding="utf-8"):
    (folder / "town.toml").write_bytes(text.encode(encoding))
    with pytest.raises(osim.ModelError) as caught:
        osim.load(folder / "town.toml")
    return str(caught.value)


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        ("agents.traits.dose.per", '[agents]\ntraits.dose = { distribution = "exponential", per = "X" } #!'),
        ("agents.traits.dose.per", '[agents.traits.dose]\ndistribution = "exponential"\n\nper = "X" #!'),
        (
            "agents.traits.dose.per",
            '[ agents . "tr\\u0061its" ]\ndose.distribution = "exponential"\n\'dose\'.per = "X" #!',
        ),
        ("agents.traits.dose.distribution", '[agents.traits.dose]\nmean = 1.5\ndistribution = "gama" #!'),
        ("agents.traits.dose.distribution", "[agents]\ntraits.a = 1\n[agents.traits.dose] #!\nmean = 1"),
        ("agents.stay.P.distribution", '[agents]\nstay.A = "fixed"\nstay.P = "fxed" #!'),
        ("agents.stay.P.values.2", '[agents]\nstay.P = { distribution = "choice", values = [\n3, # ]\n7,\n0, #!\n] }'),
        ("transitions.addict.agent_rate", '[transitions.addict]\nlabel = "#"\nagent_rate = """ #!\ndose"""'),
        ("transitions.a.b = c.from", '[transitions."a.b = c"]\nrate = 1\nfrom = "X" #!'),
        ("transitions.treet", "[transitions]\ntreat.rate = 1\ntreet.rate = 1 #!"),
        ("transitions.treat", "[transitions]\naddict.rate = 1\ntreat.rate = -1 #!"),
        ("transitions.treat", '[parameters]\nmu = 0.01\nzeta = "1 / t" #!'),
        ("transitions", "[[transitions]] #!\nrate = 1\n[[transitions]]"),
        ("parameters.zeta.value", "[parameters]\nmu = 0.01\nzeta = 1979-05-27 07:32:00.5 #!"),
        ("parameters.zetta", "[parameters]\nzetta = 1 #!"),
        ("compartments", "[compartments] #!\nA = 0.99"),
        ("compartments", "population = 10\n[compartments] #!\nA.count = 11"),
        ("untill", "untill = 5 #!"),
        ("format", "format = 2 #!"),
    ],
)
@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig")])
def test_an_error_ends_with_the_marked_line(tmp_path, entry, text, ending, encoding):
    line = (TOP + text).split("#!")[0].count("\n") + 1
    message = error_of(tmp_path, (TOP + text).replace("\n", ending), encoding)
    assert f"town.toml: {entry}: " in message and message.endswith(f" (at line {line})")


@pytest.mark.parametrize(
    ("base", "child", "ending"),
    [
        ('[transitions.treat]\nrate = "x"', '[transitions.treat]\nlabel = "Care"', "(at line 3 of {base})"),
        ("[transitions.treat]\nrate = 1", '\n[transitions.treat]\nrate = "x"', "(at line 4)"),
        ('[agents]\nstay.P = "fixed"\nstay.X = "fixed"', '[agents]\nstay.A = "fixed"', "(at line 4 of {base})"),
        ('[agents]\nstay.P.distribution = "fixed"', "\n\n[agents.stay.P]\nshape = 1", "(at line 4)"),
        ('[agents.network]\nkind = "complete"', "\n\n[agents.network]\ndegree = 1", "(at line 4)"),
    ],
)
def test_an_inherited_entry_has_the_line_in_its_own_file(tmp_path, base, child, ending):
    (tmp_path / "base.toml").write_text(f'extends = "spar"\n{base}')
    assert error_of(tmp_path, f'extends = "base.toml"\n{child}').endswith(ending.format(base=tmp_path / "base.toml"))


def test_an_entry_that_is_on_no_line_gets_none(tmp_path):
    assert error_of(tmp_path, '\nextends = "sparr"').endswith("Did you mean 'spar'? (at line 2)")
    assert error_of(tmp_path, "until = 5").endswith("compartments: is missing. Add it.")
    with pytest.raises(osim.ModelError, match=r"Did you mean 'mu'\?$"):
        osim.load("spar").with_parameters(zeta="muu")


awkward_text = st.text("a1 .=#,[]{}\"'\\\n\u00e9\u2028", max_size=6)
values = st.recursive(
    awkward_text | st.floats() | st.booleans() | st.datetimes(),
    lambda inner: st.lists(awkward_text | st.lists(st.integers())) | st.dictionaries(awkward_text, inner, max_size=3),
    max_leaves=8,
)


def paths_in(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*path, str(key))
            yield from paths_in(inner, (*path, str(key)))


@given(st.dictionaries(awkward_text, values, max_size=4), st.booleans())
def test_the_paths_are_those_that_the_toml_parser_finds(tables, multiline):
    text = tomli_w.dumps(tables, multiline_strings=multiline) + "[last]"
    lines = key_lines(text)
    assert set(lines) == set(paths_in(tomllib.loads(text)))
    assert lines["last",] == text.count("\n") + 1
