"""Fitting one channel's response to its recent trials.

Newton's method finds the most probable parameters. Their uncertainty is a sandwich estimate, so it
follows the trials' real scatter where the model is only roughly true.

Neighbouring steps of power are correlated, so each counts for a share of a sample. That share is
right for a weak response, which is judged over many steps. The edge of a strong one is judged over
a few, which tell more than their share, so the fit would blur it. The share grows with the gain.
"""

import numpy as np
from scipy import ndimage, special

from stream_realign._arrays import Array
from stream_realign._onsets.bursts import RESPONSE
from stream_realign._onsets.response import (
    BEFORE_MIDDLE,
    GAIN,
    JITTER,
    LENGTH,
    MIDDLE,
    PRESENCE,
    RISE,
    SUSTAINED,
    USUAL,
    USUAL_SD,
    Grid,
)
from stream_realign._onsets.response_likelihood import Point, evaluate

FEWEST_TRIALS = 5
_ARTEFACT = 1.6  # times the upper decile of the trials' mean power
_CAP = 2.0  # times the upper quartile of the trials' peak power
_SHARPER, _STRONG = 0.47, 1.3  # the most by which the share grows, and the gain for half of that
# The prior for the rise, as log-normal parts (median, SD, weight). Rises of a few ms are common,
# and weak trials cannot tell them from one of 30 ms.
_RISES = np.array([[np.log(0.009), 0.5, 0.62], [np.log(0.12), 0.85, 0.38]]).T
_TRACED = 3.0  # the fall in log likelihood beyond which other rises are not tried
_DAMPINGS = np.geomspace(1e-3, 1e7, 60)[:, None]
_BEFORE_WINDOW = 0.05  # seconds
_CONVERGED = 0.25  # the gain in log probability that another step promises
_MOST_STEPS = 20
_CLEAR = np.log(5)  # a gain at which a few trials find the response
_SETTLED = 25  # trials, from which on the fit of a clear response starts from the last alone
_LOWEST = np.array([*np.log([0.004, 0.005, 0.005]), -9, -3, -3, 0, np.log(3e-4), -3])
_HIGHEST = np.array([*np.log([2, 20, 20]), 6, 12, 0, np.inf, np.log(5), 6])


def fit(grid: Grid, power: Array, share: float, last: Array | None) -> Array | None:
    """Return a `RESPONSE` for (trials, steps) of power over the baseline's, or None if too few.

    `share` is the gamma distribution's shape: the independent samples in a step. `last` is the
    parameters of an earlier fit.
    """
    means = power.mean(axis=1)
    if len(power) >= FEWEST_TRIALS:
        power = power[means <= _ARTEFACT * _quantile(means, 0.9)]
    if len(power) < FEWEST_TRIALS:
        return None
    cap = _CAP * _quantile(power.max(axis=1), 0.75)
    power = np.minimum(power, cap, dtype=np.float32)
    starts = [] if last is None else [last]
    if last is None or last[PRESENCE] < 1 or last[GAIN] < (_CLEAR if len(power) < _SETTLED else 0):
        starts.append(_first_guess(grid, power))
    sharp = share * (1 + _SHARPER * special.expit(6 * (starts[0][GAIN] - np.log(_STRONG))))
    best = max((_climb(grid, power, sharp, start) for start in starts), key=lambda p: p.value)
    response = np.zeros((), RESPONSE)
    response["parameters"], response["share"], response["cap"] = best.parameters, share, cap
    response["trials"], response["error"] = len(power), _resolution(grid, best.parameters, share)
    response["lead"], lead_sd = _foot(grid, power, sharp, best)
    response["middle_sd"], from_shape, response["jitter_sd"] = _standard_errors(best)
    response["lead_sd"] = np.hypot(lead_sd, from_shape)
    return response


def _quantile(values: Array, level: float) -> float:
    return float(np.sort(values)[int(level * (len(values) - 1))])


def _first_guess(grid: Grid, power: Array) -> Array:
    """Read the parameters off the average, allowing for jitter that has blurred it."""
    excess = ndimage.uniform_filter1d(power.mean(axis=0), max(1, round(0.03 / grid.period))) - 1
    peak = max(float(excess.max()), 0.2)
    sums = np.append(0, np.cumsum(excess - peak / 3))  # the best run above a third of the peak
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: stop + 1].argmin())
    length = max(stop - start, 2) * grid.period
    guess = USUAL.copy()
    guess[[LENGTH, GAIN, JITTER]] = np.log([0.8 * length, peak, np.clip(length / 4, 0.01, 0.1)])
    guess[MIDDLE] = start * grid.period + min(0.1 * length, 0.05)
    guess[SUSTAINED] = special.logit(np.clip(excess[stop - 1 :].mean() / peak, 0.01, 0.7))
    return guess


def _longest_rise(parameters: Array) -> float:
    """Return the log of the rise whose foot would lie well before the window, and so be unseen."""
    return float(np.log((parameters[MIDDLE] + _BEFORE_WINDOW) / BEFORE_MIDDLE))


def _bounded(parameters: Array) -> Array:
    bounded = parameters.clip(_LOWEST, _HIGHEST)
    bounded[RISE] = min(bounded[RISE], _longest_rise(bounded))
    return bounded


def _likely_steps(grid: Grid, parameters: Array) -> range:
    reach = 4.5 * np.exp(parameters[JITTER]) + 0.03
    low, high = (parameters[MIDDLE] + np.array([-reach, reach])) / grid.period
    return range(int(np.clip(low, 0, grid.steps - 1)), int(np.clip(high + 2, 1, grid.steps)))


