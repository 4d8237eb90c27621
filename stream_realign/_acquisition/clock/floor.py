"""The line under many minutes of stamps, for a link whose delay wanders.

The clock's own line follows the last 15 s, and so follows a delay that stays for longer. But an
amplifier's crystal keeps one rate, close to the nominal one, and the shortest delay is the same
all along. So where stamps wander, the clock is held to one straight line under all of them, and
each trial is placed again when the later stamps are known too.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.clock.sample_clock import Clock
from stream_realign._arrays import Array

_WINDOW = 2.0  # seconds, whose earliest stamp is kept
_KEPT = 600  # windows; then the older half is settled, since no crystal is constant for hours
_FEWEST = 5  # windows
_SCATTER, _HEIGHT = 0.008, 0.01  # seconds: beyond both, the stamps wander
_INDEPENDENT = 10.0  # seconds after which a link's delay is another
_CRYSTAL = 5e-4  # the typical error of a rate; headsets have been seen at 0.13 %
_LOSS = 0.16  # seconds: stamps that stay so late for `_FEWEST` windows are put down to a loss
_LEAST = 0.0002  # seconds: an error below this is not worth keeping
_TOLD = 0.005  # seconds: an error from which the user is warned


class Placing(NamedTuple):
    """How well a trial was placed among the samples, in seconds."""

    late: float  # by how much its epoch was cut too late
    sd: float  # of the error that is left when that is put right


class _Line(NamedTuple):
    """Time against the number of a sample, lost ones included."""

    sample: float
    time: float
    period: float
    sd: float  # of what the error in `period` adds to latencies

    def at(self, samples: Array | float) -> Array:
        return np.asarray(self.time + (samples - self.sample) * self.period)


class Floor:
    """Call `read` when the clock has `due` samples. Any thread may ask for the results."""

    def __init__(self, clock: Clock, rate: float) -> None:
        self._clock, self._nominal = clock, 1 / rate
        self.due = self._size = max(4, round(_WINDOW * rate))
        self._read = self._began = 0
        self._points: list[tuple[float, float, float]] = []  # number, stamp, the clock's time
        self._line: _Line | None = None  # only if the stamps have wandered
        self._former: tuple[int, _Line | None] = 0, None  # the last `_began`, and its line
        self._trials: list[tuple[int, float, float, float]] = []  # trial, number, time, SD
        self._settled: deque[tuple[int, Placing]] = deque(maxlen=100_000)
        self._wander = self._worst = self._worst_final = 0.0  # the last two, of earlier lines
        self._placed, self._squares = 0, 0.0  # of the clock's own errors at the trials

    @property
    def timing_sd(self) -> float:
        """The SD of what the stamps may have added to the latencies that have been published."""
        steady = (self._squares / self._placed) ** 0.5 if self._placed else 0.0
        return max(steady, self._worst, self._wander) * bool(self._placed)

    def read(self) -> None:
        """Take the earliest of the stamps since the last reading."""
        clock = self._clock
        self._follow_breaks()
        first, self._read = max(self._read, self._began), clock.count
        self.due = self._read + self._size
        if first >= clock.count:
            return
        index, stamp, timed = clock.earliest_since(first)
        self._points.append((clock.number_of(index), stamp, timed))
        if len(self._points) >= _FEWEST and (self._line or clock.scatter > _SCATTER):
            self._fit()
        if len(self._points) > _KEPT:
            self._settle(self._points[_KEPT // 2][0])

    def place(self, trial: int, sample: float, time: float) -> None:
        """Note where among the samples the stamps have put a marker."""
        self._follow_breaks()
        sd = self._clock.error
        self._placed, self._squares = self._placed + 1, self._squares + sd**2 * (not self._line)
        placed = trial, self._clock.number_of(int(sample)) + sample % 1, time, sd
        if sample >= self._began:
            self._trials.append(placed)
        elif sample >= self._former[0]:  # it was cut only after a gap
            self._settled.extend(_placings([placed], self._former[1]))

    def placings(self) -> dict[int, Placing]:
        """Return what is known now of the latest trials, and once each of the earlier ones."""
        latest = _placings(self._trials.copy(), self._line)
        return dict(latest + [self._settled.popleft() for _ in range(len(self._settled))])

    def warning(self) -> str | None:
        if (sd := self.timing_sd) < _TOLD:
            return None
        final = max(self._worst_final, line.sd if (line := self._line) else 0.0)
        counter = ", with the sample counter" * self._clock.counted
        return (
            f"the signal's stamps wander, as on a congested link. They may add a jitter of "
            f"{1000 * sd:.0f} ms to the latencies given during the session, and "
            f"{1000 * (final or sd):.0f} ms to the final results, which use all stamps{counter}. "
            "If the amplifier itself recorded the markers, name that channel or column in "
            "`markers.channel`; if not, improve the link"
        )

    def _follow_breaks(self) -> None:
        """After a gap of unknown length, the earlier stamps say nothing of the later samples."""
        if self._clock.counted_from > self._began:
            self._begin(self._clock.counted_from)

    def _begin(self, sample: int) -> None:
        self._settle(self._clock.number_of(sample))
        self._former, self._began, self._line = (self._began, self._line), sample, None

    def _settle(self, until: float) -> None:
        self._settled.extend(_placings([t for t in self._trials if t[1] < until], self._line))
        self._trials = [trial for trial in self._trials if trial[1] >= until]
        self._points = [point for point in self._points if point[0] >= until]
        if self._line:
            self._worst = max(self._worst, self._wander)
            self._worst_final = max(self._worst_final, self._line.sd)

    def _fit(self) -> None:
        numbers, stamps, timed = np.transpose(self._points)
        line = _under(numbers, stamps, self._nominal)
        wander = np.median(stamps - line.at(numbers)) > _HEIGHT and self._clock.scatter > _SCATTER
        risen = (stamps - line.at(numbers))[-_FEWEST:].min() > _LOSS and len(stamps) > _FEWEST
        if self._line and risen and not self._clock.counted:
            self._begin(self._clock.count - _FEWEST * self._size)
            self._line = line  # the stamps still wander
            self._fit()
            return
        if wander or (self._line and len(stamps) <= _FEWEST):
            last = self._clock.number_of(self._clock.count - 1)
            self._clock.hold_to(float(line.at(last)), line.period)
        if wander or self._line:
            self._line = line
            self._wander = float(np.hypot(np.std(timed - line.at(numbers)), line.sd))


def _placings(
    trials: list[tuple[int, float, float, float]], line: _Line | None
) -> list[tuple[int, Placing]]:
    if line:
        return [(n, Placing(float(line.at(x)) - time, line.sd)) for n, x, time, _ in trials]
    return [(n, Placing(0.0, sd)) for n, _, _, sd in trials if sd > _LEAST]


def _under(numbers: Array, stamps: Array, nominal: float) -> _Line:
    """Return the likeliest line that no stamp lies before.

    Delays are taken to be exponential, so a rate is the likelier the closer its line can come to
    the stamps on average. The prior of the rate is Cauchy's, which allows a wrong nominal one.
    """
    x = (numbers - numbers.mean()) * nominal
    y = stamps - stamps.mean() - x
    slope = x @ y / (x @ x)
    reach = 3 * np.std(y - slope * x) / x.std() + 1e-9
    slopes = slope + np.linspace(-reach, reach, 241)
    heights = (slopes[:, None] * x - y).max(axis=1) + 1e-9
    chances = (heights.min() / heights) ** max(np.ptp(x) / _INDEPENDENT, 1)
    chances /= 1 + np.square(slopes / _CRYSTAL)
    chances /= chances.sum()
    slope = float(chances @ slopes)
    sd = np.sqrt(chances @ np.square(slopes - slope)) * x.std()
    time = stamps.mean() - (slope * x - y).max()
    return _Line(float(numbers.mean()), float(time), nominal * (1 + slope), float(sd))
