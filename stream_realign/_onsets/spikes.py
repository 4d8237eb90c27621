"""Interictal spikes, whose sharp edges have more broadband power than a response.

One trial cannot tell a spike from a brief response. But spikes come at any time, so they are only
looked for on a channel whose baselines have them too.
"""

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array

_LARGE = 30.0  # times the background's power
_OFTEN = 0.05  # of the baselines
_BRIEF, _AROUND = 10.0, 0.15  # times the median power in so many seconds
_BEFORE = 0.02  # seconds of a spike before its peak
_RINGING, _DECAY = 0.008, 0.08  # the notches ring at this share of its power, for so many seconds
_BESIDE = 0.05  # seconds to either side that fill the gap


def spiking(peaks: Array, usual: Array) -> Array:
    """Return which channels have spikes, from the envelope's peak in each baseline and its mean."""
    counts = np.count_nonzero(peaks > np.sqrt(_LARGE) * usual, axis=0)
    return np.asarray(counts > _OFTEN * len(peaks))


def bridge(power: Array, period: float) -> bool:
    """Replace each spike in a channel's power by a line. Return whether there was one."""
    usual = ndimage.median_filter(power, round(_AROUND / period) | 1, mode="mirror")
    spoilt, beside = np.zeros(len(power), bool), max(round(_BESIDE / period), 1)
    for step in np.flatnonzero(power > np.maximum(_LARGE, _BRIEF * usual)):
        ringing = _BEFORE + _DECAY * max(np.log(_RINGING * power[step]), 0)
        spoilt[max(step - round(_BEFORE / period), 0) : step + 1 + round(ringing / period)] = True
    if spoilt.any() and not spoilt.all():
        kept = np.flatnonzero(~spoilt)
        level = power[kept]
        for first, stop in np.flatnonzero(np.diff(spoilt, prepend=False, append=False)).reshape(
            -1, 2
        ):
            at = np.searchsorted(kept, first)
            ends = [
                s.mean() for s in (level[max(at - beside, 0) : at], level[at:][:beside]) if s.size
            ]
            power[first:stop] = np.linspace(ends[0], ends[-1], stop - first)
    return bool(spoilt.any())
