"""Fitting the noise model to trials whose responses an estimator has taken out."""

from dataclasses import replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.waveforms import ongoing_activity, weighted_sum
from stream_realign._signal.whitening import MAX_ROWS, Whitener, fit_whitener
from stream_realign.estimators._interface import Estimator, Trials

_LEAST_NOISE = 1e-3  # of a trial's SD, as in a simulation without noise


def fit_with_noise(estimator: Estimator, trials: Trials, before: list[Array]) -> Trials:
    """Fit an estimator and the noise model from scratch, and return the trials with the latter."""
    if not estimator.uses_whitener:
        estimator.fit(trials)
        return replace(trials, whitener=learn_noise(trials, before, estimator))
    # The noise model needs the responses taken out, and they need the noise model: take turns.
    for fitted in (None, estimator, estimator):
        trials = replace(trials, whitener=learn_noise(trials, before, fitted))
        estimator.fit(trials)
    return trials


def learn_noise(
    trials: Trials, before: list[Array], fitted: Estimator | None, step: int = 1
) -> Whitener:
    """Fit the noise model to what precedes each trial, and to each trial less its response.

    The response is what `fitted`, an estimator fitted to these trials, makes of it; without one,
    the plain average. Of trials that overlap much, every `step`-th holds all the noise.
    """
    count, length, _ = trials.epochs.shape
    recent = np.arange(count)[-max(1, MAX_ROWS // length) :][::-step][::-1]
    epochs = trials.epochs[recent]
    if fitted is None:
        residuals = epochs - weighted_sum(trials.weights / trials.weights.sum(), trials.epochs)
    else:
        shifts, amplitudes = fitted.fitted.shifts[recent], fitted.fitted.amplitudes
        gains = None if amplitudes is None else amplitudes[recent]
        residuals = ongoing_activity(epochs, fitted.template(trials), shifts, gains)
        if (locked := fitted._locked(trials)) is not None:
            residuals -= locked
    least = _LEAST_NOISE * epochs[-1].std(axis=0)
    if (residuals[-1].std(axis=0) < least).any():  # a model of rounding errors would time nothing
        residuals += least * np.random.default_rng(0).standard_normal(residuals.shape, np.float32)
    pairs = [
        (trials.first + row, (before[row], own)) for row, own in zip(recent, residuals, strict=True)
    ]
    return fit_whitener([(number, segment) for number, pair in pairs for segment in pair])
