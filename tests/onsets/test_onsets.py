from dataclasses import replace

import numpy as np
import pytest

from stream_realign import Engine, UserError
from stream_realign._simulation import ecog, evoked
from stream_realign.messages import Network, Onset, Template
from tests.sessions import build, changed, feed, of, rejected, run, trials
from tools.detection.accuracy import detections
from tools.harness import part

SESSION = ecog.ecog(12, 4, 40, gain=4, rate=600, window=0.8)


@pytest.fixture(scope="module")
def messages():
    return run(SESSION)


def with_onsets(session, **settings):
    return replace(session, config=session.config | {"onsets": session.config["onsets"] | settings})


def test_the_responding_channels_are_found_in_order(messages):
    channels = of(Network, messages)[-1].channels
    assert list(channels) == list(SESSION.latencies)
    assert all(
        2 <= c.threshold <= 6 and c.task_hit_rate > 0.9 > 0.2 > c.baseline_hit_rate
        for c in channels.values()
    )


def test_the_refined_onset_is_on_time_and_the_crossing_late(messages):
    for name, truth in SESSION.latencies.items():
        pairs = [
            (t.onsets.get(name, np.nan), t.crossings.get(name, np.nan)) for t in trials(messages)
        ]
        refined, crossing = np.transpose(pairs)[:, 15:] - truth[15:]
        assert np.mean(np.abs(refined) < 0.025) > 0.9
        assert abs(np.nanmedian(refined)) < 0.006 < np.nanmedian(crossing)


def test_a_live_onset_is_the_trials_crossing_and_comes_once(messages):
    name, found = next(iter(SESSION.latencies)), trials(messages)
    live = [onset for onset in of(Onset, messages) if onset.channel == name]
    assert np.diff([onset.time for onset in live]).min() > 0.249
    errors = [
        onset.latency - found[onset.trial - 1].crossings.get(name, 9)
        for onset in live
        if onset.trial
    ]
    assert np.median(np.abs(errors)) < 1e-6
    assert 38 <= len(errors) <= 46


def test_onsets_come_without_any_marker():
    recording = SESSION.recording
    onsets = Engine(SESSION.config, recording.channels, 600).push_samples(
        recording.samples, recording.stamps
    )
    assert len(onsets) > 140
    assert {(onset.trial, onset.latency) for onset in onsets} == {(None, None)}


def test_the_locked_envelope_rises_at_zero(messages):
    template = of(Template, messages)[-1]
    envelope, times = template.arrays["envelope"], template.arrays["envelope_times"]
    assert template.envelope_channels == list(SESSION.latencies)
    assert envelope[:, (times > -0.1) & (times < -0.02)].max() < 1
    assert envelope[:, (times > 0.02) & (times < 0.1)].min() > 3


@pytest.mark.parametrize("baseline", [[-0.8, 0], [-0.15, 0]])
@pytest.mark.parametrize("task", [[0, 0.8], [0, 0.2]])
def test_windows_of_unequal_length_find_nothing_in_noise(baseline, task):
    noise = with_onsets(ecog.ecog(12, 0, 60, rate=600, window=0.8), baseline=baseline, task=task)
    assert not of(Network, run(noise))[-1].channels


def test_a_short_baseline_still_finds_the_response():
    assert list(of(Network, run(with_onsets(SESSION, baseline=[-0.2, 0])))[-1].channels) == list(
        SESSION.latencies
    )


def test_bad_channels_and_artefacts_spoil_nothing():
    samples = SESSION.recording.samples.copy()
    flat, loud, broken = [c for c in range(12) if f"ch{c + 1}" not in SESSION.latencies][:3]
    samples[:, flat], samples[9000:, broken] = 3, np.nan
    samples[:, loud] += np.random.default_rng(0).normal(0, 500, len(samples))
    samples[7300:7500] *= 300
    samples[20_000:20_020, loud] = 1e25
    messages = run(changed(SESSION, samples=samples))
    assert list(of(Network, messages)[-1].channels) == list(SESSION.latencies)
    assert not rejected(messages)


def test_a_response_that_precedes_the_window_is_put_at_its_start():
    first = next(
        iter(of(Network, run(with_onsets(SESSION, task=[0.2, 0.8])))[-1].channels.values())
    )
    assert 0.14 < first.mean_onset < 0.22


def test_an_onset_far_from_the_others_is_flagged():
    markers = [
        (time - 0.4 * (i == 35), label) for i, (time, label) in enumerate(SESSION.recording.markers)
    ]
    found = trials(run(changed(SESSION, markers=markers)))
    assert next(iter(SESSION.latencies)) in found[35].outliers
    assert sum(len(trial.outliers) for trial in found[10:35]) <= 3


def test_the_phase_at_each_onset():
    session = ecog.ecog(1, 1, 15, gain=5, rate=600)
    alpha = 500 * np.cos(2 * np.pi * 10 * session.recording.stamps)[:, None]
    found = trials(
        run(
            with_onsets(
                changed(session, samples=session.recording.samples + alpha), phase_band=[8, 12]
            )
        )
    )
    errors = [
        t.phases["ch1"] - 2 * np.pi * 10 * (t.time + t.onsets["ch1"]) for t in found if t.onsets
    ]
    assert len(errors) > 10
    assert np.cos(errors).min() > 0.98


def test_a_saved_model_knows_its_channels_at_once():
    first, second, split = build(SESSION), build(SESSION), SESSION.recording.markers[30][0] - 0.85
    feed(first, part(SESSION.recording, 0, split))
    second.restore(first.state(), same_session=False)
    trial = trials(feed(second, part(SESSION.recording, split, np.inf)))[0]
    assert (trial.status, set(trial.onsets)) == ("ok", set(SESSION.latencies))


def test_a_band_that_the_rate_cannot_carry():
    with pytest.raises(UserError, match=r"reaches 170 Hz, but a signal sampled at 256 Hz"):
        Engine(SESSION.config, ["a"], 256)


def test_the_detector_keeps_to_its_false_alarms():
    template = of(Template, run(evoked.eeg(4, 80, snr=3, rate=125)))[-1]
    noise = evoked.eeg(4, 80, snr=0, rate=125).recording
    found = detections({"stimulus": template}, noise, 6)
    assert 2 < len(found) / (len(noise.stamps) / 125 / 60) < 10
