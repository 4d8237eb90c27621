"""The times of an EDF+D or BDF+D file, whose records MNE reads as if none had a pause before it."""

import re
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.events import Annotation
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._labels import marker_label

# An onset, perhaps a duration, and texts. The first of a record gives the record's own time.
_ANNOTATIONS = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


def is_discontinuous(path: Path) -> bool:
    if path.suffix.lower() not in (".edf", ".bdf"):
        return False
    with path.open("rb") as file:
        return file.read(256)[192:197] in (b"EDF+D", b"BDF+D")


def read_times(path: Path, count: int, rate: float) -> tuple[Array, list[Annotation]]:
    """Return the stamps of `count` samples and the annotations, with a join for each pause."""
    records, seconds = _annotation_bytes(path)
    size = max(1, round(seconds * rate))
    starts, annotations = [], []
    for number, record in enumerate(records[: -(-count // size)], 1):
        if not (found := _ANNOTATIONS.findall(record)):
            raise UserError(
                f"{path} has pauses, but its record {number} has no time. Export it again."
            )
        starts.append(float(found[0][0]))
        annotations += [
            (float(onset) - starts[0], float(duration or 0), marker_label(text))
            for onset, duration, texts in found
            for text in texts.split(b"\x14")
            if text
        ]
    begins = np.array(starts) - starts[0]
    for last in np.flatnonzero(np.abs(np.diff(begins) - size / rate) > 0.5 / rate):
        annotations.append((float(begins[last] + size / rate), 0.0, "boundary"))
    return (begins[:, None] + np.arange(size) / rate).ravel()[:count], annotations


def _annotation_bytes(path: Path) -> tuple[list[bytes], float]:
    """Return what each record holds in its annotation channels, and a record's seconds."""
    with path.open("rb") as file:
        head = file.read(256).replace(b"\0", b" ")
        count = int(head[252:256])
        fields = file.read(256 * count).replace(b"\0", b" ")
    sizes = [int(fields[216 * count + 8 * i :][:8]) for i in range(count)]
    edges = np.r_[0, np.cumsum(sizes)] * (3 if path.suffix.lower() == ".bdf" else 2)
    data = np.memmap(path, np.uint8, "r", 256 * (count + 1))
    rows = data[: len(data) // edges[-1] * edges[-1]].reshape(-1, edges[-1])
    wanted = [i for i in range(count) if fields[16 * i + 1 :].startswith(b"DF Annotations")]
    records = [b"\0".join(row[edges[i] : edges[i + 1]].tobytes() for i in wanted) for row in rows]
    return records, float(head[244:252])
