"""The array type used in annotations, a window of recent rows, and quick robust statistics."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Z_90 = 1.645  # SDs to each end of a 90 % interval
HUGE = np.float32(1e15)  # a sample beyond this is as bad as NaN: its square would overflow


class Sliding:
    """Rows join at the end and leave at the start, and are always one contiguous array."""

    def __init__(self, rows: Array) -> None:
        self._store, self._start, self._stop = rows, 0, len(rows)

    @property
    def rows(self) -> Array:
        """A view, oldest first. Later appends do not change it."""
        return self._store[self._start : self._stop]

    def append(self, row: Array, keep: int) -> None:
        """Add a row, then forget all but the last `keep`."""
        self.extend(row[None], keep)

    def extend(self, new: Array, keep: int) -> None:
        if self._stop + len(new) > len(self._store):
            rows = self.rows
            self._store = np.empty((len(rows) * 3 // 2 + len(new) + 8, *rows.shape[1:]), rows.dtype)
            self._store[: len(rows)] = rows
            self._start, self._stop = 0, len(rows)
        if len(new):
            self._store[self._stop : self._stop + len(new)] = new
        self._stop += len(new)
        self._start = max(self._start, self._stop - keep)


def median(values: Array) -> float:
    """Return the median of a short vector, in a tenth of the time that `np.median` takes."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def middle(samples: Array) -> Array:
    """Return the median of finite (..., time, channels) over time, as (..., 1, channels)."""
    ordered, count = np.sort(samples, axis=-2), samples.shape[-2]
    return (
        np.asarray(ordered[..., (count - 1) // 2, None, :] + ordered[..., count // 2, None, :]) / 2
    )


def lower_median(values: Array) -> Array:
    """Return the lower median down the first axis, ignoring NaN, or NaN if that is all there is."""
    ordered = np.sort(values, axis=0)
    if not np.isnan(ordered[-1]).any():
        return np.asarray(ordered[(len(values) - 1) // 2])
    middle = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0) // 2
    return np.asarray(np.take_along_axis(ordered, np.asarray(middle)[None], axis=0)[0])


def softmax(logs: Array, axis: int = -1) -> Array:
    """Return chances from their logarithms, without the overhead of scipy's for short arrays."""
    odds = np.exp(logs - logs.max(axis=axis, keepdims=True))
    return np.asarray(odds / odds.sum(axis=axis, keepdims=True))
