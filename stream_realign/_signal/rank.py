"""Repeating the re-referencing that a model's data had, on a signal that has not had it.

An average reference, like any projector, leaves some combination of the channels at exactly zero.
A model of such data expects no noise there, and the raw signal has a great deal.
"""

import numpy as np

from stream_realign._arrays import Array

_EMPTY = 1e-5  # of a channel's variance; 16-bit samples leave less than this
_NEARLY_EMPTY = 1e-3  # likewise, while some epochs with a filled-in channel still count
_FILLED_IN = 10.0  # times the power that the median epoch has in such combinations
_NO_PART = 1e-3  # of a combination's largest weight


def projector_of(samples: Array) -> Array | None:
    """Return the matrix that takes out what (time, channels) lack, if they lack anything."""
    variances, axes, sizes = _combinations(samples)
    empty = axes[:, variances < _EMPTY]
    # Too few samples leave combinations empty too, and so does a signal without noise.
    if len(samples) < len(variances) or not 0 < 2 * empty.shape[1] <= len(variances):
        return None
    empty = empty * (np.abs(empty) > _NO_PART * np.abs(empty).max(axis=0))
    alive = sizes > 0
    combinations = np.zeros((len(sizes), empty.shape[1]))
    combinations[alive] = empty / sizes[alive, None]
    basis = np.linalg.qr(combinations)[0]
    return np.asarray(np.eye(len(sizes)) - basis @ basis.T, np.float32)


def projector_of_epochs(epochs: Array) -> Array | None:
    """The same for (trials, time, channels), some of which may have had a channel filled in.

    A prediction does not keep the reference exactly, so such trials are left out. They must be
    fewer than half.
    """
    steps = np.diff(epochs, axis=1)
    channels = epochs.shape[2]
    _, axes, sizes = _combinations(steps.reshape(-1, channels))
    alive = sizes > 0
    by_combination = np.square((steps[..., alive] / sizes[alive]) @ axes).mean(axis=1)
    is_nearly_empty = np.median(by_combination, axis=0) < _NEARLY_EMPTY
    power = by_combination[:, is_nearly_empty].sum(axis=1)
    return projector_of(steps[power <= _FILLED_IN * np.median(power)].reshape(-1, channels))


def _combinations(samples: Array) -> tuple[Array, Array, Array]:
    """Return the rising variances and the axes of the live channels, each scaled by its size."""
    samples = samples.astype(float)
    sizes = np.sqrt(np.square(samples).mean(axis=0))
    scaled = samples[:, sizes > 0] / sizes[sizes > 0]
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return variances, axes, sizes
