"""Extinction and the master equation, in models with groups, tables, a calendar and interventions."""

import itertools

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from support import LEVEL, assert_mean, chain, simulate

import opioidsim as osim
from opioidsim.analysis.extinction.absorbing import ways_back_from_zero

pytestmark = pytest.mark.filterwarnings("ignore::opioidsim.OpioidsimWarning")
MIXING = np.array([[0.7, 0.3], [0.1, 0.9]])
AGENTS = pytest.param("agents", marks=pytest.mark.slow)


def assert_probability(model, method, truth, **options):
    runs = {"ssa": 20_000, "agents": 1_500, "exact": None}[method]
    result = osim.extinction(model, method=method, replicates=runs, seed=1, workers=1, **options)
    if method == "exact":
        assert result.probability == pytest.approx(truth, rel=2e-4)
    else:
        assert stats.binomtest(int(np.isfinite(result.times).sum()), runs, truth).pvalue > LEVEL
    return result


def recovery(people=4, **interventions):
    model = chain(("quit", "A", "R", 0.5), ("nonfatal", "A", "A", 1), A=people, R=0)
    return model.with_entries(interventions=interventions, affected=["A"], outputs={"years": {"per_time": {"A": 1}}})


def towns(village=3, city=5, **entries):
    """SIS in two towns, with one case in each."""
    model = osim.Model(
        population=village + city,
        groups={"town": {"village": village, "city": city}},
        mixing={"town": MIXING.tolist()},
        compartments={"S": "rest", "A": {"count": {"village": 1, "city": 1}}},
        transitions={"spread": {"from": "S", "to": "A", "rate": "2 * A"}, "quit": {"from": "A", "to": "S", "rate": 1}},
        affected=["A"],
    )
    return model.with_entries(**entries) if entries else model


def towns_by_hand(until, ends, *, treated=0):
    """The chance of each pair of counts in `towns()`, stopped where `ends` holds. Some are treated half way."""
    sizes = np.array([3, 5])
    states = list(itertools.product(range(4), range(6)))
    generator, treatment = np.zeros((2, len(states), len(states)))
    for x, cases in enumerate(states):
        if ends(*cases):
            treatment[x, x] = 1
            continue
        spread = 2 * (sizes - cases) * (MIXING @ (cases / sizes))
        for town, step in enumerate(np.eye(2, dtype=int)):
            for change, rate in ((step, spread[town]), (-step, cases[town])):
                if rate:
                    generator[x, states.index(tuple(cases + change))] += rate
                    generator[x, x] -= rate
        drawn = min(treated, sum(cases))
        for k in range(max(drawn - cases[1], 0), min(drawn, cases[0]) + 1):
            chance = stats.hypergeom.pmf(k, sum(cases), cases[0], drawn) if drawn else 1
            treatment[x, states.index((cases[0] - k, cases[1] - drawn + k))] = chance
    half = linalg.expm(generator * until / 2)
    return dict(zip(states, (half @ treatment @ half)[states.index((1, 1))], strict=True))


@pytest.mark.parametrize("method", ["ssa", "exact", AGENTS])
def test_campaigns_at_the_start_the_middle_and_the_horizon(method):
    """People leave independently, so the chance that all have left is a power."""
    model = recovery(go={"at": [0, 0.7, 2, 5], "from": "A", "to": "R", "share": 0.3})
    result = assert_probability(model, method, (1 - 0.7**3 * np.exp(-1)) ** 4, until=2)
    assert result.absorbing
    assert result.quantile(0.12) == pytest.approx(0.7)  # the chance steps from 0.07 to 0.18 there
    if method == "exact":
        assert result.probability_by(0).value == pytest.approx(0.3**4)
        assert result.probability_by(0.7).value == pytest.approx((1 - 0.49 * np.exp(-0.35)) ** 4)


def test_the_mean_time_with_a_campaign():
    halved = osim.master_equation(recovery(1, go={"at": 1, "from": "A", "share": 0.5}), until=3)
    assert halved.mean_time == pytest.approx(2 - np.exp(-0.5))
    ended = osim.master_equation(recovery(1, go={"at": 1, "from": "A", "share": 1}), until=3)
    assert ended.mean_time == pytest.approx(2 - 2 * np.exp(-0.5))


@pytest.mark.parametrize("method", ["ssa", "exact", AGENTS])
def test_an_intervention_that_restarts_an_outbreak(method):
    model = recovery(1, back={"at": 1, "from": "R", "to": "A", "share": 1})
    result = assert_probability(model, method, 1 - np.exp(-1), until=2)
    assert result.ways_back == ("back",)
    assert result.share_at_zero.value == pytest.approx(1 - 2 * (1 - np.exp(-0.5)), abs=0.04)


