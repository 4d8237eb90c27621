"""What the baselines of all conditions tell: the scale for z, the background, and false alarms."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array, Sliding, lower_median
from stream_realign._base.state import Calibration, Stateful
from stream_realign._onsets.power import Background, BaselinePower
from stream_realign._signal.artefacts import UNUSUAL
from stream_realign._signal.blocks import block_moments
from stream_realign.config import Onsets

_MEMORY = 100  # baselines, for z
_ALARM_MEMORY = 300.0  # seconds of baseline
_MOST_BASELINES = 750
_PIECE = 0.125  # seconds
_FEWEST = 15  # peaks to which the tail is fitted, if there are twice as many
_TIMES = 3  # or so many times the peaks that may pass
_USUAL_TAIL, _USUAL_WORTH = 0.25, 5  # the tail's mean excess over the RMS, and its worth in peaks
_OUTLIER = 5 * _USUAL_TAIL


def moments(envelope: Array) -> Array:
    """Return the mean and mean square of (time, channels), as (2, channels)."""
    return block_moments(envelope, len(envelope))[:, 0].astype(np.float64)


@dataclass(frozen=True)
class Baseline:
    """Each channel's scale for z-scores; NaN for a channel that has shown no signal."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, history: Array) -> "Baseline":
        """Pool the `moments` of some baselines, (baselines, 2, channels)."""
        clean = history[:, 1] <= UNUSUAL * lower_median(history[:, 1])
        counts = clean.sum(axis=0)
        mean, square = history.sum(axis=0, where=clean[:, None]) / np.maximum(counts, 1)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return cls(np.where(sd > 0, mean, np.nan), np.where(sd > 0, sd, np.nan))

    def z(self, envelope: Array, channels: Array | slice = slice(None)) -> Array:
        """Return the z-scores of an envelope that holds just these channels."""
        z = np.subtract(envelope, self.mean[channels].astype(np.float32), dtype=np.float32)
        z /= self.sd[channels].astype(np.float32)
        return np.asarray(z)

    def noisy(self) -> Array:
        """Return which channels are too loud to belong in the common average."""
        return np.asarray(self.mean > 5 * lower_median(self.mean[:, None]))


class Baselines(Stateful):
    """Learns from windows of the envelope, (time, channels), that are all equally long."""

    background: Calibration[Background]
    _history: Calibration[Sliding]  # each baseline's `moments`
    # Each row is the background's RMS before a baseline, its `onset` messages, and its peaks.
    _alarms: Calibration[Sliding | None]
    _minutes: Calibration[float]  # of one baseline

    def __init__(self, settings: Onsets, channels: int, rate: float) -> None:
        self.current: Baseline | None = None
        self.background = Background(channels, rate, settings.band[1] - settings.band[0])
        self._settings, self._rate, self._minutes = settings, rate, 0.0
        self._history, self._alarms = Sliding(np.zeros((0, 2, channels))), None

    def after_loading(self, same_session: bool) -> None:
        self.current = Baseline.of(self._history.rows) if len(self._history.rows) else None

    def for_trial(self, window: Array) -> Baseline:
        """Return the scale so far; for the very first trial, that of its own baseline."""
        return self.current or Baseline.of(moments(window)[None])

    def learn(
        self, window: Array, power: BaselinePower | None = None, sent: Array | float = np.nan
    ) -> Baseline:
        own, before = moments(window), self.background.level
        self._history.append(own, _MEMORY)
        self.current = Baseline.of(self._history.rows)
        self.background.learn(power or self.background.measure(window))
        before = np.where(np.isnan(before), self.background.level, before)
        rms = np.sqrt(np.where(own[1] <= UNUSUAL * before, before, np.nan))
        peaks = separate_peaks(window, self._rate, self._settings.refractory)
        row = np.vstack([rms, sent + 0 * peaks[0], peaks], dtype=np.float32)
        self._alarms = self._alarms or Sliding(row[None][:0])
        self._minutes = len(window) / self._rate / 60
        self._alarms.append(row, min(round(_ALARM_MEMORY / 60 / self._minutes), _MOST_BASELINES))
        return self.current

    def thresholds_by_false_alarms(self) -> Array | None:
        """Return the thresholds, in z, for `onsets.false_alarms`; None if that cannot be done."""
        if not (self._settings.false_alarms and self._alarms and self.current):
            return None
        rows, allowed = self._alarms.rows, self._settings.false_alarms * self._minutes
        level = level_for(rows[:, 2:] / rows[:, :1], allowed)
        return self.current.z(level * np.sqrt(self.background.level))

    def false_alarms(self, level: Array) -> Array:
        """Return each channel's false alarms a minute of baseline at the live `level`, or NaN.

        With `onsets.false_alarms` these are the messages that were really sent. Otherwise the
        threshold jumps when a channel is found, so the baselines' peaks are held against it anew.
        """
        if not self._alarms:
            return np.full(len(level), np.nan)
        rows = self._alarms.rows
        if self._settings.false_alarms:
            found, counted = np.nansum(rows[:, 1], axis=0), np.isfinite(rows[:, 1]).sum(axis=0)
        else:
            found = (rows[:, 2:] >= level.astype(np.float32)).sum(axis=(0, 1), dtype=np.int32)
            counted = np.isfinite(rows[:, 2]).sum(axis=0) * np.isfinite(level)
        return np.asarray(found / np.where(counted, counted * self._minutes, np.nan))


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
