import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from support import LEVEL, assert_law, assert_mean

import opioidsim as osim
from opioidsim.app.cli.scenarios import read_policies
from opioidsim.core.model.policy import usual_outcomes

pytestmark = pytest.mark.filterwarnings("ignore:.*(rounds to nobody|too narrow)")
DOUBLED = {"treatment": {"zeta": "2 * zeta"}}
ARRIVALS = osim.Model(
    population=100,
    until=1,
    affected=["A"],
    compartments={"A": {"count": 0}},
    parameters={"k": 0.2},
    transitions={"start": {"to": "A", "rate": "k"}},
)


@pytest.mark.parametrize("engine", ["ssa", "tau", "agents"])
def test_every_column_against_poisson_arrivals(engine):
    """Cutting 20 expected cases to 19 averts a Poisson number with mean 1, and never harms."""
    runs = 1_500
    result = osim.scenarios(ARRIVALS, {"cut": {"k": 0.19}}, engine, replicates=runs, points=2, seed=1, workers=1)
    row, averted = result.table.loc["cut", "cases"], result.averted("cut", "cases")[:, -1]
    assert_law(averted, stats.poisson(1))
    assert (row["low"], row["high"]) == approx(stats.ttest_1samp(averted, 0).confidence_interval())
    test = stats.binomtest(round(row["benefit"] * runs), runs, 1 - np.exp(-1))
    assert test.pvalue > LEVEL and (row["benefit_low"], row["benefit_high"]) == approx(
        test.proportion_ci(0.95, "wilson")
    )
    assert (row["harm"], row["run_low"], row["share"]) == (0, 0, approx(row["averted"] / row["baseline"]))
    # The log of this ratio of variances has a standard error below sqrt((2 + 3) / runs).
    assert abs(np.log(row["variance_saved"] / 39)) < stats.norm.isf(LEVEL / 2) * np.sqrt(5 / runs)


def test_independent_runs_differ_by_a_skellam_variate():
    result = osim.scenarios(ARRIVALS, {"cut": {"k": 0.19}}, replicates=3_000, seed=1, coupled=False)
    assert_law(result.averted("cut", "cases")[:, -1], stats.skellam(20, 19))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ssa", "tau", "agents"])
def test_doubled_treatment_averts_what_the_ode_says_with_less_variance(engine):
    model, runs = osim.load("spar").with_initial(A=0.3), 200
    options = {"population": 500, "seed": 1, "workers": 1, "points": 2}
    result, ode = (osim.scenarios(model, DOUBLED, name, replicates=runs, **options) for name in (engine, "ode"))
    for outcome in ("cases", "overdose_deaths"):
        assert_mean(result.averted("treatment", outcome)[:, -1], ode.table.loc[("treatment", outcome), "averted"])
    assert result.table["variance_saved"].min() > stats.f.isf(LEVEL, 2 * runs - 2, runs - 1)


def test_the_ode_gives_the_difference_of_two_runs():
    table = osim.scenarios("spar", DOUBLED | {"nothing": {}}, "ode").table
    before, after = (osim.simulate(osim.load("spar").with_parameters(zeta=zeta)) for zeta in (0.25, 0.5))
    row = table.loc["treatment", "overdose_deaths"]
    assert row["averted"] == approx((before.flow("overdose") - after.flow("overdose"))[0, -1])
    assert (
        row["benefit"] == 1 and np.isnan(row["low"]) and not table.loc["nothing"][["averted", "benefit"]].any(axis=None)
    )


def test_what_counts_as_a_case_and_as_a_death():
    assert usual_outcomes(osim.load("spar")) == {
        "cases": ["addict", "black_market", "diverted_pills"],
        "overdose_deaths": ["overdose"],
    }
    assert usual_outcomes(osim.load("spahr"))["overdose_deaths"] == ["overdose_A", "overdose_H"]
    assert list(usual_outcomes(osim.load("vicodin-cvt"))) == ["cases"]


def test_a_policy_may_start_late_and_outcomes_may_be_named():
    late = {"late": {"zeta": "zeta if t < 5 else 2 * zeta"}, "fewer": {"A": 0.001}}
    result = osim.scenarios(
        "spar", late, outcomes={"affected": "A + R", "dead": "overdose_deaths"}, replicates=30, seed=1
    )
    gap, times = result.averted("late", "affected"), result.baseline.times
    assert not gap[:, times <= 5].any() and gap[:, -1].any()
    assert (result.averted("fewer", "affected")[:, 0] == 52).all()


