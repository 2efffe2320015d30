"""Groups and mixing, against equations written by hand. The random models in `generated` go further."""

import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import opioidsim as osim
from opioidsim.core.lowering.whole_people import round_in_strata

AGE = {"age": {"young": 0.3, "old": 0.7}}
CROSSED = AGE | {"town": ["north", "south"]}


def spar(**sections):
    return osim.load("spar").with_entries(**sections)


def sis(rate="2 * A", **more):
    moves = {"spread": {"from": "S", "to": "A", "rate": rate}, "recover": {"from": "A", "to": "S", "rate": 1}}
    compartments = {"S": "rest", "A": {"initial": {"young": 0.1, "old": 0.02}}}
    keys = {"groups": AGE, "compartments": compartments, "population": 1_000}
    return osim.Model(**keys | more | {"transitions": moves | more.get("transitions", {})})


@pytest.mark.parametrize("mixing", [{}, {"age": [[0.8, 0.2], [0.1, 0.9]]}])
def test_identical_groups_give_the_model_without_them(mixing):
    plain, grouped = osim.simulate("spar"), osim.simulate(spar(groups=CROSSED, mixing=mixing))
    assert grouped.compartments == plain.compartments
    np.testing.assert_allclose(grouped["A"], plain["A"], rtol=1e-8)
    np.testing.assert_allclose(grouped["A[young]"], 0.3 * plain["A"], rtol=1e-8)
    np.testing.assert_allclose(grouped["A[north, young]"], 0.15 * plain["A"], rtol=1e-8)
    np.testing.assert_allclose(grouped.flow("overdose"), plain.flow("overdose"), rtol=1e-8)


def test_arrivals_are_shared_among_the_groups():
    open_model = osim.load("vicodin-cvt")
    grouped = osim.simulate(open_model.with_entries(groups=AGE))
    for name, counts in osim.simulate(open_model).counts.items():
        np.testing.assert_allclose(grouped[f"{name}[old]"], 0.7 * counts, rtol=1e-7)


def test_mixing_uses_the_present_sizes_of_the_groups():
    mixing = np.array([[0.8, 0.2], [0.1, 0.9]])
    model = sis(mixing={"age": mixing}, transitions={"grow": {"from": "*[young]", "to": "*[old]", "rate": 0.5}})

    def slope(_, y):
        s, a = y.reshape(2, 2)
        net = 2 * s * (mixing @ (a / (s + a))) - a
        return np.concatenate([-net + 0.5 * s[0] * np.array([-1, 1]), net + 0.5 * a[0] * np.array([-1, 1])])

    true = solve_ivp(slope, (0, 10), [270, 686, 30, 14], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose([counts[0, -1] for counts in osim.simulate(model).counts.values()], true, rtol=1e-7)


@pytest.mark.parametrize(
    ("rate", "more", "hazards"),
    [
        ("A", {}, [0.044, 0.044]),
        ("A[young]", {}, [0.03, 0.03]),
        ("A[age]", {}, [0.03, 0.014]),
        ("A", {"mixing": {"age": [[1, 0], [0.5, 0.5]]}}, [0.1, 0.06]),
        ("A", {"mixing": {"age": {"old": {"young": 1}, "young": {"old": 1}}}}, [0.02, 0.1]),
        ("A[*]", {"mixing": {"age": [[1, 0], [0, 1]]}}, [0.044, 0.044]),
        ("b", {"parameters": {"b": {"value": {"young": 2, "*": 3}, "scale": 10}}}, [20, 30]),
        ("c / c[old]", {"parameters": {"b": {"value": {"young": 2, "old": 4}}, "c": "b + 1"}}, [0.6, 1]),
    ],
)
def test_what_a_name_means_in_a_rate(rate, more, hazards):
    network = sis(rate, **more).network()
    np.testing.assert_allclose(network.rates(0.0, network.initial)[:2], hazards, rtol=1e-14)


def test_an_empty_group_adds_nothing():
    network = sis("A", groups={"age": {"young": 1, "old": 0}}, mixing={"age": [[0.6, 0.4], [0.5, 0.5]]}).network()
    np.testing.assert_allclose(network.rates(0.0, network.initial)[:2], [0.06, 0.05])


def test_sizes_in_people_set_the_population_and_stay_whole():
    model = osim.Model(groups={"town": {"a": 7, "65+": 13, "New York": 29}}, compartments={"S": "rest"})
    assert model.population == 49 and model.initial_counts(49).tolist() == [7, 13, 29]


def test_a_single_first_case_is_not_lost_among_many_towns():
    model = spar(groups={"town": [f"t{i}" for i in range(50)]}).with_counts(A=1, R=0)
    people = model.network().whole_initial().reshape(4, 50)
    assert people.sum(axis=1).tolist() == [9_499, 500, 1, 0] and set(people.sum(axis=0)) == {200}


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(2, 30))
def test_rounding_keeps_each_total_and_moves_no_count_by_a_whole_person(seed, compartments, strata):
    exact = np.random.default_rng(seed).exponential(2.0, (compartments, strata))
    totals = np.round(exact.sum(axis=1))
    rounded = round_in_strata(exact, totals)
    assert (rounded.sum(axis=1) == totals).all() and (np.abs(rounded - exact) < 1).all()


