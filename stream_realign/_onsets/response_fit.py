"""Fitting one channel's response to its recent trials.

As for latencies, the trials are realigned by their posteriors and averaged, in turns. The average
is smoothed as much as its noise calls for at each lag, so sharp edges stay.

Neighbouring steps of power are correlated, so each counts for a share of a sample. That share is
right for a weak response, which is judged over many steps. The edge of a strong one is judged over
a few, which tell more than their share, so the fit would blur it. Where the edge is sharp, the
share grows with the gain.
"""

from functools import cache

import numpy as np
from scipy import fft, ndimage, special

from stream_realign._arrays import Z_90, Array, softmax
from stream_realign._onsets.alignment import Alignment, Power, resolution
from stream_realign._onsets.foot import foot_of
from stream_realign._onsets.response import RESPONSE, Grid
from stream_realign._signal.spread import true_spread

Fit = tuple[Array, Array]  # a `RESPONSE`, and its shape
FEWEST_TRIALS = 5
_ARTEFACT = 1.6  # times the upper decile of the trials' mean power
_CAP = 2.0  # times the upper quartile of the trials' peak power
_SHARPER, _STRONG = 0.3, 1.3  # the most by which the share grows, and the gain for half of that
SHARP = 0.04  # seconds: the resolution of such an edge
_TURNS = 10, 5  # from a first guess, and from an earlier fit
_CONVERGED = 1.0  # the change in log likelihood at which the fit of a sharp response ends
_SETTLED = 25  # trials, from which on a fit starts from the last
_WIDTHS = 2.0 ** np.arange(6)  # steps: the SDs by which the average may be smoothed
_JUDGED_OVER = 12  # steps: the SD of the stretch over which those are compared
_ROUGHNESS = 3.0  # what one more degree of freedom costs there, in squared errors
_SEEN = 0.25  # of the trials: the shape ends where fewer have it within the task window
_SIZE_SDS = 0.15, 0.4, 0.8
_BEFORE_WINDOW = 0.03  # seconds: an earlier onset would be unseen
_PLAINER = 6.0  # the log likelihood that a free start must gain over a straight rise, to be used
_PRESENCE = 2.5  # the log odds that are expected


def fit(grid: Grid, power: Array, share: float, last: Fit | None) -> Fit | None:
    """Fit (trials, steps) of power over the baseline's, unless they are too few.

    `share` is the gamma distribution's shape: the independent samples in a step.
    """
    means = power.mean(axis=1)
    if len(power) >= FEWEST_TRIALS:
        power = power[means <= _ARTEFACT * _quantile(means, 0.9)]
    if len(power) < FEWEST_TRIALS:
        return None
    cap = _CAP * _quantile(power.max(axis=1), 0.75)
    power = np.minimum(power, cap, dtype=np.float32, order="C")
    anew = last is None or last[0]["trials"] < _SETTLED or last[1].max() < 1
    response, shape = _first_guess(grid, power) if anew or not last else (last[0].copy(), last[1])
    response["share"], trials = share, Power(power, grid.spectra(power))
    aligned = Alignment.of(grid, trials, response, shape)
    for turn in range(_TURNS[not anew]):
        mean, precision, counts = aligned.average
        shape = _smoothed(mean, precision) * (counts > _SEEN * counts.max())
        _learn_population(aligned, response)
        if turn == 1 and resolution(grid, aligned.response, aligned.shape) < SHARP:
            gain = np.log(shape.max() / _STRONG + 1e-9)
            response["share"] = share * (1 + _SHARPER * special.expit(6 * gain))
        tried = []
        for size_sd in _SIZE_SDS if turn == 2 else [response["size_sd"].item()]:
            response["size_sd"] = size_sd
            tried.append(Alignment.of(grid, trials, response, shape))
        before, aligned = aligned.value, max(tried, key=lambda each: each.value)
        response["size_sd"] = aligned.response["size_sd"]
        if turn >= 2 and response["share"] > share and abs(aligned.value - before) < _CONVERGED:
            break
    foot = foot_of(aligned)
    if foot.likeliest.value > aligned.value - _PLAINER:
        ahead = foot.likeliest.mean_middle - aligned.mean_middle
        foot = foot._replace(lead=foot.lead + ahead, middle=foot.middle + ahead)
        aligned, shape = foot.likeliest, np.maximum(foot.likeliest.shape, 0)
        _learn_population(aligned, response)
    response["share"], response["cap"], response["trials"] = share, cap, len(power)
    response["error"] = resolution(grid, response, shape)
    responses = aligned.counts.sum() + 1
    response["middle_sd"] = np.hypot(response["jitter"], response["error"]) / np.sqrt(responses)
    # Lag 0 is kept at the middle of the rise, which the task window then nearly always holds.
    middle = np.clip(response["middle"] - foot.middle, 0, grid.times[-1])
    moved = round(float(middle - response["middle"]) / grid.period)
    response["middle"] += moved * grid.period
    response["lead"] = min(foot.lead + moved * grid.period, response["middle"] + _BEFORE_WINDOW)
    response["lead_sd"] = foot.sd
    return response, ndimage.shift(shape, -moved, order=0) if moved else shape


