"""Realignment by a sliding quadratic discriminant (Milekovic and Mehring's preprint, section 2.3).

The half of the trials that lie closest together in a few equidistant samples stand for the
response; the same trials at every other shift stand for the baseline.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from stream_realign._arrays import Array
from stream_realign._signal.kernel import compiled
from stream_realign._signal.lags import peak
from stream_realign._signal.layout import ComponentWindow
from stream_realign.estimators._interface import Trials
from stream_realign.estimators._series import (
    SeriesEstimator,
    SeriesOptions,
    smoothing_grid,
    windows,
)

_BORROWED = 8.0  # trials
_USABLE = 0.1  # trials of less weight, artefacts, are kept out of the tight half


class QdaOptions(SeriesOptions, frozen=True, kw_only=True):
    """The features span a share `extent` of the window, placed from its start (0) to end (1)."""

    features: Annotated[int, Meta(ge=2, le=64)] = 4
    extent: Annotated[float, Meta(gt=0, le=1)] = 0.6
    position: Annotated[float, Meta(ge=0, le=1)] = 0.5


@dataclass(frozen=True)
class _Gaussian:
    mean: Array
    precision: Array

    def distance(self, features: Array) -> Array:
        centred = features - self.mean
        return np.asarray(np.vecdot(centred @ self.precision, centred))


class Qda(SeriesEstimator):
    """Shifts each trial to where it most probably belongs to the response class."""

    options_type = QdaOptions

    @staticmethod
    def grid(window: float) -> dict[str, list[Any]]:
        placing = {"extent": [0.2, 0.5, 0.75, 1.0], "position": [0.0, 0.5, 1.0]}
        return smoothing_grid(window) | {"features": [2, 4, 8, 12]} | placing

    def _fit_series(self, series: Array, trials: Trials, k: int) -> tuple[Array, Any]:
        span = self.layout.windows[k]
        usable = trials.weights >= min(_USABLE, np.median(trials.weights))
        features = self._features(series[usable], span)
        at_marker = np.ascontiguousarray(features[:, span.max_lag])
        tight = features[tightest_half(at_marker @ at_marker.T)]
        response = tight[:, span.max_lag]
        baseline = np.delete(tight, span.max_lag, axis=1).reshape(-1, tight.shape[2])
        broad = np.atleast_2d(np.cov(baseline.T))
        broad += (1e-4 * np.trace(broad) / len(broad) + 1e-12) * np.eye(len(broad))
        # A few trials cannot span the features: borrow some covariance from the baseline.
        centred = response - response.mean(axis=0)
        narrow = (centred.T @ centred + _BORROWED * broad) / (len(response) - 1 + _BORROWED)
        model = (
            _Gaussian(response.mean(axis=0), np.linalg.inv(narrow)),
            _Gaussian(baseline.mean(axis=0), np.linalg.inv(broad)),
        )
        return self._score(series, model, span), model

    def _score(
        self, series: Array, model: tuple[_Gaussian, _Gaussian], span: ComponentWindow
    ) -> Array:
        features = self._features(series, span)
        return peak(model[1].distance(features) - model[0].distance(features)) - span.max_lag

    def _features(self, series: Array, span: ComponentWindow) -> Array:
        """Return the features at every shift, (trials, lags, features)."""
        extent = self.options.extent * (span.width - 1)
        first = self.options.position * (span.width - 1 - extent)
        points = np.unique(np.linspace(first, first + extent, self.options.features).round())
        return windows(series, span)[:, :, points.astype(int)].astype(np.float64)


@compiled(fastmath=True)
def tightest_half(gram: Array) -> Array:
    """Grow a set from each trial by adding the nearest to its mean; return the least variable."""
    count = len(gram)
    size = max(count // 2, 1)
    squares = np.diag(gram).copy()
    best, least = np.zeros(size, np.int64), 1e300
    members = np.zeros(size, np.int64)
    for seed in range(count):
        products, cost = np.zeros(count), squares.copy()
        nearest = seed
        for held in range(1, size + 1):
            members[held - 1] = nearest
            cost[nearest] = 1e300
            added, closest = gram[nearest], 1e299
            for i in range(count):
                products[i] += added[i]
                distance = cost[i] - 2 * products[i] / held
                if distance < closest:
                    nearest, closest = i, distance
        variance = squares[members].sum() - products[members].sum() / size
        if variance < least:
            least = variance
            best[:] = members
    return best
