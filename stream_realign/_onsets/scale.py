"""The envelope's mean and SD in the baselines so far, with artefacts left out."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array

_ARTEFACT = 3.0  # times the median baseline's power


def median(values: Array) -> Array:
    """Return the lower median down the first axis, ignoring NaN, or NaN if that is all there is."""
    ordered = np.sort(values, axis=0)
    if not np.isnan(ordered[-1]).any():
        return np.asarray(ordered[(len(values) - 1) // 2])
    middle = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0) // 2
    return np.take_along_axis(ordered, middle[None], axis=0)[0]


def moments(envelope: Array) -> Array:
    """Return the mean and mean square of (time, channels), as (2, channels)."""
    squares = np.einsum("tc,tc->c", envelope, envelope) / len(envelope)
    return np.array([np.einsum("tc->c", envelope) / len(envelope), squares], np.float64)


@dataclass(frozen=True)
class Baseline:
    """Each channel's scale for z-scores; NaN for a channel that has shown no signal."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, history: Array) -> "Baseline":
        """Pool the `moments` of some baselines, (baselines, 2, channels)."""
        clean = history[:, 1] <= _ARTEFACT * median(history[:, 1])
        counts = clean.sum(axis=0)
        mean, square = np.where(clean[:, None], history, 0).sum(axis=0) / np.maximum(counts, 1)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return cls(np.where(sd > 0, mean, np.nan), np.where(sd > 0, sd, np.nan))

    def z(self, envelope: Array, channels: Array | slice = slice(None)) -> Array:
        """Return the z-scores of an envelope that holds just these channels."""
        z = np.subtract(envelope, self.mean[channels].astype(np.float32), dtype=np.float32)
        z /= self.sd[channels].astype(np.float32)
        return np.asarray(z)

    def noisy(self) -> Array:
        """Return which channels are too loud to belong in the common average."""
        return np.asarray(self.mean > 5 * median(self.mean[:, None]))
