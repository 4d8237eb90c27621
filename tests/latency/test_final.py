"""The final analysis: one answer by every route, and right from few trials."""

import shutil
from dataclasses import replace

import mne
import msgspec
import numpy as np
import pytest
from scipy import stats

from stream_realign import Engine, realign
from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.epoch_log import EpochLog
from stream_realign._core.pipeline import Pipeline
from stream_realign._latency import final, final_fit
from stream_realign._latency.final_fit import FinalFit
from stream_realign._latency.kept import EpochStore
from stream_realign._latency.verdict import _p_of_sum
from stream_realign._simulation import evoked
from stream_realign._views import findings
from stream_realign._views.averages import averages_of
from stream_realign._views.report import read_view
from stream_realign._views.scalp_map import flat_positions
from stream_realign.estimators._registry import available
from stream_realign.messages import Quality, Template, Trial
from tests.raws import NAMES, P3, RATE, cut, p3, recorded, table
from tests.sessions import (
    build,
    changed,
    feed,
    logged,
    of,
    public,
    push,
    run,
    running_and_final,
    values,
)
from tools.harness import part
from tools.latency.accuracy import SNRS
from tools.latency.few_trials import both_routes


def realigned(raw, **more):
    return realign(cut(raw), **(P3 | more))


def headlines(folder):
    return [f.headline for f in findings.of_condition(read_view(folder).conditions["a"])]


JITTER = np.random.default_rng(1).normal(0, 0.05, 60).clip(-0.12, 0.12)
JITTERED = recorded([p3(30, 0.4 + shift) for shift in JITTER])


def test_analyze_the_engine_and_realign_give_one_answer(analyzed):
    out, result = analyzed(JITTERED), realigned(JITTERED)
    (row,) = table(out / "summary.tsv")
    config = {"conditions": {"a": ["go"]}, "align": {"components": {"response": P3}}}
    engine = Engine(config, NAMES, RATE)
    for onset in JITTERED.annotations.onset:
        engine.push_marker("go", onset)
    messages = engine.push_samples(1e6 * JITTERED.get_data().T, JITTERED.times) + engine.finish()
    running, last = running_and_final(Quality, messages)
    assert {row["verdict"], result.verdict, running.verdict, last.verdict} == {"aligned"}
    assert running.peak == pytest.approx(last.peak, abs=0.005)
    assert running.jitter == pytest.approx(last.jitter, abs=0.005)
    for key, scale in {"peak": 1, "jitter": 1, "plain_peak": 1, "amplitude": 1e6}.items():
        assert float(row[key]) == pytest.approx(getattr(last, key)["response"], rel=1e-3)
        assert float(row[key]) == pytest.approx(scale * getattr(result, key)["response"], rel=5e-3)
    finals = [float(each["response_latency_final"]) for each in table(out / "trials.tsv")]
    np.testing.assert_allclose(finals, result.latencies[:, 0], atol=1e-3)
    assert (row["channel"], row["unit"]) == ("Pz", "uV")
    assert float(row["amplitude"]) == pytest.approx(30, abs=2)
    assert float(row["plain_amplitude"]) == pytest.approx(
        30 * 0.06 / np.hypot(0.06, JITTER.std()), abs=2
    )
    ours, theirs = (
        mne.read_evokeds(out / "templates-ave.fif", "a/average", verbose="error"),
        cut(JITTERED),
    )
    assert ours.baseline[0] <= -0.2
    theirs = theirs.apply_baseline(ours.baseline, verbose="error").average()
    np.testing.assert_allclose(
        ours.data[2], np.interp(ours.times, theirs.times, theirs.data[2]), atol=6e-7
    )


@pytest.mark.parametrize("name", ["child-01", "child-03", "ID01", "ID02", "eeglab-tutorial"])
def test_real_sessions_give_one_answer(name, real_data):
    assert all((real_data / folder).exists() for folder in ("children", "mep", "eeglab-tutorial"))
    row = both_routes(name)
    assert (row[2].split(",")[0], row[-1]) == ("present", "yes")


