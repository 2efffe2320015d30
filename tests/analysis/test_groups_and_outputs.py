"""Sweeps, sensitivity and fits of a model with groups, a calendar, an intervention and outputs, in closed form."""

import datetime

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import assert_mean

import opioidsim as osim
from opioidsim.core.model.toml_file import to_toml

SIZES = {"young": 300, "old": 700}


def cohort(**entries):
    """A fifth of each group starts in A, and dies at the rate mu. In 2022 a campaign moves a share of them to R."""
    return osim.Model(
        origin=2020,
        until=2025,
        groups={"age": SIZES},
        compartments={"S": "rest", "A": 0.2, "R": 0},
        parameters={"mu": {"value": 0.1, "range": [0.01, 1]}, "reach": 0.5, "price": 100},
        transitions={"overdose": {"from": "A", "rate": "mu"}},
        interventions={"campaign": {"at": 2022, "from": "A", "to": "R", "share": "reach"}},
        outputs={"cost": {"per_time": {"R": "price"}}, "deaths": {"per_event": {"overdose": 1}}},
    ).with_entries(**entries)


def deaths(people, mu, t, reach=0.5):
    before, after = np.minimum(t, 2), np.maximum(t - 2, 0)
    return people * (1 - np.exp(-mu * before) + np.exp(-2 * mu) * (1 - reach) * (1 - np.exp(-mu * after)))


def moved(mu_young=0.1, reach=0.5):
    return reach * (60 * np.exp(-2 * mu_young) + 140 * np.exp(-0.2))


