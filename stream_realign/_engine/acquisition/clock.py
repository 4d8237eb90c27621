"""The sample clock: a line through the stamps that follows the true rate and breaks at gaps.

A Kalman filter fits time against sample count. A stamp far off the line is only suspect at first:
late chunks and bunched stamps come back to the line, and a gap does not. If the offset lasts, a new
segment starts at the first suspect sample. Everything is done one sample at a time, so the result
does not depend on how the samples were chunked.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numba import njit

from stream_realign._arrays import Array

_MEMORY = 15.0  # seconds over which the line is fitted
_CONFIRM = 0.25  # seconds of samples for which an offset must last
_LONGEST_BURST = 5.0  # seconds of samples that may arrive at once after a stall
_NOISE = 0.002  # seconds: the stamp noise that the filter assumes; only ratios to it matter
_LEAP = 0.05  # seconds; a stamp further off than this is believed until shown wrong

# The fields of the state vector.
(_COUNT, _ORIGIN, _TIME, _PERIOD, _P00, _P01, _P11, _VARIANCE, _WEIGHT, _FRESH) = range(10)
(_SUSPECTS, _SQUARES, _BLOCK, _BLOCK_SUM, _BLOCK_FIRST, _BREAK, _NOMINAL) = range(10, 17)
(_LAST_OFFSET, _STRANDED, _FIELDS) = range(17, 20)  # stranded: suspects between two close gaps
# The columns of the ring. _SETTLED stands still while samples are suspect; _GUESS does not.
_SETTLED, _GUESS, _STEP = range(3)


@dataclass
class Segment:
    """Samples `start` to `stop` follow one another without a gap. `stop` is None for the last."""

    start: int
    stop: int | None = None


@dataclass(frozen=True)
class Position:
    """A moment among the samples, and the unbroken stretch that it belongs to."""

    index: float
    period: float
    start: int
    stop: int


class Clock:
    """Times the samples of one signal, and remembers the last `history` of them."""

    def __init__(self, rate: float, history: int) -> None:
        self.state = np.zeros(_FIELDS)
        self.state[[_PERIOD, _NOMINAL]] = 1 / rate
        self.state[[_P11, _VARIANCE, _WEIGHT]] = (0.05 / rate) ** 2, 0.01**2, 4
        self.state[[_FRESH, _BREAK]] = 1, -1
        self.ring = np.zeros((history, 3))
        self.gaps = 0
        self._segments: deque[Segment] = deque()

    @property
    def count(self) -> int:
        return int(self.state[_COUNT])

    @property
    def latest(self) -> float:
        """The time of the last sample that is not suspect."""
        return self._settled(self.count - 1)

    @property
    def running(self) -> bool:
        """Whether there are samples, and the next is expected to follow them."""
        return not self.state[_FRESH]

    @property
    def rate(self) -> float:
        return float(1 / self.state[_PERIOD])

    def time_of(self, index: int) -> float:
        """Return the best guess at a recent sample's time."""
        return float(self.ring[index % len(self.ring), _GUESS])

    def interrupt(self) -> None:
        """Start a new segment at the next sample, whatever its stamp."""
        self.state[_FRESH] = 1

    def note_break(self) -> tuple[float, float] | None:
        """Record a break that `tick` stopped at; return the times just before and after it."""
        start = int(self.state[_BREAK])
        if start < 0:
            return None
        self._segments.append(Segment(start + int(self.state[_STRANDED])))
        self.state[[_BREAK, _STRANDED]] = -1, 0
        if len(self._segments) == 1:
            return None
        self._segments[-2].stop = start
        self.gaps += 1
        while (self._segments[0].stop or np.inf) < self.count - len(self.ring):
            self._segments.popleft()
        return self._settled(start - 1), self._settled(start)

    def forget_earlier_segments(self) -> None:
        """Keep a marker from being found among samples whose times will come round again."""
        self._segments = deque([self._segments[-1]])

    def locate(self, time: float, span: tuple[float, float], margin: float) -> Position | None:
        """Find `time`, if one remembered segment holds all of `span` around it.

        The line used is that of the sample `margin` past the span, so that the answer is the same
        whenever it is asked for.
        """
        for segment in reversed(self._segments):
            start = max(segment.start, self.count - len(self.ring))
            stop = segment.stop or self.count - int(self.state[_SUSPECTS])
            if start < stop and self._settled(start) - self.state[_NOMINAL] / 2 <= time + span[0]:
                index = _first_from(self.ring, start, stop - 1, time + span[1] + margin)
                settled, _, period = self.ring[index % len(self.ring)].tolist()
                if settled + period / 2 >= time + span[1]:
                    return Position(index + (time - settled) / period, period, start, index + 1)
        return None

    def oldest(self) -> float:
        """Return the time of the oldest remembered sample."""
        return self._settled(max(self._segments[0].start, self.count - len(self.ring)))

    def _settled(self, index: int) -> float:
        return float(self.ring[index % len(self.ring), _SETTLED])


