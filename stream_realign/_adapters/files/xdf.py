"""XDF recordings, through pyxdf."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf
from scipy.ndimage import median_filter

from stream_realign._adapters.files.joining import join_recordings
from stream_realign._adapters.files.xdf_chunks import MendedFile
from stream_realign._adapters.marker_reader import Marker, MarkerReader, with_stream_markers
from stream_realign._adapters.stream_header import described_channels
from stream_realign._adapters.streams import (
    SECONDS_PER,
    Description,
    Match,
    Role,
    bullets,
    is_named,
    matching,
    measured_rate,
    only,
)
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._errors import UserError
from stream_realign._recording import Recording, narrowed
from stream_realign.config import Markers, Signal, Stream

_UNIX = 1e9  # seconds; LSL's clock counts from the machine's start, and comes nowhere near this
_NEAR = 600.0  # seconds beyond the measured clock offsets to which their drift is followed
_OVERLAP = 1.0  # seconds by which a restarted source's stamps may reach back


@dataclass(frozen=True)
class Content:
    """What a stream holds: the `handle` of its description."""

    values: Any  # (time, channels): an array, or lists of text
    stamps: Array  # as the source gave them
    synchronised: Array  # by pyxdf, which takes the stamps for seconds on the source's LSL clock
    offsets: Array  # (measurements, 2): a time on that clock, and the recorder's clock less it
    channels: list[Channel]
    unit: str
    host: str

    def times(self, unit: str = "s") -> Array:
        """Return the stamps in seconds: on the recorder's clock, unless they are Unix times."""
        seconds = self.stamps * SECONDS_PER[unit]
        if not len(self.offsets):
            return seconds
        measured, offsets = self.offsets[np.argsort(self.offsets[:, 0])].T
        if ((measured[0] - _NEAR < seconds) & (seconds < measured[-1] + _NEAR)).mean() > 0.5:
            if unit == "s":
                return self.synchronised
        elif (seconds > _UNIX).mean() > 0.5:
            return seconds
        return seconds + np.interp(seconds, measured, median_filter(offsets, 5, mode="nearest"))


@dataclass(frozen=True)
class XdfFile:
    path: Path
    streams: list[Description]  # those that hold samples
    notes: list[str]


def load_xdf(path: Path) -> XdfFile:
    """Read every stream of a file, which may be compressed or cut short."""
    mended = MendedFile(path)
    stores: dict[int, bytearray] = defaultdict(bytearray)
    stamped: dict[int, list[Array]] = defaultdict(lambda: [np.zeros(0)])

    def keep(values: Any, stamps: Array, header: Any, stream: int) -> tuple[Any, Array, Any]:
        """Grow one buffer for each stream; pyxdf would hold every chunk and then a copy."""
        stamped[stream].append(stamps)
        if not isinstance(values, np.ndarray):
            return values, stamps, header
        stores[stream] += values.tobytes()
        return values[:, :0].copy(), stamps, header  # a view would keep the chunk alive

    with _complaints() as complaints, np.errstate(all="ignore"):
        try:
            loaded, _ = pyxdf.load_xdf(mended.source, on_chunk=keep, dejitter_timestamps=False)
        except Exception as error:  # pyxdf raises whatever its parsing runs into
            raise UserError(
                f"{path} is damaged past reading (pyxdf says: {error or type(error).__name__}). "
                "Look for another copy of it."
            ) from None
    streams, notes = [], []
    for stream in loaded:
        number = stream["info"]["stream_id"]
        if len(stream["time_stamps"]):
            stamps = np.concatenate(stamped[number])
            streams.append(_describe(stream, mended.headers[number], stores[number], stamps))
        else:
            name, kind = _text(stream, "name"), _text(stream, "type")
            notes.append(f"the stream {name!r} of type {kind!r} is empty and is skipped")
    if complaints or mended.damaged or any("footer" not in stream for stream in loaded):
        notes.append(f"{path.name} is cut short or damaged; what it holds is used")
    return XdfFile(path, streams, notes)


def read_xdf(file: XdfFile, signal: Signal, markers: Markers, match: Match) -> Recording:
    """Return the signal that the config asks for, with the markers of every stream that fits."""
    recording = _signal(_require(file, signal, "signal"), signal)
    if markers.channel is not None or markers.file:
        sources = []
    elif is_named(markers):
        sources = _require(file, markers, "markers")
    else:
        sources = matching(file.streams, markers, "markers")
    read = [markers_of(source, match, markers) for source in sources]
    recording = replace(recording, notes=file.notes + recording.notes)
    return with_stream_markers(recording, [found for _, found in read], [each for each, _ in read])


def markers_of(
    stream: Description, match: Match, settings: Markers
) -> tuple[MarkerReader, list[Marker]]:
    """Return a marker stream's markers, after the reader that has read them."""
    content = stream.handle
    names = [channel.name for channel in content.channels]
    reader = MarkerReader(stream, names, match, settings)
    return reader, reader.read(content.values, content.times(settings.time_unit))


