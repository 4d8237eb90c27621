"""The labelled markers that the classifier is fitted to, on one continuous signal."""

import math
from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._base.state import Calibration, Stateful
from stream_realign._classify.model import Span
from stream_realign._classify.signal import read_steps
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.segment import SignalSegment

_MOST_SAMPLES, _MOST_VALUES = 100_000, 10_000_000
_NOISE = 64  # samples before an epoch that are kept too, for the noise model
_BETWEEN = 4  # rows of NaN between stretches
_SAME_CLOCK = 0.05  # by how much stamps and sample counts may disagree: seconds, and a share


@dataclass(frozen=True)
class _Marker:
    time: float
    sample: float  # its place in the input
    position: float  # its place in the kept signal
    stretch: int  # where its stretch begins there


class TrainingSet(Stateful):
    """Each sample is kept once, however many epochs overlap on it.

    The oldest signal is forgotten once the rarer class has more than `memory` markers after it.
    """

    _signal: Calibration[Sliding | None]  # (time, channels), as differences
    _length: Calibration[int]  # rows so far, forgotten ones included
    _markers: Calibration[Sliding]  # position, and 1 for a target

    def __init__(self, span: Span, signal_rate: float, memory: int) -> None:
        self._span, self._signal_rate, self._memory = span, signal_rate, memory
        self._signal, self._length, self._markers = None, 0, Sliding(np.zeros((0, 2)))
        self._last: _Marker | None = None

    @property
    def _oldest(self) -> int:
        return self._length - len(self._signal.rows) if self._signal else 0

    @property
    def count(self) -> int:
        return len(self._markers.rows)

    @property
    def rarer(self) -> int:
        """How many markers the class with fewer has."""
        targets = int(self._markers.rows[:, 1].sum())
        return min(targets, len(self._markers.rows) - targets)

    def append(self, segment: SignalSegment, time: float, sample: float, target: bool) -> None:
        """Add a marker, and whatever of its segment is not yet here."""
        span = self._span
        earliest = max(math.ceil(segment.start * span.rate) + LOBES, span.first - _NOISE)
        marker = self._continued(time, sample, earliest)
        if marker is None:
            self._extend(np.full((_BETWEEN, segment.rows.shape[1]), np.nan, np.float32))
            marker = _Marker(time, sample, self._length - min(earliest, span.first), self._length)
        first = self._length - marker.position
        if (count := math.floor(span.first + span.length - first)) > 0:
            self._extend(read_steps(segment, first, count, span.rate))
        self._last = marker
        gone = np.flatnonzero(self._markers.rows[:, 0] + span.first < self._oldest).max(initial=-1)
        self._markers.append(np.array([marker.position, target]), len(self._markers.rows) - gone)

    def snapshot(self) -> tuple[Array, Array, Array]:
        """Return the signal, the markers' positions in it, and which are targets."""
        assert self._signal
        return (
            self._signal.rows,
            self._markers.rows[:, 0] - self._oldest,
            self._markers.rows[:, 1] > 0,
        )

    def _continued(self, time: float, sample: float, earliest: int) -> _Marker | None:
        """Place a marker in the last stretch, if its segment joins that without a break."""
        if (last := self._last) is None:
            return None
        elapsed = time - last.time
        position = last.position + elapsed * self._span.rate
        drift = abs((sample - last.sample) / self._signal_rate - elapsed)
        kept = max(last.stretch, self._oldest)
        joins = kept <= position + self._span.first and position + earliest <= self._length
        same_clock = drift < _SAME_CLOCK * (1 + abs(elapsed))
        return _Marker(time, sample, position, last.stretch) if joins and same_clock else None

    def _extend(self, rows: Array) -> None:
        """Add some signal, and forget what neither class needs any longer."""
        self._signal, self._length = self._signal or Sliding(rows[:0]), self._length + len(rows)
        positions, targets = self._markers.rows.T
        classes = [positions[targets == target] for target in (0, 1)]
        needed = min(own[-self._memory] if len(own) >= self._memory else 0 for own in classes)
        keep = self._length - max(math.floor(needed) + self._span.first - _NOISE, 0)
        self._signal.extend(rows, min(keep, _MOST_SAMPLES, _MOST_VALUES // rows.shape[1]))
