"""Following the noise of a running detector, by the roughness of its score."""

import math

import numpy as np

from stream_realign._arrays import Array, Sliding, median
from stream_realign._detection.matched_filter import bends

_FOLLOWED = 30  # seconds of signal by which the noise is judged
_FLAT, _LEAP = 0.1, 6.0  # times the noise: a stuck signal, and a rise that is followed at once
_CHANCE = 1.5  # of its roughness, over the root of their samples


class NoiseLevel:
    """By how much the noise has changed since the calibration. It is judged once a second.

    Until it has been, every score is 0.
    """

    def __init__(self, rate: float) -> None:
        self._second, self._factor, self._seen = max(round(rate), 8), math.inf, 0
        self._last = np.zeros(0, np.float32)  # scores
        self._bends = Sliding(np.zeros(0))  # over the calibration's greater roughness
        self._new = np.zeros(0)  # those of the present second

    def restart(self) -> None:
        """Note that the next score does not continue the last."""
        self._last = self._last[:0]

    def scaled(self, scores: Array, roughness: tuple[float, float] | None) -> Array:
        """Return scores in units of the present noise."""
        if not (roughness and roughness[0] > 0):
            return scores
        parts, (low, high) = [], roughness
        for part in np.split(scores, range(-self._seen % self._second, len(scores), self._second)):
            parts.append(part / self._factor)
            joined = np.r_[self._last, part]
            new, self._last = bends(joined), joined[-2:]
            self._new = np.r_[self._new, new / high]
            self._seen += len(part)
            if len(part) and self._seen % self._second == 0:
                self._judge(low / high)
        return np.concatenate(parts)

    def _judge(self, low: float) -> None:
        latest, self._new = self._new, self._new[:0]
        level = median(self._bends.rows) if len(self._bends.rows) else 0.0
        if not len(latest) or median(latest) <= _FLAT * level:
            return
        self._bends.extend(
            latest, len(latest) if median(latest) > _LEAP * level else _FOLLOWED * self._second
        )
        level, chance = median(self._bends.rows), 1 + _CHANCE / math.sqrt(len(self._bends.rows))
        self._factor = level / min(max(level, low / chance), chance)
