"""The thread that scores and learns trials, so that the thread of the samples never has to."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

from stream_realign._adapters.files.session_log import Entry
from stream_realign._engine.acquisition.raw_epoch import RawEpoch, SignalEnd
from stream_realign._engine.engine import Engine
from stream_realign._engine.trial_processor import TrialProcessor, rejection
from stream_realign._errors import UserError, internal_error
from stream_realign._service.live.recorder import Recorder
from stream_realign.messages import Message, Trial

_DEFER_REFITS, _SHED = 1.0, 3.0  # seconds late: put off refits; stop learning
_EAGER_CHECKPOINTS = 60  # after so many trials the latency reference is long settled
_CHECKPOINT_EVERY = 5.0  # seconds, from then on


class TrialWorker:
    """Works through cut trials and commands in the order in which they were handed in."""

    def __init__(self, publish: Callable[[Message], Any], recorder: Recorder | None) -> None:
        self.overloaded_at = -float("inf")  # on the monotonic clock
        self.unlearned = 0  # trials that were scored but, for lack of time, not learned
        self.failure = ""
        self.durations: deque[float] = deque(maxlen=200)  # from cut to `trial` message
        self._publish, self._recorder = publish, recorder
        self._tasks: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = (
            queue.SimpleQueue()
        )
        self._handed = self._done = 0
        self._saved_at = -float("inf")
        self._unsaved: Engine | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        """How many trials are still to be scored or learned."""
        return self._handed - self._done

    def call(self, work: Callable[[], Any]) -> Future[Any]:
        """Do something on this thread, after the trials so far."""
        future: Future[Any] = Future()
        self._tasks.put((work, future))
        return future

    def hand(self, engine: Engine, raw: RawEpoch, live: bool) -> None:
        """Queue a trial. Only a `live` one can be late: nobody waits for a sped-up replay."""
        self._handed += 1
        queued = time.monotonic()
        self.call(lambda: self._process(engine, raw, queued, live))

    def emit(self, engine: Engine, messages: Iterable[Message]) -> None:
        """Publish these and save the model. Call it on this thread."""
        for message in messages:
            self._publish(message)
        self._unsaved = engine
        self._checkpoint()

    def conclude(self, engine: Engine) -> Future[Any]:
        """After the trials so far, bring the verdicts and the final estimates up to date."""
        return self.call(lambda: self.emit(engine, engine._process(SignalEnd())))

    def close(self) -> None:
        self._tasks.put(None)
        self._thread.join()

    def _run(self) -> None:
        while True:
            try:
                task = self._tasks.get(timeout=_CHECKPOINT_EVERY)
            except queue.Empty:
                task = self._checkpoint, Future()
            if task is None:
                return
            try:
                task[1].set_result(task[0]())
            except Exception as error:
                task[1].set_exception(error)
                if not isinstance(error, UserError | OSError):  # those are answers to a command
                    self.failure = internal_error(error, "beside the trials")

    def _process(self, engine: Engine, raw: RawEpoch, queued: float, live: bool) -> None:
        late = time.monotonic() - queued if live else 0.0
        self.overloaded_at = time.monotonic() if late > _DEFER_REFITS else self.overloaded_at
        told, processor = False, engine._processor
        try:
            for message in processor.process(raw, defer_refits=late > _DEFER_REFITS):
                self._publish(message)
                if isinstance(message, Trial):
                    told = True
                    self.durations.append(time.monotonic() - queued)
                    time.sleep(0.001)  # let it reach subscribers before learning takes a core
                    if late > _SHED:
                        self.unlearned += 1
                        break
        except Exception as error:  # a fault of ours must not cost the rest of the session
            self.failure = internal_error(error, f"in trial {raw.trial}")
            self._recover(processor, raw, told)
        finally:
            self._done += 1
        self._unsaved = engine
        early = engine._epocher.matched[raw.condition] <= _EAGER_CHECKPOINTS
        if early or time.monotonic() - self._saved_at > _CHECKPOINT_EVERY:
            self._checkpoint()

    def _recover(self, processor: TrialProcessor, raw: RawEpoch, told: bool) -> None:
        if told:  # learning broke off half way, and the model cannot be trusted
            for message in processor.reset(raw.condition):
                self._publish(message)
            self.failure += f"; {raw.condition!r} is calibrating anew"
        else:
            processor.counts["rejected"] += 1
            self._publish(rejection(raw, self.failure))

    def _checkpoint(self) -> None:
        engine, self._unsaved, self._saved_at = self._unsaved, None, time.monotonic()
        if engine and self._recorder:
            self._recorder.note(revisions_of(engine))
            self._recorder.checkpoint(engine._state())


def revisions_of(engine: Engine) -> list[Entry]:
    """Take the engine's final estimates, as lines for the journal."""
    return [Entry(trial=trial, final=final) for trial, final in engine._processor.take_revisions()]