def test_one_group_can_be_changed():
    model = spar(groups=CROSSED).with_parameters({"zeta[young]": 1.0}).with_parameters({"zeta[north]": 2.0})
    found = {key: value for key, value in model.constants.items() if key.startswith("zeta")}
    assert list(found.values()) == [2.0, 1.0, 2.0, 0.25] and model.ranges["zeta[old,south]"] == (0.2, 2)
    assert model.with_parameters(zeta=3).constants["zeta"] == 3
    network = model.with_relative({"zeta[old]": "10 * zeta"}).network()
    assert network.rates(0.0, network.initial)[20:24].tolist() == [2.0, 1.0, 20.0, 2.5]


def test_the_start_of_one_group_can_be_changed():
    model = spar(groups=AGE)
    assert model.with_initial({"A[young]": 0.1}).initial_counts(10_000)[4:6] == pytest.approx([300, 43.4])
    assert model.with_counts({"A[old]": 5}).initial_counts(10_000)[4:6] == pytest.approx([18.6, 5])
    assert model.with_counts(A=10).with_counts({"A[old]": 1}).initial_counts(10_000)[4:6] == pytest.approx([3, 1])


@pytest.mark.parametrize("name", ["spar-towns", "spahr-care"])
def test_a_model_survives_a_file_and_a_pickle(name):
    model = osim.load(name)
    for copy in (osim.Model.from_dict(tomllib.loads(osim.to_toml(model))), pickle.loads(pickle.dumps(model))):
        assert copy == model and hash(copy) == hash(model) and copy.equations() == model.equations()


