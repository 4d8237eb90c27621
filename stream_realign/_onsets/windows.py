"""A trial's baseline and task windows of the envelope."""

from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.front_end import EnvelopeSegment
from stream_realign._arrays import Array
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Onsets


@dataclass(frozen=True)
class Windows:
    """A trial's envelope in its two windows, (time, channels), and the time of the task's start."""

    baseline: Array
    task: Array
    start: float
    source: SignalSegment
    first: int  # the baseline's first row in `source`

    @classmethod
    def of(cls, segment: SignalSegment, settings: Onsets, rate: float) -> "Windows":
        """Cut windows whose lengths depend on the nominal `rate` alone."""
        parts, first = [], 0
        for low, high in (settings.baseline, settings.task):
            first = segment.row(low)
            rows = np.arange(first, first + round((high - low) * rate))
            whole = rows[-1] < len(segment.rows)
            parts.append(
                segment.rows[first : rows[-1] + 1]
                if whole
                else segment.rows.take(rows, 0, mode="clip")
            )
        start = segment.start + first / segment.rate
        return cls(parts[0], parts[1], start, segment, segment.row(settings.baseline[0]))

    def false_alarms(self) -> Array:
        """Return how many `onset` messages were noted in the baseline, for each channel."""
        assert isinstance(self.source, EnvelopeSegment)
        rows, channels = self.source.sent.T
        inside = (self.first <= rows) & (rows < self.first + len(self.baseline))
        return np.bincount(channels[inside], minlength=self.baseline.shape[1])
