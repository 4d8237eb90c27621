"""Stretches of a recording that its file marks as unusable."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_realign._acquisition.clock.sample_clock import Position


class BadSpans:
    """Spans given as (start, end, why), in seconds on the signal's clock. A join has no length."""

    def __init__(self, spans: Sequence[tuple[float, float, str]] = ()) -> None:
        self._starts, self._ends = (np.array([span[i] for span in spans]) for i in (0, 1))
        self._reasons = [span[2] for span in spans]

    def reason(self, low: float, high: float) -> str | None:
        """Return why the signal from `low` to `high` cannot be used, if it cannot."""
        if not self._reasons:
            return None
        touched = np.flatnonzero((self._starts <= high) & (self._ends >= low))
        return self._reasons[touched[0]] if touched.size else None

    def narrow(self, at: Position, time: float) -> Position:
        """End a position's unbroken stretch at the nearest spans on either side of `time`."""
        if not self._reasons:
            return at
        start, stop = at.start, at.stop
        if (before := self._ends[self._ends < time]).size:
            start = max(start, math.ceil(at.index + (before.max() - time) / at.period))
        if (after := self._starts[self._starts > time]).size:
            stop = min(stop, math.floor(at.index + (after.min() - time) / at.period))
        return replace(at, start=start, stop=stop)