def test_an_unknown_part_of_a_run_is_named():
    with pytest.raises(KeyError, match=r"Did you mean 'A\[young\]'"):
        osim.simulate(sis())["A[yong]"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mixing.age = [[0.8, 0.3], [0.1, 0.9]]", "the row of young adds up to 1.1, not 1"),
        ("mixing.age = [[1.1, -0.1], [0.1, 0.9]]", "Make it 0 or more"),
        ("mixing.age = [[1, 0]]", "needs a row for each of its 2 groups"),
        ("mixing.age = [[1, 0, 0], [0, 1, 0]]", "needs a share for each of its 2 groups"),
        ("mixing.ag = [[1, 0], [0, 1]]", "Did you mean 'age'"),
        ('mixing.age = [["delta", 0.9], [0, 1]]', "would not add up to 1 with another value of delta"),
        ('mixing.age = [["t", "1 - t"], [0, 1]]', "must be one number throughout"),
        ("groups.sex = { f = 0.5, m = 0.4 }", "add up to 0.9"),
        ("groups.risk = { young = 0.5, high = 0.5 }", "'young' is also a group by age"),
        ('groups.town = ["a,b"]', "without any of"),
        ("compartments.A = { initial = { yong = 0.1 } }", "Did you mean 'young'"),
        ("compartments.A = { initial = { young = 2 } }", "for young, it should be a share between 0 and 1"),
        ('parameters.zeta = { by = "age", value = { young = 1 } }', "has no value for old"),
        ('parameters.zeta = { by = "sex", value = 1 }', "unknown kind of group 'sex'"),
        ('transitions.treat = { rate = "A[older]" }', "Did you mean 'old'"),
        ('transitions.treat = { rate = "A[young,old]" }', "nobody is in two groups by age"),
        ('transitions.treat = { to = "R[olde]" }', "Did you mean 'old'"),
        ('transitions.birth = { to = "*[young]", rate = 1 }', "an arrival has none"),
        ('transitions.treat = { agent_rate = "entries(P[old])" }', "write just P"),
        ('affected = ["A[child]"]', "unknown group 'child'"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, line, message):
    (tmp_path / "m.toml").write_text(f'extends = "spar"\ngroups.age = {{ young = 0.3, old = 0.7 }}\n{line}\n')
    with pytest.raises(osim.ModelError, match=rf"{message}.*\(at line 3\)$"):
        osim.load(tmp_path / "m.toml")


def test_keys_that_overlap_must_say_which_holds():
    with pytest.raises(osim.ModelError, match='with a key "young,north"'):
        spar(groups=CROSSED, parameters={"zeta": {"value": {"young": 1, "north": 2, "*": 3}}})


@pytest.mark.parametrize(
    ("kinds", "size", "message"), [(12, 100, "compartments, past the limit of 5,000"), (1, 1_200, "limit of 50,000")]
)
def test_too_many_groups_are_refused_before_they_are_written_out(kinds, size, message):
    groups = {f"k{kind}": [f"g{kind}_{i}" for i in range(size)] for kind in range(kinds)}
    exits = {f"exit{i}": {"from": "*", "rate": 1} for i in range(10)}
    with pytest.raises(osim.ModelError, match=message):
        spar(groups=groups, transitions=exits)


@pytest.mark.parametrize(
    ("rate", "message"),
    [("zeta if R[age] < beds else 0", "compares R with 20"), ("A[old] / N", "divides a compartment")],
)
def test_a_likely_mistake_is_seen_through_the_groups(rate, message):
    with pytest.warns(osim.OpioidsimWarning, match=message):
        spar(
            groups=AGE,
            parameters={"beds": {"value": {"young": 20, "old": 30}}},
            transitions={"treat": {"from": "A", "to": "R", "rate": rate}},
        )


@pytest.mark.parametrize("irregular", [0, 3, 25])
def test_many_towns_with_contacts_in_common_mix_as_their_matrix_says(irregular):
    rng = np.random.default_rng(irregular)
    towns, ages = [f"t{i}" for i in range(25)], np.array([[0.8, 0.2], [0.1, 0.9]])
    matrix = 0.7 * np.eye(25) + 0.3 * rng.dirichlet(np.ones(25))
    matrix[:irregular] = rng.dirichlet(np.ones(25), irregular)
    network = sis("A", groups={"town": towns} | AGE, mixing={"town": matrix, "age": ages}).network()
    s, a = counts = rng.random((2, 25, 2))
    found = network.rates(0.0, counts.ravel())[:50].reshape(25, 2)
    np.testing.assert_allclose(found, matrix @ (a / (s + a)) @ ages.T, rtol=1e-13)


def test_a_sweep_follows_one_group_beside_the_whole_parameter():
    """Each group decays at its own rate, so the total has a closed form."""
    model = osim.Model(
        groups=AGE,
        compartments={"A": "rest", "R": 0},
        parameters={"k": {"value": {"young": 0.5, "old": 0.7}}},
        transitions={"go": {"from": "A", "to": "R", "rate": "k"}},
    )
    table = osim.sweep(model, {"k[young]": [0.1, 0.2], "k": [0.3, 0.3]}, until=1, workers=1)
    np.testing.assert_allclose(table["A"], 3_000 * np.exp([-0.1, -0.2]) + 7_000 * np.exp(-0.3), rtol=1e-5)


@pytest.mark.parametrize("whole", ["zeta", "initial_A"])
def test_changes_that_overlap_are_refused_in_any_order(whole):
    with pytest.raises(osim.ModelError, match='with a key "young,north"'):
        osim.sweep(spar(groups=CROSSED), {f"{whole}[young]": [0.1], f"{whole}[north]": [0.2]}, workers=1)


def test_a_warning_at_load_points_at_the_users_line(tmp_path):
    (tmp_path / "m.toml").write_text('extends = "spar"\ntransitions.treat = { rate = "P / N" }\n')
    with pytest.warns(osim.OpioidsimWarning) as caught:
        osim.load(tmp_path / "m.toml")
    assert caught[0].filename == __file__
