"""Where a fitted template has its main peak, which is the anchor of its latencies."""

import numpy as np
from scipy import interpolate

from stream_realign._algorithms.erp.artefacts import channel_power
from stream_realign._algorithms.erp.shrinkage import shrink
from stream_realign._algorithms.erp.waveforms import ongoing_activity
from stream_realign._arrays import Array
from stream_realign.estimators._interface import Estimator, Trials
from stream_realign.estimators._series import leading_pattern

_FOOT = 0.3  # of a peak's height: where its lobe ends
_TOP_WIDTH = (
    2.0  # how far below the top a point may be and still be the true peak, in units of noise
)


def main_peaks(estimator: Estimator, trials: Trials) -> Array:
    """Return where each fitted component peaks, in seconds from the marker.

    Channels are weighed by their noise and the average is denoised first, since it has few trials.
    """
    waveforms, fitted, layout = estimator.template(trials), estimator.fitted, estimator.layout
    ongoing = ongoing_activity(trials.epochs, waveforms, fitted.shifts, fitted.amplitudes)
    share = trials.weights / trials.weights.sum()
    peaks = []
    for waveform, span in zip(waveforms, layout.windows, strict=True):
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
    odds = np.exp((fine - fine[top]) / _TOP_WIDTH) * (lobes == lobes[top])
    return float(np.average(places, weights=odds))
