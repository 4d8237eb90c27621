"""The live thresholds, and the `onset` messages that their crossings become."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_realign._acquisition.front_end import FrontEnd
from stream_realign._acquisition.ring_buffer import RingBuffer
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._onsets.baselines import Baseline, Baselines
from stream_realign._onsets.power import pooled
from stream_realign._onsets.response import Grid, grid_for
from stream_realign.config import Onsets
from stream_realign.messages import Onset

FIRST_THRESHOLD = 5.0  # z, until the channels have been screened
_SETTLE, _STRETCH = 1.0, 2.0  # seconds of signal: left out, and standing in for first baselines
_BASELINES = 5  # in that stretch
_PIECE = 0.25  # seconds over which the noise floor's power is taken
_PIECES = 5  # of those, which are kept
_USUAL = 0.85  # the second lowest piece's power in plain noise, over the mean


class NoiseFloor:
    """The least power of the last moments, by which a threshold set for false alarms is raised.

    Baselines come late, or not at all, and meanwhile a noisy channel would fire again and again.
    A response raises the floor only after a second, and by then its onset has been sent.
    Call `follow` when `due` samples have been seen.
    """

    def __init__(self, rate: float, seen: int) -> None:
        self._size = round(_PIECE * rate)
        self.due = seen + self._size
        self._pieces: deque[Array] = deque(maxlen=_PIECES)

    def follow(self, envelope: RingBuffer, seen: int) -> None:
        rows = np.arange((seen - self._size) // envelope.step, seen // envelope.step)
        self._pieces.append(pooled(envelope.ring.take(rows, axis=0, mode="wrap"), len(rows))[0])
        self.due = seen + self._size

    def over(self, power: Array) -> Array | float:
        """Return by how much the envelope now exceeds that of a background of `power`, or 1."""
        if len(self._pieces) < _PIECES:
            return 1.0
        return np.asarray(np.sqrt(np.fmax(np.sort(self._pieces, axis=0)[1] / (_USUAL * power), 1)))


@dataclass(frozen=True)
class Thresholds:
    """What had been learned after a trial. There is no `baseline` yet under a new reference."""

    trial: int
    averaging: bool  # whether the common average is to be subtracted
    baseline: Baseline | None = None
    thresholds: Array | float = FIRST_THRESHOLD  # for each channel, in z
    power: Array | None = None  # of the background


class OnsetDetector:
    """Sets the front end's thresholds.

    What one trial teaches takes effect when the next is cut: a sample fixed by the data. If
    learning has not got that far, which happens only under overload, the older thresholds stay.
    Until a trial has been learned, the signal itself stands in for the baselines: its first
    seconds, or all of it if the thresholds are set by false alarms.
    """

    def __init__(
        self, settings: Onsets | None, front: FrontEnd, channels: list[str], rate: float
    ) -> None:
        self.inbox: deque[Thresholds] = deque(maxlen=64)  # all that other threads touch
        self._settings, self._front, self._rate = settings, front, rate
        self.channels = front.name_channels(channels)
        self.envelope_rate = rate / front.envelope.step
        self.filters, self.neighbours = front.filters, front.broadband.neighbours
        self._baseline: Baseline | None = None
        self._stand_ins: Baselines | None = None
        self._due = 0  # the sample at which the next stand-ins end
        self._levels = np.full(len(channels), np.inf)  # in the signal's unit
        self._power: Array | None = None  # of the background that they were set for
        self._floor: NoiseFloor | None = None
        self._start_anew()

    def grid(self) -> Grid:
        assert self._settings
        return grid_for(self._settings, self.filters, self._rate)

    def limit(self, block: int) -> int:
        """Return how many samples may pass before the thresholds need attention."""
        if self._stand_ins is None and self._floor is None:
            return block
        count = self._front.clock.count
        if self._stand_ins and count >= self._due:
            self._learn_from_signal(self._stand_ins)
        if self._stand_ins:
            block = min(block, self._due - count)
        if self._floor:
            if count >= self._floor.due:
                self._floor.follow(self._front.envelope, count)
                self._apply_levels()
            block = min(block, self._floor.due - count)
        return block

    def take_over(self, trial: int | None) -> None:
        """Put into effect what was learned from the trials cut before this one, or from all."""
        latest = None
        while self.inbox and self.inbox[0].trial != trial:
            latest = self.inbox.popleft()
        if latest:
            self._install(latest)

    def _install(self, learned: Thresholds) -> None:
        state = self._front.broadband
        changed, state.averaging[0] = state.averaging[0] != learned.averaging, learned.averaging
        if learned.baseline:
            self._stand_ins = None
            self._set_levels(learned.baseline, learned.thresholds, learned.power)
        elif changed:
            self._start_anew()

    def _start_anew(self) -> None:
        self._front.broadband.level[:] = self._levels[:] = np.inf
        if self._settings and self._settings.false_alarms:
            self._floor = NoiseFloor(self._rate, self._front.clock.count)
        if self._settings:
            self._stand_ins = Baselines(self._settings, len(self.channels), self.envelope_rate)
            self._due = self._front.clock.count + round((_SETTLE + _STRETCH) * self._rate)

    def _learn_from_signal(self, stand_ins: Baselines) -> None:
        track, size = self._front.envelope, round(_STRETCH * self.envelope_rate / _BASELINES)
        rows = self._due // track.step + np.arange(-_BASELINES * size, 0)
        for piece in np.split(track.ring.take(rows, axis=0, mode="wrap"), _BASELINES):
            baseline = stand_ins.learn(piece)
        thresholds = stand_ins.thresholds_by_false_alarms()
        chosen = FIRST_THRESHOLD if thresholds is None else thresholds
        self._set_levels(baseline, chosen, stand_ins.background.level)
        self._stand_ins = None if thresholds is None else stand_ins
        self._due += round(_STRETCH * self._rate)

    def _set_levels(
        self, baseline: Baseline, thresholds: Array | float, power: Array | None
    ) -> None:
        levels = baseline.mean + thresholds * baseline.sd
        self._baseline, self._power = baseline, power
        self._levels = np.where(np.isnan(levels), np.inf, levels)
        self._front.broadband.in_reference[:] = ~baseline.noisy()
        self._apply_levels()

    def _apply_levels(self) -> None:
        factor = self._floor.over(self._power) if self._floor and self._power is not None else 1
        self._front.broadband.level[:] = self._levels * factor

    def onsets(self, found: int, pending: list[RawEpoch]) -> Iterator[Onset]:
        """Turn the kernel's latest crossings into messages, each tied to the newest open task."""
        assert self._settings
        assert self._baseline
        track, (low, high) = self._front.envelope, self._settings.task
        for row, channel in self._front.broadband.crossings[:found].tolist():
            if self._settings.false_alarms:
                track.sent.append((row, channel))
            time = self._front.clock.time_of((row + 1) * track.step - 1) - track.delay / self._rate
            height = float(track.ring[row % len(track.ring), channel])
            z = (height - float(self._baseline.mean[channel])) / float(self._baseline.sd[channel])
            inside = [raw for raw in pending if low <= time - raw.time <= high]
            raw = max(inside, key=lambda raw: (raw.time, raw.trial), default=None)
            yield Onset(
                channel=self.channels[channel],
                time=time,
                z=z,
                trial=raw.trial if raw else None,
                latency=time - raw.time if raw else None,
            )
