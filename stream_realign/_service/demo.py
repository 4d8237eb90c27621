"""A simulated source, the service and a subscriber in one process, joined by real sockets."""

import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from stream_realign._adapters.lsl.library import stay_local
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._core.settings import parse_config
from stream_realign._errors import UserError
from stream_realign._service.live.opening import Start
from stream_realign._service.live.service import Service
from stream_realign._service.replay import Replay
from stream_realign._simulation import evoked
from stream_realign.messages import Message, Status, Trial

_ANY_PORT = "tcp://127.0.0.1:*"
TO_CONNECT = 120.0  # seconds, compiling included
NO_CONNECTION = "LSL did not connect on 127.0.0.1. Let Python through the firewall."


class Demo:
    """It has an LSL session and ports of its own, so that it cannot meet a real one."""

    def __init__(self, config: dict[str, Any], out: Path | None, stop: threading.Event) -> None:
        stay_local(f"demo-{uuid.uuid4().hex}")
        parsed = parse_config(config | {"publish": {"address": _ANY_PORT, "control": _ANY_PORT}})
        self._stop, self._ended = stop, threading.Event()
        self._service = Service(parsed, Start(out), self._ended)
        self.address = self._service.publisher.address
        self._pool = ThreadPoolExecutor(4)
        self._running: list[Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self._stop.set()
        self._pool.shutdown()
        for future in self._running:
            future.result()

    def _serve(self) -> Future[None]:
        self._running.append(serving := self._pool.submit(self._service.run))
        return serving

    def _until_stopped(self, subscriber: Subscriber, serving: Future[None]) -> Iterator[Message]:
        while (message := subscriber.receive(0.5)) or not serving.done():
            yield from [message] if message else []
            if isinstance(message, Status) and message.state == "stopped":
                return


class LatencyDemo(Demo):
    """Sixty trials of a P3 whose true latencies are known."""

    def __init__(self, out: Path | None, stop: threading.Event, speed: float) -> None:
        session = evoked.eeg(16, 60, snr=3.0)
        super().__init__(session.config, out, stop)
        self.truth = session.latencies["p3"]
        self._speed, self._replay = speed, Replay(session.recording, speed=speed)

    def messages(self) -> Iterator[Message]:
        """Play the session, and yield what a subscriber receives until the service stops."""
        with Subscriber(self._service.publisher.address, history=True) as subscriber:
            serving = self._serve()
            self._running.append(self._pool.submit(self._play))
            for message in self._until_stopped(subscriber, serving):
                yield message
                if isinstance(message, Trial) and message.trial == len(self.truth):
                    self._ended.set()  # before the service can miss the signal

    def _play(self) -> None:
        try:
            connected = self._replay.wait_for_consumers(self._stop, TO_CONNECT)
            if not connected and not self._stop.is_set():
                raise UserError(NO_CONNECTION)
            self._replay.play(self._speed, False, self._stop, lambda _: None)
        finally:
            self._ended.set()
