"""Woody's (1967) adaptive filter and its improved form, as Kim et al. (2016) describe them."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.lags import peak
from stream_realign._signal.layout import ComponentWindow
from stream_realign.estimators._interface import Trials
from stream_realign.estimators._series import SeriesEstimator, centring, windows

_MAX_ROUNDS = 20


class Woody(SeriesEstimator):
    """Shifts every trial to its best match with the average, averages again, and repeats.

    In the stream, each round of learning starts from the shifts that the last one left.
    """

    default_smoothing = 0.25
    _start: Array | None = None  # (trials, components): where the next fit begins

    def learn(self, trials: Trials) -> None:
        new = self.estimate(trials.epochs[-1:]).shifts
        self._resume(np.concatenate([self.fitted.shifts[1 - len(trials.epochs) :], new]), trials)

    def state(self) -> dict[str, Array]:
        return {"shifts": self.fitted.shifts, "templates": np.concatenate(self._models)}

    def restore(self, state: dict[str, Array], trials: Trials) -> None:
        self._resume(state["shifts"], trials)
        self.fitted = replace(self.fitted, shifts=state["shifts"])
        edges = np.cumsum([span.width for span in self.layout.windows])[:-1]
        self._models = np.split(state["templates"], edges)

    def _resume(self, shifts: Array, trials: Trials) -> None:
        self._start = shifts
        self.fit(trials)
        self._start = None

    def _fit_series(self, series: Array, trials: Trials, k: int) -> tuple[Array, Array]:
        span, rows = self.layout.windows[k], np.arange(len(series))
        views, weights = windows(series, span), trials.weights.astype(np.float32)
        shifts = np.zeros(len(series)) if self._start is None else self._start[:, k]
        lags = np.round(shifts).astype(int) + span.max_lag
        for _ in range(_MAX_ROUNDS):
            before = lags - centring(lags - span.max_lag, weights, span.max_lag)
            lags = self._round(views, weights, before.copy())
            if np.array_equal(lags, before):
                break
        template = weights @ views[rows, lags]
        return self._score(series, template, span), template

    @staticmethod
    def _round(views: Array, weights: Array, lags: Array) -> Array:
        return np.asarray((views @ (weights @ views[np.arange(len(views)), lags])).argmax(axis=1))

    def _score(self, series: Array, model: Array, span: ComponentWindow) -> Array:
        return peak(windows(series, span) @ model) - span.max_lag


class ImprovedWoody(Woody):
    """Woody's method with the template renewed after every trial, not after every round.

    Each trial is matched with the average of the others, so that its own noise cannot hold it.
    """

    @staticmethod
    def _round(views: Array, weights: Array, lags: Array) -> Array:
        total = weights @ views[np.arange(len(views)), lags]
        for i, trial in enumerate(views):
            total -= weights[i] * trial[lags[i]]
            lags[i] = (trial @ total).argmax()
            total += weights[i] * trial[lags[i]]
        return lags
