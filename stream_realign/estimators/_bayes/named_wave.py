"""Where the named wave begins and ends.

It is sought in the plain average, since realigning makes ripples out of noise.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array
from stream_realign._signal.layout import AR_ORDER, ComponentWindow, Layout
from stream_realign._signal.lobes import Lobe, flanks
from stream_realign._signal.peaks import named_course, only_where
from stream_realign._signal.shrinkage import shrink
from stream_realign._signal.waveforms import weighted_sum
from stream_realign._signal.whitening import Whitener
from stream_realign.estimators._bayes.component import Batch, Component

_BLUR = 0.1  # of `max_shift`: an SD
_BROAD = 0.6  # likewise
_AS_HIGH = 0.15  # of the highest peak, or one standard error if that is more
_SHORTEST_FLANK = 0.5  # of `max_shift`, for a wave that jitters as much as that allows for
_PAST_THE_FOOT = 1.5  # samples
_LEAST_FLANK = 2  # samples
_SHARPER = 2.5  # times the squared slope at a wave's top
_FAR_SHARPER = 10.0  # times the lower quartile of the squared slopes in a wave
_ANYTHING = 0.02  # of the whitened average's energy
_NOTABLE = 0.15  # of the information on timing
_FEWEST_ROWS = 4  # beside a wave


def named_lobe(
    component: Component,
    k: int,
    epochs: Array,
    batch: Batch,
    weights: Array,
    layout: Layout,
) -> Lobe | None:
    """Return the lobe of component `k`, if what lies beside it would have a say in its timing."""
    window = layout.windows[k]
    if not window.max_lag:
        return None
    shares = weights / weights.sum()
    balance = layout.balance(epochs)
    average = weighted_sum(shares, epochs)
    gains = batch.noise.gains
    errors = np.linalg.norm(shares) * np.divide(1, gains, np.zeros_like(gains), where=gains > 0)
    inside = average[window.start : window.stop]
    places, heights = named_course(inside * balance, errors * balance, layout.named(k))
    times = (layout.first + window.start + places) / layout.rate
    per_sample = 1 / (places[1] - places[0])

    as_a_peak = heights if layout.named(k).sign else (heights + _prominence(heights)) / 2
    top = _top(as_a_peak, times, window.max_lag * per_sample, component.lobe)
    shortest = round(_SHORTEST_FLANK * window.max_lag * per_sample)
    start, end = flanks(heights, top, shortest, round(_PAST_THE_FOOT * per_sample))

    # A wave's own edges may be sharp. Those of another wave have another pattern on the scalp.
    pattern = inside[round(places[top])]
    size = average @ (pattern * gains**2) / (np.square(pattern * gains).sum() + 1e-30)
    elsewhere = batch.noise(average - np.outer(size, pattern))
    sharpness = _sharpness(weighted_sum(shares, batch.white.samples), shares, window)
    foreign = np.minimum(_sharpness(elsewhere, shares, window), sharpness)
    at_the_places = [
        np.interp(places, np.arange(window.width), each) for each in (sharpness, foreign)
    ]
    start, end = _clear_of_sharp_peaks(at_the_places[0], at_the_places[1], start, top, end)

    start = min(start, top - round(_LEAST_FLANK * per_sample))
    end = max(end, top + round(_LEAST_FLANK * per_sample))
    lobe = Lobe(
        start=float(times[start]) if start > 0 else None,
        end=float(times[end]) if end < len(times) - 1 else None,
    )
    lobe = _with_other_waves_beside(lobe, average, batch.noise, layout)
    sharp = _sharp_peaks_on(lobe, sharpness, foreign, layout.times[window.start : window.stop])
    lobe = _with_notable_sides(lobe, component, sharpness * (shares @ shares), layout)
    return None if lobe == Lobe() and not sharp else replace(lobe, sharp=sharp)


def _prominence(heights: Array) -> Array:
    """Return how far a course falls on both sides of each place. A late plateau is no main peak."""
    lowest_before = np.minimum.accumulate(heights)
    lowest_after = np.minimum.accumulate(heights[::-1])[::-1]
    return np.asarray(heights - np.maximum(lowest_before, lowest_after))


def _top(heights: Array, times: Array, reach: float, lobe: Lobe | None) -> int:
    """Return the peak of the wave to time. `reach` is `max_shift`, counted in these places.

    Jitter lowers a wave that moves in the plain average, so all are compared with some blur. Of
    peaks that are then about as high, the one that is timed already is kept, or else the broadest.
    """
    blurred = ndimage.gaussian_filter1d(heights, _BLUR * reach, mode="nearest")
    as_high = blurred > blurred.max() - max(1, _AS_HIGH * blurred.max())
    if lobe and (as_high & lobe.holds(times)).any():
        as_high &= lobe.holds(times)
    broad = ndimage.gaussian_filter1d(heights, _BROAD * reach, mode="nearest")
    waves = ndimage.label(as_high)[0]
    chosen = waves == waves[only_where(as_high, broad).argmax()]
    top = only_where(chosen, blurred).argmax()
    around = np.abs(np.arange(len(times)) - top) <= 2 * _BLUR * reach + len(times) / 32
    return int(only_where(around, heights).argmax())


def _sharpness(white: Array, shares: Array, window: ComponentWindow) -> Array:
    """Return a whitened average's squared slopes in a window, in units of its noise."""
    average = (white - white[AR_ORDER:].mean(axis=0)) / np.float32(np.linalg.norm(shares))
    slopes = _squared_slopes(shrink(average[window.start : window.stop]))
    return np.asarray(ndimage.uniform_filter1d(slopes, 3, mode="nearest"))


