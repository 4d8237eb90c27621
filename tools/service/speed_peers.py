"""The same work as ours, done with scipy, ezmsg-sigproc and plain numpy."""

from collections.abc import Callable

import numpy as np
from scipy import fft, signal

from stream_realign._arrays import Array
from stream_realign._signal import envelope
from stream_realign.config import Onsets


def _sections(settings: Onsets, rate: float) -> Array:
    notches = [
        np.concatenate(signal.iirnotch(f, f / 2, rate))
        for f in envelope.mains_harmonics(settings, rate)
    ]
    return np.vstack([signal.butter(3, settings.band, "bandpass", fs=rate, output="sos"), *notches])


def _thresholder(settings: Onsets, rate: float, channels: int) -> Callable[[Array], Array]:
    """Return the last stage for (time, channels): the decimated envelope and its crossings."""
    design = envelope.design(settings, rate, channels)
    lag, step = design.quarter, design.step
    history, above = np.zeros((2 * lag, channels), np.float32), np.zeros((1, channels), bool)

    def finish(band: Array) -> Array:
        nonlocal history, above
        rows = np.concatenate([history, band])
        history = rows[-2 * lag :]
        quadrature = design.quadrature * (rows[2 * lag :: step] - rows[: -2 * lag : step])
        now = np.sqrt(rows[lag:-lag:step] ** 2 + quadrature**2) > 3
        crossed, above = now & ~np.concatenate([above, now[:-1]]), now[-1:]
        return np.argwhere(crossed)

    return finish


def scipy_front_end(settings: Onsets, rate: float, channels: int) -> Callable[[Array], Array]:
    sections, finish = (
        _sections(settings, rate).astype(np.float32),
        _thresholder(settings, rate, channels),
    )
    state = np.zeros((len(sections), 2, channels), np.float32)

    def process(chunk: Array) -> Array:
        nonlocal state
        band, state = signal.sosfilt(
            sections, chunk - chunk.mean(axis=1, keepdims=True), axis=0, zi=state
        )
        return finish(band)

    return process


def ezmsg_front_end(settings: Onsets, rate: float, channels: int) -> Callable[[Array], Array]:
    from ezmsg.sigproc.affinetransform import CommonRereferenceTransformer
    from ezmsg.sigproc.filter import FilterTransformer
    from ezmsg.util.messages.axisarray import AxisArray

    reference, finish = (
        CommonRereferenceTransformer(axis="ch"),
        _thresholder(settings, rate, channels),
    )
    band = FilterTransformer(coef_type="sos", coefs=_sections(settings, rate))
    axes = {"time": AxisArray.TimeAxis(fs=rate)}
    return lambda chunk: finish(band(reference(AxisArray(chunk, ["time", "ch"], axes))).data)


def numpy_maxcorr(series: Array, rate: float, settings: dict) -> Array:
    """Return MaxCorr's shifts of (trials, time) for one setting, sharing nothing with the next."""
    length = series.shape[1]
    width = min(2 * int(settings["smoothing"] * rate / 2) + 1, length - 1 + length % 2)
    smooth = signal.savgol_filter(series, width, 2, axis=1)
    spectra = fft.rfft(smooth, fft.next_fast_len(2 * length), axis=1)
    first, second = np.triu_indices(len(series), 1)
    lags = np.arange(1 - length, length)
    table = fft.irfft(spectra[first] * spectra[second].conj(), axis=1)[:, lags]
    if settings["normalisation"] == "unbiased":
        table *= length / (length - np.abs(lags))
    elif settings["normalisation"] == "coeff":
        norms = np.linalg.norm(smooth, axis=1)
        table /= (norms[first] * norms[second])[:, None]
    shifts = np.zeros(len(series))
    for repeat in range(settings["repeats"]):
        apart = np.round(shifts[first] - shifts[second])[:, None]
        allowed = np.abs(lags[1:-1] - apart) <= max(
            1, round(settings["max_lag"] * rate / 2**repeat)
        )
        best = np.where(allowed, table[:, 1:-1], -np.inf).argmax(axis=1) + 1
        around = np.take_along_axis(table, best[:, None] + np.arange(-1, 2), axis=1)
        usable = (around > 0).all(axis=1) | (settings["scale"] == "linear")
        left, middle, right = (
            np.log(np.abs(around) + 1e-30) if settings["scale"] == "log" else around
        ).T
        bend = np.maximum(2 * middle - left - right, 0) * usable
        vertex = lags[best] + np.clip(0.5 * (right - left) / (bend + 1e-30), -1, 1)
        weights, pulls = np.zeros((2, len(series), len(series)))
        weights[first, second], pulls[first, second] = bend, bend * vertex
        weights += weights.T
        system = np.diag(weights.sum(axis=1) + 1e-6 * weights.mean()) - weights
        shifts = np.linalg.solve(system, (pulls - pulls.T).sum(axis=1))
    return shifts
