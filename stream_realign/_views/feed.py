"""What the monitor knows of the service, and how it commands it. All its pages share one."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from stream_realign._adapters.zeromq.controller import Controller
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._errors import UserError
from stream_realign._views.session_view import SessionView
from stream_realign._views.text import Tone
from stream_realign.messages import Message, Status, Trial

TOPICS = "status", "trial", "template", "quality", "network", "contrast", "score", "detection"
_SILENCE = 5.0  # seconds without a message, after which the page says so
_BETWEEN_QUESTIONS = 15.0  # seconds, if the service has not answered
_OUTCOME_SHOWN = 30.0  # seconds
_SHOWN = 500  # trials of each condition


class Feed:
    """Call `drain` again and again. Whatever may wait for the service is done on another thread."""

    def __init__(self, subscriber: Subscriber) -> None:
        self.view = SessionView(shown=_SHOWN)
        self.beginnings = 0  # how often the view has begun anew
        self.config: dict[str, Any] | None = None
        self._outcome: tuple[Tone, str] | None = None
        self._commanded = 0.0
        self._subscriber = subscriber
        self._heard = time.monotonic()
        self._asking = ThreadPoolExecutor(1)
        self._earlier: Future[list[Message]] | None = None
        self._meanwhile: list[Message] = []  # that came before the earlier trials, or a status
        self.run: str | None = None
        self._last_trial = 0  # of the earlier ones
        self._is_unanswered = False
        self._ask_again_at = 0.0

    @property
    def silent_for(self) -> float | None:
        """The seconds since the service was heard, if it should have been."""
        status = self.view.status
        silent = time.monotonic() - self._heard
        return silent if status and status.state != "stopped" and silent > _SILENCE else None

    @property
    def outcome(self) -> tuple[Tone, str] | None:
        """That of the last command, for a while."""
        return self._outcome if time.monotonic() - self._commanded < _OUTCOME_SHOWN else None

    def drain(self) -> None:
        while message := self._subscriber.receive(0):
            self._heard = time.monotonic()
            if isinstance(message, Status):
                self._take_status(message)
            elif message.run == self.run and not self._earlier:
                self._take(message)
            else:
                self._meanwhile.append(message)
        if self._earlier and self._earlier.done():
            self._is_unanswered = self._earlier.exception() is not None
            self._take_earlier([] if self._is_unanswered else self._earlier.result())

    def command(self, give: Callable[[Controller], str]) -> None:
        """`give` returns the words for its success."""

        def attempt() -> None:
            try:
                self._outcome = "good", give(self._subscriber.controller())
            except UserError as error:
                self._outcome = "bad", str(error)
            self._commanded = time.monotonic()

        self._commanded = time.monotonic()
        self._outcome = "open", "Waiting for the service."
        self._asking.submit(attempt)

    def close(self) -> None:
        self._asking.shutdown(wait=False, cancel_futures=True)

    def _take_status(self, status: Status) -> None:
        last = self.view.status
        is_known = last and (last.run, last.settings) == (status.run, status.settings)
        if is_known and not (self._is_unanswered and time.monotonic() > self._ask_again_at):
            self.view.take(status)
            return
        if not last or last.session != status.session or last.run != status.run:
            self._outcome = None
            self.config = None
            self.view = SessionView(shown=_SHOWN)
            self.beginnings += 1
        self.run = status.run
        self.view.take(status)
        is_whole = status.settings == 1 and status.session in (None, status.run)
        self._is_unanswered = False
        self._ask_again_at = time.monotonic() + _BETWEEN_QUESTIONS
        self._earlier = self._asking.submit(self._ask, with_trials=not is_whole)

    def _ask(self, with_trials: bool) -> list[Message]:
        """After a resume or new settings, what was published is not the whole session."""
        service = self._subscriber.controller()
        self.config = service.config()
        return service._earlier_trials() if with_trials else []

    def _take_earlier(self, earlier: list[Message]) -> None:
        self._earlier = None
        self._last_trial = max((m.trial for m in earlier if isinstance(m, Trial)), default=0)
        if earlier:
            self.view = self.view.with_trials(earlier)
            self.beginnings += 1
        for message in self._meanwhile:
            if message.run == self.run:
                self._take(message)
        self._meanwhile = []

    def _take(self, message: Message) -> None:
        if not (isinstance(message, Trial) and message.trial <= self._last_trial):
            self.view.take(message)
