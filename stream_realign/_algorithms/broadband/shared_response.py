"""Whether the common average holds a response that the channels share.

The channels' mean power is that of their average plus that of what the average leaves. If one in n
channels responds, or all do independently, 1/n of the added power is in the average. If they share
one response, nearly all of it is, and subtracting the average would remove the response.
"""

import numpy as np

from stream_realign._arrays import Array

_CLIP = 4.0  # SDs: what one trial can count for, so that a single artefact decides nothing
_SURE = 5.5  # standard errors
_SHARED = 0.3  # of the added power
TERMS = 5


def evidence(baseline: Array, task: Array, variance: float) -> Array:
    """Return what one trial adds to the sums that `is_shared` reads, (`TERMS`, task blocks).

    Each window is (blocks, 2): the power of the common average, and the channels' mean power
    without it. `variance` is the relative variance of a block's power in plain noise.
    """
    usual = np.median(np.append(baseline[:, 0], task[:, 0]))
    if not (usual > 0 and np.isfinite(baseline.sum() + task.sum())):
        return np.zeros((TERMS, len(task)))
    rise = np.cbrt(task[:, 0] / usual) - np.cbrt(baseline[:, 0] / usual).mean()  # about Gaussian
    z = np.clip(3 * rise / np.sqrt(variance * (1 + 1 / len(baseline))), -_CLIP, _CLIP)
    before = baseline.mean(axis=0)
    added = (task - before) / (task + before).sum(axis=1, keepdims=True)
    return np.array([np.ones(len(z)), z, z**2, *added.T])


def is_shared(sums: Array) -> bool:
    """Return whether the average surely responds in some block, with much of the added power."""
    trials = max(sums[0, 0], 1)
    _, z, square, common, rest = sums / trials
    sure = z * np.sqrt(trials / np.maximum(square - z**2, 1)) > _SURE
    return bool(np.any(sure & (common > _SHARED * (common + rest))))
