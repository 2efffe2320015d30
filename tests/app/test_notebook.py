"""What a notebook shows of models and results."""

import html
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import chain, simulate

import opioidsim as osim
from opioidsim.app.notebook import formula_html

pytestmark = pytest.mark.filterwarnings("ignore:.*(rounds to nobody|too narrow|not absorbing)")
RISKY = "<script>alert(1)</script>"


def words(thing):
    return html.unescape(re.sub("<[^>]*>", "", thing._repr_html_()))


@pytest.mark.parametrize(
    ("text", "printed"),
    [
        ("beta_A * A - mu", "<i>\u03b2</i><sub>A</sub>\u00b7<i>A</i> \u2212 <i>\u03bc</i>"),
        ("lambda ** 2 + 1e-06", "<i>\u03bb</i><sup>2</sup> + 1e-06"),
        ("2 ** min(t, 1)", "2^min(<i>t</i>, 1)"),
        ("2 ** 3 ** 4", "2^3<sup>4</sup>"),
        ("my_rate if t < 5 else 0", "<i>my_rate</i> if <i>t</i> &lt; 5 else 0"),
    ],
)
def test_formulas(text, printed):
    assert formula_html(text) == printed


@given(st.text('<>&/ib sup*_"a2', max_size=20))
def test_a_formula_makes_no_markup_but_ours(text):
    assert "<" not in re.sub("</?(i|sub|sup)>", "", formula_html(text))


def test_a_model_shows_its_equations_and_diagram():
    model = osim.load("spar")
    assert "dP/dt\xa0=\u03b1\u00b7S \u2212 \u03b5\u00b7P" in words(model)
    assert 'src="data:image/png;base64,iVBOR' in model._repr_html_()
    assert "too many compartments" in words(chain(**{f"C{i}": 1 for i in range(61)}))


def test_results_show_their_numbers_and_a_users_text_stays_text():
    named = osim.Model.from_dict(osim.load("spar").to_dict() | {"name": RISKY, "title": RISKY, "citation": RISKY})
    run, zero = simulate(named, "ssa", replicates=5), osim.extinction(named, population=200, replicates=100, seed=1)
    fit = osim.fit(named, run.to_frame().query("replicate == 0"), {"A": "A"}, intervals=None, seed=1)
    expected = [
        (named, "Prescriptions per susceptible person"),
        (simulate(named, "ode"), "72.12"),
        (run, f"{run['A'][:, -1].mean():.4g}"),
        (zero, f"{zero.probability:.4g}"),
        (fit, f"AICc {fit.aicc:.2f}"),
        (osim.linear_noise(named), "11.16"),
        (osim.linear_noise(named, until=10), "At t = 10"),
        (osim.master_equation(named, population=5).distribution(1), "states"),
        (osim.scenarios(named, {RISKY: {"zeta": 1}}, "ode"), "overdose_deaths"),
        (osim.parameter_map(named, ["zeta", "gamma"], points=2), "2 values of zeta"),
        (osim.continuation(named, "zeta"), "1 branch"),
    ]
    for thing, text in expected:
        assert text in words(thing) and RISKY in words(thing) and "<script" not in thing._repr_html_()
    with pytest.raises(osim.SettingsError, match="takes a model or a result"):
        osim.to_html(3)
