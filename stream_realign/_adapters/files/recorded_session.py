"""A live session's recording.xdf as a `Recording`: what the service received, on one clock."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stream_realign._adapters.arrivals import (
    Chunk,
    SignalChange,
    Source,
    Started,
    StreamReaders,
    UnixClock,
    is_among,
)
from stream_realign._adapters.files.recording_reader import RecordingReader
from stream_realign._adapters.files.session_log import describe_downtime
from stream_realign._adapters.marker_reader import Marker, with_stream_markers
from stream_realign._adapters.streams import Match, bullets, is_named
from stream_realign._arrays import Array
from stream_realign._commands import Command
from stream_realign._errors import UserError
from stream_realign._recording import Recording, narrowed
from stream_realign.config import Markers, Signal


@dataclass
class _Part:
    """All the signal that has one set of channels and one rate."""

    source: Source
    values: bytearray = field(default_factory=bytearray)  # it grows without a copy
    dtype: np.dtype | None = None
    stamps: list[Array] = field(default_factory=list)
    count: int = 0
    restarts: list[int] = field(default_factory=list)

    def add(self, values: Array, stamps: Array, follows: bool) -> None:
        if self.count and not follows:
            self.restarts.append(self.count)
        self.dtype = values.dtype if self.dtype is None else self.dtype
        self.values += values.astype(self.dtype, copy=False).tobytes()
        self.stamps.append(stamps)
        self.count += len(stamps)


def read_session(path: Path, signal: Signal, markers: Markers, match: Match) -> Recording:
    """Return the signal that the session read, with the markers that the config asks for."""
    scan = RecordingReader(path)
    deque(scan.read(with_signal=False), maxlen=0)
    _require_markers(scan, markers)
    readers = StreamReaders(signal, markers, match, scan.kept_whatever_is_named(markers))

    parts: dict[tuple[object, ...], _Part] = {}
    by_sender: dict[int, list[Marker]] = defaultdict(list)
    commands: list[tuple[dict[object, int], Command]] = []
    notes = []
    shift = 0.0
    reading = None  # the uid of the last samples, unless the signal has been lost since
    reader = RecordingReader(path)
    for arrival in reader.read():
        match arrival:
            case Chunk(source=source) if source.role == "signal":
                layout = *(c.name for c in source.channels), readers.rate_of(source), source.unit
                part = parts.setdefault(layout, _Part(source))
                part.add(arrival.values, readers.stamps_of(arrival) + shift, source.uid == reading)
                reading = source.uid
            case Chunk():
                found = readers.markers_in(arrival)
                by_sender[arrival.source.sender] += [m._replace(time=m.time + shift) for m in found]
            case Command():
                counts: dict[object, int] = {key: each.count for key, each in parts.items()}
                commands.append((counts, arrival._replace(time=arrival.time + shift)))
            case Started():
                shift = arrival.shift
                reading = None
                notes += [describe_downtime(arrival.down)] if arrival.down is not None else []
            case SignalChange(source=None):
                reading = None
            case UnixClock():
                readers.unix = arrival.offset

    if not parts:
        raise UserError(f"{path} holds no signal: none arrived while the service ran.")
    layout, longest = max(parts.items(), key=lambda item: item[1].count)
    notes += [
        f"{part.count / readers.rate_of(part.source):.1f} s of the signal have other channels or "
        "another rate than its longest part, and are left out"
        for part in parts.values()
        if part is not longest
    ]
    if reader.damaged:
        notes.append(f"{path.name} is damaged, and {reader.damaged:,} bytes of it are left out")

    source = longest.source
    samples = np.frombuffer(longest.values, longest.dtype).reshape(longest.count, -1)
    recording = Recording(
        samples=narrowed(samples),
        stamps=np.concatenate(longest.stamps),
        rate=readers.rate_of(source),
        channels=[channel.name for channel in source.channels],
        markers=[],
        unit=source.unit,
        name=source.stream.name,
        type=source.stream.type,
        notes=notes,
        details={channel.name: channel for channel in source.channels},
        commands=[(counts.get(layout, 0), command) for counts, command in commands],
        restarts=longest.restarts,
    )
    senders = [by_sender[number] for number in sorted(by_sender)]
    return with_stream_markers(recording, senders, readers.readers.values())


def _require_markers(scan: RecordingReader, markers: Markers) -> None:
    sources = [source for run in scan.runs for source in run if source.role == "markers"]
    from_streams = is_named(markers) and markers.channel is None and not markers.file
    if from_streams and sources and not any(is_among(each, markers) for each in sources):
        streams = list(dict.fromkeys(each.stream for each in sources))
        raise UserError(
            f"No stream in {scan.path} fits `markers`. Its marker streams are:{bullets(streams)}"
        )
