"""Where a fitted template has its main peak, which is the anchor of its latencies."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import Layout
from stream_realign._signal.shrinkage import shrink
from stream_realign._signal.waveforms import ongoing_activity, shifted
from stream_realign._validation import listing, suggestion
from stream_realign.config import Align
from stream_realign.estimators._interface import Estimator, Trials
from stream_realign.estimators._series import leading_pattern

_FOOT = 0.3  # of a peak's height: where its lobe ends
_TOP_WIDTH = 2.0  # how far below the top a point may be and still be the peak, in units of noise
_RIPPLE = 0.08  # and as a share of the top, however clear: a filter makes a plateau ring so much
_NOISE_TRIALS = 30  # from which each channel's noise is measured
_FINE = 16  # steps in one sample
_DRAWS = 100
_NEAR = 1 / 16  # of the window
_CLEAR = 5.0  # standard errors


class Named(NamedTuple):
    """Which peak the user means."""

    sign: int  # 0 for the largest of either polarity
    channel: int | None


class Peak(NamedTuple):
    """A template's main peak. An error is how far below and above it the 90 % interval ends."""

    time: float  # seconds from the marker
    height: float  # in standard errors
    error: Array  # (2,): with two peaks of similar size, it reaches towards the other one
    own_error: Array  # (2,): if this peak is the one

    @property
    def clear(self) -> bool:
        """Whether this is surely a peak of the response, though perhaps not the largest."""
        return self.height > _CLEAR

    @property
    def anchor_error(self) -> Array:
        """The error that a latency has from being measured to this peak."""
        return self.own_error if self.clear else self.error


def named_peaks(align: Align, layout: Layout, channels: list[str]) -> list[Named]:
    """Return what the config says of each window's peak. Discovered ones take the range's."""
    found = []
    for window in layout.windows:
        name = window.name if window.name in align.components else next(iter(align.components))
        polarity, channel = align.components[name].polarity, align.components[name].channel
        if channel is not None and channel not in channels:
            raise UserError(
                f"align.components.{name}.channel is {channel!r}, which is not among the channels "
                f"that are analysed ({listing(channels)}).{suggestion(channel, channels)}"
            )
        sign = {"positive": 1, "negative": -1, None: 0}[polarity]
        found.append(Named(sign, None if channel is None else channels.index(channel)))
    return found


def main_peaks(
    estimator: Estimator, trials: Trials, named: list[Named], near: Array | None = None
) -> list[Peak]:
    """Return where each component peaks, anywhere in its window or `near` a time.

    The errors come from a wild bootstrap: each trial's residual is added again, with a random sign.
    """
    waveforms, fitted, layout = estimator.template(trials), estimator.fitted, estimator.layout
    shifts, weights = fitted.shifts, estimator._weights(trials)
    amplitudes = estimator._amplitudes(trials)
    gains = np.ones_like(shifts) if amplitudes is None else amplitudes
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(shifts)))
    signs, balance = np.vstack([np.zeros(len(shifts)), signs]), layout.balance(trials.epochs)
    few = np.argsort(weights, kind="stable")[-_NOISE_TRIALS:]
    ongoing = ongoing_activity(trials.epochs[few], waveforms, shifts[few], gains[few])
    peaks = []
    for k, (span, name) in enumerate(zip(layout.windows, named, strict=True)):
        window = slice(span.start, span.stop)
        scale = weights * gains[:, k] / max(weights @ gains[:, k] ** 2, 1e-12)
        noise = np.average(channel_power(ongoing[:, window]), 0, weights[few]) * (scale @ scale)
        mixture = _mixture(waveforms[k, window] * balance, np.sqrt(noise) * balance, name)
        mixture *= balance[:, None]
        residuals = ongoing_activity(trials.epochs @ mixture, waveforms @ mixture, shifts, gains)
        residuals = shifted(residuals, shifts[:, k], span.start, span.stop)[..., 0]
        courses = (waveforms[k, window] @ mixture).T + (signs * scale) @ residuals
        error = max(np.sqrt(scale**2 @ residuals.var(axis=1)), 1e-3 * np.abs(courses).max(), 1e-30)
        places, fine = smooth_courses(courses / error)
        fine = fine * name.sign if name.sign else np.abs(fine)
        if near is not None:
            far = np.abs(places + layout.first + span.start - near[k] * layout.rate)
            fine = np.where(far < max(span.width * _NEAR, far.min() + 1), fine, fine.min() - 1)
        centres, lobes = highest_lobes(fine, places)
        own = highest_lobes(np.where(lobes[0], fine, fine.min() - 1), places)[0]
        errors = [
            np.abs(np.quantile(c[1:] - c[0], [0.05, 0.95])) / layout.rate for c in (centres, own)
        ]
        time = (layout.first + span.start + centres[0]) / layout.rate
        peaks.append(Peak(float(time), float(fine[0].max()), *errors))
    return peaks


def peak_times(waveform: Array, noise: Array, layout: Layout, named: list[Named]) -> Array:
    """Return where a waveform, (time, channels), peaks in each window, given its `noise`."""
    times = []
    for span, name in zip(layout.windows, named, strict=True):
        part = waveform[span.start : span.stop]
        mixture = _mixture(part, noise, name)
        places, fine = smooth_courses(
            (part @ mixture).T / (np.linalg.norm(mixture.T * noise) + 1e-30)
        )
        centre = highest_lobes(fine * name.sign if name.sign else np.abs(fine), places)[0][0]
        times.append((layout.first + span.start + centre) / layout.rate)
    return np.array(times)


def _mixture(waveform: Array, noise: Array, name: Named) -> Array:
    """Return the weights of the channels on whose sum the peak is read, (channels, 1)."""
    noise = np.maximum(noise, max(np.median(noise), 1e-3 * np.abs(waveform).max())) + 1e-30
    clean, channel = shrink((waveform / noise).astype("f")), name.channel
    if channel is None and name.sign:
        channel = int((clean * name.sign).max(axis=0).argmax())
    pattern = leading_pattern(clean) if channel is None else np.arange(len(noise)) == channel
    return np.asarray(pattern * (noise.min() / noise), np.float32)[:, None]


@cache
def _spline(width: int) -> tuple[Array, Array]:
    places = np.linspace(0, width - 1, _FINE * width)
    return places, interpolate.CubicSpline(np.arange(width), np.eye(width))(places).T


def smooth_courses(courses: Array) -> tuple[Array, Array]:
    """Denoise (courses, time), given in standard errors. Return finer places, and them there."""
    places, spline = _spline(courses.shape[1])
    return places, shrink(courses.astype("f")[..., None])[..., 0] @ spline


def highest_lobes(heights: Array, places: Array) -> tuple[Array, Array]:
    """Return the centre and the extent of each row's highest lobe.

    Noise moves a broad peak's maximum far more than its centre.
    """
    top = heights.max(axis=1, keepdims=True)
    low = heights < top - (1 - _FOOT) * np.abs(top)
    lobes = np.cumsum(low, axis=1)
    own = (lobes == np.take_along_axis(lobes, heights.argmax(axis=1)[:, None], axis=1)) & ~low
    odds = np.exp((heights - top) / np.maximum(_TOP_WIDTH, _RIPPLE * top)) * own
    return np.asarray(odds @ places / odds.sum(axis=1)), own
