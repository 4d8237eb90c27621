"""Finding the electrodes that are bad in one epoch.

Each is compared with its own usual noise, and only as far as it has risen by more than the others:
what all channels share is an artefact of the trial, which the stages deal with. Blinks, alpha
and responses must not count. They add little from one sample to the next, and show on other
channels too, so a slow wave makes a channel bad only if no other channel has it.
"""

from collections import deque

import numpy as np

from stream_realign._arrays import Array, lower_median
from stream_realign._base.state import Calibration, Stateful
from stream_realign._signal.blocks import block_moments
from stream_realign._signal.segment import SignalSegment

NOISY, RAILED = "it is far noisier than it was", "it is on the rail, or flat, for part of the time"
_BLOCK, _BEFORE = 0.1, 0.6  # seconds; what lies before the marker shows that noise is no response
# The measures of noise, and the power, over the usual, at which each makes a channel bad.
_FAST, _SLOW, _BURST = range(3)
_LIMITS = np.array([[12.0], [5.0], [150.0]])
_SHARED = 0.7  # the correlation from which two channels have the same slow waves
_LIKE_THE_REST = 4.0  # times the other channels' power, within which a channel is never bad
_REMEMBERED, _REFRESHED = 31, 8  # epochs that set the usual noise, and between its updates
_LEARNED = 4  # one in so many plainly good epochs is learned from
_FIRST = 7  # epochs of a condition that show how large its response is
_EVERY_ONE = 12  # epochs at the start, after each of which the usual noise is updated
_PROBATION = 3  # epochs for which a channel that has only been on the rail must stay off it


