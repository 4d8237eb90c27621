"""Kernels over every lag of a window: correlate, average and place.

Lag `l` of `lags` reads an epoch from sample `first + l`. Trial `i` uses template `folds[i]`.
"""

import numpy as np
from numba import njit

from stream_realign._arrays import Array


@njit(cache=True, nogil=True, fastmath=True)
def correlate(epochs: Array, templates: Array, folds: Array, first: int, lags: int) -> Array:
    """Return each epoch's inner product with its template at each lag, (trials, lags)."""
    scores = np.empty((len(epochs), lags), np.float32)
    channels = epochs.shape[2]
    for i in range(len(epochs)):
        epoch, template = epochs[i].ravel(), templates[folds[i]].ravel()
        for lag in range(lags):
            window = epoch[(first + lag) * channels :]
            total = np.float32(0)
            for j in range(len(template)):
                total += window[j] * template[j]
            scores[i, lag] = total
    return scores


@njit(cache=True, nogil=True, fastmath=True)
def gather(epochs: Array, weights: Array, folds: Array, first: int, out: Array) -> None:
    """Add each epoch, weighted over lags by (trials, lags), to its fold's row of `out`."""
    channels = epochs.shape[2]
    for i in range(len(epochs)):
        epoch, total = epochs[i].ravel(), out[folds[i]].ravel()
        for lag in range(weights.shape[1]):
            weight = weights[i, lag]
            if abs(weight) > 1e-6:
                window = epoch[(first + lag) * channels :]
                for j in range(len(total)):
                    total[j] += weight * window[j]


@njit(cache=True, nogil=True, fastmath=True)
def scatter(templates: Array, weights: Array, folds: Array, first: int, out: Array) -> None:
    """Add each trial's template, weighted over lags by (trials, lags), to its epoch in `out`."""
    channels = out.shape[2]
    for i in range(len(out)):
        epoch, template = out[i].ravel(), templates[folds[i]].ravel()
        for lag in range(weights.shape[1]):
            weight = weights[i, lag]
            if abs(weight) > 1e-6:
                window = epoch[(first + lag) * channels :]
                for j in range(len(template)):
                    window[j] += weight * template[j]


def peak(scores: Array) -> Array:
    """Return where each row of (..., lags) peaks, refined below one lag by a parabola."""
    best = scores.argmax(axis=-1)
    if scores.shape[-1] < 3:
        return best.astype(float)
    inner = np.clip(best, 1, scores.shape[-1] - 2)
    around = np.take_along_axis(scores, inner[..., None] + np.arange(-1, 2), axis=-1).astype(float)
    left, middle, right = np.moveaxis(around, -1, 0)
    bend = 2 * middle - left - right
    usable = (best == inner) & (bend > 0)
    return np.asarray(best + np.where(usable, 0.5 * (right - left) / np.where(usable, bend, 1), 0))
