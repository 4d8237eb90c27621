"""Which channels are analysed: by type, by label, by behaviour, and while they are good."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stream_realign._acquisition.channels.selection import select_channels
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._channels import Channel
from stream_realign._core.intake import Intake
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.settings import parse_config
from stream_realign._simulation import evoked
from stream_realign.messages import Onset
from tests.sessions import build, changed, feed, load, reduction, rejected, save

RATE, INDEX = 250, np.arange(10_000)
RNG = np.random.default_rng(0)
EEG = 10 * RNG.standard_normal((len(INDEX), 6))
NAMES = [f"E{i}" for i in range(6)]
TIMES = np.arange(2, 38, 1.5)
ALIGN = {"components": {"p3": {"window": [0.1, 0.5], "max_shift": 0.1}}}
CONFIG = {"conditions": {"a": ["a"], "b": ["b"]}, "align": ALIGN}
TILT = np.array([0.05, -0.95, 0.3]) + np.round(RNG.normal(0, 8, (len(INDEX), 3))) / 4096
OTHERS = {
    "counter": INDEX + 1,
    "counter that wraps": INDEX % 16,
    "packet counter": INDEX // 12 % 256,
    "counter past float32": INDEX + 2**26,
    "time stamp": 5000 + INDEX / RATE + RNG.uniform(0, 0.003, len(INDEX)),
    "Unix time": 1.7e9 + INDEX / RATE,
    "battery": np.where(INDEX < 5050, 93.3, 86.7),
    "validity": (INDEX % 1700 != 900).astype(float),
    "button": 128.0 * (INDEX % 375 // 12 == 19),
    "accelerometer": TILT,
    "accelerometer and gyroscope": np.c_[TILT, np.round(RNG.normal(0, 40, TILT.shape)) / 32.8],
    "motion at a tenth of the rate": np.repeat(RNG.normal(0, 50, (1000, 3)), 10, axis=0),
}


def watch(samples, size=100, config=None, labels="a"):
    """Return which channels are of use in each epoch, (epochs, channels), with the onsets."""
    names = [f"E{i}" for i in range(samples.shape[1])]
    intake, found = Intake(parse_config(CONFIG | (config or {})), names, RATE), []
    for i, time in enumerate(TIMES):
        found += intake.push_marker(labels[i % len(labels)], time)
    for start in range(0, len(samples), size):
        found += intake.push_samples(samples[start:][:size], INDEX[start:][:size] / RATE)
    segments = [e.potential or e.envelope for e in found if not isinstance(e, Onset)]
    used = np.array([np.ptp(segment.between(0, 0.6).rows, axis=0) > 0 for segment in segments])
    return used, [e for e in found if isinstance(e, Onset)]


def test_channels_are_known_by_type_label_and_mark_unless_they_are_listed():
    channels = [
        Channel("Cz", "EEG"),
        Channel("X1", "EOG"),
        Channel("Trig1"),
        Channel("AccX", "EEG"),
    ]
    channels += [Channel("Pz", "eeg", bad=True), Channel("ACC1", "seeg"), Channel("Battery")]
    assert list(select_channels(channels).left_out) == ["X1", "Trig1", "AccX", "Pz", "Battery"]
    listed = parse_config(CONFIG | {"signal": {"channels": ["X1", "Pz"]}}).signal
    assert select_channels(channels, listed).picked == [1, 4]


@pytest.mark.parametrize("kind", OTHERS)
def test_what_is_no_electrode_is_known_by_its_behaviour(kind):
    samples = np.c_[EEG, OTHERS[kind]]
    channels = [Channel(f"E{i}") for i in range(samples.shape[1])]
    assert select_channels(channels, samples=samples, rate=RATE).picked == list(range(6))
    used, _ = watch(samples)
    assert used[:, :6].all()
    assert not used[:, 6:].any()


@pytest.mark.parametrize(
    "samples",
    [
        EEG * [1, 1, 300, 300, 300, 300],
        np.round(EEG * [0.1, 0.1, 30, 30, 30, 30]),
        EEG * [1e-14, 1e-14, 1e-14, 1e-6, 1e-6, 1e-6],
        EEG + 577,
        EEG * 1e-6 + 0.577,
        EEG + 1e5 * np.exp(-INDEX / 2000)[:, None],
        np.repeat(EEG[::8], 8, axis=0),
    ],
    ids=["loose", "coarse", "two units", "offset", "offset in volts", "settling", "repeated"],
)
def test_unusual_electrodes_are_kept(samples):
    assert not select_channels([*map(Channel, NAMES)], samples=samples, rate=RATE).left_out
    assert watch(samples)[0].all()


@pytest.mark.parametrize("kind", ["counter", "button"])
def test_a_listed_channel_is_analysed_whatever_it_records(kind):
    used, _ = watch(np.c_[EEG, OTHERS[kind]], config={"signal": {"channels": [0, 1, 6]}})
    assert used.all()


@pytest.mark.parametrize(
    "fault",
    [
        RNG.normal(0, 100, 2500),
        900 * np.sin(np.arange(2500) / 20),
        lfilter([4], [1, -0.98], RNG.standard_normal(2500)) * 4,
        1e30,
        np.arange(2500) // 90 * 1e4,
    ],
    ids=["noise", "sway", "drift", "absurd", "steps"],
)
def test_an_electrode_is_left_out_while_it_is_bad_whatever_the_chunks(fault):
    samples = EEG.copy()
    samples[3750:6250, 2] += fault
    used, _ = watch(samples)
    assert not used[(TIMES > 15.5) & (TIMES < 24), 2].any()
    assert used[(TIMES < 14) | (TIMES > 26)].all()
    assert np.delete(used, 2, axis=1).all()
    np.testing.assert_array_equal(used, watch(samples, 33)[0])


@pytest.mark.parametrize("listed", [None, NAMES])
@pytest.mark.parametrize("seconds", [0.2, 2.5])
def test_an_electrode_that_leaves_the_rail_for_a_moment_stays_out(seconds, listed):
    samples = EEG.copy()
    samples[(INDEX < 20.1 * RATE) | ((20.1 + seconds) * RATE < INDEX), 2] = 187_500
    assert not watch(samples, config={"signal": {"channels": listed}})[0][:, 2].any()


@pytest.mark.parametrize("until", [6, 25])
def test_an_electrode_that_begins_on_the_rail_is_passed_on_once_it_is_good(until):
    samples = EEG.copy()
    samples[: until * RATE, 2] = 187_500
    assert watch(samples)[0][until + 5 < TIMES, 2].all()


def test_blinks_responses_and_shared_noise_leave_every_channel_in():
    samples, time = EEG.copy(), INDEX / RATE
    blinks = sum(np.exp(-0.5 * ((time - t - 0.3) / 0.06) ** 2) for t in TIMES[8:])
    samples += np.outer(blinks, [400, 0, 100, 30, 0, 0])
    for t in TIMES[5::5]:
        samples[:, 1] += 80 * np.sin(500 * time) * (abs(time - t - 0.35) < 0.25)
    samples[(time > 30) & (time < 34)] *= 20
    assert watch(samples)[0].all()


def test_a_noisy_electrode_fires_no_onsets():
    samples = EEG.copy()
    samples[5000:, 2] *= 30
    used, onsets = watch(samples, config={"align": None, "onsets": {"band": [60, 110]}})
    assert not used[TIMES > 21, 2].any()
    assert {onset.channel for onset in onsets if onset.time < 23} >= {"E2"}
    assert "E2" not in {onset.channel for onset in onsets if onset.time > 23}


def test_bad_channels_cost_no_more_than_excluding_them_and_are_named():
    session = evoked.eeg(8, 40, snr=3, rate=125)
    recording = session.recording
    count, samples = len(recording.stamps), recording.samples.copy()
    samples[count // 2 :, 5] += RNG.normal(0, 50 * samples[:, 5].std(), count - count // 2)
    others = np.c_[np.arange(count), np.where(np.arange(count) < count // 3, 93.3, 86.7)]
    names = [*recording.channels, "x", "y"]
    faulty = changed(session, samples=np.c_[samples, others].astype("f4"), channels=names)
    engine = build(faulty)
    messages = feed(engine, faulty.recording)
    excluded = changed(faulty, {"signal": {"exclude": ["ch6", "x", "y"]}})
    best = reduction(feed(build(excluded), faulty.recording), session, "p3")
    assert not rejected(messages)
    assert reduction(messages, session, "p3") > best - 0.05
    status = engine.status_fields()
    assert set(status["left_out"]) == set(names) - set(status["channels"]) == {"ch6", "x", "y"}
    assert all(f"'{name}'" in " ".join(status["warnings"]) for name in ("ch6", "x", "y"))


def test_a_models_channels_win_over_the_default_choice(tmp_path):
    def channels(bad):
        return [Channel(name, bad=name == bad) for name in NAMES]

    save(Pipeline(CONFIG, channels("E1"), RATE), tmp_path / "model.npz")
    engine = Pipeline(CONFIG, channels("E2"), RATE)
    load(engine, tmp_path / "model.npz")
    assert engine.status_fields()["left_out"] == {"E1": "the model was made without it"}


@pytest.mark.parametrize(
    ("path", "electrodes"),
    [
        ("photodiode/sensor_lsl_100_onlybt.xdf", 8),
        ("openbci/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt", 8),
        ("eeglab-tutorial/eeglab_data.set", 30),
    ],
)
def test_real_recordings_keep_their_electrodes_and_nothing_else(path, electrodes, real_data):
    recording = read_recording(real_data / path)
    found = select_channels(recording.described, samples=recording.samples, rate=recording.rate)
    assert len(found.picked) == electrodes
