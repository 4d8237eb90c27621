"""Each channel's mean and power over blocks of time, in one pass."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel


def block_moments(rows: Array, size: int, of_steps: bool = False) -> Array:
    """Return the mean and the mean square in whole blocks of (time, channels).

    The result is (2, blocks, channels). With `of_steps`, these are of the differences between rows.
    """
    out = np.zeros((2, (len(rows) - of_steps) // size, rows.shape[1]), np.float32)
    _moments(dense(rows), size, of_steps, out[0], out[1])
    return out


@kernel(fastmath={"contract"})
def _moments(rows: Array, size: int, of_steps: bool, means: Array, squares: Array) -> None:
    share = np.float32(1 / size)
    for block in range(len(means)):
        mean, square = means[block], squares[block]
        for t in range(block * size, (block + 1) * size):
            now, before = rows[t + of_steps], rows[t]
            for c in range(len(mean)):
                value = now[c] - before[c] if of_steps else now[c]
                mean[c] += value
                square[c] += value * value
        for c in range(len(mean)):
            mean[c] *= share
            square[c] *= share
