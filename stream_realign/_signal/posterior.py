"""From a template's scores at every lag to the posterior of a trial's shift and amplitude.

A score is the whitened trial's inner product with the unit template, so it is the response's size
at that lag plus noise of a known variance. The priors of shift and amplitude are averages over
families of distributions, weighted by how well each explains the trials so far.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import interpolate, special

from stream_realign._arrays import Array, softmax
from stream_realign._signal.kernel import dense, kernel
from stream_realign._signal.shifts import FLOOR, quantile_step

FINE = 4  # steps of the shift grid in one sample
_MOST_BEND = 3.0  # of a log likelihood from step to step, beyond which it is not resolved
_NUMERICAL = 0.08  # steps of the grid: what interpolation adds to an interval's reach
_LEAST_SIZE = 0.05
_BORROWED = 3.0  # trials of all conditions that count towards each one's size
_DRAWN = 1.0  # a condition's mean shift is expected to be as large as one trial's
_DRIFT_EVIDENCE = 2.5**2  # a slope within so many standard errors of 0 is taken for 0

# Amplitude is a mixture of Gaussians, each with an SD in proportion to its mean, plus exactly zero.
_LEVELS = 2.0 ** (np.arange(-5, 6) * 0.6)
_LEVEL_WIDTH = 0.2
_SPREADS = np.array([0.01, 0.25, 0.45, 0.7, 1.0, 1.3])  # SD of log amplitude
_SPREAD_ODDS = np.array([0.4, 0.35, 0.15, 0.06, 0.03, 0.01])
_ABSENT = np.array([0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7])  # share of trials with no response
_ABSENT_ODDS = np.array([0.5, 0.25, 0.12, 0.08, 0.03, 0.015, 0.005])


@dataclass(frozen=True)
class Variability:
    """How a condition's trials vary, and so what is expected of one before it is seen."""

    shift: Array  # (steps,): probabilities on the fine grid
    level: Array  # (1 + levels,): probabilities of no response, then of each amplitude level
    size: float  # the mean response, in units of the noise
    drift: float = 0.0  # of the mean shift, in steps of the grid for each trial
    mean: float = 0.0  # in steps of the grid, where conditions share a template

    def at(self, places: Array) -> Array:
        """Return `shift` for trials this far after the middle of the window, (trials, steps)."""
        if not (self.drift or self.mean):
            return self.shift[None].repeat(len(places), axis=0)
        steps = np.rint(self.mean + self.drift * places).astype(int)
        rows = self.shift.take(np.arange(len(self.shift)) - steps[:, None], mode="clip")
        return np.asarray(rows / rows.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Posterior:
    """What is believed of each trial once it is seen."""

    expected: Array  # (trials, steps): the prior of each trial's shift
    shift: Array  # (trials, steps): probabilities on the fine grid, given a response
    amplitude: Array  # (trials, steps): the mean, given the shift and a response; 1 is `size`
    shift_evidence: Array  # (trials, steps): likelihoods, each row to its own scale
    level_evidence: Array  # (trials, 1 + levels)
    widened: Array  # (trials,): by how much its variance was raised to fit that grid
    response: Array  # (trials,): the probability of a response
    square: Array  # (trials,): the mean of the amplitude's square
    score: Array  # (trials,): the mean score, given a response
    energy: Array  # (trials,): the mean energy, given a response
    fit: Array  # (trials,): the log of the likelihood over that of noise alone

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
    if not max_lag:
        return np.ones((1, 1), np.float32)
    lags = np.arange(-max_lag, max_lag + 1)
    spline = interpolate.make_interp_spline(lags, np.eye(len(lags)), k=min(5, len(lags) - 1))
    matrix = spline(fine_shifts(max_lag)).T
    return np.ascontiguousarray(np.where(np.abs(matrix) > 1e-5, matrix, 0), np.float32)


def by_lag(chances: Array) -> Array:
    """Return probabilities on the fine grid, (steps,), as probabilities of whole lags."""
    coarse = np.convolve(chances, np.hanning(2 * FINE + 3))[FINE + 1 : -FINE - 1 : FINE]
    return np.asarray(coarse / coarse.sum())


@cache
def shift_family(max_lag: int) -> tuple[Array, Array]:
    """Return zero-mean distributions on the fine grid, (members, steps), and their log odds."""
    shapes: list[tuple[Callable[[Array], Array], float]] = [  # densities to any scale, and odds
        (lambda x: np.exp(-(x**2) / 2), 0.5),
        (lambda x: np.exp(-(x**4)), 0.1),
        (lambda x: np.exp(-(x**12)), 0.08),
        (lambda x: (1 + x**2 / 4) ** -2.5, 0.08),  # Student's, with 4 degrees of freedom
        (lambda x: np.exp(-(x**2) / 2) * special.ndtr(3 * x), 0.08),  # skew normal
        (lambda x: np.exp(-(x**2) / 2) * special.ndtr(-3 * x), 0.04),
        (lambda x: np.maximum(x, 0) ** 2 * np.exp(-np.abs(x)), 0.08),  # gamma
    ]
    line = np.linspace(-100, 100, 4001)
    grid = fine_shifts(max_lag)
    widths = np.geomspace(0.02, 0.8, 24)  # SD over the reach; users allow about three SDs
    width_odds = np.exp(-0.5 * (np.log(widths / 0.35) / 0.6) ** 2) + 0.02
    members, odds = [], []
    for shape, share in shapes:
        mean = np.average(line, weights=shape(line))
        sd = np.sqrt(np.average((line - mean) ** 2, weights=shape(line)))
        members.append(shape(grid * sd / np.maximum(widths * max_lag, 0.5 / FINE)[:, None] + mean))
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
    return np.asarray(softmax(log_odds + fit) @ members, np.float32)


def log_evidence(likelihoods: Array, weights: Array, max_lag: int) -> float:
    """Return how well the family of shifts explains these likelihoods, (trials, steps)."""
    members, log_odds = shift_family(max_lag)
    return float(special.logsumexp(log_odds + weights @ np.log(likelihoods @ members.T + 1e-30)))


def first_variability(max_lag: int, size: float) -> Variability:
    """Return what is expected before any trial."""
    shifts, levels = shift_family(max_lag), _level_family()
    none = np.zeros(0)
    return Variability(
        _average(shifts, shifts[0][:0], none), _average(levels, levels[0][:0], none), size
    )


def next_variability(
    posterior: Posterior, weights: Array, places: Array, max_lag: int
) -> Variability:
    """Return the variability that these trials support."""
    counted = weights * posterior.response + 1e-9
    drift = _drift(posterior, counted, places)
    return replace(_supported(posterior, weights, counted, drift * places, max_lag), drift=drift)


def next_variability_within(
    posterior: Posterior, weights: Array, rows: Array, last: Variability, max_lag: int
) -> Variability:
    """Return the variability of the condition whose trials are `rows`, given its `last` one."""
    counted, own = weights * posterior.response + 1e-9, weights * rows
    borrowed = counted * (rows + _BORROWED / counted.sum())
    before, after, shown, _ = _movement(posterior, counted)
    # One Newton step. A trial shows only part of its shift, and the mean is drawn towards 0.
    pull = (counted * rows) @ (after - before) - _DRAWN * last.mean
    mean = last.mean + pull / (shown * (counted @ rows) + _DRAWN)
    mean = float(np.clip(mean, -0.75 * FINE * max_lag, 0.75 * FINE * max_lag))
    return replace(_supported(posterior, own, borrowed, mean + 0 * own, max_lag), mean=mean)


def _supported(
    posterior: Posterior, weights: Array, sized_by: Array, means: Array, max_lag: int
) -> Variability:
    """Return the size, and the priors of amplitude and of the shift about each trial's mean."""
    shift = _average(shift_family(max_lag), moved(posterior.shift_evidence, -means), weights)
    level = _average(_level_family(), posterior.level_evidence, weights)
    return Variability(shift, level, max(_mean_size(posterior, sized_by), _LEAST_SIZE))


def _mean_size(posterior: Posterior, weights: Array) -> float:
    """Return the trials' mean size, each weighted by the inverse of its variance.

    Amplitudes differ by about half, so of a strong response every trial says about as much.
    """
    rough = weights @ posterior.score / (weights @ posterior.energy)
    weights = weights / (1 + (rough / 2) ** 2 * posterior.energy)
    return float(weights @ posterior.score / (weights @ posterior.energy))


def _movement(posterior: Posterior, weights: Array) -> tuple[Array, Array, float, float]:
    """Return the mean shifts before and after the trials were seen, in steps of the grid.

    Also return the share of a trial's true shift that shows, and the variance that is left.
    """
    steps = np.arange(posterior.shift.shape[1], dtype=float)
    before, after = posterior.expected @ steps, posterior.shift @ steps
    variance = float(weights @ (posterior.shift @ steps**2 - after**2) / weights.sum())
    shown = float(weights @ (after - before) ** 2 / weights.sum())
    return before, after, max(shown / (shown + variance + 1e-30), 1e-6), variance


def _drift(posterior: Posterior, weights: Array, places: Array) -> float:
    """Return the slope of the shift over the trials, as far as it stands out from chance.

    Without it, estimates would be pulled back to the mean, and the template would drift instead.
    """
    before, after, learned, variance = _movement(posterior, weights)
    lever = weights @ places**2 + 1e-9
    unshrunk = before + (after - before) / learned
    unshrunk -= weights @ unshrunk / weights.sum()
    slope = weights @ (places * unshrunk) / lever
    scatter = weights @ (unshrunk - slope * places) ** 2 / weights.sum()
    error = max(scatter, variance / learned) * np.sum((weights * places) ** 2) / lever**2
    plausible = (posterior.shift.shape[1] / 4 / len(places)) ** 2  # of slopes that stay in reach
    standing_out = 1 - min(_DRIFT_EVIDENCE * error / (slope**2 + 1e-12), 1) ** 4
    return float(plausible / (plausible + error) * slope * standing_out)


def moved(rows: Array, steps: Array) -> Array:
    """Move each row later by some whole steps, repeating its ends."""
    if not (whole := np.rint(steps).astype(int)).any():
        return rows
    count, width = rows.shape
    sources = np.minimum(np.maximum(np.arange(width) - whole[:, None], 0), width - 1)
    return rows.take(sources + width * np.arange(count)[:, None])


def widening(scores: Array, energies: Array, variances: Array) -> Array:
    """Return by how much each trial's variance must be raised for its likelihood to fit the grid.

    A narrower one would have all its mass on one step, and its mean would be rounded to that.
    """
    widened = np.ones(len(scores))
    if scores.shape[1] > 2:
        _widening(
            dense(scores),
            dense(energies),
            dense(variances, np.float64),
            np.empty(scores.shape[1]),
            widened,
        )
    return widened


@kernel(fastmath=True)
def _widening(scores: Array, energies: Array, variances: Array, fits: Array, out: Array) -> None:
    for i in range(len(scores)):
        best = 1
        for t in range(len(fits)):
            fits[t] = (
                np.float64(scores[i, t]) * abs(scores[i, t]) / (2 * energies[i, t] * variances[i])
            )
        for t in range(1, len(fits) - 1):
            best = t if fits[t] > fits[best] else best
        bend = (2 * fits[best] - fits[best - 1] - fits[best + 1]) / _MOST_BEND
        out[i] = bend if bend > 1 else 1.0


def infer(
    scores: Array, energies: Array, variances: Array, expected: Array, levels: Array, sizes: Array
) -> Posterior:
    """Return the posterior of trials that each have their own priors.

    Where sample weights leave `energies` of the unit template, (trials, steps), a response of size
    a gives a score with mean a x energy and variance `variances` x energy.
    """
    count, steps = scores.shape
    by_step, by_level = np.zeros((4, count, steps)), np.zeros((count, levels.shape[1]))
    by_trial = np.zeros((6, count))
    wide = [dense(a, np.float64) for a in (variances, levels, sizes)]
    narrow = [dense(a) for a in (scores, energies, expected)]
    _infer(*narrow, *wide, np.empty((2, len(_LEVELS), steps)), by_step, by_level, by_trial)
    shift, amplitude, evidence, _ = by_step
    return Posterior(expected, shift, amplitude, evidence, by_level, *by_trial)


@kernel(fastmath=True)
def _infer(
    scores: Array,
    energies: Array,
    expected: Array,
    variances: Array,
    levels: Array,
    sizes: Array,
    scratch: Array,
    by_step: Array,
    by_level: Array,
    by_trial: Array,
) -> None:
    """Fill the last three arguments, as `infer` unpacks them."""
    exponents, inverses, steps = scratch[0], scratch[1], scores.shape[1]
    for i in range(len(scores)):
        s, e, noise, top = scores[i], energies[i], variances[i], -1e300
        shift, amplitude = by_step[0, i], by_step[1, i]
        present, square = by_step[2, i], by_step[3, i]
        for j in range(len(_LEVELS)):  # the exponent of the likelihood over that of no response
            mean = sizes[i] * _LEVELS[j]
            spread = (_LEVEL_WIDTH * mean) ** 2
            for t in range(steps):
                inverses[j, t] = 1 / (noise + spread * e[t])
                gain = (spread / noise * s[t] + 2 * mean) * s[t] - mean * mean * e[t]
                exponents[j, t] = 0.5 * gain * inverses[j, t]
            for t in range(steps):
                top = exponents[j, t] if exponents[j, t] > top else top
        evidence = 0.0
        for j in range(len(_LEVELS)):
            mean, chance, total = sizes[i] * _LEVELS[j], levels[i, j + 1], 0.0
            spread = (_LEVEL_WIDTH * mean) ** 2
            for t in range(steps):
                # exp(2048 x) by repeated squaring, which vectorises where a call of exp does not
                x = exponents[j, t] - top
                x = (x if x > FLOOR else FLOOR) / 2048
                ratio = 1 + x * (1 + x * (0.5 + x * (1 / 6 + x / 24)))
                for _ in range(11):
                    ratio *= ratio
                ratio *= np.sqrt(noise * inverses[j, t])
                size = mean + spread * inverses[j, t] * (s[t] - mean * e[t])
                present[t] += chance * ratio
                amplitude[t] += chance * ratio * size
                square[t] += chance * ratio * (size * size + spread * noise * inverses[j, t])
                total += ratio * expected[i, t]
            by_level[i, j + 1] = total
            evidence += chance * total
        absent = np.exp(FLOOR if -top < FLOOR else -FLOOR if top < FLOOR else -top)
        by_level[i, 0], best = absent, 0
        by_trial[1, i] = evidence / (evidence + levels[i, 0] * absent)
        by_trial[5, i] = np.log(evidence + levels[i, 0] * absent) + top
        for t in range(steps):
            shift[t] = present[t] * expected[i, t]
            best = t if shift[t] > shift[best] else best
        # A peak too narrow for the grid would round its mean to a step, so it is widened.
        top, best = shift[best], 1 if best == 0 else steps - 2 if best == steps - 1 else best
        bend = 0.0  # a locked component has a single step
        if steps > 1:
            bend = np.log(shift[best] / shift[best - 1] * shift[best] / shift[best + 1])
        widened, total = bend / 1.5 if bend > 1.5 else 1.0, 0.0
        for t in range(steps):
            value = shift[t] / top
            if value < 1e-19:  # this is the floor under the likelihood, not the likelihood
                value = 0.0
            shift[t] = value ** (1 / widened) if widened > 1 else value
            total += shift[t]
        by_trial[0, i] = widened
        for t in range(steps):
            shift[t] /= total
            amplitude[t] /= present[t] * sizes[i]
            by_trial[2, i] += by_trial[1, i] * shift[t] * square[t] / (present[t] * sizes[i] ** 2)
            by_trial[3, i] += shift[t] * s[t]
            by_trial[4, i] += shift[t] * e[t]
            present[t] += levels[i, 0] * absent


def summarise(posterior: Posterior, timing: Posterior) -> Array:
    """Return shift, amplitude, the 90 % interval's ends and the probability of a response.

    The shift is read from `timing`. A trial with no response gets the prior's mean and interval.
    """
    out, scratch = np.zeros((5, len(timing.shift))), np.empty(timing.shift.shape[1])
    given = posterior.shift, posterior.amplitude, posterior.response, dense(posterior.expected)
    _summarise(*given, timing.shift, timing.widened, scratch, out)
    return out


@kernel(fastmath=True)
def _summarise(
    shift: Array,
    amplitude: Array,
    response: Array,
    expected: Array,
    timing: Array,
    widened: Array,
    chances: Array,
    out: Array,
) -> None:
    centre = (len(chances) - 1) / 2
    for i in range(len(shift)):
        mean = size = 0.0
        for t in range(len(chances)):
            chances[t] = response[i] * timing[i, t] + (1 - response[i]) * expected[i, t]
            mean += chances[t] * (t - centre)
            size += shift[i, t] * amplitude[i, t]
        scale = 1 / np.sqrt(widened[i]) if response[i] > 0.99 else 1.0
        scale *= centre > 0  # a locked component has no interval
        below = max(mean + centre - quantile_step(chances, 0.05), 0.0) * scale
        above = max(quantile_step(chances, 0.95) - centre - mean, 0.0) * scale
        if centre > 0:
            below = np.sqrt(below**2 + _NUMERICAL**2)
            above = np.sqrt(above**2 + _NUMERICAL**2)
        out[0, i], out[1, i], out[4, i] = mean / FINE, size * response[i], response[i]
        out[2, i], out[3, i] = (mean - below) / FINE, (mean + above) / FINE
