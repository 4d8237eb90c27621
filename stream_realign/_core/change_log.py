"""A log of the changes to a bundle of arrays, so that saving it again costs only what is new.

The file begins with a line of text: a name, the format's version, and the fingerprint of the .npz
that the changes start from. Records follow, one for each save: the body's length and CRC-32, then
the body, which is a line of JSON and the compressed bytes that it describes. Each array is either

- `same`: as it was;
- `slide`: it lost `dropped` rows at its start, and gained the stored rows at its end;
- `xor`: it kept its shape, and the stored bytes are the exclusive or of the old and the new; or
- `whole`: stored as it is.

A record that a crash cut short ends the log.
"""

import json
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError

FORMAT = 1
_NAME = b"stream-realign-changes"
PREFIX = struct.Struct("<QI")
_MOST_TRIED = 8  # places in the old array at which the new one might begin


def first_line(fingerprint: str) -> bytes:
    """Return the beginning of a log of changes to the archive with this fingerprint."""
    return b"%s %d %s\n" % (_NAME, FORMAT, fingerprint.encode())


def record(old: dict[str, Array], new: dict[str, Array]) -> tuple[bytes, dict[str, int]]:
    """Return the record that turns `old` into `new`, and the bytes spent on each changed array."""
    described: dict[str, Any] = {}
    stored = {}
    for name, array in new.items():
        how, dropped, values = _difference(old.get(name), array)
        described[name] = None
        if how != "same":
            stored[name] = _compress(values)
            described[name] = [how, dropped, values.dtype.str, values.shape, len(stored[name])]
    body = b"".join([json.dumps(described).encode(), b"\n", *stored.values()])
    sizes = {name: len(content) for name, content in stored.items()}
    return framed(body), sizes


def belongs(log: IO[bytes], fingerprint: str) -> bool:
    """Read a log's first line, and return whether it is that of this archive."""
    words = log.readline(200).split()
    if len(words) > 1 and words[0] == _NAME and words[1].isdigit() and int(words[1]) > FORMAT:
        raise UserError(f"{log.name} is from a newer stream-realign. Upgrade to read it.")
    return words == first_line(fingerprint).split()


def apply(log: IO[bytes], arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays after every whole record in the rest of a log."""
    # Rows stay in pieces until the end, or each record would copy every array that slides.
    pieces = {name: deque([array]) for name, array in arrays.items()}
    for body in bodies(log):
        start = body.index(b"\n") + 1
        described = json.loads(body[:start])
        pieces = {name: pieces.get(name, deque()) for name in described}
        for name, change in described.items():
            if change:
                how, dropped, dtype, shape, size = change
                values = _expand(body[start : start + size], np.dtype(dtype), shape)
                pieces[name], start = _changed(pieces[name], how, dropped, values), start + size
    return {name: _joined(parts) for name, parts in pieces.items()}


def framed(body: bytes) -> bytes:
    """Return a record: the body's length and checksum, and the body."""
    return PREFIX.pack(len(body), zlib.crc32(body)) + body


def bodies(log: IO[bytes]) -> Iterator[bytes]:
    """Yield the body of each record from the file's present place on, until one is not whole."""
    start, end = log.tell(), log.seek(0, 2)
    log.seek(start)
    while len(prefix := log.read(PREFIX.size)) == PREFIX.size:
        size, checksum = PREFIX.unpack(prefix)
        if not 0 < size <= end - log.tell() or zlib.crc32(body := log.read(size)) != checksum:
            return
        yield body


def _difference(old: Array | None, new: Array) -> tuple[str, int, Array]:
    if old is None or old.dtype != new.dtype or not old.size or not new.size:
        return "whole", 0, new
    if old.shape == new.shape and np.array_equal(_bytes(old), _bytes(new)):
        return "same", 0, new
    if old.ndim == new.ndim > 0 and old.shape[1:] == new.shape[1:]:
        before, after = _bytes(old).reshape(len(old), -1), _bytes(new).reshape(len(new), -1)
        step = before.shape[1] // 64 | 1
        likely = np.flatnonzero((before[:, ::step] == after[0, ::step]).all(axis=1))
        for dropped in likely[likely >= len(old) - len(new)][:_MOST_TRIED].tolist():
            kept = len(old) - dropped
            worth_it = old.shape != new.shape or 2 * kept >= len(new)  # else `xor` may do better
            if worth_it and np.array_equal(before[dropped:], after[:kept]):
                return "slide", dropped, new[kept:]
    return ("xor", 0, _xor(old, new)) if old.shape == new.shape else ("whole", 0, new)


def _changed(parts: deque[Array], how: str, dropped: int, values: Array) -> deque[Array]:
    if how != "slide":
        return deque([_xor(_joined(parts), values) if how == "xor" else values])
    while dropped >= len(parts[0]):
        dropped -= len(parts.popleft())
    parts[0] = parts[0][dropped:]
    parts.append(values)
    return parts


def _joined(parts: deque[Array]) -> Array:
    return np.concatenate(parts, dtype=parts[0].dtype) if len(parts) > 1 else parts[0]


def _bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _xor(one: Array, other: Array) -> Array:
    return (_bytes(one) ^ _bytes(other)).view(one.dtype).reshape(one.shape)


def _compress(values: Array) -> bytes:
    """Put the n-th bytes of all values together, where those of signs and exponents repeat."""
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    planes = np.ascontiguousarray(_bytes(values).reshape(-1, values.itemsize).T)
    return packer.compress(planes.reshape(-1).data) + packer.flush()


def _expand(content: bytes, dtype: np.dtype[Any], shape: list[int]) -> Array:
    planes = np.frombuffer(zlib.decompress(content), np.uint8).reshape(dtype.itemsize, -1)
    return planes.T.copy().reshape(-1).view(dtype).reshape(shape)