class ChannelQuality(Stateful):
    """Learns the channels' usual noise from the epochs that it judges."""

    usual: Calibration[Array]  # (measures, channels), NaN if unknown; replaced, never changed

    def __init__(self, listed: Array, envelope: bool) -> None:
        count = len(listed)
        self.reasons: dict[int, str] = {}  # for the last epoch; replaced, never changed
        self.lasting: list[int] = []  # those of them that were noisy throughout
        self.swaying: list[int] = []  # and those that only had slow waves
        self.epochs = 0
        self.bad_epochs = np.zeros(count, int)
        self._set_usual(np.full((3, count), np.nan))
        self.listed = listed  # (channels,): asked for by name
        self.envelope = envelope  # whether it is given the envelope, for want of the potential
        self._unlearned = 0
        self._history: deque[Array] = deque(maxlen=_REMEMBERED)
        self._first: dict[str, list[Array]] = {}  # the noise in each condition's first epochs
        self._off_rail, self._moved = np.zeros(count, int), np.zeros(count, int)

    def after_loading(self, same_session: bool) -> None:
        self._set_usual(np.where(self.usual > 0, self.usual, np.nan))
        self._history.extend([self.usual] * _REFRESHED)

    def judge(self, segment: SignalSegment, low: float, high: float, condition: str) -> list[int]:
        """Return the channels that are bad between `low` and `high`, and learn from the rest."""
        if len(self.listed) < 2:
            return []
        size = max(4, round(_BLOCK * segment.rate))
        first, stop = segment.row(min(low, 0.0) - _BEFORE), segment.row(high) + 1
        if (count := (stop - first - 1) // size) < 2:
            return []
        rows = segment.rows[stop - count * size - 1 : stop]
        with np.errstate(all="ignore"):
            power = self._power(rows, size)
            waves = self._waves(rows, size // 2)
            sway = np.einsum("tc,tc->c", waves, waves) / len(waves)
            if self._plainly_good(power, sway, condition):
                return []
            inside = count - min(-((segment.row(low) - stop) // size), count)
            before = min(max(count - (stop - segment.row(0.0)) // size, 1), count - 1)
            fast = np.minimum(lower_median(power[:before]), lower_median(power[before:]))
            noise = np.array([fast, sway, power[inside:].sum(axis=0)], float)
            noise[_BURST] /= count - inside
            moving = (noise[_BURST] > 0) & (noise[_BURST] < np.inf)
            railed = self._railed(moving, power[inside:].min(axis=0) == 0)
            over = self._over(noise, moving & ~railed)
        first_epochs = self._first.setdefault(condition, [])
        if len(first_epochs) < _FIRST:
            first_epochs.append(noise)
        if over is None and not railed.any():  # as it nearly always is
            self.reasons, self.lasting, self.swaying = {}, [], []
            self._learn(noise)
            return []
        over = np.zeros(noise.shape, bool) if over is None else over
        if over[_SLOW].any():
            over[_SLOW, over[_SLOW]] = _likeness(waves, over[_SLOW]) < _SHARED
        if len(first_epochs) > 1:  # what has followed these markers from the start is a response
            with np.errstate(all="ignore"):
                response = noise / _LIMITS[_FAST] < lower_median(np.array(first_epochs))
                ahead = np.square(waves[: 2 * before - 1]).mean(axis=0) / self.usual[_SLOW]
            over[_SLOW] &= ~(response[_SLOW] & (ahead < 2) & (len(self._first) > 1))
            over[_BURST] &= ~response[_BURST]
        bad = over.any(axis=0) | railed
        columns = np.flatnonzero(bad).tolist()
        self.reasons = {c: RAILED if railed[c] else NOISY for c in columns}
        self.lasting = [c for c in columns if over[_FAST, c]]
        self.swaying = [c for c in columns if not (over[_FAST, c] or over[_BURST, c] or railed[c])]
        self.bad_epochs += bad
        self._learn(np.where(bad, np.nan, noise))
        return columns

    def preview(self, segment: SignalSegment) -> list[int]:
        """Return the channels that were bad in the last epoch, or have since turned far worse."""
        if not self.epochs or len(rows := segment.rows) < 2:
            return []
        total = self._power(rows, len(rows) - 1)[0]
        worse = (total > self._burst_limit).nonzero()[0]
        if not worse.size or 2 * worse.size > np.count_nonzero(total > 0):
            return list(self.reasons)
        return sorted({*self.reasons, *worse.tolist()})

    def _plainly_good(self, power: Array, sway: Array, condition: str) -> bool:
        """Return whether an epoch is under every limit, and need not be learned from.

        This spares most trials the medians, none of which can be over twice the mean.
        """
        if self._unknown or self.reasons or len(self._first.get(condition, ())) < _FIRST:
            return False
        self._unlearned = (self._unlearned + 1) % _LEARNED
        return bool(
            self._unlearned
            and power.min() > 0
            and (power.sum(axis=0) < self._plain[_FAST] * (len(power) / 2)).all()
            and not (sway > self._plain[_SLOW]).any()
        )

    def _set_usual(self, usual: Array) -> None:
        self.usual, self._unknown = usual, bool(np.isnan(usual[_BURST]).any())
        self._plain = usual * _LIMITS
        self._burst_limit = np.nan_to_num(usual[_BURST] * _LIMITS[_BURST])  # 0 if it is unknown

    def _power(self, rows: Array, size: int) -> Array:
        """Return the mean square in each block of rows after the first, (blocks, channels)."""
        return np.asarray(block_moments(rows[self.envelope :], size, not self.envelope)[1])

    def _waves(self, rows: Array, size: int) -> Array:
        """Return the change from each block's mean to the next. The envelope has no slow waves."""
        if self.envelope:
            return np.zeros_like(rows[:2])
        means = block_moments(rows[len(rows) % size :], size)[0]
        return np.asarray(means[1:] - means[:-1])

    def _railed(self, moving: Array, stands: Array) -> Array:
        """Return the channels that stand still for part of the epoch, or did until just now."""
        self._off_rail = np.where(moving & ~stands, self._off_rail + 1, 0)
        self._moved += moving
        railed = moving & stands
        if self.epochs and self._unknown:
            railed |= moving & np.isnan(self.usual[_BURST]) & (self._off_rail < _PROBATION)
        if railed.any():
            # A listed channel that has always been like this, such as a light sensor, is meant so.
            habit = np.isnan(self.usual[_FAST]) & (2 * self._moved > self.epochs)
            railed &= ~(self.listed & habit)
            # So is a signal that is like this on every channel.
            railed &= (moving & ~railed).any()
        return railed

    def _over(self, noise: Array, live: Array) -> Array | None:
        """Return which measures are past their limits, (measures, channels), if any are."""
        ratios = noise / self.usual
        if self.swaying:  # once out, a channel must come well under the limit
            ratios[_SLOW, self.swaying] *= 2
        over = (ratios > _LIMITS) & live
        if not over.any():
            return None
        for measure in np.flatnonzero(over.any(axis=1)):
            shared = lower_median(ratios[measure, live & (ratios[measure] > 0)])
            peers = noise[measure] / lower_median(noise[measure, live])
            over[measure] &= ratios[measure] > _LIMITS[measure] * shared
            over[measure] &= (peers > _LIKE_THE_REST) | (peers < 1e-4)  # or in another unit
        return over

    def _learn(self, noise: Array) -> None:
        self._history.append(noise)
        self.epochs += 1
        if self.epochs <= _EVERY_ONE or self.epochs % _REFRESHED == 0:
            history = np.array(self._history)
            known = (history > 0) & (history < np.inf) & (history[:, _BURST, None] > 0)
            ordered = np.sort(np.where(known, history, np.nan), axis=0)  # NaN comes last
            known = known.sum(axis=0)
            middle = np.take_along_axis(ordered, (known // 2)[None], axis=0)[0]
            self._set_usual(np.where((known >= 3) | np.isnan(self.usual), middle, self.usual))


def _likeness(waves: Array, which: Array) -> Array:
    """Return the highest correlation of some columns of (time, channels) with any other."""
    with np.errstate(all="ignore"):
        waves = waves.astype(float)
        units = np.nan_to_num(waves / np.sqrt(np.square(waves).sum(axis=0)), posinf=0, neginf=0)
    alike = np.abs(units[:, which].T @ units)
    alike[np.arange(len(alike)), np.flatnonzero(which)] = 0
    return np.asarray(alike.max(axis=1))