def _quantile(values: Array, level: float) -> float:
    return float(np.sort(values)[int(level * (len(values) - 1))])


def _first_guess(grid: Grid, power: Array) -> Fit:
    """Read a burst off the plain average, allowing for jitter that has blurred it."""
    excess = ndimage.uniform_filter1d(power.mean(axis=0), max(1, round(0.03 / grid.period))) - 1
    peak = max(float(excess.max()), 0.2)
    sums = np.append(0, np.cumsum(excess - peak / 3))  # the best run above a third of the peak
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: stop + 1].argmin())
    length, sustained = max(stop - start, 2), np.clip(excess[stop - 1 :].mean(), 0, 0.7 * peak)
    guess = np.zeros((), RESPONSE)
    guess["middle"] = start * grid.period + min(0.1 * length * grid.period, 0.05)
    guess["jitter"] = np.clip(length * grid.period / 4, 0.01, 0.1)
    guess["size_sd"], guess["presence"] = _SIZE_SDS[1], _PRESENCE
    shape = np.where(grid.lags < 0.8 * length, peak, sustained) * (grid.lags >= 0)
    return guess, ndimage.gaussian_filter1d(shape.astype(np.float32), 2)


def _smoothed(mean: Array, precision: Array) -> Array:
    """Mix smoothings of several widths, at each lag by how well each predicts the lags near it."""
    gains = _gaussian_gains(len(mean))
    total, weight = fft.idct(fft.dct([precision * mean, precision])[:, None] * gains[:-1])
    weight = np.maximum(weight, precision.min())
    fits, lengths = total / weight, np.sqrt(2 * np.pi) * _WIDTHS[:, None]
    freedom = np.minimum(precision / weight / lengths, 1)
    losses = precision * (mean - fits) ** 2 + _ROUGHNESS * freedom
    near = fft.idct(fft.dct(losses) * gains[-1]) * (np.sqrt(2 * np.pi) * _JUDGED_OVER)
    return np.maximum((softmax(-near / 4, 0) * fits).sum(axis=0), 0, dtype=np.float32)


@cache
def _gaussian_gains(count: int) -> Array:
    """Return what smoothing by `_WIDTHS`, and then `_JUDGED_OVER`, leaves of each cosine."""
    impulse = np.arange(count) == 0.0
    smoothed = [ndimage.gaussian_filter1d(1.0 * impulse, sd) for sd in (*_WIDTHS, _JUDGED_OVER)]
    return np.asarray(fft.dct(smoothed) / fft.dct(1.0 * impulse))


def _learn_population(aligned: Alignment, response: Array) -> None:
    """Set the middles' mean and SD, and the share of trials with a response."""
    grid, likelihoods, sum_of = aligned.grid, aligned.of_middles(), aligned.counts.sum()
    near = response["middle"] + (response["jitter"] / 2 + grid.period) * (np.arange(-10, 11) / 10)
    near = near.clip(0, grid.times[-1])
    bells = grid.prior(near.astype("f"), response["jitter"].astype("f"))[0]
    response["middle"] = softmax(np.log(likelihoods @ bells.T + 1e-30).sum(axis=0)) @ near
    spread = true_spread(likelihoods, float(response["middle"]) / grid.period)
    response["jitter"] = (value := max(spread.value, 0.05)) * grid.period
    response["jitter_sd"] = min(np.log(value / max(spread.low, 1e-9)) / Z_90, 1)
    expected = special.expit(_PRESENCE)  # which is worth three trials
    response["presence"] = special.logit((sum_of + 3 * expected) / (len(likelihoods) + 3))
