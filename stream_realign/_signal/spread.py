"""The mean and the SD of the true shifts, from each trial's likelihood over the grid of shifts.

Single-trial estimates are drawn towards the mean, so their SD and their differences are too small.
Here the trials' likelihoods are combined before any trial is estimated. Everything is in steps of
the grid, counted from its first point.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array, softmax
from stream_realign._signal.lags import peak

_WIDTHS = np.linspace(0, 1, 100) ** 2  # candidate SDs, over half the grid
_LEAST_WIDTH = 0.04  # of the grid: the narrowest spread by which a trial's pull is measured
_TAIL = 0.05
_UNLIKELY = 3.0  # a log likelihood this far below the best


class Interval(NamedTuple):
    """An estimate with the ends of its 90 % interval."""

    value: float
    low: float
    high: float


def widened(value: float, low: float, high: float, sd: float) -> tuple[float, float]:
    """Return a 90 % interval with an independent error added."""
    if not sd:
        return low, high
    reach = Z_90 * sd
    return value - math.hypot(value - low, reach), value + math.hypot(high - value, reach)


def _gaussians(steps: int, means: Array | float, widths: Array | float) -> Array:
    """Return Gaussians cut to the grid, (steps, candidates)."""
    exponents = np.square(np.arange(steps)[:, None] - means, dtype="f") * np.float32(
        -0.5 / widths**2
    )
    densities = np.exp(np.maximum(exponents - exponents.max(axis=0), -30))
    return np.asarray(densities / densities.sum(axis=0), np.float32)


def _log_likelihoods(likelihoods: Array, candidates: Array) -> Array:
    return np.asarray(np.log(np.maximum(likelihoods, np.float32(1e-12)) @ candidates))


def true_spread(likelihoods: Array, mean: float) -> Interval:
    """Return the SD of the true shifts about `mean`."""
    steps = likelihoods.shape[1]
    candidates = _gaussians(steps, mean, 0.05 + _WIDTHS * steps / 2)
    grid = np.arange(steps, dtype="f") - np.float32(min(max(mean, 0), steps - 1))
    spreads = np.sqrt(np.maximum(grid**2 @ candidates - (grid @ candidates) ** 2, 0))
    fit = _log_likelihoods(likelihoods, candidates).sum(axis=0, dtype=float)
    places = np.linspace(0, spreads[-1], 20 * len(_WIDTHS))
    below = softmax(np.interp(places, spreads, fit)).cumsum()
    value, low, high = np.interp([0.5, _TAIL, 1 - _TAIL], below, places).tolist()
    # No jitter at all is the end of the range, which an interval between percentiles never holds.
    if fit.max() - fit[0] < special.ndtri(_TAIL) ** 2 / 2:
        low, high = 0.0, np.interp(1 - 2 * _TAIL, below, places)
    return Interval(value, low, float(high))


def difference(first: Array, second: Array) -> tuple[Interval, float]:
    """Return the second group's mean shift less the first's, and the p-value of no difference.

    A trial's pull on a mean is the slope of its log likelihood there. Once the true difference is
    allowed for, the pulls of the two groups are alike, whatever the template is worth. So Welch's
    test on the pulls gives the p-value, and the interval holds the differences that pass it.
    """
    steps, counts = first.shape[1], np.array([len(first), len(second)])
    grid, width = np.arange(steps, dtype=float), steps / 6
    for turn in range(3):
        fits = [_log_likelihoods(rows, _gaussians(steps, grid, width)) for rows in (first, second)]
        means = [float(peak(fit.sum(axis=0, dtype=float))) for fit in fits]
        if turn < 2:
            spreads = [
                true_spread(*pair).value for pair in zip((first, second), means, strict=True)
            ]
            width = max(np.average(spreads, weights=counts), _LEAST_WIDTH * steps)
    centre, found = np.average(means, weights=counts), means[1] - means[0]
    tried = np.linspace(-steps, steps, 16 * steps + 1)
    pulls, errors, fit_there = [], [], np.zeros(len(tried))
    for fit, share, count in zip(fits, counts[::-1] * [-1, 1] / counts.sum(), counts, strict=True):
        slopes, at = np.gradient(fit, axis=1), centre + share * tried
        fit_there += np.interp(at, grid, fit.sum(axis=0, dtype=float))
        pulls.append(np.interp(at, grid, slopes.mean(axis=0, dtype=float)))
        errors.append(np.interp(at, grid, slopes.var(axis=0, ddof=1, dtype=float)) / count + 1e-18)
    t = np.abs(pulls[1] - pulls[0]) / np.sqrt(errors[0] + errors[1])
    freedom = np.sum(errors, axis=0) ** 2 / (np.square(errors).T @ (1 / (counts - 1)))
    p_values = 2 * special.stdtr(freedom, -t)
    # Far from every trial's peak nothing pulls, and the test would pass for that reason alone.
    passed = p_values >= 2 * _TAIL
    runs = np.cumsum(~passed)
    near = (runs == runs[np.abs(tried - found).argmin()]) | (
        fit_there > fit_there.max() - _UNLIKELY
    )
    passed = np.r_[tried[passed & near], found]
    margin = (tried[1] - tried[0]) / 2
    interval = Interval(found, float(passed.min() - margin), float(passed.max() + margin))
    return interval, float(p_values[len(tried) // 2])
