"""Tables, questions and storage for logs with per-course traits, and for logs of a sample. The logs are hand-made."""

import dataclasses
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_run

import opioidsim as osim
from opioidsim.core.results.histories import Histories, Log, SampledPeople
from opioidsim.core.store.runs import numbers_digest
from opioidsim.core.validate import history_setting

NAN = np.nan
MODEL = osim.Model(
    compartments={
        "S": {"count": 2},
        "P": {"count": 1, "prescribed": True, "drug": "pill"},
        "Q": {"count": 0, "prescribed": True, "drug": "pill"},
    },
    transitions={
        "prescribe": {"from": "S", "to": "P", "rate": 1},
        "refill": {"from": "P", "to": "Q", "rate": 1},
        "back": {"from": "Q", "to": "P", "rate": 1},
        "finish": {"from": "P", "to": "S", "rate": 1},
        "die": {"from": "Q", "to": "P", "rate": 1, "replace": True},
        "arrive": {"to": "P", "rate": 1},
        "leave": {"from": "S", "rate": 1},
    },
    agents={
        "traits": {
            "dose": {"distribution": "exponential", "per": "pill"},
            "risk": {"distribution": "exponential"},
            "number": {"distribution": "exponential", "per": "Q"},
        }
    },
)
# The time, person, transition and newcomer of each event, and the dose and number of the stay that it begins.
EVENTS = [
    (1, 0, "prescribe", -1, 20, NAN),
    (2, 0, "refill", -1, 20, 1),
    (3, 2, "finish", -1, NAN, NAN),
    (4, 0, "back", -1, 20, NAN),
    (5, 0, "refill", -1, 20, 2),
    (6, 3, "arrive", 3, 30, NAN),
    (7, 0, "die", 4, 40, NAN),
    (8, 1, "leave", -1, NAN, NAN),
    (9, 4, "refill", -1, 40, 3),
]
# Each person's first compartment, time of entry, first dose and risk.
PEOPLE = [(0, 0, NAN, 0.1), (0, 0, NAN, 0.2), (1, 0, 10, 0.3), (1, 6, 30, 0.4), (1, 7, 40, 0.5)]
TABLES = ("events", "stays", "prescriptions", "people")


def log_of(sample=None):
    """The log of everyone, or of the people in a sample."""
    events = [event for event in EVENTS if sample is None or event[1] in sample]
    time, person, names, newcomer, dose, number = ([event[column] for event in events] for column in range(6))
    first, entered, first_dose, risk = np.array(PEOPLE).T
    rows = [0, 1, 2] if sample is None else list(sample)
    log = Log(
        start=first[rows].astype(np.int16),
        time=np.array(time, float),
        person=np.array(person, int),
        transition=np.array([list(MODEL.transitions).index(name) for name in names], int),
        traits=risk[:, None],
        course_traits=np.column_stack([[*first_dose[rows], *dose], [NAN] * len(rows) + number]),
    )
    if sample is None:
        return log
    people = SampledPeople(np.array(rows), entered[rows], np.array(newcomer, int), starters=3, everyone=5)
    return dataclasses.replace(log, traits=risk[rows, None], sample=people)


def histories_of(*samples):
    return Histories(MODEL, [log_of(sample) for sample in samples], 10.0)


def run_of(*samples):
    counts = {name: np.zeros((len(samples), 2), int) for name in MODEL.compartments}
    return osim.Run(MODEL, "agents", 3, 1, np.array([0.0, 10.0]), counts, {}, histories=histories_of(*samples))


def test_a_prescription_has_the_first_value_of_each_trait():
    histories = histories_of(None)
    found = histories.prescriptions[["person", "number", "start", "dose", "trait_number"]]
    np.testing.assert_array_equal(found, [[0, 1, 1, 20, 1], [2, 1, 0, 10, NAN], [3, 1, 6, 30, NAN], [4, 1, 7, 40, 3]])
    stays = histories.stays_of(0)
    np.testing.assert_array_equal(stays[["dose", "number"]].T, [[NAN, 20, 20, 20, 20], [NAN, NAN, 1, NAN, 2]])
    assert list(histories.people)[-2:] == ["prescriptions", "risk"]
    assert histories.people["risk"].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]


def test_no_trait_takes_the_column_of_another():
    model = osim.load("spar").with_agents(traits={"trait_left": 1, "left": 2})
    none = np.zeros(0, int)
    people = Histories(model, [Log(np.array([0]), np.zeros(0), none, none, np.array([[1.0, 2.0]]))], 1.0).people
    assert people[["trait_left", "trait_trait_left"]].to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize("size", range(1, 6))
def test_every_sample_has_the_rows_of_the_whole_log(size):
    samples = list(itertools.combinations(range(5), size))
    whole, sampled = histories_of(*[None] * len(samples)), histories_of(*samples)
    for ask in (*(lambda h, name=name: getattr(h, name) for name in TABLES), lambda h: h.prescriptions_before("Q")):
        table = ask(whole)
        kept = [person in samples[index] for index, person in zip(table["replicate"], table["person"], strict=True)]
        pd.testing.assert_frame_equal(ask(sampled), table[kept].reset_index(drop=True))