@pytest.mark.parametrize("method", ["ssa", AGENTS])
def test_only_the_state_after_all_interventions_of_one_time_counts(method):
    both = {"out": {"at": 1, "from": "A", "to": "R", "share": 1}, "back": {"at": 1, "from": "R", "to": "A", "share": 1}}
    assert_probability(recovery(1, **both), method, 1 - np.exp(-1), until=2)
    seeded = chain(("quit", "A", "R", 0.5), A=0, R=1).with_entries(interventions={"back": both["back"] | {"at": 0}})
    assert_probability(seeded, method, 1 - np.exp(-1), until=2, compartments="A")
    for model in (recovery(1, **both), seeded):
        with pytest.raises(osim.ModelError, match=r"intervention back can refill.*ssa"):
            osim.extinction(model, method="exact", until=2, compartments="A")


def test_the_runs_are_those_of_simulate():
    model = towns(interventions={"go": {"at": [0, 1], "from": "A", "to": "S", "share": 0.4}})
    result = osim.extinction(model, until=2, replicates=200, seed=1)
    run = simulate(model, "ssa", times=[0, 1, 2], replicates=200)
    assert ((run["A"] == 0) == (result.times[:, None] <= run.times)).all()


def test_methods_that_cannot_follow_an_intervention_name_it():
    model = recovery(go={"at": 1, "from": "A", "to": "R", "count": 2})
    with pytest.raises(osim.ModelError, match=r"intervention go, which splitting.*ssa"):
        osim.extinction(model, method="splitting")
    with pytest.raises(osim.ModelError, match=r"intervention go, which a branching.*extinction"):
        osim.branching(model)
    assert osim.branching(model.at_rest()).probability == 1


@pytest.mark.parametrize("method", ["ssa", "exact", AGENTS])
@pytest.mark.parametrize("treated", [0, 2])
def test_two_towns_against_a_master_equation_by_hand(method, treated):
    model = towns(interventions={"go": {"at": 1, "from": "A", "to": "S", "count": treated}}) if treated else towns()
    everywhere = towns_by_hand(2, lambda village, city: village + city == 0, treated=treated)[0, 0]
    result = assert_probability(model, method, everywhere, until=2)
    assert result.event == "extinction of A"

    chances = towns_by_hand(2, lambda village, _: village == 0, treated=treated)
    in_village = sum(chance for (village, _), chance in chances.items() if village == 0)
    result = assert_probability(model, method, in_village, until=2, compartments="A[village]")
    assert (result.event, result.ways_back) == ("first time at zero of A[village]", ("spread[village]",))


@pytest.mark.slow
def test_splitting_in_two_towns():
    result = osim.extinction(towns(), method="splitting", until=2, seed=1, workers=1)
    truth = towns_by_hand(2, lambda village, city: village + city == 0)[0, 0]
    assert abs(result.probability - truth) < 2.7 * (result.interval[1] - result.probability)  # 5.5 standard errors


def test_a_distribution_has_totals_and_parts():
    model = towns(origin=2020, interventions={"go": {"at": 2021, "from": "A", "to": "S", "count": 2}})
    found = osim.master_equation(model, limits={"A": 5}).distribution(2022)
    chances = towns_by_hand(2, lambda *_: False, treated=2)
    in_all = np.bincount([sum(state) for state in chances], list(chances.values()))
    np.testing.assert_allclose(found.marginal("A"), in_all, atol=1e-12)
    assert found.mean["A"] == pytest.approx(in_all @ np.arange(9))
    assert found.mean["A[city]"] == pytest.approx(sum(city * chance for (_, city), chance in chances.items()))
    assert [axes.get_title() for axes in found.plot().axes] == ["S", "A"]
    assert_mean(simulate(model, "ssa", times=[2], replicates=5_000)["A"], found.mean["A"], found.variance["A"])


def test_a_box_widens_to_wherever_an_intervention_leads():
    model = recovery(30_000, go={"at": 0, "from": "A", "to": "R", "count": 700})
    assert osim.master_equation(model).distribution(0).mean["R"] == pytest.approx(700)


