"""The streams that we offer: a replayed recording, and latencies for LabRecorder."""

import time
from collections.abc import Callable
from typing import Any

import msgspec

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.streams import SECONDS_PER
from stream_realign._recording import Recording
from stream_realign.config import Stream
from stream_realign.messages import Trial


def signal_outlet(recording: Recording, wanted: Stream) -> Any:
    """Offer a recording's signal, under the name and type that `wanted` gives, or else its own."""
    pylsl, name = lsl(), wanted.name or recording.name or "recording"
    count, kind = len(recording.channels), wanted.type or recording.type
    info = pylsl.StreamInfo(name, kind, count, recording.rate, "float32", wanted.source_id or name)
    channels = info.desc().append_child("channels")
    for label in recording.channels:
        channel = channels.append_child("channel")
        channel.append_child_value("label", label)
        channel.append_child_value("unit", recording.unit)
    return pylsl.StreamOutlet(info)


def text_outlet(name: str, kind: str, source_id: str | None = None) -> Any:
    """Offer a stream of text at irregular times."""
    pylsl = lsl()
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, kind, 1, 0, "string", source_id or name))


def stamper(wanted: Stream) -> Callable[[Any], Any]:
    """Return the function that puts local LSL times on the clock and in the unit `wanted`."""
    offset = time.time() - lsl().local_clock() if wanted.clock == "unix" else 0.0
    return lambda times: (times + offset) / SECONDS_PER[wanted.time_unit]


class LatencyOutlet:
    """One sample of JSON for each trial, stamped with its marker's time."""

    TYPE = "Latencies"

    def __init__(self, name: str) -> None:
        self._outlet = text_outlet(name, self.TYPE)

    def push(self, trial: Trial) -> None:
        self._outlet.push_sample([msgspec.json.encode(trial).decode()], trial.time)
