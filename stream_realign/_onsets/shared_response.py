"""Whether the common average holds a response that the channels share.

The channels' mean power is that of their average plus that of what the average leaves. If one in n
channels responds, or all do independently, 1/n of the added power is in the average. If they share
one response, nearly all of it is, and subtracting the average would remove the response.
"""

import numpy as np

from stream_realign._arrays import Array

_CLIP = 4.0  # SDs: what one trial can count for, so that a single artefact decides nothing
_LIKELY, _SURE = 3.0, 5.5  # standard errors
_SHARED = 0.3  # of the added power
_FIRST, _EVERY = 10, 5  # trials in which the channels' own power is always measured


def evidence(average: list[Array], rest: list[Array] | None, variance: float) -> Array:
    """Return what one trial adds to the sums that `is_shared` reads, (6, task blocks).

    `average` is the common average's power in the blocks of the baseline and of the task window,
    and `rest` is the channels' mean power without it, if that was measured. `variance` is the
    relative variance of a block's power in plain noise.
    """
    (baseline, task), both = average, np.sort(np.concatenate(average))
    terms, usual = np.zeros((6, len(task))), both[len(both) // 2]
    if usual > 0 and np.isfinite(both[-1]):
        rise = np.cbrt(task / usual) - np.cbrt(baseline / usual).mean()  # about Gaussian
        z = np.clip(3 * rise / np.sqrt(variance * (1 + 1 / len(baseline))), -_CLIP, _CLIP)
        terms[0], terms[1], terms[2] = 1, z, z**2
        if rest:
            after, before = np.array([task, rest[1]]), np.c_[[baseline.mean(), rest[0].mean()]]
            terms[3:5] = (after - before) / (after + before).sum(axis=0)
            terms[5] = np.sign(terms[3] - _SHARED * terms[3:5].sum(axis=0))
    return terms


def is_open(sums: Array) -> bool:
    """Return whether the channels' own power in the next trial may bear on the answer."""
    trials = sums[0, 0]
    half_shared = sums[3] > _SHARED / 2 * (sums[3] + sums[4])
    near = np.any((_significance(sums) > _LIKELY) & half_shared)
    return bool(trials < _FIRST or trials % _EVERY == 0 or near)


def is_shared(sums: Array) -> bool:
    """Return whether the average surely responds in some block, with much of the added power."""
    shared = (sums[3] > _SHARED * np.abs(sums[3] + sums[4])) & (sums[5] > 0)  # and in most trials
    return bool(np.any((_significance(sums) > _SURE) & shared))


def _significance(sums: Array) -> Array:
    trials = max(sums[0, 0], 1)
    z, square = sums[1:3] / trials
    return np.asarray(z * np.sqrt(trials / np.maximum(square - z**2, 1)))
