"""What is made from a fitted template: its anchor, and the filter that detects it."""

import numpy as np
from scipy import interpolate, signal

from stream_realign._algorithms.align.artefacts import channel_power
from stream_realign._algorithms.align.estimator import Estimator, Trials
from stream_realign._algorithms.align.layout import LEAD
from stream_realign._algorithms.align.series import leading_pattern
from stream_realign._algorithms.align.shrinkage import MAX_RANK, shrink
from stream_realign._algorithms.align.waveforms import ongoing_activity
from stream_realign._algorithms.align.whitening import Whitener
from stream_realign._arrays import Array

_FOOT = 0.3  # of a peak's height: where its lobe ends
_DOUBT = 2.0  # how far below the top a point may be and still be the true peak, in units of noise


def main_peaks(estimator: Estimator, trials: Trials) -> Array:
    """Return where each fitted component peaks, in seconds from the marker.

    Channels are weighed by their noise and the average is denoised first, since it has few trials.
    """
    waveforms, fitted, layout = estimator.template(trials), estimator.fitted, estimator.layout
    ongoing = ongoing_activity(trials.epochs, waveforms, fitted.shifts, fitted.amplitudes)
    share = trials.weights / trials.weights.sum()
    peaks = []
    for waveform, span in zip(waveforms, layout.spans, strict=True):
        window = slice(span.start, span.stop)
        noise = np.sqrt(share @ channel_power(ongoing[:, window]) * (share @ share))
        least = max(np.median(noise), 1e-3 * np.abs(waveform).max())
        clean = shrink((waveform[window] / (np.maximum(noise, least) + 1e-30)).astype("f"))
        position = _expected_peak(np.abs(clean @ leading_pattern(clean)))
        peaks.append((layout.first + span.start + position) / layout.rate)
    return np.array(peaks)


def _expected_peak(heights: Array) -> float:
    """Return the centre of the highest lobe's top. Noise moves a broad peak's maximum far more."""
    places = np.linspace(0, len(heights) - 1, 16 * len(heights))
    fine = interpolate.CubicSpline(np.arange(len(heights)), heights)(places)
    top = fine.argmax()
    lobes = np.cumsum(fine < _FOOT * fine[top])
    odds = np.exp((fine - fine[top]) / _DOUBT) * (lobes == lobes[top])
    return float(np.average(places, weights=odds))


def matched_filter(waveform: Array, weights: Array, whitener: Whitener) -> tuple[Array, float]:
    """Return the filter that best finds a mean of trials, (time, channels), in the modelled noise.

    The filter ends with the waveform and starts earlier, with a baseline that makes its taps sum to
    zero in every channel, so that an offset does not move its score. It is scaled so that on noise
    the score exceeds z about `rate * exp(-z**2 / 2)` times in a sample; that rate is returned too.
    """
    share = weights / weights.sum()
    white = whitener(np.pad(waveform, ((LEAD, 0), (0, 0)), mode="edge"))[LEAD:]
    clean = shrink(white / np.float32(np.sqrt(share @ share * whitener.power)))
    clean = np.vstack([np.broadcast_to(-clean.mean(axis=0), clean.shape), clean])
    clean /= max(float(np.abs(clean).max()), 1e-30)
    scale, rate = _on_noise(clean, whitener.noise)
    return whitener.adjoint(clean / scale), rate


def _on_noise(taps: Array, noise: Array) -> tuple[float, float]:
    """Return the two constants of Rice's formula for a filter's score on whitened noise.

    Real noise has heavier tails than a Gaussian, so the scale is fitted to the score's high peaks.
    """
    patterns = taps.T @ np.linalg.eigh(taps @ taps.T)[1][:, -MAX_RANK:]
    patterns = np.linalg.qr(patterns)[0]
    pairs = zip((noise @ patterns).T, (taps @ patterns).T, strict=True)
    score = np.sum([np.correlate(series, course, "same") for series, course in pairs], axis=0)
    spread = max(float(np.percentile(np.abs(score), 68.3)), 1e-6)
    rate = max(int(np.count_nonzero(np.diff(score > 0))), 2) / 2 / len(score)
    highs = np.sort(score[signal.find_peaks(score, distance=len(taps) // 4 + 1)[0]])[::-1]
    rank = max(3, round(0.02 * rate * len(score)))
    if len(highs) > 4 * rank:
        spread = max(spread, float(highs[rank] / np.sqrt(2 * np.log(rate * len(score) / rank))))
    return spread, float(rate)
