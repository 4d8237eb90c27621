"""The filter that detects a template in the continuous signal."""

import math
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.denoising import denoise
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.whitening import Whitener

_ENOUGH = 0.97  # of the template's energy: a detector does not wait for the rest
_CHI_MEDIAN = 0.455  # of a squared Gaussian


class Filter(NamedTuple):
    """On noise, its score exceeds z about `rate * exp(-z**2 / 2)` times in a sample."""

    taps: Array  # (time, channels), for the raw signal
    rate: float
    roughness: tuple[float, float]  # the score's, at rest and with responses: the lesser first


def threshold_for(rate: float, false_alarms: float) -> float:
    """Return the score that noise exceeds so often, given a `Filter.rate` in the same unit."""
    return math.sqrt(2 * max(math.log(max(rate, 1e-9) / false_alarms), 0.5))


def bends(scores: Array) -> Array:
    """Return the sizes of a score's second differences. Their median is its roughness.

    It follows the noise, hardly feels a response, and can be measured in a few seconds.
    """
    return np.abs(np.diff(scores, 2))


def on_steps(taps: Array) -> Array:
    """Return the same filter for the differences between samples, in which no offset is left."""
    return np.asarray(np.cumsum(taps[::-1], axis=0, dtype=float)[::-1], np.float32)


def matched_filter(waveform: Array, weights: Array, whitener: Whitener) -> Filter:
    """Return the filter that best finds a mean of trials, (time, channels), in the modelled noise.

    The filter ends with the waveform and starts earlier, with a baseline that makes its taps sum to
    zero in every channel, so that an offset does not move its score. Its last taps are zero where
    little of the response is left.
    """
    share = weights / weights.sum()
    white = whitener(np.pad(waveform, ((AR_ORDER, 0), (0, 0)), mode="edge"))[AR_ORDER:]
    clean = without_tail(denoise(white / np.float32(np.sqrt(share @ share * whitener.power))))
    return on_raw_signal(np.vstack([np.broadcast_to(-clean.mean(0), clean.shape), clean]), whitener)


def without_tail(template: Array) -> Array:
    """Zero the last samples of a whitened template, (time, channels), that add little to it."""
    energy = np.cumsum(np.vecdot(template, template))
    kept = np.arange(len(template)) <= np.searchsorted(energy, _ENOUGH * energy[-1])
    return np.asarray(template * kept[:, None])


def on_raw_signal(taps: Array, whitener: Whitener) -> Filter:
    """Turn a filter for whitened samples into a scaled one for raw samples."""
    taps, noise = taps / max(float(np.abs(taps).max()), 1e-30), whitener.noise
    score = filtered(np.pad(noise, ((0, max(len(taps) + 2 - len(noise), 0)), (0, 0))), taps)
    scale, rate = _on_noise(taps, whitener.medians, score)
    roughness = float(np.median(bends(score))) / scale
    return Filter(whitener.adjoint(taps / scale), rate, (roughness, roughness))


def peaks(series: Array, reach: int = 1) -> Array:
    """Return where a series is highest within `reach` samples either way, its ends aside."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(series, reach, "edge"), 2 * reach + 1)
    return np.flatnonzero(around.argmax(axis=1)[:-1] == reach)


def _on_noise(taps: Array, medians: Array, score: Array) -> tuple[float, float]:
    """Return the two constants of Rice's formula for a filter's score on whitened noise.

    Real noise has heavier tails than a Gaussian, so the scale is fitted to the score's high peaks.
    `medians` are those of each channel's squares.
    """
    # Fitting the responses took some noise of their shape with it, so white noise is the floor.
    white = np.sqrt(np.square(taps).sum(axis=0) @ medians / _CHI_MEDIAN)
    spread = max(float(np.percentile(np.abs(score), 68.3)), float(white), 1e-6)
    rate = max(int(np.count_nonzero(np.diff(score > 0))), 2) / 2 / len(score)
    highs = np.sort(score[peaks(score, len(taps) // 4 + 1)])[::-1]
    rank = max(3, round(0.02 * rate * len(score)))
    if len(highs) > 4 * rank:
        spread = max(spread, float(highs[rank] / np.sqrt(2 * np.log(rate * len(score) / rank))))
    return spread, float(rate)
