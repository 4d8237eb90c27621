import pickle

import mne
import numpy as np
import pytest
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from stream_realign._simulation.speller import speller
from stream_realign.decoding import LatencyClassifier, Realigner
from tools.harness import epochs_of

AXIS = {"sfreq": 125, "tmin": -0.296}


def epochs(jitter, seed=0):
    session = speller(6, 360, seed, snr=1.3, rate=125, spacing=0.4, jitter=jitter)
    samples = epochs_of(session.recording, AXIS["tmin"], 0.9)
    return samples, session.amplitudes["p3"] > 0, session.latencies["p3"]


X, Y, LATENCIES = epochs(0.05)


def test_the_classifier_cross_validates_clones_and_pickles():
    model, names = LatencyClassifier(**AXIS), np.where(Y, "Target", "NonTarget")
    assert cross_val_score(model, X, names, cv=2, scoring="roc_auc").min() > 0.9
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        model.predict(X)
    copy = pickle.loads(pickle.dumps(model.fit(X, names)))
    assert (copy.decision_function(X) == model.decision_function(X)).all()
    assert (model.predict(X) == model.classes_[model.predict_proba(X).argmax(axis=1)]).all()
    assert model.predict(X[:1]).shape == (1,)


def test_it_learns_the_jitter_whatever_the_labels_and_the_unit():
    model = LatencyClassifier(**AXIS).fit(X, Y)
    assert model.jitter_ == pytest.approx(0.05, abs=0.015)
    assert LatencyClassifier(**AXIS).fit(*epochs(0)[:2]).jitter_ < 0.02
    flipped = LatencyClassifier(**AXIS).fit(X * 1e-6, ~Y)
    np.testing.assert_allclose(
        flipped.decision_function(X * 1e-6), -model.decision_function(X), atol=0.05
    )


def test_both_take_mne_epochs_that_start_at_the_marker():
    short = mne.EpochsArray(X[..., 37:137], mne.create_info(6, 125, "eeg"), verbose="error")
    pipeline = make_pipeline(Realigner(), LatencyClassifier(sfreq=125))
    pipeline = pickle.loads(pickle.dumps(pipeline.fit(short[:240], Y[:240])))
    assert roc_auc_score(Y[240:], pipeline.decision_function(short[240:])) > 0.85
    listed = [short[i] for i in range(3)]
    np.testing.assert_allclose(pipeline[0].transform(listed), pipeline[0].transform(short[:3]))


def test_the_realigner_sharpens_new_trials():
    realigner, new = Realigner(**AXIS).fit(X[:240], Y[:240]), Y & (np.arange(360) >= 240)
    assert np.corrcoef(realigner.latencies(X[new]), LATENCIES[new])[0, 1] > 0.7
    assert realigner.latencies(realigner.transform(X[new])).std() < LATENCIES[new].std() / 2


@pytest.mark.parametrize(
    ("settings", "samples", "labels", "words"),
    [
        ({"sfreq": None}, X, Y, "needs `sfreq`"),
        ({"window": (0.1, 2)}, X, Y, "not within the epochs"),
        ({"window": (0.5, 0.1)}, X, Y, "low below high"),
        ({}, X, np.arange(360) % 3, "two classes"),
        ({}, X, np.arange(360) < 4, "5 trials or more"),
        ({}, X, Y[1:], "one label for each"),
        ({}, X * np.nan, Y, "NaN"),
        ({}, X * 0, Y, "flat"),
    ],
)
def test_a_mistake_is_named(settings, samples, labels, words):
    with pytest.raises(ValueError, match=words):
        LatencyClassifier(**AXIS | settings).fit(samples, labels)


@pytest.mark.parametrize("at_once", [1, 60])
@pytest.mark.parametrize("how", ["average reference", "low-pass"])
def test_a_classifier_of_cleaned_epochs_scores_raw_ones(how, at_once):
    cleaned = X - X.mean(axis=1, keepdims=True)
    if how == "low-pass":
        cleaned = signal.sosfiltfilt(signal.butter(4, 10, fs=125, output="sos"), X)
    model, targets = LatencyClassifier(**AXIS).fit(cleaned[:300], Y[:300]), Y[300:]
    parts = np.split(X[300:], 60 // at_once)
    found = np.concatenate([model.decision_function(part) for part in parts])
    as_fitted = model.decision_function(cleaned[300:])
    now, then = (ratios[targets].mean() - ratios[~targets].mean() for ratios in (found, as_fitted))
    assert now > 0.4 * then > 1


@pytest.mark.parametrize("gain", [0.3, 3, 1e6])
def test_epochs_at_another_gain_get_the_same_odds(gain):
    model = LatencyClassifier(**AXIS).fit(X[:300], Y[:300])
    found, right = (model.decision_function(each * X[300:]) for each in (gain, 1))
    assert np.abs(found - right).max() < 0.2 * right.std()
