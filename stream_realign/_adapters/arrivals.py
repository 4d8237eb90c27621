"""All that a live session receives, as it came, and what one config makes of it.

The service records these arrivals as it acts on them. So it can do so again with other settings.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from stream_realign._adapters.marker_reader import Marker, MarkerReader
from stream_realign._adapters.streams import SECONDS_PER, Description, Match, Role, matching
from stream_realign._arrays import Array
from stream_realign._channels import Channel
from stream_realign._commands import Command
from stream_realign.config import Markers, Signal, Stream


@dataclass(frozen=True, eq=False)
class Source:
    """One LSL outlet that is read."""

    role: Role
    stream: Description  # with the measured rate, if it declares none
    header: str  # its XML
    channels: list[Channel]
    unit: str
    uid: str
    host: str
    declares_its_rate: bool = True
    sender: int = 0  # marker streams that are up together have different numbers


class Chunk(NamedTuple):
    """Samples, (time, channels), with the stamps that their source gave them."""

    time: float  # as in every arrival: when it came, on the local LSL clock
    source: Source
    values: Array
    stamps: Array
    offset: float  # from the source's LSL clock to the local one


class SignalChange(NamedTuple):
    """The signal has been connected, or with no `source` has been lost."""

    time: float
    source: Source | None


class Started(NamedTuple):
    """The service has started, or started again."""

    time: float
    run: str
    shift: float  # from this run's clock to the first run's, which differ after a reboot
    down: float | None  # the seconds since the run before


class UnixClock(NamedTuple):
    """The local LSL clock less Unix time."""

    time: float
    offset: float


class Configured(NamedTuple):
    """Settings have taken effect."""

    time: float
    config: dict[str, object]


Arrival = Chunk | SignalChange | Started | UnixClock | Configured | Command


def on_the_local_clock(stamps: Array, settings: Stream, offset: float, unix: float) -> Array:
    """Return a source's stamps as local LSL times, given the offsets of both kinds of clock."""
    scale = SECONDS_PER[settings.time_unit]
    seconds = stamps if scale == 1 else stamps * scale
    offset = unix if settings.clock == "unix" else offset
    return seconds + offset if offset else seconds


class StreamReaders:
    """Reads chunks by a config. The marker streams that are `kept` are read whatever it names."""

    def __init__(
        self, signal: Signal, markers: Markers, match: Match, kept: Collection[str] = ()
    ) -> None:
        self.unix = 0.0  # see `UnixClock`
        self.readers: dict[str, MarkerReader] = {}  # by uid
        self._signal = signal
        self._markers = markers
        self._match = match
        self._kept = kept

    def rate_of(self, source: Source) -> float:
        given = None if source.declares_its_rate else self._signal.rate
        return given or source.stream.rate

    def stamps_of(self, chunk: Chunk) -> Array:
        settings = self._signal if chunk.source.role == "signal" else self._markers
        return on_the_local_clock(chunk.stamps, settings, chunk.offset, self.unix)

    def markers_in(self, chunk: Chunk) -> list[Marker]:
        source = chunk.source
        if source.uid not in self.readers:
            is_wanted = source.uid in self._kept or is_among(source, self._markers)
            if not is_wanted or self._markers.channel is not None:
                return []
            names = [channel.name for channel in source.channels]
            self.readers[source.uid] = MarkerReader(
                source.stream, names, self._match, self._markers
            )
        return self.readers[source.uid].read(chunk.values, self.stamps_of(chunk))


def is_among(source: Source, wanted: Stream) -> bool:
    """Return whether a config's `signal` or `markers` would take this source in its role."""
    return bool(matching([source.stream], wanted, source.role))
