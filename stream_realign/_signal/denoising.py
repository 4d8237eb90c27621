"""Denoising an average that is to be used as a filter.

A filter loses little by keeping some noise, and much by missing a source. So unlike a template for
latencies, it keeps a share of every spatial direction beside the few that stand above the noise.
"""

from functools import cache

import numpy as np
from scipy import special

from stream_realign._arrays import Array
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

    They differ in smoothness, in where the response is largest, and (the first axis) in power.
    """
    times = np.linspace(0, 1, width)
    bumps = [np.exp(-0.5 * ((times - c) / sd) ** 2) for sd, at in _BUMPS.items() for c in at]
    sizes = _OUTSIDE + (1 - _OUTSIDE) * np.array([np.ones(width), *bumps])
    sizes /= np.sqrt(np.square(sizes).mean(axis=1, keepdims=True))
    smooth = np.exp(-0.5 * ((times[:, None] - times) / _SMOOTHNESS[:, None, None]) ** 2)
    covariances = smooth[:, None] * sizes[:, None, :] * sizes[:, :, None]
    values, axes = np.linalg.eigh(covariances.reshape(-1, width, width))
    values, axes = values[:, -_MOST_AXES:], np.ascontiguousarray(axes[..., -_MOST_AXES:])
    power = _POWERS[:, None, None] * np.maximum(values, 0)
    return axes, power / (1 + power), np.log1p(power).sum(axis=-1)


def _smoother(series: Array) -> Array:
    """Return the matrix that denoises (time, series): the priors' own, averaged by evidence."""
    axes, gains, log_det = _priors(len(series))
    power = ((series @ series.T @ axes) * axes).sum(axis=1)
    odds = special.softmax(0.5 * (np.vecdot(gains, power) - series.shape[1] * log_det))
    mean = np.einsum("pk,pkt->kt", odds, gains)
    return np.asarray(np.tensordot(axes * mean[:, None], axes, ((0, 2), (0, 2))))


def denoise(average: Array) -> Array:
    """Denoise (time, channels), given in units of its noise, which is white."""
    everywhere = _smoother(average.astype(np.float64)) @ average
    leading = shrink(average.astype(np.float32))
    return np.asarray(leading + _EVERY_DIRECTION * (everywhere - leading), np.float32)
