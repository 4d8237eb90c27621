"""XDF recordings, through pyxdf."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from stream_realign._adapters.streams import (
    SECONDS_PER,
    Description,
    Role,
    bullets,
    label_of,
    matching,
    only,
)
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channels import unique_names
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign.config import Markers, Signal, Stream


@dataclass(frozen=True)
class Content:
    """What a stream holds: the `handle` of its description."""

    values: Any  # (time, channels): an array, or lists of text
    stamps: Array
    names: list[str]
    unit: str


def load_streams(path: Path) -> tuple[list[Description], list[str]]:
    """Return the streams that hold samples, and any warnings."""
    stores: dict[int, bytearray] = defaultdict(bytearray)

    def keep(values: Any, stamps: Array, header: Any, stream: int) -> tuple[Any, Array, Any]:
        """Grow one buffer for each stream; pyxdf would hold every chunk and then a copy."""
        if not isinstance(values, np.ndarray):
            return values, stamps, header
        stores[stream] += values.astype(_precision(values.shape[1])).tobytes()
        return values[:, :0].copy(), stamps, header  # a view would keep the chunk alive

    with _complaints() as complaints:
        try:
            loaded, _ = pyxdf.load_xdf(path, on_chunk=keep, dejitter_timestamps=False)
        except Exception as error:  # pyxdf raises whatever its parsing runs into
            raise UserError(f"Cannot read {path} as XDF: {error or type(error).__name__}") from None
    streams = [_describe(stream, stores) for stream in loaded]
    notes = [
        f"the stream {s.name!r} is empty and is skipped"
        for s in streams
        if not len(s.handle.stamps)
    ]
    if complaints or any("footer" not in stream for stream in loaded):
        notes.append(f"{path.name} is cut short or damaged; what it holds is used")
    return [stream for stream in streams if len(stream.handle.stamps)], notes


def read_xdf(
    path: Path, signal: Signal, markers: Markers, match: Callable[[str], Any]
) -> Recording:
    """Read the signal that the config asks for. Unless it names a marker stream, all are merged."""
    streams, notes = load_streams(path)
    chosen = only(_require(streams, signal, "signal", path), "signal")
    if markers.channel is not None or markers.file:
        sources = []
    elif markers.name or markers.type or markers.source_id:
        sources = [only(_require(streams, markers, "markers", path), "markers")]
    else:
        sources = matching(streams, markers, "markers")
    events = [event for source in sources for event in events_of(source, match, markers.time_unit)]
    content = chosen.handle
    return Recording(
        samples=content.values.astype(np.float32, copy=False),
        stamps=content.stamps * SECONDS_PER[signal.time_unit],
        rate=chosen.rate,
        channels=content.names,
        markers=sorted(events, key=lambda event: event[0]) if len(sources) > 1 else events,
        unit=content.unit,
        name=chosen.name,
        type=chosen.type,
        notes=notes,
    )


def events_of(
    stream: Description, match: Callable[[str], Any], unit: str = "s"
) -> list[tuple[float, str]]:
    """Return a marker stream's (time, label) pairs."""
    content = stream.handle
    labels = (label_of(values, content.names, stream, match) for values in content.values)
    pairs = zip((content.stamps * SECONDS_PER[unit]).tolist(), labels, strict=False)
    return [(time, label) for time, label in pairs if label is not None]


def _require(
    streams: list[Description], wanted: Stream, role: Role, path: Path
) -> list[Description]:
    if found := matching(streams, wanted, role):
        return found
    raise UserError(f"No stream in {path} fits `{role}`. Its streams are:{bullets(streams)}")


def _precision(channels: int) -> type:
    return np.float64 if channels == 1 else np.float32  # a marker's code may need more than 24 bits


def _describe(stream: Any, stores: dict[int, bytearray]) -> Description:
    info, stamps, values = stream["info"], stream["time_stamps"], stream["time_series"]
    count, numeric = int(info["channel_count"][0]), info["channel_format"][0] != "string"
    if numeric:
        flat: Array = np.frombuffer(stores[info["stream_id"]], _precision(count))
        values = flat.reshape(-1, max(count, 1))[: len(stamps)]
    listed = _child(_child(info, "desc"), "channels")
    channels = listed.get("channel", []) if isinstance(listed, dict) else []
    units = Counter(_text(channel, "unit") for channel in channels).most_common(1)
    names = unique_names([_text(channel, "label") for channel in channels], count)
    content = Content(values, stamps, names, units[0][0] if units else "")
    texts = _text(info, "name"), _text(info, "type"), _text(info, "source_id")
    return Description(*texts, count, float(info["nominal_srate"][0]), numeric, content)


def _child(node: Any, name: str) -> Any:
    return (node.get(name) or [None])[0] if isinstance(node, dict) else None


def _text(node: Any, name: str) -> str:
    child = _child(node, name)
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
