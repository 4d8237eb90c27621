"""What the published single-channel methods share: one virtual channel, and its smoothing."""

from abc import abstractmethod
from functools import cache
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from stream_realign._arrays import Array
from stream_realign._signal.layout import ComponentWindow
from stream_realign._signal.peaks import leading_pattern
from stream_realign._signal.waveforms import weighted_sum
from stream_realign.estimators._interface import Estimates, Estimator, Options, Trials

Seconds = Annotated[float, Meta(ge=0, le=60)]


class SeriesOptions(Options, frozen=True, kw_only=True):
    """`smoothing` is the Savitzky-Golay filter's length: 0 for none, unset for the default."""

    smoothing: Seconds | None = None


def smoothing_grid(window: float) -> dict[str, list[Any]]:
    """Return Milekovic and Mehring's filter lengths, scaled from their 0.5 s response."""
    return {"smoothing": [share * window for share in (0.2, 0.5, 1.0, 2.0)]}


@cache
def _savitzky_golay(length: int, samples: int) -> Array:
    from scipy import signal  # slow to import, and `bayes` does not smooth

    return signal.savgol_filter(np.eye(length), samples, 2, axis=0).T.astype(np.float32)


def smooth(series: Array, samples: float) -> Array:
    """Filter (..., time) with a second-order Savitzky-Golay filter about `samples` long."""
    length = series.shape[-1]
    odd = min(2 * int(samples / 2) + 1, length - 1 + length % 2)
    return series @ _savitzky_golay(length, odd) if odd > 3 else series


def windows(series: Array, span: ComponentWindow) -> Array:
    """Return a view of the window at every whole shift, (trials, lags, time)."""
    stretch = series[:, span.start - span.max_lag : span.stop + span.max_lag]
    return np.lib.stride_tricks.sliding_window_view(stretch, span.width, axis=1)


def centring(shifts: Array, weights: Array, max_lag: int) -> int:
    """Return the whole samples to subtract for a mean near 0, with every shift still in reach."""
    low, high = np.ceil(shifts.max() - max_lag), np.floor(shifts.min() + max_lag)
    return int(np.clip(round(np.average(shifts, weights=weights)), min(low, 0), max(high, 0)))


class SeriesEstimator(Estimator):
    """Aligns each component by itself, on the plain average's leading spatial pattern."""

    options_type = SeriesOptions
    uses_whitener = False
    default_smoothing = 0.5  # of the window's length
    grid = staticmethod(smoothing_grid)

    @abstractmethod
    def _fit_series(self, series: Array, trials: Trials, k: int) -> tuple[Array, Any]:
        """Fit component `k` on (trials, time); return the shifts and what scoring will need."""

    @abstractmethod
    def _score(self, series: Array, model: Any, span: ComponentWindow) -> Array:
        """Return the shifts of unseen series."""

    def fit(self, trials: Trials) -> None:
        self._patterns, self._models, shifts = [], [], []
        for k, span in enumerate(self.layout.windows):
            pattern = trials._shared(span, lambda s=span: _unit_free_pattern(trials, s))  # type: ignore[misc]
            found, model = np.zeros(len(trials.epochs)), np.zeros(span.width, np.float32)
            if span.max_lag:
                found, model = self._fit_series(
                    self._series(trials.epochs, pattern, span), trials, k
                )
            self._patterns.append(pattern)
            self._models.append(model)
            shifts.append(found)
        self.fitted = Estimates(np.stack(shifts, axis=1))

    def estimate(self, epochs: Array) -> Estimates:
        parts = zip(self._patterns, self._models, self.layout.windows, strict=True)
        shifts = [
            self._score(self._series(epochs, pattern, span), model, span)
            if span.max_lag
            else np.zeros(len(epochs))
            for pattern, model, span in parts
        ]
        return Estimates(np.stack(shifts, axis=1))

    def _series(self, epochs: Array, pattern: Array, span: ComponentWindow) -> Array:
        seconds = self.options.smoothing
        default = self.default_smoothing * (span.width - 1)
        return smooth(epochs @ pattern, default if seconds is None else seconds * self.layout.rate)


def _unit_free_pattern(trials: Trials, span: ComponentWindow) -> Array:
    average = weighted_sum(trials.weights, trials.epochs)[span.start : span.stop]
    pattern = leading_pattern(average)
    size = np.abs(trials.epochs @ pattern).mean()
    return pattern / size if size > 1e-30 else pattern
