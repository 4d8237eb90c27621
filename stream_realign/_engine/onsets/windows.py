"""A trial's baseline and task windows of the envelope."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array
from stream_realign._engine.acquisition.ring_buffer import SignalSegment
from stream_realign.config import Onsets


@dataclass(frozen=True)
class Windows:
    """A trial's envelope in its two windows, (time, channels), and the time of the task's start."""

    baseline: Array
    task: Array
    start: float
    source: SignalSegment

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
        return cls(parts[0], parts[1], segment.start + first / segment.rate, segment)
