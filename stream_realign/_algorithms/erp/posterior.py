"""From a template's scores at every lag to the posterior of a trial's shift and amplitude.

A score is the whitened trial's inner product with the unit template, so it is the response's size
at that lag plus noise of a known variance. The priors of shift and amplitude are averages over
families of distributions, weighted by how well each explains the trials so far.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numba import njit
from scipy import interpolate, special, stats

from stream_realign._arrays import Array

FINE = 4  # steps of the shift grid in one sample
_FLOOR = -60.0  # under a log likelihood, relative to the best
_LEAST_SIZE = 0.05
_DRIFT_EVIDENCE = 2.5**2  # a slope within so many standard errors of 0 is taken for 0

# Amplitude is a mixture of Gaussians, each with an SD in proportion to its mean, plus exactly zero.
_LEVELS = 2.0 ** (np.arange(-5, 6) * 0.6)
_LEVEL_WIDTH = 0.2
_SPREADS = np.array([0.01, 0.25, 0.45, 0.7, 1.0, 1.3])  # SD of log amplitude
_SPREAD_ODDS = np.array([0.4, 0.35, 0.15, 0.06, 0.03, 0.01])
_ABSENT = np.array([0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])  # share of trials with no response
_ABSENT_ODDS = np.array([0.5, 0.25, 0.12, 0.08, 0.03, 0.015, 0.005])


@dataclass(frozen=True)
class Prior:
    """What is expected of a trial before it is seen."""

    shift: Array  # (steps,): probabilities on the fine grid
    level: Array  # (1 + levels,): probabilities of no response, then of each amplitude level
    size: float  # the mean response, in units of the noise
    drift: float = 0.0  # of the mean shift, in steps of the grid for each trial

    def at(self, places: Array) -> Array:
        """Return `shift` for trials this far after the middle of the window, (trials, steps)."""
        if not self.drift:
            return self.shift[None].repeat(len(places), axis=0)
        moved = _moved(
            np.broadcast_to(self.shift, (len(places), len(self.shift))), self.drift * places
        )
        return np.asarray(moved / moved.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Posterior:
    """What is believed of each trial once it is seen."""

    expected: Array  # (trials, steps): the prior of each trial's shift
    shift: Array  # (trials, steps): probabilities on the fine grid, given a response
    widened: Array  # (trials,): by how much its variance was raised to fit that grid
    response: Array  # (trials,): the probability of a response
    amplitude: Array  # (trials, steps): the mean, given the shift and a response; 1 is `size`
    square: Array  # (trials,): the mean of the amplitude's square
    score: Array  # (trials,): the mean score, given a response
    shift_evidence: Array  # (trials, steps): likelihoods, each row to its own scale
    level_evidence: Array  # (trials, 1 + levels)

    @property
    def mass(self) -> Array:
        """How much of the template to expect at each shift, (trials, steps)."""
        return np.asarray(self.shift * self.amplitude * self.response[:, None], np.float32)


@cache
def fine_shifts(max_lag: int) -> Array:
    """Return the grid of shifts in samples, (steps,)."""
    return np.linspace(-max_lag, max_lag, 2 * max_lag * FINE + 1)


@cache
def upsampler(max_lag: int) -> Array:
    """Return the spline that takes scores from whole lags to the fine grid, (lags, steps)."""
    lags = np.arange(-max_lag, max_lag + 1)
    spline = interpolate.make_interp_spline(lags, np.eye(len(lags)), k=min(5, len(lags) - 1))
    matrix = spline(fine_shifts(max_lag)).T
    return np.ascontiguousarray(np.where(np.abs(matrix) > 1e-5, matrix, 0), np.float32)


@cache
def shift_family(max_lag: int) -> tuple[Array, Array]:
    """Return zero-mean distributions on the fine grid, (members, steps), and their log odds."""
    shapes = [
        (stats.norm(), 0.5),
        (stats.gennorm(4), 0.1),
        (stats.gennorm(12), 0.08),
        (stats.t(4), 0.08),
        (stats.skewnorm(3), 0.08),
        (stats.skewnorm(-3), 0.04),
        (stats.gamma(3), 0.08),
    ]
    grid = fine_shifts(max_lag)
    widths = np.geomspace(0.02, 0.8, 24)  # SD over the reach; users allow about three SDs
    width_odds = np.exp(-0.5 * (np.log(widths / 0.35) / 0.6) ** 2) + 0.02
    members, odds = [], []
    for shape, share in shapes:
        scale = np.maximum(widths * max_lag, 0.5 / FINE)[:, None] / shape.std()
        members.append(shape.pdf(grid / scale + shape.mean()))
        odds.append(share * width_odds)
    family = np.concatenate(members)
    family = 0.995 * family / family.sum(axis=1, keepdims=True) + 0.005 / len(grid)
    return family.astype(np.float32), np.log(np.concatenate(odds))


@cache
def _level_family() -> tuple[Array, Array]:
    """Return unit-mean distributions over no response and the levels, and their log odds."""
    spreads = _SPREADS[:, None]
    present = special.softmax(-0.5 * (np.log(_LEVELS) / spreads + spreads / 2) ** 2, axis=1) + 1e-4
    family = [
        np.r_[absent, (1 - absent) * row / row.sum()] for row in present for absent in _ABSENT
    ]
    return np.array(family, np.float32), np.log(np.outer(_SPREAD_ODDS, _ABSENT_ODDS).ravel())


def _average(family: tuple[Array, Array], evidence: Array, weights: Array) -> Array:
    members, log_odds = family
    fit = weights @ np.log(evidence @ members.T + 1e-30)
    return np.asarray(special.softmax(log_odds + fit) @ members, np.float32)


def first_prior(max_lag: int, size: float) -> Prior:
    """Return the prior before any trial."""
    shifts, levels = shift_family(max_lag), _level_family()
    none = np.zeros(0)
    return Prior(_average(shifts, shifts[0][:0], none), _average(levels, levels[0][:0], none), size)


def next_prior(posterior: Posterior, weights: Array, places: Array, max_lag: int) -> Prior:
    """Return the prior that these trials support."""
    counted = weights * posterior.response + 1e-9
    size = float(counted @ posterior.score / counted.sum())
    drift = _drift(posterior, counted, places)
    return Prior(
        _average(shift_family(max_lag), _moved(posterior.shift_evidence, -drift * places), weights),
        _average(_level_family(), posterior.level_evidence, weights),
        max(size, _LEAST_SIZE),
        drift,
    )


def _drift(posterior: Posterior, weights: Array, places: Array) -> float:
    """Return the slope of the shift over the trials, as far as it stands out from chance.

    Without it, estimates would be pulled back to the mean, and the template would drift instead.
    """
    steps = np.arange(posterior.shift.shape[1], dtype=float)
    before, after = posterior.expected @ steps, posterior.shift @ steps
    variance = np.average(posterior.shift @ steps**2 - after**2, weights=weights)
    shown = np.average((after - before) ** 2, weights=weights)
    learned = max(shown / (shown + variance), 1e-6)  # the share of a trial's true shift that shows
    lever = weights @ places**2 + 1e-9
    unshrunk = before + (after - before) / learned
    unshrunk -= np.average(unshrunk, weights=weights)
    slope = weights @ (places * unshrunk) / lever
    scatter = np.average((unshrunk - slope * places) ** 2, weights=weights)
    error = max(scatter, variance / learned) * np.sum((weights * places) ** 2) / lever**2
    plausible = (len(steps) / 4 / len(places)) ** 2  # the variance of slopes that stay within reach
    slope_share = plausible / (plausible + error)
    return float(
        slope_share * slope * (1 - min(_DRIFT_EVIDENCE * error / (slope**2 + 1e-12), 1) ** 4)
    )


def _moved(rows: Array, steps: Array) -> Array:
    """Move each row later by some whole steps, repeating its ends."""
    if not steps.any():
        return rows
    sources = np.arange(rows.shape[1]) - np.rint(steps).astype(int)[:, None]
    return np.take_along_axis(rows, np.clip(sources, 0, rows.shape[1] - 1), axis=1)


def infer(scores: Array, variances: Array, places: Array, prior: Prior) -> Posterior:
    """Return the posterior from scores on the fine grid, (trials, steps), and their variances."""
    expected = np.asarray(prior.at(places), np.float32)
    scores, variances = np.ascontiguousarray(scores, np.float32), variances.astype(np.float64)
    return Posterior(expected, *_infer(scores, variances, expected, prior.level, prior.size))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _infer(scores: Array, variances: Array, expected: Array, level: Array, size: float) -> tuple:
    count, steps = scores.shape
    present, amplitude = np.zeros((count, steps)), np.zeros((count, steps))
    by_level, response, variance = np.zeros((count, len(level))), np.empty(count), np.zeros(count)
    means, ratios = size * _LEVELS, np.empty((len(_LEVELS), steps))
    spreads = (_LEVEL_WIDTH * means) ** 2
    for i, noise in enumerate(variances):
        row, totals, top = scores[i], spreads + noise, -1e300
        pulls = spreads / totals
        for j in range(len(means)):  # log likelihood over that of no response
            a, b = 0.5 * pulls[j] / noise, means[j] / totals[j]
            c = 0.5 * (np.log(noise / totals[j]) - means[j] * b)
            for t in range(steps):
                ratios[j, t] = (a * row[t] + b) * row[t] + c
                top = max(top, ratios[j, t])
        for j in range(len(means)):
            for t in range(steps):
                ratio = (
                    np.exp(ratios[j, t] - top) if ratios[j, t] > top + _FLOOR else np.exp(_FLOOR)
                )
                present[i, t] += level[j + 1] * ratio
                amplitude[i, t] += (
                    level[j + 1] * ratio * (means[j] + pulls[j] * (row[t] - means[j]))
                )
                by_level[i, j + 1] += ratio * expected[i, t]
            variance[i] += by_level[i, j + 1] * level[j + 1] * pulls[j] * noise
        by_level[i, 0] = np.exp(min(max(-top, _FLOOR), -_FLOOR))
        evidence = (by_level[i, 1:] * level[1:]).sum()
        response[i] = evidence / (evidence + level[0] * by_level[i, 0])
        variance[i] /= evidence * size**2
    amplitude /= present * size
    shift, widened = _within_grid(present * expected)
    square = response * ((shift * amplitude**2).sum(axis=1) + variance)
    either = present + level[0] * by_level[:, :1]
    return (
        shift,
        widened,
        response,
        amplitude,
        square,
        (shift * scores).sum(axis=1),
        either,
        by_level,
    )


@njit(cache=True, nogil=True)
def _within_grid(joint: Array) -> tuple[Array, Array]:
    """Normalise, widening a peak too narrow for the grid, which would round its mean to a step.

    Also return by how much each trial's variance was widened.
    """
    shift, widened = np.zeros_like(joint), np.ones(len(joint))
    for i, row in enumerate(joint):
        best = min(max(row.argmax(), 1), len(row) - 2)
        bend = 2 * np.log(row[best]) - np.log(row[best - 1]) - np.log(row[best + 1])
        widened[i], top = max(bend / 1.5, 1), row.max()
        for step, value in enumerate(row / top):
            if value > 1e-19:  # lower is the floor under the likelihood, not the likelihood
                shift[i, step] = value ** (1 / widened[i]) if widened[i] > 1 else value
        shift[i] /= shift[i].sum()
    return shift, widened


def summarise(posterior: Posterior, timing: Posterior, max_lag: int) -> Array:
    """Return shift, amplitude, the 90 % interval's ends and the probability of a response.

    The shift is read from `timing`. A trial with no response gets the prior's mean and interval.
    """
    response = posterior.response
    shift = response[:, None] * timing.shift + (1 - response[:, None]) * posterior.expected
    widened = np.where(response > 0.99, timing.widened, 1)
    mean, low, high = _interval(shift, widened, fine_shifts(max_lag))
    return np.array([mean, posterior.mass.sum(axis=1), low, high, response])


@njit(cache=True, nogil=True)
def _interval(shift: Array, widened: Array, grid: Array) -> Array:
    """Return each trial's mean, and its 5th and 95th percentiles with the widening undone."""
    out = np.empty((3, len(shift)))
    for i, row in enumerate(shift):
        out[:, i] = mean = (row * grid).sum()
        below, end = 0.0, 1
        for step, probability in enumerate(row):
            below += probability
            while end < 3 and below >= (share := 0.05 if end == 1 else 0.95):
                at = grid[step] + (0.5 - (below - share) / probability) / FINE
                out[end, i] += (at - mean) / np.sqrt(widened[i])
                end += 1
        out[1, i], out[2, i] = min(out[1, i], mean), max(out[2, i], mean)
    return out
