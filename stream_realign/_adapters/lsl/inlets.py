"""Pulling from a stream: its samples and stamps as they come, and the offset of its clock."""

import ctypes
import socket
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stream_realign._acquisition.channels.selection import require_within_limits
from stream_realign._adapters.arrivals import Chunk, Source
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.stream_header import described_channels, parse_header
from stream_realign._adapters.streams import SECONDS_PER, Description, Role, measured_rate
from stream_realign._arrays import Array

_TIMEOUT = 3.0
_BUFFER_SECONDS, _BUFFER_BYTES = 360, 1e9
_SAME_CLOCK = 0.05  # under one host name, a smaller offset is only the noise of measuring it
_MEASURED_OVER = 4.0  # seconds of samples from which a rate is measured


class StreamLostError(Exception):
    """The source has gone, or never answered."""


def resolve(wait: float = 1.0) -> list[Description]:
    """Return every visible stream, duplicates of one name included."""
    return [describe(info) for info in lsl().resolve_streams(wait)]


def describe(info: Any) -> Description:
    pylsl, form = lsl(), info.channel_format()
    return Description(
        info.name(),
        info.type(),
        info.source_id(),
        info.channel_count(),
        info.nominal_srate(),
        form != pylsl.cf_string,
        info,
        floats=form in (pylsl.cf_float32, pylsl.cf_double64),
    )


class Inlet:
    """One stream. Nothing is queued until `open`. liblsl's own recovery is off: it hides losses."""

    def __init__(self, stream: Description, role: Role = "signal", sender: int = 0) -> None:
        pylsl = lsl()
        self._gone = (pylsl.util.LostError, pylsl.util.TimeoutError)
        if stream.rate and stream.numeric:
            require_within_limits(stream.channels, stream.rate)
        self.uid = stream.handle.uid()
        self.host = stream.handle.hostname()
        seconds = min(_BUFFER_SECONDS, _BUFFER_BYTES / max(4 * stream.channels * stream.rate, 1))
        self._inlet = pylsl.StreamInlet(stream.handle, max_buflen=int(seconds), recover=False)
        if stream.handle.channel_format() == pylsl.cf_int64:
            _mend_int64(self._inlet)
        header = self._guarded(self._inlet.info, _TIMEOUT).as_xml()
        channels, unit = described_channels(header, stream.channels)
        self.source = Source(
            role, stream, header, channels, unit, self.uid, self.host, bool(stream.rate), sender
        )
        self.channels = [channel.name for channel in channels]
        self.sped_up = _declared_speed(header) > 1
        self.offset = 0.0  # from the source's clock to ours
        self.synchronised = False
        self.opened = self.heard = time.monotonic()  # `heard`: when samples were last pulled
        self._now = pylsl.local_clock
        self._unread: deque[tuple[Array, Array]] = deque()  # pulled to measure the rate

    @property
    def stream(self) -> Description:
        return self.source.stream

    def synchronise(self, timeout: float = 2.0) -> None:
        """Measure the offset of the source's clock. If that fails, keep the last one."""
        try:
            offset = self._inlet.time_correction(timeout)
        except self._gone:
            return
        here = self.host == socket.gethostname()
        self.offset = 0.0 if here and abs(offset) < _SAME_CLOCK else offset
        self.synchronised = True

    def open(self) -> None:
        self.opened = time.monotonic()
        self._guarded(self._inlet.open_stream, _TIMEOUT)
        self.heard = time.monotonic()

    def measure_rate(self, give_up: Callable[[], bool], time_unit: str) -> float:
        """Return the rate that the first seconds of samples show. They can still be pulled."""
        while not give_up():
            if len((chunk := self.pull_as_sent(0.1))[1]):
                self._unread.append(chunk)
                first = self._unread[0][1][0]
                scale = SECONDS_PER[time_unit]
                if max((chunk[1][-1] - first) * scale, self.heard - self.opened) >= _MEASURED_OVER:
                    stamps = np.concatenate([stamps for _, stamps in self._unread])
                    if rate := measured_rate(stamps * scale):
                        return rate
        raise StreamLostError

    def assume_rate(self, rate: float) -> None:
        require_within_limits(self.stream.channels, rate)
        self.source = replace(self.source, stream=replace(self.stream, rate=rate))

    def pull(self, timeout: float) -> Chunk:
        """Return as soon as there is anything."""
        samples, stamps = self._unread.popleft() if self._unread else self.pull_as_sent(timeout)
        return Chunk(self._now(), self.source, samples, stamps, self.offset)

    def pull_as_sent(self, timeout: float) -> tuple[Array, Array]:
        """Return samples, (time, channels), and their stamps."""
        samples, stamps = self._guarded(self._inlet.pull_chunk, timeout, 1, as_numpy=True)
        if len(stamps):
            try:
                most = max(64, round(self.stream.rate / 4))
                more, later = self._inlet.pull_chunk(0.0, most, as_numpy=True)
                samples, stamps = np.concatenate((samples, more)), np.concatenate((stamps, later))
            except self._gone:  # the next pull says so. This sample may be a block's last marker
                pass
            self.heard = time.monotonic()
        return samples, stamps

    def waiting(self) -> int:
        """Return how many samples wait to be pulled."""
        return int(self._inlet.samples_available()) + len(self._unread)

    def backlog(self) -> float:
        """Return the seconds of samples that wait to be pulled."""
        return self.waiting() / self.stream.rate

    def _guarded(self, call: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        try:
            return call(*args, **keywords)
        except self._gone:
            raise StreamLostError from None


def _mend_int64(inlet: Any) -> None:
    """On Windows pylsl cannot pull int64. Have liblsl convert it, which is exact up to 2**53."""
    if not hasattr(inlet.do_pull_chunk, "restype"):  # a stand-in, not liblsl's function
        pylsl = lsl()
        inlet.do_pull_chunk = pylsl.lib.fmt2pull_chunk[pylsl.cf_double64]
        inlet.value_type, inlet.np_dtype = ctypes.c_double, np.float64


def _declared_speed(header: str) -> float:
    info = parse_header(header)
    try:
        return 1.0 if info is None else float(info.findtext("desc/replay/speed", "1"))
    except ValueError:
        return 1.0
