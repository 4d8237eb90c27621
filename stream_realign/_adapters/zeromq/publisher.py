"""The publishing socket, with the memory that late and slow subscribers catch up from."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable

import zmq

from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._adapters.zeromq.wire import SUMMARIES, Sequencer, encode, subject
from stream_realign._limits import MAX_REQUEST_BYTES
from stream_realign.messages import Message

Frames = list[bytes]
_HISTORY_BYTES = {
    "status": 200_000,
    "template": 8_000_000,
    "network": 1_000_000,
    "quality": 1_000_000,
    "contrast": 1_000_000,
}
_DEFAULT_HISTORY_BYTES = 16_000_000  # of each other topic
_MORE = int(zmq.SNDMORE)


class Publisher:
    """Numbers and sends messages, from any thread. It never waits for a subscriber."""

    def __init__(
        self,
        sockets: SocketFactory,
        address: str,
        run: str,
        copy_to: Callable[[Message, bytes], None] | None = None,
        place: str = "publish.address",
    ) -> None:
        options = {zmq.XPUB_VERBOSE: 1, zmq.MAXMSGSIZE: MAX_REQUEST_BYTES, zmq.SNDHWM: 2000}
        self._socket = sockets.bind(zmq.XPUB, address, place, options)
        self.address = self._socket.get_string(zmq.LAST_ENDPOINT)
        self.run = run
        self._sequencer, self._copy_to = Sequencer(run), copy_to
        self._lock = threading.Lock()
        self._history: dict[str, deque[tuple[int, int, Frames]]] = defaultdict(deque)
        self._held: dict[str, int] = defaultdict(int)
        self._latest: dict[tuple[object, ...], Frames] = {}

    def publish(self, message: Message, copy: bool = True) -> Message:
        """Send a message, and return it as it was sent."""
        topic = message.topic
        with self._lock:
            message = self._sequencer.stamp(message)
            frames = encode(message)
            self._send(frames)
            size, history = sum(map(len, frames)), self._history[topic]
            history.append((message.seq, size, frames))
            self._held[topic] += size
            while len(history) > 1 and self._held[topic] > _HISTORY_BYTES.get(
                topic, _DEFAULT_HISTORY_BYTES
            ):
                self._held[topic] -= history.popleft()[1]
            if topic in SUMMARIES:
                key = subject(message)
                self._latest.pop(key, None)  # so that the order of the dictionary is that of `seq`
                self._latest[key] = frames
            if copy and self._copy_to:
                self._copy_to(message, frames[1])
        return message

    def greet(self) -> None:
        """Send the latest state again if anyone has subscribed. Others know it by its `seq`."""
        with self._lock:
            prefixes: set[bytes] = set()
            while len(prefixes) < 100 and self._socket.poll(0):
                request = self._socket.recv()
                prefixes |= {request[1:]} if request[:1] == b"\1" else set()
            for frames in self._latest.values() if prefixes else ():
                if frames[0].startswith(tuple(prefixes)):
                    self._send(frames)

    def since(self, topic: str, seq: int) -> list[tuple[int, Frames]]:
        """Return the remembered messages of a topic after `seq`."""
        with self._lock:
            history = list(self._history.get(topic, ()))
        return [(number, frames) for number, _, frames in history if number > seq]

    def close(self) -> None:
        with self._lock:
            self._socket.close()

    def _send(self, frames: Frames) -> None:
        for frame in frames[:-1]:
            self._socket.send(frame, _MORE)
        self._socket.send(frames[-1])
