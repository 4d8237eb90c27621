"""Choosing the peaks of a matched filter's score that count as detections."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import peaks
from stream_realign._signal.lags import filtered

_LEAST_WAIT = 2  # samples after a peak
_LARGER, _NOISE = 1.5, 2.5  # a side lobe may be so many times the template's, plus so many z
_LOBE = 1.0  # z: a lower side lobe is not waited for
_BETTER = 1.0  # z by which a peak soon after a detection must exceed it

Lobes = Sequence[tuple[int, float]]  # peaks of the score before a response's own: samples, height


class Peak(NamedTuple):
    """A score, and the sample of the filter's last tap."""

    sample: int
    score: float


def side_lobes(weights: Array, response: Array, start: int) -> Lobes:
    """Find the lobes of a filter for steps, in which the response begins at the tap `start`."""
    lead = len(response)
    steps = np.pad(np.diff(response, axis=0), ((lead + start + 1, 0), (0, 0)))
    scores = filtered(steps[: lead + len(weights)], weights)
    return [(lead - int(k), float(scores[k])) for k in peaks(scores) if scores[k] > _LOBE]


class Picker:
    """A peak counts as soon as the score has fallen, unless it may be a coming response's lobe.

    For a while after it, only a clearly higher one counts.
    """

    def __init__(self) -> None:
        self.previous = math.inf  # the last score
        self._best: tuple[int, Peak] | None = None  # with the sample at which it counts
        self._told = Peak(-1, 0.0)  # until which sample the last detection holds, and its score

    def push(
        self, scores: Array, first: int, threshold: float, lobes: Lobes, hold: int
    ) -> Iterator[Peak]:
        """Follow the scores from the sample `first` on. A detection holds for `hold` samples."""
        rising = scores > np.maximum(threshold, np.r_[self.previous, scores[:-1]])
        self.previous = float(scores[-1])
        for place in np.flatnonzero(rising).tolist():
            peak = Peak(first + place, float(scores[place]))
            yield from self.due(peak.sample - 1, hold)
            held = self._told.score + _BETTER if peak.sample <= self._told.sample else 0
            if peak.score > max(held, self._best[1].score if self._best else 0):
                ahead = [n + 1 for n, height in lobes if peak.score < _LARGER * height + _NOISE]
                self._best = peak.sample + max([_LEAST_WAIT, *ahead]), peak
        yield from self.due(first + len(scores) - 1, hold)

    def due(self, sample: float, hold: int) -> Iterator[Peak]:
        """Yield the waiting peak, if it counts by this sample."""
        if self._best and sample >= self._best[0]:
            (counts, peak), self._best = self._best, None
            self._told = Peak(counts + hold, peak.score)
            yield peak
