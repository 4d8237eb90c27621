"""The line under many minutes of stamps, for a link whose delay wanders.

The clock's own line follows the last 15 s, and so follows a delay that stays for longer. But an
amplifier's crystal keeps one rate, close to the nominal one, and the shortest delay is the same
all along. So where stamps wander, the clock is held to one straight line under all of them, and
each trial is placed again when the later stamps are known too.
"""

import math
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
_RECENT = 3000  # trials
_LEAST = 0.0002  # seconds: an error below this is not worth keeping
_TOLD = 0.005  # seconds: an error from which the user is warned


class Placing(NamedTuple):
    """How well a trial was placed among the samples, in seconds."""

    late: float  # by how much its epoch was cut too late
    sd: float  # of the error that is left when that is put right
    doubtful: bool = False  # see `Doubts`


class _Placed(NamedTuple):
    """Where the clock put a trial's marker."""

    trial: int
    number: float  # lost ones included
    time: float
    sd: float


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
        self._trials: list[_Placed] = []
        self._recent: deque[tuple[int, int]] = deque(maxlen=_RECENT)  # trials, with their samples
        self._doubtful: dict[int, float] = {}  # each trial's error; replaced, never changed
        self._looked_at: object = None
        self._settled: deque[tuple[int, Placing]] = deque(maxlen=100_000)
        self._wander = self._worst = self._worst_final = 0.0  # the last two, of earlier lines
        self._placed, self._squares = 0, 0.0  # of the clock's own errors at the trials

    @property
    def timing_sd(self) -> float:
        """The SD of what the stamps may have added to the latencies that have been published."""
        if not self._placed:
            return 0.0
        squares = self._squares + sum(error**2 for error in self._doubtful.values())
        return max(math.sqrt(squares / self._placed), self._worst, self._wander)

    def read(self) -> None:
        """Take the earliest of the stamps since the last reading."""
        clock = self._clock
        self._follow_breaks()
        self._find_doubtful_trials()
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
        number = self._clock.number_of(int(sample)) + sample % 1
        placed = _Placed(trial, number, time, sd)
        self._recent.append((trial, int(sample)))
        if sample >= self._began:
            self._trials.append(placed)
        elif sample >= self._former[0]:  # it was cut only after a gap
            self._settled.extend(_placings([placed], self._former[1]))

    def placings(self) -> dict[int, Placing]:
        """Return what is known now of the latest trials, and once each of the earlier ones."""
        latest = _placings(self._trials.copy(), self._line)
        found = dict(latest + [self._settled.popleft() for _ in range(len(self._settled))])
        return found | {trial: Placing(0.0, sd, True) for trial, sd in self._doubtful.items()}

    def warnings(self) -> list[str | None]:
        lost = (
            f"{len(self._doubtful)} trials may be misplaced, since samples seem to have been lost "
            "while the stamps were late. The final analysis leaves them out, unless they are most"
        )
        return [self._describe_wander(), lost if self._doubtful else None]

    def _describe_wander(self) -> str | None:
        if (sd := self.timing_sd) < _TOLD:
            return None
        final = max(self._worst_final, line.sd if (line := self._line) else 0.0)
        final = final or math.sqrt(self._squares / self._placed)
        counter = ", with the sample counter" * self._clock.counted
        return (
            f"the signal's stamps wander, as on a congested link. They may add a jitter of "
            f"{1000 * sd:.0f} ms to the latencies given during the session, and "
            f"{1000 * final:.0f} ms to the final results, which use all stamps{counter}. "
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
        earlier = [each for each in self._trials if each.number < until]
        self._settled.extend(_placings(earlier, self._line))
        self._trials = [trial for trial in self._trials if trial.number >= until]
        self._points = [point for point in self._points if point[0] >= until]
        if self._line:
            self._worst = max(self._worst, self._wander)
            self._worst_final = max(self._worst_final, self._line.sd)

    def _find_doubtful_trials(self) -> None:
        stretches = self._clock.doubts.stretches
        known = [(each.start, each.stop) for each in stretches], self._placed
        if not stretches or known == self._looked_at:
            return
        self._looked_at = known
        trials, samples = np.array(self._recent, np.int64).reshape(-1, 2).T
        for stretch in stretches:
            within = (stretch.start <= samples) & (samples < stretch.stop)
            errors = map(stretch.error_at, samples[within].tolist())
            found = zip(trials[within].tolist(), errors, strict=True)
            self._doubtful = self._doubtful | dict(found)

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


def _placings(trials: list[_Placed], line: _Line | None) -> list[tuple[int, Placing]]:
    if line:
        return [(t.trial, Placing(float(line.at(t.number)) - t.time, line.sd)) for t in trials]
    return [(t.trial, Placing(0.0, t.sd)) for t in trials if t.sd > _LEAST]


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
