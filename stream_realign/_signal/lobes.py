"""The stretch of an average that is the named wave, and what is left beside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from stream_realign._arrays import Array
from stream_realign._signal.layout import Layout

_FEET = 0.15  # of the window
_FOOT = 0.3  # of a wave's height: where its flank ends
_STEEP = 0.35  # of that height, lost just before the foot
_DIP = 1.0  # standard errors by which the average must rise again for a dip to end a flank
_PLATEAU = 0.82  # of the wave's height: a filter makes a flat top ring down to this


@dataclass(frozen=True)
class Lobe:
    """Where the named wave begins and ends, in seconds from the marker.

    An end is None if nothing on that side is set apart from the wave. `sharp` has the spans
    within it in which sharp peaks ride on the wave.
    """

    start: float | None = None
    end: float | None = None
    sharp: tuple[tuple[float, float], ...] = ()

    def has_sharp_peaks(self, times: Array) -> Array:
        spans = [Lobe(*span).holds(times) for span in self.sharp]
        return np.asarray(np.any([np.zeros(len(times), bool), *spans], axis=0))

    def holds(self, times: Array) -> Array:
        start = -np.inf if self.start is None else self.start
        end = np.inf if self.end is None else self.end
        return np.asarray((start <= times) & (times <= end))

    def beside(self, average: Array, times: Array, reach: float) -> Array:
        """Return what an average, (time, channels), has outside the lobe.

        The wave keeps its own feet, which fall to 0 over `reach` seconds. So neither part steps.
        """
        outside = np.where(self.holds(times)[:, None], np.float32(0), average)
        for edge, outwards in ((self.start, -1), (self.end, 1)):
            if edge is not None:
                distances = outwards * (times - edge)
                foot = np.clip(1 - distances / reach, 0, 1) ** 2 * (distances > 0)
                outside -= np.outer(foot, average[np.abs(distances).argmin()]).astype(np.float32)

        ridden = self.has_sharp_peaks(times) & self.holds(times)
        if ridden.any() and not ridden.all():
            beneath = interpolate.PchipInterpolator(times[~ridden], average[~ridden])
            outside[ridden] = average[ridden] - beneath(times[ridden])
        return outside


def locked_part(
    average: Array, times: Array, lobes: Sequence[Lobe | None], layout: Layout
) -> Array:
    """Return what a plain average, (time, channels), has beside the waves that move.

    A single component takes the whole epoch along, so all that is beside its lobe is locked.
    """
    locked = np.zeros(average.shape, np.float32)
    spans = [Lobe(*span) for span in layout.spans.values()]
    for k, (lobe, window) in enumerate(zip(lobes, layout.windows, strict=True)):
        if lobe:
            beside = lobe.beside(average, times, _FEET * window.width / layout.rate)
            others = [span.holds(times) for other, span in enumerate(spans) if other != k]
            only_its_own = spans[k].holds(times) & ~np.any(others, axis=0) if others else True
            locked += beside * np.reshape(only_its_own, (-1, 1))
    return locked


def moving_spans(lobes: Sequence[Lobe | None], layout: Layout) -> dict[str, tuple[float, float]]:
    """Return where each component that has a locked part begins and ends, within its window."""
    return {
        name: (low if lobe.start is None else lobe.start, high if lobe.end is None else lobe.end)
        for lobe, (name, (low, high)) in zip(lobes, layout.spans.items(), strict=True)
        if lobe
    }


def usual_lobe(lobes: Sequence[Lobe | None]) -> Lobe | None:
    """Return the median of each end that at least half of some sessions have."""
    ends = []
    for side in ("start", "end"):
        times = [time for lobe in lobes if lobe and (time := getattr(lobe, side)) is not None]
        ends.append(float(np.median(times)) if times and 2 * len(times) >= len(lobes) else None)
    start, end = ends
    if start is not None and end is not None and start >= end:
        return None
    return None if start is None and end is None else Lobe(start, end)


def flanks(heights: Array, top: int, shortest: int, further: int) -> tuple[int, int]:
    """Return where the wave that peaks at `top` begins and ends, in a course of standard errors.

    A dip within the `shortest` flank is a ripple on the wave. A steep edge is not cut in two, and
    goes on past its foot for up to so many places `further`.
    """
    return top - _flank(heights[top::-1], shortest, further), top + _flank(
        heights[top:], shortest, further
    )


def _flank(heights: Array, shortest: int, further: int) -> int:
    """Follow a wave down from its peak, to its foot or to the dip before the next wave."""
    at_the_foot = np.flatnonzero(heights < _FOOT * heights[0])
    foot = int(at_the_foot[0]) if at_the_foot.size else len(heights) - 1
    if heights[max(foot - further, 0)] - heights[foot] > _STEEP * heights[0]:
        foot += int(np.maximum(heights[foot : foot + further + 1], 0).argmin())
    beyond = heights[shortest : foot + 1]
    lowest = np.minimum.accumulate(beyond)
    rises_again = (beyond - lowest > _DIP) & (lowest < _PLATEAU * heights[0])
    return shortest + int(beyond[: rises_again.argmax()].argmin()) if rises_again.any() else foot
