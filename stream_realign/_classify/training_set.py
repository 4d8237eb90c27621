"""The labelled markers that the classifier is fitted to, on one continuous signal."""

import math
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.ring_buffer import SignalSegment
from stream_realign._arrays import Array
from stream_realign._classify.model import Span
from stream_realign._classify.signal import read_steps
from stream_realign._core.state import State, nested, part
from stream_realign._signal.resampling import LOBES
from stream_realign._signal.sliding import Sliding

_BLOCK = 512  # samples that are saved, and forgotten, together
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


class TrainingSet:
    """Each sample is kept once, however many epochs overlap on it.

    The oldest signal is forgotten once the rarer class has more than `memory` markers after it.
    """

    def __init__(self, span: Span, signal_rate: float, memory: int) -> None:
        self._span, self._signal_rate, self._memory = span, signal_rate, memory
        self._blocks: dict[int, Array] = {}  # by their first row; they never change
        self._open: list[Array] = []  # the pieces after the last block
        self._length = 0  # rows so far, forgotten ones included
        self._markers = Sliding(np.zeros((0, 2)))  # position, and 1 for a target
        self._last: _Marker | None = None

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
        self._markers.append(np.array([marker.position, target]), len(self._markers.rows) + 1)
        if sum(map(len, self._open)) >= _BLOCK:
            self._seal()

    def snapshot(self) -> tuple[list[Array], Array, Array]:
        """Return the signal's pieces, the markers' positions in it, and which are targets."""
        pieces, markers = [*self._blocks.values(), *self._open], self._markers.rows
        return pieces, markers[:, 0] - (self._length - sum(map(len, pieces))), markers[:, 1] > 0

    def state(self) -> State:
        state = nested("signal", {str(first): rows for first, rows in self._blocks.items()})
        state |= {"open": np.concatenate(self._open)} if self._open else {}
        return state | {"markers": self._markers.rows, "length": np.array(self._length)}

    def restore(self, state: State) -> None:
        blocks = part("signal", state)
        self._blocks = {int(first): blocks[first] for first in sorted(blocks, key=int)}
        self._open = [state["open"]] if "open" in state else []
        self._markers, self._length = Sliding(state["markers"]), int(state["length"])
        self._last = None

    def _continued(self, time: float, sample: float, earliest: int) -> _Marker | None:
        """Place a marker in the last stretch, if its segment joins that without a break."""
        if (last := self._last) is None:
            return None
        elapsed = time - last.time
        position = last.position + elapsed * self._span.rate
        drift = abs((sample - last.sample) / self._signal_rate - elapsed)
        kept = max(last.stretch, next(iter(self._blocks), 0))
        joins = kept <= position + self._span.first and position + earliest <= self._length
        same_clock = drift < _SAME_CLOCK * (1 + abs(elapsed))
        return _Marker(time, sample, position, last.stretch) if joins and same_clock else None

    def _extend(self, rows: Array) -> None:
        self._open.append(rows)
        self._length += len(rows)

    def _seal(self) -> None:
        block, self._open = np.concatenate(self._open), []
        self._blocks[self._length - len(block)] = block
        longest = min(_MOST_SAMPLES, _MOST_VALUES // block.shape[1])
        while len(self._blocks) > 1:
            oldest, following = list(self._blocks)[:2]
            rows = self._markers.rows
            rows = rows[rows[:, 0] + self._span.first >= following]
            rarer = min(rows[:, 1].sum(), len(rows) - rows[:, 1].sum())
            if rarer < self._memory and self._length - oldest <= longest:
                break
            del self._blocks[oldest]
            self._markers = Sliding(rows)
