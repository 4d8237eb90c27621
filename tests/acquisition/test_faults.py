"""What labs really send, as far as the engine sees it. Connections are in test_service.py."""

import numpy as np
import pytest

from stream_realign import UserError
from stream_realign._acquisition.markers import Conditions
from stream_realign._adapters.marker_reader import MarkerReader
from stream_realign._adapters.streams import Description
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import in_order
from stream_realign._labels import marker_label
from stream_realign._service.health import Drift
from stream_realign._simulation import evoked
from stream_realign.config import Markers
from stream_realign.messages import Template
from tests.sessions import build, changed, feed, of, reduction, rejected, run, trials, values
from tools.acquisition.faults import FAULTS
from tools.harness import part

SESSION = evoked.standard("bi", 1.5, 50, rate=500)
RECORDING = SESSION.recording
TIMES = np.array([time for time, _ in RECORDING.markers])


@pytest.fixture(scope="module")
def clean():
    return run(SESSION)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_little_and_only_the_trials_it_touches(fault, clean):
    session, touched = FAULTS[fault](SESSION, np.random.default_rng(0))
    messages = run(session)
    assert len(trials(messages)) == 50
    assert set(rejected(messages)) <= touched
    assert reduction(messages, session) > reduction(clean, SESSION) - 0.04
    assert all(np.isfinite(array).all() for array in of(Template, messages)[-1].arrays.values())


def test_the_true_rate_is_measured():
    engine = build(SESSION)
    feed(engine, FAULTS["a rate 0.2 % off"](SESSION, None)[0].recording)
    assert engine.intake.front.clock.rate == pytest.approx(500 * 1.002, abs=0.01)


@pytest.mark.parametrize("lateness", [-1000, -3, 8, 30])
def test_early_and_late_markers_give_the_same_latencies(lateness, clean):
    engine, messages, waiting = Pipeline(SESSION.config, ["ch1"], 500), [], list(TIMES)
    for start in range(0, len(RECORDING.stamps), 250):
        while waiting and waiting[0] + lateness <= RECORDING.stamps[start]:
            messages += engine.push_marker("stimulus", waiting.pop(0))
        messages += engine.push_samples(
            RECORDING.samples[start : start + 250], RECORDING.stamps[start : start + 250]
        )
    messages += [m for time in waiting for m in engine.push_marker("stimulus", time)]
    np.testing.assert_array_equal(values(messages), values(clean))


def test_a_marker_that_is_too_old_is_rejected():
    engine = Pipeline(SESSION.config, ["ch1"], 500)
    engine.push_samples(RECORDING.samples, RECORDING.stamps)
    assert "too old" in engine.push_marker("stimulus", TIMES[0])[0].reason


