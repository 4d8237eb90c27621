"""Reading recording.xdf as arrivals, a chunk at a time. It may be growing, cut short or damaged."""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, get_args

import msgspec
import numpy as np

from stream_realign._adapters.arrivals import (
    Arrival,
    Chunk,
    Configured,
    SignalChange,
    Source,
    Started,
    UnixClock,
    is_among,
)
from stream_realign._adapters.files import xdf_chunks as xdf
from stream_realign._adapters.stream_header import described_channels, parse_header
from stream_realign._adapters.streams import Description, is_named
from stream_realign._arrays import Array
from stream_realign._commands import Command, Verb
from stream_realign.config import Markers

OURS = "stream_realign"  # the element that is added to a stream's header
BEGINNING = b"XDF:" + xdf.chunk(
    xdf.FILE_HEADER,
    None,
    b'<?xml version="1.0"?><info><version>1.0</version><writer>stream-realign</writer></info>',
)
EVENTS: dict[str, Any] = {
    "start": Started,
    "signal": SignalChange,
    "unix_clock": UnixClock,
    "configure": Configured,
}
DTYPES = {"float32": "<f4", "double64": "<f8"} | {f"int{8 * n}": f"<i{n}" for n in (1, 2, 4, 8)}
_PREFIX = struct.Struct("<BIH")  # of a chunk: the width of its length, the length, and its tag
_DAMAGE = ValueError, KeyError, TypeError, struct.error


def is_session_recording(path: Path) -> bool:
    """Return whether a file was recorded by `run`."""
    with path.open("rb") as file:
        return file.read(len(BEGINNING)) == BEGINNING


def sample_layout(form: str, channels: int) -> np.dtype[Any]:
    return np.dtype([("bytes", "u1"), ("stamp", "<f8"), ("values", DTYPES[form], (channels,))])


class RecordingReader:
    """Each `read` goes on where the last one stopped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = 0  # the end of the last whole chunk
        self.damaged = 0  # bytes that were passed over
        self.last_stream = 0
        self.runs: list[list[Source]] = [[]]  # the sources of each
        self._sources: dict[int, Source | None] = {}  # None is our own stream
        self._forms: dict[int, str] = {}
        self._offsets: dict[int, tuple[float, float]] = {}  # when it was measured, and its value
        self._shift = 0.0

    def read(self, until: int | None = None, with_signal: bool = True) -> Iterator[Arrival]:
        """Yield the arrivals up to a size of the file, or to its end."""
        with self.path.open("rb") as file:
            end = self.path.stat().st_size if until is None else until
            self.position = max(self.position, len(BEGINNING))
            while self.position < end:
                try:
                    arrivals = self._next(file, end, with_signal)
                except _DAMAGE:
                    if not self._skip_to_a_boundary(file, end):
                        return
                else:
                    yield from arrivals

    def kept_whatever_is_named(self, markers: Markers) -> set[str]:
        """Return the marker streams of the runs in which none is the one that a config names.

        A name leaves out the streams beside that one, but not those that it has replaced.
        """
        by_run = [[each for each in run if each.role == "markers"] for run in self.runs]
        replaced = [run for run in by_run if not any(is_among(each, markers) for each in run)]
        return {each.uid for run in replaced for each in run if is_named(markers)}

    def _next(self, file: IO[bytes], end: int, with_signal: bool) -> list[Arrival]:
        file.seek(self.position)
        width, size, tag = _PREFIX.unpack(file.read(_PREFIX.size))
        stop = self.position + 5 + size
        if width != 4 or size < 6 or stop > end:
            raise ValueError("no whole chunk begins here")

        (stream,) = struct.unpack("<I", file.read(4))
        arrivals: list[Arrival] = []
        if tag == xdf.STREAM_HEADER:
            self._take_header(stream, file.read(size - 6))
        elif tag == xdf.CLOCK_OFFSET:
            self._offsets[stream] = struct.unpack("<dd", file.read(size - 6))
        elif tag == xdf.SAMPLES:
            source = self._sources[stream]
            if with_signal or not source or source.role != "signal":
                arrivals = self._samples(stream, file.read(size - 6))
        elif tag not in (xdf.BOUNDARY, xdf.STREAM_FOOTER):
            raise ValueError("XDF has no such chunk")
        self.position = stop
        return arrivals

    def _skip_to_a_boundary(self, file: IO[bytes], end: int) -> bool:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            boundary = data.find(xdf.BOUNDARY_MARK, self.position, end)
        if boundary >= 0:
            self.damaged += boundary - self.position
            self.position = boundary + len(xdf.BOUNDARY_MARK)
        return boundary >= 0

    def _take_header(self, stream: int, header: bytes) -> None:
        self.last_stream = max(self.last_stream, stream)
        if (info := parse_header(header)) is None:
            raise ValueError("a header is damaged")
        self._forms[stream] = form = info.findtext("channel_format", "")
        if (ours := info.find(OURS)) is None:
            self._sources[stream] = None
            return

        count = int(info.findtext("channel_count", ""))
        described = Description(
            name=info.findtext("name", ""),
            type=info.findtext("type", ""),
            source_id=info.findtext("source_id", ""),
            channels=count,
            rate=float(ours.findtext("rate", "")),
            numeric=form in DTYPES,
            floats=form in ("float32", "double64"),
        )
        channels, unit = described_channels(header, count)
        self._sources[stream] = source = Source(
            role="signal" if ours.findtext("role") == "signal" else "markers",
            stream=described,
            header=header.decode(),
            channels=channels,
            unit=unit,
            uid=info.findtext("uid", ""),
            host=info.findtext("hostname", ""),
            declares_its_rate=bool(float(info.findtext("nominal_srate", ""))),
            sender=int(ours.findtext("sender", "")),
        )
        self.runs[-1].append(source)

    def _samples(self, stream: int, content: bytes) -> list[Arrival]:
        source = self._sources[stream]
        channels = source.stream.channels if source else 1
        _, count = struct.unpack_from("<BI", content)
        if self._forms[stream] in DTYPES:
            rows = np.frombuffer(content, sample_layout(self._forms[stream], channels), offset=5)
            if len(rows) != count or (rows["bytes"] != 8).any():
                raise ValueError("the samples are damaged")
            values, stamps = rows["values"].copy(), rows["stamp"].copy()
        else:
            values, stamps = _texts(content, count, channels)

        if not source:
            return [self._event(*each) for each in zip(stamps.tolist(), values[:, 0], strict=True)]
        measured, offset = self._offsets.get(stream, (0.0, self._shift))
        offset -= self._shift
        return [Chunk(measured + offset, source, values, stamps, offset)]

    def _event(self, time: float, text: bytes) -> Arrival:
        fields = msgspec.json.decode(text, type=dict[str, Any])
        name = fields.pop("event")
        if name in get_args(Verb):
            return Command(time, name, **fields)
        if name == "signal":
            return SignalChange(time, fields["source"] and self._sources[fields["source"]])
        event: Arrival = EVENTS[name](time, **fields)
        if isinstance(event, Started):
            self._shift = event.shift
            self.runs.append([])
        return event


def _texts(content: bytes, count: int, channels: int) -> tuple[Array, Array]:
    rows = []
    stamps = []
    at = 5
    for _ in range(count):
        stamps.append(struct.unpack_from("<Bd", content, at)[1])
        at += 9
        row = []
        for _ in range(channels):
            start = at + 5
            at = start + struct.unpack_from("<BI", content, at)[1]
            row.append(content[start:at])
        rows.append(row)
    if at != len(content):
        raise ValueError("the texts are damaged")
    return np.array(rows, object).reshape(count, channels), np.array(stamps)
