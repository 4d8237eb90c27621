"""Playing a recording over LSL."""

import itertools
import json
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, stamper, text_outlet
from stream_realign._core.playback import in_order
from stream_realign._labels import json_fields
from stream_realign._recording import Recording
from stream_realign.config import Config, Markers, Signal

_CHUNK = 0.01  # seconds of wall time in one push
_FOR_MARKERS = 5.0  # seconds to wait for a consumer of the markers, once the signal has one
_LINGER = 2.0  # an inlet loses what it has not read when the outlet goes
_LEAD, _LONGEST_LEAD = 0.5, 60.0  # seconds: of wall time at high speed; of the recording
_LOOP_GAP = 1.0  # between the end and the next start, so that the seam is a gap
_LONGEST_PAUSE = 5.0  # seconds of wall time spent in a gap of the recording


class Replay:
    """Offers the streams when built, named and stamped as a service with that config expects.

    The signal's header declares `speed`, if that is given.
    """

    def __init__(
        self, recording: Recording, config: Config | None = None, speed: float | None = None
    ) -> None:
        signal, markers = (config.signal, config.markers) if config else (Signal(), Markers())
        self._recording = recording
        self._column = markers.column
        self._signal = signal_outlet(recording, signal, speed)
        name = markers.name or f"{recording.name}-markers"
        self._markers = text_outlet(name, markers.type or "Markers", markers.source_id)
        self._signal_stamp, self._marker_stamp = stamper(signal), stamper(markers)

    def wait_for_consumers(self, stop: threading.Event, timeout: float = math.inf) -> bool:
        """Wait for a consumer of the signal, and then a while for one of the markers."""
        for outlet, wait in (
            (self._signal, timeout),
            (self._markers, _FOR_MARKERS * bool(self._recording.markers)),
        ):
            deadline = time.monotonic() + wait
            while (
                not stop.is_set()
                and time.monotonic() < deadline
                and not outlet.wait_for_consumers(0.1)
            ):
                pass
        return bool(self._signal.have_consumers())

    def play(
        self, speed: float, loop: bool, stop: threading.Event, advance: Callable[[int], None]
    ) -> None:
        """Push the samples `speed` times as fast as recorded. Their stamps keep their spacing.

        LSL keeps no order between two streams, and speed multiplies any delay between them. So the
        markers are sent ahead, or an `onset` could go out before its trial is known.
        """
        recording, now = self._recording, lsl().local_clock
        size = int(np.clip(_CHUNK * speed * recording.rate, 1, recording.rate))
        lead, due = float(np.clip(_LEAD * (speed - 1), 0, _LONGEST_LEAD)), now()
        shift = due - recording.stamps[0]
        for _ in itertools.count() if loop else range(1):
            previous = recording.stamps[0]
            for markers, rows in in_order(recording, size, lead):
                stamps = recording.stamps[rows]
                due += float(
                    np.clip(np.nan_to_num(stamps[-1] - previous) / speed, 0, _LONGEST_PAUSE)
                )
                previous = stamps[-1]
                if stop.wait(max(0, due - now())):
                    return
                for when, label in markers:
                    text = self._as_sent((when, label))
                    self._markers.push_sample([text], self._marker_stamp(when + shift))
                sent = self._signal_stamp(stamps + shift)
                self._signal.push_chunk(recording.samples[rows], sent.tolist())
                advance(len(stamps))
            if loop:
                shift += recording.stamps[-1] - recording.stamps[0] + _LOOP_GAP
                due += _LOOP_GAP / speed
        stop.wait(_LINGER)

    def _as_sent(self, marker: tuple[float, str]) -> str:
        """A label that was one field of a stream's marker goes out with the others, as JSON."""
        fields = self._recording.columns.get(marker)
        is_whole = marker not in self._recording.sources or json_fields(marker[1])
        if not (self._column and fields) or is_whole:
            return marker[1]
        return json.dumps(fields | {self._column: marker[1]}, ensure_ascii=False)
