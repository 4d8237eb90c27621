"""All that is done to every sample: clock, decimation, envelope, threshold.

Each is a kernel of its own, so that a session compiles only those that it uses.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.clock.sample_clock import Clock, Position, tick
from stream_realign._acquisition.ring_buffer import RingBuffer, decimate
from stream_realign._arrays import Array
from stream_realign._signal import envelope, references
from stream_realign._signal.segment import SignalSegment
from stream_realign.config import Onsets

BLOCK = 2048  # the most samples in one call of the kernels
_NO_BAND = envelope.Filters(np.zeros((0, 5), np.float32), 1, 0, 0.0, 0.0, "none", 1, BLOCK)


@dataclass(frozen=True)
class EnvelopeSegment(SignalSegment):
    """Some of the envelope, with the power of the common average that was taken from it."""

    common: Array  # (time,): NaN where the average was not subtracted
    sent: Array  # (onsets, 2): the row and channel of each `onset` that was noted in it


@dataclass(frozen=True)
class _EnvelopeRing(RingBuffer):
    common: Array
    sent: deque[tuple[int, int]]  # envelope row and channel, for whoever wants them counted

    def cut(self, at: Position, low: float, high: float) -> EnvelopeSegment:
        segment = super().cut(at, low, high)
        common = RingBuffer(self.common, self.step, self.delay).cut(at, low, high).rows
        first = round(segment.start * segment.rate + (at.index + self.delay + 1) / self.step - 1)
        since = itertools.takewhile(lambda onset: onset[0] >= first, reversed(self.sent))
        sent = np.array(list(since), int).reshape(-1, 2) - (first, 0)
        return EnvelopeSegment(segment.rows, segment.start, segment.rate, common, sent)


class FrontEnd:
    """Keeps `history` seconds of the potential at `rate` or above, and of the envelope."""

    def __init__(
        self,
        signal_rate: float,
        channels: int,
        history: float,
        rate: float | None,
        band: Onsets | None,
        eog: int = 0,
    ) -> None:
        samples = math.ceil(history * signal_rate)
        self.clock = Clock(signal_rate, samples)
        step = max(1, int(signal_rate / rate)) if rate else 1
        ring = np.full((samples // step + 3 if rate else 0, channels), 0.0, np.float32)
        self.potential = RingBuffer(ring, step, step - 1)
        self.eog = RingBuffer(np.zeros((len(ring), eog), np.float32), step, step - 1)
        self.filters = filters = envelope.design(band, signal_rate, channels) if band else _NO_BAND
        rows = samples // filters.step + 3 if band else 0
        self.broadband = state = envelope.new_state(filters, channels, rows, BLOCK)
        sent = deque[tuple[int, int]](maxlen=channels * (rows // filters.refractory + 1))
        self.envelope = _EnvelopeRing(
            state.envelope, filters.step, filters.delay, state.common, sent
        )
        self._jumps = np.zeros(BLOCK, np.bool_)
        self.unpaired: str | None = None  # a warning

    def name_channels(self, names: Sequence[str]) -> list[str]:
        """Pair the contacts for a bipolar reference; return the names of the envelope's columns."""
        if self.filters.reference != "bipolar":
            return list(names)
        self.broadband.neighbours[:] = found = references.neighbours(names)
        self.unpaired = references.describe_unpaired(names, found)
        return [f"{a}-{names[b]}" if b >= 0 else a for a, b in zip(names, found, strict=True)]

    def jumps(self, taken: int) -> Array:
        """Return those of the last `taken` samples that may not follow from the one before."""
        return self.clock.count - taken + self._jumps[:taken].nonzero()[0]

    def advance(
        self, samples: Array, stamps: Array, until: float, eog: Array | None = None
    ) -> tuple[int, bool, int]:
        """Take up to `BLOCK` samples, stopping after one at `until` or at a break in the clock.

        Return how many were taken, whether it stopped, and how many `crossings` were filled.
        """
        clock, potential, found = self.clock, self.potential, 0
        seen = clock.count
        taken, stopped = tick(stamps, until, clock.state, clock.ring, self._jumps)
        if taken < len(samples):
            samples = samples[:taken]
        if len(potential.ring):
            decimate(samples, seen, potential.step, potential.ring)
        if eog is not None:
            decimate(eog[:taken], seen, self.eog.step, self.eog.ring)
        if self.filters is not _NO_BAND:
            found = envelope.advance(samples, self._jumps, seen, self.filters, self.broadband)
        return taken, stopped, found
