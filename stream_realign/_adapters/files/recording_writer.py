"""Writing recording.xdf: a live session's arrivals, in the order in which they came.

It is plain XDF. Each outlet that is read in a run is one stream, and its header gets an element of
ours that says what it was read as. Each run has one more stream, of JSON texts, for everything
else. The clock offsets lead to the first run's clock, so that a reboot leaves no overlap.
"""

import itertools
import struct
import threading
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import msgspec
import numpy as np

from stream_realign._adapters.arrivals import Arrival, Chunk, SignalChange, Source, Started
from stream_realign._adapters.files import xdf_chunks as xdf
from stream_realign._adapters.files.appending import AppendedFile
from stream_realign._adapters.files.recording_reader import (
    BEGINNING,
    DTYPES,
    EVENTS,
    OURS,
    RecordingReader,
    sample_layout,
)
from stream_realign._adapters.files.xdf_writer import stream_fields, xml
from stream_realign._adapters.stream_header import parse_header_at_least
from stream_realign._adapters.streams import LATENCIES
from stream_realign._arrays import Array
from stream_realign._commands import Command

_MOST_WAITING = 1_000_000_000  # bytes that wait in memory for a slow or full disk
_OFFSET_EVERY = 5.0  # seconds, as in LabRecorder
_NAMES = {kind: name for name, kind in EVENTS.items()}


@dataclass
class _Stream:
    number: int
    form: str
    count: int = 0
    first: float = 0.0  # stamps
    last: float = 0.0
    offset: float | None = None  # the last that was written, and when
    offset_at: float = 0.0


