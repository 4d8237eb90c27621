"""All that is done to every sample, in one kernel: clock, decimation, envelope, threshold."""

import math

import numpy as np
from numba import njit

from stream_realign._algorithms.broadband import envelope
from stream_realign._algorithms.broadband.envelope import Design, State
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.clock import Clock, tick
from stream_realign._engine.acquisition.ring_buffer import RingBuffer, decimate
from stream_realign.config import Onsets

BLOCK = 2048  # the most samples in one call of the kernel
_NO_BAND = Design(np.zeros((0, 5), np.float32), 1, 0, 0.0, 0.0, False, 1, BLOCK)


class FrontEnd:
    """Keeps `history` seconds of the potential at `rate` or above, and of the envelope."""

    def __init__(
        self,
        signal_rate: float,
        channels: int,
        history: float,
        rate: float | None,
        band: Onsets | None,
    ) -> None:
        samples = math.ceil(history * signal_rate)
        self.clock = Clock(signal_rate, samples)
        step = max(1, int(signal_rate / rate)) if rate else 1
        ring = np.full((samples // step + 3 if rate else 0, channels), 0.0, np.float32)
        self.potential = RingBuffer(ring, step, step - 1)
        filters = envelope.design(band, signal_rate, channels) if band else _NO_BAND
        rows = samples // filters.step + 3 if band else 0
        self.broadband = envelope.new_state(filters, channels, rows, BLOCK)
        self.envelope = RingBuffer(self.broadband.envelope, filters.step, filters.delay)
        self.referenced = filters.reference
        # numba takes several microseconds to recognise a named tuple, and far less for its fields.
        self._arguments = (
            (self.clock.state, self.clock.ring, np.zeros(BLOCK, np.bool_), step, ring),
            tuple(filters),
            tuple(self.broadband),
        )

    def advance(self, samples: Array, stamps: Array, until: float) -> tuple[int, bool, int]:
        """Take up to `BLOCK` samples, stopping after one at `until` or at a break in the clock.

        Return how many were taken, whether it stopped, and how many `crossings` were filled.
        """
        return _advance(samples, stamps, until, *self._arguments)


@njit(cache=True, nogil=True)
def _advance(
    samples: Array, stamps: Array, until: float, timing: tuple, filters: tuple, state: tuple
) -> tuple[int, bool, int]:
    clock, times, jumps, step, ring = timing
    seen = int(clock[0])
    taken, stopped = tick(stamps, until, clock, times, jumps)
    if len(ring):
        decimate(samples[:taken], seen, step, ring)
    broadband, found = State(*state), 0
    if len(broadband.envelope):
        found = envelope.advance(samples[:taken], jumps, seen, Design(*filters), broadband)
    return taken, stopped, found
