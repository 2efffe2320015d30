"""Tables, the calendar, interventions and outputs as a model declares them. Each engine has tests of its own."""

import datetime

import numpy as np
import pytest

import opioidsim as osim


def decay(rate, **more):
    moves = {"go": {"from": "A", "to": "R", "rate": rate}}
    return osim.Model(compartments={"A": {"count": 1_000}, "R": {"count": 0}}, transitions=moves, **more)


def rates_at(model, *times):
    network = model.network()
    return [float(network.rates(time, network.initial)[0]) for time in times]


@pytest.mark.parametrize(("between", "values"), [("step", [4, 4, 4, 2, 6, 6]), ("linear", [4, 4, 3, 2, 6, 6])])
@pytest.mark.parametrize("times", [[1, 2, 4], [2014, 2015, 2017], ["2014", "2015-01", datetime.date(2017, 1, 1)]])
def test_a_table_is_held_beyond_its_ends(times, between, values):
    table = {"times": times, "values": np.array([2, 1, 3]), "between": between, "scale": 2}
    assert rates_at(decay("r", origin=2013, parameters={"r": table}), 0, 1, 1.5, 2, 4, 9) == values


def test_each_group_may_have_a_table():
    value = {"young": {"times": [0, 2], "values": [0, 4]}, "old": 7}
    model = decay("r", groups={"age": ["young", "old"]}, parameters={"r": {"value": value, "between": "linear"}})
    assert model.network().rates(1.0, model.network().initial).tolist() == [2, 7]


def test_the_year_switches_exactly_on_time():
    model = decay("1 if year < 2018 else 2", origin=2013, until=2020)
    assert model.until == 7 and rates_at(model, np.nextafter(5, 0), 5) == [1, 2]
    assert rates_at(decay("year - 2000", origin="2013-07", time_unit="month"), 0, 6) == [13.5, 14]


def test_a_run_speaks_in_years():
    run = osim.simulate(decay(0.1, origin=2013), until=2023, points=3)
    assert run.times.tolist() == [0, 5, 10] and run.to_frame()["year"].tolist() == [2013, 2018, 2023]
    assert run.summary(at=2018).loc["A", "mean"] == pytest.approx(1_000 * np.exp(-0.5))
    assert osim.simulate(run.model, times=["2013-07", datetime.date(2014, 1, 1)]).times.tolist() == [0.5, 1]
    with pytest.raises(osim.SettingsError, match="not after the model's origin"):
        osim.simulate(run.model, until=2010)


@pytest.mark.parametrize("origin", [None, 2013])
def test_a_parameter_called_year_stays_that_parameter(origin):
    model = decay("1 if year < 2018 else 2", origin=origin, parameters={"year": 2020})
    assert rates_at(model, 0) == [2] and model.constants == {"year": 2020}


def test_a_self_transition_is_counted_and_moves_nobody():
    model = decay(0).with_entries(transitions={"nonfatal": {"from": "A", "to": "A", "rate": 0.1}})
    run = osim.simulate(model)
    assert (run["A"] == 1_000).all() and run.flow("nonfatal")[0, -1] == pytest.approx(1_000)


def test_an_output_that_only_rounding_puts_before_an_intervention_shows_it():
    model = decay(0, interventions={"all": {"at": 0.9, "from": "A", "to": "R", "share": 1}})
    assert 3 * 0.3 < 0.9
    assert osim.simulate(model, times=[0.6, 3 * 0.3])["R"].tolist() == [[0, 1_000]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("parameters.zeta = { times = [0, 2, 1], values = [1, 2, 3] }", "number 3 is 1, after 2. Sort them"),
        ("parameters.zeta = { times = [0, 1], values = [1] }", "2 times and 1 values"),
        ("parameters.zeta = { times = [0, 1] }", "needs both times and values"),
        ('parameters.zeta = { times = [0], values = [1], between = "spline" }', "'step' or 'linear'"),
        ("parameters.zeta = { times = [2013, 2014], values = [1, 2] }", "as in origin = 2013"),
        ('parameters.zeta = "year - 2000"', "year needs a calendar"),
        ("until = 2030-01-01", "needs a calendar"),
        ('origin = "soon"', "should be"),
        ('interventions.c = { at = [6, 5], from = "A", to = "R", share = 0.3 }', "must increase"),
        ('interventions.c = { at = 2026, from = "A", to = "R", share = 0.3 }', "looks like a calendar year"),
        ('interventions.c = { at = -1, from = "A", to = "R", share = 0.3 }', "before the run starts"),
        ('interventions.c = { at = 5, from = "A", to = "R", share = 30 }', "a share from 0 to 1"),
        ('interventions.c = { at = 5, from = "A", to = "R", count = 0.5 }', "a whole number of people"),
        ('interventions.c = { at = 5, from = "A", to = "R" }', "needs a share"),
        ('interventions.c = { at = 5, from = "A", to = "R", share = "A" }', "cannot depend on a compartment"),
        ('interventions.c = { at = 5, from = "A", to = "R", share = "epsilon" }', "its share is 3 at t = 5"),
        ('interventions.treat = { at = 5, from = "A", to = "R", share = 1 }', "is also a transition"),
        ("outputs.c = { per_event = { overdos = 1 } }", "Did you mean 'overdose'"),
        ("outputs.c = { per_time = { treat = 1 } }", "unknown compartment 'treat'"),
        ('outputs.c = { per_time = { R = "t" } }', "cannot change with time"),
        ("outputs.c = { per_time = { R = 1 }, discount = -0.03 }", "negative discount"),
        ("outputs.c = { discount = 0.03 }", "counts nothing"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, line, message):
    (tmp_path / "m.toml").write_text(f'extends = "spar"\n{line}\n')
    with pytest.raises(osim.ModelError, match=rf"{message}.*\(at line 2\)$"):
        osim.load(tmp_path / "m.toml")


def test_a_scenario_that_changes_one_price_keeps_the_others():
    cost = {"per_time": {"A": 1, "R": 2}, "per_event": {"go": 5}, "discount": 0.1}
    policy = {"costlier": {"outputs": {"cost": {"per_time": {"A": 4}}}}}
    result = osim.scenarios(decay(0.2, outputs={"cost": cost}), policy, "ode", outcomes="cost")
    assert result.table["averted"].item() == pytest.approx(-3 * 1_000 * (1 - np.exp(-3)) / 0.3)


def test_a_bare_year_in_a_model_in_days_is_pointed_out():
    daily = {"origin": 2020, "time_unit": "day", "until": "2023"}
    with pytest.warns(osim.OpioidsimWarning, match='2,021 days after the origin.*"2021-01-01"'):
        decay(0, interventions={"c": {"at": 2021, "from": "A", "to": "R", "share": 1}}, **daily)
    with pytest.warns(osim.OpioidsimWarning, match="2,024 days after the origin"):
        osim.simulate(decay(0, **daily), until=2024)


@pytest.mark.parametrize("command", ["run", pytest.param("variability", marks=pytest.mark.slow)])
def test_a_command_takes_a_date(cli, command):
    code, out, _ = cli([command, "spahr-care", "--set", "places=1000", "--until", "2026-07-01"])
    assert code == 0 and "t = 0.5 (2026.5)" in out
    code, _, err = cli([command, "spar", "--until", "2026-07-01"])
    assert code != 0 and "origin" in err
