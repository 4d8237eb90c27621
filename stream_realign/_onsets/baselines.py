"""What the baselines of all conditions tell: the scale for z, the background, and false alarms."""

import numpy as np

from stream_realign._arrays import Array, Sliding
from stream_realign._core.state import Calibration, Stateful
from stream_realign._onsets import alarms
from stream_realign._onsets.power import Background, BaselinePower
from stream_realign._onsets.scale import Baseline, moments
from stream_realign._signal.artefacts import UNUSUAL
from stream_realign.config import Onsets

_MEMORY = 100  # baselines, for z
_ALARM_MEMORY = 300.0  # seconds of baseline
_MOST_BASELINES = 750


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
        peaks = alarms.separate_peaks(window, self._rate, self._settings.refractory)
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
        level = alarms.level_for(rows[:, 2:] / rows[:, :1], allowed)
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
