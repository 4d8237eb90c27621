"""Telling bad data: channels that are missing, and signal with far more than its usual power.

Trials, the samples within one, and the noise that is whitened are all weighted by the same rule.
"""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import HUGE, Array, lower_median, median

UNUSUAL = 3.0  # times the usual power
_GROSS = 2.5  # times the limit


def missing_channels(rows: Array) -> Array:
    """Return which columns of (time, channels) are constant, or anywhere NaN or absurdly large."""
    least, most = rows.min(axis=0), rows.max(axis=0)
    return np.asarray(~((least > -HUGE) & (least < most) & (most < HUGE)))


def weight(power: Array, limit: Array | float) -> Array:
    """Return 1 up to the limit, and beyond it the inverse of the excess."""
    return np.asarray(1 / np.maximum(power / limit, 1))


def channel_power(epochs: Array) -> Array:
    """Return each channel's variance, (..., channels)."""
    return np.asarray(epochs.var(axis=-2, dtype=np.float64))


def step_sizes(epochs: Array) -> Array:
    """Return each channel's usual change in one sample, from (trials, time, channels).

    It measures a channel's gain, and drifts, blinks and responses hardly move it.
    """
    steps = np.abs(np.diff(epochs[-50:], axis=1)).reshape(-1, epochs.shape[2])
    return np.asarray(np.quantile(steps, 0.75, axis=0), np.float32)


@dataclass(frozen=True)
class ArtefactCriterion:
    """The usual power of each channel, and how far above it trials ordinarily come."""

    scale: Array  # (channels,): 1 / usual power, or 0 for a dead channel
    limit: float

    @classmethod
    def of(cls, powers: Array) -> "ArtefactCriterion":
        """Learn from (trials, channels). A response whose size varies much raises the limit."""
        usual = lower_median(powers)
        screen = cls(np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0), UNUSUAL)
        logs = np.log(screen._ratios(powers))
        spread = 1.4826 * median(np.abs(logs - median(logs)))
        return cls(screen.scale, max(UNUSUAL, float(np.exp(min(3.5 * spread, 20)))))

    def weights(self, powers: Array) -> Array:
        """Return 1 for each ordinary trial, and less the further one is past the limit."""
        return np.maximum(weight(self._ratios(powers), self.limit), 1e-4) ** 2

    def excess(self, power: Array) -> float | None:
        """Return how many times its usual power most of a trial has, if that is far too much."""
        ratios = np.sort((power * self.scale)[self.scale > 0])
        middle = float(ratios[(len(ratios) - 1) // 2]) if ratios.size else 0.0
        return middle if middle > _GROSS * self.limit else None

    def _ratios(self, powers: Array) -> Array:
        return np.asarray(powers @ self.scale / max(np.count_nonzero(self.scale), 1) + 1e-9)
