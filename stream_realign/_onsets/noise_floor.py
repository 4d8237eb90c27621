"""The least power of the last moments, by which a threshold set for false alarms is raised.

Baselines reach the detector seconds after they happen, and not at all while learning is frozen or
no markers come. Meanwhile a channel that has turned noisy would fire again and again. A response
does not raise the floor until it has lasted a second, and by then its onset has been sent.
"""

from collections import deque

import numpy as np

from stream_realign._acquisition.ring_buffer import RingBuffer
from stream_realign._arrays import Array
from stream_realign._onsets.power import pooled

_PIECE, _PIECES = 0.25, 5  # seconds, and how many are kept
_USUAL = 0.85  # the second lowest piece's power in plain noise, over the mean


class NoiseFloor:
    """`follow` is to be called when `due` samples have been seen."""

    def __init__(self, rate: float, seen: int) -> None:
        self._size = round(_PIECE * rate)
        self.due = seen + self._size
        self._pieces: deque[Array] = deque(maxlen=_PIECES)

    def follow(self, envelope: RingBuffer, seen: int) -> None:
        rows = np.arange((seen - self._size) // envelope.step, seen // envelope.step)
        self._pieces.append(pooled(envelope.ring.take(rows, axis=0, mode="wrap"), len(rows))[0])
        self.due = seen + self._size

    def over(self, power: Array) -> Array | float:
        """Return by how much the envelope now exceeds that of a background of `power`, or 1."""
        if len(self._pieces) < _PIECES:
            return 1.0
        return np.asarray(np.sqrt(np.fmax(np.sort(self._pieces, axis=0)[1] / (_USUAL * power), 1)))
