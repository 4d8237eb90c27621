"""Heavy-tailed noise: each sample counts by the inverse of the noise's variance around it.

That variance is read from the power over a quarter of a second, in the whitened signal and in the
raw one, since a slow artefact hardly shows after whitening. Up to what clean trials reach, the
weight is 1. A response that all trials share is therefore never taken for an artefact, and a blink
costs its own samples and no more.
"""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.kernel import dense, kernel
from stream_realign._signal.layout import AR_ORDER

LOCAL = 0.25  # seconds
OTHER_NOISE = 3.0  # see `usual_excess`
_CLEAN_SHARE = 0.3  # of the trials, at least, hold no artefact
_MARGINS = np.array([1.2, 1.5])  # over a clean trial's greatest power: whitened, raw


def local_power(white: Array, raw: Array, rate: float) -> Array:
    """Return the power around each sample after the first `AR_ORDER`, (trials, 2, time).

    Both signals are (trials, time, channels). The raw one is in units of each channel's noise.
    """
    count, length, channels = white.shape
    power = np.empty((count, 2, length - AR_ORDER), np.float32)
    rows = np.empty(((length - AR_ORDER + 1) // 2, channels), np.float32)
    sums = np.zeros(length - AR_ORDER + 1)
    _local_power(dense(white), dense(raw), round(LOCAL * rate) // 2, rows, sums, power)
    return power


@kernel(fastmath=True)
def _local_power(
    white: Array, raw: Array, reach: int, rows: Array, sums: Array, power: Array
) -> None:
    """The whitened signal's level is its mean; the raw one's is the median of every other row."""
    length, channels = power.shape[2], white.shape[2]
    level = rows[min(length // 4, len(rows) - 1)]
    for i in range(len(power)):
        for kind in range(2):
            signal = raw[i] if kind else white[i]
            if kind:
                for t in range(len(rows)):
                    for c in range(channels):
                        rows[t, c] = signal[AR_ORDER + 2 * t, c]
                _sort_columns(rows)
            else:
                for c in range(channels):
                    level[c] = 0
                for t in range(AR_ORDER, AR_ORDER + length):
                    for c in range(channels):
                        level[c] += signal[t, c] * np.float32(1 / length)
            for t in range(length):
                row, total = signal[AR_ORDER + t], np.float32(0)
                for c in range(channels):
                    total += (row[c] - level[c]) * (row[c] - level[c])
                sums[t + 1] = sums[t] + total
            for t in range(length):
                first, stop = max(t - reach, 0), min(t + reach + 1, length)
                power[i, kind, t] = (sums[stop] - sums[first]) / (stop - first)


@kernel(fastmath=True)
def _sort_columns(rows: Array) -> None:
    """Batcher's merge exchange, whose steps do not depend on the values, so columns share them."""
    top = 1
    while 2 * top < len(rows):
        top *= 2
    bit = top
    while bit:
        merged, wanted, apart = top, 0, bit
        while apart:
            for t in range(len(rows) - apart):
                if t & bit == wanted:
                    low, high = rows[t], rows[t + apart]
                    for c in range(len(low)):
                        low[c], high[c] = min(low[c], high[c]), max(low[c], high[c])
            merged, wanted, apart = merged // 2, bit, merged - bit
        bit //= 2


def power_limits(power: Array) -> Array:
    """Return the local power up to which a sample has full weight, (2,), given many trials'."""
    return np.asarray(_MARGINS * (np.quantile(power.max(axis=2), _CLEAN_SHARE, axis=0) + 1e-30))


def sample_weights(power: Array, limits: Array) -> Array:
    """Return each sample's weight from 0 to 1, (trials, time). The first `AR_ORDER` have none."""
    weights = np.zeros((len(power), AR_ORDER + power.shape[2]), np.float32)
    weights[:, AR_ORDER:] = 1 / (power / limits[:, None]).max(axis=1, initial=1)
    return weights


def usual_excess(power: Array, limits: Array) -> float:
    """Return the median sample's power over its limit. An artefact hardly moves this.

    It is below 1 for noise like that from which the limits came. Beyond `OTHER_NOISE` every sample
    would be taken for an artefact, as when a model of filtered data meets the raw signal.
    """
    return float(np.median((power / limits[:, None]).max(axis=1)))
