import json
import os
import shutil
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, assert_same_run, chain, contents, python, simulate

import opioidsim as osim

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds to nobody")
SPAR = osim.load("spar")


@pytest.fixture
def stored(tmp_path):
    return simulate("spar", "ssa", population=5_000, points=5, replicates=3).save(tmp_path / "run")


def edit(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("model", "engine", "options"),
    [
        (SPAR, "ode", {"times": [0.1, 1 / 3], "until": 7}),
        (SPAR.with_parameters(alpha="0.15 if t < 5 else 0.05"), "ssa", {"seed": 2**80}),
        (SPAR.held(3).starting_from([0.7, 0.1, 0.1, 0.1]), "numpy", {"population": 100}),
        (SPAR, "tau", {"population": 10**11, "accuracy": 0.1}),
        (SPAR, "coupled ssa", {"times": [4]}),
        ("spar-uneven-risk", "agents", {"times": [1, 2]}),
        ("vicodin-cvt", "coupled agents", {}),
        ("spar-illicit-network", "agents", {"time_step": 0.5, "history": False}),
        (chain(("time", "time", "time_", 1), time=3, time_=0, replicate=1), "agents", {}),
        (chain(X=1), "agents", {}),
    ],
)
def test_a_run_comes_back_whole_and_repeats(tmp_path, model, engine, options):
    run = simulate(
        model, engine, **({"replicates": 3, "population": 400} if model in (SPAR, str(model)) else {}) | options
    )
    back = osim.open_run(run.save(tmp_path / "a b" / "é"))
    assert_same_run(run, back)
    assert back.model == run.model and list(back.model.transitions) == list(run.model.transitions)
    again = osim.repeat(tmp_path / "a b" / "é", workers=1)
    assert again.same and again.notes == ("Every number is the same.",)
    assert_same_run(run, again.run)


@pytest.mark.parametrize("suffix", ["toml", "xml"])
def test_the_manifest_alone_repeats_a_run_whose_model_file_is_gone(tmp_path, suffix):
    source = tmp_path / f"town.{suffix}"
    source.write_text('extends = "spar"' if suffix == "toml" else osim.to_sbml(SPAR), encoding="utf-8")
    run = simulate(osim.load(source).with_parameters(zeta=0.5).with_counts(A=9), "ssa", replicates=2)
    text = (run.save(tmp_path / "run") / "manifest.json").read_text()
    source.unlink()
    (tmp_path / "alone.json").write_text(text)
    assert str(tmp_path) not in text and osim.repeat(tmp_path / "alone.json").same
    assert osim.open_run(tmp_path / "run").model.constants == run.model.constants


def test_the_tables_open_with_pandas_alone(tmp_path):
    run = simulate("spar", "agents", population=300, replicates=2)
    folder = run.save(tmp_path)
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "counts.parquet"), run.to_frame())
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "history.parquet"), run.history)
    assert np.array_equal(pd.read_parquet(folder / "flows.parquet")["treat"], run.flow("treat").ravel())


def test_format_1_still_opens(tmp_path):
    run = osim.open_run(ROOT / "tests/fixtures/run-format-1")
    assert (run.engine, run.population, run.seed, run.model.constants["zeta"]) == ("agents", 20, 1, 0.5)
    assert sum(run[key] for key in "SPAR").tolist() == [[20] * 3] * 2 and run["A"][:, 0].tolist() == [4, 4]
    assert len(run.history) == sum(run.flow(key)[:, -1].sum() for key in run.flows) > 0
    assert len(run.prescriptions) and run.people["frailty"].nunique() == len(run.people)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda at: edit(at, format=4), "newer format 4.*Upgrade"),
        (lambda at: edit(at, format="1"), "no format version"),
        (lambda at: edit(at, seed=2), "checksum does not match"),
        (lambda at: (at / "manifest.json").write_text("[]"), "not the manifest"),
        (lambda at: (at / "manifest.json").write_text(""), "not valid JSON"),
        (lambda at: (at / "manifest.json").unlink(), "there is no manifest.json"),
        (lambda at: (at / "flows.parquet").unlink(), "flows.parquet: is missing"),
        (lambda at: shutil.copy(at / "flows.parquet", at / "counts.parquet"), "counts.parquet: is damaged"),
    ],
)
def test_damage_is_named(stored, harm, message):
    harm(stored)
    with pytest.raises(osim.StorageError, match=message):
        osim.open_run(stored)


@pytest.mark.slow
@settings(max_examples=150)
@given(name=st.sampled_from(["manifest.json", "counts.parquet"]), place=st.floats(0, 1), byte=st.binary(max_size=1))
def test_no_changed_byte_gives_other_numbers_or_a_traceback(tmp_path_factory, name, place, byte):
    original, folder = ROOT / "tests/fixtures/run-format-1", tmp_path_factory.mktemp("run")
    shutil.copytree(original, folder, dirs_exist_ok=True)
    content = (folder / name).read_bytes()
    at = int(place * len(content))
    (folder / name).write_bytes(content[:at] + byte + content[at + 1 :])
    try:
        run = osim.open_run(folder)
    except osim.StorageError as error:
        assert name in str(error)
    else:
        assert_same_run(run, osim.open_run(original))


