"""Differentially variable component analysis (Truccolo et al., 2003, section 2.3).

Each component has a waveform and a spatial pattern, and in each trial an amplitude and a latency.
"""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.lags import peak
from stream_realign._signal.peaks import leading_pattern
from stream_realign._signal.waveforms import component_waveforms, render
from stream_realign.estimators._interface import Estimates, Estimator, Trials
from stream_realign.estimators._series import (
    SeriesOptions,
    smooth,
    smoothing_grid,
    windows,
)

_MAX_ROUNDS = 15
_ONLINE_ROUNDS = 2
_SWEEPS = 3  # over the components of a trial that is new
_TOLERANCE = 0.01


class Dvca(Estimator):
    """Alternates between the waveforms and each trial's latencies and amplitudes."""

    options_type = SeriesOptions
    uses_whitener = False
    grid = staticmethod(smoothing_grid)
    _courses: Array  # (components, time)
    _patterns: Array  # (components, channels), of unit norm

    def fit(self, trials: Trials) -> None:
        shape = (len(trials.epochs), len(self.layout.windows))
        self._iterate(trials, np.zeros(shape), np.ones(shape), _MAX_ROUNDS)

    def learn(self, trials: Trials) -> None:
        new = self.estimate(trials.epochs[-1:])
        shifts, amplitudes = self.fitted._followed_by(new, len(trials.epochs))
        self._iterate(trials, shifts, amplitudes, _ONLINE_ROUNDS)

    def estimate(self, epochs: Array) -> Estimates:
        shape = (len(epochs), len(self.layout.windows))
        shifts, amplitudes = np.zeros(shape), np.ones(shape)
        for _ in range(_SWEEPS if shape[1] > 1 else 1):
            self._match(epochs, shifts, amplitudes)
        return Estimates(shifts, amplitudes)

    def template(self, trials: Trials) -> Array:
        return self._courses[:, :, None] * self._patterns[:, None, :]

    def state(self) -> dict[str, Array]:
        fitted = self.fitted._stacked()
        return {"fitted": fitted, "courses": self._courses, "patterns": self._patterns}

    def restore(self, state: dict[str, Array], trials: Trials) -> None:
        self.fitted = Estimates(*state["fitted"])
        self._courses, self._patterns = state["courses"], state["patterns"]

    def _iterate(self, trials: Trials, shifts: Array, amplitudes: Array, rounds: int) -> None:
        self._average(trials, shifts, amplitudes)
        for _ in range(rounds):
            before = self.template(trials).astype(np.float64)
            self._match(trials.epochs, shifts, amplitudes)
            shifts -= np.average(shifts, axis=0, weights=trials.weights)
            amplitudes /= np.maximum(np.average(amplitudes, axis=0, weights=trials.weights), 1e-6)
            self._average(trials, shifts, amplitudes)
            change = np.linalg.norm(self.template(trials) - before)
            if change <= _TOLERANCE * np.linalg.norm(before):
                break
        self.fitted = Estimates(shifts, amplitudes)

    def _average(self, trials: Trials, shifts: Array, amplitudes: Array) -> None:
        """Equation 2.17, cut to one spatial pattern."""
        full = component_waveforms(trials.epochs, trials.weights, self.layout, shifts, amplitudes)
        self._patterns = np.array([leading_pattern(waveform) for waveform in full])
        self._courses = np.einsum("ktc,kc->kt", full, self._patterns)
        samples = (self.options.smoothing or 0) * self.layout.rate
        for course, span in zip(self._courses, self.layout.windows, strict=True):
            course[span.start : span.stop] = smooth(course[span.start : span.stop], samples)

    def _match(self, epochs: Array, shifts: Array, amplitudes: Array) -> None:
        """Equations 2.22 and 2.18 for each component in turn, in place."""
        for k, span in enumerate(self.layout.windows):
            series = (epochs @ self._patterns[k]).astype(np.float64)
            for j, course in enumerate(self._courses):
                if j != k:
                    other = render(course[:, None], shifts[:, j], amplitudes[:, j])[..., 0]
                    series -= other * (self._patterns[j] @ self._patterns[k])
            scores = windows(series, span) @ self._courses[k, span.start : span.stop]
            shifts[:, k] = peak(scores) - span.max_lag
            placed = render(self._courses[k, :, None], shifts[:, k], None)[..., 0].astype(
                np.float64
            )
            energy = np.maximum(np.vecdot(placed, placed), 1e-200)
            amplitudes[:, k] = np.maximum(np.vecdot(series, placed) / energy, 0)