@pytest.mark.parametrize(
    "stamps",
    [
        np.round(RECORDING.stamps, 2),
        RECORDING.stamps[np.arange(len(RECORDING.stamps)) // 16 * 16] + 0.030,
        np.where(abs(RECORDING.stamps - TIMES[30]) < 0.4, TIMES[30] + 0.4, RECORDING.stamps),
    ],
    ids=["rounded", "equal in each chunk", "a stall and then a burst"],
)
def test_untidy_stamps_are_not_gaps(stamps, clean):
    messages = run(changed(SESSION, stamps=stamps))
    assert not rejected(messages)
    assert np.nanmax(np.abs(values(messages) - values(clean))) < 0.006


@pytest.mark.parametrize("step", [-900.0, -0.5, 5000.0])
def test_a_clock_reset_costs_one_trial_and_keeps_the_model(step, clean):
    moment = TIMES[25] + 0.2
    markers = [(t + step * (t > moment), "stimulus") for t in TIMES]
    messages = run(
        changed(
            SESSION, stamps=RECORDING.stamps + step * (RECORDING.stamps > moment), markers=markers
        )
    )
    assert list(rejected(messages)) == [26]
    assert np.abs(values(messages) - values(clean))[26:].max() < 0.005


@pytest.mark.parametrize(("size", "lead"), [(1, 0), (7, 2), (10_000, 60)])
def test_played_markers_lead_their_samples_but_wait_for_their_own_clock(size, lead):
    stamps = np.r_[100 + np.arange(300) / 10, 110 + np.arange(300) / 10]
    markers = [(105.0, "a"), (125.0, "b"), (115.0, "c"), (135.0, "d"), (999.0, "e")]
    recording = changed(SESSION, stamps=stamps, rate=10, markers=markers).recording
    chunks = list(in_order(recording, size, lead))
    assert [row for _, rows in chunks for row in range(rows.start, rows.stop)] == list(range(600))
    given = [(label, rows) for due, rows in chunks for _, label in due]
    assert [label for label, _ in given] == list("abcde")
    for (_, rows), row, earliest in zip(given, (50, 250, 350, 550), (0, 0, 305, 305), strict=False):
        assert earliest <= rows.start <= max(row - 10 * lead, earliest) < rows.stop


def test_early_markers_survive_a_restart_on_an_earlier_clock():
    engine = build(SESSION)
    feed(engine, part(RECORDING, 0, TIMES[3] + 0.2))
    early = [m for t in TIMES for m in engine.push_marker("stimulus", t)]
    messages = early + feed(engine, changed(SESSION, markers=[]).recording)
    assert (len(trials(messages)), rejected(messages)) == (len(TIMES), {})


def test_two_close_gaps_spare_the_trial_that_follows_them():
    after = RECORDING.stamps - TIMES[20]
    kept = (abs(after + 0.8) > 0.1) & (abs(after + 0.55) > 0.1)
    assert not rejected(
        run(changed(SESSION, samples=RECORDING.samples[kept], stamps=RECORDING.stamps[kept]))
    )


def test_a_marker_is_never_cut_from_the_samples_of_an_earlier_clock():
    engine, rows = Pipeline(SESSION.config, ["ch1"], 500), slice(0, 10_000)
    engine.push_samples(RECORDING.samples[rows], RECORDING.stamps[rows])
    engine.push_samples(RECORDING.samples[5000:10_000], RECORDING.stamps[5000:10_000])
    assert engine.push_marker("stimulus", TIMES[0])[0].status == "rejected"


@pytest.mark.parametrize(
    ("signal", "markers", "cure"),
    [
        (lambda t: t, lambda t: t + 1.7e9, "markers.clock: unix"),
        (lambda t: t + 1.7e9, lambda t: t, "signal.clock: unix"),
        (lambda t: t, lambda t: t * 1000, "markers.time_unit: ms"),
        (lambda t: t * 1000, lambda t: t, "signal.time_unit: ms"),
    ],
)
def test_mismatched_clocks_are_named_with_their_cure(signal, markers, cure):
    engine = Pipeline(SESSION.config, ["ch1"], 500)
    engine.push_samples(RECORDING.samples[:5000], signal(RECORDING.stamps[:5000]))
    assert cure in engine.push_marker("stimulus", markers(TIMES[0]))[0].reason


def test_stamps_from_a_counter_are_warned_of():
    steady, drifting = Drift(), Drift()
    for now in np.arange(1, 100, 0.1):
        steady.see(now, now - np.random.default_rng(int(10 * now)).uniform(0, 0.05))
        drifting.see(now, now * 0.999)
    assert steady.warning() is None
    assert "would pass for a change of latency" in drifting.warning()


def test_overlapping_and_simultaneous_markers_are_all_kept():
    times = np.sort(np.r_[TIMES[0] + np.arange(40) / 8, TIMES[0] + 1])
    markers = [(time, f"flash {i % 6}") for i, time in enumerate(times)]
    conditions = {"target": ["flash 0", "flash 3"], "other": ["flash *"]}
    found = trials(run(changed(SESSION, {"conditions": conditions}, markers=markers)))
    assert [t.condition == "target" for t in found] == [i % 3 == 0 for i in range(41)]
    assert "rejected" not in {t.status for t in found}


EACH = {"repeats_within": 0}


def test_markers_match_whatever_their_type_and_the_rest_are_counted():
    engine = build(changed(SESSION, {"conditions": {"a": [1, "café", "010"]}, "markers": EACH}))
    for value in (
        1,
        1.0,
        "1.0",
        b"1",
        np.float32(1),
        " 1 ",
        "café".encode(),
        "café".encode("cp1252"),
        "010",
        "10",
        8,
        "10",
    ):
        engine.push_marker(marker_label(value), 5.0)
    fields = engine.status_fields()
    assert (fields["counts"]["trials"], fields["unmatched"]) == (9, {"10": 2, "8": 1})


@pytest.mark.parametrize(
    ("kind", "rate", "sample", "label"),
    [
        ("annotations", 0, [0.0, -1.0], "right"),
        ("Markers", 0, [0.0, 0.0], None),
        ("Markers", 0, [b"trial 4", b"right"], "right"),
        ("Markers", 0, [b"other", b""], "other"),
        ("Markers", 100, [0], None),
    ],
)
def test_marker_streams_of_every_shape(kind, rate, sample, label):
    stream = Description("m", kind, "", len(sample), rate, not isinstance(sample[0], bytes))
    names = ["left", "right"][: len(sample)]
    reader = MarkerReader(stream, names, Conditions({"a": ["right", "2"]}).match, Markers())
    assert [marker.label for marker in reader.read([sample], np.zeros(1))] == [label] * bool(label)


@pytest.mark.parametrize(("idle", "mask"), [(0, None), (0xFF00, None), (0x30000, 0xFF)])
def test_a_trigger_channel(idle, mask, clean):
    codes = np.full(len(RECORDING.stamps), idle, np.float32)
    for row in np.searchsorted(RECORDING.stamps, TIMES - 1e-6):
        codes[row : row + 20] += 5
    config = {"markers": {"channel": "in", "mask": mask}, "conditions": {"a": [5]}}
    session = changed(
        SESSION, config, samples=np.c_[codes, RECORDING.samples], channels=["in", "Cz"], markers=[]
    )
    messages = run(session, size=13)
    np.testing.assert_allclose(values(messages), values(clean), atol=1e-5)
    assert of(Template, messages)[-1].channels == ["Cz"]


@pytest.mark.parametrize("dead", [np.nan, np.inf, 32767.0])
def test_a_channel_that_dies_costs_no_trial(dead):
    session = evoked.eeg(8, 50, snr=3, rate=125)
    samples = session.recording.samples.copy()
    samples[len(samples) // 2 :, 3] = dead
    engine = build(session)
    messages = feed(engine, changed(session, samples=samples).recording)
    assert len(rejected(messages)) <= 1
    assert reduction(messages, session, "p3", 28) > reduction(run(session), session, "p3", 28) - 0.1
    assert engine.analyses.dead == ["ch4"]


def test_integer_samples_and_untidy_labels(clean):
    samples = np.rint(1000 * np.tile(RECORDING.samples, 4)).astype(np.int16)
    session = changed(
        SESSION, {"signal": {"channels": [2]}}, samples=samples, channels=["A", None, "A", ""]
    )
    messages = run(session)
    assert of(Template, messages)[-1].channels == ["A#2"]
    np.testing.assert_allclose(values(messages), values(clean), atol=1e-3)


def test_an_unknown_channel_lists_what_there_is():
    with pytest.raises(UserError, match=r"no channel 'Pzz'. Did you mean 'Pz'\?.*'Cz', 'Pz'"):
        Pipeline(SESSION.config | {"signal": {"exclude": ["Pzz"]}}, ["Cz", "Pz"], 500)
