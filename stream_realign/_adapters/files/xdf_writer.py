"""Writing a recording as XDF 1.0, which pyxdf reads but does not write."""

import struct
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from stream_realign._recording import Recording

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER = 1, 2, 3, 4, 6
_SIGNAL, _MARKERS = 1, 2


def write_xdf(path: Path, recording: Recording) -> None:
    """Write a new file with a signal and a marker stream, a second of each at a time."""
    samples, stamps, markers = recording.samples, recording.stamps, list(recording.markers)
    unit = escape(recording.unit)
    channels = "".join(
        f"<channel><label>{escape(name)}</label><unit>{unit}</unit></channel>"
        for name in recording.channels
    )
    signal = _info(recording.name, recording.type, samples.shape[1], recording.rate, "float32")
    described = f"{signal}<desc><channels>{channels}</channels></desc>"
    with path.open("xb") as file:
        file.write(b"XDF:" + _chunk(_FILE_HEADER, None, _xml("<version>1.0</version>")))
        file.write(_chunk(_STREAM_HEADER, _SIGNAL, _xml(described)))
        events = _info(f"{recording.name}-markers", "Markers", 1, 0, "string")
        file.write(_chunk(_STREAM_HEADER, _MARKERS, _xml(events)))
        size = max(1, round(recording.rate))
        layout = [("bytes", "u1"), ("stamp", "<f8"), ("values", "<f4", samples.shape[1:])]
        for start in range(0, len(stamps), size):
            part = slice(start, start + size)
            rows = np.empty(len(stamps[part]), layout)
            rows["bytes"], rows["stamp"], rows["values"] = 8, stamps[part], samples[part]
            file.write(_chunk(_SAMPLES, _SIGNAL, _length(len(rows)) + rows.tobytes()))
            while markers and (markers[0][0] <= stamps[part][-1] or part.stop >= len(stamps)):
                time, label = markers.pop(0)
                sample = struct.pack("<Bd", 8, time) + _length(len(label.encode())) + label.encode()
                file.write(_chunk(_SAMPLES, _MARKERS, _length(1) + sample))
        for stream, count in ((_SIGNAL, len(stamps)), (_MARKERS, len(recording.markers))):
            file.write(_chunk(_CLOCK_OFFSET, stream, struct.pack("<dd", stamps[0], 0)))
            file.write(
                _chunk(_STREAM_FOOTER, stream, _xml(f"<sample_count>{count}</sample_count>"))
            )


def _info(name: str, kind: str, channels: int, rate: float, values: str) -> str:
    fields = {"name": name, "type": kind, "source_id": name, "channel_count": channels}
    fields |= {"nominal_srate": rate, "channel_format": values}
    return "".join(f"<{key}>{escape(str(value))}</{key}>" for key, value in fields.items())


def _xml(body: str) -> bytes:
    return f'<?xml version="1.0"?><info>{body}</info>'.encode()


def _length(count: int) -> bytes:
    return struct.pack("<BI", 4, count)


def _chunk(tag: int, stream: int | None, content: bytes) -> bytes:
    body = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream)) + content
    return _length(len(body)) + body
