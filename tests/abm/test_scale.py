"""What a large population needs: little memory, a sample of histories, and an honest refusal."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, chain, simulate

import opioidsim as osim
from opioidsim.abm import ram_limit

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody")


def peak_bytes(model, population, **options):
    tracemalloc.start()
    try:
        simulate(model, "agents", population=population, until=0.1, points=2, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def bytes_per_further_person(model, **options):
    simulate(model, "agents", population=400_000, until=0.1, **options)  # so that what it imports is not measured
    return (peak_bytes(model, 400_000, **options) - peak_bytes(model, 200_000, **options)) / 200_000


@pytest.mark.parametrize("history", [False, 1_000])
def test_each_further_person_takes_at_most_40_bytes(history):
    assert bytes_per_further_person(osim.load("spar"), history=history) <= 40


@pytest.mark.parametrize(
    ("model", "coupled"),
    [
        (osim.load("spar"), False),
        (osim.load("spar"), True),
        (osim.load("spar-dose"), False),
        (chain(("come", None, "A", 2), ("go", "A", None, 1), A=1.0, population=100), False),
    ],
    ids=["plain", "coupled", "doses", "growing"],
)
def test_the_estimate_of_memory_is_enough_and_not_far_more(model, coupled):
    measured = bytes_per_further_person(model, history=False, coupled=coupled)
    assert measured <= ram_limit.bytes_per_person(model, coupled=coupled) <= 2 * measured


@pytest.mark.parametrize(("population", "history"), [(10**9, False), (10**9, 10_000), (2 * 10**6, True)])
def test_a_population_that_cannot_fit_is_refused_with_a_size_that_does(monkeypatch, population, history):
    monkeypatch.setattr(ram_limit, "free_memory", lambda: 1.2e8)
    with pytest.raises(osim.LimitError, match="0.1 GB is free") as refusal:
        simulate("spar", "agents", population=population, history=history)
    size = int(re.search(r"up to about ([\d,]+)", str(refusal.value))[1].replace(",", ""))

    def stop(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # so it was accepted, and began
        simulate("spar", "agents", population=size, history=history, progress=stop)
    with pytest.raises(osim.LimitError):
        simulate("spar", "agents", population=int(1.3 * size), history=history)


def turnover():
    traits = {"risk": {"distribution": "exponential"}, "dose": {"distribution": "exponential", "per": "P"}}
    moves = [
        ("come", None, "S", 0.5),
        ("start", "S", "P", 2),
        ("finish", "P", "S", 3, "3 * risk"),
        ("go", "P", None, 1),
    ]
    return chain(*moves, agents={"traits": traits}, S=200, P=100)


@pytest.mark.parametrize("size", [1, 50, 10**6])
@pytest.mark.parametrize("model", [turnover(), osim.load("spar").with_parameters(mu=0.2, mu_star=0.3)])
def test_a_sample_has_the_same_rows_as_the_whole(model, size):
    whole, part = (simulate(model, "agents", population=300, history=history) for history in (True, size))
    assert whole.to_frame(flows=True).equals(part.to_frame(flows=True))
    assert len(part.people) == min(size, len(whole.people))
    for name in ("history", "stays", "prescriptions", "people"):
        table = getattr(whole, name)
        assert table[table["person"].isin(part.people["person"])].reset_index(drop=True).equals(getattr(part, name))


def test_everyone_who_ever_lived_is_as_likely_to_be_in_the_sample():
    model = osim.Model(
        compartments={"A": {"count": 10}, "B": {"count": 0}},
        transitions={"die": {"from": "A", "to": "B", "rate": 100, "replace": True}},
    )
    people = simulate(model, "agents", until=1, points=2, history=4, replicates=500).people
    chosen = np.zeros((500, 20))
    chosen[people["replicate"], people["person"]] = 1
    assert_mean(chosen, 0.2, variance=0.2 * 0.8)
    assert_law(chosen[:, :10].sum(axis=1), stats.hypergeom(20, 10, 4))


def test_looking_at_a_sample_on_the_way_does_not_change_it():
    looked, unseen = (osim.Community(turnover(), until=20, history=20, rng=1) for _ in range(2))
    for time in range(1, 21):
        looked.advance(time)
        assert len(looked.histories.people) == 20
    unseen.advance(20)
    assert looked.histories.stays.equals(unseen.histories.stays)


def test_the_size_that_is_advised_allows_for_growth(monkeypatch):
    monkeypatch.setattr(ram_limit, "free_memory", lambda: 1.2e8)
    model = chain(("come", None, "A", 0.1), A=1.0, population=100)
    with pytest.raises(osim.LimitError, match="2,000,000,000 agents, at the population's peak, need") as refusal:
        simulate(model, "agents", population=10**9, until=10, history=False)
    assert "history" not in str(refusal.value)
    size = int(re.search(r"up to about ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert simulate(model, "agents", population=size, until=10, history=False).population == size
