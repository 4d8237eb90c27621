"""The regression that separates overlapping responses in a continuous signal."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from stream_realign._arrays import Array
from stream_realign._classify.model import Span
from stream_realign._signal.posterior import FINE, fine_shifts, upsampler
from stream_realign._signal.whitening import GROUPS

_RIDGES = 0.1, 2.0  # in trials; at a steady pace the common response is not identified


class Regression:
    """Where the trials' windows lie in the signal, and which fold each sample and trial is in.

    `starts` rise, and are in samples. The folds are the noise model's groups. They are
    consecutive, and share the rarer class equally.
    """

    def __init__(self, starts: Array, targets: Array, span: Span, length: int) -> None:
        self.targets, self.span, self.length = targets, span, length
        self.rows, steps = np.divmod(np.rint(starts * FINE).astype(int), FINE)
        rarer = self.rows[targets if targets.mean() < 0.5 else ~targets]
        cuts = np.arange(1, GROUPS) * len(rarer) // GROUPS
        edges = (rarer[cuts - 1] + rarer[cuts] + span.width) // 2
        self.folds = [slice(*ends) for ends in pairwise([0, *np.clip(edges, 0, length), length])]
        self.fold_of = np.searchsorted(edges, self.rows + span.width // 2, "right")
        self._lags = np.arange(-span.max_lag - 1, span.max_lag + 2)
        self._columns = steps[:, None] + FINE + np.arange(2 * span.max_lag * FINE + 1)
        self._common = self._lagged(self.rows, self._over_lags(None, slice(None)))

    def regressors(self, posterior: Array | None = None) -> tuple[Array, Array]:
        """Return (time, 2 * width), for the targets' response and then the common one.

        Targets lie at their markers, or are spread by a `posterior` of their shifts. Also return
        what a target's uncertain shift adds to the Gram matrix, (width, width).
        """
        spread, width = self._over_lags(posterior, self.targets), self.span.width
        overlaps = spread.T @ spread / len(spread)
        added = np.eye(width) - linalg.toeplitz([np.trace(overlaps, k) for k in range(width)])
        both = np.hstack([self._lagged(self.rows[self.targets], spread), self._common])
        return both, added * (posterior is not None)

    def around(self, series: Array, first: int, trials: Array) -> Array:
        """Read values for the window's starts from `first` on at each shift, (trials, steps)."""
        whole = series.take(self.rows[trials, None] + self._lags - first, mode="clip")
        fine = whole @ upsampler(self.span.max_lag + 1)
        return np.take_along_axis(fine, self._columns[trials], axis=1)

    def _over_lags(self, posterior: Array | None, trials: Array | slice) -> Array:
        """Share each trial's shifts, or its marker, among the whole lags beside them."""
        columns, shifts = self._columns[trials], fine_shifts(self.span.max_lag + 1)
        shares = np.maximum(1 - np.abs(shifts[:, None] - self._lags), 0)
        if posterior is None:
            return np.asarray(shares[columns[:, self.span.max_lag * FINE]])
        fine = np.zeros((len(columns), len(shifts)))
        np.put_along_axis(fine, columns, posterior * (posterior > 1e-6), axis=1)
        return np.asarray(fine @ shares)

    def _lagged(self, rows: Array, spread: Array) -> Array:
        width = self.span.width
        places = np.clip(rows[:, None] + self._lags, 0, self.length - 1) + width - 1
        train = np.bincount(places.ravel(), spread.ravel(), self.length + width - 1)
        return sliding_window_view(train.astype(np.float32), width)[:, ::-1]


def solve(gram: Array, sums: Array) -> tuple[Array, float]:
    """Return both responses, and the variance that unit noise gives the targets' one."""
    width = len(gram) // 2
    inverse = np.linalg.inv(gram + np.diag(np.repeat(_RIDGES, width)))
    return np.asarray(inverse @ sums, np.float32), float(np.diag(inverse)[:width].mean())
