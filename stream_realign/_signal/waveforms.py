"""Shifting and averaging epochs, and the time-averaged variance (TAV) that judges the result."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import kernel
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import LOBES, lanczos

# Plain interpolation smooths noise more at half a sample than at none, which would pass for a gain.
# A filter with a lower cut-off smooths alike at every shift.
_TAV_STRETCH = 4 / 3
_TAPS = round(2 * LOBES * _TAV_STRETCH)  # enough for the widest filter
_BACKFITS = 4


@kernel(fastmath=True)
def _add_filtered(
    epochs: Array, firsts: Array, taps: Array, weights: Array, block: Array, out: Array
) -> float:
    """Add each weighted epoch, filtered from its first row on, to its row of `out`, or to the one.

    Return the weighted sum of the squares.
    """
    last, channels, squares = epochs.shape[1] - 1, epochs.shape[2], 0.0
    step = np.uint64(channels)  # unsigned indices need no check, and vectorise
    for i in range(len(firsts)):
        epoch, target, own = epochs[i % len(epochs)], out[i % len(out)], taps[i]
        for t in range(len(block) // channels):
            row = firsts[i] + t
            source, at = epoch[0 if row < 0 else last if row > last else row], np.uint64(t) * step
            for c in range(step):
                block[at + c] = source[c]
        weight, energy = weights[i], 0.0
        for j in range(np.uint64(len(target))):
            total = np.float32(0)
            for k in range(np.uint64(_TAPS)):
                total += own[k] * block[j + k * step]
            target[j] += weight * total
            energy += np.float64(total) * total
        squares += weight * energy
    return squares


def _read(
    epochs: Array, shifts: Array, weights: Array | None, start: int, stop: int, stretch: float = 1.0
) -> tuple[Array, float]:
    """Read shifted epochs through a filter `stretch` samples wide. With `weights`, sum them."""
    count, channels = len(shifts), epochs.shape[2]
    firsts = np.ceil(shifts - LOBES * stretch).astype(np.int64)
    taps = lanczos(((firsts - shifts)[:, None] + np.arange(_TAPS)) / stretch)
    out = np.zeros((count if weights is None else 1, (stop - start) * channels), np.float32)
    block = np.empty((stop - start + _TAPS - 1) * channels, np.float32)
    weights = np.ones(count, np.float32) if weights is None else weights.astype(np.float32)
    epochs = np.ascontiguousarray(epochs, np.float32)
    squares = _add_filtered(epochs, start + firsts, taps, weights, block, out)
    return out.reshape(len(out), stop - start, channels), squares


def shifted(epochs: Array, shifts: Array, start: int, stop: int) -> Array:
    """Return `epochs[i, start + shifts[i] : stop + shifts[i]]`, (trials, time, channels).

    One epoch serves all shifts. Past its ends an epoch repeats its last sample.
    """
    return _read(epochs, shifts, None, start, stop)[0]


def aligned_sum(epochs: Array, shifts: Array, weights: Array, start: int, stop: int) -> Array:
    """Return the weighted sum of the `shifted` epochs, (time, channels)."""
    return _read(epochs, shifts, weights, start, stop)[0][0]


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
        mean, squares = _read(epochs, moved, share, span.start, span.stop, _TAV_STRETCH)
        total += squares - float(np.square(mean, dtype=np.float64).sum())
    return total / sum(s.width for s in layout.windows) / max(1 - float(share @ share), 1e-12)
