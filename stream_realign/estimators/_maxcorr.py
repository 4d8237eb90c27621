"""MaxCorr, as Milekovic and Mehring (2016) describe it.

A parabola is fitted to the peak of every pair's cross-correlation. Their sum is quadratic in the
shifts, so one linear system gives its maximum. A repeat searches the same correlations again,
around the shifts so far and half as widely.
"""

from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta
from scipy import linalg

from stream_realign._arrays import Array
from stream_realign._signal.kernel import compiled
from stream_realign._signal.layout import ComponentWindow
from stream_realign.estimators._interface import Trials
from stream_realign.estimators._series import (
    Seconds,
    SeriesEstimator,
    SeriesOptions,
    smoothing_grid,
)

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
        span = self.layout.windows[k]
        series = _stretch(series, span)
        # Settings with one smoothing share the correlations, and many share a search of them.
        shared = trials._shared((span, "correlations"), dict)
        if shared.get("smoothing", ...) != self.options.smoothing:
            shared.clear()
            shared |= {
                "smoothing": self.options.smoothing,
                "table": cross_correlations(series, series),
            }
        shifts, weights = np.zeros(len(series)), trials.weights
        for limit in self._limits(span):
            key = (
                self.options.normalisation == "unbiased",
                self.options.scale,
                limit,
                shifts.tobytes(),
            )
            if key not in shared:
                shared[key] = self._parabolas(shared["table"], shifts, shifts, limit, True)
            system, pull = _normal_equations(*shared[key], weights * self._scale(series), shifts)
            shifts = shifts + linalg.lapack.dposv(system.T, pull, overwrite_a=True)[1]
            shifts -= weights @ shifts / weights.sum()
        return np.clip(shifts, -span.max_lag, span.max_lag), (series, shifts, weights.copy())

    def _score(self, series: Array, model: Any, span: ComponentWindow) -> Array:
        known, known_shifts, weights = model
        series = _stretch(series, span)
        table, shifts = cross_correlations(series, known), np.zeros(len(series))
        for limit in self._limits(span):
            lags, bends = self._parabolas(table, shifts, known_shifts, limit, False)
            bends = bends * weights * self._scale(known)
            pull = (bends * (lags - shifts[:, None] + known_shifts)).sum(axis=1)
            shifts = shifts + pull / np.maximum(bends.sum(axis=1), 1e-30)
        return np.clip(shifts, -span.max_lag, span.max_lag)

    def _limits(self, span: ComponentWindow) -> list[int]:
        seconds = self.options.max_lag
        first = 2 * span.max_lag if seconds is None else seconds * self.layout.rate
        return [max(1, round(first / 2**repeat)) for repeat in range(self.options.repeats)]

    def _scale(self, series: Array) -> Array | float:
        """Return each trial's factor in its correlations. A logarithm's peak does not feel it."""
        if self.options.normalisation != "coeff" or self.options.scale == "log":
            return 1.0
        return np.asarray(1 / (np.linalg.norm(series, axis=1) + 1e-12))

    def _parabolas(
        self, table: Array, at_a: Array, at_b: Array, limit: int, mirror: bool
    ) -> tuple[Array, Array]:
        length = table.shape[2] // 2 + 1
        overlap = length - np.abs(np.arange(1 - length, length))
        unbiased = self.options.normalisation == "unbiased"
        gains = (length / overlap if unbiased else np.ones(len(overlap))).astype(np.float32)
        fit = _parabola_fit(max(1, round(_NEIGHBOURHOOD * self.layout.rate)))
        out = np.zeros((2, len(at_a), len(at_b)), np.float32)
        _peaks(table, gains, at_a, at_b, limit, fit, self.options.scale == "log", mirror, out)
        return out[0], out[1]


@cache
def _parabola_fit(half: int) -> Array:
    """Return the matrix from heights, `half` to each side of a peak, to curvature and slope."""
    return np.linalg.pinv(np.vander(np.arange(-half, half + 1.0), 3))[:2].copy()


def _stretch(series: Array, span: ComponentWindow) -> Array:
    return np.ascontiguousarray(series[:, span.start - span.max_lag : span.stop + span.max_lag])


def cross_correlations(a: Array, b: Array) -> Array:
    """Return sum over t of a[i, t + lag] * b[j, t], (a, b, lags), for lags from 1 - time."""
    length = a.shape[1]
    padded = np.pad(a, ((0, 0), (length - 1, length - 1)))
    moved = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)
    return np.asarray(b @ np.ascontiguousarray(moved.mT), np.float32)


@compiled(fastmath=True)
def _normal_equations(
    lags: Array, bends: Array, scale: Array, shifts: Array
) -> tuple[Array, Array]:
    """Return the linear system for the best change of `shifts`, from the parabolas of j < i.

    Only its lower triangle is filled.
    """
    count = len(shifts)
    system, pull, sums = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for i in range(count):
        own_pull = own_sum = 0.0
        for j in range(i):
            bend = bends[i, j] * scale[i] * scale[j]
            force = bend * (lags[i, j] - shifts[i] + shifts[j])
            system[i, j] = -bend
            own_pull, own_sum = own_pull + force, own_sum + bend
            pull[j] -= force
            sums[j] += bend
        pull[i], sums[i] = own_pull, own_sum
    np.fill_diagonal(system, sums + 1e-6 * sums.mean() / count + 1e-30)
    return system, pull


@compiled(fastmath=True, error_model="numpy", _nrt=False)
def _peaks(
    table: Array,
    gains: Array,
    at_a: Array,
    at_b: Array,
    limit: int,
    fit: Array,
    log: bool,
    mirror: bool,
    out: Array,
) -> None:
    """Fill in each pair's vertex and curvature, if it has a peak. `mirror` does only j < i."""
    zero, half = table.shape[2] // 2, fit.shape[1] // 2
    for i in range(table.shape[0]):
        for j in range(i if mirror else table.shape[1]):
            middle = zero + int(np.rint(at_a[i] - at_b[j]))
            low, high = max(middle - limit, half), min(middle + limit, 2 * zero - half)
            row, factors = table[i, j, low : high + 1], gains[low : high + 1]
            best, top = low, -np.float32(1e30)
            for k in range(high - low + 1):
                value = row[k] * factors[k]
                best, top = low + k if value > top else best, max(value, top)
            slope, bend = 0.0, 0.0
            for m in range(2 * half + 1 if low <= high else 0):
                height = table[i, j, best - half + m] * gains[best - half + m]
                if log and height <= 0:
                    bend = 0.0
                    break
                height = np.log(height) if log else height
                slope += fit[1, m] * height
                bend -= fit[0, m] * height
            if bend > 0:
                out[0, i, j] = best - zero + min(max(slope / (2 * bend), -half), half)
                out[1, i, j] = bend
