"""Keeping the signal connected: the slow, blocking side of LSL, away from the samples."""

import math
import re
import threading
import time
from collections.abc import Callable
from typing import Any

from stream_realign._adapters.lsl.discovery import (
    FORGOTTEN,
    Discovery,
    Sighting,
    fitting,
    waiting_for,
)
from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError
from stream_realign._adapters.streams import only
from stream_realign._errors import UserError
from stream_realign.config import Signal

_GLANCE = 0.1
_STALL = 2.0  # seconds of silence after which the signal counts as stalled
_SETTLE = 1.0  # seconds for every stream that fits to answer, before one is chosen
_RETRANSMIT = 3.0  # seconds for which a stalled connection may still bring what it has missed
_RENEW = 10.0  # seconds until a second connection that is silent too is replaced; then it doubles
_SAME_RATE = 0.02
# What pylsl makes up when it is given no source_id, and UUIDs: both change at every start.
_MADE_UP = re.compile(r"(-?\d{15,19}|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12})?")


def stream_status(inlet: Inlet, connected: bool) -> dict[str, Any]:
    """Return a stream as `status` tells it."""
    names = ("name", "type", "source_id", "channels", "rate")
    fields = {name: getattr(inlet.stream, name) for name in names}
    return fields | {"host": inlet.host, "connected": connected}


def unsynchronised(inlet: Inlet) -> str:
    return f"no clock offset has come from {inlet.stream.name!r}; its stamps are used as sent"


def unreachable(seen: Sighting) -> str:
    return f"the stream {seen.stream.name!r} is visible but does not connect: check the firewall"


def _waiting_for_its_own(name: str, others: list[Sighting]) -> str:
    note = f"the signal stream {name!r} was lost"
    if not others:
        return note
    return (
        f"{note}, and the service waits for it. Another source is not read: {others[0].stream} "
        f"on {others[0].host!r}. To change to it, put its `name` and `source_id` under `signal`, "
        "and give that config to `run --resume`"
    )


