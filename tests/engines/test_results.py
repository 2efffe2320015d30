import numpy as np
import pytest
from support import simulate

import opioidsim as osim


@pytest.mark.parametrize("engine", ["ode", "ssa", "tau", "agents"])
def test_one_result_type_for_all_engines(engine):
    run = simulate("spar", engine, times=[0, 1, 2], replicates=4)
    rows = 1 if engine == "ode" else 4
    assert run["A"].shape == run.flow("overdose").shape == (rows, 3)
    frame = run.to_frame(flows=True)
    assert list(frame.columns[:7]) == ["replicate", "time", "S", "P", "A", "R", "flow_prescribe"]
    assert frame.query("time == 1")["P"].tolist() == run["P"][:, 1].tolist()
    assert run.summary().loc["A", "mean"] == pytest.approx(run["A"][:, -1].mean())
    assert run.summary(at=0).loc["P"].tolist() == [500, 0, 0, 500, 500, 500]
    axes = run.plot(["A"]).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (years)", "People")
    assert np.array_equal(axes.lines[-1].get_ydata(), run["A"].mean(axis=0))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run["a"], "Did you mean 'A'"),
        (lambda run: run.flow("overdoses"), "Did you mean 'overdose'"),
        (lambda run: run.history, "Use the agents engine"),
        (lambda run: run.summary(at=0.123), "nearest is 0.1"),
    ],
)
def test_asking_for_what_is_not_there(ask, message):
    with pytest.raises(osim.OpioidsimError, match=message):
        ask(osim.simulate("spar"))


@pytest.mark.parametrize(
    ("engine", "options", "message"),
    [
        ("agent", {}, "Did you mean 'agents'"),
        ("ssa", {"replicates": 0}, "replicates must be a whole number"),
        ("ssa", {"population": 10.5}, "population must be a whole number"),
        ("ssa", {"until": float("nan")}, "until must be a finite number"),
        ("ssa", {"times": [2, 1]}, "increasing"),
        ("ssa", {"times": [5], "until": 2}, "past until"),
        ("ssa", {"seed": -1}, "seed must be"),
        ("ssa", {"time_step": 0.1}, "setting of the agents engine"),
        ("tau", {"backend": "numpy"}, "reference for ssa"),
        ("tau", {"accuracy": 3}, "accuracy must be between"),
    ],
)
def test_bad_settings(engine, options, message):
    with pytest.raises(osim.SettingsError, match=message):
        osim.simulate("spar", engine, **options)


def test_progress_rises_to_one():
    seen = []
    simulate("spar", "ssa", replicates=512, progress=seen.append)
    assert seen == sorted(seen) and seen[-1] == 1
