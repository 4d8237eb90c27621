"""The latest signal at a template's rate, and the filters' scores on it."""

import math

import numpy as np
from numpy.lib.stride_tricks import as_strided

from stream_realign._acquisition.clock.sample_clock import Clock
from stream_realign._acquisition.ring_buffer import RingBuffer
from stream_realign._arrays import HUGE, Array, Sliding
from stream_realign._signal.resampling import LOBES, resample

_SETTLED = 2  # rows that a track needs before its first whole one


class RecentSignal:
    """Sample 0 at this `rate` lies just after the signal's first, whenever the search began."""

    def __init__(self, track: RingBuffer, clock: Clock, signal_rate: float, rate: float) -> None:
        self.rate = rate
        self._track = track
        self._clock = clock
        self._stride = signal_rate / track.step / rate  # rows of the track to a sample
        self._rows_ahead = LOBES * max(self._stride, 1)  # that resampling reads
        self.reach = math.ceil(2 * self._rows_ahead / self._stride) + 1  # samples that a row moves
        self.next = self._complete()
        self._unsound_until = -1
        self._last: Array | None = None
        self._steps = Sliding(np.zeros((0, track.ring.shape[1]), np.float32))
        self._jumps: list[int] = []

    def forget(self) -> None:
        """Score nothing that reaches back before now."""
        self._unsound_until = self._complete() + self.reach

    def pass_over(self, jumps: Array) -> None:
        """Ignore what the signal does at these of its samples, where some may have been lost."""
        rows = jumps // self._track.step - _SETTLED - 2 * self._rows_ahead
        self._jumps += np.ceil(rows / self._stride).astype(int).tolist()

    def scores(self, weights: Array) -> Array:
        """Return the new scores, (time, filters), of weights that are (filters, taps, channels)."""
        count = self._complete() - self.next
        if count < 1:
            return np.zeros((0, len(weights)))
        filters, taps, channels = weights.shape
        self._steps.extend(self._new_steps(count), count + 2 * taps)
        self.next += count

        steps = self._steps.rows
        count = min(count, len(steps) - taps + 1, self.next - self._unsound_until - taps)
        if count < 1:
            return np.zeros((0, filters))
        # Each score is one inner product, so that it is the same in chunks of any size.
        needed = steps[-count - taps + 1 :]
        windows = as_strided(needed, (count, 1, taps * channels), (4 * channels, 0, 4))
        return np.vecdot(windows, weights.reshape(filters, -1)).astype(float)

    def position_of(self, sample: float) -> float:
        """Return where a sample at this rate lies among the signal's own."""
        return (self._centre(sample) + 1) * self._track.step - 1 - self._track.delay

    def last_needed_for(self, sample: int) -> int:
        """Return the last of the signal's own samples that a score needs."""
        row = math.ceil(self._centre(sample) + self._rows_ahead - 1e-9)
        return (row + 1) * self._track.step - 1

    def _centre(self, sample: float) -> float:
        return _SETTLED + self._rows_ahead + sample * self._stride

    def _complete(self) -> int:
        """Return how many samples the signal so far gives."""
        newest = self._clock.count // self._track.step - 1
        room = newest - self._rows_ahead - self._centre(0) + 1e-9
        return max(math.floor(room / self._stride) + 1, 0)

    def _new_steps(self, count: int) -> Array:
        """Return the differences between the next samples, with 0 where there is no signal."""
        centre = self._centre(self.next)
        first = math.floor(centre - self._rows_ahead)
        rows = np.arange(first, self._clock.count // self._track.step)
        near = self._track.ring.take(rows, axis=0, mode="wrap")
        samples = resample(near, centre - first, self._stride, count)

        before = samples[:1] if self._last is None else self._last
        self._last = samples[-1:]
        with np.errstate(invalid="ignore", over="ignore"):
            steps = samples - np.concatenate([before, samples[:-1]])
            steps[~(np.abs(steps) < HUGE)] = 0
        for jump in self._jumps:
            start = jump - self.next
            steps[max(start, 0) : max(start + self.reach + 1, 0)] = 0
        self._jumps = [jump for jump in self._jumps if jump + self.reach >= self.next + count]
        return steps
