"""Keeping bad channels from the stages while the signal runs. They arrive there as NaN columns."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from stream_realign._acquisition.channels.behaviour import FLAT, BehaviourCheck
from stream_realign._acquisition.channels.quality import ChannelQuality
from stream_realign._acquisition.channels.selection import ChannelSelection
from stream_realign._acquisition.clock.sample_clock import Position
from stream_realign._acquisition.front_end import FrontEnd
from stream_realign._acquisition.plan import Plan
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State, load
from stream_realign._signal.artefacts import missing_channels
from stream_realign._signal.segment import SignalSegment
from stream_realign._validation import listing

_LATELY = 3.0  # seconds of the continuous signal that are judged together


class ChannelMonitor:
    """Joins what is known of each picked channel: whether it is an electrode, and a good one."""

    def __init__(
        self,
        selection: ChannelSelection,
        plan: Plan,
        rate: float,
        of_epochs: "ChannelMonitor | None" = None,
    ) -> None:
        """A monitor of the continuous signal shares what the one `of_epochs` knows of behaviour."""
        self._names = [channel.name for channel in selection.details]
        listed = np.array([name in selection.listed or not selection.brain for name in self._names])
        self.behaviour: BehaviourCheck = (
            of_epochs.behaviour if of_epochs else BehaviourCheck(rate, listed)
        )
        of_envelope = not plan.potential_rate
        self.quality = ChannelQuality(listed, of_envelope)
        self._flat: list[int] = []
        self._needed = plan.needed
        self._epochs, self._judged = 0, -math.inf  # and the last fully judged marker's time

    def adopt(self, listed: Collection[str], noise: State) -> None:
        """Take from a saved model which channels it insists on, and their usual noise."""
        self.behaviour.exempt |= np.array([name in listed for name in self._names])
        if noise:
            load(self.quality, noise, False)

    def blank_samples(self, samples: Array) -> Array:
        """Return (time, channels) with NaN in the channels that are no electrodes."""
        samples = samples.copy()
        samples[:, self.behaviour.columns] = np.nan
        return samples

    def blank_epoch(self, raw: RawEpoch) -> None:
        """Write NaN over the channels that are bad in a new epoch, whole or partial."""
        segments = [segment for segment in (raw.potential, raw.envelope) if segment]
        others = self.behaviour.columns
        for segment in segments if others else ():
            segment.rows[:, others] = np.nan
        if raw.until is None:
            bad = self._judge(raw, segments[0])
        elif self.quality.envelope == (raw.potential is None):
            bad = self.quality.preview(segments[0])
        else:
            bad = list(self.quality.reasons)
        if bad and raw.potential:
            raw.potential.rows[:, bad] = np.nan
        if bad and raw.envelope:  # slow waves do not reach it
            raw.envelope.rows[:, [c for c in bad if c not in self.quality.swaying]] = np.nan

    def _judge(self, raw: RawEpoch, segment: SignalSegment) -> list[int]:
        """Judge a whole epoch. One that mostly repeats a good one is only checked for bursts."""
        self._epochs += 1
        low, high = self._needed
        overlaps = 0 <= raw.time - self._judged < 0.7 * min(high - low, 1)
        if overlaps and not self.quality.preview(segment.between(low, high)):
            return []
        self._judged = raw.time
        return self.quality.judge(segment, low, high, raw.condition)

    def judge_lately(self, front: FrontEnd, rate: float, seconds: float) -> list[int]:
        """Return the channels that are bad in the latest signal, or flat for its last `seconds`."""
        track = front.envelope if self.quality.envelope else front.potential
        count = front.clock.count
        if count < (_LATELY + 1) * rate:
            return []
        segment = track.cut(Position(count - 1, 1 / rate, 0, count), -_LATELY, 0.0)
        self._flat = np.flatnonzero(missing_channels(segment.between(-seconds, 0).rows)).tolist()
        self._epochs += 1
        # Noise is what lasts on both sides of time 0. A response does not.
        bad = self.quality.judge(replace(segment, start=-_LATELY / 2), -_LATELY / 2, _LATELY, "")
        if len(front.envelope.ring):  # slow waves do not reach it
            bad = [c for c in bad if c not in self.quality.swaying]
        return sorted({*bad, *self._flat, *self.behaviour.columns})

    def left_out(self) -> dict[str, str]:
        """Return the channels that are not analysed at present, with the reasons."""
        reasons = dict.fromkeys(self._flat, FLAT) | self.quality.reasons | self.behaviour.reasons
        return {self._names[c]: reasons[c] for c in sorted(reasons)}

    def no_electrodes(self) -> dict[str, str]:
        """Return those of them that behave like something else."""
        return {self._names[c]: why for c, why in sorted(self.behaviour.reasons.items())}

    def describe_spells(self, judged: str = "epochs") -> str | None:
        """Name the electrodes that have been bad at some time, the worst first."""
        counts = self.quality.bad_epochs.copy()
        counts[self.behaviour.columns] = 0
        if not (worst := [c for c in np.argsort(-counts, kind="stable") if counts[c]]):
            return None
        return (
            f"noisy or on the rail at times, and left out while it lasted: "
            f"{listing(self._names[c] for c in worst)} "
            f"({'the first in ' if worst[1:] else 'in '}{counts[worst[0]]} of "
            f"{self._epochs} {judged})"
        )
