"""The sample clock: each sample's time, and the segments between gaps.

`line` fits a line under the stamps, and `review` decides what it means when they leave
it. This module keeps the result, and finds markers among the samples.
"""

import bisect
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from stream_realign._acquisition.clock import line
from stream_realign._acquisition.clock.doubts import Doubts
from stream_realign._acquisition.clock.line import tick
from stream_realign._acquisition.clock.review import (
    Action,
    Finding,
    LateRun,
    Stamps,
    review_early,
)
from stream_realign._arrays import Array

__all__ = ["Clock", "Position", "tick"]

_RESET = 1.0  # seconds
_WRAPPED = 0.5  # seconds: with a later stamp, a counter may have come round in the loss
_SLIGHT = 0.02  # seconds: a trial may span a counted loss up to this, if the stamps cannot show it
_DOUBT = 0.003  # the SD of a rate that is in doubt, as a share of the nominal one
_MOVES, _MOVES_WITHIN = (
    4,
    10.0,
)  # so many moves of the line in so many seconds put its rate in doubt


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
    """Times the samples of one signal, and remembers the last `history` of them.

    Samples go in through `tick`. Whenever that stops, `note_break` must be called.
    """

    def __init__(self, rate: float, history: int) -> None:
        self.state = np.zeros(line.FIELDS)
        self.state[[line.PERIOD, line.NOMINAL]] = 1 / rate
        self.state[[line.P11, line.FRESH, line.GATE]] = (line.RATE_ERROR / rate) ** 2, 1, line.LEAP
        self.ring = np.zeros((history, line.COLUMNS))
        self.gaps = 0
        self.has_counter = self._uncounted_gap = False
        self.counted_from = 0  # the first sample since the last gap of unknown length
        self.doubts = Doubts(rate)
        self._lost: deque[tuple[int, int]] = deque(maxlen=1000)  # a sample, and all lost before it
        self._nominal = 1 / rate
        self._segments: deque[Segment] = deque()
        self._late = LateRun(0)
        self._moves: deque[int] = deque(maxlen=_MOVES)

    @property
    def count(self) -> int:
        return int(self.state.item(line.COUNT))

    @property
    def latest(self) -> float:
        """The time of the last settled sample."""
        return self._settled(self.count - 1)

    @property
    def running(self) -> bool:
        """Whether there are samples, and the next is expected to follow them."""
        return not self.state.item(line.FRESH)

    @property
    def set_back(self) -> bool:
        """Whether the last stamp lay far before the line: a reset, if it lasts."""
        return bool(self.state.item(line.OFFSET) < -_RESET and self.state.item(line.UNSETTLED))

    @property
    def rate(self) -> float:
        return 1 / float(self.state[line.PERIOD])

    @property
    def late_for(self) -> float:
        """For how many seconds every stamp has been late."""
        return (self.count - 1 - float(self.state[line.TOUCHED])) * self._nominal

    @property
    def counted(self) -> bool:
        """Whether a channel counts the samples, and has shown every loss so far."""
        return self.has_counter and not self._uncounted_gap

    @property
    def scatter(self) -> float:
        """The SD of the earliest stamps around the line; 0 if the line follows their mean."""
        s = self.state
        return 0.0 if s.item(line.SYMMETRIC) > 0.5 else float(s.item(line.VARIANCE) ** 0.5)

    @property
    def error(self) -> float:
        """The SD of the line's error, if the stamps' delay does not wander."""
        return float(max(min(self.state.item(line.P00), self.state.item(line.VARIANCE)), 0) ** 0.5)

    def number_of(self, index: int) -> int:
        """Return a recent sample's place among all that the counter has counted."""
        return index + next((lost for at, lost in reversed(self._lost) if at <= index), 0)

    def earliest_since(self, first: int) -> tuple[int, float, float]:
        """Return the sample whose stamp was least late, that stamp, and its time on the line."""
        rows = self.ring.take(np.arange(first, self.count), axis=0, mode="wrap")
        stamps, times = rows[:, line.STAMP], rows[:, line.LINE]
        row = int(np.argmin(stamps - times))
        return self.count - len(stamps) + row, float(stamps[row]), float(times[row])

    def hold_to(self, time: float, period: float) -> None:
        """Take a better line, on which the last sample is at `time`."""
        s = self.state
        later = time - s[line.ORIGIN] - s[line.TIME]
        s[[line.TIME, line.OFFSET]] += later, -later
        s[[line.PERIOD, line.P00, line.P01, line.P11]] = period, 0, 0, 0

    def skip(self, lost: int, stamp: float) -> None:
        """Note samples `lost` before the next, unless its `stamp` leaves no time for them."""
        s, count = self.state, self.count
        missing, gate = lost * s[line.PERIOD], s[line.GATE]
        time = s[line.ORIGIN] + s[line.TIME] + missing + s[line.PERIOD]
        if not self.running or not stamp > time - max(gate, s[line.SPREAD]):
            return
        if stamp > time + _WRAPPED:
            self.interrupt()
            return
        self._lost.append((count, self.number_of(count) - count + lost))
        s[line.TIME] += missing
        if missing > min(gate, _SLIGHT):
            self._settle(count - int(s[line.UNSETTLED]), count)
            self._start_segment(count, count)

    def time_of(self, index: int) -> float:
        """Return the best guess at a recent sample's time, even if it has not settled."""
        return float(self.ring.item(index % len(self.ring), line.GUESS))

    def settled_time_of(self, index: int) -> float:
        """Return the time of a recent sample that has settled."""
        return float(self.ring.item(index % len(self.ring), line.LINE))

    def interrupt(self) -> None:
        """Start a new segment at the next sample, whatever its stamp."""
        self.state[line.FRESH] = 1

    def note_break(self) -> tuple[float, float] | None:
        """Review what `tick` stopped at. At a break, return the times just before and after it."""
        s = self.state
        if not (block := int(s.item(line.REVIEW))):
            return None
        count, s[line.REVIEW] = self.count, 0
        stop = count - int(s[line.UNSETTLED])  # of the samples that are known to be on the line
        if s[line.FRESH]:
            finding, stop = Finding(Action.BREAK, count - 1, s[line.OFFSET]), min(stop, count - 1)
        else:
            finding = self._review(block)
            self._uncounted_gap |= finding.action is Action.BREAK and 0 < finding.offset < _WRAPPED
            if finding.action is Action.BREAK and finding.offset > 0:
                self.doubts.note_gap(int(s[line.TOUCHED]) + 1, finding.first, finding.offset)
            elif finding.action is Action.MOVE:
                self.doubts.note_move(count, finding.offset)
        if finding.action is Action.SETTLE:
            self._settle(stop, finding.first)
        elif finding.action is not Action.WAIT:
            self._move(finding)
        if finding.action is not Action.BREAK:
            return None
        self.counted_from = finding.first
        return self._start_segment(stop, finding.first)

    def forget_segments_after(self, time: float) -> None:
        """Keep a marker from being found among samples whose times will come round again."""
        self._segments = deque(
            s for s in self._segments if s.stop is None or self._settled(s.stop - 1) < time
        )

    def locate(self, time: float, span: tuple[float, float], margin: float) -> Position | None:
        """Find `time`, if one remembered segment holds all of `span` around it.

        The line used is that of the sample `margin` past the span, so that the answer is the same
        whenever it is asked for.
        """
        count, size = self.count, len(self.ring)
        for segment in reversed(self._segments):
            start = max(segment.start, count - size)
            stop = segment.stop or count - int(self.state.item(line.UNSETTLED))
            if start < stop and self._settled(start) - self._nominal / 2 <= time + span[0]:
                index = self._first_from(start, stop - 1, time + span[1] + margin)
                settled, on_line, _, period, _ = self.ring[index % size].tolist()
                if settled + period / 2 >= time + span[1]:
                    return Position(index + (time - on_line) / period, period, start, index + 1)
        return None

    def oldest(self) -> float:
        """Return the time of the oldest remembered sample."""
        return self._settled(max(self._segments[0].start, self.count - len(self.ring)))

    def _settled(self, index: int) -> float:
        return float(self.ring.item(index % len(self.ring), line.SETTLED))

    def _first_from(self, low: int, high: int, time: float) -> int:
        """Return the first sample in `low..high` that settled at or after `time`, or `high`."""
        if low == high or self._settled(high - 1) < time:  # as it is unless the marker came late
            return high
        return bisect.bisect_left(range(high), time, low, key=self._settled)

    def _rows(self, first: int, stop: int) -> Array:
        return np.arange(max(first, self.count - len(self.ring)), stop) % len(self.ring)

    def _review(self, block: int) -> Finding:
        s, count = self.state, self.count
        unsettled = min(int(s[line.UNSETTLED]), len(self.ring) - 1)
        rows = self.ring[self._rows(count - max(block, unsettled) - 1, count)]
        offsets = rows[:, line.STAMP] - rows[:, line.LINE]
        usual = s[[line.NOMINAL, line.PERIOD, line.GATE, line.SPREAD]].tolist()
        stamps = Stamps(offsets, count, block, unsettled, *usual)
        if offsets[-block:].min() < -stamps.gate:
            finding = review_early(stamps)
        elif unsettled * self._nominal < line.BLOCK or offsets[-min(block, unsettled) :].min() <= 0:
            return Finding(Action.WAIT)
        else:
            if self._late.start != s[line.TOUCHED] + 1:
                self._late = LateRun(int(s[line.TOUCHED]) + 1)
            finding = self._late.review(stamps, self.counted)
        if finding.offset and finding.slope is None and s[line.SYMMETRIC] > 0.5:
            return replace(finding, offset=float(np.median(offsets[finding.first - count :])))
        return finding

    def _settle(self, first: int, stop: int) -> None:
        """Accept the line for these samples."""
        if first < stop:
            rows, count = self._rows(first, self.count), self.count
            times = self.ring[rows, line.LINE]
            times[len(rows) - (count - stop) :] = -np.inf
            times[0] = max(times[0], self.latest)
            self.ring[rows, line.SETTLED] = np.maximum.accumulate(times)
            self.state[line.UNSETTLED] = count - stop

    def _move(self, finding: Finding) -> None:
        """Move the line, from a sample on."""
        s, count, fresh = self.state, self.count, not self.running
        self._moves.append(count)
        often = len(self._moves) == _MOVES and (count - self._moves[0]) / self.rate < _MOVES_WITHIN
        if finding.slope is not None or (often and finding.action is Action.MOVE):
            period = s[line.PERIOD] + (finding.slope or 0.0)
            s[line.PERIOD] = np.clip(period, self._nominal / 2, 2 * self._nominal)
            s[line.P11] = (_DOUBT * self._nominal) ** 2
            self._moves.clear()
        s[line.ORIGIN] += s[line.TIME] + finding.offset
        s[line.OFFSET] -= finding.offset
        s[[line.TIME, line.P01, line.FRESH, line.SIZE]] = 0
        s[line.P00] = line.LEAP**2 if fresh else s[line.VARIANCE] + (s[line.GATE] / 4) ** 2
        if fresh:
            s[line.GATE] = max(s[line.GATE], line.LEAP)
        first = min(finding.first, count - int(s[line.UNSETTLED]))
        if finding.action is Action.BREAK:
            first = finding.first
        rows = self._rows(first, count)
        times = s[line.ORIGIN] - np.arange(len(rows))[::-1] * s[line.PERIOD]
        # Samples that had settled keep their times: a trial may have been cut by them.
        kept = 0 if finding.action is Action.BREAK else max(len(rows) - int(s[line.UNSETTLED]), 0)
        touches = np.flatnonzero(np.abs(self.ring[rows, line.STAMP] - times) <= s[line.GATE])
        good = max(int(touches[-1]) + 1 if touches.size else len(rows), kept)
        self.ring[rows[kept:], line.LINE] = self.ring[rows[kept:], line.GUESS] = times[kept:]
        self.ring[rows[kept:], line.STEP] = s[line.PERIOD]
        floor = -np.inf if finding.action is Action.BREAK else self.latest
        settled = np.maximum(np.minimum(times[kept:], times[good - 1]), floor)
        self.ring[rows[kept:], line.SETTLED] = settled
        s[line.UNSETTLED] = len(rows) - good
        s[line.TOUCHED] = count - 1 - s[line.UNSETTLED]

    def _start_segment(self, stop: int, start: int) -> tuple[float, float] | None:
        """End the last segment at `stop`. The samples from there to `start` have no known time."""
        self._segments.append(Segment(start))
        if len(self._segments) == 1:
            return None
        self._segments[-2].stop = stop
        self.gaps += 1
        while (self._segments[0].stop or np.inf) < self.count - len(self.ring):
            self._segments.popleft()
        return self._settled(stop - 1), self._settled(start)
