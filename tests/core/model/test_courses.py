"""Traits that are drawn for each course, a choice of stays, `accumulated` and `times`, as a model is loaded."""

import copy
import pickle

import pytest

import opioidsim as osim
from opioidsim.analysis.extinction.absorbing import ways_back_from_zero
from opioidsim.core.expressions.parse import parse
from opioidsim.core.expressions.tree import Expr

DOSE = {"distribution": "lognormal", "mean": 45, "sigma": 0.8, "per": "P"}
SUPPLY = {"distribution": "choice", "values": [3, 7, 30], "weights": [0.2, 0.45, 0.35]}


def dosed(**dose):
    return osim.load("spar-illicit").with_agents(traits={"dose": DOSE | dose, "risk": 1})


@pytest.mark.parametrize(
    ("per", "compartments"),
    [("codeine", ["Low", "High"]), ("Morphine", ["M"]), ("Plain", ["Plain"]), ("S", ["S"]), ("Low", ["Low"])],
)
def test_per_names_a_compartment_or_else_a_drug(per, compartments):
    model = osim.Model(
        compartments={
            "S": "rest",
            "Low": {"prescribed": True, "drug": "codeine", "label": "Low dose"},
            "High": {"prescribed": True, "drug": "codeine"},
            "M": {"prescribed": True, "label": "Morphine"},
            "Plain": {"prescribed": True},
            "Clash": {"prescribed": True, "drug": "Low"},
        },
        agents={"traits": {"risk": 1, "dose": DOSE | {"per": per}}},
    )
    assert model.course_compartments("dose") == compartments and model.course_compartments("risk") == []
    assert (model.agents.lifelong_traits, model.agents.course_traits) == (["risk"], ["dose"])


def test_an_unknown_per_is_refused():
    with pytest.raises(osim.ModelError, match="traits.dose.per: unknown compartment or drug 'p'. Did you mean 'P'"):
        dosed(per="p")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("accumulated(dos)", "unknown trait 'dos'. Did you mean 'dose'"),
        ("accumulated(risk)", "risk is drawn once for life. Give it a per"),
        ("accumulated(2 * dose)", r"the name of one trait, as in accumulated\(dose\)"),
        ("times(relaps)", "unknown transition 'relaps'. Did you mean 'relapse'"),
        ("times(P)", r"write entries\(P\)"),
        ("times(first use)", "in quotes"),
        ("times(non-fatal)", "in quotes"),
        ("times(S->A!)", "in quotes"),
        ("entries('P')", "is not allowed"),
    ],
)
def test_a_bad_argument_is_refused_with_the_fix(formula, message):
    with pytest.raises(osim.ModelError, match=f"transitions.addict.agent_rate: .*{message}"):
        dosed().with_agent_rates(addict=formula)


@pytest.mark.parametrize("formula", ["accumulated(dose)", "times(treat)"])
def test_only_an_agent_rate_has_a_history(formula):
    with pytest.raises(osim.ModelError, match="known only to agents"):
        dosed().with_parameters(gamma=formula)


@pytest.mark.parametrize(
    "written", ["t", "not", "if", "lambda", "N", "times", "A", "'first use'", "'S->A'", "'1'", '"it\'s"']
)
def test_times_takes_a_transition_of_any_name(written):
    name = written[1:-1] if written[0] in "'\"" else written
    transition = {"from": "S", "to": "A", "rate": 1, "agent_rate": f"times({written})"}
    model = osim.Model(compartments={"S": "rest", "A": 0}, transitions={name: transition})
    leaf = model.names.agent_rates[name]
    assert leaf == Expr("times", value=name) == parse(str(leaf))


def test_the_new_words_stay_free_as_names():
    model = osim.Model(
        compartments={"S": "rest", "A": 0},
        parameters={"times": 2},
        transitions={"go": {"from": "S", "to": "A", "rate": "times", "agent_rate": "times * times(go) * accumulated"}},
        agents={"traits": {"accumulated": 1}},
    )
    assert [node.op for node in model.names.agent_rates["go"].args] == ["name", "times", "trait"]


