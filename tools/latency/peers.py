"""The offline tools and the theoretical limit, against which accuracy is measured."""

import numpy as np
from scipy import linalg, signal

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._signal.posterior import shift_family
from stream_realign._simulation.evoked import SHAPES
from tools.harness import epochs_of

PENALTIES = (0.0, 0.01, 0.1, 1.0, 10.0)
_SMOOTHNESS = {"bi": 6, "tri": 5}  # of the waveform's autocorrelation, in 10 ms
_GRID = np.arange(-300, 301) / 1000
_PRIORS = {
    "gaussian": np.exp(-0.5 * (_GRID / 0.1) ** 2),
    "uniform": 1.0 * (np.abs(_GRID) <= 0.2),
    "skewed": np.maximum(_GRID + 0.2, 0) ** 3 * np.exp(-_GRID / 0.05),
}


def limit(recording: Recording, shape: str, snr: float, jitter: str) -> Array:
    """Return the posterior mean shift given the true waveform, noise and prior, at 1 kHz."""
    waveform = snr * SHAPES[shape](np.arange(500) / 1000)
    scores = signal.fftconvolve(
        epochs_of(recording, -0.3, 0.799)[:, 0], waveform[None, ::-1], "valid"
    )
    scores = np.where(_PRIORS[jitter] > 0, scores, -np.inf)
    posterior = _PRIORS[jitter] * np.exp(scores - scores.max(axis=1, keepdims=True))
    return posterior @ _GRID / posterior.sum(axis=1)


def sampled(recording: Recording, shape: str, snr: float, jitter: str | None) -> Array:
    """Return each trial's posterior mean shift given the earlier trials, by Gibbs sampling.

    It is told the noise and the waveform's size and smoothness, but not the waveform. Without
    `jitter`, it learns that distribution from the family that `bayes` uses.
    """
    rng, scale = np.random.default_rng(0), 1 / np.sqrt(10)  # sums of 10 ms, with unit noise
    epochs = epochs_of(recording, -0.3, 0.799).reshape(-1, 110, 10).sum(axis=2) * scale
    waveform = snr * SHAPES[shape](np.arange(500) / 1000).reshape(50, 10).sum(axis=1) * scale
    apart = linalg.toeplitz(np.arange(50)) / _SMOOTHNESS[shape]
    power, axes = np.linalg.eigh(np.mean(waveform**2) * np.exp(-0.5 * apart**2))
    views = np.lib.stride_tricks.sliding_window_view(epochs, 50, axis=1) @ axes
    family, log_odds = shift_family(30)
    family, log_odds = (_PRIORS[jitter][None, ::10], [0]) if jitter else (family[:, ::4], log_odds)
    family = family / family.sum(axis=1, keepdims=True, dtype=float)
    shifts, drawn = np.zeros(len(epochs)), np.zeros(50)
    for n in range(8, len(epochs)):
        precision, belief = n + 1 / np.maximum(power, 1e-9), np.zeros(61)
        for _ in range(100):
            likelihood = np.exp(views[: n + 1] @ drawn - drawn @ drawn / 2)
            evidence = log_odds + np.log(likelihood[:n] @ family.T).sum(axis=0)
            joint = likelihood * family[(evidence + rng.gumbel(size=len(family))).argmax()]
            belief += joint[n]
            below = joint[:n].cumsum(axis=1)
            lags = (below < rng.random((n, 1)) * below[:, -1:]).sum(axis=1)
            drawn = rng.normal(views[np.arange(n), lags].sum(axis=0) / precision, precision**-0.5)
        shifts[n] = belief @ _GRID[::10] / belief.sum()
    return shifts


def affinewarp_shifts(epochs: Array, rate: float, max_shift: float, penalty: float) -> Array:
    """Fit affinewarp's shift model to (trials, channels, times); return latencies in seconds."""
    from affinewarp import ShiftWarping

    data = np.ascontiguousarray(epochs.mT, np.float64)
    data -= data.mean(axis=1, keepdims=True)
    model = ShiftWarping(
        maxlag=max_shift * rate / data.shape[1], warp_reg_scale=penalty, smoothness_reg_scale=10
    )
    model.fit(data / data.std(), iterations=20, verbose=False)
    return model.shifts / rate


def band_passed(recording: Recording, low: float, high: float) -> Array:
    """Return the samples, filtered forwards and backwards."""
    sections = signal.butter(3, (low, high), "bandpass", fs=recording.rate, output="sos")
    return signal.sosfiltfilt(sections, recording.samples.astype(float), axis=0)


def coon_offline(recording: Recording, length: float) -> tuple[Array, float]:
    """Return Coon and Schalk's onsets on one channel, NaN for none, and its baselines' hit rate.

    The filter is zero-phase, and the z-scores and the threshold come from the whole session.
    """
    envelope = np.abs(signal.hilbert(band_passed(recording, 70, 170), axis=0))
    whole = Recording(envelope, recording.stamps, recording.rate, ["envelope"], recording.markers)
    baseline, task = epochs_of(whole, -length, 0)[:, 0], epochs_of(whole, 0, length)[:, 0]
    task, baseline = ((window - baseline.mean()) / baseline.std() for window in (task, baseline))
    levels = np.arange(20, 61) / 10
    gains = [(task.max(axis=1) > z).sum() - (baseline.max(axis=1) > z).sum() for z in levels]
    level = levels[np.argmax(gains)]
    above = task > level
    onsets = np.where(above.any(axis=1), above.argmax(axis=1) / recording.rate, np.nan)
    return onsets, float((baseline.max(axis=1) > level).mean())
