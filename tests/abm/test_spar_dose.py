"""The model spar-dose against the figures that it cites, and the experiment on it against a separate calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import LEVEL, ROOT, assert_mean, assert_same_run, simulate

import opioidsim as osim

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody")
MODEL = osim.load("spar-dose")
SUPPLY, DOSE = MODEL.agents.stay["P"], MODEL.agents.traits["dose"]
YEAR = 365.25  # days


def cumulative_hazard(mme):
    """The integral of the hazard of addiction, which depends only on the MME that a person has had in all."""
    weeks = mme / 45.3 / 7
    return 0.0502 * 0.537 * 7 / YEAR * (weeks + 0.199 * weeks**2 / 2)


def test_the_file_has_the_published_figures():
    days, chance = np.array(SUPPLY.values), np.array(SUPPLY.weights)
    found = [chance.sum(), days @ chance, chance[days <= 3].sum(), chance[days >= 30].sum()]
    assert found == pytest.approx([1, 18, 0.181, 0.336])
    assert np.average(DOSE.values, weights=DOSE.weights) == pytest.approx(45.3)


def test_a_first_prescription_carries_the_risk_that_it_has_in_spar():
    risks = cumulative_hazard(np.outer(SUPPLY.values, DOSE.values))
    assert SUPPLY.weights @ risks @ DOSE.weights == pytest.approx(0.00744 / (3 + 0.00729), rel=0.002)


def test_the_ode_stays_near_that_of_spar():
    """Under 1% of people hold a prescription and not 5%, so about 4.5% more people can start one."""
    ours, spar = osim.simulate(MODEL), osim.simulate("spar")
    for name in ("prescribe", "addict", "diverted_pills"):
        assert 1 < ours.flow(name)[0, -1] / spar.flow(name)[0, -1] < 1.1


def test_prescriptions_last_so_many_days_at_such_a_dose():
    run = simulate(MODEL.with_parameters(gamma=0), "agents", population=40_000, until=5)
    rows = run.prescriptions.query("not began_before and start < 4.5")
    days = ((rows["end"] - rows["start"]) * YEAR).round(6)
    assert set(days) == {3, 7, 15, 30, 90}
    assert_mean(np.column_stack([days, days <= 3, days >= 30, rows["dose"]]), [18, 0.181, 0.336, 45.3])


def test_a_sampled_run_has_the_rows_of_the_whole_one_and_is_stored_and_repeated(tmp_path):
    options = {"population": 1_000, "until": 30, "points": 4, "replicates": 2}
    whole, run = simulate(MODEL, "agents", **options), simulate(MODEL, "agents", history=100, **options)
    pd.testing.assert_frame_equal(run.to_frame(flows=True), whole.to_frame(flows=True))
    assert run.people["replicate"].tolist() == [0] * 100 + [1] * 100 and (run.people["entered"] > 0).any()
    for name in ("history", "stays", "prescriptions", "people"):
        expected = getattr(whole, name).merge(run.people[["replicate", "person"]])
        pd.testing.assert_frame_equal(getattr(run, name), expected)
    for saved in (whole, run):
        back = osim.open_run(saved.save(tmp_path / "first"))
        assert_same_run(saved, back)
        assert osim.repeat(back.save(tmp_path / "second"), workers=1).notes == ("Every number is the same.",)


def test_the_command_stores_a_sample(cli):
    code, out, _ = cli("run spar-dose --engine agents --replicates 1 --population 5000 --history 1e2 --seed 1 --out o")
    assert code == 0 and "histories of a sample of 100" in out
    assert len(pd.read_csv("o/people.csv")) == 100 and "dose" in pd.read_csv("o/prescriptions.csv")


def test_format_2_still_opens():
    run = osim.open_run(ROOT / "tests/fixtures/run-format-2")
    assert (run.population, run.replicates, run.histories.sample_size, len(run.people)) == (30, 2, 8, 16)
    assert set(run.prescriptions["dose"]) <= set(DOSE.values) and len(run.prescriptions) > 16
    assert (run.stays["dose"].notna() == (run.stays["compartment"] == "P")).all()
    assert run.people["person"].max() >= 30 and run.people["frailty"].nunique() == 16


def expected_addictions(max_days, max_dose, people=200_000):
    """For each of so many places in the population, the chance of an addiction during a prescription in ten years.

    It follows one prescription after another, and adds up each one's chance in place of drawing an addiction. A death
    puts someone with no exposure in the place. It leaves out the few who recover, and takes those who develop an
    addiction in another way as a steady loss. Both matter by under 1%.
    """
    rng = np.random.default_rng(1)
    alpha, mu, other_ways = 0.15, 0.00729, 0.00094 * 0.007 + 0.01795 * 0.0074
    now, mme, cases = np.zeros((3, people))
    at_risk = np.full(people, 1 - 0.0062 - 0.0003)
    while (now < 10).any():
        wait = rng.exponential(1 / (alpha + mu), people)
        now += wait
        at_risk *= np.exp(-other_ways * wait)
        dies = rng.random(people) < mu / (alpha + mu)
        days = np.where(dies, 0, np.minimum(rng.choice(SUPPLY.values, people, p=SUPPLY.weights), max_days))
        dose = np.minimum(rng.choice(DOSE.values, people, p=DOSE.weights), max_dose)
        # The prescriptions that run past the end stand in for those that were under way at the start.
        chance = (now < 10) * -np.expm1(cumulative_hazard(mme) - cumulative_hazard(mme + days * dose))
        cases += at_risk * chance
        at_risk *= 1 - chance
        mme = np.where(dies, 0, mme + days * dose)
        now += days / YEAR
    return cases


@pytest.mark.slow
def test_the_agents_of_prescribing_limits_match_a_separate_calculation(cli):
    assert cli("experiment prescribing-limits --quick --out o")[0] == 0
    table = pd.read_csv("o/limits.csv")
    for kind, cap, agents, error in table[["cap on", "cap", "agents", "se"]].itertuples(index=False):
        cases = 100_000 * expected_addictions(cap if kind == "days" else np.inf, cap if kind == "dose" else np.inf)
        bound = stats.t.isf(LEVEL / 2 / len(table), 29) * np.hypot(error, stats.sem(cases))
        assert abs(agents - cases.mean()) < bound, (kind, cap, agents, cases.mean())
    assert (table["agents fall, %"] > table["ODE fall, %"])[1:].all()
