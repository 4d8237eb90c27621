import numpy as np
import pytest

from stream_realign import Subscriber
from stream_realign._detection.detector import Detector
from stream_realign._simulation import evoked
from stream_realign.config import Onsets
from stream_realign.messages import Template
from tests.sessions import changed, of, run
from tools.detection import fingers
from tools.harness import marker_times


def detections(template, recording, size):
    """Return each detection's time and score, and the time of the last sample that it needed."""
    detector, found = Detector(template, recording.channels, recording.rate, 0.1, Onsets()), []
    for start in range(0, len(recording.stamps), size):
        stamps = recording.stamps[start : start + size]
        pushed = detector.push(recording.samples[start : start + size], stamps)
        found += [(detection.time, detection.score, stamps[-1]) for detection in pushed]
    return np.array(found)


@pytest.mark.parametrize("shape", ["mono", "tri"])
def test_a_detection_comes_soon_once_and_not_at_a_side_lobe(shape):
    training = evoked.standard(shape, 2, 40, 0, rate=250, spacing=1.5)
    test = evoked.standard(shape, 2, 20, 1, rate=250, spacing=2)
    template = of(Template, run(training))[-1]
    found = detections(template, test.recording, 4)
    truth = np.array([time for time, _ in test.recording.markers]) + test.latencies["response"]
    assert len(found) == len(truth)
    assert np.ptp(found[:, 0] - truth) < 0.08
    assert np.median(found[:, 2] - truth) < 0.3
    whole = detections(template, test.recording, len(test.recording.stamps))
    np.testing.assert_allclose(whole[:, :2], found[:, :2], atol=1e-3)


@pytest.fixture(scope="module")
def calibrated():
    return of(Template, run(evoked.standard("mono", 0.7, 60, 0, rate=250)))[-1]


@pytest.mark.parametrize("gain", [0.3, 1, 3])
def test_false_alarms_stay_as_asked_for_when_the_noise_changes(calibrated, gain):
    noise = evoked.standard("mono", 0, 120, 5, rate=250).recording
    noise.samples[5000:] *= gain
    found = Detector(calibrated, ["ch1"], 250, 6, Onsets()).push(noise.samples, noise.stamps)
    assert 3 < sum(detection.time > noise.stamps[-1] - 300 for detection in found) / 5 < 12


def test_the_forecast_holds_for_later_trials(calibrated):
    table, test = calibrated.arrays["detector"], evoked.standard("mono", 0.7, 150, 1, rate=250)
    assert (np.diff(table[:, 1]) > -0.03).all()
    assert table[:, 2].mean() < table[:, 4].mean()
    detector = Detector(calibrated, ["ch1"], 250, 2, Onsets())
    times = np.array([d.time for d in detector.push(test.recording.samples, test.recording.stamps)])
    truth = marker_times(test.recording) + test.latencies["response"]
    hits = np.mean(np.abs(times - truth[:, None]).min(axis=1) < 0.15)
    assert hits == pytest.approx(table[table[:, 0] == 2, 1], abs=0.1)


def test_trials_with_no_rest_between_them_give_no_forecast():
    session = evoked.standard("mono", 2, 30, rate=250, spacing=0.9)
    assert "detector" not in of(Template, run(session))[-1].arrays


def test_real_movements_are_found_at_the_rate_of_false_alarms_that_was_asked_for(real_data):
    found = fingers.halves(swapped=False)
    assert found.hits >= 0.7
    assert 0 < found.false_alarms <= 4


def test_a_file_and_its_replay_give_the_same_detections(lab, commands):
    session = evoked.standard("mono", 2, 24, rate=250, spacing=2.2)
    lab.configure(session.config)
    path, found = lab.record(session), lab.folder / "found"
    commands.run("analyze", path, "--config", lab.config, "--out", lab.out)
    assert (lab.out / "detector.tsv").read_text().startswith("condition\tfalse_alarms\thits\t")
    assert "Finding this response without markers" in (lab.out / "report.html").read_text("utf-8")
    common = "--config", lab.config, "--model", lab.out, "--false-alarms", 2
    commands.run("detect", path, *common, "--out", found)
    onsets, scores = np.loadtxt(found / "detections.tsv", skiprows=1, usecols=(0, 3)).T
    assert 24 <= len(onsets) <= 30
    heard = lab.enter_context(Subscriber(lab.spare, ["detection"], history=True))
    commands.start("detect", *common, "--publish", lab.spare)
    commands.start("replay", path, "--speed", 30)
    live = [heard.receive(60) for _ in onsets]
    np.testing.assert_allclose([d.score for d in live], scores, atol=1e-3)
    np.testing.assert_allclose(np.diff([d.time for d in live]), np.diff(onsets), atol=1e-3)


@pytest.mark.parametrize("trouble", ["another gain", "a stuck signal"])
def test_no_flood_of_detections_follows(calibrated, trouble):
    noise = evoked.standard("mono", 0, 30, 5, rate=250).recording
    if trouble == "another gain":
        noise.samples[:] *= 1e4
    else:
        noise.samples[2500:15000] = 3.7
    found = Detector(calibrated, ["ch1"], 250, 0.5, Onsets()).push(noise.samples, noise.stamps)
    assert sum(detection.score > 5 for detection in found) <= 1


def test_another_conditions_responses_are_not_taken_for_rest():
    session = evoked.standard("mono", 1, 60, 0, rate=250)
    markers = [(time, "ab"[i % 2]) for i, (time, _) in enumerate(session.recording.markers)]
    session = changed(session, {"conditions": {"a": ["a"], "b": ["b"]}}, markers=markers)
    table = of(Template, run(session))[-1].arrays["detector"]
    assert table[table[:, 0] == 2, 1] > 0.8


def test_a_model_of_another_band_searches_a_file_without_markers(lab, commands):
    session = evoked.standard("mono", 0, 20, rate=250)
    recording = session.recording
    for row in np.searchsorted(recording.stamps, marker_times(recording) + 0.2):
        recording.samples[row : row + 40, 0] += 5 * np.sin(0.7 * np.arange(40))
    align = session.config["align"] | {"feature": "envelope"}
    lab.configure(session.config | {"align": align, "onsets": {"band": [15, 40]}})
    commands.run("analyze", lab.record(session), "--config", lab.config, "--out", lab.out)
    bare, found = lab.record(session, markers=[]), lab.folder / "found"
    commands.run("detect", bare, "--config", lab.config, "--model", lab.out, "--out", found)
    assert len((found / "detections.tsv").read_text().splitlines()) > 18
