"""The envelope's mean and SD in the baselines so far, with artefacts left out."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array, lower_median
from stream_realign._signal.artefacts import UNUSUAL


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
        clean = history[:, 1] <= UNUSUAL * lower_median(history[:, 1])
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
        return np.asarray(self.mean > 5 * lower_median(self.mean[:, None]))
