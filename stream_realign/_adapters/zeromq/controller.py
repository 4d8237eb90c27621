"""The client's end of the control socket."""

import itertools
from pathlib import Path
from typing import Any

import msgspec
import zmq

from stream_realign._adapters.zeromq.security import Credentials
from stream_realign._adapters.zeromq.wire import decode
from stream_realign._errors import UserError
from stream_realign.config import Publish
from stream_realign.messages import Message, Status


class Controller:
    """Commands a running service. A refusal, or no answer within `timeout`, raises `UserError`.

    >>> Controller().freeze()  # doctest: +SKIP
    """

    def __init__(
        self,
        address: str = Publish().control,
        *,
        timeout: float = 15.0,
        key: str | Path | None = None,
        server_key: str | Path | None = None,
    ) -> None:
        self._address, self._timeout = address, timeout
        self._credentials = Credentials(key, server_key)

    def status(self) -> Status:
        return msgspec.convert(self._ask("status")[0]["status"], Status)

    def freeze(self) -> None:
        """Go on estimating, but stop learning."""
        self._ask("freeze")

    def unfreeze(self) -> None:
        self._ask("unfreeze")

    def reset(self, condition: str | None = None) -> None:
        """Calibrate one condition anew, or all of them. Trial numbers carry on."""
        self._ask("reset", condition=condition)

    def save(self) -> str:
        """Save the model as it is now, and return the file's path on the service's machine."""
        return str(self._ask("save")[0]["path"])

    def fetch(self, topic: str = "trial", since: int = 0) -> list[Message]:
        """Return a topic's messages after `seq` number `since`, as far as they are kept."""
        messages: list[Message] = []
        while True:
            reply, frames = self._ask(
                "fetch", topic=topic, since=messages[-1].seq if messages else since
            )
            edges = itertools.pairwise(itertools.accumulate(reply["frames"], initial=0))
            messages += filter(None, (decode(frames[start:stop]) for start, stop in edges))
            if not reply["more"]:
                return messages

    def _ask(self, verb: str, **fields: Any) -> tuple[dict[str, Any], list[bytes]]:
        with self._credentials.connect(zmq.REQ, self._address, {}) as socket:
            socket.send(msgspec.json.encode({"verb": verb} | fields))
            if not socket.poll(round(1000 * self._timeout)):
                raise UserError(
                    f"No answer from {self._address} in {self._timeout:g} s. Check that the "
                    "service runs, that this is its `publish.control` address, and any keys."
                )
            first, *frames = socket.recv_multipart()
        reply = msgspec.json.decode(first)
        if not reply["ok"]:
            raise UserError(reply["error"])
        return reply, frames
