"""Finding the peak that the user means in an average."""

from functools import cache

import numpy as np
from scipy import interpolate

from stream_realign._arrays import Array
from stream_realign._signal.layout import Named
from stream_realign._signal.shrinkage import shrink

_FOOT = 0.3  # of a peak's height: where its lobe ends
_TOP_WIDTH = 2.0  # how far below the top a point may be and still be the peak, in units of noise
_RIPPLE = 0.08  # and as a share of the top, however clear: a filter makes a plateau ring so much
_FINE = 16  # steps in one sample


def leading_pattern(waveform: Array) -> Array:
    """Return the unit spatial pattern, (channels,), that holds most of (time, channels)."""
    values = waveform.astype(np.float64)
    pattern = values.T @ np.linalg.eigh(values @ values.T)[1][:, -1]
    if not pattern.any():
        pattern[0] = 1
    return np.asarray(pattern / np.linalg.norm(pattern), np.float32)


def peak_mixture(waveform: Array, noise: Array, named: Named) -> Array:
    """Return the weights of the channels on whose sum the peak is read, (channels, 1)."""
    noise = np.maximum(noise, max(np.median(noise), 1e-3 * np.abs(waveform).max())) + 1e-30
    clean = shrink((waveform / noise).astype("f"))
    channel = named.channel
    if channel is None and named.sign:
        channel = int((clean * named.sign).max(axis=0).argmax())
    pattern = leading_pattern(clean) if channel is None else np.arange(len(noise)) == channel
    return np.asarray(pattern * (noise.min() / noise), np.float32)[:, None]


def named_course(waveform: Array, noise: Array, named: Named) -> tuple[Array, Array]:
    """Return fine places in (time, channels), and the height there of what is `named`.

    The heights are in standard errors, given each channel's `noise`.
    """
    mixture = peak_mixture(waveform, noise, named)
    error = np.linalg.norm(mixture.T * noise) + 1e-30
    places, heights = smooth_courses((waveform @ mixture).T / error)
    return places, upright(heights, named)[0]


def upright(heights: Array, named: Named) -> Array:
    """Make the peaks of the named polarity positive, or all peaks if none is named."""
    return heights * named.sign if named.sign else np.abs(heights)


def smooth_courses(courses: Array) -> tuple[Array, Array]:
    """Denoise (courses, time), given in standard errors. Return finer places, and them there."""
    places, spline = _spline(courses.shape[1])
    return places, shrink(courses.astype("f")[..., None])[..., 0] @ spline


def highest_lobes(heights: Array, places: Array) -> tuple[Array, Array]:
    """Return the centre and the extent of each row's highest lobe.

    Noise moves a broad peak's maximum far more than its centre.
    """
    top = heights.max(axis=1, keepdims=True)
    low = heights < top - (1 - _FOOT) * np.abs(top)
    lobes = np.cumsum(low, axis=1)
    own = (lobes == np.take_along_axis(lobes, heights.argmax(axis=1)[:, None], axis=1)) & ~low
    odds = np.exp((heights - top) / np.maximum(_TOP_WIDTH, _RIPPLE * top)) * own
    return np.asarray(odds @ places / odds.sum(axis=1)), own


def only_where(allowed: Array, heights: Array) -> Array:
    """Put the places that are not allowed below all the others."""
    return np.where(allowed, heights, heights.min() - 1) if allowed.any() else heights


@cache
def _spline(width: int) -> tuple[Array, Array]:
    places = np.linspace(0, width - 1, _FINE * width)
    return places, interpolate.CubicSpline(np.arange(width), np.eye(width))(places).T
