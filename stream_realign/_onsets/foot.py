"""Where in a free shape the response begins.

An average of uncertainly aligned trials has blurred edges, so the onset is not read off it. Its
start is replaced by a straight rise of the amplitude, and each length of rise is judged by the
likelihood of the trials themselves. The onset is the foot of that rise.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array, softmax
from stream_realign._onsets.alignment import Alignment
from stream_realign._onsets.response import BEFORE_MIDDLE, RISES
from stream_realign._signal.lags import peak

# The prior for the rise, over its logarithm: even, plus a bell for rises of a few ms. Those are
# common, and weak trials cannot tell them from one of 30 ms.
_SHARP, _SHARP_SD, _SHARP_HEIGHT = np.log(0.01), 0.6, 1.0
_BEFORE = np.array([150, 35])  # steps before the burst, which show the level that it rises from
_NOT_STRAIGHT = 0.07  # of a rise: the error from taking it, and the burst after it, for straight
_TRACED = 4.0  # the fall in log likelihood beyond which other rises are not tried
_BEGUN, _OVER = 0.6, 0.7  # of the shape's peak: where the first burst has begun, and is over
_SMOOTH, _REACH = 4, 30  # steps: for finding that burst, and to either side for its rise


class Foot(NamedTuple):
    """Times are seconds before the shape's lag 0."""

    lead: float
    sd: float
    middle: float  # of the rise
    likeliest: Alignment  # under the shape that begins with the likeliest rise


def foot_of(aligned: Alignment) -> Foot:
    """Return the posterior mean and SD of the onset."""
    grid, burst = aligned.grid, _Burst.first_in(aligned)
    first = 2 * int(np.argmax([_placed(aligned, ramp, burst)[2] for ramp in grid.ramps[::2]]))
    found = {first: _tried(aligned, first, burst)}
    for side in (range(first - 1, -1, -1), range(first + 1, len(RISES))):
        for rise in side:
            found[rise] = _tried(aligned, rise, burst)
            if found[rise][0] < max(each[0] for each in found.values()) - _TRACED:
                break
    known = sorted(found)
    places = np.linspace(0, len(known) - 1, 100)
    values, middles = np.transpose([found[rise][:2] for rise in known])
    curve = ndimage.map_coordinates(values - values.max(), [places], mode="nearest")
    rises, middles = (
        np.interp(places, range(len(known)), each) for each in (RISES[known], middles)
    )
    bell = _SHARP_HEIGHT * np.exp(-0.5 * ((np.log(rises) - _SHARP) / _SHARP_SD) ** 2)
    weights = softmax(curve + np.log((1 + bell) * np.gradient(np.log(rises))))
    leads = BEFORE_MIDDLE * rises - middles
    lead = float(weights @ leads)
    variance = weights @ ((leads - lead) ** 2 + (_NOT_STRAIGHT * rises) ** 2)
    return Foot(
        lead, float(np.sqrt(variance)), float(-weights @ middles), found[known[values.argmax()]][2]
    )


class _Burst(NamedTuple):
    lag: int  # about where it rises
    end: int  # its last place in the shape
    height: float

    @classmethod
    def first_in(cls, aligned: Alignment) -> "_Burst":
        counts = aligned.average[2]
        level = ndimage.gaussian_filter1d(aligned.shape, _SMOOTH) * (counts > counts.max() / 2)
        begun = int(np.argmax(level > _BEGUN * level.max()))
        highest = np.maximum.accumulate(level[begun:])
        length = max(int(np.argmax(np.r_[level[begun:], -1] < _OVER * np.r_[highest, 1])), 1)
        return cls(begun - aligned.grid.steps, begun + length, float(highest[length - 1]))


def _tried(aligned: Alignment, rise: int, burst: _Burst) -> tuple[float, float, Alignment]:
    """Return the log likelihood of one of `RISES`, its middle's lag in seconds, and the fit."""
    tried = aligned
    for _ in range(2):
        shape, lag, _ = _placed(tried, aligned.grid.ramps[rise], burst)
        tried = aligned.under(shape)
    return tried.value, lag * aligned.grid.period + tried.mean_middle - aligned.mean_middle, tried


def _placed(aligned: Alignment, ramp: Array, burst: _Burst) -> tuple[Array, float, float]:
    """Fit a ramp to the start of the average. Return the new shape, the ramp's lag, and the fit."""
    mean, precision, _ = (each[: burst.end] for each in aligned.average)
    samples = precision * np.square(1 + aligned.shape[: burst.end])
    before = slice(*np.maximum(burst.lag + aligned.grid.steps - _BEFORE, 0))
    floor = max(float(samples[before] @ mean[before] / (samples[before].sum() + 1)), -0.2)
    lags = burst.lag + np.arange(-_REACH, _REACH)
    first = min(max(int(lags[0] + (ramp > 1e-4).argmax()), 0), burst.end - 1)  # none rises sooner
    places, mean, samples = np.arange(first, burst.end), mean[first:] - floor, samples[first:]
    ramps, heights = (
        ramp.take(places - lags[:, None], mode="clip"),
        np.full(len(lags), burst.height, np.float32),
    )
    weighted = samples * ramps
    for _ in range(2):
        weights = weighted / np.square(1 + heights[:, None] * ramps)
        heights = np.maximum(weights @ mean / (np.vecdot(weights, ramps) + 1e-9), 0.05)
    gains = 1 + (heights / (1 + floor))[:, None] * ramps
    fits = ((1 - 1 / gains) * (1 + mean / (1 + floor)) - np.log(gains)) @ samples
    lag, shape = lags[0] + float(peak(fits)), aligned.shape.copy()
    shape[: burst.end] = floor
    shape[places] += heights[fits.argmax()] * np.interp(places - lag, np.arange(len(ramp)), ramp)
    return shape, lag, float(fits.max())