def test_report_makes_the_final_analysis_that_a_crash_prevented(analyzed, commands, tmp_path):
    whole = analyzed(JITTERED)
    crashed = shutil.copytree(whole, tmp_path / "crashed")
    lines = (crashed / "messages.jsonl").read_bytes().splitlines(keepends=True)
    (crashed / "messages.jsonl").write_bytes(logged := b"".join(lines[:-3]))
    for name in ("journal.jsonl", "summary.tsv"):
        (crashed / name).unlink()
    with (crashed / "epochs.bin").open("ab") as file:
        file.write(b"\x40" + 30 * b"\0")
    commands.run("report", crashed)
    for name in ("summary.tsv", "trials.tsv"):
        assert table(crashed / name) == table(whole / name)
    assert (crashed / "messages.jsonl").read_bytes() == logged
    log = EpochLog(crashed / "epochs.bin")
    log.add(replace(log.all()[0].load(), trial=61))
    log.flush()
    assert [each.trial for each in EpochLog(crashed / "epochs.bin").all()] == [*range(1, 62)]


def test_trials_beyond_those_that_are_fitted_are_scored(monkeypatch):
    whole = realigned(JITTERED)
    monkeypatch.setattr(final_fit, "_FITTED", (25, 25))
    sampled = realigned(JITTERED)
    assert np.std(sampled.latencies - whole.latencies) < 0.004
    assert sampled.jitter["response"] == pytest.approx(whole.jitter["response"], abs=0.003)


@pytest.mark.parametrize("drift", [0, -150])
def test_a_broad_response_is_found_in_eight_trials_with_a_blink(drift):
    waves = [p3(30, 0.45, 0.12)] * 7 + [p3(-400, 0.6, 0.05)]
    result = realigned(recorded(waves, noise=10, drift=drift))
    assert (result.response, result.peak_channel) == ("present", {"response": "Pz"})
    assert result.peak["response"] == pytest.approx(0.45, abs=0.05)
    assert 1e6 * result.amplitude["response"] == pytest.approx(30, abs=10)
    assert any("drifts" in warning for warning in result.warnings) == bool(drift)


def test_noise_and_drift_are_no_response():
    found = [realigned(recorded([p3(0)] * 8, seed=s, drift=-150)).response for s in range(20)]
    assert found.count("present") <= 1


def test_the_one_look_p_value_is_that_of_random_rotations():
    rng = np.random.default_rng(0)
    z = stats.zscore(rng.chisquare(3, (30, 50)), axis=1)
    z[:, 0] += 0.45 - z[:, 0].mean()
    sums = z[np.arange(30), rng.integers(50, size=(200_000, 30))].sum(axis=1)
    assert _p_of_sum(z) == pytest.approx(np.mean(sums >= z[:, 0].sum()), rel=0.1)


def test_the_final_latencies_of_a_steady_response_do_not_drift(analyzed):
    rows = table(analyzed(recorded([p3(2)] * 240), memory=40) / "trials.tsv")
    finals = [float(row["response_latency_final"]) for row in rows]
    assert stats.ttest_ind(finals[:120], finals[120:]).pvalue > 0.01


@pytest.mark.parametrize("share", [2, 3])
def test_a_large_response_in_some_trials_is_no_artefact(share):
    sizes = np.random.default_rng(0).uniform(100, 600, 42) * (np.arange(42) % share == 0)
    result = realigned(recorded([p3(size) for size in sizes]))
    assert result.response == "present"
    assert result.p_response[sizes > 0].min() > 0.9 > 0.1 > result.p_response[sizes == 0].max()
    assert np.corrcoef(result.amplitudes[:, 0], sizes)[0, 1] > 0.99


def test_a_live_trial_is_not_rejected_for_a_large_response(analyzed):
    waves = [p3(160 if trial == 30 else 30) for trial in range(40)]
    row = table(analyzed(recorded(waves, noise=2)) / "trials.tsv")[30]
    assert row["status"] == "ok"
    assert float(row["response_amplitude"]) == pytest.approx(160 / 30, rel=0.15)


@pytest.mark.parametrize(
    ("named", "why"),
    [
        ({"polarity": "negative", "channel": "Pz"}, "Pz has no negative peak in the window"),
        ({"window": [0.05, 0.35], "max_shift": 0.05}, "most positive at the end of the window"),
    ],
)
def test_a_peak_that_is_not_in_the_window_has_no_latency(named, why, analyzed):
    out = analyzed(recorded([p3(sd=0.1)] * 40), components={"c": P3 | named})
    (row,) = table(out / "summary.tsv")
    assert (row["response"], row["peak"], row["amplitude"]) == ("present", "n/a", "n/a")
    for last in running_and_final(Quality, logged(out)):
        assert (last.response, last.peak) == ("present", {})
        assert why in " ".join(last.warnings)
    assert headlines(out) == ["A response, but no peak to give a latency for"]


