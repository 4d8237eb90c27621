"""Shrinking a noisy average to what stands above the noise, in smoothness and in spatial rank."""

from functools import cache

import numpy as np
from scipy import fft

from stream_realign._arrays import Array

MAX_RANK = 6
_NEGLIGIBLE = 0.02
_LEAST_KEPT = 0.05  # of the leading pattern, so that a template always has a direction


@cache
def _spectra(width: int) -> list[Array]:
    """Return the sine basis; each candidate spectrum's Wiener gains, 1 less them, and log det."""
    relative = np.arange(width) / np.geomspace(1.5, width, 10)[:, None]
    shapes = np.concatenate([np.exp(-(relative**2)), 1 / (1 + relative**4), 1 / (1 + relative**8)])
    power = (np.geomspace(0.02, 1e6, 22)[:, None, None] * shapes).reshape(-1, width)
    power[power < 1e-9] = 0
    basis = fft.dst(np.eye(width), norm="ortho", axis=0)
    tables = basis, power / (1 + power), 1 / (1 + power.T), np.log1p(power).sum(axis=1)
    return [np.ascontiguousarray(table, np.float32) for table in tables]


def _wiener_gains(power: Array, series: int) -> Array:
    """Average the candidates' gains by their evidence, given (..., width) summed over `series`."""
    _, gains, rest, log_det = _spectra(power.shape[-1])
    misfit = power.reshape(-1, power.shape[-1]) @ rest + series * log_det
    odds = np.exp(np.maximum(0.5 * (misfit.min(axis=1, keepdims=True) - misfit), -30))
    mean = odds @ gains / odds.sum(axis=1, keepdims=True)
    return np.asarray(mean, np.float32).reshape(power.shape)


def spectrum(series: Array) -> tuple[Array, Array]:
    """Return the sines, (time, sines), and the signal's power in each, given unit white noise."""
    basis = _spectra(len(series))[0]
    gains = _wiener_gains(np.square(basis @ series), 1).astype(np.float64)
    return basis.T, gains / np.maximum(1 - gains, 1e-6)


def leading_patterns(series: Array, rank: int) -> tuple[Array, Array]:
    """Return the largest squared singular values of (..., time, channels), and their patterns.

    They rise. The smaller of the two Gram matrices is decomposed.
    """
    few_channels = series.shape[-1] <= series.shape[-2]
    values, axes = np.linalg.eigh(series.mT @ series if few_channels else series @ series.mT)
    values, axes = np.maximum(values[..., -rank:], 1e-12), axes[..., -rank:]
    return values, axes if few_channels else series.mT @ axes / np.sqrt(values)[..., None, :]


def shrink(averages: Array) -> Array:
    """Denoise (..., time, channels), given in units of its noise, which is white.

    Spatial patterns are the singular vectors of the smoothed average, scaled by Gavish and Donoho's
    (2017) rule. Each one's time course gets the smoothing that its own evidence supports.
    """
    width, channels = averages.shape[-2:]
    basis = _spectra(width)[0]
    sines = basis @ averages
    gains = _wiener_gains(np.einsum("...tc,...tc->...t", sines, sines), channels)
    if channels == 1:
        return basis.T @ (gains[..., None] * sines)
    gains /= gains.max(axis=-1, keepdims=True)
    passed = int(np.count_nonzero(gains > _NEGLIGIBLE, axis=-1).max())  # gains only ever fall
    smooth = np.sqrt(gains[..., :passed, None]) * sines[..., :passed, :]
    values, patterns = leading_patterns(smooth, min(MAX_RANK, passed, channels))
    freedom = gains.sum(axis=-1, keepdims=True)
    excess = np.maximum(values - channels - freedom, 0) / values
    keep = np.sqrt(np.maximum(excess**2 - 4 * channels * freedom / values / values, 0))
    keep[..., -1] = np.maximum(keep[..., -1], _LEAST_KEPT)
    courses = (sines @ patterns).mT
    courses = courses * _wiener_gains(np.square(courses), 1) * keep[..., None]
    return basis.T @ courses.mT @ patterns.mT
