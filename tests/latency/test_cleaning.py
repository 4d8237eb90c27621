"""The neighbours' responses and the eyes are taken out before a trial is timed."""

import re

import mne
import numpy as np
import pytest

from stream_realign import Engine, realign
from stream_realign._latency.neighbours import Overlap, Responses
from stream_realign._signal.layout import make_layout
from stream_realign._simulation.evoked import bump
from stream_realign._simulation.speller import speller
from stream_realign.config import Component
from stream_realign.decoding import Realigner
from stream_realign.messages import Quality, Template, Trial
from tests.raws import NAMES, P3, RATE, cut, p3, recorded, streamed, table
from tests.sessions import build, changed, of, run, running_and_final, values

SPELLER = speller(8, 840, labelled=1, rate=125)


@pytest.mark.parametrize("classify", [True, False])
def test_the_jitter_among_flashes_is_the_p3s(classify):
    config = SPELLER.config if classify else SPELLER.config | {"classify": None}
    messages = run(changed(SPELLER, config))
    for last in running_and_final(Quality, messages, "target"):
        assert last.jitter["p3"] == pytest.approx(np.nanstd(SPELLER.latencies["p3"]), abs=0.008)
        assert last.peak["p3"] == pytest.approx(0.35, abs=0.015)
    for last in running_and_final(Quality, messages, "other"):
        assert (last.response, last.timed) == ("present", not classify)
        assert last.peak.get("p3", 0) < 0.2
    if classify:
        others = [trial for trial in of(Trial, messages) if trial.condition == "other"]
        assert {trial.components["p3"].latency for trial in others if trial.components} == {None}
        template = [each for each in of(Template, messages) if each.condition == "other"][-1]
        assert template.nave["average"] == sum(trial.status != "rejected" for trial in others)


def test_the_regression_finds_each_conditions_response():
    layout = make_layout({"c": Component(window=(0.1, 0.6), max_shift=0.1)}, 64)
    rng = np.random.default_rng(0)
    rows = np.cumsum(rng.integers(8, 40, 600)) + 100
    labels = rng.choice(["a", "b"], len(rows))
    lags = np.arange(46) / 64
    waves = {"a": bump(lags, 0.15, 0.03), "b": -2 * bump(lags, 0.4, 0.06)}
    samples = 0.05 * rng.normal(size=(rows[-1] + 100, 1))
    for row, label in zip(rows, labels, strict=True):
        samples[row : row + len(lags), 0] += waves[label]

    overlap = Overlap(["a", "b"], layout, 1)
    first = layout.first - layout.lead
    for row, label in zip(rows, labels, strict=True):
        near = [((r - row) / 64, str(n)) for r, n in zip(rows, labels, strict=True) if r != row]
        overlap.add(label, samples[row + first :][: layout.lead + layout.length], tuple(near))
    for label, wave in waves.items():
        found = overlap.responses().of("other", ((0.0, label),), 0, len(lags))
        np.testing.assert_allclose(found[:, 0], wave, atol=0.15)


def test_a_neighbour_between_two_samples_is_delayed_by_that_much():
    wave = bump(np.arange(21), 10, 1.5)
    steps = np.diff(wave, prepend=0).astype("f")[None, :, None]
    found = Responses(["a"], 0, 10.0, steps).of("a", ((-0.125, "a"), (0.3, "unknown")), 0, 20)
    np.testing.assert_allclose(found[:, 0], bump(np.arange(20), 8.75, 1.5), atol=0.02)


def test_a_peak_after_the_next_of_steady_markers_gets_no_latency():
    raw = recorded([p3(0)] * 60)
    onsets = 2 + 0.3 * np.arange(280)
    flashes = sum(bump(raw.times, onset + 0.05, 0.02) for onset in onsets)
    raw.apply_function(lambda values: values + 20e-6 * flashes)
    for last in running_and_final(
        Quality, streamed(raw.set_annotations(mne.Annotations(onsets, 0, "go")))
    ):
        assert not last.peak
        assert re.search(r"always comes (29|30)\d ms later", " ".join(last.warnings))


def test_the_answer_to_a_stimulus_does_not_take_its_p3_along():
    jitter = np.random.default_rng(0).normal(0, 0.05, 80)
    raw = recorded([p3(25, 0.4 + shift) for shift in jitter])
    config = {"conditions": {"a": ["go"], "b": ["press"]}, "markers": {"response": ["press"]}}
    engine = Engine(config | {"align": {"components": {"response": P3}}}, NAMES, RATE)
    for onset, shift in zip(raw.annotations.onset, jitter, strict=True):
        engine.push_marker("go", onset)
        engine.push_marker("press", onset + 0.45 + shift)
    messages = engine.push_samples(1e6 * raw.get_data().T, raw.times) + engine.finish()
    for last in running_and_final(Quality, messages, "a"):
        assert last.amplitude["response"] == pytest.approx(25, abs=3)


