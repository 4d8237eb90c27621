"""A subscriber that gives typed messages, each once and in order."""

import asyncio
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import zmq

from stream_realign._adapters.zeromq.controller import Controller
from stream_realign._adapters.zeromq.security import Credentials
from stream_realign._adapters.zeromq.wire import KINDS, SUMMARIES, decode, subject
from stream_realign._errors import UserError
from stream_realign._validation import listing
from stream_realign.config import Publish
from stream_realign.messages import Message, Status

_SLICE = 0.2  # seconds; on Windows, Ctrl-C cannot interrupt a wait


class Subscriber:
    """Receive a service's messages, each once and in order.

    Events that ZeroMQ drops, such as trials and onsets, are fetched again through the service's
    control socket. Use a subscriber from one thread. Iterating over it waits for messages for ever,
    and ``async for`` does so without holding up the event loop.

    Parameters
    ----------
    address : str, optional
        The service's ``publish.address``. The service need not be running yet.
    topics : iterable of str, optional
        Such as ``["trial", "score"]``. By default, all.
    control : str, optional
        The service's ``publish.control``. By default it is taken from the first ``status``.
    history : bool, optional
        Whether to begin with the events from before this subscriber joined.
    key, server_key : path-like, optional
        This client's ``.key_secret`` file and the service's ``.key`` file, if it uses CURVE.

    Attributes
    ----------
    lost : int
        How many events were dropped and could not be fetched again.

    Raises
    ------
    UserError
        If a topic, the address or a key is not valid.

    Examples
    --------
    >>> with Subscriber(topics=["trial"]) as trials:  # doctest: +SKIP
    ...     for trial in trials:
    ...         print(trial.trial, trial.components)
    """

    def __init__(
        self,
        address: str = Publish().address,
        topics: Iterable[str] | None = None,
        *,
        control: str | None = None,
        history: bool = False,
        key: str | Path | None = None,
        server_key: str | Path | None = None,
    ) -> None:
        self.lost = 0
        self._topics = {topics} if isinstance(topics, str) else set(topics or KINDS)
        if unknown := self._topics - set(KINDS):
            raise UserError(
                f"There is no topic {listing(unknown)}. The topics are {listing(KINDS)}."
            )
        self._address, self._control, self._history = address, control, history
        self._given_control = control
        self._keys: dict[str, Any] = {"key": key, "server_key": server_key}
        self._socket = Credentials(key, server_key).connect(zmq.SUB, address, {zmq.RCVHWM: 2000})
        for topic in [*sorted(self._topics - {"status"}), "status"]:  # status tells of gaps
            self._socket.subscribe(topic)
        self._run: str | None = None
        self._reachable = True
        self._last: dict[object, int] = {}  # `seq`, by topic or by subject
        self._ready: deque[Message] = deque()
        self._waiting: list[Message] = []  # events that came before the control address was known

    def receive(self, timeout: float | None = None) -> Message | None:
        """Wait for the next message.

        Parameters
        ----------
        timeout : float, optional
            The longest wait in seconds. By default there is no limit.

        Returns
        -------
        Message or None
            One of the classes in `stream_realign.messages`, or None if none came in time.
        """
        self._wait(float("inf") if timeout is None else timeout)
        return self._ready.popleft() if self._ready else None

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    async def __aiter__(self) -> AsyncIterator[Message]:
        """Waiting and fetching are done on a thread, so that any kind of event loop will do."""
        while True:
            if not self._ready:
                waiting = asyncio.ensure_future(asyncio.to_thread(self._wait, _SLICE))
                try:
                    await asyncio.shield(waiting)
                finally:  # if this task is cancelled, the thread must first let go of the socket
                    await waiting
            if self._ready:
                yield self._ready.popleft()
                await asyncio.sleep(0)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def controller(self) -> Controller:
        """Get a `Controller` for the same service, with the same keys.

        Returns
        -------
        Controller
            For the control socket that the service's ``status`` has named.

        Raises
        ------
        UserError
            If no status has come yet, or the service takes no commands.
        """
        if not self._control:
            raise UserError("No service has said where it takes commands.")
        return Controller(self._control, **self._keys)

    def close(self) -> None:
        """Disconnect. Leaving a ``with`` block does this too."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wait(self, timeout: float) -> None:
        """Wait until a message is ready."""
        deadline = time.monotonic() + timeout
        while not self._ready:
            left = deadline - time.monotonic()
            if self._socket.poll(max(0, round(1000 * min(left, _SLICE)))):
                if message := decode(self._socket.recv_multipart()):
                    self._take(message)
            elif left <= _SLICE:
                return

    def _take(self, message: Message) -> None:
        if message.run != self._run:
            self._history |= self._run is not None  # a restarted service: all of it is news
            self._run, self._last, self._waiting = message.run, {}, []
        if isinstance(message, Status):
            self._control = self._given_control or _beside(self._address, message.control)
            self._reachable = True
            waiting, self._waiting = self._waiting, []
            for event in waiting:
                self._deliver(event)
            for topic in self._topics.difference(SUMMARIES):
                self._catch_up(topic, message.sequence.get(topic, 0))
        elif self._history and not self._control and not self._last.get(("status", "")):
            self._waiting.append(message)
            return
        self._deliver(message)

    def _deliver(self, message: Message) -> None:
        if message.topic not in SUMMARIES:
            self._catch_up(message.topic, message.seq - 1)
        # A greeting may bring one condition's latest after another's that is newer still.
        key = subject(message) if message.topic in SUMMARIES else message.topic
        if message.seq > self._last.get(key, 0):
            self._last[key] = message.seq
            self._ready += [message] if message.topic in self._topics else []

    def _catch_up(self, topic: str, seq: int) -> None:
        """Make sure that everything up to `seq` has been delivered, or counted as lost."""
        last = self._last.setdefault(topic, 0 if self._history else seq)
        if last >= seq:
            return
        found: list[Message] = []
        if self._control and self._reachable:
            try:
                found = Controller(self._control, timeout=2, **self._keys).fetch(topic, last)
            except UserError:
                self._reachable = False  # until the next status, so that a backlog does not crawl
        found = [message for message in found if message.run == self._run]
        self._ready += found
        self._last[topic] = max([seq, *(message.seq for message in found)])
        self.lost += self._last[topic] - last - len(found)


def _beside(address: str, control: str | None) -> str | None:
    """Return the control address on the host that was subscribed to, whatever the service bound."""
    host, port = (
        re.fullmatch(r"(tcp://.+):\d+", address),
        re.fullmatch(r"tcp://.+(:\d+)", control or ""),
    )
    if host:
        return host[1] + port[1] if port else None
    return control if control and control.startswith("ipc://") else None
