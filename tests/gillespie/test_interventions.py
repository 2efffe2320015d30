"""Interventions in the count process, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, chain, simulate

import opioidsim as osim
from opioidsim.core.parallel import run_batches, silent
from opioidsim.gillespie.process import Process
from opioidsim.gillespie.scalar_driver import ScalarSampler

ENGINES = ["ssa", "numpy", "tau", "coupled ssa", "coupled tau"]


def at_rest(people, **interventions):
    """A model in which only interventions move anyone."""
    return chain(("never", "R", "A", 0), A=people, R=0).with_entries(interventions=interventions)


def campaign(at=1, **amount):
    return {"at": at, "from": "A", "to": "R", **amount}


@pytest.mark.parametrize("share", [0.003, 0.3, 0.5, 0.92])
@pytest.mark.parametrize("people", [40, 420, 3_000, 10**6, 10**12])
def test_a_share_is_binomial(people, share):
    run = simulate(at_rest(people, go=campaign(share=share)), "ssa", times=[0.5, 1], replicates=20_000)
    assert not run["R"][:, 0].any() and (run["A"] + run["R"] == people).all()
    assert (run.flows["go"] == run["R"]).all()
    assert_law(run["R"][:, 1], stats.binom(people, share))


def in_three_groups(sizes, count):
    return osim.Model(
        groups={"age": {group: max(size, 1) for group, size in zip("abc", sizes, strict=True)}},
        population=min(2 * sum(sizes), 10**12),
        compartments={"A": {"count": dict(zip("abc", sizes, strict=True))}, "R": {"count": 0}, "S": "rest"},
        transitions={"never": {"from": "R", "to": "A", "rate": 0}},
        interventions={"go": campaign(count=count)},
    )


@pytest.mark.parametrize(("sizes", "count"), [((5, 0, 9), 1), ((20, 7, 13), 31), ((4_000, 900, 2_000), 2_500)])
def test_a_count_is_hypergeometric(sizes, count):
    run = simulate(in_three_groups(sizes, count), "ssa", times=[1], replicates=20_000)
    assert (run["R"] == count).all()
    assert_law(run["R[a]"][:, 0], stats.hypergeom(sum(sizes), sizes[0], count))
    assert_law(run["R[c]"][:, 0], stats.hypergeom(sum(sizes), sizes[2], count))


def test_a_count_among_a_trillion_people():
    sizes, count = (5 * 10**11, 3 * 10**11, 2 * 10**11), 4 * 10**11
    run = simulate(in_three_groups(sizes, count), "ssa", times=[1], replicates=20_000)
    assert (run["R"] == count).all()
    standardised = (run["R[b]"][:, 0] - 0.3 * count) / np.sqrt(count * 0.3 * 0.7 * 0.6)
    assert_mean(standardised, 0, variance=1)
    assert_mean(standardised**2, 1, variance=2)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_first_time_the_last_time_and_several_at_once(engine):
    """Worked by hand. Ties go in the declared order, and a count takes everyone if there are fewer."""
    model = at_rest(
        100,
        first=campaign(0, count="52 / 5"),
        back={"at": 2, "from": "R", "to": "A", "share": 1},
        leave={"at": 2, "from": "A", "count": 95},
        rest=campaign([2, 3], count=50),
        counted={"at": 1, "from": "A", "to": "A", "share": 1},
    )
    run = simulate(model, engine, times=[0, 1, 2], replicates=3)
    assert (run["A"] == [90, 90, 0]).all() and (run["R"] == [10, 10, 5]).all()
    last = {name: flow[0, -1] for name, flow in run.flows.items()}
    assert last == {"never": 0, "first": 10, "back": 10, "leave": 95, "rest": 5, "counted": 90}


@pytest.mark.parametrize("engine", ENGINES)
def test_survivors_of_a_decay_and_two_campaigns_are_binomial(engine):
    """The campaigns fall between outputs, and the second on a change of the rate."""
    model = chain(("quit", "A", "R", "0.2 if t < 2 else 0.4"), A=300, R=0)
    run = simulate(
        model.with_entries(interventions={"go": campaign([0.7, 2], share=0.3)}), engine, times=[1, 3], replicates=3_000
    )
    assert_law(run["A"][:, 0], stats.binom(300, 0.7 * np.exp(-0.2)))
    assert_law(run["A"][:, 1], stats.binom(300, 0.49 * np.exp(-0.8)))


@pytest.mark.parametrize("engine", ["coupled ssa", "coupled tau"])
def test_scenarios_stay_coupled(engine):
    """A campaign draws from a stream of its own, and one that is a little larger moves nearly the same number."""
    model = chain(("quit", "A", "R", 0.1), ("other", "B", "R", 0.1), A=5_000, B=5_000, R=0)
    options = {"times": [1, 2], "replicates": 300}
    without = simulate(model, engine, **options)
    smaller, larger = (
        simulate(model.with_entries(interventions={"go": campaign(share=share)}), engine, **options)
        for share in (0.3, 0.31)
    )
    assert np.corrcoef(without["B"][:, 1], smaller["B"][:, 1])[0, 1] > 0.99
    assert np.corrcoef(smaller.flows["go"][:, 1], larger.flows["go"][:, 1])[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [2, 70])
def test_the_lanes_the_scalar_kernel_and_numpy_give_the_same_paths_and_outputs(replicates):
    model = osim.Model(
        groups={"age": {"young": 0.3, "old": 0.7}},
        compartments={"S": "rest", "A": 0.4, "R": 0.0},
        transitions={
            "addict": {"from": "S", "to": "A", "rate": "0.1 * A * (1 + sin(t))"},
            "nonfatal": {"from": "A", "to": "A", "rate": 0.05},
        },
        interventions={"some": campaign([0, 1.5], share=0.6), "many": {"at": [1.5, 2], "from": "S", "count": 700}},
        outputs={
            "cost": {"per_time": {"R": 6}, "per_event": {"nonfatal": 4, "some": 1}, "discount": 0.9},
            "years": {"per_time": {"A": 1}},
        },
    )
    times = np.array([0, 1, 2.0])
    lanes, reference = (
        simulate(model, engine, population=3_000, times=times, replicates=replicates, workers=1)
        for engine in ("ssa", "numpy")
    )
    process = Process(model.network(3_000), times, 2.0)
    rng_states, scalar = process.start("ssa", 1, replicates)
    run_batches(ScalarSampler(process, rng_states, scalar), [range(replicates)], 1, silent)
    scalar = process.finish(scalar)
    for kind in ("counts", "flows", "outputs"):
        expected = np.array(list(getattr(reference, kind).values()))
        np.testing.assert_allclose(list(getattr(lanes, kind).values()), expected, rtol=1e-11, atol=1e-9)
        np.testing.assert_allclose(getattr(scalar, kind), expected, rtol=1e-11, atol=1e-9)
