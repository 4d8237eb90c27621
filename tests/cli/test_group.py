"""`analyze` of several recordings."""

import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from stream_realign import UserError
from stream_realign._adapters.files.epoch_log import was_told_a_prior
from stream_realign._adapters.files.group import find_models, find_sessions
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._core.migrations import load_model
from stream_realign._service.parallel import run_jobs
from stream_realign._simulation import evoked, presets
from stream_realign._views.methods_text import EXPECTED
from tests.processes import command
from tests.sessions import public, push


@pytest.mark.parametrize(
    ("files", "sessions"),
    [
        ("a_run-10.edf b.edf a_run-2.edf", {"a": "a_run-2.edf a_run-10.edf", "b": "b.edf"}),
        ("x/eeg.xdf y/eeg.xdf", {"x_eeg": "x/eeg.xdf", "y_eeg": "y/eeg.xdf"}),
        ("x/run1.bdf x/run2.bdf", {"x": "x/run1.bdf x/run2.bdf"}),
        ("brun1.edf brun2.edf", {"brun1": "brun1.edf", "brun2": "brun2.edf"}),
        ("x/a.edf x/A.set x/a.edf", {"x_a": "x/a.edf", "x_A_2": "x/A.set"}),
        ("sub-1_run-01_eeg.xdf", {"sub-1": "sub-1_run-01_eeg.xdf"}),
    ],
)
def test_runs_are_one_session_and_every_session_has_a_name_of_its_own(files, sessions):
    found = find_sessions([Path(name) for name in files.split()])
    assert {name: " ".join(map(Path.as_posix, runs)) for name, runs in found.items()} == sessions


def test_a_bids_folder_gives_one_table_and_bad_files_stop_nothing(tmp_path):
    def path(person, run):
        folder = tmp_path / "bids" / f"sub-{person}" / "eeg"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"sub-{person}_task-p3_run-{run}_eeg.xdf"

    sessions = [evoked.eeg(3, 20, snr=6, rate=125, seed=seed) for seed in range(3)]
    for session, where in zip(sessions, [("a", 1), ("a", 3), ("c", 1)], strict=True):
        write_xdf(path(*where), session.recording)
    for where in (("a", 2), ("b", 1)):
        path(*where).write_bytes(b"damaged")
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(sessions[0].config))
    result = command("analyze", "bids", "-c", "config.yaml", "--out", "out", cwd=tmp_path)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False)
    assert "2 of 3 sessions" in result.stderr
    assert "100%" in result.stdout
    group = pd.read_csv(tmp_path / "out" / "group.tsv", sep="\t", index_col="participant_id")
    assert group["trials"].fillna(0).to_dict() == {"sub-a": 40, "sub-b": 0, "sub-c": 20}
    assert group["peak"]["sub-c"] == pytest.approx(sessions[2].latencies["p3"].mean(), abs=0.02)
    assert "run-2_eeg.xdf is left out" in group["problem"]["sub-a"]
    assert group["problem"].isna().tolist() == [False, False, True]
    assert (tmp_path / "out" / "sub-c_task-p3" / "report.html").exists()
    trials = pd.read_csv(tmp_path / "out" / "group-trials.tsv", sep="\t")
    truth = np.concatenate([session.latencies["p3"] for session in sessions])
    assert np.corrcoef(trials["p3_latency_final"], truth)[0, 1] > 0.85


def test_a_process_that_dies_costs_one_job(tmp_path, monkeypatch):
    (tmp_path / "mock_jobs.py").write_text(
        "import os\ndef die(*_): os._exit(9)\ndef live(*_): return os.getpid()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import mock_jobs

    results = dict(run_jobs([mock_jobs.die, mock_jobs.live], 1, threading.Event(), float))
    assert isinstance(results[0], UserError)
    assert results[1] != os.getpid()


def test_a_group_names_its_calibration_and_pool_names_a_session_without_a_model(commands, tmp_path):
    for seed in range(3):
        session = evoked.eeg(3, 12, snr=6, rate=125, seed=seed)
        write_xdf(tmp_path / f"{seed}.xdf", session.recording)
    (config := tmp_path / "config.yaml").write_text(yaml.safe_dump(session.config))
    commands.run("analyze", tmp_path / "0.xdf", "-c", config, "--out", first := tmp_path / "first")
    rest = [tmp_path / "1.xdf", tmp_path / "2.xdf", "--model", first / "model.npz", "--jobs", 1]
    commands.run("analyze", *rest, "-c", config, "--out", study := tmp_path / "study")
    for page in (study / "group.html", study / "1" / "report.html"):
        assert "the calibration first/model.npz" in page.read_text("utf-8")
        assert EXPECTED in page.read_text("utf-8")
    assert not was_told_a_prior(first)
    with pytest.raises(UserError, match="make one model of them all with `pool`"):
        load_model(study)
    (study / "2" / "model.npz").unlink()
    assert list(find_models([study]).values()) == [study / "1", study / "2"]


def test_a_study_of_onsets_with_an_unreadable_file_and_a_column_named_session(commands, tmp_path):
    (private := tmp_path / "surname 1990").mkdir()
    session = presets.simulate("ecog", 0, 30, 3, None)
    markers = [
        (time, json.dumps({"kind": label, "session": 7}))
        for time, label in session.recording.markers
    ]
    write_xdf(private / "one.xdf", replace(session.recording, markers=markers))
    (private / "two.xdf").write_bytes(b"XDF:zz")
    config = {key: session.config[key] for key in ("conditions", "onsets")}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config | {"markers": {"column": "kind"}}))
    out = tmp_path / "out"
    with pytest.raises(UserError, match="1 of 2 sessions"):
        commands.run("analyze", private, "-c", tmp_path / "c.yaml", "--out", out, "--jobs", 1)
    assert "the earliest onset is at" in (out / "group.html").read_text("utf-8")
    assert not any("surname" in path.read_text("utf-8") for path in out.glob("group*"))
    trials = pd.read_csv(out / "group-trials.tsv", sep="\t")
    assert (set(trials["session"]), set(trials["session_source"])) == ({"one"}, {7})


def test_a_pool_gives_no_channel_of_one_person_and_fails_for_a_damaged_model(commands, tmp_path):
    for seed in range(2):
        session = evoked.eeg(3 + seed, 10, snr=6, rate=125, seed=seed)
        engine = public(session)
        push(engine, session.recording)
        engine.save(tmp_path / f"{seed}.npz")
    (tmp_path / "2.npz").write_bytes((tmp_path / "1.npz").read_bytes()[:5000])
    with pytest.raises(UserError, match=r"lacks .*2\.npz"):
        commands.run("pool", *sorted(tmp_path.glob("?.npz")), "--out", tmp_path / "pool.npz")
    pooled = load_model(tmp_path / "pool.npz")
    assert pooled["pooled/latency/conditions/stimulus/waveform"].shape[1] == 3
