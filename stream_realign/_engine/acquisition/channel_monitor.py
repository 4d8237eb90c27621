"""Keeping bad channels from the stages while the signal runs. They arrive there as NaN columns."""

from collections.abc import Collection

import numpy as np

from stream_realign._arrays import Array
from stream_realign._engine.acquisition.channel_behaviour import BehaviourCheck
from stream_realign._engine.acquisition.channel_quality import ChannelQuality
from stream_realign._engine.acquisition.channels import Selection
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign._engine.plan import Plan
from stream_realign._engine.state import State
from stream_realign._validation import listing


class ChannelMonitor:
    """Joins what is known of each picked channel: whether it is an electrode, and a good one."""

    def __init__(self, selection: Selection, plan: Plan, rate: float) -> None:
        self._names = [channel.name for channel in selection.details]
        listed = np.array([name in selection.listed or not selection.brain for name in self._names])
        self.behaviour = BehaviourCheck(rate, listed)
        self.quality = ChannelQuality(listed, envelope=not plan.potential_rate)
        self._needed = plan.needed

    def restore(self, listed: Collection[str], state: State) -> None:
        """Take from a saved model which channels it insists on, and their usual noise."""
        self.behaviour.exempt |= np.array([name in listed for name in self._names])
        self.quality.restore(state)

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
            bad = self.quality.judge(segments[0], *self._needed, raw.condition)
        elif self.quality.envelope == (raw.potential is None):
            bad = self.quality.preview(segments[0])
        else:
            bad = list(self.quality.reasons)
        for segment in segments if bad else ():
            segment.rows[:, bad] = np.nan

    def left_out(self) -> dict[str, str]:
        """Return the channels that are not analysed at present, with the reasons."""
        reasons = self.quality.reasons | self.behaviour.reasons
        return {self._names[c]: reasons[c] for c in sorted(reasons)}

    def no_electrodes(self) -> dict[str, str]:
        """Return those of them that behave like something else."""
        return {self._names[c]: why for c, why in sorted(self.behaviour.reasons.items())}

    def describe_spells(self) -> str | None:
        """Name the electrodes that have been bad at some time, the worst first."""
        counts = self.quality.bad_epochs.copy()
        counts[self.behaviour.columns] = 0
        if not (worst := [c for c in np.argsort(-counts, kind="stable") if counts[c]]):
            return None
        return (
            f"noisy or on the rail at times, and left out while it lasted: "
            f"{listing(self._names[c] for c in worst)} "
            f"({'the first in ' if worst[1:] else 'in '}{counts[worst[0]]} of "
            f"{self.quality.epochs} epochs)"
        )
