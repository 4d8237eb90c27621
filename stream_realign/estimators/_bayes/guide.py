"""The named wave's shift as the sum of two: the shared one, d, and its own, s.

The rest of the response says where d lies, and so where to expect the named wave. All arrays are
(trials, steps), on the grid of shifts.
"""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel


def of_the_sum(shared: Array, own: Array) -> Array:
    """Return the probabilities of d + s, given those of each."""
    summed = _slid(shared, own, direction=-1)
    return np.asarray(summed / summed.sum(axis=1, keepdims=True))


def of_its_own(shared: Array, likelihood: Array) -> Array:
    """Return the likelihood of s, given the probabilities of d and the likelihood of d + s."""
    return _slid(shared, likelihood, direction=1)


def _slid(shared: Array, rows: Array, direction: int) -> Array:
    """Return the sum over d of `shared[d] * rows[t + direction * d]`. Rows repeat their ends."""
    reach = rows.shape[1] // 2
    padded = np.empty((len(rows), rows.shape[1] + 2 * reach), np.float32)
    padded[:, :reach] = rows[:, :1]
    padded[:, reach : reach + rows.shape[1]] = rows
    padded[:, reach + rows.shape[1] :] = rows[:, -1:]
    summed = np.full(rows.shape, 1e-20, np.float32)
    _add_slid(dense(shared[:, ::direction]), np.maximum(padded, np.float32(1e-20)), summed)
    return summed


@kernel(fastmath=True)
def _add_slid(weights: Array, padded: Array, out: Array) -> None:
    for i in range(len(out)):
        target = out[i]
        for offset in range(weights.shape[1]):
            weight = weights[i, offset]
            if weight > 1e-6:
                source = padded[i, offset:]
                for t in range(len(target)):
                    target[t] += weight * source[t]
