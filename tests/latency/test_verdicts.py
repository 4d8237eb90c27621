"""What is said of a session: whether there is a response, and jitter worth removing."""

import numpy as np
import pytest
from scipy import signal

from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._latency.rotations import STAKES, Judged, judge_trial, probes_of
from stream_realign._latency.verdict import RunningTests, _p_of_sum
from stream_realign._simulation import evoked
from stream_realign.estimators._bayes.whitened import Whitened
from stream_realign.messages import Quality, Template
from tests.sessions import changed, of, run, running_and_final, values


def test_the_p_value_holds_however_often_it_is_looked_at():
    rng, least = np.random.default_rng(0), []
    for _ in range(200):
        evidence = RunningTests()
        for z in rng.standard_normal(100):
            evidence.add(Judged(np.tile(np.r_[STAKES * z - STAKES**2 / 2, 0], (2, 1)), z))
        least.append(evidence.p_jitter)
    assert np.mean(np.array(least) < 0.2) <= 0.2
    assert np.mean(np.array(least) < 0.05) <= 0.05


@pytest.mark.parametrize(
    ("snr", "jitter", "response", "verdict"),
    [
        (0, "none", "not_found", "no_gain"),
        (2, "none", "present", "no_gain"),
        (2, "gaussian", "present", "aligned"),
    ],
)
def test_no_response_is_told_from_no_jitter(snr, jitter, response, verdict):
    messages = run(evoked.standard("bi", snr, 60, jitter=jitter, rate=125, spacing=1.5))
    qualities, template = of(Quality, messages), of(Template, messages)[-1]
    for last in running_and_final(Quality, messages):
        assert (last.response, last.verdict) == (response, verdict)
        assert bool(last.peak) == (response == "present")
    assert any(q.verdict == "aligned" for q in qualities) == (verdict == "aligned")
    assert template.shifted == (verdict == "aligned")
    if not template.shifted:
        plain = template.arrays["average"]
        whole = template.arrays["realigned"][0] + template.arrays["locked"]
        np.testing.assert_allclose(whole, plain, atol=0.05)


def test_a_response_that_varies_only_in_size_is_not_aligned():
    session = evoked.standard("mono", 3, 80, jitter="none", absent=0.4, rate=125, spacing=1.5)
    messages = run(session)
    assert all(q.verdict != "aligned" for q in of(Quality, messages))
    assert {last.response for last in running_and_final(Quality, messages)} == {"present"}


def test_the_average_holds_every_trial_that_it_counts():
    session = evoked.standard("mono", 5, 60, jitter="none", rate=64, spacing=1.5)
    samples = session.recording.samples.copy()
    samples[
        np.searchsorted(session.recording.stamps, session.recording.markers[30][0]) - 40 :
    ] *= -1
    template = of(Template, run(changed(session, samples=samples), memory=20))[-1]
    assert template.nave["average"] == 60
    assert template.nave["realigned"] <= 20
    assert np.abs(template.arrays["average"]).max() < 0.6  # the halves cancel


def test_blinks_do_not_become_a_weak_response():
    clean = evoked.eeg(8, 100, snr=1.5, rate=125, spacing=1.5)
    dirty = evoked.eeg(8, 100, snr=1.5, rate=125, spacing=1.5, blinks=0.2)
    before, after = run(clean), run(dirty)
    assert np.nanmedian(values(after, "p3", "p_response")) > 0.8
    templates = [of(Template, m)[-1].arrays["realigned"].ravel() for m in (before, after)]
    assert np.corrcoef(*templates)[0, 1] > 0.8  # each has its own noise
    assert np.abs(templates[1]).max() < 25  # the response is 15, and a blink 200


def test_a_channel_that_hardly_varies_and_then_steps_overflows_nothing():
    session = evoked.eeg(4, 30, snr=3, rate=125, spacing=1.5)
    samples = session.recording.samples.copy()
    samples[:, 0] *= 1e-12
    samples[4000:, 0] += 1e12 * (np.arange(len(samples) - 4000) // 100 % 2)
    listed = changed(session, {"signal": {"channels": [0, 1, 2, 3]}}, samples=samples)
    assert np.isfinite(values(run(listed), "p3")[10:15]).all()


def test_a_very_clear_response_needs_few_trials():
    messages = run(evoked.standard("bi", 6, 24, rate=125, spacing=1.5))
    assert {last.verdict for last in running_and_final(Quality, messages)} == {"aligned"}


def test_large_responses_count_in_the_size_of_the_template():
    messages = run(evoked.two_components(8, 80))
    arrays = of(Template, messages)[-1].arrays
    assert arrays["realigned"][0].max() > arrays["average"].max()
    assert arrays["realigned"][1].min() < arrays["average"].min()


def test_jitter_is_found_beside_large_changes_of_amplitude():
    for last in running_and_final(Quality, run(evoked.two_components(2, 100))):
        assert last.verdict == "aligned"


def test_slow_waves_are_no_evidence_for_jitter():
    session = evoked.standard("mono", 0, 200, rate=125, spacing=1.2)
    rng, count = np.random.default_rng(0), len(session.recording.stamps)
    sections = signal.butter(4, [0.2, 0.5], "bandpass", fs=125, output="sos")
    waves = signal.sosfilt(sections, rng.standard_normal(count)) ** 3
    samples = session.recording.samples
    samples = samples + (5 * samples.std() * waves / waves.std())[:, None].astype("f")
    messages = run(changed(session, samples=samples))
    qualities = of(Quality, messages)
    assert {last.response for last in running_and_final(Quality, messages)} == {"not_found"}
    assert min(quality.p_value or 1 for quality in qualities) > 0.01
    assert all(quality.response != "present" for quality in qualities)


def test_trials_of_broken_signal_are_no_evidence():
    session = evoked.standard("mono", 0, 20, rate=125, spacing=1.5)
    engine = Pipeline(session.config, session.recording.channels, 125)
    list(play(engine, session.recording, finish=False))
    bayes = next(iter(engine.analyses.stages["latency"].groups.values())).scorer.bayes
    rows, windows = bayes.white.rows(slice(-9, None)), [c.window for c in bayes.components]
    broken = Whitened(rows.samples * np.float32(1e-4), rows.weights * np.float32(1e-4), rows.energy)
    whole, none = (
        judge_trial(probes_of(bayes, np.zeros(20, int)), windows, each, np.zeros(9, int))
        for each in (rows, broken)
    )
    assert whole.jitter.std() == pytest.approx(1, abs=0.01)
    assert np.abs(none.jitter).max() < 1e-3
    assert np.abs(none.log_e_values).max() < 1e-3


def test_a_sum_of_statistics_that_are_all_but_zero_shows_nothing():
    assert _p_of_sum(1e-14 * np.tile(np.cos(np.arange(60) * np.pi / 30), (3, 1))) == 1
