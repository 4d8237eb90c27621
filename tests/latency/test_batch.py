import mne
import numpy as np
import pytest

from stream_realign import UserError, realign
from stream_realign._simulation.evoked import SHAPES
from stream_realign._simulation.session import jitter_reduction
from stream_realign.estimators._registry import available

TIMES = np.arange(-0.5, 1.0, 0.005)
RNG = np.random.default_rng(1)
SHIFTS = RNG.normal(0, 0.07, 50)
NOISE = RNG.normal(0, 0.4, (50, 3, len(TIMES)))
EPOCHS = SHAPES["mono"](TIMES - SHIFTS[:, None])[:, None] * np.array([[1], [-0.5], [0]]) + NOISE
WHERE = {"window": (0, 0.5), "max_shift": 0.25, "sfreq": 200, "tmin": -0.5}


@pytest.mark.parametrize("method", available())
def test_every_method_realigns_an_array(method):
    result = realign(EPOCHS, method=method, **WHERE)
    assert jitter_reduction(result.latencies[:, 0], SHIFTS) > 0.7
    assert result.verdict == "aligned"
    assert result.realigned[0, 0].max() > 1.1 * result.average[0].max()
    assert result.ongoing.std() == pytest.approx(0.4, rel=0.1)
    assert np.isfinite(result.intervals).all() == (method == "bayes")


def test_mne_epochs_give_what_their_array_gives():
    epochs = mne.EpochsArray(EPOCHS, mne.create_info(3, 200, "eeg"), tmin=-0.5, verbose="error")
    found = realign(epochs, (0, 0.5), 0.25, test=False)
    np.testing.assert_allclose(found.latencies, realign(EPOCHS, test=False, **WHERE).latencies)
    np.testing.assert_allclose(found.latencies[:, 0], 0.25 + SHIFTS, atol=0.04)


def test_noise_is_no_gain():
    assert realign(NOISE, **WHERE).verdict == "no_gain"


def test_the_exact_search_takes_a_handful_and_refuses_more():
    exact = {
        "method": "joint_ml",
        "options": {"search": "exact", "criterion": "optimal"},
        "test": False,
    }
    assert np.std(realign(EPOCHS[:4], **exact, **WHERE).latencies[:, 0] - SHIFTS[:4]) < 0.02
    with pytest.raises(UserError, match="it can do 5 trials"):
        realign(EPOCHS, **exact, **WHERE)


@pytest.mark.parametrize(
    ("epochs", "settings", "cause"),
    [
        (EPOCHS, {"sfreq": None}, "needs `sfreq`"),
        (EPOCHS, {"max_shift": 0.8}, "Cut longer epochs"),
        (EPOCHS[:2], {}, "3 trials or more"),
        (np.where(np.arange(50)[:, None, None] == 7, np.nan, EPOCHS), {}, r"\[7\] hold NaN"),
        (EPOCHS, {"methd": "qda"}, "Did you mean 'method'"),
    ],
)
def test_mistakes_are_named(epochs, settings, cause):
    with pytest.raises(UserError, match=cause):
        realign(epochs, **WHERE | settings)
