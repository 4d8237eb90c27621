"""Reading every marker stream that fits, for as long as the service runs.

liblsl discards what is unread when an outlet closes, so each connection has a thread that waits
on it. And a broken link looks like a quiet stream, so a stream that may have been cut off gets a
new connection beside its old one. Whichever brings a marker first delivers it.
"""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from stream_realign._acquisition.markers import Duplicates
from stream_realign._adapters.arrivals import Chunk, Source
from stream_realign._adapters.lsl.discovery import Sighting, fitting, waiting_for
from stream_realign._adapters.lsl.inlets import Inlet, StreamLostError
from stream_realign._errors import UserError, internal_error
from stream_realign._service.live.connector import stream_status, unreachable, unsynchronised
from stream_realign.config import Config

_POLL = 0.2
_FOR_OFFSET = 2.0  # seconds for which markers wait for their stream's clock offset
_RETRY = 0.25
_RENEW = 20.0  # seconds of silence until a new connection. It doubles: each costs the sender
_OVERLAP = 130.0  # seconds in which TCP may still bring what a replaced connection has missed
_MOST_CONNECTIONS = 3  # to one outlet
_MOST_WAITING = 100_000  # chunks


class _Connection:
    """A thread that reads one inlet until it is lost or told to `end`."""

    def __init__(self, outlet: "_Outlet") -> None:
        self.inlet: Inlet | None = None
        self.started, self.end = time.monotonic(), math.inf
        self.held: list[Chunk] = []  # until the offset of the source's clock is known
        self._outlet = outlet
        self.thread = threading.Thread(target=self._run, name="markers", daemon=True)
        self.thread.start()

    def _run(self) -> None:
        outlet = self._outlet
        try:
            inlet = Inlet(outlet.seen.stream, "markers", outlet.sender)
            inlet.open()
            inlet.offset = outlet.offsets.get(inlet.host, 0.0)  # in case its own never comes
            self.inlet = inlet
            outlet.welcome(self, inlet)
            self._read(inlet)
        except StreamLostError:
            outlet.problem = "" if outlet.last else unreachable(outlet.seen)
        except Exception as error:  # one odd stream must not end the session
            expected = isinstance(error, UserError)
            why = str(error) if expected else internal_error(error, "in reading markers")
            outlet.problem, outlet.refused = f"{outlet.seen.stream.name!r} is not read: {why}", True
        finally:
            if self.inlet:
                self._deliver(self.inlet)
            self.inlet = None

    def _read(self, inlet: Inlet) -> None:
        while time.monotonic() < self.end:
            inlet.synchronise(0.0)
            if inlet.synchronised:
                self._outlet.offsets[inlet.host] = inlet.offset
            if inlet.synchronised or time.monotonic() - inlet.opened > _FOR_OFFSET:
                self._deliver(inlet)
            chunk = inlet.pull(_POLL if inlet.synchronised else 0.02)
            if len(chunk.stamps):
                self.held.append(chunk)

    def _deliver(self, inlet: Inlet) -> None:
        for chunk in self.held:
            self._outlet.take(self, chunk._replace(offset=inlet.offset))
        self.held = []


class _Outlet:
    """One marker stream, and the connections to it."""

    def __init__(
        self,
        seen: Sighting,
        sender: int,
        deliver: Callable[[Chunk], None],
        offsets: dict[str, float],
    ) -> None:
        self.seen = seen
        self.sender = sender
        self.offsets = offsets
        self._source: Source | None = None  # one for all its connections
        self.connections: list[_Connection] = []
        self.last: Inlet | None = None
        self.problem, self.refused = "", False
        self.visible = True
        self._deliver, self._lock, self._copies = deliver, threading.Lock(), Duplicates(math.inf)
        self._heard, self._patience = time.monotonic(), _RENEW

    @property
    def connected(self) -> bool:
        answers = self.visible or time.monotonic() - self._heard < _RENEW
        return answers and any(connection.inlet for connection in self.connections)

    @property
    def lost(self) -> bool:
        return self.last is not None and not any(c.inlet for c in self.connections)

    def welcome(self, connection: _Connection, inlet: Inlet) -> None:
        """Note that a connection is open, so that those before it can end."""
        self.last, self.problem = inlet, ""
        older = [c for c in reversed(self.connections) if c.started < connection.started]
        for age, other in enumerate(older, 1):
            other.end = min(other.end, time.monotonic() + _OVERLAP * (age < _MOST_CONNECTIONS))

    def take(self, connection: _Connection, chunk: Chunk) -> None:
        """Pass on the samples that no other connection has brought."""
        with self._lock:
            self._heard, self._patience = time.monotonic(), _RENEW
            self._source = self._source or chunk.source
            values, stamps = chunk.values, chunk.stamps
            if len(self.connections) > 1:
                is_new = [
                    not self._copies.is_copy(repr(sample), sample[0], connection.started)
                    for sample in zip(stamps.tolist(), values.tolist(), strict=True)
                ]
                values, stamps = values[is_new], stamps[is_new]
            if len(stamps):
                self._deliver(chunk._replace(source=self._source, values=values, stamps=stamps))

    def tend(self) -> None:
        """Open a connection if there is none, or if the newest may have been cut."""
        now = time.monotonic()
        newest = self.connections[-1] if self.connections else None
        if newest and not newest.thread.is_alive():
            due = now - newest.started > _RETRY
        elif newest and newest.started >= self.seen.since:
            inlet = newest.inlet
            if due := bool(inlet and now - inlet.heard > self._patience):
                self._patience *= 2
        else:
            due = True
        if due and self.visible and not self.refused:
            alive = [c for c in self.connections if c.thread.is_alive()]
            self.connections = [*alive, _Connection(self)]


