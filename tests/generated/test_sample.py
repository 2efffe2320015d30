"""A seeded sample of the random models, and proof that their checks can fail."""

import pytest

from opioidsim.core.lowering import expansion
from opioidsim.ode.solver import lsoda as solver
from opioidsim.ode.solver import small_counts

from . import checks
from .cases import make_case
from .grouped_cases import make_grouped_case

SEEDS = range(18)
LEVEL = 1e-4 / (len(SEEDS) * checks.COMPARISONS)


@pytest.mark.slow
@pytest.mark.parametrize("first", SEEDS[::3])
def test_three_random_models(first):
    """Between them they get every check. Now and then a model has no reference for any of its own."""
    outcomes = {
        (seed, name): found
        for seed in range(first, first + 3)
        for name, found in checks.run_checks(seed, LEVEL, checks.share_of(seed)).items()
    }
    assert not {key: message for key, (outcome, message) in outcomes.items() if outcome == checks.FAILED}
    assert checks.PASSED in [outcome for outcome, _ in outcomes.values()]


def test_the_models_have_every_kind_of_feature():
    features = set().union(*(make_case(seed).features for seed in range(200)))
    assert {"capacity", "band", "kink", "pulse", "zero rate", "drain", "trough", "extreme scale"} <= features
    assert {1e-12, 1e12} <= {make_case(seed).speed for seed in range(500)}


def fails(feature, check):
    """Whether a check fails on one of the first few models with this feature."""
    seeds = [seed for seed in range(200) if feature in make_case(seed).features][:6]
    return any(checks.run_checks(seed, LEVEL, [check])[check][0] == checks.FAILED for seed in seeds)


def test_a_solver_with_a_fixed_floor_is_caught(monkeypatch):
    monkeypatch.setattr(small_counts.SmallCounts, "_wanted", lambda self, *_: self.floors + 1e-4 * self.size)
    assert fails("trough", "ode")


def test_thresholds_that_are_never_found_are_caught(monkeypatch):
    monkeypatch.setattr(solver, "first_exit", lambda margins, start, end: None)
    assert fails("clinic", "ode")


def test_an_engine_that_runs_a_tenth_too_fast_is_caught(monkeypatch):
    simulate = checks.osim.simulate
    monkeypatch.setattr(
        checks.osim,
        "simulate",
        lambda model, *args, **more: simulate(model, *args, **more | {"until": 1.1 * model.until}),
    )
    assert fails("clinic", "ssa")


def test_the_grouped_models_have_every_kind_of_feature():
    features = set().union(*(make_grouped_case(seed).features for seed in range(60)))
    assert {"crossed groups", "empty group", "mixing", "move between groups", "star", "self-transition"} <= features
    assert {"linear table", "table in a file", "year", "intervention by count", "intervention by share"} <= features


def test_mixing_that_is_read_by_columns_is_caught(monkeypatch):
    read = expansion.read_mixing

    def transposed(*args):
        return {
            kind: {i: {j: row[i] for j, row in matrix.items() if i in row} for i in matrix}
            for kind, matrix in read(*args).items()
        }

    monkeypatch.setattr(expansion, "read_mixing", transposed)
    seeds = [seed for seed in range(60) if "mixing" in make_grouped_case(seed).features][:6]
    assert any(checks.run_checks(seed, LEVEL, ["grouped_ode"])["grouped_ode"][0] == checks.FAILED for seed in seeds)
