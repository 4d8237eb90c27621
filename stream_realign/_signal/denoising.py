"""Denoising an average that is to be used as a filter.

A filter loses little by keeping some noise, and much by missing a source. So unlike a template for
latencies, it keeps a share of every spatial direction beside the few that stand above the noise.
"""

from functools import cache

import numpy as np

from stream_realign._arrays import Array, softmax
from stream_realign._signal.shrinkage import shrink

_SMOOTHNESS = np.array([1.0, 1.6, 2.5, 4.0, 7.0]) / 43  # correlation times, over the window's width
_BUMPS = {0.25: (0.25, 0.45, 0.65), 0.13: (0.2, 0.3, 0.4, 0.5, 0.6, 0.75)}  # SD: centres, likewise
_OUTSIDE = 0.15  # a response's size away from its bump
_POWERS = np.geomspace(0.01, 1e5, 24)
_MOST_AXES = 64  # the roughest prior has no power beyond them
_EVERY_DIRECTION = 0.5  # the share of the result that keeps all spatial directions


@cache
def _priors(width: int) -> tuple[Array, Array, Array]:
    """Return Gaussian priors of a time course: their axes, Wiener gains and log determinants.

    They differ in smoothness, in where the response is largest, and (the second axis) in power.
    """
    times = np.linspace(0, 1, width)
    bumps = [np.exp(-0.5 * ((times - c) / sd) ** 2) for sd, at in _BUMPS.items() for c in at]
    sizes = _OUTSIDE + (1 - _OUTSIDE) * np.array([np.ones(width), *bumps])
    sizes /= np.sqrt(np.square(sizes).mean(axis=1, keepdims=True))
    smooth = np.exp(-0.5 * ((times[:, None] - times) / _SMOOTHNESS[:, None, None]) ** 2)
    covariances = smooth[:, None] * sizes[:, None, :] * sizes[:, :, None]
    values, axes = np.linalg.eigh(covariances.reshape(-1, width, width))
    values, axes = values[:, -_MOST_AXES:], np.ascontiguousarray(axes[..., -_MOST_AXES:].mT, "f")
    power = _POWERS[:, None] * np.maximum(values[:, None], 0)
    return axes, power / (1 + power), np.log1p(power).sum(axis=-1)


def _smoothed(series: Array) -> Array:
    """Denoise (time, series) as each of the priors would, and average by their evidence."""
    axes, gains, log_det = _priors(len(series))
    parts = (axes.reshape(-1, len(series)) @ series).reshape(*axes.shape[:2], -1)
    fits = gains @ np.einsum("kac,kac->ka", parts, parts).astype(float)[..., None]
    odds = softmax(0.5 * (fits[..., 0] - series.shape[1] * log_det).ravel()).reshape(log_det.shape)
    likely = odds.sum(axis=1) > 1e-6
    kept = parts[likely] * (odds[likely, None] @ gains[likely]).mT.astype(np.float32)
    return np.asarray(axes[likely].reshape(-1, len(series)).T @ kept.reshape(-1, series.shape[1]))


def denoise(average: Array) -> Array:
    """Denoise (time, channels), given in units of its noise, which is white."""
    average = average.astype(np.float32)
    everywhere, leading = _smoothed(average), shrink(average)
    return np.asarray(leading + _EVERY_DIRECTION * (everywhere - leading), np.float32)
