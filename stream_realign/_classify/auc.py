"""The area under the ROC curve, with an interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stream_realign._arrays import Z_90, Array

FEWEST = 5  # scores of each class


@dataclass(frozen=True)
class Area:
    """The area under the ROC curve, and its 90 % interval."""

    auc: float
    interval: tuple[float, float]


def auc_with_interval(targets: Array, others: Array) -> Area:
    """Return the AUC of two sets of scores, and its 90 % interval by DeLong's variance.

    The interval is taken on the logit. Half a trial is added to each end, so that a few scores
    without an error do not give an interval of no width.
    """
    above = _share_below(targets, others)
    below = 1 - _share_below(others, targets)
    auc = float(above.mean())
    rarer = min(len(targets), len(others))
    variance = above.var(ddof=1) / len(targets) + below.var(ddof=1) / len(others)
    centre = (auc * rarer + 0.25) / (rarer + 0.5)
    half = Z_90 * np.sqrt(variance + (0.5 / rarer) ** 2 / 2) / (centre * (1 - centre))
    low, high = special.expit(special.logit(centre) + np.array([-half, half]))
    return Area(auc, (min(float(low), auc), max(float(high), auc)))


def _share_below(scores: Array, among: Array) -> Array:
    among = np.sort(among)
    below = np.searchsorted(among, scores, "left") + np.searchsorted(among, scores, "right")
    return np.asarray(below / (2 * len(among)))
