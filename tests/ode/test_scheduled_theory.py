"""Elasticities and the linear noise with groups, tables, interventions and outputs, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import opioidsim as osim
from opioidsim.core.errors import LimitError, ModelError, SettingsError


def decay(parameters, rate="k", **entries):
    """800 people in A, who leave for R, where there are 200."""
    transitions = {"leave": {"from": "A", "to": "R", "rate": rate}, "seen": {"from": "A", "to": "A", "rate": 3}}
    compartments = {"A": 0.8, "R": "rest"}
    return osim.Model(
        compartments=compartments, parameters=parameters, transitions=transitions, population=1000, **entries
    )


def push(at, **amount):
    return {"push": {"at": at, "from": "A", "to": "R", **amount}}


def by_differences(formula, values):
    """The elasticities of a closed form."""

    def at(key, factor):
        return formula(**values | {key: values[key] * factor})

    return {key: (at(key, 1 + 1e-6) - at(key, 1 - 1e-6)) / (2e-6 * formula(**values)) for key in values}


AGES = {"age": {"young": 0.25, "old": 0.75}}


@pytest.mark.parametrize("method", ["forward", "adjoint"])
def test_elasticities_of_an_output_through_interventions(method):
    values = {"k": 0.5, "share": 0.25, "price": 2.0, "rate": 0.1}
    cost = {"per_time": {"A": "-price"}, "per_event": {"leave": 2, "push": "7 * price"}, "discount": "rate"}
    model = decay(values, interventions=push([0, 1, 2], share="share"), outputs={"cost": cost})
    found = osim.elasticities(model, "cost", at=[0, 1, 2], method=method)
    for time in range(3):

        def cost_by(k, share, price, rate, time=time):
            kept = (1 - share) * math.exp(-k - rate)
            person_time = (1 - share) * (1 - math.exp(-k - rate)) / (k + rate) * sum(kept**n for n in range(time))
            return (2 * k - price) * person_time + 7 * price * share * sum(kept**n for n in range(time + 1))

        assert dict(found.loc[time]) == approx(by_differences(cost_by, values) | {"initial_A": 1}, abs=1e-6)


def test_elasticities_of_a_part_to_the_parts_of_an_input_and_to_a_count():
    values = {"young": 0.5, "old": 0.2, "places": 100.0}
    rates = {"by": "age", "value": {"young": 0.5, "old": {"times": [0, 5], "values": [0.2, 9]}}}
    model = decay({"k": rates, "places": 100}, groups=AGES, interventions=push([2021], count="places"), origin=2020)

    def left(young, old, places):
        return math.exp(-2 * young) * (1 - places / (200 * math.exp(-young) + 600 * math.exp(-old)))

    expected = by_differences(left, values)
    parts = osim.elasticities(model, "A[young]", at=2022, groups=True)
    assert parts[["k[young]", "k[old]", "places"]].tolist() == approx(list(expected.values()), abs=1e-6)
    totals = osim.elasticities(model, "A[young]", at=2022)
    assert sorted(totals.index) == ["initial_A", "k", "places"]
    assert totals["k"] == approx(expected["young"] + expected["old"], abs=1e-6)


@pytest.mark.parametrize("between", ["step", "linear"])
def test_a_table_is_scaled_as_a_whole(between):
    times, values = np.linspace(0, 10, 150), np.random.default_rng(1).uniform(0, 0.2, 150)
    values[50] = 30
    heights = values[:-1] if between == "step" else (values[:-1] + values[1:]) / 2
    model = decay({"k": {"times": times.tolist(), "values": values.tolist(), "between": between}})
    assert osim.elasticities(model, "A", at=10)["k"] == approx(-heights @ np.diff(times), rel=1e-6)


def test_a_breakpoint_on_an_intervention_has_a_derivative_only_if_their_order_is_of_no_account():
    def to_start(**amount):
        model = decay({"start": 1}, "0.5 if t > start else 0", interventions=push([1], **amount))
        return osim.elasticities(model, "A", at=2)["start"]

    assert to_start(share=0.5) == approx(0.5)
    assert math.isnan(to_start(count=100))


def epidemic(**entries):
    transitions = {"spread": {"from": "S", "to": "A", "rate": "b * A"}, "end": {"from": "A", "to": "S", "rate": 1}}
    parameters = {"b": 3} | entries.pop("parameters", {})
    return osim.Model(compartments={"S": "rest", "A": 0.1}, parameters=parameters, transitions=transitions, **entries)


@pytest.mark.parametrize("until", [2, None])
def test_an_empty_group_only_takes_its_share_of_the_contacts(until):
    mixed = epidemic(
        groups={"town": {"a": 1, "b": 0}},
        parameters={"p": 0.5, "q": "1 - p"},
        mixing={"town": [["p", "q"], [0.3, 0.7]]},
    )
    plain = epidemic(parameters={"b": 1.5})
    found = osim.elasticities(mixed, "A", at=until)
    assert found[["b", "p"]].tolist() == approx([osim.elasticities(plain, "A", at=until)["b"]] * 2, rel=1e-6)
    assert osim.linear_noise(mixed, until=until).matrix == approx(
        osim.linear_noise(plain, until=until).matrix, rel=1e-6
    )


def test_a_group_that_fills_from_nothing():
    """Both towns have the same share, so the mean is that of one town."""
    model = epidemic(groups={"town": {"a": 1, "b": 0}}, mixing={"town": [[0.6, 0.4], [0.3, 0.7]]}).with_entries(
        transitions={"move": {"from": "*[a]", "to": "*[b]", "rate": 0.5}}
    )
    assert osim.elasticities(model, "A", at=2)["b"] == approx(osim.elasticities(epidemic(), "A", at=2)["b"], rel=1e-6)
    assert osim.linear_noise(model, times=[2]).variance["A"].item() > 0


def test_what_has_no_equilibrium_is_refused():
    with pytest.raises(SettingsError, match="adds up over time"):
        osim.elasticities(epidemic(outputs={"years": {"per_time": {"A": 1}}}), "years")
    model = epidemic(groups=AGES, interventions={"grow": {"at": [1], "from": "S[young]", "to": "S[old]", "share": 0.5}})
    with pytest.raises(ModelError, match="'grow' moves people where no transition does"):
        osim.elasticities(model, "A")
    with pytest.raises(ModelError, match="'grow' moves people where no transition does"):
        osim.linear_noise(model)


def test_a_large_model_is_refused():
    model = epidemic(groups={"town": [f"t{k}" for k in range(151)]})
    with pytest.raises(LimitError, match="302 compartments"):
        osim.linear_noise(model)
    with pytest.raises(LimitError, match="too large for elasticities"):
        osim.elasticities(model, "A", at=1)


def test_survivors_of_a_table_and_of_shares_are_binomial():
    table = {"times": [0, 1, 2], "values": [0, 1, 0], "between": "linear"}
    model = decay({"k": table}, interventions=push([0, 1, 2], share=0.25), groups=AGES, origin=2020)
    noise = osim.linear_noise(model, times=[2020, 2021, 2022])
    stay = 0.75 ** np.arange(1, 4) * np.exp([0, -0.5, -1])
    assert noise.compartments == ("A", "R")
    assert noise.mean["A"].tolist() == approx(800 * stay)
    assert noise.variance["A"].tolist() == approx(800 * stay * (1 - stay), rel=1e-5)
    assert noise.of("A[old]").variance["A[old]"].tolist() == approx(600 * stay * (1 - stay), rel=1e-5)
    assert noise.of("A + R").matrix == approx(0, abs=1e-8)
    assert noise.to_frame()["year"].tolist() == [2020, 2021, 2022] * 2
    assert osim.linear_noise(model, times=[0]).variance["A"].item() == approx(150)


def test_a_count_is_hypergeometric_among_groups_and_adds_nothing_to_the_total():
    noise = osim.linear_noise(decay({"k": 0}, groups=AGES, interventions=push([1], count=100)), times=[1])
    assert noise.parts.variance["A[young]"].item() == approx(stats.hypergeom(800, 200, 100).var())
    later = osim.linear_noise(decay({"k": 1}, groups=AGES, interventions=push([1], count=100)), times=[1])
    assert later.variance["A"].item() == approx(800 * math.exp(-1) * (1 - math.exp(-1)), rel=1e-5)


@pytest.mark.parametrize("towns", [2, 16])
def test_identical_groups_have_the_noise_of_the_model_without_them(towns):
    grouped = epidemic(groups={"town": [f"t{k}" for k in range(towns)]})
    along_path = osim.linear_noise(epidemic(), times=[2]).matrix
    assert osim.linear_noise(grouped, times=[2]).matrix == approx(along_path, rel=1e-5)
    # At rest, the variance of this epidemic is N / b, and a disturbance fades at the rate b - 1.
    noise = osim.linear_noise(grouped, population=9000)
    assert noise.variance["A"] == approx(3000)
    assert noise.autocorrelation([1])["A"].item() == approx(math.exp(-2))


def test_the_smallest_population_for_a_part():
    model = decay({"k": math.log(2)}, groups=AGES)
    assert osim.smallest_population(model, "A[young]", 0.07, times=[1]) == math.ceil(1 / (0.2 * 0.07**2))


def test_plots_show_totals_unless_parts_are_named():
    noise = osim.linear_noise(epidemic(groups=AGES), until=1)
    assert [axes.get_title() for axes in noise.plot().axes] == ["S", "A"]
    assert [axes.get_title() for axes in noise.plot("A[old]").axes] == ["A[old]"]


@pytest.mark.slow
def test_the_command_shows_groups_on_request(cli):
    model = 'extends = "spar"\norigin = 2013\n[groups]\nage = ["young", "old"]\n'
    code, totals, _ = cli("variability town.toml --until 2015", model)
    assert code == 0
    assert "at t = 2 (2015)" in totals
    assert "[young]" not in totals
    assert "A[young]" in cli("variability town.toml --until 2015 --groups", model)[1]
    assert "has no groups" in cli("variability spar --groups")[2]
