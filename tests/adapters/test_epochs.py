"""Epochs and channels get the same treatment, however they come."""

import pickle

import mne
import numpy as np
import pytest
import scipy.io
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from stream_realign import UserError, realign
from stream_realign._adapters import epochs as adapter
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._core.settings import parse_config
from stream_realign._simulation.evoked import bump
from stream_realign._simulation.session import Session
from stream_realign.decoding import LatencyClassifier, Realigner
from tests.raws import P3, cut, p3, recorded, table
from tests.sessions import rejected, run

TIMES = np.arange(-30, 91) / 100


def simulated(responds, pattern, seed=0):
    """Return unit noise with a bump where `responds`, and the bumps' latencies."""
    rng = np.random.default_rng(seed)
    truth = 0.35 + rng.normal(0, 0.05, len(responds)).clip(-0.12, 0.12)
    waves = bump(TIMES, truth[:, None, None], 0.04) * np.array(pattern)[:, None]
    return rng.normal(size=waves.shape) + waves * np.array(responds)[:, None, None], truth


def as_epochs(samples, names, types="eeg"):
    return mne.EpochsArray(samples, mne.create_info(names, 100, types), tmin=-0.3, verbose="error")


Y = np.arange(160) % 4 == 0
NAMES = ["Fz", "Cz", "Pz", "Oz"]
FIRST, SECOND = (as_epochs(simulated(Y, [-1, 0, 1, 1], seed)[0], NAMES) for seed in (0, 1))


def test_channels_are_matched_by_name():
    model = LatencyClassifier().fit(FIRST, Y)
    scores = model.decision_function(SECOND)
    np.testing.assert_array_equal(model.decision_function(SECOND.copy().pick(NAMES[::-1])), scores)
    broken = SECOND.copy().apply_function(lambda values: 1e3 * values, "Cz")
    broken.info["bads"] = ["Cz"]
    assert roc_auc_score(Y, model.decision_function(broken)) > 0.95
    with pytest.raises(UserError, match="'Oz', which these Epochs lack"):
        model.predict(SECOND.copy().drop_channels("Oz"))


def test_a_pipeline_of_both_takes_epochs():
    pipeline = make_pipeline(Realigner(), LatencyClassifier())
    assert cross_val_score(pipeline, FIRST, Y, cv=2, scoring="roc_auc").min() > 0.9


def test_filtered_epochs_may_start_at_the_marker():
    first, second = (e.copy().filter(1, 12, method="iir", verbose="error") for e in (FIRST, SECOND))
    model = LatencyClassifier().fit(first.crop(0, 0.8, verbose="error"), Y)
    assert roc_auc_score(Y, model.decision_function(second.crop(0, 0.8, verbose="error"))) > 0.9


def test_with_equal_classes_the_data_say_which_has_the_response():
    samples, _ = simulated(y := np.arange(120) % 2 == 0, [1, 1, 1])
    one, other = (LatencyClassifier(sfreq=100, tmin=-0.3).fit(samples, each) for each in (y, ~y))
    assert one.jitter_ == other.jitter_ == pytest.approx(0.05, abs=0.015)


WORDING = "the error is raised, in the words of epochs and not of tables"
CANNOT_APPLY = {
    "check_n_features_in": "the features are the channels, and a table's columns are times",
    "check_n_features_in_after_fitting": "likewise",
    "check_supervised_y_2d": "a column of labels is refused",
    "check_classifiers_train": "a row of two numbers has no response to find",
    "check_classifier_data_not_an_array": "it has fewer than five trials of a class",
    "check_fit2d_1feature": "likewise",
    "check_methods_sample_order_invariance": "it asks for more digits than float32 has",
    "check_estimators_nan_inf": WORDING,
    "check_dtype_object": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_fit2d_1sample": WORDING,
    "check_fit2d_predict1d": WORDING,
    "check_requires_y_none": WORDING,
    "check_classifiers_regression_target": WORDING,
    "check_classifier_not_supporting_multiclass": WORDING,
}


