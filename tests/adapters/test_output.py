import csv
import errno
import io
import json
import os
import shutil
import threading
from pathlib import Path

import mne
import numpy as np
import pytest

from stream_realign import UserError, to_evoked
from stream_realign._adapters.files import output, session_log
from stream_realign._adapters.files.trial_table import is_edited
from stream_realign._adapters.zeromq.wire import encode
from stream_realign._channels import Channel
from stream_realign._cli import files
from stream_realign._core import model_file
from stream_realign._core.migrations import load_model
from stream_realign._core.settings import parse_config
from stream_realign._service import offline
from stream_realign._service.live import trial_worker
from stream_realign._service.live.recorder import Recorder
from stream_realign._simulation import evoked
from stream_realign._simulation.session import jitter_reduction
from stream_realign.messages import (
    ComponentEstimate,
    Contrast,
    Early,
    Network,
    NetworkChannel,
    Quality,
    Score,
    Template,
    Trial,
)
from tests.sessions import build, changed, feed, of, trials, values

SESSION = evoked.eeg(3, 40, snr=6, rate=125)
MARKERS = ["=1+1", "-5", 'tab\there "x"', "@é,#"]


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder, messages = tmp_path_factory.mktemp("analysed"), []
    markers = [(time, MARKERS[i % 4]) for i, (time, _) in enumerate(SESSION.recording.markers)]
    session = changed(
        SESSION, {"conditions": {"+目标,": "*"}}, markers=markers, channels=["Cz", "通道", "a:b"]
    )
    config = parse_config(session.config | {"align": session.config["align"] | {"memory": 20}})
    offline.analyze(
        session.recording,
        config,
        folder,
        None,
        False,
        threading.Event(),
        lambda _: None,
        messages.append,
    )
    return folder, messages


