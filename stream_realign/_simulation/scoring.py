"""Estimates against the truth."""

import numpy as np

from stream_realign._arrays import Array


def jitter_reduction(estimates: Array, truth: Array) -> float:
    """Return 1 - SD(estimate - truth) / SD(truth) over trials with a response.

    A missing estimate (NaN) counts as the mean of the others, so no estimates at all score 0.
    """
    estimates, truth = estimates[np.isfinite(truth)], truth[np.isfinite(truth)]
    given = np.isfinite(estimates)
    if not given.any() or not truth.std():
        return 0.0
    filled = np.where(given, estimates, estimates[given].mean())
    return float(1 - (filled - truth).std() / truth.std())
