"""What the baselines of all conditions tell: the scale for z, the background, and false alarms."""

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.state import State
from stream_realign._onsets import alarms
from stream_realign._onsets.power import Background, BaselinePower
from stream_realign._onsets.scale import Baseline, moments
from stream_realign._signal.sliding import Sliding
from stream_realign.config import Onsets

_MEMORY = 100  # baselines, for z
_ALARM_MEMORY = 300.0  # seconds of baseline
_MOST_BASELINES = 750
_ARTEFACT = 3.0  # times the recent power: such a baseline does not set a threshold


class Baselines:
    """Learns from windows of the envelope, (time, channels), that are all equally long."""

    def __init__(self, settings: Onsets, channels: int, rate: float) -> None:
        self.current: Baseline | None = None
        self.background = Background(channels, rate, settings.band[1] - settings.band[0])
        self._settings, self._rate, self._minutes = settings, rate, 0.0  # of one baseline
        self._history = Sliding(np.zeros((0, 2, channels)))
        # Each row is the background's RMS before a baseline, its `onset` messages, and its peaks.
        self._alarms: Sliding | None = None
        self._live = np.full(channels, np.nan)  # the level, in the signal's unit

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
        rms = np.sqrt(np.where(own[1] <= _ARTEFACT * before, before, np.nan))
        peaks = alarms.separate_peaks(window, self._rate, self._settings.refractory)
        row = np.vstack([rms, sent + 0 * peaks[0], peaks], dtype=np.float32)
        self._alarms, self._minutes = (
            self._alarms or Sliding(row[None][:0]),
            len(window) / self._rate / 60,
        )
        self._alarms.append(row, min(round(_ALARM_MEMORY / 60 / self._minutes), _MOST_BASELINES))
        return self.current

    def thresholds_by_false_alarms(self) -> Array | None:
        """Return the thresholds, in z, for `onsets.false_alarms`; None if that cannot be done."""
        if not (self._settings.false_alarms and self._alarms and self.current):
            return None
        rows, allowed = self._alarms.rows, self._settings.false_alarms * self._minutes
        level = alarms.level_for(rows[:, 2:] / rows[:, :1], allowed)
        return self.current.z(level * np.sqrt(self.background.level))

    def note_thresholds(self, thresholds: Array) -> None:
        """Take the live thresholds, in z, at which false alarms are to be counted."""
        assert self.current
        self._live = self.current.mean + thresholds * self.current.sd

    def false_alarms(self) -> Array:
        """Return each channel's false alarms in a minute of baseline; NaN if there is none.

        With `onsets.false_alarms` these are the messages that were really sent. Otherwise the
        threshold jumps when a channel is found, so the baselines' peaks are held against it anew.
        """
        if not self._alarms:
            return np.full(len(self._live), np.nan)
        rows = self._alarms.rows
        if self._settings.false_alarms:
            found, counted = np.nansum(rows[:, 1], axis=0), np.isfinite(rows[:, 1]).sum(axis=0)
        else:
            found = (rows[:, 2:] >= self._live.astype(np.float32)).sum(axis=(0, 1), dtype=np.int32)
            counted = np.isfinite(rows[:, 2]).sum(axis=0) * np.isfinite(self._live)
        return np.asarray(found / np.where(counted, counted * self._minutes, np.nan))

    def state(self) -> State:
        state = {"baselines": self._history.rows, "onsets/background": self.background.known}
        if self._alarms:
            state |= {"onsets/alarms": self._alarms.rows, "onsets/minutes": np.array(self._minutes)}
        return state

    def restore(self, state: State) -> None:
        """Take a saved model, into an object that has learned nothing."""
        self._history = Sliding(state["baselines"])
        self.current = Baseline.of(state["baselines"]) if len(state["baselines"]) else None
        if "onsets/background" in state:
            self.background.known = state["onsets/background"]
        elif self.current:
            self.background.known[[0, -2, -1]] = self.current.mean**2 + self.current.sd**2
            self.background.known[2] = 5  # so that the next baseline does not replace the level
        if "onsets/alarms" in state:
            self._alarms = Sliding(state["onsets/alarms"])
            self._minutes = float(state["onsets/minutes"])
