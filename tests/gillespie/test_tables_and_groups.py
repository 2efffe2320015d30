"""Long tables, transitions that move nobody, and mixing with an empty group, in the count process."""

import numpy as np
import pytest
from scipy import stats
from support import assert_law, assert_mean, chain, simulate

import opioidsim as osim

ENGINES = ["ssa", "tau", "coupled ssa", "coupled tau"]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("between", ["step", "linear"])
def test_no_row_of_a_long_table_is_stepped_over(engine, between):
    """One row in 10,000 holds over half of the hazard. Stepped or linear, the area under the table is the same."""
    times, values = np.arange(10_000) / 1_000, 0.02 + 0.01 * (np.arange(10_000) % 2)
    values[6_123], values[-1] = 400, values[0]
    table = {"times": times.tolist(), "values": values.tolist(), "between": between}
    run = simulate(
        chain(("quit", "A", "R", "k"), parameters={"k": table}, A=2_000, R=0), engine, times=[10], replicates=200
    )
    assert_law(run["A"][:, 0], stats.binom(2_000, np.exp(-values.sum() / 1_000)))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("people", [5, 2_000])
def test_a_transition_that_moves_nobody_is_counted(engine, people):
    """Each person is there for a time min(T, 2), with T exponential, and has events at the rate 3 meanwhile."""
    model = chain(("quit", "A", "R", 1), ("nonfatal", "A", "A", 3), A=people, R=0)
    counted = simulate(model, engine, times=[2], replicates=1_000).flows["nonfatal"][:, 0]
    stay, square = 1 - np.exp(-2), 2 - 6 * np.exp(-2)
    variance = people * (3 * stay + 9 * (square - stay**2))
    assert_mean(counted, 3 * people * stay, variance=variance)
    assert_mean((counted - 3 * people * stay) ** 2, variance)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_empty_group_adds_nothing_to_mixing(engine):
    """Nobody can join the empty group, so half of the contacts are with nobody, and the share in A is fixed."""
    model = osim.Model(
        population=1_000,
        groups={"town": {"here": 1.0, "gone": 0.0}},
        mixing={"town": [[0.5, 0.5], [0.5, 0.5]]},
        compartments={"S": "rest", "A": 0.4, "R": 0.0},
        transitions={"meet": {"from": "S", "to": "R", "rate": "A"}},
    )
    run = simulate(model, engine, times=[2], replicates=2_000)
    assert_law(run["S"][:, 0], stats.binom(600, np.exp(-0.4)))
