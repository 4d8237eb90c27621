"""A trial's power over that of its background, and how much the background fluctuates."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array, lower_median
from stream_realign._base.state import Calibration, Stateful
from stream_realign._signal.artefacts import UNUSUAL
from stream_realign._signal.blocks import block_moments

_BLOCK = 0.05  # seconds
_RUN = 4  # blocks over which the fluctuation is measured, since neighbours are correlated
_SPIKE = 4.0  # times the median block's power
_LARGEST = 10.0  # times the level: a baseline with such a block has a spike, not fluctuation
_RECENT = 0.2  # the weight of the latest baseline in the recent level
_LAST = 5  # baselines, whose median the recent level stays within a factor of 2 of
_RECENT_WORTH = 1.0  # seconds of a trial's own baseline that count as much as the recent level
_MEMORY = 50  # baselines, for the fluctuation


def pooled(envelope: Array, size: int) -> Array:
    """Return the mean power in runs of `size` rows of (time, channels)."""
    return np.asarray(block_moments(envelope, size)[1])


@dataclass(frozen=True)
class BaselinePower:
    """One baseline's power. A missing channel has NaN in its `blocks`."""

    blocks: Array  # (blocks, channels)
    own: Array  # (channels,): its level, with spikes cut down
    recent: Array  # the level before it; each of these two stands in if the other is missing
    expected: Array  # the level to expect after it: between the two


class Background(Stateful):
    """Follows each channel's power in the baselines, which on real brains drifts by a factor of 2.

    The rows of `known` are the recent level, the relative variance of the power in a block, the
    number of baselines seen, and the levels of the last few.
    """

    known: Calibration[Array]

    def __init__(self, channels: int, rate: float, bandwidth: float) -> None:
        self._rate, self.size = rate, max(1, round(_BLOCK * rate))
        self.gaussian = min(1.0, rate / (self.size * bandwidth))  # that variance for plain noise
        self.known = np.tile(np.c_[[np.nan, self.gaussian, 0, *[np.nan] * _LAST]], channels)

    @property
    def level(self) -> Array:
        return np.asarray(self.known[0])

    def measure(self, baseline: Array) -> BaselinePower:
        blocks = pooled(baseline, min(self.size, len(baseline)))
        blocks[-1] += 0 * baseline[len(blocks) * self.size - 1 :].sum(axis=0)  # NaN in the rest
        own = np.minimum(blocks, _SPIKE * lower_median(blocks)).mean(axis=0).astype(np.float64)
        own = np.where(np.isfinite(own) & (own > 0), own, self.level)
        recent = np.where(np.isnan(self.level), own, self.level)
        own = np.minimum(np.maximum(own, recent / _SPIKE), recent * _SPIKE)
        expected = recent + (own - recent) / (1 + _RECENT_WORTH / (_BLOCK * len(blocks)))
        return BaselinePower(blocks, own, recent, expected)

    def learn(self, power: BaselinePower) -> None:
        blocks, own, recent = power.blocks, power.own, power.recent
        alive = blocks.min(axis=0) > 0
        variance, count = self.known[1:3]
        count = count + alive
        level = recent + (own - recent) * np.maximum(1 / np.maximum(count, 1), _RECENT)
        relative = blocks / power.expected.astype(np.float32)
        run = min(_RUN, len(blocks))
        sums = np.cumsum(relative - 1, axis=0)
        sums[run:] = sums[run:] - sums[:-run]
        seen = np.square(sums[run - 1 :]).mean(axis=0) / run
        usable = alive & (relative.mean(axis=0) < UNUSUAL) & (relative.max(axis=0) < _LARGEST)
        seen = np.minimum(seen, _SPIKE * variance)
        variance = variance + np.where(usable, seen - variance, 0) / np.minimum(count + 1, _MEMORY)
        last = np.vstack([self.known[4:], np.where(alive, blocks.mean(axis=0), np.nan)])
        usual = lower_median(last)
        self.known = np.vstack(
            [np.fmin(np.fmax(level, usual / 2), 2 * usual), variance, count, last]
        )

    def share(self, period: float) -> Array:
        """Return how many independent samples of power each channel has in `period` seconds."""
        variance = np.maximum(self.known[1], self.gaussian)
        return np.asarray(period * self._rate / self.size / variance)