def _clear_of_sharp_peaks(
    sharpness: Array, foreign: Array, start: int, top: int, end: int
) -> tuple[int, int]:
    """Narrow a lobe if a flank is far sharper than its top. Another channel has a peak there."""
    first = (start + top) // 2
    last = (top + end) // 2
    is_sharp = foreign > _SHARPER * (sharpness[first : last + 1].mean() + 1)
    before = np.flatnonzero(is_sharp[start:first]) + start
    after = np.flatnonzero(is_sharp[last:end]) + last
    return int(before.max(initial=start)), int(after.min(initial=end))


def _with_other_waves_beside(lobe: Lobe, average: Array, noise: Whitener, layout: Layout) -> Lobe:
    """Keep the ends of a lobe beyond which there is anything but the wave's own echo.

    Whitening draws a steep edge out over the samples that follow it.
    """

    def energy(waveform: Array) -> float:
        return float(noise(waveform)[AR_ORDER:].var(axis=0).sum())

    def has_a_wave(side: Lobe) -> bool:
        beside = side.beside(average, layout.times, reach=_LEAST_FLANK / layout.rate)
        return energy(beside) > _ANYTHING * energy(average)

    start = lobe.start if has_a_wave(Lobe(start=lobe.start)) else None
    end = lobe.end if has_a_wave(Lobe(end=lobe.end)) else None
    return Lobe(start, end)


def _sharp_peaks_on(
    lobe: Lobe, sharpness: Array, foreign: Array, times: Array
) -> tuple[tuple[float, float], ...]:
    """Return the spans of a lobe that are far sharper than most of it."""
    own = lobe.holds(times)
    if np.count_nonzero(own) < 2 * _FEWEST_ROWS:
        return ()
    is_sharp = own & (foreign > _FAR_SHARPER * (np.quantile(sharpness[own], 0.25) + 1))
    margin = 0.6 * (times[1] - times[0])
    spans = ndimage.find_objects(ndimage.label(ndimage.binary_dilation(is_sharp))[0])
    return tuple(
        (float(times[rows][0] - margin), float(times[rows][-1] + margin)) for (rows,) in spans
    )


def _with_notable_sides(lobe: Lobe, component: Component, plain: Array, layout: Layout) -> Lobe:
    """Keep the ends of a lobe beyond which the template has a say in its timing.

    The information on a shift is the energy of the whitened template's slope (Cramér and Rao).
    A template that follows the wave smears locked peaks, so the `plain` average's slopes count too.
    """
    parts = [component, component.rest] if component.rest else [component]
    slopes = _squared_slopes(np.sum([part.size * part.template.whole for part in parts], axis=0))
    times = layout.times[component.window.start : component.window.stop]
    within = slopes[lobe.holds(times)].sum()

    def is_notable(side: Lobe) -> bool:
        rows = ~side.holds(times)
        beyond = max(slopes[rows].sum(), plain[rows[: len(plain)]].sum())
        return bool(rows.sum() >= _FEWEST_ROWS and beyond > _NOTABLE * (beyond + within))

    start = lobe.start if is_notable(Lobe(start=lobe.start)) else None
    end = lobe.end if is_notable(Lobe(end=lobe.end)) else None
    return Lobe(start, end)


def _squared_slopes(waveform: Array) -> Array:
    return np.asarray(np.square(np.gradient(waveform, axis=0)).sum(axis=1))