class Connector:
    """A thread that finds the signal, and from then on connects to that source and no other.

    A reader takes `inlet`, and calls `drop` if it is lost. `prepare` sees each new inlet before it
    is offered, and may refuse it with a `UserError`; the first time, that is `fatal`.
    """

    def __init__(self, wanted: Signal, prepare: Callable[[Inlet], None] | None = None) -> None:
        self.discovery = Discovery()
        self.inlet: Inlet | None = None
        self.last: Inlet | None = None  # the latest inlet, lost or not
        self.note = ""  # why there is no inlet
        self.earlier: dict[str, Any] = {}  # the stream of the run that is resumed, as in `status`
        self.rate = 0.0  # a saved model's, for a signal that declares none
        self.wanted = wanted
        self._prepare = prepare
        self._fatal: BaseException | None = None
        self._strangers: set[str] = set()  # the uids that were seen while ours was sending
        self._spare: Inlet | None = None  # a second connection to a silent outlet
        self._spare_heard, self._patience = math.inf, _RENEW
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="signal", daemon=True)

    @property
    def fatal(self) -> BaseException | None:
        return self._fatal or self.discovery.fatal

    @property
    def silent(self) -> bool:
        """Whether the stream is connected but sends nothing."""
        inlet = self.inlet
        return bool(inlet and time.monotonic() - inlet.heard > _STALL and not inlet.waiting())

    def start(self) -> None:
        self.discovery.start()
        self._thread.start()

    def drop(self, inlet: Inlet) -> None:
        if self.inlet is inlet:
            self.inlet, self.note = None, self._lost([])

    def warnings(self) -> list[str]:
        """Say what is wrong with the stream, if anything."""
        notes = [self.note] if self.note else []
        if inlet := self.inlet:
            if self.silent:
                notes.append(f"the stream {inlet.stream.name!r} is connected but sends no samples")
            if not inlet.synchronised:
                notes.append(unsynchronised(inlet))
        return notes

    def stop(self) -> None:
        """Stop looking for streams."""
        self._closing.set()
        self.discovery.close()
        if self._thread.is_alive():
            self._thread.join()

    def close(self) -> None:
        self.stop()
        self.inlet = self.last = self._spare = None

    def _run(self) -> None:
        while not self._closing.wait(_GLANCE):
            try:
                self._look(self.discovery.visible)
            except Exception as error:
                self.note = str(error)
                if self.last is None or not isinstance(error, UserError):
                    self._fatal = error
                    return
                self._closing.wait(1.0)

    def _look(self, visible: list[Sighting]) -> None:
        if inlet := self.inlet:
            inlet.synchronise(0.0)
            if not self.silent:
                self._strangers |= {s.uid for s in visible if s.since < inlet.heard - _SETTLE}
                self._spare, self._patience, self.note = None, _RENEW, ""
                return
        if chosen := self._find_again(visible) if self.last else self._choose(visible):
            try:
                if inlet and chosen.uid == inlet.uid:
                    self._try_spare(chosen, inlet)
                else:
                    self._offer(self._connect(chosen))
            except StreamLostError:
                if self.last is None:
                    self.note = unreachable(chosen)

    def _choose(self, visible: list[Sighting]) -> Sighting | None:
        found = fitting(visible, self.wanted, "signal")
        if not found:
            self.note = waiting_for("signal", visible)
            return None
        if self.earlier:
            ours = [seen for seen in found if self._was_read(seen)]
            self.note = self.note if ours else _waiting_for_its_own(self.earlier["name"], found)
            found = ours
        if not found:
            return None
        age = time.monotonic() - found[0].since
        if age < (_SETTLE if len(found) == 1 else _SETTLE + FORGOTTEN):  # one may have just ended
            return None
        only([seen.stream for seen in found], "signal")
        return found[0]

    def _was_read(self, seen: Sighting) -> bool:
        now = {"name": seen.stream.name, "host": seen.host}
        if not _MADE_UP.fullmatch(self.earlier.get("source_id", "")):
            now["source_id"] = seen.stream.source_id
        return all(self.earlier.get(key, value) == value for key, value in now.items())

    def _find_again(self, visible: list[Sighting]) -> Sighting | None:
        ours = [seen for seen in visible if self._is_ours(seen)]
        others = [s for s in fitting(visible, self.wanted, "signal") if s not in ours]
        self.note = self._lost(others) if not ours and (others or not self.inlet) else self.note
        return ours[-1] if ours else None

    def _is_ours(self, seen: Sighting) -> bool:
        assert self.last
        old, new = self.last.stream, seen.stream
        if seen.uid == self.last.uid:
            return True
        if (new.name, new.type, seen.host) != (old.name, old.type, self.last.host):
            return False
        if new.source_id and new.source_id == old.source_id:
            return new.numeric
        nameless = all(_MADE_UP.fullmatch(stream.source_id) for stream in (old, new))
        return new.numeric and nameless and seen.uid not in self._strangers

    def _lost(self, others: list[Sighting]) -> str:
        assert self.last
        return _waiting_for_its_own(self.last.stream.name, others)

    def _try_spare(self, seen: Sighting, inlet: Inlet) -> None:
        """A broken link looks like a quiet source. A second connection tells them apart."""
        spare, now = self._spare, time.monotonic()
        if spare and spare.waiting():
            self._spare_heard = min(self._spare_heard, now)
            if now - self._spare_heard > _RETRANSMIT and self.silent:
                self._offer(spare)
        elif spare is None or spare.opened < seen.since or now - spare.opened > self._patience:
            self._patience *= 2 if spare else 1
            spare = Inlet(seen.stream)
            spare.source = inlet.source
            spare.open()
            spare.offset, spare.synchronised = inlet.offset, inlet.synchronised
            self._spare, self._spare_heard = spare, math.inf

    def _connect(self, seen: Sighting) -> Inlet:
        inlet = Inlet(seen.stream)
        if measuring := not (seen.stream.rate or self.wanted.rate):
            self.note = f"{seen.stream.name!r} declares no rate, so its first seconds are measured"
            inlet.open()
            rate = inlet.measure_rate(
                lambda: self._closing.is_set() or seen not in self.discovery.visible,
                self.wanted.time_unit,
            )
            known = self.last.stream.rate if self.last else self.rate
            inlet.assume_rate(known if abs(known / rate - 1) < _SAME_RATE else rate)
        elif self.wanted.rate and not seen.stream.rate:
            inlet.assume_rate(self.wanted.rate)
        if self._prepare:
            self._prepare(inlet)
        if inlet.sped_up:  # it waits for its consumer, and would then run far ahead
            inlet.synchronise()
        if not measuring:
            inlet.open()
        inlet.synchronise()
        return inlet

    def _offer(self, inlet: Inlet) -> None:
        inlet.heard = time.monotonic()
        self.last = self.inlet = inlet
        self.note, self._spare = "", None
