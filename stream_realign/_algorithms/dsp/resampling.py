"""Reading a signal at other times, through a low-pass filter."""

import numpy as np
from numba import njit

from stream_realign._arrays import Array

LOBES = 3  # the filter reaches this many output samples to each side
_DENSITY = 1024  # table entries in one sample
_DISTANCES = np.arange(LOBES * _DENSITY + 2) / _DENSITY
_TABLE = np.sinc(_DISTANCES) * np.sinc(_DISTANCES / LOBES) * (_DISTANCES < LOBES)


@njit(cache=True, nogil=True, fastmath=True)
def lanczos(distances: Array) -> Array:
    """Return Lanczos weights that sum to 1, for samples at these distances."""
    weights = np.empty(len(distances), np.float32)
    for k, distance in enumerate(distances):
        place = min(abs(distance), LOBES) * _DENSITY
        below = int(place)
        weights[k] = _TABLE[below] + (place - below) * (_TABLE[below + 1] - _TABLE[below])
    weights /= weights.sum()
    return weights


@njit(cache=True, nogil=True, fastmath={"contract"})
def _resample(samples: Array, level: Array, first: float, step: float, count: int) -> Array:
    out = np.zeros((count, samples.shape[1]), np.float32)
    width = max(step, 1.0)
    for i in range(count):
        centre = first + i * step
        rows = np.arange(int(np.ceil(centre - LOBES * width)), int(centre + LOBES * width) + 1)
        target = out[i]
        for k, weight in enumerate(lanczos((rows - centre) / width)):
            source = samples[min(max(rows[k], 0), len(samples) - 1)]
            for c in range(len(target)):
                target[c] += weight * (source[c] - level[c])
    return out


def resample(
    samples: Array, first: float, step: float, count: int, level: Array | None = None
) -> Array:
    """Return `count` samples of (time, channels), `step` apart from position `first`.

    The filter is Lanczos's, cut off at the new Nyquist frequency, so white noise stays white.
    Past its ends the signal repeats its last sample. Taking off a `level` first, (channels,), keeps
    a large offset from using up float32's precision.
    """
    level = np.zeros(samples.shape[1], np.float32) if level is None else level
    return _resample(
        np.ascontiguousarray(samples, np.float32), level, float(first), float(step), count
    )