def test_the_table_holds_every_trial_as_published_and_as_final(analysed):
    folder, messages = analysed
    with (folder / "trials.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert list(rows[0])[:3] == ["onset", "duration", "trial_type"]
    assert list(rows[0]) == list(json.loads((folder / "trials.json").read_bytes()))
    assert [row["marker"] for row in rows[:4]] == ["'=1+1", "-5", 'tab\\there "x"', "'@é,#"]
    assert rows[0]["p3_latency"] == "n/a"
    assert float(rows[20]["p3_latency"]) == pytest.approx(
        trials(messages)[20].components["p3"].latency, abs=1e-6
    )
    final = np.array([float(row["p3_latency_final"]) for row in rows])
    assert jitter_reduction(final, SESSION.latencies["p3"]) > 0.7


def test_the_log_holds_every_header_in_order(analysed):
    folder, messages = analysed
    assert (folder / "messages.jsonl").read_bytes().splitlines() == [encode(m)[1] for m in messages]


def test_mne_reads_the_events_and_the_templates(analysed):
    folder, messages = analysed
    truth = np.array([t for t, _ in SESSION.recording.markers]) - 1000 + SESSION.latencies["p3"]
    np.testing.assert_allclose(
        mne.read_annotations(folder / "realigned-events.txt").onset, truth, atol=0.06
    )
    template = of(Template, messages)[-1]
    saved = mne.read_evokeds(folder / "templates-ave.fif", verbose="error")[0]
    np.testing.assert_allclose(saved.data, template.arrays["epoch_realigned"] * 1e-6, rtol=1e-5)
    np.testing.assert_allclose(to_evoked(template, "p3").times, template.arrays["times"])


def analyze(session, folder, **config):
    settings, stop = parse_config(session.config | config), threading.Event()
    return offline.analyze(session.recording, settings, folder, None, False, stop, int, repr)


def test_exports_keep_types_and_positions_and_events_keep_their_samples_after_a_gap(tmp_path):
    recording, places = SESSION.recording, [(0.05, 0, 0.08), (-0.05, 0, 0.08), (0, -0.06, 0.07)]
    moments = np.array([time for time, _ in recording.markers])
    kept = np.abs(recording.stamps - moments[20]) > 0.3
    details = {
        name: Channel(name, type="eeg", position=place)
        for name, place in zip(recording.channels, places, strict=True)
    }
    stamps, samples = recording.stamps[kept], recording.samples[kept]
    assert not analyze(changed(SESSION, stamps=stamps, samples=samples, details=details), tmp_path)
    truth = np.delete(np.searchsorted(stamps, moments + SESSION.latencies["p3"]), 20) / 125
    found = mne.read_annotations(tmp_path / "realigned-events.txt").onset
    np.testing.assert_allclose(found, truth, atol=0.06)
    for evoked_ in mne.read_evokeds(tmp_path / "templates-ave.fif", verbose="error"):
        assert evoked_.get_channel_types() == ["eeg"] * 3
        assert evoked_.nave == pytest.approx(39, abs=1)
        np.testing.assert_allclose([c["loc"][:3] for c in evoked_.info["chs"]], places, atol=1e-6)


def test_a_table_that_is_open_in_a_spreadsheet_costs_nothing(analysed, tmp_path, monkeypatch):
    """Windows refuses to write to such a file, or to put another in its place."""
    whole = analysed[0]
    folder = Path(shutil.copytree(whole, tmp_path / "out"))
    (folder / "trials.tsv").write_text("onset\tmy notes\n")
    for name in ("realigned-events.txt", "templates-ave.fif"):
        (folder / name).unlink()
    replace = Path.replace

    def locked(source, target):
        if Path(target).name == "trials.tsv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        ending = output.OutputFolder(folder)
        ending.finish()
    assert "close any program" in ending.problem
    assert f"stream-realign report {folder}" in ending.problem
    assert (folder / "templates-ave.fif").exists()
    (folder / "templates-ave.fif").unlink()
    files.report(folder)
    for name in ("trials.tsv", "realigned-events.txt"):
        assert (folder / name).read_bytes() == (whole / name).read_bytes()
    assert len(mne.read_evokeds(folder / "templates-ave.fif", verbose="error")) == 2
    assert [path.read_text() for path in folder.glob("trials-edited*")] == ["onset\tmy notes\n"]


@pytest.mark.parametrize(
    ("old", "edited"),
    [
        (b"trial\ta_final\n1\tn/a\n", False),
        (b"trial\tstatus\n1\tok\n2\to", False),
        (b"trial\tstatus\n1\tblink\n", True),
        ("trial\tstatus\r\n".encode("utf-16"), True),
    ],
)
def test_only_a_table_that_the_user_has_changed_is_copied(old, edited):
    assert is_edited(old, b"trial\tstatus\ta_final\n1\tok\t0.3\n2\tok\t0.4\n") == edited


def test_a_full_disk_is_reported_and_nothing_is_lost(tmp_path, monkeypatch):
    class Filling(io.FileIO):
        room = 50

        def write(self, content):
            if not Filling.room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            written, Filling.room = super().write(content[: Filling.room]), 0
            return written

    output.create_folder(tmp_path, parse_config(SESSION.config), "test")
    folder = output.OutputFolder(tmp_path)
    sent = [Trial(trial=n, condition="a", marker="a", time=1.0, status="ok") for n in (1, 2, 3)]
    with monkeypatch.context() as patch:
        patch.setattr(io, "FileIO", Filling)
        for trial in sent:
            folder.add(trial, encode(trial)[1])
            folder.flush()
            assert os.strerror(errno.ENOSPC) in folder.problem
    folder.flush()
    assert (folder.problem, session_log.read_trials(tmp_path)) == ("", sent)
    assert len((tmp_path / "trials.tsv").read_text().splitlines()) == 4


def test_a_failed_save_leaves_the_old_model(tmp_path):
    model_file.save_arrays(tmp_path / "model.npz", {"about": np.ones(2)})
    with pytest.raises(TypeError):
        model_file.save_arrays(tmp_path / "model.npz", {"about": np.array([{}, {}])})
    assert load_model(tmp_path)["about"].tolist() == [1, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"format": 99}, "newer stream-realign"),
        ({"format": 1, "about": np.array([{}])}, "damaged"),
        ({"x": 1}, "not a stream-realign model"),
    ],
)
def test_a_foreign_model_is_refused(arrays, cause, tmp_path):
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(UserError, match=cause):
        load_model(tmp_path)


def test_under_overload_every_trial_is_still_scored(monkeypatch):
    monkeypatch.setattr(trial_worker, "_SHED", -1)
    engine, published, recording = build(SESSION), [], SESSION.recording
    worker = trial_worker.TrialWorker(published.append, None)
    cuts = [
        cut for time, label in recording.markers for cut in engine.intake.push_marker(label, time)
    ]
    for cut in [*cuts, *engine.intake.push_samples(recording.samples, recording.stamps)]:
        worker.hand(engine, cut, live=True)
    worker.close()
    assert (len(trials(published)), worker.unlearned, of(Template, published)) == (40, 40, [])


