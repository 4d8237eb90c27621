"""Finding streams and pulling from them, with every stamp brought onto the local LSL clock."""

import socket
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.streams import SECONDS_PER, Description, label_of
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channels import require_within_limits, unique_names
from stream_realign.config import Stream

_TIMEOUT = 3.0
_BUFFER_SECONDS, _BUFFER_BYTES = 360, 1e9
_SAME_CLOCK = 0.05  # under one host name, a smaller offset is only the noise of measuring it


class StreamLostError(Exception):
    """The source has gone, or never answered."""


def resolve(wait: float = 1.0) -> list[Description]:
    """Return every visible stream, duplicates of one name included."""
    pylsl = lsl()
    return [
        Description(
            info.name(),
            info.type(),
            info.source_id(),
            info.channel_count(),
            info.nominal_srate(),
            info.channel_format() != pylsl.cf_string,
            info,
        )
        for info in pylsl.resolve_streams(wait)
    ]


class Inlet:
    """One stream. Nothing is queued until `open`. liblsl's own recovery is off: it hides losses."""

    def __init__(self, stream: Description, settings: Stream) -> None:
        pylsl = lsl()
        self._gone = (pylsl.util.LostError, pylsl.util.TimeoutError)
        if stream.rate and stream.numeric:
            require_within_limits(stream.channels, stream.rate)
        self.stream, self.uid = stream, stream.handle.uid()
        seconds = min(_BUFFER_SECONDS, _BUFFER_BYTES / max(4 * stream.channels * stream.rate, 1))
        self._inlet = pylsl.StreamInlet(stream.handle, max_buflen=int(seconds), recover=False)
        info = self._guarded(self._inlet.info, _TIMEOUT)
        self.channels = unique_names(_channel_field(info, "label"), stream.channels)
        units = Counter(_channel_field(info, "unit")).most_common(1)
        self.unit = units[0][0] if units else ""
        self._most = max(64, round(stream.rate / 4))
        self._scale, self._unix = SECONDS_PER[settings.time_unit], settings.clock == "unix"
        self._here = stream.handle.hostname() == socket.gethostname()
        self._offset = pylsl.local_clock() - time.time() if self._unix else 0.0
        self.synchronised = self._unix

    def synchronise(self, timeout: float = 2.0) -> None:
        """Measure the offset of the source's clock. If that fails, keep the last one."""
        if not self._unix:
            try:
                offset = self._inlet.time_correction(timeout)
            except self._gone:
                return
            self._offset = 0.0 if self._here and abs(offset) < _SAME_CLOCK else offset
            self.synchronised = True

    def open(self) -> None:
        self._guarded(self._inlet.open_stream, _TIMEOUT)

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """Return as soon as there is anything: samples (time, channels) and their stamps."""
        samples, stamps = self._guarded(
            self._inlet.pull_chunk,
            timeout,
            self._most,
            min_samples=1 if timeout else None,
            as_numpy=True,
        )
        if self._scale != 1 or self._offset:
            stamps = stamps * self._scale + self._offset
        return samples, stamps

    def pull_markers(self, match: Callable[[str], Any], probe: bool) -> list[tuple[float, str]]:
        """Return the new markers as (time, label). Only a `probe` notices a lost stream."""
        markers: list[tuple[float, str]] = []
        if probe or self._inlet.samples_available():
            values, stamps = self.pull(0.0)
            labels = [label_of(row, self.channels, self.stream, match) for row in values]
            markers += [
                (t, label)
                for t, label in zip(stamps.tolist(), labels, strict=True)
                if label is not None
            ]
        return markers

    def backlog(self) -> float:
        """Return the seconds of samples that wait to be pulled."""
        return float(self._inlet.samples_available() / self.stream.rate)

    def _guarded(self, call: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        try:
            return call(*args, **keywords)
        except self._gone:
            raise StreamLostError from None


def _channel_field(info: Any, field: str) -> list[str]:
    """Read a field of each channel. pylsl's own getters print when the count is wrong."""
    values, node = [], info.desc().child("channels").child("channel")
    while not node.empty():
        try:
            values.append(node.child_value(field))
        except UnicodeDecodeError as error:
            values.append(error.object.decode("cp1252", "replace"))
        node = node.next_sibling("channel")
    return values
