"""Writing XDF 1.0, which pyxdf reads but does not write, and a simulated session's truth."""

import struct
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import yaml

from stream_realign._adapters.files.xdf_chunks import (
    CLOCK_OFFSET,
    FILE_HEADER,
    SAMPLES,
    STREAM_FOOTER,
    STREAM_HEADER,
    chunk,
    length,
)
from stream_realign._adapters.stream_header import channel_fields
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._simulation.session import Session

_SIGNAL, _MARKERS = 1, 2


def write_xdf(path: Path, recording: Recording) -> None:
    """Write a new file with a signal and a marker stream, a second of each at a time."""
    samples, stamps, markers = recording.samples, recording.stamps, list(recording.markers)
    fields = (channel_fields(channel, recording.unit) for channel in recording.described)
    channels = "".join(_elements({"channel": channel}) for channel in fields)
    signal = _info(recording.name, recording.type, samples.shape[1], recording.rate, "float32")
    described = f"{signal}<desc><channels>{channels}</channels></desc>"
    with path.open("xb") as file:
        file.write(b"XDF:" + chunk(FILE_HEADER, None, _xml("<version>1.0</version>")))
        file.write(chunk(STREAM_HEADER, _SIGNAL, _xml(described)))
        events = _info(f"{recording.name}-markers", "Markers", 1, 0, "string")
        file.write(chunk(STREAM_HEADER, _MARKERS, _xml(events)))
        size = max(1, round(recording.rate))
        layout = [("bytes", "u1"), ("stamp", "<f8"), ("values", "<f4", samples.shape[1:])]
        for start in range(0, len(stamps), size):
            part = slice(start, start + size)
            rows = np.empty(len(stamps[part]), layout)
            rows["bytes"], rows["stamp"], rows["values"] = 8, stamps[part], samples[part]
            file.write(chunk(SAMPLES, _SIGNAL, length(len(rows)) + rows.tobytes()))
            while markers and (markers[0][0] <= stamps[part][-1] or part.stop >= len(stamps)):
                time, label = markers.pop(0)
                sample = struct.pack("<Bd", 8, time) + length(len(label.encode())) + label.encode()
                file.write(chunk(SAMPLES, _MARKERS, length(1) + sample))
        for stream, count in ((_SIGNAL, len(stamps)), (_MARKERS, len(recording.markers))):
            file.write(chunk(CLOCK_OFFSET, stream, struct.pack("<dd", stamps[0], 0)))
            file.write(chunk(STREAM_FOOTER, stream, _xml(f"<sample_count>{count}</sample_count>")))


def _info(name: str, kind: str, channels: int, rate: float, values: str) -> str:
    fields = {"name": name, "type": kind, "source_id": name, "channel_count": channels}
    fields |= {"nominal_srate": rate, "channel_format": values}
    return _elements(fields)


def _xml(body: str) -> bytes:
    return f'<?xml version="1.0"?><info>{body}</info>'.encode()


def _elements(fields: Mapping[str, object]) -> str:
    return "".join(
        f"<{tag}>{_elements(value) if isinstance(value, dict) else escape(str(value))}</{tag}>"
        for tag, value in fields.items()
    )


def write_session(path: Path, session: Session) -> list[Path]:
    """Write NAME.xdf, NAME.truth.tsv and NAME.yaml, none of which may exist."""
    if path.suffix.lower() != ".xdf":
        raise UserError(f"--out must end in .xdf, as in {path.stem}.xdf.")
    paths = [path, path.with_suffix(".truth.tsv"), path.with_suffix(".yaml")]
    for taken in filter(Path.exists, paths):
        raise UserError(f"{taken} already exists. Choose another name for --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_xdf(path, session.recording)
    columns = {"time": np.array([time for time, _ in session.recording.markers])}
    for name, latencies in session.latencies.items():
        columns |= {f"{name}_latency": latencies, f"{name}_amplitude": session.amplitudes[name]}
    lines = ["\t".join(["trial", *columns])]
    for trial, row in enumerate(zip(*columns.values(), strict=True), 1):
        lines.append("\t".join([str(trial), *(f"{v:.6f}".replace("nan", "n/a") for v in row)]))
    paths[1].write_text("\n".join([*lines, ""]), encoding="utf-8")
    paths[2].write_text(yaml.safe_dump(session.config, sort_keys=False, default_flow_style=None))
    return paths
