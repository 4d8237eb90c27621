import asyncio
import csv
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from stream_realign import Engine, Subscriber, UserError
from stream_realign._channels import Channel
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._simulation import evoked
from stream_realign.messages import Detection, Status, Template
from tests.rig import Player
from tests.sessions import changed, of, public, push, run
from tools import harness
from tools.detection import accuracy, fingers
from tools.detection.accuracy import calibrated, detections
from tools.harness import marker_times

DETECT = {"detect": {"false_alarms": 1}}


def templates_of(session):
    return calibrated(session.recording, session.config)


def times_of(found):
    return np.array([each.time for each in found])


def truth_of(session):
    return marker_times(session.recording) + next(iter(session.latencies.values()))


def hits(found, truth):
    return np.mean(np.abs(times_of(found) - truth[:, None]).min(axis=1, initial=9) < 0.15)


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines(), delimiter="\t"))


@pytest.mark.parametrize(("shape", "delay"), [("mono", 0.05), ("tri", 0.2)])
def test_a_detection_comes_soon_and_once_in_chunks_of_any_size(shape, delay):
    templates = templates_of(evoked.standard(shape, 2, 40, 0, rate=250, spacing=1.5))
    test = evoked.standard(shape, 2, 20, 1, rate=250, spacing=2)
    test.recording.samples[:] += 100
    found = detections(templates, test.recording, 0.1, size=7)
    truth = truth_of(test)
    assert len(found) == len(truth)
    assert np.ptp(times_of(found) - truth) < 0.1
    assert np.median([each.decided for each in found] - truth) < delay
    assert found == detections(templates, test.recording, 0.1, size=10_000)


def test_decided_is_the_sample_that_gives_the_detection_and_a_reset_stops_them():
    session = changed(evoked.standard("mono", 3, 24, rate=125, spacing=2), DETECT)
    recording = session.recording
    engine = Engine(session.config, recording.channels, recording.rate)
    assert engine.status().state == "waiting"
    markers = recording.markers[:16]
    found = []
    for row, stamp in enumerate(recording.stamps):
        while markers and markers[0][0] <= stamp:
            time, label = markers.pop(0)
            engine.push_marker(label, time)
        if row == np.searchsorted(recording.stamps, recording.markers[20][0]):
            engine.reset()
        for each in of(Detection, engine.push_samples(recording.samples[[row]], [stamp])):
            assert each.decided == pytest.approx(stamp, abs=1e-6)
            found.append(each)
    truth = truth_of(session)
    assert (hits(found, truth[12:20]), hits(found, truth[20:])) == (1, 0)
    assert (engine.status().state, engine.status().counts["detections"]) == ("running", len(found))
    engine.finish()
    assert engine.status().state == "stopped"


@pytest.fixture(scope="module")
def weak():
    return templates_of(evoked.standard("mono", 0.7, 60, 0, rate=250))


@pytest.mark.parametrize("gain", [1 / 24, 0.3, 1, 3])
def test_false_alarms_stay_as_asked_for_when_the_noise_changes(weak, gain):
    noise = evoked.standard("mono", 0, 120, 5, rate=250).recording
    noise.samples[5000:] *= gain
    assert 3 < sum(times_of(detections(weak, noise, 6)) > noise.stamps[-1] - 300) / 5 < 12


def test_the_forecast_holds_for_later_trials(weak):
    table = weak["stimulus"].arrays["detector"]
    test = evoked.standard("mono", 0.7, 150, 1, rate=250)
    assert table[:, 2].mean() < table[:, 4].mean()
    found = detections(weak, test.recording)
    (said,) = table[table[:, 0] == 2]
    assert hits(found, truth_of(test)) == pytest.approx(said[1], abs=0.1)
    places, errors = accuracy.nearest(found, truth_of(test))
    delays = np.array([each.decided for each in found])[places] - truth_of(test)
    assert np.median(delays[np.abs(errors) < 0.15]) == pytest.approx(said[5], abs=0.05)


def test_trials_with_no_rest_between_them_give_no_forecast():
    session = evoked.standard("mono", 2, 30, rate=250, spacing=0.9)
    assert "detector" not in of(Template, run(session))[-1].arrays


def test_a_rate_that_the_rest_cannot_show_is_named_and_errs_towards_fewer():
    session = evoked.standard("mono", 2, 20, rate=125)
    thresholds = []
    for rate in (2, 0.1):
        engine = Pipeline(session.config | {"detect": {"false_alarms": rate}}, ["ch1"], 125)
        messages = [each for _, chunk in play(engine, session.recording) for each in chunk]
        thresholds.append(of(Detection, messages)[-1].threshold)
        warnings = " ".join(engine.status_fields()["warnings"])
        assert ("cannot show fewer than 2 false alarms" in warnings) == (rate < 2)
    assert thresholds[1] > np.sqrt(thresholds[0] ** 2 + 2 * np.log(20)) + 0.5


