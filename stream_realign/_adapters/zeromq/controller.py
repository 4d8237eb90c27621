"""The client's end of the control socket."""

import itertools
from pathlib import Path
from typing import Any

import msgspec
import zmq

from stream_realign._adapters.zeromq.security import Credentials
from stream_realign._adapters.zeromq.wire import decode, from_header
from stream_realign._errors import UserError
from stream_realign.config import Config, Publish
from stream_realign.messages import Message, Status


class Controller:
    """Command a running service.

    Each method waits for the answer. A refusal, or no answer in time, raises `UserError`.

    Parameters
    ----------
    address : str, optional
        The service's ``publish.control``.
    timeout : float, optional
        Seconds to wait for each answer.
    key, server_key : path-like, optional
        This client's ``.key_secret`` file and the service's ``.key`` file, if it uses CURVE.

    Examples
    --------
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
        """Ask how the service is doing.

        Returns
        -------
        Status
            Its state, streams, counts and warnings at this moment.
        """
        return msgspec.convert(self._ask("status")[0]["status"], Status)

    def freeze(self) -> None:
        """Go on estimating, but stop learning."""
        self._ask("freeze")

    def unfreeze(self) -> None:
        """Resume learning."""
        self._ask("unfreeze")

    def pause(self) -> None:
        """Go on estimating, but neither learn nor count the trials."""
        self._ask("pause")

    def unpause(self) -> None:
        """End a pause."""
        self._ask("unpause")

    def configure(self, config: Config | dict[str, Any] | str | Path) -> None:
        """Apply other settings to the whole session so far.

        It returns once they are accepted. ``settings`` in `status` rises when they have taken over.

        Parameters
        ----------
        config : Config, dict or path-like
            The whole config, or its file. Its ``publish`` section has no effect.
        """
        from stream_realign._adapters.files.config_file import load_config, plain_config

        if isinstance(config, str | Path):
            config = load_config(config)
        self._ask("configure", config=config if isinstance(config, dict) else plain_config(config))

    def config(self) -> dict[str, Any]:
        """Ask for the settings.

        Returns
        -------
        dict
            The whole config with every default, as `configure` takes it. It is the one that was
            last accepted, also if that has yet to catch up.
        """
        return dict(self._ask("config")[0]["config"])

    def reset(self, condition: str | None = None) -> None:
        """Forget what was learned, and calibrate anew. Trial numbers carry on.

        Parameters
        ----------
        condition : str, optional
            Only this condition. By default, all.
        """
        self._ask("reset", condition=condition)

    def save(self) -> str:
        """Save the model as it is now, in a new file.

        Returns
        -------
        str
            The file's path on the service's machine.
        """
        return str(self._ask("save")[0]["path"])

    def fetch(self, topic: str = "trial", since: int = 0) -> list[Message]:
        """Get earlier messages again, as far as the service has kept them.

        Parameters
        ----------
        topic : str, optional
            Which messages.
        since : int, optional
            Only those whose ``seq`` is greater.

        Returns
        -------
        list of Message
            In the order in which they were published.
        """
        messages: list[Message] = []
        while True:
            reply, frames = self._ask(
                "fetch", topic=topic, since=messages[-1].seq if messages else since
            )
            edges = itertools.pairwise(itertools.accumulate(reply["frames"], initial=0))
            messages += filter(None, (decode(frames[start:stop]) for start, stop in edges))
            if not reply["more"]:
                return messages

    def _earlier_trials(self) -> list[Message]:
        """Return the session's trials and a few verdicts, as the present settings give them."""
        headers = self._ask("trials")[0]["messages"]
        return list(filter(None, (from_header(header, {}) for header in headers)))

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
