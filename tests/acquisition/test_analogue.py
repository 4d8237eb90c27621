"""Markers from EMG, force, a glove and a light sensor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from stream_realign import UserError
from stream_realign._acquisition.marker_channel import MarkerChannel
from stream_realign._acquisition.markers import Conditions
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._core.settings import parse_config
from stream_realign._simulation import evoked
from stream_realign.config import Markers
from tests.sessions import changed, run, trials

STARTS = 2 + np.cumsum(np.tile([1.3, 2.9, 0.9, 2.1], 5))
GRIPS = 16 + 4.5 * np.arange(10)


def onsets(values, rate, size=None, labels=("*",), **settings):
    match = Conditions({"a": list(labels)}).match
    channel = MarkerChannel("aux", rate, Markers(channel="aux", **settings), match)
    chunks = np.split(values, range(size, len(values), size)) if size else [values]
    edges = [edge for chunk in chunks for edge in channel.edges(chunk)] + channel.last_edges()
    return np.array([edge.sample / rate for edge in edges]), {edge.label for edge in edges}


def acts(rate, rise, length, starts=STARTS):
    """Return times, and a shape that goes from 0 to 1 and back for each act."""
    times = np.arange(round((starts[-1] + 3) * rate)) / rate
    since = times[:, None] - starts
    return times, np.clip(np.minimum(since, length - since) / rise, 0, 1).sum(axis=1)


def emg(rate, size, rise, seed=0, starts=STARTS):
    rng = np.random.default_rng(seed)
    times, shape = acts(rate, rise, 0.4, starts)
    band = signal.butter(2, (20, min(250, 0.45 * rate)), "bandpass", fs=rate, output="sos")
    rest, active = signal.sosfilt(band, rng.standard_normal((2, len(times))))
    drift = 60 * np.sin(0.9 * times) + 3 * times + rng.standard_normal(len(times)).cumsum() / 20
    return 500 + drift + rest + size * shape * active + np.sin(2 * np.pi * 50 * times)


@pytest.mark.parametrize("rate", [250, 1000, 2048])
@pytest.mark.parametrize(("size", "rise"), [(8, 0.001), (20, 0.05), (300, 0.1)])
def test_each_burst_on_a_drifting_channel_is_marked_once(rate, size, rise):
    found, labels = onsets(emg(rate, size, rise), rate)
    np.testing.assert_allclose(found, STARTS, atol=0.03)
    assert labels == {"aux"}


def test_chunks_and_the_unit_change_nothing():
    values = emg(500, 20, 0.05)
    np.testing.assert_array_equal(onsets(values, 500, 7)[0], onsets(1e-6 * values, 500)[0])


@pytest.mark.parametrize(
    ("rise", "length", "size", "rounded"),
    [(0.2, 0.7, 200, False), (0.15, 0.6, -300, True), (0.002, 0.05, 40, False)],
    ids=["force", "a glove's whole numbers", "a light sensor"],
)
def test_an_act_that_moves_the_level_is_marked_as_it_begins(rise, length, size, rounded):
    times, shape = acts(500, rise, length)
    values = 2000 + size * shape + np.random.default_rng(0).standard_normal(len(times))
    found, _ = onsets(np.rint(values) if rounded else values, 500)
    np.testing.assert_allclose(found, STARTS + 0.01, atol=0.02)


def grips(size=300.0, rise=0.15, length=0.9, noise=1.0):
    times, shape = acts(500, rise, length, GRIPS)
    return times, 500 + size * shape + np.random.default_rng(0).normal(0, noise, len(times))


def troubled(trouble):
    times, values = grips()
    match trouble:
        case "a dip before the first":
            values[500:540] -= 30
        case "a long first grip":
            values += 300 * ((times > 1) & (times < 13))
        case "a shift of the level":
            values += 90 * (times > 30)
        case "zeros at first":
            values[:500] = 0
        case "a few zeros at first":
            values[:20] = 0
        case "a flicker of one count":
            values = np.rint(grips(noise=0.2)[1])
        case "values that are held":
            values = np.rint(grips(noise=0.3)[1][::20]).repeat(20)
        case "clipping":
            values = np.maximum(values, 502)
        case "slow and weak grips":
            values = grips(60, 1.0, 2.5)[1]
    return values


@pytest.mark.parametrize(
    "trouble",
    [
        "a dip before the first",
        "a long first grip",
        "a shift of the level",
        "zeros at first",
        "a few zeros at first",
        "a flicker of one count",
        "values that are held",
        "clipping",
        "slow and weak grips",
    ],
)
def test_every_later_grip_is_marked_as_it_begins(trouble):
    found, _ = onsets(troubled(trouble), 500, labels=["aux"])
    late = 0.4 if "slow" in trouble else 0.06
    assert all(((start <= found) & (found < start + late)).sum() == 1 for start in GRIPS)
    assert len(found) <= len(GRIPS) + ("first" in trouble or "shift" in trouble)


def test_a_real_light_sensor_under_mains_hum(real_data):
    config = parse_config({"markers": {"channel": 0}, "conditions": {"a": ["*"]}, "onsets": {}})
    recording = read_recording(real_data / "photodiode" / "sensor_09-07-25.xdf", config)
    intervals = np.diff(onsets(recording.samples[:, 0], recording.rate)[0])
    assert np.count_nonzero(np.abs(intervals - 1.05) < 0.03) >= 98
    assert len(intervals) <= 101


def test_a_threshold_leaves_out_the_small_acts():
    times, shape = acts(500, 0.2, 0.6)
    shape *= np.where(times < STARTS[10], 30, 200)
    values = 7 + shape + np.random.default_rng(0).standard_normal(len(times))
    np.testing.assert_allclose(onsets(values, 500, threshold=100)[0], STARTS[10:] + 0.1, atol=0.015)
    with pytest.raises(UserError, match="name that as `channel`"):
        parse_config({"markers": {"threshold": 1}, "conditions": {"a": ["a"]}, "onsets": {}})


@pytest.mark.parametrize(("labels", "label"), [(["5"], "5"), (["1"], "1"), (["aux"], "aux")])
def test_a_noisy_pulse_is_one_marker_with_the_label_that_the_config_expects(labels, label):
    times, shape = acts(250, 0.001, 0.048)
    values = 5 * shape + np.random.default_rng(0).normal(0, 0.25, len(times))
    found, given = onsets(values, 250, labels=labels)
    np.testing.assert_allclose(found, STARTS, atol=0.01)
    assert given == {label}


def test_pulses_of_one_count_are_marked():
    found, _ = onsets(np.rint(acts(250, 0.001, 0.048)[1]), 250, labels=["aux"])
    np.testing.assert_allclose(found, STARTS, atol=0.01)


def test_a_real_force_channel_gives_its_three_grips(real_data):
    recording = read_recording(next((real_data / "ecog-gripforce").glob("*.vhdr")))
    found, _ = onsets(recording.samples[:, -1], recording.rate)
    np.testing.assert_allclose(found, [3.168, 10.159, 14.888], atol=0.12)


def test_the_engine_calibrates_from_a_muscle():
    session = evoked.standard("mono", 4, 20, rate=500, spacing=2)
    recording = session.recording
    starts = np.array([time for time, _ in recording.markers]) - recording.stamps[0]
    muscle = np.resize(emg(500, 20, 0.01, starts=starts), len(recording.stamps))
    session = changed(session, {"markers": {"channel": "EMG"}, "conditions": {"move": ["EMG"]}})
    samples = np.c_[recording.samples, muscle]
    recording = replace(recording, samples=samples, channels=["ch1", "EMG"], markers=[])
    made = trials(run(replace(session, recording=recording)))
    np.testing.assert_allclose([each.sample / 500 for each in made], starts, atol=0.015)
    assert made[-1].status == "ok"
