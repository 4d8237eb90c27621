"""The filter that detects a template in the continuous signal."""

import numpy as np
from scipy import signal

from stream_realign._algorithms.erp.layout import AR_ORDER
from stream_realign._algorithms.erp.shrinkage import MAX_RANK, shrink
from stream_realign._algorithms.erp.whitening import Whitener
from stream_realign._arrays import Array


def matched_filter(waveform: Array, weights: Array, whitener: Whitener) -> tuple[Array, float]:
    """Return the filter that best finds a mean of trials, (time, channels), in the modelled noise.

    The filter ends with the waveform and starts earlier, with a baseline that makes its taps sum to
    zero in every channel, so that an offset does not move its score. It is scaled so that on noise
    the score exceeds z about `rate * exp(-z**2 / 2)` times in a sample; that rate is returned too.
    """
    share = weights / weights.sum()
    white = whitener(np.pad(waveform, ((AR_ORDER, 0), (0, 0)), mode="edge"))[AR_ORDER:]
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