class MarkerStreams:
    """`update` is for the thread of the discovery. The markers of all streams are in `arrived`."""

    def __init__(self, config: Config) -> None:
        self.arrived: deque[Chunk] = deque(maxlen=_MOST_WAITING)
        self.last: Inlet | None = None  # the latest inlet, lost or not
        self._config = config
        self._outlets: dict[str, _Outlet] = {}  # by uid. It is replaced, never changed
        self._visible: list[Sighting] = []
        self._offsets: dict[str, float] = {}  # by host
        self._cut_off: set[str] = set()  # the names of streams that were away and came back
        self._updating = threading.Lock()
        self._at_close: list[Inlet] | None = None  # those that were connected then

    @property
    def connected(self) -> list[Inlet]:
        if self._at_close is not None:
            return self._at_close
        return [o.last for o in self._outlets.values() if o.last and o.connected]

    @property
    def holding(self) -> bool:
        """Whether any marker is waiting for a clock offset."""
        return any(c.held for outlet in self._outlets.values() for c in outlet.connections)

    def update(self, visible: list[Sighting]) -> None:
        with self._updating:
            if self._at_close is not None:
                return
            if visible is not self._visible:
                self._see(visible)
            for outlet in self._outlets.values():
                outlet.tend()
                self.last = outlet.last or self.last

    def configure(self, config: Config) -> None:
        """Read the streams that this config names too. Those that are read already stay so."""
        self._config = config
        self._visible = []

    def described(self) -> dict[str, dict[str, Any]]:
        """Return the streams for `status`: `markers`, `markers 2` and so on."""
        found = [stream_status(inlet, True) for inlet in self.connected]
        found = found or ([stream_status(self.last, False)] if self.last else [])
        return {f"markers {n}" if n > 1 else "markers": s for n, s in enumerate(found, 1)}

    def warnings(self) -> list[str]:
        connected, now = self.connected, time.monotonic()
        notes = [o.problem for o in self._outlets.values() if o.problem and o.visible]
        notes += [
            unsynchronised(inlet)
            for inlet in connected
            if not inlet.synchronised and now - inlet.opened > _FOR_OFFSET
        ]
        if self.last and not connected:
            notes.append(f"the markers stream {self.last.stream.name!r} was lost")
        elif not self.last and not self._outlets:
            notes.append(waiting_for("markers", self._visible))
        notes += [
            f"the stream {name!r} was out of reach for a while: markers from then may be missing"
            for name in sorted(self._cut_off)
        ]
        return notes

    def close(self) -> None:
        """Stop reading. What has come so far is in `arrived`."""
        with self._updating:
            self._at_close = self.connected
        connections = [c for outlet in self._outlets.values() for c in outlet.connections]
        for connection in connections:
            connection.end = 0.0
        for connection in connections:
            connection.thread.join()

    def _see(self, visible: list[Sighting]) -> None:
        signals = fitting(visible, self._config.signal, "signal")
        found = fitting(visible, self._config.markers, "markers")
        found = found if self._config.markers.channel is None else []
        uids = {seen.uid for seen in visible}
        outlets = {
            uid: outlet
            for uid, outlet in self._outlets.items()
            if uid in uids or any(c.thread.is_alive() for c in outlet.connections)
        }
        for seen in found:
            if seen.uid not in outlets and (seen not in signals or seen.stream.suits("markers")):
                # Only sources that are up together can report one event twice. A replay that is
                # started again may repeat an earlier time, so it takes the lost one's number.
                taken = {outlet.sender for outlet in outlets.values() if not outlet.lost}
                sender = next(n for n in itertools.count() if n not in taken)
                outlets[seen.uid] = _Outlet(seen, sender, self.arrived.append, self._offsets)
        for seen in visible:
            if (outlet := outlets.get(seen.uid)) and outlet.seen is not seen:
                outlet.seen = seen
                self._cut_off.add(seen.stream.name)
        for uid, outlet in outlets.items():
            outlet.visible = uid in uids
        self._outlets, self._visible = outlets, visible
