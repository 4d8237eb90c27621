"""Kernels over every lag of a window: correlate, average and place.

Lag `l` of `lags` reads an epoch from sample `first + l`. Trial `i` uses template `folds[i]`.
"""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel

_SCORE, _GATHER, _SCATTER = range(3)


def correlate(epochs: Array, templates: Array, folds: Array, first: int, lags: int) -> Array:
    """Return each epoch's inner product with its template at each lag, (trials, lags)."""
    scores = np.empty((len(epochs), lags), np.float32)
    _over_lags(_SCORE, epochs, templates, scores, folds, first)
    return scores


def filtered(samples: Array, template: Array) -> Array:
    """Return the inner product of a template with each whole window of (..., time, channels)."""
    epochs, count = samples.reshape(-1, *samples.shape[-2:]), samples.shape[-2] - len(template) + 1
    scores = correlate(epochs, template[None], np.zeros(len(epochs), np.int64), 0, count)
    return scores.reshape(*samples.shape[:-2], count)


def gather(epochs: Array, weights: Array, folds: Array, first: int, out: Array) -> None:
    """Add each epoch, weighted over lags by (trials, lags), to its fold's row of `out`."""
    _over_lags(_GATHER, epochs, out, weights, folds, first)


def scatter(templates: Array, weights: Array, folds: Array, first: int, out: Array) -> None:
    """Add each trial's template, weighted over lags by (trials, lags), to its epoch in `out`."""
    _over_lags(_SCATTER, out, templates, weights, folds, first)


def _over_lags(
    task: int, epochs: Array, templates: Array, by_lag: Array, folds: Array, first: int
) -> None:
    """The array that the task fills must be contiguous float32 already."""
    flat = [dense(a).reshape(len(a), -1) for a in (epochs, templates, by_lag)]
    _loop(task, *flat, dense(folds, np.int64), first, epochs.shape[2])


@kernel(fastmath=True)
def _loop(
    task: int, epochs: Array, templates: Array, by_lag: Array, folds: Array, first: int, step: int
) -> None:
    size = np.uint64(templates.shape[1])  # unsigned indices need no check, and vectorise
    for i in range(len(epochs)):
        epoch, template = epochs[i], templates[folds[i]]
        # Four lags at a time read the template once.
        fours = by_lag.shape[1] // 4 * 4 if task == _SCORE else 0
        for lag in range(0, fours, 4):
            at, on = np.uint64((first + lag) * step), np.uint64(step)
            a = b = c = d = np.float32(0)
            for j in range(size):
                a += epoch[at + j] * template[j]
                b += epoch[at + on + j] * template[j]
                c += epoch[at + on + on + j] * template[j]
                d += epoch[at + on + on + on + j] * template[j]
            by_lag[i, lag], by_lag[i, lag + 1], by_lag[i, lag + 2], by_lag[i, lag + 3] = a, b, c, d
        for lag in range(fours, by_lag.shape[1]):
            at, weight = np.uint64((first + lag) * step), by_lag[i, lag]
            if task == _SCORE:
                total = np.float32(0)
                for j in range(size):
                    total += epoch[at + j] * template[j]
                by_lag[i, lag] = total
            elif task == _GATHER and abs(weight) > 1e-6:
                for j in range(size):
                    template[j] += weight * epoch[at + j]
            elif abs(weight) > 1e-6:
                for j in range(size):
                    epoch[at + j] += weight * template[j]


def peak(scores: Array) -> Array:
    """Return where each row of (..., lags) peaks, refined below one lag by a parabola."""
    best = scores.argmax(axis=-1)
    if scores.shape[-1] < 3:
        return best.astype(float)
    if scores.ndim == 1:  # the same, with less overhead
        near = scores[max(int(best) - 1, 0) : best + 2].tolist()
        bent = len(near) == 3 and 2 * near[1] - near[0] - near[2]
        return np.asarray(best + (0.5 * (near[2] - near[0]) / bent if bent > 0 else 0.0))
    inner = np.clip(best, 1, scores.shape[-1] - 2)
    around = np.take_along_axis(scores, inner[..., None] + np.arange(-1, 2), axis=-1).astype(float)
    left, middle, right = np.moveaxis(around, -1, 0)
    bend = 2 * middle - left - right
    usable = (best == inner) & (bend > 0)
    return np.asarray(best + np.where(usable, 0.5 * (right - left) / np.where(usable, bend, 1), 0))
