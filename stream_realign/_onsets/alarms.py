"""False alarms: the envelope's peaks in a baseline, and the level that few enough of them reach."""

import numpy as np

from stream_realign._arrays import Array

_PIECE = 0.125  # seconds
_FEWEST = 15  # peaks to which the tail is fitted, if there are twice as many
_TIMES = 3  # or so many times the peaks that may pass
_USUAL_TAIL, _USUAL_WORTH = 0.25, 5  # the tail's mean excess over the RMS, and its worth in peaks
_OUTLIER = 5 * _USUAL_TAIL


def separate_peaks(baseline: Array, rate: float, refractory: float) -> Array:
    """Return the peaks of (time, channels) that would each send an `onset`, largest first.

    The result is (peaks, channels), filled up with 0, and NaN for a channel that was missing.
    """
    count = max(1, min(round(len(baseline) / rate / _PIECE), len(baseline)))
    size = len(baseline) // count
    pieces = baseline[: count * size].reshape(count, size, -1).max(axis=1)
    if count * size < len(baseline):
        pieces[-1] = np.maximum(pieces[-1], baseline[count * size :].max(axis=0))
    peaks = pieces.copy()
    for apart in range(1, min(max(1, round(refractory / 2 / _PIECE)) + 1, count)):
        peaks[apart:] *= pieces[apart:] > pieces[:-apart]
        peaks[:-apart] *= pieces[:-apart] >= pieces[apart:]
    peaks.sort(axis=0)
    return np.asarray(peaks[: count // 2 - 1 if count > 1 else None : -1] + 0 * peaks[-1])


def level_for(peaks: Array, allowed: float) -> Array:
    """Return the level that `allowed` peaks in a baseline reach, for each channel.

    `peaks` is (baselines, peaks, channels), over the background's RMS; NaN for baselines that do
    not count. The level sought is often beyond all but a few peaks, so the largest are taken to
    have an exponential tail, which is steadier than the few.
    """
    passing = allowed * np.count_nonzero(~np.isnan(peaks[:, 0]), axis=0)
    ordered = np.sort(np.fmax(peaks.reshape(-1, peaks.shape[2]).T, 0))[:, ::-1]
    present = np.count_nonzero(ordered, axis=1)
    used = np.minimum(np.maximum(np.ceil(_TIMES * passing), _FEWEST), present // 2).astype(int)
    floor = ordered[np.arange(len(used)), used]
    excess = (ordered[:, : used.max()] - floor[:, None]).clip(0, _OUTLIER).sum(axis=1)
    tail = (excess + _USUAL_WORTH * _USUAL_TAIL) / (used + _USUAL_WORTH)
    return np.asarray(floor + tail * np.log((used + 0.5) / np.where(present, passing, np.nan)))
