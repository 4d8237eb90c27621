"""Repeating the re-referencing that a model's data had, on a signal that has not had it.

An average reference, like any projector, leaves some combination of the channels at exactly zero.
A model of such data expects no noise there, and the raw signal has a great deal.
"""

import numpy as np

from stream_realign._arrays import Array

_EMPTY = 1e-5  # of a channel's variance; 16-bit samples leave less than this
_NO_PART = 1e-3  # of a combination's largest weight


def projector_of(samples: Array) -> Array | None:
    """Return the matrix that takes out what (time, channels) lack, if they lack anything."""
    samples = samples.astype(float)
    sizes = np.sqrt(np.square(samples).mean(axis=0))
    alive = sizes > 0
    scaled = samples[:, alive] / sizes[alive]
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    empty = axes[:, variances < _EMPTY]
    if not 0 < 2 * empty.shape[1] <= len(variances):  # more come from too few samples, or no noise
        return None
    empty = empty * (np.abs(empty) > _NO_PART * np.abs(empty).max(axis=0))
    combinations = np.zeros((len(sizes), empty.shape[1]))
    combinations[alive] = empty / sizes[alive, None]
    basis = np.linalg.qr(combinations)[0]
    return np.asarray(np.eye(len(sizes)) - basis @ basis.T, np.float32)
