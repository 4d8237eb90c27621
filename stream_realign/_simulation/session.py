"""A simulated recording with its truth, the noise that simulations share, and their score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from stream_realign._arrays import Array
from stream_realign._recording import Recording

START = 1000.0  # the first stamp; LSL reads a stamp of 0 as "now"


@dataclass(frozen=True)
class Session:
    """A recording, the config that suits it (as YAML would give it), and what really happened."""

    recording: Recording
    config: dict[str, Any]
    latencies: dict[str, Array]  # component or channel -> (trials,), from the marker; NaN if absent
    amplitudes: dict[str, Array]


def make_recording(samples: Array, rate: float, events: Array, name: str) -> Recording:
    """Wrap samples, (time, channels), with a marker `stimulus` at `events` seconds into them."""
    return Recording(
        samples=samples.astype(np.float32, copy=False),
        stamps=START + np.arange(len(samples)) / rate,
        rate=rate,
        channels=[f"ch{c + 1}" for c in range(samples.shape[1])],
        markers=[(START + float(time), "stimulus") for time in events],
        unit="uV",
        name=name,
    )


def coloured_noise(
    rng: np.random.Generator,
    length: int,
    channels: int,
    rate: float,
    exponent: float = 1.0,
    alpha: float = 0.0,
) -> Array:
    """Return unit-variance noise, (time, channels), whose power falls as 1/f^exponent from 0.3 Hz.

    `alpha` is the height of a peak at 10 Hz over the power there.
    """
    size = fft.next_fast_len(length, real=True)
    hertz = np.maximum(fft.rfftfreq(size, 1 / rate), 0.3)
    gain = np.sqrt(hertz**-exponent * (1 + alpha * np.exp(-0.5 * (hertz - 10) ** 2)))
    noise = np.empty((length, channels), np.float32)
    for c in range(channels):
        series = fft.irfft(fft.rfft(rng.standard_normal(size)) * gain, size)[:length]
        noise[:, c] = series / series.std()
    return noise


def jitter_reduction(estimates: Array, truth: Array) -> float:
    """Return 1 - SD(estimate - truth) / SD(truth) over trials with a response.

    A missing estimate (NaN) counts as the mean of the others, so no estimates at all score 0.
    """
    estimates, truth = estimates[np.isfinite(truth)], truth[np.isfinite(truth)]
    given = np.isfinite(estimates)
    if not given.any() or not truth.std():
        return 0.0
    filled = np.where(given, estimates, estimates[given].mean())
    return float(1 - (filled - truth).std() / truth.std())
