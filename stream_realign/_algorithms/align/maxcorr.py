"""MaxCorr, as Milekovic and Mehring (2016) describe it.

A parabola is fitted to the peak of every pair's cross-correlation. Their sum is quadratic in the
shifts, so one linear system gives its maximum. A repeat searches the same correlations again,
around the shifts so far and half as widely.
"""

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta
from numba import njit
from scipy import linalg

from stream_realign._algorithms.align.estimator import Trials
from stream_realign._algorithms.align.layout import Span
from stream_realign._algorithms.align.series import (
    Seconds,
    SeriesEstimator,
    SeriesOptions,
    smoothing_grid,
)
from stream_realign._arrays import Array

_NEIGHBOURHOOD = 0.01  # seconds to each side of a peak, and at least one sample


class MaxCorrOptions(SeriesOptions, frozen=True, kw_only=True):
    """`max_lag` is the largest lag between two trials; by default, twice `max_shift`."""

    max_lag: Seconds | None = None
    scale: Literal["linear", "log"] = "linear"
    normalisation: Literal["none", "unbiased", "coeff"] = "none"
    repeats: Annotated[int, Meta(ge=1, le=10)] = 3


class MaxCorr(SeriesEstimator):
    """Maximises the sum of all pairwise cross-correlations."""

    options_type = MaxCorrOptions

    @staticmethod
    def grid(window: float) -> dict[str, list[Any]]:
        return smoothing_grid(window) | {
            "normalisation": ["none", "unbiased", "coeff"],
            "scale": ["linear", "log"],
            "max_lag": [share * window for share in (0.1, 0.2, 0.4, 0.8, 1.6)],
            "repeats": [1, 3],
        }

    def _fit_series(self, series: Array, trials: Trials, k: int) -> tuple[Array, Any]:
        span = self.layout.spans[k]
        series = _stretch(series, span)
        cached = trials.shared((span, "correlations"), dict)  # one table at a time: they are large
        if self.options.smoothing not in cached:
            cached.clear()
            cached[self.options.smoothing] = cross_correlations(series, series)
        table = cached[self.options.smoothing]
        shifts, weights = np.zeros(len(series)), trials.weights
        for limit in self._limits(span):
            lags, bends = self._parabolas(table, series, series, shifts, shifts, limit, True)
            bends *= np.outer(weights, weights)
            lags, bends = lags - lags.T, bends + bends.T
            system = np.diag(bends.sum(axis=1) + 1e-6 * bends.mean() + 1e-30) - bends
            pull = (bends * (lags - shifts[:, None] + shifts)).sum(axis=1)
            shifts = shifts + linalg.cho_solve(linalg.cho_factor(system), pull)
            shifts -= np.average(shifts, weights=weights)
        return np.clip(shifts, -span.reach, span.reach), (series, shifts, weights.copy())

    def _score(self, series: Array, model: Any, span: Span) -> Array:
        known, known_shifts, weights = model
        series = _stretch(series, span)
        table, shifts = cross_correlations(series, known), np.zeros(len(series))
        for limit in self._limits(span):
            lags, bends = self._parabolas(table, series, known, shifts, known_shifts, limit, False)
            bends *= weights
            pull = (bends * (lags - shifts[:, None] + known_shifts)).sum(axis=1)
            shifts = shifts + pull / np.maximum(bends.sum(axis=1), 1e-30)
        return np.clip(shifts, -span.reach, span.reach)

    def _limits(self, span: Span) -> list[int]:
        seconds = self.options.max_lag
        first = 2 * span.reach if seconds is None else seconds * self.layout.rate
        return [max(1, round(first / 2**repeat)) for repeat in range(self.options.repeats)]

    def _parabolas(
        self, table: Array, a: Array, b: Array, at_a: Array, at_b: Array, limit: int, mirror: bool
    ) -> tuple[Array, Array]:
        length, normalisation = a.shape[1], self.options.normalisation
        overlap = length - np.abs(np.arange(1 - length, length))
        gains = length / overlap if normalisation == "unbiased" else np.ones(len(overlap))
        half = max(1, round(_NEIGHBOURHOOD * self.layout.rate))
        log = self.options.scale == "log"
        lags, bends = _peaks(table, gains.astype(np.float32), at_a, at_b, limit, half, log, mirror)
        if normalisation == "coeff" and not log:
            bends /= np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)) + 1e-30
        return lags, bends


def _stretch(series: Array, span: Span) -> Array:
    return np.ascontiguousarray(series[:, span.start - span.reach : span.stop + span.reach])


def cross_correlations(a: Array, b: Array) -> Array:
    """Return sum over t of a[i, t + lag] * b[j, t], (a, b, lags), for lags from 1 - time."""
    length = a.shape[1]
    padded = np.pad(a, ((0, 0), (length - 1, length - 1)))
    moved = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)
    return np.asarray(b @ np.ascontiguousarray(moved.mT), np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _peaks(
    table: Array,
    gains: Array,
    at_a: Array,
    at_b: Array,
    limit: int,
    half: int,
    log: bool,
    mirror: bool,
) -> tuple[Array, Array]:
    """Return each pair's vertex and curvature, 0 if it has no peak. `mirror` does only j < i."""
    lags, bends = np.zeros(table.shape[:2]), np.zeros(table.shape[:2])
    zero = table.shape[2] // 2
    offsets = np.arange(-half, half + 1).astype(np.float64)
    linear = offsets / np.sum(offsets**2)
    centred = offsets**2 - np.mean(offsets**2)
    quadratic = centred / np.sum(centred**2)
    for i in range(table.shape[0]):
        for j in range(i if mirror else table.shape[1]):
            middle = zero + round(at_a[i] - at_b[j])
            low, high = max(middle - limit, half), min(middle + limit, 2 * zero - half)
            best, top = -1, -np.float32(1e30)
            for lag in range(low, high + 1):
                value = table[i, j, lag] * gains[lag]
                if value > top:
                    best, top = lag, value
            if best < 0:
                continue
            slope, bend = 0.0, 0.0
            for m in range(2 * half + 1):
                height = np.float64(table[i, j, best - half + m] * gains[best - half + m])
                if log and height <= 0:
                    bend = 0.0
                    break
                height = np.log(height) if log else height
                slope += linear[m] * height
                bend -= quadratic[m] * height
            if bend > 0:
                lags[i, j] = best - zero + min(max(slope / (2 * bend), -half), half)
                bends[i, j] = bend
    return lags, bends