def _climb(grid: Grid, power: Array, share: float, start: Array) -> Point:
    """Take Newton steps, looking for onsets only where the present spread allows them."""
    start = _bounded(start)
    point, reach = evaluate(grid, power, share, start, _likely_steps(grid, start)), 1.0
    for _ in range(_MOST_STEPS):
        here = point.parameters
        slope, step = _step(point, np.ones(len(here), bool), reach)
        if step @ slope < 2 * _CONVERGED:
            break
        there = _bounded(here + step)
        trial = evaluate(grid, power, share, there, _likely_steps(grid, there))
        if trial.value <= point.value:
            reach = float(np.linalg.norm(step / _units(here))) / 3
            continue
        point, reach = trial, min(2 * reach, 1.5)
    return point


def _units(parameters: Array) -> Array:
    """Return for each parameter a change over which the log probability is about quadratic."""
    units = np.ones(len(parameters))
    units[MIDDLE] = np.exp(parameters[JITTER]) + np.exp(parameters[RISE]) / 4 + 0.01
    return units


def _step(point: Point, free: Array, reach: float) -> tuple[Array, Array]:
    """Return the slope, and Newton's step in the `free` parameters, damped to `reach` units."""
    here, units = point.parameters, _units(point.parameters)
    slope = point.scores.sum(axis=0) - (here - USUAL) / USUAL_SD**2
    units *= free & ((here > _LOWEST) | (slope > 0)) & ((here < _HIGHEST) | (slope < 0))
    values, vectors = np.linalg.eigh(point.precision * np.outer(units, units))
    steps = (slope * units) @ vectors / (np.abs(values) + _DAMPINGS)
    return slope, units * (vectors @ steps[(np.square(steps).sum(axis=1) < reach**2).argmax()])


def _resolution(grid: Grid, parameters: Array, share: float) -> float:
    """Return the SD to which a typical trial fixes its onset, with no help from the others."""
    excess = np.exp(parameters[GAIN]) * grid.shapes(parameters[None])[0]
    middle = int(np.clip(round(parameters[MIDDLE] / grid.period), 0, grid.steps - 1))
    power = 1 + excess[grid.steps - middle : 2 * grid.steps - middle]
    matched = np.correlate(excess / (1 + excess), power)[:0:-1]
    posterior = special.softmax(share * (matched - grid.window_sums(np.log1p(excess))))
    low, high = np.interp([0.16, 0.84], np.cumsum(posterior) - posterior / 2, grid.times)
    return float(high - low) / 2


def _foot(grid: Grid, power: Array, share: float, point: Point) -> tuple[float, float]:
    """Return the posterior mean and SD of the time from the onset to the fitted middle.

    That is about half of the rise, whose posterior is far from Gaussian: trials set an upper limit
    to a short rise, and hardly a lower one. So the posterior is traced over some other rises.
    """
    best, inverse = point.parameters, np.linalg.inv(point.precision)
    spacing = min(2.5 * inverse[RISE, RISE] ** 0.5, 1.0)
    traced, longest = [_others_refitted(point)], _longest_rise(best)
    for move in (-spacing, spacing):
        value, here = traced[0]
        while value > traced[0][0] - _TRACED and _LOWEST[RISE] < here[RISE] + move < longest:
            here = here + move * (np.arange(len(here)) == RISE)
            steps = _likely_steps(grid, best)
            value, here = _others_refitted(evaluate(grid, power, share, here, steps))
            traced.append((value, here))
    logs, values = np.transpose(sorted((p[RISE], value) for value, p in traced))
    fine = np.linspace(logs[0], logs[-1], 60)
    rises = np.exp(fine)
    # A rise adds blur by its square, in which the log likelihood is about a parabola.
    curve = -(np.interp(rises**2, np.exp(2 * logs), np.sqrt(values.max() - values)) ** 2)
    prior = np.exp(-0.5 * ((fine[:, None] - _RISES[0]) / _RISES[1]) ** 2) @ (_RISES[2] / _RISES[1])
    weights = special.softmax(curve + np.log(prior))
    # Trials fix the point of the rise at which the log power is half way, whatever its length.
    fitted, fixed = np.exp(best[RISE]), (1 + np.sqrt(1 + np.exp(best[GAIN]))) ** -0.5
    leads = BEFORE_MIDDLE * fitted + fixed * (rises - fitted)
    lead = weights @ leads
    return float(lead), float(np.sqrt(weights @ (leads - lead) ** 2))


def _others_refitted(point: Point) -> tuple[float, Array]:
    """Step in all but the rise; return the log probability less its prior, and the parameters."""
    here, precision = point.parameters, point.precision
    slope, step = _step(point, np.arange(len(here)) != RISE, 1.0)
    gain = step @ slope - step @ precision @ step / 2
    value = point.value + gain + ((here - USUAL) / USUAL_SD)[RISE] ** 2 / 2
    return value, (here + step).clip(_LOWEST, _HIGHEST)


def _standard_errors(point: Point) -> tuple[float, float, float]:
    """Return the middle's for a known shape, what the shape adds to it, and the log jitter's.

    The rise is taken as known throughout.
    """
    (trials, count), precision = point.scores.shape, point.precision
    centred = point.scores - point.scores.mean(axis=0)
    trust = trials / (trials + count)  # a few trials cannot show their own scatter
    scatter = trust * (centred.T @ centred + np.diag(USUAL_SD**-2.0)) + (1 - trust) * precision
    inverse = np.pad(np.linalg.inv(precision[RISE + 1 :, RISE + 1 :]), (RISE + 1, 0))
    variances = np.diag(inverse @ scatter @ inverse)
    alone = min(scatter[MIDDLE, MIDDLE] / precision[MIDDLE, MIDDLE] ** 2, variances[MIDDLE])
    return alone**0.5, (variances[MIDDLE] - alone) ** 0.5, min(variances[JITTER] ** 0.5, 1.0)