def test_someone_outside_the_sample_is_told_from_someone_who_never_lived():
    histories = histories_of((0, 4))
    assert histories.stay_lengths(4, "P").tolist() == [2]
    with pytest.raises(osim.OpioidsimError, match="Person 3 of replicate 0 is not in the sample of 2 .*history=True"):
        histories.events_of(3)
    for person, replicate in ((5, 0), (-1, 0), (0, 1)):
        with pytest.raises(osim.OpioidsimError, match=f"has no person {person}"):
            histories.stays_of(person, replicate)


def test_distinct_is_scaled_up_with_its_standard_error():
    """Two of the five people are ever in Q. Over all ten samples of three, the estimate has a variance of 1."""
    with pytest.warns(osim.OpioidsimWarning, match="sample of 3. Its standard error is about 1 people") as caught:
        estimates = histories_of(*itertools.combinations(range(5), 3)).distinct("Q")
    assert sorted(estimates) == [0] + [2] * 6 + [3] * 3  # 0, 5/3 and 10/3, to the nearest person
    assert caught[0].filename == __file__
    with pytest.warns(osim.OpioidsimWarning, match="too small to give a standard error"):
        assert histories_of((1,)).distinct("Q").tolist() == [0]
    with warnings.catch_warnings(action="error"):
        assert histories_of(range(5), None).distinct("Q").tolist() == [2, 2]


def test_a_run_says_that_it_holds_a_sample():
    assert repr(run_of((0, 4))).endswith("seed 1, histories of a sample of 2>")
    assert "a random sample of 2 " in run_of((0, 4))._repr_html_()
    assert "sample" not in repr(run_of(None)) + repr(run_of(range(5)))


@pytest.mark.parametrize("samples", [(None, None), ((0, 3), (1, 4)), ((2,), None), ((3,),)])
def test_doses_and_samples_are_stored_whole(tmp_path, samples):
    run = run_of(*samples)
    back = osim.open_run(run.save(tmp_path))
    assert_same_run(run, back)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["numbers"]) == (2, numbers_digest(back))


def test_the_checksum_covers_doses_and_the_sample():
    log = log_of((0, 3))
    changed = [dataclasses.replace(log, course_traits=2 * log.course_traits)]
    for change in ({"everyone": 6}, {"entered": np.array([0, 5.0])}, {"newcomer": 2 * log.sample.newcomer + 1}):
        changed.append(dataclasses.replace(log, sample=dataclasses.replace(log.sample, **change)))
    runs = [dataclasses.replace(run_of(None), histories=Histories(MODEL, [each], 10.0)) for each in (log, *changed)]
    assert len({numbers_digest(run) for run in runs}) == 5


def test_a_timeline_shows_the_dose_by_height_and_by_number():
    axes = osim.plot_timeline(histories_of(None), [2, 3, 1]).axes[0]
    heights = {bar.get_x(): bar.get_height() for bar in axes.patches if bar.get_height() < 0}
    assert list(heights) == [0, 6] and heights[6] == pytest.approx(3 * heights[0])
    assert [text.get_text() for text in axes.texts] == ["10", "30"]
    axes = run_of(None).plot_timeline(0, trait="number").axes[0]
    assert [text.get_text() for text in axes.texts] == ["1", "2"]
    with pytest.raises(osim.OpioidsimError, match="unknown per-course trait 'risk'"):
        run_of(None).plot_timeline(0, trait="risk")


def test_a_timeline_chooses_its_people_from_the_sample():
    log = log_of((2,))
    quiet = {name: getattr(log, name)[:0] for name in ("time", "person", "transition")}
    log = dataclasses.replace(log, sample=dataclasses.replace(log.sample, newcomer=np.zeros(0, int)), **quiet)
    axes = osim.plot_timeline(Histories(MODEL, [log], 1.0)).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["2"]


@pytest.mark.parametrize(
    ("value", "setting"), [(True, True), (np.False_, False), (0, False), (1, 1), (1e4, 10_000), (np.int8(3), 3)]
)
def test_the_history_setting_is_a_bool_or_an_int(value, setting):
    assert repr(history_setting(value)) == repr(setting)


@settings(max_examples=60)
@given(st.one_of(st.text(), st.integers(max_value=-1), st.floats().filter(lambda x: x < 0 or not x.is_integer())))
def test_any_other_history_setting_is_refused(value):
    with pytest.raises(osim.SettingsError, match="history must be True, False or a whole number.*history=10_000"):
        osim.simulate("spar", "agents", history=value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--engine agents --history 10", "needs --out"),
        ("--engine agents --history 10 --no-history --out o", "Leave one out"),
        ("--engine agents --history -1 --out o", "a whole number of people"),
        ("--engine ssa --history 10 --out o", "not of ssa"),
    ],
)
def test_the_command_refuses_a_sample_that_it_cannot_keep(cli, flags, message):
    code, _, err = cli(f"run spar {flags}")
    assert code == 2 and message in err
