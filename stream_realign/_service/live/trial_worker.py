"""The thread that learns trials and obeys commands, beside the thread of the samples."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from stream_realign._acquisition.raw_epoch import RawEpoch, SignalEnd
from stream_realign._core.engine import Engine
from stream_realign._core.trial_processor import rejection
from stream_realign._errors import UserError, internal_error
from stream_realign._service.live.model_keeper import ModelKeeper
from stream_realign._service.live.model_keeper import revisions_of as revisions_of
from stream_realign._service.live.recorder import Recorder
from stream_realign.config import Config
from stream_realign.messages import Message, Score, Template, Trial

# Seconds late at which refits are put off, learning stops, and estimating stops too.
_DEFER_REFITS, _SHED, _SKIP = 1.0, 3.0, 30.0
# Seconds late at which a partial epoch is dropped: if a whole one is behind it, and in any case.
_IN_THE_WAY, _STALE = 0.02, 0.25
_GRACE = 7.0  # seconds from Ctrl-C until the trials of a sped-up replay count as late
_QUICK = 0.005  # seconds: an estimate that takes less may be made on the thread of the samples
_SLOW_FOR = 10.0  # seconds: three slower ones within this keep all of them off that thread
_HEAD_START = 0.001  # seconds for an estimate to reach subscribers before learning takes a core


@dataclass
class _Progress:
    """An epoch on its way through the engine."""

    engine: Engine
    raw: RawEpoch
    queued: float  # on the monotonic clock
    live: bool
    rest: Iterator[Message] | None = None  # its learning, once its estimates are out


class TrialWorker:
    """Works through epochs and commands in the order in which they were handed in."""

    def __init__(self, publish: Callable[[Message], Any], recorder: Recorder | None) -> None:
        self.overloaded_at = -math.inf  # on the monotonic clock
        self.unlearned = 0  # trials that were scored but, for lack of time, not learned
        self.failure = ""
        self.durations: deque[float] = deque(maxlen=200)  # from cut to `trial` message
        self._publish, self.keeper = publish, ModelKeeper(recorder)
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._entry = threading.RLock()  # whoever holds it while `backlog` is 0 has the model
        self.backlog = 0  # tasks that are waiting or under way
        self._whole_waiting = 0  # whole epochs that have not been begun
        self._slow: deque[float] = deque([-math.inf] * 3, maxlen=3)  # when estimates took long
        self._scored: deque[tuple[str, float]] = deque(maxlen=1000)  # marker and time
        self._anchored: dict[str, bool] = {}  # by condition
        self._late_from = math.inf
        self._thread = threading.Thread(target=self._run, name="trials", daemon=True)
        self._thread.start()

    def call(self, work: Callable[[], Any], awaited: bool = False) -> Future[Any]:
        """Do something on this thread, after the trials so far.

        An error is put in `failure` too, unless it is the answer to a command that is `awaited`.
        """
        future: Future[Any] = Future()

        def task() -> None:
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)
                if not (awaited and isinstance(error, UserError | OSError)):
                    self.failure = internal_error(error, "beside the trials")

        self._queue(task)
        return future

    def hand(self, engine: Engine, raw: RawEpoch, live: bool) -> None:
        """Take an epoch. Only a `live` one can be late: nobody waits for a sped-up replay.

        Waking this thread takes about as long as an estimate. So if it is idle, the caller makes
        the estimate, unless that is slow or might hold up an onset.
        """
        progress = _Progress(engine, raw, time.monotonic(), live)
        with self._entry:
            self._whole_waiting += raw.until is None
            slow = progress.queued - self._slow[0] < _SLOW_FOR
            if self.backlog or slow or engine._config.onsets:
                self._queue(partial(self._process, progress))
            elif self._estimate(progress):
                self._queue(partial(self._learn, progress))

    def emit(self, engine: Engine, messages: Iterable[Message]) -> None:
        """Publish these and save the model. Call it on this thread."""
        for message in messages:
            self._publish(message)
        self.keeper.changed(engine, at_once=True)

    def conclude(self, engine: Engine) -> None:
        """After the trials so far, bring the verdicts and the final estimates up to date."""
        self._queue(partial(self._conclude, engine))

    def hurry(self) -> None:
        """Note that the service is stopping: soon, no trial is worth a long wait."""
        self._late_from = min(self._late_from, time.monotonic() + _GRACE)

    def close(self) -> None:
        self._queue(self.keeper.save)
        self._tasks.put(None)
        self._thread.join()

    def _queue(self, task: Callable[[], None]) -> None:
        with self._entry:
            self.backlog += 1
            self._tasks.put(task)

    def _run(self) -> None:
        while True:
            try:
                task = self._tasks.get(timeout=self.keeper.time_left())
            except queue.Empty:
                self._queue(self.keeper.save)
                continue
            if task is None:
                return
            try:
                task()
            except Exception as error:
                self.failure = internal_error(error, "beside the trials")
            with self._entry:
                self.backlog -= 1

    def _process(self, progress: _Progress) -> None:
        if self._estimate(progress):
            self._learn(progress)
        elif self.keeper.time_left() == 0:
            self.keeper.save()

    def _estimate(self, progress: _Progress) -> bool:
        """Publish an epoch's `trial`, `score` or `early`. Return whether learning is to follow."""
        raw, processor, started = progress.raw, progress.engine._processor, time.monotonic()
        late = started - (progress.queued if progress.live else self._late_from)
        if raw.until is not None:
            if late > (_IN_THE_WAY if self._whole_waiting else _STALE):
                return False
        else:
            with self._entry:
                self._whole_waiting -= 1
        self.overloaded_at = started if late > _DEFER_REFITS else self.overloaded_at
        if late > _SKIP or started - self._late_from > 2 * _GRACE:
            self._give_up(progress, "overloaded: there was no time to estimate it")
            return False
        try:
            self.keeper.adopt(progress.engine)
            messages = processor.process(raw, defer_refits=late > _DEFER_REFITS)
            learnable = self._publish_estimates(progress, messages)
            if raw.until is None and late > _SHED and not processor.frozen:
                self.unlearned += learnable
            elif raw.until is None and not self.keeper.broken:
                progress.rest = messages
        except Exception as error:  # a fault of ours must not cost the rest of the session
            self.failure = internal_error(error, f"in trial {raw.trial}")
            self._give_up(progress, self.failure)
        if time.monotonic() - started > _QUICK:
            self._slow.append(started)
        return progress.rest is not None

    def _publish_estimates(self, progress: _Progress, messages: Iterator[Message]) -> bool:
        """Stop where learning begins. Return whether there was a trial that is not rejected."""
        raw = progress.raw
        only_scored = raw.until is None and not raw.condition
        if only_scored and (raw.marker, raw.time) in self._scored:
            return False
        for message in messages:
            self._publish(message)
            if isinstance(message, Trial):
                self.durations.append(time.monotonic() - progress.queued)
                return message.status != "rejected"
            if isinstance(message, Score):
                self._scored.append((message.marker, message.time))
                if only_scored:
                    break
        return False

    def _give_up(self, progress: _Progress, reason: str) -> None:
        raw = progress.raw
        if raw.until is None:
            progress.engine._processor.counts["rejected"] += bool(raw.condition)
            for message in without_estimates(progress.engine._config, raw, reason):
                if isinstance(message, Trial) or (raw.marker, raw.time) not in self._scored:
                    self._publish(message)

    def _learn(self, progress: _Progress) -> None:
        raw, engine = progress.raw, progress.engine
        if progress.live and self.backlog == 1:
            time.sleep(_HEAD_START)
        anchored = False  # latencies count from an anchor, so a new one is saved at once
        try:
            for message in progress.rest or ():
                self._publish(message)
                if isinstance(message, Template):
                    anchored |= bool(message.anchors) and not self._anchored.get(message.condition)
                    self._anchored[message.condition] = bool(message.anchors)
        except Exception as error:
            self._go_back(error, f"in learning trial {raw.trial}")
        else:
            self.keeper.changed(engine, at_once=anchored)

    def _conclude(self, engine: Engine) -> None:
        self.keeper.adopt(engine)
        self.keeper.save()  # first, since the last verdict takes a while and may fail
        try:
            self.emit(engine, engine._process(SignalEnd()))
        except Exception as error:
            self._go_back(error, "in the last verdict")

    def _go_back(self, error: Exception, where: str) -> None:
        """The model was left half changed, and must be neither used nor saved."""
        self.failure = f"{internal_error(error, where)}; {self.keeper.go_back()}"


def without_estimates(config: Config, raw: RawEpoch, reason: str) -> Iterator[Message]:
    """Yield the `score` and the `trial` that are owed for a marker that could not be analysed."""
    if config.classify and raw.condition in ("", config.classify.target, config.classify.other):
        yield Score(marker=raw.marker, time=raw.time, condition=raw.condition or None)
    if raw.condition:
        yield rejection(raw, reason)
