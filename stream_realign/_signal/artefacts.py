"""Telling bad data: channels that are missing, and signal with far more than its usual power.

Trials, the samples within one, and the noise that is whitened are all weighted by the same rule.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stream_realign._arrays import HUGE, Array, lower_median, median
from stream_realign._signal.kernel import dense, kernel

UNUSUAL = 3.0  # times the usual power
_CLEANED = 0.8, 4.0  # the sizes that raw data may have beside the same data cleaned
_SHARED_GAIN = 1.3  # the factor within which two measures of a gain agree
_TWO_DAYS = 1.5  # the factor within which the noise of one setup varies
_GROSS = 2.5  # times the limit


def missing_channels(rows: Array) -> Array:
    """Return which columns of (time, channels) are constant, or anywhere NaN or absurdly large."""
    return ~(channel_power(rows, float(HUGE)) > 0)


def weight(power: Array, limit: Array | float) -> Array:
    """Return 1 up to the limit, and beyond it the inverse of the excess."""
    return np.asarray(1 / np.maximum(power / limit, 1))


def channel_power(epochs: Array, largest: float = np.inf) -> Array:
    """Return each channel's variance in (..., time, channels); NaN past the `largest` value."""
    sums = np.zeros((2, *epochs.shape[:-2], epochs.shape[-1]))
    stacked = dense(epochs).reshape(-1, *epochs.shape[-2:])
    _variances(stacked, largest, *sums.reshape(2, len(stacked), epochs.shape[-1]))
    return np.asarray(sums[1])


@kernel(fastmath={"contract"})
def _variances(epochs: Array, largest: float, means: Array, squares: Array) -> None:
    length = epochs.shape[1]
    for i in range(len(epochs)):
        first, mean, square = epochs[i, 0], means[i], squares[i]
        for t in range(length):
            row = epochs[i, t]
            for c in range(len(row)):
                value = np.float64(row[c]) - first[c] if abs(row[c]) < largest else np.nan
                mean[c] += value
                square[c] += value * value
        for c in range(len(first)):
            square[c] = square[c] / length - (mean[c] / length) ** 2


def usual_steps(steps: Array) -> Array:
    """Return each channel's usual difference in (time, channels), or NaN if it has none.

    It measures a channel's gain, and blinks and responses hardly move it.
    """
    ordered = np.sort(np.abs(steps), axis=0)  # NaN comes last
    known = len(steps) - np.isnan(ordered).sum(axis=0)
    return np.asarray(ordered[3 * known // 4, np.arange(steps.shape[1])])


def trend(steps: Array) -> Array:
    """Return the parabola through each channel's known differences, (..., time, channels)."""
    known = np.isfinite(steps)
    powers, inverse = _parabolas(steps.shape[-2])
    if known.all():
        return np.asarray(powers @ (inverse @ steps), np.float32)
    grams = (powers.T * known.mT[..., None, :]) @ powers + 1e-6 * np.eye(3)
    sums = np.where(known, steps, 0).mT @ powers
    return np.asarray(powers @ np.linalg.solve(grams, sums[..., None])[..., 0].mT, np.float32)


@lru_cache(maxsize=16)
def _parabolas(length: int) -> tuple[Array, Array]:
    """Return the powers of time, (time, 3), and their pseudo-inverse."""
    powers = np.vander(np.linspace(-1, 1, length), 3)
    return powers, np.linalg.pinv(powers)


def step_sizes(epochs: Array) -> Array:
    """Return the `usual_steps` of the latest of (trials, time, channels), whatever their drift."""
    steps = np.diff(epochs[-50:], axis=1)
    steps = np.where(steps == 0, 0, steps - trend(steps))  # so that a stuck channel has none
    return usual_steps(steps.reshape(-1, epochs.shape[2])).astype(np.float32)


def relative_gain(now: Array, then: Array, tolerance: float) -> float:
    """Return the ratio of two days' `usual_steps`, or 1 if it lies within a factor of that.

    One person's channels keep their ratios from day to day, so they share one gain.
    """
    live = (now > 0) & (then > 0)
    gain = median(now[live] / then[live]) if live.any() else 1.0
    return 1.0 if 1 / tolerance < gain < tolerance else gain


def gain_in_any_reference(now: Array, then: Array) -> float:
    """Return the gain of high-passed (trials, time, channels) over others, or 1 if alike.

    It is read from the differences between channels, which no reference changes, and from their
    slow waves, which a low-pass filter leaves. A high-pass filter takes some, hence the wide limit.
    """
    gain = relative_gain(_wave_sizes(now), _wave_sizes(then), tolerance=1.0)
    return 1.0 if _CLEANED[0] < gain < _CLEANED[1] else gain


def steps_left_by_a_filter(now: Array, then: Array) -> float:
    """Return how much of its `step_sizes` a low-pass filter has left to the signal `then`.

    It is 1 if that signal is no smoother than the one `now`. Both are (trials, time, channels).
    """
    in_waves, in_steps = _two_gains(now, then)
    return min(in_waves / in_steps, 1.0)


def plain_gain(now: Array, then: Array) -> float:
    """Return the gain of (trials, time, channels) over others, if slow and fast waves share it.

    It is 1 if they do not, or if the two signals are as alike as two days are.
    """
    in_waves, in_steps = _two_gains(now, then)
    is_shared = abs(np.log(in_waves / in_steps)) < np.log(_SHARED_GAIN)
    return in_steps if is_shared and abs(np.log(in_steps)) > np.log(_TWO_DAYS) else 1.0


def _two_gains(now: Array, then: Array) -> tuple[float, float]:
    """Return the gain as the slow waves show it, and as the steps between samples do."""
    levelled = [epochs - epochs.mean(axis=1, keepdims=True) for epochs in (now, then)]
    in_waves = relative_gain(_wave_sizes(levelled[0]), _wave_sizes(levelled[1]), tolerance=1.0)
    return in_waves, relative_gain(step_sizes(now), step_sizes(then), tolerance=1.0)


def _wave_sizes(epochs: Array) -> Array:
    if epochs.shape[2] > 1:
        epochs = epochs - epochs.mean(axis=2, keepdims=True)
    return np.asarray(np.median(np.sqrt(np.square(epochs).mean(axis=1)), axis=0))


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
