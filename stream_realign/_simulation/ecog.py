"""Sessions of broadband bursts that travel across channels."""

from collections.abc import Callable

import numpy as np

from stream_realign._arrays import Array
from stream_realign._simulation.session import Session, coloured_noise, make_recording

_BAND = (70, 170)
_LONGEST = 1.6  # seconds


def trapezoid(rise: float, length: float, fall: float | None = None) -> Callable[[Array], Array]:
    """Return a burst's amplitude by time from its onset. It falls in its last 40 % by default."""
    held = length - (0.4 * length if fall is None else fall)
    return lambda t: np.interp(t, [0, rise, held, length], [0, 1, 1, 0])


_SHARP = trapezoid(0.01, 0.2)


def _band_passed(series: Array, rate: float) -> Array:
    from scipy import signal  # slow to import, and every command loads the presets

    sections = signal.butter(3, _BAND, "bandpass", fs=rate, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, series))


def add_bursts(
    rng: np.random.Generator,
    series: Array,
    rate: float,
    starts: Array,
    gain: float,
    shape: Callable[[Array], Array] = _SHARP,
) -> None:
    """Add bursts of 70-170 Hz noise in place. `shape` gives their amplitude from each start on.

    Their SD is `gain` times that of the series in the band, measured robustly.
    """
    size = gain * np.median(np.abs(_band_passed(series, rate))) / 0.6745
    carrier = _band_passed(rng.standard_normal(len(series)), rate)
    carrier *= size / carrier.std()
    for start in starts:
        rows = np.arange(int(start * rate), min(len(series), int((start + _LONGEST) * rate)))
        series[rows] += carrier[rows] * shape(rows / rate - start)


def ecog(
    channels: int = 16,
    responding: int = 5,
    trials: int = 40,
    seed: int = 0,
    *,
    gain: float = 3.0,
    rate: float = 1200.0,
    window: float = 1.5,
    shape: Callable[[Array], Array] = _SHARP,
    jitter: float = 1.0,
) -> Session:
    """ECoG with 60 Hz mains and a common reference, in which a burst visits some channels in turn.

    It reaches them from 15 % to 65 % of the way through the task window, with 30 ms of jitter that
    they share and 15 ms of their own, both times `jitter`.
    """
    rng = np.random.default_rng(seed)
    events = window + 2 + np.arange(trials) * (2 * window + 0.1)
    length = int((events[-1] + window + 0.5) * rate)
    samples = 50 * coloured_noise(rng, length, channels, rate, 2.0)
    shared = rng.normal(0, 0.03 * jitter, trials)
    latencies = {}
    path = rng.permutation(channels)[:responding]
    for channel, usual in zip(path, np.linspace(0.15, 0.65, len(path)) * window, strict=True):
        latencies[f"ch{channel + 1}"] = onsets = (
            usual + shared + rng.normal(0, 0.015 * jitter, trials)
        )
        add_bursts(rng, samples[:, channel], rate, events + onsets, gain, shape)
    phase = 2 * np.pi * 60 * np.arange(length) / rate
    mains = (8 * np.sin(phase) + 2 * np.sin(2 * phase) + 3 * np.sin(3 * phase)).astype(np.float32)
    common = 20 * coloured_noise(rng, length, 1, rate, 2.0)[:, 0]
    for channel in range(channels):
        samples[:, channel] += common + rng.uniform(0.5, 1.5) * mains
    config = {
        "conditions": {"stimulus": ["stimulus"]},
        "onsets": {"band": list(_BAND), "baseline": [-window, 0], "task": [0, window]},
    }
    recording = make_recording(samples, rate, events, "ecog")
    return Session(
        recording, config, latencies, {name: np.full(trials, gain) for name in latencies}
    )