def test_a_sweep_has_totals_parts_outputs_and_years():
    points = {"mu[young]": np.array([0.1, 0.4]), "reach": np.array([0.5, 0.9])}
    table = osim.sweep(cohort(), points, times=[2021, 2025], flows="overdose", workers=1)
    assert list(table.columns[2:12]) == [
        "time",
        "year",
        "mu[young]",
        "reach",
        "S",
        "A",
        "R",
        "flow_overdose",
        "output_cost",
        "output_deaths",
    ]
    end = table[table["year"] == 2025]
    young = deaths(60, points["mu[young]"], 5, points["reach"])
    assert end["flow_overdose[young]"].tolist() == approx(young, rel=1e-5)
    assert end["flow_overdose"].tolist() == approx(young + deaths(140, 0.1, 5, points["reach"]), rel=1e-5)
    assert end["output_cost"].tolist() == approx(300 * moved(*points.values()), rel=1e-5)
    assert "A[old]" in table and "A[old]" not in osim.sweep(cohort(), points, groups=False, workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ssa", "tau", "agents"])
def test_a_stochastic_sweep_runs_interventions_and_outputs(engine):
    table = osim.sweep(cohort(), {"reach": [0.9]}, engine, replicates=60, seed=1, workers=1)
    expected = [moved(reach=0.9), 300 * moved(reach=0.9), deaths(200, 0.1, 5, 0.9)]
    assert_mean(table[["R", "output_cost", "output_deaths"]], expected)


@pytest.mark.slow
def test_a_sweep_to_equilibrium_keeps_what_an_intervention_did():
    table = osim.sweep(cohort(), {"reach": [0.2, 0.9]}, until="equilibrium", workers=1)
    assert table["R"].tolist() == approx([moved(reach=0.2), moved(reach=0.9)], rel=1e-5)
    assert "output_cost" not in table


@pytest.mark.slow
def test_a_study_crosses_groups_with_scenarios(tmp_path):
    study = {
        "model": cohort(),
        "times": [datetime.date(2021, 1, 1), "2025"],
        "flows": "overdose",
        "grid": {"mu": [0.2]},
        "scenarios": {"worse": {"mu[young]": "2 * mu"}, "none": {"interventions": {"campaign": False}}},
    }
    osim.run_sweep(study, tmp_path / "a", workers=1)
    end = osim.open_sweep(tmp_path / "a").query("year == 2025").set_index("scenario")
    expected = [deaths(200, 0.2, 5), deaths(60, 0.4, 5) + deaths(140, 0.2, 5), deaths(200, 0.2, 5, 0)]
    for column in ("overdose_deaths", "output_deaths", "flow_overdose"):
        assert end[column].tolist() == approx(expected, rel=1e-5)
    assert end.loc["worse", "flow_overdose[old]"] == approx(deaths(140, 0.2, 5), rel=1e-5)
    clash = study | {"grid": {"mu[young]": {"steps": 2}}, "scenarios": {"flat": {"mu": 0.3}}}
    with pytest.raises(osim.SettingsError, match="both swept and set"):
        osim.run_sweep(clash, tmp_path / "b", workers=1)
    assert osim.run_sweep(clash | {"scenarios": {"old": {"mu[old]": 0.3}}}, tmp_path / "c", workers=1).failed == 0


@pytest.mark.slow
def test_sensitivity_of_an_output_and_of_a_part():
    options = {"within": 0.5, "until": 2024, "seed": 1, "workers": 1}
    # The cost is the product of two inputs, each with the relative variance 1 / 12.
    indices = osim.sobol(cohort(), "cost", vary=["reach", "price"], samples=1_024, **options)
    assert indices["first"].tolist() == approx([12 / 25] * 2, abs=0.02)
    table = osim.prcc(cohort(), "A[old]", vary=["mu[young]", "initial_A[old]"], samples=60, **options)
    assert table.loc["initial_A[old]", "prcc"] == approx(1)
    assert table.attrs["ranges"]["mu[young]"] == approx((0.05, 0.15))
    with pytest.raises(osim.SettingsError, match="At equilibrium"):
        osim.prcc(cohort(), "cost", until="equilibrium")
    grid = osim.parameter_map(cohort(), {"reach": (0, 1), "price": (0, 10)}, points=2, until=2024, workers=1)
    assert grid["cost"].iloc[1, 1] == approx(20 * moved(reach=1), rel=1e-5) and grid.until == 4
    assert grid.plot(["cost", "R[old]"]).axes


FIT = {"loss": "squares", "intervals": None, "starts": 2, "seed": 1, "workers": 1}


@pytest.mark.slow
def test_a_fit_follows_the_models_calendar(tmp_path):
    t = np.arange(1, 6)
    data = pd.DataFrame({"year": 2020 + t[:-1], "young": np.diff(deaths(90, 0.3, t, 0.7)), "moved": 0.0})
    data["all"] = data["young"] + np.diff(deaths(140, 0.1, t, 0.7))
    data.loc[data["year"] == 2022, "moved"] = 0.7 * (90 * np.exp(-0.6) + 140 * np.exp(-0.2))
    observe = {"young": "overdose[young]", "all": "deaths", "moved": "campaign"}
    free = {"mu[young]": None, "initial_A[young]": None, "reach": (0, 1)}
    result = osim.fit(cohort(), data, observe, free, population=1_000, **FIT)
    assert list(result.values.values()) == approx([0.3, 0.3, 0.7], rel=1e-4)
    assert (result.origin, result.model.until) == (pd.Timestamp("2020-01-01"), 5)
    (tmp_path / "fitted.toml").write_text(to_toml(result.model))
    assert osim.simulate(tmp_path / "fitted.toml").flow("overdose[young]")[0, -1] == approx(
        deaths(90, 0.3, 5, 0.7), rel=1e-4
    )
    with pytest.raises(osim.SettingsError, match="origin is 2020-01-01"):
        osim.fit(cohort(), data, observe, population=1_000, origin=2021)


@pytest.mark.slow
def test_a_fit_to_each_groups_own_population():
    t = np.arange(4)
    rows = [
        pd.DataFrame(
            {"year": 2020 + t[:-1], "age": age, "n": np.diff(deaths(2 * size, 0.2, t)), "population": 10 * size}
        )
        for age, size in SIZES.items()
    ]
    result = osim.fit(cohort(), pd.concat(rows), {f"n[age={age}]": f"overdose[{age}]" for age in SIZES}, "mu", **FIT)
    assert result.values["mu"] == approx(0.2, rel=1e-4) and result.population == 10_000


@pytest.mark.slow
def test_a_fit_to_a_running_total_with_a_bootstrap():
    data = pd.DataFrame({"time": [2023, 2024, 2025], "cost": 100 * moved(reach=0.3) * np.array([1, 2, 3])})
    options = FIT | {"intervals": "bootstrap", "samples": 40}
    row = osim.fit(cohort(), data, "cost", {"reach": (0, 1)}, **options).parameters.loc["reach"]
    assert row["value"] == approx(0.3, rel=1e-4) and 0.15 < row["low"] < 0.3 < row["high"] < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("points", [6, 9])
def test_a_runs_own_table_can_be_fitted(tmp_path, points):
    run = osim.simulate(cohort().with_parameters({"mu[young]": 0.3}), points=points)
    run.to_frame().to_csv(tmp_path / "run.csv", index=False)
    for data in (run.to_frame(), tmp_path / "run.csv"):
        result = osim.fit(cohort(), data, {"A[young]": "A[young]"}, "mu[young]", population=1_000, **FIT)
        assert result.values["mu[young]"] == approx(0.3, rel=1e-4)
