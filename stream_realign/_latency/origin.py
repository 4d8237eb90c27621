"""Holding the zero of a condition's latencies still.

An estimator's template may slide as it matures, or jump when its settings change, and every shift
then moves the other way. So the trials in the window are remembered at the shifts that they were
published with, and the estimator's present view of those same trials says how far its zero has
moved. A true drift changes only the new trials, and so it shows.
"""

import numpy as np

from stream_realign._arrays import Array, median
from stream_realign._signal.sliding import Sliding

_TRIMMED = 0.2  # of the differences at each end: trials that were once locked to the wrong peak


class LatencyOrigin:
    """Turns an estimator's shifts, in samples, into latencies from the marker."""

    def __init__(self, anchors: Array, shifts: Array, rate: float) -> None:
        self.anchors = anchors  # (components,), seconds; never changed
        self.offset = np.zeros(len(anchors))  # the estimator's shift that stands for 0
        self._published = Sliding(shifts.astype(np.float64))
        self._rate = rate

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

    def state(self) -> dict[str, Array]:
        return {"anchors": self.anchors, "offset": self.offset, "published": self._published.rows}

    @classmethod
    def restored(cls, state: dict[str, Array], rate: float) -> "LatencyOrigin":
        reference = cls(state["anchors"], state["published"], rate)
        reference.offset = state["offset"]
        return reference
