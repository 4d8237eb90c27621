"""The streams that we offer: a replayed recording, and the results of single events."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import msgspec

from stream_realign._adapters.lsl.library import lsl, unix_offset
from stream_realign._adapters.stream_header import channel_fields
from stream_realign._adapters.streams import LATENCIES, SECONDS_PER
from stream_realign._recording import Recording
from stream_realign.config import Stream
from stream_realign.messages import Detection, Early, Message, Onset, Score, Trial


def signal_outlet(recording: Recording, wanted: Stream, speed: float | None = None) -> Any:
    """Offer a recording's signal, under the name and type that `wanted` gives, or else its own.

    With a `speed`, the header says that it is a replay, and how fast.
    """
    pylsl, name = lsl(), wanted.name or recording.name or "recording"
    count, kind = len(recording.channels), wanted.type or recording.type
    form = "double64" if recording.samples.itemsize > 4 else "float32"
    info = pylsl.StreamInfo(name, kind, count, recording.rate, form, wanted.source_id or name)
    channels = info.desc().append_child("channels")
    for channel in recording.described:
        _append(channels, "channel", channel_fields(channel, recording.unit))
    if speed:
        _append(info.desc(), "replay", {"speed": f"{speed:g}"})
    return pylsl.StreamOutlet(info)


def _append(parent: Any, tag: str, fields: Mapping[str, Any]) -> None:
    node = parent.append_child(tag)
    for name, value in fields.items():
        if isinstance(value, str):
            node.append_child_value(name, value)
        else:
            _append(node, name, value)


def text_outlet(name: str, kind: str, source_id: str | None = None) -> Any:
    """Offer a stream of text at irregular times."""
    pylsl = lsl()
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, kind, 1, 0, "string", source_id or name))


def stamper(wanted: Stream) -> Callable[[Any], Any]:
    """Return the function that puts local LSL times on the clock and in the unit `wanted`."""
    offset = -unix_offset() if wanted.clock == "unix" else 0.0
    return lambda times: (times + offset) / SECONDS_PER[wanted.time_unit]


class EventOutlets:
    """A stream for each topic, with a sample of JSON for each message, stamped with its `time`.

    That of `trial` has the `name` itself. Without a name there are none. liblsl reconnects an
    inlet to any stream with the same `source_id`, so that is the `session`'s own.
    """

    def __init__(self, name: str | None, topics: Iterable[str], session: str) -> None:
        self._name = name
        self._session = session
        self._outlets: dict[str, Any] = {}
        self.offer(topics)

    def offer(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if self._name and topic not in self._outlets:
                name = self._name if topic == "trial" else f"{self._name}-{topic}"
                kind = LATENCIES if topic == "trial" else f"{LATENCIES}/{topic}"
                self._outlets[topic] = text_outlet(name, kind, f"{name}-{self._session}")

    def push(self, message: Message) -> None:
        if outlet := self._outlets.get(message.topic):
            assert isinstance(message, Trial | Early | Score | Onset | Detection)
            outlet.push_sample([msgspec.json.encode(message).decode()], message.time)