def test_real_movements_are_found_in_time_and_once(real_data):
    found = fingers.halves(swapped=False)
    assert found.in_time >= 0.8
    assert found.delay <= 200
    assert found.false_alarms <= 4


@pytest.mark.parametrize("trouble", ["another gain", "a stuck signal"])
def test_no_flood_of_detections_follows(weak, trouble):
    noise = evoked.standard("mono", 0, 30, 5, rate=250).recording
    if trouble == "another gain":
        noise.samples[:] *= 1e4
    else:
        noise.samples[2500:15000] = 3.7
    assert sum(each.score > 5 for each in detections(weak, noise, 0.5)) <= 2


@pytest.fixture(scope="module")
def scalp():
    templates = templates_of(evoked.eeg(8, 40, 0, snr=4, rate=125))
    return templates, evoked.eeg(8, 40, 0, snr=4, rate=125)


@pytest.mark.parametrize("trouble", ["loose", "flat", "NaN", "marked bad", "absent"])
def test_a_bad_electrode_is_predicted_from_the_others(scalp, trouble):
    templates, session = scalp
    recording = replace(session.recording, samples=session.recording.samples.copy())
    column = np.abs(templates["stimulus"].arrays["early_filter"]).sum(axis=1).argmax()
    name = recording.channels[column]
    later = recording.samples[2000:, column]
    walk = np.random.default_rng(0).standard_normal(len(later)).cumsum()
    later[:] = {"flat": 1.0, "NaN": np.nan}.get(trouble, 10 * later.std() * walk)
    if trouble == "marked bad":
        recording = replace(recording, details={name: Channel(name, bad=True)})
    if trouble == "absent":
        channels = [each for each in recording.channels if each != name]
        samples = np.delete(recording.samples, column, axis=1)
        recording = replace(recording, samples=samples, channels=channels)
    found = detections(templates, recording, 0.5)
    assert hits(found, truth_of(session)) > 0.8
    assert len(found) <= 43


def test_nothing_is_detected_in_a_bad_span_or_across_a_gap(weak):
    noise = evoked.standard("mono", 0, 30, 5, rate=250).recording
    rows = np.arange(2000, 20_000, 2000)
    for row in rows:
        noise.samples[row:] += 30 * noise.samples[:1000].std()
    assert len(detections(weak, noise, 0.1)) >= len(rows)
    spans = [(time, time, "a join") for time in noise.stamps[rows]]
    assert len(detections(weak, replace(noise, bad_spans=spans), 0.1)) <= 1
    stamps = noise.stamps + 3 * np.searchsorted(rows, np.arange(len(noise.stamps)), "right")
    assert len(detections(weak, replace(noise, stamps=stamps), 0.1)) <= 1


def test_two_scalp_patterns_are_told_apart():
    found, right, said = accuracy.told_apart(0, 0.5, trials=80)
    assert min(found, right) >= 0.9
    assert said == pytest.approx(right, abs=0.2)


def test_the_forecast_of_two_equal_conditions_knows_that_half_are_misnamed():
    session = evoked.standard("mono", 1, 80, 0, rate=125)
    markers = [(time, "ab"[i % 2]) for i, (time, _) in enumerate(session.recording.markers)]
    session = changed(session, {"conditions": {"a": ["a"], "b": ["b"]}}, markers=markers)
    tables = [each.arrays["detector"] for each in templates_of(session).values()]
    assert 0.35 < np.mean([table[table[:, 0] == 2, 1] for table in tables]) < 0.6


def test_run_analyze_and_a_subscriber_in_a_coroutine_have_the_same_detections(lab, rig, commands):
    session = changed(evoked.standard("mono", 2, 24, rate=125, spacing=2.2), DETECT)
    rig.serve(session.config)
    Player(lab, session.recording).until()
    lab.trial(24)
    commands.run("analyze", lab.record(session), "--config", lab.config, "--out", lab.folder / "a")
    expected = rows_of(lab.folder / "a" / "detections.tsv")
    assert len(expected) >= 12

    async def take(subscriber, count):
        heard = []
        while len(heard) < count:
            heard.append(await anext(aiter(subscriber)))
        return heard

    async def listen():
        async with Subscriber(lab.address, ["detection"], history=True) as subscriber:
            cancelled = asyncio.ensure_future(take(subscriber, 1))
            await asyncio.sleep(0)
            cancelled.cancel()  # which loses no message
            await asyncio.wait([cancelled])
            return await take(subscriber, len(expected))

    heard = asyncio.run(listen())
    rig.stop()
    assert rows_of(lab.out / "detections.tsv") == expected
    assert [f"{each.score:.6f}" for each in heard] == [row["score"] for row in expected]