def blinking(p3_size, eog, blinks_in=None):
    """Return a recording in which a blink follows most markers, and the P3's latencies."""
    rng = np.random.default_rng(0)
    latencies = rng.normal(0.35, 0.04, 80)
    raw = recorded([p3(p3_size, latency) for latency in latencies])
    times = (raw.annotations.onset + rng.normal(0.5, 0.05, 80))[
        rng.random(80) < 0.8 if blinks_in is None else blinks_in
    ]
    blinks = 150e-6 * sum(bump(raw.times, time, 0.06) for time in times)
    raw.apply_function(
        lambda values: values + np.outer([0.4, 0.2, 0.1], blinks), channel_wise=False
    )
    info = mne.create_info(["VEOG" if eog else "Fp1"], RATE, "eog" if eog else "eeg")
    eyes = mne.io.RawArray([blinks + 3e-6 * rng.normal(size=len(blinks))], info, verbose="error")
    return raw.add_channels([eyes]), latencies


@pytest.mark.parametrize("eog", [True, False])
def test_the_p3_is_timed_beside_blinks_and_the_eyes_are_named(eog, analyzed, commands):
    raw, latencies = blinking(20, eog)
    for last in running_and_final(Quality, streamed(raw)):
        assert last.peak_channel["response"] == "Pz"
        assert last.peak["response"] == pytest.approx(latencies.mean(), abs=0.015)
        assert f"as seen on '{'VEOG' if eog else 'Fp1'}'" in " ".join(last.warnings)
    result = realign(cut(raw), **P3)
    assert np.corrcoef(result.latencies[:, 0], latencies)[0, 1] > 0.75
    assert np.abs(result.realigned[0, 0]).max() < 12e-6 < 25e-6 < result.average[0].max()

    out = analyzed(raw)
    commands.run("report", out)  # from the epochs on disk
    assert float(table(out / "summary.tsv")[0]["peak"]) == pytest.approx(
        latencies.mean(), abs=0.015
    )


def test_blinks_alone_are_no_response():
    for last in running_and_final(Quality, streamed(blinking(0, eog=True)[0])):
        assert (last.verdict, last.peak) == ("no_gain", {})


@pytest.mark.parametrize("delay", [0.25, -0.3])
def test_a_marker_that_comes_with_every_stimulus_does_not_take_half_its_response(delay):
    jitter = np.random.default_rng(0).normal(0, 0.045, 80)
    raw = recorded([p3(25, 0.4 + shift) for shift in jitter])
    raw.annotations.append(raw.annotations.onset + delay, 0, "mask")
    messages = streamed(raw, contrasts=[])
    for last in running_and_final(Quality, messages, "go"):
        assert last.amplitude["response"] == pytest.approx(25, abs=3)
        assert last.jitter["response"] == pytest.approx(jitter.std(), abs=0.008)
        assert ("'mask' always comes about 250 ms" in " ".join(last.warnings)) == (delay > 0)


def test_blinks_that_begin_late_do_not_take_over():
    raw, latencies = blinking(20, eog=False, blinks_in=np.arange(80) >= 35)
    messages = streamed(raw)
    assert np.nanmedian(np.abs(values(messages) - latencies)[50:]) < 0.02
    for last in running_and_final(Quality, messages):
        assert last.jitter["response"] == pytest.approx(latencies.std(), abs=0.01)


def test_a_few_early_blinks_leave_the_other_trials_as_they_are():
    raw, _ = blinking(20, eog=False, blinks_in=np.isin(np.arange(80), [1, 3, 5]))
    raw.apply_function(lambda forehead: forehead + 0.5 * raw.get_data("Pz")[0], "Fp1")
    without = realign(cut(raw).drop_channels("Fp1"), **P3).amplitude["response"]
    assert realign(cut(raw), **P3).amplitude["response"] == pytest.approx(without, rel=0.03)


def test_the_realigner_takes_the_eyes_out_of_new_epochs_too():
    raw, latencies = blinking(20, eog=True)
    epochs = cut(raw)
    found = Realigner((0.1, 0.7), 0.2).fit(epochs[:50]).latencies(epochs[50:])
    assert np.corrcoef(found, latencies[50:])[0, 1] > 0.85


def test_the_final_analysis_forgets_the_blinks_before_a_reset():
    raw, _ = blinking(20, eog=True, blinks_in=np.arange(80) < 35)
    engine = Engine(
        {"conditions": {"a": ["go"]}, "align": {"components": {"c": P3}}}, raw.ch_names, RATE
    )
    for onset in raw.annotations.onset:
        engine.push_marker("go", onset)
    middle = round(RATE * (raw.annotations.onset[36] - 0.4))
    engine.push_samples(1e6 * raw.get_data().T[:middle], raw.times[:middle])
    engine.reset()
    messages = engine.push_samples(1e6 * raw.get_data().T[middle:], raw.times[middle:])
    for last in running_and_final(Quality, messages + engine.finish()):
        assert last.warnings == []


def test_markers_that_come_after_their_signal_are_named():
    recording = SPELLER.recording
    engine = build(SPELLER)
    engine.push_samples(recording.samples[:1000], recording.stamps[:1000])
    for time, label in recording.markers[:20]:
        engine.push_marker(label, time)
    assert "came after the signal" in " ".join(engine.status_fields()["warnings"])


def test_flashes_that_are_in_no_condition_are_named():
    engine = build(changed(SPELLER, {"conditions": {"target": ["* target"]}, "classify": None}))
    for time, label in SPELLER.recording.markers[:200]:
        engine.push_marker(label, time)
    assert "give them a condition" in " ".join(engine.status_fields()["warnings"])