@pytest.mark.parametrize("kind", [LatencyClassifier, Realigner])
def test_scikit_learns_own_checks(kind, monkeypatch):
    """Its data are tables of a few columns, so each row is repeated into an epoch."""
    read = adapter.as_samples
    monkeypatch.setattr(adapter, "as_samples", lambda *given: np.tile(read(*given), 30))
    model = kind(window=(0.05, 0.25), max_shift=0.02, sfreq=100)
    results = check_estimator(model, on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert {name: error for name, error in failed.items() if name not in CANNOT_APPLY} == {}


def test_a_channel_that_is_named_like_an_eog_is_left_out():
    result = realign(as_epochs(simulated([1] * 20, [2, 2, 50])[0], ["Cz", "Pz", "VEOG"]), **P3)
    assert result.ch_names == ["Cz", "Pz"]
    assert "'VEOG'" in result.warnings[0]


@pytest.mark.parametrize("method", ["bayes", "woody", "dvca"])
@pytest.mark.parametrize("seen_by", ["mag", "eeg"])
def test_the_largest_unit_does_not_decide(method, seen_by):
    types = np.array(["mag", "mag", "grad", "eeg", "eeg"])
    samples, truth = simulated([1] * 40, 3 * (types == seen_by))
    scales = np.array([1e-13, 1e-13, 4e-12, 1e-5, 1e-5])[:, None]
    result = realign(as_epochs(samples * scales, 5, list(types)), (0.15, 0.55), 0.15, method=method)
    assert np.corrcoef(result.latencies[:, 0], truth)[0, 1] > 0.95
    assert types[int(result.peak_channel["response"])] == seen_by


@pytest.mark.parametrize(
    ("kinds", "unit"), [(["eeg", "eeg", "mag"], "T"), (["eog", "csd", "csd"], "V/m²")]
)
def test_every_channel_is_exported_in_its_own_unit(kinds, unit, analyzed):
    eeg = recorded([p3()] * 20)
    scales = np.array([{"mag": 1e-8, "csd": 100}.get(kind, 1) for kind in kinds])[:, None]
    raw = mne.io.RawArray(eeg.get_data() * scales, mne.create_info(3, 128, kinds), verbose="error")
    out = analyzed(raw.set_annotations(eeg.annotations))
    ours = mne.read_evokeds(out / "templates-ave.fif", "a/average", verbose="error")
    theirs = cut(raw).average(ours.ch_names)
    np.testing.assert_allclose(ours.data.max(axis=1), theirs.data.max(axis=1), rtol=0.15)
    assert table(out / "summary.tsv")[0]["unit"] in (unit, "uV")


def test_projectors_are_applied(tmp_path):
    raw, row = recorded([p3()] * 5), np.array([[0.6, 0.8, 0]])
    data = {"nrow": 1, "ncol": 3, "row_names": None, "col_names": raw.ch_names, "data": row}
    raw.add_proj(mne.Projection(data=data, desc="blinks"), verbose="error").save(
        tmp_path / "a_raw.fif", verbose="error"
    )
    recording = read_recording(tmp_path / "a_raw.fif")
    assert np.abs(recording.samples @ row.T).max() < 1e-4
    assert "'blinks'" in recording.notes[0]
    delayed = mne.Epochs(raw, tmin=-0.3, tmax=1, proj=False, verbose="error")
    assert np.abs(row @ realign(delayed, test=False, **P3).average).max() < 1e-10


def test_short_epochs_are_all_timed(analyzed):
    times = np.arange(-150, 301) / 3000
    samples = 100 * bump(times, 0.029, 0.002) + np.random.default_rng(0).normal(0, 5, (30, 1, 451))
    epochs = mne.EpochsArray(
        1e-6 * samples, mne.create_info(1, 3000, "emg"), tmin=-0.05, verbose="error"
    )
    out = analyzed(
        epochs, {"a": ["*"]}, components={"c": {"window": [0.018, 0.05], "max_shift": 0.005}}
    )
    finals = [float(row["c_latency_final"]) for row in table(out / "trials.tsv")]
    assert finals == pytest.approx([0.029] * 30, abs=5e-4)


def eeglab_epochs(path, marked):
    """Write 12 epochs of `go`, each with a `press` half a second later."""

    def records(names, rows):
        return np.array(rows, [(name, object) for name in names])

    both = np.array(["go", "press"], object), np.array([0.0, 500.0], object)
    content = {
        "nbchan": 2.0,
        "pnts": 121.0,
        "trials": 12.0,
        "srate": 100.0,
        "xmin": -0.3,
        "xmax": 0.9,
    }
    content |= {"icawinv": [], "icasphere": [], "icaweights": [], "reject": {"rejthresh": marked}}
    content["data"] = simulated([1] * 12, [3, 3])[0].transpose(1, 2, 0).astype("f")
    content["chanlocs"] = records(["labels"], [("Cz",), ("Pz",)])
    events = [
        (kind, 121.0 * n + at, n + 1.0)
        for n in range(12)
        for kind, at in (("go", 31), ("press", 81))
    ]
    content["event"] = records(["type", "latency", "epoch"], events)
    rows = [(2.0 * n + np.array([1, 2]), *both) for n in range(12)]
    content["epoch"] = records(["event", "eventtype", "eventlatency"], rows)
    scipy.io.savemat(path, {"EEG": content}, appendmat=False)


CONFIG = {"conditions": {"a": ["go", "stop"]}, "markers": {"response": ["press"]}}
CONFIG["align"] = {"components": {"c": P3}}


def test_eeglabs_marks_and_inner_events_are_read(tmp_path):
    eeglab_epochs(tmp_path / "a.set", 1.0 * (np.arange(12) % 4 == 1))
    recording = read_recording(tmp_path / "a.set", parse_config(CONFIG))
    assert [label for _, label in recording.markers] == ["go", "press"] * 12
    assert recording.markers[1][0] - recording.markers[0][0] == pytest.approx(0.5)
    found = rejected(run(Session(recording, CONFIG, {}, {})))
    assert found == dict.fromkeys([2, 6, 10], "the epoch is marked for rejection")


@pytest.mark.parametrize(("first", "step"), [(0.3, 1.21), (100, 7)], ids=["stored", "original"])
def test_an_events_table_names_a_files_epochs(first, step, tmp_path):
    eeglab_epochs(tmp_path / "a.set", np.zeros(0))
    own = read_recording(tmp_path / "a.set").markers
    lines = [f"{first + step * n:.2f}\t{('go', 'stop')[n % 2]}" for n in range(12)]
    (tmp_path / "a_events.tsv").write_text("\n".join(["onset\ttrial_type", *lines]))
    named = read_recording(tmp_path / "a.set").markers
    assert named == [(time, ("go", "stop")[n % 2]) for n, (time, _) in enumerate(own)]


def test_the_time_axis_is_not_rounded():
    moved = FIRST[:10].shift_time(-0.025)
    result = realign(moved, (0.15, 0.55), 0.15, test=False)
    np.testing.assert_allclose(result.to_evoked().times, moved.times, atol=1e-9)
    result = realign(moved.get_data(), (0.15, 0.55), 0.15, sfreq=100, tmin=-0.325, test=False)
    np.testing.assert_allclose(result.to_epochs().times, moved.times, atol=1e-9)


def test_a_pipeline_may_copy_slice_and_pickle_what_lies_between_its_steps():
    moved = Realigner().fit_transform(FIRST)
    expected = LatencyClassifier().fit(moved, Y).decision_function(moved)
    again = pickle.loads(pickle.dumps(moved.copy()[np.arange(len(Y))]))
    np.testing.assert_allclose(LatencyClassifier().fit(again, Y).decision_function(again), expected)
    assert moved[:, :2].axis is None


def test_a_list_of_epochs_is_joined_by_the_channels_names():
    runs = [FIRST[:80], FIRST[80:].reorder_channels(NAMES[::-1])]
    joined, whole = (LatencyClassifier().fit(each, Y) for each in (runs, FIRST))
    np.testing.assert_allclose(joined.decision_function(SECOND), whole.decision_function(SECOND))
    runs[1].info["bads"] = ["Oz"]
    assert LatencyClassifier().fit(runs, Y).n_features_in_ == 3
    with pytest.raises(UserError, match="different time axes"):
        LatencyClassifier().fit([runs[0], runs[1].shift_time(0.1)], Y)