class RecordingWriter:
    """`add` returns at once. One other thread calls `flush`."""

    def __init__(self, path: Path) -> None:
        self.dropped = 0.0  # seconds of signal for which there was room neither on disk nor here
        self.file = AppendedFile(path)
        self._before, last_stream = _whole_part(path)
        self.file.unwritten += b"" if self._before else BEGINNING
        self._numbers = itertools.count(last_stream + 1)
        self._streams: dict[Source | None, _Stream] = {}  # None is our own
        self._shift = 0.0

        self._lock = threading.Lock()
        self._waiting: deque[Arrival | Future[int]] = deque()
        self._waiting_bytes = 0
        self._follower: deque[Arrival] | None = None
        self._promised: list[tuple[int, Future[int]]] = []

    @property
    def waiting(self) -> int:
        """How many arrivals `flush` has not yet seen."""
        return len(self._waiting)

    def add(self, arrival: Arrival) -> None:
        with self._lock:
            if self._follower is not None:
                self._follower.append(arrival)
            if isinstance(arrival, Chunk) and arrival.source.role == "signal":
                if self._waiting_bytes + len(self.file.unwritten) > _MOST_WAITING:
                    self.dropped += len(arrival.stamps) / arrival.source.stream.rate
                    return
                self._waiting_bytes += arrival.values.nbytes
            self._waiting.append(arrival)

    def written(self, follower: deque[Arrival] | None = None) -> Future[int]:
        """Give the file's size once it holds all arrivals so far. A `follower` gets the rest."""
        future: Future[int] = Future()
        with self._lock:
            if follower is not None:
                self._follower = follower
            self._waiting.append(future)
        return future

    def stop_following(self) -> None:
        with self._lock:
            self._follower = None

    def flush(self, count: int) -> None:
        """Write so many of the waiting arrivals, and whatever could not be written before."""
        taken = [self._waiting.popleft() for _ in range(count)]
        for key, group in itertools.groupby(taken, _chunk_key):
            if key:
                self._add_samples([each for each in group if isinstance(each, Chunk)])
                continue
            for each in group:
                if isinstance(each, Future):
                    size = self._before + self.file.written + len(self.file.unwritten)
                    self._promised.append((size, each))
                elif not isinstance(each, Chunk):
                    self._add_event(each)
        if taken:  # a reader finds its way again here, if what lies before is damaged
            self.file.unwritten += xdf.chunk(xdf.BOUNDARY, None, xdf.BOUNDARY_MARK)
        self.file.flush()
        while self._promised:
            size, future = self._promised.pop()
            future.set_result(size)

    def end(self) -> None:
        """Give every stream its footer."""
        for stream in self._streams.values():
            fields = {"first_timestamp": stream.first, "last_timestamp": stream.last}
            footer = xml(fields | {"sample_count": stream.count})
            self.file.unwritten += xdf.chunk(xdf.STREAM_FOOTER, stream.number, footer)
        self._streams = {}

    def _add_samples(self, chunks: list[Chunk]) -> None:
        values = np.concatenate([chunk.values for chunk in chunks])
        stamps = np.concatenate([chunk.stamps for chunk in chunks])
        first = chunks[0]
        self._write(self._stream_of(first.source), values, stamps, first.time, first.offset)
        if first.source.role == "signal":
            with self._lock:
                self._waiting_bytes -= values.nbytes

    def _add_event(self, event: Arrival) -> None:
        fields = event._asdict()
        del fields["time"]
        if isinstance(event, Started):
            self._shift = event.shift
        if isinstance(event, SignalChange):
            fields["source"] = event.source and self._stream_of(event.source).number
        name = fields.pop("verb") if isinstance(event, Command) else _NAMES[type(event)]
        text = msgspec.json.encode({"event": name} | fields)
        values = np.array([[text]], object)
        self._write(self._stream_of(None), values, np.array([event.time]), event.time, 0.0)

    def _stream_of(self, source: Source | None) -> _Stream:
        if source not in self._streams:
            info = _header(source)
            stream = _Stream(next(self._numbers), info.findtext("channel_format", ""))
            header = b'<?xml version="1.0"?>' + ElementTree.tostring(info, "utf-8")
            self.file.unwritten += xdf.chunk(xdf.STREAM_HEADER, stream.number, header)
            self._streams[source] = stream
        return self._streams[source]

    def _write(
        self, stream: _Stream, values: Array, stamps: Array, now: float, offset: float
    ) -> None:
        if offset != stream.offset or abs(now - stream.offset_at) > _OFFSET_EVERY:
            measured = struct.pack("<dd", now - offset, offset + self._shift)
            self.file.unwritten += xdf.chunk(xdf.CLOCK_OFFSET, stream.number, measured)
            stream.offset = offset
            stream.offset_at = now

        if stream.form in DTYPES:
            rows = np.empty(len(stamps), sample_layout(stream.form, values.shape[1]))
            rows["bytes"] = 8
            rows["stamp"] = stamps
            rows["values"] = values
            content = rows.tobytes()
        else:
            content = b"".join(map(xdf.text_sample, stamps.tolist(), values))
        self.file.unwritten += xdf.chunk(
            xdf.SAMPLES, stream.number, xdf.length(len(stamps)) + content
        )

        stream.first = stream.first if stream.count else float(stamps[0])
        stream.last = float(stamps[-1])
        stream.count += len(stamps)


def _chunk_key(arrival: Arrival | Future[int]) -> tuple[Source, float] | None:
    """Chunks that follow one another and have the same key are written as one."""
    return (arrival.source, arrival.offset) if isinstance(arrival, Chunk) else None


def _whole_part(path: Path) -> tuple[int, int]:
    """Cut off the chunk that a crash left half written. Return the size, and the last stream."""
    if not path.exists():
        return 0, 0
    reader = RecordingReader(path)
    if path.stat().st_size >= len(BEGINNING):
        deque(reader.read(with_signal=False), maxlen=0)
    with path.open("r+b") as file:
        return file.truncate(reader.position), reader.last_stream


def _header(source: Source | None) -> ElementTree.Element:
    if source is None:
        fields = stream_fields("stream-realign", f"{LATENCIES}/commands", 1, 0, "string")
        return ElementTree.fromstring(xml(fields))
    info = parse_header_at_least(source.header)
    assert info is not None
    ours = ElementTree.SubElement(info, OURS)
    ElementTree.SubElement(ours, "role").text = source.role
    ElementTree.SubElement(ours, "rate").text = repr(source.stream.rate)
    ElementTree.SubElement(ours, "sender").text = str(source.sender)
    return info
