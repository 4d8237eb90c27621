"""Following the noise of a running detector, by the roughness of its score."""

import math

import numpy as np

from stream_realign._arrays import Array, Sliding, median
from stream_realign._detection.matched_filter import bends

_FOLLOWED = 30  # seconds of signal by which the noise is judged
_LEAP = 6.0  # a rise or a fall of the noise by so many times is followed at once
_CHANCE = 1.5  # of its roughness, over the root of their samples


class NoiseLevel:
    """By how much the noise has changed since the calibration. It is judged once a second.

    Until it has been, every score is 0.
    """

    def __init__(self, rate: float) -> None:
        self._second, self._factor, self._seen = max(round(rate), 8), math.inf, 0
        self._last = np.zeros(0)  # scores
        self._bends = Sliding(np.zeros(0))  # over the calibration's greater roughness
        self._new = np.zeros(0)  # those of the present second

    def restart(self) -> None:
        """Note that the next score does not continue the last."""
        self._last = self._last[:0]

    def scaled(self, scores: Array, roughness: tuple[float, float] | None) -> Array:
        """Return (time, filters) in units of the present noise, which the last filter shows."""
        if not (roughness and roughness[0] > 0):
            return scores
        low, high = roughness
        result = np.empty_like(scores)
        start = 0
        while start < len(scores):
            part = scores[start : start + self._second - self._seen % self._second]
            result[start : start + len(part)] = part / self._factor
            joined = np.concatenate([self._last, part[:, -1]])
            self._last = joined[-2:]
            self._new = np.concatenate([self._new, bends(joined) / high])
            self._seen += len(part)
            start += len(part)
            if self._seen % self._second == 0:
                self._judge(low / high)
        return result

    def _judge(self, low: float) -> None:
        latest, self._new = self._new, self._new[:0]
        level = median(self._bends.rows) if len(self._bends.rows) else 0.0
        if not len(latest) or not (now := median(latest)) > 0:
            return
        is_steady = level / _LEAP < now < level * _LEAP
        self._bends.extend(latest, _FOLLOWED * self._second if is_steady else len(latest))
        level, chance = median(self._bends.rows), 1 + _CHANCE / math.sqrt(len(self._bends.rows))
        self._factor = level / min(max(level, low / chance), chance)