def test_conditions_with_unlike_waveforms_each_have_their_own_peak():
    faces = p3(15, 0.15, 0.02) - p3(20, 0.21, 0.02) + p3(18, 0.28, 0.025)
    raw = recorded([faces, p3(-12, 0.14, 0.03) + p3(10, 0.26, 0.05)] * 60, ["a", "b"] * 60, noise=3)
    named = {"polarity": "negative", "channel": "Pz", "contrasts": [("a", "b")]}
    result = realigned(raw, window=(0.1, 0.35), max_shift=0.05, **named)
    assert "differ in shape" in " ".join(result.warnings)
    assert result.contrasts[0].difference == pytest.approx(-0.07, abs=0.01)
    assert result.latencies.reshape(-1, 2).mean(axis=0) == pytest.approx([0.21, 0.14], abs=0.01)
    delayed = recorded([faces, 0.5 * np.roll(faces, 4)] * 60, ["a", "b"] * 60, noise=3)
    assert not realigned(delayed, window=(0.1, 0.35), max_shift=0.05, **named).warnings


@pytest.mark.parametrize("method", available())
def test_a_locked_component_stays_beside_one_that_moves(method):
    raw = recorded([p3(-15, 0.12, 0.02) + p3(30, 0.45 + shift) for shift in JITTER[:30]], noise=3)
    components = {"n1": {"window": [0.05, 0.2], "max_shift": 0}, "p3": P3 | {"window": [0.3, 0.6]}}
    result = realign(cut(raw), components=components, method=method)
    assert np.ptp(result.latencies[:, 0]) == 0
    assert (result.peak["n1"], list(result.jitter)) == (pytest.approx(0.12, abs=0.006), ["p3"])
    assert np.corrcoef(result.latencies[:, 1], JITTER[:30])[0, 1] > 0.8


def test_a_session_of_locked_components_alone_gives_amplitudes(analyzed):
    raw = recorded([p3(size) for size in (10, 30) * 20], ["go", "other"] * 20, noise=3)
    conditions, locked = {"a": ["go"], "b": ["other"]}, {"c": P3 | {"max_shift": 0}}
    out = analyzed(raw, conditions, components=locked, early=True, contrasts=[["a", "b"]])
    rows = table(out / "summary.tsv")
    assert [float(row["amplitude"]) for row in rows] == pytest.approx([10, 30], abs=2)
    assert {(row["verdict"], row["jitter"]) for row in rows} == {("no_gain", "n/a")}
    for last in running_and_final(Quality, logged(out), "b"):
        assert (last.verdict != "aligned", last.jitter) == (True, {})
        assert last.peak["c"] == pytest.approx(0.4, abs=0.01)


def test_the_anchor_follows_the_evidence_and_is_then_held():
    session, noise = (evoked.eeg(4, 100, snr=snr, rate=125) for snr in (2.5, 0))
    early = session.recording.stamps[:, None] < session.recording.markers[10][0] - 0.5
    late = changed(
        session, samples=np.where(early, noise.recording.samples, session.recording.samples)
    )
    messages, truth = run(late), session.latencies["p3"]
    settled = [quality.anchor_settled for quality in of(Quality, messages)]
    assert not any(settled[:15])
    assert settled == sorted(settled)
    assert settled[-1]
    assert abs(np.mean((values(messages, "p3") - truth)[50:])) < 0.02
    intervals = np.array([t.components["p3"].interval for t in of(Trial, messages)[8:]])
    assert np.mean((intervals[:, 0] <= truth[8:]) & (truth[8:] <= intervals[:, 1])) > 0.8


def test_a_freeze_holds_an_anchor_that_is_not_known():
    noise = evoked.eeg(4, 30, snr=0, rate=125)
    engine, split = public(noise), noise.recording.markers[12][0] - 0.6
    assert not of(Quality, push(engine, part(noise.recording, 0, split)))[-1].anchor_settled
    engine.freeze()
    engine.unfreeze()
    later = push(engine, part(noise.recording, split, np.inf))
    assert of(Quality, later)[0].anchor_settled
    assert len({template.anchors["p3"] for template in of(Template, later)}) == 1


