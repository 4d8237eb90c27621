"""Shifting and averaging epochs, and the time-averaged variance (TAV) that judges the result.

Fractional shifts use Lanczos interpolation.
"""

import numpy as np
from numba import njit

from stream_realign._algorithms.align.layout import Layout
from stream_realign._arrays import Array

_LOBES = 3
_BACKFITS = 4


@njit(cache=True, nogil=True)
def _taps(shift: float) -> tuple[int, Array]:
    """Return the first offset and the weights that read a signal `shift` samples later."""
    first = int(np.floor(shift)) - _LOBES + 1
    distance = np.arange(first, first + 2 * _LOBES) - shift
    taps = np.sinc(distance) * np.sinc(distance / _LOBES)
    return first, (taps / taps.sum()).astype(np.float32)


@njit(cache=True, nogil=True, fastmath=True)
def _read(epoch: Array, shift: float, start: int, out: Array) -> None:
    first, taps = _taps(shift)
    length, channels = epoch.shape
    for t in range(out.shape[0]):
        row = out[t]
        row[:] = 0.0
        for k in range(2 * _LOBES):
            source = epoch[min(max(start + t + first + k, 0), length - 1)]
            tap = taps[k]
            for c in range(channels):
                row[c] += tap * source[c]


@njit(cache=True, nogil=True)
def _shifted(epochs: Array, shifts: Array, start: int, stop: int) -> Array:
    out = np.empty((len(shifts), stop - start, epochs.shape[2]), np.float32)
    for i in range(len(shifts)):
        _read(epochs[i % len(epochs)], shifts[i], start, out[i])
    return out


def shifted(epochs: Array, shifts: Array, start: int, stop: int) -> Array:
    """Return `epochs[i, start + shifts[i] : stop + shifts[i]]`, (trials, time, channels).

    One epoch serves all shifts. Past its ends an epoch repeats its last sample.
    """
    return _shifted(
        np.ascontiguousarray(epochs, np.float32),
        np.ascontiguousarray(shifts, np.float64),
        start,
        stop,
    )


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
    waveforms = np.zeros((len(layout.spans), *epochs.shape[1:]), np.float32)
    alone = len(layout.spans) == 1
    residual = epochs if alone else epochs.astype(np.float32)
    for _ in range(1 if alone else _BACKFITS):
        for k, span in enumerate(layout.spans):
            scale = weights * gains[:, k] / max(weights @ gains[:, k] ** 2, 1e-12)
            step = np.zeros_like(waveforms[k])
            aligned = shifted(residual, shifts[:, k], span.start, span.stop)
            step[span.start : span.stop] = weighted_sum(scale, aligned)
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
    for k, span in enumerate(layout.spans):
        moved = np.zeros(len(epochs)) if shifts is None else shifts[:, k]
        aligned = shifted(epochs, moved, span.start, span.stop)
        aligned -= weighted_sum(share, aligned)
        total += float(share @ np.einsum("ntc,ntc->n", aligned, aligned))
    return total / sum(s.width for s in layout.spans) / max(1 - float(share @ share), 1e-12)