@njit(cache=True, nogil=True)
def _first_from(ring: Array, low: int, high: int, time: float) -> int:
    """Return the first sample in `low..high` that settled at or after `time`, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if ring[middle % len(ring), _SETTLED] >= time:
            high = middle
        else:
            low = middle + 1
    return low


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def tick(stamps: Array, until: float, s: Array, ring: Array, jumps: Array) -> tuple[int, bool]:
    """Time samples up to the first at or after `until`, or to a break.

    Return how many were taken, and whether one of those two stopped it. `jumps` is set for each
    sample that may not follow from the one before.
    """
    confirm = max(4.0, np.ceil(_CONFIRM / s[_NOMINAL]))
    for i in range(len(stamps)):
        index, stamp = int(s[_COUNT]), stamps[i]
        row, before = ring[index % len(ring)], ring[(index - 1) % len(ring), _SETTLED]
        s[_COUNT] += 1
        s[_TIME] += s[_PERIOD]
        offset = stamp - s[_ORIGIN] - s[_TIME] if np.isfinite(stamp) else 0.0
        tolerance = max(0.75 * s[_PERIOD], _NOISE, 5 * np.sqrt(s[_VARIANCE]))
        jumps[i] = s[_FRESH] > 0 or (abs(offset) > tolerance and s[_SUSPECTS] == 0)
        if s[_FRESH]:
            s[_STRANDED] = 0
            _restart(s, ring, index, index, offset)
        elif abs(offset) <= tolerance:
            _follow(s, offset)
            row[_GUESS] = s[_ORIGIN] + s[_TIME]
            row[_SETTLED], row[_STEP] = max(row[_GUESS], before), s[_PERIOD]
        else:
            row[_GUESS] = s[_ORIGIN] + s[_TIME] + (offset if abs(offset) > _LEAP else 0.0)
            row[_SETTLED], row[_STEP] = before, s[_PERIOD]
            if _suspect(s, offset, tolerance, confirm):
                _restart(s, ring, index - int(s[_SUSPECTS]) + 1, index, s[_BLOCK_SUM] / s[_BLOCK])
        if s[_BREAK] >= 0 or row[_SETTLED] >= until:
            return i + 1, True
    return len(stamps), False


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _follow(s: Array, offset: float) -> None:
    """Take in a stamp near the line. Any suspects before it were noise after all."""
    count = 1 + s[_SUSPECTS]
    s[_WEIGHT] = min(s[_WEIGHT] + count, max(5 / s[_NOMINAL], 2 * count))
    s[_VARIANCE] += (offset**2 + s[_SQUARES] - count * s[_VARIANCE]) / s[_WEIGHT]
    s[_SUSPECTS] = s[_SQUARES] = s[_BLOCK] = s[_STRANDED] = 0
    s[_P00] += 2 * s[_P01] + s[_P11]
    s[_P01] += s[_P11]
    s[_P11] += _NOISE**2 * (s[_NOMINAL] / _MEMORY) ** 4
    time_gain, period_gain = s[_P00] / (s[_P00] + _NOISE**2), s[_P01] / (s[_P00] + _NOISE**2)
    s[_TIME] += time_gain * offset
    s[_PERIOD] = min(max(s[_PERIOD] + period_gain * offset, s[_NOMINAL] / 2), 2 * s[_NOMINAL])
    s[_P11] -= period_gain * s[_P01]
    s[_P00] *= 1 - time_gain
    s[_P01] *= 1 - time_gain


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _suspect(s: Array, offset: float, tolerance: float, confirm: float) -> bool:
    """Take in a stamp off the line, and return whether the offset has lasted."""
    patient = s[_SUSPECTS] * s[_NOMINAL] < _LONGEST_BURST
    if s[_SUSPECTS] and patient and offset - s[_LAST_OFFSET] > 2 * tolerance:
        s[_STRANDED], s[_BLOCK] = s[_SUSPECTS], 0
    s[_LAST_OFFSET] = offset
    if s[_BLOCK] == 0:
        s[_BLOCK_FIRST], s[_BLOCK_SUM] = offset, 0.0
    s[_SUSPECTS] += 1
    s[_SQUARES] += tolerance**2
    s[_BLOCK] += 1
    s[_BLOCK_SUM] += offset
    if s[_BLOCK] < confirm:
        return False
    catching_up = s[_BLOCK_FIRST] - offset > 0.5 * confirm * s[_PERIOD]
    if catching_up and patient:
        s[_BLOCK] = 0
        return False
    return True


@njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _restart(s: Array, ring: Array, first: int, last: int, offset: float) -> None:
    """Move the line by `offset`, from sample `first` on."""
    s[_ORIGIN] += s[_TIME] + offset
    s[_P00] = _NOISE**2
    s[_TIME] = s[_P01] = s[_FRESH] = s[_SUSPECTS] = s[_SQUARES] = s[_BLOCK] = 0
    s[_BREAK] = first
    for index in range(first, last + 1):
        row = ring[index % len(ring)]
        row[_SETTLED] = row[_GUESS] = s[_ORIGIN] - (last - index) * s[_PERIOD]
        row[_STEP] = s[_PERIOD]