def test_each_trial_has_its_response_time(analyzed):
    raw, presses = JITTERED.copy(), JITTERED.annotations.onset + 0.6 + JITTER
    raw.annotations.append(np.r_[presses[1:], presses[1] + 0.2], 0, "press")
    out = analyzed(raw, {"a": ["*"]}, {"response": "press"})
    first, *rows = table(out / "trials.tsv")
    assert first["response_time"] == "n/a"
    assert [float(row["response_time"]) for row in rows] == pytest.approx(
        0.6 + JITTER[1:], abs=1e-4
    )
    assert "goes with a slower response (r = 0.9" in (out / "report.html").read_text("utf-8")


def test_the_columns_of_an_events_table_stay_with_their_trials(analyzed, tmp_path):
    lines = ["onset;trial_type;response_time;word;status"]
    lines += [
        f"{2 + 1.5 * n};go;0,{50 + n};=w{n};ok{n}".replace(".", ",") for n in range(9, -1, -1)
    ]
    (tmp_path / "a_raw_events.tsv").write_text("\n".join(lines))
    rows = table(analyzed(recorded([p3()] * 10)) / "trials.tsv")
    found = [(row["response_time"], row["word"], row["status_source"]) for row in rows]
    assert found == [(f"0.{50 + n}", f"'=w{n}", f"ok{n}") for n in range(10)]


def test_an_epoch_file_keeps_its_metadata_and_the_responses_within(analyzed):
    pandas = pytest.importorskip("pandas")
    raw = recorded([p3()] * 10)
    raw.annotations.append(raw.annotations.onset + 0.5, 0, "press")
    events = mne.events_from_annotations(raw, {"go": 1}, verbose="error")[0]
    metadata = pandas.DataFrame({"hand": ["left", None] * 5})
    epochs = mne.Epochs(raw, events, {"go": 1}, -0.1, 0.9, metadata=metadata, verbose="error")
    rows = table(analyzed(epochs, markers={"response": ["press"]}) / "trials.tsv")
    assert [row["hand"] for row in rows] == ["left", "n/a"] * 5
    assert {(row["response_time"], row["reason"]) for row in rows} == {("0.500000", "n/a")}


def test_weak_evidence_is_not_called_steadiness(analyzed):
    out = analyzed(recorded([p3(12, sd=0.12)] * 12, noise=6))
    assert headlines(out) == [
        "A response, but these trials cannot tell how much its latency varies"
    ]
    assert not flat_positions(averages_of(read_view(out).conditions["a"]))  # three on one line


def test_the_first_finding_is_that_most_trials_were_rejected(analyzed):
    raw = recorded([p3(0)] * 30)
    raw.annotations.append(10, 35, "BAD_cable")
    first, second = findings.of_condition(read_view(out := analyzed(raw)).conditions["a"])
    count = sum(bool(trial.reason) for trial in session_log.read_trials(out))
    assert first.headline == f"{count} of 30 trials were rejected"
    assert "BAD_cable" in first.detail
    assert "markers" not in second.detail


def test_a_locked_component_has_its_own_peak_in_each_condition():
    raw = recorded([p3(-15, at, 0.03) for at in (0.17, 0.19)] * 30, ["a", "b"] * 30, noise=3)
    (contrast,) = realigned(raw, window=(0.1, 0.3), max_shift=0, contrasts=[("a", "b")]).contrasts
    assert contrast.interval[0] < 0.02 < contrast.interval[1]
    assert contrast.p_value < 0.001


def test_flat_epochs_are_left_out_and_named():
    epochs = cut(JITTERED).get_data()
    epochs[:5], epochs[7, 1] = 0, 0
    result = realign(epochs, sfreq=RATE, tmin=-0.5, **P3)
    assert result.warnings == [
        "the epochs 0, 1, 2, 3, 4 are flat or artefacts, and count only in `average`"
    ]
    assert np.std(result.latencies[5:, 0] - JITTER[5:]) < 0.01
    assert 1e6 * result.amplitude["response"] == pytest.approx(30, abs=2)