def test_a_fault_beside_the_trials_is_reported_and_the_lane_goes_on(faults):
    faults.append("ZeroDivisionError")
    worker = trial_worker.TrialWorker(print, None)
    worker.call(lambda: 1 / 0)
    assert worker.call(lambda: "alive").result(60) == "alive"
    assert "internal error beside the trials: ZeroDivisionError" in worker.faults.warning
    worker.close()


def test_a_fault_in_one_write_is_reported_and_the_rest_is_written(tmp_path, faults):
    faults.append("in writing the output")
    output.create_folder(tmp_path, parse_config(SESSION.config), "test")
    recorder = Recorder(tmp_path)
    trial = Trial(trial=1, condition="a", marker="a", time=1.0, status="ok")
    recorder.add(trial, None)
    recorder.add(trial, encode(trial)[1])
    recorder.close()
    assert "internal error in writing the output" in recorder.problem
    assert session_log.read_trials(tmp_path) == [trial]


def test_a_stored_model_of_format_1_still_works():
    """The file was saved after this same simulation with seed 0."""
    session = evoked.standard("mono", 6, 12, seed=1, rate=64)
    engine = build(session)
    engine.restore(load_model(Path(__file__).parent / "model-format-1.npz"), False)
    np.testing.assert_allclose(
        values(feed(engine, session.recording)), session.latencies["response"], atol=0.04
    )


def test_scores_early_estimates_contrasts_and_onsets_reach_the_tables(tmp_path):
    def table(name):
        with (tmp_path / f"{name}.tsv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
        assert list(rows[0]) == list(json.loads((tmp_path / f"{name}.json").read_bytes()))
        return rows

    early = {"p3": ComponentEstimate(latency=0.31, interval=(0.3, 0.32))}
    bursts = {"onset_intervals": {"G1": (0.1, 0.2)}, "p_burst": {"G1": 0.9, "G2": 0.1}}
    rates = {"threshold": 3, "task_hit_rate": 1, "baseline_hit_rate": 0, "p_screen": 0, "p_hits": 0}
    channel = NetworkChannel(**rates, median_onset=0.15, mean_onset=0.16, rank=(1, 2))
    common = {"trials": 1, "method": "bayes", "peak": {"p3": 0.3}}
    sent = [
        Score(marker="row 1", time=0.5, log_likelihood_ratio=-1.0),
        Trial(trial=1, condition="b", marker="b", time=0.7, status="rejected"),
        Score(marker="a", time=1.0, condition="a", log_likelihood_ratio=2.0),
        Early(trial=2, condition="a", time=2.0, components=early, elapsed=0.5),
        Trial(trial=2, condition="a", marker="a", time=1.0, status="ok", **bursts),
        Quality(condition="a", response="present", auc=0.8, **common),
        Quality(condition="b", response="not_found", **common),
        Contrast(conditions=("a", "b"), component="p3", difference=-0.02, p_value=1e-9),
        Network(condition="a", trials=1, channels={"G1": channel}),
    ]
    output.create_folder(tmp_path, parse_config(SESSION.config), "test")
    folder = output.OutputFolder(tmp_path)
    for message in sent:
        folder.add(message, encode(message)[1])
        folder.flush()
    live = table("trials")
    folder.finish()
    assert table("trials") == live
    expected = {"log_likelihood_ratio": 2, "p3_latency_early": 0.31, "elapsed_early": 0.5}
    expected |= {"G1_onset_high": 0.2, "G2_p_burst": 0.1}
    assert {name: float(live[1][name]) for name in expected} == expected
    assert {live[0][name] for name in expected} == {"n/a"}
    assert [row["trial_type"] for row in table("scores")] == ["n/a", "a"]
    summary = [(row["peak"], row["auc"], row["rejected"]) for row in table("summary")]
    assert summary == [("0.300000", "0.800000", "0"), ("n/a", "n/a", "1")]
    (contrast,) = table("contrasts")
    assert (contrast["p_value"], contrast["response"]) == ("1e-09", "not_found")
    assert [(row["mean_onset"], row["rank_last"]) for row in table("onsets")] == [("0.160000", "2")]
