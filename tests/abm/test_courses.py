"""Doses, days' supply, accumulated exposure and counts of transitions, each against a closed form."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from support import assert_continuous_law, assert_law, assert_mean, chain, simulate

import opioidsim as osim

pytestmark = pytest.mark.filterwarnings("ignore:.*(rounds to nobody|is 0 outside)")
both_ways = pytest.mark.parametrize("coupled", [False, True])

TWO_DOSES = {"distribution": "choice", "values": [1, 5], "weights": [3, 1], "per": "P"}


def exposure_at_exit(run, way_out):
    """The sum of dose times length over the courses of those who took this way out, worked out from the tables."""
    stays = run.stays.query("compartment == 'P'")
    exposure = (stays["dose"] * (stays["end"] - stays["start"])).groupby(stays["person"]).sum()
    return exposure[run.history.query("transition == @way_out")["person"]]


@both_ways
def test_a_dose_is_drawn_anew_for_each_course(coupled):
    """With a new dose each time, every course has the same chance of ending in A, so their number is geometric."""
    moves = [("start", "S", "P", 5), ("finish", "P", "S", 4), ("addict", "P", "A", 1, "dose")]
    model = chain(*moves, agents={"traits": {"dose": TWO_DOSES}}, S=4_000, P=0, A=0)
    run = simulate(model, "agents", until=60, points=2, coupled=coupled)
    courses = run.stays.query("compartment == 'P'")
    assert run["A"][0, -1] == 4_000
    assert_law(courses.groupby("person").size(), stats.geom(0.75 * 1 / 5 + 0.25 * 5 / 9))
    for dose, rows in courses.groupby("dose"):
        assert_continuous_law(rows["end"] - rows["start"], stats.expon(scale=1 / (4 + dose)).cdf)


def test_a_course_of_a_drug_keeps_its_dose_across_compartments():
    model = osim.Model(
        compartments={
            "S": {"count": 300},
            "Short": {"count": 300, "prescribed": True, "drug": "oxycodone"},
            "Long": {"count": 0, "prescribed": True, "drug": "oxycodone"},
        },
        transitions={
            "start": {"from": "S", "to": "Short", "rate": 1},
            "refill": {"from": "Short", "to": "Long", "rate": 1},
            "finish": {"from": "Long", "to": "S", "rate": 1},
            "die": {"from": "Long", "to": "Short", "rate": 0.3, "replace": True},
        },
        agents={"traits": {"dose": {"distribution": "uniform", "low": 10, "high": 90, "per": "oxycodone"}}},
    )
    run = simulate(model, "agents", until=10)
    stays = run.stays
    assert stays["dose"].isna().tolist() == (stays["compartment"] == "S").tolist()
    assert (stays["dose"].diff()[stays["compartment"] == "Long"] == 0).all()
    assert run.prescriptions["dose"].is_unique
    assert_continuous_law(run.prescriptions["dose"], stats.uniform(10, 80).cdf)


@both_ways
@pytest.mark.parametrize("finish", [3, "3 + sin(t)", "3 + S"], ids=["steady", "in time", "with a count"])
def test_a_hazard_that_grows_with_exposure_is_sampled_exactly(finish, coupled):
    """The hazard dose * accumulated(dose) is the derivative of accumulated(dose)^2 / 2, which is so exponential."""
    moves = [("start", "S", "P", 5), ("finish", "P", "S", finish), ("addict", "P", "A", 1, "dose * accumulated(dose)")]
    model = chain(*moves, agents={"traits": {"dose": TWO_DOSES}}, S=1_500, P=1_500, A=0)
    run = simulate(model, "agents", until=40, points=2, coupled=coupled)
    assert run["A"][0, -1] == 3_000
    assert_continuous_law(exposure_at_exit(run, "addict") ** 2 / 2, stats.expon.cdf)


def test_a_threshold_on_exposure_is_not_stepped_over():
    hazard = "1e6 * dose if 2 < accumulated(dose) < 2.000001 else 0"
    moves = [("start", "S", "P", 5), ("finish", "P", "S", 3), ("addict", "P", "A", 1, hazard)]
    model = chain(*moves, agents={"traits": {"dose": TWO_DOSES}, "stay": {"P": "fixed"}}, S=1_000, P=0, A=0)
    model = model.with_agents(traits={"dose": {"distribution": "uniform", "low": 1, "high": 5, "per": "P"}})
    run = simulate(model, "agents", until=15, points=2)
    assert_mean([run["A"][0, -1]], 1_000 * (1 - math.exp(-1)), variance=1_000 * math.exp(-1) * (1 - math.exp(-1)))
    assert exposure_at_exit(run, "addict").between(2, 2.000001).all()


def test_exposure_stays_after_the_course_and_a_negative_dose_takes_it_down():
    traits = {"dose": {"distribution": "constant", "value": -2, "per": "P"}}
    moves = [("start", "S", "P", 50), ("finish", "P", "R", 1), ("during", "P", "A", 1, "-accumulated(dose)")]
    moves += [("after", "R", "B", 1, "dose - accumulated(dose)")]
    model = chain(*moves, agents={"traits": traits, "stay": {"P": "fixed"}}, S=4_000, P=0, R=0, A=0, B=0)
    run = simulate(model, "agents", until=20, points=2)
    assert_mean([run["B"][0, -1]], 4_000 / math.e, variance=4_000 / math.e * (1 - 1 / math.e))
    stays = run.stays.query("compartment == 'R'")
    assert_continuous_law(stays["end"] - stays["start"], stats.expon(scale=1 / 2).cdf)


def test_a_newcomer_has_no_exposure():
    model = osim.Model(
        compartments={"P": {"count": 200}, "A": {"count": 0}},
        transitions={
            "die": {"from": "P", "to": "P", "rate": 1, "replace": True},
            "addict": {"from": "P", "to": "A", "rate": 0, "agent_rate": "accumulated(dose) + times(die)"},
        },
        agents={"traits": {"dose": {"distribution": "constant", "value": 2, "per": "P"}}},
    )
    run = simulate(model, "agents", until=100, points=2, replicates=20)
    dies_first = quad(lambda t: math.exp(-t - t**2), 0, np.inf)[0]
    assert_mean(run.flow("die")[:, -1], 200 * dies_first / (1 - dies_first), 200 * dies_first / (1 - dies_first) ** 2)


def test_exposure_on_a_fixed_step_is_read_at_the_start_of_the_step():
    traits = {"dose": {"distribution": "constant", "value": 2, "per": "P"}}
    model = chain(("addict", "P", "A", 1, "accumulated(dose)"), agents={"traits": traits}, P=100, A=0)
    run = simulate(model, "agents", times=[1], time_step=0.25, replicates=300)
    assert_law(run["P"][:, 0], stats.binom(100, math.exp(-0.25 * (0 + 0.5 + 1 + 1.5))))


@both_ways
def test_times_counts_one_transition_and_not_another_between_the_same_compartments(coupled):
    """The hazard 1 + times(relapse) makes relapses a Yule process, so their number by time t is geometric."""
    moves = [("relapse", "R", "A", 1, "1 + times(relapse)"), ("slip", "R", "A", 2), ("treat", "A", "R", 1e9)]
    run = simulate(chain(*moves, R=3_000, A=0), "agents", until=1, coupled=coupled)
    relapses = np.bincount(run.history.query("transition == 'relapse'")["person"], minlength=3_000)
    assert_law(relapses + 1, stats.geom(math.exp(-1)))


def test_times_tells_how_someone_arrived():
    moves = [("born", None, "A", 1), ("move_in", None, "A", 1), ("go", "A", None, 1, "1000 * times(move_in)")]
    run = simulate(chain(*moves, A=500), "agents", until=1)
    came = run.history.query("transition != 'go' and time < 0.9").set_index("person")["transition"]
    left = run.people.set_index("person")["left"][came.index].notna()
    assert len(came) > 700 and (left == (came == "move_in")).all()


@both_ways
def test_a_stay_follows_a_choice_of_lengths(coupled):
    lengths, chances = np.array([3, 7, 30]), np.array([0.2, 0.45, 0.35])
    stay = {"distribution": "choice", "values": lengths.tolist(), "weights": (20 * chances).tolist()}
    moves = [("start", "S", "P", 1), ("finish", "P", "R", 2 / (lengths @ chances))]  # which halves every length
    model = chain(*moves, agents={"stay": {"P": stay}}, S=4_000, P=4_000, R=0)
    stays = simulate(model, "agents", until=60, coupled=coupled).stays.query("compartment == 'P'")
    doubled = 2 * (stays["end"] - stays["start"])
    whole = doubled[~stays["began_before"]]
    assert whole.to_numpy() == pytest.approx(whole.round(), rel=1e-9)
    assert_mean(whole.round().to_numpy()[:, None] == lengths, chances, variance=chances * (1 - chances))
    assert_continuous_law(
        doubled[stays["began_before"]], lambda t: np.minimum.outer(t, lengths) @ chances / (lengths @ chances)
    )


def test_coupled_scenarios_give_a_person_the_same_doses_in_turn():
    dose = {"distribution": "lognormal", "sigma": 1, "per": "P"}
    doses = []
    for rate in (1, 3):
        model = chain(("start", "S", "P", rate), ("finish", "P", "S", 5), agents={"traits": {"dose": dose}}, S=50, P=0)
        stays = simulate(model, "agents", until=40, coupled=True).stays.dropna(subset="dose")
        doses.append(stays.groupby("person").head(5)["dose"].tolist())
    assert doses[0] == doses[1] and len(set(doses[0])) == 250


@pytest.mark.parametrize("history", [True, 40])
def test_a_dose_that_is_capped_as_its_course_begins_is_logged_and_accumulated(history):
    class Capped(osim.Person):
        def __init__(self, model, slot):
            super().__init__(model, slot)
            self.on_transition(None)

        def on_transition(self, transition):
            if self.compartment == "P":
                self.set_trait("dose", self.unique_id + 0.5)

    class Clinic(osim.Community):
        person_class = Capped

    model = osim.Model(
        compartments={"S": {"count": 30}, "P": {"count": 30}},
        transitions={
            "start": {"from": "S", "to": "P", "rate": 1},
            "finish": {"from": "P", "to": "S", "rate": 1},
            "die": {"from": "S", "to": "P", "rate": 0.2, "replace": True},
            "come": {"to": "P", "rate": 0.1},
        },
        agents={"traits": {"risk": 2, "dose": TWO_DOSES}},
    )
    town = Clinic(model, history=history, rng=1)
    town.advance(4)
    stays = town.histories.stays.query("compartment == 'P'")
    assert len(stays) > 50 and (stays["dose"] == stays["person"] + 0.5).all()
    exposure = (stays["dose"] * (stays["end"].fillna(4) - stays["start"])).groupby(stays["person"]).sum()
    for person in town.agents.select(lambda person: person.unique_id in exposure):
        assert person.accumulated("dose") == pytest.approx(exposure[person.unique_id])


@both_ways
def test_the_mean_dose_so_far_can_be_a_hazard(coupled):
    """It is 0 / 0 as a first course begins. With one course each, it is the dose itself."""
    hazard = "accumulated(dose) / time_in(P) if time_in(P) > 0 else dose"
    moves = [("start", "S", "P", 5), ("addict", "P", "A", 1, hazard)]
    model = chain(*moves, agents={"traits": {"dose": TWO_DOSES}}, S=500, P=500, A=0)
    assert_continuous_law(
        exposure_at_exit(simulate(model, "agents", until=40, coupled=coupled), "addict"), stats.expon.cdf
    )


def test_a_hazard_with_no_upper_bound_is_refused_as_such():
    model = chain(("go", "A", "B", 1, "entries(A) / (B + A - 0.9)"), A=100, B=0)
    with pytest.raises(osim.RateError, match="no finite upper bound.*cap the rate with min"):
        simulate(model, "agents")
    capped = model.with_agent_rates(go="min(entries(A) / (B + A - 0.9), 100)")
    assert_continuous_law(simulate(capped, "agents", replicates=5).history["time"], stats.expon(scale=0.1).cdf)
