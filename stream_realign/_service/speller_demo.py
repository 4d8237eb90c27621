"""A simulated person spells in a closed loop: the flashes stop once a letter is certain."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._adapters.zeromq.controller import Controller
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._errors import UserError
from stream_realign._selection import Selection
from stream_realign._service.demo import NO_CONNECTION, TO_CONNECT, Demo
from stream_realign._simulation import speller
from stream_realign._simulation.speller import PAUSE, SHOWN, Participant
from stream_realign.config import Stream
from stream_realign.messages import Message, Score

COPIED, MEANT = "BRAIN", "P3_WAVES"
SPACING = 0.176  # seconds from one flash to the next
_COPYING, _MOST = 96, 180  # flashes for a letter: in calibration, and at most
_AHEAD = 1.0  # seconds by which the signal may run ahead of a marker that has no score


@dataclass(frozen=True)
class Spelled:
    """One letter's outcome; an empty one is no letter. In calibration, `chosen` is None."""

    meant: str
    flashes: int
    chosen: str | None = None
    probability: float = 0.0


class _StoppedError(Exception):
    """The user, or the service, has ended the demo early."""


class SpellerDemo(Demo):
    """Plays the stimulus program and the amplifier, `speed` times as fast as life at most."""

    def __init__(self, out: Path | None, stop: threading.Event, speed: float) -> None:
        super().__init__(speller.CONFIG, out, stop)
        letters = len(COPIED) * (_COPYING * SPACING + PAUSE)
        letters += (len(MEANT) + 1) * (_MOST * SPACING + PAUSE)
        self._person = Participant(16, letters + 2 * PAUSE, 250.0, 1.6, 0.03, seed=0)
        self._signal = signal_outlet(self._person.recording, Stream(), speed)
        self._markers = text_outlet("speller-markers", "Markers")
        self._speed, self._zero = speed, lsl().local_clock()
        self._now = 0.0  # seconds into the session
        self._due = 0.0  # when its next samples may go out, on the monotonic clock
        self._unscored: deque[float] = deque()

    def events(self) -> Iterator[Message | Spelled]:
        """Calibrate, freeze and spell. Yield what a subscriber receives, and each letter."""
        with Subscriber(self._service.publisher.address, history=True) as self._subscriber:
            self._serving = self._serve()
            try:
                self._connect()
                yield from self._let_pass(PAUSE)
                for meant in COPIED:
                    yield from self._letter(meant, copying=True)
                Controller(self._service.control.address).freeze()
                for meant in (*MEANT, ""):
                    yield from self._letter(meant, copying=False)
            except _StoppedError:
                pass
            self._ended.set()
            yield from self._until_stopped(self._subscriber, self._serving)

    def _connect(self) -> None:
        deadline = time.monotonic() + TO_CONNECT
        while not (self._signal.wait_for_consumers(0.1) and self._markers.wait_for_consumers(0.1)):
            self._check()
            if time.monotonic() > deadline:
                raise UserError(NO_CONNECTION)
        self._zero = lsl().local_clock()

    def _check(self) -> None:
        if self._stop.is_set() or self._serving.done():
            raise _StoppedError

    def _letter(self, meant: str, copying: bool) -> Iterator[Message | Spelled]:
        letter = Selection(SHOWN, idle=0.5)
        shown = 0
        for flash in self._person.flashes():
            target = meant in SHOWN[flash]
            self._person.see(self._now, target)
            label = f"{flash} {'target' if target else 'other'}" if copying else flash
            self._markers.push_sample([label], self._zero + self._now)
            self._unscored.append(self._now)
            shown += 1
            yield from self._let_pass(SPACING, None if copying else letter)
            if letter.done or shown == (_COPYING if copying else _MOST):
                break
        yield from self._let_pass(PAUSE, None if copying else letter)
        yield Spelled(meant, shown, None if copying else str(letter.best or ""), letter.probability)

    def _let_pass(self, seconds: float, letter: Selection | None = None) -> Iterator[Message]:
        """Send the next samples, and take messages until their time is over."""
        recording, start = self._person.recording, self._now
        self._now += seconds
        first, stop = (int(edge * recording.rate) for edge in (start, self._now))
        stamps = self._zero + recording.stamps[first:stop] - recording.stamps[0]
        self._signal.push_chunk(recording.samples[first:stop], stamps.tolist())
        self._due = max(self._due + seconds / self._speed, time.monotonic())
        while True:
            self._check()
            behind = bool(self._unscored) and self._unscored[0] < self._now - _AHEAD
            left = self._due - time.monotonic()
            if message := self._subscriber.receive(0.1 if behind else max(left, 0)):
                yield message
            elif not behind:
                return
            if isinstance(message, Score):
                self._unscored.popleft()
                if letter and message.condition is None:
                    letter.add(message)
