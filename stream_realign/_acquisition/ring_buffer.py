"""Rings of recent history at a reduced rate, and the stretches that are cut from them."""

import math
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.clock.sample_clock import Position
from stream_realign._arrays import Array
from stream_realign._signal.kernel import kernel
from stream_realign._signal.segment import SignalSegment


@dataclass(frozen=True)
class RingBuffer:
    """Row `j` is written at sample `(j + 1) * step - 1`, and tells of `delay` samples earlier."""

    ring: Array  # (rows, channels)
    step: int
    delay: float

    def cut(self, at: Position, low: float, high: float) -> SignalSegment:
        """Copy `low` to `high` seconds around a position, as far as its segment reaches."""
        zero = (at.index + self.delay + 1) / self.step - 1
        rate = 1 / (at.period * self.step)
        last = min(math.ceil(zero + high * rate), at.stop // self.step - 1)
        first = min(max(math.floor(zero + low * rate), at.start // self.step + 1), last)
        start = first % len(self.ring)
        rows = self.ring[start : start + last + 1 - first].copy()
        if len(rows) <= last - first:
            rows = self.ring.take(np.arange(first, last + 1), axis=0, mode="wrap")
        return SignalSegment(rows, (first - zero) / rate, rate)


@kernel(fastmath={"contract"})
def decimate(samples: Array, seen: int, step: int, ring: Array) -> None:
    """Sum (time, channels) into the ring under triangles `2 * step - 1` samples wide.

    The filter has no feedback, so a NaN spoils only the rows that it falls in.
    """
    for t in range(len(samples)):
        row, phase = divmod(seen + t, step)
        source, this, following = samples[t], ring[row % len(ring)], ring[(row + 1) % len(ring)]
        falling, rising = np.float32((step - phase) / step**2), np.float32(phase / step**2)
        for c in range(len(source)):
            this[c] += falling * source[c]
        if phase == 0:
            following[:] = 0
        else:
            for c in range(len(source)):
                following[c] += rising * source[c]
