"""The average envelope around each channel's onsets."""

import numpy as np

from stream_realign._acquisition.plan import LOCKED
from stream_realign._arrays import Array
from stream_realign._base.state import Calibration, Stateful
from stream_realign._onsets.baselines import Baseline
from stream_realign._signal.segment import SignalSegment


class LockedAverage(Stateful):
    """A running average in z, over about `memory` trials."""

    # Sums and counts. A channel's lie together, so a trial changes few blocks of a saved model.
    _totals: Calibration[Array]

    def __init__(self, channels: int, rate: float, memory: int) -> None:
        self._rows = np.arange(round(LOCKED[0] * rate), round(LOCKED[1] * rate))
        self.times, self._keep = self._rows / rate, np.float32(1 - 1 / memory)
        self._totals = np.zeros((channels, 2, len(self._rows)), np.float32)

    def add(self, source: SignalSegment, channels: Array, onsets: Array, scale: Baseline) -> None:
        rows = self._rows[:, None] + np.rint((onsets - source.start) * source.rate).astype(int)
        z = scale.z(source.rows[np.clip(rows, 0, len(source.rows) - 1), channels], channels)
        inside = (rows >= 0) & (rows < len(source.rows)) & np.isfinite(z)
        new = np.array([np.where(inside, z, 0), inside]).transpose(2, 0, 1)
        self._totals[channels] = self._keep * self._totals[channels] + new

    def of(self, channels: Array) -> Array:
        """Return the average, (these channels, times)."""
        return np.asarray(self._totals[channels, 0] / np.maximum(self._totals[channels, 1], 1e-6))
