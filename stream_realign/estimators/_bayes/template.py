"""A component's whitened waveform: h in docs/model.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.state import Calibration
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.shrinkage import MAX_RANK, leading_patterns

_WEAKEST_SOURCE = 0.02  # of the template's size


@dataclass(frozen=True)
class Template:
    """The waveform within a `window`, in epochs of `length` samples.

    `by_fold` is (FOLDS + 1, time, channels): one without each fold of the trials, and then one from
    all of them. Each has unit energy.
    """

    window: ComponentWindow
    length: int
    by_fold: Calibration[Array]

    @property
    def whole(self) -> Array:
        """The waveform from all trials, (time, channels)."""
        return np.asarray(self.by_fold[-1])

    @property
    def first(self) -> int:
        """Where the window begins at the earliest shift."""
        return self.window.start - self.window.max_lag

    @property
    def lags(self) -> int:
        """How many whole shifts there are."""
        return 2 * self.window.max_lag + 1

    @cached_property
    def sources(self) -> float:
        """The effective number of spatial sources."""
        strengths = np.sqrt(self._patterns[0])
        strengths = strengths[strengths > _WEAKEST_SOURCE]
        return max(float(strengths.sum() ** 2 / (strengths @ strengths + 1e-30)), 1.0)

    @cached_property
    def placed(self) -> Array:
        """The template in an epoch at each lag, (time, lags, 1 + sources).

        The first column is its power over all channels. The others are its sources' time courses.
        """
        power = np.vecdot(self.whole, self.whole)
        courses = self.whole @ self._patterns[1]
        columns = np.column_stack([power, courses])
        placed = np.zeros((self.length, self.lags, columns.shape[1]), np.float32)
        lag = np.arange(self.lags)
        placed[self.first + np.arange(len(columns))[:, None] + lag, lag] = columns[:, None]
        return placed

    def gram(self, seen: int) -> Array:
        """Return the inner products between lags in an epoch's first samples, (lags, lags)."""
        courses = self.placed[AR_ORDER:seen, :, 1:]
        centred = courses - courses.mean(axis=0)
        by_lag = centred.transpose(1, 0, 2).reshape(self.lags, -1)
        return np.asarray(by_lag @ by_lag.T)

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        return leading_patterns(self.whole, min(MAX_RANK, *self.whole.shape))