def _require(file: XdfFile, wanted: Stream, role: Role) -> list[Description]:
    if found := matching(file.streams, wanted, role):
        return found
    problem = f"fits `{role}`" if is_named(wanted) else "looks like a brain signal"
    raise UserError(
        f"No stream in {file.path} {problem}. Its streams are:{bullets(file.streams)}\n"
        f"To use one of them, name it with `{role}.name` and `{role}.type`."
    )


def _signal(found: list[Description], signal: Signal) -> Recording:
    """Return the one source's signal. It is in the file again for each time it was restarted."""
    sources = {(s.name, s.type, s.source_id or s.handle.host, s.numeric) for s in found}
    only(found if len(sources) > 1 else found[:1], "signal")
    longest = max(found, key=lambda stream: len(stream.handle.stamps))
    whole = _part(longest, signal, None)
    parts = [whole if s is longest else _part(s, signal, whole.rate) for s in found]
    parts.sort(key=lambda part: part.stamps[0])
    kept: list[Recording] = []
    notes = whole.notes
    for part in parts:
        if kept and part.stamps[0] < kept[-1].stamps[-1] - _OVERLAP and not _same(kept[-1], part):
            only(found, "signal")
        if (part.channels, part.rate) != (whole.channels, whole.rate):
            notes.append(
                f"{len(part.stamps) / part.rate:.1f} s of the stream {part.name!r} have other "
                "channels or another rate than its longest part, and are left out"
            )
        elif not kept:
            kept.append(part)
        elif (later := np.flatnonzero(part.stamps > np.nanmax(kept[-1].stamps))).size:
            rows = slice(later[0], None)
            kept.append(replace(part, samples=part.samples[rows], stamps=part.stamps[rows]))
    joined = join_recordings(kept)
    gaps = [span for span in joined.bad_spans if span[1] - span[0] > 1.5 / whole.rate]
    if gaps:
        notes.append(f"the stream {whole.name!r} is in {len(gaps) + 1} parts, joined with gaps")
    return replace(joined, notes=notes, bad_spans=gaps)


def _same(first: Recording, second: Recording) -> bool:
    """Return whether the second begins with samples of the first: one stream, recorded twice."""
    at = int(np.searchsorted(first.stamps, second.stamps[0]))
    reach, start = round(0.05 * first.rate) + 1, second.samples[:16]
    return any(
        np.array_equal(first.samples[i : i + len(start)], start, equal_nan=True)
        for i in range(max(0, at - reach), at + reach)
    )


def _part(stream: Description, signal: Signal, usual_rate: float | None) -> Recording:
    content = stream.handle
    stamps = content.times(signal.time_unit)
    rate, notes = stream.rate or signal.rate or usual_rate, []
    if not rate:
        if not (rate := measured_rate(stamps)):
            raise UserError(
                f"The stream {stream.name!r} declares no sampling rate, and its time stamps show "
                "none. Give it as `signal.rate`."
            )
        notes.append(
            f"the stream {stream.name!r} declares no sampling rate; its time stamps show "
            f"{rate:g} Hz. `signal.rate` can give another"
        )
    return Recording(
        samples=narrowed(content.values),
        stamps=stamps,
        rate=rate,
        channels=[channel.name for channel in content.channels],
        markers=[],
        unit=content.unit,
        name=stream.name,
        type=stream.type,
        notes=notes,
        details={channel.name: channel for channel in content.channels},
    )


def _describe(stream: Any, header: bytes, store: bytearray, stamps: Array) -> Description:
    values, synchronised = stream["time_series"], stream["time_stamps"]
    count, kept = int(_text(stream, "channel_count")), slice(len(synchronised))
    if numeric := isinstance(values, np.ndarray):
        values = np.frombuffer(store, values.dtype).reshape(-1, count)[kept]
    offsets = np.c_[stream["clock_times"], stream["clock_values"]]
    channels, unit = described_channels(header, count)
    host = _text(stream, "hostname")
    return Description(
        _text(stream, "name"),
        _text(stream, "type"),
        _text(stream, "source_id"),
        count,
        float(_text(stream, "nominal_srate")),
        numeric,
        Content(values, stamps[kept], synchronised, offsets, channels, unit, host),
        floats=numeric and values.dtype.kind == "f",
    )


def _text(stream: Any, name: str) -> str:
    child = (stream["info"].get(name) or [None])[0]
    return child if isinstance(child, str) else ""


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """Collect pyxdf's errors, which it logs and carries on from, and keep it off the terminal."""
    errors: list[logging.LogRecord] = []

    def collect(record: logging.LogRecord) -> bool:
        errors.extend([record] if record.levelno >= logging.ERROR else [])
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(collect)
    try:
        yield errors
    finally:
        logger.removeFilter(collect)
