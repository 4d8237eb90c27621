"""From cut segments to the high-passed signal that the classifier reads.

The signal is kept as the differences between its samples. Pieces that were cut at different times
then join without a step, and a NaN spoils its own samples and no later ones.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array
from stream_realign._classify.model import high_passed
from stream_realign._signal.artefacts import trend, usual_steps
from stream_realign._signal.resampling import resample
from stream_realign._signal.segment import SignalSegment

_ABSURD = 1e4  # times a channel's usual difference: no longer a measurement
_BLOCK = 256  # samples whose gaps are filled from the same other channels
_REFERENCE = 1000  # samples from which channels are predicted from each other
_RECENT = 1000  # a channel that is missing from most of these last samples is left out
_MOST_REPAIRS = 32
_STEEP = 2.2  # usual differences, over the root of their number: a rise that noise seldom has


def read_steps(segment: SignalSegment, first: float, count: int, rate: float) -> Array:
    """Return `count` differences, (time, channels), from `first` samples after the marker.

    They are NaN before the segment begins, and in a channel that is flat.
    """
    rows, position = segment.rows, ((first - 1) / rate - segment.start) * segment.rate
    level = np.where(np.isfinite(rows[-1]), rows[-1], np.float32(0))
    samples = resample(rows, position, segment.rate / rate, count + 1, level)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = samples[1:] - samples[:-1]
    if count > 2 and not (alive := steps.any(axis=0)).all():
        steps[:, ~alive] = np.nan
    steps[: max(0, math.ceil(segment.start * rate - first))] = np.nan
    return steps


def without_drift(steps: Array) -> Array:
    """Remove the trend from differences, (time, channels), if the signal drifts steeply.

    An amplifier that has just been started can drift by millivolts a second. A classifier that has
    never met that would score the drift, and the channel's gain would be misjudged. All channels
    are treated alike, since a filter relies on their common part cancelling.
    """
    drift = trend(steps)
    level = steps - drift
    known = np.isfinite(steps)
    counts = known.sum(axis=0)
    rises = np.vecdot(np.abs(drift).T, known.T) / np.sqrt(np.maximum(counts, 1))
    sizes = _STEEP * usual_steps(level)
    many_are_steep = 3 * np.count_nonzero(rises > sizes) > np.count_nonzero(counts)
    return level if many_are_steep or np.count_nonzero(rises > 4 * sizes) else steps


@dataclass(frozen=True)
class Cleaner:
    """Turns differences into a high-passed signal, with missing channels predicted from the rest.

    `bounds`, (channels,), is each channel's largest credible difference, or 0 if it is left out.
    `reference`, (time, channels), is a sample of the signal with no channel missing.
    """

    bounds: Array
    reference: Array

    @cached_property
    def _repairs(self) -> dict[bytes, tuple[Array, Array]]:
        return {}

    @cached_property
    def sizes(self) -> Array:
        """Each channel's usual difference, as `usual_steps` measures it."""
        return np.asarray(self.bounds / _ABSURD)

    @classmethod
    def of(cls, steps: Array) -> "Cleaner":
        """Learn from differences, (time, channels), in which NaN marks what is missing."""
        finite = np.isfinite(steps)
        rows = np.flatnonzero(finite.any(axis=1))
        shares = np.minimum(finite[rows].mean(axis=0), finite[rows[-_RECENT:]].mean(axis=0))
        used = shares >= min(0.5, shares.max())
        whole = rows[finite[rows][:, used].all(axis=1)]
        has_whole_rows = len(whole) > len(used)
        rows = whole if has_whole_rows else rows
        rows = rows[:: len(rows) // _REFERENCE + 1]
        sizes = np.quantile(np.abs(np.where(finite[rows], steps[rows], 0)), 0.75, axis=0)
        bounds = np.asarray(_ABSURD * sizes * used, np.float32)
        credible = np.abs(steps) <= bounds
        if has_whole_rows:  # a gap in one channel alone would upset its relation to the others
            credible &= credible[:, used].all(axis=1, keepdims=True)
        reference = high_passed(np.where(credible, steps, np.float32(0)))[rows]
        power = np.square(reference / (bounds + np.float32(1e-30))).sum(axis=1)
        return cls(bounds, reference[power <= 5 * np.median(power)])

    def __call__(self, steps: Array) -> tuple[Array, Array]:
        """Return the signal, and which of its samples are present: those with most channels."""
        credible = np.abs(steps) <= self.bounds
        if credible.all():
            return high_passed(steps), np.ones(len(steps), bool)
        steps = np.where(credible, steps, np.float32(0))
        unused = self.bounds == 0
        missing = ~(credible | unused)
        present = 2 * missing.sum(axis=1) <= np.count_nonzero(self.bounds)
        for start in range(0, len(steps), _BLOCK):
            block = slice(start, start + _BLOCK)
            absent = missing[block][present[block]].any(axis=0)
            if absent.any() and not (absent | unused).all():
                donors, matrix = self._repair(absent)
                predicted = steps[block, donors] @ matrix
                steps[block, absent] += predicted * missing[block, absent]
        return high_passed(steps) * present[:, None], present

    def _repair(self, absent: Array) -> tuple[Array, Array]:
        if (key := absent.tobytes()) not in self._repairs:
            if len(self._repairs) == _MOST_REPAIRS:
                self._repairs.clear()
            self._repairs[key] = repair_matrix(self.reference[None], absent)
        return self._repairs[key]