def test_branching_with_mixing():
    """A case in town j makes cases in town i at the rate 2 M_ij N_i / N_j."""
    sizes = np.array([2_000, 8_000])
    births = 2 * MIXING * sizes[:, None] / sizes
    truth = optimize.fixed_point(lambda q: 1 / (1 + (1 - q) @ births), np.zeros(2), method="iteration", xtol=1e-13)
    result = osim.branching(towns(2_000, 8_000))
    assert result.per_case == pytest.approx({"A[village]": truth[0], "A[city]": truth[1]})
    assert result.growth_rate == pytest.approx(1)
    assert result.probability_by(40) == pytest.approx(truth.prod(), rel=1e-5)
    with pytest.raises(osim.ModelError, match=r"spread\[village\] can refill A\[village\]"):
        osim.branching(towns(2_000, 8_000), compartments="A[village]")


def test_branching_refuses_a_group_that_empties():
    leave = {"leave": {"from": "*[village]", "to": "*[city]", "rate": 1}}
    with pytest.raises(osim.ModelError, match="group village is empty"):
        osim.branching(towns(2_000, 8_000, transitions=leave))


@pytest.mark.parametrize("method", ["ssa", "exact"])
@pytest.mark.parametrize(("between", "hazard"), [("step", 0.2 + 0.8 + 0.1), ("linear", 0.5 + 0.45 + 0.1)])
def test_a_table_and_calendar_years(method, between, hazard):
    model = osim.Model(
        origin=2020,
        compartments={"A": {"count": 2}},
        parameters={"k": {"times": [2020, 2021, 2022], "values": [0.2, 0.8, 0.1], "between": between}},
        transitions={"quit": {"from": "A", "rate": "k"}},
        affected=["A"],
    )
    result = assert_probability(model, method, (1 - np.exp(-hazard)) ** 2, until=2023)
    assert result.until == 3 and result.survival["year"].iloc[-1] == 2023
    assert result.probability_by(2022) == result.probability_by(2)
    assert result.branching.probability_by(2023) == pytest.approx((1 - np.exp(-hazard)) ** 2, rel=1e-5)
    assert result.plot().axes[0].get_xlabel() == "Year"


def test_a_large_model_is_refused_by_the_methods_that_cannot_scale():
    model = osim.load("spar-illicit").with_entries(groups={"town": [f"t{i}" for i in range(150)]})
    with pytest.raises(osim.LimitError, match="master equation takes at most 200"):
        osim.extinction(model, method="exact")
    with pytest.raises(osim.LimitError, match="branching process takes at most 500"):
        osim.branching(model)
    with pytest.raises(osim.LimitError, match="splitting takes at most 1,000"):
        osim.extinction(model, method="splitting")


@pytest.mark.slow
@pytest.mark.parametrize("relapse", [0, 0.1])
def test_first_passages_in_a_large_model(relapse):
    """Three people in 150 groups are independent. Without relapse, the time to zero is the longest of their stays."""
    model = osim.Model(
        population=3,
        groups={"town": {f"t{i}": float(i < 3) / 3 for i in range(150)}},
        compartments={"A": 1.0, "R": 0.0},
        transitions={
            "quit": {"from": "A", "to": "R", "rate": 0.5},
            "relapse": {"from": "R", "to": "A", "rate": relapse},
        },
        interventions={"go": {"at": [0, 2], "from": "A", "to": "R", "share": 0.3}},
        affected=["A"],
    )
    result = osim.extinction(model, until=2, replicates=20_000, seed=1)
    run = simulate(model, "ssa", times=[0, 1, 2], replicates=300)
    assert ((run["A"] == 0) <= (result.times[:300, None] <= run.times)).all()
    if relapse:
        times = (np.arange(1_000) + 0.5) / 500
        recovered = 5 / 6 + (0.3 - 5 / 6) * np.exp(-0.6 * times)
        share = result.share_at_zero
        assert abs(share.value - (recovered**3).mean()) < 2.3 * (share.high - share.value)  # 4.5 standard errors
    else:
        for time, still_there in ((0, 0.7), (1, 0.7 * np.exp(-0.5)), (2, 0.49 * np.exp(-1))):
            assert stats.binomtest(int((result.times <= time).sum()), 20_000, (1 - still_there) ** 3).pvalue > LEVEL


def test_the_rates_of_agents_are_read_in_each_group():
    """Only agents can become cases with nobody near."""
    model = towns(transitions={"alone": {"from": "S", "to": "A", "rate": 0, "agent_rate": "0.1 * since_entry"}})
    network = model.network()
    watch = [i for i, name in enumerate(network.species) if name.startswith("A")]
    assert ways_back_from_zero(model, network, watch) == ()
    assert ways_back_from_zero(model, network, watch, follows_people=True) == ("alone",)
