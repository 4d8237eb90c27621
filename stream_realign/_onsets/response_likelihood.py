"""The probability of a response's parameters, with each trial's onset and size summed out.

The curvature is the information there would be if onsets and sizes were known, less the posterior
variance of the score (Louis, 1982).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from stream_realign._arrays import Array
from stream_realign._onsets.response import (
    GAIN,
    JITTER,
    MIDDLE,
    PRESENCE,
    SIZE_SD,
    SIZE_SHARES,
    SIZES,
    USUAL,
    USUAL_SD,
    Grid,
    gains,
)

_NUDGE = 4e-3  # of a parameter, for the shape's derivatives
_NUDGES = np.eye(GAIN + 1, len(USUAL), -1) * _NUDGE


@dataclass(frozen=True)
class Point:
    """The log posterior at some parameters, and what is needed for a step from them."""

    parameters: Array
    value: float
    scores: Array  # (trials, parameters)
    precision: Array  # the curvature; no direction is less certain than under the prior


def evaluate(grid: Grid, power: Array, share: float, parameters: Array, steps: range) -> Point:
    """Evaluate (trials, steps) of power, whose responses have their middles among `steps`."""
    trials, count, sizes = len(power), len(steps), len(SIZES)
    share = float(share)  # a numpy float would make everything double
    chosen = slice(steps.start, steps.stop)
    shapes, gain = grid.shapes(parameters + _NUDGES), gains(parameters)[:, None].astype(np.float32)
    mean = 1 + gain * shapes[0]  # (sizes, lags)
    slopes = np.empty((MIDDLE, *mean.shape), np.float32)  # of the log mean, by each parameter
    slopes[:GAIN] = (shapes[1:] - shapes[0])[:, None] * (gain / _NUDGE / mean)
    slopes[GAIN] = 1 - 1 / mean
    slopes[SIZE_SD] = slopes[GAIN] * SIZES[:, None] * np.exp(parameters[SIZE_SD])

    # The log likelihood ratio and its derivatives are each a correlation with the power, less a
    # constant: (1 + parameters, sizes, steps, trials).
    weights = (share * np.concatenate([slopes[GAIN][None], slopes / mean])).astype(
        np.float32, copy=False
    )
    costs = share * grid.window_sums(np.concatenate([np.log(mean)[None], slopes]))[..., chosen]
    shifted = sliding_window_view(weights, grid.steps, axis=-1)[:, :, :0:-1][:, :, chosen]
    terms = np.empty((PRESENCE + 1, sizes, count, trials), np.float32)
    np.matmul(shifted.reshape(-1, grid.steps), power.T, out=terms[: MIDDLE + 1].reshape(-1, trials))
    terms[: MIDDLE + 1] -= costs[..., None].astype(np.float32)

    prior, prior_slopes, prior_information = _prior_terms(grid, parameters)
    presence = special.expit(parameters[PRESENCE])
    terms[MIDDLE + 1 :] = prior_slopes[:, None, chosen, None]
    terms[0] += np.log(presence * SIZE_SHARES[:, None] * prior[chosen])[..., None]
    joint, derivatives = terms[0].reshape(-1, trials), terms[1:].reshape(PRESENCE, -1, trials)
    top = np.maximum(joint.max(axis=0), np.float32(np.log1p(-presence)))
    posterior = np.exp(np.maximum(joint - top, -30))
    total = posterior.sum(axis=0) + (1 - presence) * np.exp(-top.astype(np.float64))
    posterior /= total.astype(np.float32)
    present = posterior.sum(axis=0).astype(np.float64)

    weighted = derivatives * posterior
    scores = np.vstack([weighted.sum(axis=1), present - presence]).T
    squares = np.empty((PRESENCE + 1, PRESENCE + 1))
    squares[:-1, :-1] = weighted.reshape(PRESENCE, -1) @ derivatives.reshape(PRESENCE, -1).T
    squares[-1, :-1] = squares[:-1, -1] = (1 - presence) * scores[:, :-1].sum(axis=0)
    squares[-1, -1] = present.sum() * (1 - 2 * presence) + trials * presence**2

    by_size = posterior.reshape(sizes, count, trials)
    counts = np.zeros((sizes, grid.steps))
    counts[:, chosen] = by_size.sum(axis=2)
    so_far = np.cumsum(counts, axis=1)[:, ::-1]
    seen = np.hstack([so_far[:, :1] - so_far, so_far])  # how often each lag lies in the window
    known = np.zeros_like(squares)
    known[:MIDDLE, :MIDDLE] = (
        share * (slopes * seen).reshape(MIDDLE, -1) @ slopes.reshape(MIDDLE, -1).T
    )
    known[MIDDLE:PRESENCE, MIDDLE:PRESENCE] = prior_information @ counts.sum(axis=0)
    known[-1, -1] = trials * presence * (1 - presence)

    value = (np.log(total) + top).sum() - 0.5 * np.square((parameters - USUAL) / USUAL_SD).sum()
    scales = np.outer(USUAL_SD, USUAL_SD)
    values, vectors = np.linalg.eigh((known - squares + scores.T @ scores) * scales)
    return Point(parameters, value, scores, (vectors * (np.abs(values) + 1)) @ vectors.T / scales)


def _prior_terms(grid: Grid, parameters: Array) -> tuple[Array, Array, Array]:
    """Return the prior over steps, and its log's slope and negative curvature by MIDDLE, JITTER."""
    jitter = np.exp(parameters[JITTER])
    bell, strays = grid.prior(parameters[MIDDLE], jitter)
    variance, offset = grid.variance(jitter), grid.times - parameters[MIDDLE]
    own = jitter**2 / variance
    slopes = np.array([offset, own * offset**2]) / variance
    bends = np.array([[np.ones(grid.steps), 2 * own * offset], [2 * own * offset] * 2]) / variance
    bends[1, 1] = (4 * own - 2) * slopes[1]
    weights = bell / bell.sum()  # the window cuts the Gaussian short, so its area varies too
    slopes -= (slopes @ weights)[:, None]
    outer = slopes[:, None] * slopes
    bends += ((outer - bends) @ weights)[..., None]
    inside = bell / (bell + strays)
    return bell + strays, inside * slopes, inside * (bends - (1 - inside) * outer)
