"""The filter that detects a template in the continuous signal."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array
from stream_realign._signal.denoising import denoise
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.whitening import Whitener

_ENOUGH = 0.97  # of the template's energy
_SLOW = 0.4  # of the pace at which the middle half of the evidence comes: not worth waiting for
_MOST_PATTERNS = 64
_CHI_MEDIAN = 0.455  # of a squared Gaussian


class Filter(NamedTuple):
    """On noise, its score exceeds z about `rate * exp(-z**2 / 2)` times in a sample."""

    taps: Array  # (time, channels), for the raw signal
    rate: float
    roughness: tuple[float, float]  # the score's, at rest and with responses: the lesser first
    last: int = 0  # the waveform's sample on which the last tap lies
    rest: int = 0  # the samples of rest that its scale was measured on


def bends(scores: Array) -> Array:
    """Return the sizes of a score's second differences. Their median is its roughness.

    It follows the noise, hardly feels a response, and can be measured in a few seconds.
    """
    return np.abs(np.diff(scores, 2))


def on_steps(taps: Array) -> Array:
    """Return the same filter for the differences between samples, in which no offset is left."""
    return np.asarray(np.cumsum(taps[::-1], axis=0, dtype=float)[::-1], np.float32)


def matched_filters(waveform: Array, weights: Array, whitener: Whitener) -> tuple[Filter, Filter]:
    """Return the filters that best find a mean of trials, (time, channels), in the modelled noise.

    The early one ends where the evidence begins to come slowly, which is near the main peak. The
    whole one has nearly all of the response, and finds those that the early one misses.
    """
    share = weights / weights.sum()
    white = whitener(np.pad(waveform, ((AR_ORDER, 0), (0, 0)), mode="edge"))[AR_ORDER:]
    clean = denoise(white / np.float32(np.sqrt(share @ share * whitener.power)))
    whole = last_needed(clean)
    early = min(_last_worth_waiting_for(clean), whole)
    return _up_to(early, clean, whitener), _up_to(whole, clean, whitener)


def _up_to(last: int, template: Array, whitener: Whitener) -> Filter:
    """A baseline makes the taps sum to zero in every channel, so that no offset moves the score."""
    head = template[: last + 1]
    before = 2 * len(template) - len(head)
    baseline = np.broadcast_to(-head.sum(axis=0) / before, (before, head.shape[1]))
    return on_raw_signal(np.vstack([baseline, head]), whitener)._replace(last=last)


def last_needed(template: Array) -> int:
    """Return the sample after which a whitened template, (time, channels), has little left."""
    evidence = np.cumsum(np.vecdot(template, template))
    return int(np.searchsorted(evidence, _ENOUGH * evidence[-1]))


def _last_worth_waiting_for(template: Array) -> int:
    """Take a whitened template, (time, channels). Its energy is the evidence for a response."""
    evidence = np.cumsum(np.vecdot(template, template), dtype=float)
    early, late = np.searchsorted(evidence, (0.25 * evidence[-1], 0.75 * evidence[-1]))
    pace = 0.5 * evidence[-1] / (late - early + 1)
    worth = evidence - _SLOW * pace * np.arange(len(evidence))
    return int(late + worth[late:].argmax())


def on_raw_signal(taps: Array, whitener: Whitener) -> Filter:
    """Turn a filter for whitened samples into a scaled one for raw samples."""
    taps, noise = taps / max(float(np.abs(taps).max()), 1e-30), whitener.noise
    score = filtered(np.pad(noise, ((0, max(len(taps) + 2 - len(noise), 0)), (0, 0))), taps)
    scale, rate = _on_noise(taps, whitener.medians, score)
    roughness = float(np.median(bends(score))) / scale
    return Filter(whitener.adjoint(taps / scale), rate, (roughness, roughness))


def peaks(series: Array, reach: int = 1) -> Array:
    """Return where a series is highest within `reach` samples either way, its ends aside."""
    highest = ndimage.maximum_filter1d(series, 2 * reach + 1, mode="nearest")
    is_peak = (series[1:-1] == highest[1:-1]) & (series[1:-1] > series[:-2])
    return np.flatnonzero(is_peak) + 1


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


def leading_signals(samples: Array) -> Array:
    """Return (channels, patterns) whose products are the channels' covariance, or nearly so."""
    scale = np.sqrt(np.square(samples, dtype=float).mean(axis=0))
    standard = samples / np.maximum(scale, 1e-30).astype(np.float32)
    if samples.shape[1] > _MOST_PATTERNS:  # a random sketch has them closely enough
        sketch = np.random.default_rng(0).standard_normal((samples.shape[1], _MOST_PATTERNS), "f")
        patterns = standard.T @ np.linalg.qr(standard @ sketch)[0]
    else:
        patterns = np.linalg.qr(standard).R.T
    return np.asarray(patterns * scale[:, None] / np.sqrt(len(samples)), np.float32)
