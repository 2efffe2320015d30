"""The ODE of a large model, against closed forms and against equations written by hand for SciPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import opioidsim as osim
from opioidsim.core.expressions.parse import parse
from opioidsim.core.expressions.tree import Expr, count, name, total
from opioidsim.core.rates.structure import Formulas
from opioidsim.ode import vector_field
from opioidsim.ode.derivatives import Slopes
from opioidsim.ode.integrate import integrate
from opioidsim.ode.large.equations import LargeEquations
from opioidsim.ode.large.functions import GraphFunctions
from opioidsim.ode.large.linearisation import Linearisation
from opioidsim.ode.solver.lsoda import Solver, solving

TOWNS, PEOPLE = 70, 1_000
TIMES = np.linspace(0, 10, 21)
SPREAD = np.linspace(0, 1, TOWNS)


def by_town(values):
    return {"by": "town", "value": {f"t{g}": float(value) for g, value in enumerate(values)}}


def towns(*moves, start=None, number=TOWNS, **tables):
    """Everyone starts in S, apart from the shares in `start`. With three compartments, 70 towns are a large model."""
    compartments = {"S": "rest", "A": 0.0, "T": 0.0, **(start or {})}
    transitions = {key: {"from": source, "to": target, "rate": rate} for key, source, target, rate in moves}
    declared = {"compartments": compartments, "transitions": transitions, "population": number * PEOPLE}
    return osim.Model.from_dict({**declared, "groups": {"town": [f"t{g}" for g in range(number)]}, **tables})


def solve(model, times=TIMES):
    """Return the counts by compartment, town and time, after checking that the flows account for them."""
    network = model.network()
    assert vector_field.is_large(network)
    paths = integrate(network, times)
    counts, flows = paths.counts[:, 0], paths.flows[:, 0]
    assert counts - network.initial[:, None] == approx(network.stoichiometry @ flows, abs=1e-7 + 1e-13 * flows.max())
    return counts.reshape(len(model.compartments), -1, len(times))


@pytest.fixture
def always_large(monkeypatch):
    monkeypatch.setattr(vector_field, "MOST_SMALL_REACTIONS", 0)


def test_a_shared_sum_gives_the_logistic_curve_with_no_dense_matrix():
    model = towns(("spread", "S", "A", "0.8 * A"), start={"A": 0.01})
    network = model.network()
    counts = integrate(network, TIMES).counts[TOWNS, 0]
    assert counts == approx(PEOPLE / (1 + 99 * np.exp(-0.8 * TIMES)), rel=1e-8)
    assert "stoichiometry" not in vars(network)


@pytest.mark.parametrize("fast", [2.0, 1e6])
def test_dense_mixing_against_scipy(fast):
    mixing = np.random.default_rng(1).dirichlet(np.ones(TOWNS), TOWNS)
    beta = fast * (0.5 + SPREAD)
    model = towns(
        ("spread", "S", "A", "beta * A"),
        ("recover", "A", "S", fast / 2),
        ("treat", "A", "T", "0.1 * (1 + sin(t))"),
        start={"A": 0.01},
        parameters={"beta": by_town(beta)},
        mixing={"town": mixing.tolist()},
    )

    def slope(t, y):
        a, treated = y.reshape(2, -1)
        treat = 0.1 * (1 + np.sin(t)) * a
        return np.append(beta * (mixing @ a) * (1 - a - treated) - fast / 2 * a - treat, treat)

    exact = solve_ivp(slope, (0, 10), np.repeat([0.01, 0], TOWNS), "LSODA", TIMES, rtol=1e-11, atol=1e-14).y
    assert solve(model)[1:].reshape(exact.shape) == approx(PEOPLE * exact, rel=1e-6)


def test_stiff_equations_take_few_steps():
    model = towns(("spread", "S", "A", "2e8 * A"), ("recover", "A", "S", 1e8), start={"A": 0.01})
    with solving():
        solver = Solver(model.network(), 10.0, 1e-10)
        steps = sum(1 for _ in solver.steps())
    assert solver.y[TOWNS : 2 * TOWNS] == approx(PEOPLE / 2, rel=1e-8)
    assert steps < 500  # an explicit method would need over a hundred million


def test_people_pass_along_a_chain_as_poisson_says():
    stages = 300
    model = osim.Model(
        compartments={f"X{k}": float(k == 0) for k in range(stages)},
        transitions={f"on{k}": {"from": f"X{k}", "to": f"X{k + 1}", "rate": 10} for k in range(stages - 1)},
        population=PEOPLE,
    )
    exact = PEOPLE * stats.poisson.pmf(np.arange(stages)[:, None], 10 * TIMES)
    assert solve(model)[:, 0] == approx(exact, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("fast", [0, 1e6])
@pytest.mark.parametrize("caps", [np.full(TOWNS, 30.0), 20 + 10 * (np.arange(TOWNS) % 5)])
def test_every_ward_fills_stays_full_and_empties(caps, fast):
    model = towns(
        ("admit", None, "T", f"(50 if t < 6 else 0) / {PEOPLE} if T[town] * N < cap else 0"),
        ("leave", "T", None, 1),
        ("there", "S", "A", fast),
        ("back", "A", "S", fast),
        parameters={"cap": by_town(caps)},
    )
    filling = np.minimum(caps[:, None], 50 * -np.expm1(-np.minimum(TIMES, 6)))
    assert solve(model)[2] == approx(filling * np.exp(-np.maximum(TIMES - 6, 0)), rel=1e-7)


def test_clinics_drain_their_queues_and_then_pass_on_who_comes():
    places = 30 + 10 * (np.arange(TOWNS) % 3)
    model = towns(
        ("start", "S", "A", 0.01),
        ("treat", "A", "T", "places / (A[town] * N)"),
        start={"A": 0.1},
        parameters={"places": by_town(places)},
    )
    waiting = 100 + 900 * -np.expm1(-0.01 * TIMES) - places[:, None] * TIMES
    assert solve(model)[1] == approx(np.maximum(waiting, 0), abs=1e-6)


def test_kinks_against_scipy():
    caps = 100 + 50 * (np.arange(TOWNS) % 4)
    model = towns(
        ("admit", "S", "T", "min(0.2, max(0, cap - T[town] * N) / 500)"),
        ("leave", "T", "S", 0.1),
        parameters={"cap": by_town(caps)},
    )

    def slope(_, treated):
        return np.clip((caps - treated) / 500, 0, 0.2) * (PEOPLE - treated) - 0.1 * treated

    exact = solve_ivp(slope, (0, 10), np.zeros(TOWNS), "DOP853", TIMES, rtol=1e-13, atol=1e-12).y
    assert solve(model)[2] == approx(exact, rel=1e-7)


def test_tables_interventions_outputs_and_resuming():
    rows = np.linspace(0, 10, 201)
    hazards = 0.1 + 0.05 * np.cos(7 * rows)
    model = towns(
        ("start", "S", "A", "hazard"),
        parameters={"hazard": {"times": rows.tolist(), "values": hazards.tolist()}},
        interventions={"campaign": {"at": [4], "from": "S", "to": "T", "share": 0.5}},
        outputs={"cost": {"per_time": {"T": 2}}},
    )
    staying = TOWNS * PEOPLE * np.exp(-np.append(0, np.cumsum(hazards[:-1] * 0.05)))
    run = osim.simulate(model, resume=osim.simulate(model, until=3), until=10)
    assert run["S"][0, -1] == approx(staying[-1] / 2, rel=1e-8)
    assert run.output("cost")[0, -1] == approx(2 * 6 * staying[80] / 2, rel=1e-8)


WARDS = {
    "one threshold in two spellings": [
        ("admit", "S", "A", "0.1 if A[town] * N < cap else 0"),
        ("divert", "S", "T", "0.02 if cap <= A[town] * N else 0"),
        ("leave", "A", "S", 0.5),
    ],
    "one ward feeds the next": [
        ("admit", "S", "A", "0.2 if A[town] * N < cap else 0"),
        ("step", "A", "T", "1 if T[town] * N < 2 * cap else 0"),
        ("leave", "T", "S", 0.2),
    ],
    "a curved threshold": [
        ("admit", "S", "A", "0.2 if A[town] / (S[town] + A[town]) < cap / 1000 else 0"),
        ("leave", "A", "T", 0.5),
    ],
    "a moving threshold": [
        ("admit", "S", "A", "0.1 if A[town] * N < cap * (2 + sin(t)) else 0"),
        ("leave", "A", "S", 0.6),
    ],
    "one budget for all towns": [("admit", "S", "A", "cap / 200 if A < 0.05 else 0"), ("leave", "A", "T", 0.5)],
    "an overflow ward": [
        ("admit", "S", "A", "0.2 if A < 0.03 else 0"),
        ("overflow", "S", "T", "0.2 if A >= 0.03 and T < 0.02 else 0"),
        ("leave", "A", "S", 0.5),
        ("leave_too", "T", "S", 0.5),
    ],
}


@pytest.mark.parametrize("case", WARDS)
def test_slides_are_those_of_the_small_solver(case, request):
    model = towns(*WARDS[case], number=3, parameters={"cap": by_town([30, 30, 45])})
    small = integrate(model.network(), TIMES).counts[:, 0]
    request.getfixturevalue("always_large")
    assert solve(model).reshape(small.shape) == approx(small, rel=1e-6, abs=1e-6)


def test_many_thresholds_that_act_together_are_refused_by_name():
    model = towns(
        ("admit", "S", "A", "0.2 if A[town] * N < 30 else 0"),
        ("overflow", "S", "T", "0.2 if A[town] * N >= 30 and T[town] * N < 20 else 0"),
        ("leave", "A", "S", 0.5),
    )
    with pytest.raises(osim.LimitError, match=r"thresholds that act together, such as `.*` in 'admit\[t0\]'"):
        osim.simulate(model, until=10)


@pytest.mark.usefixtures("always_large")
@pytest.mark.parametrize(("spread", "length"), [("b * A", 400), ("b * (1 - S)", 30)])
def test_a_lost_count_that_would_return_is_refused(spread, length):
    moves = ("spread", "S", "A", spread), ("recover", "A", "S", 2)
    model = towns(*moves, start={"A": 0.02}, number=1, parameters={"b": f"0 if t < {length} else 4"})
    with pytest.raises(osim.LimitError, match="would now grow back"):
        osim.simulate(model, until=2 * length + 1)


@pytest.mark.parametrize(
    "text",
    [
        "x * y * x / (z + t)",
        "x ** y - sqrt(z) * log(x)",
        "exp(-x * t) + sin(y) * cos(z)",
        "min(x, y, z) * max(x, 2 * z) + abs(x - y)",
        "x * all if y > z else log(-x)",
        "all / (1 + nested) + floor(y)",
    ],
)
def test_slopes_match_finite_differences(text):
    everyone = total(*map(count, range(12)))
    meanings = {name(key): count(i) for i, key in enumerate("xyz")}
    meanings[name("all")] = everyone
    meanings[name("nested")] = total(*(Expr("mul", count(i), everyone) for i in range(12)))
    functions = GraphFunctions(Formulas((), (), ()), [parse(text).replace(meanings.get)], 12)
    row, state, steps = np.zeros(1), np.linspace(2.9, 0.3, 12), 1e-6 * np.eye(12)
    with np.errstate(invalid="ignore"):
        by_count = (functions(row, 0.5, state[:, None] + steps) - functions(row, 0.5, state[:, None] - steps)) / 2e-6
        by_time = (functions(row, 0.5 + 1e-6, state) - functions(row, 0.5 - 1e-6, state)) / 2e-6
        assert functions.by_count(row, 0.5, state) == approx(by_count, rel=1e-6, abs=1e-8)
        assert functions.gradients(row, 0.5, state, [0]).toarray() == approx(by_count, rel=1e-6, abs=1e-8)
        assert functions.by_time(row, 0.5, state) == approx(by_time, rel=1e-6, abs=1e-8)
        assert functions.along(row, 0.5, state, state) == approx(by_count @ state + by_time, rel=1e-6, abs=1e-7)


def test_slopes_by_the_parameters_are_those_worked_by_hand():
    table = {"times": [0, 1], "values": [2, 3]}
    network = towns(
        ("spread", "S", "A", "b * supply * A"), start={"A": 0.1}, parameters={"b": 5, "supply": table}
    ).network()
    slopes = Slopes(network)
    arguments = 1.5, network.initial, slopes.row
    assert slopes.flux(*arguments) == approx(5 * 3 * 0.1 * 900)
    assert slopes.by_value(*arguments)[:, slopes.keys.index("b")] == approx(3 * 0.1 * 900)
    assert slopes.by_state(*arguments)[0, [0, 1, TOWNS + 1]] == approx([5 * 3 * 0.1, 0, 5 * 3 * 900 / (TOWNS * PEOPLE)])


def test_the_sparse_solve_is_that_of_the_dense_jacobian():
    network = towns(("spread", "S", "A", "3 * A"), ("treat", "A", "T", 1), start={"A": 0.1}).network()
    solver = Solver(network, 1.0, 1e-10)
    assert isinstance(solver.equations, LargeEquations)
    linearisation = solver.equations.linearisation(0.0, solver.y)
    assert linearisation.slopes.nnz + linearisation.constraints.nnz == 4 * TOWNS + 1

    slopes = np.zeros((2 * TOWNS, 3 * TOWNS))  # by hand: 900 people in each S, and a share of 0.1 in A
    slopes[:TOWNS, :TOWNS] = 0.3 * np.eye(TOWNS)
    slopes[:TOWNS, TOWNS : 2 * TOWNS] = 3 * 900 / network.population
    slopes[TOWNS:, TOWNS : 2 * TOWNS] = np.eye(TOWNS)
    jacobian = np.zeros((5 * TOWNS, 5 * TOWNS))
    jacobian[:, : 3 * TOWNS] = np.vstack([network.stoichiometry @ slopes, slopes])
    right, shift = np.cos(np.arange(5 * TOWNS)) + 0j, 2 + 1j
    assert linearisation.solver(shift)(right) == approx(np.linalg.solve(shift * np.eye(5 * TOWNS) - jacobian, right))


def test_the_growth_of_a_trace_is_the_leading_eigenvalue():
    # A latent stage and an active one, and a third empty compartment that they never reach.
    jacobian = sparse.csr_array([[-1.0, 4, 0], [1, -1, 0], [0, 0, 9]])
    linearisation = Linearisation(sparse.eye_array(3), jacobian, sparse.csr_array((0, 3)))
    assert linearisation.growth_rate(np.ones(3, bool), np.arange(3) == 1, lambda trace: trace) == approx(1)
