"""Holding the zero of a condition's latencies still.

An estimator's template may slide as it matures, or jump when its settings change, and every shift
then moves the other way. So the trials in the window are remembered at the shifts that they were
published with, and the estimator's present view of those same trials says how far its zero has
moved. A true drift changes only the new trials, and so it shows.
"""

import numpy as np

from stream_realign._arrays import Array, Sliding, median
from stream_realign._core.state import Calibration, Stateful

_TRIMMED = 0.2  # of the differences at each end: trials that were once locked to the wrong peak


class LatencyOrigin(Stateful):
    """Turns an estimator's shifts, in samples, into latencies from the marker."""

    anchors: Calibration[Array]  # (components,), seconds; empty until calibration has ended
    offset: Calibration[Array]  # the estimator's shift that stands for 0
    _published: Calibration[Sliding]

    def __init__(self, anchors: Array, shifts: Array, rate: float) -> None:
        self.anchors, self.offset, self._rate = anchors, np.zeros(len(anchors)), rate
        self._published = Sliding(shifts.astype(np.float64))

    def latencies(self, shifts: Array) -> Array:
        return np.asarray(self.anchors + (shifts - self.offset) / self._rate)

    def add(self, shifts: Array, keep: int) -> None:
        """Remember the shifts, (components,), of a trial that joins the window."""
        self._published.append(shifts - self.offset, keep)

    def follow(self, fitted: Array, weights: Array) -> None:
        """Find the zero again from the estimator's shifts for the window, (trials, components)."""
        moved = np.sort((fitted - self._published.rows)[weights >= 0.1 * median(weights)], axis=0)
        trim = int(_TRIMMED * len(moved))
        self.offset = moved[trim : len(moved) - trim].mean(axis=0)
