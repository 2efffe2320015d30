"""Stored runs with groups, tables, a calendar, interventions and outputs, and runs that resumed another."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_same_run, simulate

import opioidsim as osim

FIXTURE = ROOT / "tests/fixtures/run-format-3"
ENGINES = ["ode", "ssa", *(pytest.param(name, marks=pytest.mark.slow) for name in ("tau", "agents"))]
TOWN = osim.Model(
    name="town",
    origin="2013-07",
    until="2016",
    groups={"age": {"young": 20, "45/64": 40}},
    compartments={"A": "rest", "R": {"count": 0}},
    parameters={"zeta": {"times": ["2013", "2014-03-01"], "values": [0.1, 0.4]}},
    transitions={
        "treat": {"from": "A", "to": "R", "rate": "zeta"},
        "grow": {"from": "*[young]", "to": "*[45/64]", "rate": 0.2},
    },
    interventions={"campaign": {"at": ["2014-07", 2015], "from": "A", "to": "R", "share": 0.3}},
    outputs={"time": {"per_time": {"R": 10}, "per_event": {"campaign": 5}, "discount": 0.03}},
)


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def assert_kept_and_repeated(run, folder):
    stored = osim.open_run(run.save(folder))
    assert manifest(folder)["format"] == 3 and stored.model == run.model
    assert_same_run(stored, run)
    assert list(stored.counts) == list(run.counts) and np.array_equal(stored.output("time"), run.output("time"))
    assert osim.repeat(folder, workers=1).notes == ("Every number is the same.",)
    return stored


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_is_kept_and_repeated(tmp_path, engine):
    assert_kept_and_repeated(simulate(TOWN, engine, points=4, replicates=2), tmp_path)
    assert list(pd.read_parquet(tmp_path / "outputs.parquet")) == ["replicate", "time", "time_"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_resumed_run_is_repeated_without_the_run_before(tmp_path, engine):
    first = simulate(TOWN, engine, until=1, points=3, replicates=2)  # it ends just after a campaign
    second = simulate(TOWN.with_parameters(zeta=1), engine, resume=first, until=2, points=3)
    stored = assert_kept_and_repeated(second, tmp_path / "second")
    assert (stored.checkpoint.time, stored.checkpoint.done) == (1, ("campaign",))
    third = simulate(TOWN, engine, resume=second, points=3)
    assert_same_run(simulate(TOWN, engine, resume=tmp_path / "second", points=3), third)
    assert_kept_and_repeated(third, tmp_path / "second")

    first.save(tmp_path / "second")  # nothing of the runs that it replaces is left
    assert not [path for path in (tmp_path / "second").iterdir() if path.name.startswith(("earlier", "checkpoint"))]


def test_a_stored_time_is_never_taken_for_a_year(tmp_path):
    model = osim.Model(origin=2000, time_unit="month", compartments={"A": {"count": 5}})
    run = osim.simulate(model, until="2170", points=2)
    assert osim.repeat(run.save(tmp_path)).run.times.tolist() == [0, 2040]


@pytest.mark.parametrize(
    ("change", "version"),
    [
        ({}, 1),
        ({"parameters": {"year": 2}}, 1),
        ({"origin": 2013}, 3),
        ({"parameters": {"k": {"value": 1, "scale": 2}}}, 3),
        ({"transitions": {"stay": {"from": "A", "to": "A", "rate": 1}}}, 3),
    ],
)
def test_the_oldest_format_that_can_hold_a_run_is_used(tmp_path, change, version):
    osim.simulate(osim.Model(compartments={"A": {"count": 5}}, **change), points=2).save(tmp_path)
    assert manifest(tmp_path)["format"] == version


def test_format_3_still_opens():
    run = osim.open_run(FIXTURE)
    assert (run.engine, run.years.tolist(), run.checkpoint.time) == ("ssa", [2014.5, 2015.25, 2016], 1)
    assert run.model == TOWN and (run["A"] + run["R"]).tolist() == [[60] * 3] * 2
    assert np.array_equal(run["R"], run.flow("treat") + run.flow("campaign"))
    assert np.array_equal(run.checkpoint.counts[0], run["A[young]"][:, 0])
    assert np.array_equal(run.checkpoint.outputs["time"], run.output("time")[:, 0])


def test_a_lost_checkpoint_is_named(tmp_path):
    shutil.copy(FIXTURE / "manifest.json", tmp_path)
    with pytest.raises(osim.StorageError, match=r"checkpoint.parquet: is missing. It says where this run began"):
        osim.repeat(tmp_path)


def test_repeat_notices_another_output(tmp_path):
    run = simulate(TOWN, "ssa", points=3)
    run.outputs["time"][0, -1] *= 1.001
    assert "the output time differs" in osim.repeat(run.save(tmp_path)).notes[0]


def test_xarray_has_totals_parts_outputs_and_years():
    pytest.importorskip("xarray")
    run = osim.open_run(FIXTURE)
    dataset = run.to_xarray()
    assert np.array_equal(dataset["A"], dataset["A[young]"] + dataset["A[45_64]"])
    assert np.array_equal(dataset["output_time"], run.output("time")) and dataset["year"][-1] == 2016