def test_a_dose_outside_its_course_gets_a_warning():
    quiet = dosed().with_agent_rates(addict="dose", relapse="accumulated(dose) * risk")
    with pytest.warns(osim.OpioidsimWarning, match=r"relapse.agent_rate: uses dose, .* in R.*accumulated\(dose\)"):
        quiet.with_agent_rates(relapse="dose")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"values": [3, 0, 30]}, "values.1: should be a positive number"),
        ({"values": [3, 7, 1e300]}, "values.2: should be a positive number from 1e-100 to 1e100"),
        ({"values": [3, 7, 1e-320]}, "values.2: should be a positive number from 1e-100 to 1e100"),
        ({"values": []}, "is empty"),
        ({"weights": [1, 2]}, "one weight for each value"),
        ({"weights": [0, 0, 0]}, "not all of them 0"),
        ({"weights": [1, -1, 1]}, "weights.1: should be a positive number"),
        ({"weights": [9e307] * 3}, "weights.0: should be a positive number"),
        ({"distribution": "fixed"}, "fixed has no values"),
    ],
)
def test_a_bad_choice_of_stays_is_refused(keys, message):
    with pytest.raises(osim.ModelError, match=message):
        osim.load("spar").with_agents(stay={"P": SUPPLY | keys})


def test_a_traits_weights_must_have_a_sum():
    with pytest.raises(osim.ModelError, match="too large to add up"):
        osim.load("spar").with_agents(traits={"dose": SUPPLY | {"weights": [9e307] * 3}})


def test_the_keys_are_described_and_survive_saving(tmp_path):
    model = dosed().with_agents(stay={"P": SUPPLY}).with_agent_rates(addict="accumulated(dose) * times(treat)")
    assert model.agent_features[1:3] == [
        "choice stay in P (values 3, 7, 30; weights 0.2, 0.45, 0.35)",
        "lognormal trait dose (mean 45, sigma 0.8) per course of P",
    ]
    (tmp_path / "saved.toml").write_text(osim.to_toml(model), encoding="utf-8")
    (tmp_path / "child.toml").write_text('extends = "saved.toml"')
    assert osim.load(tmp_path / "saved.toml") == pickle.loads(pickle.dumps(model)) == model
    assert osim.load(tmp_path / "child.toml").agents == model.agents


def test_a_pickle_from_before_these_keys_gets_their_defaults():
    network = {"kind": "complete", "transitions": ["black_market"]}
    model = osim.load("spar").with_agents(stay={"P": "fixed"}, traits={"risk": 1}, network=network)
    old = copy.deepcopy(model)
    del vars(old.agents.traits["risk"])["per"], vars(old.origins)["files"]
    del vars(old.agents.stay["P"])["values"], vars(old.agents.stay["P"])["weights"]
    del vars(old.agents.network)["weights"], vars(old.agents.network)["first_cases"]
    opened = pickle.loads(pickle.dumps(old))
    assert opened == model == opened.with_parameters() and opened.agent_features == model.agent_features


SIGNED = {"distribution": "normal", "mean": 1, "sd": 1, "per": "S"}
POSITIVE = {"distribution": "exponential", "per": "S"}


@pytest.mark.parametrize(
    ("formula", "trait", "ways"),
    [
        ("max(0, -accumulated(x))", SIGNED, ("spread",)),
        ("max(0, -accumulated(x))", POSITIVE, ()),
        ("max(0, -accumulated(x))", POSITIVE | {"mean": -1}, ("spread",)),
        ("accumulated(x)", POSITIVE, ("spread",)),
        ("max(0, A * (1 + accumulated(x)) / 2 * x)", SIGNED, ()),
        ("A * x / (1 + accumulated(x))", POSITIVE, ()),
        ("times(recover)", POSITIVE, ("spread",)),
        ("A * times(recover)", POSITIVE, ()),
    ],
)
def test_whether_cases_can_come_back_from_zero(formula, trait, ways):
    model = osim.Model(
        compartments={"S": "rest", "A": 0.1},
        transitions={
            "spread": {"from": "S", "to": "A", "rate": "A", "agent_rate": formula},
            "recover": {"from": "A", "to": "S", "rate": 1},
        },
        agents={"traits": {"x": trait}},
    )
    assert ways_back_from_zero(model, model.network(), [1], follows_people=True) == ways
