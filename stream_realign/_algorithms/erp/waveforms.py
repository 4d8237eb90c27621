"""Shifting and averaging epochs, and the time-averaged variance (TAV) that judges the result."""

import numpy as np
from numba import njit

from stream_realign._algorithms.dsp.resampling import LOBES, lanczos
from stream_realign._algorithms.erp.layout import Layout
from stream_realign._arrays import Array

# Plain interpolation smooths noise more at half a sample than at none, which would pass for a gain.
# A filter with a lower cut-off smooths alike at every shift.
_TAV_STRETCH = 4 / 3
_TAPS = round(2 * LOBES * _TAV_STRETCH)  # enough for the widest filter
_BACKFITS = 4


@njit(cache=True, nogil=True, fastmath=True)
def _read(epoch: Array, shift: float, start: int, stretch: float, out: Array) -> None:
    """Fill `out` from `epoch[start + shift:]`, through a filter `stretch` samples wide."""
    first = int(np.ceil(shift - LOBES * stretch))
    taps = lanczos((np.arange(first, first + _TAPS) - shift) / stretch)
    rows = np.arange(start + first, start + first + len(out) + _TAPS - 1)
    inside = rows[0] >= 0 and rows[-1] < len(epoch)
    block = epoch[rows[0] : rows[-1] + 1] if inside else epoch[np.clip(rows, 0, len(epoch) - 1)]
    source, target, step = block.ravel(), out.ravel(), np.uint64(epoch.shape[1])
    for j in range(np.uint64(len(target))):  # unsigned indices need no check, and vectorise
        total = np.float32(0)
        for k in range(np.uint64(_TAPS)):
            total += taps[k] * source[j + k * step]
        target[j] = total


@njit(cache=True, nogil=True)
def _shifted(epochs: Array, shifts: Array, start: int, stop: int) -> Array:
    out = np.empty((len(shifts), stop - start, epochs.shape[2]), np.float32)
    for i in range(len(shifts)):
        _read(epochs[i % len(epochs)], shifts[i], start, 1.0, out[i])
    return out


@njit(cache=True, nogil=True, fastmath=True)
def _moments(
    epochs: Array, shifts: Array, weights: Array, start: int, stop: int, stretch: float
) -> tuple[Array, float]:
    """Return the weighted sums over shifted trials of the samples and of all their squares."""
    one = np.empty((stop - start, epochs.shape[2]), np.float32)
    total = np.zeros_like(one)
    values, sums = one.ravel(), total.ravel()
    squares = 0.0
    for i in range(len(epochs)):
        _read(epochs[i], shifts[i], start, stretch, one)
        weight, energy = np.float32(weights[i]), 0.0
        for j in range(len(values)):
            sums[j] += weight * values[j]
            energy += np.float64(values[j]) ** 2
        squares += weights[i] * energy
    return total, squares


def _plain(epochs: Array, *vectors: Array) -> list[Array]:
    """Give the kernels the one layout and precision that they are compiled for."""
    flat = [np.ascontiguousarray(vector, np.float64) for vector in vectors]
    return [np.ascontiguousarray(epochs, np.float32), *flat]


def shifted(epochs: Array, shifts: Array, start: int, stop: int) -> Array:
    """Return `epochs[i, start + shifts[i] : stop + shifts[i]]`, (trials, time, channels).

    One epoch serves all shifts. Past its ends an epoch repeats its last sample.
    """
    epochs, shifts = _plain(epochs, shifts)
    return _shifted(epochs, shifts, start, stop)


def aligned_sum(epochs: Array, shifts: Array, weights: Array, start: int, stop: int) -> Array:
    """Return the weighted sum of the `shifted` epochs, (time, channels)."""
    epochs, shifts, weights = _plain(epochs, shifts, weights)
    return _moments(epochs, shifts, weights, start, stop, 1.0)[0]


def weighted_sum(weights: Array, epochs: Array) -> Array:
    """Return the sum over trials, (time, channels), without leaving float32."""
    return (weights.astype(np.float32) @ epochs.reshape(len(epochs), -1)).reshape(epochs.shape[1:])


def render(waveform: Array, shifts: Array, amplitudes: Array | None) -> Array:
    """Place a waveform, (time, channels), in every trial: (trials, time, channels)."""
    placed = shifted(waveform[None], -shifts, 0, len(waveform))
    if amplitudes is not None:
        placed *= amplitudes[:, None, None].astype(np.float32)
    return placed


def ongoing_activity(
    epochs: Array, waveforms: Array, shifts: Array, amplitudes: Array | None
) -> Array:
    """Return each trial minus its fitted components, (trials, time, channels)."""
    residual = epochs.astype(np.float32)
    for k, waveform in enumerate(waveforms):
        residual -= render(waveform, shifts[:, k], None if amplitudes is None else amplitudes[:, k])
    return residual


def component_waveforms(
    epochs: Array, weights: Array, layout: Layout, shifts: Array, amplitudes: Array | None
) -> Array:
    """Return the least-squares waveforms, (components, time, channels), zero outside each window.

    Each component is averaged at its own shifts, after the others are taken out at theirs.
    """
    gains = np.ones_like(shifts) if amplitudes is None else amplitudes
    waveforms = np.zeros((len(layout.windows), *epochs.shape[1:]), np.float32)
    alone = len(layout.windows) == 1
    residual = epochs if alone else epochs.astype(np.float32)
    for _ in range(1 if alone else _BACKFITS):
        for k, span in enumerate(layout.windows):
            scale = weights * gains[:, k] / max(weights @ gains[:, k] ** 2, 1e-12)
            step = np.zeros_like(waveforms[k])
            window = slice(span.start, span.stop)
            step[window] = aligned_sum(residual, shifts[:, k], scale, span.start, span.stop)
            waveforms[k] += step
            if not alone:
                residual -= render(step, shifts[:, k], gains[:, k])
    return waveforms


def tav(epochs: Array, weights: Array, layout: Layout, shifts: Array | None = None) -> float:
    """Return the variance across trials, averaged over the windows and summed over channels.

    Each window is read at its component's shifts, (trials, components), or unshifted. dTAV is the
    unshifted TAV minus the shifted one (Milekovic and Mehring, 2016, eq. 16 and 17).
    """
    share = weights / weights.sum()
    total = 0.0
    for k, span in enumerate(layout.windows):
        moved = np.zeros(len(epochs)) if shifts is None else shifts[:, k]
        epochs, moved, share = _plain(epochs, moved, share)
        mean, squares = _moments(epochs, moved, share, span.start, span.stop, _TAV_STRETCH)
        total += squares - float(np.square(mean, dtype=np.float64).sum())
    return total / sum(s.width for s in layout.windows) / max(1 - float(share @ share), 1e-12)
