"""Heavy-tailed noise: each sample counts by the inverse of the noise's variance around it.

That variance is read from the power over a quarter of a second, in the whitened signal and in the
raw one, since a slow artefact hardly shows after whitening. Up to what clean trials reach, the
weight is 1. A response that all trials share is therefore never taken for an artefact, and a blink
costs its own samples and no more.
"""

from functools import cache

import numpy as np

from stream_realign._arrays import Array
from stream_realign._signal.artefacts import weight
from stream_realign._signal.layout import AR_ORDER

LOCAL = 0.25  # seconds
_CLEAN_SHARE = 0.3  # of the trials, at least, hold no artefact
_MARGINS = np.array([1.2, 1.5])  # over a clean trial's greatest power: whitened, raw


@cache
def _moving_average(length: int, width: int) -> Array:
    near = np.abs(np.subtract.outer(np.arange(length), np.arange(length))) <= width // 2
    return np.asarray(near / near.sum(axis=0), np.float32)


def local_power(white: Array, raw: Array, rate: float) -> Array:
    """Return the power around each sample after the first `AR_ORDER`, (trials, 2, time).

    Both signals are (trials, time, channels). The raw one is in units of each channel's noise.
    """
    white, raw = white[:, AR_ORDER:], raw[:, AR_ORDER:]
    white = white - white.mean(axis=1, keepdims=True)
    raw = raw - np.sort(raw[:, ::2], axis=1)[:, raw.shape[1] // 4, None]
    power = np.stack([np.vecdot(white, white), np.vecdot(raw, raw)], axis=1)
    length = power.shape[2]
    return np.asarray(power @ _moving_average(length, round(LOCAL * rate)))


def power_limits(power: Array) -> Array:
    """Return the local power up to which a sample has full weight, (2,), given many trials'."""
    return np.asarray(_MARGINS * (np.quantile(power.max(axis=2), _CLEAN_SHARE, axis=0) + 1e-30))


def sample_weights(power: Array, limits: Array) -> Array:
    """Return each sample's weight from 0 to 1, (trials, time). The first `AR_ORDER` have none."""
    weights = np.zeros((len(power), AR_ORDER + power.shape[2]), np.float32)
    weights[:, AR_ORDER:] = weight(power, limits[:, None]).min(axis=1)
    return weights
