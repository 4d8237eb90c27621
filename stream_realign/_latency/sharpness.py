"""Whether a response's peak is too sharp for the rate at which epochs are aligned."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.layout import Layout, Named
from stream_realign._signal.peaks import upright
from stream_realign._signal.resampling import LOBES, resample
from stream_realign._signal.segment import SignalSegment

TRIALS = 32  # the first, by which a condition is judged
_FEWEST = 4
_LOST = 0.1  # of a peak's height
_SURE = 6.0  # standard errors of that loss
_BRIEF = 8.0  # times the loss at a usual time; mains hum is lost at all times alike
_MOST_SAMPLES = 1500  # in an epoch
_MOST_FACTOR = 16


class Sharpness:
    """Averages a condition's first trials at the rate that they come at."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._factor = 0  # the trials' rate over the layout's
        self._sum: Array | float = 0.0
        self._squared_steps: Array | float = 0.0
        self.trials = 0

    def add(self, segment: SignalSegment) -> None:
        layout = self._layout
        self._factor = self._factor or min(round(segment.rate / layout.rate), _MOST_FACTOR)
        if self.trials >= TRIALS or self._factor < 2:
            return
        rate = self._factor * layout.rate
        first = (layout.first + layout.extent.start - 2 * LOBES) / layout.rate
        count = (layout.extent.stop - layout.extent.start + 4 * LOBES) * self._factor
        near = segment.between(first - 1 / layout.rate, first + count / rate + 1 / layout.rate)
        if not np.isfinite(near.rows).all():
            return
        position = (first - near.start) * near.rate
        samples = resample(near.rows, position, near.rate / rate, count, near.rows[-1])
        self._sum = self._sum + samples.astype(float)
        self._squared_steps = self._squared_steps + np.square(np.diff(samples, axis=0), dtype=float)
        self.trials += 1

    def rate_needed(self) -> float | None:
        """Return the lowest rate that keeps every component's peak, if the layout's does not."""
        if self.trials < _FEWEST:
            return None
        factor = 1
        while 2 * factor <= self._factor and self._loses_a_peak(factor):
            if 2 * factor * self._layout.length > _MOST_SAMPLES:
                break
            factor *= 2
        return factor * self._layout.rate if factor > 1 else None

    def _loses_a_peak(self, factor: int) -> bool:
        """Return whether the average does so at this many times the layout's rate."""
        layout = self._layout
        average = np.asarray(self._sum / self.trials)
        steps = np.diff(average, axis=0)
        scatter = np.maximum(self._squared_steps / self.trials - steps**2, 0)
        average = (average - np.median(average, axis=0)).astype(np.float32)

        step = self._factor / factor
        coarse = resample(average, 0, step, int(len(average) / step))
        smooth = resample(coarse, 0, 1 / step, len(average))
        # Noise that is lost changes from sample to sample, by the most where a trial is large.
        errors = np.sqrt(np.vstack([scatter, scatter[-1:]]) / (self.trials - 1))
        errors = np.maximum(errors, np.median(errors, axis=0))

        for k, window in enumerate(layout.windows):
            start = (window.start - layout.extent.start + 2 * LOBES) * self._factor
            rows = slice(start, start + (window.width - 1) * self._factor + 1)
            if _is_lower(average[rows], smooth[rows], errors[rows], layout.named(k)):
                return True
        return False


def _is_lower(average: Array, smooth: Array, errors: Array, named: Named) -> bool:
    """Return whether the named peak of an average, (time, channels), is lower in a smooth one."""
    heights = upright(average, named)
    channel = int(heights.max(axis=0).argmax()) if named.channel is None else named.channel
    top = heights[:, channel].argmax()
    lost = heights[top, channel] - upright(smooth[:, channel], named).max()
    usual = np.median(np.abs(average - smooth)[:, channel])
    return bool(
        lost > max(_LOST * heights[top, channel], _SURE * errors[top, channel], _BRIEF * usual)
    )
