"""The posterior of a shift, from log likelihoods on a grid. The grid is every array's last axis."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel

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
    steps = np.empty((len(levels), len(posterior)))
    _quantile_steps(dense(posterior, np.float64), dense(levels, np.float64), steps)
    return np.asarray(grid[0] + steps * (grid[:2][-1] - grid[0]))


@kernel()
def _quantile_steps(posterior: Array, levels: Array, out: Array) -> None:
    for k in range(len(levels)):
        for i in range(len(posterior)):
            out[k, i] = quantile_step(posterior[i], levels[k])


@kernel()
def quantile_step(chances: Array, level: float) -> float:
    """Return the place of a quantile, each step's chance being spread half a step either way."""
    below = 0.0
    for step in range(len(chances)):
        below += chances[step]
        if below >= level:
            return float(step + 0.5 - (below - level) / chances[step])
    return len(chances) - 0.5
