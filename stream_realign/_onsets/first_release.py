"""The responses in a model that the first release saved.

It kept no trials. For each channel it kept the log evidence for each of a list of shapes, and
counts of gains and of onsets, the last in steps of two envelope samples.
"""

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._onsets import response

_RISES, _SPANS = np.transpose(
    [(r, s) for r in (0.01, 0.06, 0.15) for s in np.geomspace(0.05, 0.6, 10) if r < 0.6 * s]
)
_SHAPE_PRIOR = -6.0 * (_RISES > 0.01)
_LOG_GAINS = np.log([0.8, 2.5, 7.0, 18.0, 60.0])
_FEWEST = 3.0  # bursts, for a channel to have learned anything


def responses(state: State, grid: response.Grid, unknown: Array) -> Array:
    """Return each channel's `RESPONSE`; that in `unknown` where it had seen too few bursts."""
    known = unknown.copy()
    for channel in np.flatnonzero(state["gain"].sum(axis=1) >= _FEWEST):
        shapes = special.softmax(state["shape"][channel] + _SHAPE_PRIOR)
        rise, span = shapes @ _RISES, shapes @ _SPANS
        middle = response.BEFORE_MIDDLE * rise
        gains, counts = state["gain"][channel], state["latency"][channel]
        gain = np.average(_LOG_GAINS, weights=gains)
        size_sd = np.sqrt(np.average((_LOG_GAINS - gain) ** 2, weights=gains))
        times = (2 * np.arange(len(counts)) + 0.5) * grid.period / grid.pool - grid.first
        low, centre, high = np.interp([0.16, 0.5, 0.84], np.cumsum(counts) / counts.sum(), times)
        parameters = known["parameters"][channel]
        parameters[: response.MIDDLE] = np.log(
            [rise, 0.8 * span - middle, 0.4 * span, 1e-3, np.exp(gain), np.clip(size_sd, 0.3, 1)]
        )
        parameters[response.MIDDLE] = centre + middle
        parameters[response.JITTER] = np.log(max((high - low) / 2, 0.02))
        parameters[response.PRESENCE] = 1
        known["lead"][channel], known["lead_sd"][channel] = middle, 0.005
    return known
