"""The service's end of the control socket: one JSON request, one reply."""

from collections.abc import Callable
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


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """What a client may ask."""

    verb: Literal["status", "freeze", "unfreeze", "reset", "save", "fetch"]
    condition: str | None = None  # for reset
    topic: str = "trial"  # for fetch
    since: Annotated[int, msgspec.Meta(ge=0)] = 0


class ControlSocket:
    """Answers `fetch` itself, and passes the other verbs to `handle`. Use it from one thread."""

    def __init__(
        self,
        sockets: SocketFactory,
        address: str,
        publisher: Publisher,
        handle: Callable[[Request], dict[str, Any]],
    ) -> None:
        self._socket = sockets.bind(
            zmq.REP, address, "publish.control", {zmq.MAXMSGSIZE: _DROPPED_ABOVE}
        )
        self.address = self._socket.get_string(zmq.LAST_ENDPOINT)
        self._publisher, self._handle = publisher, handle

    def serve(self, timeout: float) -> None:
        """Answer one request, if one comes in time."""
        if not self._socket.poll(round(1000 * timeout)):
            return
        try:
            frames = self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:  # it had no envelope, and ZeroMQ dropped it
            return
        try:
            request = _parse(frames)
            reply, extra = (
                self._fetch(request) if request.verb == "fetch" else (self._handle(request), [])
            )
            reply = {"ok": True, "run": self._publisher.run} | reply
        except Exception as error:  # no command may end the session
            expected = isinstance(error, UserError | OSError)
            text = str(error) if expected else internal_error(error, "in a command")
            reply, extra = {"ok": False, "error": text}, []
        self._socket.send_multipart([msgspec.json.encode(reply), *extra])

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


def _parse(frames: Frames) -> Request:
    if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        raise UserError(f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes.")
    try:
        plain = msgspec.json.decode(frames[0])
    except (ValueError, RecursionError):
        raise UserError('A request is JSON, such as {"verb": "status"}.') from None
    return convert(plain, Request, "request")
