"""A detector of your own, from a `template` message alone, with numpy and scipy.

It takes a stretch of signal at once. To run it live, keep the filters' state between chunks.
"""

from fractions import Fraction

import numpy as np
from scipy import signal

from stream_realign.messages import Template


def envelope(template: Template, samples: np.ndarray, rate: float) -> np.ndarray:
    """Return the amplitude in the template's band, (time, channels)."""
    band_pass = signal.butter(3, template.band, "bandpass", fs=rate, output="sos")
    notches = [np.concatenate(signal.iirnotch(f, f / 2, rate)) for f in template.notches]
    passed = signal.sosfilt(np.vstack([band_pass, *notches]), samples - samples[0], axis=0)
    if template.reference == "average" and len(template.channels) > 1:
        members = [name not in template.unreferenced for name in template.channels]
        passed -= passed[:, members].mean(axis=1, keepdims=True)
    return np.abs(signal.hilbert(passed, axis=0))


def detect(
    template: Template, samples: np.ndarray, rate: float, false_alarms: float
) -> list[float]:
    """Return the responses' times, in seconds from the first sample.

    `samples` are (time, channels), with the template's channels in its order and its unit.
    """
    if template.feature == "envelope":
        samples = envelope(template, samples, rate)
    ratio = Fraction(template.rate / rate).limit_denominator(1000)
    slow = signal.resample_poly(samples, ratio.numerator, ratio.denominator, padtype="line")

    taps = template.arrays["early_filter"].T
    scores = signal.correlate(slow, taps, "valid")[:, 0]  # by the sample of the first tap
    threshold = np.sqrt(2 * np.log(60 * template.noise_rate / false_alarms))

    anchor = next(iter(template.anchors.values()))
    window = np.ptp(template.arrays["times"])
    found = [-np.inf]
    for first_tap in np.flatnonzero(scores > threshold) / template.rate:
        time = first_tap - template.early_start + anchor
        if time > found[-1] + window:
            found.append(time)
    return found[1:]
