"""XDF files as LabRecorder and other programs write them, faults included."""

import struct

import numpy as np

from stream_realign._adapters.files import xdf_chunks
from stream_realign._adapters.files.xdf_chunks import chunk, length

RATE, START = 100, 5000.0
STAMPS = START + np.arange(1000) / RATE
SAMPLES = np.random.default_rng(0).normal(size=(1000, 3)).astype(np.float32)
TIMES = START + np.arange(1.0, 9.0)
FORMATS = {"float32": "float32", "float64": "double64", "int32": "int32", "int64": "int64"}


def stream(name, kind, rate, values, stamps, source=None, desc="", offsets=()):
    """Return a function from a stream's number to its chunks. Text is given as bytes."""
    text = isinstance(values[0], bytes)
    rows = values if text else np.reshape(values, (len(values), -1))
    header = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate}</nominal_srate>"
        f"<source_id>{name if source is None else source}</source_id>"
        f"<channel_count>{1 if text else rows.shape[1]}</channel_count>"
        f"<channel_format>{'string' if text else FORMATS[rows.dtype.name]}</channel_format>"
        f"<desc><channels>{desc}</channels></desc></info>"
    )
    packed = [
        struct.pack("<Bd", 8, time) + (length(len(row)) + row if text else row.tobytes())
        for row, time in zip(rows, stamps, strict=True)
    ]
    parts = [packed[i : i + 250] for i in range(0, len(packed), 250)]
    return lambda number: [
        chunk(xdf_chunks.STREAM_HEADER, number, header.encode("cp1252")),
        *(chunk(xdf_chunks.SAMPLES, number, length(len(p)) + b"".join(p)) for p in parts),
        *(chunk(xdf_chunks.CLOCK_OFFSET, number, struct.pack("<dd", *pair)) for pair in offsets),
        chunk(xdf_chunks.STREAM_FOOTER, number, b"<info><first_timestamp/></info>"),
    ]


def amplifier(rows=slice(None), name="amp", rate=RATE, **more):
    return stream(name, "EEG", rate, SAMPLES[rows], STAMPS[rows], **more)


def markers(times=TIMES, label=b"go", name="stim", **more):
    return stream(name, "Markers", 0, [label] * len(times), times, **more)


def write(path, *streams):
    chunks = [piece for number, made in enumerate(streams, 1) for piece in made(number)]
    start = chunk(xdf_chunks.FILE_HEADER, None, b"<info><version>1.0</version></info>")
    path.write_bytes(b"".join([b"XDF:", start, *chunks]))
    return path
