"""The thread of the trials, under faults and overload."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from stream_realign._adapters.files.output import create_folder
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.stage import Scored
from stream_realign._core.analyses import without_estimates
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.settings import parse_config
from stream_realign._service.health import Pace
from stream_realign._service.live import trial_worker
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign._simulation import evoked
from stream_realign.messages import Score, Template, Trial
from tests.sessions import load, of, rejected, trials

SESSION = evoked.standard("mono", 4, 30, rate=64, spacing=2)


class Bench(ExitStack):
    """A worker with a clock that the test can set forward, and a session's epochs for it."""

    def __init__(self, folder, monkeypatch):
        super().__init__()
        self.ahead, self.heard, self.folder = 0.0, [], folder
        clock = SimpleNamespace(monotonic=lambda: self.ahead, sleep=time.sleep)
        monkeypatch.setattr(trial_worker, "time", clock)
        align = SESSION.config["align"] | {"early": True}
        config, recording = parse_config(SESSION.config | {"align": align}), SESSION.recording
        create_folder(folder, config, "live")
        self.recorder, self._jobs = Recorder(folder), self.enter_context(ThreadPoolExecutor(1))
        self.engine = Pipeline(config, recording.channels, recording.rate, submit=self._jobs.submit)
        self.worker = TrialWorker(self.heard.append, self.recorder)
        self.callback(self.recorder.close)
        self.callback(self.worker.close)
        intake = self.engine.intake
        cut = [raw for t, label in recording.markers for raw in intake.push_marker(label, t)]
        self.cut = [*cut, *intake.push_samples(recording.samples, recording.stamps)]
        self.whole = [raw for raw in self.cut if raw.until is None]

    def hand(self, epochs, live=True, late=0.0):
        """Queue all of them behind a task that takes `late` seconds, and wait for the last."""
        queued = threading.Event()
        self.worker.call(queued.wait)
        for raw in epochs:
            self.worker.hand(self.engine, raw, live)
        self.ahead += late
        queued.set()
        self.worker.call(lambda: None).result()


@pytest.fixture
def bench(tmp_path, monkeypatch):
    with Bench(tmp_path / "out", monkeypatch) as opened:
        yield opened


def learned(bench):
    """Return how many trials the model in the output folder has learned."""
    engine = Pipeline(bench.engine.config, SESSION.recording.channels, SESSION.recording.rate)
    return of(Template, load(engine, bench.folder))[-1].trials


def test_a_fault_in_learning_costs_that_trial_and_not_the_calibration(bench, monkeypatch, faults):
    faults.append("half way")
    bench.hand(bench.whole[:15])
    stage, learn = (
        bench.engine.analyses.stages["latency"],
        bench.engine.analyses.stages["latency"].learn,
    )

    def break_off(raw, *rest):
        learn(raw, *rest)
        assert raw.trial != 16, "half way"

    monkeypatch.setattr(stage, "learn", break_off)
    bench.hand(bench.whole[15:])
    bench.close()
    assert "half way" in bench.engine.faults.warning
    assert {trial.status for trial in trials(bench.heard)[15:]} == {"ok"}
    assert learned(bench) == 29


def test_a_fault_in_an_estimate_rejects_that_trial_alone(bench, faults):
    faults.append("in trial 11")
    bench.hand([*bench.whole[:10], replace(bench.whole[10], potential="?"), *bench.whole[11:13]])
    assert list(rejected(bench.heard)) == [11]
    assert "internal error in trial 11" in bench.engine.faults.warning
    assert of(Template, bench.heard)[-1].trials == 12


def test_an_error_that_nobody_waits_for_is_reported(bench, faults):
    faults.append("beside the trials")
    bench.worker.call(lambda: bench.folder.read_text(), awaited=True).exception()
    bench.hand([])
    assert not bench.worker.faults.warning
    bench.worker.call(lambda: bench.folder.read_text())
    bench.hand([])
    assert "internal error beside the trials" in bench.worker.faults.warning


@pytest.mark.parametrize(
    ("live", "late", "unlearned", "given_up"),
    [(True, 4, 5, 0), (True, 40, 0, 5), (False, 40, 0, 0)],
)
def test_a_backlog_is_worked_off_by_leaving_out_learning_and_then_estimates(
    bench, live, late, unlearned, given_up
):
    bench.hand(bench.whole[:5], live, late)
    assert len(trials(bench.heard)) == 5
    assert (bench.worker.unlearned, len(rejected(bench.heard))) == (unlearned, given_up)


def test_ctrl_c_does_not_wait_long_for_the_backlog_of_a_replay(bench):
    bench.worker.hurry()
    bench.hand(bench.whole, live=False, late=25)
    assert set(rejected(bench.heard).values()) == {"overloaded: there was no time to estimate it"}
    assert len(rejected(bench.heard)) == 30


@pytest.mark.parametrize(("late", "previewed"), [(0.0, True), (0.03, False)])
def test_partial_epochs_give_way_to_whole_ones(bench, monkeypatch, late, previewed):
    seen = []
    monkeypatch.setattr(
        bench.engine.analyses.stages["latency"], "preview", lambda r: seen.append(r) or Scored()
    )
    epochs = [raw for raw in bench.cut if raw.trial <= 3]
    bench.hand(epochs, late=late)
    assert len(seen) == (len(epochs) - 3) * previewed
    assert len(epochs) > 6
    assert [trial.status for trial in trials(bench.heard)] == ["calibrating"] * 3
    assert not bench.worker.unlearned


def test_the_last_trial_is_saved_though_no_other_follows(bench, monkeypatch):
    monkeypatch.setattr(trial_worker, "_SAVE_WITHIN", 0.05)
    saved, checkpoint = threading.Event(), bench.recorder._checkpoints.save
    monkeypatch.setattr(
        bench.recorder._checkpoints, "save", lambda *both: checkpoint(*both) or saved.set()
    )
    bench.hand(bench.whole[:1])
    assert saved.wait(60)
    assert learned(bench) == 1


def test_a_marker_that_is_given_up_gets_its_score_and_only_a_trial_gets_a_trial():
    classify = {"target": "a", "other": "b", "unknown": ["?"]}
    conditions = {name: [name] for name in "abc"}
    config = parse_config(SESSION.config | {"conditions": conditions, "classify": classify})
    kinds = [
        [type(m) for m in without_estimates(config, RawEpoch(1, condition, "x", 0.0), "why")]
        for condition in ("a", "c", "")
    ]
    assert kinds == [[Score, Trial], [Trial], [Score]]


@pytest.mark.parametrize(
    ("speed", "stall", "sped_up"), [(1, 3, False), (1, 60, False), (20, 0, True)]
)
def test_the_rush_after_a_stall_is_no_replay(speed, stall, sped_up):
    pace, verdicts = Pace(100, 0.0, declared=False), []
    for stamps in np.arange(8000).reshape(-1, 10) / 100:
        arrival = stamps[-1] / speed
        pace.see(max(arrival, 1 + stall) if arrival > 1 else arrival, stamps)
        verdicts.append(pace.sped_up)
    assert set(verdicts[30:]) == {sped_up}
