"""Reading a signal at other times, through a low-pass filter."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import kernel

LOBES = 3  # the filter reaches this many output samples to each side
_DENSITY = 1024  # table entries in one sample
_DISTANCES = np.arange(LOBES * _DENSITY + 2) / _DENSITY
_TABLE = np.sinc(_DISTANCES) * np.sinc(_DISTANCES / LOBES) * (_DISTANCES < LOBES)


def lanczos(distances: Array) -> Array:
    """Return Lanczos weights for samples at these distances. Each row sums to 1."""
    weights = np.interp(np.abs(distances), _DISTANCES, _TABLE)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), np.float32)


@kernel(fastmath={"contract"})
def _resample(
    samples: Array, level: Array, table: Array, first: float, step: float, out: Array
) -> None:
    width, last = step if step > 1 else 1.0, len(samples) - 1
    for i in range(len(out)):
        centre, target, total = first + i * step, out[i], 0.0
        for row in range(int(centre - LOBES * width), int(centre + LOBES * width) + 1):
            place = abs(row - centre) / width * _DENSITY
            if place < LOBES * _DENSITY:
                below = int(place)
                weight = np.float32(
                    table[below] + (place - below) * (table[below + 1] - table[below])
                )
                source = samples[0 if row < 0 else last if row > last else row]
                total += float(weight)
                for c in range(len(target)):
                    target[c] += weight * (source[c] - level[c])
        scale = np.float32(1 / total)
        for c in range(len(target)):
            target[c] *= scale


def resample(
    samples: Array, first: float, step: float, count: int, level: Array | None = None
) -> Array:
    """Return `count` samples of (time, channels), `step` apart from position `first`.

    The filter is Lanczos's, cut off at the new Nyquist frequency, so white noise stays white.
    Past its ends the signal repeats its last sample. Taking off a `level` first, (channels,), keeps
    a large offset from using up float32's precision.
    """
    level = np.zeros(samples.shape[1], np.float32) if level is None else level
    out = np.zeros((count, samples.shape[1]), np.float32)
    _resample(
        np.ascontiguousarray(samples, np.float32), level, _TABLE, float(first), float(step), out
    )
    return out
