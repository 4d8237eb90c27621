"""A window of recent rows that is always one contiguous array."""

import numpy as np

from stream_realign._arrays import Array


class Sliding:
    """Rows join at the end and leave at the start, at the cost of one row each on average."""

    def __init__(self, rows: Array) -> None:
        self._store, self._start, self._stop = rows, 0, len(rows)

    @property
    def rows(self) -> Array:
        """A view, oldest first. Later appends do not change it."""
        return self._store[self._start : self._stop]

    def append(self, row: Array, keep: int) -> None:
        """Add a row, then forget all but the last `keep`."""
        if self._stop == len(self._store):
            rows = self.rows
            self._store = np.empty((len(rows) * 5 // 4 + 8, *rows.shape[1:]), rows.dtype)
            self._store[: len(rows)] = rows
            self._start, self._stop = 0, len(rows)
        self._store[self._stop] = row
        self._stop += 1
        self._start = max(self._start, self._stop - keep)
