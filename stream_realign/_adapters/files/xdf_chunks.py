"""Mending an XDF file before pyxdf reads it.

pyxdf invents values for a chunk that is cut short, stops at a header that is not XML, and replaces
every byte of text that is not UTF-8. It is given whole chunks in UTF-8 only.
"""

import contextlib
import gzip
import io
import mmap
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from stream_realign._adapters.stream_header import parse_header_at_least
from stream_realign._errors import UserError
from stream_realign._limits import MAX_CHANNELS
from stream_realign._text import decoded

FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
BOUNDARY_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_BYTES = {"string": 0, "int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}

Data = bytes | mmap.mmap


def length(count: int) -> bytes:
    return struct.pack("<BI", 4, count)


def chunk(tag: int, stream: int | None, content: bytes) -> bytes:
    body = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream)) + content
    return length(len(body)) + body


def text_sample(stamp: float, texts: Iterable[bytes]) -> bytes:
    return struct.pack("<Bd", 8, stamp) + b"".join(length(len(text)) + text for text in texts)


class MendedFile:
    """`source` is for pyxdf: the file itself if it needed no mending, or else a copy in memory."""

    def __init__(self, path: Path) -> None:
        self.headers: dict[int, bytes] = {}  # each stream's XML
        self.damaged = False
        self._layouts: dict[int, tuple[int, int]] = {}  # channels, and bytes in a value
        with self._contents(path) as data:
            if data[:4] != b"XDF:":
                raise UserError(f"{path} does not begin as an XDF file does. Is it the right file?")
            pieces = [slice(0, 4), *self._pieces(data)]
            kept = sum(p.stop - p.start for p in pieces if isinstance(p, slice))
            self.source: Path | io.BytesIO = path
            if kept < len(data) or isinstance(data, bytes) or path.suffix.lower() != ".xdf":
                self.source = io.BytesIO()
                self.source.writelines(data[p] if isinstance(p, slice) else p for p in pieces)
                self.source.seek(0)

    @contextlib.contextmanager
    def _contents(self, path: Path) -> Iterator[Data]:
        with path.open("rb") as file:
            start = file.read(2)
            if start == b"\x1f\x8b":
                yield b"".join(self._unzipped(path))
            elif start:
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                    yield data
            else:
                yield b""

    def _unzipped(self, path: Path) -> Iterator[bytes]:
        try:
            with gzip.open(path) as file:
                yield from iter(file.read1, b"")
        except (EOFError, gzip.BadGzipFile, zlib.error):
            self.damaged = True

    def _pieces(self, data: Data) -> Iterator[slice | bytes]:
        """Yield each sound chunk's place, and what can be saved of the others."""
        start = 4
        while start < len(data):
            size, body = _number(data, start)
            tag, stop = int.from_bytes(data[body : body + 2], "little"), body + size
            if size >= 2 and stop <= len(data):
                mended = self._mended(tag, data, body + 2, stop)
                yield slice(start, stop) if mended is None else mended
                start = stop
                continue
            self.damaged = True
            boundary = data.find(BOUNDARY_MARK, start)
            if boundary < 0:
                if size >= 2 and tag == SAMPLES:
                    yield self._mended(tag, data, body + 2, len(data), cut=True) or b""
                return
            start = boundary + len(BOUNDARY_MARK)

    def _mended(
        self, tag: int, data: Data, start: int, stop: int, cut: bool = False
    ) -> bytes | None:
        """Return what takes a chunk's place, or None if it is sound."""
        if tag == FILE_HEADER:
            return None if _is_xml(data[start:stop]) else b""
        if tag not in (STREAM_HEADER, SAMPLES, CLOCK_OFFSET, STREAM_FOOTER):
            return None
        stream, start = int.from_bytes(data[start : start + 4], "little"), start + 4
        if tag == STREAM_HEADER and stream not in self.headers:
            return self._header(stream, data[start:stop])
        if stream in self.headers:
            channels, size = self._layouts[stream]
            if tag == SAMPLES:
                if size and not cut and _holds_its_count(data, start, stop, channels * size):
                    return None
                return self._samples(stream, data[start:stop])
            if tag == CLOCK_OFFSET and stop - start == 16:
                return None
            if tag == STREAM_FOOTER and _is_xml(data[start:stop]):
                return None
        self.damaged = True
        return b""

    def _header(self, stream: int, xml: bytes) -> bytes | None:
        info = parse_header_at_least(xml)
        if info is None or (layout := _layout(info)) is None:
            self.damaged = True
            return b""
        self._layouts[stream] = layout
        sound = _is_xml(xml) and info.find("name") is not None
        if info.find("name") is None:
            ElementTree.SubElement(info, "name").text = f"stream {stream}"
        self.headers[stream] = ElementTree.tostring(info, "utf-8")
        return None if sound else chunk(STREAM_HEADER, stream, self.headers[stream])

    def _samples(self, stream: int, content: bytes) -> bytes | None:
        """Keep a chunk's whole samples, with their text in UTF-8."""
        channels, size = self._layouts[stream]
        count, at = _number(content, 0)
        samples: list[bytes] = []
        changed = False
        while len(samples) < count and content[at : at + 1] in (b"\0", b"\x08"):
            stop = at + 1 + content[at] + channels * size
            sample = content[at:stop]
            for _ in range(0 if size else channels):
                letters, first = _number(content, stop)
                stop = first + letters if letters >= 0 else len(content) + 1
                text = decoded(content[first:stop]).encode()
                sample += length(len(text)) + text
                changed |= text != content[first:stop]
            if stop > len(content):
                break
            samples.append(sample)
            at = stop
        if len(samples) != count or at != len(content):
            self.damaged = True
        elif not changed and not size and not self.damaged:
            return None
        return chunk(SAMPLES, stream, length(len(samples)) + b"".join(samples))


def _number(data: Data, at: int) -> tuple[int, int]:
    """Return a length, which its own width precedes, and where it ends. -1 is none."""
    width = data[at] if at < len(data) else 0
    if width not in (1, 4, 8) or at + 1 + width > len(data):
        return -1, at
    return int.from_bytes(data[at + 1 : at + 1 + width], "little"), at + 1 + width


def _holds_its_count(data: Data, start: int, stop: int, sample: int) -> bool:
    """Each sample has a byte that says whether a stamp of 8 bytes follows, and then its values."""
    count, first = _number(data, start)
    stamps, rest = divmod(stop - first - count * (1 + sample), 8)
    return 0 <= stamps <= count and not rest


def _layout(info: ElementTree.Element) -> tuple[int, int] | None:
    try:
        channels = int(info.findtext("channel_count", ""))
        rate = float(info.findtext("nominal_srate", ""))
        size = _BYTES[info.findtext("channel_format", "")]
    except (KeyError, ValueError):
        return None
    sound = info.tag == "info" and 0 < channels <= 256 * MAX_CHANNELS and 0 <= rate < 1e9
    return (channels, size) if sound else None


def _is_xml(text: bytes) -> bool:
    try:
        ElementTree.fromstring(text.decode())
        ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError):
        return False
    return True
