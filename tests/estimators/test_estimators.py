"""The conformance suite: what every method must do."""

from dataclasses import replace

import numpy as np
import pytest

from stream_realign import realign
from stream_realign._core.migrations import load_model
from stream_realign._core.model_file import save_arrays
from stream_realign._simulation import evoked
from stream_realign.estimators import check_estimator
from stream_realign.estimators._registry import available, lookup
from stream_realign.messages import Quality, Template
from tests.sessions import (
    build,
    feed,
    of,
    reduction,
    run,
    running_and_final,
    trials,
    values,
)
from tools.harness import part

pytestmark = pytest.mark.parametrize("method", available())
SESSION = evoked.standard("bi", 2.5, 45, rate=250, spacing=2.5)


def test_removes_jitter_and_says_so(method):
    messages = run(SESSION, method=method)
    assert reduction(messages, SESSION) > 0.72
    assert abs(np.nanmean(values(messages) - SESSION.latencies["response"])) < 0.03
    assert [trial.status for trial in trials(messages)] == ["calibrating"] * 8 + ["ok"] * 37
    for last in running_and_final(Quality, messages):
        assert (last.verdict, last.tested_at) == ("aligned", 45)
        assert last.dtav == pytest.approx(last.tav_before - last.tav_after)
    arrays = of(Template, messages)[-1].arrays
    assert arrays["realigned"].min() == pytest.approx(-2.5, rel=0.15)
    assert arrays["average"].min() > 0.75 * arrays["realigned"].min()


def test_noise_is_no_gain(method):
    noise = evoked.eeg(4, 40, snr=0, rate=125)
    for last in running_and_final(Quality, run(noise, method=method)):
        assert last.verdict == "no_gain"


def test_latencies_are_finer_than_a_sample_and_the_unit_does_not_matter(method):
    def latencies(scale):
        short = part(SESSION.recording, 0, SESSION.recording.markers[24][0] - 1)
        scaled = replace(short, samples=short.samples * scale)
        return values(feed(build(SESSION, method=method), scaled))

    expected = latencies(1)
    steps = np.diff(np.sort(expected[8:])) * 64
    assert np.mean(np.abs(steps - np.round(steps)) > 0.05) > 0.5
    for scale in (2.0**-40, 2.0**20):
        np.testing.assert_allclose(latencies(scale), expected, atol=1e-4)


def test_a_trial_is_scored_before_it_is_learned(method):
    frozen, split = build(SESSION, method=method), SESSION.recording.markers[30][0] - 1
    feed(frozen, part(SESSION.recording, 0, split))
    learning = build(SESSION, method=method)
    learning.restore(frozen.state(), same_session=False)
    frozen.analyses.set_frozen(True)
    rest = part(SESSION.recording, split, np.inf)
    without, with_learning = values(feed(frozen, rest)), values(feed(learning, rest))
    assert without[0] == pytest.approx(with_learning[0], abs=1e-6)
    assert not np.allclose(without[1:], with_learning[1:], atol=1e-6)


@pytest.mark.parametrize("after", [pytest.param(4, marks=pytest.mark.thorough), 25])
def test_a_saved_model_carries_on_as_if_never_stopped(method, after, tmp_path):
    session = evoked.eeg(3, 35, snr=3, rate=125)
    first, split = build(session, method=method, memory=20), session.recording.markers[after][0] - 1
    feed(first, part(session.recording, 0, split))
    save_arrays(tmp_path / "model.npz", first.state())
    second = build(session, method=method, memory=20)
    second.restore(load_model(tmp_path), same_session=True)
    rest = part(session.recording, split, np.inf)
    np.testing.assert_allclose(
        values(feed(second, rest), "p3"), values(feed(first, rest), "p3"), atol=2e-3
    )


def test_several_components(method):
    session = evoked.two_components(6, 60)
    messages = run(session, method=method)
    for name in ("early", "late"):
        found = values(messages, name)[20:] - session.latencies[name][20:]
        assert (
            np.nanmedian(np.abs(found - np.nanmedian(found))) < 0.6 * session.latencies[name].std()
        )


def test_identical_noiseless_trials_do_not_break_it(method):
    epochs = np.tile(evoked.SHAPES["mono"](np.arange(-0.4, 0.9, 0.01)), (10, 2, 1))
    result = realign(epochs, (0, 0.5), 0.3, sfreq=100, tmin=-0.4, method=method)
    assert np.ptp(result.latencies) < 0.005
    assert result.verdict == "no_gain"


def test_it_passes_the_public_checks(method):
    check_estimator(lookup(method))
