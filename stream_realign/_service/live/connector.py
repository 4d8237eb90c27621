"""Keeping a stream connected: the slow, blocking side of LSL, away from the samples."""

import threading
from collections.abc import Callable
from typing import Any

from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError, resolve
from stream_realign._adapters.lsl.outlets import LatencyOutlet
from stream_realign._adapters.streams import Description, Role, matching, only
from stream_realign._errors import UserError
from stream_realign.config import Stream

_PAUSE = 1.0  # seconds between looks at a healthy stream


class Connector:
    """A thread that finds one stream, and finds it again when it is lost or replaced.

    A reader takes `inlet`, and calls `drop` if it is lost. `prepare` sees each new inlet before it
    is opened, and may refuse it with a `UserError`; the first time, that is `fatal`.
    """

    def __init__(
        self, role: Role, wanted: Stream, prepare: Callable[[Inlet], None] | None = None
    ) -> None:
        self.inlet: Inlet | None = None
        self.last: Inlet | None = None  # the latest inlet, lost or not
        self.silent = False  # set by the reader: look for a replacement
        self.note = ""  # why there is no inlet
        self.fatal: BaseException | None = None
        self._role, self._wanted, self._prepare = role, wanted, prepare
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def drop(self, inlet: Inlet) -> None:
        if self.inlet is inlet:
            self.inlet, self.note = None, f"the {self._role} stream {inlet.stream.name!r} was lost"
            self._wake.set()

    def warnings(self) -> list[str]:
        """Say what is wrong with the stream, if anything."""
        notes = [self.note] if self.note else []
        if inlet := self.inlet:
            name = repr(inlet.stream.name)
            if self.silent:
                notes.append(f"the stream {name} is connected but sends no samples")
            if not inlet.synchronised:
                notes.append(f"no clock offset has come from {name}; its stamps are used as sent")
        return notes

    def described(self) -> dict[str, Any]:
        """Return the latest stream as `status` tells it."""
        assert self.last
        names = ("name", "type", "source_id", "channels", "rate")
        fields = {name: getattr(self.last.stream, name) for name in names}
        return fields | {"connected": self.inlet is not None}

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        self.inlet = self.last = None

    def _run(self) -> None:
        while not self._closing:
            try:
                if inlet := self.inlet:
                    inlet.synchronise()
                    self._wake.wait(_PAUSE)
                    self._wake.clear()
                if not self._closing and (self.inlet is None or self.silent):
                    self._look()
            except StreamLostError:
                continue
            except Exception as error:
                self.note = str(error)
                if self.last is None or not isinstance(error, UserError):
                    self.fatal = error
                    return

    def _look(self) -> None:
        visible = [stream for stream in resolve() if stream.type != LatencyOutlet.TYPE]
        found = matching(visible, self._wanted, self._role)
        if current := self.inlet:  # silent: only its own source, started again, may replace it
            found = [s for s in _same_source(found, current) if s.handle.uid() != current.uid]
        elif self.last:
            found = _same_source(found, self.last) or found
        if not found:
            if self.last is None:
                others = "; ".join(map(str, visible[:10])) or "none"
                self.note = f"waiting for the {self._role} stream. Visible streams: {others}"
            return
        inlet = Inlet(only(found, self._role), self._wanted)
        if self._prepare:
            self._prepare(inlet)
        inlet.synchronise()
        inlet.open()
        self.inlet = self.last = inlet
        self.note, self.silent = "", False


def _same_source(streams: list[Description], inlet: Inlet) -> list[Description]:
    wanted = inlet.stream.name, inlet.stream.source_id
    return [stream for stream in streams if (stream.name, stream.source_id) == wanted]
