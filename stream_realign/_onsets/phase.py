"""The phase of a slow rhythm at a moment."""

import numpy as np

from stream_realign._arrays import Array


def phase_at(samples: Array, times: Array, moments: Array, band: tuple[float, float]) -> Array:
    """Return each channel's phase at its own moment: radians, 0 at the rhythm's peak.

    A Morlet wavelet whose half-height width is the band is laid over (time, channels).
    """
    offsets = times[:, None] - moments
    taper = np.exp(-0.5 * (offsets * 2 * np.pi * (band[1] - band[0]) / 2.355) ** 2)
    centred = samples - (taper * samples).sum(axis=0) / taper.sum(axis=0)
    return np.angle((taper * centred * np.exp(-1j * np.pi * sum(band) * offsets)).sum(axis=0))