def test_few_differences_give_a_warning():
    with pytest.warns(osim.OpioidsimWarning, match="differ in only 0 of 50 pairs"):
        osim.scenarios(ARRIVALS, {"same": {}}, replicates=50, seed=1)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({}, "at least one policy"),
        ([{"zeta": 1}], "Name each policy"),
        ({"zeta": 0.5}, "scenario 'zeta': should be a table of changes"),
        ({"a": {"zetta": 1}}, "scenario 'a'.*Did you mean 'zeta'"),
        ({"a": {"zeta": -1}}, "scenario 'a'.*rate of 'treat' is -1"),
        ({"baseline": {"zeta": 1}}, "another name"),
        ({"a": "vicodin-cvt"}, "time unit"),
    ],
)
def test_bad_policies(policies, message):
    with pytest.raises(osim.OpioidsimError, match=message):
        osim.scenarios("spar", policies, "ode")


def test_the_command(cli, tmp_path):
    line = ["scenarios", "spar", "--replicates", "40", "--seed", "1", "--out", "o", "--scenario", "town.toml"]
    model = 'extends = "spar"\n[parameters]\nzeta = 0.5\n'
    code, out, _ = cli([*line, "--scenario", "=$x_{: zeta=max(zeta, 0.5), sigma=0.9"], model)
    table = pd.read_csv(tmp_path / "o/scenarios.csv")
    assert code == 0 and "P(benefit)" in out and (tmp_path / "o/scenarios.png").exists()
    assert list(table["scenario"]) == ["town", "town", "'=$x_{", "'=$x_{"]
    assert list(table["averted"][:2]) == list(table["averted"][2:])
    assert cli("scenarios spar")[0] == 2


@given(st.text(alphabet="ab=:,; (2*\\.\n", max_size=20))
def test_any_text_is_a_policy_or_a_clear_error(text):
    try:
        (name,) = read_policies([text])
    except osim.SettingsError as error:
        assert "--scenario takes" in str(error)
    else:
        assert name in text


def with_death_labelled(label):
    return osim.Model(
        compartments={"A": {"count": 100}},
        parameters={"k": 0.1},
        transitions={"overdose": {"from": "A", "rate": "k"}, "death": {"from": "A", "rate": 0.3, "label": label}},
    )


@pytest.mark.parametrize(
    "label", ["Non-overdose death", "Death other than by overdose", "Deaths, overdose excluded", "Not an overdose"]
)
def test_a_death_that_is_no_overdose_is_not_counted(label):
    result = osim.scenarios(with_death_labelled(label), {"none": {"k": 0}}, "ode")
    assert result.table["baseline"].item() == approx(25 * (1 - np.exp(-4))) and result.table["policy"].item() == 0
    assert "overdose_deaths counts overdose." in repr(result)


def test_a_guess_from_a_label_says_what_was_counted():
    with pytest.warns(osim.OpioidsimWarning, match="counts 'overdose', 'death', since the label"):
        osim.scenarios(with_death_labelled("Fatal overdose at home"), {"none": {"k": 0}}, "ode")


class PoissonArrivals(osim.Engine):
    """Exact for ARRIVALS, whose one transition has a constant propensity. It has no option `coupled`."""

    def replicate(self, network, start, times, rng):
        arrivals = rng.poisson(network.propensities(start, 0.0)[0] * np.diff(times, prepend=0)).cumsum()[:, None]
        return start + arrivals, arrivals


class CountsOnly(PoissonArrivals):
    def replicate(self, network, start, times, rng):
        return super().replicate(network, start, times, rng)[0]


@pytest.mark.parametrize(("coupled", "pairing"), [(True, "pairs share only their seed"), (False, "independent runs")])
def test_an_engine_that_cannot_couple_is_not_said_to(coupled, pairing):
    policies = {"cut": {"k": 0.1}, "same": {}}
    result = osim.scenarios(ARRIVALS, policies, PoissonArrivals(), points=2, seed=1, coupled=coupled)
    assert not result.coupled and result.describe().endswith(pairing)
    assert result.baseline.replicates == PoissonArrivals.default_pairs
    assert_mean(result.averted("cut", "cases")[:, -1], 10)
    assert result.averted("same", "cases").any() != coupled


def test_an_engine_that_can_couple_is_said_to():
    result = osim.scenarios(ARRIVALS, {"cut": {"k": 0.1}}, replicates=30, seed=1)
    assert result.coupled and result.describe().endswith("common random numbers")


def test_an_engine_without_flows_gives_compartments_but_not_cases():
    result = osim.scenarios(ARRIVALS, {"cut": {"k": 0.1}}, CountsOnly(), outcomes="A", points=2, seed=1)
    assert_mean(result.averted("cut", "A")[:, -1], 10)
    with pytest.raises(osim.OpioidsimError, match="CountsOnly reports counts but no flows"):
        osim.scenarios(ARRIVALS, {"cut": {"k": 0.1}}, CountsOnly(), seed=1)


def test_a_change_that_only_agents_see_is_pointed_out():
    with pytest.warns(osim.OpioidsimWarning, match="'flat' changes rise, which only agents see, and the engine is ode"):
        osim.scenarios("spar-dose", {"flat": {"rise": 0}}, "ode")
