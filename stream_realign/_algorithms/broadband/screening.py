"""The two tests that find task-related channels (Coon and Schalk, 2016, sections 3.2 and 3.3)."""

import numpy as np
from numba import njit
from scipy import special

from stream_realign._arrays import Array

SCREEN_LEVEL = 0.001
HITS_LEVEL = 0.01
_THRESHOLDS = np.arange(20, 61) / 10
_BIN = 0.05
_CLIP = 8.0  # z; one huge artefact would otherwise set the statistic in every permutation
_ROUNDS = (30, 170, 1800)  # permutations; a channel leaves once it plainly cannot pass
_HOPELESS = 3


def bin_means(task: Array, rate: float) -> Array:
    """Average a task window, (time, channels), over 50 ms bins: (bins, channels)."""
    bins = min(max(4, round(len(task) / rate / _BIN)), len(task))
    size = len(task) // bins
    return np.asarray(task[: bins * size].reshape(bins, size, -1).mean(axis=1))


def piece_peaks(window: Array, length: int) -> Array:
    """Return the maxima of evenly spaced pieces of `length` that cover (time, channels)."""
    pieces = max(1, int(np.ceil(len(window) / length - 0.02)))
    starts = np.linspace(0, len(window) - length, pieces).astype(int)
    return np.array([window[start : start + length].max(axis=0) for start in starts])


def screen(bins: Array) -> Array:
    """Return each channel's p-value for modulation, from z-scored (trials, bins, channels).

    The paper's statistic is total variance over variance within bins. The total is the same under
    every permutation, so the ratio ranks them as the variance between bins does. Each trial is
    shifted circularly, which keeps the envelope's autocorrelation.
    """
    bins = np.clip(np.nan_to_num(bins), -_CLIP, _CLIP).astype(np.float32)
    trials, count, channels = bins.shape
    rng = np.random.default_rng(trials)
    observed = _between_bins(bins, np.zeros((1, trials), np.int64))[0] * (1 - 1e-5)
    beaten, tried, running = np.zeros(channels), np.zeros(channels), np.arange(channels)
    for permutations in _ROUNDS:
        turns = rng.integers(count, size=(permutations, trials))
        values = _between_bins(np.ascontiguousarray(bins[:, :, running]), turns)
        beaten[running] += (values >= observed[running]).sum(axis=0)
        tried[running] += permutations
        running = running[beaten[running] < _HOPELESS]
    return (beaten + 1) / (tried + 1)


@njit(cache=True, nogil=True, fastmath=True)
def _between_bins(bins: Array, turns: Array) -> Array:
    trials, count, channels = bins.shape
    out = np.zeros((len(turns), channels), np.float32)
    sums = np.empty((count, channels), np.float32)
    flat = sums.ravel()
    for p in range(len(turns)):
        flat[:] = 0
        for i in range(trials):
            trial, cut = bins[i].ravel(), turns[p, i] * channels
            head, tail = flat[len(flat) - cut :], trial[cut:]
            for j in range(len(tail)):
                flat[j] += tail[j]
            for j in range(cut):
                head[j] += trial[j]
        for b in range(count):
            for c in range(channels):
                out[p, c] += sums[b, c] * sums[b, c]
    return out


def choose_thresholds(task: Array, baseline: Array) -> Array:
    """Return threshold, task hit rate, baseline hit rate and p-value, each (channels,).

    The inputs are the z-scored `piece_peaks`, (trials, pieces, channels), of pieces equally long in
    both windows. The baseline's rate is that of a window as long as the task's. Swapping labels at
    random gives the summed difference a mean of 0 and a variance of its summed squares; the paper
    reaches the same Gaussian by drawing swaps.
    """
    task_hits = task[..., None] >= _THRESHOLDS
    baseline_hits = (baseline[..., None] >= _THRESHOLDS).mean(axis=1)
    task_rate = task_hits.any(axis=1).mean(axis=0)
    baseline_rate = 1 - (1 - baseline_hits.mean(axis=0)) ** task.shape[1]
    gain = task_rate - baseline_rate
    # The maximum is flat. Take the middle of the thresholds within a standard error of it.
    error = np.sqrt((task_rate * (1 - task_rate) + baseline_rate * (1 - baseline_rate)) / len(task))
    ties = np.cumsum(gain + error >= gain.max(axis=1, keepdims=True) - 1e-9, axis=1)
    best = (ties > ties[:, -1:] / 2).argmax(axis=1)
    channels = np.arange(len(best))
    differences = (task_hits.mean(axis=1) - baseline_hits)[:, channels, best]
    z = differences.sum(axis=0) / np.sqrt(np.square(differences).sum(axis=0) + 1e-12)
    rates = task_rate[channels, best], baseline_rate[channels, best]
    return np.array([_THRESHOLDS[best], *rates, special.ndtr(-z)])