def test_a_response_after_a_trial_that_a_crash_left_open_is_not_the_last_trials(analyzed):
    out = analyzed(recorded([p3()] * 3))
    open_trial = session_log.Entry(trial=4, marker=("a", "go", 6.5))
    entries = open_trial, session_log.Entry(trial=0, response=(7.0, "press"))
    (out / "journal.jsonl").write_bytes(b"\n".join(map(msgspec.json.encode, entries)))
    assert 3 not in session_log.read_columns(out, session_log.read_trials(out))


def test_a_second_ending_keeps_the_final_analysis():
    session = evoked.eeg(4, 7, snr=4, rate=400)
    engine = public(changed(session, {"onsets": {"baseline": [-0.5, 0], "task": [0, 0.5]}}))
    first = of(Quality, push(engine, session.recording))[-1]
    assert first.response == "present"
    assert of(Quality, engine.finish())[-1] == first


@pytest.mark.parametrize("seed", [1, 6, 25])
def test_a_late_broad_response_is_no_drift(seed):
    result = realigned(
        recorded([p3(20, 0.55, 0.12)] * 12, seed=seed), window=(0.2, 0.8), max_shift=0.1
    )
    assert not result.warnings
    assert result.peak["response"] == pytest.approx(0.55, abs=0.03)


def test_a_channel_that_begins_flat_is_predicted_and_a_dead_one_has_no_peak(analyzed):
    raw = recorded([p3(30)] * 24, noise=2)
    raw.apply_function(lambda values: values * (raw.times > 13.5), "Pz")
    raw.apply_function(lambda values: 0 * values, "Fz")
    components = {"c": P3 | {"channel": "Pz"}}
    (row,) = table(analyzed(raw, components=components) / "summary.tsv")
    assert float(row["amplitude"]) == pytest.approx(30, abs=3)
    assert "Fz is flat" in " ".join(realigned(raw, channel="Fz").warnings)


def test_trials_from_before_the_signal_changed_are_analysed_apart():
    session, store = evoked.eeg(4, 40, snr=4, rate=125), EpochStore()
    split = session.recording.markers[20][0] - 0.6
    for low, high, scale in ((0, split, 1), (split, np.inf, 1e-6)):
        engine = Pipeline(session.config, session.recording.channels, 125, epochs=store)
        engine.intake.markers.trials = 20 * (scale < 1)
        half = part(session.recording, low, high)
        messages = feed(engine, replace(half, samples=half.samples * scale))
        for last in running_and_final(Quality, messages):
            assert (last.tested_at, last.amplitude["p3"] / scale) == (20, pytest.approx(35, abs=10))


def test_a_weak_response_gets_its_anchor_early_and_not_in_a_late_step():
    session = evoked.standard("bi", SNRS[1], seed=0)
    errors = (values(run(session), "response") - session.latencies["response"])[50:]
    assert abs(errors[:50].mean() - errors[-50:].mean()) < 0.08


def labelled(session, labels, **align):
    markers = [
        (time, label) for (time, _), label in zip(session.recording.markers, labels, strict=True)
    ]
    config = {"conditions": {label: [label] for label in sorted(set(labels))}}
    return changed(session, config | {"align": session.config["align"] | align}, markers=markers)


def test_a_borderline_test_for_a_response_is_named(monkeypatch):
    monkeypatch.setattr(final, "_p_response", lambda *_: 0.012)
    messages = run(evoked.eeg(4, 10, 0, rate=125, spacing=1.5, snr=0))
    running, last = running_and_final(Quality, messages)
    assert (running.response, running.warnings, last.response) == ("calibrating", [], "not_found")
    assert any("borderline (p = 0.012" in warning for warning in last.warnings)


def test_a_fault_in_one_conditions_final_analysis_spares_the_others(monkeypatch, faults):
    faults.append("final analysis of 'b'")

    def failing(self, before, fit=FinalFit._fit):
        assert self.names != ["b"]
        fit(self, before)

    monkeypatch.setattr(FinalFit, "_fit", failing)
    session = labelled(evoked.eeg(4, 24, 0, rate=125, spacing=1.5), "ab" * 12)
    feed(engine := build(session), session.recording)
    assert [trial for trial, _ in engine.analyses.take_revisions()] == list(range(1, 24, 2))
    assert "final analysis of 'b'" in engine.faults.warning