def test_detect_gives_the_same_for_a_file_and_its_replay_and_says_when_it_stalls(lab, commands):
    session = evoked.standard("mono", 2, 24, rate=250, spacing=2.2)
    lab.configure(session.config)
    path = lab.record(session)
    commands.run("analyze", path, "--config", lab.config, "--out", lab.out)
    assert "delay" in rows_of(lab.out / "detector.tsv")[0]
    assert "Finding this response without markers" in (lab.out / "report.html").read_text("utf-8")
    common = "--config", lab.config, "--model", lab.out, "--false-alarms", 2
    commands.run("detect", path, *common, "--out", lab.folder / "found")
    rows = rows_of(lab.folder / "found" / "detections.tsv")
    assert 23 <= len(rows) <= 28

    heard = lab.enter_context(Subscriber(lab.spare, ["detection", "status"]))
    commands.start("detect", *common, "--publish", lab.spare)
    assert heard.receive(60).state == "waiting"
    commands.start("replay", lab.record(session, markers=[]), "--speed", 60)
    live = []
    while not (isinstance(message := heard.receive(60), Status) and message.state == "stalled"):
        live += of(Detection, [message])
    assert [f"{each.score:.6f}" for each in live] == [row["score"] for row in rows]
    decided = [float(row["decided"]) for row in rows]
    np.testing.assert_allclose(
        np.diff([each.decided for each in live]), np.diff(decided), atol=1e-3
    )


def bursts():
    session = evoked.standard("mono", 0, 30, rate=250)
    recording = session.recording
    samples = np.random.default_rng(0).standard_normal((len(recording.stamps), 3))
    for row in np.searchsorted(recording.stamps, marker_times(recording) + 0.2):
        samples[row : row + 40, 0] += 5 * np.sin(0.7 * np.arange(40))
    onsets = {"band": [15, 40], "reference": "average", "task": [0, 0.8], "baseline": [-0.5, 0]}
    config = {"align": session.config["align"] | {"feature": "envelope"}, "onsets": onsets}
    return changed(session, config, samples=samples, channels=["a", "b", "c"])


def test_a_model_of_another_band_searches_a_file_without_markers(lab, commands):
    session = bursts()
    lab.configure(session.config)
    commands.run("analyze", lab.record(session), "--config", lab.config, "--out", lab.out)
    found = lab.folder / "found"
    common = "--config", lab.config, "--model", lab.out, "--out", found
    with pytest.raises(UserError, match="absent, flat or bad: 'a', 'b'"):
        commands.run("detect", lab.record(session, channels=["x", "y", "c"]), *common)
    commands.run("detect", lab.record(session, markers=[]), *common)
    assert 29 <= len(rows_of(found / "detections.tsv")) <= 32


@pytest.mark.parametrize("feature", ["potential", "envelope"])
def test_the_example_of_a_detector_needs_only_the_template(feature):
    session = bursts() if feature == "envelope" else evoked.standard("mono", 2, 30, rate=250)
    recording = session.recording
    messages = harness.run(recording, session.config | DETECT)
    detect = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_detector.py"))[
        "detect"
    ]
    found = detect(of(Template, messages)[-1], recording.samples, recording.rate, 1)
    ours = times_of(of(Detection, messages)) - recording.stamps[0]
    assert 29 <= len(found) <= 34
    assert np.median(np.abs(ours[:, None] - found).min(axis=1)) < 0.12


def test_a_model_of_more_channels_and_another_rate_detects_at_once(tmp_path):
    earlier, today = (evoked.eeg(8, 30, 0, snr=4, rate=rate) for rate in (250, 125))
    first = public(earlier)
    push(first, earlier.recording)
    first.save(tmp_path / "model.npz")
    recording = today.recording
    recording = replace(
        recording, samples=recording.samples[:, 1:], channels=recording.channels[1:]
    )
    engine = Engine(today.config | DETECT, recording.channels, 125)
    with pytest.warns(UserWarning, match="only a starting point"):
        engine.load(tmp_path / "model.npz")
    engine.freeze()
    assert hits(of(Detection, push(engine, recording)), truth_of(today)) > 0.8


@pytest.mark.parametrize("size", [37, 100_000])
def test_a_reset_by_marker_stops_the_detections_in_chunks_of_any_size(size):
    session = evoked.standard("mono", 3, 24, rate=125, spacing=2)
    markers = session.recording.markers
    reset = markers[18][0] - 0.1
    config = DETECT | {"markers": {"control": {"reset": ["again"]}}}
    session = changed(session, config, markers=sorted([*markers, (reset, "again")]))
    engine = Pipeline(session.config, ["ch1"], 125)
    found = of(Detection, [m for _, chunk in play(engine, session.recording, size) for m in chunk])
    assert reset - 3 < found[-1].decided < reset


def test_detect_needs_templates():
    with pytest.raises(UserError, match="looks for the templates of `align`"):
        Engine({"conditions": {"a": ["a"]}, "onsets": {}, "detect": None}, ["a"], 500)
