"""The posterior of a shift, from log likelihoods on a grid. The grid is every array's last axis."""

import numpy as np

from stream_realign._arrays import Array

FLOOR = -60.0  # under a log likelihood, relative to the best
KEPT_NOISE = 0.7  # the share of an average's noise that is left after spreading trials over shifts


def scaled_likelihoods(logs: Array) -> tuple[Array, Array]:
    """Return the likelihoods over each row's greatest, and the log of that greatest."""
    top = logs.max(axis=-1, keepdims=True)
    return np.exp(np.maximum(logs - top, FLOOR)), top


def over_shifts(logs: Array, prior: Array | float = 1.0) -> tuple[Array, Array]:
    """Return the log of the likelihood averaged over the prior, and the posterior."""
    likelihoods, top = scaled_likelihoods(logs)
    total = (joint := likelihoods * prior).sum(axis=-1, keepdims=True)
    return (np.log(total) + top)[..., 0], joint / total


def quantiles(posterior: Array, grid: Array, levels: Array) -> Array:
    """Return the quantiles of each row of (trials, steps), as (levels, trials)."""
    below, rows = posterior.cumsum(axis=1), np.arange(len(posterior))
    steps = (below >= levels[:, None, None]).argmax(axis=2)
    within = 0.5 - (below[rows, steps] - levels[:, None]) / posterior[rows, steps]
    return np.asarray(grid[steps] + within * (grid[:2][-1] - grid[0]))


def mean_and_interval(posterior: Array, grid: Array) -> tuple[Array, Array]:
    """Return the mean of each row of (trials, steps), and how far below and above it 90 % reach."""
    mean, ends = posterior @ grid, quantiles(posterior, grid, np.array([0.05, 0.95]))
    return mean, np.maximum((ends - mean) * [[-1], [1]], 0)
