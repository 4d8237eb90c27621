"""The service's end of the control socket: one JSON request, one reply."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
import zmq

from stream_realign._adapters.zeromq.publisher import Frames, Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._adapters.zeromq.wire import KINDS
from stream_realign._errors import UserError, internal_error
from stream_realign._limits import MAX_REQUEST_BYTES
from stream_realign._validation import convert, listing

_PAGE_BYTES = 1_000_000
_DROPPED_ABOVE = 64 * MAX_REQUEST_BYTES  # ZeroMQ hangs up on a larger frame without reading it
_PATIENCE = 10.0  # seconds that a client waits for a command to be done
_GLANCE = 0.005  # seconds between looks at such a command
_MOST_PENDING = 100
_BUSY = "The service is busy; the command is queued and will be done."


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """What a client may ask."""

    verb: Literal[
        "status",
        "freeze",
        "unfreeze",
        "pause",
        "unpause",
        "reset",
        "save",
        "fetch",
        "configure",
        "config",
        "trials",
    ]
    config: dict[str, Any] | None = None  # for configure
    condition: str | None = None  # for reset
    topic: str = "trial"  # for fetch
    since: Annotated[int, msgspec.Meta(ge=0)] = 0


Reply = dict[str, Any]


@dataclass(frozen=True)
class _Pending:
    envelope: Frames
    reply: Future[Reply]
    deadline: float


class ControlSocket:
    """Answers `fetch` itself, and passes the other verbs to `handle`. Use it from one thread.

    `handle` may return a future. Other requests are answered while that is awaited. If it fails
    after its client was told that the service is busy, `failure` says so.
    """

    def __init__(
        self,
        sockets: SocketFactory,
        address: str,
        publisher: Publisher,
        handle: Callable[[Request], Reply | Future[Reply]],
    ) -> None:
        self._socket = sockets.bind(
            zmq.ROUTER, address, "publish.control", {zmq.MAXMSGSIZE: _DROPPED_ABOVE, zmq.SNDHWM: 8}
        )
        self.address = self._socket.get_string(zmq.LAST_ENDPOINT)
        self.failure = ""
        self._publisher, self._handle = publisher, handle
        self._pending: list[_Pending] = []

    def serve(self, timeout: float) -> None:
        """Take one request, if one comes in time, and send the replies that are ready."""
        if self._socket.poll(round(1000 * (min(timeout, _GLANCE) if self._pending else timeout))):
            frames = self._socket.recv_multipart()
            if b"" in frames[1:-1]:  # the end of the envelope, without which there is no way back
                start = frames.index(b"", 1) + 1
                self._take(frames[:start], frames[start:])
        for pending in list(self._pending):
            if pending.reply.done():
                error = pending.reply.exception()
                self._send(pending.envelope, _refusal(error) if error else pending.reply.result())
            elif time.monotonic() > pending.deadline:
                self._send(pending.envelope, _refusal(UserError(_BUSY)))
                pending.reply.add_done_callback(self._note_failure)
            else:
                continue
            self._pending.remove(pending)

    def _take(self, envelope: Frames, frames: Frames) -> None:
        try:
            request = _parse(frames)
            if request.verb == "fetch":
                self._send(envelope, *self._fetch(request))
            elif request.verb != "status" and len(self._pending) >= _MOST_PENDING:
                raise UserError("Too many commands are waiting. Try again later.")
            elif isinstance(reply := self._handle(request), Future):
                self._pending.append(_Pending(envelope, reply, time.monotonic() + _PATIENCE))
            else:
                self._send(envelope, reply)
        except Exception as error:  # no command may end the session
            self._send(envelope, _refusal(error))

    def _send(self, envelope: Frames, reply: Reply, extra: Sequence[bytes] = ()) -> None:
        header = msgspec.json.encode({"ok": True, "run": self._publisher.run} | reply)
        self._socket.send_multipart([*envelope, header, *extra])

    def _note_failure(self, reply: Future[Reply]) -> None:
        if error := reply.exception():
            self.failure = f"a queued command failed: {error}"

    def close(self) -> None:
        self._socket.close()

    def _fetch(self, request: Request) -> tuple[dict[str, Any], Frames]:
        if request.topic not in KINDS:
            raise UserError(
                f"There is no topic {request.topic!r}. The topics are {listing(KINDS)}."
            )
        found, counts, frames, size = self._publisher.since(request.topic, request.since), [], [], 0
        for _, message in found:
            if size < _PAGE_BYTES:
                counts.append(len(message))
                frames += message
                size += sum(map(len, message))
        return {"frames": counts, "more": len(counts) < len(found)}, frames


def _refusal(error: BaseException) -> Reply:
    expected = isinstance(error, UserError | OSError)
    return {"ok": False, "error": str(error) if expected else internal_error(error, "in a command")}


def _parse(frames: Frames) -> Request:
    if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        raise UserError(f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes.")
    try:
        plain = msgspec.json.decode(frames[0])
    except (ValueError, RecursionError):
        raise UserError('A request is JSON, such as {"verb": "status"}.') from None
    return convert(plain, Request, "request")
