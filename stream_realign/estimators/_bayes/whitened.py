"""Trials as the likelihood needs them: whitened, weighted sample by sample, and without a level."""

from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel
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
        samples, energy = np.empty(white.shape, np.float32), np.empty(len(white), np.float32)
        _weigh(dense(white), dense(weights), np.empty(white.shape[2], np.float32), samples, energy)
        return cls(samples, weights, energy)

    def minus(self, waveforms: Array) -> "Whitened":
        """Return these trials less whitened waveforms, (trials, time, channels)."""
        samples = Whitened.of(waveforms, self.weights).samples
        np.subtract(self.samples, samples, out=samples)
        inverse = 1 / np.maximum(self.weights, np.float32(1e-20))
        return Whitened(samples, self.weights, np.vecdot(np.vecdot(samples, samples), inverse))

    def on_fine_grid(self, scores: Array, sums: Array, upsampler: Array) -> tuple[Array, ...]:
        """Return a template's scores and energies at each step, and the power that it leaves.

        At each lag, `sums` has the weighted sum of its squares, and then of each source's course.
        The energy is what the weights leave of it once its weighted mean is taken out.
        """
        fine = np.zeros((2, len(scores), upsampler.shape[1]), np.float32)
        sums, power = dense(sums).reshape(*scores.shape, -1), self.energy.astype(float)
        _on_fine_grid(scores, sums, dense(self.weights), upsampler, fine[0], fine[1], power)
        return fine[0], fine[1], power / self.samples.shape[2]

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


@kernel(fastmath=True)
def _weigh(white: Array, weights: Array, level: Array, samples: Array, energy: Array) -> None:
    for i in range(len(white)):
        own, total, squares = weights[i], np.float32(1e-20), 0.0
        for t in range(len(own)):
            total += own[t]
        for c in range(len(level)):
            level[c] = 0
        for t in range(len(own)):
            row, share = white[i, t], own[t] / total
            for c in range(len(level)):
                level[c] += share * row[c]
        for t in range(len(own)):
            row, target, weight, square = white[i, t], samples[i, t], own[t], np.float32(0)
            for c in range(len(level)):
                value = row[c] - level[c]
                target[c] = weight * value
                square += value * value
            squares += weight * square
        energy[i] = squares


@kernel(fastmath=True)
def _on_fine_grid(
    by_lag: Array,
    sums: Array,
    weights: Array,
    upsampler: Array,
    scores: Array,
    energies: Array,
    power: Array,
) -> None:
    """`power` comes as each trial's energy."""
    for i in range(len(by_lag)):
        score, energy, total, counted = scores[i], energies[i], np.float32(0), 0
        for t in range(weights.shape[1]):
            total += weights[i, t]
            counted += weights[i, t] != 0
        for lag in range(len(upsampler)):
            spline, value, left = upsampler[lag], by_lag[i, lag], sums[i, lag, 0]
            for source in range(1, sums.shape[2]):
                left -= sums[i, lag, source] * sums[i, lag, source] / total
            for step in range(len(spline)):
                score[step] += value * spline[step]
                energy[step] += left * spline[step]
        explained = np.float32(0)
        for step in range(len(score)):
            energy[step] = max(energy[step], np.float32(1e-4))
            explained = max(explained, score[step] * abs(score[step]) / energy[step])
        power[i] = (power[i] - explained) / counted
