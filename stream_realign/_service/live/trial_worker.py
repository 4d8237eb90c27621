"""The thread that learns trials and obeys commands, beside the thread of the samples."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from stream_realign._adapters.files.checkpoints import save_snapshot
from stream_realign._adapters.files.session_log import Entry
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State
from stream_realign._commands import Command
from stream_realign._core.analyses import Estimate
from stream_realign._core.pipeline import Pipeline
from stream_realign._errors import Faults, UserError
from stream_realign._service.live.recorder import Recorder
from stream_realign.messages import Message, Template

# Seconds late at which refits are put off, learning stops, and estimating stops too.
_DEFER_REFITS, _SHED, _SKIP = 1.0, 3.0, 30.0
# Seconds late at which a partial epoch is dropped: if a whole one is behind it, and in any case.
_IN_THE_WAY, _STALE = 0.02, 0.25
_GRACE = 7.0  # seconds from Ctrl-C until the trials of a sped-up replay count as late
_QUICK = 0.005  # seconds: an estimate that takes less may be made on the thread of the samples
_SLOW_FOR = 10.0  # seconds: three slower ones within this keep all of them off that thread
_HEAD_START = 0.001  # seconds for an estimate to reach subscribers before learning takes a core
_SAVE_WITHIN = 4.0  # seconds from learning a trial, which leaves one for the disk


class _Handed(NamedTuple):
    """An epoch on its way through the engine."""

    engine: Pipeline
    raw: RawEpoch
    queued: float  # on the monotonic clock
    live: bool


class TrialWorker:
    """Works through epochs and commands in the order in which they were handed in."""

    def __init__(self, publish: Callable[[Message], Any], recorder: Recorder | None) -> None:
        self.overloaded_at = -math.inf  # on the monotonic clock
        self.unlearned = 0  # trials that were scored but, for lack of time, not learned
        self.faults = Faults()
        self.durations: deque[float] = deque(maxlen=200)  # from cut to `trial` message
        self._publish, self._recorder = publish, recorder
        self._jobs = ThreadPoolExecutor(2)
        self.submit = self._jobs.submit
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._entry = threading.RLock()  # whoever holds it while `backlog` is 0 has the model
        self.backlog = 0  # tasks that are waiting or under way
        self._whole_waiting = 0  # whole epochs that have not been begun
        self._slow: deque[float] = deque([-math.inf] * 3, maxlen=3)  # when estimates took long
        self._anchored: dict[str, bool] = {}  # by condition
        self._late_from = self._save_at = math.inf
        self._unsaved: Pipeline | None = None
        self._thread = threading.Thread(target=self._run, name="trials", daemon=True)
        self._thread.start()

    def call(self, work: Callable[[], Any], awaited: bool = False) -> Future[Any]:
        """Do something on this thread, after the trials so far.

        An error is put in `faults` too, unless it is the answer to a command that is `awaited`.
        """
        future: Future[Any] = Future()

        def task() -> None:
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)
                if not (awaited and isinstance(error, UserError | OSError)):
                    self.faults.report(error, "beside the trials")

        self._queue(task)
        return future

    def hand(self, engine: Pipeline, raw: RawEpoch, live: bool) -> None:
        """Take an epoch. Only a `live` one can be late: nobody waits for a sped-up replay.

        Waking this thread takes about as long as an estimate. So if it is idle, the caller makes
        the estimate, unless that is slow or might hold up an onset or a detection.
        """
        handed = _Handed(engine, raw, time.monotonic(), live)
        with self._entry:
            self._whole_waiting += raw.until is None
            slow = handed.queued - self._slow[0] < _SLOW_FOR
            if self.backlog or slow or engine.config.onsets or engine.config.detect:
                self._queue(partial(self._process, handed))
            elif learn := self._estimate(handed):
                self._queue(learn)

    def obey(self, engine: Pipeline, command: Command) -> None:
        self._queue(lambda: self.emit(engine, engine.analyses.obey(command)))

    @contextmanager
    def undisturbed(self) -> Iterator[bool]:
        """Keep new work away until the block ends, and give whether the models are free."""
        with self._entry:
            yield not self.backlog

    def put_aside(self, model: State) -> str:
        try:
            return f"The old model is in {self.save_as(model, 'old')}"
        except OSError as error:
            return f"The old model could not be saved: {error}"

    def save_as(self, model: State, label: str) -> Path:
        return save_snapshot(self._recorder.path if self._recorder else Path(), model, label)

    def emit(self, engine: Pipeline, messages: Iterable[Message], at_once: bool = True) -> None:
        """Publish these, and save the model `at_once` or soon. Call it on this thread."""
        for message in messages:
            self._publish(message)
            if isinstance(message, Template):  # latencies count from an anchor: save a new one now
                at_once |= bool(message.anchors) and not self._anchored.get(message.condition)
                self._anchored[message.condition] = bool(message.anchors)
        self._unsaved, now = engine, time.monotonic()
        self._save_at = now if at_once else min(self._save_at, now + _SAVE_WITHIN)

    def conclude(self, engine: Pipeline) -> None:
        """After the trials so far, bring the verdicts and the final estimates up to date."""
        self._queue(self._save)  # first, since the last verdict takes a while
        self._queue(lambda: self.emit(engine, engine.analyses.conclude()))

    def hurry(self) -> None:
        """Note that the service is stopping: soon, no trial is worth a long wait."""
        self._late_from = min(self._late_from, time.monotonic() + _GRACE)

    def close(self) -> None:
        self._queue(self._save)
        self._tasks.put(None)
        self._thread.join()
        self._jobs.shutdown(cancel_futures=True)

    def _queue(self, task: Callable[[], None]) -> None:
        with self._entry:
            self.backlog += 1
            self._tasks.put(task)

    def _run(self) -> None:
        while True:
            left = max(0.0, self._save_at - time.monotonic()) if self._unsaved else None
            try:
                task = self._tasks.get(timeout=left)
            except queue.Empty:
                self._queue(self._save)
                continue
            if task is None:
                return
            with self.faults.outlived("beside the trials"):
                task()
                if time.monotonic() >= self._save_at:
                    self._save()
            with self._entry:
                self.backlog -= 1

    def _process(self, handed: _Handed) -> None:
        if learn := self._estimate(handed):
            learn()

    def _estimate(self, handed: _Handed) -> Callable[[], None] | None:
        """Publish an epoch's `trial`, `score` or `early`. Return its learning, if there is time."""
        raw, started = handed.raw, time.monotonic()
        late = started - (handed.queued if handed.live else self._late_from)
        if whole := raw.until is None:
            with self._entry:
                self._whole_waiting -= 1
        elif late > (_IN_THE_WAY if self._whole_waiting else _STALE):
            return None
        self.overloaded_at = started if late > _DEFER_REFITS else self.overloaded_at
        if skipped := late > _SKIP or started - self._late_from > 2 * _GRACE:
            raw = replace(raw, reason="overloaded: there was no time to estimate it")
        estimate = handed.engine.analyses.estimate(raw, to_be_learned=late <= _SHED)
        for message in estimate.messages:
            self._publish(message)
        if whole and raw.trial and not skipped:
            self.durations.append(time.monotonic() - handed.queued)
        if time.monotonic() - started > _QUICK:
            self._slow.append(started)
        if not whole or skipped or late > _SHED:
            self.unlearned += estimate.kept
            return partial(handed.engine.analyses.keep, estimate) if whole else None
        return partial(self._learn, handed, estimate, late > _DEFER_REFITS)

    def _learn(self, handed: _Handed, estimate: Estimate, defer_refits: bool) -> None:
        if handed.live and self.backlog == 1:
            time.sleep(_HEAD_START)
        self.emit(
            handed.engine, handed.engine.analyses.learn(estimate, defer_refits), at_once=False
        )

    def _save(self) -> None:
        """Hand the model to the recorder, if it has changed."""
        engine, self._unsaved, self._save_at = self._unsaved, None, math.inf
        if engine and self._recorder:
            self._recorder.note(revisions_of(engine))
            self._recorder.checkpoint(engine.state())


def revisions_of(engine: Pipeline) -> list[Entry]:
    """Take the engine's final estimates, as lines for the journal."""
    return [Entry(trial=trial, final=final) for trial, final in engine.analyses.take_revisions()]


def responses_of(engine: Pipeline, shift: float = 0.0) -> list[Entry]:
    """Take the participant's responses, as lines for the journal, whose clock is `shift` ahead."""
    waiting = engine.intake.markers.responses
    taken = [waiting.popleft() for _ in range(len(waiting))]
    return [Entry(trial=0, response=(time + shift, label)) for time, label in taken]
