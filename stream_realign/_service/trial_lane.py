"""The thread that scores and learns trials, so that the thread of the samples never has to."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

from stream_realign._adapters.files.session_log import Entry
from stream_realign._engine.cut import Cut
from stream_realign._engine.engine import Halves
from stream_realign._engine.learner import Learner, rejection
from stream_realign._errors import UserError, internal_error
from stream_realign._service.recorder import Recorder
from stream_realign.messages import Message, Trial

_HURRY, _SHED = 1.0, 3.0  # seconds late: put off refits; stop learning
_EAGER_CHECKPOINTS = 60  # after so many trials the latency reference is long settled
_CHECKPOINT_EVERY = 5.0  # seconds, from then on


class TrialLane:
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
        self._unsaved: Halves | None = None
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

    def hand(self, halves: Halves, cut: Cut, live: bool) -> None:
        """Queue a trial. Only a `live` one can be late: nobody waits for a sped-up replay."""
        self._handed += 1
        queued = time.monotonic()
        self.call(lambda: self._process(halves, cut, queued, live))

    def emit(self, halves: Halves, messages: Iterable[Message]) -> None:
        """Publish these and save the model. Call it on this thread."""
        for message in messages:
            self._publish(message)
        self._unsaved = halves
        self._checkpoint()

    def conclude(self, halves: Halves) -> Future[Any]:
        """After the trials so far, bring the verdicts and the final estimates up to date."""
        return self.call(lambda: self.emit(halves, halves.learner.conclude()))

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

    def _process(self, halves: Halves, cut: Cut, queued: float, live: bool) -> None:
        late = time.monotonic() - queued if live else 0.0
        self.overloaded_at = time.monotonic() if late > _HURRY else self.overloaded_at
        told, learner = False, halves.learner
        try:
            for message in learner.process(cut, hurry=late > _HURRY):
                self._publish(message)
                if isinstance(message, Trial):
                    told = True
                    self.durations.append(time.monotonic() - queued)
                    time.sleep(0.001)  # let it reach subscribers before learning takes a core
                    if late > _SHED:
                        self.unlearned += 1
                        break
        except Exception as error:  # a fault of ours must not cost the rest of the session
            self.failure = internal_error(error, f"in trial {cut.trial}")
            self._recover(learner, cut, told)
        finally:
            self._done += 1
        self._unsaved = halves
        early = halves.intake.matched[cut.condition] <= _EAGER_CHECKPOINTS
        if early or time.monotonic() - self._saved_at > _CHECKPOINT_EVERY:
            self._checkpoint()

    def _recover(self, learner: Learner, cut: Cut, told: bool) -> None:
        if told:  # learning broke off half way, and the model cannot be trusted
            for message in learner.reset(cut.condition):
                self._publish(message)
            self.failure += f"; {cut.condition!r} is calibrating anew"
        else:
            learner.counts["rejected"] += 1
            self._publish(rejection(cut, self.failure))

    def _checkpoint(self) -> None:
        halves, self._unsaved, self._saved_at = self._unsaved, None, time.monotonic()
        if halves and self._recorder:
            self._recorder.note(revisions_of(halves.learner))
            self._recorder.checkpoint(halves.state())


def revisions_of(learner: Learner) -> Iterator[Entry]:
    """Take the learner's final estimates, as lines for the journal."""
    while learner.revisions:
        trial, final = learner.revisions.popleft()
        yield Entry(trial=trial, final=final)
