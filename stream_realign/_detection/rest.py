"""Scaling a matched filter by what its score does between the trials of its calibration.

The noise model is fitted to the trials too, and real ones differ from the template in more than
noise: a movement goes on, or comes twice. Such a model puts the threshold far too high.
"""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array
from stream_realign._detection.matched_filter import Filter, bends, on_steps, peaks
from stream_realign._signal.lags import filtered

_HIGH = 0.05  # of the times that the score rises through zero: the peaks that set the scale
_FEWEST = 4  # such peaks
_ERROR = 0.3  # of the scale, over the root of their number: what is put down to chance


@dataclass(frozen=True)
class Stretches:
    """Trials, each with the signal that led up to it. Where that is not known it is empty."""

    approaches: list[Array]
    epochs: Array
    extent: slice  # of the windows, in an epoch

    def scores(self, taps: Array, trials: Array | None = None) -> dict[int, Array]:
        """Return some trials' scores, whose last is that of the filter ending with the epoch."""
        weights, rows = on_steps(taps)[1:], range(len(self.epochs)) if trials is None else trials
        return {
            int(row): filtered(np.diff(np.vstack([approach, self.epochs[row]]), axis=0), weights)
            for row in rows
            if len(approach := self.approaches[row]) + self.extent.start > len(taps)
        }

    def at_rest(self, scores: Array) -> Array:
        """Return those of a trial's scores whose filter ends before its windows begin."""
        return scores[: self.extent.start - self.epochs.shape[1]]

    def scaled(self, modelled: Filter) -> Filter:
        """Return a filter whose scale is that of the rest, as far as there is enough of it."""
        scores = list(self.scores(modelled.taps).values())
        if not (rests := [rest for rest in map(self.at_rest, scores) if len(rest) > 2]):
            return modelled
        scale = self.scale(scores, modelled.rate)
        levels = [np.median(np.concatenate([*map(bends, each)])) for each in (rests, scores)]
        low, high = sorted(float(level) / scale for level in levels)
        return Filter(modelled.taps / np.float32(scale), modelled.rate, (low, high))

    def scale(self, scores: list[Array], rate: float) -> float:
        """Return by how much the high peaks at rest exceed those that a `rate` promises."""
        reach, crossings, found = (self.extent.stop - self.extent.start) // 2, 0.0, [np.zeros(0)]
        for whole in scores:
            rest = self.at_rest(whole)
            found.append(rest[peaks(rest, reach)])
            crossings += rate * len(rest)
        count, highs = round(_HIGH * crossings), np.sort(np.concatenate(found))[::-1]
        if not _FEWEST <= count <= len(highs):
            return 1.0
        promised = np.sqrt(2 * np.log(crossings / (np.arange(count) + 0.7)))
        excess = np.log(max(float(np.mean(highs[:count] / promised)), 0.05))
        return float(np.exp(excess**3 / (excess**2 + _ERROR**2 / count)))
