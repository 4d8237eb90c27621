"""A fault of ours, or of another package's estimator, costs little and is reported."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import yaml

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.checkpoints import ArchiveWriter
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._base.schedule import Schedule
from stream_realign._classify.fitting import Fitted
from stream_realign._core.settings import parse_config
from stream_realign._onsets.model import OnsetModel
from stream_realign._service.warm_up import compile_kernels
from stream_realign._simulation import ecog, evoked
from stream_realign._simulation.speller import speller
from stream_realign.estimators import Options, _registry
from stream_realign.estimators._woody import Woody
from stream_realign.messages import Quality, Score, Template
from tests.sessions import build, feed, of, public, trials
from tools.harness import part

SESSION = evoked.standard("mono", 4, 30, rate=64, spacing=2)


@pytest.fixture(autouse=True)
def _on_purpose(faults):
    faults.append("on purpose")


def fail_on(monkeypatch, owner, name, calls):
    """Make a method raise after its work, at these calls. Return the list of its calls."""
    made, method = [], getattr(owner, name)

    def failing(*arguments):
        made.append(result := method(*arguments))
        if len(made) in calls:
            raise RuntimeError("on purpose")
        return result

    monkeypatch.setattr(owner, name, failing)
    return made


@pytest.mark.parametrize(("method", "rejected"), [("learn", 0), ("_estimate_in", 1)])
def test_analyze_outlives_an_estimator(method, rejected, monkeypatch, commands, tmp_path):
    fail_on(monkeypatch, Woody, method, [5])
    write_xdf(file := tmp_path / "a.xdf", SESSION.recording)
    config = SESSION.config | {"align": SESSION.config["align"] | {"method": "woody"}}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(config))
    commands.run("analyze", file, "--config", tmp_path / "a.yaml", "--out", out := tmp_path / "out")
    assert [trial.status for trial in session_log.read_trials(out)].count("rejected") == rejected
    assert "on purpose" in " ".join(next(session_log.read_messages(out, ["status"])).warnings)
    assert "present" in (out / "summary.tsv").read_text()
    assert of(Template, public(SESSION, method="woody").load(out))[0].trials == 29


def test_a_model_that_cannot_be_put_back_is_still_saved(monkeypatch):
    fail_on(monkeypatch, Woody, "learn", [5])
    fail_on(monkeypatch, Woody, "restore", [1])
    engine = build(SESSION, method="woody")
    assert len(trials(feed(engine, SESSION.recording))) == 30
    assert "learning has stopped" in " ".join(engine.status_fields()["warnings"])
    (again := build(SESSION, method="woody")).restore(engine.state(), same_session=True)
    assert of(Quality, again.analyses.announce())[0].trials == 12


def test_a_refit_that_fails_is_reported_and_tried_again(monkeypatch):
    made = fail_on(monkeypatch, Fitted, "of", [1, 2])
    session = speller(2, 180, snr=2, rate=64, labelled=1)
    messages = feed(engine := build(session), session.recording)
    assert len(made) > 2
    assert of(Score, messages)[-1].log_likelihood_ratio is not None
    said = " ".join(engine.status_fields()["warnings"])
    assert "in a fit of the classifier" in said
    assert "2 faults" in said


def test_going_back_leaves_the_detector_to_the_thread_of_the_samples(monkeypatch):
    session = ecog.ecog(4, 2, 14, rate=500, window=0.5)
    engine, split = build(session), session.recording.markers[12][0] - 0.55
    feed(engine, part(session.recording, 0, split))
    rest = part(session.recording, split, np.inf)
    list(engine.intake.push_marker(*rest.markers[0][::-1]))
    (raw,) = [
        e for e in engine.intake.push_samples(rest.samples, rest.stamps) if hasattr(e, "marker")
    ]
    engine.intake.front.broadband.level[:] = 123
    fail_on(monkeypatch, OnsetModel, "learn", [1])
    engine.analyses.learn(engine.analyses.estimate(raw))
    assert "put back" in engine.faults.warning
    assert set(engine.intake.front.broadband.level) == {123}
    engine.intake.onset_detector.take_over(raw.trial + 1)
    assert 123 not in engine.intake.front.broadband.level


def test_the_warm_up_gives_a_method_its_options(monkeypatch):
    class Needed(Options, frozen=True, kw_only=True):
        smoothing: float

    class Demanding(Woody):
        options_type = Needed

    monkeypatch.setitem(_registry._REGISTERED, "demanding", Demanding)
    fits = fail_on(monkeypatch, Demanding, "fit", [])
    align = SESSION.config["align"] | {"method": "demanding", "options": {"smoothing": 0.1}}
    compile_kernels(parse_config(SESSION.config | {"align": align}))
    assert fits


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_the_folder_is_synced_before_the_log_is_deleted(monkeypatch, tmp_path):
    writer, done, unlink = ArchiveWriter(tmp_path / "model.npz"), [], Path.unlink
    for count in range(2):
        writer.save({"count": np.array(count)})
    monkeypatch.setattr(os, "fsync", lambda file: done.append(stat.S_ISDIR(os.fstat(file).st_mode)))
    monkeypatch.setattr(Path, "unlink", lambda p, **more: done.append(p.name) or unlink(p, **more))
    writer.finish()
    assert done[-2:] == [True, "model.changes"]


@pytest.mark.parametrize("schedule", [Schedule(0.04, 6), Schedule(0.2, 400), Schedule(0.5, 0)])
def test_a_schedule_falls_on_each_count_that_follows_the_last(schedule):
    due = [1]
    while (following := schedule.after(due[-1])) < 4000:
        due.append(following)
    assert [count for count in range(1, 4000) if schedule.falls_on(count)] == due
