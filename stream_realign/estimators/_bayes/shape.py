"""Telling a large response from an artefact by its shape.

Both have unusual power. But the response's goes when the other trials' average is fitted to the
trial and taken out, and an artefact's stays.
"""

from dataclasses import dataclass, replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal import lags
from stream_realign._signal.posterior import upsampler
from stream_realign._signal.sample_weights import local_power
from stream_realign._signal.whitening import centred
from stream_realign.estimators._bayes.component import Component

_LARGEST = 8.0  # times the upper quartile of the trials' sizes
_EVIDENT = 3.0  # SDs of the noise; a smaller fit explains nothing


@dataclass(frozen=True)
class Shape:
    """One component's average without each fold, then of all: (FOLDS + 1, time, channels)."""

    white: Array  # whitened, with unit energy
    raw: Array  # the same before whitening
    first: int  # where its window begins at the earliest shift
    max_lag: int
    largest: float = np.inf  # the greatest size that a response may have

    @classmethod
    def of(
        cls, component: Component, white: Array, raw: Array, weights: Array, folds: Array
    ) -> "Shape":
        """Average (trials, time, channels) at a component's shifts, whatever their fitted sizes."""
        first = component.template.first
        mass = np.maximum(component.mass, 0)
        by_lag = component.on_whole_lags(mass * (weights / (mass.sum(axis=1) + 1e-6))[:, None])
        sums = np.zeros((2, *component.template.by_fold.shape), np.float32)
        for samples, out in zip((white, raw), sums, strict=True):
            lags.gather(samples, by_lag, folds, first, out)
        sums = sums.sum(axis=1, keepdims=True) - sums
        sums /= np.sqrt(np.square(sums[0]).sum(axis=(1, 2), keepdims=True) + 1e-30)
        shape = cls(sums[0], sums[1], first, component.window.max_lag)
        sizes = shape.sizes(white, folds).max(axis=1)
        return replace(shape, largest=_LARGEST * float(np.quantile(sizes, 0.75)))

    def sizes(self, white: Array, folds: Array) -> Array:
        """Return the size that fits each trial at each fine shift, (trials, steps)."""
        scores = lags.correlate(white, self.white, folds, self.first, 2 * self.max_lag + 1)
        return np.asarray(scores @ upsampler(self.max_lag))

    def add_fit(self, white: Array, folds: Array, fits: Array) -> None:
        """Add the best fit to each trial to `fits`: whitened and raw, (2, trials, ...)."""
        sizes = self.sizes(white, folds)
        size = np.minimum(sizes.max(axis=1), self.largest)
        by_lag = (
            upsampler(self.max_lag).T[sizes.argmax(axis=1)] * (size * (size > _EVIDENT))[:, None]
        )
        for waveforms, out in zip((self.white, self.raw), fits, strict=True):
            lags.scatter(waveforms, by_lag, folds, self.first, out)


def discount_responses(
    shapes: list[Shape],
    white: Array,
    raw: Array,
    folds: Array,
    rate: float,
    power: Array,
    rows: Array,
) -> None:
    """Take what their responses account for out of some trials' `power`.

    Real responses change their shape too, so a fit may leave as much power as it explains.
    """
    level = centred(white[rows])
    sizes = np.max([shape.sizes(level, folds[rows]).max(axis=1) for shape in shapes], axis=0)
    if not (rows := rows[sizes > _EVIDENT]).size:
        return
    white, raw, folds = white[rows], raw[rows], folds[rows]
    fits = np.zeros((2, *white.shape), np.float32)
    for shape in shapes:
        shape.add_fit(centred(white - fits[0]), folds, fits)
    left = local_power(white - fits[0], raw - fits[1], rate) - local_power(fits[0], fits[1], rate)
    power[rows] = np.minimum(power[rows], np.maximum(left[..., : power.shape[2]], 0))
