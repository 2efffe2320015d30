"""Scenarios with groups, interventions and outputs, and the cost for each death averted."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import LEVEL, assert_mean
from typer.testing import CliRunner

import opioidsim as osim
from opioidsim.analysis.scenarios.cost_effectiveness import cost_per_death, fieller
from opioidsim.app.cli import app
from opioidsim.app.cli.scenarios import read_policies
from opioidsim.core.model.policy import changed, usual_outcomes

CAMPAIGN = {"at": 1, "from": "A", "to": "R", "share": 0.5}


def cohort(**entries):
    """People in A die at the rate 0.1, and those in R are safe, at a price."""
    return osim.Model(
        compartments={"A": {"count": 200}, "R": {"count": 0}},
        parameters={"mu": 0.1},
        transitions={"overdose": {"from": "A", "rate": "mu"}, "nonfatal": {"from": "A", "to": "A", "rate": 0.3}},
        outputs={"deaths": {"per_event": {"overdose": 1}}, "cost": {"per_time": {"R": 100}, "discount": 0.03}},
        until=5,
    ).with_entries(**entries)


MOVED = 100 * np.exp(-0.1)
AVERTED = MOVED * (1 - np.exp(-0.4))
COST = MOVED * 100 * (np.exp(-0.03) - np.exp(-0.15)) / 0.03


def test_the_ode_gives_the_closed_form():
    policies = {"campaign": {"interventions": {"campaign": CAMPAIGN}}, "worse": {"mu": 0.2}, "same": {"mu": 0.1}}
    result = osim.scenarios(cohort(origin=2020, groups={"age": ["young", "old"]}), policies, "ode", until=2025)
    table = result.cost_per_death_averted
    assert table.loc["campaign", "value"] == approx(COST / AVERTED, rel=1e-5)
    assert result.table.loc[("campaign", "cost"), "averted"] == approx(-COST, rel=1e-5)
    assert table["verdict"].tolist() == ["averts deaths at a cost", "costs lives", "averts no deaths"]
    assert table["value"].isna().tolist() == [False, True, True]
    assert result.counted["overdose_deaths"] == ["overdose"]
    assert result.plot().axes[-1].get_ylabel() == "Extra cost"


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ssa", "tau", "agents"])
def test_every_engine_finds_it(engine):
    policies = {"campaign": {"interventions": {"campaign": CAMPAIGN}}}
    result = osim.scenarios(
        cohort(groups={"age": ["young", "old"]}), policies, engine, replicates=100, seed=1, workers=1
    )
    cost, deaths = (result.averted("campaign", outcome)[:, -1] for outcome in ("cost", "deaths"))
    assert_mean(np.column_stack([-cost, deaths, -cost - deaths * COST / AVERTED]), [COST, AVERTED, 0])
    row = result.cost_per_death_averted.loc["campaign"]
    assert 0 < row["low"] < row["value"] < row["high"] < np.inf


def test_fiellers_ends_are_where_students_test_turns():
    rng = np.random.default_rng(1)
    deaths = rng.poisson(1.5, 30) - rng.poisson(0.3, 30)
    cost = 900 * deaths + rng.normal(5_000, 2_000, 30)
    for end in fieller(cost, deaths):
        assert stats.ttest_1samp(cost - end * deaths, 0).pvalue == approx(0.05)


def test_fiellers_interval_covers():
    rng = np.random.default_rng(2)
    covered = 0
    for _ in range(1_000):
        deaths = rng.normal(0.5, 1, 25)
        low, high = fieller(3 * deaths + rng.normal(8.5, 4, 25), deaths)
        covered += low <= 20 <= high
    assert covered >= stats.binom.ppf(LEVEL, 1_000, 0.95)


def test_the_verdicts():
    noise = np.tile([-1.0, 1.0], 20)
    unclear = cost_per_death(10 + noise, 0.1 + noise, exact=False)
    assert (unclear["low"], unclear["high"]) == (-np.inf, np.inf) and "told from 0" in unclear["verdict"]
    saving = cost_per_death(-10 + noise, 2 + noise, exact=False)
    assert saving["high"] < 0 and saving["verdict"] == "averts deaths and saves money"
    assert cost_per_death(noise, 2 + noise, exact=False)["verdict"] == "averts deaths, and may save money"
    assert "told from 0" in cost_per_death(np.ones(1), np.ones(1), exact=False)["verdict"]


def test_other_names_and_missing_ones():
    result = osim.scenarios(cohort(), {"less": {"mu": 0.05}}, "ode", outcomes="A", cost="nonfatal", deaths="overdose")
    years = [200 * (1 - np.exp(-5 * mu)) / mu for mu in (0.1, 0.05)]
    ratio = 0.3 * (years[1] - years[0]) / (0.1 * years[0] - 0.05 * years[1])
    assert result.cost_per_death_averted.loc["less", "value"] == approx(ratio, rel=1e-5)
    with pytest.raises(osim.SettingsError, match="--cost"):
        osim.scenarios("spar", {"more": {"zeta": 1}}, "ode").cost_per_death_averted  # noqa: B018
    with pytest.raises(osim.OpioidsimError, match="cots"):
        osim.scenarios(cohort(), {"less": {"mu": 0.05}}, "ode", cost="cots")
    with pytest.warns(osim.OpioidsimWarning, match="cost is not compared"):
        osim.scenarios(cohort(), {"bare": {"outputs": {"cost": None}}}, "ode")


def test_a_policy_changes_groups_and_interventions():
    model = cohort(groups={"age": ["young", "old"]}, interventions={"campaign": CAMPAIGN})
    policy = changed(model, {"mu[young]": "2 * mu", "interventions": {"campaign": {"count": 5}}})
    assert policy.network().rates(0, np.ones(4))[:2].tolist() == [0.2, 0.1]
    assert (policy.interventions["campaign"].count, policy.interventions["campaign"].at) == (5, (1,))
    assert not changed(model, {"interventions": {"campaign": False}}).interventions
    priced = model.with_entries(outputs={"cost": {"per_event": {"campaign": 10}}})
    assert not osim.simulate(changed(priced, {"interventions": {"campaign": None}})).output("cost").any()
    spar = osim.load("spar").with_entries(groups={"age": ["young", "old"]})
    assert changed(spar, {"initial_A[old]": 0.1}).network().initial[4:6].tolist() == approx([31, 500])
    assert read_policies(["x: a[young,north]=1, b[old]=2"]) == {"x": {"a[young,north]": 1, "b[old]": 2}}


def test_to_age_or_to_stay_is_no_case_and_no_death():
    model = osim.Model(
        groups={"age": ["young", "old"]},
        compartments={"S": "rest", "A": 0.1, "D": 0},
        affected=["A[old]"],
        transitions={
            "start": {"from": "S", "to": "A", "rate": 0.1},
            "grow": {"from": "*[young]", "to": "*[old]", "rate": 0.1},
            "overdose": {"from": "A", "to": "D", "rate": 0.1},
            "overdose_treated": {"from": "A", "to": "A", "rate": 0.1},
        },
    )
    assert usual_outcomes(model) == {"cases": ["start[old]"], "overdose_deaths": ["overdose"]}


def test_the_command_prints_and_writes_the_cost(tmp_path):
    path = tmp_path / "priced.toml"
    path.write_text('extends = "spar"\n[outputs]\nspent = { per_event = { treat = 400 } }\n')
    arguments = [str(path), "--scenario", "more: zeta=1", "--engine", "ode", "--cost", "spent", "--out", str(tmp_path)]
    printed = CliRunner().invoke(app, ["scenarios", *arguments]).output
    assert "more: averts deaths at a cost. The cost per death averted is" in printed
    averted = pd.read_csv(tmp_path / "scenarios.csv").set_index("outcome")["averted"]
    written = pd.read_csv(tmp_path / "cost_per_death_averted.csv")
    assert written["value"][0] == approx(-averted["spent"] / averted["overdose_deaths"])
