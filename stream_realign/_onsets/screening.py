"""The two tests that find task-related channels (Coon and Schalk, 2016, sections 3.2 and 3.3)."""

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._signal.blocks import block_moments

SCREEN_LEVEL = 0.001
HITS_LEVEL = 0.01
_THRESHOLDS = np.arange(20, 61) / 10
_BIN = 0.05
_CLIP = 8.0  # z; one huge artefact would otherwise set the statistic in every permutation
_ROUNDS = (30, 170, 1800)  # permutations; a channel leaves once it plainly cannot pass
_HOPELESS = 3
_WORTH_TESTING = 2.0  # SDs of the statistic above its mean over all shifts


def bin_means(task: Array, rate: float) -> Array:
    """Average a task window, (time, channels), over 50 ms bins: (bins, channels)."""
    bins = min(max(4, round(len(task) / rate / _BIN)), len(task))
    size = len(task) // bins
    return np.asarray(block_moments(task[: bins * size], size)[0])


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

    The statistic's mean and variance over all shifts are known exactly. Where they leave no doubt
    either way, Cantelli's bound on the p-value stands in for the permutations.
    """
    bins = np.clip(bins, -_CLIP, _CLIP, dtype=np.float32)
    if np.isnan(bins.sum()):
        bins[np.isnan(bins)] = 0
    trials, count, _ = bins.shape
    parts = _fourier(count) @ bins  # (trials, cosines and sines, channels)
    observed = np.square(parts.sum(axis=0)).sum(axis=0)
    np.square(parts, out=parts)
    power = parts[:, : count // 2] + parts[:, count // 2 :]
    totals = power.sum(axis=0).astype(np.float64)
    pairs = np.maximum(totals**2 - np.einsum("tkc,tkc->kc", power, power), 1e-6 * totals**2)
    pairs[-1] *= 2 - count % 2  # the highest frequency of an even count has no sine
    z = (observed - totals.sum(axis=0)) / np.sqrt(pairs.sum(axis=0) + 1e-12)
    least = 1 / (sum(_ROUNDS) + 1)
    p = np.maximum(1 / (1 + np.maximum(z, 0) ** 2), least)
    running = np.flatnonzero((z > _WORTH_TESTING) & (p > least))
    rng, beaten, tried = np.random.default_rng(trials), np.zeros(len(p)), 0
    for permutations in _ROUNDS:
        if running.size:
            turns = rng.integers(count, size=(permutations, trials))
            chosen = bins[:, :, running]
            values = _between_bins(chosen - chosen.mean(axis=1, keepdims=True), turns)
            beaten[running] += (values >= observed[running] * (1 - 1e-4)).sum(axis=0)
            tried += permutations
            p[running] = (beaten[running] + 1) / (tried + 1)
            running = running[beaten[running] < _HOPELESS]
    return np.asarray(p)


def _fourier(count: int) -> Array:
    """Return the orthonormal cosines, then sines, of every frequency but 0 over `count` bins."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, count // 2 + 1), np.arange(count)) / count)
    waves[-1] /= (2 - count % 2) ** 0.5
    return np.asarray(np.vstack([waves.real, waves.imag]) * (2 / count) ** 0.5, np.float32)


def _between_bins(bins: Array, turns: Array) -> Array:
    """Return the summed trials' sum of squares, with each turned left by each row of `turns`."""
    count = bins.shape[1]
    total = np.tile(bins.sum(axis=(0, 1)) ** 2 / count, (len(turns), 1))
    cosines, sines = np.split((_fourier(count) @ bins).swapaxes(0, 1), 2)
    for k, spectrum in enumerate(cosines + 1j * sines, 1):
        phases = np.exp(2j * np.pi * k * np.arange(count) / count).astype(np.complex64)
        summed = phases.take(turns) @ spectrum
        total += summed.real**2 + summed.imag**2
    return total


def choose_thresholds(task: Array, baseline: Array) -> Array:
    """Return threshold, task hit rate, baseline hit rate and p-value, each (channels,).

    The inputs are the z-scored `piece_peaks`, (trials, pieces, channels), of pieces equally long in
    both windows. The baseline's rate is that of a window as long as the task's. Swapping labels at
    random gives the summed difference a mean of 0 and a variance of its summed squares; the paper
    reaches the same Gaussian by drawing swaps.
    """
    task_rate = _share_reaching(task.max(axis=1))
    baseline_rate = (
        1 - (1 - _share_reaching(np.concatenate(baseline.swapaxes(0, 1)))) ** task.shape[1]
    )
    gain = task_rate - baseline_rate
    # The maximum is flat. Take the middle of the thresholds within a standard error of it.
    error = np.sqrt((task_rate * (1 - task_rate) + baseline_rate * (1 - baseline_rate)) / len(task))
    ties = np.cumsum(gain + error >= gain.max(axis=1, keepdims=True) - 1e-9, axis=1)
    best = (ties > ties[:, -1:] / 2).argmax(axis=1)
    channels = np.arange(len(best))
    chosen = _THRESHOLDS[best]
    differences = (task >= chosen).mean(axis=1) - (baseline >= chosen).mean(axis=1)
    z = differences.sum(axis=0) / np.sqrt(np.square(differences).sum(axis=0) + 1e-12)
    rates = task_rate[channels, best], baseline_rate[channels, best]
    return np.array([chosen, *rates, special.ndtr(-z)])


def _share_reaching(peaks: Array) -> Array:
    """Return the share of (peaks, channels) at or above each threshold, (channels, thresholds)."""
    size, channels = len(_THRESHOLDS) + 1, peaks.shape[1]
    passed = np.searchsorted(_THRESHOLDS, np.fmax(peaks, 0), "right") + size * np.arange(channels)
    counts = np.bincount(passed.ravel(), minlength=size * channels).reshape(channels, size)
    return np.asarray((len(peaks) - np.cumsum(counts[:, :-1], axis=1)) / len(peaks))
