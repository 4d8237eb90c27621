"""Writing XDF 1.0, which pyxdf reads but does not write, and a simulated session's truth."""

import struct
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import yaml

from stream_realign._adapters.files.recording_reader import sample_layout
from stream_realign._adapters.files.xdf_chunks import (
    CLOCK_OFFSET,
    FILE_HEADER,
    SAMPLES,
    STREAM_FOOTER,
    STREAM_HEADER,
    chunk,
    length,
    text_sample,
)
from stream_realign._adapters.stream_header import channel_fields
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._simulation.session import Session

_SIGNAL, _MARKERS = 1, 2


def write_xdf(path: Path, recording: Recording) -> None:
    """Write a new file with a signal and a marker stream, a second of each at a time."""
    samples, stamps, markers = recording.samples, recording.stamps, list(recording.markers)
    channels = [channel_fields(channel, recording.unit) for channel in recording.described]
    signal = stream_fields(recording.name, recording.type, len(channels), recording.rate, "float32")
    described = signal | {"desc": {"channels": {"channel": channels}}}
    with path.open("xb") as file:
        file.write(b"XDF:" + chunk(FILE_HEADER, None, xml({"version": "1.0"})))
        file.write(chunk(STREAM_HEADER, _SIGNAL, xml(described)))
        events = stream_fields(f"{recording.name}-markers", "Markers", 1, 0, "string")
        file.write(chunk(STREAM_HEADER, _MARKERS, xml(events)))
        size = max(1, round(recording.rate))
        layout = sample_layout("float32", len(channels))
        for start in range(0, len(stamps), size):
            part = slice(start, start + size)
            rows = np.empty(len(stamps[part]), layout)
            rows["bytes"], rows["stamp"], rows["values"] = 8, stamps[part], samples[part]
            file.write(chunk(SAMPLES, _SIGNAL, length(len(rows)) + rows.tobytes()))
            while markers and (markers[0][0] <= stamps[part][-1] or part.stop >= len(stamps)):
                time, label = markers.pop(0)
                sample = text_sample(time, [label.encode()])
                file.write(chunk(SAMPLES, _MARKERS, length(1) + sample))
        for stream, count in ((_SIGNAL, len(stamps)), (_MARKERS, len(recording.markers))):
            file.write(chunk(CLOCK_OFFSET, stream, struct.pack("<dd", stamps[0], 0)))
            file.write(chunk(STREAM_FOOTER, stream, xml({"sample_count": count})))


def stream_fields(name: str, kind: str, channels: int, rate: float, form: str) -> dict[str, object]:
    """Return what every stream's header has."""
    fields: dict[str, object] = {"name": name, "type": kind, "source_id": name}
    return fields | {"channel_count": channels, "nominal_srate": rate, "channel_format": form}


def xml(fields: Mapping[str, object]) -> bytes:
    """Return a header or a footer. A list repeats its element."""
    return f'<?xml version="1.0"?><info>{_elements(fields)}</info>'.encode()


def _elements(fields: Mapping[str, object]) -> str:
    return "".join(
        f"<{tag}>{_elements(each) if isinstance(each, dict) else escape(str(each))}</{tag}>"
        for tag, value in fields.items()
        for each in (value if isinstance(value, list) else [value])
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
