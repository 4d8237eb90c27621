"""Trials as the likelihood needs them: whitened, weighted sample by sample, and without a level."""

from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER


class Whitened(NamedTuple):
    """With y the whitened samples less their weighted mean, and w their weights."""

    samples: Array  # (trials, time, channels): w y
    weights: Array  # (trials, time): w
    energy: Array  # (trials,): the sum of w y^2

    @classmethod
    def of(cls, white: Array, weights: Array) -> "Whitened":
        """Weigh (trials, time, channels). Samples past the end of `weights` have not yet come."""
        if (unseen := white.shape[1] - weights.shape[1]) > 0:
            weights = np.pad(weights, ((0, 0), (0, unseen)))
        share = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-20)
        white = white - share[:, None] @ white
        samples, count = white * weights[..., None], len(white)
        energy = np.vecdot(samples.reshape(count, -1), white.reshape(count, -1))
        return cls(samples, weights, energy)

    def plus(self, waveforms: Array) -> "Whitened":
        """Return these trials with whitened waveforms added, (trials, time, channels)."""
        white = self.samples / np.maximum(self.weights, np.float32(1e-20))[..., None]
        return Whitened.of(white + waveforms, self.weights)

    def rows(self, rows: slice | Array) -> "Whitened":
        return Whitened(*(array[rows] for array in self))

    @property
    def mean_weight(self) -> Array:
        return np.asarray(self.weights[:, AR_ORDER:].mean(axis=1))

    @property
    def cleanness(self) -> Array:
        return np.minimum(2 * self.weights[:, AR_ORDER:].min(axis=1), 1.0, dtype=float) ** 2

    @property
    def power(self) -> Array:
        """Each trial's mean square, summed over channels."""
        return np.asarray(self.energy / self.weights.sum(axis=1))
