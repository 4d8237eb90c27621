"""Where a fitted template has its main peak, which is the anchor of its latencies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import Layout, Named
from stream_realign._signal.peaks import (
    highest_lobes,
    named_course,
    only_where,
    peak_mixture,
    smooth_courses,
    upright,
)
from stream_realign._signal.waveforms import ongoing_activity, shifted
from stream_realign._validation import listing, suggestion
from stream_realign.config import Align
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Trials

_NOISE_TRIALS = 30  # from which each channel's noise is measured
_DRAWS = 100
_NEAR = 1 / 16  # of the window
_SURELY_LOWER = 4.0  # standard errors of a height; a difference between two has 1.4 of those
_CLEAR = 5.0  # standard errors


class Peak(NamedTuple):
    """A template's main peak. An error is how far below and above it the 90 % interval ends."""

    time: float  # seconds from the marker
    height: float  # in standard errors
    error: Array  # (2,): with two peaks of similar size, it reaches towards the other one
    own_error: Array  # (2,): if this peak is the one
    rivals: tuple[tuple[float, float], ...] = ()  # the spans that are not surely lower than it
    moves: bool = True  # False if it lies in the rest of the response

    @property
    def clear(self) -> bool:
        """Whether this is surely a peak of the response, though perhaps not the largest."""
        return self.height > _CLEAR

    @property
    def anchor_error(self) -> Array:
        """The error that a latency has from being measured to this peak."""
        return self.own_error if self.clear else self.error


def with_named_peaks(layout: Layout, align: Align, channels: list[str]) -> Layout:
    """Add to a layout what the config says of each component's peak."""
    found = []
    for name, component in align.components.items():
        channel = component.channel
        if channel is not None and channel not in channels:
            raise UserError(
                f"align.components.{name}.channel is {channel!r}, which is not among the channels "
                f"that are analysed ({listing(channels)}).{suggestion(channel, channels)}"
            )
        sign = {"positive": 1, "negative": -1, None: 0}[component.polarity]
        found.append(Named(sign, None if channel is None else channels.index(channel)))
    return replace(layout, peaks=tuple(found))


def main_peaks(
    bayes: Bayes, trials: Trials, near: Array | None = None, moving: bool = True
) -> list[Peak]:
    """Return where each component peaks: in its `moving` part, or anywhere, or `near` a time.

    The errors come from a wild bootstrap: each trial's residual is added again, with a random sign.
    """
    layout = bayes.layout
    locked = bayes._locked(trials)
    trials = trials._less(locked)
    waveforms = bayes._moving_template(trials)
    shifts = bayes.fitted.shifts
    weights = bayes._weights(trials)
    amplitudes = bayes._amplitudes(trials)
    gains = np.ones_like(shifts) if amplitudes is None else amplitudes

    # The first draw adds no residual, and so is the template itself.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(shifts)))
    signs = np.vstack([np.zeros(len(shifts)), signs])
    balance = layout.balance(trials.epochs)
    few = np.argsort(weights, kind="stable")[-_NOISE_TRIALS:]
    ongoing = ongoing_activity(trials.epochs[few], waveforms, shifts[few], gains[few])

    peaks = []
    for k, span in enumerate(layout.windows):
        window = slice(span.start, span.stop)
        whole = waveforms[k, window] if locked is None else (waveforms[k] + locked)[window]
        scale = weights * gains[:, k] / max(weights @ gains[:, k] ** 2, 1e-12)
        noise = np.average(channel_power(ongoing[:, window]), 0, weights[few]) * (scale @ scale)
        mixture = peak_mixture(whole * balance, np.sqrt(noise) * balance, layout.named(k))
        mixture *= balance[:, None]

        residuals = ongoing_activity(trials.epochs @ mixture, waveforms @ mixture, shifts, gains)
        residuals = shifted(residuals, shifts[:, k], span.start, span.stop)[..., 0]
        courses = (whole @ mixture).T + (signs * scale) @ residuals
        error = max(np.sqrt(scale**2 @ residuals.var(axis=1)), 1e-3 * np.abs(courses).max(), 1e-30)
        places, heights = smooth_courses(courses / error)
        heights = upright(heights, layout.named(k))
        times = (layout.first + span.start + places) / layout.rate

        if near is not None:
            far = np.abs(times - near[k]) * layout.rate
            heights = only_where(far < max(span.width * _NEAR, far.min() + 1), heights)
        lobe = bayes.components[k].lobe
        within = only_where(lobe.holds(times), heights) if lobe and moving else heights
        peak = _peak(heights, within, times)
        peaks.append(peak._replace(moves=not lobe or bool(lobe.holds(np.array(peak.time)))))
    return peaks


def peak_times(waveform: Array, noise: Array, bayes: Bayes) -> Array:
    """Return where a waveform, (time, channels), peaks in each moving part, given its `noise`."""
    layout = bayes.layout
    found = []
    for k, (span, component) in enumerate(zip(layout.windows, bayes.components, strict=True)):
        places, heights = named_course(waveform[span.start : span.stop], noise, layout.named(k))
        times = (layout.first + span.start + places) / layout.rate
        if component.lobe:
            heights = only_where(component.lobe.holds(times), heights)
        found.append(highest_lobes(heights[None], times)[0][0])
    return np.array(found)


def _peak(heights: Array, within: Array, times: Array) -> Peak:
    """Take the template and its draws, (1 + draws, times), whole and `within` the wave sought."""
    extent = highest_lobes(within[:1], times)[1][0]
    own = highest_lobes(only_where(extent, within), times)[0]
    rivals = highest_lobes(heights[1:], times)[0]
    error, own_error = (
        np.abs(np.quantile(centres - own[0], [0.05, 0.95])) for centres in (rivals, own[1:])
    )
    if not extent[heights[0].argmax()]:  # the wave that is followed is not the highest just now
        error = np.maximum(
            error * (np.array([-1, 1]) * (np.median(rivals) - own[0]) > 0), own_error
        )
    as_high = heights[0] > within[0].max() - _SURELY_LOWER
    edges = np.flatnonzero(np.diff(as_high, prepend=False, append=False)).reshape(-1, 2)
    spans = tuple((float(times[first]), float(times[stop - 1])) for first, stop in edges)
    return Peak(float(own[0]), float(within[0].max()), error, own_error, spans)
