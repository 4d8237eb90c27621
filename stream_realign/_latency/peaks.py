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
_NOISE_TRIALS = 30  # from which each channel's noise is measured
_FINE = 16  # steps in one sample


class Named(NamedTuple):
    """Which peak the user means."""

    sign: int  # 0 for the largest of either polarity
    channel: int | None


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
    estimator: Estimator, trials: Trials, named: list[Named], signs: Array | None = None
) -> Array:
    """Return where each component peaks, in seconds from the marker, (1 + draws, components).

    The first row is the template's. The others are a wild bootstrap, in which each trial's residual
    is added again with its one of `signs`, (draws, trials).
    """
    waveforms, fitted, layout = estimator.template(trials), estimator.fitted, estimator.layout
    shifts, weights = fitted.shifts, estimator._weights(trials)
    gains = np.ones_like(shifts) if fitted.amplitudes is None else fitted.amplitudes
    signs = np.zeros((0, len(shifts))) if signs is None else signs
    signs = np.vstack([np.zeros(len(shifts)), signs])
    few = np.argsort(weights, kind="stable")[-_NOISE_TRIALS:]
    ongoing = ongoing_activity(trials.epochs[few], waveforms, shifts[few], gains[few])
    peaks = []
    for k, (span, name) in enumerate(zip(layout.windows, named, strict=True)):
        window = slice(span.start, span.stop)
        scale = weights * gains[:, k] / max(weights @ gains[:, k] ** 2, 1e-12)
        noise = np.average(channel_power(ongoing[:, window]), 0, weights[few]) * (scale @ scale)
        mixture = _mixture(waveforms[k, window], np.sqrt(noise), name)
        residuals = ongoing_activity(trials.epochs @ mixture, waveforms @ mixture, shifts, gains)
        residuals = shifted(residuals, shifts[:, k], span.start, span.stop)[..., 0]
        courses = (waveforms[k, window] @ mixture).T + (signs * scale) @ residuals
        error = max(np.sqrt(scale**2 @ residuals.var(axis=1)), 1e-3 * np.abs(courses).max(), 1e-30)
        clean = shrink((courses / error).astype("f")[..., None])[..., 0]
        position = _expected_peaks(clean * name.sign if name.sign else np.abs(clean))
        peaks.append((layout.first + span.start + position) / layout.rate)
    return np.transpose(peaks)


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


def _expected_peaks(heights: Array) -> Array:
    """Return the centre of each row's highest lobe. Noise moves a broad peak's maximum far more."""
    places, spline = _spline(heights.shape[1])
    fine = heights @ spline
    top = fine.max(axis=1, keepdims=True)
    lobes = np.cumsum(fine < top - (1 - _FOOT) * np.abs(top), axis=1)
    own = lobes == np.take_along_axis(lobes, fine.argmax(axis=1)[:, None], axis=1)
    odds = np.exp((fine - top) / _TOP_WIDTH) * own
    return np.asarray(odds @ places / odds.sum(axis=1))