def test_a_manifest_saved_again_by_an_editor_still_opens(stored):
    path, run = stored / "manifest.json", osim.open_run(stored)
    path.write_text(path.read_text().replace("10.0,", "10,").replace("\n", "\r\n"), encoding="utf-16")
    assert_same_run(osim.open_run(stored), run)


def test_repeat_can_fail(cli, stored):
    assert cli(f"repeat {stored}")[0] == 0
    (stored / "counts.parquet").write_bytes(b"")
    code, _, err = cli(f"repeat {stored}")
    assert code == 2 and "counts.parquet: is damaged" in err
    assert cli(f"repeat {stored} --out new")[0] == 0 and osim.open_run("new").replicates == 3
    edit(stored, seed=2, versions={"numpy": "1.0"})
    code, out, _ = cli(f"repeat {stored} --out other")
    assert code == 1 and "numbers differ" in out and "edited" in out and "numpy 1.0 is now" in out


@pytest.mark.parametrize(
    ("engine", "factor", "same"), [("ode", 1 + 1e-10, True), ("ode", 1.001, False), ("ssa", 2, False)]
)
def test_repeat_says_where_stored_numbers_are_not_those_of_today(tmp_path, engine, factor, same):
    run = simulate("spar", engine)
    run["A"][0, 50] *= factor
    result = osim.repeat(run.save(tmp_path))
    assert result.same == same and ("rounding" if same else "in replicate 0 at t = 5") in result.notes[0]


def test_a_subclass_is_not_stored_but_asked_for(tmp_path):
    class Town(osim.Community):
        pass

    simulate("spar", "agents", population=100, community=Town).save(tmp_path)
    with pytest.raises(osim.StorageError, match="Town.*community="):
        osim.repeat(tmp_path)
    assert osim.repeat(tmp_path, community=Town).same


def test_saving_replaces_a_run_and_nothing_else(tmp_path):
    simulate("spar", "agents", population=100).save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    run = simulate("spar", "ode")
    assert_same_run(osim.open_run(run.save(tmp_path)), run)
    assert set(contents(tmp_path)) - {".lock"} == {"counts.parquet", "flows.parquet", "manifest.json", "notes.txt"}
    for name in ("manifest.json", "counts.parquet", "_manifest.json"):
        (folder := tmp_path / f"has{name}").mkdir()
        (folder / name).write_text("{}")
        with pytest.raises(osim.StorageError, match="Choose another folder"):
            run.save(folder)
        assert contents(folder) == {name: b"{}"}


SAVER = """
import os, pathlib, resource, shutil, signal, sys
import opioidsim as osim

new, rename = osim.open_run(sys.argv[1]), pathlib.Path.replace
for step in range(12):  # five tables wait, the manifest changes, five tables move in; then a full disk
    shutil.copytree("run", f"run{step}")
    if os.fork() == 0:
        left = iter(range(step + 1 if step < 11 else 99))
        def replace(*args):
            if next(left) == step < 11:
                os.kill(os.getpid(), signal.SIGKILL)
            return rename(*args)
        pathlib.Path.replace = replace
        if step == 11:
            resource.setrlimit(resource.RLIMIT_FSIZE, (3_000, 3_000))
        try:
            new.save(f"run{step}")
        except osim.StorageError as error:
            print(error, flush=True)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_at_any_step_of_saving_or_a_full_disk_leaves_the_old_run_or_the_new(stored):
    fixture = ROOT / "tests/fixtures/run-format-1"
    lines = python("-c", SAVER, fixture, cwd=stored.parent).stdout.splitlines()
    assert lines[:11] == [str(-signal.SIGKILL)] * 11 and "Make room on the disk" in lines[11]
    for step in range(11):
        assert_same_run(osim.open_run(f"{stored}{step}"), osim.open_run(stored if step < 6 else fixture))
        osim.open_run(stored).save(f"{stored}{step}")
        assert not [name for name in contents(f"{stored}{step}") if name.endswith(".part") or "history" in name]
    assert contents(f"{stored}11") == contents(stored)


def test_the_run_command_stores_its_run(cli):
    assert cli("run spar --engine ssa --set zeta=0.5 --replicates 5 --seed 3 --out o")[0] == 0
    assert_same_run(osim.open_run("o"), osim.simulate(SPAR.with_parameters(zeta=0.5), "ssa", replicates=5, seed=3))


def test_to_xarray(monkeypatch):
    pytest.importorskip("xarray")
    run = simulate("spar", "ssa", replicates=4)
    data = run.to_xarray()
    assert np.array_equal(data["A"].sel(time=5), run["A"][:, 50]) and data["flow_treat"].dims == ("replicate", "time")
    assert (data.attrs["seed"], data["time"].attrs["units"], data["A"].attrs["long_name"]) == (
        1,
        "year",
        "With addiction",
    )
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(osim.SettingsError, match=r"opioidsim\[xarray\]"):
        run.to_xarray()


def test_repeat_names_a_method_that_has_changed(cli, stored):
    edit(stored, seed=2, methods=dict.fromkeys(("ode", "ssa", "tau", "agents"), "an older method"))
    code, out, _ = cli(f"repeat {stored} --out other")
    assert code == 1 and "not 'an older method'" in " ".join(out.split())
