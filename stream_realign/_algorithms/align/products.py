"""What is made from a fitted template: its anchor, and the filter that detects it."""

import numpy as np

from stream_realign._algorithms.align.lags import peak
from stream_realign._algorithms.align.layout import LEAD, Layout
from stream_realign._algorithms.align.series import leading_pattern
from stream_realign._algorithms.align.shrinkage import shrink
from stream_realign._algorithms.align.whitening import Whitener
from stream_realign._arrays import Array


def main_peaks(waveforms: Array, epochs: Array, weights: Array, layout: Layout) -> Array:
    """Return where each component peaks, in seconds from the marker.

    Channels are weighed by their noise and the average is denoised first, since it has few trials.
    """
    share = weights / weights.sum()
    peaks = []
    for waveform, span in zip(waveforms, layout.spans, strict=True):
        window = slice(span.start, span.stop)
        noise = np.sqrt(share @ epochs[:, window].var(axis=1, dtype=np.float64) * (share @ share))
        noise = np.maximum(noise, np.median(noise)) / 2 + 1e-30
        clean = shrink((waveform[window] / noise).astype(np.float32))
        position = peak(np.abs(clean @ leading_pattern(clean)))
        peaks.append((layout.first + span.start + position) / layout.rate)
    return np.array(peaks)


def matched_filter(waveform: Array, weights: Array, whitener: Whitener) -> Array:
    """Return the filter that best finds a mean of trials, (time, channels), in the modelled noise.

    It starts `LEAD` samples before the waveform, and its taps sum to zero in every channel, so that
    an offset in the signal does not move its score. On noise the score has a variance near 1.
    """
    share = weights / weights.sum()
    white = whitener(np.pad(waveform, ((LEAD, 0), (0, 0)), mode="edge"))[LEAD:]
    clean = shrink(white / np.float32(np.sqrt(share @ share * whitener.power)))
    taps = whitener.adjoint(clean / max(float(np.linalg.norm(clean)), 1e-20))
    return np.asarray(taps - taps.mean(axis=0))
