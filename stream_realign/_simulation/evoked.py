"""Sessions of evoked potentials whose latency varies from trial to trial."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._simulation.session import Session, coloured_noise, make_recording

Waveform = Callable[[Array], Array]


def bump(times: Array, centre: float | Array, sd: float) -> Array:
    return np.exp(-0.5 * ((times - centre) / sd) ** 2)


def _mono(times: Array) -> Array:
    return bump(times, 0.25, 0.083) * ((times >= 0) & (times < 0.5))


def _bi(times: Array) -> Array:
    return (bump(times, 0.125, 0.025) * (times >= 0) - 1.5 * _mono(times)) / 1.5


def _tri(times: Array) -> Array:
    return bump(times, 0.24, 0.04) - 0.5 * bump(times, 0.12, 0.03) - 0.6 * bump(times, 0.37, 0.05)


def _early(times: Array) -> Array:
    return bump(times, 0.095, 0.014)


def _late(times: Array) -> Array:
    return -0.8 * bump(times, 0.185, 0.02)


def _n1_and_p2(times: Array) -> Array:
    return 0.7 * bump(times, 0.19, 0.02) - bump(times, 0.13, 0.017)


# Milekovic and Mehring's two responses and a three-phasic one, each with its main peak at about 1.
SHAPES: dict[str, Waveform] = {"mono": _mono, "bi": _bi, "tri": _tri}
DVCA_SHAPES: dict[str, Waveform] = {"early": _early, "late": _late}


def draw_jitter(rng: np.random.Generator, kind: str, trials: int) -> Array:
    """Draw `gaussian` or `skewed` (SD 0.1 s, cut at 0.3 s), `uniform` (+-0.2 s) or `none`."""
    kinds: dict[str, Callable[[int], Array]] = {
        "gaussian": lambda n: rng.normal(0, 0.1, n),
        "uniform": lambda n: rng.uniform(-0.2, 0.2, n),
        "skewed": lambda n: rng.gamma(4, 0.05, n) - 0.2,
        "none": np.zeros,
    }
    draws = kinds[kind](2 * trials + 20)
    return np.asarray(draws[np.abs(draws) <= 0.3][:trials])


def add_responses(
    samples: Array, rate: float, shape: Waveform, starts: Array, gains: Array, pattern: Array
) -> None:
    """Add `gains[i] * shape(t - starts[i]) * pattern` to samples, (time, channels), in place."""
    for start, gain in zip(starts, gains, strict=True):
        rows = np.arange(max(0, int(start * rate)), min(len(samples), int((start + 0.9) * rate)))
        samples[rows] += gain * np.outer(shape(rows / rate - start), pattern)


def _events(rng: np.random.Generator, trials: int, spacing: float, rate: float) -> Array:
    return np.round((2 + np.cumsum(rng.uniform(0.9, 1.1, trials)) * spacing) * rate) / rate


def _config(**components: tuple[float, float, float]) -> dict[str, Any]:
    windows = {n: {"window": [a, b], "max_shift": s} for n, (a, b, s) in components.items()}
    return {"conditions": {"stimulus": ["stimulus"]}, "align": {"components": windows}}


def standard(
    shape: str = "mono",
    snr: float = 0.79,
    trials: int = 200,
    seed: int = 0,
    *,
    jitter: str = "gaussian",
    absent: float = 0.0,
    drift: float = 0.0,
    rate: float = 1000.0,
    spacing: float = 3.0,
) -> Session:
    """Milekovic and Mehring's simulation: one channel, white noise of SD 1, a peak of `snr`.

    A share `absent` of trials has no response; latency grows by `drift` seconds over the session.
    """
    rng = np.random.default_rng(seed)
    events = _events(rng, trials, spacing, rate)
    shifts = draw_jitter(rng, jitter, trials) + np.linspace(0, drift, trials)
    gains = (rng.permutation(trials) >= absent * trials).astype(float)
    samples = rng.standard_normal((int((events[-1] + 2) * rate), 1))
    add_responses(samples, rate, SHAPES[shape], events + shifts, snr * gains, np.ones(1))
    times = np.arange(0, 0.5, 0.001)
    peak = times[np.abs(SHAPES[shape](times)).argmax()]
    return Session(
        make_recording(samples, rate, events, shape),
        _config(response=(0.0, 0.5, 0.3)),
        {"response": np.where(gains > 0, peak + shifts, np.nan)},
        {"response": gains},
    )


def two_components(ratio: float = 1.0, trials: int = 222, seed: int = 0) -> Session:
    """Truccolo's simulation: two Gaussian components in 1/f noise at 200 Hz.

    `ratio` is the SD of the late component over 0 to 0.3 s, divided by that of the noise. The paper
    gives neither that epoch nor the components' widths; these are read from its windows.
    """
    rng = np.random.default_rng(seed)
    rate = 200.0
    events = _events(rng, trials, 1.5, rate)
    samples = coloured_noise(rng, int((events[-1] + 2) * rate), 1, rate)
    samples *= _late(np.arange(0, 0.3, 1 / rate)).std() / ratio
    latencies, amplitudes = {}, {}
    for name, peak, jitter, spread in (("early", 0.095, 0.01, 1.0), ("late", 0.185, 0.025, 1.5)):
        shifts = np.clip(rng.normal(0, jitter, trials), -2.9 * jitter, 2.9 * jitter)
        gains = rng.lognormal(0, np.sqrt(np.log1p(spread**2)), trials)
        latencies[name], amplitudes[name] = peak + shifts, gains / gains.mean()
        add_responses(
            samples, rate, DVCA_SHAPES[name], events + shifts, amplitudes[name], np.ones(1)
        )
    config = _config(early=(0.065, 0.125, 0.03), late=(0.14, 0.235, 0.075))
    return Session(make_recording(samples, rate, events, "dvca"), config, latencies, amplitudes)


def eeg(
    channels: int = 16,
    trials: int = 80,
    seed: int = 0,
    *,
    snr: float = 0.8,
    rate: float = 250.0,
    spacing: float = 2.5,
    blinks: float = 0.0,
    early: float = 0.4,
) -> Session:
    """A P3 with 60 ms of jitter in spatially mixed 1/f noise and alpha of about 10 uV.

    `snr` is its peak over the noise's SD; a share `blinks` of trials has a frontal blink. An N1 and
    a P2 are locked to the marker, and the N1 has the share `early` of the P3's size.
    """
    rng = np.random.default_rng(seed)
    events = _events(rng, trials, spacing, rate)
    length = int((events[-1] + 2) * rate)
    place = np.linspace(0, 1, channels) if channels > 1 else np.array([0.6])
    mixing = bump(place, rng.uniform(0, 1, (12, 1)), 0.15).astype(np.float32)
    samples = coloured_noise(rng, length, 12, rate, 1.2, alpha=8) @ mixing
    samples += 0.4 * samples.std() * coloured_noise(rng, length, channels, rate, 0.7)
    samples *= 10 / samples.std()
    shifts = np.clip(rng.normal(0, 0.06, trials), -0.18, 0.18)
    gains = rng.lognormal(-0.02, 0.2, trials)
    pattern = 10 * snr * bump(place, 0.6, 0.12)
    add_responses(samples, rate, lambda t: bump(t, 0.35, 0.06), events + shifts, gains, pattern)
    occipital = 10 * snr * early * bump(place, 0.9, 0.3)
    add_responses(samples, rate, _n1_and_p2, events, np.ones(trials), occipital)
    blinked = events[rng.random(trials) < blinks]
    starts = blinked + rng.uniform(0, 0.4, len(blinked))
    add_responses(samples, rate, _mono, starts, np.full(len(starts), 200), bump(place, 0, 0.3))
    return Session(
        make_recording(samples, rate, events, "eeg"),
        _config(p3=(0.1, 0.6, 0.2)),
        {"p3": 0.35 + shifts},
        {"p3": gains},
    )
