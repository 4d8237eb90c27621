"""The live thresholds, and the `onset` messages that their crossings become."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_realign._algorithms.broadband.baseline import Baseline, moments
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.front_end import FrontEnd
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign.config import Onsets
from stream_realign.messages import Onset

FIRST_THRESHOLD = 5.0  # z, until the channels have been screened
_SETTLE, _FIRST_SCALE = 1.0, 3.0  # seconds of signal; those between stand in for a first baseline


@dataclass(frozen=True)
class Thresholds:
    """What had been learned after a trial."""

    trial: int
    baseline: Baseline
    thresholds: Array  # (channels,), in z


class OnsetDetector:
    """Sets the front end's thresholds.

    What one trial teaches takes effect when the next is cut: a sample fixed by the data. If
    learning has not got that far, which happens only under overload, the older thresholds stay.
    """

    def __init__(
        self, settings: Onsets | None, front: FrontEnd, channels: list[str], rate: float
    ) -> None:
        self.inbox: deque[Thresholds] = deque(maxlen=64)  # filled by the trial thread
        self._settings, self._front, self.channels, self._rate = settings, front, channels, rate
        self.channels = front.name_channels(channels)
        self.envelope_rate = rate / front.envelope.step
        self.referenced = front.filters.reference == "average"
        self._baseline: Baseline | None = None
        self._first_scale = round(_FIRST_SCALE * rate) if settings else 0

    def limit(self, block: int) -> int:
        """Return how many samples may pass before the thresholds need attention."""
        if not self._first_scale:
            return block
        left = self._first_scale - self._front.clock.count
        if left > 0:
            return min(block, left)
        track, self._first_scale = self._front.envelope, 0
        rows = track.ring[
            round(_SETTLE * self._rate) // track.step : self._front.clock.count // track.step
        ]
        baseline = Baseline.of(np.array([moments(piece) for piece in np.array_split(rows, 5)]))
        self.install(Thresholds(0, baseline, np.full(len(self.channels), FIRST_THRESHOLD)))
        return block

    def take_over(self, trial: int) -> None:
        """Put into effect what was learned from the trials cut before this one."""
        latest = None
        while self.inbox and self.inbox[0].trial != trial:
            latest = self.inbox.popleft()
        if latest:
            self.install(latest)

    def install(self, calibration: Thresholds) -> None:
        self._baseline = baseline = calibration.baseline
        self._first_scale = 0
        state = self._front.broadband
        state.level[:] = np.nan_to_num(
            baseline.mean + calibration.thresholds * baseline.sd, nan=np.inf, posinf=np.inf
        )
        state.in_reference[:] = ~baseline.noisy()

    def onsets(self, found: int, pending: list[RawEpoch]) -> Iterator[Onset]:
        """Turn the kernel's latest crossings into messages, each tied to the newest open task."""
        assert self._settings
        assert self._baseline
        track, (low, high) = self._front.envelope, self._settings.task
        for row, channel in self._front.broadband.crossings[:found].tolist():
            time = self._front.clock.time_of((row + 1) * track.step - 1) - track.delay / self._rate
            height = float(track.ring[row % len(track.ring), channel])
            z = (height - float(self._baseline.mean[channel])) / float(self._baseline.sd[channel])
            inside = [raw for raw in pending if low <= time - raw.time <= high]
            raw = max(inside, key=lambda raw: (raw.time, raw.trial), default=None)
            yield Onset(
                channel=self.channels[channel],
                time=time,
                z=z,
                trial=raw.trial if raw else None,
                latency=time - raw.time if raw else None,
            )
